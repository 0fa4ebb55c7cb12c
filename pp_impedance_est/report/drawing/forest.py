"""A spanning tree from each busbar, over the lines of a result."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

Bus = tuple[str, str]  # area and name
ROOT = -1  # stands for the parent of a bus that has none


@dataclass(frozen=True, eq=False)
class Forest:
    """A spanning tree of the buses from each busbar.

    Buses are numbered depth first, so each comes after its parent and chains stay together.
    """

    numbers: dict[Bus, int]
    parent: list[int]  # by bus, or ROOT
    distance_m: list[float]  # by bus, from its root
    ends: np.ndarray  # [line, 2]: bus numbers, the lower one first

    @cached_property
    def roots(self) -> list[int]:
        """Return the number of each tree's root bus, in ascending order."""
        return [bus for bus, parent in enumerate(self.parent) if parent == ROOT]

    def leading_to(self, wanted: np.ndarray) -> np.ndarray:
        """Return a mask of the lines that are `wanted` or lie on the way from a tree's root to one.

        `wanted` is a mask of the lines too. A line that closes a loop between such ways also
        counts.
        """
        needed = np.isin(np.arange(len(self.parent)), self.ends[wanted])
        for bus, parent in reversed(list(enumerate(self.parent))):
            if parent != ROOT and needed[bus]:
                needed[parent] = True
        return needed[self.ends].all(axis=1)


def spanning_forest(lines: pd.DataFrame, busbars: list[Bus]) -> Forest:
    """Return a spanning tree from each busbar over a table of lines, with distances in metres.

    Lengths are as recorded, or as estimated for lines that were inferred from the readings. An
    island without a busbar is rooted at its first bus.
    """
    areas = lines["area"].tolist()
    starts, ends = (list(zip(areas, lines[end], strict=True)) for end in ("from_bus", "to_bus"))
    lengths_m = lines["length_before_m"].where(lines["status"] != "drawn", lines["length_m"])
    lengths_m = lengths_m.astype(float).fillna(0.0).tolist()
    neighbours: dict[Bus, list[tuple[Bus, float]]] = defaultdict(list)
    for start, end, length_m in zip(starts, ends, lengths_m, strict=True):
        neighbours[start].append((end, length_m))
        neighbours[end].append((start, length_m))

    numbers: dict[Bus, int] = {}
    parent: list[int] = []
    distance_m: list[float] = []
    for root in (*busbars, *neighbours):
        if root in numbers or root not in neighbours:
            continue
        children = _breadth_first_children(root, neighbours)
        stack = [(root, ROOT, 0.0)]
        while stack:
            bus, above, from_root_m = stack.pop()
            numbers[bus] = len(parent)
            parent.append(above)
            distance_m.append(from_root_m)
            stack += [
                (child, numbers[bus], from_root_m + length_m) for child, length_m in children[bus]
            ]
    pairs = [(numbers[start], numbers[end]) for start, end in zip(starts, ends, strict=True)]
    return Forest(numbers, parent, distance_m, np.sort(np.array(pairs, int).reshape(-1, 2)))


def _breadth_first_children(
    root: Bus, neighbours: dict[Bus, list[tuple[Bus, float]]]
) -> dict[Bus, list[tuple[Bus, float]]]:
    """Return each bus's children in a breadth-first tree from `root`, as (bus, length in metres).

    Breadth first opens a ring at its far side, where depth first would unroll it.
    """
    children: dict[Bus, list[tuple[Bus, float]]] = {root: []}
    queue = [root]
    for bus in queue:
        for other, length_m in neighbours[bus]:
            if other not in children:
                children[other] = []
                children[bus].append((other, length_m))
                queue.append(other)
    return children
