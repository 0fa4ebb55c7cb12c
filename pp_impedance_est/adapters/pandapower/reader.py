"""Reads a pandapower net into the internal tables, under the user's own names."""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError
from ...network.tables import Network
from .twin import CUSTOMER_TABLES, Net, Twin

_SYNONYMS = {
    "trafo": ("transformer",),
    "trafo3w": ("transformer",),
    "asymmetric_load": ("load",),
    "sgen": ("generator",),
    "gen": ("generator",),
    "asymmetric_sgen": ("sgen", "generator"),
}


def load_net(path: Path) -> Net:
    import pandapower

    try:
        is_json = path.suffix.lower() == ".json"
        net = (pandapower.from_json if is_json else pandapower.from_excel)(str(path))
        if isinstance(net, pandapower.pandapowerNet) and len(net.bus):
            return net
        reason = "it holds no buses"
    except Exception as error:  # pandapower lets every parser's own errors through
        reason = " ".join(str(error).split())[:200]
    raise InputError(
        f"{path}: is not a pandapower net ({reason}). Save it with to_json or to_excel."
    )


def _given_names(table: pd.DataFrame) -> dict[int, str]:
    names = {}
    for index, name in table["name"].items() if "name" in table else ():
        if isinstance(name, float) and name.is_integer():
            name = int(name)
        if not pd.isna(name) and str(name).strip():
            names[int(index)] = str(name).strip()
    return names


def _labels(net: Net, tables: tuple[str, ...]) -> dict[tuple[str, int], str]:
    """An element's name where that is unique among these tables, else table and index."""
    given = {(t, i): name for t in tables for i, name in _given_names(net[t]).items()}
    counts = Counter(name.lower() for name in given.values())
    unique = {row: name for row, name in given.items() if counts[name.lower()] == 1}
    return {(t, i): unique.get((t, i), f"{t}.{i}") for t in tables for i in map(int, net[t].index)}


def in_users_words(message: str, net: Net, twin: Twin) -> str:
    """A message about the OpenDSS twin, with the net's own tables and indices."""

    def row(found: re.Match[str]) -> str:
        if found[0] not in twin.rows:
            return found[0]
        table, index = twin.rows[found[0]]
        name = _given_names(net[table].loc[[index]]).get(index)
        return f"{table} {index}" + (f" ({name})" if name else "")

    return re.sub(r"\bbus b(\d+)", r"bus \1", re.sub(r"\b[a-z]+\.\w+_\d+", row, message))


def renamed(network: Network, net: Net, twin: Twin) -> Network:
    """The twin's tables with the net's names, voltage levels and coordinates."""
    labels = _labels(net, tuple(CUSTOMER_TABLES)) | _labels(net, ("line", "switch"))
    bus_labels = _labels(net, ("bus",))
    lines = tuple(replace(line, name=labels[twin.rows[line.key]]) for line in network.lines)
    customers = tuple(
        replace(c, name=labels[twin.rows[c.key]], phase_known="asymmetric" in twin.rows[c.key][0])
        for c in network.customers
    )
    working = {line.key for line in lines}
    idle = {f"line.line_{i}": labels["line", i] for i in map(int, net.line.index)}

    rows = [(key, row) for key, row in twin.rows.items() if key in network.aliases]
    rows += [(f"bus.{b}", ("bus", i)) for i, b in twin.buses.items() if b in network.bus_names]
    names = {table: _given_names(net[table]) for table in {row[0] for _, row in rows}}
    by_name, by_index = defaultdict(list), {}
    for key, (table, index) in rows:
        by_index[f"{table}.{index}"] = [key]
        if table == "trafo":
            by_index[f"transformer.{index}"] = [key]
        if name := names[table].get(index, "").lower():
            for prefix in (table, *_SYNONYMS.get(table, ())):
                by_name[f"{prefix}.{name}"].append(key)
            if table in CUSTOMER_TABLES:
                by_name[name].append(key)
    aliases = by_index | {name: list(dict.fromkeys(keys)) for name, keys in by_name.items()}
    # "#3" is always the index, even where another element is named "3".
    aliases |= {name.replace(".", ".#", 1): keys for name, keys in by_index.items()}

    indices = {bus: int(bus[1:]) for bus in network.bus_names}
    points = _coordinates(net)
    kv = net.bus.vn_kv.to_dict()
    return replace(
        network,
        lines=lines,
        customers=customers,
        idle_lines={key: name for key, name in idle.items() if key not in working},
        aliases=aliases,
        bus_names={bus: bus_labels["bus", index] for bus, index in indices.items()},
        bus_nominal_volt={bus: 1000 * kv[index] / np.sqrt(3) for bus, index in indices.items()},
        coordinates={bus: points[index] for bus, index in indices.items() if index in points},
        notes=(*network.notes, *twin.notes),
    )


def _coordinates(net: Net) -> dict[int, tuple[float, float]]:
    points = {}
    for index, geo in net.bus["geo"].items() if "geo" in net.bus else ():
        try:
            x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
            points[int(index)] = (float(x), float(y))
        except (TypeError, ValueError, KeyError):
            continue  # the map falls back to a tree layout
    return points
