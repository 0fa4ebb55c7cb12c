"""Score tests: what a fit would make of further unknowns, without solving it again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engines.native.solver import Fit

# Regressors are taken in batches of so many values, which stay in the processor's cache.
BATCH_VALUES = 130_000


@dataclass(frozen=True, eq=False)
class Regression:
    """The normal equations of extra regressors for a fit's residuals.

    Adding x_k times regressor k to the model gains g' x - x' H x / 2 in log likelihood, with g the
    gradient and H the information. Theta is refitted along with x, and moves by -theta_shift @ x.
    """

    gradient: np.ndarray
    information: np.ndarray
    theta_shift: np.ndarray  # [parameter, regressor]

    @cached_property
    def covariance(self) -> np.ndarray:
        """Return the regression coefficients' covariance: the information's pseudo-inverse."""
        eigenvalues, directions = np.linalg.eigh(self.information)
        seen = np.abs(eigenvalues) > 1e-10 * np.abs(eigenvalues).max(initial=0)
        return directions[:, seen] / eigenvalues[seen] @ directions[:, seen].T

    @property
    def sizes(self) -> np.ndarray:
        """Return the least-squares coefficient of each regressor."""
        return self.covariance @ self.gradient

    def gain(self, sizes: np.ndarray) -> float:
        """Return the gain in log likelihood if the regressors get the coefficients `sizes`."""
        return float(self.gradient @ sizes - sizes @ self.information @ sizes / 2)

    def modes(self, overdispersion: float) -> tuple[float, np.ndarray]:
        """Return the regression's log evidence and posterior, under standard normal priors.

        The evidence is relative to all coefficients being 0. The log likelihood is divided by
        `overdispersion`. The posterior is [1 + regressors, regressor]: the first row is the mean,
        and the outer products of the others add up to the covariance.
        """
        precision = self.information / overdispersion + np.eye(len(self.gradient))
        gradient = self.gradient / overdispersion
        sizes = np.linalg.solve(precision, gradient)
        log_evidence = float(gradient @ sizes - np.linalg.slogdet(precision)[1]) / 2
        return log_evidence, np.vstack([sizes, np.linalg.cholesky(np.linalg.inv(precision)).T])

    def allowing_for(self, count: int) -> Regression:
        """Return the regression on the first `count` regressors, with the others integrated out.

        The coefficients of the others have a standard normal prior.
        """
        rest = self.information[count:, count:] + np.eye(len(self.gradient) - count)
        taken = np.linalg.solve(rest, self.information[count:, :count])
        return Regression(
            self.gradient[:count] - self.gradient[count:] @ taken,
            self.information[:count, :count] - self.information[:count, count:] @ taken,
            self.theta_shift[:, :count] - self.theta_shift[:, count:] @ taken,
        )

    def only(self, chosen: Sequence[int]) -> Regression:
        """Return the regression on the `chosen` regressors alone, with the others held at zero."""
        indices = list(chosen)
        return Regression(
            self.gradient[indices],
            self.information[np.ix_(indices, indices)],
            self.theta_shift[:, indices],
        )


def regress(fit: Fit, regressors: Sequence[np.ndarray]) -> Regression:
    """Regress a fit's residuals on extra regressors, with the impedances refitted to first order.

    Each regressor is a change of the modelled readings, [Haar wavelet coefficient, reading]. Return
    the normal equations, and how the impedance parameters shift with each coefficient.
    """
    problem, count = fit.problem, len(regressors)
    scales, whitening, curvature = problem.scales, problem.mean_whitening, fit.state.curvature
    whitened, gradient = np.empty((count, *fit.weighted_residual.shape)), np.empty(count)
    shift = np.zeros((len(fit.theta), count))
    batch = max(BATCH_VALUES // max(fit.weighted_residual.size, 1), 1)
    for first in range(0, count, batch):
        in_batch = slice(first, first + batch)
        left = np.array(regressors[in_batch], np.float32)
        gradient[in_batch] = left.reshape(len(left), -1) @ fit.weighted_residual.ravel()
        if len(fit.theta):
            shift[:, in_batch] = theta_shift(fit, left)
            # What theta leaves of a regressor is worked out whole, as the Hessian is approximate.
            left -= fit.jacobian.reading_changes(problem.parameters.free_ohm(shift[:, in_batch].T))
        whitened[in_batch] = scales.times(whitening, left)
    flat, prior = whitened.reshape(count, -1), problem.prior.precision
    if len(fit.theta):
        gradient += (fit.score + prior @ (fit.theta - problem.parameters.recorded)) @ shift
    return Regression(gradient, curvature * (flat @ flat.T) + shift.T @ prior @ shift, shift)


def theta_shift(fit: Fit, regressors: np.ndarray) -> np.ndarray:
    """Return [parameter, regressor]: the change of the impedance parameters that best mimics each.

    `regressors` are changes of the modelled readings, [regressor, Haar coefficient, reading].
    """
    if not len(fit.theta):
        return np.zeros((0, len(regressors)))
    across = fit.jacobian.gradient(fit.problem.scales.times(fit.problem.mean_precision, regressors))
    return fit.posterior.solve(fit.state.curvature * across.T)


def power_effect(fit: Fit, power: np.ndarray) -> np.ndarray:
    """Return the first-order change of the modelled readings for a change of the loads' powers.

    `power` is [step, P and Q of each load], in watts and vars. The result is [Haar wavelet
    coefficient, reading] in single precision, and serves as a regressor.
    """
    gain = fit.problem.errors.causes.power_gain.T.astype(np.float32, order="C")
    return fit.problem.scales.transform(power.astype(np.float32) @ gain)
