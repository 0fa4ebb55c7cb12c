"""Reduces an area to the segments that its meters can tell apart, and spreads results back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .areas import Area
from .tables import NEUTRAL, Line, LineChange, Supply, Terminal
from .topology import spanning_tree

NEGLIGIBLE_PU = 1e-7  # charging that moves no voltage by more than this is left out


@dataclass(frozen=True, eq=False)
class Segment:
    """Lines in series. `z_ohm` is the part that may be corrected, `z_fixed_ohm` the rest."""

    from_bus: int
    to_bus: int
    phases: tuple[int, ...]
    lines: tuple[Line, ...]
    free_lines: tuple[Line, ...]
    z_ohm: np.ndarray
    z_fixed_ohm: np.ndarray
    is_service: bool = False


@dataclass(frozen=True, eq=False)
class Grid:
    """A reduced area. Bus 0 is the busbar, and segment 0 the supply's impedance in front of it.

    Segment k feeds bus k, and its parent bus comes before it; further segments close loops.
    """

    supply: Supply
    buses: tuple[str, ...]
    segments: tuple[Segment, ...]
    shunt_siemens: np.ndarray  # by bus

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus: k for k, bus in enumerate(self.buses)}

    @property
    def radial(self) -> bool:
        return len(self.segments) == len(self.buses)

    @cached_property
    def z_ohm(self) -> np.ndarray:
        return np.array([segment.z_ohm + segment.z_fixed_ohm for segment in self.segments])

    @cached_property
    def on_path(self) -> np.ndarray:
        """[segment, bus]: whether the segment lies on the tree's path from the source."""
        on_path = np.zeros((len(self.buses), len(self.segments)), dtype=bool)
        for bus, segment in enumerate(self.segments[: len(self.buses)]):
            if bus:
                on_path[bus] = on_path[segment.from_bus]
            on_path[bus, bus] = True
        return on_path.T


def reduce(
    area: Area,
    terminals: Iterable[tuple[str, Terminal]] = (),
    fixed: Collection[str] = (),
) -> Grid:
    """Drops dead ends, merges series lines and makes a single-phase service one conductor.

    The customers' terminals and the further `terminals` keep their voltages. Lines whose key is
    in `fixed` count as known.
    """
    used: dict[str, set[int]] = defaultdict(set)
    for bus, terminal in [*terminals, *((c.bus, t) for c in area.customers for t in c.terminals)]:
        used[bus].update(set(terminal) - {NEUTRAL})
    shunts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((3, 3), complex))
    for shunt in area.shunts:
        shunts[shunt.bus] += shunt.y_siemens
        used[shunt.bus].update(np.flatnonzero(shunt.y_siemens.diagonal()).tolist())
    kept = {area.supply.bus, *used}
    around: dict[str, list[Line]] = defaultdict(list)
    for line in area.lines:
        charged = line.y_siemens.any()
        for bus in (line.from_bus, line.to_bus):
            around[bus].append(line)
            if charged:
                shunts[bus] += line.y_siemens / 2

    _drop_dead_ends(around, kept, shunts)
    runs = _series_runs(area.supply.bus, around, kept, shunts)
    grid = _ordered_grid(area.supply, runs, shunts, fixed)
    return _with_services(grid, area, used)


def _drop_dead_ends(
    around: dict[str, list[Line]], kept: set[str], shunts: dict[str, np.ndarray]
) -> None:
    ends = [bus for bus, lines in around.items() if len(lines) == 1 and bus not in kept]
    for bus in ends:
        (line,) = around.pop(bus)
        above = line.other_end(bus)
        around[above].remove(line)
        if bus in shunts:
            y_siemens = shunts.pop(bus)
            shunts[above] += np.linalg.solve(np.eye(3) + y_siemens @ line.z_ohm, y_siemens)
        if len(around[above]) == 1 and above not in kept:
            ends.append(above)


def _series_runs(
    busbar: str, around: dict[str, list[Line]], kept: set[str], shunts: dict[str, np.ndarray]
) -> list[tuple[str, str, list[Line]]]:
    def passes_through(bus: str) -> bool:
        lines = around[bus]
        if bus in kept or len(lines) != 2 or lines[0].phases != lines[1].phases:
            return False
        return bus not in shunts or _can_move(shunts[bus], lines[0].z_ohm + lines[1].z_ohm)

    walked: set[str] = set()
    runs, junctions = [], [busbar]
    for start in junctions:
        for line in around[start]:
            if line.key in walked:
                continue
            lines, buses = [line], [line.other_end(start)]
            while passes_through(buses[-1]):
                lines.append(next(other for other in around[buses[-1]] if other is not lines[-1]))
                buses.append(lines[-1].other_end(buses[-1]))
            walked.update(line.key for line in lines)
            _share_charging(start, buses, lines, shunts)
            junctions.append(buses[-1])
            if buses[-1] != start:  # a ring with nobody on it carries no current
                runs.append((start, buses[-1], lines))
    return runs


def _can_move(y_siemens: np.ndarray, z_ohm: np.ndarray) -> bool:
    """Moving charging along a line is exact to first order, which long MV cables outgrow."""
    return bool(np.abs(y_siemens).max() * np.abs(z_ohm).max() < 1e-5)


def _share_charging(
    start: str, buses: list[str], lines: list[Line], shunts: dict[str, np.ndarray]
) -> None:
    """Moves charging inside a run to its ends, in the shares that keep their voltages."""
    if not any(bus in shunts for bus in buses[:-1]):
        return
    reached_ohm = np.cumsum([line.z_ohm for line in lines], axis=0)
    far_shares = np.linalg.pinv(reached_ohm[-1]) @ reached_ohm[:-1]
    for bus, share in zip(buses, far_shares, strict=False):
        y_siemens = shunts.pop(bus, np.zeros((3, 3)))
        shunts[buses[-1]] += share @ y_siemens
        shunts[start] += y_siemens - share @ y_siemens


def _ordered_grid(
    supply: Supply,
    runs: list[tuple[str, str, list[Line]]],
    shunts: dict[str, np.ndarray],
    fixed: Collection[str],
) -> Grid:
    tree = spanning_tree([supply.bus], [run[:2] for run in runs])
    index = {bus: k for k, bus in enumerate(tree)}
    feeding = {link[1]: bus for bus, link in tree.items() if link}
    nothing = np.zeros((3, 3), complex)
    segments = [Segment(-1, 0, supply.phases, (), (), nothing, supply.z_ohm)]
    for k in [*feeding, *(k for k in range(len(runs)) if k not in feeding)]:
        start, end, lines = runs[k]
        if feeding.get(k) == start:
            start, end, lines = end, start, lines[::-1]
        free = tuple(line for line in lines if line.adjustable and line.key not in fixed)
        z_ohm = sum((line.z_ohm for line in free), nothing)
        z_fixed_ohm = sum((line.z_ohm for line in lines if line not in free), nothing)
        ends = index[start], index[end]
        segments.append(Segment(*ends, lines[0].phases, tuple(lines), free, z_ohm, z_fixed_ohm))
    shunt_siemens = np.array([shunts.get(bus, nothing) for bus in tree])
    grid = Grid(supply, tuple(tree), tuple(segments), shunt_siemens)
    largest_ohm = (np.abs(grid.z_ohm).max(axis=(1, 2)) @ grid.on_path).max()
    if np.abs(shunt_siemens).max(axis=(1, 2)).sum() * largest_ohm < NEGLIGIBLE_PU:
        return replace(grid, shunt_siemens=0 * shunt_siemens)
    return grid


def _with_services(grid: Grid, area: Area, used: dict[str, set[int]]) -> Grid:
    """Marks the segments that feed one customer, and strips the conductors they leave idle."""
    count = len(grid.buses)
    fed = [set(used.get(bus, ())) for bus in grid.buses]
    inhabited = {customer.bus for customer in area.customers}
    homes = [{bus} & inhabited for bus in grid.buses]
    looped = np.zeros(count, dtype=bool)
    for segment in grid.segments[count:]:
        looped[[segment.from_bus, segment.to_bus]] = True
    segments, shunts = list(grid.segments), grid.shunt_siemens.copy()
    whole = looped.copy()  # buses that need every conductor
    for bus in range(count - 1, 0, -1):
        segment, above = segments[bus], segments[bus].from_bus
        segment = replace(segment, is_service=len(homes[bus]) == 1 and not looped[bus])
        charging_pu = np.abs(grid.z_ohm[bus] @ shunts[bus]).max()
        if segment.is_service and len(fed[bus]) == 1 and not whole[bus] and charging_pu < 1e-6:
            (phase,) = fed[bus]
            only = np.diag(np.arange(3) == phase)
            segment = replace(
                segment,
                phases=(phase,),
                z_ohm=segment.z_ohm * only,
                z_fixed_ohm=segment.z_fixed_ohm * only,
            )
            shunts[above] += shunts[bus] * ~only
            shunts[bus] *= only
        else:
            whole[above] = True
        segments[bus] = segment
        fed[above] |= fed[bus]
        homes[above] |= homes[bus]
        looped[above] |= looped[bus]
    return replace(grid, segments=tuple(segments), shunt_siemens=shunts)


def spread(segment: Segment, z_ohm: np.ndarray, lengths_only: bool) -> dict[str, LineChange]:
    """New impedances for a segment's free lines, such that they add up to `z_ohm`."""
    old_ohm = segment.z_ohm.trace()
    if lengths_only:
        factor = float((z_ohm.trace() / old_ohm).real)
        return {line.key: LineChange(line.z_ohm * factor, factor) for line in segment.free_lines}
    changes = {}
    live = list(segment.phases)
    for line in segment.free_lines:
        own_ohm = line.z_ohm.diagonal()[live].sum()
        share = abs(own_ohm) / sum(abs(o.z_ohm.diagonal()[live].sum()) for o in segment.free_lines)
        parts = []
        for part in (np.real, np.imag):
            new = part(z_ohm) * (part(own_ohm) / part(old_ohm) if part(old_ohm) > 0 else share)
            if len(live) < len(line.phases):
                # Only one self impedance was seen: the idle conductors keep their proportions.
                pattern = part(line.z_ohm) if part(own_ohm) > 0 else np.abs(line.z_ohm)
                new = pattern * new.trace() / pattern.diagonal()[live].sum()
            parts.append(new)
        changes[line.key] = LineChange(parts[0] + 1j * parts[1], None)
    return changes
