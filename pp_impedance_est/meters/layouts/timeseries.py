"""Converts the frames of a pandapower time series into tables with their layout."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..files.table import Table, add_column, cell_text
from ..words.context import Context
from ..words.headers import Quantity, Role
from ..words.hints import column_option
from ..words.unused import Unused
from .layout import Layout

_CONSUMERS = ("load", "storage", "asymmetric_load")
_PRODUCERS = ("sgen", "gen", "asymmetric_sgen")
_KEY = re.compile(r"(?:res_)?(\w+?)(?:_3ph)?\.(p|q|vm)(?:_([abc]))?_(mw|mvar|pu)")
_UNITS = {"p": "mw", "q": "mvar", "vm": "pu"}

ORIGIN = "the time series"

RowIndices = Mapping[str, Sequence[str]]  # by table of the net, in the order of its rows


def read_time_series(
    frames: Mapping[Any, Any], origin: str, row_indices: RowIndices, context: Context
) -> Iterator[tuple[Table, Layout]]:
    """Yield a table and its layout for each power or voltage frame of a pandapower time series.

    `frames` has keys such as "load.p_mw", and the meters are named like "load.3". Steps whose power
    flow failed are left out, and results replace set points of the same element. Other frames are
    listed in `context` as unused if they are results, or as input errors if they may be inputs.
    """
    sources = {
        ".".join(map(str, key)) if isinstance(key, tuple) else str(key): source
        for key, source in frames.items()
    }
    # Only an OutputWriter's folder or output shows that nobody has rearranged the columns.
    from_writer = origin != ORIGIN or "Parameters" in sources or "ppc_bus.vm" in sources
    failed = _failed_steps(_as_frame(sources.pop("Parameters", None)), context)
    found: dict[tuple[str, Quantity], tuple[str, pd.DataFrame]] = {}
    for name, source in sources.items():
        # The solver's internal voltages, from which the writer has made res_bus.
        if name.startswith("ppc_") or context.mapped(name) == Role("ignore"):
            continue
        meaning, frame = _parse_key(name), _as_frame(source)
        if meaning is None:
            # Another input of a customer, such as its scaling, may change its power.
            of_customer = name.partition(".")[0] in _CONSUMERS + _PRODUCERS
            if name.startswith("res_") or (from_writer and not of_customer):
                context.record(Unused("frame", name, reason="no meter would read it"), origin)
            else:
                context.faults.append(
                    f"{origin}, {name}: is not a reading. Use keys such as load.p_mw, sgen.q_mvar, "
                    "storage.p_mw, asymmetric_load.p_a_mw, res_bus.vm_pu or res_bus_3ph.vm_a_pu, "
                    f"or give {column_option(name, 'ignore')}."
                )
        elif frame is None:
            context.faults.append(
                f"{origin}, {name}: is a {type(source).__name__}. Give a DFData, or a "
                "DataFrame with a column for each element."
            )
        else:
            indices = row_indices.get(meaning[0], ())
            columns = _element_indices(name, frame.columns, indices, from_writer, context)
            frame = frame.set_axis(columns, axis=1)
            found[meaning] = name, frame[~frame.index.isin(failed)]
    for (element, quantity), (name, frame) in found.items():
        solved = found.get((element, replace(quantity, set_point=False)))
        if quantity.set_point and solved:
            context.note("Set points were not read where results give the same", name)
            frame = frame.drop(columns=solved[1].columns, errors="ignore")
        if not frame.columns.empty:
            yield _as_table(frame, f"{origin}, {name}", element, quantity)


def _as_table(
    frame: pd.DataFrame, origin: str, element: str, quantity: Quantity
) -> tuple[Table, Layout]:
    """Return a table and its layout for a frame of [step, element] that holds one quantity."""
    table = Table(origin, [], [], np.arange(1, len(frame) + 1))
    layout = Layout({0: Role("time")})
    add_column(table, "index", frame.index)
    for column, values in frame.items():
        layout.values[len(table.columns)] = replace(quantity, meter=f"{element}.{column}")
        add_column(table, str(column), values)
    return table, layout


def _failed_steps(parameters: pd.DataFrame | None, context: Context) -> pd.Index:
    """Return the time steps at which pandapower's power flow or controllers failed, with a note.

    `parameters` is the "Parameters" frame of an `OutputWriter`, which logs zeros for such steps.
    The result is empty without it.
    """
    if parameters is None:
        return pd.Index([])
    flags = parameters.filter(["powerflow_failed", "controller_unstable"])
    failed = parameters.index[flags.eq(True).any(axis=1)]
    for step in failed:
        context.note("Steps whose power flow or controllers failed were left out", str(step))
    return failed


def _element_indices(
    name: str, columns: pd.Index, indices: Sequence[str], from_writer: bool, context: Context
) -> list[str]:
    """Return the pandapower index of the element in each column of the time series frame `name`.

    Normally these are the column labels. If the labels are 0, 1, 2, ... and can only be positions
    in the net's table, as in an `OutputWriter`'s results, that table's index `indices` is returned.
    If they could be either, they are kept, with a warning for an input frame and a "doubtful"
    verdict for a result frame.
    """
    labels = [cell_text(column) for column in columns]
    if labels == list(indices) or labels != [str(k) for k in range(len(indices))]:
        return labels
    is_result = name.startswith("res_")
    is_unlabelled = from_writer or isinstance(columns, pd.RangeIndex)
    if set(labels) != set(indices) or (is_result and is_unlabelled):
        context.note("Columns 0, 1, 2, ... were taken by position in the net's table", name)
        return list(indices)
    table = name.removeprefix("res_").partition(".")[0].removesuffix("_3ph")
    # The user makes the frames of set points, and as a rule labels them by index.
    (context.doubts if is_result else context.warnings).append(
        f"The columns 0, 1, 2, ... of {name} were taken as indices, but net.{table} is in another "
        f"order. If they are positions, set frame.columns = net.{table}.index; if not, give "
        f"frame[net.{table}.index]."
    )
    return labels


def _as_frame(source: object) -> pd.DataFrame | None:
    """Return the DataFrame that `source` is, or holds as a pandapower `DFData`; else None."""
    frame = source if isinstance(source, pd.DataFrame) else getattr(source, "df", None)
    return frame if isinstance(frame, pd.DataFrame) else None


def _parse_key(name: str) -> tuple[str, Quantity] | None:
    """Return the element table and quantity of a pandapower key such as "res_bus.vm_pu".

    Returns None unless the key is a bus voltage or a customer's P or Q.
    """
    if match := _KEY.fullmatch(name):
        element, symbol, phase, unit = match.groups()
        if unit == _UNITS[symbol] == "pu" and element == "bus":
            return element, Quantity("v", unit, phase=phase)
        if unit == _UNITS[symbol] != "pu" and element in _CONSUMERS + _PRODUCERS:
            power = Quantity(symbol, unit, "power", phase=phase, flip=element in _PRODUCERS)
            return element, replace(power, set_point=not name.startswith("res_"))
    return None
