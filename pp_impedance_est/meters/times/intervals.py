"""Finds how often each register is read, and the one interval that suits all meters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..layouts.series import Series
from ..words.context import Context
from ..words.dates import DAY_NS, HOUR_NS, SECOND_NS

# A time within this share of an interval from a step belongs to it. That allows for late logging,
# and stays well short of the half at which the step would be ambiguous.
MAX_JITTER_SHARE = 0.2
# Dropping up to this share of the meters costs less than a longer interval for all the others.
MAX_DROPPED_SHARE = 0.1
# Random gaps seldom make so many equal steps in a row, so these show a change of interval.
_MIN_RUN_STEPS = 8
# The intervals that meters are commonly set to. A jittered one is rounded to the nearest.
_USUAL_S = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600, 7200, 86_400)
_USUAL_NS = np.array(_USUAL_S) * SECOND_NS


@dataclass
class Pace:
    """How often a register is read."""

    interval_ns: int  # 0 for a single reading
    regular: bool  # most readings follow each other at that interval


def detect_pace(times_ns: np.ndarray) -> Pace:
    """Return the usual interval between these sorted times, and whether most readings keep to it.

    A jittered interval is rounded to a customary one, such as 15 minutes.
    """
    steps = np.sort(np.diff(times_ns))
    if not steps.size:
        return Pace(0, False)
    short = steps[len(steps) // 5]  # gaps only lengthen steps
    # Wide enough for jitter, but short of the double step that a missing reading makes.
    near = steps[
        np.searchsorted(steps, short * 2 // 3) : np.searchsorted(steps, short * 1.45, "right")
    ]
    interval = int(near[len(near) // 2])
    usual = int(_USUAL_NS[np.abs(_USUAL_NS - interval).argmin()])
    if near[0] != near[-1] or len(near) < 3:
        interval = usual if abs(usual - interval) < MAX_JITTER_SHARE * usual else interval
    return Pace(interval, len(near) >= max(3, len(steps) / 2))


def common_interval(series: list[Series], paces: list[Pace]) -> int:
    """Return the shortest interval, in ns, that is a multiple of nearly every meter's interval.

    `paces` gives each series' interval, and only regularly read ones count. If no multiple up to a
    day fits, the meters' median is taken. If no series is regular, the shortest interval is taken,
    or 0 if none has two readings.
    """
    interval_by_meter: dict[str, int] = {}
    for one, pace in zip(series, paces, strict=True):
        if pace.regular and one.quantity.kind in ("p", "v", "i", "s"):
            interval_by_meter[one.meter] = math.lcm(
                interval_by_meter.get(one.meter, 1), pace.interval_ns
            )
    if not interval_by_meter:
        return min((pace.interval_ns for pace in paces if pace.interval_ns), default=0)
    intervals = list(interval_by_meter.values())
    kinds = set(intervals)
    candidates = kinds | {math.lcm(a, b) for a in kinds for b in kinds} | {math.lcm(*kinds)}
    few = int(MAX_DROPPED_SHARE * len(intervals))
    # On a small feeder each meter counts, but none is worth steps of more than an hour.
    for longest_ns, odd_allowed in ((HOUR_NS, few), (DAY_NS, max(few, len(intervals) > 2))):
        for candidate in sorted(c for c in candidates if c <= longest_ns):
            if sum(candidate % meter_ns > 0 for meter_ns in intervals) <= odd_allowed:
                return candidate
    return sorted(intervals)[len(intervals) // 2]


def spans_ns(times_ns: np.ndarray, interval_ns: int, stamp: str) -> np.ndarray:
    """Return the duration that each reading covers, in ns.

    That is `interval_ns`, except in long runs of another spacing, where the meter was set to
    another interval. `stamp` says whether a time marks the "start" or the "end" of its span.
    """
    spans = np.full(len(times_ns), interval_ns)
    steps = np.diff(times_ns)
    if len(steps) < _MIN_RUN_STEPS or (steps == interval_ns).all():
        return spans
    starts = np.flatnonzero(np.append(True, steps[1:] != steps[:-1]))
    ends = np.append(starts[1:], len(steps))
    changed = (ends - starts >= _MIN_RUN_STEPS) & (
        abs(steps[starts] - interval_ns) > MAX_JITTER_SHARE * interval_ns
    )
    for start, end in zip(starts[changed], ends[changed], strict=True):
        first, last = (start + 1, end + 1) if stamp == "end" else (start, end)
        spans[first if start else 0 : last if end < len(steps) else None] = steps[start]
    return spans


def detect_stamp(series: list[Series], paces: list[Pace], common_ns: int, context: Context) -> str:
    """Return whether the timestamps mark the "start" or the "end" of their intervals.

    What the series state holds, and "start" wins if they differ. Otherwise it is inferred from the
    first and last times of the series that must be averaged to `common_ns`, and is "end" if there
    are none. Raise InputError if these times leave it open.
    """
    stated = {one.stamp for one in series if one.stamp}
    if stated:
        return min(stated, key=("start", "end").index)
    means = [
        (one, pace.interval_ns)
        for one, pace in zip(series, paces, strict=True)
        if pace.regular and one.quantity.form != "counter"
    ]
    fine = [(one, interval) for one, interval in means if interval < common_ns]
    if not fine:
        return "end"  # a meter logs its counters with the means of the interval just ended
    # An export covers whole intervals, so its first and last stamps give the convention away.
    coarse = [one for one, interval in means if interval == common_ns]
    firsts = [int(one.times_ns[0]) for one in coarse]
    lasts = [int(one.times_ns[-1]) for one in coarse]
    votes = 0
    for one, interval in fine:
        for time_ns, edge, if_start in (
            (int(one.times_ns[0]), min(firsts, default=0), 0),
            (int(one.times_ns[-1]), max(lasts, default=0), -interval),
        ):
            for vote, expected in ((1, if_start), (-1, if_start + interval)):
                miss = (time_ns - edge - expected + common_ns // 2) % common_ns - common_ns // 2
                votes += vote * (abs(miss) <= MAX_JITTER_SHARE * interval)
    if abs(votes) < len(fine):
        one, interval = fine[0]
        raise InputError(
            f"{one.place}: meter {one.label} is read every {format_span(interval)} and must be "
            f"averaged to {format_span(common_ns)}, but its times may mark the start or the end of "
            "an interval. Give --stamp start or --stamp end."
        )
    stamp = "start" if votes > 0 else "end"
    context.note(
        f"By the first and the last one, times mark the {stamp} of an interval (see --stamp)"
    )
    return stamp


def format_span(interval_ns: int) -> str:
    """Return an interval as text, such as "15 min" or "30 s"."""
    seconds = interval_ns / SECOND_NS
    return f"{seconds / 60:g} min" if seconds >= 60 else f"{seconds:g} s"
