"""Q from P and a power factor or angle, which may be of one instant while P is a mean.

P tan(phi) is then far off whenever the power changes within an interval, and without bound where
it passes through zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

LOWEST_FACTOR = 0.05  # below it, the factor's last digit decides Q
FACTOR_TOLERANCE = 0.05  # more than the rounding of a factor, and of powers above SMALLEST_VA
SMALLEST_VA = 100.0
ODD_SHARE = 0.05  # of the steps may break a rule by faults of their own
MEDIAN_STEPS = 5  # outvotes two wrong steps in a row, and still follows an appliance's hour
FEWEST_STEPS = 48  # for a regression on three powers
# An angle read at an interval's edge depends on the powers on both sides of that edge alike. One
# from means depends on its neighbours only by the habits of appliances, which is far less.
NEIGHBOUR_SHARE = 0.25
NEIGHBOUR_Z = 3.5  # standard errors: passed by chance in one export of 2,000


def q_from_angle(p_w: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Return |P| tan(phi) in var, with `turn` = cos(phi) + j sin(phi)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        q_var = np.abs(p_w / turn.real) * turn.imag
    return np.where(np.abs(turn.real) > LOWEST_FACTOR, q_var, np.nan)


def q_from_apparent(gross_w: np.ndarray, s_va: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Return sqrt(S² - P²) in var, with the sign of the angle. `gross_w` is import plus export."""
    q_var = np.sqrt(np.maximum(s_va**2 - gross_w**2, 0))
    return np.where(s_va < (1 - FACTOR_TOLERANCE) * gross_w, np.nan, np.copysign(q_var, turn.imag))


def without_peaks(q_var: np.ndarray) -> np.ndarray:
    """Return Q no larger than its running median, for a net P that hides import beside export."""
    return np.copysign(np.minimum(np.abs(q_var), running_median(np.abs(q_var))), q_var)


def running_median(q_var: np.ndarray) -> np.ndarray:
    """Return the median of the steps around each, which keeps Q's level and drops its spikes."""
    medians = pd.Series(q_var).rolling(MEDIAN_STEPS, center=True, min_periods=3).median()
    return np.where(np.isnan(q_var), np.nan, medians)


def is_mean_apparent(gross_w: np.ndarray, s_va: np.ndarray, turn: np.ndarray) -> bool:
    """Return whether S can be the mean that goes with P: never less, and of the same level."""
    known = (np.maximum(s_va, gross_w) > SMALLEST_VA) & np.isfinite(turn)
    if not known.any():
        return False
    gross_w, s_va, factor = gross_w[known], s_va[known], np.abs(turn.real[known])
    falls_short = (s_va < (1 - FACTOR_TOLERANCE) * gross_w).mean() > ODD_SHARE
    # Another CT ratio or number of phases would be a factor of at least the root of 3.
    return bool(not falls_short and np.median(s_va * factor) < 1.5 * np.median(gross_w))


def contradicts_powers(p_w: np.ndarray, s_va: np.ndarray, turn: np.ndarray) -> bool:
    """Return whether the power factor often differs from |P| / S."""
    known = (s_va > SMALLEST_VA) & np.isfinite(p_w + turn)
    misses = np.abs(np.abs(p_w[known]) / s_va[known] - np.abs(turn.real[known]))
    return bool((misses > FACTOR_TOLERANCE).sum() > ODD_SHARE * len(misses))


class EdgeEffect(NamedTuple):
    """Slopes of the angle by the logarithm of the power, in radians."""

    difference: float  # by the next interval's power, less that by the last one's
    variance: float  # of that difference
    slope: float  # by the same interval's power, without its sign


def edge_effect(power: np.ndarray, turn: np.ndarray) -> EdgeEffect | None:
    """Return how the angle goes with P or S of the steps around it; None if nothing can show."""
    level = np.log(np.abs(power) + SMALLEST_VA)
    design = np.column_stack([level[:-2], level[1:-1], level[2:], np.ones_like(level[2:])])
    angle = np.arccos(np.abs(turn.real[1:-1]).clip(max=1))
    known = np.isfinite(design.sum(axis=1) + angle)
    design, angle = design[known], angle[known]
    if len(angle) < FEWEST_STEPS or np.ptp(angle) < FACTOR_TOLERANCE:
        return None
    inverse = np.linalg.pinv(design)
    slopes = inverse @ angle
    # White's variance, since the angle scatters most at low power.
    variance = np.sum(((inverse[2] - inverse[0]) * (angle - design @ slopes)) ** 2)
    return EdgeEffect(slopes[2] - slopes[0], variance, abs(slopes[1]))


def is_read_at_edge(effects: list[EdgeEffect]) -> bool:
    """Return whether these meters together read their angles at the start or end of an interval."""
    difference, variance, slope = np.reshape(effects, (-1, 3)).sum(axis=0)
    return bool(abs(difference) > max(NEIGHBOUR_Z * np.sqrt(variance), NEIGHBOUR_SHARE * slope))
