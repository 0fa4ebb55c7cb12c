"""Finds the phase of each single-phase customer, and the order of each three-phase meter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from ..meters.bound.binding import live_phases
from ..meters.bound.measurements import Measurements, Order, reordered
from ..network.tables import NEUTRAL, Line
from ..network.topology import spanning_tree
from .taps import Taps, memory

AS_RECORDED = (0, 1, 2)
ODDS_OF_RECORD = 10.0  # against each other phase, before the voltages are seen
SURE = 0.99
CAUTION = 3.0  # readings that count as one, since the model's own errors are no white noise


@dataclass(frozen=True, eq=False)
class Unit:
    """What can only move together: a meter, or a single-phase spur with all that is on it."""

    keys: tuple[str, ...]
    lines: tuple[Line, ...]
    orders: tuple[Order, ...]  # the recorded one first


@dataclass(frozen=True)
class Moves:
    """Relative to the record."""

    orders: Mapping[Unit, Order] = field(default_factory=dict)
    confidence: Mapping[Unit, float] = field(default_factory=dict, compare=False)
    unrecorded: frozenset[str] = field(default=frozenset(), compare=False)  # keys with no phase

    @property
    def line_phases(self) -> dict[str, int]:
        return {ln.key: order[ln.phases[0]] for u, order in self.orders.items() for ln in u.lines}

    def undone(self, data: Measurements) -> Measurements:
        """`data`, which has these moves, as recorded; a phase that the record lacks stays."""
        kept = {u: order for u, order in self.orders.items() if self.unrecorded.issuperset(u.keys)}
        return self.between(data, Moves(kept))

    def between(self, data: Measurements, wanted: Moves) -> Measurements:
        """`data`, which has these moves, with the wanted ones in their place."""
        orders: dict[str, Order] = {}
        line_phases: dict[str, int] = {}
        for unit in {*self.orders, *wanted.orders}:
            now, then = (moves.orders.get(unit, AS_RECORDED) for moves in (self, wanted))
            orders |= dict.fromkeys(unit.keys, tuple(then[now.index(p)] for p in range(3)))
            line_phases |= {line.key: then[line.phases[0]] for line in unit.lines}
        return data.rephased(orders, line_phases)


def units_of(data: Measurements) -> list[Unit]:
    area, live = data.area, live_phases(data.area)
    tree = spanning_tree([area.supply.bus], [(ln.from_bus, ln.to_bus) for ln in area.lines])
    spur: dict[str, str] = {}  # bus -> the first bus of the single-phase spur that it is on
    for bus, link in tree.items():
        if link and len(live[bus]) == 1 and (link[0] in spur or len(live[link[0]]) > 1):
            spur[bus] = spur.get(link[0], bus)
    lines = defaultdict(list)
    for line in area.lines:
        for top in {spur[bus] for bus in (line.from_bus, line.to_bus) if bus in spur}:
            lines[top].append(line)
    # A capacitor, a transformer or a flow meter would have to move too.
    tied = {shunt.bus for shunt in area.shunts} | {flow.bus for flow in data.flows}
    tied |= {c.bus for c in area.customers if c.kind in ("area", "capacitor")}
    held = {spur[bus] for bus in tied if bus in spur}
    held |= {top for top in lines if len(lines[top]) > list(spur.values()).count(top)}

    members = defaultdict(list)
    for channel in (*data.loads, *data.voltmeters):
        members[spur.get(channel.port[0], channel.key)].append(channel)
    units = []
    for name, channels in members.items():
        if name in held or not any(c.share == 1 for c in set(channels) & set(data.voltmeters)):
            continue
        link = tree[name] if name in lines else None
        phases = live[link[0] if link else channels[0].port[0]]
        distinct: dict[tuple, Order] = {}
        for order in permutations(range(3)):
            terminals = tuple(frozenset(reordered(c.port[1], order)) for c in channels)
            if all(terminal - {NEUTRAL} <= phases for terminal in terminals):
                distinct.setdefault(terminals, order)
        keys = tuple(dict.fromkeys(channel.key for channel in channels))
        if len(distinct) > 1:
            units.append(Unit(keys, tuple(lines.get(name, ())), tuple(distinct.values())))
    return units


def identified(taps: Taps, recorded: Measurements, units: list[Unit]) -> Moves:
    """Every unit is judged afresh, so a move that the better model does not bear out is undone."""
    orders, confidence = {}, {}
    for unit in units:
        cost = np.r_[0.0, np.full(len(unit.orders) - 1, np.log(ODDS_OF_RECORD))]
        for row in (row for key in unit.keys for row in recorded.rows_of(key)):
            terminal = recorded.voltmeters[row].port[1]
            if found := taps.mismatch(row, [reordered(terminal, order) for order in unit.orders]):
                lag = np.clip(memory(found.residual[:, found.variance.argmin()]), 0, 0.95)
                cost += found.count / CAUTION * (1 - lag) / (1 + lag) * np.log(found.variance) / 2
        best, odds = int(cost.argmin()), np.exp(cost.min() - cost)
        chosen = best if 1 / odds.sum() > SURE else 0
        confidence[unit] = float(odds[chosen] / odds.sum())
        if chosen:
            orders[unit] = unit.orders[chosen]
    return Moves(orders, confidence)
