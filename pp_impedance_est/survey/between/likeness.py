"""Measures how alike two meters' voltages move: a cheap sign of whether they are neighbours."""

from __future__ import annotations

import numpy as np

# Shared by two meters. With so many, a correlation by chance is about 1/sqrt(48) = 0.14.
MIN_SHARED_READINGS = 48


def unexplained_share(volts: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return 1 - r^2 for each pair of meters, where r correlates their voltage changes per step.

    The inputs are [step, meter], and the result is [meter of `volts`, meter of `others`]. It is 1
    if r is negative or the two share too few readings. Over n readings, the gain in log likelihood
    is -n/2 times its logarithm.
    """
    moves = np.diff(volts, axis=0), np.diff(others, axis=0)
    read, also_read = (np.isfinite(changes) * 1.0 for changes in moves)
    one, other = map(np.nan_to_num, moves)
    size = np.sqrt(((one**2).T @ also_read) * (read.T @ other**2)) + 1e-30
    correlation = (one.T @ other / size).clip(0, 0.9999) * (
        read.T @ also_read >= MIN_SHARED_READINGS
    )
    return 1 - correlation**2
