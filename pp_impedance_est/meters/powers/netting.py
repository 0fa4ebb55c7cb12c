"""How the registers of import, export, tariffs and quadrants add up to one power."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..layouts.series import Series
from ..words.context import Context
from ..words.dates import HOUR_NS

SHORTEST_ABSENCE_NS = 22 * HOUR_NS  # a day, less a change of the clock and its last interval
# A register that is missing for days counts as zero only if the import goes on as if it were.
# These are the shares of that time in which the import may be zero.
IDLE_WITHOUT_EXPORT = 0.02  # outages; a home that exports imports nothing for hours
IDLE_WITHOUT_IMPORT = 0.5  # a controlled load alone, without the home's demand, is mostly off


def net_value(
    same: list[Series],
    on_steps: Callable[[Series], np.ndarray],
    times_ns: np.ndarray,
    context: Context,
) -> np.ndarray:
    """Return import minus export at `times_ns`, each the sum of its tariffs or quadrants."""
    if len(same) == 1:
        return on_steps(same[0]) if same[0].quantity.direction >= 0 else -on_steps(same[0])
    counters = any(one.quantity.form == "counter" for one in same)
    is_export = np.array([one.quantity.direction < 0 for one in same])
    stack = np.array([on_steps(one) for one in same]) * np.where(is_export, -1, 1)[:, None]
    absences = [_absences(values, times_ns) for values in stack]
    idle = np.zeros(stack.shape, bool)
    for k, stretches in enumerate(absences):
        for steps in stretches:
            idle[k, steps] = _counts_as_zero(stack[k], is_export[k], stack[~is_export, steps])
    sides = [side for side in (~is_export, is_export) if side.any()]
    net = _add(
        np.array([_add(stack[side], idle[side], counters) for side in sides]),
        np.array([idle[side].all(axis=0) for side in sides]),
        counters,
    )
    is_lost = np.isnan(net) & ~np.isnan(stack).all(axis=0)
    for one, stretches, is_idle in zip(same, absences, idle, strict=True):
        subject = f"{one.header!r} of {one.meter}"
        if is_idle.any():
            context.note("Registers count as zero on the days that they are missing", subject)
        if any(is_lost[steps].any() and not is_idle[steps].any() for steps in stretches):
            context.warn(
                "Registers are missing on days on which they seem to have run, so the power of "
                "those days is not known. Export them for the whole period",
                subject,
            )
    return net


def _absences(values: np.ndarray, times_ns: np.ndarray) -> list[slice]:
    """Return the stretches of a day or more in which a register has no reading."""
    edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
    starts, ends = edges[::2], edges[1::2]
    is_long = times_ns[ends - 1] - times_ns[starts] >= SHORTEST_ABSENCE_NS
    return list(map(slice, starts[is_long], ends[is_long]))


def _counts_as_zero(values: np.ndarray, is_export: bool, imports: np.ndarray) -> bool:
    """Return whether a register was idle while absent, going by the `imports` of that time."""
    read = ~np.isnan(imports).all(axis=0)
    if not read.any():
        return False
    if not np.nan_to_num(values).any():
        return True
    idle_share = (np.nansum(imports[:, read], axis=0) == 0).mean()
    return bool(idle_share <= (IDLE_WITHOUT_EXPORT if is_export else IDLE_WITHOUT_IMPORT))


def _add(stack: np.ndarray, idle: np.ndarray, counters: bool) -> np.ndarray:
    """Return the sum of the rows. A blank is a gap, unless it is `idle` or evidently means zero."""
    blank = np.isnan(stack)
    missing = blank & ~idle
    total = np.nansum(stack, axis=0)
    if counters:
        unknown = missing.any(axis=0)
    elif ((~blank).sum(axis=0) <= 1).all():  # the registers take turns
        unknown = blank.all(axis=0)
    else:
        writes_zeros = (stack == 0).any(axis=1, keepdims=True)
        unknown = (missing & (writes_zeros | (total == 0))).any(axis=0)
    return np.where(unknown | blank.all(axis=0), np.nan, total)
