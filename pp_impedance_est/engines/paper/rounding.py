"""The objective with its absolute values rounded off, by less and less as the solve goes on."""

from __future__ import annotations

import numpy as np

from ...problem.errors.loss import KNEE_STD, cost
from .objective import Objective, Point
from .system import System

FIRST_ROUNDING, LAST_ROUNDING = 1.0, 0.004  # standard deviations
LENGTH_ROUNDING = 0.02  # of a length factor, per unit of the residuals' rounding


class Absolute:
    """sum sqrt(r^2 + rounding^2), with the primal-dual curvature of Chan, Golub and Mulet (1999).

    Each term's sign is tracked as an unknown of its own. That keeps Newton's method fast where
    reweighted least squares crawls.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sign = np.zeros(shape)

    def slope_and_curvature(
        self, residual: np.ndarray, rounding: float
    ) -> tuple[np.ndarray, np.ndarray]:
        size = np.sqrt(residual**2 + rounding**2)
        self._slope = residual / size
        self._curvature = (1 - self._sign * self._slope) / size
        return self._slope, self._curvature

    def moved(self, full_step: np.ndarray) -> None:
        self._sign = np.clip(self._slope + self._curvature * full_step, -0.999, 0.999)


class Rounded:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.problem = objective, objective.problem
        problem, weight = self.problem, self.problem.length_weight
        self._rows = Absolute(problem.value.shape) if problem.loss == "wlav" else None
        self._lengths = Absolute((len(problem.parameters),))
        self._length_weight = np.zeros(len(problem.parameters)) if weight is None else weight
        self._has_corners = self._rows is not None or weight is not None
        self._rounding = FIRST_ROUNDING if self._has_corners else LAST_ROUNDING

    @property
    def is_final(self) -> bool:
        return self._rounding <= LAST_ROUNDING

    def sharpen(self) -> None:
        self._rounding = max(self._rounding / 4, LAST_ROUNDING)

    def blur(self, value: float) -> float:
        """The gain below which the rounding, and not the point, limits the objective."""
        corners = min(value, 30 * len(self.problem.parameters) + 1000)
        return self._has_corners * self._rounding**2 * corners / 4

    def value(self, point: Point) -> float:
        if self._rows:
            losses = np.sqrt(point.residual**2 + self._rounding**2) - self._rounding
        else:
            losses = cost(self.problem.loss, point.residual)
        lengths = self._length_weight @ np.hypot(self._away(point), self._rounding)
        return float(point.deviations_cost + losses.sum() + lengths * LENGTH_ROUNDING)

    def expansion(self, point: Point) -> tuple[System, np.ndarray, np.ndarray]:
        """The readings' system, and the gradient and Hessian with the lengths' residuals."""
        if self._rows:
            slope, curvature = self._rows.slope_and_curvature(point.residual, self._rounding)
        else:  # the parabola that touches the loss from above
            curvature = 1 / np.maximum(np.abs(point.residual) / KNEE_STD[self.problem.loss], 1)
            slope = point.residual * curvature
        system = System(self.objective, point, slope, curvature)
        slope, curvature = self._lengths.slope_and_curvature(self._away(point), self._rounding)
        hessian = system.hessian()
        hessian.flat[:: len(hessian) + 1] += self._length_weight * curvature / LENGTH_ROUNDING
        return system, system.gradient + self._length_weight * slope, hessian

    def moved(self, old: Point, new: Point, length: float) -> None:
        """Takes note of a move by `length` times the Newton step."""
        if self._rows:
            self._rows.moved((new.residual - old.residual) / length)
        self._lengths.moved((self._away(new) - self._away(old)) / length)

    def _away(self, point: Point) -> np.ndarray:
        return (point.theta - self.problem.parameters.recorded) / LENGTH_ROUNDING
