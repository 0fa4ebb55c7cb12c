"""Drops readings that a meter stamped while its clock was at the factory date, or as far off."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...errors import InputError, list_names
from ..layouts.series import Series
from ..words.context import Context
from ..words.dates import DAY_NS

MAX_PAUSE_DAYS = 366  # within one period, since a campaign may return each winter
# Unset clocks count from 1900, 1970, 1980, 2000 or 2001, before smart meters logged voltages.
FIRST_REAL_DAY = pd.Timestamp("2002-01-01").value // DAY_NS
# A period with less than this share of the main one's readings is too small to be a campaign.
MIN_PERIOD_SHARE = 0.05


def drop_stray_times(series: list[Series], context: Context) -> list[Series]:
    """Return the series without the readings that a wrong clock put years from the others.

    The series are changed in place, and a warning is added to `context`. Raise InputError if no
    voltage or no active power would be left.
    """
    if not series:
        return series
    axes = {id(one.times_ns): one.times_ns for one in series}
    days = np.unique(np.concatenate([_days_with_readings(times_ns) for times_ns in axes.values()]))
    first_days = days[np.append(True, np.diff(days) > MAX_PAUSE_DAYS)]
    if len(first_days) == 1:
        return series
    periods = [np.searchsorted(first_days * DAY_NS, one.times_ns, "right") - 1 for one in series]
    by_meter: dict[str, np.ndarray] = {}
    for one, period in zip(series, periods, strict=True):
        counts = np.bincount(period, minlength=len(first_days))
        by_meter[one.meter] = by_meter.get(one.meter, 0) + counts
    is_stray = _stray_periods(np.array(list(by_meter.values())), first_days < FIRST_REAL_DAY)
    hit = [(one, is_stray[p]) for one, p in zip(series, periods, strict=True) if is_stray[p].any()]
    if not hit:
        return series

    first, at = hit[0][0], np.argmax(hit[0][1])
    meters = list(dict.fromkeys(one.meter for one, _ in hit))
    finding = (
        f"{first.origin}, row {first.rows[at]}: {sum(int(stray.sum()) for _, stray in hit):,} "
        f"readings of {list_names(meters, 20)} are dated years from the others, from "
        f"{pd.Timestamp(first.times_ns[at]):%Y-%m-%d} on, as by a clock at its factory date."
    )
    for one, stray in hit:
        one.keep(~stray)
    kept = [one for one in series if len(one.values)]
    if {"p", "v"} & {one.quantity.kind for one in series} - {one.quantity.kind for one in kept}:
        raise InputError(f"{finding} Give the powers and the voltages the same times.")
    context.warnings.append(f"{finding} They were left out; correct their times to use them.")
    return kept


def _days_with_readings(times_ns: np.ndarray) -> np.ndarray:
    """Return the sorted days, counted from 1970, on which these times fall.

    If they span a year or less, only the first and the last day are returned, for speed.
    """
    ends = np.array([times_ns.min(), times_ns.max()]) // DAY_NS
    return ends if np.ptp(ends) <= MAX_PAUSE_DAYS else np.unique(times_ns // DAY_NS)


def _stray_periods(counts: np.ndarray, is_too_early: np.ndarray) -> np.ndarray:
    """Return a mask of the periods of readings whose dates seem to come from a wrong clock.

    Periods lie over a year apart, and `counts` [meter, period] are their numbers of readings. The
    main period is never marked. Another is if it `is_too_early` for smart meters, or has far fewer
    readings or meters. A small one with meters that the main one lacks is kept, since it may be
    another feeder's campaign.
    """
    totals, meters = counts.sum(axis=0), (counts > 0).sum(axis=0)
    main = np.argmax(totals * np.where(is_too_early, MIN_PERIOD_SHARE, 1))
    has_other_meters = counts[counts[:, main] == 0].any(axis=0)
    is_minor = (totals < MIN_PERIOD_SHARE * totals[main]) | (2 * meters < meters[main])
    is_stray = is_too_early | (is_minor & ~has_other_meters)
    is_stray[main] = False
    return is_stray
