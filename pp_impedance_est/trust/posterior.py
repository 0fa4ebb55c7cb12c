"""Gather all that is uncertain about a fit's impedances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..checks.feeding.transformers import TOLERANCE_STD, transformer_effects
from ..checks.hypothesis import OVERDISPERSION
from ..checks.power_factor import guessed_q
from ..engines.native.solver import Fit
from ..fitting.asymmetry import shared_asymmetry
from ..fitting.fitted import Fitted
from ..fitting.pooling import Pooled
from ..fitting.residuals.habits import HOME_TAN_PHI_STD, habits_of
from ..fitting.residuals.regressors import power_effect, regress, theta_shift
from ..fitting.residuals.sandwich import Widening, widening_of
from ..fitting.residuals.unmetered import (
    other_feeders_effects,
    unmetered_demand,
    unmetered_home_regressors,
)
from ..meters.bound.columns import median
from ..meters.bound.measurements import FEED
from ..problem.case import Case

# Relative. Without a busbar meter the transformer's impedance is unchecked, and an unmetered
# customer's size is only a guess from the others'.
SUPPLY_STD, UNMETERED_STD = 0.25, 0.5
AVERAGING_STD = 0.0025  # the mean voltage of an interval is not quite that of its mean power
# Of what follows the neighbours' demand: between samples of a few minutes, part of it is not seen.
INSTANT_STD = 0.012
SNAPSHOT_STD = 0.012  # one set of weights serves all customers, whose demand differs in pace
# The names of the sources of uncertainty.
SUPPLY, UNMETERED, HIDDEN, NO_Q, SAMPLING = "supply", "unmetered", "hidden", "no Q", "sampling"
LINGERING, DAYS, BUSBAR, Q_SCALE = "lingering", "days", "busbar", "scale of Q"
RIVAL, TOTALS = "rival", "totals"
# Of the impedance above a boundary, as the other parts' quick fits leave it.
FEED_STD = 0.05
HABIT_DRAWS = 24  # they give the variance to 30%, and its root to 15%
Q_SCALE_STD = 0.15  # Q from a power factor holds harmonics, which do not move the voltage
RIVAL_CHANCE = 0.25  # that the plain fit is the nearer one, where both predict alike


@dataclass(frozen=True, eq=False)
class Posterior:
    """The uncertainty of a fit's impedances, both statistical and from its assumptions.

    The parameters have the covariance of `fit.posterior` times `widening`, plus that of each shift.
    """

    fit: Fit
    widening: Widening
    # By name, [segment, 3, 3]: the change, were an assumption off by one standard deviation.
    shifts_ohm: Sequence[tuple[str, np.ndarray]]
    bias_ohm: np.ndarray  # [segment, 3, 3]: what demand that no meter reads has likely added
    pinned: frozenset[int]  # segments that are no better known than the record
    pinned_ohm: np.ndarray  # by segment: the pinned ones, if corrected like the others
    scale_std: float  # of all impedances together


def posterior_of(best: Pooled, rival_change_ohm: np.ndarray | None = None) -> Posterior:
    """Return the uncertainty of the best fit's impedances, both statistical and from assumptions.

    `rival_change_ohm` is the difference to another fit that predicts as well, if there is one.
    """
    sample, case = best.sample, best.sample.case
    shifts_ohm = _assumption_shifts(sample)
    # Short of a finding, a meter's slow errors look the same, so nobody is sent to search.
    hidden = _tested_shifts(
        sample, HIDDEN if unmetered_demand(sample) else LINGERING, unmetered_home_regressors(sample)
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
    pinned = sample.setup.pinned | case.unobservable_segments
    sampling_std = SNAPSHOT_STD * (case.timing.sampling == "snapshot")
    gain_std = np.sqrt(2) * median(case.noise.power_share)
    return Posterior(
        best.fit,
        widening_of(sample.fit),
        shifts_ohm,
        sum(biases_ohm, np.zeros_like(best.fit.z_ohm)),
        pinned,
        _extrapolate_to_pinned(case, best.fit, pinned),
        float(np.linalg.norm([gain_std, AVERAGING_STD, sampling_std])),
    )


def _assumption_shifts(fitted: Fitted) -> list[tuple[str, np.ndarray]]:
    """Return how the fitted impedances would move if each modelling assumption were off.

    An assumption, such as the source impedance or a guessed power factor, is taken one standard
    deviation off. Each entry is its name and the change in ohms, [segment, 3, 3].
    """
    if not (assumptions := list(_assumption_effects(fitted))):
        return []
    names, effects = zip(*assumptions, strict=True)
    shifts = theta_shift(fitted.fit, np.array(effects, np.float32)).T
    return list(zip(names, fitted.fit.problem.parameters.free_ohm(shifts), strict=True))


def _tested_shifts(
    fitted: Fitted, name: str, effects: list[np.ndarray]
) -> list[tuple[str, np.ndarray]]:
    """Return the bias that unmodelled effects have put into the impedances, and its uncertainty.

    Each regressor in `effects` has an unknown size with a standard normal prior, which the readings
    update. Each entry is `name` and a change in ohms, [segment, 3, 3]: first the bias's posterior
    mean, then vectors whose outer products add up to its covariance.
    """
    if not effects:
        return []
    regression = regress(fitted.fit, effects)
    modes = regression.modes(widening_of(fitted.fit).overall)[1]
    changes_ohm = fitted.fit.problem.parameters.free_ohm(modes @ regression.theta_shift.T)
    return [(name, change_ohm) for change_ohm in changes_ohm]


def _habit_shifts(fitted: Fitted) -> list[tuple[str, np.ndarray]]:
    """Return the impedances' bias from each home's unknown power factor and split between phases.

    Errors of downstream subnetworks' impedances count too. Each entry is a label for the advice to
    the user, and a change in ohms, [segment, 3, 3]: first the likeliest bias, then random draws
    whose squares add up to its variance. The list is empty if there are no such unknowns.
    """
    if (habits := habits_of(fitted)) is None:
        return []
    regression = habits.regression(fitted)
    likeliest, *deviations = regression.modes(widening_of(fitted.fit).overall)[1]
    signs = np.random.default_rng(0).choice([-1, 1], (HABIT_DRAWS, len(deviations)))
    modes = np.vstack([likeliest, signs @ deviations / np.sqrt(HABIT_DRAWS)])
    data = fitted.case.data
    name = NO_Q if data.guessed_q.mean() > 0.5 else DAYS if data.boundary_std_ohm else TOTALS
    changes_ohm = fitted.fit.problem.parameters.free_ohm(modes @ regression.theta_shift.T)
    return [(name, change_ohm) for change_ohm in changes_ohm]


def _q_scale_effects(fitted: Fitted) -> list[np.ndarray]:
    """Return the regressor of one standard deviation of a common scale error in the measured Q.

    It comes in a list, which is empty if no Q is measured.
    """
    data, share = fitted.case.data, np.zeros(fitted.case.power.shape[1])
    is_metered = ~data.guessed_q & np.array([bool(load.meter) for load in data.loads], bool)
    share[1::2] = Q_SCALE_STD * is_metered
    change = fitted.case.power.take(fitted.steps, axis=0) * share
    change[np.isnan(data.power).take(fitted.steps, axis=0)] = 0
    return [power_effect(fitted.fit, change)] if change.any() else []


def _extrapolate_to_pinned(case: Case, fit: Fit, pinned: frozenset[int]) -> np.ndarray:
    """Return likely impedances for the `pinned` segments, which were held fixed in the fit.

    Each is its recorded impedance times the ratio of fitted to recorded resistance over the other
    mains, or over the other services. The result is [segment, 3, 3], in ohms, and 0 for the fitted
    segments.
    """
    segments = case.layout.grid.segments
    recorded_ohm = np.array([segment.z_ohm for segment in segments])
    if not pinned:
        return 0 * recorded_ohm
    is_pinned = np.isin(range(len(segments)), list(pinned))
    before, after = (
        z.real.trace(axis1=1, axis2=2) * ~is_pinned
        for z in (recorded_ohm, fit.problem.parameters.free_ohm(fit.theta))
    )
    is_service = np.array([segment.is_service for segment in segments])
    factor = np.zeros(len(segments))
    for in_kind in (is_service, ~is_service):
        factor[in_kind & is_pinned] = (
            after[in_kind].sum() / before[in_kind].sum() if before[in_kind].any() else 1
        )
    return factor[:, None, None] * recorded_ohm


def _assumption_effects(fitted: Fitted) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name of each uncertain modelling assumption, and its effect on the readings.

    These are errors that more readings would not correct, such as in the supply's impedance or a
    guessed Q. The effect, [Haar coefficient, measured quantity], is the change of the modelled
    readings if the assumption is one standard deviation off. A name may come more than once.
    """
    case, fit = fitted.case, fitted.fit
    data, power = case.data, case.power[fitted.steps]
    if not case.has_head_meter and not data.area.supply.stiff:
        change_ohm = np.zeros_like(fit.z_ohm)
        change_ohm[0] = SUPPLY_STD * fit.z_ohm[0]
        yield SUPPLY, fit.jacobian.reading_changes(change_ohm)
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
        fitted_std = (
            regress(fit, [effect]).information.item() / OVERDISPERSION + prior_std**-2
        ) ** -0.5
        yield NO_Q, effect * np.hypot(fitted_std, max(HOME_TAN_PHI_STD, prior_std / 2))
    if case.timing.sampling == "instant":
        others = fit.problem.errors.causes.power_gain * ~data.same_meter_columns(
            fit.problem.rows.count
        )
        yield SAMPLING, INSTANT_STD * (fit.problem.scales.matrix @ (power @ others.T))


def _feed_effects(fitted: Fitted) -> list[np.ndarray]:
    """Return how errors in the upstream R and X move a busbar voltage worked out from upstream.

    That voltage comes from meters in the network above, and serves as a reading. There is one
    regressor for R and one for X on each phase, [Haar coefficient, measured quantity], for an error
    of 5% of the supply's impedance.
    """
    case, circuit = fitted.case, fitted.case.layout.circuit
    power = fitted.fit.problem.power_coefficients
    std_ohm, effects = FEED_STD * np.abs(case.data.area.supply.z_ohm).max(), []
    for row in case.data.rows_of(FEED):
        read = circuit.port_vector[case.layout.rows.port[row]]
        gain = np.abs(circuit.port_vector[: circuit.loads] @ read) / case.data.nominal_volt[row]
        on_row = std_ohm * (np.arange(case.layout.rows.count) == row)
        effects += [np.outer(power[:, part::2] @ gain, on_row) for part in (0, 1)]
    return effects
