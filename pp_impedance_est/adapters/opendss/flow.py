"""Reference power flows in OpenDSS, with every customer terminal held at a given power."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, product

import numpy as np
from scipy.linalg import block_diag

from ...errors import ConvergenceError
from ...network.circuit import Port
from ...network.grid import Grid
from ...network.neutrals import conductor_ohm, conductor_siemens
from ...network.tables import NEUTRAL
from .engine import Engine, node_index, node_volts, scratch_engine
from .reader import CUSTOMER_KINDS
from .script import quoted
from .wiring import Wiring

STIFF_OHM = 1e-7


class Flow:
    """A compiled circuit whose customers are swapped for one load at each of the first ports."""

    def __init__(self, engine: Engine, wiring: Wiring, ports: Sequence[Port], loads: int) -> None:
        self.engine, self.wiring = engine, wiring
        nodes = [[(bus, wiring.port_node(bus, p)) for p in terminal] for bus, terminal in ports]
        for name in engine.Circuit.AllElementNames():
            if name.split(".")[0].lower() in CUSTOMER_KINDS:
                engine.Circuit.SetActiveElement(name)
                engine.CktElement.Enabled(False)
        if engine.Solution.Mode():
            engine("Set Mode=Snap")
        self._give_neutrals_a_base()
        engine("Set LoadMult=1 Tolerance=1e-9 MaxIterations=500 MaxControlIter=200")
        self._solve()
        self.idle_volt = self._volts_at(self._places(nodes))
        self._first = engine.Loads.Count() + 1
        for k, ((bus, one), (_, other)) in enumerate(nodes[:loads]):
            # The wide band keeps the load at constant power, which by default ends at 0.95 pu.
            engine.Text.Command(
                f"New Load.held_port_{k} phases=1 bus1={quoted(f'{bus}.{one}.{other}')} kw=0 kvar=0"
                f" kv={max(abs(self.idle_volt[k]), 1) / 1000} vminpu=0.3 vlowpu=0.2 vmaxpu=2"
            )
        self._solve()
        self._at = self._places(nodes)
        self._source_pu = []
        for k in range(engine.Vsources.Count()):
            engine.Vsources.Idx(k + 1)
            self._source_pu.append(engine.Vsources.PU())

    def _give_neutrals_a_base(self) -> None:
        """Without a base, OpenDSS wants a neutral at zero volts to settle to nine digits."""
        if buses := [bus for bus, phase in self.wiring.node if phase == NEUTRAL]:
            self.engine("MakeBusList")
        for bus in buses:
            if self.engine.Circuit.SetActiveBus(bus) >= 0 and not self.engine.Bus.kVBase():
                self.engine.Text.Command(f"SetkVBase bus={quoted(bus)} kvln=1")
        if buses:
            self.engine.Solution.BuildYMatrix(2, 1)

    def _places(self, nodes: list[list[tuple[str, int]]]) -> np.ndarray:
        index = node_index(self.engine)
        return np.array([[index.get(node, -1) for node in pair] for pair in nodes], dtype=int)

    def _volts_at(self, places: np.ndarray) -> np.ndarray:
        volts = node_volts(self.engine)
        return volts[places[:, 0]] - volts[places[:, 1]]

    def _solve(self) -> None:
        try:
            self.engine.Solution.Solve()
        except self.engine.DSSException as error:
            raise ConvergenceError(f"The OpenDSS power flow failed: {error}") from None
        if not self.engine.Solution.Converged():
            raise ConvergenceError(
                "The OpenDSS power flow did not converge. Check that the model can carry its load."
            )

    def solve(self, s_va: np.ndarray, source_factor: float | np.ndarray = 1.0) -> np.ndarray:
        """Complex volts at the ports, with each voltage source scaled by its factor."""
        loads, sources = self.engine.Loads, self.engine.Vsources
        for k, pu in enumerate(np.array(self._source_pu) * source_factor):
            sources.Idx(k + 1)
            if sources.PU() != pu:
                sources.PU(pu)
        for k, s_kva in enumerate((s_va / 1000).tolist(), start=self._first):
            loads.Idx(k)
            loads.kW(s_kva.real)
            loads.kvar(s_kva.imag)
        self._solve()
        return self._volts_at(self._at)


def grid_volts(
    grid: Grid, z_ohm: np.ndarray, ports: Sequence[Port], s_va: np.ndarray, source_pu: np.ndarray
) -> np.ndarray:
    """OpenDSS's voltages at the ports of a reduced area, a row per step."""
    engine = scratch_engine()
    supplies = list(grid.supplies.values())
    source_volt = np.array([own.v_volt[phase] for own in supplies for phase in own.phases])
    for k, volt in enumerate(source_volt):
        engine.Text.Command(
            f"New {f'Vsource.s{k}' if k else 'Circuit.area'} phases=1 bus1=source.{k + 1}"
            f" basekv={abs(volt) / 1000} angle={np.angle(volt, True)}"
            f" z1=[{STIFF_OHM} 0] z0=[{STIFF_OHM} 0]"
        )
    omega = 2 * np.pi * engine.Solution.Frequency()
    engine("\n".join([*_line_commands(grid, z_ohm), *_shunt_commands(grid, omega)]))
    wiring = Wiring()
    if grid.conductors == 4:
        wiring.node = {(f"b{bus}", NEUTRAL): 4 for bus in range(len(grid.buses))}
    renamed = [(f"b{grid.bus_index[bus]}", terminal) for bus, terminal in ports]
    flow = Flow(engine, wiring, renamed, s_va.shape[1])
    factors = source_pu[:, [phase for own in supplies for phase in own.phases]]
    return np.array([flow.solve(s, pu) for s, pu in zip(s_va, factors, strict=True)])


def _line_commands(grid: Grid, z_ohm: np.ndarray) -> Iterator[str]:
    width = grid.conductors
    whole_ohm = grid.whole_ohm(z_ohm) + STIFF_OHM * np.eye(width)
    whole_ohm = whole_ohm if width == 3 else conductor_ohm(whole_ohm)
    live = [[*segment.phases, *range(3, width)] for segment in grid.segments]
    own_ohm = [z[np.ix_(on, on)] for z, on in zip(whole_ohm, live, strict=True)]
    ends = [
        [_nodes(f"b{bus}", on) for bus in (s.from_bus, s.to_bus)]
        for s, on in zip(grid.segments, live, strict=True)
    ]
    for k, segment in enumerate(grid.segments):
        if segment.from_bus >= 0:
            yield _line(f"s{k}", *ends[k], own_ohm[k])

    # The supplies are coupled, so they are one line, from whose end a link goes to each busbar.
    conductors = [(k, p) for k in grid.supplies for p in live[k]]
    numbers = count()
    source = _nodes("source", [-1 if p == NEUTRAL else next(numbers) for _, p in conductors])
    if len(grid.supplies) == 1:
        yield _line("supply", source, ends[0][1], own_ohm[0])
        return
    coupled_ohm = block_diag(*(own_ohm[k] for k in grid.supplies))
    for (row, (k, p)), (column, (j, q)) in product(enumerate(conductors), repeat=2):
        if j != k and NEUTRAL not in (p, q):
            coupled_ohm[row, column] = grid.supplies[k].mutual_ohm[grid.supplies[j].bus][p, q]
    yield _line("supply", source, _nodes("hub", range(len(conductors))), coupled_ohm)
    for k in grid.supplies:
        hub = _nodes("hub", [row for row, own in enumerate(conductors) if own[0] == k])
        yield _line(f"s{k}", hub, ends[k][1], STIFF_OHM * np.eye(len(live[k])))


def _shunt_commands(grid: Grid, omega: float) -> Iterator[str]:
    shunts = grid.shunt_siemens if grid.conductors == 3 else conductor_siemens(grid.shunt_siemens)
    for bus in np.flatnonzero(shunts.any(axis=(1, 2))).tolist():
        on = np.flatnonzero(shunts[bus].diagonal()).tolist()
        y_siemens = (shunts[bus] + shunts[bus].T)[np.ix_(on, on)] / 2
        if y_siemens.imag.any():
            yield (
                f"New Capacitor.y{bus} phases={len(on)} bus1={_nodes(f'b{bus}', on)}"
                f" cmatrix={_full(y_siemens.imag / omega * 1e6)}"
            )
        for p, siemens in zip(on, y_siemens.real.sum(axis=1), strict=True):
            if siemens > 1e-9:
                yield f"New Reactor.g{bus}_{p} phases=1 bus1=b{bus}.{p + 1} r={1 / siemens} x=0"


def _nodes(bus: str, conductors: Iterable[int]) -> str:
    return bus + "".join(f".{conductor + 1}" for conductor in conductors)


def _line(name: str, start: str, end: str, z_ohm: np.ndarray) -> str:
    return (
        f"New Line.{name} phases={len(z_ohm)} bus1={start} bus2={end} rmatrix={_full(z_ohm.real)}"
        f" xmatrix={_full(z_ohm.imag)} cmatrix={_full(0 * z_ohm.real)}"
    )


def _full(matrix: np.ndarray) -> str:
    return "[" + " | ".join(" ".join(map(repr, row)) for row in matrix.tolist()) + "]"
