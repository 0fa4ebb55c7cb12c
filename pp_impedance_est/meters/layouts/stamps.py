"""The time columns of a table -> one instant for each row. Only distinct cells are parsed."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import InputError
from ..files.table import Table, cell_text, distinct
from ..words.context import Context, Undecided
from ..words.dates import DAY_NS, SECOND_NS, Spelled, parse_time
from ..words.headers import Role
from ..words.hints import column_option

NO_TIME = np.iinfo(np.int64).min
_SERIAL_OF_1970 = 25_569
_SERIALS = (30_000, 80_000)  # the spreadsheet days of 1982 to 2119
_STEPS_START_NS = pd.Timestamp("2000-01-01").value
_NUMBER = re.compile(r"\d+([.,]\d+)?([eE]\+?\d\d?)?")
_DIGITS_PER_STEP = 10  # with fewer, rounding changes an interval, and its power, by over a tenth


class _UnusableNumbers(InputError):
    """A column of numbers that gives no times, for which other columns may stand in."""


@dataclass(frozen=True)
class Times:
    ns: np.ndarray  # since 1970; NO_TIME where the cell is no time
    zone: dt.tzinfo | None  # if given, `ns` is UTC; otherwise it is what the clock showed
    column: int
    stamp: str | None = None
    has_date: bool = True
    numbered: bool = False  # the cells count steps, so the times are made up


def read_times(table: Table, roles: dict[int, Role], context: Context) -> Times:
    """Join a date with a clock time, and choose among start, end, local and UTC columns."""
    found, unusable = [], {}
    for column, role in roles.items():
        try:
            times = _read_column(table, column, context)
        except _UnusableNumbers as error:
            unusable[table.headers[column]] = error
            continue
        zone = times.zone or (dt.UTC if role.utc else None)
        found.append(replace(times, zone=zone, stamp=role.stamp))
    for header, fault in unusable.items():
        if not _give_instants(found):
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
        dated = whole or [_joined(days, clock) for clock in clocks] or days
    wanted = context.stamp or "start"

    def rank(times: Times) -> tuple[bool, bool, bool]:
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


def _give_instants(found: list[Times]) -> bool:
    """Return whether these columns together hold both a date and a time of day."""
    real = [times for times in found if not times.numbered and (times.ns != NO_TIME).any()]
    return any(times.has_date for times in real) and any(
        not times.has_date or (times.ns[times.ns != NO_TIME] % DAY_NS).any() for times in real
    )


def _joined(days: list[Times], clock: Times) -> Times:
    day = next((day for day in days if day.stamp == clock.stamp), days[0])
    valid = (day.ns != NO_TIME) & (clock.ns != NO_TIME)
    ns = np.where(valid, day.ns + clock.ns, NO_TIME)
    column = day.column if (day.ns == NO_TIME).sum() > (clock.ns == NO_TIME).sum() else clock.column
    return Times(ns, clock.zone or day.zone, column, clock.stamp or day.stamp)


def _read_column(table: Table, column: int, context: Context) -> Times:
    codes, values = distinct(table.columns[column])
    if (quick := _typed_or_iso(values)) is not None:
        return Times(quick[0][codes], quick[1], column)
    texts = [cell_text(value) for value in values.to_pylist()]
    spelled = [parse_time(text) for text in texts]
    numbers = np.array(
        [float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else np.nan for text in texts]
    )
    if np.isfinite(numbers).sum() > sum(time is not None for time in spelled):
        times = _from_numbers(numbers, table, column)
        return replace(times, ns=times.ns[codes])

    def place(code: int) -> str:
        return f"{table.place(column, np.flatnonzero(codes == code)[:1])}: {texts[code]!r}"

    known = {code: time for code, time in enumerate(spelled) if time}
    has_date = not known or any(time.has_date for time in known.values())
    known = {code: time for code, time in known.items() if time.has_date == has_date}
    day_first = _day_first(known, context)
    if day_first is None:
        code = next(k for k, time in known.items() if time.if_day_first != time.if_month_first)
        raise Undecided(
            f"{place(code)} may have the day or the month first. Give --day-first or --month-first."
        )
    local = [code for code, time in known.items() if time.offset_ns is None]
    mixed = 0 < len(local) < len(known)
    if mixed and context.zone is None:
        raise InputError(
            f"{place(local[0])} has no offset from UTC, unlike other rows. "
            "Give its zone with --timezone."
        )
    ns = np.full(len(texts), NO_TIME)
    for code, time in known.items():
        day = time.if_day_first if day_first else time.if_month_first
        if day is not None:
            ns[code] = day * DAY_NS + time.clock_ns - (time.offset_ns or 0)
    if mixed:
        clock = pd.DatetimeIndex(ns[local].view("M8[ns]"))
        ns[local] = clock.tz_localize(context.zone, ambiguous="NaT", nonexistent="NaT").asi8
    return Times(ns[codes], dt.UTC if len(local) < len(known) else None, column, None, has_date)


def _typed_or_iso(values: pa.Array) -> tuple[np.ndarray, dt.tzinfo | None] | None:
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


def _day_first(known: dict[int, Spelled], context: Context) -> bool | None:
    if context.options.day_first is not None:
        return context.options.day_first
    either = [time for time in known.values() if time.if_day_first != time.if_month_first]
    if not either:
        return True
    only_day = sum(time.if_month_first is None for time in either)
    only_month = sum(time.if_day_first is None for time in either)
    if only_day or only_month:
        context.day_first_seen.add(only_day >= only_month)
        return only_day >= only_month  # the rows that disagree become faults
    if all(time.dotted for time in either):
        return True  # no country writes the month first with dots
    return next(iter(context.day_first_seen)) if len(context.day_first_seen) == 1 else None


def _from_numbers(numbers: np.ndarray, table: Table, column: int) -> Times:
    """Return the times of spreadsheet serial numbers, Unix times or step numbers."""
    given = np.isfinite(numbers)
    values = numbers[given]
    low, high = values.min(), values.max()
    usual = np.quantile(values, 0.75, method="higher")  # a clock that was reset gives small ones
    ns = np.full(len(numbers), NO_TIME)
    if _SERIALS[0] < (usual if (values % 1).any() else low) and high < _SERIALS[1]:
        _check_digits(values, 86_400, table, column)
        seconds = np.round((values - _SERIAL_OF_1970) * 86_400)
        # Five decimals of a day are nearly a second off.
        minutes = np.round(seconds / 60) * 60
        seconds = minutes if np.abs(seconds - minutes).max() <= 5 else seconds
        ns[given] = seconds.astype(np.int64) * SECOND_NS
        return Times(ns, None, column)
    for per_second in (1, 1e3, 1e6, 1e9):
        if usual / per_second > 5e8 and high / per_second < 5e9:
            _check_digits(values / per_second, 1, table, column)
            ns[given] = np.round(values / per_second * 1e3).astype(np.int64) * 10**6
            return Times(ns, dt.UTC, column)
    if high < 5e6 and not (values % 1).any():
        ns[given] = _STEPS_START_NS + values.astype(np.int64) * 900 * SECOND_NS
        return Times(ns, None, column, numbered=True)
    raise _UnusableNumbers(
        f"{table.place(column)}: numbers from {low:g} to {high:g} are not dates, Unix times or "
        "step numbers. Write times such as 2024-01-31 18:15."
    )


def _check_digits(values: np.ndarray, unit_s: float, table: Table, column: int) -> None:
    """Refuse times, in units of `unit_s`, whose last digit is too coarse for their interval."""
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
        is_rounded = (steps_s % 300).any() and np.median(steps_s) < _DIGITS_PER_STEP * resolution_s
    else:
        is_rounded = any("e" in text.lower() for text in table.texts(column)[1])
    if is_rounded:
        raise _UnusableNumbers(
            f"{table.place(column)}: times such as {table.cell(column, 0)!r} have lost digits, "
            "as in a spreadsheet. Export them again with all digits, or as 2024-01-31 18:15."
        )
