"""A meter whose clock is off by whole steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..fitting.memory import remembered
from ..meters.bound.measurements import Finding, Measurements
from ..network.tables import NEUTRAL
from ..problem.case import Case
from .hypothesis import Clues, Hypothesis

ODDS_OF_RIGHT_CLOCK = 1000.0  # against each shift
NOISY = 1.5  # times the usual meter's variance; a meter that fits better has no other time to try
FEWEST_READINGS = 16


@remembered
def wrong_clocks(clues: Clues) -> list[Hypothesis]:
    return list(_wrong_clocks(clues))


def _wrong_clocks(clues: Clues) -> Iterator[Hypothesis]:
    data, places = clues.case.data, clues.places
    if not len(places.counts):
        return
    per_hour = pd.Timedelta(hours=1) / data.interval
    sizes = {*range(1, 9), *(round(hours * per_hour) for hours in (*range(1, 15), 24))} - {0}
    if clues.case.timing.sampling == "instant":  # meters are up to a step apart anyway
        sizes.discard(1)
    shifts = [0, *sizes, *(-size for size in sizes)]
    noisiness = places.noisiness[np.arange(len(places.present)), places.present]
    if not (noisy := np.flatnonzero((noisiness > NOISY) & data.is_meter).tolist()):
        return
    later = data.shifted(clues.fitted.steps, np.array(shifts)[:, None])
    for key in dict.fromkeys(data.voltmeters[row].key for row in noisy):
        rows = data.rows_of(key)
        gains = _gains(clues, rows[int(noisiness[rows].argmax())], later) * len(rows)
        if shift := shifts[int(gains.argmax())]:
            edit = partial(_shifted, key, shift)
            yield Hypothesis(key, f"clock {shift}", edit, gains.max(), np.log(ODDS_OF_RIGHT_CLOCK))


def _gains(clues: Clues, row: int, later: np.ndarray) -> np.ndarray:
    """From the moves of the voltage from step to step, on whichever phase fits them best.

    `later` is [shift, step]: the step whose reading would belong here.
    """
    data, places = clues.case.data, clues.places
    rows = data.rows_of(data.voltmeters[row].key)
    on_joint = [places.at(places.joint[row], (phase, NEUTRAL)) for phase in range(3)]
    candidates = [places.present[row], *(place for place in on_joint if place >= 0)]
    expected = np.diff(places.scales.inverse @ places.expected_without(rows, candidates), axis=0)
    moves = np.diff(np.where(later >= 0, data.volts[:, row].copy()[later], np.nan), axis=1)
    read = np.isfinite(moves)
    moves[~read] = 0
    squares = (moves**2).sum(axis=1, keepdims=True) - 2 * moves @ expected + read @ expected**2
    if (load := data.own_load(row)) >= 0:
        # The model has drawn this meter's demand at the wrong time, and lacks it at the right one.
        p_w = np.diff(clues.case.power[:, 2 * load].copy()[later], axis=1)
        own = np.stack([p_w * read, p_w[0] * read], axis=1)
        across = own @ moves[:, :, None] - own @ expected  # [shift, regressor, place]
        inverse = np.linalg.pinv(own @ own.transpose(0, 2, 1), rcond=1e-9)
        squares -= (inverse @ across * across).sum(axis=1)
    counts = read.sum(axis=1)
    variance = squares.min(axis=1).clip(0) / counts.clip(1) + 1e-12
    return np.where(counts >= FEWEST_READINGS, counts / 2 * np.log(variance[0] / variance), 0)


def without_one_step_shifts(case: Case) -> Case:
    """Takes them back: a meter that samples most of a step after the others has no wrong clock."""
    data = case.data
    for key, meter in {own.key: own.meter for own in data.voltmeters}.items():
        for shift in (-1, 1):
            shifted = (meter, _detail(data, shift))
            kept = tuple(own for own in data.findings if (own.meter, own.detail) != shifted)
            if len(kept) < len(data.findings):
                data = replace(_moved(data, key, -shift), findings=kept)
    return case.with_data(data)


def _shifted(key: str, shift: int, case: Case) -> Case:
    data, rows = case.data, case.data.rows_of(key)
    count = int(np.isfinite(data.volts[:, rows]).any(axis=1).sum())
    finding = Finding(data.voltmeters[rows[0]].meter, "clock", count, _detail(data, shift))
    return case.with_data(_moved(data, key, shift).found(finding))


def _detail(data: Measurements, shift: int) -> str:
    minutes = abs(shift * data.interval.total_seconds() / 60)
    return f"{minutes:g} minutes {'ahead' if shift > 0 else 'behind'}; its readings were moved"


def _moved(data: Measurements, key: str, shift: int) -> Measurements:
    source = data.shifted(np.arange(len(data.times)), shift)
    meter = data.voltmeters[data.rows_of(key)[0]].meter
    flows = np.flatnonzero(np.repeat([flow.meter == meter for flow in data.flows], 2))
    tables = []
    for table, own in (
        (data.volts, data.rows_of(key)),
        (data.power, data.columns_of(key)),
        (data.flow, flows),
    ):
        tables.append(table.copy())
        tables[-1][:, own] = np.where(source[:, None] >= 0, table[:, own][source], np.nan)
    return replace(data, volts=tables[0], power=tables[1], flow=tables[2])
