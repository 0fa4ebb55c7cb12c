"""Cuts a large area into sections, so that the work grows in step with its size.

Branches that leave one bus, their hub, meet only in its voltage. Given that voltage, each section
is an area of its own, and to the lines above it a customer at the hub.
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

SMALLEST_SHARE = 0.3  # of the largest section; smaller branches are put together


class Tree:
    """An area's buses as seen from its busbar."""

    def __init__(self, area: Area) -> None:
        self.area, self.root = area, area.supply.bus
        links = spanning_tree([self.root], [(ln.from_bus, ln.to_bus) for ln in area.lines])
        self.order = list(links)
        self.parent = {bus: link[0] for bus, link in links.items() if link}
        self.feeding = {bus: area.lines[link[1]] for bus, link in links.items() if link}
        self.children: dict[str, list[str]] = defaultdict(list)
        for bus, parent in self.parent.items():
            self.children[parent].append(bus)

    def path(self, bus: str) -> list[str]:
        """From this bus up to the busbar, both included."""
        buses = [bus]
        while buses[-1] != self.root:
            buses.append(self.parent[buses[-1]])
        return buses

    @cached_property
    def rings(self) -> list[tuple[str, list[str]]]:
        """For each closed loop, its bus nearest to the busbar, and its other buses."""
        used, rings = {line.key for line in self.feeding.values()}, []
        for line in (line for line in self.area.lines if line.key not in used):
            one, other = self.path(line.from_bus), self.path(line.to_bus)
            shared = set(one) & set(other)
            top = next(bus for bus in one if bus in shared)
            rings.append((top, [bus for bus in one + other if bus not in shared]))
        return rings

    def supply_at(self, hub: str, number: int) -> Supply:
        """What a section sees behind its hub."""
        supply = self.area.supply
        lines_ohm = sum(self.feeding[bus].z_ohm for bus in self.path(hub)[:-1])
        return replace(
            supply,
            bus=hub,
            z_ohm=supply.z_ohm + lines_ohm,
            transformer_z_ohm=np.zeros((3, 3), complex),
            element_keys=supply.element_keys * (hub == self.root),
            draws=(Draw(hub, supply.phases, np.eye(3), np.zeros(3, complex), supply.v_volt),),
            section=number,
        )

    def can_be_hub(self, bus: str) -> bool:
        if bus == self.root:  # current in the earth would pass by any hub but a solid earth
            earths = [own for own in self.area.earths if own.bus == bus]
            return all(abs(own.y_siemens) >= SOLID_SIEMENS for own in earths)
        has_all_phases = self.feeding[bus].phases == self.area.supply.phases
        in_ring = any(bus in buses for _, buses in self.rings)
        return has_all_phases and not in_ring and not self.area.earths

    def branches(self, bus: str) -> list[list[str]]:
        """The buses right below this one; those that a ring joins are one branch."""
        children = self.children[bus]
        ends = ([b for b in buses if b in children] for top, buses in self.rings if top == bus)
        groups = defaultdict(list)
        for child, first in islands(children, [(own[0], own[-1]) for own in ends if own]).items():
            groups[first].append(child)
        return list(groups.values())


def terminals_in(area: Area) -> int:
    return sum(len(customer.terminals) for customer in area.customers)


def sections_of(area: Area, largest: int) -> list[Area]:
    """From the top down, each with about `largest` terminals at most, where the lines allow it.

    The first has the area's own supply. It has no lines if all branches leave the busbar.
    """
    if terminals_in(area) <= largest or len(area.supplies) > 1:
        return [area]
    tree = Tree(area)
    if not (cuts := _cuts(tree, largest)[::-1]):
        return [area]
    starts = {bus: number for number, (_, buses) in enumerate(cuts, start=1) for bus in buses}
    owner = {tree.root: 0}
    for bus in tree.order[1:]:
        owner[bus] = starts.get(bus, owner[tree.parent[bus]])
    supplies = [area.supply, *(tree.supply_at(hub, k) for k, (hub, _) in enumerate(cuts, start=1))]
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
            shunts=tuple(own for own in area.shunts if home[own.bus] == number),
            shares_upstream=area.shares_upstream or bool(number),
        )
        for number, supply in enumerate(supplies)
    ]


def _cuts(tree: Tree, largest: int) -> list[tuple[str, list[str]]]:
    """From the bottom up: each section's hub, and its buses right below that."""
    size: Counter[str] = Counter()
    for customer in tree.area.customers:
        size[customer.bus] += len(customer.terminals)
    cuts: list[tuple[str, list[str]]] = []
    for bus in reversed(tree.order):
        size[bus] += sum(size[child] for child in tree.children.get(bus, ()))
        if size[bus] <= largest or not tree.can_be_hub(bus):
            continue
        sizes = {tuple(own): sum(size[child] for child in own) for own in tree.branches(bus)}
        # Readings cannot split the lines on either side of a bus that only passes current on.
        if bus != tree.root and size[bus] in sizes.values():
            continue
        groups, rest = _grouped(sizes, SMALLEST_SHARE * largest)
        if bus == tree.root and groups:
            groups[-1] += rest
        if len(groups) > (bus == tree.root):
            cuts += [(bus, own) for own in groups]
            size[bus] += 3 * len(groups) - sum(size[child] for own in groups for child in own)
    return cuts


def _grouped(
    sizes: Mapping[tuple[str, ...], int], least: float
) -> tuple[list[list[str]], list[str]]:
    """Branches in groups of at least this size, and those left over."""
    groups: list[list[str]] = []
    rest: list[str] = []
    total = 0
    for branch in sorted(sizes, key=lambda own: -sizes[own]):
        rest, total = [*rest, *branch], total + sizes[branch]
        if total >= least:
            groups, rest, total = [*groups, rest], [], 0
    return groups, rest


def as_customer(supply: Supply) -> Customer:
    """A section, to the lines above its hub."""
    terminals = tuple((phase, NEUTRAL) for phase in supply.phases)
    key = draw_key(supply, supply.bus)
    return Customer(key, "", "area", supply.bus, terminals, 0j, phase_fixed=True)


def part_of(area: Area, buses: Collection[str], lines: Collection[Line]) -> Area:
    """The area with nothing but these buses and lines."""
    return replace(
        area,
        buses=frozenset(buses),
        lines=tuple(lines),
        customers=tuple(own for own in area.customers if own.bus in buses),
        shunts=tuple(own for own in area.shunts if own.bus in buses),
        open_switches=tuple(
            own for own in area.open_switches if own.from_bus in buses and own.to_bus in buses
        ),
        earths=tuple(own for own in area.earths if own.bus in buses),
        coordinates={bus: area.coordinates[bus] for bus in buses if bus in area.coordinates},
        cut_from=area.supply.bus,
    )
