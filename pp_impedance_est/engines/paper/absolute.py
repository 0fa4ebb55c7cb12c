"""Absolute values, rounded off by an amount that shrinks as the solve goes on."""

from __future__ import annotations

import numpy as np

FIRST_ROUNDING, LAST_ROUNDING = 1.0, 0.004


class Absolute:
    """sum sqrt(r^2 + rounding^2), with the primal-dual curvature of Chan, Golub and Mulet (1999).

    Each term's sign is tracked as an unknown of its own. That keeps Newton's method fast where
    reweighted least squares crawls.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.sign = np.zeros(shape)

    @staticmethod
    def value(residual: np.ndarray, rounding: float) -> float:
        return float((np.sqrt(residual**2 + rounding**2) - rounding).sum())

    def slope_and_curvature(
        self, residual: np.ndarray, rounding: float
    ) -> tuple[np.ndarray, np.ndarray]:
        size = np.sqrt(residual**2 + rounding**2)
        self._slope = residual / size
        self._curvature = (1 - self.sign * self._slope) / size
        return self._slope, self._curvature

    def moved(self, full_step: np.ndarray) -> None:
        self.sign = np.clip(self._slope + self._curvature * full_step, -0.999, 0.999)
