"""Finds unmetered demand in the learnt error model, and the bias that it may give a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...meters.bound.columns import median
from ...meters.bound.measurements import Measurements
from ...problem.errors.causes import FREE_CURRENT, Kind
from ...problem.errors.covariance import ErrorModel
from ...problem.errors.scales import Scales
from ..fitted import Fitted
from ..memory import cached_per_object

# An effect of this length among all standardised readings moves no impedance by more of its
# standard deviation.
NEGLIGIBLE_STD = 0.1
MIN_SWING_WATT = 500.0  # a street light is no finding
# Times the variance of unseen current at the median customer. Every street has some, so a finding
# must swing five times as far.
FINDING_VARIANCE_RATIO = 25.0
# A ratio of variances beyond the scatter of learnt ones. Such demand counts in the intervals, but
# is too weak for a finding.
EXCESS_VARIANCE_RATIO = 2.0
CROSS_PHASE_VARIANCE_SHARE = (
    0.3**2
)  # of a load's variance: its changing power factor shows this much on other phases
# Changes over 16 to 32 steps: demand lingers this long, and sampling errors and spikes do not.
SLOW_BAND = 3
# Correlations of the traces that two customers' currents leave in the voltages. Above the first,
# the readings can hardly tell the two apart.
NEIGHBOUR_CORRELATION = 0.9
SAME_PLACE_CORRELATION = 0.3  # above this, one hidden load may be shared out between the two


@dataclass(frozen=True)
class UnmeteredDemand:
    """A place where power is drawn that no meter reads, and how much that power varies."""

    loads: tuple[int, ...]  # the customers' terminals near it, the likeliest first
    swing_w: float  # its standard deviation; a constant part looks like the meters' offsets


def unseen_variance(fitted: Fitted) -> np.ndarray:
    """Return the learnt variance of the unmetered power at each load, [wavelet band, load].

    It is in W^2. For a load that was itself inferred from the voltages, whose power is free at each
    step, it is the variance of the fitted series less what noise gives.
    """
    errors, scales = fitted.errors, fitted.fit.problem.scales
    variance, free = errors.variance.copy(), errors.causes.is_free
    if free.any():
        filters = errors.whitened_gain[:, :, free].transpose(0, 2, 1)
        sizes = scales.times(filters, fitted.fit.state.whitened)
        found = scales.band_sums(sizes**2) / scales.counts.clip(1)[:, None]
        by_noise = 1 / errors.cause_precision[:, free].clip(1e-9) - 1
        variance[:, free] = (found - by_noise).clip(0)
    return (variance * errors.causes.usual_std**2)[:, errors.causes.of(Kind.UNSEEN_CURRENT)]


def lingering_variance(fitted: Fitted) -> np.ndarray:
    """Return, by load, the excess variance of its slowly varying unmetered power, in W^2.

    It is max(slow - 2 max(median slow of all loads, fast), 0), with the load's variances on slow
    and on fast time scales. Real demand is slow and in one place, unlike sampling errors and noise.
    Unmetered loads that were inferred and added to the model get 0.
    """
    variance, first_band = unseen_variance(fitted), fitted.errors.causes.first_band
    lingering = variance[SLOW_BAND:].mean(axis=0)
    usual = np.maximum(median(lingering), variance[first_band])
    return (lingering - EXCESS_VARIANCE_RATIO * usual).clip(0) * ~fitted.case.data.is_hidden


def is_between_supplies(data: Measurements) -> np.ndarray:
    """Return a mask of the inferred loads that stand for current flowing between two supplies.

    They are unmetered loads, inferred from the voltages, at the busbar of any supply but the first.
    They are not reported as unmetered demand.
    """
    busbars = {supply.bus for supply in data.area.supplies[1:]}
    return data.is_hidden & [load.port[0] in busbars for load in data.loads]


def unmetered_demand(fitted: Fitted) -> list[UnmeteredDemand]:
    """Return the locations where the learnt error model shows much demand that no meter reads.

    Each has the nearby loads and the standard deviation of that power, in watts. That must be over
    500 W, five times the median load's, and 30% of the largest, and the power must vary slowly.
    Neighbours whose currents move the voltages alike make one location. Customers that are known to
    be unmetered are left out. With fewer than three loads, the list is empty.
    """
    errors, counts = fitted.errors, fitted.fit.problem.scales.counts
    is_unseen_current = errors.causes.of(Kind.UNSEEN_CURRENT)
    if is_unseen_current.sum() < 3 or not counts.any():
        return []
    by_band = unseen_variance(fitted)
    variance = counts @ by_band / counts.sum()
    # Demand lingers. Spikes do not, and nor do the swings between two meters' samples.
    lingers = by_band[SLOW_BAND] > EXCESS_VARIANCE_RATIO * by_band[max(errors.causes.first_band, 1)]
    excess = variance * lingers * (variance > FINDING_VARIANCE_RATIO * median(variance))
    if not excess.any():
        return []
    traces = _levelled_errors(errors).whitening[-2] @ errors.causes.gain[:, is_unseen_current]
    traces /= np.linalg.norm(traces, axis=0) + 1e-300
    # Unmetered customers that the model has are no finding, nor are their close neighbours.
    unread = np.isnan(fitted.case.data.power[:, ::2]).all(axis=0)
    excess[(traces[:, unread].T @ traces > NEIGHBOUR_CORRELATION).any(axis=0)] = 0
    excess[is_between_supplies(fitted.case.data)] = 0
    min_variance_w2 = max(MIN_SWING_WATT**2, CROSS_PHASE_VARIANCE_SHARE * excess.max())
    places = []
    while excess.any():
        correlation = traces[:, excess.argmax()] @ traces
        near = np.flatnonzero((correlation > SAME_PLACE_CORRELATION) & (excess > 0))
        near = np.union1d(near, [excess.argmax()])
        near = near[np.argsort(-excess[near])]
        if (swing_w := float(np.sqrt(excess[near].sum()))) ** 2 > min_variance_w2:
            beside = np.argsort(-correlation)[:2].tolist()  # a joint has no name that a crew knows
            places.append(UnmeteredDemand(tuple(dict.fromkeys(near.tolist() + beside)), swing_w))
        excess[near] = 0
    return places


def _levelled_errors(errors: ErrorModel) -> ErrorModel:
    """Return the error model with no meter or load noisier than the others.

    Each meter's noise and each load's unmetered current gets the median variance of its kind.
    Inferred unmetered loads, whose power is otherwise free, are brought down to a usual size too.
    """
    variance = errors.with_median_variances().variance
    variance[:, errors.causes.is_free] /= FREE_CURRENT**2
    return ErrorModel(errors.causes, variance)


def unmetered_home_regressors(fitted: Fitted) -> list[np.ndarray]:
    """Return how unmetered homes that follow the metered demand would move the readings.

    There is one regressor, [Haar wavelet coefficient, reading], for each phase with a noticeable,
    slowly varying unmetered current, so the list may be empty. It is sized for as many homes as
    that current stands for, and through the neutral it may have either sign. The error model takes
    such current to be independent of the metered demand, so these homes pass in part for impedance.
    """
    causes, circuit, scales = (
        fitted.errors.causes,
        fitted.case.layout.circuit,
        fitted.fit.problem.scales,
    )
    p_w, variance = _metered_demand_watt(fitted), unseen_variance(fitted)
    slow_w = p_w[scales.bounds[SLOW_BAND] : scales.bounds[SLOW_BAND + 1]]
    if not slow_w.any():
        return []
    lingering = (variance[SLOW_BAND] - variance[causes.first_band]).clip(0)
    homes = lingering * ~fitted.case.data.is_hidden / np.mean(slow_w**2)
    phases = np.abs(circuit.port_vector[: circuit.loads])
    gains = causes.power_gain[:, ::2] @ (homes[:, None] * phases)
    if not gains.any():
        return []
    expected_w = _expected_home_watt(scales, p_w)
    precision = ((fitted.fit.problem.mean_whitening @ gains) ** 2).sum(axis=1)
    information = scales.band_sums(expected_w**2) @ precision
    information *= len(fitted.case.data.voltage_steps) / len(fitted.steps)
    return [np.outer(expected_w, gain) for gain in gains.T[information > NEGLIGIBLE_STD**2]]


def other_feeders_effects(fitted: Fitted) -> list[np.ndarray]:
    """Return how demand on other feeders moves the readings, through the source voltage.

    The two regressors, [Haar wavelet coefficient, reading], are the likely effect and its standard
    deviation. They come from regressing the fitted source voltage on a typical home's demand, on
    slow time scales. The list is empty if those show nothing, or unless the fit takes the source
    voltage's fast changes to be independent of the demand, as it may without a busbar meter.
    """
    fit, causes, scales = fitted.fit, fitted.errors.causes, fitted.fit.problem.scales
    if not fitted.case.independent_source:
        return []
    expected_w = _expected_home_watt(scales, _metered_demand_watt(fitted))
    together, by_phase = causes.source_gain.sum(axis=1), np.abs(causes.source_gain).sum(axis=0)
    source_pu = scales.matrix @ (fit.source_pu @ by_phase / by_phase.sum())
    precision = scales.counts * causes.free_bands / (scales.band_sums(source_pu**2) + 1e-30)
    weighted = precision.repeat(scales.counts) * expected_w
    if (information := weighted @ expected_w) <= 0:
        return []
    pu_per_watt = weighted @ source_pu / information, information**-0.5
    return [np.outer(expected_w, size * together) for size in pu_per_watt]


@cached_per_object
def _metered_demand_watt(fitted: Fitted) -> np.ndarray:
    """Return each metered customer's active power over all phases, [Haar coefficient, customer]."""
    return fitted.fit.problem.power_coefficients[:, ::2] @ fitted.case.data.loads_by_meter[1]


def _expected_home_watt(scales: Scales, p_w: np.ndarray) -> np.ndarray:
    """Return the best linear guess of one more home's demand, by Haar coefficient.

    With n metered homes, [coefficient, home] in `p_w`, any two of which have the correlation rho
    in a band, it is rho / (1 + (n - 1) rho) times their sum. Rho is taken one standard error high.
    """
    homes, total_w = p_w.shape[1], np.einsum("nh->n", p_w)
    alone = scales.band_sums(np.einsum("nh,nh->n", p_w, p_w)) + 1e-30
    observed_rho = (scales.band_sums(total_w**2) / alone - 1) / max(homes - 1, 1)
    error = (scales.counts.clip(1) * max(homes * (homes - 1) / 2, 1)) ** -0.5
    rho = (observed_rho.clip(0) + error).clip(max=1)
    return (rho / (1 + (homes - 1) * rho)).repeat(scales.counts) * total_w
