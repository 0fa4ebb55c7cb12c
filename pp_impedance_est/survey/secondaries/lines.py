"""Turns a drawn tree into named lines and buses."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from ...fitting.routes.shared import unit_cable_ohm
from ...network.areas import Area
from ...network.tables import NEUTRAL, Customer, Drawn, Line, Network, Terminal
from .stars import Home, Star

# Self resistances, by which a drawn line gets a length: 120 mm² of aluminium, and 35 mm².
MAIN_OHM_PER_M, SERVICE_OHM_PER_M = 0.5e-3, 1.7e-3
SERVICE_X_OVER_R = 0.15  # a thin cable is mostly resistance
USUAL_SERVICE_OHM = 0.03  # about 18 m of such a service
MIN_OHM = 1e-3  # 2 m of a main; a record of zero could not be corrected by a factor


@dataclass(frozen=True, eq=False)
class Sketch:
    """A tree found from the readings: each branch's homes, resistance and bootstrap support."""

    behind: np.ndarray  # [branch, home]
    r_ohm: np.ndarray
    support: np.ndarray
    x_over_r: float  # of the mains

    @cached_property
    def recorded_ohm(self) -> np.ndarray:
        """Return each inferred line's resistance shrunk toward the median, for use as a prior mean.

        It is the geometric mean of the estimate and the median of its kind, service or main, and at
        least half that median. The estimator learns how wrong its prior means are, so values that
        already fit the readings would make it sure of every line.
        """
        is_service, recorded_ohm = self.behind.sum(axis=1) == 1, self.r_ohm.copy()
        for kind in (is_service, ~is_service):
            usual_ohm = max(np.median(self.r_ohm[kind]), MIN_OHM) if kind.any() else 0
            recorded_ohm[kind] = np.sqrt(usual_ohm * self.r_ohm[kind].clip(usual_ohm / 4))
        return recorded_ohm


class LineBuilder:
    """A builder that adds drawn lines to areas, and gives their new buses unique names."""

    def __init__(self, network: Network, has_three_phase_lines_only: bool) -> None:
        """Keep the network to add inferred lines to, and whether all lines need three phases."""
        self._network, self._all_phases = network, has_three_phase_lines_only
        self._new_buses: dict[str, str] = {}  # the root of each

    @cached_property
    def _taken_names(self) -> set[str]:
        """Return the set of bus and line names in use, in lower case. New buses are added to it."""
        network = self._network
        names = [*network.bus_names, *network.bus_names.values(), *network.idle_lines.values()]
        return {name.lower() for name in (*names, *(line.name for line in network.lines))}

    @property
    def network(self) -> Network:
        """Return the network with the names and base voltages of the buses made so far added."""
        old, new = self._network, self._new_buses
        base_volt = {bus: old.bus_nominal_volt[root] for bus, root in new.items()}
        return replace(
            old,
            bus_names=old.bus_names | {bus: bus for bus in new},
            bus_nominal_volt=old.bus_nominal_volt | base_volt,
        )

    def _new_bus(self, stem: str, root: str, reusable: set[str] | None = None) -> str:
        """Register a new bus at the voltage level of `root`, and return its name, based on `stem`.

        The name is safe in every model format, and unused also with the prefix "drawn_". Names in
        `reusable` may be taken again.
        """
        stem = unicodedata.normalize("NFKD", stem).encode("ascii", "ignore").decode().lower()
        stem = re.sub(r"[^\w-]", "_", stem) or "home"
        names = (f"{stem}_{number}" if number else stem for number in count())
        bus = next(
            name
            for name in names
            if name in (reusable or ()) or self._taken_names.isdisjoint([name, f"drawn_{name}"])
        )
        self._taken_names.add(bus)
        self._new_buses[bus] = root
        return bus

    def with_tree(self, star: Star, sketch: Sketch, terminals: Mapping[int, Terminal]) -> Area:
        """Return `star.area` with its services and inferred mains replaced by a new tree of lines.

        `sketch` gives each branch's resistance and the homes behind it. Buses are added where it
        branches. A home from the meter list with no given phase is connected as in `terminals`,
        which is keyed by home index.
        """
        area, services = star.area, {home.service for home in star.homes}
        old_mains = [line for line in area.lines if line.drawn and line not in services]
        old_joints = {line.to_bus for line in old_mains}
        kept = [line for line in area.lines if line not in services and line not in old_mains]
        lines, customers, joints = [], {c.key: c for c in area.customers}, count(1)
        joint_of = [star.root] * len(star.homes)
        for k in np.argsort(-sketch.behind.sum(axis=1), kind="stable").tolist():
            homes, r_ohm = np.flatnonzero(sketch.behind[k]).tolist(), sketch.recorded_ohm[k]
            above = joint_of[homes[0]]
            if len(homes) > 1:
                bus = self._new_bus(f"{area.name}_joint{next(joints)}", star.root, old_joints)
                z_ohm, drawn = r_ohm * unit_cable_ohm(sketch.x_over_r), Drawn(sketch.support[k])
                lines.append(_drawn_line(above, bus, area.supply.phases, z_ohm, drawn))
                joint_of = [bus if h in homes else joint for h, joint in enumerate(joint_of)]
            else:
                home = _on_terminal(star.homes[homes[0]], terminals.get(homes[0]))
                lines.append(service := self._service(area, home, above, r_ohm, star.root))
                customers |= {c.key: replace(c, bus=service.to_bus) for c in home.customers}
        area = replace(area, buses=area.buses - old_joints, lines=tuple(kept))
        return _with_lines(area, lines, list(customers.values()))

    def with_services(self, area: Area, loose: Sequence[Customer]) -> Area:
        """Return the area with each customer in `loose` moved behind a new, typical service line.

        The line starts at the customer's present bus. If the meter list gives coordinates but no
        bus, it starts at the nearest mains bus instead: one with coordinates, on a line with all of
        the area's phases, and with no customer of the user's model on it.
        """
        lines, customers = [], {customer.key: customer for customer in area.customers}
        mains = [line for line in area.lines if line.phases == area.supply.phases]
        spots = {bus for line in mains for bus in (line.from_bus, line.to_bus)} & set(
            area.coordinates
        )
        spots -= {customer.bus for customer in area.customers if not customer.listing}
        for customer in loose:
            joint, listing = customer.bus, customer.listing
            if listing and listing.xy and spots and not listing.names_bus:
                away = {
                    bus: np.hypot(*np.subtract(area.coordinates[bus], listing.xy)) for bus in spots
                }
                joint = min(sorted(away), key=away.__getitem__)
            lines.append(self._service(area, Home((customer,)), joint, USUAL_SERVICE_OHM, joint))
            customers[customer.key] = replace(customer, bus=lines[-1].to_bus)
        return _with_lines(area, lines, list(customers.values()))

    def _service(self, area: Area, home: Home, joint: str, r_ohm: float, root: str) -> Line:
        """Return a service line of resistance `r_ohm` from the bus `joint` to a home.

        If the user's model has a service for the home, it is rescaled and reconnected, and keeps
        its name and cable type. A service that was inferred earlier is made anew, to the same bus.
        A home with none gets a new line and a new bus. `root` is the bus from which the user's
        model feeds the home.
        """
        old, drawn = home.service, Drawn(1.0, 0.0, root)
        if old and (old.drawn is None or old.drawn.recorded_share):
            factor = r_ohm * len(old.phases) / old.z_ohm.trace().real
            drawn = old.drawn or Drawn(1.0, 1.0, root)
            drawn = drawn._replace(recorded_share=drawn.recorded_share / factor)
            return replace(
                old, from_bus=joint, to_bus=home.bus, z_ohm=factor * old.z_ohm, drawn=drawn
            )
        phases = {phase for c in home.customers for terminal in c.terminals for phase in terminal}
        phases = set(area.supply.phases) if self._all_phases else phases - {NEUTRAL}
        bus = home.bus if old else self._new_bus(home.customers[0].name, root)
        z_ohm = r_ohm * unit_cable_ohm(SERVICE_X_OVER_R)
        return _drawn_line(joint, bus, tuple(sorted(phases)), z_ohm, (old and old.drawn) or drawn)


def _on_terminal(home: Home, terminal: Terminal | None) -> Home:
    """Return the home connected to `terminal`, if it is from the meter list with no given phase.

    Otherwise, or with `terminal` None, the home is unchanged.
    """
    first = home.customers[0]
    if terminal is None or not first.listing or first.phase_known:
        return home
    return replace(home, customers=(replace(first, terminals=(terminal,)), *home.customers[1:]))


def _drawn_line(
    start: str, end: str, phases: tuple[int, ...], z_ohm: np.ndarray, drawn: Drawn
) -> Line:
    """Return a new line between two buses, with `z_ohm` on these phases, marked as inferred.

    Its length is that at which a typical cable has this resistance.
    """
    is_live = np.isin(range(3), phases)
    z_ohm, name = z_ohm * np.outer(is_live, is_live), f"drawn_{end}"
    line = Line(f"line.{name}", name, start, end, phases, z_ohm, 0 * z_ohm, 1.0, drawn=drawn)
    return with_usual_length(line)


def with_usual_length(line: Line) -> Line:
    """Return an inferred line with its length set so that a typical cable has its resistance."""
    ohm_per_m = SERVICE_OHM_PER_M if line.drawn and line.drawn.recorded_bus else MAIN_OHM_PER_M
    return replace(line, length_m=line.z_ohm.trace().real / len(line.phases) / ohm_per_m)


def _with_lines(area: Area, lines: list[Line], customers: list[Customer]) -> Area:
    """Return the area with `lines` and their buses added, and its customers replaced.

    New buses get coordinates from the meter list, or else between their neighbours if possible.
    """
    buses = area.buses | {line.to_bus for line in lines}
    known = {bus: xy for bus, xy in area.coordinates.items() if bus in buses}
    known |= {
        c.bus: c.listing.xy
        for c in customers
        if c.listing and c.listing.xy and c.bus not in area.buses
    }
    return replace(
        area,
        buses=buses,
        lines=(*area.lines, *lines),
        customers=tuple(customers),
        coordinates=_with_joints_placed(known, lines, {customer.bus for customer in customers}),
    )


def _with_joints_placed(
    known: dict[str, tuple[float, float]], lines: list[Line], homes: set[str]
) -> dict[str, tuple[float, float]]:
    """Return the `known` bus coordinates, plus interpolated ones for the other buses of `lines`.

    Each lies at the mean of its neighbours, weighted by the lines' inverse lengths. Nothing is
    added unless one of the lines ends at a known bus in `homes`.
    """
    buses = list(dict.fromkeys(bus for line in lines for bus in (line.from_bus, line.to_bus)))
    is_known = np.array([bus in known for bus in buses])
    if is_known.all() or not any(line.to_bus in known.keys() & homes for line in lines):
        return known
    index, laplacian = {bus: k for k, bus in enumerate(buses)}, np.zeros((len(buses), len(buses)))
    for line in lines:
        ends = np.ix_(*2 * [[index[line.from_bus], index[line.to_bus]]])
        laplacian[ends] += np.array([[1, -1], [-1, 1]]) / np.nan_to_num(line.length_m, nan=20)
    given = np.array([known[bus] for bus in buses if bus in known])
    free = laplacian[~is_known]
    found = np.linalg.lstsq(free[:, ~is_known], -free[:, is_known] @ given, rcond=None)[0]
    others = (bus for bus in buses if bus not in known)
    return known | {bus: (x, y) for bus, (x, y) in zip(others, found.tolist(), strict=True)}
