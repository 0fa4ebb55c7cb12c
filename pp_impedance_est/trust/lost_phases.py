"""The error of a model whose format leaves single-phase customers balanced."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..network.areas import apply_corrections
from ..network.circuit import Circuit
from ..network.reduction import reduce_to_grid
from ..network.tables import NEUTRAL, Corrections
from .model_error import DemandSample, p99_abs_volt
from .outcome import Outcome

_REMEDY = (
    "Giving the single-phase customers their phases, as asymmetric loads, would narrow it most."
)


def with_lost_phases(outcome: Outcome) -> Outcome:
    """Return the outcome with its voltage error bound widened for loads that lose their phase.

    Where the model's format cannot hold a single-phase customer's phase, the user gets a balanced
    three-phase load. The 99th percentile of the voltage difference that this makes is added to the
    bound. If it is the larger part, the advice on narrowing the bound is replaced too.
    """
    case, demand = outcome.case, DemandSample(outcome.case, outcome.z_ohm)
    found_volt = demand.volts(case.layout.circuit, outcome.z_ohm)
    terminals = [
        [(phase, NEUTRAL) for phase in range(3)] if load.key in case.unphased else [load.port[1]]
        for load in case.data.loads
    ]
    ports = [
        (load.port[0], t)
        for load, load_terminals in zip(case.data.loads, terminals, strict=True)
        for t in load_terminals
    ]
    counts = np.array(list(map(len, terminals)))
    area = apply_corrections(case.data.area, Corrections(lines=outcome.corrections().lines))
    circuit = Circuit(reduce_to_grid(area, ports), ports, len(ports))
    demand.s_va = (demand.s_va / counts).repeat(counts, axis=1)
    balanced_volt = demand.volts(circuit, circuit.grid.z_ohm)
    lost_volt = p99_abs_volt(balanced_volt - found_volt.repeat(counts, axis=0)).item()
    error = outcome.model_error
    remedy = _REMEDY if lost_volt > error.bound_volt else error.narrow_by
    error = replace(error, bound_volt=error.bound_volt + lost_volt, narrow_by=remedy)
    return replace(outcome, model_error=error)
