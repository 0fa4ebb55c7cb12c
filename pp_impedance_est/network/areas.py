"""Cuts a network at its transformers and regulators into areas."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

from .tables import NEUTRAL, Corrections, Customer, Line, Network, Shunt, Supply, on_phase
from .topology import islands


@dataclass(frozen=True, eq=False)
class Area:
    """Lines joined without a transformer. An area further down is one of its customers."""

    name: str
    supplies: tuple[Supply, ...]
    buses: frozenset[str]
    lines: tuple[Line, ...]
    customers: tuple[Customer, ...]
    shunts: tuple[Shunt, ...]
    shares_upstream: bool  # the model has other demand behind this area's busbar
    open_switches: tuple[Line, ...] = ()  # with both ends in the area

    @property
    def supply(self) -> Supply:
        return self.supplies[0]


def draw_key(supply: Supply, bus: str) -> str:
    """The key of the customer that stands for the area of `supply` at a bus above it."""
    return f"area.{supply.bus}.{bus}"


def split(network: Network) -> list[Area]:
    """The areas that have a supply, each before those that it feeds."""
    buses = [supply.bus for supply in network.supplies] + list(network.bus_names)
    head = islands(buses, [(line.from_bus, line.to_bus) for line in network.lines])
    customers = list(network.customers)
    for supply in network.supplies:
        customers += [
            Customer(
                draw_key(supply, draw.bus),
                f"area {network.bus_names[supply.bus]}",
                "area",
                draw.bus,
                tuple((phase, NEUTRAL) for phase in draw.phases),
                0j,
            )
            for draw in supply.draws
        ]
    parts: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for bus, leader in head.items():
        parts[leader]["buses"].append(bus)
    for line in network.lines:
        parts[head[line.from_bus]]["lines"].append(line)
    for line in network.open_switches:
        if line.from_bus in head and head[line.from_bus] == head.get(line.to_bus):
            parts[head[line.from_bus]]["open"].append(line)
    for table, rows in (
        ("supplies", network.supplies),
        ("customers", customers),
        ("shunts", network.shunts),
    ):
        for row in rows:
            parts[head[row.bus]][table].append(row)

    areas: dict[str, Area] = {}
    for leader, part in parts.items():
        if not part["supplies"]:
            continue
        above = [areas.get(head[draw.bus]) for draw in part["supplies"][0].draws]
        areas[leader] = Area(
            network.bus_names[leader],
            tuple(part["supplies"]),
            frozenset(part["buses"]),
            tuple(part["lines"]),
            tuple(part["customers"]),
            tuple(part["shunts"]),
            any(a is None or a.shares_upstream or _sags_with_others(a) for a in above),
            tuple(part["open"]),
        )
    return list(areas.values())


def _sags_with_others(area: Area) -> bool:
    stiff = not area.lines and area.supply.stiff
    return len(area.customers) > 1 and not stiff


def corrected(area: Area, corrections: Corrections) -> Area:
    """The area as it is once the corrections are made."""
    lines: list[Line] = []
    opened: list[Line] = []
    for line in (*area.lines, *area.open_switches):
        if line.key in corrections.reconnections:
            old, new = corrections.reconnections[line.key]
            line = (
                replace(line, from_bus=new) if line.from_bus == old else replace(line, to_bus=new)
            )
        if line.key in corrections.line_phases:
            line = on_phase(line, corrections.line_phases[line.key])
        if change := corrections.lines.get(line.key):
            charging = line.y_siemens * (change.length_factor or 1.0)
            line = replace(line, z_ohm=change.z_ohm, y_siemens=charging)
        closed = corrections.switches.get(
            line.key, all(line.key != s.key for s in area.open_switches)
        )
        (lines if closed else opened).append(line)
    customers = tuple(
        replace(c, terminals=corrections.terminals.get(c.key, c.terminals)) for c in area.customers
    )
    return replace(area, lines=tuple(lines), customers=customers, open_switches=tuple(opened))
