"""Where the error model has found much current that nobody meters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...meters.bound.measurements import Measurements
from ...problem.errors.causes import FREE_CURRENT, Kind
from ...problem.errors.covariance import ErrorModel
from ..fitted import Fitted

LEAST_SWING_W = 500.0  # a street light is no finding
STANDS_OUT = 25.0  # times the variance of unseen current at the usual customer
SOMEWHAT_MORE = 2.0  # the same, for demand that counts in the intervals but is no finding
ECHO = 0.3**2  # of a load's variance: its changing power factor shows this much on other phases
SLOW_BAND = 3
SAME_HOURS = 0.4  # correlation of one household with the mean of many, over hours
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
    """For each phase with unseen demand, the regressor of its part that keeps the metered hours.

    The error model takes unseen current to be independent of the metered. A household that the
    model lacks is not, and so passes in part for more resistance on its phase.
    """
    fit, errors, circuit = fitted.fit, fitted.errors, fitted.case.layout.circuit
    scales = fit.problem.scales
    common = scales.matrix @ fit.s_va.real.mean(axis=1)
    slow = common[scales.bounds[SLOW_BAND] :]
    if not slow.any():
        return []
    size_w = SAME_HOURS * np.sqrt(lingering_variance(fitted) / np.mean(slow**2))
    by_phase = errors.causes.power_gain[:, ::2] @ (
        size_w[:, None] * np.abs(circuit.port_vector[: circuit.loads])
    )
    return [np.outer(common, gain) for gain in by_phase.T if gain.any()]
