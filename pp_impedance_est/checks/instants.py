"""Check for meters that each sample the voltage at a different instant within the interval."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..fitting.fitted import Fitted
from ..fitting.residuals.regressors import regress
from ..meters.bound.columns import mean_over_steps, median, sum_over_steps
from ..problem.case import Case
from ..problem.timing import Timing
from .clocks import without_one_step_shifts, wrong_clocks
from .hypothesis import LOG_ODDS_TO_ACCEPT, Diagnostics, Hypothesis, Proof
from .sampling import voltages_out_of_step
from .signs import unsigned_meters

# A day of quarter-hours; fewer steps cannot show a lead of a fraction of a step.
MIN_STEPS = 96
# Instants scattered over an interval lie a quarter of it from their middle. A clock that is half a
# minute off in a quarter-hour gives a thirtieth, which must not count.
MIN_LAG_WEIGHT = 0.05
MIN_LEAD_INTERVALS = 0.125  # half of that quarter; errors that meters share can mimic less
MIN_SHARE_LEADING = 0.25  # of the meters; a few that lead have a wrong clock
SIGNIFICANT_STD = 3.0  # Chance alone takes about one meter in 400 so far.
MAX_METERS_FOR_LAG_TEST = 24  # among more, enough of them always lead
# Each adds three regressors, so only those whose demand moves the others most are tested.
MAX_TESTED_METERS = 10
# Of all tested lags together. It need not be stricter, since taking means for instants would only
# widen the result's intervals.
JOINT_SIGNIFICANT_STD = 4.2
# Meters that report instants mostly do so every few minutes, and the lag test is costly.
MAX_INTERVAL = pd.Timedelta(minutes=10)


def meters_sampling_apart(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to treat the voltages as instantaneous, if each meter samples at a different time.

    That shows as voltages or demand that lead or lag the rest by part of a step. Nothing is
    proposed if the user has stated the sampling, or it is already taken as instantaneous.
    """
    case = diagnostics.case
    if case.options.voltage_sampling != "auto" or case.timing.sampling == "instant":
        return
    if _many_voltages_lead(diagnostics) or _some_demand_shows_with_lag(diagnostics):
        # A wrong clock, powers out of line and powers without a sign look alike, and come first.
        rivals = (
            *wrong_clocks(diagnostics),
            *voltages_out_of_step(diagnostics),
            *unsigned_meters(diagnostics),
        )
        proof = (
            Proof.PATTERN
            if any(rival.log_odds > LOG_ODDS_TO_ACCEPT for rival in rivals)
            else Proof.REFINEMENT
        )
        yield Hypothesis("sampling", "apart", _with_instant_sampling, np.inf, 0, proof)


def _many_voltages_lead(diagnostics: Diagnostics) -> bool:
    """Return whether a quarter or more of the customers' voltages lead or lag the rest in time.

    They must belong to three meters or more, and each be off by over an eighth of a step and three
    standard deviations. The answer is False for fewer than 96 steps.
    """
    case = diagnostics.case
    # Customers' voltages that are read at most of the steps.
    rows = np.flatnonzero(
        ~case.head_rows
        & (diagnostics.fit.problem.missing.mean(axis=0) < 0.5)[: len(case.head_rows)]
    )
    if len(diagnostics.fitted.steps) < MIN_STEPS or len(rows) < 3:
        return False
    lead, std = (values[rows] for values in _sampling_leads(diagnostics.fitted))
    is_apart = np.abs(lead - median(lead)) > np.maximum(MIN_LEAD_INTERVALS, SIGNIFICANT_STD * std)
    meters = {case.data.voltmeters[row].key for row in rows[is_apart]}
    return bool(len(meters) > 2 and is_apart.mean() >= MIN_SHARE_LEADING)


def _some_demand_shows_with_lag(diagnostics: Diagnostics) -> bool:
    """Return whether some meters' demand shows in the other voltages part of a step early or late.

    Among a few meters, most may happen to sample together, so each is tested separately: the
    residuals of the other meters are regressed on its power at the previous and the next step. The
    answer is False, untested, for many meters, few steps or long intervals.
    """
    case, fit, steps = diagnostics.case, diagnostics.fit, diagnostics.fitted.steps
    data, power = case.data, case.filled_power
    keys = list(dict.fromkeys(load.key for load in data.loads if load.meter))
    if len(steps) < 2 * MIN_STEPS or not 2 < len(keys) <= MAX_METERS_FOR_LAG_TEST:
        return False
    if case.timing.sampling != "mean" or data.interval > MAX_INTERVAL:
        return False
    gain, matrix = fit.problem.errors.causes.power_gain, fit.problem.scales.matrix
    elsewhere = gain * ~data.same_meter_columns(len(gain))
    series = [matrix @ (power[data.shifted_or_same(lag)[steps]] - power[steps]) for lag in (-1, 1)]
    series.append(matrix @ power[steps])  # a wrong network changes how much shows, but not when
    regressors = [
        power_series @ gain.T for power_series in series
    ]  # what all meters share is another check's
    effect_squares = (series[0] ** 2).sum(axis=0) * (elsewhere**2).sum(axis=0)
    for columns in sorted(map(data.columns_of, keys), key=lambda c: -effect_squares[c].sum())[
        :MAX_TESTED_METERS
    ]:
        regressors += [
            power_series[:, columns] @ elsewhere[:, columns].T for power_series in series
        ]
    regression = regress(fit, regressors)
    lagged = np.arange(len(regressors)).reshape(-1, 3)[1:, :2].ravel()
    weights, std = regression.sizes[lagged], np.sqrt(regression.covariance.diagonal()[lagged])
    return bool(
        np.linalg.norm((weights - MIN_LAG_WEIGHT).clip(0) / (std + 1e-9)) > JOINT_SIGNIFICANT_STD
    )


def _sampling_leads(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each measured voltage leads the model in time, and its standard deviation.

    Both are in reading intervals. The lead is the regression coefficient of the residual on the
    slope in time of the voltage that the source and the other customers cause.
    """
    fit, count = fitted.fit, fitted.fit.problem.rows.voltages
    causes = fit.problem.errors.causes
    others = causes.power_gain * ~fitted.case.data.same_meter_columns(len(causes.power_gain))
    volts = (fit.s_va.view(float) @ others.T + fit.source_pu @ causes.source_gain.T)[:, :count]
    slope = (volts[2:] - volts[:-2]) / 2
    residual = (fit.residual - mean_over_steps(fit.residual))[1:-1, :count]
    size = sum_over_steps(slope**2) + 1e-30
    lead = sum_over_steps(slope * residual) / size
    return lead, np.sqrt(sum_over_steps((slope * (residual - lead * slope)) ** 2)) / size


def _with_instant_sampling(case: Case) -> Case:
    """Return the case with its sampling set to "instant", and one-step clock shifts undone."""
    return replace(without_one_step_shifts(case), timing=Timing("instant"))
