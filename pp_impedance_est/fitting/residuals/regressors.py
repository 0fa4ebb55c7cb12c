"""What a fit would make of further unknowns, without solving it again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engines.native.solver import Fit

BATCH_VALUES = 130_000  # of the regressors that are taken at once, which stay in the cache


@dataclass(frozen=True, eq=False)
class Regression:
    """Adding x_k times regressor k to the model gains pull' x - x' information x / 2.

    Theta is refitted along with x, and then moves by -theta_shift @ x.
    """

    pull: np.ndarray
    information: np.ndarray
    theta_shift: np.ndarray  # [parameter, regressor]

    @cached_property
    def covariance(self) -> np.ndarray:
        sizes, directions = np.linalg.eigh(self.information)
        seen = np.abs(sizes) > 1e-10 * np.abs(sizes).max(initial=0)
        return directions[:, seen] / sizes[seen] @ directions[:, seen].T

    @property
    def sizes(self) -> np.ndarray:
        return self.covariance @ self.pull

    def gain(self, sizes: np.ndarray) -> float:
        return float(self.pull @ sizes - sizes @ self.information @ sizes / 2)

    def modes(self, overdispersion: float) -> tuple[float, np.ndarray]:
        """Return the log evidence for sizes of 0 +- 1, and their posterior as [mode, regressor].

        The first mode is the mean, and the others' squares add up to the covariance.
        """
        precision = self.information / overdispersion + np.eye(len(self.pull))
        gradient = self.pull / overdispersion
        sizes = np.linalg.solve(precision, gradient)
        log_evidence = float(gradient @ sizes - np.linalg.slogdet(precision)[1]) / 2
        return log_evidence, np.vstack([sizes, np.linalg.cholesky(np.linalg.inv(precision)).T])

    def allowing_for(self, count: int) -> Regression:
        """The first so many regressors, with the others there at sizes of 0 +- 1."""
        rest = self.information[count:, count:] + np.eye(len(self.pull) - count)
        taken = np.linalg.solve(rest, self.information[count:, :count])
        return Regression(
            self.pull[:count] - self.pull[count:] @ taken,
            self.information[:count, :count] - self.information[:count, count:] @ taken,
            self.theta_shift[:, :count] - self.theta_shift[:, count:] @ taken,
        )

    def only(self, chosen: Sequence[int]) -> Regression:
        own = list(chosen)
        return Regression(
            self.pull[own], self.information[np.ix_(own, own)], self.theta_shift[:, own]
        )


def regress(fit: Fit, regressors: Sequence[np.ndarray]) -> Regression:
    """Each regressor is a change of the modelled rows, as Haar coefficients."""
    problem, count = fit.problem, len(regressors)
    scales, whitening, curvature = problem.scales, problem.mean_whitening, fit.state.curvature
    whitened, pull = np.empty((count, *fit.pull.shape)), np.empty(count)
    shift = np.zeros((len(fit.theta), count))
    batch = max(BATCH_VALUES // max(fit.pull.size, 1), 1)
    for first in range(0, count, batch):
        some = slice(first, first + batch)
        left = np.array(regressors[some], np.float32)
        pull[some] = [np.vdot(regressor, fit.pull) for regressor in regressors[some]]
        if len(fit.theta):
            across = fit.jacobian.gradient(scales.times(problem.mean_precision, left))
            shift[:, some] = fit.posterior.solve(curvature * across.T)
            # What theta leaves of a regressor is worked out whole, since the Hessian is only near.
            left -= fit.jacobian.rows_moved(problem.parameters.free_ohm(shift[:, some].T))
        whitened[some] = scales.times(whitening, left)
    flat, prior = whitened.reshape(count, -1), problem.prior.precision
    if len(fit.theta):
        pull += (fit.score + prior @ (fit.theta - problem.parameters.recorded)) @ shift
    return Regression(pull, curvature * (flat @ flat.T) + shift.T @ prior @ shift, shift)


def power_effect(fit: Fit, power: np.ndarray) -> np.ndarray:
    """The regressor of a change of the powers, [step, P and Q of each load]."""
    return fit.problem.scales.matrix @ (power @ fit.problem.errors.causes.power_gain.T)
