"""Computes Q from P and a power factor or angle, which may be instantaneous while P is a mean.

P tan(phi) is then far off whenever the power changes within an interval, and without bound where it
passes through zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

MIN_POWER_FACTOR = 0.05  # below it, the factor's last digit decides Q
# More than the rounding of a power factor, and of powers above MIN_APPARENT_VA.
FACTOR_TOLERANCE = 0.05
MIN_APPARENT_VA = 100.0  # below this, the rounding of P and S spoils their ratio
MAX_OUTLIER_SHARE = 0.05  # a few faulty readings must not decide a test of the whole register
MEDIAN_STEPS = 5  # outvotes two wrong steps in a row, and still follows an appliance's hour
MIN_REGRESSION_STEPS = 48  # a dozen for each of the regression's four coefficients
# An angle read at an interval's edge depends on the powers on both sides of that edge alike. One
# from means depends on its neighbours only by the habits of appliances, which is far less.
MIN_NEIGHBOUR_SHARE = 0.25
MIN_NEIGHBOUR_Z = 3.5  # standard errors: passed by chance in one export of 2,000


def q_from_angle(p_w: np.ndarray, unit_phasor: np.ndarray) -> np.ndarray:
    """Return Q = |P| tan(phi) in var, with `unit_phasor` = cos(phi) + j sin(phi).

    Q is NaN where the power factor is too near zero to give it.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        q_var = np.abs(p_w / unit_phasor.real) * unit_phasor.imag
    return np.where(np.abs(unit_phasor.real) > MIN_POWER_FACTOR, q_var, np.nan)


def q_from_apparent(gross_w: np.ndarray, s_va: np.ndarray, unit_phasor: np.ndarray) -> np.ndarray:
    """Return Q = sqrt(S² - P²) in var, with the sign of sin(phi), `unit_phasor.imag`.

    `gross_w` is P as import plus export. Q is NaN where S is clearly less than P.
    """
    q_var = np.sqrt(np.maximum(s_va**2 - gross_w**2, 0))
    return np.where(
        s_va < (1 - FACTOR_TOLERANCE) * gross_w, np.nan, np.copysign(q_var, unit_phasor.imag)
    )


def cap_at_running_median(q_var: np.ndarray) -> np.ndarray:
    """Return Q by step with its magnitude capped at the running median of that magnitude.

    A net P hides import and export within one interval, which gives sqrt(S² - P²) false peaks.
    """
    return np.copysign(np.minimum(np.abs(q_var), running_median(np.abs(q_var))), q_var)


def running_median(q_var: np.ndarray) -> np.ndarray:
    """Return the centred running median of Q over `MEDIAN_STEPS` steps, to remove spikes.

    It is NaN where Q is, and where the window holds fewer than three values.
    """
    medians = pd.Series(q_var).rolling(MEDIAN_STEPS, center=True, min_periods=3).median()
    return np.where(np.isnan(q_var), np.nan, medians)


def is_mean_apparent(gross_w: np.ndarray, s_va: np.ndarray, unit_phasor: np.ndarray) -> bool:
    """Return whether the apparent powers S are plausible as interval means that go with P.

    `gross_w` is P as import plus export. S must seldom be less than P, and S |cos(phi)| must not be
    far above P in the median. `unit_phasor` is cos(phi) + j sin(phi).
    """
    known = (np.maximum(s_va, gross_w) > MIN_APPARENT_VA) & np.isfinite(unit_phasor)
    if not known.any():
        return False
    gross_w, s_va, factor = gross_w[known], s_va[known], np.abs(unit_phasor.real[known])
    falls_short = (s_va < (1 - FACTOR_TOLERANCE) * gross_w).mean() > MAX_OUTLIER_SHARE
    # Another CT ratio or number of phases would be a factor of at least the root of 3.
    return bool(not falls_short and np.median(s_va * factor) < 1.5 * np.median(gross_w))


def contradicts_powers(p_w: np.ndarray, s_va: np.ndarray, unit_phasor: np.ndarray) -> bool:
    """Return whether the power factor |`unit_phasor.real`| disagrees with |P| / S too often.

    That is by over 0.05 in over 5% of the steps, counting only those with S above 100 VA.
    """
    known = (s_va > MIN_APPARENT_VA) & np.isfinite(p_w + unit_phasor)
    errors = np.abs(np.abs(p_w[known]) / s_va[known] - np.abs(unit_phasor.real[known]))
    return bool((errors > FACTOR_TOLERANCE).sum() > MAX_OUTLIER_SHARE * len(errors))


class EdgeEffect(NamedTuple):
    """The slopes of a regression of the phase angle on the logarithm of the power, in radians."""

    difference: float  # the slope on the next interval's power minus that on the previous one's
    variance: float  # of that difference
    slope: float  # the absolute slope on the same interval's power


def fit_edge_effect(power: np.ndarray, unit_phasor: np.ndarray) -> EdgeEffect | None:
    """Regress the phase angle on the log of P or S in the previous, same and next interval.

    An angle read at an interval's start or end follows one neighbour more than the other, so the
    result holds the difference of those two slopes, its variance, and the slope for the same
    interval. Returns None if there are too few steps or the angle hardly varies.
    """
    log_power = np.log(np.abs(power) + MIN_APPARENT_VA)
    design = np.column_stack(
        [log_power[:-2], log_power[1:-1], log_power[2:], np.ones_like(log_power[2:])]
    )
    angle = np.arccos(np.abs(unit_phasor.real[1:-1]).clip(max=1))
    known = np.isfinite(design.sum(axis=1) + angle)
    design, angle = design[known], angle[known]
    if len(angle) < MIN_REGRESSION_STEPS or np.ptp(angle) < FACTOR_TOLERANCE:
        return None
    inverse = np.linalg.pinv(design)
    slopes = inverse @ angle
    # White's variance, since the angle scatters most at low power.
    variance = np.sum(((inverse[2] - inverse[0]) * (angle - design @ slopes)) ** 2)
    return EdgeEffect(slopes[2] - slopes[0], variance, abs(slopes[1]))


def is_read_at_edge(effects: list[EdgeEffect]) -> bool:
    """Return whether these meters read their phase angles at one instant, an interval's edge.

    Each of `effects` is one meter's regression of its angle on the power of the previous, same and
    next interval. True if the slopes on the next and the previous, summed over the meters, differ
    both significantly (a z-test) and by over a quarter of the same interval's slope.
    """
    difference, variance, slope = np.reshape(effects, (-1, 3)).sum(axis=0)
    return bool(
        abs(difference) > max(MIN_NEIGHBOUR_Z * np.sqrt(variance), MIN_NEIGHBOUR_SHARE * slope)
    )
