"""Finds the names by which users and their meters know the elements of a net."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from numbers import Integral

import pandas as pd

from ...network.tables import Network
from .elements import CUSTOMER_TABLES, Index, Net, Row, is_whole, plain_index
from .script import Twin

_SYNONYMS = {
    "trafo": ("transformer",),
    "trafo3w": ("transformer",),
    "asymmetric_load": ("load",),
    "sgen": ("generator",),
    "gen": ("generator",),
    "asymmetric_sgen": ("sgen", "generator"),
}
# Never ids: pandapower's standard columns, and any whose name ends in a unit.
_NO_ID = re.compile(
    r"name|bus|type|scaling|rx|k|cos_phi(_n)?|slack_weight|curve_style|generator_type|geo"
    r"|power_station_trafo|id_\w*characteristic\w*"
    r"|.*_([km]?(w|wh|var|va)|k?v|k?a|pu|percent|ohm|k?m|degree|eur)",
    re.IGNORECASE,
)
# A column of ids may repeat a few by mistake; a column of classes repeats most.
MIN_DISTINCT_SHARE = 0.9
# Above this a float has lost digits, and so is no longer the id that was typed.
_EXACT_FLOATS = 2**53


def _texts(values: pd.Series) -> dict[Index, str]:
    """Return a column's non-empty cells as stripped text, by index; 7.0 becomes "7"."""
    texts = {}
    for index, value in values.dropna().items():
        text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
        if text:
            texts[plain_index(index)] = text
    return texts


def given_names(table: pd.DataFrame) -> dict[Index, str]:
    """Return the `name` of each row of a pandapower table, by index.

    A row without a name goes by its index if that is text, and is otherwise left out.
    """
    return _text_indices(table) | (_texts(table["name"]) if "name" in table else {})


def _text_indices(table: pd.DataFrame) -> dict[Index, str]:
    """Return {index: str(index)} for those row indices of a table that are not whole numbers."""
    if pd.api.types.is_integer_dtype(table.index):
        return {}
    return {index: str(index) for index in table.index if not is_whole(index)}


def labels(net: Net, tables: tuple[str, ...]) -> dict[Row, str]:
    """Return a display name by (table, index): the element's name if unique, else "table.index".

    A name must be unique among all of `tables`, whatever its case.
    """
    given = {(t, i): name for t in tables for i, name in given_names(net[t]).items()}
    counts = Counter(name.lower() for name in given.values())
    unique = {row: name for row, name in given.items() if counts[name.lower()] == 1}
    return {
        (t, i): unique.get((t, i), f"{t}.{i}")
        for t in tables
        for i in map(plain_index, net[t].index)
    }


def in_users_words(message: str, net: Net, twin: Twin) -> str:
    """Return a message with generated OpenDSS names replaced by the pandapower net's.

    For example, "line.line_3" becomes "line 3 (its name)", and "bus b7" becomes "bus 7".
    """

    def row(found: re.Match[str]) -> str:
        """Return a matched OpenDSS element key as "table index (name)", or as it is if unknown."""
        if found[0] not in twin.rows:
            return found[0]
        table, index = twin.rows[found[0]]
        name = given_names(net[table].loc[[index]]).get(index)
        return f"{table} {index}" + (f" ({name})" if name and name != index else "")

    return re.sub(r"\bbus b(\d+)", r"bus \1", re.sub(r"\b[a-z]+\.\w+_\d+", row, message))


def aliases(network: Network, net: Net, twin: Twin) -> dict[str, list[str]]:
    """Return a map from each lower-case name that a meter may have to the net's elements' keys.

    A meter may go by an element's name, by "table.index", or by a value in an id column. Where
    these clash, names win over indices, and both over ids.
    """
    rows = [(key, row) for key, row in twin.rows.items() if key in network.aliases]
    rows += [(f"bus.{b}", ("bus", i)) for i, b in twin.buses.items() if b in network.bus_names]
    names = {table: given_names(net[table]) for table in {row[0] for _, row in rows}}
    by_index: dict[str, list[str]] = defaultdict(list)
    for key, (table, index) in rows:
        for prefix in (table, "transformer") if table == "trafo" else (table,):
            by_index[f"{prefix}.{index}".lower()].append(key)
    named = [(key, table, names[table][i]) for key, (table, i) in rows if i in names[table]]
    found = by_index | _by_spelling(named)
    # "#3" is always the index, even where another element is named "3".
    found |= {name.replace(".", ".#", 1): keys for name, keys in by_index.items()}
    by_id = _by_spelling(list(_ids(net, {row: key for key, row in rows})))
    return found | {name: keys for name, keys in by_id.items() if name not in found}


def _by_spelling(named: list[tuple[str, str, str]]) -> dict[str, list[str]]:
    """Return a map from each lower-case way to write an element's name to the matching keys.

    `named` holds (key, pandapower table, name). The ways are "table.name", the same with the
    table's synonyms, and a customer's bare name.
    """
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for key, table, name in named:
        prefixes = [f"{prefix}." for prefix in (table, *_SYNONYMS.get(table, ()))]
        for prefix in prefixes + [""] * (table in CUSTOMER_TABLES):
            found[prefix + name.lower()][key] = None
            found[prefix + " ".join(name.lower().split())][key] = None
    return {name: list(keys) for name, keys in found.items()}


def _ids(net: Net, keys: dict[Row, str]) -> Iterator[tuple[str, str, str]]:
    """Yield (key, table, id) for customers, from text indices and from columns that look like ids.

    Such a column holds text or whole numbers, nearly all distinct.
    """
    for table in CUSTOMER_TABLES:
        rows = net[table].loc[[index for row_table, index in keys if row_table == table]]
        yield from ((keys[table, i], table, text) for i, text in _text_indices(rows).items())
        for name, values in rows.items() if len(rows) else ():
            if _NO_ID.fullmatch(str(name)) or not all(map(_could_be_id, values.dropna())):
                continue
            texts = _texts(values)
            if len(set(texts.values())) >= MIN_DISTINCT_SHARE * len(texts):
                yield from ((keys[table, index], table, text) for index, text in texts.items())


def _could_be_id(value: object) -> bool:
    """Return whether a cell could be a meter's id: text or a whole number, but not a boolean."""
    if isinstance(value, float):  # whole numbers become floats beside an empty cell
        return value.is_integer() and abs(value) < _EXACT_FLOATS
    return isinstance(value, str | Integral) and not isinstance(value, bool)
