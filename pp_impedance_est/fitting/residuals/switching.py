"""Whether a capacitor is on or off at each step, from a series that it moves.

    series[t] = scale * position[t] + demand[t] @ slopes + offset + an AR(1) error

Viterbi's algorithm for the positions alternates with least squares for all else.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LEVELS = np.linspace(0, 1, 5)  # an interval's mean shows a switching within it as a part of one
SWITCH_COST, PART_COST = 5.0, 2.0  # log odds against a switching, and against each partial interval
OUTLIER_COST = 12.0  # no single reading costs more
MEDIAN_SIZE_OF_NORMAL = 0.6745
ROUNDS = 4


class Switching(NamedTuple):
    cost: float  # the negative log likelihood
    positions: np.ndarray  # by step of time
    noise: float  # the standard deviation of the error's innovations, in steps of position


def switching_in(series: np.ndarray, demand: np.ndarray, scales: Sequence[float]) -> Switching:
    """Return the likeliest positions from 0 to 1, starting from each of the `scales`.

    `demand` is [step, regressor].
    """
    demand, bounds = demand - demand.mean(axis=0), (min(scales), max(scales))
    fits = [_alternated(series, demand, scale, bounds) for scale in scales]
    return min(fits, key=lambda fit: fit.cost)


def _alternated(
    series: np.ndarray,
    demand: np.ndarray,
    scale: float,
    bounds: tuple[float, float],
) -> Switching:
    memory, positions = 1.0, np.zeros(len(series))  # at first only the jumps count

    def innovations(values: np.ndarray) -> np.ndarray:
        return values[1:] - memory * values[:-1]

    for done in range(ROUNDS):
        if np.ptp(positions):
            design = innovations(np.c_[positions, np.ones(len(series)), demand])
            scale = float(np.clip(np.linalg.lstsq(design, innovations(series))[0][0], *bounds))
        rest = series - scale * positions
        design = innovations(np.c_[np.ones(len(series)), demand])
        slopes = np.linalg.lstsq(design, innovations(rest))[0][1:]
        offset = np.median(rest - demand @ slopes)
        left = rest - demand @ slopes - offset
        if done:
            memory = float(np.clip(left[1:] @ left[:-1] / (left @ left + 1e-30), 0, 1))
        std = np.median(np.abs(innovations(left))) / MEDIAN_SIZE_OF_NORMAL + 1e-3
        moves = innovations(series - demand @ slopes - offset) / scale
        positions, cost = _viterbi(moves, memory, std / scale)
    return Switching(cost + len(series) * np.log(std), positions, float(std / scale))


def _viterbi(moves: np.ndarray, memory: float, std: float) -> tuple[np.ndarray, float]:
    """Return the levels x that explain x[t] - memory x[t - 1] at the least cost, and that cost."""
    levels = LEVELS
    expected, is_part = (levels[:, None] - memory * levels) / std, levels % 1 > 0
    # By level and level before. A switching through partial intervals is paid for once.
    switching = SWITCH_COST * (levels[:, None] != levels) * ~is_part + PART_COST * is_part[:, None]
    total, rows, best_before = PART_COST * is_part, np.arange(len(levels)), []
    for value in (moves / std).tolist():
        costs = np.minimum((value - expected) ** 2 / 2, OUTLIER_COST) + switching + total
        best_before.append(costs.argmin(axis=1))
        total = costs[rows, best_before[-1]]
    path = [int(total.argmin())]
    for before in reversed(best_before):
        path.append(int(before[path[-1]]))
    return levels[path[::-1]], float(total.min())
