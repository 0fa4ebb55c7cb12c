"""Reads one time for each row from a table's time columns. Only distinct cells are parsed."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import InputError
from ..files.table import Table, cell_text, dictionary_encode
from ..words.context import Context, Undecided
from ..words.dates import DAY_NS, SECOND_NS, ParsedTime, parse_time
from ..words.headers import Role
from ..words.hints import column_option

NO_TIME = np.iinfo(np.int64).min  # the integer behind pandas' NaT
_SERIAL_OF_1970 = 25_569  # spreadsheets count days from 1899-12-30
# The spreadsheet days of 1982 to 2119: any date of a reading, but no step number near zero.
_SERIAL_RANGE = (30_000, 80_000)
_STEPS_START_NS = pd.Timestamp("2000-01-01").value
_NUMBER = re.compile(r"\d+([.,]\d+)?([eE]\+?\d\d?)?")
# With fewer units of the last digit in a step, rounding changes the interval, and the power from
# its energy, by over a tenth.
_MIN_TICKS_PER_STEP = 10


class _UnusableNumbers(InputError):
    """A column of numbers that gives no times, for which other columns may stand in."""


@dataclass(frozen=True)
class Times:
    """The time of each row of a table, with its zone and the column that it came from."""

    ns: np.ndarray  # since 1970; NO_TIME where the cell is no time
    zone: dt.tzinfo | None  # if given, `ns` is UTC; otherwise it is what the clock showed
    column: int
    stamp: str | None = None
    has_date: bool = True
    numbered: bool = False  # the cells count steps, so the times are made up


def read_times(table: Table, roles: dict[int, Role], context: Context) -> Times:
    """Return the time of each row, from the best of the table's time columns `roles`.

    Full timestamps come first, then a date column joined with a clock column, then bare dates, then
    step numbers. Among equals, one with a zone is preferred, then one that marks the wanted end of
    the interval (by default its start). Raises InputError if the times have no date or equally good
    columns disagree.
    """
    found, unusable = [], {}
    for column, role in roles.items():
        try:
            times = _read_time_column(table, column, context)
        except _UnusableNumbers as error:
            unusable[table.headers[column]] = error
            continue
        zone = times.zone or (dt.UTC if role.utc else None)
        found.append(replace(times, zone=zone, stamp=role.stamp))
    for header, fault in unusable.items():
        if not _have_date_and_clock(found):
            raise fault
        context.warnings.append(
            f"The column {header!r} was not used, since its numbers have lost digits or are no "
            f"times; other columns give the time. {column_option(header, 'ignore')} says that "
            "this is right."
        )
    found = [times for times in found if (times.ns != NO_TIME).any()] or found[:1]
    found = [times for times in found if not times.numbered] or found
    dated = [times for times in found if times.has_date]
    if not dated:
        raise InputError(
            f"{table.place(found[0].column)}: the times have no date. "
            "Add it, or name the date column with --column 'HEADER=date'."
        )
    if len(found) > 1:
        days = [t for t in dated if not (t.ns[t.ns != NO_TIME] % DAY_NS).any()]
        whole = [t for t in dated if not any(t is day for day in days)]
        clocks = [times for times in found if not times.has_date]
        dated = whole or [_join_date_and_clock(days, clock) for clock in clocks] or days
    wanted = context.stamp or "start"

    def rank(times: Times) -> tuple[bool, bool, bool]:
        """Return a sort key that puts the best of a table's time columns first.

        One with a time zone wins, then one that marks the wanted end of the interval (start or
        end), then one that does not say which end it marks.
        """
        return times.zone is None, times.stamp != wanted, times.stamp is not None

    best, *others = sorted(dated, key=rank)
    for other in others:
        if rank(other) == rank(best) and not np.array_equal(other.ns, best.ns):
            raise InputError(
                f"{table.place(best.column)} and {table.headers[other.column]!r} both hold times. "
                f"Leave one out, as with {column_option(table.headers[other.column], 'ignore')}."
            )
    if best.numbered:
        context.note("The steps are numbered, and were taken for quarter-hours from 2000-01-01")
    return best


def _have_date_and_clock(found: list[Times]) -> bool:
    """Return whether these time columns together hold both a date and a time of day."""
    real = [times for times in found if not times.numbered and (times.ns != NO_TIME).any()]
    return any(times.has_date for times in real) and any(
        not times.has_date or (times.ns[times.ns != NO_TIME] % DAY_NS).any() for times in real
    )


def _join_date_and_clock(days: list[Times], clock: Times) -> Times:
    """Return full timestamps by adding a column of clock times to the matching column of dates."""
    day = next((day for day in days if day.stamp == clock.stamp), days[0])
    valid = (day.ns != NO_TIME) & (clock.ns != NO_TIME)
    ns = np.where(valid, day.ns + clock.ns, NO_TIME)
    column = day.column if (day.ns == NO_TIME).sum() > (clock.ns == NO_TIME).sum() else clock.column
    return Times(ns, clock.zone or day.zone, column, clock.stamp or day.stamp)


def _read_time_column(table: Table, column: int, context: Context) -> Times:
    """Parse one column of timestamps, dates, clock times or numbers into a time for each row.

    Raises Undecided if the order of day and month is open, and InputError if only some rows state
    an offset from UTC and no zone is given.
    """
    codes, values = dictionary_encode(table.columns[column])
    if (quick := _cast_timestamps(values)) is not None:
        return Times(quick[0][codes], quick[1], column)
    texts = [cell_text(value) for value in values.to_pylist()]
    spelled = [parse_time(text) for text in texts]
    numbers = np.array(
        [float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else np.nan for text in texts]
    )
    if np.isfinite(numbers).sum() > sum(time is not None for time in spelled):
        times = _times_from_numbers(numbers, table, column)
        return replace(times, ns=times.ns[codes])

    def place(code: int) -> str:
        """Return the file, row, column and text of a time cell, for a message.

        `code` is the index of a distinct text in the column; the first cell with it is named.
        """
        return f"{table.place(column, np.flatnonzero(codes == code)[:1])}: {texts[code]!r}"

    parsed_times = {code: time for code, time in enumerate(spelled) if time}
    has_date = not parsed_times or any(time.has_date for time in parsed_times.values())
    parsed_times = {code: time for code, time in parsed_times.items() if time.has_date == has_date}
    day_first = _is_day_first(parsed_times, context)
    if day_first is None:
        code = next(
            k for k, time in parsed_times.items() if time.if_day_first != time.if_month_first
        )
        raise Undecided(
            f"{place(code)} may have the day or the month first. Give --day-first or --month-first."
        )
    local = [code for code, time in parsed_times.items() if time.offset_ns is None]
    mixed = 0 < len(local) < len(parsed_times)
    if mixed and context.zone is None:
        raise InputError(
            f"{place(local[0])} has no offset from UTC, unlike other rows. "
            "Give its zone with --timezone."
        )
    ns = np.full(len(texts), NO_TIME)
    for code, time in parsed_times.items():
        day = time.if_day_first if day_first else time.if_month_first
        if day is not None:
            ns[code] = day * DAY_NS + time.clock_ns - (time.offset_ns or 0)
    if mixed:
        clock = pd.DatetimeIndex(ns[local].view("M8[ns]"))
        ns[local] = clock.tz_localize(context.zone, ambiguous="NaT", nonexistent="NaT").asi8
    return Times(
        ns[codes], dt.UTC if len(local) < len(parsed_times) else None, column, None, has_date
    )


def _cast_timestamps(values: pa.Array) -> tuple[np.ndarray, dt.tzinfo | None] | None:
    """Convert timestamps or ISO 8601 text to ns since 1970, and return them with their zone.

    The zone is None for local times. Returns None if the values need the slower general parser.
    """
    if pa.types.is_timestamp(values.type):
        zones = [values.type.tz]
    elif pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        zones = [None, "UTC"]
    else:
        return None
    for zone in zones:
        try:
            stamps = values.cast(pa.timestamp("ns", zone))
        except pa.ArrowException:
            continue
        ns = stamps.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
        return ns, dt.UTC if zone == "UTC" else stamps[:0].to_pandas().dt.tz
    return None


def _is_day_first(parsed_times: dict[int, ParsedTime], context: Context) -> bool | None:
    """Return whether a column's dates have the day before the month, or None if that is open.

    The user's option decides, or else dates that fit only one order, dots as separators, or other
    files. The result is True if the order makes no difference.
    """
    if context.options.day_first is not None:
        return context.options.day_first
    order_dependent = [
        time for time in parsed_times.values() if time.if_day_first != time.if_month_first
    ]
    if not order_dependent:
        return True
    only_day = sum(time.if_month_first is None for time in order_dependent)
    only_month = sum(time.if_day_first is None for time in order_dependent)
    if only_day or only_month:
        context.day_first_seen.add(only_day >= only_month)
        return only_day >= only_month  # the rows that disagree become faults
    if all(time.dotted for time in order_dependent):
        return True  # no country writes the month first with dots
    return next(iter(context.day_first_seen)) if len(context.day_first_seen) == 1 else None


def _times_from_numbers(numbers: np.ndarray, table: Table, column: int) -> Times:
    """Convert spreadsheet serial dates, Unix times or step numbers to times, told by their size.

    Step numbers become quarter-hours from 2000-01-01. Raises _UnusableNumbers for other numbers.
    """
    given = np.isfinite(numbers)
    values = numbers[given]
    low, high = values.min(), values.max()
    # Judge by the upper quartile, since a clock that was reset gives small numbers.
    upper_quartile = np.quantile(values, 0.75, method="higher")
    ns = np.full(len(numbers), NO_TIME)
    if (
        _SERIAL_RANGE[0] < (upper_quartile if (values % 1).any() else low)
        and high < _SERIAL_RANGE[1]
    ):
        _check_time_resolution(values, 86_400, table, column)
        seconds = np.round((values - _SERIAL_OF_1970) * 86_400)
        # Five decimals of a day are nearly a second off, so times that close snap to the minute.
        minutes = np.round(seconds / 60) * 60
        seconds = minutes if np.abs(seconds - minutes).max() <= 5 else seconds
        ns[given] = seconds.astype(np.int64) * SECOND_NS
        return Times(ns, None, column)
    # Unix times of 1985 to 2128, in s, ms, µs or ns. The four ranges do not overlap.
    for per_second in (1, 1e3, 1e6, 1e9):
        if upper_quartile / per_second > 5e8 and high / per_second < 5e9:
            _check_time_resolution(values / per_second, 1, table, column)
            ns[given] = np.round(values / per_second * 1e3).astype(np.int64) * 10**6
            return Times(ns, dt.UTC, column)
    if high < 5e6 and not (values % 1).any():  # 140 years of steps, within the range of ns
        ns[given] = _STEPS_START_NS + values.astype(np.int64) * 900 * SECOND_NS
        return Times(ns, None, column, numbered=True)
    raise _UnusableNumbers(
        f"{table.place(column)}: numbers from {low:g} to {high:g} are not dates, Unix times or "
        "step numbers. Write times such as 2024-01-31 18:15."
    )


def _check_time_resolution(values: np.ndarray, unit_s: float, table: Table, column: int) -> None:
    """Raise _UnusableNumbers if numeric times seem to have lost digits, as in a spreadsheet.

    They have if all are rounded to a power of ten that exceeds both a minute and a tenth of the
    median interval, unless they lie multiples of five minutes apart. `values` are in units of
    `unit_s` seconds. A single such time fails only if it is written with an exponent.
    """
    last_digits = [
        digit
        for digit in 10.0 ** np.arange(-3, 9)
        if digit * unit_s > 60 and np.allclose(values / digit, np.round(values / digit), 0, 1e-6)
    ]
    if not last_digits:
        return
    resolution_s = max(last_digits) * unit_s
    steps_s = np.round(np.diff(np.unique(values)) * unit_s)
    if steps_s.size:
        # Exact times end in zeros too, but lie whole multiples of five minutes apart.
        is_rounded = (steps_s % 300).any() and np.median(
            steps_s
        ) < _MIN_TICKS_PER_STEP * resolution_s
    else:
        is_rounded = any("e" in text.lower() for text in table.texts(column)[1])
    if is_rounded:
        raise _UnusableNumbers(
            f"{table.place(column)}: times such as {table.cell(column, 0)!r} have lost digits, "
            "as in a spreadsheet. Export them again with all digits, or as 2024-01-31 18:15."
        )
