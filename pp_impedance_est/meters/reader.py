"""Runs the steps that turn files, folders and DataFrames into `Readings`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from ..errors import InputError
from .account import check_spare_registers, report_unused, warn_of_unneeded
from .files.foreign import ForeignFormat
from .files.names import load_names, model_names
from .files.output_writer import find_writer_files, read_writer_files
from .files.paths import read_path
from .files.table import NoReadings, Table, from_frame
from .format import MeterFormat
from .layouts import timeseries
from .layouts.layout import Layout, find_layout
from .layouts.series import Series, read_series
from .layouts.titles import record_sheet_without_readings
from .powers.instants import doubt_instant_powers
from .powers.registers import choose_registers
from .powers.signs import settle_signs
from .readings import Readings
from .times.align import align
from .times.channels import settle_voltage_units, to_readings
from .times.clock import unify_zones
from .times.duplicates import merge_duplicates
from .times.energy import settle_energy_forms
from .times.strays import drop_stray_times
from .words.context import Context, Undecided
from .words.hints import column_option, quoted
from .words.unknown import unknown_word_messages
from .words.vocabulary import UNITS

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[Any, Any]
Tables: TypeAlias = Iterator[tuple[Table, Layout | None] | NoReadings]


def read_readings(
    source: Source,
    meter_format: MeterFormat | None = None,
    row_indices: timeseries.RowIndices | None = None,
) -> Readings:
    """Read meter readings onto one time axis, in W, var and V.

    Args:
        source: A file or folder, a DataFrame, or the frames of a pandapower time series by keys
            such as "load.p_mw".
        meter_format: Options for what the files do not state, such as units or the time zone.
        row_indices: The index of each table of a pandapower net, for a time series whose columns
            are positions in those tables.

    Raises:
        InputError: With every error found in the input, each with its location and remedy.
    """
    if not isinstance(meter_format, MeterFormat | None):
        raise InputError(f"meter_format is a {type(meter_format).__name__}. Give a MeterFormat.")
    context, origin = Context(meter_format or MeterFormat()), _source_name(source)
    names = _checked_names(context)
    if isinstance(source, str | os.PathLike):
        source = Path(os.path.expanduser(source))
        if files := find_writer_files(source):
            source = read_writer_files(files, context)
    readings = _readings_from_tables(
        _load_tables(source, origin, row_indices or {}, context), origin, names, context
    )
    return replace(readings, by_index=isinstance(source, Mapping))


def read_tables(tables: list[Table], meter_format: MeterFormat, origin: str) -> Readings:
    """Turn tables already loaded from the file or folder `origin` into time-aligned readings."""
    context = Context(meter_format)
    return _readings_from_tables(
        ((table, None) for table in tables), origin, _checked_names(context), context
    )


def _checked_names(context: Context) -> dict[str, str]:
    """Return the user's map from meter number to name in the model.

    Raise InputError if the map, or any other option checked so far, is invalid.
    """
    names: dict[str, str] = {}
    with context.collect_faults():
        names = load_names(context)
    context.stop_on_faults()
    return names


def _readings_from_tables(
    tables: Tables, origin: str, names: dict[str, str], context: Context
) -> Readings:
    """Turn tables of meter data into readings on one time axis, or raise InputError.

    This extracts the series, renames the meters by `names`, settles zones, duplicates, signs and
    energy, aligns the times, and reports what was not used.
    """
    series, others = _extract_series(tables, context)
    pa.default_memory_pool().release_unused()
    meters = dict.fromkeys(one.meter for one in series)
    for other in others:
        record_sheet_without_readings(other, meters, context)
    _check_complete(series, others, origin, context)
    report_unused(series, context)
    renamed = model_names(meters, names, context)
    words = unknown_word_messages({one.meter: one.quantity for one in series if one.quantity.meter})
    for one in series:
        one.meter = renamed[one.meter]
    settle_voltage_units(series, context)
    zone = None
    spare: list[Series] = []
    with context.collect_faults():
        series = drop_stray_times(series, context)
        zone = unify_zones(series, context)
        series = merge_duplicates(series, zone, context)
        settle_signs(series, context)
        series, spare = choose_registers(series)
        check_spare_registers(series, spare, context)
        settle_energy_forms(series, context)
    context.stop_on_faults()
    readings = to_readings(align(series, context), zone, origin, context)
    doubt_instant_powers(series, context)
    warn_of_unneeded(series, spare, context)
    return replace(
        readings,
        warnings=context.all_warnings(),
        doubts=tuple(dict.fromkeys(context.doubts)),
        unknown_words=words,
    )


def _source_name(source: object) -> str:
    """Return the name of the readings' source for messages; raise InputError for a wrong type."""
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


def _extract_series(tables: Tables, context: Context) -> tuple[list[Series], list[NoReadings]]:
    """Return the meters' time series in all tables, and the files and sheets without readings.

    A table with an ambiguous date order or decimal mark is tried again at the end, since another
    may settle it. Input errors are collected in `context`.
    """
    series: list[Series] = []
    undecided, others, any_table = [], [], False
    for found in tables:
        if isinstance(found, NoReadings):
            others.append(found)
            continue
        any_table = True
        with context.collect_faults():
            table, layout = found[0], found[1] or find_layout(found[0], context)
            try:
                series += read_series(table, layout, context)
            except Undecided:
                undecided.append((table, layout))
    for table, layout in undecided:
        with context.collect_faults():
            series += read_series(table, layout, context)
    if not any_table:
        context.faults.extend(map(str, others))
    return series, others


def _load_tables(
    source: Source, origin: str, row_indices: timeseries.RowIndices, context: Context
) -> Tables:
    """Yield each table of the source with its layout, which is None if still to be detected.

    A file or sheet without readings yields a `NoReadings` instead.
    """
    if isinstance(source, pd.DataFrame):
        yield from_frame(source, origin), None
    elif isinstance(source, Mapping):
        yield from timeseries.read_time_series(source, origin, row_indices, context)
    else:
        for found in read_path(Path(source), context):
            yield found if isinstance(found, NoReadings) else (found, None)


def _check_complete(
    series: list[Series], others: list[NoReadings], origin: str, context: Context
) -> None:
    """Record input errors for a --column that matches nothing, and for missing readings.

    If no voltage or no power was found, there is an error for each unused column, or file in
    `others`, that may hold it. No series at all is an error too. Missing readings are looked for
    only if there is no other error.
    """
    if series or not context.faults:
        context.faults.extend(
            f"--column {quoted(header)}: {origin} has no such header or register. "
            "Check its spelling."
            for header in context.unmatched_column_options()
        )
    if context.faults:
        return
    kinds = {one.quantity.kind for one in series}
    unused = context.unused.values()
    for what, name, enough in (("voltage", "v_volt", {"v"}), ("power", "p_kw", {"p", "i", "s"})):
        if kinds & enough:
            continue
        context.faults.extend(
            f"{one.place}: is not understood, and no {what} was found. Give "
            f"{column_option(one.name, name)} or another name, or "
            f"{column_option(one.name, 'ignore')}."
            for one in unused
            if one.may_be_reading and (not one.unit or UNITS[one.unit].kind in enough)
        )
        context.faults.extend(
            f"{one.place}: minima and maxima cannot stand in for means, and no mean {what} was "
            "found. Export means or instantaneous values."
            + f" If these are such, give {one.if_means}."
            * bool(one.if_means)
            for one in unused
            if one.extreme == name[0] or one.extreme == "any"
        )
        context.faults.extend(str(other) for other in others if isinstance(other, ForeignFormat))
        if context.faults:
            return
    if not series:
        context.faults.append(f"{origin}: holds no readings. Check the export.")
