"""How alike the voltages of two meters move: a cheap sign of whether they are neighbours."""

from __future__ import annotations

import numpy as np

FEWEST_READINGS = 48  # that two meters share


def unexplained(volts: np.ndarray, others: np.ndarray) -> np.ndarray:
    """[column, other column]: the share of one's moves from step to step that the other leaves.

    It is 1 - r^2 at a correlation r, and n readings gain -n/2 times its logarithm.
    """
    moves = np.diff(volts, axis=0), np.diff(others, axis=0)
    read, also_read = (np.isfinite(own) * 1.0 for own in moves)
    one, other = map(np.nan_to_num, moves)
    size = np.sqrt(((one**2).T @ also_read) * (read.T @ other**2)) + 1e-30
    correlation = (one.T @ other / size).clip(0, 0.9999) * (read.T @ also_read >= FEWEST_READINGS)
    return 1 - correlation**2
