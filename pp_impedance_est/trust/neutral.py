"""Each customer's neutral-to-earth voltage, where the model has an earthed neutral."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..network.areas import with_earthing_scaled
from ..network.circuit import Circuit
from ..problem.case import Case
from .model_error import PERCENTILE, Demand

EARTHING_FACTOR = 2.0  # rods are seldom known better, and the readings hardly show them
STEPS = 1000  # so that ten lie beyond the percentile


def neutral_volts(case: Case, z_ohm: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """By load: its 99th percentile over time, and how much of that rests on the recorded earths."""
    circuit = case.layout.circuit
    if circuit.conductors < 4 or not circuit.loads:
        return None
    demand = Demand(case, z_ohm, steps=STEPS)

    def high_volt(own: Circuit) -> np.ndarray:
        drive = demand.flow(own, own.response(z_ohm))[1]
        gain = own.node_gain(z_ohm)[3::4][own.port_bus[: own.loads]]
        return np.percentile(np.abs(drive @ gain.T), PERCENTILE, axis=0)

    others = (
        case.with_data(replace(case.data, area=with_earthing_scaled(case.data.area, factor)))
        for factor in (EARTHING_FACTOR, 1 / EARTHING_FACTOR)
    )
    better, worse = (high_volt(own.layout.circuit) for own in others)
    return high_volt(circuit), np.abs(better - worse) / 2
