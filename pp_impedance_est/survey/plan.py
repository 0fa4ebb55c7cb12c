"""All that is settled about an area before its final solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..checks import plausibility
from ..checks.cleaning import cleaned
from ..checks.outliers import screened_by_model
from ..checks.phases import Moves
from ..checks.screening import check_voltage_level, screened
from ..fitting.learning import learnt_fit
from ..fitting.sampling import WINDOW_STEPS, held_out, most_informative, thinned
from ..fitting.selection import Candidate, candidates, searched_steps
from ..meters.bound.measurements import Measurements
from ..meters.bound.noise import class_noise
from ..problem.options import Options
from ..problem.problem import Problem
from ..problem.study import Study
from ..trust.uncertainty import undetermined

FEWEST_STEPS = 10
HELD_OUT_STEPS = 1500  # at most

STAGES = (
    "checking meters and phases",
    "choosing the method",
    "screening readings",
    "solving",
    "validating in OpenDSS",
)

Progress = Callable[[str], None]


class NothingToEstimate(Exception):
    def __init__(self, study: Study, reason: str, moves: Moves | None = None) -> None:
        super().__init__(reason)
        self.study, self.reason, self.moves = study, reason, moves or Moves()


@dataclass(frozen=True, eq=False)
class Plan:
    chosen: Candidate
    best: Candidate  # the one that the uncertainty is taken from
    final: Study  # with the user's loss and preset
    moves: Moves
    steps: np.ndarray
    train: np.ndarray
    held: np.ndarray
    search: dict[int, float]

    def problem(self, steps: np.ndarray) -> Problem:
        return self.final.problem(self.chosen.method, steps)


def checked_study(data: Measurements, options: Options, origin: str) -> Study:
    """The readings without their plain faults, under the robust loss that all checks use."""
    check_voltage_level(data, origin)
    working = replace(options, preset=None, loss=None)
    study = Study.of(data if options.paper else screened(data), working)
    if options.paper and not study.has_head_meter:  # the paper's source is stiff and known
        study = replace(study, options=replace(working, source="fixed"))
    if len(study.data.seen_steps):
        study = study if options.paper else plausibility.without_absurd_powers(study)
        plausibility.check_power_level(study, origin)
        study = plausibility.with_checked_flows(study)
    return study


def _obstacle(study: Study, options: Options) -> str:
    data = study.data
    steps = len(data.seen_steps)
    if not study.layout.adjustable:
        return "it has no line to estimate"
    if not steps:
        return "it has no meter that reads voltage"
    if len(data.area.supplies) > 1:
        return "it is fed at more than one bus, which is not supported; open the tie"
    if study.unseen >= set(study.layout.adjustable):
        return "its lines cannot be told from its source without a meter at the busbar"
    if np.isnan(data.power).all():
        return "it has no meter that reads power"
    if steps < FEWEST_STEPS and not options.paper:
        return f"too few steps: {steps} have a voltage, and {FEWEST_STEPS} are the least"
    return ""


def _split(study: Study, count: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps of the final solve, and those to train on and to hold out before it."""
    seen = study.data.seen_steps
    steps = most_informative(study, seen, count) if count else seen
    rest = np.setdiff1d(seen, steps)
    held = rest if len(rest) >= len(seen) / 5 else held_out(seen)
    held = rest if np.isin(steps, held).all() else held
    train = np.setdiff1d(steps, held)
    return steps, thinned(train, WINDOW_STEPS), thinned(held, HELD_OUT_STEPS)


def planned(study: Study, options: Options, holds_matrices: bool, progress: Progress) -> Plan:
    """Raises NothingToEstimate where the readings cannot determine any line."""
    if reason := _obstacle(study, options):
        raise NothingToEstimate(study, reason)
    progress("checking meters and phases")
    if options.paper:
        sample = thinned(study.data.seen_steps, WINDOW_STEPS)
        study, rough, moves = *learnt_fit(study, "lle", sample, None, rough=True), Moves()
    else:
        study, rough, moves = cleaned(study)
    if reason := _obstacle(study, options):
        raise NothingToEstimate(study, reason, moves)
    count = None if isinstance(options.steps, str) else options.steps
    steps, train, held = _split(study, count)
    # The most loaded steps say more than their share.
    scale = min(2 * len(steps), len(study.data.seen_steps)) / rough.problem.steps
    unseen = undetermined(rough, scale, 1e-6)
    study = replace(study, pinned=unseen if options.paper else undetermined(rough, scale))
    options = replace(options, source=study.options.source)
    study = replace(study, pinned=replace(study, options=options).unseen)
    if study.pinned >= set(study.layout.adjustable):
        reason = "too little load: no line's drop shows through the meters' noise"
        raise NothingToEstimate(study, reason, moves)

    progress("choosing the method")
    chosen, best = candidates(study, rough, train, held, holds_matrices)
    if not options.paper:
        progress("screening readings")
        data = screened_by_model(best.study, best.fit.z_ohm).data
        if data is not best.study.data:
            again = {
                c: Candidate(c.method, *learnt_fit(c.study.with_data(data), c.method, train, c.fit))
                for c in {chosen, best}
            }
            chosen, best = again[chosen], again[best]
    search: dict[int, float] = {}
    if options.steps == "search" and len(held):
        training = np.setdiff1d(study.data.seen_steps, held_out(study.data.seen_steps))
        count, search = searched_steps(chosen, training, held)
        if count < len(training):
            steps = train = most_informative(chosen.study, training, count)
    final = replace(chosen.study, options=options, z_ohm=chosen.fit.z_ohm)
    if options.paper:
        final = replace(final, noise=class_noise(final.data, options.accuracy_class))
    return Plan(chosen, best, final, moves, steps, train, held, search)
