"""Finds whether a capacitor is on or off at each step, from a series that it moves.

    series[t] = scale * position[t] + demand[t] @ slopes + offset + an AR(1) error

Viterbi's algorithm for the positions alternates with least squares for all else.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...meters.bound.columns import median

LEVELS = np.linspace(0, 1, 5)  # an interval's mean shows a switching within it as a part of one
# Log odds against a switching, which comes about once in 150 steps, and against each interval that
# is partly on, which noise would otherwise pass for.
SWITCH_COST, PART_COST = 5.0, 2.0
# No reading costs more than one at five standard deviations, so a spike cannot force the path.
OUTLIER_COST = 12.0
MEDIAN_ABS_OF_NORMAL = 0.6745  # turns a median absolute value into a standard deviation
# The first round finds the jumps and the second the scale and the correlation; two more refine
# them.
ROUNDS = 4


class Switching(NamedTuple):
    """A capacitor's fitted position at each step, from 0 (off) to 1 (on), and the fit's cost."""

    cost: float  # the negative log likelihood
    positions: np.ndarray  # by step of time
    noise: float  # the standard deviation of the error's innovations, in steps of position


def switching_in(series: np.ndarray, demand: np.ndarray, scales: Sequence[float]) -> Switching:
    """Return a capacitor's likeliest position at each step, from 0 (off) to 1 (on), given `series`.

    The series is modelled as scale * position + demand @ slopes + offset + an AR(1) error, with
    `demand` as [step, regressor]. Each of the `scales` is tried as a start, and their range bounds
    the scale.
    """
    demand, bounds = demand - demand.mean(axis=0), (min(scales), max(scales))
    fits = [_fit_switching(series, demand, scale, bounds) for scale in scales]
    return min(fits, key=lambda fit: fit.cost)


def _fit_switching(
    series: np.ndarray,
    demand: np.ndarray,
    scale: float,
    bounds: tuple[float, float],
) -> Switching:
    """Fit a capacitor's on/off positions to `series`, by Viterbi and least squares in turn.

    Least squares gives the slopes on `demand`, the AR(1) error and the size of a switching, which
    starts at `scale` and stays within `bounds`.
    """
    correlation, positions = 1.0, np.zeros(len(series))  # at first only the jumps count

    def innovations(values: np.ndarray) -> np.ndarray:
        """Return the AR(1) innovations, values[t] - correlation * values[t - 1], along axis 0."""
        return values[1:] - correlation * values[:-1]

    for done in range(ROUNDS):
        if np.ptp(positions):
            design = innovations(np.c_[positions, np.ones(len(series)), demand])
            scale = float(np.clip(np.linalg.lstsq(design, innovations(series))[0][0], *bounds))
        rest = series - scale * positions
        design = innovations(np.c_[np.ones(len(series)), demand])
        slopes = np.linalg.lstsq(design, innovations(rest))[0][1:]
        offset = median(rest - demand @ slopes)
        left = rest - demand @ slopes - offset
        if done:
            correlation = float(np.clip(left[1:] @ left[:-1] / (left @ left + 1e-30), 0, 1))
        std = median(np.abs(innovations(left))) / MEDIAN_ABS_OF_NORMAL + 1e-3
        moves = innovations(series - demand @ slopes - offset) / scale
        positions, cost = _viterbi(moves, correlation, std / scale)
    return Switching(cost + len(series) * np.log(std), positions, float(std / scale))


def _viterbi(moves: np.ndarray, correlation: float, std: float) -> tuple[np.ndarray, float]:
    """Return a capacitor's likeliest positions x, and their negative log likelihood, by Viterbi.

    A position is 0 (off), 1 (on), or a number of quarters for a step that is partly on. `moves` are
    the observed x[t] - correlation * x[t - 1], with noise of the deviation `std`. Each switching
    has a cost, and that of an outlier is capped.
    """
    levels = LEVELS
    expected, is_part = (levels[:, None] - correlation * levels) / std, levels % 1 > 0
    # By level and level before. A switching through partial intervals is paid for once.
    switching = SWITCH_COST * (levels[:, None] != levels) * ~is_part + PART_COST * is_part[:, None]
    costs = np.minimum((moves[:, None, None] / std - expected) ** 2 / 2, OUTLIER_COST) + switching
    total = PART_COST * is_part
    for at_step in costs:
        at_step += total
        total = np.minimum.reduce(at_step, axis=1)
    best_before = costs.argmin(axis=2).tolist()
    path = [int(total.argmin())]
    for before in reversed(best_before):
        path.append(before[path[-1]])
    return levels[path[::-1]], float(total.min())
