"""Places buses without coordinates: across by distance from the busbar, a row for each branch."""

from __future__ import annotations

import math

import numpy as np

from .forest import ROOT, Forest

# Distance is cut into columns of about a point, and a gap parts the branches that share a row.
_COLUMNS, _GAP_COLUMNS = 400, 3
_TILE_FILL = np.array([0.9, 0.72])  # leaves room for a caption above each tree


def tree_positions(forest: Forest) -> tuple[np.ndarray, np.ndarray]:
    """Return schematic bus positions [bus, 2], and each tree's top left corner [tree, 2].

    A single tree has x in metres from its busbar. Several trees are each scaled to a tile, since a
    medium-voltage area would dwarf the areas that it feeds.
    """
    roots, distance_m = forest.roots, np.array(forest.distance_m)
    trees = [slice(a, b) for a, b in zip(roots, [*roots[1:], len(distance_m)], strict=True)]
    xy = np.zeros((len(distance_m), 2))
    across = math.ceil(math.sqrt(len(roots) / 2))
    corners = np.array([(k % across, -(k // across)) for k in range(len(roots))], float)
    for tree, corner in zip(trees, corners, strict=True):
        reach_m = distance_m[tree].max()
        share = distance_m[tree] / (reach_m or 1.0)
        rows = _assign_rows([ROOT] + [p - tree.start for p in forest.parent[tree][1:]], share)
        if len(trees) == 1:
            xy[tree] = np.c_[distance_m, rows]
        else:
            down = (rows - rows.max()) / max(np.ptp(rows), 4)
            xy[tree] = corner + _TILE_FILL * np.c_[share, down]
    return xy, corners


def _assign_rows(parent: list[int], distance_share: np.ndarray) -> np.ndarray:
    """Return each bus's row in the schematic of one tree, so that no branches cross.

    The longest continuation stays in its parent's row, and a side branch takes the nearest row that
    is free along its length. The trunk is row 0. `distance_share` is each bus's distance from the
    root over the largest such distance.
    """
    column = (distance_share * _COLUMNS).astype(int).tolist()
    reach = list(column)
    children: list[list[int]] = [[] for _ in parent]
    for bus in range(len(parent) - 1, 0, -1):
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus])
        children[parent[bus]].append(bus)

    rows = np.zeros(len(parent))
    taken = {side: np.zeros(_COLUMNS + _GAP_COLUMNS + 1, int) for side in (1, -1)}
    # Branches are placed from the far end back, so that none crosses another.
    stack = [(0, 0)]
    while stack:
        bus, side = stack.pop()
        row = 0
        if bus:
            span = slice(column[parent[bus]], reach[bus] + _GAP_COLUMNS + 1)
            side = side or min(taken, key=lambda option: taken[option][span].max())
            taken[side][span] = row = taken[side][span].max() + 1
        rows[bus] = side * row
        while children[bus]:
            *branches, bus = sorted(children[bus], key=reach.__getitem__)
            stack += [(branch, side) for branch in reversed(branches)]
            rows[bus] = side * row
    return rows
