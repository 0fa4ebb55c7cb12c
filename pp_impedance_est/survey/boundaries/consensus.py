"""Combines several readings of one bus's voltage, and predicts each from the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...network.tables import Terminal

ROUNDS = 3  # the weights and the errors depend on each other, so both are found in turn
# Share of the previous value that is subtracted from each series (prewhitening), so that slow
# errors do not dominate a regression.
MEMORY = 0.8
# Far below any meter's noise; it keeps the weights of exact readings finite.
MIN_STD_PU = 1e-5


def cross_check_voltages(
    level_pu: np.ndarray, terminals: Sequence[Terminal], powers: Sequence[np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Clean several estimates of one bus's voltage by comparing each with the mean of the others.

    Returns the series without their load-dependent errors, and for each the inverse-variance
    weighted mean of the others. Both are [step, series] like `level_pu`, which has a mean of 0 and
    NaN for gaps. A series with `powers`, [step, column], is off by a linear function of them.
    Series that share one array of powers come from one subnetwork, and do not predict each other.
    Only series on the same terminal (pair of conductors) are compared, unless there is no other.
    """
    read, adjusted = np.isfinite(level_pu), np.nan_to_num(level_pu)
    kinds = np.unique([sorted(terminal) for terminal in terminals], axis=0, return_inverse=True)[1]
    parts = np.unique(
        [-row - 1 if power is None else id(power) for row, power in enumerate(powers)],
        return_inverse=True,
    )[1]
    weights = read * 1.0
    for _ in range(ROUNDS):
        others = _mean_of_others(adjusted, weights, kinds.ravel(), parts)
        residual = np.nan_to_num(adjusted - others) * read
        for row, power in enumerate(powers):
            if power is not None:
                error = _linear_in_power(residual[:, row], power)
                adjusted[:, row] -= error
                residual[:, row] -= error * read[:, row]
        variance = (residual**2).sum(axis=0) / read.sum(axis=0).clip(1)
        # Half the median variance is added so that no single row takes all the weight.
        weights = read / (variance + np.median(variance) / 2 + MIN_STD_PU**2)
    others = _mean_of_others(adjusted, weights, kinds.ravel(), parts)
    return np.where(read, adjusted, np.nan), others


def _mean_of_others(
    series: np.ndarray, weights: np.ndarray, kinds: np.ndarray, parts: np.ndarray
) -> np.ndarray:
    """Return, for each voltage series, the weighted mean of the series from other subnetworks.

    The arrays are [step, series]. `parts` numbers each one's subnetwork, and `kinds` its terminal
    (pair of conductors). Only series on the same terminal count, or all if there is none. The mean
    is NaN at steps where none is read.
    """

    def summed(groups: np.ndarray) -> np.ndarray:
        """Return, for each series, its group's sums of the weighted values and of the weights.

        `groups` gives each series' group number. The result is [values or weights, step, series].
        """
        member = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        return np.array([(member @ table.T)[groups].T for table in (series * weights, weights)])

    alike = summed(kinds) - summed(parts * (kinds.max() + 1) + kinds)
    is_alone = alike[1].sum(axis=0) <= 1e-9 * weights.sum(axis=0)
    if is_alone.any():
        alike[:, :, is_alone] = (summed(0 * kinds) - summed(parts))[:, :, is_alone]
    has_any = alike[1] > 1e-9 * weights.max(initial=0)
    return np.divide(alike[0], alike[1], out=np.full(series.shape, np.nan), where=has_any)


def _linear_in_power(series: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return the component of a time series that is linear in the powers, [step, column].

    The slopes come from a ridge regression on prewhitened series.
    """
    power = power - power.mean(axis=0)
    moves, power_moves = (values[1:] - MEMORY * values[:-1] for values in (series, power))
    normal = power_moves.T @ power_moves
    ridge = 1e-6 * normal.trace() + 1e-9
    return power @ np.linalg.solve(normal + ridge * np.eye(len(normal)), power_moves.T @ moves)
