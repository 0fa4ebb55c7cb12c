"""The voltages and currents that a solution implies."""

from __future__ import annotations

import numpy as np

from ..network.circuit import Circuit, power_flow
from .problem import Solution


def flow_of(circuit: Circuit, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Port voltages and the circuit's drive, a row per step."""
    supply = circuit.grid.supply
    source_volt = solution.source_pu * supply.v_volt
    response = circuit.response(solution.z_ohm)
    return power_flow(response, solution.s_va, source_volt, 1e-10 * supply.nominal_volt)
