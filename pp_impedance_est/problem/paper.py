"""The joint state and impedance estimation of one area, and its solution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..network.circuit import Circuit
from .constraints import Constraints
from .parameters import Parameters

ANGLES = 2  # how far phases b and c of the source are turned, in radians; never metered


@dataclass(frozen=True, eq=False)
class Rows:
    """Readings that the network must explain: voltage magnitudes, then P and Q in lines.

    Row i < len(port) is the voltage at port[i]. The others are `flow_mix` times the P and Q,
    interleaved, that flow in each `flow_conductor` at the voltage of its `flow_port`.
    """

    value: np.ndarray  # [step, row]; 0 where missing
    weight: np.ndarray  # [step, row]: 1 / standard deviation; 0 where missing
    port: np.ndarray
    flow_port: np.ndarray
    flow_conductor: np.ndarray
    flow_mix: np.ndarray
    offset_std: np.ndarray  # by row: of the meter's constant error; 0 where it has none


@dataclass(frozen=True, eq=False)
class Powers:
    """P and Q of each load port, interleaved, and then the source's ANGLES: [step, column].

    A reading may deviate as far as the meter's accuracy allows, and the network feels that. A
    pseudo-measurement's deviation moves the rows by the fixed `pseudo_gain`: were it to pass
    through the unknown impedances, larger impedances would always fit the noise better.
    """

    value: np.ndarray
    std: np.ndarray
    pseudo: np.ndarray
    pseudo_gain: np.ndarray  # [row, column]


def as_va(columns: np.ndarray) -> np.ndarray:
    """The complex powers in an array that is laid out like `Powers.value`."""
    return np.ascontiguousarray(columns[:, :-ANGLES]).view(complex)


@dataclass(frozen=True, eq=False)
class Source:
    """The voltage magnitude behind the supply's impedance, per unit of the model's, by phase."""

    level_std: np.ndarray | None  # [step, phase], around 1; None where the source is fixed
    linked: np.ndarray  # by step: whether `step_precision` ties it to the step before
    step_precision: np.ndarray  # 3 x 3


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the loss of all residuals plus the priors' terms, subject to circuit laws."""

    circuit: Circuit
    parameters: Parameters
    constraints: Constraints
    rows: Rows
    powers: Powers
    source: Source
    loss: str
    prior_factor: sparse.csr_array | None  # theta = recorded + factor @ w, at a cost of w'w / 2
    length_weight: np.ndarray | None  # the paper's residual: weight * |theta - recorded|
    offset_gauge: np.ndarray  # [term, row]: each term of gauge @ offsets costs its square / 2

    @property
    def steps(self) -> int:
        return len(self.rows.value)

    @property
    def unguided(self) -> bool:
        """Whether nothing draws the unknown impedances to their recorded values."""
        return len(self.parameters) > 0 and self.prior_factor is None and self.length_weight is None

    @cached_property
    def offset_rows(self) -> np.ndarray:
        return np.flatnonzero(self.rows.offset_std)


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged solve. The state follows from `s_va` and `source_pu` by the circuit's laws."""

    theta: np.ndarray
    z_ohm: np.ndarray
    offsets: np.ndarray  # by row: what the meter reads too high
    source_pu: np.ndarray
    deviation: np.ndarray  # of the powers from their values
    s_va: np.ndarray
    objective: float
    iterations: int
    seconds: float


def angle_gain(circuit: Circuit, rows: Rows) -> np.ndarray:
    """[row, angle]: only line-to-line volts feel the source's angles much."""
    parts = circuit.port_vector[rows.port] * circuit.grid.supply.v_volt
    volts = parts.sum(axis=1, keepdims=True)
    gain = (1j * parts[:, 1:] * volts.conj()).real / np.abs(volts)
    return np.pad(gain, ((0, len(rows.flow_mix)), (0, 0)))


def row_gains(circuit: Circuit, z_ohm: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """How each row moves, near no load, per W or var at a load port and per unit of source."""
    response, loads = circuit.response(z_ohm), circuit.loads
    source_volt = circuit.grid.supply.v_volt
    volts = response.v_gain[:, loads:] @ source_volt
    per_watt = 1 / volts[:loads].conj()
    drive = np.r_[np.c_[per_watt, -1j * per_watt].ravel(), source_volt]
    columns = np.r_[np.repeat(np.arange(loads), 2), loads + np.arange(3)]
    direction = (volts.conj() / np.abs(volts))[rows.port, None]
    voltage = (direction * response.v_gain[rows.port][:, columns] * drive).real
    amps = response.i_gain[rows.flow_conductor][:, columns] * drive
    flows = volts[rows.flow_port, None] * amps.conj()
    flows = np.stack([flows.real, flows.imag], axis=1).reshape(-1, len(drive))
    gains = np.vstack([voltage, rows.flow_mix @ flows])
    return gains[:, :-3], gains[:, -3:]
