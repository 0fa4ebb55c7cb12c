"""Drops the stretches of time in which most of an area's meters give no power."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import list_names
from .measurements import Measurements

MAX_BRIDGED_STEPS = 8  # over a longer gap, the readings at its ends say little of the power


def without_unpowered_stretches(data: Measurements) -> Measurements:
    """Return the measurements with P, Q and voltage NaN in long periods when most meters lack P.

    Their voltages would be fitted to guessed powers, which biases every line's impedance low. A
    remark for the report says what was left out. If those periods hold no voltage, nothing changes.
    """
    load_of = {load.meter: k for k, load in enumerate(data.loads) if load.meter}
    if (is_read := np.isfinite(data.power)).all():
        return data
    counts = is_read[:, [2 * k for k in load_of.values()]].sum(axis=1)
    is_thin = 2 * counts < counts.max(initial=0)
    stretch = np.cumsum(~is_thin)
    is_thin &= np.bincount(stretch, is_thin)[stretch] > MAX_BRIDGED_STEPS
    if not is_thin.any():
        return data
    has_volts = np.isfinite(data.volts)
    steps = np.flatnonzero(is_thin & has_volts.any(axis=1))
    if not steps.size:
        return data
    first, last = data.times[steps[[0, -1]]].strftime("%Y-%m-%d %H:%M")
    remark = (
        f"Most meters give no power in {len(steps):,} steps between {first} and {last}, so the "
        "readings of those steps were left out."
    )
    only_there = np.flatnonzero(has_volts[is_thin].any(axis=0) & ~has_volts[~is_thin].any(axis=0))
    if meters := list(dict.fromkeys(data.voltmeters[row].meter for row in only_there)):
        remark += (
            f" No other voltage is left of {list_names(meters, 20)}: check the clock and the dates."
        )
    # The powers go too: a meter nearly alone makes the common profile, so would seem easy to guess.
    volts, power = (np.where(is_thin[:, None], np.nan, grid) for grid in (data.volts, data.power))
    return replace(data, volts=volts, power=power).with_remark(remark)
