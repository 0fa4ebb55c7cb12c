"""Check for a meter whose power has the wrong sign or none, and for a Q with the other sign."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..fitting.memory import cached_per_object
from ..fitting.residuals.misfit import LAST_FAST_BAND
from ..fitting.residuals.regressors import regress
from ..meters.bound.columns import sum_over_steps
from ..meters.bound.measurements import Finding
from ..problem.case import Case
from .hypothesis import Diagnostics, Hypothesis, Proof
from .screens.plain import with_sign_reversed

UNSIGNED = "unsigned power"
EXPORT_HOURS = 3  # on either side of noon, in which panels give more than their home takes
DAYLIGHT_HOURS = 6  # the same, in which they give enough to matter at all
ODDS_OF_RIGHT_SIGN = 100.0  # few meters are wired or logged the wrong way round
ODDS_OF_RIGHT_Q = 5.0  # low, since exported files disagree widely on the sign of Q


def reversed_meters(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to negate the powers of each meter whose voltages rise with its demand.

    No impedance can cause such a rise.
    """
    keys, belongs = diagnostics.case.data.loads_by_meter
    gradient, information = demand_factor_score(diagnostics)
    # A change of the factor by x = -2 gains g x - H x^2 / 2.
    for key, score in zip(keys, (-2 * (gradient + information) @ belongs).tolist(), strict=True):
        if score > 0:
            yield Hypothesis(
                key, "sign", partial(_with_meter_reversed, key), score, np.log(ODDS_OF_RIGHT_SIGN)
            )


def unsigned_meters(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose, for each meter that seems to log |P| without its sign, to leave out daylight hours.

    During solar export such a meter's power raises the voltages. It is suspected if it never reads
    below 0, and lowers the voltages under half as much by day as by night. Every hour is tried as
    noon. Accepting the proposal drops all meters' voltages within six hours of that noon.
    """
    data, scales = diagnostics.case.data, diagnostics.fit.problem.scales
    hours = np.asarray(data.times.hour)[diagnostics.fitted.steps[scales.step]]
    # Slower coefficients span more than the hours of export.
    is_brief = np.arange(len(hours)) < scales.bounds[LAST_FAST_BAND + 1]
    day_hours = np.arange(24)
    apart = _hours_apart(day_hours[:, None], day_hours)  # from each noon, as the zone may be any
    windows = np.array([apart <= EXPORT_HOURS, apart > DAYLIGHT_HOURS])
    in_hour = ((day_hours[:, None] == hours) & is_brief) * 1.0
    keys, belongs = data.loads_by_meter
    gradient, information = (
        windows @ (in_hour @ terms @ belongs) for terms in _demand_factor_terms(diagnostics)
    )
    variance = 1 / (information + 1e-30)
    day, night = 1 + gradient * variance
    # Only a factor that is positive by night and falls below half by day counts.
    scores = (night - day) ** 2 / variance.sum(axis=0) / 2 * (day < night / 2) * (night > 0)
    for number in np.flatnonzero(scores.any(axis=0)).tolist():
        key, by_noon = keys[number], scores[:, number]
        if not (data.power[:, data.columns_of(key)[::2]] < 0).any():
            edit = partial(_without_daylight, key, int(by_noon.argmax()))
            # Each of the 24 hours was tried as noon.
            against = np.log(24 * ODDS_OF_RIGHT_SIGN)
            yield Hypothesis(key, "unsigned", edit, by_noon.max(), against, Proof.READINGS)


def _hours_apart(one: np.ndarray | int, other: np.ndarray) -> np.ndarray:
    """Return the distance between hours of the day, around the clock."""
    return np.abs((one - other + 12) % 24 - 12)


def _without_daylight(key: str, noon_hour: int, case: Case) -> Case:
    """Return the case with every meter's voltages dropped within six hours of `noon_hour`.

    Meter `key` gets a finding that its power has no sign. It may export in those hours by an
    unknown amount, which moves every voltage.
    """
    data = case.data
    unsure = _hours_apart(noon_hour, np.asarray(data.times.hour)) <= DAYLIGHT_HOURS
    meter = data.loads[data.columns_of(key)[0] // 2].meter
    detail = (
        f"around {noon_hour}:00 its voltage does not fall with its power, as in export; left out"
    )
    data = replace(data, volts=np.where(unsure[:, None], np.nan, data.volts))
    data = data.with_meter_findings(Finding(meter, UNSIGNED, int(unsure.sum()), detail))
    remark = (
        "Some meters seem to give their power without its sign, so the hours in which they may "
        "export were left out. Give signed powers, or import and export apart."
    )
    return case.with_data(data if remark in data.remarks else data.with_remark(remark))


def demand_factor_score(diagnostics: Diagnostics) -> tuple[np.ndarray, np.ndarray]:
    """Return, by load, the gradient and the information of the log likelihood for a factor on P.

    The factor that the voltages ask for is 1 + gradient / information.
    """
    gradient, information = _demand_factor_terms(diagnostics)
    return sum_over_steps(gradient), sum_over_steps(information)


@cached_per_object
def _demand_factor_terms(diagnostics: Diagnostics) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the information for a factor on each load's P, before summing.

    Both are [Haar coefficient, load].
    """
    problem = diagnostics.fit.problem
    scales, gain = problem.scales, problem.errors.causes.power_gain[:, ::2]
    read = np.isfinite(diagnostics.case.data.power[diagnostics.fitted.steps, ::2]).any(axis=0)
    p_w = problem.power_coefficients[:, ::2] * read
    precision = ((problem.mean_whitening @ gain) ** 2).sum(axis=1)
    return diagnostics.fit.weighted_residual @ gain * p_w, p_w**2 * precision.repeat(
        scales.counts, axis=0
    )


def _with_meter_reversed(key: str, case: Case) -> Case:
    """Return the case with one meter's P and Q negated, and a finding of it."""
    return case.with_data(with_sign_reversed(case.data, key, "voltages rise with its demand"))


def reversed_q(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to negate all metered Q, if the voltages suggest the opposite sign convention.

    A factor is fitted on the voltage drops that Q causes in the input model. Lines are inductive,
    so it should be positive. The proposal is made if it is negative, or is under 0.5 in the present
    fit and the residuals ask for less still.
    """
    case, fit, steps = diagnostics.case, diagnostics.fit, diagnostics.fitted.steps
    metered = np.isfinite(case.data.power[steps, 1::2]) & (case.guess_std[steps, 1::2] == 0)
    q_var = case.power[steps, 1::2] * metered
    if not q_var.any() or not len(fit.theta):
        return
    q_var = fit.problem.scales.matrix @ q_var
    recorded, fitted = (
        q_var @ gain[:, 1::2].T.copy()
        for gain in (case.recorded_gain, fit.problem.errors.causes.power_gain)
    )
    regression = regress(fit, [recorded])
    # With theta held by its prior, the factor on the record is what is fitted plus what is added.
    present = np.vdot(recorded, fitted) / np.vdot(recorded, recorded)
    if present + regression.sizes[0] < 0 or (present < 0.5 and regression.sizes[0] < 0):
        score = max(regression.gain(regression.sizes), 0) + _prior_cost(diagnostics)
        yield Hypothesis("all meters", "sign of Q", _with_q_negated, score, np.log(ODDS_OF_RIGHT_Q))


def _prior_cost(diagnostics: Diagnostics) -> float:
    """Return the prior's term of the objective: the cost of leaving the recorded impedances."""
    return diagnostics.fit.objective - diagnostics.fit.state.objective


def _with_q_negated(case: Case) -> Case:
    """Return the case with the sign of every metered Q reversed, and a remark for the user."""
    data = case.data
    metered = np.repeat([bool(load.meter) for load in data.loads], 2)
    sign = np.where(metered & (np.arange(len(metered)) % 2 == 1), -1.0, 1.0)
    tan_phi = data.population.tan_phi
    data = replace(
        data,
        power=data.power * sign,
        flow=data.flow * np.resize([1.0, -1.0], data.flow.shape[1]),
        population=replace(data.population, tan_phi=tan_phi and -tan_phi),
    )
    remark = (
        "The voltages show that the meters count inductive reactive power as negative, so Q was "
        "negated throughout."
    )
    return case.with_data(data.with_remark(remark))
