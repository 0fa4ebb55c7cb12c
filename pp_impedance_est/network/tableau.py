"""Ohm's law for each conductor and Kirchhoff's for each node, as one sparse system.

    -Z I + V_from - V_to = -E          (E only for a supply)
    I_out - I_in + Y V   = -I_ports

Currents stay unknowns, so a segment may have no impedance at all.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .grid import Grid

# From [ports' currents and source's phasors, case] to node voltages and conductor currents.
Solver = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values

DENSE_UP_TO = 40  # unknowns; below this, making a sparse matrix costs more than solving a full one


class Tableau:
    """Ohm's and Kirchhoff's laws for a grid, as one sparse system in currents and voltages."""

    def __init__(self, grid: Grid, port_bus: np.ndarray, port_vector: np.ndarray) -> None:
        """Lay out the sparse equations of Kirchhoff's and Ohm's laws for the live conductors."""
        self.grid, width = grid, grid.conductors
        conductors = np.zeros((len(grid.segments), width), dtype=bool)
        nodes = np.zeros((len(grid.buses), width), dtype=bool)
        for k, segment in enumerate(grid.segments):
            for p in (*segment.phases, *range(3, width)):
                conductors[k, p] = nodes[segment.to_bus, p] = True
        self.live = conductors.ravel(), nodes.ravel()
        self._live = np.concatenate(self.live)
        self._size = int(self._live.sum())
        # The unknowns' numbers. What does not exist gets a spare one, which is cut off.
        number = np.where(self._live, np.cumsum(self._live) - 1, self._size).reshape(-1, width)
        self._conductor, self._node = number[: len(conductors)], number[len(conductors) :]
        self._port_node, self._port_vector = self._node[port_bus, :3], port_vector

    def solver(self, z_ohm: np.ndarray, coupled_supplies: bool = True) -> Solver:
        """Factorise the circuit at `z_ohm`, and return a function that solves it for many cases.

        The function takes the ports' currents and the source phasors, [port + 3, case], and returns
        the node voltages and the conductor currents. Without `coupled_supplies`, the mutual
        impedances between parallel supplies are left out.
        """
        solve = self._factorised(z_ohm, coupled_supplies)
        return lambda cases: self._split_solution(solve(self._right_hand_sides(cases)))

    def unit_responses(
        self, z_ohm: np.ndarray, coupled_supplies: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve the circuit for one ampere at each port and one volt of each source phasor.

        Return the voltages [node, port + 3] and the currents [conductor, port + 3].
        """
        right_side = np.zeros((self._size, len(self._port_node) + 3), complex, order="F")
        rows, inputs, weights = self._input_entries
        right_side[rows, inputs] = weights
        return self._split_solution(self._factorised(z_ohm, coupled_supplies)(right_side))

    def _right_hand_sides(self, cases: np.ndarray) -> np.ndarray:
        """Return the right-hand sides for port currents and source phasors [port + 3, case]."""
        right_side = np.zeros((self._size, cases.shape[1]), complex)
        rows, inputs, weights = self._input_entries
        np.add.at(right_side, rows, weights[:, None] * cases[inputs])
        return right_side

    def _split_solution(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split solutions into node voltages and conductor currents, zero for absent phases."""
        solved = np.zeros((len(self._live), unknowns.shape[1]), complex)
        solved[self._live] = unknowns
        return solved[self._conductor.size :], solved[: self._conductor.size]

    @cached_property
    def _input_entries(self) -> Entries:
        """Return the sparse map from port currents and source phasors to the right-hand side.

        The three arrays are the equation's row, the input's index and the weight.
        """
        port, phase = np.nonzero(self._port_vector)
        parts = [(self._port_node[port, phase], port, -self._port_vector[port, phase])]
        first = self.grid.supply.v_volt
        for k, supply in self.grid.supplies.items():
            ratio = supply.v_volt / np.where(first == 0, 1, first) if k else np.ones(3)
            parts.append((self._conductor[k, :3], len(self._port_node) + np.arange(3), -ratio))
        rows, inputs, weights = _concatenate_entries(parts)
        exists = rows < self._size
        return rows[exists], inputs[exists], weights[exists]

    @cached_property
    def _fixed_entries(self) -> Entries:
        """Return (rows, columns, values) of the system's incidence and shunt entries.

        These do not depend on the series impedances.
        """
        start, end = np.array([(s.from_bus, s.to_bus) for s in self.grid.segments]).T
        conductor = np.concatenate([self._conductor[start >= 0], self._conductor]).ravel()
        node = self._node[np.concatenate([start[start >= 0], end])].ravel()
        sign = np.where(np.arange(len(node)) < len(node) - self._conductor.size, 1.0, -1.0)
        exists = (conductor < self._size) & (node < self._size)
        conductor, node, sign = conductor[exists], node[exists], sign[exists]
        shunts = self._block_entries(self._node, self._node, self.grid.shunt_siemens)
        return _concatenate_entries([(conductor, node, sign), (node, conductor, sign), shunts])

    def _block_entries(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Entries:
        """Return sparse (rows, columns, values) for a stack of dense blocks [block, p, q].

        `rows` [block, p] and `columns` [block, q] place them. Zeros and absent phases are dropped.
        """
        exists = (rows < self._size)[:, :, None] & (columns < self._size)[:, None, :]
        block, p, q = np.nonzero(exists & (values != 0))
        return rows[block, p], columns[block, q], values[block, p, q]

    def _factorised(
        self, z_ohm: np.ndarray, coupled_supplies: bool
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Build the system matrix at `z_ohm`, and return a function that solves right-hand sides.

        A large system is factorised once, by sparse LU; a small one is solved as a dense matrix.
        """
        grid, conductor, size = self.grid, self._conductor, self._size
        parts = [
            self._fixed_entries,
            self._block_entries(conductor, conductor, -grid.whole_ohm(z_ohm)),
        ]
        parts += [
            self._block_entries(
                conductor[[k], :3], conductor[[j], :3], -supply.mutual_ohm[other.bus][None]
            )
            for k, supply in grid.supplies.items()
            for j, other in grid.supplies.items()
            if coupled_supplies and j != k
        ]
        rows, columns, values = _concatenate_entries(parts)
        if size > DENSE_UP_TO:
            return splu(sparse.csc_array((values + 0j, (rows, columns)), shape=(size, size))).solve
        system = np.zeros((size, size), complex)
        system[rows, columns] = values
        return lambda right_side: np.linalg.solve(system, right_side)


def _concatenate_entries(parts: list[Entries]) -> Entries:
    """Concatenate several sparse (rows, columns, values) triplets into one."""
    rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    return rows, columns, values
