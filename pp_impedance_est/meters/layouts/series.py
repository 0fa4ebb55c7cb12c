"""A table with its layout -> the readings of each register of each meter."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..files.table import Table
from ..words.context import Context
from ..words.headers import Meaning, Quantity, Role, is_description, understand
from ..words.hints import column_option
from ..words.unused import Piece, Unused
from .extremes import Extremes, find_extremes
from .factors import Factor, Multipliers, column_factor
from .layout import Layout
from .leftovers import describe, keep, loose_numbers, split_meter
from .numerals import decimal_mark, read_numbers
from .rows import (
    check_rows_without_time,
    direction_of,
    footer,
    holds_directions,
    label_groups,
    row_labels,
)
from .stamps import NO_TIME, Times, read_times
from .titles import record_titles, title_factors
from .units import to_si

_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+e\+(0?[89]|[1-3]\d)", re.IGNORECASE)
_REPEATED_SHARE = 0.01  # of the times may come twice by slips, or as the clock is put back
_LINE_TO_LINE = {"": "ab", "a": "ab", "b": "bc", "c": "ca"}


@dataclass
class Series:
    """The readings of one register, without gaps, in SI units or Wh."""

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
        return f"{self.meter} (phase {self.phase})" if self.phase else self.meter

    @property
    def place(self) -> str:
        return f"{self.origin}, {self.header!r}"

    def record_unused(self, reason: str, context: Context) -> None:
        """Its header is named in a warning, unless another meter's readings under it are used."""
        context.record(Unused("column or register", self.header, reason=reason), self.origin)

    def keep(self, which: np.ndarray) -> None:
        self.times_ns, self.values = self.times_ns[which], self.values[which]
        self.rows = self.rows[which]


@dataclass(frozen=True)
class _Group:
    """The rows that share their meter, phase, register, unit and direction."""

    label: dict[str, str]
    at: np.ndarray
    times_ns: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class _Body:
    """A table whose rows are sorted out, so that its columns can be read one by one."""

    table: Table
    layout: Layout
    times: Times
    mark: str  # of decimals
    skip: np.ndarray  # the rows that hold no readings
    groups: list[_Group]
    extremes: Extremes


def read_series(table: Table, layout: Layout, context: Context) -> list[Series]:
    body = _sort_rows(table, layout, context)
    found = [pair for column in layout.values for pair in _read_column(body, column, context)]
    series = [one for one, _ in found]
    meters = dict.fromkeys(one.meter for one in series)
    lines = [*table.preamble, *footer(table, body.times.ns == NO_TIME)]

    factors = title_factors(table, layout, lines, body.mark, context)
    for column, role in layout.factors.items():
        values = column_factor(table, column, role, body.mark, body.skip, context)
        meter = "" if "meter" in layout.labels else split_meter(table.headers[column], meters)[0]
        factors.append(Factor(role.name, table.headers[column], values, meter))
    if factors:
        powers = [(one.meter, at) for one, at in found if one.quantity.kind == "p"]
        multipliers = Multipliers(factors, powers, None in layout.values.values(), table.origin)
        for one, at in found:
            one.values = one.values * multipliers.of(one.meter, one.quantity.kind, at, context)

    record_titles(table, layout, lines, meters, body.mark, context)
    for column in layout.unread:
        if holds_directions(table, column) and _lack_a_sign(series):
            header = table.headers[column]
            context.doubts.append(
                f"The column {header!r} was not used, but may give the powers their sign. Give "
                f"{column_option(header, 'direction')} or {column_option(header, 'ignore')}."
            )
        else:
            _record_column(body, column, meters, context)
    if body.times.numbered and any(one.quantity.form not in (None, "power") for one in series):
        context.faults.append(
            f"{table.place(body.times.column)}: the steps are numbered, so energy gives no power. "
            "Write times such as 2024-01-31 18:15."
        )
    _check_meter_names(table, set(meters), context)
    return series


def _sort_rows(table: Table, layout: Layout, context: Context) -> _Body:
    if not len(table.rows):
        raise InputError(f"{table.origin}: has no rows. Export it again.")
    times = read_times(table, layout.times, context)
    mark = decimal_mark(table, list(layout.values), context)
    skip = times.ns == NO_TIME
    check_rows_without_time(table, layout, times, skip, context)
    extremes = find_extremes(table, layout, context)
    skip |= extremes.rows
    labels = {name: row_labels(table, k, name, skip, context) for name, k in layout.labels.items()}
    groups: list[_Group] = []
    for label, at in label_groups(labels, skip):
        times_ns = times.ns[at]
        if groups and np.array_equal(times_ns, groups[-1].times_ns):
            times_ns = groups[-1].times_ns  # one array, so that later steps look at it once
        groups.append(_Group(label, at, times_ns, table.rows[at]))
    return _Body(table, layout, times, mark, skip, groups, extremes)


def _read_column(body: _Body, column: int, context: Context) -> Iterator[tuple[Series, np.ndarray]]:
    """Each series of a column, with the positions of its rows."""
    table, layout, times = body.table, body.layout, body.times
    header, stated = table.headers[column], layout.values[column]
    meanings = [stated or _described(table, header, group.label, context) for group in body.groups]
    unread, others = body.skip.copy(), []
    wanted = []
    for group, meaning in zip(body.groups, meanings, strict=True):
        name = header if stated else group.label.get("register") or header
        if not isinstance(meaning, Quantity):
            others.append((group, meaning))
        elif not body.extremes.sets_aside(meaning, name, context):
            wanted.append((group, meaning, name))
            continue
        unread[group.at] = True
    if others:
        _record_registers(body, column, others, context)
    # Beside P, a flag tells where the active power flows. Q has its numbers sign.
    is_flag = stated is not None and _flags_active_power(body)
    values, cell_unit = read_numbers(table, column, body.mark, unread, context)
    for group, quantity, name in wanted:
        label, at, numbers = group.label, group.at, values[group.at]
        given = ~np.isnan(numbers)
        if not given.any():
            continue
        meter = label.get("meter", quantity.meter or layout.meter)
        if not meter:
            _no_meter(table, layout, at[given], context)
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
        one = Series(
            meter, phase, quantity, group.times_ns, numbers, group.rows, table.origin, name, *clock
        )
        if not given.all():
            one.keep(given)
            at = at[given]
        with context.collecting():
            one.quantity, scale = to_si(quantity, cell_unit, one.place, name, context)
            one.values *= scale
            yield one, at


def _flags_active_power(body: _Body) -> bool:
    """Return whether each time has one direction, rather than a row of registers for each."""
    kinds = {value.kind for value in body.layout.values.values() if value}
    if "direction" not in body.layout.labels or not kinds & {"p", "s", "i"}:
        return False
    times: dict[tuple[str, ...], list[np.ndarray]] = {}
    for group in body.groups:
        key = tuple(text for role, text in group.label.items() if role != "direction")
        times.setdefault(key, []).append(np.unique(group.times_ns))
    joined = [np.concatenate(parts) for parts in times.values()]
    repeats = sum(len(times_ns) - len(np.unique(times_ns)) for times_ns in joined)
    return repeats <= _REPEATED_SHARE * sum(map(len, joined))


def _lack_a_sign(series: list[Series]) -> bool:
    powers = [one for one in series if one.quantity.kind == "p"]
    return bool(powers) and all(
        not one.quantity.direction and (one.values >= 0).all() for one in powers
    )


def _record_column(body: _Body, column: int, meters: dict[str, None], context: Context) -> None:
    table, layout = body.table, body.layout
    header = table.headers[column]
    if (numbers := loose_numbers(table, column, body.mark)) is None:
        if header:
            context.note("Columns of text that were not read (see --column)", repr(header))
        return
    values, unit = numbers
    values = np.where(np.isinf(values), np.nan, values)
    if not header and (np.diff(values[~body.skip]) > 0).all() and not (values % 1 > 0).any():
        return  # the row numbers that pandas writes
    meter, name = ("", header) if "meter" in layout.labels else split_meter(header, meters)
    owners = [meter] if meter else list(meters)
    if len(owners) > 1 and "meter" not in layout.labels and len(np.unique(values[~body.skip])) > 2:
        owners = []  # a column that varies cannot be every meter's
    pieces = [
        Piece(owner, group.label.get("phase", ""), group.times_ns, own)
        for group in body.groups
        for own in [values[group.at]]
        for owner in ([group.label["meter"]] if "meter" in group.label else owners)
    ]
    unused = describe("column", name, header, layout.unread[column], unit)
    keep(unused, table.origin, pieces, context)


def _record_registers(
    body: _Body, column: int, groups: Sequence[tuple[_Group, Meaning | None]], context: Context
) -> None:
    table = body.table
    values, _ = loose_numbers(table, column, body.mark) or (np.full(len(body.skip), np.nan), "")
    for group, meaning in groups:
        label = group.label
        name = label.get("register") or label.get("unit", "")
        if not context.mapped(name) and np.isfinite(own := values[group.at]).any():
            meter = label.get("meter", body.layout.meter)
            piece = Piece(meter, label.get("phase", ""), group.times_ns, own)
            unused = describe("register", name, _register(table.headers[column], label), meaning)
            unused.applicable = False
            keep(unused, table.origin, [piece], context)


def _register(header: str, label: dict[str, str]) -> str:
    own = "" if isinstance(understand(header), Role) or not is_description(header) else header
    unit = f"[{label['unit']}]" if label.get("unit") else ""
    return " ".join(part for part in (own, label.get("register"), unit) if part)


def _described(
    table: Table, header: str, label: dict[str, str], context: Context
) -> Meaning | None:
    """What the register and unit of a row name."""
    register, unit = label.get("register", ""), label.get("unit", "")
    meaning = context.mapped(register or unit) or table.registers.get(
        (register, unit), understand(_register(header, label))
    )
    if not isinstance(meaning, Quantity):
        return meaning
    if meaning.meter and "meter" in label:
        return None
    if meaning.kind == "i" and meaning.bare == "a" and "phase" in label:
        return replace(meaning, phase=None)
    return meaning


def _no_meter(table: Table, layout: Layout, at: np.ndarray, context: Context) -> None:
    if "meter" in layout.labels:
        place = table.place(layout.labels["meter"], at[:1])
        context.faults.append(f"{place}: the meter is missing. Name it in every row.")
    else:
        context.faults.append(
            f"{table.origin}: no column names the meter. Add one, or give --column 'HEADER=meter'."
        )


def _check_meter_names(table: Table, meters: set[str], context: Context) -> None:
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
