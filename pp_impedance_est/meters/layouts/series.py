"""Extracts the readings of each register of each meter from a table and its layout."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..files.table import Table
from ..words.context import Context
from ..words.headers import Meaning, Quantity, Role, has_only_known_words, parse_header
from ..words.hints import column_option
from ..words.unused import Piece, Unused
from .extremes import Extremes, find_extremes
from .factors import Factor, Multipliers, column_factor
from .layout import Layout
from .leftovers import describe_unused, parse_unused_column, record_with_numbers, split_meter
from .numerals import find_decimal_mark, read_numbers
from .rows import (
    check_rows_without_time,
    direction_of,
    footer_rows,
    holds_directions,
    label_groups,
    row_labels,
)
from .stamps import NO_TIME, Times, read_times
from .titles import record_titles, title_factors
from .units import to_si

_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+e\+(0?[89]|[1-3]\d)", re.IGNORECASE)
# A few times come twice by mistake or when the clock is put back, whereas separate rows for import
# and export repeat nearly all.
_MAX_REPEATED_SHARE = 0.01
_LINE_TO_LINE = {"": "ab", "a": "ab", "b": "bc", "c": "ca"}


@dataclass
class Series:
    """The readings of one register of one meter and phase, without gaps, in SI units or Wh."""

    meter: str
    phase: str
    quantity: Quantity
    times_ns: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    origin: str
    header: str  # or the register's name: what --column would take
    zone: dt.tzinfo | None
    stamp: str | None

    @property
    def label(self) -> str:
        """Return the meter's name with its phase, if any, as text for a message."""
        return f"{self.meter} (phase {self.phase})" if self.phase else self.meter

    @property
    def place(self) -> str:
        """Return the file and header that these readings came from, as text for a message."""
        return f"{self.origin}, {self.header!r}"

    def record_unused(self, reason: str, context: Context) -> None:
        """Record that this series was not used, so that a warning names its header and `reason`.

        The warning is dropped if another meter's readings under the same header are used.
        """
        context.record(Unused("column or register", self.header, reason=reason), self.origin)

    def keep(self, which: np.ndarray) -> None:
        """Keep only the readings that the mask or indices `which` select, in place."""
        self.times_ns, self.values = self.times_ns[which], self.values[which]
        self.rows = self.rows[which]


@dataclass(frozen=True)
class _RowGroup:
    """The rows that share their meter, phase, register, unit and direction."""

    label: dict[str, str]
    at: np.ndarray  # positions in the table
    times_ns: np.ndarray
    rows: np.ndarray  # row numbers in the user's file


@dataclass(frozen=True)
class _GroupedTable:
    """A table with its times read and its rows grouped, ready to be read column by column."""

    table: Table
    layout: Layout
    times: Times
    decimal_mark: str
    skip: np.ndarray  # the rows that hold no readings
    groups: list[_RowGroup]
    extremes: Extremes


def read_series(table: Table, layout: Layout, context: Context) -> list[Series]:
    """Return a time series for each meter, phase and quantity in a table, in SI units or Wh.

    Multipliers are applied. Numbers that were not read, and errors in the cells, are recorded in
    `context`.
    """
    grouped = _group_rows(table, layout, context)
    found = [pair for column in layout.values for pair in _read_column(grouped, column, context)]
    series = [register for register, _ in found]
    meters = dict.fromkeys(register.meter for register in series)
    lines = [*table.preamble, *footer_rows(table, grouped.times.ns == NO_TIME)]

    factors = title_factors(table, layout, lines, grouped.decimal_mark, context)
    for column, role in layout.factors.items():
        values = column_factor(table, column, role, grouped.decimal_mark, grouped.skip, context)
        meter = "" if "meter" in layout.labels else split_meter(table.headers[column], meters)[0]
        factors.append(Factor(role.name, table.headers[column], values, meter))
    if factors:
        powers = [(register.meter, at) for register, at in found if register.quantity.kind == "p"]
        multipliers = Multipliers(factors, powers, None in layout.values.values(), table.origin)
        for register, at in found:
            register.values = register.values * multipliers.factor_for(
                register.meter, register.quantity.kind, at, context
            )

    record_titles(table, layout, lines, meters, grouped.decimal_mark, context)
    for column in layout.unread:
        if holds_directions(table, column) and _powers_are_unsigned(series):
            header = table.headers[column]
            context.doubts.append(
                f"The column {header!r} was not used, but may give the powers their sign. Give "
                f"{column_option(header, 'direction')} or {column_option(header, 'ignore')}."
            )
        else:
            _record_unused_column(grouped, column, meters, context)
    if grouped.times.numbered and any(
        register.quantity.form not in (None, "power") for register in series
    ):
        context.faults.append(
            f"{table.place(grouped.times.column)}: the steps are numbered, so energy gives no "
            "power. Write times such as 2024-01-31 18:15."
        )
    _check_meter_names(table, set(meters), context)
    return series


def _group_rows(table: Table, layout: Layout, context: Context) -> _GroupedTable:
    """Read a table's times and decimal mark, and group its rows by meter, phase and quantity.

    Rows without a time, of the neutral, or with minima and maxima are marked to be skipped.
    """
    if not len(table.rows):
        raise InputError(f"{table.origin}: has no rows. Export it again.")
    times = read_times(table, layout.times, context)
    decimal_mark = find_decimal_mark(table, list(layout.values), context)
    skip = times.ns == NO_TIME
    check_rows_without_time(table, layout, times, skip, context)
    extremes = find_extremes(table, layout, context)
    skip |= extremes.rows
    labels = {name: row_labels(table, k, name, skip, context) for name, k in layout.labels.items()}
    groups: list[_RowGroup] = []
    for label, at in label_groups(labels, skip):
        times_ns = times.ns[at]
        if groups and np.array_equal(times_ns, groups[-1].times_ns):
            times_ns = groups[-1].times_ns  # one array, so that later steps look at it once
        groups.append(_RowGroup(label, at, times_ns, table.rows[at]))
    return _GroupedTable(table, layout, times, decimal_mark, skip, groups, extremes)


def _read_column(
    grouped: _GroupedTable, column: int, context: Context
) -> Iterator[tuple[Series, np.ndarray]]:
    """Yield each time series in a column of values, in SI units, with the positions of its rows.

    There is one for each group of rows (meter, phase, quantity) that has numbers. Quantities that
    are not understood, or are minima or maxima, are listed in `context` as unused instead. Bad
    cells, units and missing meter names add input errors there.
    """
    table, layout, times = grouped.table, grouped.layout, grouped.times
    header, stated = table.headers[column], layout.values[column]
    meanings = [
        stated or _row_meaning(table, header, group.label, context) for group in grouped.groups
    ]
    unread, others = grouped.skip.copy(), []
    wanted = []
    for group, meaning in zip(grouped.groups, meanings, strict=True):
        name = header if stated else group.label.get("register") or header
        if not isinstance(meaning, Quantity):
            others.append((group, meaning))
        elif not grouped.extremes.sets_aside(meaning, name, context):
            wanted.append((group, meaning, name))
            continue
        unread[group.at] = True
    if others:
        _record_unused_registers(grouped, column, others, context)
    # A direction flag beside P gives the sign of the active power only; Q keeps its written sign.
    is_flag = stated is not None and _direction_signs_active_power(grouped)
    values, cell_unit = read_numbers(table, column, grouped.decimal_mark, unread, context)
    for group, quantity, name in wanted:
        label, at, numbers = group.label, group.at, values[group.at]
        given = ~np.isnan(numbers)
        if not given.any():
            continue
        meter = label.get("meter", quantity.meter or layout.meter)
        if not meter:
            _add_missing_meter_fault(table, layout, at[given], context)
            continue
        if label.get("direction") and not quantity.direction:
            direction = direction_of(label["direction"])
            if quantity.kind == "p" or (quantity.kind in ("q", "s") and not is_flag):
                quantity = replace(quantity, direction=direction)
            elif quantity.kind in ("s", "i") and is_flag and direction < 0:
                numbers = -np.abs(numbers)
        phase = label.get("phase", "")
        if quantity.phase == "ll":
            phase = _LINE_TO_LINE.get(phase, phase)
        elif quantity.phase is not None:
            phase = quantity.phase
        clock = times.zone, context.stamp or times.stamp
        register = Series(
            meter, phase, quantity, group.times_ns, numbers, group.rows, table.origin, name, *clock
        )
        if not given.all():
            register.keep(given)
            at = at[given]
        with context.collect_faults():
            register.quantity, scale = to_si(quantity, cell_unit, register.place, name, context)
            register.values *= scale
            yield register, at


def _direction_signs_active_power(grouped: _GroupedTable) -> bool:
    """Return whether a table's import/export column merely gives the sign of each row's power.

    It does if a meter has one row for nearly every time, not one for import and another for export.
    False if there is no such column, or no column of P, S or current.
    """
    kinds = {value.kind for value in grouped.layout.values.values() if value}
    if "direction" not in grouped.layout.labels or not kinds & {"p", "s", "i"}:
        return False
    times: dict[tuple[str, ...], list[np.ndarray]] = {}
    for group in grouped.groups:
        key = tuple(text for role, text in group.label.items() if role != "direction")
        times.setdefault(key, []).append(np.unique(group.times_ns))
    joined = [np.concatenate(parts) for parts in times.values()]
    repeats = sum(len(times_ns) - len(np.unique(times_ns)) for times_ns in joined)
    return repeats <= _MAX_REPEATED_SHARE * sum(map(len, joined))


def _powers_are_unsigned(series: list[Series]) -> bool:
    """Return whether there are series of active power, and none shows which way it flows.

    That is, none is marked as import or export, and none has a negative value.
    """
    powers = [register for register in series if register.quantity.kind == "p"]
    return bool(powers) and all(
        not register.quantity.direction and (register.values >= 0).all() for register in powers
    )


def _record_unused_column(
    grouped: _GroupedTable, column: int, meters: dict[str, None], context: Context
) -> None:
    """Record in `context` that a column was not used, with its numbers for each meter.

    A column of text gets only a note, and a column of row numbers is passed over.
    """
    table, layout = grouped.table, grouped.layout
    header = table.headers[column]
    if (numbers := parse_unused_column(table, column, grouped.decimal_mark)) is None:
        if header:
            context.note("Columns of text that were not read (see --column)", repr(header))
        return
    values, unit = numbers
    values = np.where(np.isinf(values), np.nan, values)
    if not header and (np.diff(values[~grouped.skip]) > 0).all() and not (values % 1 > 0).any():
        return  # the row numbers that pandas writes
    meter, name = ("", header) if "meter" in layout.labels else split_meter(header, meters)
    owners = [meter] if meter else list(meters)
    if (
        len(owners) > 1
        and "meter" not in layout.labels
        and len(np.unique(values[~grouped.skip])) > 2
    ):
        owners = []  # a column that varies cannot be every meter's
    pieces = [
        Piece(owner, group.label.get("phase", ""), group.times_ns, group_values)
        for group in grouped.groups
        for group_values in [values[group.at]]
        for owner in ([group.label["meter"]] if "meter" in group.label else owners)
    ]
    unused = describe_unused("column", name, header, layout.unread[column], unit)
    record_with_numbers(unused, table.origin, pieces, context)


def _record_unused_registers(
    grouped: _GroupedTable,
    column: int,
    groups: Sequence[tuple[_RowGroup, Meaning | None]],
    context: Context,
) -> None:
    """Store in `context` that these groups of rows were not read, with their numbers in `column`.

    Each group holds one quantity of one meter, in a table whose rows name their quantity. Groups
    that the user has mapped with --column, or that hold no numbers, are passed over.
    """
    table = grouped.table
    values, _ = parse_unused_column(table, column, grouped.decimal_mark) or (
        np.full(len(grouped.skip), np.nan),
        "",
    )
    for group, meaning in groups:
        label = group.label
        name = label.get("register") or label.get("unit", "")
        if not context.mapped(name) and np.isfinite(group_values := values[group.at]).any():
            meter = label.get("meter", grouped.layout.meter)
            piece = Piece(meter, label.get("phase", ""), group.times_ns, group_values)
            unused = describe_unused(
                "register", name, _register_text(table.headers[column], label), meaning
            )
            unused.applicable = False
            record_with_numbers(unused, table.origin, [piece], context)


def _register_text(header: str, label: dict[str, str]) -> str:
    """Return a text such as "Import 1.8.0 [kWh]" that describes the quantity in a row.

    It joins the column's header with the row's register code and unit from `label`. The header
    counts only if it describes a quantity.
    """
    description = (
        "" if isinstance(parse_header(header), Role) or not has_only_known_words(header) else header
    )
    unit = f"[{label['unit']}]" if label.get("unit") else ""
    return " ".join(part for part in (description, label.get("register"), unit) if part)


def _row_meaning(
    table: Table, header: str, label: dict[str, str], context: Context
) -> Meaning | None:
    """Return the quantity that a row holds, from its register code or name and its unit.

    Both are in `label`. The result is a `Role` for values that are no readings to use, such as
    maxima, and None if they are not understood.
    """
    register, unit = label.get("register", ""), label.get("unit", "")
    meaning = context.mapped(register or unit) or table.registers.get(
        (register, unit), parse_header(_register_text(header, label))
    )
    if not isinstance(meaning, Quantity):
        return meaning
    if meaning.meter and "meter" in label:
        return None
    if meaning.kind == "i" and meaning.bare == "a" and "phase" in label:
        return replace(meaning, phase=None)
    return meaning


def _add_missing_meter_fault(
    table: Table, layout: Layout, positions: np.ndarray, context: Context
) -> None:
    """Record an input error for the rows at `positions`, whose readings name no meter."""
    if "meter" in layout.labels:
        place = table.place(layout.labels["meter"], positions[:1])
        context.faults.append(f"{place}: the meter is missing. Name it in every row.")
    else:
        context.faults.append(
            f"{table.origin}: no column names the meter. Add one, or give --column 'HEADER=meter'."
        )


def _check_meter_names(table: Table, meters: set[str], context: Context) -> None:
    """Record an input error for meter names that may be corrupted.

    Those are numbers that a spreadsheet rounded, like 1.2E+11, and non-ASCII names in a file whose
    encoding was guessed.
    """
    if rounded := sorted(filter(_ROUNDED_NUMBER.fullmatch, meters)):
        context.faults.append(
            f"{table.origin}: the meter number {rounded[0]} has lost digits in a spreadsheet. "
            "Export it again with that column as text."
        )
    garbled = sorted(meter for meter in meters - set(table.titles) if not meter.isascii())
    if garbled and table.guessed_encoding:
        context.faults.append(
            f"{table.origin}: the encoding is not UTF-8, and the meter {garbled[0]!r} is a guess. "
            f"Give --encoding {table.guessed_encoding} if that is right, or the file's code page."
        )
