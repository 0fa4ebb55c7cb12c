"""Solves many power flows at once, through the impedances that OpenDSS shows between terminals.

Apart from its loads a network is linear, so the terminals' voltages obey `U = U0 - Z conj(S / U)`,
with the no-load voltages U0 and the impedance matrix Z. Both come from OpenDSS's admittance matrix;
nothing here rests on the estimator's tables or power flow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..adapters.models import Model
from ..adapters.opendss.engine import node_index
from ..adapters.opendss.flow import Flow
from ..errors import ConvergenceError
from ..network.circuit import Port

# Far below any meter's error, and about the least that single precision allows.
TOLERANCE_PU = 1e-6
# A load that the model can carry needs far fewer; more means a collapse.
MAX_ITERATIONS = 60
BLOCK_STEPS = 240  # solved together; more would leave the processor's cache
# Regulators and switched capacitors follow the mean demand of so many steps, an hour's minutes,
# because each move costs a new factorisation.
CONTROL_STEPS = 60
DENSE_ADVANTAGE = 40  # a dense product does about so many operations in the time of a sparse one
# A line collapses once its first-order drop reaches a quarter to a half of the no-load voltage.
BEARABLE_DROP_PU = 0.15
_CONTROLS_OFF = -1  # OpenDSS's code for ControlMode=Off.


class Thevenin:
    """A power flow on a model's Thevenin equivalent at some ports; the first `loads` draw power."""

    def __init__(self, model: Model, ports: Sequence[Port], loads: int) -> None:
        """Reduce a model to its Thevenin equivalent, U0 and Z, for many fast power flows.

        Each of `ports` is a bus and two conductors whose voltage is wanted. The first `loads` of
        them also draw power.
        """
        self._engine = engine = model.engine()
        self._loads, self._origin = loads, model.origin
        self._control_mode = int(engine.Solution.ControlMode())
        engine("Set ControlMode=Off")
        self._flow = Flow(engine, model.wiring, ports, loads)
        index = node_index(engine)
        entries = [
            (index[node], column, sign)
            for column, (bus, terminal) in enumerate(ports)
            for conductor, sign in zip(terminal, (1, -1), strict=True)
            if (node := (bus, model.wiring.port_node(bus, conductor))) in index
        ]
        rows, columns, signs = zip(*entries, strict=True)
        self._incidence = sparse.csc_array((signs, (rows, columns)), (len(index), len(ports)))
        self._positions = self._control_positions()
        self._read_network()

    def volts(
        self,
        s_va: np.ndarray,
        source_factor: np.ndarray,
        advance: Callable[[int], object] = lambda steps: None,
    ) -> np.ndarray:
        """Solve a power flow for each step; return the voltage magnitudes [step, metered point].

        `s_va` is [step, load], and `source_factor` [step] scales the source voltages. Regulators
        and switched capacitors follow the mean demand of each 60 steps. `advance`, for a progress
        bar, is called with the number of steps in each solved block.
        """
        controlled = bool(self._positions) and self._control_mode != _CONTROLS_OFF
        size = CONTROL_STEPS if controlled else BLOCK_STEPS
        volts = np.empty((len(s_va), len(self._idle_volt)), np.float32)
        for start in range(0, len(s_va), size):
            block = slice(start, start + size)
            if controlled:
                self._settle_controls(s_va[block].mean(axis=0), source_factor[block].mean())
            volts[block] = np.abs(self._solve_block(s_va[block], source_factor[block]))
            advance(len(volts[block]))
        return volts

    def bearable_shares(self, s_va: np.ndarray) -> np.ndarray:
        """Return a factor up to 1 on each load's power that keeps its voltage drop within 15%.

        `s_va` is [step, load], and the drop is the linearised one at the worst step. Only the loads
        behind a bottleneck are cut, so one weak transformer does not lower the rest.
        """
        idle_volt, shares = self._idle_volt[: self._loads], np.ones(self._loads, np.float32)
        for _ in range(MAX_ITERATIONS):
            drop_pu = np.zeros(self._loads)
            for block in np.array_split(s_va, len(s_va) // BLOCK_STEPS + 1):
                drop_volt = self._drop_volt(np.conj(block * shares / idle_volt))[:, : self._loads]
                drop_pu = np.maximum(drop_pu, np.abs(drop_volt / idle_volt).max(axis=0))
            if not (over := drop_pu > BEARABLE_DROP_PU).any():
                break
            # Aim just under the limit, and cut by half at most, since neighbours are cut too.
            shares[over] *= np.maximum(0.95 * BEARABLE_DROP_PU / drop_pu[over], 0.5)
        return shares

    def _solve_block(self, s_va: np.ndarray, source_factor: np.ndarray) -> np.ndarray:
        """Solve the power flows of several steps at once; return the complex voltages by step.

        It iterates U = U0 - Z conj(S / U), with S = `s_va` [step, load] and U0 scaled by
        `source_factor` [step]. Raises ConvergenceError if the iteration does not settle.
        """
        idle_volt = source_factor[:, None].astype(np.float32) * self._idle_volt
        tolerance_volt = TOLERANCE_PU * np.abs(self._idle_volt).clip(1)
        s_va, volts = np.ascontiguousarray(s_va, np.complex64), idle_volt
        for _ in range(MAX_ITERATIONS):
            last, volts = (
                volts,
                idle_volt - self._drop_volt(np.conj(s_va / volts[:, : self._loads])),
            )
            if (np.abs(volts - last) < tolerance_volt).all():
                return volts
        raise ConvergenceError(f"{self._origin}: cannot carry the simulated demand.")

    def _drop_volt(self, amps: np.ndarray) -> np.ndarray:
        """Return the complex voltage drops Z I [step, port] for load currents [step, load]."""
        return self._sparse_drop_volt(amps) if self._z_ohm is None else amps @ self._z_ohm

    def _sparse_drop_volt(self, amps: np.ndarray) -> np.ndarray:
        """Return the drops Z I [step, port] for currents [step, load], by the LU factors of Y."""
        node_amps = self._incidence[:, : self._loads] @ amps.T.astype(complex)
        return (self._incidence.T @ self._factors.solve(node_amps)).T.astype(np.complex64)

    def _read_network(self) -> None:
        """Store the no-load voltages and Y's LU factors for the present taps and capacitor states.

        The dense impedance matrix Z is stored too, where a product with it is faster than a solve.
        """
        self._idle_volt = self._flow.solve(np.zeros(self._loads, complex)).astype(np.complex64)
        self._engine.Solution.BuildYMatrix(2, 0)
        self._factors = splu(sparse.csc_array(self._engine.YMatrix.getYsparse()))
        self._z_ohm = None
        if self._loads * len(self._idle_volt) < DENSE_ADVANTAGE * self._factors.nnz:
            self._z_ohm = np.ascontiguousarray(self._sparse_drop_volt(np.eye(self._loads)))

    def _settle_controls(self, s_va: np.ndarray, source_factor: float) -> None:
        """Solve one OpenDSS power flow in which regulators and switched capacitors may act.

        `s_va` is by load. If any moved, the stored no-load voltages and impedances are renewed. A
        failure to converge is ignored, and leaves the controls where they stopped.
        """
        self._engine.Solution.ControlMode(self._control_mode)
        try:
            self._flow.solve(s_va, source_factor)
        except ConvergenceError:  # controls that hunt stay where they stopped
            self._engine.CtrlQueue.ClearQueue()
        self._engine("Set ControlMode=Off")
        if (positions := self._control_positions()) != self._positions:
            self._positions = positions
            self._read_network()

    def _control_positions(self) -> list[object]:
        """Return one list of the regulators' tap numbers, followed by each capacitor's step states.

        The capacitors are left out if the circuit has no CapControl.
        """
        engine = self._engine
        taps = [regulator.TapNumber() for regulator in engine.RegControls]
        banks = engine.Capacitors if engine.CapControls.Count() else ()
        return [*taps, *(list(bank.States()) for bank in banks)]
