"""Holds one meter's voltage against the modelled voltage of each phase where it is connected."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engines.native.newton import Fit
from ..fitting.learning import robust_variance
from ..network.tables import Terminal, terminal_vector
from ..problem.state import flow_of
from ..problem.study import Study

FEWEST_READINGS = 16


@dataclass(frozen=True)
class Mismatch:
    """What is left of a voltage once the tap's voltage and the meter's own drop are taken out."""

    variance: np.ndarray  # by candidate
    count: int
    residual: np.ndarray  # [reading, candidate]
    tap_volt: np.ndarray


class Taps:
    """A tap is the nearest bus above a meter that has all the phases which it might be on."""

    def __init__(self, study: Study, fit: Fit, steps: np.ndarray) -> None:
        self.study, self.steps = study, steps
        circuit = study.layout.circuit
        self._port_volts, self._drive = flow_of(circuit, fit)
        self._node_gain = circuit.node_gain(fit.z_ohm).reshape(-1, 3, circuit.loads + 3)
        self._phasors: dict[int, np.ndarray] = {}

    def _tap(self, bus: str, phases: int) -> np.ndarray:
        grid = self.study.layout.grid
        index = grid.bus_index[bus]
        while index and len(grid.segments[index].phases) < phases:
            index = grid.segments[index].from_bus
        if index not in self._phasors:
            self._phasors[index] = self._drive @ self._node_gain[index].T
        return self._phasors[index]

    def mismatch(self, row: int, candidates: list[Terminal], shift: int = 0) -> Mismatch | None:
        """With the readings taken from `shift` steps later. None where there are too few."""
        data = self.study.data
        bus, terminal = data.voltmeters[row].port
        vectors = np.array([terminal_vector(t) for t in [terminal, *candidates]])
        tap_volt = np.abs(self._tap(bus, int(vectors.any(axis=0).sum())) @ vectors.T)
        steps = data.shifted(self.steps, shift)
        columns = data.columns_of(data.voltmeters[row].key)
        read = np.isfinite(data.volts[steps, row]) & (steps >= 0)
        powered = read & np.isfinite(data.power[steps[:, None], columns[::2]]).all(axis=1)
        read = powered if powered.sum() > read.sum() / 2 else read
        if read.sum() < FEWEST_READINGS + len(columns):
            return None
        spur_volt = tap_volt[:, 0] - np.abs(self._port_volts[:, self.study.layout.port[row]])
        own = np.c_[self.study.power[steps[:, None], columns], spur_volt][read]
        own = own - own.mean(axis=0)
        design = np.c_[np.ones(len(own)), own / (own.std(axis=0) + 1e-6)]
        gap = data.volts[steps[read], row, None] - tap_volt[read, 1:]
        residual = gap - np.median(gap, axis=0)
        fitting = design @ np.linalg.pinv(design.T @ design, rcond=1e-8)
        for _ in range(3):  # clipping keeps spikes from steering the fit
            limit = 5 * np.median(np.abs(residual), axis=0)
            residual = residual - fitting @ (design.T @ residual.clip(-limit, limit))
        variance = robust_variance(residual)[0] + (1e-6 * data.nominal_volt[row]) ** 2
        return Mismatch(variance, int(read.sum()), residual, tap_volt[read, 1:])


def memory(residual: np.ndarray) -> float:
    """The correlation of each value with the next."""
    limit = 5 * np.median(np.abs(residual))
    residual = residual.clip(-limit, limit)
    return float(residual[1:] @ residual[:-1] / (residual @ residual + 1e-30))
