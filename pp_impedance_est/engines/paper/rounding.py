"""The objective with its absolute values rounded off, by less and less as the solve goes on."""

from __future__ import annotations

import numpy as np

from ...problem.errors.loss import KNEE_STD, cost
from .objective import Objective, Point
from .system import System

# In standard deviations. The first makes the loss a parabola over the noise, which Newton's method
# solves quickly. The last is four quarterings on, and far below the noise.
FIRST_ROUNDING, LAST_ROUNDING = 1.0, 0.004
# Of a length factor, per unit of the residuals' rounding. Lengths have no standard deviation to be
# rounded by, so 2% stands for one.
LENGTH_ROUNDING = 0.02


class SmoothedAbsolute:
    """The smoothed absolute value sqrt(r^2 + rounding^2) of many residuals, for Newton's method.

    It has the primal-dual curvature of Chan, Golub and Mulet (1999): each term's sign is tracked as
    a separate unknown. That keeps Newton's method fast where reweighted least squares crawls.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        """Start the smoothing of |r| with a dual variable, the estimated sign, of 0 for each r."""
        self._sign = np.zeros(shape)

    def slope_and_curvature(
        self, residual: np.ndarray, rounding: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return and store the slope and primal-dual curvature of each sqrt(r^2 + rounding^2)."""
        size = np.sqrt(residual**2 + rounding**2)
        self._slope = residual / size
        self._curvature = (1 - self._sign * self._slope) / size
        return self._slope, self._curvature

    def update_signs(self, full_step: np.ndarray) -> None:
        """Update each residual's estimated sign, the dual variable of its smoothed |r|.

        `full_step` is the residuals' change in a whole Newton step.
        """
        self._sign = np.clip(self._slope + self._curvature * full_step, -0.999, 0.999)


class Rounded:
    """The objective with each |r| smoothed to sqrt(r^2 + rounding^2), for a shrinking rounding."""

    def __init__(self, objective: Objective) -> None:
        """Wrap the objective so that its |r| terms are smoothed, most strongly at first."""
        self.objective, self.problem = objective, objective.problem
        problem, weight = self.problem, self.problem.length_weight
        self._rows = SmoothedAbsolute(problem.value.shape) if problem.loss == "wlav" else None
        self._lengths = SmoothedAbsolute((len(problem.parameters),))
        self._length_weight = np.zeros(len(problem.parameters)) if weight is None else weight
        self._has_corners = self._rows is not None or weight is not None
        self._rounding = FIRST_ROUNDING if self._has_corners else LAST_ROUNDING

    @property
    def is_final(self) -> bool:
        """Return whether the smoothing of the objective's |r| terms has shrunk to its least."""
        return self._rounding <= LAST_ROUNDING

    def shrink_rounding(self) -> None:
        """Cut the smoothing width of the |r| terms to a quarter, but not below `LAST_ROUNDING`."""
        self._rounding = max(self._rounding / 4, LAST_ROUNDING)

    def min_useful_gain(self, value: float) -> float:
        """Return the least fall of the objective that is not lost in the error of smoothing |r|.

        `value` is the present objective. The result is 0 if the objective has no absolute values.
        """
        # The residuals near their corner grow in number with the parameters, not the readings.
        corners = min(value, 30 * len(self.problem.parameters) + 1000)
        return self._has_corners * self._rounding**2 * corners / 4

    def value(self, point: Point) -> float:
        """Return the objective at this point, with each |r| smoothed by the present width."""
        if self._rows:
            losses = np.sqrt(point.residual**2 + self._rounding**2) - self._rounding
        else:
            losses = cost(self.problem.loss, point.residual)
        lengths = self._length_weight @ np.hypot(self._length_residual(point), self._rounding)
        return float(point.deviations_cost + losses.sum() + lengths * LENGTH_ROUNDING)

    def expansion(self, point: Point) -> tuple[System, np.ndarray, np.ndarray]:
        """Return the smoothed objective's quadratic model at this point.

        That is the readings' Newton system, and the gradient and Hessian by theta including the
        penalty on the lengths.
        """
        if self._rows:
            slope, curvature = self._rows.slope_and_curvature(point.residual, self._rounding)
        else:  # the parabola that touches the loss from above
            curvature = 1 / np.maximum(np.abs(point.residual) / KNEE_STD[self.problem.loss], 1)
            slope = point.residual * curvature
        system = System(self.objective, point, slope, curvature)
        slope, curvature = self._lengths.slope_and_curvature(
            self._length_residual(point), self._rounding
        )
        hessian = system.hessian()
        hessian.flat[:: len(hessian) + 1] += self._length_weight * curvature / LENGTH_ROUNDING
        return system, system.gradient + self._length_weight * slope, hessian

    def update_signs(self, old: Point, new: Point, length: float) -> None:
        """Update the dual variables (estimated signs) of the smoothed |r| terms after a move.

        The move from `old` to `new` was `length` times the Newton step.
        """
        if self._rows:
            self._rows.update_signs((new.residual - old.residual) / length)
        self._lengths.update_signs(
            (self._length_residual(new) - self._length_residual(old)) / length
        )

    def _length_residual(self, point: Point) -> np.ndarray:
        """Return each length parameter less the input model's, divided by `LENGTH_ROUNDING`."""
        return (point.theta - self.problem.parameters.recorded) / LENGTH_ROUNDING
