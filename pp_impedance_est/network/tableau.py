"""Ohm's law for each conductor and Kirchhoff's for each node, as one sparse system.

    -Z I + V_from - V_to = -E          (E only for a supply)
    I_out - I_in + Y V   = -I_ports

Currents stay unknowns, so a segment may have no impedance at all.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .grid import Grid

# From [ports' currents and source's phasors, case] to node voltages and conductor currents.
Solver = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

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
        solve = _factorised(*self._entries(z_ohm, coupled_supplies), self._size)
        first = self.grid.supply.v_volt
        per_volt = np.divide(1, first, out=np.zeros(3, complex), where=first != 0)

        def answers(cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            known = np.zeros((self._size + 1, cases.shape[1]), complex)
            port, phase = np.nonzero(self._port_vector)
            drawn = self._port_vector[port, phase, None] * cases[port]
            np.subtract.at(known, self._port_node[port, phase], drawn)
            for k, supply in self.grid.supplies.items():
                ratio = (supply.v_volt * per_volt)[:, None] if k else 1
                known[self._conductor[k, :3]] = -ratio * cases[-3:]
            solved = np.zeros((len(self._live), cases.shape[1]), complex)
            solved[self._live] = solve(known[:-1])
            return solved[self._conductor.size :], solved[: self._conductor.size]

        return answers

    def unit_answers(
        self, z_ohm: np.ndarray, coupled_supplies: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Voltages and currents for one ampere at each port and one volt of each source phasor."""
        return self.solver(z_ohm, coupled_supplies)(np.eye(len(self._port_node) + 3))

    def _entries(
        self, z_ohm: np.ndarray, coupled_supplies: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The system's rows, columns and values."""
        grid, conductor, node = self.grid, self._conductor, self._node
        start, end = np.array([(s.from_bus, s.to_bus) for s in grid.segments]).T
        lines, one = start >= 0, np.eye(grid.conductors)
        blocks = [
            (conductor, conductor, -grid.whole_ohm(z_ohm)),
            (node, node, grid.shunt_siemens),
            (conductor[lines], node[start[lines]], one),
            (node[start[lines]], conductor[lines], one),
            (conductor, node[end], -one),
            (node[end], conductor, -one),
        ]
        blocks += [
            (conductor[[k], :3], conductor[[j], :3], -own.mutual_ohm[other.bus])
            for k, own in grid.supplies.items()
            for j, other in grid.supplies.items()
            if coupled_supplies and j != k
        ]
        parts = []
        for rows, columns, values in blocks:
            exists = (rows < self._size)[:, :, None] & (columns < self._size)[:, None, :]
            block, p, q = np.nonzero(exists & (values != 0))
            own = values[block, p, q] if values.ndim == 3 else values[p, q]
            parts.append((rows[block, p], columns[block, q], own))
        rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        return rows, columns, values


def _factorised(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int
) -> Callable[[np.ndarray], np.ndarray]:
    if size > DENSE_UP_TO:
        return splu(sparse.csc_array((values + 0j, (rows, columns)), shape=(size, size))).solve
    system = np.zeros((size, size), complex)
    system[rows, columns] = values
    return lambda known: np.linalg.solve(system, known)
