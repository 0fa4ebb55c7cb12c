"""A meter that counts the wrong way, and a file whose Q does."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..fitting.residuals.regressors import regress
from ..problem.case import Case
from .hypothesis import Clues, Hypothesis
from .screens.plain import with_sign_reversed

ODDS_OF_RIGHT_SIGN = 100.0
ODDS_OF_RIGHT_Q = 5.0  # exports disagree widely on it


def reversed_meters(clues: Clues) -> Iterator[Hypothesis]:
    """No impedance lets a voltage rise with demand."""
    data = clues.case.data
    pull, information = demand_evidence(clues)
    for key in dict.fromkeys(load.key for load in data.loads if load.meter):
        own = [column // 2 for column in data.columns_of(key)[::2]]
        # The gain of taking the demand away twice over.
        score = -2 * pull[own].sum() - 2 * information[own].sum()
        if score > 0:
            yield Hypothesis(
                key, "sign", partial(_reversed, key), score, np.log(ODDS_OF_RIGHT_SIGN)
            )


def demand_evidence(clues: Clues) -> tuple[np.ndarray, np.ndarray]:
    """By load: the voltages' pull on a factor on its P, and their information on it."""
    problem = clues.fit.problem
    scales, gain = problem.scales, problem.errors.causes.power_gain[:, ::2]
    read = np.isfinite(clues.case.data.power[clues.fitted.steps, ::2]).any(axis=0)
    p_w = scales.matrix @ problem.s_va.real * read
    sharpness = ((problem.mean_whitening @ gain) ** 2).sum(axis=1)
    return (clues.fit.pull @ gain * p_w).sum(axis=0), (scales.band_sums(p_w**2) * sharpness).sum(
        axis=0
    )


def _reversed(key: str, case: Case) -> Case:
    return case.with_data(with_sign_reversed(case.data, key, "voltages rise with its demand"))


def reversed_q(clues: Clues) -> Iterator[Hypothesis]:
    """Lines are inductive, so a negative common factor on what Q does means the other sign."""
    case, fit, steps = clues.case, clues.fit, clues.fitted.steps
    metered = np.isfinite(case.data.power[steps]) & (np.arange(case.data.power.shape[1]) % 2 == 1)
    q_var = case.power[steps] * (metered & (case.guess_std[steps] == 0))
    if not q_var.any() or not len(fit.theta):
        return
    recorded, fitted = (
        fit.problem.scales.matrix @ (q_var @ gain.T)
        for gain in (case.recorded_gain, fit.problem.errors.causes.power_gain)
    )
    found = regress(fit, [recorded])
    # With theta held by its prior, the factor on the record is what is fitted plus what is added.
    present = np.vdot(recorded, fitted) / np.vdot(recorded, recorded)
    if present + found.sizes[0] < 0 or (present < 0.5 and found.sizes[0] < 0):
        score = max(found.gain(found.sizes), 0) + _prior_cost(clues)
        yield Hypothesis("all meters", "sign of Q", _with_q_negated, score, np.log(ODDS_OF_RIGHT_Q))


def _prior_cost(clues: Clues) -> float:
    """What the fit has paid for its distance from the record, and might get back."""
    return clues.fit.objective - clues.fit.state.objective


def _with_q_negated(case: Case) -> Case:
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
    return case.with_data(data.remarked(remark))
