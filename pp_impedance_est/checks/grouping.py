"""A fresh start for the phases, where the record has none or is too wrong to mend one by one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import permutations

import numpy as np

from ..errors import ConvergenceError
from ..fitting.fitted import Fitted, first_fit
from ..fitting.residuals.comparison import log_likelihood, log_ratio
from ..fitting.routes.phases import groups_of
from ..fitting.steps import thinned
from ..meters.bound.measurements import Measurements
from ..network.tables import NEUTRAL
from ..problem.case import Case
from .hypothesis import CAUTION, CLEAR, Clues, Hypothesis, Proof
from .phases import ODDS_OF_RECORD, PhaseGroup, phase_groups, with_phases, wrong_phases

TRIAL_STEPS = 400
MOSTLY = 0.75  # of the meters; a record that is this right is mended one meter at a time
FEWEST_METERS = 6


def regrouped_phases(clues: Clues) -> Iterator[Hypothesis]:
    """Three groups of voltages that move alike are taken for the three phases."""
    case = clues.case
    keys = phaseless(case.data)
    if keys:
        data, recorded = (on_one_phase(own, keys) for own in (case.data, case.recorded))
        case = replace(case.with_data(data), recorded=recorded, unphased=keys)
    single = [
        row for row, own in enumerate(case.data.voltmeters) if len(case.data.rows_of(own.key)) == 1
    ]
    if len(single) < FEWEST_METERS:
        return
    volts = case.data.volts[clues.fitted.steps]
    groups, is_threefold = groups_of(volts[:, single])
    present = np.array([case.data.voltmeters[row].port[1][0] for row in single])
    agreement = (np.array(list(permutations(range(3))))[:, groups] == present).mean(axis=1).max()
    if not is_threefold or (agreement > MOSTLY and not keys):
        return
    rows = single_phase_rows(case.data, phase_groups(case.data))
    if len(rows) < FEWEST_METERS:
        return
    groups = groups_of(volts[:, list(rows.values())])[0]
    steps = thinned(case, clues.fitted.steps, TRIAL_STEPS)
    try:
        present_fit = first_fit(clues.case, steps, clues.fitted.setup).fit
        found = first_fit(_labelled(case, rows, groups), steps, clues.fitted.setup)
        if log_ratio(found.fit, present_fit) < 0:
            return
        found = _best_labelling(found, case, rows)
    except ConvergenceError:
        return
    score = log_ratio(found.fit, present_fit) * len(volts) / len(steps)
    against = CLEAR + len(rows)
    yield Hypothesis("phases", "regrouped", lambda _: found.case, score, against, Proof.PREDICTION)


def _best_labelling(first: Fitted, case: Case, rows: Mapping[PhaseGroup, int]) -> Fitted:
    """Which group is which shows in the mutual drops, at a head meter, or else in the record."""

    def phases_in(own: Case) -> np.ndarray:
        return np.array([own.data.voltmeters[row].port[1][0] for row in rows.values()])

    def log_odds(own: Fitted) -> float:
        moved = (phases_in(own.case) != phases_in(case)).sum() * (not case.unphased)
        return log_likelihood(own.fit) / CAUTION - np.log(ODDS_OF_RECORD) * moved

    corrected = first.case
    for hypothesis in wrong_phases(Clues(first)):
        if hypothesis.log_odds > CLEAR:
            corrected = hypothesis.edit(corrected)
    labellings = np.array(list(permutations(range(3))))[:, phases_in(corrected)]
    fits = [
        first_fit(_labelled(case, rows, phases), first.steps, first.setup) for phases in labellings
    ]
    return max(fits, key=log_odds)


def phaseless(data: Measurements) -> frozenset[str]:
    """Customers to which neither the model nor the meter gives a phase."""
    by_phase = {c.key for c in (*data.loads, *data.voltmeters) if c.share == 1}
    unknown = {c.key for c in data.area.customers if not c.phase_known}
    return frozenset(unknown & {v.key for v in data.voltmeters} - by_phase)


def on_one_phase(data: Measurements, keys: frozenset[str]) -> Measurements:
    """With these customers' totals on their first terminal."""

    def kept(channels: tuple) -> list[int]:
        first = {c.key: k for k, c in reversed(list(enumerate(channels)))}
        return [k for k, c in enumerate(channels) if c.key not in keys or first[c.key] == k]

    def whole(channels: tuple, indices: list[int]) -> tuple:
        return tuple(
            replace(c, share=1.0) if c.key in keys else c for c in (channels[k] for k in indices)
        )

    loads, rows = kept(data.loads), kept(data.voltmeters)
    scale = [1 / data.loads[k].share if data.loads[k].key in keys else 1.0 for k in loads]
    power = data.power.reshape(len(data.times), -1, 2)[:, loads] * np.array(scale)[:, None]
    customers = tuple(
        replace(c, terminals=c.terminals[:1]) if c.key in keys else c for c in data.area.customers
    )
    doubt_va = {
        new: data.doubt_va[k]
        for new, k in enumerate(loads)
        if k in data.doubt_va and data.loads[k].key not in keys
    }
    return replace(
        data,
        area=replace(data.area, customers=customers),
        loads=whole(data.loads, loads),
        power=np.ascontiguousarray(power).reshape(len(data.times), -1),
        voltmeters=whole(data.voltmeters, rows),
        volts=data.volts[:, rows],
        doubt_va=doubt_va,
        switched_var={
            key: np.pad(var, (0, len(data.loads) - len(var)))[loads]
            for key, var in data.switched_var.items()
        },
        filled_q=frozenset(new for new, k in enumerate(loads) if k in data.filled_q),
    )


def single_phase_rows(data: Measurements, groups: list[PhaseGroup]) -> dict[PhaseGroup, int]:
    """A voltmeter of each group that is on one phase and could be on any."""
    rows = {group: next(row for key in group.keys for row in data.rows_of(key)) for group in groups}
    return {
        group: row
        for group, row in rows.items()
        if len(group.orders) == 3 and data.voltmeters[row].port[1][1] == NEUTRAL
    }


def _labelled(case: Case, rows: Mapping[PhaseGroup, int], phases: np.ndarray) -> Case:
    orders = {}
    for (group, row), phase in zip(rows.items(), phases, strict=True):
        own = case.data.voltmeters[row].port[1][0]
        orders[group] = next(order for order in group.orders if order[own] == phase)
    return with_phases(orders, 1.0, case)
