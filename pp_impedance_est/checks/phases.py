"""Check for a single-phase customer on another phase, or a meter wired in another phase order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations

import numpy as np

from ..meters.bound.binding import live_phases
from ..meters.bound.measurements import FEED, Measurements, Order, reordered_terminal
from ..network.tables import NEUTRAL, Line, leading_phase
from ..network.topology import spanning_tree
from ..problem.case import Case
from .hypothesis import OVERDISPERSION, Diagnostics, Hypothesis, Proof

# Against each other phase, before the voltages are seen. They are low, since recorded phases are
# often wrong.
ODDS_OF_RECORD = 10.0


@dataclass(frozen=True, eq=False)
class PhaseGroup:
    """Customers that can only change phase together: one meter, or all on a single-phase spur."""

    keys: tuple[str, ...]
    lines: tuple[Line, ...]
    orders: tuple[Order, ...]  # the present one first


def wrong_phases(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose another phase or phase order for each meter whose voltages fit it better.

    Customers on one single-phase branch move together. The gain must outweigh the prior odds in
    favour of the input model's phases.
    """
    case, places = diagnostics.case, diagnostics.places
    if not _another_phase_fits(diagnostics):
        return
    for group in phase_groups(case.data):
        rows = [row for key in group.keys for row in case.data.rows_of(key)]
        ports = [case.data.voltmeters[row].port[1] for row in rows]
        moved = [
            [reordered_terminal(terminal, order) for terminal in ports] for order in group.orders
        ]
        place_index = np.array(
            [list(map(places.at, places.joint[rows], group_ports)) for group_ports in moved]
        )
        scores = places.gains[rows, place_index].sum(axis=1)
        if len(rows) > 1 and scores.max() > 0:  # a group's rows must not predict each other
            by_row = zip(rows, place_index.T, strict=True)
            scores = np.sum(
                [
                    places.gains_of(row, places.expected_without(rows, row_places))
                    for row, row_places in by_row
                ],
                axis=0,
            )
        scores = np.where(place_index.min(axis=1) < 0, -np.inf, scores - scores[0])
        recorded = [case.recorded.voltmeters[row].port[1] for row in rows]
        against = np.log(ODDS_OF_RECORD) * np.array(
            [group_ports != recorded for group_ports in moved]
        )
        odds = scores / OVERDISPERSION - against
        if best := int(odds.argmax()):
            confidence = float(1 / np.exp(odds - odds[best]).sum())
            edit = partial(with_phases, {group: group.orders[best]}, confidence)
            claim = f"phases {group.orders[best]}"
            prior = against[best] - against[0]
            yield Hypothesis(group.keys[0], claim, edit, scores[best], prior, Proof.PREDICTION)


def _another_phase_fits(diagnostics: Diagnostics) -> bool:
    """Return whether any measured voltage would fit better on another phase of its bus.

    Better means by over 1 in log likelihood. The bus is the one where its service leaves the mains.
    """
    places = diagnostics.places
    buses = np.array([bus for bus, _ in places.index])
    return bool((places.gains[places.joint[:, None] == buses] > 1).any())


def with_phases(orders: dict[PhaseGroup, Order], confidence: float, case: Case) -> Case:
    """Return the case with each group's customers and lines put in the given phase order.

    `confidence` is the probability that the new phases are right, and is stored for each customer.
    """
    by_key = {key: order for group, order in orders.items() for key in group.keys}
    by_line = {
        line.key: leading_phase([order[phase] for phase in line.phases])
        for group, order in orders.items()
        for line in group.lines
    }
    case = case.with_data(case.data.rephased(by_key, by_line))
    confidences = {**case.phase_confidence, **dict.fromkeys(by_key, confidence)}
    return replace(case, phase_confidence=confidences)


def phase_groups(data: Measurements) -> list[PhaseGroup]:
    """Return the groups of customers that can only change phase together, with their choices.

    A group is one meter, or all customers on one single-phase branch. Its choices are the distinct
    permutations of the phases, the present one first. It is left out if it has no other choice, has
    no voltage read by phase, or holds something whose phase is fixed, such as a capacitor.
    """
    area, live = data.area, live_phases(data.area)
    tree = spanning_tree([area.supply.bus], [(ln.from_bus, ln.to_bus) for ln in area.lines])
    wires = area.supply.single_phase_wires
    spur: dict[str, str] = {}  # bus -> the first bus of the single-phase spur that it is on
    for bus, link in tree.items():
        if link and len(live[bus]) == wires and (link[0] in spur or len(live[link[0]]) > wires):
            spur[bus] = spur.get(link[0], bus)
    lines = defaultdict(list)
    for line in area.lines:
        for top in {spur[bus] for bus in (line.from_bus, line.to_bus) if bus in spur}:
            lines[top].append(line)
    # A capacitor, a regulator or a flow meter would have to move too.
    tied = {shunt.bus for shunt in area.shunts} | {flow.bus for flow in data.flows}
    fixed = [c for c in area.customers if c.kind == "capacitor" or c.phase_fixed]
    tied |= {customer.bus for customer in fixed}
    immovable = {spur[bus] for bus in tied if bus in spur} | {FEED, *(c.key for c in fixed)}
    immovable |= {top for top in lines if len(lines[top]) > list(spur.values()).count(top)}

    members = defaultdict(list)
    for channel in (*data.loads, *data.voltmeters):
        members[spur.get(channel.port[0], channel.key)].append(channel)
    groups, voltmeters = [], set(data.voltmeters)
    for name, channels in members.items():
        if name in immovable or not any(c.share == 1 for c in voltmeters.intersection(channels)):
            continue
        link = tree[name] if name in lines else None
        phases = live[link[0] if link else channels[0].port[0]]
        distinct: dict[tuple, Order] = {}
        for order in permutations(range(3)):
            terminals = tuple(frozenset(reordered_terminal(c.port[1], order)) for c in channels)
            if all(terminal - {NEUTRAL} <= phases for terminal in terminals):
                distinct.setdefault(terminals, order)
        keys = tuple(dict.fromkeys(channel.key for channel in channels))
        if len(distinct) > 1:
            groups.append(PhaseGroup(keys, tuple(lines.get(name, ())), tuple(distinct.values())))
    return groups
