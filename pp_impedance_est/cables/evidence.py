"""What a fit says about the impedances, without its prior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem.unknowns.parameters import Parameters
from ..trust.posterior import Posterior


class Evidence(NamedTuple):
    """A fit's likelihood of the impedance parameters, as a quadratic without the prior.

    Minus log likelihood = score' d + d' information d / 2, for a step d away from `theta`.
    """

    parameters: Parameters
    theta: np.ndarray
    information: np.ndarray
    score: np.ndarray

    def about(self, z_ohm: np.ndarray) -> Evidence:
        """Return the same quadratic likelihood, expanded about the impedances `z_ohm` instead."""
        theta = self.parameters.nearest(z_ohm)
        score = self.score + self.information @ (theta - self.theta)
        return self._replace(theta=theta, score=score)


def evidence_of(posterior: Posterior) -> Evidence:
    """Return a fit's quadratic likelihood of the impedances, widened to allow for model error.

    It leaves out the prior. The information matrix A is divided by the overdispersion. It then
    becomes A - A S (I + S' A S)^-1 S' A, where each column of S is the change in the estimate if
    one assumption were off by a standard deviation. The gradient is adjusted to match.
    """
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
