"""How a fit's gradient divides over time, and how it answers a change of assumptions."""

from __future__ import annotations

import numpy as np

from ...problem.problem import Problem
from . import physics
from .newton import Fit
from .objective import Objective, Point, slope_and_curvature
from .system import System


def _point(objective: Objective, fit: Fit) -> Point:
    latent = np.c_[fit.deviation, fit.source_pu - 1, np.zeros(len(fit.source_pu))]
    return objective.point(np.r_[fit.theta, fit.offsets[fit.problem.offset_rows]], latent)


def block_scores(fit: Fit, blocks: int) -> np.ndarray:
    """[block, shared unknown]: the gradient of the readings in each of so many spans of time."""
    problem = fit.problem
    objective = Objective(problem)
    point = _point(objective, fit)
    slope = slope_and_curvature(problem.loss, point.residual)[0]
    scores = []
    for block in np.array_split(np.arange(problem.steps), blocks):
        steps = slice(block[0], block[-1] + 1)
        pull, drive = slope[steps] * problem.rows.weight[steps], objective.drive(point, steps)
        volts = point.volts[steps]
        by_volt, _ = physics.adjoint(problem, point.response, volts, drive, pull, 1e-3)
        by_theta = physics.theta_gradient(problem, point.response, by_volt.conj().T @ drive)
        scores.append(np.r_[by_theta, pull.sum(axis=0)[problem.offset_rows]])
    return np.array(scores)


def score_change(fit: Fit, nearby: Problem) -> np.ndarray:
    """How the readings' gradient at the fit differs in a problem of the same shape."""
    objective = Objective(nearby)
    point = _point(objective, fit)
    loss = slope_and_curvature(nearby.loss, point.residual)
    return System(objective, point, *loss, (fit.information, fit.leverage)).gradient - fit.score
