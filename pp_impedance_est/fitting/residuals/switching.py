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
    # At first only the jumps count.
    fits = [_LinearPart(scale, 1.0, 0.0, series) for scale in scales]
    paths = np.zeros((len(scales), len(series)))
    for done in range(ROUNDS):
        fits = [
            _fit_linear_part(series, demand, positions, fit, bounds, bool(done))
            for positions, fit in zip(paths, fits, strict=True)
        ]
        paths, costs = _viterbi(fits)
    costs += len(series) * np.log([fit.std for fit in fits])
    best = int(costs.argmin())
    return Switching(float(costs[best]), paths[best], fits[best].std / fits[best].scale)


class _LinearPart(NamedTuple):
    """All of a switching model but the positions, and what it leaves for those to explain."""

    scale: float
    correlation: float
    std: float  # of the error's innovations
    rest: np.ndarray  # the series less the demand's effect and the offset


def _innovations(values: np.ndarray, correlation: float) -> np.ndarray:
    """Return the AR(1) innovations, values[t] - correlation * values[t - 1], along axis 0."""
    return values[1:] - correlation * values[:-1]


def _fit_linear_part(
    series: np.ndarray,
    demand: np.ndarray,
    positions: np.ndarray,
    start: _LinearPart,
    bounds: tuple[float, float],
    fits_correlation: bool,
) -> _LinearPart:
    """Fit the size of a switching, the slopes on `demand` and the AR(1) error, at these positions.

    The size stays within `bounds`. It is that of `start` if the positions never change, and so is
    the correlation without `fits_correlation`.
    """
    scale, correlation = start.scale, start.correlation
    design = _innovations(np.column_stack([positions, np.ones(len(series)), demand]), correlation)
    if np.ptp(positions):
        size = np.linalg.lstsq(design, _innovations(series, correlation))[0][0]
        scale = float(np.clip(size, *bounds))
    unswitched = series - scale * positions
    slopes = np.linalg.lstsq(design[:, 1:], _innovations(unswitched, correlation))[0][1:]
    left = unswitched - demand @ slopes
    left -= median(left)
    if fits_correlation:
        correlation = float(np.clip(left[1:] @ left[:-1] / (left @ left + 1e-30), 0, 1))
    std = median(np.abs(_innovations(left, correlation))) / MEDIAN_ABS_OF_NORMAL + 1e-3
    return _LinearPart(scale, correlation, std, left + scale * positions)


def _viterbi(fits: Sequence[_LinearPart]) -> tuple[np.ndarray, np.ndarray]:
    """Return each fit's likeliest positions, [fit, step], and their negative log likelihood.

    A position is 0 (off), 1 (on), or a number of quarters for a step that is partly on. Each
    switching has a cost, and that of an outlier is capped. The fits go through Viterbi's algorithm
    together, since its loop over the steps is slow.
    """
    moves = np.array([_innovations(fit.rest, fit.correlation) / fit.std for fit in fits]).T
    before, is_part = LEVELS[:, None], LEVELS % 1 > 0
    # By level before, fit and level. A switching through partial intervals is paid for once.
    expected = np.stack([(LEVELS - f.correlation * before) * f.scale / f.std for f in fits], axis=1)
    switching = SWITCH_COST * (before != LEVELS) * ~is_part + PART_COST * is_part
    costs = np.minimum((moves[:, None, :, None] - expected) ** 2 / 2, OUTLIER_COST)
    costs += switching[:, None]
    total = np.tile(PART_COST * is_part, (len(fits), 1))
    for at_step in costs:
        at_step += total.T[:, :, None]
        total = np.minimum.reduce(at_step)
    paths = [[level] for level in total.argmin(axis=1).tolist()]
    for path, best_before in zip(paths, costs.argmin(axis=1).swapaxes(0, 1).tolist(), strict=True):
        for at_step in reversed(best_before):
            path.append(at_step[path[-1]])
    return LEVELS[np.array(paths)[:, ::-1]], total.min(axis=1)
