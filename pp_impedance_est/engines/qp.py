"""min x'Hx / 2 + g'x subject to Cx >= b, for a dense H and a sparse C with few active rows."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.linalg.lapack import dpotri

from ..errors import ConvergenceError

SLACK = 1e-7
MOST_WORKING_ROWS = 250


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix."""
    if not matrix.size:
        return matrix
    factor = cholesky(matrix.T, lower=True, check_finite=False)
    lower = dpotri(factor, lower=True, overwrite_c=True)[0]
    whole = lower.T + lower
    np.fill_diagonal(whole, lower.diagonal())
    return whole


class Quadratic:
    """x'Hx / 2, factorised once for any number of gradients."""

    def __init__(self, hessian: np.ndarray) -> None:
        self.hessian = hessian

    @cached_property
    def factor(self) -> np.ndarray:
        """Lower triangular. Very sharp readings cancel digits, which a small ridge restores."""
        for ridge in (0.0, 1e-12, 1e-9, 1e-6):
            nudged = self.hessian.copy()
            nudged.flat[:: len(nudged) + 1] *= 1 + ridge
            with suppress(np.linalg.LinAlgError):
                return cholesky(nudged.T, lower=True, overwrite_a=True, check_finite=False)
        raise ConvergenceError("The estimation broke down numerically. Try --method lle.")

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(self.factor.diagonal()).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        return cho_solve((self.factor, True), right, check_finite=False) if len(right) else right

    def minimum(
        self, gradient: np.ndarray, matrix: sparse.csr_array, lower: np.ndarray
    ) -> np.ndarray:
        return solve_qp(self.hessian, gradient, matrix, lower, self.factor)


def solve_qp(
    hessian: np.ndarray,
    gradient: np.ndarray,
    matrix: sparse.csr_array,
    lower: np.ndarray,
    factor: np.ndarray | None = None,
) -> np.ndarray:
    """Raises LinAlgError unless H is positive definite. C may cover only the first unknowns.

    Mostly no row binds, or a handful do, and one factorisation serves. The paper's ratio bounds
    bind by the hundred; an interior point is faster there.
    """
    if factor is None:
        factor = cholesky(hessian, lower=True, check_finite=False)
    pull = solve_triangular(factor, gradient, lower=True, check_finite=False)
    matrix = sparse.csr_array(
        (matrix.data, matrix.indices, matrix.indptr), shape=(len(lower), len(gradient))
    )
    working = np.zeros(0, dtype=int)
    columns, pushed = np.zeros((len(gradient), 0)), pull
    while True:
        step = -solve_triangular(factor, pushed, lower=True, trans="T", check_finite=False)
        broken = np.flatnonzero(matrix @ step < lower - SLACK)
        if not len(broken):
            return step
        fresh = np.setdiff1d(broken, working)
        if not len(fresh) or len(working) + len(fresh) > max(MOST_WORKING_ROWS, len(step) // 4):
            return _interior_point(hessian, gradient, matrix, lower)
        from scipy.optimize import nnls  # slow to import, and seldom needed

        working = np.r_[working, fresh]
        rows = matrix[fresh].toarray().T
        columns = np.c_[columns, solve_triangular(factor, rows, lower=True, check_finite=False)]
        size = np.linalg.norm(columns, axis=0)
        unit = columns / size
        root = cholesky(unit.T @ unit + 1e-12 * np.eye(len(size)))
        target = solve_triangular(root, pull @ unit + lower[working] / size, trans="T")
        pushed = pull - unit @ nnls(root, target, maxiter=50 * len(size))[0]


def _interior_point(
    hessian: np.ndarray, gradient: np.ndarray, matrix: sparse.csr_array, lower: np.ndarray
) -> np.ndarray:
    """Mehrotra's predictor and corrector."""
    transposed = sparse.csr_array(matrix.T)
    x = np.zeros(len(gradient))
    slack = np.maximum(-lower, 0.1)
    dual = max(np.abs(gradient).mean(), 1e-3) * 0.1 / slack
    for _ in range(100):
        stationarity = hessian @ x + gradient - transposed @ dual
        infeasibility = matrix @ x - lower - slack
        gap, gain = slack @ dual, abs(x @ (gradient + hessian @ x / 2))
        if gap < 1e-3 * gain + 1e-6 and np.abs(infeasibility).max() < SLACK:
            break
        barrier = sparse.coo_array((transposed * (dual / slack)) @ matrix)
        system = hessian.copy()
        system[barrier.row, barrier.col] += barrier.data
        system.flat[:: len(x) + 1] *= 1 + 1e-13
        factor = cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
        target = -slack * dual
        for correcting in (False, True):
            right = transposed @ ((target - dual * infeasibility) / slack) - stationarity
            dx = cho_solve(factor, right, check_finite=False)
            ds = matrix @ dx + infeasibility
            dd = (target - dual * ds) / slack
            reach = 1 / max(1.0, -(ds / slack).min() / 0.995, -(dd / dual).min() / 0.995)
            if not correcting:
                centring = ((slack + reach * ds) @ (dual + reach * dd) / gap) ** 3
                target = target - ds * dd + centring * gap / len(slack)
        x, slack, dual = x + reach * dx, slack + reach * ds, dual + reach * dd
    return x
