"""Places buses at the model's coordinates, and fills in those that are missing."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .forest import ROOT, Forest

# Of the buses. With fewer, the map would be mostly guessed, and a schematic tree is clearer.
_MIN_LOCATED_SHARE = 0.4
_STUB_SHARE = 0.015  # of the map's size: visible, but too short to pass for a real route
_GOLDEN_ANGLE_RAD = 2.4  # spreads the stubs of one bus in all directions


def model_positions(forest: Forest, buses: pd.DataFrame) -> np.ndarray | None:
    """Return each bus's map position [bus, 2], from the model's coordinates, or None if too few.

    Buses without coordinates are placed between or beside their neighbours. The result is None if a
    whole tree has no coordinates, or if the distinct points number under two or under 40% of the
    buses.
    """
    names = zip(buses["area"], buses["bus"], strict=True)
    given = dict(zip(names, (buses["x"] + 1j * buses["y"]).tolist(), strict=True))
    place = np.array([given.get(bus, np.nan) for bus in forest.numbers], complex)
    known = np.isfinite(place)
    each_tree = np.logical_or.reduceat(known, forest.roots).all()
    if not each_tree or len(set(place[known])) < max(2, _MIN_LOCATED_SHARE * len(place)):
        return None
    if not known.all():
        _fill_missing_positions(place, known, forest.parent)
    return np.c_[place.real, place.imag]


def _fill_missing_positions(place: np.ndarray, known: np.ndarray, parent: list[int]) -> None:
    """Write a map position x + jy into `place` for each bus whose coordinates are not `known`.

    A bus goes on the way from its parent to the nearest known bus downstream, or if there is none,
    just off its parent. A root goes just off the nearest known bus.
    """
    stub = _STUB_SHARE * max(np.ptp(place[known].real), np.ptp(place[known].imag))
    hops, below = np.where(known, 0, np.inf), place.copy()
    for bus, above in reversed(list(enumerate(parent))):
        if above != ROOT and hops[bus] + 1 < hops[above]:
            hops[above], below[above] = hops[bus] + 1, below[bus]
    for bus in np.flatnonzero(~known).tolist():
        if parent[bus] == ROOT:
            place[bus] = below[bus] - stub
        elif np.isfinite(hops[bus]):
            place[bus] = place[parent[bus]] + (below[bus] - place[parent[bus]]) / (hops[bus] + 1)
        else:
            place[bus] = place[parent[bus]] + stub * np.exp(1j * _GOLDEN_ANGLE_RAD * bus)
