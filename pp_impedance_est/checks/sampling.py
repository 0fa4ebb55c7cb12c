"""Voltages that are no means over the interval of their powers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..fitting.regressors import power_effect, regress
from ..problem.case import Case
from ..problem.timing import Timing
from .clocks import without_one_step_shifts, wrong_clocks
from .hypothesis import CAUTION, CLEAR, Clues, Hypothesis, Proof

NEAR_LAGS = (-2, -1, 1, 2)
ODDS_OF_MEANS = 3.0  # snapshots are common
# A snapshot at either end of an interval leans on the next one by about a half, and a clock that
# is a minute off in a quarter-hour by a fifteenth.
LEAST_WEIGHT = 0.1
WHOLE_STEP = 0.85  # a lag with so much of the weight is a shift of the stamps
FEWEST_STEPS = 48
FEW_METERS = 24  # among more, so many pairs sample apart that their average shows it
MOST_ASKED = 10  # meters, those whose demand moves the others most
# To take means for instants only widens the result, while the opposite biases it.
ENOUGH_FOR_INSTANTS = 3.0  # log odds


def voltages_out_of_step(clues: Clues) -> Iterator[Hypothesis]:
    """A snapshot follows the demand of this interval and of its neighbours. Stamps that mark the
    start of the powers' interval but the end of the voltages' put all weight on one neighbour."""
    case, fit, steps = clues.case, clues.fit, clues.fitted.steps
    timing, stated = case.timing, case.options.voltage_sampling
    if len(steps) < FEWEST_STEPS or timing.sampling == "instant":
        return
    per_hour = round(pd.Timedelta(hours=1) / case.data.interval)
    lags = list(dict.fromkeys([0, *NEAR_LAGS, *(hours * per_hour for hours in NEAR_LAGS)]))
    effects = [power_effect(fit, case.filled_power[case.data.nearest(lag)[steps]]) for lag in lags]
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
    score = near.gain(near.sizes) - near.only([0]).gain(near.only([0]).sizes)
    edit = partial(
        _with_timing, Timing("snapshot", dict(zip(lags, weights.tolist(), strict=False)))
    )
    if timing.sampling == "snapshot":
        if np.abs(weights - present[: len(weights)]).max() > 0.01:
            yield Hypothesis("all meters", "weights", edit, score, -CLEAR + 1, Proof.REFINEMENT)
    elif stated == "auto" and np.abs(weights[1:]).max() > LEAST_WEIGHT:
        yield Hypothesis("all meters", "snapshot", edit, score, against)


def meters_out_of_step(clues: Clues) -> Iterator[Hypothesis]:
    """Instantaneous values: a meter's own current is in step with its voltage, but its
    neighbours' currents were read at other moments, and count as much a step earlier or later."""
    case, fit, steps = clues.case, clues.fit, clues.fitted.steps
    if case.options.voltage_sampling != "auto" or case.timing.sampling == "instant":
        return
    if len(steps) < 4 * FEWEST_STEPS:
        return
    data, power = case.data, case.filled_power
    gain = fit.problem.errors.causes.power_gain
    own = data.own_columns(len(gain))
    bend = power[data.nearest(1)[steps]] + power[data.nearest(-1)[steps]] - 2 * power[steps]
    matrix = fit.problem.scales.matrix
    # The plain demand is a regressor too, since a wrong network also weakens it.
    series = (bend, power[steps])
    found = regress(fit, [matrix @ (s @ (gain * part).T) for s in series for part in (~own, own)])
    others, itself = found.sizes[:2]
    contrast = np.array([1.0, -1.0, 0, 0])
    variance = contrast @ found.covariance @ contrast
    if min(others, others - itself) > LEAST_WEIGHT / 4 and variance > 0:
        score = (others - itself) ** 2 / variance / 2
        yield Hypothesis(
            "sampling", "instant", _as_instant, score, np.log(ODDS_OF_MEANS), Proof.REFINEMENT
        )


def some_meters_out_of_step(clues: Clues) -> Iterator[Hypothesis]:
    """Among a few meters, most may happen to sample together. Each is then asked alone whether
    the others feel its demand a part of a step early or late, while it does not itself."""
    case, fit, steps = clues.case, clues.fit, clues.fitted.steps
    data, power = case.data, case.filled_power
    keys = list(dict.fromkeys(load.key for load in data.loads if load.meter))
    if case.options.voltage_sampling != "auto" or case.timing.sampling != "mean":
        return
    if len(steps) < 4 * FEWEST_STEPS or not 1 < len(keys) <= FEW_METERS:
        return
    gain, matrix = fit.problem.errors.causes.power_gain, fit.problem.scales.matrix
    elsewhere = gain * ~data.own_columns(len(gain))
    series = [matrix @ (power[data.nearest(lag)[steps]] - power[steps]) for lag in (-1, 1)]
    series.append(matrix @ power[steps])  # a wrong network changes how much is felt, but not when
    regressors = [own @ gain.T for own in series]  # what all meters share is another check's
    felt = (series[0] ** 2).sum(axis=0) * (elsewhere**2).sum(axis=0)
    for columns in sorted(map(data.columns_of, keys), key=lambda c: -felt[c].sum())[:MOST_ASKED]:
        regressors += [own[:, columns] @ elsewhere[:, columns].T for own in series]
    found = regress(fit, regressors)
    lagged = np.arange(len(regressors)).reshape(-1, 3)[1:, :2].ravel()
    weights, std = found.sizes[lagged], np.sqrt(found.covariance.diagonal()[lagged])
    beyond_std = (weights - LEAST_WEIGHT / 2).clip(0) / (std + 1e-9)
    score, against = beyond_std @ beyond_std / 2, ENOUGH_FOR_INSTANTS - CLEAR
    if score / CAUTION > ENOUGH_FOR_INSTANTS:
        # A wrong clock and a snapshot look alike, so they are heard first.
        rivals = (*wrong_clocks(clues), *voltages_out_of_step(clues))
        proof = Proof.SCORE if any(own.log_odds > CLEAR for own in rivals) else Proof.REFINEMENT
        yield Hypothesis("sampling", "some instant", _as_instant, score, against, proof)


def _as_instant(case: Case) -> Case:
    return _with_timing(Timing("instant"), without_one_step_shifts(case))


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
