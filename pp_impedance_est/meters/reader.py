"""Files, folders and frames -> `Readings`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from ..errors import InputError
from .files.names import load_names, model_names
from .files.paths import read_path
from .files.table import NoReadings, Table, from_frame
from .format import MeterFormat
from .layouts import timeseries
from .layouts.layout import Layout, find_layout
from .layouts.registers import choose_registers
from .layouts.series import Series, read_series
from .readings import Readings
from .times.align import align
from .times.channels import settle_voltage_units, to_readings
from .times.clock import unify_zones
from .times.duplicates import merge_duplicates
from .times.energy import settle_energy_forms
from .words.context import Context, Undecided

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[Any, Any]


def read_readings(source: Source, meter_format: MeterFormat | None = None) -> Readings:
    """Read meter readings onto one time axis, in W, var and V.

    Args:
        source: A file or folder, a DataFrame, or the frames of a pandapower time series by keys
            such as "load.p_mw".
        meter_format: Whatever the export leaves open.

    Raises:
        InputError: With every fault found, each with its place and remedy.
    """
    if not isinstance(meter_format, MeterFormat | None):
        raise InputError(f"meter_format is a {type(meter_format).__name__}. Give a MeterFormat.")
    context = Context(meter_format or MeterFormat())
    origin = _origin(source)
    names: dict[str, str] = {}
    with context.collecting():
        names = load_names(context)
    context.stop_on_faults()

    series = _read_all(source, context)
    pa.default_memory_pool().release_unused()
    _check_complete(series, origin, context)
    renamed = model_names((one.meter for one in series), names, context)
    for one in series:
        one.meter = renamed[one.meter]
    settle_voltage_units(series, context)
    zone = None
    with context.collecting():
        zone = unify_zones(series, context)
        series = choose_registers(merge_duplicates(series, zone, context), context)
        settle_energy_forms(series, context)
    context.stop_on_faults()
    return to_readings(align(series, context), zone, origin, context)


def _origin(source: object) -> str:
    if isinstance(source, pd.DataFrame):
        return "the DataFrame"
    if isinstance(source, Mapping):
        return timeseries.ORIGIN
    if isinstance(source, str | os.PathLike) and str(source):
        return os.fsdecode(source)
    given = "an empty path" if isinstance(source, str) else f"a {type(source).__name__}"
    raise InputError(
        f"The readings are {given}. Give a path, a DataFrame, or for a pandapower time series "
        "a mapping such as {'load.p_mw': DFData(...), 'res_bus.vm_pu': ...}."
    )


def _read_all(source: Source, context: Context) -> list[Series]:
    series: list[Series] = []
    undecided = []
    for table, layout in _tables(source, context):
        with context.collecting():
            try:
                series += read_series(table, layout, context)
            except Undecided:
                undecided.append((table, layout))
    for table, layout in undecided:
        with context.collecting():
            series += read_series(table, layout, context)
    return series


def _tables(source: Source, context: Context) -> Iterator[tuple[Table, Layout]]:
    if isinstance(source, pd.DataFrame):
        found: Iterable[Table | NoReadings] = [from_frame(source, _origin(source))]
    elif isinstance(source, Mapping):
        yield from timeseries.read_time_series(source, context)
        return
    else:
        found = read_path(Path(os.path.expanduser(source)), context)
    others, any_table = [], False
    for table in found:
        if isinstance(table, NoReadings):
            others.append(str(table))
            continue
        any_table = True
        with context.collecting():
            yield table, find_layout(table, context)
    if not any_table:
        context.faults.extend(others)
    for other in others:
        context.note("Passed over, since no readings were found there", other.split(": ")[0])


def _check_complete(series: list[Series], origin: str, context: Context) -> None:
    """A misspelt option, or a column that may hold what the readings lack, is a fault."""
    if series or not context.faults:
        context.faults.extend(
            f"--column {header!r}: {origin} has no such header or register. Check its spelling."
            for header in context.unseen_columns()
        )
    if context.faults:
        return
    kinds = {one.quantity.kind for one in series}
    for what, name, enough in (("voltage", "v_volt", {"v"}), ("power", "p_kw", {"p", "i", "s"})):
        if not kinds & enough and context.unread_numbers:
            context.faults.extend(
                f"{place}: is not understood, and no {what} was found. "
                f"Give --column 'HEADER={name}' or another name, or 'HEADER=ignore'."
                for place in context.unread_numbers
            )
            return
    if not series:
        context.faults.append(f"{origin}: holds no readings. Check the export.")
