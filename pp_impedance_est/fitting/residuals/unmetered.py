"""Where the error model has found much current that nobody meters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...problem.errors.causes import Kind
from ..fitted import Fitted

LEAST_SWING_W = 500.0  # a street light is no finding
STANDS_OUT = 25.0  # times the variance of unseen current at the usual customer
SOMEWHAT_MORE = 2.0  # the same, for demand that counts in the intervals but is no finding
SLOW_BAND = 3
SAME_HOURS = 0.4  # correlation of one household with the mean of many, over hours
ALIKE = 0.9  # correlation of the traces that two neighbours' currents leave in the voltages
SAME_STRETCH = 0.3  # the same, for two customers between whom one hidden load may be shared out


@dataclass(frozen=True)
class UnmeteredDemand:
    loads: tuple[int, ...]  # the customers' terminals near it, the likeliest first
    swing_w: float  # its standard deviation; a constant part looks like the meters' offsets


def unmetered_demand(fitted: Fitted) -> list[UnmeteredDemand]:
    errors, counts = fitted.errors, fitted.fit.problem.scales.counts
    own = errors.causes.of(Kind.UNSEEN_CURRENT)
    if own.sum() < 3 or not counts.any():
        return []
    by_band = (errors.variance * errors.causes.usual_std**2)[:, own]
    variance = counts @ by_band / counts.sum()
    # Demand lingers. Spikes do not, and nor do the swings between two meters' samples.
    lingers = by_band[SLOW_BAND] > SOMEWHAT_MORE * by_band[max(errors.causes.first_band, 1)]
    traces = errors.levelled().whitening[-2] @ errors.causes.gain[:, own]
    traces /= np.linalg.norm(traces, axis=0) + 1e-300
    excess, found = variance * lingers * (variance > STANDS_OUT * np.median(variance)), []
    # The model knows of its own unmetered customers, and their neighbours share in their swings.
    unread = np.isnan(fitted.case.data.power[:, ::2]).all(axis=0)
    excess[(traces[:, unread].T @ traces > ALIKE).any(axis=0)] = 0
    # Other feeders leave a busbar. With two busbars, their demand drives a current between them.
    data = fitted.case.data
    busbars = {supply.bus for supply in data.area.supplies if len(data.area.supplies) > 1}
    excess[[load.port[0] in busbars for load in data.loads]] = 0
    while excess.any():
        likeness = traces[:, excess.argmax()] @ traces
        near = np.flatnonzero((likeness > SAME_STRETCH) & (excess > 0))
        near = np.union1d(near, [excess.argmax()])
        near = near[np.argsort(-excess[near])]
        if (swing_w := float(np.sqrt(excess[near].sum()))) > LEAST_SWING_W:
            beside = np.argsort(-likeness)[:2].tolist()  # a joint has no name that a crew knows
            found.append(UnmeteredDemand(tuple(dict.fromkeys(near.tolist() + beside)), swing_w))
        excess[near] = 0
    return found


def hidden_effects(fitted: Fitted) -> list[np.ndarray]:
    """For each phase with unseen demand, the regressor of its part that keeps the metered hours.

    The error model takes unseen current to be independent of the metered. A household that the
    model lacks is not, and so passes in part for more resistance on its phase.
    """
    fit, errors, circuit = fitted.fit, fitted.errors, fitted.case.layout.circuit
    own, scales = errors.causes.of(Kind.UNSEEN_CURRENT), fit.problem.scales
    variance = (errors.variance * errors.causes.usual_std**2)[:, own]
    common = scales.matrix @ fit.s_va.real.mean(axis=1)
    slow = common[scales.bounds[SLOW_BAND] :]
    if not slow.any():
        return []
    # Demand lingers and sits in one place. Sampling errors and noise do neither.
    lingering = variance[SLOW_BAND:].mean(axis=0)
    excess = lingering - SOMEWHAT_MORE * np.maximum(
        np.median(lingering), variance[errors.causes.first_band]
    )
    size_w = SAME_HOURS * np.sqrt(excess.clip(0) / np.mean(slow**2))
    by_phase = errors.causes.power_gain[:, ::2] @ (
        size_w[:, None] * np.abs(circuit.port_vector[: circuit.loads])
    )
    return [np.outer(common, gain) for gain in by_phase.T if gain.any()]
