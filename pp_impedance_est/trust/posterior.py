"""All that is uncertain about a fit's impedances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..checks.feeding.transformers import TOLERANCE_STD, transformer_effects
from ..checks.hypothesis import CAUTION
from ..checks.power_factor import guessed_q
from ..engines.native.solver import Fit
from ..fitting.asymmetry import shared_asymmetry
from ..fitting.fitted import Fitted
from ..fitting.pooling import Pooled
from ..fitting.residuals.habits import OWN_TAN_PHI_STD, habits_of
from ..fitting.residuals.regressors import power_effect, regress
from ..fitting.residuals.sandwich import Widening, widening_of
from ..fitting.residuals.unmetered import hidden_effects, other_feeders_effects, unmetered_demand
from ..meters.bound.measurements import FEED
from ..problem.case import Case

SUPPLY_STD, UNMETERED_STD = 0.25, 0.5
AVERAGING_STD = 0.0025  # the mean voltage of an interval is not quite that of its mean power
# Of what follows the neighbours' demand: between samples of a few minutes, part of it is not seen.
INSTANT_STD = 0.012
SNAPSHOT_STD = 0.012  # one set of weights serves all customers, whose demand differs in pace
SUPPLY, UNMETERED, HIDDEN, NO_Q, SAMPLING = "supply", "unmetered", "hidden", "no Q", "sampling"
LINGERING, DAYS, BUSBAR, Q_SCALE = "lingering", "days", "busbar", "scale of Q"
RIVAL, TOTALS = "rival", "totals"
FEED_STD = 0.05  # of the impedance above a hub, as the other parts' quick fits leave it
HABIT_DRAWS = 24  # they give the variance to 30%, and its root to 15%
Q_SCALE_STD = 0.15  # Q from a power factor holds harmonics, which do not move the voltage
RIVAL_CHANCE = 0.25  # that the plain fit is the nearer one, where both predict alike


@dataclass(frozen=True, eq=False)
class Posterior:
    """theta has the covariance of `fit.posterior` times `widening`, plus that of each shift."""

    fit: Fit
    widening: Widening
    # By name, [segment, 3, 3]: the change, were an assumption off by one standard deviation.
    shifts_ohm: Sequence[tuple[str, np.ndarray]]
    bias_ohm: np.ndarray  # [segment, 3, 3]: what demand that no meter reads has likely added
    pinned: frozenset[int]  # segments that are no better known than the record
    pinned_ohm: np.ndarray  # by segment: what those would be, were they like the others
    scale_std: float  # of all impedances together


def posterior_of(best: Pooled, rival_change_ohm: np.ndarray | None = None) -> Posterior:
    """Return all that is uncertain about the best fit, given a rival that predicts as well."""
    sample, case = best.sample, best.sample.case
    shifts_ohm = _assumption_shifts(sample)
    # Short of a finding, a meter's own slow errors look the same, so nobody is sent to search.
    hidden = _tested_shifts(
        sample, HIDDEN if unmetered_demand(sample) else LINGERING, hidden_effects(sample)
    )
    busbar = [shift for shift in shifts_ohm if shift[0] == BUSBAR]
    biases_ohm = [ohm for _, ohm in busbar[:1] + hidden[:1]]  # each gives its likeliest one first
    # Where the hidden homes are is only guessed, so their bias is uncertain by as much again.
    shifts_ohm += hidden[:1] + hidden + _tested_shifts(sample, Q_SCALE, _q_scale_effects(sample))
    shifts_ohm += _habit_shifts(sample)
    if asymmetry := shared_asymmetry(sample):
        shifts_ohm += [(DAYS, change_ohm) for change_ohm in asymmetry.expected_ohm]
    if rival_change_ohm is not None:
        shifts_ohm.append((RIVAL, np.sqrt(RIVAL_CHANCE) * rival_change_ohm))
    pinned = sample.setup.pinned | case.unseen
    sampling_std = SNAPSHOT_STD * (case.timing.sampling == "snapshot")
    gain_std = np.sqrt(2) * np.median(case.noise.power_share)
    return Posterior(
        best.fit,
        widening_of(sample.fit),
        shifts_ohm,
        sum(biases_ohm, np.zeros_like(best.fit.z_ohm)),
        pinned,
        _like_the_others(case, best.fit, pinned),
        float(np.linalg.norm([gain_std, AVERAGING_STD, sampling_std])),
    )


def _assumption_shifts(fitted: Fitted) -> list[tuple[str, np.ndarray]]:
    """Return the change of the impedances that each doubtful assumption would bring."""
    if not (assumptions := list(_assumptions(fitted))):
        return []
    names, effects = zip(*assumptions, strict=True)
    shifts = regress(fitted.fit, effects).theta_shift.T
    return list(zip(names, fitted.fit.problem.parameters.free_ohm(shifts), strict=True))


def _tested_shifts(
    fitted: Fitted, name: str, effects: list[np.ndarray]
) -> list[tuple[str, np.ndarray]]:
    """Return what effects of size 0 +- 1 have added to the impedances, as far as the readings
    can test that: first the likeliest change, then its deviations."""
    if not effects:
        return []
    found = regress(fitted.fit, effects)
    modes = found.modes(widening_of(fitted.fit).overall)[1]
    changes_ohm = fitted.fit.problem.parameters.free_ohm(modes @ found.theta_shift.T)
    return [(name, change_ohm) for change_ohm in changes_ohm]


def _habit_shifts(fitted: Fitted) -> list[tuple[str, np.ndarray]]:
    """Return what customers' habits have likely added to the impedances, and draws about that."""
    if (habits := habits_of(fitted)) is None:
        return []
    found = habits.regression(fitted)
    likeliest, *deviations = found.modes(widening_of(fitted.fit).overall)[1]
    signs = np.random.default_rng(0).choice([-1, 1], (HABIT_DRAWS, len(deviations)))
    modes = np.vstack([likeliest, signs @ deviations / np.sqrt(HABIT_DRAWS)])
    data = fitted.case.data
    name = NO_Q if data.guessed_q.mean() > 0.5 else DAYS if data.boundary_std_ohm else TOTALS
    changes_ohm = fitted.fit.problem.parameters.free_ohm(modes @ found.theta_shift.T)
    return [(name, change_ohm) for change_ohm in changes_ohm]


def _q_scale_effects(fitted: Fitted) -> list[np.ndarray]:
    """Return the regressor of a common factor on the measured Q, if there is any."""
    data, change = fitted.case.data, fitted.case.power[fitted.steps]
    change[:, ::2] = 0
    is_metered = ~data.guessed_q & np.array([bool(load.meter) for load in data.loads], bool)
    change[:, 1::2] *= is_metered & np.isfinite(data.power[fitted.steps, 1::2])
    return [power_effect(fitted.fit, Q_SCALE_STD * change)] if change.any() else []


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
    if case.feed:
        yield from ((SUPPLY, TOLERANCE_STD * effect) for effect in transformer_effects(fitted))
    elif data.rows_of(FEED):
        yield from ((FEED, effect) for effect in _feed_effects(fitted))
    yield from ((BUSBAR, effect) for effect in other_feeders_effects(fitted))
    no_p = np.isnan(data.power[:, ::2]).all(axis=0)
    if no_p.any():
        # Each customer's size is off by itself, so many of them are off less together.
        size_std = np.hypot(UNMETERED_STD / 4, UNMETERED_STD / np.sqrt(no_p.sum()))
        yield UNMETERED, power_effect(fit, size_std * power * no_p.repeat(2))
    if guess := guessed_q(fitted):
        effect, prior_std = guess.effect, guess.prior_std
        fitted_std = (regress(fit, [effect]).information.item() / CAUTION + prior_std**-2) ** -0.5
        yield NO_Q, effect * np.hypot(fitted_std, max(OWN_TAN_PHI_STD, prior_std / 2))
    if case.timing.sampling == "instant":
        others = fit.problem.errors.causes.power_gain * ~data.own_columns(fit.problem.rows.count)
        yield SAMPLING, INSTANT_STD * (fit.problem.scales.matrix @ (power @ others.T))


def _feed_effects(fitted: Fitted) -> list[np.ndarray]:
    """Return the regressors of errors in the R and X above an implied busbar, on each phase."""
    case, circuit = fitted.case, fitted.case.layout.circuit
    power = fitted.fit.problem.scales.matrix @ case.power[fitted.steps]
    std_ohm, effects = FEED_STD * np.abs(case.data.area.supply.z_ohm).max(), []
    for row in case.data.rows_of(FEED):
        read = circuit.port_vector[case.layout.rows.port[row]]
        gain = np.abs(circuit.port_vector[: circuit.loads] @ read) / case.data.nominal_volt[row]
        on_row = std_ohm * (np.arange(case.layout.rows.count) == row)
        effects += [np.outer(power[:, part::2] @ gain, on_row) for part in (0, 1)]
    return effects
