"""The readings that the network must explain, and how they move with demand and source."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..network.circuit import Circuit, Response


@dataclass(frozen=True, eq=False)
class Rows:
    """Voltage magnitudes, then P and Q in lines.

    Row i < len(port) is the voltage at port[i]. The others are `flow_mix` times the P and Q,
    interleaved, that flow in each `flow_conductor` at the voltage of its `flow_port`.
    """

    port: np.ndarray
    flow_port: np.ndarray
    flow_conductor: np.ndarray
    flow_mix: np.ndarray

    @property
    def voltages(self) -> int:
        return len(self.port)

    @property
    def count(self) -> int:
        return len(self.port) + len(self.flow_mix)

    def modelled(self, response: Response, volts: np.ndarray, drive: np.ndarray) -> np.ndarray:
        """[step, row]: what the meters should read in the state that a power flow gave."""
        magnitudes = np.abs(volts).take(self.port, axis=1)
        if not len(self.flow_mix):
            return magnitudes
        flows = volts[:, self.flow_port] * (drive @ response.i_gain[self.flow_conductor].T).conj()
        return np.hstack([magnitudes, np.ascontiguousarray(flows).view(float) @ self.flow_mix.T])


def angle_gain(circuit: Circuit, rows: Rows) -> np.ndarray:
    """[row, 2]: per radian that phases b and c of the source turn; line-to-line volts feel it."""
    parts = circuit.port_vector[rows.port] * circuit.grid.supply.v_volt
    volts = parts.sum(axis=1, keepdims=True)
    gain = (1j * parts[:, 1:] * volts.conj()).real / np.abs(volts)
    return np.concatenate([gain, np.zeros((len(rows.flow_mix), 2))])


def row_gains(circuit: Circuit, z_ohm: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """How each row moves, near no load, per W or var at a load port and per unit of source."""
    response, loads = circuit.response(z_ohm), circuit.loads
    source_volt = circuit.grid.supply.v_volt
    volts = response.v_gain[:, loads:] @ source_volt
    per_watt = 1 / volts[:loads].conj()
    drive = np.concatenate([(per_watt[:, None] * (1, -1j)).ravel(), source_volt])
    columns = np.concatenate([np.arange(2 * loads) // 2, np.arange(loads, loads + 3)])
    direction = (volts.conj() / np.abs(volts))[rows.port, None]
    gains = (direction * response.v_gain[rows.port][:, columns] * drive).real
    if len(rows.flow_mix):
        amps = response.i_gain[rows.flow_conductor][:, columns] * drive
        flows = volts[rows.flow_port, None] * amps.conj()
        flows = np.stack([flows.real, flows.imag], axis=1).reshape(-1, len(drive))
        gains = np.vstack([gains, rows.flow_mix @ flows])
    return gains[:, :-3], gains[:, -3:]
