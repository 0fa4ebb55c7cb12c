"""A busbar voltage that is implied by meters elsewhere, on the far side of the transformer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..meters.bound.measurements import Measurements
from ..network.tables import Terminal, terminal_vector


@dataclass(frozen=True, eq=False)
class Feed:
    """The transformer drops that turn an implied primary voltage into a busbar's voltage.

    The busbar has the boundary's voltage less `factors` times the drops in R and in X. Each drop is
    a part that is linear in the powers, and so follows any correction of the readings, plus a small
    remainder that a power flow has given once.
    """

    recorded_drop_volt: np.ndarray  # [step, row]: already subtracted from the implied voltage
    rest_volt: np.ndarray  # [R or X, step, row]
    factors: tuple[float, float] = (1.0, 1.0)  # on the recorded R and X


def linear_drop_volt(
    data: Measurements, power: np.ndarray, terminals: Sequence[Terminal]
) -> np.ndarray:
    """Return [R or X, step, terminal]: the voltage drops across the transformer's R and its X.

    They are drops in magnitude, linearised at no load. `power` is [step, P and Q of each load].
    """
    supply = data.area.supply
    read, drawing = (
        np.array(list(map(terminal_vector, side))).reshape(-1, 3)
        for side in (terminals, [load.port[1] for load in data.loads])
    )
    read_volt, load_volt = read @ supply.v_volt, drawing @ supply.v_volt
    along_voltage = read.T * read_volt.conj() / np.abs(read_volt)
    parts_ohm = np.array([supply.transformer_z_ohm.real, 1j * supply.transformer_z_ohm.imag])
    per_watt = drawing / load_volt.conj()[:, None] @ parts_ohm @ along_voltage
    gain = np.stack([per_watt.real, per_watt.imag], axis=2)  # [R or X, load, P or Q, terminal]
    return power @ gain.reshape(2, power.shape[1], len(read))
