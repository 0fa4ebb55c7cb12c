"""Reference power flows in OpenDSS, with every customer terminal held at a given power."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import ConvergenceError
from ...network.circuit import Port
from ...network.reduction import Grid
from .engine import Engine, new_engine, node_index, node_volts
from .reader import CUSTOMER_KINDS
from .script import quoted
from .wiring import Wiring

STIFF_OHM = 1e-7


class Flow:
    """A compiled circuit whose customers are swapped for one load at each of the first ports."""

    def __init__(self, engine: Engine, wiring: Wiring, ports: Sequence[Port], loads: int) -> None:
        self.engine, self.wiring = engine, wiring
        nodes = [[(bus, wiring.node_of(bus, p)) for p in terminal] for bus, terminal in ports]
        for name in engine.Circuit.AllElementNames():
            if name.split(".")[0].lower() in CUSTOMER_KINDS:
                engine.Circuit.SetActiveElement(name)
                engine.CktElement.Enabled(False)
        if engine.Solution.Mode():
            engine("Set Mode=Snap")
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
    engine, supply = new_engine(), grid.supply
    for k, phase in enumerate(supply.phases):
        volt = supply.v_volt[phase]
        engine.Text.Command(
            f"New {f'Vsource.s{phase}' if k else 'Circuit.area'} phases=1 bus1=source.{phase + 1}"
            f" basekv={abs(volt) / 1000} angle={np.angle(volt, True)}"
            f" z1=[{STIFF_OHM} 0] z0=[{STIFF_OHM} 0]"
        )
    omega = 2 * np.pi * engine.Solution.Frequency()
    for k, segment in enumerate(grid.segments):
        live = np.ix_(segment.phases, segment.phases)
        nodes = "".join(f".{phase + 1}" for phase in segment.phases)
        series = z_ohm[k][live] + STIFF_OHM * np.eye(len(segment.phases))
        engine.Text.Command(
            f"New Line.s{k} phases={len(segment.phases)} bus2=b{segment.to_bus}{nodes}"
            f" bus1={f'b{segment.from_bus}' if k else 'source'}{nodes} rmatrix={_full(series.real)}"
            f" xmatrix={_full(series.imag)} cmatrix={_full(0 * series.real)}"
        )
    for bus, y_siemens in enumerate(grid.shunt_siemens):
        if on := np.flatnonzero(y_siemens.diagonal()).tolist():
            y_siemens = (y_siemens + y_siemens.T)[np.ix_(on, on)] / 2
            where = f"phases={len(on)} bus1=b{bus}{''.join(f'.{p + 1}' for p in on)}"
            engine.Text.Command(
                f"New Capacitor.y{bus} {where} cmatrix={_full(y_siemens.imag / omega * 1e6)}"
            )
            for p, siemens in zip(on, y_siemens.real.sum(axis=1), strict=True):
                if siemens > 1e-9:
                    engine(
                        f"New Reactor.g{bus}_{p} phases=1 bus1=b{bus}.{p + 1} r={1 / siemens} x=0"
                    )
    renamed = [(f"b{grid.bus_index[bus]}", terminal) for bus, terminal in ports]
    flow = Flow(engine, Wiring(), renamed, s_va.shape[1])
    factors = source_pu[:, list(supply.phases)]
    return np.array([flow.solve(s, pu) for s, pu in zip(s_va, factors, strict=True)])


def _full(matrix: np.ndarray) -> str:
    return "[" + " | ".join(" ".join(map(repr, row)) for row in matrix.tolist()) + "]"
