"""One area from its readings to its verdict."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..engines.native.newton import Fit, solve
from ..errors import InputError
from ..meters.measurements import Measurements
from ..meters.noise import class_noise
from ..meters.screening import check_voltage_level, screened
from ..network.areas import Area
from ..problem.options import Options
from ..problem.problem import Problem, Solution
from ..problem.study import Study
from . import plausibility, verdicts
from .cleaning import cleaned
from .learning import learnt_fit
from .outcome import NOT_ESTIMATED, Outcome
from .outliers import screened_by_model
from .phases import Moves
from .pooling import pooled_fit
from .sampling import WINDOW_STEPS, held_out, most_informative, thinned
from .selection import Candidate, candidates, searched_steps, wanted_method
from .suspects import noisy_meters
from .uncertainty import Evidence, uncertainty, undetermined
from .validation import is_better, state_fit, trial

FEWEST_STEPS = 10
HELD_OUT_STEPS = 1500  # at most
MOST_PYOMO_VARIABLES = 3_000_000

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
    """All that is settled before the final solve."""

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
    options = replace(options, source=study.options.source)
    final = replace(chosen.study, options=options, z_ohm=chosen.fit.z_ohm)
    if options.paper:
        final = replace(final, noise=class_noise(final.data, options.accuracy_class))
    return Plan(chosen, best, final, moves, steps, train, held, search)


def check_pyomo_size(problem: Problem) -> None:
    variables = problem.steps * 12 * len(problem.circuit.grid.segments)
    if variables > MOST_PYOMO_VARIABLES:
        raise InputError(
            f"The Pyomo model would have about {variables:,} variables, and the limit is "
            f"{MOST_PYOMO_VARIABLES:,}. Give --steps, or use the native engine."
        )


def _delivered(plan: Plan, reference: Fit) -> Solution:
    options = plan.final.options
    plain = plan.chosen is plan.best and options.used_loss == "huber" and not options.paper
    if options.engine == "native" and plain:
        return reference
    if options.engine == "native" and not options.paper and options.used_loss != "wlav":
        return pooled_fit(plan.final, plan.chosen.method, plan.steps, plan.chosen.fit)[0]
    problem, start = plan.problem(plan.steps), None if options.paper else plan.chosen.fit
    if options.engine == "native":
        return solve(problem, start, 0.01 if options.paper else 0.1)
    from ..engines import qcp

    check_pyomo_size(problem)
    return qcp.solve(problem, solve(problem, start) if options.warm_start else None, options.solver)


def estimate_area(
    area: Area, study: Study, options: Options, holds_matrices: bool, progress: Progress
) -> Outcome:
    try:
        plan = planned(study, options, holds_matrices, progress)
    except NothingToEstimate as stop:
        z_ohm = stop.study.layout.grid.z_ohm
        spread = uncertainty(stop.study, z_ohm)
        return Outcome(
            area, stop.study, NOT_ESTIMATED, stop.reason, z_ohm, spread, moves=stop.moves
        )

    progress("solving")
    study = replace(plan.best.study, z_ohm=plan.best.fit.z_ohm)
    reference, sample = pooled_fit(study, plan.best.method, plan.steps, plan.best.fit)
    solution, method = _delivered(plan, reference), plan.chosen.method

    progress("validating in OpenDSS")
    recorded_ohm, before, after, unchanged = study.layout.grid.z_ohm, None, None, None
    if len(plan.held):
        trained: Solution = plan.chosen.fit
        if np.array_equal(plan.train, plan.steps):
            trained = solution
        elif options.used_loss != "huber" or options.paper:
            trained = solve(plan.problem(plan.train), solution)
        before = unchanged = trial(study, recorded_ohm, plan.held)
        after = trial(study, trained.z_ohm, plan.held)
        if plan.moves.orders:
            as_recorded = study.with_data(plan.moves.undone(study.data))
            before = trial(as_recorded, as_recorded.layout.grid.z_ohm, plan.held)
    better = after is not None and (unchanged is None or is_better(after.fit, unchanged.fit))
    estimated = determined = frozenset(study.layout.adjustable) - study.pinned
    if not better and not options.paper:
        state = state_fit(study, recorded_ohm, thinned(plan.steps, WINDOW_STEPS))
        solution = replace(state, objective=solution.objective, seconds=solution.seconds)
        method, estimated, after = "", frozenset(), unchanged

    study = study.with_data(study.data.found(*noisy_meters(study)))
    spread = uncertainty(study, solution.z_ohm, Evidence(reference, sample, plan.steps))
    outcome = Outcome(
        area, study, "", "", solution.z_ohm, spread, method, estimated, determined, plan.moves,
        solution, plan.steps, before, after, plan.search,
    )  # fmt: skip
    refuted = wanted_method(study) != "auto" and plan.best is not plan.chosen
    verdicts.judge(outcome, sample, better, plan.best.method if refuted else "")
    return outcome
