"""Places the simulated meters. A channel is one phase of one meter."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..network.areas import split_into_areas
from ..network.circuit import Port
from ..network.tables import NEUTRAL, Customer, Network, Supply, Terminal, terminal_label


@dataclass(frozen=True)
class Channel:
    """One phase of one simulated meter, with the bus and conductors that it measures across."""

    meter: str
    phase: str  # as the readings label it
    port: Port
    customer: Customer | None  # None at a busbar


def customer_channels(network: Network) -> list[Channel]:
    """Return a simulated meter channel for each phase of each load, generator and battery."""
    channels = []
    for customer in (c for c in network.customers if c.kind != "capacitor"):
        name = _meter_name(network, customer.key, customer.name, customer.key)
        labels = [terminal_label(terminal) for terminal in customer.terminals]
        if len(labels) == 1:
            labels = [""]
        elif sorted(labels) == list("abc"):  # a meter counts its phases as it is wired
            labels = list("abc")
        for label, terminal in zip(labels, customer.terminals, strict=True):
            channels.append(Channel(name, label, (customer.bus, terminal), customer))
    return channels


def busbar_channels(network: Network) -> list[Channel]:
    """Return a simulated voltage channel for each phase of each supply bus that feeds lines."""
    channels = []
    for area in (area for area in split_into_areas(network) if area.lines):
        supply = area.supply
        name = _meter_name(network, f"bus.{supply.bus}", f"Bus.{area.name}", area.name)
        for terminal in supply_terminals(supply):
            channels.append(Channel(name, terminal_label(terminal), (supply.bus, terminal), None))
    return channels


def supply_terminals(supply: Supply) -> list[Terminal]:
    """Return a busbar's conductor pairs: each phase to neutral, or to the next if three-wire."""
    return [(p, (p + 1) % 3 if supply.three_wire else NEUTRAL) for p in supply.phases]


def meter_numbers(channels: list[Channel]) -> np.ndarray:
    """Return the number of each channel's meter, from 0 in order of appearance."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(channel.meter, len(numbers)) for channel in channels])


def street_order(network: Network, channels: list[Channel]) -> np.ndarray:
    """Return each meter channel's position in a depth-first walk of the network from its supplies.

    Channels that are close together on a feeder get close positions.
    """
    neighbours = defaultdict(list)
    for line in network.lines:
        neighbours[line.from_bus].append(line.to_bus)
        neighbours[line.to_bus].append(line.from_bus)
    rank: dict[str, int] = {}
    waiting = [supply.bus for supply in reversed(network.supplies)]
    while waiting:
        if (bus := waiting.pop()) not in rank:
            rank[bus] = len(rank)
            # Dead ends come off the stack first: a joint's houses, then the next joint.
            waiting += sorted(neighbours[bus], key=lambda other: -len(neighbours[other]))
    return np.argsort([rank.get(c.port[0], 0) for c in channels], kind="stable").argsort()


def _meter_name(network: Network, key: str, *preferred: str) -> str:
    """Return a name in `network.aliases` that refers to the element `key` and to no other.

    The `preferred` names are tried first.
    """
    fitting = (
        name
        for name in (*preferred, *network.aliases)
        if network.aliases.get(name.lower()) == [key]
    )
    return next(fitting)
