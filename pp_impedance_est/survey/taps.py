"""Which transformers of one part are on another tap, from the mean levels behind them.

A level is the logarithm of the measured over the modelled voltage. Behind transformer k on phase p,

    level_k = common + offset_p + tap_k + noise_k

The common level is the source's, or that of the parts above. It and the offsets are integrated out
on a grid, so a tap is proven only by its neighbours, or by a meter in front of it.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

GRID_PU = np.linspace(-0.2, 0.2, 801)
COMMON_STD_PU = 0.03  # sources are set within about 5% of their nominal voltage
PHASE_STD_PU = 0.004  # EN 50160 allows 2% of unbalance at worst; its mean is far less
REGULATED_PHASE_STD_PU = 0.02  # each phase's regulator stands anywhere within its band
ONE_STEP_CHANCE = 0.01  # of a tap that is one step off in a given direction
FURTHER_STEP_SHARE = 0.3  # of that, for each further step
ANY_LEVEL_CHANCE = 0.0005  # of a level that no tap explains, as that of a faulty meter
FEWEST_FOR_SCATTER = 8  # levels, to learn how much they scatter


@dataclass(frozen=True)
class Level:
    """The mean level of some meters, and what a tap in front of them could make of it."""

    level_pu: float
    std_pu: float
    phase: Hashable  # levels on one phase share an offset
    steps: tuple[int, ...] = (0,)  # that the tap could be from the recorded position
    effects_pu: tuple[float, ...] = (0.0,)  # of each of those on the level


@dataclass(frozen=True)
class TapPosterior:
    chances: np.ndarray  # of each of a level's `steps`; the rest is that of no tap explaining it
    reference_pu: float  # the level that its neighbours give it


def tap_posteriors(
    levels: Sequence[Level], is_regulated: bool
) -> tuple[float, float, list[TapPosterior]]:
    """Return the common level, its standard deviation, and the posterior of each level's tap."""
    spacing, scatter_pu = GRID_PU[1] - GRID_PU[0], _scatter_pu(levels)
    width = (REGULATED_PHASE_STD_PU if is_regulated else PHASE_STD_PU) / spacing

    def blurred(density: np.ndarray) -> np.ndarray:
        return gaussian_filter1d(density, width, mode="constant", truncate=8) + 1e-100

    terms = [_terms(level, scatter_pu) for level in levels]
    totals = [term.sum(axis=0) + ANY_LEVEL_CHANCE / np.ptp(GRID_PU) for term in terms]
    by_phase = {level.phase: np.zeros(len(GRID_PU)) for level in levels}
    for level, total in zip(levels, totals, strict=True):
        by_phase[level.phase] += np.log(total)
    likelihoods = {phase: np.exp(logs - logs.max()) for phase, logs in by_phase.items()}
    messages = {phase: blurred(likelihood) for phase, likelihood in likelihoods.items()}
    logs = np.log(list(messages.values())).sum(axis=0) - (GRID_PU / COMMON_STD_PU) ** 2 / 2
    common = _normalised(np.exp(logs - logs.max()))
    on_phase = {
        phase: _normalised(likelihood * blurred(_normalised(common / messages[phase])))
        for phase, likelihood in likelihoods.items()
    }
    posteriors = [
        TapPosterior(term / total @ on_phase[level.phase], GRID_PU[on_phase[level.phase].argmax()])
        for level, term, total in zip(levels, terms, totals, strict=True)
    ]
    likeliest_pu = float(GRID_PU[common.argmax()])
    return likeliest_pu, float(np.sqrt(common @ (GRID_PU - likeliest_pu) ** 2)), posteriors


def _normalised(density: np.ndarray) -> np.ndarray:
    return density / density.sum()


def _terms(level: Level, scatter_pu: float) -> np.ndarray:
    """Return [step, point of the grid]: each tap's prior times the density of the level."""
    std_pu, sizes = max(level.std_pu, scatter_pu), np.abs(level.steps)
    priors = np.where(sizes, ONE_STEP_CHANCE * FURTHER_STEP_SHARE ** (sizes - 1.0), 1)
    away = (level.level_pu - np.array(level.effects_pu)[:, None] - GRID_PU) / std_pu
    return priors[:, None] * np.exp(-(away**2) / 2) / (std_pu * np.sqrt(2 * np.pi))


def _scatter_pu(levels: Sequence[Level]) -> float:
    """Return how far the levels of one phase lie apart, as a robust standard deviation."""
    if len(levels) < FEWEST_FOR_SCATTER:
        return 0.0
    by_phase: dict[Hashable, list[float]] = {}
    for level in levels:
        by_phase.setdefault(level.phase, []).append(level.level_pu)
    apart = np.concatenate([np.array(group) - np.median(group) for group in by_phase.values()])
    return float(1.48 * np.median(np.abs(apart)))
