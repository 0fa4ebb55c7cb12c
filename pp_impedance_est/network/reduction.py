"""Reduces an area to the segments that readings can tell apart, and maps results back to lines."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from .areas import Area
from .grid import Grid, Segment
from .neutrals import SOLID_SIEMENS, bordered, four_wire_ohm
from .tables import NEUTRAL, Line, LineChange, Supply, Terminal
from .topology import spanning_tree

__all__ = ["Grid", "Segment", "divide_among_lines", "reduce_to_grid"]

# Charging that moves no voltage by more than this is left out: no meter resolves it, and a tree
# without shunts needs no factorisation.
NEGLIGIBLE_PU = 1e-7
# By phase: the entries of a 4 x 4 matrix that a service on that phase has.
_ONLY_PHASE = [np.outer(*2 * [np.isin(range(4), (phase, 3))]) for phase in range(3)]
_SELF_ONLY = [only[:3, :3].astype(complex) for only in _ONLY_PHASE]  # likewise, of an impedance

Run = tuple[str, str, list[Line]]  # lines in series, and the buses at their ends


class _Shunts(dict[str, np.ndarray]):
    """An area's shunt admittances by bus: earths, capacitors and half of each line's charging.

    The matrices are 4 x 4 if the area has earths, and otherwise 3 x 3.
    """

    def __init__(self, area: Area) -> None:
        """Add up by bus the admittances in siemens of earths, shunts and line charging."""
        self.width = 4 if area.earths else 3
        self.earthed = {earth.bus for earth in area.earths}
        for earth in area.earths:
            self[earth.bus][3, 3] += earth.y_siemens
        for shunt in area.shunts:
            self[shunt.bus] += self._widened(shunt.y_siemens, shunt.y_border_siemens)
        if area.lines:
            halves = (
                np.array([self._widened(ln.y_siemens, ln.y_border_siemens) for ln in area.lines])
                / 2
            )
            for k in np.flatnonzero(halves.any(axis=(1, 2))).tolist():
                self[area.lines[k].from_bus] += halves[k]
                self[area.lines[k].to_bus] += halves[k]

    def __missing__(self, bus: str) -> np.ndarray:
        """Return a new zero admittance matrix for a bus that has none yet, and keep it."""
        return self.setdefault(bus, np.zeros((self.width, self.width), complex))

    def _widened(self, y_siemens: np.ndarray, border: np.ndarray | None) -> np.ndarray:
        """Return a 3 x 3 admittance, made 4 x 4 if the area's earth carries current.

        `border` is then its fourth row and column, or zeros if None.
        """
        return y_siemens if self.width == 3 else bordered(y_siemens, border)

    def series_ohm(self, line: Line) -> np.ndarray:
        """Return a line's series impedance, 3 x 3 or 4 x 4 to match the shunt admittances."""
        return line.z_ohm if self.width == 3 else four_wire_ohm(line.z_ohm, line.z_border_ohm)


def reduce_to_grid(
    area: Area,
    terminals: Iterable[tuple[str, Terminal]] = (),
    fixed: Collection[str] = (),
) -> Grid:
    """Reduce an area's network to the line segments that its readings can tell apart.

    Dead ends are dropped, lines in series are merged, and the line to one single-phase customer
    becomes one conductor. The customers' terminals and the further `terminals` keep their voltages.
    Lines whose key is in `fixed` count as known.
    """
    used: dict[str, set[int]] = defaultdict(set)
    for bus, terminal in [*terminals, *((c.bus, t) for c in area.customers for t in c.terminals)]:
        used[bus].update(set(terminal) - {NEUTRAL})
    for shunt in area.shunts:
        used[shunt.bus].update(np.flatnonzero(shunt.y_siemens.diagonal()).tolist())
    supplies = area.supplies if area.solvable_supplies else area.supplies[:1]
    kept = {*(supply.bus for supply in supplies), *used}
    around: dict[str, list[Line]] = defaultdict(list)
    for line in area.lines:
        around[line.from_bus].append(line)
        around[line.to_bus].append(line)

    shunts = _Shunts(area)
    _drop_dead_ends(around, kept, shunts)
    runs = _series_runs(area.supply.bus, around, kept | shunts.earthed, shunts)
    if area.earths:
        _earth_buses_without_neutral(area, runs, shunts)
    return _with_services(_ordered_grid(supplies, runs, shunts, fixed), area, used)


def _earth_buses_without_neutral(area: Area, runs: list[Run], shunts: _Shunts) -> None:
    """Add a solid earth to `shunts` at each bus that has neither a neutral nor an earth.

    The customers' current there returns through the earth.
    """
    wired = [line for line in area.lines if line.z_border_ohm is not None]
    has_neutral = {bus for line in wired for bus in (line.from_bus, line.to_bus)}
    has_neutral |= {earth.bus for earth in area.earths}
    for bus in {bus for run in runs for bus in run[:2]} - has_neutral:
        shunts[bus][3, 3] += SOLID_SIEMENS


def _drop_dead_ends(around: dict[str, list[Line]], kept: set[str], shunts: _Shunts) -> None:
    """Prune from `around`, the lines by bus, every dead end that leads to no bus in `kept`.

    A pruned bus's admittance in `shunts` is moved up its line: Y' = (1 + Y Z)^-1 Y.
    """
    identity = np.eye(shunts.width)
    ends = [bus for bus, lines in around.items() if len(lines) == 1 and bus not in kept]
    for bus in ends:
        (line,) = around.pop(bus)
        above = line.other_end(bus)
        around[above].remove(line)
        if bus in shunts:
            y_siemens = shunts.pop(bus)
            shunts[above] += np.linalg.solve(
                identity + y_siemens @ shunts.series_ohm(line), y_siemens
            )
        if bus in shunts.earthed:
            shunts.earthed.add(above)
        if len(around[above]) == 1 and above not in kept:
            ends.append(above)


def _series_runs(
    busbar: str, around: dict[str, list[Line]], kept: set[str], shunts: _Shunts
) -> list[Run]:
    """Return each chain of lines in series as (start bus, end bus, lines), from the busbar out.

    `around` holds the lines by bus. A chain ends at a junction, a bus in `kept`, a change of phases
    or neutral, or a large shunt. One that returns to its start is left out. The charging within a
    chain is moved to its ends, in `shunts`.
    """

    def passes_through(bus: str) -> bool:
        """Return whether the bus merely joins two like-wired lines, so that they can be merged.

        It does not if it must be kept, or has a shunt too large to move.
        """
        lines = around[bus]
        if bus in kept or len(lines) != 2 or lines[0].phases != lines[1].phases:
            return False
        if (lines[0].z_border_ohm is None) != (lines[1].z_border_ohm is None):
            return False
        return bus not in shunts or _can_move_shunt(shunts[bus], lines[0].z_ohm + lines[1].z_ohm)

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
            _move_charging_to_ends(start, buses, lines, shunts)
            junctions.append(buses[-1])
            if buses[-1] != start:  # a ring with nobody on it carries no current
                runs.append((start, buses[-1], lines))
    return runs


def _can_move_shunt(y_siemens: np.ndarray, z_ohm: np.ndarray) -> bool:
    """Return whether |Y| |Z| is small enough for a shunt to be moved to the lines' ends."""
    # The move is exact to first order only, which is not enough for long MV cables.
    return bool(np.abs(y_siemens[:3, :3]).max() * np.abs(z_ohm).max() < 1e-5)


def _move_charging_to_ends(
    start: str, buses: list[str], lines: list[Line], shunts: _Shunts
) -> None:
    """Move the shunt admittances inside a chain of lines to its two end buses, in `shunts`.

    Each is split by its position along the chain's impedance, which keeps the end voltages to first
    order. `buses` are those after `start`.
    """
    if not any(bus in shunts for bus in buses[:-1]):
        return
    reached_ohm = np.cumsum([shunts.series_ohm(line) for line in lines], axis=0)
    far_shares = np.linalg.pinv(reached_ohm[-1]) @ reached_ohm[:-1]
    nothing = np.zeros_like(reached_ohm[0])
    y_siemens = np.array([shunts.pop(bus, nothing) for bus in buses[:-1]])
    far_siemens = (far_shares @ y_siemens).sum(axis=0)
    shunts[buses[-1]] += far_siemens
    shunts[start] += y_siemens.sum(axis=0) - far_siemens


def _ordered_grid(
    supplies: tuple[Supply, ...], runs: list[Run], shunts: _Shunts, fixed: Collection[str]
) -> Grid:
    """Return the grid with a segment for each chain of lines, numbered from the busbar outward.

    Lines whose key is in `fixed` count as known. If all shunts together are negligible, they are
    set to zero.
    """
    tree = spanning_tree([supplies[0].bus], [run[:2] for run in runs])
    index = {bus: k for k, bus in enumerate(tree)}
    feeding = {link[1]: bus for bus, link in tree.items() if link}
    nothing = np.zeros((3, 3), complex)
    sources = [Segment(-1, index[s.bus], s.phases, (), (), nothing, s.z_ohm) for s in supplies]
    segments = sources[:1]
    for k in [*feeding, *(k for k in range(len(runs)) if k not in feeding)]:
        start, end, lines = runs[k]
        if feeding.get(k) == start:
            start, end, lines = end, start, lines[::-1]
        free = tuple(line for line in lines if line.adjustable and line.key not in fixed)
        z_ohm = sum((line.z_ohm for line in free), nothing)
        known = (line for line in lines if not line.adjustable or line.key in fixed)
        z_fixed_ohm = sum((line.z_ohm for line in known), nothing)
        ends = index[start], index[end]
        segments.append(Segment(*ends, lines[0].phases, tuple(lines), free, z_ohm, z_fixed_ohm))
    shunt_siemens = np.array([shunts[bus] for bus in tree])
    grid = Grid(supplies[0], tuple(tree), (*segments, *sources[1:]), shunt_siemens, supplies[1:])
    if shunt_siemens.any():
        largest_ohm = grid.summed_along_paths(np.abs(grid.z_ohm).max(axis=(1, 2))).max()
        if np.abs(shunt_siemens).max(axis=(1, 2)).sum() * largest_ohm < NEGLIGIBLE_PU:
            return replace(grid, shunt_siemens=0 * shunt_siemens)
    return grid


def _with_services(grid: Grid, area: Area, used: dict[str, set[int]]) -> Grid:
    """Return the grid with each segment marked as a service line if it feeds only one home.

    A home is a bus with customers, and a segment with a loop below it is never marked. A service
    line with only one phase in use loses the others, unless their charging matters. `used` gives
    the phases that carry a load, shunt or meter, by bus.
    """
    count = len(grid.buses)
    fed_phases = [set(used.get(bus, ())) for bus in grid.buses]
    inhabited = {customer.bus for customer in area.customers}
    homes = [{bus} & inhabited for bus in grid.buses]
    for section in (customer for customer in area.customers if customer.is_section):
        homes[grid.bus_index[section.bus]].add(section.key)  # a section counts as many homes
    looped = [False] * count  # whether a loop closes at or below the bus
    for segment in grid.segments[count:]:
        looped[max(segment.from_bus, 0)] = looped[segment.to_bus] = True
    segments, shunts = list(grid.segments), grid.shunt_siemens.copy()
    charged = shunts[:, :3].any()
    needs_all_phases = looped.copy()
    for bus in range(count - 1, 0, -1):
        segment, above = segments[bus], segments[bus].from_bus
        is_service = len(homes[bus]) == 1 and not looped[bus]
        phases, z_ohm, z_fixed_ohm = segment.phases, segment.z_ohm, segment.z_fixed_ohm
        one_wire = is_service and len(fed_phases[bus]) == 1 and not needs_all_phases[bus]
        # Idle phases stay if their charging moves the voltage by a millionth or more.
        if one_wire and not (charged and _charging_pu(grid.z_ohm[bus], shunts[bus]) >= 1e-6):
            (phase,) = phases = tuple(fed_phases[bus])
            only = _ONLY_PHASE[phase]
            if phases != segment.phases:
                z_ohm, z_fixed_ohm = z_ohm * _SELF_ONLY[phase], z_fixed_ohm * _SELF_ONLY[phase]
            if charged:
                stays = only[: grid.conductors, : grid.conductors]
                shunts[above] += shunts[bus] * ~stays
                shunts[bus] *= stays
        else:
            needs_all_phases[above] = True
        ends, lines, free = (above, segment.to_bus), segment.lines, segment.free_lines
        segments[bus] = Segment(*ends, phases, lines, free, z_ohm, z_fixed_ohm, is_service)
        fed_phases[above] |= fed_phases[bus]
        if len(homes[above]) < 2:  # only "one" and "more" matter
            homes[above] |= homes[bus]
        looped[above] |= looped[bus]
    return replace(grid, segments=tuple(segments), shunt_siemens=shunts)


def _charging_pu(z_ohm: np.ndarray, y_siemens: np.ndarray) -> float:
    """Return the largest entry of |Z Y|: the per-unit voltage change that a shunt causes over Z."""
    return float(np.abs(z_ohm @ y_siemens[:3, :3]).max())


def divide_among_lines(
    segment: Segment, z_ohm: np.ndarray, lengths_only: bool
) -> dict[str, LineChange]:
    """Divide a segment's new impedance `z_ohm` among its adjustable lines, which are in series.

    Return the changes by line key. R and X are each divided in the model's proportions, and a
    line's unused phases are scaled along. With `lengths_only`, all lines are instead scaled by one
    length factor.
    """
    lines, old_ohm = segment.free_lines, segment.z_ohm.trace()
    if lengths_only:
        factor = float((z_ohm.trace() / old_ohm).real)
        return {line.key: LineChange(line.z_ohm * factor, factor) for line in lines}
    live = list(segment.phases)
    recorded_ohm = np.array([line.z_ohm for line in lines]).reshape(-1, 3, 3)
    has_idle = np.array([len(line.phases) > len(live) for line in lines], bool)

    def live_sum(matrices: np.ndarray) -> np.ndarray:
        """Return each matrix's sum of self impedances on the segment's phases, [line, 1, 1]."""
        return matrices[:, live, live].sum(axis=1)[:, None, None]

    self_ohm = live_sum(recorded_ohm)
    share = np.abs(self_ohm) / np.abs(self_ohm).sum()
    parts = []
    for part in (np.real, np.imag):
        new = part(z_ohm) * (part(self_ohm) / part(old_ohm) if part(old_ohm) > 0 else share)
        if has_idle.any():
            # Only one self impedance was seen: the idle conductors keep their proportions.
            pattern = np.where(part(self_ohm) > 0, part(recorded_ohm), np.abs(recorded_ohm))[
                has_idle
            ]
            seen = new[has_idle].trace(axis1=1, axis2=2)[:, None, None]
            new[has_idle] = pattern * seen / live_sum(pattern)
        parts.append(new)
    new_ohm = parts[0] + 1j * parts[1]
    return {
        line.key: LineChange(line_ohm, None) for line, line_ohm in zip(lines, new_ohm, strict=True)
    }
