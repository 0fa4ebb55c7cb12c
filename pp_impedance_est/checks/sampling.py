"""Check for voltages that are not means over the same interval as their powers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..engines.native.solver import Fit
from ..engines.qp import semidefinite_root
from ..fitting.residuals.regressors import Regression, regress
from ..meters.bound.columns import mean_over_steps
from ..problem.case import Case
from ..problem.timing import Timing
from .hypothesis import LOG_ODDS_TO_ACCEPT, Diagnostics, Hypothesis, Proof

# In steps for snapshots, which follow only the nearest intervals; in hours for time zones.
NEAR_LAGS = (-2, -1, 1, 2)
ODDS_OF_MEANS = 3.0  # snapshots are common
# A snapshot at either end of an interval leans on the next one by about a half, and a clock that
# is a minute off in a quarter-hour by a fifteenth.
MIN_LAG_WEIGHT = 0.1
# A snapshot shares its weight between two lags. One lag with this much is a shift of the stamps.
WHOLE_STEP_SHARE = 0.85
MIN_STEPS = 48  # About five for each of the up to nine weights that are fitted.
# A smaller change of a weight hardly moves the impedances, and is not worth a refit.
MIN_WEIGHT_CHANGE = 0.02
# A third of the gain that a proposal needs, which leaves room for the errors of a rough estimate.
MIN_ROUGH_GAIN = 9.0


def voltages_out_of_step(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to shift all powers in time, or to treat the voltages as snapshots and not as means.

    The residuals are regressed on the powers one or two steps or hours earlier and later. Nearly
    all weight on one such lag means wrong time stamps, and gives a shift. Weight on neighbouring
    steps gives snapshots, unless the user has stated the sampling; for known snapshots it updates
    their weights. Nothing is proposed for few steps, or if each meter samples at a different time.
    """
    case, fit, steps = diagnostics.case, diagnostics.fit, diagnostics.fitted.steps
    timing, stated = case.timing, case.options.voltage_sampling
    if len(steps) < MIN_STEPS or timing.sampling == "instant":
        return
    per_hour = round(pd.Timedelta(hours=1) / case.data.interval)
    lags = list(dict.fromkeys([0, *NEAR_LAGS, *(hours * per_hour for hours in NEAR_LAGS)]))
    effect_volt = case.filled_power @ fit.problem.errors.causes.power_gain.T
    effect_volt = effect_volt.astype(np.float32)
    sources = np.array([case.data.shifted_or_same(lag)[steps] for lag in lags])
    if timing.sampling == "mean" and _rough_gain(fit, effect_volt, sources) < MIN_ROUGH_GAIN:
        return
    transform = fit.problem.scales.transform
    regression = regress(fit, [transform(effect_volt.take(lagged, axis=0)) for lagged in sources])
    present = np.array([timing.weights.get(lag, 0.0) for lag in lags])
    weights = present + regression.sizes
    if weights.sum() <= 0:
        return
    best = int(weights.argmax())
    shift = lags[best] if weights[best] > WHOLE_STEP_SHARE * weights.sum() else 0
    against = np.log(ODDS_OF_MEANS) + len(NEAR_LAGS)  # each weight may gain a little by chance
    if shift:
        edit = partial(_with_powers_moved, shift)
        yield Hypothesis(
            "all meters", f"shift {shift}", edit, regression.gain(regression.sizes), against
        )
        return
    near = regression.only(range(1 + len(NEAR_LAGS)))
    weights = present[: len(near.gradient)] + near.sizes
    weights /= weights.sum()
    # The impedances already fit the sum of the weights, so that part of the gain does not count.
    same_step = near.only([0])
    score = near.gain(near.sizes) - same_step.gain(same_step.sizes)
    edit = partial(
        _with_timing, Timing("snapshot", dict(zip(lags, weights.tolist(), strict=False)))
    )
    if timing.sampling == "snapshot":
        if np.abs(weights - present[: len(weights)]).max() > MIN_WEIGHT_CHANGE:
            yield Hypothesis(
                "all meters", "weights", edit, score, -LOG_ODDS_TO_ACCEPT + 1, Proof.REFINEMENT
            )
    elif stated == "auto" and np.abs(weights[1:]).max() > MIN_LAG_WEIGHT:
        yield Hypothesis("all meters", "snapshot", edit, score, against)


def _rough_gain(fit: Fit, effect_volt: np.ndarray, sources: np.ndarray) -> float:
    """Return about the log likelihood that all lags together gain, at a fraction of the cost.

    `effect_volt` is [step, reading], and `sources` [lag, fitted step] has each lag's steps, with no
    lag first. The gradient is exact. The information takes all time scales to weigh alike, and the
    impedances to be fitted only by a common factor.
    """
    problem, scales = fit.problem, fit.problem.scales
    precision = np.tensordot(scales.counts / problem.steps, problem.mean_precision, 1)
    effect_volt = effect_volt - mean_over_steps(effect_volt).astype(np.float32)
    whitened = effect_volt @ semidefinite_root(precision).T.astype(np.float32)
    by_lag, whitened = (
        table.take(sources, axis=0).reshape(len(sources), -1) for table in (effect_volt, whitened)
    )
    gradient = by_lag @ scales.restore(fit.weighted_residual).astype(np.float32, copy=False).ravel()
    information = fit.state.curvature * (whitened @ whitened.T).astype(float)
    regression = Regression(gradient.astype(float), information, np.zeros((0, len(sources))))
    return regression.gain(regression.sizes)


def _with_timing(timing: Timing, case: Case) -> Case:
    """Return the case with this model of when its voltages are sampled."""
    return replace(case, timing=timing)


def _with_powers_moved(shift: int, case: Case) -> Case:
    """Return the case with all powers and flows moved `shift` steps earlier, and a remark.

    Steps that are left without a power lose their voltages, and the timing is reset to means.
    """
    data = case.data
    later = data.shifted(np.arange(len(data.times)), shift)
    lost = (later < 0)[:, None]
    data = replace(
        data,
        power=data.power[data.shifted_or_same(shift)],
        flow=np.where(lost, np.nan, data.flow[later]),
        volts=np.where(lost, np.nan, data.volts),
    )
    minutes = abs(shift * data.interval.total_seconds() / 60)
    remark = (
        f"The voltages follow the powers that are stamped {minutes:g} minutes "
        f"{'later' if shift > 0 else 'earlier'}, and were lined up with them. Check whether the "
        "stamps mark the start or the end of their interval, and their time zone."
    )
    return replace(case.with_data(data.with_remark(remark)), timing=Timing())
