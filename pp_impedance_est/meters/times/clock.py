"""Time zones and clock changes: put all series on one time scale."""

from __future__ import annotations

import datetime as dt

import numpy as np
import pandas as pd

from ...errors import InputError
from ..layouts.series import Series
from ..layouts.stamps import NO_TIME
from ..words.context import Context
from ..words.dates import SECOND_NS


def as_index(times_ns: np.ndarray, zone: dt.tzinfo | None = None) -> pd.DatetimeIndex:
    """Return times in ns since 1970 as a DatetimeIndex; with a `zone`, they are taken as UTC."""
    index = pd.DatetimeIndex(times_ns.view("M8[ns]"))
    return index.tz_localize(dt.UTC).tz_convert(zone) if zone else index


def unify_zones(series: list[Series], context: Context) -> dt.tzinfo | None:
    """Convert the series' local times to UTC in place; return the time zone to display them in.

    Local times take the zone of --timezone, which is returned. Without it nothing is converted, and
    the result is the first series' stated zone, or None if none states one. InputError is then
    raised if only some do.
    """
    local = [one for one in series if one.zone is None]
    zoned = [one for one in series if one.zone is not None]
    if context.zone is None:
        if local and zoned:
            raise InputError(
                f"{local[0].origin}: the times have no offset from UTC, unlike those of "
                f"{zoned[0].origin}. Give their zone with --timezone."
            )
        return zoned[0].zone if zoned else None
    if not local:
        return context.zone
    # Zone rules are slow to apply, and most series share their times.
    shown = np.unique(
        np.concatenate([np.unique(one.times_ns) for one in _with_distinct_times(local)])
    )
    early, late = _first_and_last_utc(shown, context.zone)
    if (early != late).any():
        # An interval that ends as the clock is put back may bear the time just reached, 03:00,
        # in place of the new one, 02:00. Then it is 03:00 that comes twice.
        just_before = _first_and_last_utc(shown - SECOND_NS, context.zone)
        valid = just_before[0] != NO_TIME
        old_early, old_late = (
            np.where(valid, before_ns + SECOND_NS, usual)
            for before_ns, usual in zip(just_before, (early, late), strict=True)
        )
        twice, old_twice = early != late, old_early != old_late
        if _count_repeats(local, shown[old_twice & ~twice]) > _count_repeats(
            local, shown[twice & ~old_twice]
        ):
            early, late = old_early, old_late
    for one in local:
        at = np.searchsorted(shown, one.times_ns)
        _set_utc_times(one, early[at], late[at], context)
    return context.zone


def _first_and_last_utc(shown_ns: np.ndarray, zone: dt.tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last UTC time, in ns, at which a local clock shows each time.

    The two differ only in the hour that repeats when daylight saving time ends.
    """
    summer, winter = (_to_utc(shown_ns, zone, is_dst) for is_dst in (True, False))
    return np.minimum(summer, winter), np.maximum(summer, winter)


def _count_repeats(series: list[Series], shown_ns: np.ndarray) -> int:
    """Count how often a series has exactly two readings at one of the clock times `shown_ns`.

    The count is summed over all the series and all those times.
    """
    return sum(int((one.times_ns == ns).sum() == 2) for one in series for ns in shown_ns)


def _with_distinct_times(series: list[Series]) -> list[Series]:
    """Return one series for each distinct array of times."""
    return list({hash(one.times_ns.tobytes()): one for one in series}.values())


def _to_utc(shown_ns: np.ndarray, zone: dt.tzinfo, is_dst: bool) -> np.ndarray:
    """Return local clock times as UTC in ns, and NO_TIME for those that the clock skips.

    The very moment at which it jumps forward is valid. `is_dst` says whether a time in the repeated
    hour is taken as daylight saving time.
    """

    def convert(ns: np.ndarray) -> np.ndarray:
        """Return local times as UTC in ns, with NO_TIME for any that does not exist in the zone."""
        flags = np.full(len(ns), is_dst)
        return as_index(ns).tz_localize(zone, ambiguous=flags, nonexistent="NaT").asi8.copy()

    utc = convert(shown_ns)
    # An interval may end at the very moment that the clock jumps.
    skipped = np.flatnonzero(utc == NO_TIME)
    before = convert(shown_ns[skipped] - SECOND_NS)
    utc[skipped] = np.where(before == NO_TIME, NO_TIME, before + SECOND_NS)
    return utc


def _set_utc_times(one: Series, early: np.ndarray, late: np.ndarray, context: Context) -> None:
    """Set a series' times to UTC in place, given each reading's earliest and latest UTC time.

    In the hour that repeats when daylight saving time ends, the order of the rows decides, or else
    the readings are dropped. A time that the clock skips is recorded as an input error, and the
    series is then left unchanged.
    """
    if (skipped := np.flatnonzero(early == NO_TIME)).size:
        context.faults.append(
            f"{one.origin}: {pd.Timestamp(one.times_ns[skipped[0]])} does not exist in "
            f"{context.zone}, where the clock skips it. If the meters keep standard time all "
            "year, give --timezone an offset such as +01:00."
        )
        return
    twice = np.flatnonzero(early != late)
    keep = np.ones(len(early), bool)
    if twice.size:
        # Only the order of the rows tells the two passes through the repeated hour apart.
        steps = np.diff(one.times_ns[early == late])
        rising, falling = (steps > 0).sum(), (steps < 0).sum()
        in_order = min(rising, falling) <= 0.02 * len(steps)  # allows a few rows out of order
        for time_ns in np.unique(one.times_ns[twice]):
            pair = twice[one.times_ns[twice] == time_ns]
            if in_order and len(pair) == 2:
                second = pair[0] if falling > rising else pair[1]
                early[second] = late[second]
            else:
                keep[pair] = False
    one.times_ns, one.zone = early, context.zone
    if not keep.all():
        context.note(
            "Readings in the hour that the clock repeats were left out where the order of the "
            "rows does not place them",
            one.meter,
        )
        one.keep(keep)
