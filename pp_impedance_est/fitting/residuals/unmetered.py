"""Where the error model has found much current that nobody meters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...meters.bound.measurements import Measurements
from ...problem.errors.causes import FREE_CURRENT, Kind
from ...problem.errors.covariance import ErrorModel
from ...problem.errors.scales import Scales
from ..fitted import Fitted
from ..memory import remembered

LEAST_SWING_W = 500.0  # a street light is no finding
STANDS_OUT = 25.0  # times the variance of unseen current at the usual customer
SOMEWHAT_MORE = 2.0  # the same, for demand that counts in the intervals but is no finding
ECHO = 0.3**2  # of a load's variance: its changing power factor shows this much on other phases
SLOW_BAND = 3
ALIKE = 0.9  # correlation of the traces that two neighbours' currents leave in the voltages
SAME_STRETCH = 0.3  # the same, for two customers between whom one hidden load may be shared out


@dataclass(frozen=True)
class UnmeteredDemand:
    loads: tuple[int, ...]  # the customers' terminals near it, the likeliest first
    swing_w: float  # its standard deviation; a constant part looks like the meters' offsets


def unseen_variance(fitted: Fitted) -> np.ndarray:
    """[band, load], in W^2. A free load's is that of the series fitted to it."""
    errors, scales = fitted.errors, fitted.fit.problem.scales
    variance, free = errors.variance.copy(), errors.causes.is_free
    if free.any():
        filters = errors.whitened_gain[:, :, free].transpose(0, 2, 1)
        sizes = scales.times(filters, fitted.fit.state.whitened)
        found = scales.band_sums(sizes**2) / scales.counts.clip(1)[:, None]
        by_noise = 1 / errors.sharpness[:, free].clip(1e-9) - 1
        variance[:, free] = (found - by_noise).clip(0)
    return (variance * errors.causes.usual_std**2)[:, errors.causes.of(Kind.UNSEEN_CURRENT)]


def lingering_variance(fitted: Fitted) -> np.ndarray:
    """By load that is not free: how far its slow unseen power exceeds what is usual, in W^2.

    Demand lingers and sits in one place. Sampling errors and noise do neither.
    """
    variance, first_band = unseen_variance(fitted), fitted.errors.causes.first_band
    lingering = variance[SLOW_BAND:].mean(axis=0)
    usual = np.maximum(np.median(lingering), variance[first_band])
    return (lingering - SOMEWHAT_MORE * usual).clip(0) * ~fitted.case.data.is_hidden


def at_busbars(data: Measurements) -> np.ndarray:
    """By load: whether it stands for the current between two supplies, which is no finding."""
    busbars = {supply.bus for supply in data.area.supplies[1:]}
    return data.is_hidden & [load.port[0] in busbars for load in data.loads]


def unmetered_demand(fitted: Fitted) -> list[UnmeteredDemand]:
    errors, counts = fitted.errors, fitted.fit.problem.scales.counts
    own = errors.causes.of(Kind.UNSEEN_CURRENT)
    if own.sum() < 3 or not counts.any():
        return []
    by_band = unseen_variance(fitted)
    variance = counts @ by_band / counts.sum()
    # Demand lingers. Spikes do not, and nor do the swings between two meters' samples.
    lingers = by_band[SLOW_BAND] > SOMEWHAT_MORE * by_band[max(errors.causes.first_band, 1)]
    traces = _plain(errors).whitening[-2] @ errors.causes.gain[:, own]
    traces /= np.linalg.norm(traces, axis=0) + 1e-300
    excess, found = variance * lingers * (variance > STANDS_OUT * np.median(variance)), []
    # The model knows of its own unmetered customers, and their neighbours share in their swings.
    unread = np.isnan(fitted.case.data.power[:, ::2]).all(axis=0)
    excess[(traces[:, unread].T @ traces > ALIKE).any(axis=0)] = 0
    excess[at_busbars(fitted.case.data)] = 0
    least_w2 = max(LEAST_SWING_W**2, ECHO * excess.max())
    while excess.any():
        likeness = traces[:, excess.argmax()] @ traces
        near = np.flatnonzero((likeness > SAME_STRETCH) & (excess > 0))
        near = np.union1d(near, [excess.argmax()])
        near = near[np.argsort(-excess[near])]
        if (swing_w := float(np.sqrt(excess[near].sum()))) ** 2 > least_w2:
            beside = np.argsort(-likeness)[:2].tolist()  # a joint has no name that a crew knows
            found.append(UnmeteredDemand(tuple(dict.fromkeys(near.tolist() + beside)), swing_w))
        excess[near] = 0
    return found


def _plain(errors: ErrorModel) -> ErrorModel:
    """Levelled, and with no load free."""
    variance = errors.levelled().variance
    variance[:, errors.causes.is_free] /= FREE_CURRENT**2
    return ErrorModel(errors.causes, variance)


def hidden_effects(fitted: Fitted) -> list[np.ndarray]:
    """Return a regressor for each phase: its unmetered demand that keeps the metered hours.

    The error model takes unseen current to be independent of the metered demand. Homes that the
    model lacks are not, and so pass in part for impedance. Each regressor has the size of as many
    homes as the lingering unseen current stands for. Through the neutral it may have either sign.
    """
    causes, circuit, scales = (
        fitted.errors.causes,
        fitted.case.layout.circuit,
        fitted.fit.problem.scales,
    )
    p_w, variance = _homes_w(fitted), unseen_variance(fitted)
    slow_w = p_w[scales.bounds[SLOW_BAND] : scales.bounds[SLOW_BAND + 1]]
    if not slow_w.any():
        return []
    lingering = (variance[SLOW_BAND] - variance[causes.first_band]).clip(0)
    homes = lingering * ~fitted.case.data.is_hidden / np.mean(slow_w**2)
    phases = np.abs(circuit.port_vector[: circuit.loads])
    gains = causes.power_gain[:, ::2] @ (homes[:, None] * phases)
    if not gains.any():
        return []
    expected_w = _expected_home_w(scales, p_w)
    return [np.outer(expected_w, gain) for gain in gains.T if gain.any()]


def other_feeders_effects(fitted: Fitted) -> list[np.ndarray]:
    """Return the regressor of the source's steps that keep the metered hours, and its deviation.

    Without a head meter the fit takes the source's steps to be independent of the demand, though
    the homes on other feeders move it. The slow bands, where the source is free, show by how much.
    """
    fit, causes, scales = fitted.fit, fitted.errors.causes, fitted.fit.problem.scales
    if not fitted.case.independent_source:
        return []
    expected_w = _expected_home_w(scales, _homes_w(fitted))
    together, by_phase = causes.source_gain.sum(axis=1), np.abs(causes.source_gain).sum(axis=0)
    source_pu = scales.matrix @ (fit.source_pu @ by_phase / by_phase.sum())
    precision = scales.counts * causes.free_bands / (scales.band_sums(source_pu**2) + 1e-30)
    weighted = precision.repeat(scales.counts) * expected_w
    if (information := weighted @ expected_w) <= 0:
        return []
    pu_per_watt = weighted @ source_pu / information, information**-0.5
    return [np.outer(expected_w, size * together) for size in pu_per_watt]


@remembered
def _homes_w(fitted: Fitted) -> np.ndarray:
    """Return the metered customers' demand, [Haar coefficient, customer]."""
    keys = [load.key if load.meter else "" for load in fitted.case.data.loads]
    belongs = np.array(keys)[:, None] == np.array([key for key in dict.fromkeys(keys) if key], str)
    return fitted.fit.problem.scales.matrix @ (fitted.fit.s_va.real.copy() @ (belongs * 1.0))


def _expected_home_w(scales: Scales, p_w: np.ndarray) -> np.ndarray:
    """Return the best linear guess of one more home's demand, by Haar coefficient.

    With n metered homes, [coefficient, home] in `p_w`, any two of which have the correlation rho
    in a band, it is rho / (1 + (n - 1) rho) times their sum. Rho is taken one standard error high.
    """
    homes, total_w = p_w.shape[1], np.einsum("nh->n", p_w)
    alone = scales.band_sums(np.einsum("nh,nh->n", p_w, p_w)) + 1e-30
    found = (scales.band_sums(total_w**2) / alone - 1) / max(homes - 1, 1)
    error = (scales.counts.clip(1) * max(homes * (homes - 1) / 2, 1)) ** -0.5
    rho = (found.clip(0) + error).clip(max=1)
    return (rho / (1 + (homes - 1) * rho)).repeat(scales.counts) * total_w
