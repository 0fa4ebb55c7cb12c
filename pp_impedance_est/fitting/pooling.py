"""Fits a long period window by window, so that the solver's memory does not grow with it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..engines.native.solver import Fit, solve
from ..engines.qp import Quadratic
from .fitted import Fitted, refit
from .memory import remembered
from .steps import SAMPLE_STEPS, windows


@dataclass(frozen=True, eq=False)
class Pooled:
    """The fit to all `steps`. Its state and its problem are those of the sample."""

    fit: Fit
    steps: np.ndarray
    sample: Fitted


def pooled_fit(sample: Fitted, steps: np.ndarray) -> Pooled:
    """Of the sample's method and error model. Asked for twice, it is solved once."""
    if np.array_equal(steps, sample.steps):
        return Pooled(sample.fit, steps, sample)
    if len(steps) <= SAMPLE_STEPS:
        fitted = refit(sample, steps=steps)
        return Pooled(fitted.fit, steps, fitted)
    known, key = _long_fits(sample), steps.tobytes()
    if key not in known:
        known[key] = _in_windows(sample, steps)
    return Pooled(known[key], steps, sample)


@remembered
def _long_fits(sample: Fitted) -> dict[bytes, Fit]:
    return {}


def _in_windows(sample: Fitted, steps: np.ndarray) -> Fit:
    """Windows share only the impedances, and near the sample's optimum each one's objective is a
    quadratic in them. These add up, and the prior counts once."""
    fit, problem = sample.fit, sample.fit.problem
    information, score = np.zeros_like(fit.information), np.zeros_like(fit.score)
    objective = seconds = 0.0
    for window in windows(sample.case, steps):
        own = solve(
            sample.setup.problem(sample.case, sample.errors, window), fit.z_ohm, tolerance=np.inf
        )
        information += own.information
        score += own.score
        objective, seconds = objective + own.state.objective, seconds + own.seconds
    precision, constraints = problem.prior.precision, problem.constraints
    posterior, away = Quadratic(information + precision), fit.theta - problem.parameters.recorded
    room = np.minimum(constraints.lower - constraints.matrix @ fit.theta, 0)
    step = posterior.minimum(score + precision @ away, constraints.matrix, room)
    objective += (
        step @ (score + information @ step / 2) + (away + step) @ precision @ (away + step) / 2
    )
    return replace(
        fit,
        theta=fit.theta + step,
        z_ohm=problem.parameters.impedance_ohm(fit.theta + step),
        objective=float(objective),
        seconds=seconds,
        curvature=replace(fit.curvature, information=information),
        score=score + information @ step,
        posterior=posterior,
    )
