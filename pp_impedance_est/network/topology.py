"""Graph searches over buses and the branches between them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

Bus = TypeVar("Bus", bound=Hashable)


def spanning_tree(
    roots: Iterable[Bus], edges: Sequence[tuple[Bus, Bus]]
) -> dict[Bus, tuple[Bus, int] | None]:
    """Search breadth first from `roots`, and return (parent, edge index) by bus reached.

    The nearest buses come first, and a root maps to None.
    """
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
    """Label the connected components: map each of `buses` to the first one in its component."""
    around: dict[Bus, list[Bus]] = defaultdict(list)
    for one, other in edges:
        around[one].append(other)
        around[other].append(one)
    first: dict[Bus, Bus] = {}
    found = {}
    for bus in buses:
        if bus not in first:
            first[bus] = bus
            reached = [bus]
            for current in reached:
                for neighbour in around.get(current, ()):
                    if neighbour not in first:
                        first[neighbour] = bus
                        reached.append(neighbour)
        found[bus] = first[bus]
    return found
