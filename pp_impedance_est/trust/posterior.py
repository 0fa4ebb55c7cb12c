"""All that is uncertain about a fit's impedances."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..checks.hypothesis import CAUTION
from ..checks.power_factor import guessed_q_effect
from ..engines.native.solver import Fit
from ..fitting.fitted import Fitted
from ..fitting.pooling import Pooled
from ..fitting.regressors import power_effect, regress
from ..fitting.sandwich import Widening, widening_of

SUPPLY_STD, UNMETERED_STD = 0.25, 0.5
AVERAGING_STD = 0.0025  # the mean voltage of an interval is not quite that of its mean power
# Of what follows the neighbours' demand: between samples of a few minutes, part of it is not seen.
INSTANT_STD = 0.012
SNAPSHOT_STD = 0.012  # one set of weights serves all customers, whose demand differs in pace
SUPPLY, UNMETERED, NO_Q, SAMPLING = "supply", "unmetered", "no Q", "sampling"


@dataclass(frozen=True, eq=False)
class Posterior:
    """theta has the covariance of `fit.posterior` times `widening`, plus that of each shift."""

    fit: Fit
    widening: Widening
    shifts: Mapping[str, np.ndarray]  # of theta, were an assumption off by one deviation
    pinned: frozenset[int]  # segments that are no better known than the record
    scale_std: float  # of all impedances together


def posterior_of(best: Pooled) -> Posterior:
    sample, case = best.sample, best.sample.case
    effects = dict(_assumptions(sample))
    shifts = list(regress(sample.fit, list(effects.values())).theta_shift.T) if effects else []
    sampling_std = SNAPSHOT_STD * (case.timing.sampling == "snapshot")
    gain_std = np.sqrt(2) * np.median(case.noise.power_share)
    return Posterior(
        best.fit,
        widening_of(sample.fit),
        dict(zip(effects, shifts, strict=True)),
        sample.setup.pinned | case.unseen,
        float(np.linalg.norm([gain_std, AVERAGING_STD, sampling_std])),
    )


def _assumptions(fitted: Fitted) -> Iterator[tuple[str, np.ndarray]]:
    """What each assumption that more readings would not correct may do to the rows."""
    case, fit = fitted.case, fitted.fit
    data, power = case.data, case.power[fitted.steps]
    if not case.has_head_meter and not data.area.supply.stiff:
        change_ohm = np.zeros_like(fit.z_ohm)
        change_ohm[0] = SUPPLY_STD * fit.z_ohm[0]
        yield SUPPLY, fit.jacobian.rows_moved(change_ohm)
    no_p = np.isnan(data.power[:, ::2]).all(axis=0)
    if no_p.any():
        # Each customer's size is off by itself, so many of them are off less together.
        size_std = np.hypot(UNMETERED_STD / 4, UNMETERED_STD / np.sqrt(no_p.sum()))
        yield UNMETERED, power_effect(fit, size_std * power * no_p.repeat(2))
    if guess := guessed_q_effect(fitted):
        effect, prior_std = guess
        yield (
            NO_Q,
            effect / np.sqrt(regress(fit, [effect]).information.item() / CAUTION + prior_std**-2),
        )
    if case.timing.sampling == "instant":
        others = fit.problem.errors.causes.power_gain * ~data.own_columns(fit.problem.rows.count)
        yield SAMPLING, INSTANT_STD * (fit.problem.scales.matrix @ (power @ others.T))
