"""Meters that each sample at a moment of their own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..fitting.fitted import Fitted
from ..fitting.residuals.regressors import regress
from ..problem.case import Case
from ..problem.timing import Timing
from .clocks import without_one_step_shifts, wrong_clocks
from .hypothesis import CLEAR, Clues, Hypothesis, Proof
from .sampling import voltages_out_of_step
from .signs import unsigned_meters

FEWEST_STEPS = 96
# Moments spread over an interval lie a quarter of it from their middle. A clock that is half a
# minute off in a quarter-hour gives a thirtieth.
LEAST_LEAD = 0.05
APART_LEAD = 0.125  # half of that quarter; errors that meters share can mimic less
SHARE_APART = 0.25  # of the meters; a few that lead have a wrong clock
SIGNIFICANT_STD = 3.0
FEW_METERS = 24  # among more, enough of them always lead
MOST_ASKED = 10  # meters, those whose demand moves the others most
TOGETHER_STD = 4.2  # of all their lags; taking means for instants would only widen the result
LONGEST_INTERVAL = pd.Timedelta(minutes=10)


def meters_sampling_apart(clues: Clues) -> Iterator[Hypothesis]:
    case = clues.case
    if case.options.voltage_sampling != "auto" or case.timing.sampling == "instant":
        return
    if _many_voltages_lead(clues) or _some_demand_is_felt_late(clues):
        # A wrong clock, powers out of line and powers without a sign look alike, and come first.
        rivals = (*wrong_clocks(clues), *voltages_out_of_step(clues), *unsigned_meters(clues))
        proof = Proof.PATTERN if any(own.log_odds > CLEAR for own in rivals) else Proof.REFINEMENT
        yield Hypothesis("sampling", "apart", _as_instant, np.inf, 0, proof)


def _many_voltages_lead(clues: Clues) -> bool:
    """A meter that samples later than the rest reads a little of what they read next."""
    case = clues.case
    rows = np.flatnonzero(
        ~case.head_rows & (clues.fit.problem.missing.mean(axis=0) < 0.5)[: len(case.head_rows)]
    )
    if len(clues.fitted.steps) < FEWEST_STEPS or len(rows) < 3:
        return False
    lead, std = (own[rows] for own in _leads(clues.fitted))
    is_apart = np.abs(lead - np.median(lead)) > np.maximum(APART_LEAD, SIGNIFICANT_STD * std)
    meters = {case.data.voltmeters[row].key for row in rows[is_apart]}
    return bool(len(meters) > 2 and is_apart.mean() >= SHARE_APART)


def _some_demand_is_felt_late(clues: Clues) -> bool:
    """Among a few meters, most may happen to sample together. Each is then asked alone whether
    the others feel its demand a part of a step early or late, while it does not itself."""
    case, fit, steps = clues.case, clues.fit, clues.fitted.steps
    data, power = case.data, case.filled_power
    keys = list(dict.fromkeys(load.key for load in data.loads if load.meter))
    if len(steps) < 2 * FEWEST_STEPS or not 2 < len(keys) <= FEW_METERS:
        return False
    # Meters that report instants mostly do so every few minutes, and this test is dear.
    if case.timing.sampling != "mean" or data.interval > LONGEST_INTERVAL:
        return False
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
    return bool(np.linalg.norm((weights - LEAST_LEAD).clip(0) / (std + 1e-9)) > TOGETHER_STD)


def _leads(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """By voltage row, in intervals, with its deviation: the residual over the slope in time of
    the voltage that the source and the other customers give it."""
    fit, count = fitted.fit, fitted.fit.problem.rows.voltages
    causes = fit.problem.errors.causes
    others = causes.power_gain * ~fitted.case.data.own_columns(len(causes.power_gain))
    volts = (fit.s_va.view(float) @ others.T + fit.source_pu @ causes.source_gain.T)[:, :count]
    slope = (volts[2:] - volts[:-2]) / 2
    residual = (fit.residual - fit.residual.mean(axis=0))[1:-1, :count]
    size = (slope**2).sum(axis=0) + 1e-30
    lead = (slope * residual).sum(axis=0) / size
    return lead, np.linalg.norm(slope * (residual - lead * slope), axis=0) / size


def _as_instant(case: Case) -> Case:
    return replace(without_one_step_shifts(case), timing=Timing("instant"))
