"""Tells cumulative counters from energy per interval, and turns counters into mean power."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..layouts.series import Series
from ..words.context import Context
from ..words.dates import HOUR_NS
from ..words.hints import column_option, header_for
from .intervals import MAX_JITTER_SHARE

# With fewer changes than this, energy per interval may rise throughout by chance.
_MIN_CHANGES = 8


def settle_energy_forms(series: list[Series], context: Context) -> None:
    """Mark each series of energy as a cumulative counter or as energy per interval, in place.

    All meters of a column are judged together, and a constant column follows the others. An unclear
    column is recorded as an input error. So is one whose header says counter while its values say
    otherwise, unless the user named it.
    """
    columns: dict[str, list[Series]] = {}
    for one in series:
        if one.quantity.form in ("energy", "counter"):
            columns.setdefault(one.header, []).append(one)
    verdicts = {header: _classify_energy(same) for header, same in columns.items()}
    overall = set(verdicts.values()) & {"counter", "interval"}
    for header, same in columns.items():
        verdict, quantity = verdicts[header], same[0].quantity
        if quantity.form == "counter":
            if verdict != "interval" or context.mapped(header):
                continue
            verdict = "unclear"
        elif verdict == "constant" and len(overall) == 1:
            verdict = next(iter(overall))
        elif verdict == "constant" and not any(one.values.any() for one in same):
            verdict = "interval"
        if verdict not in ("counter", "interval"):
            unit = (quantity.unit or "").removesuffix("h") + "h"
            counter, interval = (
                column_option(header, header_for(replace(quantity, unit=unit), form))
                for form in ("counter", "interval")
            )
            context.faults.append(
                f"{same[0].place}: the values may be a running counter or the energy of each "
                f"interval. Give {counter} or {interval}."
            )
            continue
        for one in same:
            one.quantity = replace(one.quantity, form=verdict)


def _classify_energy(same: list[Series]) -> str:
    """Classify a column of energy as "counter", "interval", "constant" or "unclear".

    A counter seldom falls and stands far above its increments. Energy per interval often falls.
    """
    steps = np.concatenate([np.diff(one.values) for one in same])
    levels = np.concatenate([one.values[1:] for one in same])[steps != 0]
    steps = steps[steps != 0]
    if not steps.size:
        return "constant"
    falling_share = np.mean(steps < 0)
    height = np.median(np.abs(levels)) / np.median(np.abs(steps))  # in typical changes
    enough = len(steps) >= _MIN_CHANGES
    # Energy per interval falls about half the time, and is of the size of its changes.
    if (falling_share <= 0.1 and enough) or (falling_share <= 0.25 and height > 50):
        return "counter"
    if falling_share >= 0.25 and height <= (200 if enough else 20):
        return "interval"
    return "unclear"


def counter_to_power(one: Series, spans_ns: np.ndarray, stamp: str, context: Context) -> np.ndarray:
    """Replace a cumulative energy counter's readings by mean powers, in place.

    Intervals with a gap, a reset or a jump are dropped. `spans_ns` are the intervals' expected
    durations, and those of the kept ones are returned. `stamp` says whether a power gets the time
    of its interval's "start" or "end".
    """
    steps_wh, elapsed_ns = np.diff(one.values), np.diff(one.times_ns)
    stamped = slice(1, None) if stamp == "end" else slice(None, -1)
    # Energy across a gap is known, but not when it was used.
    valid = np.abs(elapsed_ns - spans_ns[stamped]) <= 2 * MAX_JITTER_SHARE * spans_ns[stamped]
    # A few falls are resets or dropouts. More mean a net counter that also runs backward.
    runs_both_ways = not one.quantity.direction and (steps_wh < 0).sum() > max(
        3, 0.02 * len(steps_wh)
    )
    sound = _repair_increments(one.values, steps_wh, runs_both_ways)
    if not sound.all():
        context.note("Intervals in which a counter was reset or jumped were left out", one.label)
    context.note(
        f"Counters became mean power, at the {stamp} of each interval (see --stamp)",
        repr(one.header),
    )
    one.times_ns, one.rows = one.times_ns[stamped], one.rows[stamped]
    one.values = steps_wh * (HOUR_NS / elapsed_ns)
    one.keep(valid & sound)
    return spans_ns[stamped][valid & sound]


def _repair_increments(
    readings_wh: np.ndarray, steps_wh: np.ndarray, runs_both_ways: bool
) -> np.ndarray:
    """Undo an energy counter's rollovers in `steps_wh`, in place; return a mask of plausible steps.

    `steps_wh` are the differences of `readings_wh`. The mask is False at resets, spikes and
    dropouts. A net counter `runs_both_ways`, so it may fall, and only huge jumps are rejected.
    """
    sizes = np.sort(np.abs(steps_wh[steps_wh != 0]) if runs_both_ways else steps_wh[steps_wh > 0])
    if not sizes.size:
        return steps_wh == 0
    # The upper quartile. No real demand is a thousand times that.
    usual = sizes[3 * (len(sizes) - 1) // 4]
    if runs_both_ways:
        return np.abs(steps_wh) <= 1000 * usual
    # A rollover is a fall by a large power of ten, less an ordinary increment.
    for k in np.flatnonzero((steps_wh < 0) & (readings_wh[:-1] > 0)):
        capacity = 10 ** np.ceil(np.log10(readings_wh[k]))
        if steps_wh[k] + capacity <= 5 * usual and capacity >= 1000 * usual:
            steps_wh[k] += capacity
    # A reading that drops out, or spikes, makes a rise to match its fall.
    falls = -steps_wh[steps_wh < -10 * usual]
    return (steps_wh >= 0) & (steps_wh < min(1000 * usual, 0.9 * falls.min(initial=np.inf)))
