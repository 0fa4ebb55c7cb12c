"""Put all series on the steps of one interval, as mean values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..layouts.series import Series
from ..words.context import Context
from ..words.dates import HOUR_NS
from .energy import counter_to_power
from .intervals import (
    MAX_JITTER_SHARE,
    common_interval,
    detect_pace,
    detect_stamp,
    format_span,
    spans_ns,
)

# The share of a step that readings must cover for their mean to stand for it. Two of three readings
# pass, as for 5-minute values in a quarter of an hour; one of two does not.
MIN_COVER = 0.66
_ANGLES = ("lag", "lead", "angle_v", "angle_i")


def align(series: list[Series], context: Context) -> list[Series]:
    """Return the series on the steps of one common interval, with energy turned into mean power.

    Faster series are averaged, jittered times are rounded, and slower readings are dropped. The
    series are changed in place. Raise InputError if most readings fall between the steps.
    """
    if _is_aligned(series):
        return series
    pace_of = {
        key: detect_pace(ns) for key, ns in {id(s.times_ns): s.times_ns for s in series}.items()
    }
    paces = [pace_of[id(one.times_ns)] for one in series]
    common_ns = common_interval(series, paces)
    if not common_ns:
        if energy := [one for one in series if one.quantity.form in ("interval", "counter")]:
            raise InputError(
                f"{energy[0].place}: a single time gives no power. Export a longer period."
            )
        return series
    stamp = detect_stamp(series, paces, common_ns, context)
    intervals = [
        pace.interval_ns if pace.regular else min(pace.interval_ns or common_ns, common_ns)
        for pace in paces
    ]
    at_common = [
        one for one, series_ns in zip(series, intervals, strict=True) if series_ns == common_ns
    ]
    origin_ns = _step_origin_ns(at_common, common_ns)
    shared_ns = _shared_off_grid(at_common, origin_ns, common_ns)
    # If most meters changed to a longer interval, their readings are still comparable.
    changed_together = 2 * sum(
        (spans_ns(one.times_ns, common_ns, stamp) > common_ns).any() for one in at_common
    ) > len(series)

    off_grid, total = 0, sum(len(one.values) for one in series)
    for one, interval_ns in zip(series, intervals, strict=True):
        spans = _convert_to_power(one, interval_ns, stamp, context)
        coarse = spans > common_ns
        if coarse.any() and not (changed_together and interval_ns == common_ns):
            context.note(
                f"Readings further apart than the common {format_span(common_ns)} were left out",
                f"{one.meter} ({format_span(int(spans.max()))})",
            )
            one.keep(~coarse)
            spans = spans[~coarse]
        if (spans < common_ns).any():
            _average_to_steps(one, spans, origin_ns, common_ns, stamp, context)
        else:
            off_grid += _round_to_steps(one, origin_ns, common_ns, shared_ns, context)
    if 2 * off_grid > total:
        raise InputError(
            f"{series[0].origin}: the meters are not read at the same times; most readings lie "
            f"between the steps of {format_span(common_ns)}. Export them on common times."
        )
    return [one for one in series if len(one.values)]


def _is_aligned(series: list[Series]) -> bool:
    """Return whether all series share the same evenly spaced times, and none holds energy.

    They must also agree on whether a time marks the start or the end of its interval.
    """
    axes = list({id(one.times_ns): one.times_ns for one in series}.values())
    return (
        len({one.stamp for one in series}) == 1
        and all(one.quantity.form in (None, "power") for one in series)
        and len(np.unique(np.diff(axes[0]))) == 1
        and all(np.array_equal(axes[0], other) for other in axes[1:])
    )


def _convert_to_power(one: Series, interval_ns: int, stamp: str, context: Context) -> np.ndarray:
    """Turn a series of energy into mean power in place; return each reading's duration in ns.

    Other series keep their values. Times are moved, if need be, to mark the `stamp` ("start" or
    "end") of their interval.
    """
    spans = spans_ns(one.times_ns, interval_ns, one.stamp or stamp)
    if one.quantity.form == "counter":
        return counter_to_power(one, spans, stamp, context)
    if one.quantity.form == "interval":
        context.note(f"Energy per {format_span(interval_ns)} became mean power", repr(one.header))
        one.values = one.values * (HOUR_NS / spans)
    if one.stamp and one.stamp != stamp:
        context.note("Times were moved from the end of their interval to its start", one.origin)
        one.times_ns = one.times_ns - spans
    return spans


def _distance_from_step_ns(times_ns: np.ndarray, origin_ns: int, interval_ns: int) -> np.ndarray:
    """Return each time's signed distance from the nearest step, `origin_ns` + k `interval_ns`."""
    return (times_ns - origin_ns + interval_ns // 2) % interval_ns - interval_ns // 2


def _step_origin_ns(series: list[Series], interval_ns: int) -> int:
    """Return the offset, in ns, of the meters' common time grid from multiples of `interval_ns`.

    It is the offset that fits the most readings, such as 5 min for readings at :05, :20, :35 and
    :50. Zero wins a near tie.
    """
    if not series:
        return 0
    # All of a meter's times share their offset, so about 20 of each suffice.
    sample = np.concatenate([one.times_ns[:: len(one.times_ns) // 20 + 1] for one in series])
    offsets, counts = np.unique(sample % interval_ns, return_counts=True)
    if len(offsets) == 1:
        return int(offsets[0])
    candidates = [0, *offsets[np.argsort(-counts)[:20]]]
    hits = [
        np.mean(
            np.abs(_distance_from_step_ns(sample, origin, interval_ns))
            <= MAX_JITTER_SHARE * interval_ns
        )
        for origin in candidates
    ]
    # Round times win a near tie, since jitter makes nearby offsets fit about equally well.
    return 0 if hits[0] >= 0.9 * max(hits) else int(candidates[np.argmax(hits)])


def _shared_off_grid(series: list[Series], origin_ns: int, interval_ns: int) -> np.ndarray:
    """Return the times between the regular steps at which more than half the series were read.

    Such times count as steps too.
    """
    odd = [
        one.times_ns[
            np.abs(_distance_from_step_ns(one.times_ns, origin_ns, interval_ns))
            > MAX_JITTER_SHARE * interval_ns
        ]
        for one in series
    ]
    times_ns, counts = np.unique(np.concatenate([np.empty(0, np.int64), *odd]), return_counts=True)
    return times_ns[2 * counts > len(series)]


def _round_to_steps(
    one: Series, origin_ns: int, interval_ns: int, shared_ns: np.ndarray, context: Context
) -> int:
    """Round a series' jittered times to the nearest step in place; return how many fit no step.

    Those readings are dropped, as are conflicting readings for one step. Times in `shared_ns`,
    which most meters share, count as steps too. If over a fifth of the series' times are such, it
    is left unchanged and 0 is returned.
    """
    misses = _distance_from_step_ns(one.times_ns, origin_ns, interval_ns)
    if not misses.any():
        return 0
    if shared_ns.size:  # the times follow no grid, so those that happen to be near one stay too
        near_shared = np.isin(one.times_ns, shared_ns)
        if near_shared.mean() > MAX_JITTER_SHARE:
            return 0
        misses[near_shared] = 0
    near = np.abs(misses) <= MAX_JITTER_SHARE * interval_ns
    if misses[near].any():
        context.note(f"Times were rounded to the nearest step of {format_span(interval_ns)}")
    if not near.all():
        context.note("Readings between the steps of the other meters were left out", one.meter)
    one.times_ns = one.times_ns - misses
    one.keep(near)
    repeats = np.diff(one.times_ns) == 0
    disputed = np.isin(one.times_ns, one.times_ns[1:][repeats & (np.diff(one.values) != 0)])
    if disputed.any():
        context.note("Different readings for one step were all left out", one.label)
    one.keep(np.append(True, ~repeats)[: len(disputed)] & ~disputed)
    return int((~near).sum())


def _average_to_steps(
    one: Series, spans: np.ndarray, origin_ns: int, common_ns: int, stamp: str, context: Context
) -> None:
    """Average a series in place onto the longer steps of `common_ns`.

    Each reading covers `spans` ns, and is weighted by its overlap with the one or two steps that it
    touches. Angles get a circular mean, and one voltage of zero makes its whole step zero. Steps
    that are less than two thirds covered become gaps.
    """
    context.note(f"Shorter intervals were averaged to {format_span(common_ns)}", one.meter)
    starts = one.times_ns - origin_ns - (spans if stamp == "end" else 0)
    misses = (starts + spans // 2) % spans - spans // 2
    starts = starts - np.where(np.abs(misses) <= MAX_JITTER_SHARE * spans, misses, 0)
    step = starts // common_ns
    inside = np.minimum(spans, (step + 1) * common_ns - starts)
    steps, first, at = np.unique(
        np.concatenate([step, step + 1]), return_index=True, return_inverse=True
    )
    weights = np.concatenate([inside, spans - inside]) / common_ns
    values = np.tile(one.values, 2)
    if one.quantity.kind == "v":  # a dropout stays a zero, for screening to find
        lowest = np.full(len(steps), np.inf)
        np.minimum.at(lowest, at[weights > 0], values[weights > 0])
        values = np.where(lowest[at] <= 0, 0.0, values)
    cover = np.bincount(at, weights)
    if one.quantity.kind in _ANGLES:
        sin, cos = (np.bincount(at, weights * f(np.radians(values))) for f in (np.sin, np.cos))
        means = np.degrees(np.arctan2(sin, cos))
    else:
        means = np.bincount(at, weights * values) / np.maximum(cover, 1e-12)
    if ((cover > 0) & (cover < MIN_COVER)).any():
        context.note("Intervals with less than two thirds of their readings are gaps", one.meter)
    one.times_ns = origin_ns + (steps + (stamp == "end")) * common_ns
    one.values, one.rows = means, np.tile(one.rows, 2)[first]
    one.keep(cover >= MIN_COVER)
    if one.quantity.kind in ("p", "q", "s", "i") and one.quantity.sampling == "instant":
        one.quantity = replace(one.quantity, sampling="")
