"""Kirchhoff's and Ohm's laws, solved once for all time steps, and the power flow on top.

A port is a pair of conductors at a bus. The first `loads` ports draw current; the others only
show a voltage. Those currents, followed by the three source phasors, are the circuit's drive,
and every voltage and current is linear in it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..errors import ConvergenceError
from .reduction import Grid
from .tables import Terminal, terminal_vector

Port = tuple[str, Terminal]

MAX_SWEEPS = 200
EXACT_ABOVE = 1e6  # tolerances


@dataclass(frozen=True, eq=False)
class Response:
    """The circuit at given impedances. Conductor 3 s + p is phase p of segment s."""

    v_gain: np.ndarray  # [port, drive]
    i_gain: np.ndarray  # [conductor, drive]
    share: np.ndarray  # [conductor, port]: the current that one ampere at the port causes


class Circuit:
    def __init__(self, grid: Grid, ports: Sequence[Port], loads: int) -> None:
        self.grid, self.ports, self.loads = grid, tuple(ports), loads
        self.port_bus = np.array([grid.bus_index[bus] for bus, _ in ports], dtype=int)
        self.port_vector = np.array([terminal_vector(t) for _, t in ports]).reshape(-1, 3)
        self._plain = grid.radial and not grid.shunt_siemens.any()

    @cached_property
    def _path_share(self) -> np.ndarray:
        share = self.grid.on_path[:, None, self.port_bus] * self.port_vector.T
        return share.reshape(3 * len(share), -1)

    @cached_property
    def live(self) -> tuple[np.ndarray, np.ndarray]:
        """Which conductors and which nodes (3 bus + phase) exist."""
        conductors = np.zeros((len(self.grid.segments), 3), dtype=bool)
        nodes = np.zeros((len(self.grid.buses), 3), dtype=bool)
        for k, segment in enumerate(self.grid.segments):
            conductors[k, list(segment.phases)] = nodes[segment.to_bus, list(segment.phases)] = True
        return conductors.ravel(), nodes.ravel()

    def response(self, z_ohm: np.ndarray) -> Response:
        """Sums along paths where that is exact; otherwise a sparse factorisation."""
        count = len(self.ports)
        if self._plain:
            share = self._path_share
            i_gain = np.hstack([share[:, : self.loads], np.zeros((len(share), 3))])
            drops = (z_ohm @ i_gain.reshape(len(z_ohm), 3, -1)).reshape(len(share), -1)
            v_gain = -(share.T @ drops.view(float)).view(complex)
            v_gain[:, self.loads :] = self.port_vector
            return Response(v_gain, i_gain, share)
        nodes, currents = self._tableau(z_ohm)
        drive = np.r_[: self.loads, count : count + 3]
        at_ports = nodes.reshape(-1, 3, count + 3)[self.port_bus][:, :, drive]
        v_gain = np.einsum("mp,mpd->md", self.port_vector, at_ports)
        return Response(v_gain, currents[:, drive], currents[:, :count])

    def node_gain(self, z_ohm: np.ndarray) -> np.ndarray:
        """[node, drive]: the voltages of every bus."""
        count = len(self.ports)
        return self._tableau(z_ohm)[0][:, np.r_[: self.loads, count : count + 3]]

    def _tableau(self, z_ohm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Node voltages and conductor currents for unit port currents and source voltages."""
        grid, count = self.grid, len(self.ports)
        ends = np.array([(s.from_bus, s.to_bus) for s in grid.segments])
        rows = np.arange(len(ends))
        incidence = sparse.coo_array(
            (
                np.r_[np.ones(len(ends) - 1), -np.ones(len(ends))],
                (np.r_[rows[1:], rows], np.r_[ends[1:, 0], ends[:, 1]]),
            )
        )
        incidence = sparse.kron(incidence, sparse.eye_array(3))
        system = sparse.block_array(
            [[-_blocks(z_ohm), incidence], [incidence.T, _blocks(grid.shunt_siemens)]], format="csr"
        )
        conductors = 3 * len(ends)
        known = np.zeros((system.shape[0], count + 3), complex)
        node_rows = conductors + 3 * self.port_bus[:, None] + np.arange(3)
        known[node_rows, np.arange(count)[:, None]] = -self.port_vector
        known[:3, count:] = -np.eye(3)
        live = np.concatenate(self.live)
        solved = np.zeros_like(known)
        solved[live] = splu(system[live][:, live].tocsc()).solve(known[live])
        return solved[conductors:], solved[:conductors]

    def path_impedance_ohm(self, z_ohm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each load port's self impedance to the busbar, and the current shares behind it."""
        bare = Grid(
            self.grid.supply, self.grid.buses, self.grid.segments, 0 * self.grid.shunt_siemens
        )
        z_ohm = np.concatenate([0 * z_ohm[:1], z_ohm[1:]])
        response = Circuit(bare, self.ports, self.loads).response(z_ohm)
        share = response.share.reshape(len(z_ohm), 3, -1)
        return -response.v_gain.diagonal()[: self.loads], share[:, :, : self.loads]


def _blocks(matrices: np.ndarray) -> sparse.bsr_array:
    count = len(matrices)
    return sparse.bsr_array((matrices, np.arange(count), np.arange(count + 1)))


def largest(values: np.ndarray) -> float:
    """The largest real or imaginary part, in size."""
    parts = values.view(values.real.dtype)
    return float(np.maximum(parts.max(initial=0.0), -parts.min(initial=0.0)))


def power_flow(
    response: Response,
    s_va: np.ndarray,
    source_volt: np.ndarray,
    tolerance_volt: float,
    start_volt: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Port voltages and the drive, a row per step, with every load at constant power."""
    loads = s_va.shape[1]
    gain = response.v_gain.T
    quick_gain = gain[:loads].astype(np.complex64)
    volts = source_volt @ gain[loads:] if start_volt is None else start_volt
    with np.errstate(all="ignore"):
        amps = np.conjugate(s_va / volts[:, :loads])
        volts, start_volt = np.hstack([amps, source_volt]) @ gain, volts
        change_volt = largest(volts - start_volt)
        for _ in range(MAX_SWEEPS):
            amps, before = np.conjugate(s_va / volts[:, :loads]), amps
            # Single precision is twice as fast, and exact enough for a small correction.
            if change_volt > EXACT_ABOVE * tolerance_volt:
                change = (amps - before) @ gain[:loads]
            else:
                change = (amps - before).astype(np.complex64) @ quick_gain
            volts += change
            change_volt = largest(change)
            if change_volt < tolerance_volt:
                return volts, np.hstack([amps, source_volt])
            if not np.isfinite(change_volt):
                break
    raise ConvergenceError(
        "The power flow did not converge: these powers are more than the model's lines can carry. "
        "Check the units of the readings (--power-unit) and of the line lengths."
    )
