"""Finds which buses the closed bus-bus switches join into one, and which buses are energised."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...network.topology import islands, spanning_tree
from .elements import BRANCH_ENDS, Net, column, connected_ends, in_service, sources

Edge = tuple[int, int]

# A smaller relative difference in vn_kv passes the comparison with runpp in `guard`.
SAME_LEVEL_TOLERANCE = 3e-4


def bus_switches(net: Net) -> pd.DataFrame:
    """Return the rows of net.switch that are bus-bus switches between two buses in service.

    A new column, `one_level`, says whether both buses have the same vn_kv.
    """
    rows, live = net.switch[net.switch.et == "b"], in_service(net, "bus").index
    rows = rows[rows.bus.isin(live) & rows.element.isin(live)]
    one_kv, other_kv = (column(net.bus, "vn_kv").loc[rows[end]] for end in ("bus", "element"))
    return rows.assign(
        closed=rows.closed.astype(bool),
        z_ohm=column(rows, "z_ohm", 0.0),
        one_level=np.isclose(one_kv, other_kv, rtol=SAME_LEVEL_TOLERANCE),
    )


def energised_buses(net: Net) -> set[int]:
    """Return the buses that closed switches and connected branches link to a source."""
    switches = bus_switches(net)
    edges = _edges(switches[switches.closed], "bus", "element")
    for table, ends in BRANCH_ENDS.items():
        buses = in_service(net, table)[list(ends)].to_numpy()
        for branch_buses, connected in zip(
            buses, connected_ends(net, table).to_numpy(), strict=True
        ):
            joined = branch_buses[connected].tolist()
            edges += [(joined[0], bus) for bus in joined[1:]]
    return set(spanning_tree([bus for rows in sources(net).values() for bus in rows.bus], edges))


def joined_buses(net: Net) -> tuple[dict[int, int], dict[int, int]]:
    """Group the buses that closed zero-impedance switches connect, in two ways: (merged, joined).

    Both map each bus in service to the first bus of its group. `joined` uses all such switches.
    `merged` leaves out those that lie on a loop with lines, since they could be open in the field
    unnoticed. It keeps them all in a group that a grid source or transformer feeds directly.
    """
    live = in_service(net, "bus").index.tolist()
    switches = bus_switches(net)
    is_solid = switches.closed & (switches.z_ohm <= 0)
    solid = _edges(switches[is_solid], "bus", "element")
    joined = islands(live, solid)
    if not solid:
        return joined, joined

    fed = [bus for rows in sources(net).values() for bus in rows.bus]
    for table in ("trafo", "trafo3w"):
        fed += in_service(net, table)[list(BRANCH_ENDS[table][1:])].to_numpy().ravel().tolist()
    busbars = {joined[bus] for bus in fed if bus in joined}
    others = _edges(in_service(net, "line"), "from_bus", "to_bus")
    others += _edges(switches[~is_solid], "bus", "element")
    others = [(a, b) for a, b in others if a in joined and joined.get(b, joined[a]) != joined[a]]
    grid = min(live) - 1  # stands for everything behind the busbars
    others += [(grid, bus) for bus in busbars]
    # Opening one switch of a ring of switches changes nothing.
    apart = _edges_on_cycles(solid + others) - _edges_on_cycles(solid)
    kept = [edge for k, edge in enumerate(solid) if k not in apart or joined[edge[0]] in busbars]
    return islands(live, kept), joined


def _edges(rows: pd.DataFrame, one: str, other: str) -> list[Edge]:
    """Return each row's pair of bus indices, from the columns `one` and `other`."""
    return list(zip(map(int, rows[one]), map(int, rows[other]), strict=True))


def _edges_on_cycles(edges: Sequence[Edge]) -> set[int]:
    """Return the indices of the edges that lie on a cycle of their graph."""
    roots = set(islands([bus for edge in edges for bus in edge], edges).values())
    tree = spanning_tree(roots, edges)
    rank = {bus: k for k, bus in enumerate(tree)}
    found = set(range(len(edges))) - {link[1] for link in tree.values() if link}
    for one, other in [edges[k] for k in found]:
        while one != other:  # the end further from the root climbs until the two meet
            other, far = sorted((one, other), key=rank.__getitem__)
            one, edge = tree[far] or (other, -1)
            found.add(edge)
    return found
