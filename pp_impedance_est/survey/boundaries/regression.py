"""How a voltage follows the drops in a transformer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.errors.causes import INDEPENDENT_BANDS
from ...problem.errors.scales import BANDS, scales_of

CLIPPED_STD = 4.0  # a tap change or a spike counts as no more than this
FEWEST_COEFFICIENTS = 8  # in a band, for its variance to count


class DropRegression(NamedTuple):
    """The normal equations of the factors on the drops in R and in X."""

    gradient: np.ndarray
    information: np.ndarray
    hidden_share: float  # the variance that lingers in what is left, over that of the drops


def regressed_on_drops(
    volts: np.ndarray,
    drop_volt: np.ndarray,
    ticks: np.ndarray,
    first_band: int = 0,
    slow_bands: bool = True,
) -> DropRegression:
    """Regress [step, terminal] on [R or X, step, terminal], each band weighted by its residuals.

    Without `slow_bands`, only the brief changes count, in which a source is independent of demand.
    """
    read = np.isfinite(volts).all(axis=1)
    if read.sum() < 4 * FEWEST_COEFFICIENTS or not drop_volt.any():
        return DropRegression(np.zeros(2), np.zeros((2, 2)), 0.0)
    scales = scales_of(ticks[read])
    series, *drops = (scales.matrix @ values[read] for values in (volts, *drop_volt))
    regressors, band = np.stack(drops, axis=-1), np.arange(BANDS).repeat(scales.counts)
    counted = (scales.counts >= FEWEST_COEFFICIENTS) & (np.arange(BANDS) >= first_band)
    used = counted & (slow_bands | (np.arange(BANDS) < max(INDEPENDENT_BANDS, first_band + 1)))
    sizes, left = np.zeros(2), series
    for _ in range(3):
        variance = scales.band_sums((left**2).mean(axis=1)) / scales.counts.clip(1) + 1e-12
        limit = CLIPPED_STD * np.sqrt(variance[band, None])
        # The phases' errors are much alike, so together they count as one reading.
        weighted = regressors * (used / variance / series.shape[1])[band, None, None]
        information = np.einsum("ntk,ntj->kj", weighted, regressors)
        gradient = np.einsum("ntk,nt->k", weighted, left.clip(-limit, limit)) + information @ sizes
        sizes = np.linalg.solve(information + np.eye(2), gradient)
        left = series - regressors @ sizes
    by_band = variance[counted]
    slowest = np.flatnonzero(counted)[-1] if slow_bands and counted.any() else None
    if slowest is None:
        return DropRegression(gradient, information, 0.0)
    drop_variance = (regressors[band == slowest].sum(axis=-1) ** 2).mean() + 1e-12
    return DropRegression(gradient, information, max(by_band[-1] - by_band[0], 0) / drop_variance)
