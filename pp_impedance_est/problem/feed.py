"""A busbar whose voltage is implied by other parts, from behind the transformer that feeds it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..meters.bound.measurements import Measurements
from ..network.tables import Terminal, terminal_vector


@dataclass(frozen=True, eq=False)
class Feed:
    """The busbar has the boundary's voltage less `factors` times the drops in R and in X.

    Those drops are linear in the powers, so that they follow whatever is mended in the meters, plus
    a small rest that a power flow has given once.
    """

    recorded_drop_volt: np.ndarray  # [step, row]: what the readings of the feed have had taken off
    rest_volt: np.ndarray  # [R or X, step, row]
    hidden_share: float  # see `Boundary`
    factors: tuple[float, float] = (1.0, 1.0)  # on the recorded R and X


def linear_drop_volt(
    data: Measurements, power: np.ndarray, terminals: Sequence[Terminal]
) -> np.ndarray:
    """Return [R or X, step, terminal]: the transformer's drops, linearised at no load."""
    supply = data.area.supply
    read, drawing = (
        np.array(list(map(terminal_vector, side))).reshape(-1, 3)
        for side in (terminals, [load.port[1] for load in data.loads])
    )
    read_volt, load_volt = read @ supply.v_volt, drawing @ supply.v_volt
    amps = np.conj(np.ascontiguousarray(power).view(complex) / load_volt) @ drawing
    turned = read.T * read_volt.conj() / np.abs(read_volt)
    parts_ohm = supply.transformer_z_ohm.real, 1j * supply.transformer_z_ohm.imag
    return np.array([(amps @ part_ohm @ turned).real for part_ohm in parts_ohm])
