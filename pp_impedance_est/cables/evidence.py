"""What a fit says about the impedances, without its prior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem.unknowns.parameters import Parameters
from ..trust.posterior import Posterior


class Evidence(NamedTuple):
    """Minus log likelihood = score' d + d' information d / 2, for a step d away from `theta`."""

    parameters: Parameters
    theta: np.ndarray
    information: np.ndarray
    score: np.ndarray

    def about(self, z_ohm: np.ndarray) -> Evidence:
        """The same quadratic, with its steps counted from these impedances."""
        theta = self.parameters.nearest(z_ohm)
        score = self.score + self.information @ (theta - self.theta)
        return self._replace(theta=theta, score=score)


def evidence_of(posterior: Posterior) -> Evidence:
    """As wide as the intervals: A' = A - A S (I + S' A S)^-1 S' A for the assumptions' shifts S."""
    fit, widening = posterior.fit, posterior.widening.overall
    information, score = fit.information / widening, fit.score / widening
    if posterior.shifts_ohm:
        shifts = np.array(
            [fit.problem.parameters.projected(ohm) for _, ohm in posterior.shifts_ohm]
        )
        seen = shifts @ information
        follows = np.linalg.solve(np.eye(len(shifts)) + seen @ shifts.T, seen).T
        information, score = information - follows @ seen, score - follows @ (shifts @ score)
    return Evidence(fit.problem.parameters, fit.theta, information, score)
