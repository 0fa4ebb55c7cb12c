"""What a residual costs, in standard deviations."""

from __future__ import annotations

import numpy as np

LOSSES = ("huber", "wls", "wlav")
HUBER_STD = 2.0  # keeps 99% of least squares' efficiency on clean data


def cost(loss: str, residual: np.ndarray) -> np.ndarray:
    size = np.abs(residual)
    if loss == "wlav":
        return size
    inner = np.minimum(size, HUBER_STD) if loss == "huber" else size
    return inner * (size - inner / 2)
