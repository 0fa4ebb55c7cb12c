"""All that is uncertain about a fit's impedances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..checks.hypothesis import CAUTION
from ..checks.power_factor import OWN_TAN_PHI_STD, guessed_q
from ..engines.native.solver import Fit
from ..fitting.asymmetry import shared_asymmetry
from ..fitting.fitted import Fitted
from ..fitting.pooling import Pooled
from ..fitting.residuals.regressors import power_effect, regress
from ..fitting.residuals.sandwich import Widening, widening_of
from ..fitting.residuals.unmetered import hidden_effects, unmetered_demand
from ..problem.case import Case

SUPPLY_STD, UNMETERED_STD = 0.25, 0.5
AVERAGING_STD = 0.0025  # the mean voltage of an interval is not quite that of its mean power
# Of what follows the neighbours' demand: between samples of a few minutes, part of it is not seen.
INSTANT_STD = 0.012
SNAPSHOT_STD = 0.012  # one set of weights serves all customers, whose demand differs in pace
SUPPLY, UNMETERED, HIDDEN, NO_Q, SAMPLING = "supply", "unmetered", "hidden", "no Q", "sampling"
LINGERING = "lingering"


@dataclass(frozen=True, eq=False)
class Posterior:
    """theta has the covariance of `fit.posterior` times `widening`, plus that of each shift."""

    fit: Fit
    widening: Widening
    shifts: Sequence[tuple[str, np.ndarray]]  # of theta, were an assumption off by one deviation
    pinned: frozenset[int]  # segments that are no better known than the record
    pinned_ohm: np.ndarray  # by segment: what those would be, were they like the others
    scale_std: float  # of all impedances together
    left_out_ohm: np.ndarray  # [change, segment, 3, 3]: asymmetry that the fit may have missed


def posterior_of(best: Pooled) -> Posterior:
    sample, case = best.sample, best.sample.case
    names, effects = list(zip(*_assumptions(sample), strict=True)) or ((), ())
    shifts = list(regress(sample.fit, effects).theta_shift.T) if effects else []
    asymmetry, pinned = shared_asymmetry(sample), sample.setup.pinned | case.unseen
    sampling_std = SNAPSHOT_STD * (case.timing.sampling == "snapshot")
    gain_std = np.sqrt(2) * np.median(case.noise.power_share)
    return Posterior(
        best.fit,
        widening_of(sample.fit),
        list(zip(names, shifts, strict=True)),
        pinned,
        _like_the_others(case, best.fit, pinned),
        float(np.linalg.norm([gain_std, AVERAGING_STD, sampling_std])),
        asymmetry.expected_ohm if asymmetry else np.zeros((0, *best.fit.z_ohm.shape)),
    )


def _like_the_others(case: Case, fit: Fit, pinned: frozenset[int]) -> np.ndarray:
    """The record times the factor that was found for mains, or for services; 0 unless pinned."""
    segments = case.layout.grid.segments
    recorded_ohm = np.array([segment.z_ohm for segment in segments])
    is_pinned = np.isin(range(len(segments)), list(pinned))
    before, after = (
        z.real.trace(axis1=1, axis2=2) * ~is_pinned
        for z in (recorded_ohm, fit.problem.parameters.free_ohm(fit.theta))
    )
    is_service = np.array([segment.is_service for segment in segments])
    factor = np.zeros(len(segments))
    for own in (is_service, ~is_service):
        factor[own & is_pinned] = after[own].sum() / before[own].sum() if before[own].any() else 1
    return factor[:, None, None] * recorded_ohm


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
    if guess := guessed_q(fitted):
        effect, prior_std = guess.effect, guess.prior_std
        fitted_std = (regress(fit, [effect]).information.item() / CAUTION + prior_std**-2) ** -0.5
        yield NO_Q, effect * np.hypot(fitted_std, max(OWN_TAN_PHI_STD, prior_std / 2))
    if effects := hidden_effects(fitted):
        # Short of a finding, a meter's own slow errors look the same, so nobody is sent to search.
        name = HIDDEN if unmetered_demand(fitted) else LINGERING
        yield from ((name, effect) for effect in effects)
    if case.timing.sampling == "instant":
        others = fit.problem.errors.causes.power_gain * ~data.own_columns(fit.problem.rows.count)
        yield SAMPLING, INSTANT_STD * (fit.problem.scales.matrix @ (power @ others.T))
