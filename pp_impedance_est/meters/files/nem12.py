"""NEM12, the Australian market's file of interval data -> a `Table` with a register per row.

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
_DAY_MINUTES = 1440
# By a suffix's first letter. The market calls E "export", since it flows out to the customer.
_POWERS = {"E": ("p", 1), "B": ("p", -1), "N": ("p", 0), "Q": ("q", 1), "K": ("q", -1)}
_POWERS |= {"X": ("q", 0), "T": ("s", 0)}
_CHECK_METERS = "ACDFJLPRSUZ"  # and their averages with the main meter
_NOT_MEASURED = ("N", "E", "S", "F")  # null, estimated, substituted, finally substituted


@dataclass(frozen=True)
class _Channel:
    nmi: str
    suffix: str
    unit: str
    steps: int  # in a day


@dataclass
class _Day:
    channel: _Channel
    start_ns: int
    values: np.ndarray
    row: int
    updated: str


def is_nem12(data: bytes) -> bool:
    return _START.match(data) is not None


def read_nem12(data: bytes, origin: str, context: Context) -> Table:
    days = _latest(_read_days(data, origin, context))
    if not days:
        raise NoReadings(f"{origin}: this NEM12 file has no 300 record. Export it again.")
    counts = [day.channel.steps for day in days]
    phases = _voltage_phases(days, context)

    def label(texts: list[str]) -> pa.Array:
        return pa.array(texts).dictionary_encode().take(np.repeat(np.arange(len(days)), counts))

    times_ns = [
        d.start_ns + np.arange(n) * (DAY_NS // n) for d, n in zip(days, counts, strict=True)
    ]
    columns = {
        "interval start": pa.array(np.concatenate(times_ns), pa.timestamp("ns", "+10:00")),
        "NMI": label([day.channel.nmi for day in days]),
        "phase": label([phases.get(day.channel, "") for day in days]),
        "register": label([day.channel.suffix for day in days]),
        "unit": label([day.channel.unit for day in days]),
        "value": pa.array(np.concatenate([day.values for day in days]), from_pandas=True),
    }
    rows = np.repeat(np.array([day.row for day in days], np.int32), counts)
    table = Table(origin, list(columns), [pa.chunked_array([c]) for c in columns.values()], rows)
    table.registers = {(d.channel.suffix, d.channel.unit): _meaning(d.channel) for d in days}
    return table


def _read_days(data: bytes, origin: str, context: Context) -> list[_Day]:
    start = _START.match(data)
    assert start is not None
    text = io.StringIO(data.decode(errors="replace"), None)
    reader = csv.reader(text, delimiter=(start[1] or start[2]).decode())
    channel, days = None, []
    try:
        for record in reader:
            cells = [cell.strip() for cell in record] or [""]
            if cells[0] == "200":
                channel = _channel(cells)
            elif cells[0] == "300" and channel:
                days.append(_day(cells, channel, reader.line_num))
                _blank_unmeasured(days[-1], cells[2 + channel.steps], slice(None), context)
            elif cells[0] == "400" and days and days[-1].channel is channel:
                part = slice(int(cells[1]) - 1, int(cells[2]))
                _blank_unmeasured(days[-1], cells[3], part, context)
            elif cells[0] not in ("", "100", "500", "900"):
                raise ValueError(f"a record {cells[0][:20]!r} does not belong here")
    except (ValueError, IndexError, csv.Error) as error:
        reason = "the record is cut short" if isinstance(error, IndexError) else str(error)[:200]
        raise InputError(
            f"{origin}, row {reader.line_num}: not valid NEM12 ({reason}). Export the file again."
        ) from None
    return days


def _channel(cells: list[str]) -> _Channel:
    minutes = int(cells[8])
    if minutes <= 0 or _DAY_MINUTES % minutes:
        raise ValueError(f"intervals of {minutes} minutes do not make a day")
    return _Channel(cells[1], cells[4].upper(), cells[7].lower(), _DAY_MINUTES // minutes)


def _day(cells: list[str], channel: _Channel, row: int) -> _Day:
    date = parse_time(cells[1])
    if date is None or date.if_day_first is None or not cells[1].isdigit():
        raise ValueError(f"{cells[1][:20]!r} is not a date such as 20240131")
    end = 2 + channel.steps
    if not "".join(cells[end : end + 1])[:1].isalpha():
        raise ValueError(f"the day does not have {channel.steps} values and then a quality flag")
    values = np.array([cell.replace(",", ".") or "nan" for cell in cells[2:end]], float)
    start_ns = date.if_day_first * DAY_NS - _MARKET_OFFSET_NS
    return _Day(channel, start_ns, values, row, "".join(cells[end + 3 : end + 4]))


def _blank_unmeasured(day: _Day, quality: str, part: slice, context: Context) -> None:
    if quality.upper().startswith(_NOT_MEASURED):
        day.values[part] = np.nan
        context.note("Null, estimated and substituted NEM12 values are gaps", day.channel.nmi)


def _latest(days: list[_Day]) -> list[_Day]:
    """A day may be sent again with corrections."""
    latest: dict[tuple[str, str, int], _Day] = {}
    for day in days:
        key = day.channel.nmi, day.channel.suffix, day.start_ns
        if key not in latest or day.updated >= latest[key].updated:
            latest[key] = day
    return list(latest.values())


def _meaning(channel: _Channel) -> Meaning | None:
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


def _voltage_phases(days: list[_Day], context: Context) -> dict[_Channel, str]:
    """NEM12 has no phases. Several voltages of one meter are taken for a, b and c, in order.

    Those that never share a day are one voltage, whose suffix changed with the meter.
    """
    channels = {day.channel for day in days}
    suffixes: dict[tuple[str, str], set[str]] = defaultdict(set)
    kinds = {
        channel: meaning.kind
        for channel in channels
        if isinstance(meaning := _meaning(channel), Quantity) and meaning.kind in ("v", "i")
    }
    for channel, kind in kinds.items():
        suffixes[channel.nmi, kind].add(channel.suffix)
    per_day = Counter((d.channel.nmi, kinds.get(d.channel), d.start_ns) for d in days)
    side_by_side = {(nmi, kind) for (nmi, kind, _), count in per_day.items() if count > 1}
    phases = {}
    for channel in sorted(kinds, key=lambda channel: channel.nmi):
        own = sorted(suffixes[channel.nmi, kinds[channel]])
        if 1 < len(own) <= 3 and (channel.nmi, kinds[channel]) in side_by_side:
            phases[channel] = "abc"[own.index(channel.suffix)]
            context.note("NEM12 channels of volts or amperes were taken for a, b, c", channel.nmi)
    return phases
