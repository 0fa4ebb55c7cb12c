"""Combines several readings of one bus's voltage, and predicts each from the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...meters.bound.columns import zero_filled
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
    # [series, step] from here on, so that each series lies together in memory.
    read, adjusted = (
        np.isfinite(level_pu.T, order="C"),
        np.array(zero_filled(level_pu).T, order="C"),
    )
    kinds = np.unique([sorted(terminal) for terminal in terminals], axis=0, return_inverse=True)[1]
    parts = np.unique(
        [-row - 1 if power is None else id(power) for row, power in enumerate(powers)],
        return_inverse=True,
    )[1]
    weights, regressions = read * 1.0, []
    for part in np.unique(parts):
        rows = np.flatnonzero(parts == part)
        if (power := powers[rows[0]]) is not None:
            regressions.append((rows, *_regression_on_power(power)))
    for _ in range(ROUNDS):
        others = _mean_of_others(adjusted, weights, kinds.ravel(), parts)
        residual, error = zero_filled(adjusted - others) * read, np.zeros_like(adjusted)
        moves = residual[:, 1:] - MEMORY * residual[:, :-1]
        for rows, to_slopes, centred in regressions:
            error[rows] = moves[rows] @ to_slopes @ centred
        adjusted -= error
        residual -= error * read
        variance = np.einsum("ms,ms->m", residual, residual) / read.sum(axis=1).clip(1)
        # Half the median variance is added so that no single row takes all the weight.
        weights = read / (variance + np.median(variance) / 2 + MIN_STD_PU**2)[:, None]
    others = _mean_of_others(adjusted, weights, kinds.ravel(), parts)
    return np.where(read, adjusted, np.nan).T, others.T


def _mean_of_others(
    series: np.ndarray, weights: np.ndarray, kinds: np.ndarray, parts: np.ndarray
) -> np.ndarray:
    """Return, for each voltage series, the weighted mean of the series from other subnetworks.

    The arrays are [series, step]. `parts` numbers each one's subnetwork, and `kinds` its terminal
    (pair of conductors). Only series on the same terminal count, or all if there is none. The mean
    is NaN at steps where none is read.
    """
    weighted = series * weights

    def of_others(table: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return, for each series, the sum of `table` over its group, less its own subnetwork's."""
        own = np.unique(parts * (groups.max() + 1) + groups, return_inverse=True)[1]
        return _group_sums(table, groups) - _group_sums(table, own)

    total, weight = of_others(weighted, kinds), of_others(weights, kinds)
    is_alone = weight.sum(axis=1) <= 1e-9 * weights.sum(axis=1)
    if is_alone.any():
        total[is_alone], weight[is_alone] = (
            of_others(table, 0 * kinds)[is_alone] for table in (weighted, weights)
        )
    has_any = weight > 1e-9 * weights.max(initial=0)
    return np.divide(total, weight, out=np.full(series.shape, np.nan), where=has_any)


def _group_sums(table: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return, for each row of a table, the sum of all rows with the same number in `groups`."""
    if groups.max() + 1 == len(groups):  # each is alone
        return table
    member = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    return (member @ table)[groups]


def _regression_on_power(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two factors that give a series' component that is linear in the powers.

    `power` is [step, column]. The first factor turns a prewhitened series into slopes, by ridge
    regression, and the second is the centred powers, [column, step].
    """
    power = np.array(power.T, order="C")
    power -= power.mean(axis=1, keepdims=True)
    moves = power[:, 1:] - MEMORY * power[:, :-1]
    normal = moves @ moves.T
    ridge = 1e-6 * normal.trace() + 1e-9
    return moves.T @ np.linalg.inv(normal + ridge * np.eye(len(normal))), power
