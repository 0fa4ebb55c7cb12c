"""Finds areas whose record has no route: each home is at the busbar, or one line from it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from ...fitting.routes.shared import AT_ROOT, MAX_LOW_VOLTAGE_VOLT
from ...meters.bound.measurements import FEED, Measurements
from ...network.areas import Area
from ...network.tables import Customer, Line
from ...network.topology import spanning_tree


@dataclass(frozen=True, eq=False)
class Home:
    """The customers at the end of one service, or one metered customer that has none yet."""

    customers: tuple[Customer, ...]
    service: Line | None = None

    @property
    def bus(self) -> str:
        """Return the bus at which this home's customers are connected."""
        return self.customers[0].bus


@dataclass(frozen=True, eq=False)
class Star:
    """An area with no recorded route: each home is at the busbar, or one line away from it."""

    area: Area
    root: str  # the busbar, or a bus joined to it by switches alone
    homes: tuple[Home, ...]

    @classmethod
    def of(cls, area: Area, metered: Collection[str]) -> Star | None:
        """Return the area as a `Star` if each home is at the busbar or one line from it, else None.

        Switches, and mains that were inferred from the readings, do not count as lines. It is None
        too for an area with no homes, a ring, several supplies or more than low voltage, and for a
        section of a split area. A customer at the busbar is a home only if its key is in `metered`.
        """
        if (
            len(area.supplies) > 1
            or area.cut_from
            or area.supply.nominal_volt > MAX_LOW_VOLTAGE_VOLT
        ):
            return None
        tree = spanning_tree([area.supply.bus], [(ln.from_bus, ln.to_bus) for ln in area.lines])
        if len(area.lines) >= len(tree):  # a ring
            return None
        roots, homes, served = set(), [], defaultdict(list)
        for customer in area.customers:
            bus, cables = customer.bus, list[Line]()
            while (link := tree[bus]) and area.lines[link[1]].adjustable:
                bus, cables = link[0], [*cables, area.lines[link[1]]]
                if len(cables) > 1 and not cables[-1].drawn:
                    return None
            if cables and customer.kind == "area":
                return None
            if cables:
                served[cables[0]].append(customer)
            elif customer.key in metered and customer.kind != "capacitor":
                homes.append(Home((customer,)))
            else:
                continue
            roots.add(bus)
        homes += [Home(tuple(customers), service) for service, customers in served.items()]
        if len(roots) != 1 or _has_cable_above(root := roots.pop(), tree, area):
            return None
        return cls(area, root, tuple(homes))

    @property
    def is_drawn(self) -> bool:
        """Return whether any home's service line was inferred from the readings."""
        return any(home.service and home.service.drawn for home in self.homes)

    @property
    def is_bare(self) -> bool:
        """Return whether any home is connected straight to the busbar, with no service line."""
        return any(home.service is None for home in self.homes)

    def home_of(self, data: Measurements) -> dict[str, int]:
        """Return the index of the home that each load or voltmeter belongs to, by element key.

        An element at the busbar that is no home, such as a busbar meter or a downstream subnetwork,
        gets `AT_ROOT`.
        """
        by_bus = {home.bus: k for k, home in enumerate(self.homes) if home.service}
        found = {c.key: k for k, home in enumerate(self.homes) for c in home.customers}
        at_root = {self.root, self.area.supply.bus}
        for channel in (*data.loads, *data.voltmeters):
            if (bus := channel.port[0]) in by_bus:
                found.setdefault(channel.key, by_bus[bus])
            elif bus in at_root or channel.key == FEED:
                found.setdefault(channel.key, AT_ROOT)
        return found


def _has_cable_above(bus: str, tree: dict[str, tuple[str, int] | None], area: Area) -> bool:
    """Return whether a line with an adjustable impedance lies between a bus and the area's busbar.

    `tree` gives each bus's parent bus and the index of the line to it.
    """
    while link := tree[bus]:
        if area.lines[link[1]].adjustable:
            return True
        bus = link[0]
    return False
