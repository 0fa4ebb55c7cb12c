"""The readings that the network must explain, and how they move with demand and source."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..network.circuit import Circuit, Response


@dataclass(frozen=True, eq=False)
class Rows:
    """The measured quantities of an area: voltage magnitudes, then P and Q in lines.

    Row i < len(port) is the voltage at port[i]. The others are `flow_mix` times the P and Q,
    interleaved, that flow in each `flow_conductor` at the voltage of its `flow_port`.
    """

    port: np.ndarray
    flow_port: np.ndarray
    flow_conductor: np.ndarray
    flow_mix: np.ndarray

    @property
    def voltages(self) -> int:
        """Return how many of the measured quantities are voltage magnitudes."""
        return len(self.port)

    @property
    def count(self) -> int:
        """Return the number of measured quantities, voltages and line flows together."""
        return len(self.port) + len(self.flow_mix)

    def modelled(self, response: Response, volts: np.ndarray, drive: np.ndarray) -> np.ndarray:
        """Return [step, measured quantity]: what the meters should read, given a solved power flow.

        The values are in V, W and var. `volts` has the voltage phasors at the loads and meters, and
        `drive` the load currents and source voltages.
        """
        magnitudes = np.ascontiguousarray(np.abs(volts).T[self.port].T)
        if not len(self.flow_mix):
            return magnitudes
        flows = volts[:, self.flow_port] * (drive @ response.i_gain[self.flow_conductor].T).conj()
        return np.hstack([magnitudes, np.ascontiguousarray(flows).view(float) @ self.flow_mix.T])


def angle_gain(circuit: Circuit, rows: Rows) -> np.ndarray:
    """Return [measured quantity, 2]: the readings' sensitivities to the source's phase angles.

    The columns are per radian by which phase b, or phase c, is turned. Only line-to-line voltages
    are affected.
    """
    parts = circuit.port_vector[rows.port] * circuit.grid.supply.v_volt
    volts = parts.sum(axis=1, keepdims=True)
    gain = (1j * parts[:, 1:] * volts.conj()).real / np.abs(volts)
    return np.concatenate([gain, np.zeros((len(rows.flow_mix), 2))])


def row_gains(circuit: Circuit, z_ohm: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return the readings' sensitivities to the loads and to the source, linearised at no load.

    The first is [measured quantity, P and Q of each load], per W or var. The second is [measured
    quantity, phase], per unit of source voltage.
    """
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
