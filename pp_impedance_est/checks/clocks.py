"""Check for a meter whose clock is off by whole steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..fitting.memory import cached_per_object
from ..meters.bound.measurements import Finding, Measurements
from ..network.tables import NEUTRAL
from ..problem.case import Case
from .hypothesis import Diagnostics, Hypothesis

# Against each shift. Wrong clocks are rare, and dozens of shifts are tried for each meter.
ODDS_OF_RIGHT_CLOCK = 1000.0
# Times the usual meter's variance. A wrong clock leaves large residuals, so a meter that fits
# better than this is not worth the search.
MIN_NOISE_RATIO = 1.5
# The variance of fewer readings is too uncertain to compare one shift with another.
MIN_READINGS = 16


@cached_per_object
def wrong_clocks(diagnostics: Diagnostics) -> list[Hypothesis]:
    """Propose a shift in time for each noisy meter whose voltage fits better at other steps."""
    return list(_clock_hypotheses(diagnostics))


def _clock_hypotheses(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Yield a hypothesis with the best-fitting clock shift of each noisy meter, unless that is 0.

    The shifts tried, either way, are 1 to 8 steps, 1 to 14 hours, and one day. One step is not
    tried where the meters are known to sample at different instants.
    """
    data, places = diagnostics.case.data, diagnostics.places
    if not len(places.counts):
        return
    per_hour = pd.Timedelta(hours=1) / data.interval
    sizes = {*range(1, 9), *(round(hours * per_hour) for hours in (*range(1, 15), 24))} - {0}
    if diagnostics.case.timing.sampling == "instant":  # meters are up to a step apart anyway
        sizes.discard(1)
    shifts = [0, *sizes, *(-size for size in sizes)]
    noise_ratio = places.noise_ratio[np.arange(len(places.present)), places.present]
    if not (noisy := np.flatnonzero((noise_ratio > MIN_NOISE_RATIO) & data.is_meter).tolist()):
        return
    shifted_steps = data.shifted(diagnostics.fitted.steps, np.array(shifts)[:, None])
    for key in dict.fromkeys(data.voltmeters[row].key for row in noisy):
        rows = data.rows_of(key)
        gains = _gains_by_shift(
            diagnostics, rows[int(noise_ratio[rows].argmax())], shifted_steps
        ) * len(rows)
        if shift := shifts[int(gains.argmax())]:
            edit = partial(_with_clock_corrected, key, shift)
            yield Hypothesis(key, f"clock {shift}", edit, gains.max(), np.log(ODDS_OF_RIGHT_CLOCK))


def _gains_by_shift(diagnostics: Diagnostics, row: int, shifted_steps: np.ndarray) -> np.ndarray:
    """Return the log likelihood that one measured voltage gains under each shift in time.

    The gain is over no shift, and is 0 where there are too few readings. The voltage's changes from
    step to step are compared with those that the other meters imply, on whichever phase fits best.
    `shifted_steps` is [shift, step]: the step whose reading would belong here, or -1. Its first
    shift must be 0.
    """
    data, places = diagnostics.case.data, diagnostics.places
    rows = data.rows_of(data.voltmeters[row].key)
    on_joint = [places.at(places.joint[row], (phase, NEUTRAL)) for phase in range(3)]
    candidates = [places.present[row], *(place for place in on_joint if place >= 0)]
    expected = np.diff(places.scales.inverse @ places.expected_without(rows, candidates), axis=0)
    changes_volt = np.diff(
        np.where(shifted_steps >= 0, data.volts[:, row].copy()[shifted_steps], np.nan), axis=1
    )
    is_read = np.isfinite(changes_volt)
    changes_volt[~is_read] = 0
    squares = (
        (changes_volt**2).sum(axis=1, keepdims=True)
        - 2 * changes_volt @ expected
        + is_read @ expected**2
    )
    if (load := data.load_at_voltmeter(row)) >= 0:
        # The model has drawn this meter's demand at the wrong time, and lacks it at the right one.
        p_w = np.diff(diagnostics.case.power[:, 2 * load].copy()[shifted_steps], axis=1)
        demand_w = np.stack([p_w * is_read, p_w[0] * is_read], axis=1)
        products = (
            demand_w @ changes_volt[:, :, None] - demand_w @ expected
        )  # [shift, regressor, place]
        inverse = np.linalg.pinv(demand_w @ demand_w.transpose(0, 2, 1), rcond=1e-9)
        squares -= (inverse @ products * products).sum(axis=1)
    counts = is_read.sum(axis=1)
    variance = squares.min(axis=1).clip(0) / counts.clip(1) + 1e-12
    return np.where(counts >= MIN_READINGS, counts / 2 * np.log(variance[0] / variance), 0)


def without_one_step_shifts(case: Case) -> Case:
    """Return the case with all clock corrections of one step undone, and their findings removed.

    A meter that samples most of a step after the others has no wrong clock.
    """
    data = case.data
    for key, meter in {voltmeter.key: voltmeter.meter for voltmeter in data.voltmeters}.items():
        for shift in (-1, 1):
            shifted = (meter, _describe_shift(data, shift))
            kept = tuple(
                finding for finding in data.findings if (finding.meter, finding.detail) != shifted
            )
            if len(kept) < len(data.findings):
                data = replace(_shift_readings(data, key, -shift), findings=kept)
    return case.with_data(data)


def _with_clock_corrected(key: str, shift: int, case: Case) -> Case:
    """Return the case with a meter's readings moved `shift` steps earlier, and a finding of it."""
    data, rows = case.data, case.data.rows_of(key)
    count = int(np.isfinite(data.volts[:, rows]).any(axis=1).sum())
    finding = Finding(data.voltmeters[rows[0]].meter, "clock", count, _describe_shift(data, shift))
    return case.with_data(_shift_readings(data, key, shift).with_meter_findings(finding))


def _describe_shift(data: Measurements, shift: int) -> str:
    """Return the text that tells the user how many minutes a clock is ahead or behind."""
    minutes = abs(shift * data.interval.total_seconds() / 60)
    return f"{minutes:g} minutes {'ahead' if shift > 0 else 'behind'}; its readings were moved"


def _shift_readings(data: Measurements, key: str, shift: int) -> Measurements:
    """Return the data with one meter's voltages, powers and flows moved `shift` steps earlier.

    Steps that are left without a reading become NaN.
    """
    source = data.shifted(np.arange(len(data.times)), shift)
    meter = data.voltmeters[data.rows_of(key)[0]].meter
    flows = np.flatnonzero(np.repeat([flow.meter == meter for flow in data.flows], 2))
    tables = []
    for table, columns in (
        (data.volts, data.rows_of(key)),
        (data.power, data.columns_of(key)),
        (data.flow, flows),
    ):
        tables.append(table.copy())
        tables[-1][:, columns] = np.where(source[:, None] >= 0, table[:, columns][source], np.nan)
    return replace(data, volts=tables[0], power=tables[1], flow=tables[2])
