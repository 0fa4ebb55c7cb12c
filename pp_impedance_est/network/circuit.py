"""Kirchhoff's and Ohm's laws, solved once for all time steps, and the power flow on top.

A port is a pair of conductors at a bus. The first `loads` ports draw current; the others only
show a voltage. Those currents, followed by the three source phasors, are the circuit's drive,
and every voltage and current is linear in it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import ConvergenceError
from .grid import Grid
from .tableau import Tableau
from .tables import Terminal, terminal_vector

Port = tuple[str, Terminal]

MAX_SWEEPS = 200
# Of the source's voltage. Single precision holds a drop of a tenth of it ten times finer.
SINGLE_PRECISION_PU = 1e-7
LEAST_CONTRACTION = 0.05  # so that the currents, which lag the voltages by a sweep, are near too


@dataclass(frozen=True, eq=False)
class Response:
    """The circuit at given impedances. Of w conductors, row w s + p is conductor p of segment s."""

    v_gain: np.ndarray  # [port, drive]
    circuit: Circuit
    z_ohm: np.ndarray
    amps: np.ndarray | None = None  # by port and source phasor; None where the tree gives them

    @property
    def share(self) -> np.ndarray:
        """[conductor, port]: the current that one ampere at the port causes."""
        return self.circuit.path_share if self.amps is None else self.amps[:, :-3]

    @cached_property
    def i_gain(self) -> np.ndarray:
        """[conductor, drive]. Like the shares it is large, and is made only when asked for."""
        return self.circuit.path_gain if self.amps is None else self.amps[:, self.circuit._drive]


class Circuit:
    """A grid with ports. Every `z_ohm` that it takes is [segment, 3, 3], phase to neutral."""

    def __init__(self, grid: Grid, ports: Sequence[Port], loads: int) -> None:
        self.grid, self.ports, self.loads = grid, tuple(ports), loads
        self.port_bus = np.array([grid.bus_index[bus] for bus, _ in ports], dtype=int)
        kinds: dict[Terminal, int] = {}
        self._port_kind = np.array([kinds.setdefault(t, len(kinds)) for _, t in ports], dtype=int)
        self.kind_vector = np.array([terminal_vector(t) for t in kinds]).reshape(-1, 3)
        self.port_vector = self.kind_vector[self._port_kind]
        self.conductors = grid.conductors
        self._plain = grid.radial and self.conductors == 3 and not grid.shunt_siemens.any()

    def whole_ohm(self, z_ohm: np.ndarray) -> np.ndarray:
        """[segment, conductor, conductor]: see `Grid.whole_ohm`."""
        return self.grid.whole_ohm(z_ohm)

    def expanded(self, changes_ohm: np.ndarray, segment: np.ndarray) -> np.ndarray:
        """[change, conductor, conductor]: see `Grid.expanded`."""
        return self.grid.expanded(changes_ohm, segment)

    @property
    def live(self) -> tuple[np.ndarray, np.ndarray]:
        """Which conductors (w segment + p) and which nodes (w bus + p) exist."""
        return self._tableau.live

    @cached_property
    def _tableau(self) -> Tableau:
        return Tableau(self.grid, self.port_bus, self.port_vector)

    @cached_property
    def _drive(self) -> np.ndarray:
        """The drive's places among all ports' currents and the source's phasors."""
        return np.r_[: self.loads, len(self.ports) : len(self.ports) + 3]

    def response(self, z_ohm: np.ndarray) -> Response:
        """Sums along paths where that is exact; otherwise a sparse factorisation."""
        if not self._plain:
            nodes, amps = self._tableau.unit_answers(z_ohm)
            v_gain = self._at_ports(nodes)[:, self._drive]
            return Response(v_gain, self, z_ohm, amps)
        v_gain = np.empty((len(self.ports), self.loads + 3), complex)
        v_gain[:, : self.loads] = self.coupling_ohm(-z_ohm)
        v_gain[:, self.loads :] = self.port_vector
        return Response(v_gain, self, z_ohm)

    def coupling_ohm(self, z_ohm: np.ndarray) -> np.ndarray:
        """[..., port, load] in a tree: the impedance from the source to where their paths part."""
        summed_ohm = self.grid.summed_along_paths(z_ohm.swapaxes(0, -3)).swapaxes(0, -3)
        by_kind = summed_ohm.reshape(-1, 9) @ self.kind_pairs
        return by_kind.reshape(*z_ohm.shape[:-3], -1).take(self.coupling_index, axis=-1)

    @cached_property
    def kind_pairs(self) -> np.ndarray:
        """[entry of a matrix, pair of kinds of port]"""
        return np.einsum("kp,lq->pqkl", self.kind_vector, self.kind_vector).reshape(9, -1) + 0j

    def node_gain(self, z_ohm: np.ndarray) -> np.ndarray:
        """[node, drive]: every bus's voltages; a fourth is the neutral's against earth."""
        if not self._plain:
            return self._tableau.unit_answers(z_ohm)[0][:, self._drive]
        drop_ohm = self.grid.summed_along_paths(z_ohm) @ self.kind_vector.T
        gain = np.empty((len(self.grid.buses), 3, self.loads + 3), complex)
        at_parting = drop_ohm[self._parting_bus(), :, self._port_kind[: self.loads]]
        gain[:, :, : self.loads] = -at_parting.transpose(0, 2, 1)
        gain[:, :, self.loads :] = np.eye(3)
        gain[~self.live[1].reshape(-1, 3)] = 0
        return gain.reshape(-1, self.loads + 3)

    def path_impedance_ohm(self, z_ohm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each load port's self impedance to the busbar, and the current shares behind it.

        It is the drop from the busbar under a test load at the port, per ampere. Earth rods
        count; charging and capacitors do not. The shares are [segment, conductor, load].
        """
        grid, loads = self.grid, self.loads
        shape = len(z_ohm), self.conductors, len(self.ports)
        z_ohm = z_ohm.copy()
        z_ohm[list(grid.supplies)] = 0
        if grid.radial and self.conductors == 3:
            to_port_ohm = grid.summed_along_paths(z_ohm)[self.port_bus[:loads]]
            vectors = self.port_vector[:loads]
            path_ohm = np.einsum("mp,mpq,mq->m", vectors, to_port_ohm, vectors)
            return path_ohm, self.path_share.reshape(shape)[:, :, :loads]
        rods = np.zeros_like(grid.shunt_siemens)
        if self.conductors == 4:  # what phases pass to earth shows in the border
            rods[:, 3, 3] = grid.shunt_siemens[:, 3, 3] - grid.shunt_siemens[:, 3, :3].sum(axis=1)
        bare = Tableau(replace(grid, shunt_siemens=rods), self.port_bus, self.port_vector)
        nodes, share = bare.unit_answers(z_ohm, coupled_supplies=False)
        at_busbar = np.einsum("mp,pm->m", self.port_vector, nodes[:3, :-3])
        path_ohm = at_busbar - self._at_ports(nodes).diagonal()
        return path_ohm[:loads], share[:, :-3].reshape(shape)[:, :, :loads]

    def _at_ports(self, nodes: np.ndarray) -> np.ndarray:
        at_buses = nodes.reshape(len(self.grid.buses), self.conductors, -1)[self.port_bus, :3]
        return np.einsum("mp,mpd->md", self.port_vector, at_buses)

    def _parting_bus(self) -> np.ndarray:
        """[bus, load]: the last bus that the paths to the two have in common."""
        feeds = self.grid.on_path[:, self.port_bus[: self.loads]]
        parting = np.zeros(feeds.shape, np.int32)
        for bus, parent in enumerate(self.grid.parent.tolist()[1:], start=1):
            parting[bus] = np.where(feeds[bus], bus, parting[parent])
        return parting

    @cached_property
    def coupling_index(self) -> np.ndarray:
        """[port, load]: flat places in a table by parting bus, kind of port and kind of load."""
        kinds, kind = len(self.kind_vector), self._port_kind
        parting = self._parting_bus()[self.port_bus]
        return (parting * kinds + kind[:, None]) * kinds + kind[: self.loads]

    @cached_property
    def path_share(self) -> np.ndarray:
        share = self.grid.on_path[:, None, self.port_bus] * self.port_vector.T
        return share.reshape(3 * len(share), -1)

    @cached_property
    def path_gain(self) -> np.ndarray:
        share = self.path_share
        return np.hstack([share[:, : self.loads], np.zeros((len(share), 3))])


def largest(values: np.ndarray) -> float:
    """The largest real or imaginary part, in size."""
    parts = values.view(values.real.dtype)
    return float(np.abs(parts).max(initial=0.0))


def power_flow(
    response: Response,
    s_va: np.ndarray,
    source_volt: np.ndarray,
    tolerance_volt: float,
    start_volt: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Port voltages and the drive, a row per step, with every load at constant power."""
    idle_volt = source_volt @ response.v_gain[:, s_va.shape[1] :].T
    start = None if start_volt is None else start_volt - idle_volt
    rise_volt, amps = voltage_rises(response, s_va, idle_volt, tolerance_volt, start)
    return idle_volt + rise_volt, np.concatenate([amps, source_volt], axis=1, dtype=complex)


def voltage_rises(
    response: Response,
    s_va: np.ndarray,
    idle_volt: np.ndarray,
    tolerance_volt: float,
    start_volt: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return what the loads add to the ports' voltages at no load, and the loads' currents.

    `start_volt` is a guess of the former. Both are in single precision where that is enough.
    """
    loads, level_volt = s_va.shape[1], largest(idle_volt[:1]) + 1e-300
    kind = np.complex64 if tolerance_volt > SINGLE_PRECISION_PU * level_volt else np.complex128
    gain, demand_va = response.v_gain.T[:loads].astype(kind), s_va.astype(kind).conj()
    idle_volt = idle_volt[:, :loads].astype(kind)
    rise_volt = np.zeros((1, gain.shape[1]), kind) if start_volt is None else start_volt
    contraction = None
    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            amps = np.add(idle_volt, rise_volt[:, :loads], dtype=kind)
            amps *= np.reciprocal(np.square(np.abs(amps)))  # far quicker than a complex division
            amps *= demand_va
            rise_volt, before_volt = amps @ gain, rise_volt
            # A sweep shrinks the error by about the relative drop, here taken four times over.
            contraction = contraction or 4 * largest(rise_volt) / level_volt
            change_volt = largest(rise_volt - before_volt)
            if change_volt * min(max(contraction, LEAST_CONTRACTION), 1) < tolerance_volt:
                return rise_volt, amps
            if not np.isfinite(change_volt):
                break
    raise ConvergenceError(
        "The power flow did not converge: these powers are more than the model's lines can carry. "
        "Check the units of the readings (--power-unit) and of the line lengths."
    )
