"""Kirchhoff's and Ohm's laws, solved once for all time steps, and the power flow on top.

A port is a pair of conductors at a bus. The first `loads` ports draw current; the others only
show a voltage. Those currents, followed by the three source phasors, are the circuit's drive,
and every voltage and current is linear in it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from .grid import Grid
from .tableau import Tableau
from .tables import Terminal, terminal_vector

Port = tuple[str, Terminal]

# A sweep shrinks the error by about the relative drop, so only a flow near collapse needs more.
MAX_SWEEPS = 200
# A looser tolerance, per unit of the source voltage, allows single precision, which resolves a
# voltage eight times finer.
SINGLE_PRECISION_PU = 5e-7
# The currents lag the voltages by a sweep. This floor under the assumed convergence rate keeps a
# lightly loaded flow from stopping before they too are accurate.
MIN_CONTRACTION = 0.05


@dataclass(frozen=True, eq=False)
class Response:
    """The linear map from a circuit's load currents and source phasors to voltages and currents.

    It holds at the impedances `z_ohm`. With w conductors a segment, row w s + p of a current is
    conductor p of segment s.
    """

    v_gain: np.ndarray  # [port, drive]
    circuit: Circuit
    z_ohm: np.ndarray
    amps: np.ndarray | None = None  # by port and source phasor; None where the tree gives them

    @property
    def share(self) -> np.ndarray:
        """Return the current in each line conductor per ampere drawn at each load or meter.

        The result is [conductor, load or meter].
        """
        return self.circuit.path_share if self.amps is None else self.amps[:, :-3]

    @cached_property
    def i_gain(self) -> np.ndarray:
        """Return the conductor currents per ampere of each load and per volt of each source phase.

        The result is [conductor, load + 3]. It is large, so it is made only when asked for.
        """
        return (
            self.circuit.path_gain
            if self.amps is None
            else self.amps[:, self.circuit._drive_columns]
        )


class Circuit:
    """A reduced grid with ports, which are the pairs of conductors where loads and meters sit.

    The first `loads` ports draw current. Every `z_ohm` argument is [segment, 3, 3], phase to
    neutral.
    """

    def __init__(self, grid: Grid, ports: Sequence[Port], loads: int) -> None:
        """Locate the `ports`, each a bus and a pair of conductors, on the grid's buses and phases.

        The first `loads` ports draw power. The others only show a voltage.
        """
        self.grid, self.ports, self.loads = grid, tuple(ports), loads
        self.port_bus = np.array([grid.bus_index[bus] for bus, _ in ports], dtype=int)
        kinds: dict[Terminal, int] = {}
        self._port_kind = np.array([kinds.setdefault(t, len(kinds)) for _, t in ports], dtype=int)
        self.kind_vector = np.array([terminal_vector(t) for t in kinds]).reshape(-1, 3)
        self.port_vector = self.kind_vector[self._port_kind]
        self.conductors = grid.conductors
        self._last_response: tuple[bytes, np.ndarray, np.ndarray | None] | None = None
        self._is_shuntless_tree = (
            grid.radial and self.conductors == 3 and not grid.shunt_siemens.any()
        )

    def whole_ohm(self, z_ohm: np.ndarray) -> np.ndarray:
        """Return the segments' 3 x 3 impedances `z_ohm`, extended by the earth return if used.

        They become 4 x 4 where the neutral is earthed at several points, and otherwise stay as
        given.
        """
        return self.grid.whole_ohm(z_ohm)

    def expanded(self, changes_ohm: np.ndarray, segment: np.ndarray) -> np.ndarray:
        """Return impedance changes [change, 3, 3], extended by the earth return if it is used.

        `segment` gives each change's segment. The result is [change, 4, 4] where the earth carries
        current, and otherwise as given.
        """
        return self.grid.expanded(changes_ohm, segment)

    @property
    def live(self) -> tuple[np.ndarray, np.ndarray]:
        """Return two flat masks of the conductors that exist: by line segment, and by bus.

        With w conductors, the indices are w segment + p and w bus + p.
        """
        return self._tableau.live

    @cached_property
    def _tableau(self) -> Tableau:
        """Return the sparse system of Kirchhoff's and Ohm's laws for this grid and its ports."""
        return Tableau(self.grid, self.port_bus, self.port_vector)

    @cached_property
    def _drive_columns(self) -> np.ndarray:
        """Return the indices of the load currents and the three source phasors among all inputs.

        The inputs that are left out are currents at terminals that only have a meter.
        """
        return np.r_[: self.loads, len(self.ports) : len(self.ports) + 3]

    def response(self, z_ohm: np.ndarray) -> Response:
        """Return the linear map from load currents and source phasors to voltages, at `z_ohm`.

        A three-conductor tree without shunts needs only sums along paths. Any other grid is
        factorised. The last result's arrays are reused, so they must not be changed.
        """
        key = z_ohm.tobytes()
        if (last := self._last_response) is None or last[0] != key:
            last = self._last_response = key, *self._unit_responses(z_ohm)
        return Response(last[1], self, z_ohm, last[2])

    def _unit_responses(self, z_ohm: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the ports' voltages per unit of drive, and the currents unless a tree has them."""
        if not self._is_shuntless_tree:
            nodes, amps = self._tableau.unit_responses(z_ohm)
            return self._at_ports(nodes)[:, self._drive_columns], amps
        v_gain = np.empty((len(self.ports), self.loads + 3), complex)
        v_gain[:, : self.loads] = self.coupling_ohm(-z_ohm)
        v_gain[:, self.loads :] = self.port_vector
        return v_gain, None

    def coupling_ohm(self, z_ohm: np.ndarray) -> np.ndarray:
        """Return [..., port, load]: the drop at each port per ampere of each load, in a tree.

        This is the impedance of the path from the source that the two have in common.
        """
        summed_ohm = self.grid.summed_along_paths(z_ohm.swapaxes(0, -3)).swapaxes(0, -3)
        by_kind = summed_ohm.reshape(-1, 9) @ self.kind_pairs
        return by_kind.reshape(*z_ohm.shape[:-3], -1).take(self.coupling_index, axis=-1)

    @cached_property
    def kind_pairs(self) -> np.ndarray:
        """Return [9, pair]: the weights that turn a flat 3 x 3 impedance Z into u' Z w.

        u and w run over the phase weights of every connection in use, such as (1, 0, 0) for a to
        neutral or (0, 1, -1) for b to c. u' Z w is the drop across u per ampere drawn across w.
        """
        pairs = np.einsum("kp,lq->pqkl", self.kind_vector, self.kind_vector).reshape(9, -1)
        return pairs.astype(np.complex64)  # which is exact, and keeps the precision of a factor

    def node_gain(self, z_ohm: np.ndarray) -> np.ndarray:
        """Return [node, drive]: every bus's voltages per unit load current or source volt.

        A bus's nodes are its phases against the neutral, and with four conductors also the neutral
        against earth.
        """
        if not self._is_shuntless_tree:
            return self._tableau.unit_responses(z_ohm)[0][:, self._drive_columns]
        drop_ohm = self.grid.summed_along_paths(z_ohm) @ self.kind_vector.T
        gain = np.empty((len(self.grid.buses), 3, self.loads + 3), complex)
        at_parting = drop_ohm[self._parting_bus(), :, self._port_kind[: self.loads]]
        gain[:, :, : self.loads] = -at_parting.transpose(0, 2, 1)
        gain[:, :, self.loads :] = np.eye(3)
        gain[~self.live[1].reshape(-1, 3)] = 0
        return gain.reshape(-1, self.loads + 3)

    def path_impedance_ohm(self, z_ohm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each load's impedance to the busbar [load], and the currents that go with it.

        The impedance is the drop from the busbar per ampere of a test load at the port. Earth rods
        count; charging and capacitors do not. The currents are [segment, conductor, load], per
        ampere of that test load.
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
        nodes, share = bare.unit_responses(z_ohm, coupled_supplies=False)
        at_busbar = np.einsum("mp,pm->m", self.port_vector, nodes[:3, :-3])
        path_ohm = at_busbar - self._at_ports(nodes).diagonal()
        return path_ohm[:loads], share[:, :-3].reshape(shape)[:, :, :loads]

    def _at_ports(self, nodes: np.ndarray) -> np.ndarray:
        """Return the voltage across each load's or meter's pair of conductors, from node voltages.

        `nodes` is [node, solution], and the result is [conductor pair, solution].
        """
        at_buses = nodes.reshape(len(self.grid.buses), self.conductors, -1)[self.port_bus, :3]
        return np.einsum("mp,mpd->md", self.port_vector, at_buses)

    def _parting_bus(self) -> np.ndarray:
        """Return [bus, load]: the bus at which the paths from the busbar to the two divide."""
        feeds = self.grid.on_path[:, self.port_bus[: self.loads]]
        parting = np.zeros(feeds.shape, np.int32)
        for bus, parent in enumerate(self.grid.parent.tolist()[1:], start=1):
            parting[bus] = np.where(feeds[bus], bus, parting[parent])
        return parting

    @cached_property
    def coupling_index(self) -> np.ndarray:
        """Return [port, load]: the flat index of the path impedance that each such pair shares.

        A port is a load's or meter's pair of conductors. The table that is indexed has the axes
        [last bus on both paths from the source, port's phase connection, load's phase connection].
        """
        kinds, kind = len(self.kind_vector), self._port_kind
        parting = self._parting_bus()[self.port_bus]
        return (parting * kinds + kind[:, None]) * kinds + kind[: self.loads]

    @cached_property
    def path_share(self) -> np.ndarray:
        """Return a tree's conductor currents per ampere drawn at each load or meter.

        The result is [conductor, load or meter]: +1 or -1 in its phases along its path from the
        source, and 0 elsewhere. Shunts are ignored.
        """
        share = self.grid.on_path[:, None, self.port_bus] * self.port_vector.T
        return share.reshape(3 * len(share), -1)

    @cached_property
    def path_gain(self) -> np.ndarray:
        """Return [conductor, drive]: the currents per ampere of each load, in a shuntless tree.

        The last three columns, for the source phasors, are zero.
        """
        share = self.path_share
        return np.hstack([share[:, : self.loads], np.zeros((len(share), 3))])


def max_abs_part(values: np.ndarray) -> float:
    """Return the largest absolute value among the real and imaginary parts; 0 if empty."""
    parts = values.view(values.real.dtype)
    return float(max(parts.max(initial=0.0), -parts.min(initial=0.0)))


class Phasors(NamedTuple):
    """A solved power flow. The steps are the last axis, along which NumPy works fastest.

    All arrays are in single precision where the flow's tolerance allows.
    """

    idle_volt: np.ndarray  # [port, step]: the voltages without load
    rise_volt: np.ndarray  # [port, step]: what the loads add to them
    drive: np.ndarray  # [load + 3, step]: the load currents, then the source phasors

    @property
    def volts(self) -> np.ndarray:
        """Return the complex voltages at the loads and meters, [port, step]."""
        return self.idle_volt + self.rise_volt


def power_flow(
    response: Response,
    s_va: np.ndarray,
    source_volt: np.ndarray,
    tolerance_volt: float,
    start_volt: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the power flow with constant-power loads `s_va` [step, load], in double precision.

    Return the complex voltages at the loads and meters [step, terminal], and the load currents
    followed by the source phasors [step, load + 3]. `start_volt` is a guess of those voltages.
    Raise ConvergenceError if the iteration does not settle.
    """
    idle_volt = source_volt @ response.v_gain[:, s_va.shape[1] :].T
    start = None if start_volt is None else (start_volt - idle_volt).T
    solved = solve_phasors(response, s_va, source_volt, tolerance_volt, start)
    return idle_volt + solved.rise_volt.T, solved.drive.T.astype(complex, order="C")


def solve_phasors(
    response: Response,
    s_va: np.ndarray,
    source_volt: np.ndarray,
    tolerance_volt: float,
    start_volt: np.ndarray | None = None,
) -> Phasors:
    """Solve the constant-power flow by fixed-point iteration, I = conj(S / U) and dU = gain I.

    `s_va` is [step, load] and `source_volt` [step, phase]. `start_volt` is a guess of dU, [port,
    step]. Raise ConvergenceError if the iteration does not settle.
    """
    (steps, loads), level_volt = s_va.shape, np.abs(source_volt[:1]).max(initial=1e-300)
    is_single = tolerance_volt > SINGLE_PRECISION_PU * level_volt
    dtype: np.dtype = np.dtype(np.complex64 if is_single else np.complex128)
    gain, demand_va = response.v_gain.astype(dtype), s_va.T.astype(dtype, order="C")
    np.conjugate(demand_va, out=demand_va)
    drive = np.empty((loads + 3, steps), dtype)
    amps, drive[loads:] = drive[:loads], source_volt.T
    idle_volt = gain[:, loads:] @ drive[loads:]
    rise_volt = np.zeros_like(idle_volt) if start_volt is None else start_volt
    contraction = None
    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            np.add(idle_volt[:loads], rise_volt[:loads], out=amps)
            amps *= np.reciprocal(np.square(np.abs(amps)))  # far quicker than a complex division
            amps *= demand_va
            rise_volt, before_volt = gain[:, :loads] @ amps, rise_volt
            # A sweep shrinks the error by about the relative drop, here taken four times over.
            contraction = contraction or 4 * max_abs_part(rise_volt) / level_volt
            change_volt = max_abs_part(np.subtract(rise_volt, before_volt, order="C"))
            if change_volt * min(max(contraction, MIN_CONTRACTION), 1) < tolerance_volt:
                return Phasors(idle_volt, rise_volt, drive)
            if not np.isfinite(change_volt):
                break
    raise ConvergenceError(
        "The power flow did not converge: these powers are more than the model's lines can carry. "
        "Check the units of the readings (--power-unit) and of the line lengths."
    )
