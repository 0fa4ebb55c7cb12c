"""The loss functions of residuals that are measured in standard deviations."""

from __future__ import annotations

import numpy as np

LOSSES = ("huber", "wls", "wlav")
HUBER_STD = 2.0  # keeps 99% of least squares' efficiency on clean data
# Where a loss turns from a parabola into a line. Whitened residuals have no exact zeros for an
# absolute value to find, so its corner is rounded.
KNEE_STD = {"huber": HUBER_STD, "wls": np.inf, "wlav": 0.25}


def cost(loss: str, residual: np.ndarray) -> np.ndarray:
    """Return each standardised residual's loss: Huber's, r^2 / 2 ("wls") or |r| ("wlav")."""
    size = np.abs(residual)
    return size if loss == "wlav" else whitened_cost(loss, size)


def whitened_cost(loss: str, residual: np.ndarray) -> np.ndarray:
    """Return each whitened residual's loss, by Huber's function (1964) with a knee k.

    That is r^2 / 2 up to k and k |r| - k^2 / 2 beyond, over min(k, 1). k is 2 for the `loss`
    "huber", infinite for "wls", and 0.25 for "wlav", an absolute value with a rounded corner.
    """
    size, knee = np.abs(residual), KNEE_STD[loss]
    inner = np.minimum(size, knee)
    return inner * (size - inner / 2) / min(knee, 1)


def total_cost(loss: str, residual: np.ndarray) -> float:
    """Return the sum of the loss over all whitened residuals."""
    residual = residual.astype(float, copy=False)  # small differences of large sums count
    slope, knee = whitened_slope(loss, residual), KNEE_STD[loss]
    return float(np.vdot(slope, residual) - np.vdot(slope, slope) * min(knee, 1) / 2)


def whitened_slope(loss: str, residual: np.ndarray) -> np.ndarray:
    """Return the derivative of the loss at each whitened residual (Huber's psi function)."""
    knee = KNEE_STD[loss]
    inner = residual.clip(-knee, knee)
    return inner if knee >= 1 else inner / knee


def mean_curvature(loss: str, residual: np.ndarray) -> float:
    """Return the mean weight psi(r) / r of iteratively reweighted least squares.

    Residuals that are exactly zero stand for no reading, and are left out; if all are, the result
    is 1. A large array is subsampled.
    """
    # 5,000 values give the mean to within 1%.
    sample = residual[:: residual.size // 5_000 + 1]
    size = np.abs(sample[sample != 0])
    return float((whitened_slope(loss, size) / size).sum() / size.size) if size.size else 1.0
