"""Solves the nodal equations Y U = I that OpenDSS has built for a circuit without customers."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import ztrtrs
from scipy.sparse.linalg import splu

from ...errors import InputError
from .engine import Engine, Node, as_complex, node_index, node_volts


class System:
    """The factorised admittance matrix Y and the no-load node voltages of an OpenDSS circuit.

    Index -1 of every vector over the nodes is the ground.
    """

    def __init__(self, engine: Engine, origin: str) -> None:
        """Solve the circuit without load, and factorise its admittance matrix."""
        try:
            engine("Set ControlMode=Off Tolerance=1e-10\nSolve")
        except engine.DSSException as error:
            raise InputError(
                f"{origin}: OpenDSS cannot solve it even without load: {error}"
            ) from None
        self._engine = engine
        self._index, self.idle_volt = node_index(engine), node_volts(engine)
        # Minimum degree with pivots on the diagonal (Tinney's scheme 2, at KLU's threshold) keeps
        # the factors as sparse as the grid. Padding them to dense blocks would slow every solve.
        self._factors = splu(
            sparse.csc_matrix(engine.YMatrix.getYsparse()),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=1e-3,
            relax=1,
            options={"SymmetricMode": True},
        )

    def node_indices(self, nodes: Iterable[Node]) -> list[int]:
        """Return each (bus, node)'s index in the voltage vector; -1 if ground or unknown."""
        return [self._index.get(node, -1) for node in nodes]

    def idle_amp(self, key: str) -> np.ndarray:
        """Return the complex no-load currents into an element, one for each of its nodes."""
        self._engine.Circuit.SetActiveElement(key)
        return as_complex(self._engine.CktElement.Currents())

    def rise_volt(self, into: list[int], out_of: list[int], amps: np.ndarray) -> np.ndarray:
        """Solve Y U = I for injected currents; return the nodes' voltage changes [node, scenario].

        Row k of `amps` [injection, scenario] enters at node index `into[k]` and leaves at
        `out_of[k]`.
        """
        injected = np.zeros((len(self.idle_volt), amps.shape[1]), complex, order="F")
        np.add.at(injected, into, amps)
        np.subtract.at(injected, out_of, amps)
        injected[:-1], injected[-1] = self._factors.solve(injected[:-1]), 0
        return injected

    def impedance_ohm(self, indices: list[int]) -> np.ndarray:
        """Return the square submatrix of the bus impedance matrix Y^-1 at some node indices.

        The ground, index -1, gets zeros. With Y = L U, the entry e_i' Y^-1 e_j is (U'^-1 e_i)'
        (L^-1 e_j). Both vectors are sparse (Tinney's sparse vector method), so the work does not
        grow with the rest of the circuit.
        """
        live = np.flatnonzero(np.array(indices) >= 0)
        nodes = np.array(indices)[live]
        lower, upper_transposed = self._triangles
        right_columns, left_columns = self._factors.perm_r[nodes], self._factors.perm_c[nodes]
        right_rows = lower.reach(right_columns)
        if len(right_rows) ** 2 > self._factors.nnz:  # far out on a feeder, a full solve is quicker
            return self.rise_volt(indices, [-1] * len(indices), np.eye(len(indices)))[indices]
        left_rows = upper_transposed.reach(left_columns)
        _, in_left, in_right = np.intersect1d(left_rows, right_rows, True, return_indices=True)
        left = upper_transposed.inverse_at(left_rows, left_columns)[in_left]
        z_ohm = np.zeros((len(indices), len(indices)), complex)
        z_ohm[np.ix_(live, live)] = left.T @ lower.inverse_at(right_rows, right_columns)[in_right]
        return z_ohm

    @cached_property
    def _triangles(self) -> tuple[_Triangle, _Triangle]:
        """Return L and the transpose of U, both lower triangular, of the permuted Y = L U."""
        return _Triangle(self._factors.L), _Triangle(self._factors.U.T.tocsc())


class _Triangle:
    """A sparse lower triangular matrix, with the rows of each column that has been looked up."""

    def __init__(self, matrix: sparse.csc_matrix) -> None:
        """Keep the matrix. No column's rows are listed yet."""
        self.matrix, self._rows = matrix, dict[int, list[int]]()

    def reach(self, columns: np.ndarray) -> np.ndarray:
        """Return the rows in which these columns of the inverse are not zero, in rising order."""
        reached, waiting = set(columns.tolist()), columns.tolist()
        starts, rows = self.matrix.indptr, self.matrix.indices
        for column in waiting:
            if column not in self._rows:
                self._rows[column] = rows[starts[column] : starts[column + 1]].tolist()
            for row in self._rows[column]:
                if row not in reached:
                    reached.add(row)
                    waiting.append(row)
        return np.array(sorted(reached), int)

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return [row, column] of the inverse, where `rows` is the `reach` of these columns."""
        lower, block = self.matrix, np.zeros((len(rows), len(rows)), complex, order="F")
        # The places of these columns' entries, which SciPy's indexing is slow to gather.
        starts, counts = lower.indptr[rows], lower.indptr[rows + 1] - lower.indptr[rows]
        at = np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
        places = rows.searchsorted(lower.indices[at]), np.arange(len(rows)).repeat(counts)
        block[places] = lower.data[at]
        return ztrtrs(block, rows[:, None] == columns, lower=True)[0]
