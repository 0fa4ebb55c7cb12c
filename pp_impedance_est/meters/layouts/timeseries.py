"""The frames of a pandapower time series -> tables with their layout."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..files.table import Table, add_column, cell_text
from ..words.context import Context
from ..words.headers import Quantity, Role
from ..words.unused import Unused
from .layout import Layout

_CONSUMERS = ("load", "storage", "asymmetric_load")
_PRODUCERS = ("sgen", "gen", "asymmetric_sgen")
_KEY = re.compile(r"(?:res_)?(\w+?)(?:_3ph)?\.(p|q|vm)(?:_([abc]))?_(mw|mvar|pu)")
_UNITS = {"p": "mw", "q": "mvar", "vm": "pu"}

ORIGIN = "the time series"


def read_time_series(frames: Mapping[Any, Any], context: Context) -> Iterator[tuple[Table, Layout]]:
    names = [".".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frames]
    results = {_meaning(name): frame for name, frame in zip(names, frames.values(), strict=True)}
    for name, source in zip(names, frames.values(), strict=True):
        # An OutputWriter's results hold its parameters, and whatever else it has logged.
        if name == "Parameters" or context.mapped(name) == Role("ignore"):
            continue
        if name.startswith("res_") and not _meaning(name):
            context.record(Unused("frame", name, reason="no meter would read it"), ORIGIN)
            continue
        with context.collecting():
            if (meaning := _meaning(name)) is None:
                raise InputError(
                    f"{ORIGIN}, {name}: is not a reading. Use keys such as load.p_mw, sgen.q_mvar, "
                    "storage.p_mw, asymmetric_load.p_a_mw, res_bus.vm_pu or res_bus_3ph.vm_a_pu."
                )
            element, quantity = meaning
            if (frame := _frame(source)) is None:
                raise InputError(
                    f"{ORIGIN}, {name}: is a {type(source).__name__}. Give a DFData, or a "
                    "DataFrame with a column for each element."
                )
            solved = _frame(results.get((element, replace(quantity, set_point=False))))
            if quantity.set_point and solved is not None:
                context.note("Set points were not read where results give the same", name)
                frame = frame.drop(columns=solved.columns, errors="ignore")
                if frame.columns.empty:
                    continue
            table = Table(f"{ORIGIN}, {name}", [], [], np.arange(1, len(frame) + 1))
            layout = Layout({0: Role("time")})
            add_column(table, "index", frame.index)
            for column, values in frame.items():
                meter = f"{element}.{cell_text(column)}"
                layout.values[len(table.columns)] = replace(quantity, meter=meter)
                add_column(table, cell_text(column), values)
            yield table, layout


def _frame(source: object) -> pd.DataFrame | None:
    frame = source if isinstance(source, pd.DataFrame) else getattr(source, "df", None)
    return frame if isinstance(frame, pd.DataFrame) else None


def _meaning(name: str) -> tuple[str, Quantity] | None:
    if match := _KEY.fullmatch(name):
        element, symbol, phase, unit = match.groups()
        if unit == _UNITS[symbol] == "pu" and element == "bus":
            return element, Quantity("v", unit, phase=phase)
        if unit == _UNITS[symbol] != "pu" and element in _CONSUMERS + _PRODUCERS:
            power = Quantity(symbol, unit, "power", phase=phase, flip=element in _PRODUCERS)
            return element, replace(power, set_point=not name.startswith("res_"))
    return None
