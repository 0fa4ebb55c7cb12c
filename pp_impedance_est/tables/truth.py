"""The paper's two measures against a true model: power-flow error and cumulative impedance."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..adapters.models import Model
from ..adapters.opendss.flow import Flow
from ..errors import ConvergenceError, InputError, some
from ..meters.bound.homes import as_metered
from ..network.areas import split
from ..network.circuit import Circuit, Port
from ..network.reduction import reduce
from ..network.tables import Corrections, Network
from ..survey.survey import Survey
from ..trust.outcome import Outcome

MOST_STEPS = 96


@dataclass(frozen=True, eq=False)
class TruthErrors:
    before_volt: np.ndarray  # [step, terminal]: the model minus the truth; NaN if it collapses
    after_volt: np.ndarray
    path_ohm: np.ndarray  # the true ones, in the order of the customers table


def check_customers(model: Model, truth: Model, lumps: Collection[str]) -> None:
    names = {(c.kind, c.name.lower()) for c in truth.network.customers}
    kept = (customer for customer in model.network.customers if customer.key not in lumps)
    if lost := [c.name for c in kept if (c.kind, c.name.lower()) not in names]:
        raise InputError(f"{truth.origin}: has no customer {some(lost)}. Give the same network.")


def against_truth(
    survey: Survey, corrections: Corrections, truth: Model, outcomes: list[Outcome]
) -> TruthErrors:
    """Solves all three models in OpenDSS, at the metered demand of held-out steps."""
    model, true_network = survey.model, as_metered(truth.network, survey.readings)
    true_customers = {(c.kind, c.name.lower()): c for c in true_network.customers}
    trials = [outcome.validation.after for outcome in outcomes if outcome.validation.after]
    steps = trials[0].steps if trials else np.arange(len(outcomes[0].case.power))
    steps = steps[:: len(steps) // (MOST_STEPS + 1) + 1]
    drawn = (line for outcome in outcomes for line in outcome.area.lines if line.drawn)
    new = corrections.new_buses
    recorded_bus = {
        ln.to_bus: ln.drawn.recorded_bus for ln in drawn if ln.drawn and ln.to_bus in new
    }
    rows: list[list[Port]] = []  # in the record, the corrected model and the truth
    powers, drawing = [], []
    for outcome in outcomes:
        data = outcome.case.data
        recorded = iter(outcome.case.recorded.loads)
        s_va = iter(np.ascontiguousarray(outcome.case.filled_power[steps]).view(complex).T)
        for customer in data.area.customers:
            for k, terminal in enumerate(customer.terminals):
                port, own_va = next(recorded).port, next(s_va)
                if customer.kind == "area":
                    continue
                if not (true := true_customers.get((customer.kind, customer.name.lower()))):
                    raise InputError(f"{truth.origin}: has no customer {customer.name}. Add it.")
                port = recorded_bus.get(port[0], port[0]), port[1]
                alike = len(true.terminals) == len(customer.terminals)
                true_port = true.bus, true.terminals[k] if alike else terminal
                ports = port, (customer.bus, terminal), true_port
                legs = data.area.supply.legs
                rows.append([(bus, (legs[0], legs[1]) if legs else pair) for bus, pair in ports])
                powers.append(own_va * (customer.kind != "capacitor"))  # it stays in the model
                drawing.append(true_port)

    def volts(own: Model, edits: Corrections, column: int) -> np.ndarray:
        flow = Flow(own.engine(edits), own.wiring, [row[column] for row in rows], len(rows))
        try:
            return np.abs([flow.solve(s_va) for s_va in np.array(powers).T])
        except ConvergenceError:
            if own is truth:
                raise
            return np.full((len(steps), len(rows)), np.nan)

    true_volt = volts(truth, Corrections(), 2)
    before_volt, after_volt = volts(model, Corrections(), 0), volts(model, corrections, 1)
    return TruthErrors(
        before_volt - true_volt, after_volt - true_volt, _paths_ohm(true_network, drawing)
    )


def _paths_ohm(network: Network, ports: list[Port]) -> np.ndarray:
    found: dict[Port, complex] = {}
    for area in split(network):
        if own := [port for port in ports if port[0] in area.buses]:
            grid = reduce(area, own)
            path_ohm = Circuit(grid, own, len(own)).path_impedance_ohm(grid.z_ohm)[0]
            found.update(zip(own, path_ohm, strict=True))
    return np.array([found[port] for port in ports])
