"""Simulates what moves a feeder's voltages but is in neither its model nor its readings."""

from __future__ import annotations

import numpy as np

from ..network.areas import split_into_areas
from ..network.circuit import Port
from ..network.tables import NEUTRAL, Network
from .appliances import MINUTES_PER_DAY, load_va
from .channels import supply_terminals
from .profiles import ar1_series, terminal_rating_w

TAP_STEP_PU = 0.0125  # A usual step of an on-load tap changer.
TAP_STEPS_PER_DAY = 4  # A few, so that even one day's readings hold some jumps.
# The most at their rating, so that the supply can carry them.
OTHER_FEEDERS_DROP_PU = 0.02
HIDDEN_SHARE = 0.05  # Hidden loads per customer: few, since most demand is metered.
# For loads with no rating to go by: a power factor of 0.98, as of homes.
USUAL_TAN_PHI = 0.2

Loads = list[tuple[Port, float]]  # each with its rating in watts


def source_factors(minutes: int, rng: np.random.Generator) -> np.ndarray:
    """Return a random factor [minute] on the source voltage, with drift and tap steps."""
    # The slow part lasts for hours, and the quick part for a few minutes.
    slow, quick = ar1_series((minutes,), 0.997, rng), ar1_series((minutes,), 0.7, rng)
    moves = np.cumsum(rng.random(minutes) < TAP_STEPS_PER_DAY / MINUTES_PER_DAY)
    position = rng.choice([-1, 1], moves[-1] + 1)[moves] * (moves % 2)
    return 1 + 0.005 * slow + 0.0006 * quick + TAP_STEP_PU * position


def other_feeders(network: Network) -> Loads:
    """Return extra loads for a simulation, to stand for neighbouring feeders outside the model.

    Each is ((bus, conductor pair), rating in W). There is one on each phase of each supply bus
    where the model's lines begin. Together they are rated like all the model's loads, or less if a
    supply's voltage would drop by over 2%.
    """
    below_lines: set[str] = set()
    heads = []
    for area in split_into_areas(network):
        fed_by_lines = any(draw.bus in below_lines for draw in area.supply.draws)
        if area.lines or fed_by_lines:
            below_lines |= area.buses
        if area.lines and not fed_by_lines:
            heads.append(area.supply)
    total_w = sum(
        terminal_rating_w(c) * len(c.terminals) for c in network.customers if c.kind == "load"
    )
    loads = []
    for supply in heads:
        z_ohm = max(np.abs(supply.z_ohm.diagonal()).max(), 1e-9)
        max_w = OTHER_FEEDERS_DROP_PU * supply.nominal_volt**2 / z_ohm
        rated_w = min(total_w / len(heads) / len(supply.phases), max_w)
        loads += [((supply.bus, terminal), rated_w) for terminal in supply_terminals(supply)]
    return loads


def hidden_loads(network: Network, rng: np.random.Generator) -> Loads:
    """Return random unmetered single-phase loads for a simulation, one per 20 loads or at least 1.

    Each is ((bus, conductor pair), rating in W). It copies one phase and its rating from a random
    load, and sits one line away from that load if the bus there has the phase, else at the same
    bus.
    """
    other_end = {line.from_bus: line.to_bus for line in network.lines}
    other_end |= {line.to_bus: line.from_bus for line in network.lines}
    customers = [c for c in network.customers if c.kind == "load"]
    count = min(max(round(HIDDEN_SHARE * len(customers)), 1), len(customers))
    chosen = (customers[k] for k in rng.permutation(len(customers))[:count])
    phases: dict[str, set[int]] = {}
    for line in network.lines:
        for bus in (line.from_bus, line.to_bus):
            phases.setdefault(bus, set()).update(line.phases)
    loads = []
    for customer in chosen:
        terminal = customer.terminals[rng.integers(len(customer.terminals))]
        bus = other_end.get(customer.bus, customer.bus)
        reached = set(terminal) - {NEUTRAL} <= phases.get(bus, set())
        loads.append(((bus if reached else customer.bus, terminal), terminal_rating_w(customer)))
    return loads


def demand_va(loads: Loads, minutes: int, rng: np.random.Generator) -> np.ndarray:
    """Return random household demand in VA [minute, load] for (location, rated W) loads."""
    columns = [load_va(rated_w, USUAL_TAN_PHI, minutes, rng) for _, rated_w in loads]
    return np.array(columns, np.complex64).reshape(-1, minutes).T
