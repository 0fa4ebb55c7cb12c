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
    def __init__(self, grid: Grid, port_bus: np.ndarray, port_vector: np.ndarray) -> None:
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
        """Factorises once, for any number of cases."""
        solve = self._factorised(z_ohm, coupled_supplies)
        return lambda cases: self._unpacked(solve(self._known(cases)))

    def unit_answers(
        self, z_ohm: np.ndarray, coupled_supplies: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Voltages and currents for one ampere at each port and one volt of each source phasor."""
        known = np.zeros((self._size, len(self._port_node) + 3), complex, order="F")
        rows, causes, weights = self._causes
        known[rows, causes] = weights
        return self._unpacked(self._factorised(z_ohm, coupled_supplies)(known))

    def _known(self, cases: np.ndarray) -> np.ndarray:
        known = np.zeros((self._size, cases.shape[1]), complex)
        rows, causes, weights = self._causes
        np.add.at(known, rows, weights[:, None] * cases[causes])
        return known

    def _unpacked(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solved = np.zeros((len(self._live), unknowns.shape[1]), complex)
        solved[self._live] = unknowns
        return solved[self._conductor.size :], solved[: self._conductor.size]

    @cached_property
    def _causes(self) -> Entries:
        """The right-hand side by row and by port's current or source's phasor."""
        port, phase = np.nonzero(self._port_vector)
        parts = [(self._port_node[port, phase], port, -self._port_vector[port, phase])]
        first = self.grid.supply.v_volt
        for k, supply in self.grid.supplies.items():
            ratio = supply.v_volt / np.where(first == 0, 1, first) if k else np.ones(3)
            parts.append((self._conductor[k, :3], len(self._port_node) + np.arange(3), -ratio))
        rows, causes, weights = _joined(parts)
        exists = rows < self._size
        return rows[exists], causes[exists], weights[exists]

    @cached_property
    def _fixed_entries(self) -> Entries:
        """The incidence of conductors and nodes, and the shunts."""
        start, end = np.array([(s.from_bus, s.to_bus) for s in self.grid.segments]).T
        conductor = np.concatenate([self._conductor[start >= 0], self._conductor]).ravel()
        node = self._node[np.concatenate([start[start >= 0], end])].ravel()
        sign = np.where(np.arange(len(node)) < len(node) - self._conductor.size, 1.0, -1.0)
        exists = (conductor < self._size) & (node < self._size)
        conductor, node, sign = conductor[exists], node[exists], sign[exists]
        shunts = self._blocks(self._node, self._node, self.grid.shunt_siemens)
        return _joined([(conductor, node, sign), (node, conductor, sign), shunts])

    def _blocks(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Entries:
        exists = (rows < self._size)[:, :, None] & (columns < self._size)[:, None, :]
        block, p, q = np.nonzero(exists & (values != 0))
        return rows[block, p], columns[block, q], values[block, p, q]

    def _factorised(
        self, z_ohm: np.ndarray, coupled_supplies: bool
    ) -> Callable[[np.ndarray], np.ndarray]:
        grid, conductor, size = self.grid, self._conductor, self._size
        parts = [self._fixed_entries, self._blocks(conductor, conductor, -grid.whole_ohm(z_ohm))]
        parts += [
            self._blocks(conductor[[k], :3], conductor[[j], :3], -own.mutual_ohm[other.bus][None])
            for k, own in grid.supplies.items()
            for j, other in grid.supplies.items()
            if coupled_supplies and j != k
        ]
        rows, columns, values = _joined(parts)
        if size > DENSE_UP_TO:
            return splu(sparse.csc_array((values + 0j, (rows, columns)), shape=(size, size))).solve
        system = np.zeros((size, size), complex)
        system[rows, columns] = values
        return lambda known: np.linalg.solve(system, known)


def _joined(parts: list[Entries]) -> Entries:
    rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    return rows, columns, values
