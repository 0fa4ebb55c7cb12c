"""Adds up the registers of import, export, tariffs and quadrants to one net power."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..layouts.series import Series
from ..words.context import Context
from ..words.dates import HOUR_NS

# Registers come and go by whole days; shorter gaps are lost readings. 22 hours is a day less a
# change of the clock and its last interval.
MIN_LONG_GAP_NS = 22 * HOUR_NS
# A register that is missing for days counts as zero only if the import goes on as if it were.
# These are the shares of that time in which the import may be zero.
# Without the export register, allow only outages: an exporting home imports nothing for hours.
MAX_ZERO_SHARE_WITHOUT_EXPORT = 0.02
# Without one import register: if the rest is mostly off, it is a controlled load, not the home.
MAX_ZERO_SHARE_WITHOUT_IMPORT = 0.5


def net_value(
    registers: list[Series],
    on_steps: Callable[[Series], np.ndarray],
    times_ns: np.ndarray,
    context: Context,
) -> np.ndarray:
    """Return a meter's net value at `times_ns`: the sum of its imports minus that of its exports.

    `registers` are the time series of one meter, phase and quantity, such as one for each tariff,
    and `on_steps` gives a series' values at `times_ns`. The result is NaN where unknown. A series
    that is missing for a day or more counts as zero if it seems to have been idle, and gets a
    warning otherwise.
    """
    if len(registers) == 1:
        return (
            on_steps(registers[0])
            if registers[0].quantity.direction >= 0
            else -on_steps(registers[0])
        )
    has_counters = any(register.quantity.form == "counter" for register in registers)
    is_export = np.array([register.quantity.direction < 0 for register in registers])
    stack = (
        np.array([on_steps(register) for register in registers])
        * np.where(is_export, -1, 1)[:, None]
    )
    gaps = [_find_long_gaps(values, times_ns) for values in stack]
    idle = np.zeros(stack.shape, bool)
    for k, stretches in enumerate(gaps):
        for steps in stretches:
            idle[k, steps] = _counts_as_zero(stack[k], is_export[k], stack[~is_export, steps])
    sides = [side for side in (~is_export, is_export) if side.any()]
    net = _sum_registers(
        np.array([_sum_registers(stack[side], idle[side], has_counters) for side in sides]),
        np.array([idle[side].all(axis=0) for side in sides]),
        has_counters,
    )
    is_lost = np.isnan(net) & ~np.isnan(stack).all(axis=0)
    for register, stretches, is_idle in zip(registers, gaps, idle, strict=True):
        subject = f"{register.header!r} of {register.meter}"
        if is_idle.any():
            context.note("Registers count as zero on the days that they are missing", subject)
        if any(is_lost[steps].any() and not is_idle[steps].any() for steps in stretches):
            context.warn(
                "Registers are missing on days on which they seem to have run, so the power of "
                "those days is not known. Export them for the whole period",
                subject,
            )
    return net


def _find_long_gaps(values: np.ndarray, times_ns: np.ndarray) -> list[slice]:
    """Return the slices of steps in which `values` are all NaN for about a day (22 h) or longer."""
    edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
    starts, ends = edges[::2], edges[1::2]
    is_long = times_ns[ends - 1] - times_ns[starts] >= MIN_LONG_GAP_NS
    return list(map(slice, starts[is_long], ends[is_long]))


def _counts_as_zero(values: np.ndarray, is_export: bool, imports: np.ndarray) -> bool:
    """Return whether an import or export series can be taken as zero during a long gap in it.

    `values` are all its readings, and `imports` [series, step] are the meter's imports during the
    gap. False if no import was read then. Otherwise True if the series is zero at all other times,
    or if the total import is zero in at most 2% of the gap (50% unless `is_export`): more zeros
    would show that power flowed in the missing series.
    """
    read = ~np.isnan(imports).all(axis=0)
    if not read.any():
        return False
    if not np.nan_to_num(values).any():
        return True
    zero_share = (np.nansum(imports[:, read], axis=0) == 0).mean()
    return bool(
        zero_share
        <= (MAX_ZERO_SHARE_WITHOUT_EXPORT if is_export else MAX_ZERO_SHARE_WITHOUT_IMPORT)
    )


def _sum_registers(values: np.ndarray, idle: np.ndarray, has_counters: bool) -> np.ndarray:
    """Return the sum by step of a meter's power series `values` [series, step]; NaN if unknown.

    A step with no reading at all is NaN. Otherwise a NaN makes the sum unknown, but counts as zero:

    - where the mask `idle` marks it;
    - if no two series are ever read at the same step, as with day and night tariffs;
    - if its series never holds a zero (so writes zeros as blanks) and the others' sum is not zero.

    Only the first rule holds if the powers come from cumulative counters (`has_counters`).
    """
    blank = np.isnan(values)
    missing = blank & ~idle
    total = np.nansum(values, axis=0)
    if has_counters:
        unknown = missing.any(axis=0)
    elif ((~blank).sum(axis=0) <= 1).all():  # the registers take turns
        unknown = blank.all(axis=0)
    else:
        writes_zeros = (values == 0).any(axis=1, keepdims=True)
        unknown = (missing & (writes_zeros | (total == 0))).any(axis=0)
    return np.where(unknown | blank.all(axis=0), np.nan, total)
