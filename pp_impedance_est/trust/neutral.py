"""Each customer's neutral-to-earth voltage, where the model has an earthed neutral."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..network.areas import with_earthing_scaled
from ..network.circuit import Circuit
from ..problem.case import Case
from .model_error import PERCENTILE, DemandSample

EARTHING_FACTOR = 2.0  # rods are seldom known better, and the readings hardly show them
STEPS = 1000  # so that ten lie beyond the percentile


def neutral_volts(case: Case, z_ohm: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each load's neutral-to-earth voltage, and its uncertainty from the earthing, in volts.

    The first is the 99th percentile over time. The second is half its range when the earthing is
    doubled and halved. None means that the model has no earthed neutral, or no loads.
    """
    circuit = case.layout.circuit
    if circuit.conductors < 4 or not circuit.loads:
        return None
    demand = DemandSample(case, z_ohm, steps=STEPS)

    def neutral_p99_volt(earthed: Circuit) -> np.ndarray:
        """Return, by load, the 99th percentile over time of this circuit's neutral voltage."""
        drive = demand.flow(earthed, earthed.response(z_ohm))[1]
        gain = earthed.node_gain(z_ohm)[3::4][earthed.port_bus[: earthed.loads]]
        return np.percentile(np.abs(drive @ gain.T), PERCENTILE, axis=0)

    others = (
        case.with_data(replace(case.data, area=with_earthing_scaled(case.data.area, factor)))
        for factor in (EARTHING_FACTOR, 1 / EARTHING_FACTOR)
    )
    better, worse = (neutral_p99_volt(other.layout.circuit) for other in others)
    return neutral_p99_volt(circuit), np.abs(better - worse) / 2
