"""Solves min x'Hx / 2 + g'x subject to Cx >= b, for a dense H and a sparse C with few active rows.

General solvers (DAQP, quadprog, PIQP) cannot reuse H's factor, and take ten times as long on
several hundred unknowns.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs, dpstrf

from ..errors import ConvergenceError

SLACK = 1e-7  # a bound may be broken by this much, so that rounding errors break none
# The active set's work grows with the cube of its rows; beyond this an interior point is faster.
MAX_WORKING_ROWS = 250
# The share of a programme's gain that an interior point may leave: next to nothing in a single
# solve, and much in a descent, whose next step makes up for it.
FINE_SHARE, ROUGH_SHARE = 1e-3, 0.3


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix's inverse by Cholesky; raise LinAlgError unless it is positive definite."""
    if not matrix.size:
        return matrix
    factor, failed = dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    lower = dpotri(factor, lower=True, overwrite_c=True)[0]
    whole = lower.T + lower
    np.fill_diagonal(whole, lower.diagonal())
    return whole


def nearest_semidefinite(matrix: np.ndarray) -> np.ndarray:
    """Return a symmetric matrix with its negative eigenvalues, if it has any, raised to 0."""
    if not matrix.size or not dpotrf(matrix, lower=True)[1]:  # far quicker than the eigenvalues
        return matrix
    eigenvalues, directions = np.linalg.eigh(matrix)
    return directions * eigenvalues.clip(0) @ directions.T


def semidefinite_root(matrix: np.ndarray) -> np.ndarray:
    """Return R with R' R = `matrix`, which may be singular, by Cholesky's method with pivoting."""
    scale = np.sqrt(matrix.diagonal()) + 1e-150  # so that the rank does not depend on the units
    factor, order, rank, _ = dpstrf(matrix / scale / scale[:, None])
    places = np.argsort(order)
    return factor[:rank].take(places, axis=1) * (places >= np.arange(rank)[:, None]) * scale


class Quadratic:
    """The quadratic form x'Hx / 2, with H factorised once for any number of gradients."""

    def __init__(self, hessian: np.ndarray) -> None:
        """Keep the Hessian of a quadratic function. It is factorised when first needed."""
        self.hessian = hessian

    @cached_property
    def factor(self) -> np.ndarray:
        """Return the Hessian's lower Cholesky factor, or raise ConvergenceError if it has none.

        Very precise readings cancel digits, which a small ridge on the diagonal restores.
        """
        if not self.hessian.size:
            return self.hessian
        for ridge in (0.0, 1e-12, 1e-9, 1e-6):
            nudged = self.hessian.copy()
            nudged.flat[:: len(nudged) + 1] *= 1 + ridge
            factor, failed = dpotrf(nudged.T, lower=True, overwrite_a=True)
            if not failed:
                return factor
        raise ConvergenceError("The estimation broke down numerically. Try --method lle.")

    @property
    def log_determinant(self) -> float:
        """Return the natural logarithm of the Hessian's determinant."""
        return float(2 * np.log(self.factor.diagonal()).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return x with H x = `right`, for a vector or a matrix of right-hand sides."""
        return dpotrs(self.factor, right, lower=True)[0] if right.size else right

    def minimum(
        self, gradient: np.ndarray, matrix: sparse.csr_array, lower: np.ndarray
    ) -> np.ndarray:
        """Return the x that minimises x'Hx / 2 + gradient' x subject to matrix @ x >= lower."""
        step = -self.solve(gradient)
        if not (matrix @ step < lower - SLACK).any():
            return step
        return solve_qp(self.hessian, gradient, matrix, lower, self.factor)


class SequentialQP:
    """A solver for a series of quadratic programmes with one constraint matrix, as in a descent.

    Much the same rows bind in each. Where those are many, each solve starts from the multipliers of
    the last one and makes most of the gain only. The next step makes up for the rest.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        """Keep the constraint matrix that all quadratic programs of the sequence share."""
        self._matrix = matrix
        self._interior: _InteriorPoint | None = None

    def minimum(self, hessian: np.ndarray, gradient: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Return the x that minimises x'Hx / 2 + gradient' x subject to C x >= lower.

        C is the stored constraint matrix. The result is exact while few constraints bind. From the
        first call in which many do, it is always a rough interior-point solution.
        """
        if not len(gradient):
            return gradient
        if self._interior is None:
            factor = Quadratic(hessian).factor
            step = _active_set(factor, gradient, self._matrix, lower, MAX_WORKING_ROWS // 2)
            if step is not None:
                return step
            self._interior = _InteriorPoint(self._matrix, ROUGH_SHARE)
        return self._interior.minimum(hessian, gradient, lower)


def solve_qp(
    hessian: np.ndarray,
    gradient: np.ndarray,
    matrix: sparse.csr_array,
    lower: np.ndarray,
    factor: np.ndarray | None = None,
) -> np.ndarray:
    """Return the x that minimises x'Hx / 2 + gradient' x subject to matrix @ x >= lower.

    `factor` is H's lower Cholesky factor, if known. Raise LinAlgError unless H is positive
    definite. An active-set method, which needs one factorisation, is tried first. If it fails, or
    hundreds of constraints bind, an interior-point method gives all but 0.1% of the gain.
    """
    if factor is None:
        factor = cholesky(hessian, lower=True, check_finite=False)
    step = _active_set(factor, gradient, matrix, lower, max(MAX_WORKING_ROWS, len(gradient) // 4))
    if step is None:
        return _InteriorPoint(matrix, FINE_SHARE).minimum(hessian, gradient, lower)
    return step


def _active_set(
    factor: np.ndarray,
    gradient: np.ndarray,
    matrix: sparse.csr_array,
    lower: np.ndarray,
    max_rows: int,
) -> np.ndarray | None:
    """Minimise x'Hx / 2 + gradient' x subject to matrix @ x >= lower, by a dual active-set method.

    `factor` is H's lower Cholesky factor. The dual is solved on the rows that have been violated so
    far. Return x, or None if those rows exceed `max_rows` or stay violated.
    """
    scaled_gradient = solve_triangular(factor, gradient, lower=True, check_finite=False)
    working = np.zeros(0, dtype=int)
    columns, net_gradient = np.zeros((len(gradient), 0)), scaled_gradient
    while True:
        step = -solve_triangular(factor, net_gradient, lower=True, trans="T", check_finite=False)
        violated = np.flatnonzero(matrix @ step < lower - SLACK)
        if not len(violated):
            return step
        fresh = np.setdiff1d(violated, working)
        if not len(fresh) or len(working) + len(fresh) > max_rows:
            return None
        from scipy.optimize import nnls  # slow to import, and seldom needed

        working = np.r_[working, fresh]
        rows = matrix[fresh].toarray().T
        columns = np.c_[columns, solve_triangular(factor, rows, lower=True, check_finite=False)]
        size = np.linalg.norm(columns, axis=0)
        unit = columns / size
        root = cholesky(unit.T @ unit + 1e-12 * np.eye(len(size)))
        target = solve_triangular(root, scaled_gradient @ unit + lower[working] / size, trans="T")
        net_gradient = scaled_gradient - unit @ nnls(root, target, maxiter=50 * len(size))[0]


class _InteriorPoint:
    """An interior-point solver of quadratic programmes: Mehrotra's (1992) predictor and corrector.

    It stops when all but `share` of the gain is made.
    """

    def __init__(self, matrix: sparse.csr_array, share: float) -> None:
        """Prepare the products of the constraint matrix that each interior-point step needs.

        `share` is the fraction of the objective's possible fall that a solve may leave undone.
        """
        self._matrix, self._transposed, self._share = matrix, sparse.csr_array(matrix.T), share
        self._places, self._products = _outer_products(matrix)
        self._dual: np.ndarray | None = None  # the multipliers of the last solve

    def minimum(self, hessian: np.ndarray, gradient: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Return about the x that minimises x'Hx / 2 + gradient' x subject to C x >= lower.

        C is the stored constraint matrix. After 100 interior-point steps, the last x is returned
        even if it has not converged. The multipliers are kept as a start for the next call.
        """
        matrix, transposed = self._matrix, self._transposed
        x, (slack, dual) = np.zeros(len(gradient)), self._start(gradient, lower)
        left = 1.0  # of the first point's error in stationarity
        for _ in range(100):
            curved, margin = hessian @ x, matrix @ x - lower
            gap, gain = slack @ dual, abs(x @ (gradient + curved / 2))
            if gap < self._share * gain + 1e-6 and left < self._share and margin.min() > -SLACK:
                break
            stationarity, infeasibility = curved + gradient - transposed @ dual, margin - slack
            system = hessian.copy()
            system.reshape(-1)[self._places] += self._products @ (dual / slack)
            solve, target = Quadratic(system).solve, -slack * dual
            for correcting in (False, True):
                dx = solve(transposed @ ((target - dual * infeasibility) / slack) - stationarity)
                ds = matrix @ dx + infeasibility
                dd = (target - dual * ds) / slack
                # Stop just short of the boundary, so that slacks and multipliers stay positive.
                reach = 1 / max(1.0, -(ds / slack).min() / 0.995, -(dd / dual).min() / 0.995)
                if not correcting:
                    centring = ((slack + reach * ds) @ (dual + reach * dd) / gap) ** 3
                    target = target - ds * dd + centring * gap / len(slack)
            x, slack, dual = x + reach * dx, slack + reach * ds, dual + reach * dd
            left *= 1 - reach
        self._dual = dual
        return x

    def _start(self, gradient: np.ndarray, lower: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return starting slacks and multipliers, no product of which is much below the others.

        The multipliers of the last solve are reused if there was one.
        """
        if self._dual is None:
            slack = np.maximum(-lower, 0.1)
            return slack, max(np.abs(gradient).mean(), 1e-3) * 0.1 / slack
        slack = np.maximum(-lower, SLACK)
        usual = slack @ self._dual / len(slack)
        slack = np.maximum(slack, np.minimum(usual / self._dual, 1e-3))
        return slack, np.maximum(self._dual, usual / slack)


def _outer_products(matrix: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Precompute a quick way to form C' diag(w) C for any weights w, with C the sparse `matrix`.

    Return the flat indices of that product's nonzeros, and the matrix that gives their values from
    w. An interior-point step adds them to its Hessian.
    """
    row = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    owner = sparse.csr_array((np.ones(len(row)), (np.arange(len(row)), row)))
    first, second = sparse.coo_array(owner @ owner.T).coords  # entries of C in the same row
    flat = matrix.indices[first].astype(int) * matrix.shape[1] + matrix.indices[second]
    places, place = np.unique(flat, return_inverse=True)
    products = (matrix.data[first] * matrix.data[second], (place, row[first]))
    return places, sparse.csr_array(products, shape=(len(places), matrix.shape[0]))
