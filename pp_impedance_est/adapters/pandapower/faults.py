"""Finds what makes a pandapower net unusable, before anything is solved."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .elements import (
    BRANCH_ENDS,
    CUSTOMER_TABLES,
    Net,
    column,
    connected_ends,
    in_service,
    is_whole,
    sequence_values,
    sources,
)

Check = tuple[str, pd.Series, str]  # the table, which rows fail, and the fault

_TABLES = ("ext_grid", *BRANCH_ENDS, *CUSTOMER_TABLES, "shunt")
_NUMBERED = ("bus", "ext_grid", "gen")  # runpp takes a text index in any other table
_UNSUPPORTED = ("xward", "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
_SIDES = ("hv", "mv", "lv")
_RATINGS = {
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv"],
    "trafo3w": [name.format(side) for name in ("sn_{}_mva", "vn_{}_kv") for side in _SIDES],
    "impedance": ["sn_mva"],
}
EMPTY = "has an empty or infinite value. Fill it in."


def faults_of(net: Net) -> list[str]:
    """Return a message for each data error that makes a pandapower net unusable.

    Each names its table and index. If indices or in-service flags are faulty, only those faults are
    returned, since the checks of the values need them.
    """
    if found := list(_index_faults(net)) or _fault_messages(_index_checks(net)):
        return found  # the other checks need sound indices and states
    found = _fault_messages(_value_checks(net))
    if all(rows.empty for rows in sources(net).values()):
        found.append("has no ext_grid in service. Add one where it is fed.")
    return found


def unusable_lines(lines: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return two masks over net.line rows: those with an empty value, and with an impossible one.

    Impossible are a negative length or resistance, and `parallel` below 1.
    """
    values = sequence_values(lines)
    empty = ~np.isfinite(values.astype(float)).all(axis=1)
    return empty, (column(lines, "length_km") < 0) | (values.r1 < 0) | (values.parallel < 1)


def _fault_messages(checks: Iterator[Check]) -> list[str]:
    """Return "table index: fault" for each row that fails a check (table, mask, fault)."""
    return [f"{table} {i}: {fault}" for table, wrong, fault in checks for i in wrong.index[wrong]]


def _index_faults(net: Net) -> Iterator[str]:
    """Yield a message for each table of a pandapower net whose index is unusable.

    That is a MultiIndex, one with NaN, or, in bus, ext_grid and gen, one not of whole numbers.
    """
    for table in ("bus", "switch", *_TABLES):
        index = net[table].index
        if index.nlevels > 1 or index.hasnans:
            fault = "has several levels or an empty entry"
        elif table in _NUMBERED and index.dtype.kind not in "iu" and not all(map(is_whole, index)):
            fault = "does not hold whole numbers, which runpp needs in this table"
        else:
            continue
        yield f"{table}: its index {fault}. Number the rows, and keep their labels in a column."


def _index_checks(net: Net) -> Iterator[Check]:
    """Yield (table, mask of failing rows, fault) for a net's repeated indices and empty states.

    A state is a row's `in_service`, or a switch's `closed`. It is checked only in columns of the
    nullable boolean type, since pandapower gives other empty cells a meaning.
    """
    for table in ("bus", "switch", *_TABLES):
        rows, state = net[table], "closed" if table == "switch" else "in_service"
        if not rows.index.is_unique:
            repeated = pd.Series(rows.index.duplicated(), rows.index)
            yield table, repeated, "this index occurs more than once. Renumber the table."
        if rows[state].dtype == "boolean":  # elsewhere pandapower gives an empty cell a meaning
            yield table, rows[state].isna(), f"its {state} is empty. Fill it in."


def _value_checks(net: Net) -> Iterator[Check]:
    """Yield (table, mask of failing rows, fault) for each check of the net's values.

    The checks find missing or impossible values, unknown buses, and unsupported elements.
    """
    yield "bus", ~(column(in_service(net, "bus"), "vn_kv") > 0), "has no vn_kv. Fill it in."
    yield "ext_grid", ~(column(sources(net)["ext_grid"], "vm_pu") > 0), EMPTY
    for table in _TABLES:
        rows = in_service(net, table)
        for end in BRANCH_ENDS.get(table, ("bus",)) if len(rows) else ():
            yield table, ~rows[end].isin(net.bus.index), f"its {end} is not in net.bus. Correct it."

    closed = connected_ends(net, "line").all(axis=1)
    empty, impossible = unusable_lines(net.line.loc[closed.index[closed]])
    yield "line", empty, EMPTY
    yield (
        "line",
        impossible,
        "has a negative length or resistance, or parallel below 1. Correct it.",
    )

    for table, ratings in _RATINGS.items():
        joins = connected_ends(net, table).sum(axis=1) > 1
        rows = net[table].loc[joins.index[joins]]
        if rows.empty:
            continue
        for name in ratings:
            yield table, ~(column(rows, name) > 0), f"its {name} is empty or 0. Fill it in."
        for side in {"trafo": [""], "trafo3w": [f"_{s}" for s in _SIDES]}.get(table, ()):
            vk, vkr = f"vk{side}_percent", f"vkr{side}_percent"
            size = column(rows, vk).abs()
            sound = (size > 0) & (size >= column(rows, vkr))
            yield table, ~sound, f"its {vk} must be above 0 and at least its {vkr}. Correct them."

    for table in _UNSUPPORTED:
        if table in net and len(net[table]):
            fault = "this kind of element is not supported. Take it out of service."
            yield table, net[table].in_service.astype(bool), fault
