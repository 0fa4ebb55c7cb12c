"""Fits a long period window by window, so that the solver's memory does not grow with it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engines.native.newton import Fit, solve
from ..engines.native.qp import solve_qp
from ..problem.study import Study
from .sampling import windows

FINAL = (0.1, 1e-6)  # tolerance, and share of the objective


def pooled_fit(study: Study, method: str, steps: np.ndarray, start: Fit) -> tuple[Fit, Fit]:
    """The fit to all steps, and that to the first window alone. Both have that window's state.

    Windows share only impedances and offsets, and near its own optimum each one's objective is
    a quadratic in them. These add up, and the prior counts once.
    """
    first, *others = windows(steps)
    sample = solve(study.problem(method, first), start, *FINAL)
    if not others:
        return sample, sample
    problem, count, precision = sample.problem, len(sample.theta), sample.prior_precision
    centre = np.r_[problem.parameters.recorded, np.zeros(len(problem.offset_rows))]

    def away(fit: Fit) -> np.ndarray:
        return np.r_[fit.theta, fit.offsets[problem.offset_rows]] - centre

    origin, information, score = away(sample), 0 * sample.information, 0 * sample.score
    objective = seconds = 0.0
    for window in (first, *others):
        fit = sample if window is first else solve(study.problem(method, window), sample, *FINAL)
        back = origin - away(fit)
        information += fit.information
        score += fit.score + fit.information @ back
        objective += fit.objective - away(fit) @ precision @ away(fit) / 2
        objective += back @ (fit.score + fit.information @ back / 2)
        seconds += fit.seconds
    constraints = problem.constraints
    room = np.minimum(constraints.lower - constraints.matrix @ sample.theta, 0)
    step = solve_qp(information + precision, score + precision @ origin, constraints.matrix, room)
    objective += (
        step @ (score + information @ step / 2) + (origin + step) @ precision @ (origin + step) / 2
    )
    theta, offsets = sample.theta + step[:count], sample.offsets.copy()
    offsets[problem.offset_rows] += step[count:]
    whole = replace(
        sample,
        theta=theta,
        z_ohm=problem.parameters.impedance_ohm(theta),
        offsets=offsets,
        objective=float(objective),
        seconds=seconds,
        information=information,
        score=score + information @ step,
    )
    return whole, sample
