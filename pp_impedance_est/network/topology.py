"""Walks over buses and the branches between them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

Bus = TypeVar("Bus", bound=Hashable)


def spanning_tree(
    roots: Iterable[Bus], edges: Sequence[tuple[Bus, Bus]]
) -> dict[Bus, tuple[Bus, int] | None]:
    """Each bus that the roots reach, nearest first, with its parent and the edge to it."""
    around: dict[Bus, list[tuple[Bus, int]]] = defaultdict(list)
    for index, (one, other) in enumerate(edges):
        around[one].append((other, index))
        around[other].append((one, index))
    tree: dict[Bus, tuple[Bus, int] | None] = dict.fromkeys(roots)
    order = list(tree)
    for bus in order:
        for neighbour, index in around[bus]:
            if neighbour not in tree:
                tree[neighbour] = (bus, index)
                order.append(neighbour)
    return tree


def islands(buses: Iterable[Bus], edges: Sequence[tuple[Bus, Bus]]) -> dict[Bus, Bus]:
    """For each of `buses`, the first of them that the edges connect it to."""
    leader: dict[Bus, Bus] = {}

    def find(bus: Bus) -> Bus:
        while leader.setdefault(bus, bus) != bus:
            leader[bus] = leader[leader[bus]]
            bus = leader[bus]
        return bus

    for one, other in edges:
        leader[find(other)] = find(one)
    first: dict[Bus, Bus] = {}
    return {bus: first.setdefault(find(bus), bus) for bus in buses}
