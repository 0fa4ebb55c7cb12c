"""Parses NEM12, the Australian market's interval data, into a `Table` with a register per row.

A 200 record names a meter's channel, a 300 record holds one day of it, and 400 records give the
quality of parts of that day.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ..words.context import Context
from ..words.dates import DAY_NS, HOUR_NS, parse_time
from ..words.headers import Meaning, Quantity, Role
from ..words.vocabulary import UNITS
from .table import NoReadings, Table

_START = re.compile(
    rb'\s*"?(?:100"?([,;\t])"?NEM12\b|200"?([,;\t]).*[\r\n]+"?300"?\2"?\d{8}\b)', re.IGNORECASE
)
_MARKET_OFFSET_NS = 10 * HOUR_NS  # from UTC, all year and in every state
_DAY_MINUTES = 1440  # market time has no clock changes, so every day is this long
# (kind, direction) by a suffix's first letter. E is the customer's import, although the market
# calls it "export".
_POWERS = {"E": ("p", 1), "B": ("p", -1), "N": ("p", 0), "Q": ("q", 1), "K": ("q", -1)}
_POWERS |= {"X": ("q", 0), "T": ("s", 0)}
_CHECK_METERS = "ACDFJLPRSUZ"  # suffix letters of check meters, and of averages with them
_NOT_MEASURED = ("N", "E", "S", "F")  # null, estimated, substituted, finally substituted


@dataclass(frozen=True)
class _Channel:
    """One register of one meter (NMI), as a NEM12 200 record describes it."""

    nmi: str
    suffix: str
    unit: str
    steps: int  # in a day


@dataclass
class _Day:
    """One day of a channel's interval values, from a NEM12 300 record."""

    channel: _Channel
    start_ns: int
    values: np.ndarray
    row: int
    updated: str


def is_nem12(data: bytes) -> bool:
    """Return whether the bytes start like a file in NEM12, the Australian meter data format."""
    return _START.match(data) is not None


def read_nem12(data: bytes, origin: str, context: Context) -> Table:
    """Parse a NEM12 meter data file into a `Table` with a row for each channel and interval.

    The columns are interval start, NMI, phase, register, unit and value. Raises NoReadings if the
    file has no 300 record, and InputError if it is malformed.
    """
    days = _keep_latest_updates(_read_days(data, origin, context))
    if not days:
        raise NoReadings(f"{origin}: this NEM12 file has no 300 record. Export it again.")
    counts = [day.channel.steps for day in days]
    phases = _assign_phases(days, context)

    def repeat_per_interval(texts: list[str]) -> pa.Array:
        """Return a table column that repeats each day's text for all intervals of that day."""
        return pa.array(texts).dictionary_encode().take(np.repeat(np.arange(len(days)), counts))

    times_ns = [
        d.start_ns + np.arange(n) * (DAY_NS // n) for d, n in zip(days, counts, strict=True)
    ]
    columns = {
        "interval start": pa.array(np.concatenate(times_ns), pa.timestamp("ns", "+10:00")),
        "NMI": repeat_per_interval([day.channel.nmi for day in days]),
        "phase": repeat_per_interval([phases.get(day.channel, "") for day in days]),
        "register": repeat_per_interval([day.channel.suffix for day in days]),
        "unit": repeat_per_interval([day.channel.unit for day in days]),
        "value": pa.array(np.concatenate([day.values for day in days]), from_pandas=True),
    }
    rows = np.repeat(np.array([day.row for day in days], np.int32), counts)
    table = Table(origin, list(columns), [pa.chunked_array([c]) for c in columns.values()], rows)
    table.registers = {
        (d.channel.suffix, d.channel.unit): _channel_meaning(d.channel) for d in days
    }
    return table


def _read_days(data: bytes, origin: str, context: Context) -> list[_Day]:
    """Return the days of readings in a NEM12 file, with NaN for values that were not measured.

    Raises InputError, with the row, for a record that is not valid.
    """
    start = _START.match(data)
    assert start is not None
    text = io.StringIO(data.decode(errors="replace"), None)
    reader = csv.reader(text, delimiter=(start[1] or start[2]).decode())
    channel, days = None, []
    try:
        for record in reader:
            cells = [cell.strip() for cell in record] or [""]
            if cells[0] == "200":
                channel = _parse_channel(cells)
            elif cells[0] == "300" and channel:
                days.append(_parse_day(cells, channel, reader.line_num))
                _blank_unmeasured(days[-1], cells[2 + channel.steps], slice(None), context)
            elif cells[0] == "400" and days and days[-1].channel is channel:
                intervals = slice(int(cells[1]) - 1, int(cells[2]))
                _blank_unmeasured(days[-1], cells[3], intervals, context)
            elif cells[0] not in ("", "100", "500", "900"):
                raise ValueError(f"a record {cells[0][:20]!r} does not belong here")
    except (ValueError, IndexError, csv.Error) as error:
        reason = "the record is cut short" if isinstance(error, IndexError) else str(error)[:200]
        raise InputError(
            f"{origin}, row {reader.line_num}: not valid NEM12 ({reason}). Export the file again."
        ) from None
    return days


def _parse_channel(cells: list[str]) -> _Channel:
    """Return the meter channel that the cells of a NEM12 200 record describe."""
    minutes = int(cells[8])
    if minutes <= 0 or _DAY_MINUTES % minutes:
        raise ValueError(f"intervals of {minutes} minutes do not make a day")
    return _Channel(cells[1], cells[4].upper(), cells[7].lower(), _DAY_MINUTES // minutes)


def _parse_day(cells: list[str], channel: _Channel, row: int) -> _Day:
    """Return the day of interval values that the cells of a NEM12 300 record hold."""
    date = parse_time(cells[1])
    if date is None or date.if_day_first is None or not cells[1].isdigit():
        raise ValueError(f"{cells[1][:20]!r} is not a date such as 20240131")
    end = 2 + channel.steps
    if not "".join(cells[end : end + 1])[:1].isalpha():
        raise ValueError(f"the day does not have {channel.steps} values and then a quality flag")
    values = np.array([cell.replace(",", ".") or "nan" for cell in cells[2:end]], float)
    start_ns = date.if_day_first * DAY_NS - _MARKET_OFFSET_NS
    return _Day(channel, start_ns, values, row, "".join(cells[end + 3 : end + 4]))


def _blank_unmeasured(day: _Day, quality: str, intervals: slice, context: Context) -> None:
    """Set the day's `intervals` to NaN if their quality flag is null, estimated or substituted."""
    if quality.upper().startswith(_NOT_MEASURED):
        day.values[intervals] = np.nan
        context.note("Null, estimated and substituted NEM12 values are gaps", day.channel.nmi)


def _keep_latest_updates(days: list[_Day]) -> list[_Day]:
    """Return only the latest update of each channel's day, as days are re-sent with corrections."""
    latest: dict[tuple[str, str, int], _Day] = {}
    for day in days:
        key = day.channel.nmi, day.channel.suffix, day.start_ns
        if key not in latest or day.updated >= latest[key].updated:
            latest[key] = day
    return list(latest.values())


def _channel_meaning(channel: _Channel) -> Meaning | None:
    """Return the quantity that a NEM12 channel measures, going by its suffix and unit.

    A check meter's channel gets the role "ignore". None means that the channel is not understood.
    """
    letter, unit = channel.suffix[:1], UNITS.get(channel.unit)
    if letter and letter in _CHECK_METERS:
        return Role("ignore")
    if channel.unit == "pf":
        return Quantity("pf")
    if unit is None:
        return None
    if unit.kind in ("v", "i"):
        return Quantity(unit.kind, channel.unit)
    kind, direction = _POWERS.get(letter, ("", 0))
    if kind != unit.kind:
        return None
    form = "interval" if unit.energy else "power"
    return Quantity(kind, channel.unit, form, direction, part=channel.suffix[1:])


def _assign_phases(days: list[_Day], context: Context) -> dict[_Channel, str]:
    """Return phase a, b or c for the NEM12 voltage and current channels of multiphase meters.

    NEM12 files have no phases, so a meter's 2 or 3 channels of one kind get them in the order of
    their suffixes. They are left out if they never share a day: they are then one channel, whose
    suffix changed when the meter was replaced.
    """
    channels = {day.channel for day in days}
    suffixes: dict[tuple[str, str], set[str]] = defaultdict(set)
    kinds = {
        channel: meaning.kind
        for channel in channels
        if isinstance(meaning := _channel_meaning(channel), Quantity) and meaning.kind in ("v", "i")
    }
    for channel, kind in kinds.items():
        suffixes[channel.nmi, kind].add(channel.suffix)
    per_day = Counter((d.channel.nmi, kinds.get(d.channel), d.start_ns) for d in days)
    side_by_side = {(nmi, kind) for (nmi, kind, _), count in per_day.items() if count > 1}
    phases = {}
    for channel in sorted(kinds, key=lambda channel: channel.nmi):
        meter_suffixes = sorted(suffixes[channel.nmi, kinds[channel]])
        if 1 < len(meter_suffixes) <= 3 and (channel.nmi, kinds[channel]) in side_by_side:
            phases[channel] = "abc"[meter_suffixes.index(channel.suffix)]
            context.note("NEM12 channels of volts or amperes were taken for a, b, c", channel.nmi)
    return phases
