"""One area from its plan to its verdict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .checks.suspects import noisy_meters
from .engines.native.newton import Fit, solve
from .fitting.pooling import pooled_fit
from .fitting.sampling import windows
from .fitting.selection import wanted_method
from .network.areas import Area
from .problem.options import Options
from .problem.problem import Solution
from .problem.study import Study
from .survey.plan import NothingToEstimate, Plan, Progress, planned
from .trust import verdicts
from .trust.outcome import NOT_ESTIMATED, Outcome
from .trust.uncertainty import Evidence, uncertainty
from .trust.validation import LEAST_GAIN, is_better, log_evidence, state_fit, trial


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
    from .engines import qcp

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
    if not better and (unchanged or not options.paper):
        state = state_fit(study, recorded_ohm, windows(plan.steps)[0])
        # A small gain on the held-out steps counts where the other steps bear it out.
        if after and unchanged and after.fit.objective < unchanged.fit.objective:
            better = log_evidence(sample) > log_evidence(state) + 2 * LEAST_GAIN
    estimated = determined = frozenset(study.layout.adjustable) - study.pinned
    if not better and not options.paper:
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
