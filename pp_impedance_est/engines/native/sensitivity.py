"""How a fit's gradient divides over time."""

from __future__ import annotations

import numpy as np

from . import physics
from .newton import Fit
from .objective import Objective, slope_and_curvature


def block_scores(fit: Fit, blocks: int) -> np.ndarray:
    """[block, parameter]: the gradient of the readings in each of so many spans of time."""
    problem = fit.problem
    objective = Objective(problem, 1.0)
    latent = np.c_[fit.deviation, fit.source_pu - 1, np.zeros(problem.steps)]
    point = objective.point(np.r_[fit.theta, fit.offsets[problem.offset_rows]], latent)
    slope = slope_and_curvature(problem.loss, point.residual)[0]
    scores = []
    for block in np.array_split(np.arange(problem.steps), blocks):
        steps = slice(block[0], block[-1] + 1)
        pull, drive = slope[steps] * problem.rows.weight[steps], objective.drive(point, steps)
        volts = point.volts[steps]
        by_volt, _ = physics.adjoint(problem, point.response, volts, drive, pull, 1e-3)
        scores.append(physics.theta_gradient(problem, point.response, by_volt.conj().T @ drive))
    return np.array(scores)
