"""What a fit would make of further unknowns, without solving it again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...engines.native.solver import Fit


@dataclass(frozen=True, eq=False)
class Regression:
    """Adding x_k times regressor k to the model gains pull' x - x' information x / 2.

    Theta is refitted along with x, and then moves by -theta_shift @ x.
    """

    pull: np.ndarray
    information: np.ndarray
    theta_shift: np.ndarray  # [parameter, regressor]

    @property
    def covariance(self) -> np.ndarray:
        return np.linalg.pinv(self.information, rcond=1e-10, hermitian=True)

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
    problem = fit.problem
    scales, whitening = problem.scales, problem.mean_whitening
    whitened = [scales.times(whitening, regressor) for regressor in regressors]
    flat = np.array([own.ravel() for own in whitened])
    across = np.zeros((len(fit.theta), len(regressors)))
    if len(fit.theta):
        pulls = (scales.times(whitening.transpose(0, 2, 1), own) for own in whitened)
        across = np.array([fit.jacobian.gradient(pull) for pull in pulls]).T
    gram = flat @ flat.T
    pull = np.array([np.vdot(regressor, fit.pull) for regressor in regressors])
    # What theta leaves of a regressor is worked out whole, since the Hessian is only near.
    curvature = fit.state.curvature
    shift = fit.posterior.solve(curvature * across)
    left = np.zeros_like(gram)
    if len(fit.theta):
        for k, own in enumerate(shift.T):
            moved = fit.jacobian.rows_moved(problem.parameters.free_ohm(own))
            flat[k] -= scales.times(whitening, moved).ravel()
        away = fit.theta - problem.parameters.recorded
        pull += (fit.score + problem.prior.precision @ away) @ shift
        gram, left = flat @ flat.T, shift.T @ problem.prior.precision @ shift
    return Regression(pull, curvature * gram + left, shift)


def power_effect(fit: Fit, power: np.ndarray) -> np.ndarray:
    """The regressor of a change of the powers, [step, P and Q of each load]."""
    return fit.problem.scales.matrix @ (power @ fit.problem.errors.causes.power_gain.T)
