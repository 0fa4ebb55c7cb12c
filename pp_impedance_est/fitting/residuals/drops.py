"""Regresses a voltage on the recorded drops in a transformer's R and X."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.errors.causes import INDEPENDENT_BANDS
from ...problem.errors.scales import BANDS, scales_of

# Noise hardly gets this far, so only tap changes and spikes are clipped.
CLIPPED_STD = 4.0
MIN_COEFFICIENTS = 8  # in a band; fewer give too rough a variance to weight it by


class DropRegression(NamedTuple):
    """The normal equations for the two factors on a transformer's resistive and reactive drops."""

    gradient: np.ndarray
    information: np.ndarray
    hidden_share: float  # the residual's slow variance, over that of the drops


def regress_on_drops(
    volts: np.ndarray,
    drop_volt: np.ndarray,
    ticks: np.ndarray,
    first_band: int = 0,
    slow_bands: bool = True,
) -> DropRegression:
    """Regress voltages on a transformer's drops in R and in X, and return the normal equations.

    `volts` is [step, terminal], `drop_volt` is [R or X, step, terminal], and `ticks` are the steps'
    times. The regression is robust, and weights each band of time scales (Haar wavelets) from
    `first_band` on by its inverse residual variance. The result also holds the slow residual
    variance over that of the drops. Without `slow_bands`, that is 0 and only brief changes count,
    in which the supply voltage is independent of demand. Too few readings give zeros.
    """
    read = np.isfinite(volts).all(axis=1)
    if read.sum() < 4 * MIN_COEFFICIENTS or not drop_volt.any():
        return DropRegression(np.zeros(2), np.zeros((2, 2)), 0.0)
    scales = scales_of(ticks[read])
    table = np.concatenate([volts[None], drop_volt]).compress(read, axis=1)
    # One row for the voltage and one for each drop; the columns run by coefficient and terminal.
    series, *drops = ((scales.matrix @ values).ravel() for values in table)
    regressors, sizes = np.array(drops), scales.counts * volts.shape[1]
    band = np.arange(BANDS).repeat(sizes)
    counted = (scales.counts >= MIN_COEFFICIENTS) & (np.arange(BANDS) >= first_band)
    used = counted & (slow_bands | (np.arange(BANDS) < max(INDEPENDENT_BANDS, first_band + 1)))
    factors, residual = np.zeros(2), series
    for _ in range(3):  # iteratively reweighted least squares
        variance = np.bincount(band, residual**2, BANDS) / sizes.clip(1) + 1e-12
        limit = (CLIPPED_STD * np.sqrt(variance)).repeat(sizes)
        # The phases' errors are much alike, so together they count as one reading.
        weighted = regressors * (used / variance / volts.shape[1]).repeat(sizes)
        information = weighted @ regressors.T
        gradient = weighted @ residual.clip(-limit, limit) + information @ factors
        factors = np.linalg.solve(information + np.eye(2), gradient)
        residual = series - factors @ regressors
    by_band = variance[counted]
    slowest = np.flatnonzero(counted)[-1] if slow_bands and counted.any() else None
    if slowest is None:
        return DropRegression(gradient, information, 0.0)
    drop_variance = (regressors.sum(axis=0)[band == slowest] ** 2).mean() + 1e-12
    return DropRegression(gradient, information, max(by_band[-1] - by_band[0], 0) / drop_variance)
