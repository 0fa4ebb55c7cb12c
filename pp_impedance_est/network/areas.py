"""Cuts a network at its transformers and regulators into areas, and applies corrections."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from .neutrals import SOLID_SIEMENS, changed_border
from .tables import (
    NEUTRAL,
    Corrections,
    Customer,
    Earth,
    Line,
    LineChange,
    Network,
    Shunt,
    Supply,
    on_phase,
    on_primary_phases,
)
from .topology import islands


@dataclass(frozen=True, eq=False)
class Area:
    """The lines and customers that one transformer or source feeds.

    An area further downstream appears here as one customer.
    """

    name: str
    supplies: tuple[Supply, ...]
    buses: frozenset[str]
    lines: tuple[Line, ...]
    customers: tuple[Customer, ...]
    shunts: tuple[Shunt, ...]
    shares_upstream: bool  # the model has other demand behind this area's busbar
    open_switches: tuple[Line, ...] = ()  # with both ends in the area
    earths: tuple[Earth, ...] = ()
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by bus
    cut_from: str = ""  # in a section: the busbar of its whole area
    route_error_volt: float = 0.0  # the error that an inferred or missing route may cause

    @property
    def supply(self) -> Supply:
        """Return the area's first supply, which is usually its only one."""
        return self.supplies[0]

    @property
    def part_key(self) -> str:
        """Return a key that identifies this subnetwork within the model, the same in any run."""
        return f"{self.supply.section}.{self.supply.bus}"

    @property
    def is_drawn(self) -> bool:
        """Return whether any line was inferred from the readings instead of given by the model."""
        return any(line.drawn for line in self.lines)

    @property
    def solvable_supplies(self) -> bool:
        """Return whether all the area's infeeds can be modelled as fed from one source voltage.

        A single one always can. Parallel ones need known mutual impedances, equal phases and
        wiring, and no regulator. Otherwise the reduced grid keeps only the first.
        """
        first = self.supply
        return len(self.supplies) == 1 or all(
            len(supply.mutual_ohm) == len(self.supplies) - 1
            and (supply.phases, supply.three_wire) == (first.phases, first.three_wire)
            and not supply.regulated
            for supply in self.supplies
        )


Tables = TypeVar("Tables", Area, Network)


def draw_key(supply: Supply, bus: str) -> str:
    """Return the key of the equivalent load at the upstream `bus` for all that `supply` feeds."""
    return f"section.{supply.section}.{bus}" if supply.section else f"area.{supply.bus}.{bus}"


def split_into_areas(network: Network) -> list[Area]:
    """Cut the network at its transformers and regulators, and return the supplied areas.

    Each area comes before the areas that it feeds, and holds each of them as an equivalent load.
    Buses that no supply reaches are left out.
    """
    buses = [supply.bus for supply in network.supplies] + list(network.bus_names)
    leader_of = islands(buses, [(line.from_bus, line.to_bus) for line in network.lines])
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
                phase_fixed=len(draw.phases) == 3 or len(network.transformers_of(supply)) != 1,
            )
            for draw in supply.draws
        ]
    parts: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for bus, leader in leader_of.items():
        parts[leader]["buses"].append(bus)
    for line in network.lines:
        parts[leader_of[line.from_bus]]["lines"].append(line)
    for line in network.open_switches:
        if line.from_bus in leader_of and leader_of[line.from_bus] == leader_of.get(line.to_bus):
            parts[leader_of[line.from_bus]]["open"].append(line)
    for table, rows in (
        ("supplies", network.supplies),
        ("customers", customers),
        ("shunts", network.shunts),
        ("earths", network.earths),
    ):
        for row in rows:
            parts[leader_of[row.bus]][table].append(row)

    areas: dict[str, Area] = {}
    for leader, part in parts.items():
        if not part["supplies"]:
            continue
        above = [areas.get(leader_of[draw.bus]) for draw in part["supplies"][0].draws]
        areas[leader] = Area(
            network.bus_names[leader],
            tuple(part["supplies"]),
            frozenset(part["buses"]),
            tuple(part["lines"]),
            tuple(part["customers"]),
            tuple(part["shunts"]),
            any(a is None or a.shares_upstream or _sags_with_other_demand(a) for a in above),
            tuple(part["open"]),
            tuple(part["earths"]),
            {bus: network.coordinates[bus] for bus in part["buses"] if bus in network.coordinates},
        )
    return list(areas.values())


def _sags_with_other_demand(area: Area) -> bool:
    """Return whether other demand in this upstream area moves the voltage of an area that it feeds.

    That takes a second customer or a shunt, and some impedance in the lines or the supply.
    """
    stiff = not area.lines and area.supply.stiff
    return (len(area.customers) > 1 or bool(area.shunts)) and not stiff


def with_earthing_scaled(area: Area, factor: float) -> Area:
    """Return the area with the admittance of every earth, except solid ones, times `factor`.

    The result reduces to the same buses and segments.
    """
    earths = (
        earth
        if abs(earth.y_siemens) >= SOLID_SIEMENS
        else Earth(earth.bus, earth.y_siemens * factor)
        for earth in area.earths
    )
    return replace(area, earths=tuple(earths))


def apply_corrections(area: Tables, corrections: Corrections) -> Tables:
    """Return an area or a network with corrected impedances, phases, connections and switches.

    Of a transformer's corrections, only the primary's phases are applied. No element is added.
    """
    were_open = {line.key for line in area.open_switches}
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
            line = _with_line_change(line, change)
        closed = corrections.switches.get(line.key, line.key not in were_open)
        (lines if closed else opened).append(line)
    customers = tuple(
        replace(c, terminals=corrections.terminals[c.key]) if c.key in corrections.terminals else c
        for c in area.customers
    )
    return replace(
        area,
        supplies=tuple(_with_primary_moved(supply, corrections) for supply in area.supplies),
        lines=tuple(lines),
        customers=customers,
        open_switches=tuple(opened),
    )


def with_added_elements(network: Network, corrections: Corrections) -> Network:
    """Return the network with the lines and customers that `corrections` adds, and no other edit.

    These are the lines inferred from the readings and the customers of the meter list. Customers
    that those lines feed move to their new buses, and lumped loads that are replaced are removed.
    """
    if not corrections.adds_anything:
        return network
    buses = corrections.new_buses
    customers = {c.key: c for c in network.customers if c.key not in corrections.lumps}
    base_volt = {bus: network.bus_nominal_volt[new.busbar] for bus, new in buses.items()}
    return replace(
        network,
        lines=(*network.lines, *corrections.new_lines.values()),
        customers=tuple((customers | corrections.placed).values()),
        bus_names=network.bus_names | {bus: bus for bus in buses},
        bus_nominal_volt=network.bus_nominal_volt | base_volt,
        coordinates=network.coordinates | {bus: new.xy for bus, new in buses.items() if new.xy},
    )


def _with_primary_moved(supply: Supply, corrections: Corrections) -> Supply:
    """Return the supply with its transformer's primary on the corrected phases, if they change."""
    change = corrections.transformers.get(supply.element_keys[0]) if supply.element_keys else None
    if not change or not change.primary_phases:
        return supply
    return replace(supply, draws=(on_primary_phases(supply.draws[0], change.primary_phases),))


def _with_line_change(line: Line, change: LineChange) -> Line:
    """Return the line with its new impedance, and with charging scaled to its new length."""
    factor = change.stretch
    z_border, y_border = line.z_border_ohm, line.y_border_siemens
    return replace(
        line,
        z_ohm=change.z_ohm,
        y_siemens=line.y_siemens * factor,
        z_border_ohm=z_border
        if z_border is None
        else changed_border(change.z_ohm, line.z_ohm, z_border),
        y_border_siemens=y_border if y_border is None else y_border * factor,
    )
