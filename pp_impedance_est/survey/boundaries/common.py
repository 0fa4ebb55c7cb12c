"""Several readings of one bus's voltage, and what each one's fellows imply for it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...network.tables import Terminal

ROUNDS = 3
MEMORY = 0.8  # taken out of each series, so that errors which linger do not lead a regression
QUIETEST_PU = 1e-5


def against_each_other(
    level_pu: np.ndarray, terminals: Sequence[Terminal], powers: Sequence[np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the voltages without their own errors, and for each the weighted mean of the others.

    `level_pu` is [step, row], with a mean of 0 and NaN for gaps. A row with `powers`, [step,
    column], is off by a linear function of them. Rows with the same powers are of one part, and do
    not speak for each other. Where no other row is on a row's terminal, all terminals stand in.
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
        surprise = np.nan_to_num(adjusted - others) * read
        for row, power in enumerate(powers):
            if power is not None:
                error = _explained(surprise[:, row], power)
                adjusted[:, row] -= error
                surprise[:, row] -= error * read[:, row]
        variance = (surprise**2).sum(axis=0) / read.sum(axis=0).clip(1)
        weights = read / (variance + np.median(variance) / 2 + QUIETEST_PU**2)
    others = _mean_of_others(adjusted, weights, kinds.ravel(), parts)
    return np.where(read, adjusted, np.nan), others


def _mean_of_others(
    series: np.ndarray, weights: np.ndarray, kinds: np.ndarray, parts: np.ndarray
) -> np.ndarray:
    """Return [step, row]: the weighted mean of the other parts' rows of each row's kind."""

    def summed(groups: np.ndarray) -> np.ndarray:
        member = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        return np.array([(member @ table.T)[groups].T for table in (series * weights, weights)])

    alike = summed(kinds) - summed(parts * (kinds.max() + 1) + kinds)
    is_alone = alike[1].sum(axis=0) <= 1e-9 * weights.sum(axis=0)
    if is_alone.any():
        alike[:, :, is_alone] = (summed(0 * kinds) - summed(parts))[:, :, is_alone]
    has_any = alike[1] > 1e-9 * weights.max(initial=0)
    return np.divide(alike[0], alike[1], out=np.full(series.shape, np.nan), where=has_any)


def _explained(series: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return the part of a series that is linear in the powers, [step, column]."""
    power = power - power.mean(axis=0)
    moves, power_moves = (values[1:] - MEMORY * values[:-1] for values in (series, power))
    normal = power_moves.T @ power_moves
    ridge = 1e-6 * normal.trace() + 1e-9
    return power @ np.linalg.solve(normal + ridge * np.eye(len(normal)), power_moves.T @ moves)
