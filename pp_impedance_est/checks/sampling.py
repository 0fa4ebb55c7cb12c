"""Voltages that are no means over the interval of their powers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..fitting.residuals.regressors import regress
from ..problem.case import Case
from ..problem.timing import Timing
from .hypothesis import CLEAR, Clues, Hypothesis, Proof

NEAR_LAGS = (-2, -1, 1, 2)
ODDS_OF_MEANS = 3.0  # snapshots are common
# A snapshot at either end of an interval leans on the next one by about a half, and a clock that
# is a minute off in a quarter-hour by a fifteenth.
LEAST_WEIGHT = 0.1
WHOLE_STEP = 0.85  # a lag with so much of the weight is a shift of the stamps
FEWEST_STEPS = 48
WORTH_A_REFIT = 0.02  # change of a weight


def voltages_out_of_step(clues: Clues) -> Iterator[Hypothesis]:
    """A snapshot follows the demand of this interval and of its neighbours. Stamps that mark the
    start of the powers' interval but the end of the voltages' put all weight on one neighbour."""
    case, fit, steps = clues.case, clues.fit, clues.fitted.steps
    timing, stated = case.timing, case.options.voltage_sampling
    if len(steps) < FEWEST_STEPS or timing.sampling == "instant":
        return
    per_hour = round(pd.Timedelta(hours=1) / case.data.interval)
    lags = list(dict.fromkeys([0, *NEAR_LAGS, *(hours * per_hour for hours in NEAR_LAGS)]))
    moved = case.filled_power @ fit.problem.errors.causes.power_gain.T
    moved, matrix = moved.astype(np.float32), fit.problem.scales.single
    effects = [matrix @ moved.take(case.data.nearest(lag)[steps], axis=0) for lag in lags]
    found = regress(fit, effects)
    present = np.array([timing.weights.get(lag, 0.0) for lag in lags])
    weights = present + found.sizes
    if weights.sum() <= 0:
        return
    best = int(weights.argmax())
    shift = lags[best] if weights[best] > WHOLE_STEP * weights.sum() else 0
    against = np.log(ODDS_OF_MEANS) + len(NEAR_LAGS)  # each weight may gain a little by chance
    if shift:
        edit = partial(_with_powers_moved, shift)
        yield Hypothesis("all meters", f"shift {shift}", edit, found.gain(found.sizes), against)
        return
    near = found.only(range(1 + len(NEAR_LAGS)))
    weights = present[: len(near.pull)] + near.sizes
    weights /= weights.sum()
    # The sum of the weights is theta's to fit, and no gain of theirs.
    same_step = near.only([0])
    score = near.gain(near.sizes) - same_step.gain(same_step.sizes)
    edit = partial(
        _with_timing, Timing("snapshot", dict(zip(lags, weights.tolist(), strict=False)))
    )
    if timing.sampling == "snapshot":
        if np.abs(weights - present[: len(weights)]).max() > WORTH_A_REFIT:
            yield Hypothesis("all meters", "weights", edit, score, -CLEAR + 1, Proof.REFINEMENT)
    elif stated == "auto" and np.abs(weights[1:]).max() > LEAST_WEIGHT:
        yield Hypothesis("all meters", "snapshot", edit, score, against)


def _with_timing(timing: Timing, case: Case) -> Case:
    return replace(case, timing=timing)


def _with_powers_moved(shift: int, case: Case) -> Case:
    data = case.data
    later = data.shifted(np.arange(len(data.times)), shift)
    lost = (later < 0)[:, None]
    data = replace(
        data,
        power=data.power[data.nearest(shift)],
        flow=np.where(lost, np.nan, data.flow[later]),
        volts=np.where(lost, np.nan, data.volts),
    )
    minutes = abs(shift * data.interval.total_seconds() / 60)
    remark = (
        f"The voltages follow the powers that are stamped {minutes:g} minutes "
        f"{'later' if shift > 0 else 'earlier'}, and were lined up with them. Check whether the "
        "stamps mark the start or the end of their interval, and their time zone."
    )
    return replace(case.with_data(data.remarked(remark)), timing=Timing())
