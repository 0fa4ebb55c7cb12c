"""Cuts a large area into sections, so that the work grows in step with its size.

Branches that leave one bus, their boundary, are coupled only through its voltage. Given that
voltage, each section is a separate area, and the lines above see it as a customer at the boundary.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from .areas import Area, draw_key
from .neutrals import SOLID_SIEMENS
from .tables import NEUTRAL, Customer, Draw, Line, Supply
from .topology import islands, spanning_tree

# Of the largest section allowed. Smaller branches are grouped, since each section costs a fit and
# needs enough meters to tell the voltage at its boundary.
MIN_SECTION_SHARE = 0.3


class Tree:
    """The spanning tree of an area's buses, rooted at its busbar."""

    def __init__(self, area: Area) -> None:
        """Build a spanning tree of the area's lines, with its root at the busbar."""
        self.area, self.root = area, area.supply.bus
        links = spanning_tree([self.root], [(ln.from_bus, ln.to_bus) for ln in area.lines])
        self.order = list(links)
        self.parent = {bus: link[0] for bus, link in links.items() if link}
        self.feeding = {bus: area.lines[link[1]] for bus, link in links.items() if link}
        self.children: dict[str, list[str]] = defaultdict(list)
        for bus, parent in self.parent.items():
            self.children[parent].append(bus)

    def path(self, bus: str) -> list[str]:
        """Return the buses from `bus` up to the busbar, both included."""
        buses = [bus]
        while buses[-1] != self.root:
            buses.append(self.parent[buses[-1]])
        return buses

    @cached_property
    def rings(self) -> list[tuple[str, list[str]]]:
        """Return, for each closed loop, its bus nearest to the busbar and a list of the others."""
        used, rings = {line.key for line in self.feeding.values()}, []
        for line in (line for line in self.area.lines if line.key not in used):
            one, other = self.path(line.from_bus), self.path(line.to_bus)
            shared = set(one) & set(other)
            top = next(bus for bus in one if bus in shared)
            rings.append((top, [bus for bus in one + other if bus not in shared]))
        return rings

    def supply_at(self, boundary: str, number: int) -> Supply:
        """Return the Thevenin equivalent that feeds subnetwork `number`, cut off at bus `boundary`.

        Its impedance is that of the area's supply plus the lines from the busbar to that bus.
        """
        supply = self.area.supply
        lines_ohm = sum(self.feeding[bus].z_ohm for bus in self.path(boundary)[:-1])
        return replace(
            supply,
            bus=boundary,
            z_ohm=supply.z_ohm + lines_ohm,
            transformer_z_ohm=np.zeros((3, 3), complex),
            element_keys=supply.element_keys * (boundary == self.root),
            draws=(Draw(boundary, supply.phases, np.eye(3), np.zeros(3, complex), supply.v_volt),),
            section=number,
        )

    def can_be_boundary(self, bus: str) -> bool:
        """Return whether the branches below this bus may be cut off as separate subnetworks.

        All their current must pass through it: it has every phase, lies inside no loop, and no
        current in the area returns through the earth. The busbar qualifies unless it is earthed
        through an impedance.
        """
        if bus == self.root:  # earth current bypasses any bus but a solidly earthed one
            earths = [earth for earth in self.area.earths if earth.bus == bus]
            return all(abs(earth.y_siemens) >= SOLID_SIEMENS for earth in earths)
        has_all_phases = self.feeding[bus].phases == self.area.supply.phases
        in_ring = any(bus in buses for _, buses in self.rings)
        return has_all_phases and not in_ring and not self.area.earths

    def branches(self, bus: str) -> list[list[str]]:
        """Return the children of `bus` in groups; children that a loop joins are one group."""
        children = self.children[bus]
        ends = ([b for b in buses if b in children] for top, buses in self.rings if top == bus)
        groups = defaultdict(list)
        for child, first in islands(
            children, [(pair[0], pair[-1]) for pair in ends if pair]
        ).items():
            groups[first].append(child)
        return list(groups.values())


def terminals_in(area: Area) -> int:
    """Return the number of customer terminals in the area; a three-phase customer has three."""
    return sum(len(customer.terminals) for customer in area.customers)


def sections_of(area: Area, largest: int) -> list[Area]:
    """Cut an area into subnetworks (sections) of at most about `largest` customer terminals.

    Upstream sections come first. The first keeps the area's supply, and has no lines if all
    branches leave the busbar. A section stays larger where the lines allow no cut, and an area with
    several supplies stays whole.
    """
    if terminals_in(area) <= largest or len(area.supplies) > 1:
        return [area]
    tree = Tree(area)
    if not (cuts := _choose_cuts(tree, largest)[::-1]):
        return [area]
    starts = {bus: number for number, (_, buses) in enumerate(cuts, start=1) for bus in buses}
    owner = {tree.root: 0}
    for bus in tree.order[1:]:
        owner[bus] = starts.get(bus, owner[tree.parent[bus]])
    supplies = [
        area.supply,
        *(tree.supply_at(boundary, k) for k, (boundary, _) in enumerate(cuts, start=1)),
    ]
    buses: list[set[str]] = [{supply.bus} for supply in supplies]
    for bus, number in owner.items():
        buses[number].add(bus)
    # With no line left at the top, what stands at the busbar is estimated with a section.
    home = owner if len(buses[0]) > 1 else owner | {tree.root: 1}
    lines, customers = defaultdict(list), defaultdict(list)
    for line in area.lines:
        lines[max(owner[line.from_bus], owner[line.to_bus])].append(line)
    for customer in area.customers:
        customers[home[customer.bus]].append(customer)
    for supply in supplies[1:]:
        customers[owner[supply.bus]].append(as_customer(supply))
    return [
        replace(
            part_of(area, buses[number], lines[number]),
            supplies=(supply,),
            customers=tuple(customers[number]),
            shunts=tuple(shunt for shunt in area.shunts if home[shunt.bus] == number),
            shares_upstream=area.shares_upstream or bool(number),
        )
        for number, supply in enumerate(supplies)
    ]


def _choose_cuts(tree: Tree, largest: int) -> list[tuple[str, list[str]]]:
    """Return where to cut the tree into subnetworks of at most about `largest` customer terminals.

    Each cut is a bus and those of its children that start the subnetwork. Small branches at a bus
    are grouped, and downstream cuts come first.
    """
    size: Counter[str] = Counter()
    for customer in tree.area.customers:
        size[customer.bus] += len(customer.terminals)
    cuts: list[tuple[str, list[str]]] = []
    for bus in reversed(tree.order):
        size[bus] += sum(size[child] for child in tree.children.get(bus, ()))
        if size[bus] <= largest or not tree.can_be_boundary(bus):
            continue
        sizes = {
            tuple(branch): sum(size[child] for child in branch) for branch in tree.branches(bus)
        }
        # Readings cannot split the lines on either side of a bus that only passes current on.
        if bus != tree.root and size[bus] in sizes.values():
            continue
        groups, rest = _group_branches(sizes, MIN_SECTION_SHARE * largest)
        if bus == tree.root and groups:
            groups[-1] += rest
        if len(groups) > (bus == tree.root):
            cuts += [(bus, group) for group in groups]
            # Each section that is cut off remains as one three-phase customer.
            size[bus] += 3 * len(groups) - sum(size[child] for group in groups for child in group)
    return cuts


def _group_branches(
    sizes: Mapping[tuple[str, ...], int], min_size: float
) -> tuple[list[list[str]], list[str]]:
    """Pack branches, largest first, into groups whose sizes add up to at least `min_size`.

    Return each group's buses, and the buses of the branches left over.
    """
    groups: list[list[str]] = []
    rest: list[str] = []
    total = 0
    for branch in sorted(sizes, key=lambda buses: -sizes[buses]):
        rest, total = [*rest, *branch], total + sizes[branch]
        if total >= min_size:
            groups, rest, total = [*groups, rest], [], 0
    return groups, rest


def as_customer(supply: Supply) -> Customer:
    """Return the equivalent load that stands, upstream, for the subnetwork that `supply` feeds.

    It has no rated power: its power at each step comes from that subnetwork's readings.
    """
    terminals = tuple((phase, NEUTRAL) for phase in supply.phases)
    key = draw_key(supply, supply.bus)
    return Customer(key, "", "area", supply.bus, terminals, 0j, phase_fixed=True)


def part_of(area: Area, buses: Collection[str], lines: Collection[Line]) -> Area:
    """Return the area cut down to these buses and lines, with the elements at those buses."""
    return replace(
        area,
        buses=frozenset(buses),
        lines=tuple(lines),
        customers=tuple(customer for customer in area.customers if customer.bus in buses),
        shunts=tuple(shunt for shunt in area.shunts if shunt.bus in buses),
        open_switches=tuple(
            switch
            for switch in area.open_switches
            if switch.from_bus in buses and switch.to_bus in buses
        ),
        earths=tuple(earth for earth in area.earths if earth.bus in buses),
        coordinates={bus: area.coordinates[bus] for bus in buses if bus in area.coordinates},
        cut_from=area.supply.bus,
    )
