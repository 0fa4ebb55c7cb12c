"""The two measures of Vanin et al. against a true model: power-flow error and path impedance."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..adapters.models import Model
from ..adapters.opendss.flow import Flow
from ..errors import ConvergenceError, InputError, list_names
from ..meters.bound.homes import with_legs_as_metered
from ..network.areas import split_into_areas
from ..network.circuit import Circuit, Port
from ..network.reduction import reduce_to_grid
from ..network.tables import Corrections, Network
from ..survey.survey import Survey
from ..trust.outcome import Outcome

MAX_STEPS = 96  # each costs three power flows in OpenDSS; a day's worth of quarter hours


@dataclass(frozen=True, eq=False)
class TruthErrors:
    """The recorded and the corrected model's voltage errors, and the true path impedances."""

    before_volt: np.ndarray  # [step, terminal]: the model minus the truth; NaN if it collapses
    after_volt: np.ndarray
    path_ohm: np.ndarray  # the true ones, in the order of the customers table


def check_customers(model: Model, truth: Model, lumps: Collection[str]) -> None:
    """Raise InputError if the true model lacks a customer of `model`, matched by kind and name.

    `lumps` holds the keys of lumped loads that individual customers replace, which are exempt.
    """
    names = {(c.kind, c.name.lower()) for c in truth.network.customers}
    kept = (customer for customer in model.network.customers if customer.key not in lumps)
    if lost := [c.name for c in kept if (c.kind, c.name.lower()) not in names]:
        raise InputError(
            f"{truth.origin}: has no customer {list_names(lost)}. Give the same network."
        )


def compare_with_truth(
    survey: Survey, corrections: Corrections, truth: Model, outcomes: list[Outcome]
) -> TruthErrors:
    """Return the voltage errors of the input and the corrected model against a known true model.

    The true busbar-to-customer impedances are returned too. All three models are solved in OpenDSS,
    at the metered demand of up to 96 held-out time steps, or of any steps if none were held out.
    Raises InputError if the true model lacks a customer.
    """
    model, true_network = survey.model, with_legs_as_metered(truth.network, survey.readings)
    true_customers = {(c.kind, c.name.lower()): c for c in true_network.customers}
    trials = [outcome.validation.after for outcome in outcomes if outcome.validation.after]
    steps = trials[0].steps if trials else np.arange(len(outcomes[0].case.power))
    steps = steps[:: len(steps) // (MAX_STEPS + 1) + 1]
    drawn = (line for outcome in outcomes for line in outcome.area.lines if line.drawn)
    new = corrections.new_buses
    recorded_bus = {
        ln.to_bus: ln.drawn.recorded_bus for ln in drawn if ln.drawn and ln.to_bus in new
    }
    rows: list[list[Port]] = []  # in the record, the corrected model and the truth
    powers, true_ports = [], []
    for outcome in outcomes:
        data = outcome.case.data
        recorded = iter(outcome.case.recorded.loads)
        s_va = iter(np.ascontiguousarray(outcome.case.filled_power[steps]).view(complex).T)
        for customer in data.area.customers:
            for k, terminal in enumerate(customer.terminals):
                port, terminal_va = next(recorded).port, next(s_va)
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
                powers.append(terminal_va * (customer.kind != "capacitor"))  # it stays in the model
                true_ports.append(true_port)

    def volts(solved_model: Model, edits: Corrections, column: int) -> np.ndarray:
        """Return the customers' voltage magnitudes [step, terminal] from OpenDSS, with these edits.

        `column` picks the model whose buses and phases the customers are at: 0 recorded, 1
        corrected, 2 true. If a power flow does not converge, all are NaN, except that the true
        model raises ConvergenceError.
        """
        flow = Flow(
            solved_model.engine(edits),
            solved_model.wiring,
            [row[column] for row in rows],
            len(rows),
        )
        try:
            return np.abs([flow.solve(s_va) for s_va in np.array(powers).T])
        except ConvergenceError:
            if solved_model is truth:
                raise
            return np.full((len(steps), len(rows)), np.nan)

    true_volt = volts(truth, Corrections(), 2)
    before_volt, after_volt = volts(model, Corrections(), 0), volts(model, corrections, 1)
    return TruthErrors(
        before_volt - true_volt, after_volt - true_volt, _paths_ohm(true_network, true_ports)
    )


def _paths_ohm(network: Network, ports: list[Port]) -> np.ndarray:
    """Return the complex impedance from its area's busbar to each port, a (bus, terminal) pair."""
    found: dict[Port, complex] = {}
    for area in split_into_areas(network):
        if area_ports := [port for port in ports if port[0] in area.buses]:
            grid = reduce_to_grid(area, area_ports)
            path_ohm = Circuit(grid, area_ports, len(area_ports)).path_impedance_ohm(grid.z_ohm)[0]
            found.update(zip(area_ports, path_ohm, strict=True))
    return np.array([found[port] for port in ports])
