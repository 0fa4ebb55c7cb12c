"""Sums, means and quantiles for the narrow tables and short vectors on which NumPy's are slow."""

from __future__ import annotations

import numpy as np


def sum_over_steps(table: np.ndarray) -> np.ndarray:
    """Return the sum of each column in double precision; a mask gives its counts."""
    return np.ones(len(table)) @ table


def mean_over_steps(table: np.ndarray) -> np.ndarray:
    """Return the mean of each column in double precision."""
    return sum_over_steps(table) / len(table)


def quantile(values: np.ndarray, share: float) -> float:
    """Return the value that `share` of all values lie below, interpolated as NumPy does.

    It is NaN if there are no values, or any is NaN.
    """
    ordered = np.sort(values, axis=None)
    if not len(ordered) or ordered[-1] != ordered[-1]:
        return np.nan
    rank, beyond = divmod(share * (len(ordered) - 1), 1)
    low = float(ordered[int(rank)])
    return (1 - beyond) * low + beyond * float(ordered[int(rank) + 1]) if beyond else low


def median(values: np.ndarray) -> float:
    """Return the median of all values; NaN if there are none, or any is NaN."""
    return quantile(values, 0.5)


def zero_filled(table: np.ndarray) -> np.ndarray:
    """Return the table with 0 for each gap; that is the table itself if it has none."""
    is_read = np.isfinite(table)
    return table if is_read.all() else np.where(is_read, table, 0)


def mean_of_readings(table: np.ndarray, if_unread: float = 0.0) -> np.ndarray:
    """Return the mean of each column without its gaps, and `if_unread` if it has only gaps."""
    is_read = np.isfinite(table)
    if is_read.all() and len(table):
        return mean_over_steps(table)
    counts = sum_over_steps(is_read)
    return np.where(counts, sum_over_steps(zero_filled(table)) / counts.clip(1), if_unread)


def orthonormal_p_and_q(p_w: np.ndarray, q_var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's P and Q made orthonormal (Gram-Schmidt); a zero column stays zero."""
    p = p_w / (np.sqrt(np.einsum("sc,sc->c", p_w, p_w)) + 1e-9)
    q = q_var - p * np.einsum("sc,sc->c", p, q_var)
    return p, q / (np.sqrt(np.einsum("sc,sc->c", q, q)) + 1e-6)
