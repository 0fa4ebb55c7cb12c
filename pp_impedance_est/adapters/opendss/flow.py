"""Reference power flows in OpenDSS, with every customer terminal held at a given power."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import ConvergenceError
from ...network.circuit import Port
from ...network.tables import NEUTRAL
from .engine import PROTECTION_KINDS, Engine, node_index, node_volts
from .reader import CUSTOMER_KINDS
from .script import quoted
from .wiring import Wiring


class Flow:
    """An OpenDSS power flow with given constant powers in place of the model's customers.

    A port is a bus and two conductors. The first `loads` ports draw power, and the voltage is read
    at all ports.
    """

    def __init__(self, engine: Engine, wiring: Wiring, ports: Sequence[Port], loads: int) -> None:
        """Prepare an OpenDSS circuit for repeated power flows with given constant-power loads.

        Its customers and protection are disabled. Each of `ports` is a bus and two conductors whose
        voltage is read, and the first `loads` of them get a new load, at zero power for now.
        """
        self.engine, self.wiring = engine, wiring
        nodes = [[(bus, wiring.port_node(bus, p)) for p in terminal] for bus, terminal in ports]
        for name in engine.Circuit.AllElementNames():
            # Protection that tripped under these loads would leave another network.
            if name.split(".")[0].lower() in (*CUSTOMER_KINDS, *PROTECTION_KINDS):
                engine.Circuit.SetActiveElement(name)
                engine.CktElement.Enabled(False)
        if engine.Solution.Mode():
            engine("Set Mode=Snap")
        self._give_neutrals_a_base()
        # Far tighter than OpenDSS's default, since the voltages serve as true values.
        engine("Set LoadMult=1 Tolerance=1e-9 MaxIterations=500 MaxControlIter=200")
        self._solve()
        self.idle_volt = self._volts_at(self._node_indices(nodes))
        self._first_load = engine.Loads.Count() + 1
        for k, ((bus, one), (_, other)) in enumerate(nodes[:loads]):
            # The wide band keeps the load at constant power, which by default ends at 0.95 pu.
            engine.Text.Command(
                f"New Load.held_port_{self._first_load + k} phases=1 kw=0 kvar=0"
                f" bus1={quoted(f'{bus}.{one}.{other}')}"
                f" kv={max(abs(self.idle_volt[k]), 1) / 1000} vminpu=0.3 vlowpu=0.2 vmaxpu=2"
            )
        self._solve()
        self._port_indices = self._node_indices(nodes)
        self._source_pu = {source.Idx(): source.PU() for source in engine.Vsources}  # in service

    def _give_neutrals_a_base(self) -> None:
        """Set a base voltage of 1 kV on each OpenDSS bus that has a neutral node and no base.

        Without one, the convergence test wants a neutral at zero volts to settle to nine digits.
        """
        if buses := [bus for bus, phase in self.wiring.node if phase == NEUTRAL]:
            self.engine("MakeBusList")
        for bus in buses:
            if self.engine.Circuit.SetActiveBus(bus) >= 0 and not self.engine.Bus.kVBase():
                self.engine.Text.Command(f"SetkVBase bus={quoted(bus)} kvln=1")
        if buses:
            self.engine.Solution.BuildYMatrix(2, 1)

    def _node_indices(self, nodes: list[list[tuple[str, int]]]) -> np.ndarray:
        """Return the indices in OpenDSS's voltage vector [pair, 2] of pairs of (bus, node).

        The ground gets -1.
        """
        index = node_index(self.engine)
        return np.array([[index.get(node, -1) for node in pair] for pair in nodes], dtype=int)

    def _volts_at(self, indices: np.ndarray) -> np.ndarray:
        """Return the solved complex voltage across each pair of node indices [port, 2]."""
        volts = node_volts(self.engine)
        return volts[indices[:, 0]] - volts[indices[:, 1]]

    def _solve(self) -> None:
        """Run the OpenDSS power flow, and raise ConvergenceError if it fails."""
        try:
            self.engine.Solution.Solve()
        except self.engine.DSSException as error:
            raise ConvergenceError(f"The OpenDSS power flow failed: {error}") from None
        if not self.engine.Solution.Converged():
            raise ConvergenceError(
                "The OpenDSS power flow did not converge. Check that the model can carry its load."
            )

    def solve(self, s_va: np.ndarray, source_factor: float | np.ndarray = 1.0) -> np.ndarray:
        """Set the loads' powers to `s_va`, run the OpenDSS power flow, and return the voltages.

        They are complex, in volts, one for each monitored pair of conductors. `source_factor`
        scales the source voltages: one factor for all, or one for each source.
        """
        loads, sources = self.engine.Loads, self.engine.Vsources
        levels_pu = np.array(list(self._source_pu.values())) * source_factor
        for k, pu in zip(self._source_pu, levels_pu.tolist(), strict=True):
            sources.Idx(k)
            if sources.PU() != pu:
                sources.PU(pu)
        for k, s_kva in enumerate((s_va / 1000).tolist(), start=self._first_load):
            loads.Idx(k)
            loads.kW(s_kva.real)
            loads.kvar(s_kva.imag)
        self._solve()
        return self._volts_at(self._port_indices)
