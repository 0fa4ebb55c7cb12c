"""Rough fits and checks in turn, until phases and meters hold still."""

from __future__ import annotations

from ..engines.native.newton import Fit
from ..meters.measurements import Measurements
from ..problem.study import Study
from . import phases, suspects
from .learning import learnt_fit
from .outliers import without_stuck
from .sampling import thinned
from .taps import Taps

MOST_ROUNDS = 16
SAMPLE_STEPS = 1200


def cleaned(study: Study) -> tuple[Study, Fit, phases.Moves]:
    """Lengths are enough to clear sound data. Any suspicion is judged with whole matrices."""
    recorded, steps = study.data, thinned(study.data.seen_steps, SAMPLE_STEPS)
    units = phases.units_of(recorded) if study.options.identify_phases else []
    moves, tried = phases.Moves(), [phases.Moves()]
    method, fit = "lle", None
    for _ in range(MOST_ROUNDS):
        study, fit = learnt_fit(study, method, steps, fit, rough=True)
        taps = Taps(study, fit, steps)
        wanted = phases.identified(taps, recorded, units)
        if wanted not in tried:
            study, moves = study.with_data(moves.between(study.data, wanted)), wanted
            tried.append(wanted)
            continue
        moves = wanted if wanted == moves else moves
        data = _mended(taps, fit)
        if data is study.data and (method != "lle" or not moves.orders):
            return study, fit, moves
        if method != "lle":
            study, tried = study.with_data(data), [moves]
        method = "transposed"
    return (*learnt_fit(study, method, steps, fit, rough=True), moves)


def _mended(taps: Taps, fit: Fit) -> Measurements:
    """The readings with the first kind of fault mended that shows; the others may be its echo."""
    study, steps = taps.study, taps.steps
    ratios = suspects.misfits(taps)
    for check in (
        lambda: suspects.with_clocks_set(taps, ratios),
        lambda: suspects.with_signs_righted(study, fit, steps),
        lambda: without_stuck(study, fit, steps),
        lambda: suspects.without_strangers(taps, fit, ratios),
    ):
        if (data := check()) is not study.data:
            return data
    return study.data
