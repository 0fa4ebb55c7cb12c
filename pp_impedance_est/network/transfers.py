"""Rebuilds areas after switching: load transfers, parallel operation and its undoing."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .areas import Area
from .sections import part_of
from .tables import Line
from .topology import spanning_tree


def buses_beyond(area: Area, line: Line, busbar: str | None = None) -> set[str]:
    """Return the buses that are cut off from every supply once `line` is open.

    If `busbar` is given, return those that are cut off from that bus instead.
    """
    edges = [(other.from_bus, other.to_bus) for other in area.lines if other.key != line.key]
    roots = [busbar] if busbar else [supply.bus for supply in area.supplies]
    return set(area.buses) - set(spanning_tree(roots, edges))


def transfer_load(giver: Area, taker: Area, opened: Line, closed: Line) -> tuple[Area, Area]:
    """Move the buses behind a line from one supply area to another, and return both new areas.

    The buses that the line `opened` fed in the area `giver` become part of the area `taker`, fed
    through the line `closed`. The result is (giver, taker).
    """
    moved = buses_beyond(giver, opened)
    kept, given = (_restricted_to(giver, buses, opened) for buses in (giver.buses - moved, moved))
    return kept, _join_areas(taker, given, closed)


def join_in_parallel(one: Area, other: Area, tie: Line) -> Area:
    """Return two areas joined by the closed `tie` as one area with two supplies.

    The smaller of their impedances upstream of the transformers is taken as common to both.
    """
    upstream_ohm = [area.supply.z_ohm - area.supply.transformer_z_ohm for area in (one, other)]
    shared_ohm = min(upstream_ohm, key=lambda z_ohm: np.abs(z_ohm).max())
    supplies = tuple(
        replace(area.supply, mutual_ohm={rest.supply.bus: shared_ohm})
        for area, rest in ((one, other), (other, one))
    )
    return replace(_join_areas(one, other, tie), supplies=supplies, shares_upstream=True)


def split_at_switch(area: Area, switch: Line, names: dict[str, str]) -> list[Area]:
    """Return the two areas that an area with two supplies falls into once `switch` is open.

    `names` gives the buses' names, and each area is named for its busbar.
    """
    return [
        replace(
            _restricted_to(area, area.buses - buses_beyond(area, switch, supply.bus), switch),
            name=names[supply.bus],
            supplies=(replace(supply, mutual_ohm={}),),
            shares_upstream=True,
        )
        for supply in area.supplies
    ]


def _restricted_to(area: Area, buses: Collection[str], opened: Line) -> Area:
    """Return the area cut down to these buses, without the line `opened`."""
    lines = [line for line in area.lines if line.from_bus in buses and line.key != opened.key]
    return replace(part_of(area, buses, lines), cut_from=area.cut_from)


def _join_areas(one: Area, other: Area, link: Line) -> Area:
    """Return two areas joined by the line `link`, with the name and supplies of the first."""
    return replace(
        one,
        buses=one.buses | other.buses,
        lines=(*one.lines, link, *other.lines),
        customers=one.customers + other.customers,
        shunts=one.shunts + other.shunts,
        open_switches=one.open_switches + other.open_switches,
        earths=one.earths + other.earths,
        coordinates={**one.coordinates, **other.coordinates},
    )
