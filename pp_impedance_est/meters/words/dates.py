"""Parses the text of one date or time, in any of its usual spellings."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from .vocabulary import fold

# Unit conversions: all times are integers in nanoseconds, as in pandas.
SECOND_NS = 10**9
HOUR_NS = 3600 * SECOND_NS
DAY_NS = 24 * HOUR_NS
# Whole centuries within the years 1678 to 2261, which nanoseconds in 64 bits can hold.
MIN_YEAR, MAX_YEAR = 1900, 2200

_MONTHS = ["jan|ene|gen", "feb|fev", "mar|mrt|mrz|maa|maer", "apr|avr|abr", "may|mai|mei|mag"]
_MONTHS += ("jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott", "nov")
_MONTHS += ("dec|dez|dic",)
# Offsets from UTC. Ambiguous abbreviations, such as CST, are taken as North American.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_ZONE_HOURS |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
_ZONE_HOURS |= {"pst": -8, "pdt": -7, "nzst": 12, "nzdt": 13}

_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:"
    r"(?P<y1>\d{4})[-/.年] ?(?P<m1>\d\d?|[a-z]{3,9})[-/.月] ?(?P<d1>\d\d?)日?"
    r"|(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<y2>\d{4}|\d\d)(?!\d)"
    r"|(?P<d3>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<m3>[a-z]{3,9})[-/., ]*(?P<y3>\d{4}|\d\d)(?!\d)"
    r"|(?P<m4>[a-z]{3,9})[-. ]+(?P<d4>\d\d?)(?:st|nd|rd|th)?[-, ]+(?P<y4>\d{4})"
    r"|(?P<y5>(?:19|20)\d\d)(?P<m5>[01]\d)(?P<d5>[0-3]\d)"
    r")(?:[-t ,_:]+|$|(?=\d{4}))"
)
_CLOCK = re.compile(
    r"(?:(\d\d?)[:.h]([0-5]\d)(?:[:.]([0-5]\d)([.,]\d+)?)?|(\d\d)([0-5]\d)([0-5]\d)?)"
    r" ?(?:([ap])\.?m\.?|uhr)? ?([a-z]{1,4})? ?(?:([-+])(\d\d?)(?::?([0-5]\d))?)?(?:\[.*\])?"
)
# As C and Java print a time: "wed jan 31 18:15:00 cet 2024".
_YEAR_LAST = re.compile(r"([a-z ]+ \d\d?) (\d\d?:[\d:]+(?: [a-z]+)?) (\d{4})")
_RANGE = re.compile(r"(.*\d:\d\d) (?:-|–|to) .*\d:\d\d.*")


class ParsedTime(NamedTuple):
    """A parsed timestamp whose order of day and month is still open.

    The date is given for both orders, in days since 1970, and is None where there is no such date.
    """

    if_day_first: int | None
    if_month_first: int | None
    dotted: bool = False
    clock_ns: int = 0
    offset_ns: int | None = None
    has_date: bool = True


def parse_time(text: str) -> ParsedTime | None:
    """Parse a date, a clock time or both from text; return None if the text is neither.

    The result holds the date read both day first and month first. Of a range such as "18:00 -
    18:15", the start is returned.
    """
    text = " ".join(fold(unicodedata.normalize("NFKC", text)).split())
    if span := _RANGE.fullmatch(text):
        text = span[1]
    if parts := _YEAR_LAST.fullmatch(text):
        text = f"{parts[1]} {parts[3]} {parts[2]}"
    date = _DATE.match(text)
    if not date:
        clock = _parse_clock(text) if ":" in text else None
        return ParsedTime(0, 0, False, *clock, has_date=False) if clock else None
    rest = text[date.end() :]
    clock = _parse_clock(rest) if rest else (0, None)
    days = _parse_date_both_orders(date[0])
    if clock is None or days[:2] == (None, None):
        return None
    return ParsedTime(*days, *clock)


def looks_like_time(text: str) -> bool:
    """Return whether the text is a date, with or without a clock time.

    Bare digits do not count, since they could as well be a meter's number.
    """
    # No date is shorter than 1/2/24, and a long text is prose that need not be parsed.
    if not 6 <= len(text) <= 60 or text.isdigit():
        return False
    spelled = parse_time(text)
    return spelled is not None and spelled.has_date


@lru_cache(maxsize=4096)
def _parse_date_both_orders(text: str) -> tuple[int | None, int | None, bool]:
    """Return (days since 1970 if read day first, the same if read month first, is dotted).

    A count of days is None where that order gives no valid date. The two are equal if the year
    comes first or the month is named. The flag is True only for dates like 01.02.2024.
    """
    date = _DATE.match(text)
    assert date is not None
    if date["a"]:
        year, first, second = date["y2"], date["a"], date["b"]
        return (
            _days_since_1970(year, second, first),
            _days_since_1970(year, first, second),
            date["mark"] == ".",
        )
    k = next(k for k in "1345" if date["y" + k])
    day = _days_since_1970(date["y" + k], date["m" + k], date["d" + k])
    return day, day, False


def _days_since_1970(year: str, month: str, day: str) -> int | None:
    """Return the days since 1970 of a date, or None if it is invalid or its year is implausible.

    The month may be a number or a name, and the year may have two digits.
    """
    named = (k for k, pattern in enumerate(_MONTHS, 1) if re.match(pattern, month))
    # Two-digit years count from 1970, the start of Unix time.
    full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
    try:
        date = dt.date(full_year, int(month) if month.isdigit() else next(named, 0), int(day))
    except ValueError:
        return None
    return (date - dt.date(1970, 1, 1)).days if MIN_YEAR <= full_year <= MAX_YEAR else None


@lru_cache(maxsize=4096)
def _parse_clock(text: str) -> tuple[int, int | None] | None:
    """Parse a clock time into the time since midnight and the offset from UTC, both in ns.

    The offset is None if the text states none. Returns None if the text is no clock time.
    """
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    hour, minute, second = (int(match[k] or match[k + 4] or 0) for k in (1, 2, 3))
    fraction, am_or_pm, zone, sign, zone_hours, zone_minutes = match.group(4, 8, 9, 10, 11, 12)
    if am_or_pm:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (am_or_pm == "p")
    seconds = hour * 3600 + minute * 60 + second
    # 24:00 is allowed as the end of a day, and no zone is over 14 hours from UTC.
    if seconds > 86_400 or (zone and zone not in _ZONE_HOURS) or int(zone_hours or 0) > 14:
        return None
    clock_ns = seconds * SECOND_NS + round(float("0." + (fraction or ".0")[1:]) * SECOND_NS)
    if sign:
        offset_s = int(zone_hours) * 3600 + int(zone_minutes or 0) * 60
        return clock_ns, (-offset_s if sign == "-" else offset_s) * SECOND_NS
    return clock_ns, _ZONE_HOURS[zone] * HOUR_NS if zone else None
