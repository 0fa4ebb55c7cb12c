"""Find all phases afresh, where the record has none or is too wrong to correct meter by meter."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import permutations

import numpy as np

from ..errors import ConvergenceError
from ..fitting.fitted import Fitted, first_fit
from ..fitting.residuals.comparison import log_likelihood, log_ratio
from ..fitting.routes.phases import cluster_into_phases
from ..fitting.steps import sample_steps
from ..meters.bound.measurements import Measurements
from ..network.tables import NEUTRAL
from ..problem.case import Case
from .hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION, Diagnostics, Hypothesis, Proof
from .phases import ODDS_OF_RECORD, PhaseGroup, phase_groups, with_phases, wrong_phases

# Eight fits are compared, and a fault in many phases shows in a sample of the steps.
TRIAL_STEPS = 400
# Share of the meters whose recorded phase agrees with their group. Above it the right meters
# outvote the wrong ones, so the record is corrected one meter at a time.
MAX_AGREEMENT = 0.75
MIN_METERS = 6  # Two for each phase; fewer do not form three groups.


def regrouped_phases(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose new phases for all single-phase meters at once, by clustering their voltages.

    Three clusters of voltages that move alike are taken for the three phases. Nothing is proposed
    for under six meters, without three clear clusters, if the clusters fit worse, or if every phase
    is given and over 75% agree with the clusters.
    """
    case = diagnostics.case
    keys = customers_without_phase(case.data)
    if keys:
        data, recorded = (on_one_phase(version, keys) for version in (case.data, case.recorded))
        case = replace(case.with_data(data), recorded=recorded, unphased=keys)
    single = [
        row
        for row, voltmeter in enumerate(case.data.voltmeters)
        if len(case.data.rows_of(voltmeter.key)) == 1
    ]
    if len(single) < MIN_METERS:
        return
    volts = case.data.volts[diagnostics.fitted.steps]
    groups, is_threefold = cluster_into_phases(volts[:, single])
    present = np.array([case.data.voltmeters[row].port[1][0] for row in single])
    agreement = (np.array(list(permutations(range(3))))[:, groups] == present).mean(axis=1).max()
    if not is_threefold or (agreement > MAX_AGREEMENT and not keys):
        return
    rows = single_phase_rows(case.data, phase_groups(case.data))
    if len(rows) < MIN_METERS:
        return
    groups = cluster_into_phases(volts[:, list(rows.values())])[0]
    steps = sample_steps(case, diagnostics.fitted.steps, TRIAL_STEPS)
    try:
        present_fit = first_fit(diagnostics.case, steps, diagnostics.fitted.setup).fit
        found = first_fit(
            _with_groups_on_phases(case, rows, groups), steps, diagnostics.fitted.setup
        )
        if log_ratio(found.fit, present_fit) < 0:
            return
        found = _best_labelling(found, case, rows)
    except ConvergenceError:
        return
    score = log_ratio(found.fit, present_fit) * len(volts) / len(steps)
    # Each meter's phase was chosen to fit, so each costs one unit of log odds.
    against = LOG_ODDS_TO_ACCEPT + len(rows)
    yield Hypothesis("phases", "regrouped", lambda _: found.case, score, against, Proof.PREDICTION)


def _best_labelling(first: Fitted, case: Case, rows: Mapping[PhaseGroup, int]) -> Fitted:
    """Return the likeliest fit among the six ways to name three groups of meters a, b and c.

    Single meters that the fit `first` has in the wrong group are corrected beforehand. The right
    naming shows in the mutual drops, at a busbar meter, or else in the recorded phases.
    """

    def phases_in(labelled: Case) -> np.ndarray:
        """Return the phase, 0 to 2, that this case gives the voltmeter of each phase group."""
        return np.array([labelled.data.voltmeters[row].port[1][0] for row in rows.values()])

    def log_odds(candidate: Fitted) -> float:
        """Return a fit's log odds up to a constant, with a prior cost for each changed phase.

        There is no such cost if the input model lacks some customers' phases.
        """
        moved = (phases_in(candidate.case) != phases_in(case)).sum() * (not case.unphased)
        return log_likelihood(candidate.fit) / OVERDISPERSION - np.log(ODDS_OF_RECORD) * moved

    corrected = first.case
    for hypothesis in wrong_phases(Diagnostics(first)):
        if hypothesis.log_odds > LOG_ODDS_TO_ACCEPT:
            corrected = hypothesis.edit(corrected)
    labellings = np.array(list(permutations(range(3))))[:, phases_in(corrected)]
    fits = [
        first_fit(_with_groups_on_phases(case, rows, phases), first.steps, first.setup)
        for phases in labellings
    ]
    return max(fits, key=log_odds)


def customers_without_phase(data: Measurements) -> frozenset[str]:
    """Return the keys of customers with a voltmeter whose phase neither model nor meter gives."""
    by_phase = {c.key for c in (*data.loads, *data.voltmeters) if c.share == 1}
    unknown = {c.key for c in data.area.customers if not c.phase_known}
    return frozenset(unknown & {v.key for v in data.voltmeters} - by_phase)


def on_one_phase(data: Measurements, keys: frozenset[str]) -> Measurements:
    """Return the data with each customer in `keys` made single-phase.

    The customer's total power goes on its first terminal, and only its first voltage is kept.
    """

    def kept_indices(channels: tuple) -> list[int]:
        """Return the channels' indices, keeping only the first for each customer in `keys`."""
        first = {c.key: k for k, c in reversed(list(enumerate(channels)))}
        return [k for k, c in enumerate(channels) if c.key not in keys or first[c.key] == k]

    def with_full_share(channels: tuple, indices: list[int]) -> tuple:
        """Return the channels at `indices`, with those of the customers in `keys` set to `share=1`.

        Such a channel then stands for a whole reading, and not for one phase's share of a total.
        """
        return tuple(
            replace(c, share=1.0) if c.key in keys else c for c in (channels[k] for k in indices)
        )

    loads, rows = kept_indices(data.loads), kept_indices(data.voltmeters)
    scale = [1 / data.loads[k].share if data.loads[k].key in keys else 1.0 for k in loads]
    power = data.power.reshape(len(data.times), -1, 2)[:, loads] * np.array(scale)[:, None]
    customers = tuple(
        replace(c, terminals=c.terminals[:1]) if c.key in keys else c for c in data.area.customers
    )
    power_std_va = {
        new: data.power_std_va[k]
        for new, k in enumerate(loads)
        if k in data.power_std_va and data.loads[k].key not in keys
    }
    return replace(
        data,
        area=replace(data.area, customers=customers),
        loads=with_full_share(data.loads, loads),
        power=np.ascontiguousarray(power).reshape(len(data.times), -1),
        voltmeters=with_full_share(data.voltmeters, rows),
        volts=data.volts[:, rows],
        power_std_va=power_std_va,
        switched_var={
            key: np.pad(var, (0, len(data.loads) - len(var)))[loads]
            for key, var in data.switched_var.items()
        },
        filled_q=frozenset(new for new, k in enumerate(loads) if k in data.filled_q),
    )


def single_phase_rows(data: Measurements, groups: list[PhaseGroup]) -> dict[PhaseGroup, int]:
    """Return the index of the first voltage channel of each single-phase group of customers.

    A group is one meter, or all customers on one single-phase branch. Only groups that are read
    phase-to-neutral, and could be on any of the three phases, are kept.
    """
    rows = {group: next(row for key in group.keys for row in data.rows_of(key)) for group in groups}
    return {
        group: row
        for group, row in rows.items()
        if len(group.orders) == 3 and data.voltmeters[row].port[1][1] == NEUTRAL
    }


def _with_groups_on_phases(case: Case, rows: Mapping[PhaseGroup, int], phases: np.ndarray) -> Case:
    """Return the case with each group of customers moved to its entry of `phases`, 0 to 2.

    `rows` maps each group to the index of a voltage channel, which tells its present phase.
    """
    orders = {}
    for (group, row), phase in zip(rows.items(), phases, strict=True):
        present_phase = case.data.voltmeters[row].port[1][0]
        orders[group] = next(order for order in group.orders if order[present_phase] == phase)
    return with_phases(orders, 1.0, case)
