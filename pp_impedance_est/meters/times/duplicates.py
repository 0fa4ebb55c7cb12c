"""Joins the pieces of each register into one series, in time order and without duplicates."""

from __future__ import annotations

import datetime as dt
from dataclasses import replace

import numpy as np

from ..layouts.series import Series
from ..words.context import Context
from .clock import as_index

# Of all readings. Slips of an export are rare, so more conflicts than this mean that a label, such
# as the meter or the phase, is missing or misread.
MAX_CONFLICT_SHARE = 0.01


def merge_duplicates(
    series: list[Series], zone: dt.tzinfo | None, context: Context
) -> list[Series]:
    """Merge the series of the same meter, phase and quantity, sorted and with one value per time.

    Readings that contradict each other are all dropped. If they exceed `MAX_CONFLICT_SHARE` of all
    readings, input errors are recorded in `context`.
    """
    pieces: dict[tuple[object, ...], list[Series]] = {}
    for one in series:
        q = one.quantity
        key = one.meter, one.phase, q.kind, q.form, q.direction, q.part, q.unit == "pu"
        pieces.setdefault(key, []).append(one)
    groups = [group for same in pieces.values() for group in _group_by_sampling(same)]
    total = sum(len(one.values) for one in series)
    conflicts: dict[str, tuple[int, str]] = {}
    merged = [_merge_pieces(same, zone, conflicts, context) for same in groups]
    if sum(count for count, _ in conflicts.values()) > MAX_CONFLICT_SHARE * total:
        context.faults.extend(
            f"{text}. Keep one reading for each time; if meters or phases differ, name their "
            "column with "
            "--column 'HEADER=meter' or 'HEADER=phase', and if the clock changed give --timezone."
            for _, text in conflicts.values()
        )
    else:
        for _, text in conflicts.values():
            context.note("Readings that contradict each other were all left out", text)
    return [one for one in merged if len(one.values)]


def _group_by_sampling(pieces: list[Series]) -> list[list[Series]]:
    """Group the partial series of one meter's quantity into those that are to be merged.

    All form one group, unless differently sampled ones, such as interval means and instantaneous
    values, mostly share their times. Then each kind of sampling forms a group.
    """
    groups: dict[str, list[Series]] = {}
    for one in pieces:
        groups.setdefault(one.quantity.sampling, []).append(one)
    if len(groups) == 1:
        return [pieces]
    times = [np.unique(np.concatenate([one.times_ns for one in g])) for g in groups.values()]
    repeats = sum(map(len, times)) - len(np.unique(np.concatenate(times)))
    return list(groups.values()) if 2 * repeats > min(map(len, times)) else [pieces]


def _merge_pieces(
    same: list[Series],
    zone: dt.tzinfo | None,
    conflicts: dict[str, tuple[int, str]],
    context: Context,
) -> Series:
    """Join partial series of one meter's quantity, such as one from each file, in time order.

    A repeated reading is kept once, and different readings for one time are all dropped. The number
    of such conflicts and a message are added to `conflicts`, by meter and phase. Without a `zone`,
    those in the hour that repeats at the end of daylight saving time only get a note.
    """
    one = same[0]
    if len(same) > 1:
        times_ns, values, rows = (
            np.concatenate([getattr(piece, name) for piece in same])
            for name in ("times_ns", "values", "rows")
        )
        one = replace(one, times_ns=times_ns, values=values, rows=rows)
    if (one.times_ns[1:] > one.times_ns[:-1]).all():
        return one
    order = np.argsort(one.times_ns, kind="stable")
    one.keep(order)
    repeats = np.diff(one.times_ns) == 0
    differs = repeats & ~np.isclose(one.values[1:], one.values[:-1], rtol=1e-9, atol=0)
    disputed_ns = np.unique(one.times_ns[1:][differs])
    if disputed_ns.size:
        when = as_index(disputed_ns, zone)
        if zone is None and _is_clock_change(disputed_ns):
            context.note(
                "The hour that the clock repeats was left out; --timezone would place it",
                str(when[0].date()),
            )
        else:
            k = int(np.argmax(differs))
            piece = np.repeat(np.arange(len(same)), [len(p.values) for p in same])
            first, second = (same[j] for j in (piece[order[k : k + 2]] if same[1:] else (0, 0)))
            other = "" if first.place == second.place else f"{second.place}, "
            count, text = conflicts.get(one.label) or (
                0,
                f"{first.place}, row {one.rows[k]} and {other}row {one.rows[k + 1]}: meter "
                f"{one.label} has different readings at {when[0]}"
                + (f" and {len(when) - 1:,} more times" if len(when) > 1 else ""),
            )
            conflicts[one.label] = count + int(differs.sum()), text
    elif repeats.any():
        context.note("Repeated rows were read once", one.origin)
    one.keep(np.append(True, ~repeats) & ~np.isin(one.times_ns, disputed_ns))
    return one


def _is_clock_change(times_ns: np.ndarray) -> bool:
    """Return whether the times look like the hour that repeats when daylight saving time ends.

    They must span at most an hour a year, early on a Sunday in the northern or southern autumn.
    """
    when = as_index(times_ns)
    at_night = (when.dayofweek == 6) & (when.hour <= 4) & when.month.isin((3, 4, 10, 11))
    spans = when.to_series().groupby(when.year).agg(lambda t: t.max() - t.min())
    return bool(at_night.all() and (spans <= dt.timedelta(hours=1)).all())
