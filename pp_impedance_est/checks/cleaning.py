"""Rough fits and checks in turn, until phases and meters hold still."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from ..engines.native.newton import Fit, solve
from ..errors import ConvergenceError
from ..fitting.learning import ROUGH, learnt_fit
from ..fitting.sampling import thinned
from ..meters.bound.measurements import Measurements
from ..problem.study import Study
from ..trust.validation import meters_that_err_together
from . import grouping, phases, suspects
from .outliers import without_stuck
from .phases import Moves
from .taps import Taps

MOST_ROUNDS = 12
SAMPLE_STEPS = 1200
CLEARLY_QUIETER = 0.8


@dataclass(frozen=True, eq=False)
class _Round:
    recorded: Measurements  # which the moves start from
    units: list[phases.Unit]
    steps: np.ndarray
    study: Study
    moves: Moves

    def moved(self, moves: Moves) -> _Round:
        study = self.study.with_data(self.moves.between(self.study.data, moves))
        return replace(self, study=study, moves=moves)


def cleaned(study: Study) -> tuple[Study, Fit, Moves]:
    """Lengths are enough to clear sound data. Any suspicion is judged with whole matrices."""
    units = phases.units_of(study.data) if study.options.identify_phases else []
    first = _Round(study.data, units, thinned(study.data.seen_steps, SAMPLE_STEPS), study, Moves())
    now, fit, taps = _phases_settled(first, "lle", None)
    unrecorded: frozenset[str] = frozenset()
    if study.options.identify_phases and meters_that_err_together(now.study, fit):
        keys = grouping.phaseless(study.data)
        if found := _regrouped(first, now, keys):
            (now, fit, taps), unrecorded = found, keys
    if now.moves.orders or _mended(taps, fit) is not now.study.data:
        for _ in range(MOST_ROUNDS):
            now, fit, taps = _phases_settled(now, now.study.layout.matrix_method, fit)
            if (data := _mended(taps, fit)) is now.study.data:
                break
            now = replace(now, study=now.study.with_data(data))
    return now.study, fit, replace(now.moves, unrecorded=unrecorded)


def _phases_settled(now: _Round, method: str, fit: Fit | None) -> tuple[_Round, Fit, Taps]:
    tried = [now.moves]
    while True:
        study, fit = learnt_fit(now.study, method, now.steps, fit, rough=True)
        now, taps = replace(now, study=study), Taps(study, fit, now.steps)
        wanted = phases.identified(taps, now.recorded, now.units)
        if wanted in tried or len(tried) > MOST_ROUNDS:
            return replace(now, moves=replace(now.moves, confidence=wanted.confidence)), fit, taps
        now = now.moved(wanted)
        tried.append(wanted)


def _regrouped(
    first: _Round, rival: _Round, phaseless: frozenset[str]
) -> tuple[_Round, Fit, Taps] | None:
    """Phases from the voltages alone, if they end in a clearly better fit than `rival`."""
    if phaseless:
        data = grouping.on_one_phase(first.recorded, phaseless)
        first = _Round(
            data, phases.units_of(data), first.steps, Study.of(data, first.study.options), Moves()
        )
    rows = grouping.single_phase_rows(first.recorded, first.units)
    if len(rows) < grouping.FEWEST_METERS:
        return None

    def phases_in(own: _Round) -> np.ndarray:
        return np.array([own.study.data.voltmeters[row].port[1][0] for row in rows.values()])

    groups = grouping.groups_of(first.recorded.volts[first.steps][:, list(rows.values())])
    labellings = np.array(list(permutations(range(3))))
    if not phaseless and (labellings[:, groups] == phases_in(rival)).mean(axis=1).max() > 0.75:
        return None
    try:
        now, _, _ = _phases_settled(
            first.moved(grouping.moves_to(first.recorded, rows, groups)), "lle", None
        )
        # Which group is which shows in the mutual drops, at a head meter, or else in the record.
        options = [
            now.moved(grouping.moves_to(first.recorded, rows, own))
            for own in labellings[:, phases_in(now)]
        ]
        costs = [
            solve(own.study.problem("lle", now.steps), None, *ROUGH).objective
            + np.log(phases.ODDS_OF_RECORD) * len(own.moves.orders)
            for own in options
        ]
        found = _phases_settled(options[int(np.argmin(costs))], "lle", None)
    except ConvergenceError:
        return None
    noise_volt = [np.median(own.study.noise.volt) for own in (found[0], rival)]
    return found if noise_volt[0] < CLEARLY_QUIETER * noise_volt[1] else None


def _mended(taps: Taps, fit: Fit) -> Measurements:
    """The readings with the first kind of fault mended that shows; the others may be its echo."""
    study, steps = taps.study, taps.steps
    ratios = suspects.misfits(taps)
    for check in (
        lambda: suspects.with_clocks_set(taps, ratios),
        lambda: without_stuck(study, fit, steps),
        lambda: suspects.with_signs_righted(study, fit, steps),
        lambda: suspects.without_strangers(taps, fit, ratios),
    ):
        if (data := check()) is not study.data:
            return data
    return study.data
