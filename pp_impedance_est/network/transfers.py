"""Lines and customers that pass from one area to another."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .areas import Area
from .sections import part_of
from .tables import Line
from .topology import spanning_tree


def beyond(area: Area, line: Line, busbar: str | None = None) -> set[str]:
    """The buses that lose their supply, or the one at this busbar, once the line is open."""
    edges = [(own.from_bus, own.to_bus) for own in area.lines if own.key != line.key]
    roots = [busbar] if busbar else [supply.bus for supply in area.supplies]
    return set(area.buses) - set(spanning_tree(roots, edges))


def handed_over(giver: Area, taker: Area, opened: Line, closed: Line) -> tuple[Area, Area]:
    """What `opened` fed in the giver, `closed` feeds from the taker."""
    moved = beyond(giver, opened)
    kept, given = (_on(giver, buses, opened) for buses in (giver.buses - moved, moved))
    return kept, _together(taker, given, closed)


def paralleled(one: Area, other: Area, tie: Line) -> Area:
    """Both as one area with two supplies, which share the stiffer of their ways to the grid."""
    ways_ohm = [own.supply.z_ohm - own.supply.transformer_z_ohm for own in (one, other)]
    shared_ohm = min(ways_ohm, key=lambda z_ohm: np.abs(z_ohm).max())
    supplies = tuple(
        replace(own.supply, mutual_ohm={rest.supply.bus: shared_ohm})
        for own, rest in ((one, other), (other, one))
    )
    return replace(_together(one, other, tie), supplies=supplies, shares_upstream=True)


def parted(area: Area, switch: Line, names: dict[str, str]) -> list[Area]:
    """An area of two supplies as two areas. `names` are those of the buses."""
    return [
        replace(
            _on(area, area.buses - beyond(area, switch, supply.bus), switch),
            name=names[supply.bus],
            supplies=(replace(supply, mutual_ohm={}),),
            shares_upstream=True,
        )
        for supply in area.supplies
    ]


def _on(area: Area, buses: Collection[str], opened: Line) -> Area:
    lines = [own for own in area.lines if own.from_bus in buses and own.key != opened.key]
    return replace(part_of(area, buses, lines), cut_from=area.cut_from)


def _together(one: Area, other: Area, link: Line) -> Area:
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
