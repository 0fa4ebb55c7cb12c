"""Infers which transformers fed by one part are on another tap, from their mean voltages.

A level is the logarithm of the measured over the modelled voltage. Behind transformer k on phase p,

    level_k = common + offset_p + tap_k + noise_k

The common level is the source's, or that of the parts above. It and the offsets are integrated out
on a grid, so a tap is proven only by its neighbours, or by a meter in front of it.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

# Wide enough for any source and tap together, in steps of 0.05%, far finer than a tap's.
GRID_PU = np.linspace(-0.2, 0.2, 801)
COMMON_STD_PU = 0.03  # sources are set within about 5% of their nominal voltage
PHASE_STD_PU = 0.004  # EN 50160 allows 2% of unbalance at worst; its mean is far less
REGULATED_PHASE_STD_PU = 0.02  # each phase's regulator stands anywhere within its band
# Prior of a tap that is one step off in a given direction: most records are right.
ONE_STEP_CHANCE = 0.01
FURTHER_STEP_SHARE = 0.3  # of that prior for each further step, as larger errors are rarer
# Prior of a level that no tap explains, so that one faulty meter cannot drag the common level.
ANY_LEVEL_CHANCE = 0.0005
MIN_LEVELS_FOR_SCATTER = 8  # the median deviation of fewer levels is mostly chance


@dataclass(frozen=True)
class Level:
    """The log of measured over modelled mean voltage at some meters, and its possible taps."""

    level_pu: float
    std_pu: float
    phase: Hashable  # levels on one phase share an offset
    steps: tuple[int, ...] = (0,)  # that the tap could be from the recorded position
    effects_pu: tuple[float, ...] = (0.0,)  # of each of those on the level


@dataclass(frozen=True)
class TapPosterior:
    """The posterior probability of each tap position of one transformer."""

    chances: np.ndarray  # of each of a level's `steps`; the rest is that of no tap explaining it
    reference_pu: float  # the level that its neighbours give it


def tap_posteriors(
    levels: Sequence[Level], is_regulated: bool
) -> tuple[float, float, list[TapPosterior]]:
    """Infer the tap positions of neighbouring transformers from the mean voltages behind them.

    Each of `levels` is a log ratio of measured to modelled mean voltage. Returns the likeliest log
    ratio common to all, its standard deviation, and each transformer's posterior over its taps.
    `is_regulated` widens the prior on the differences between the phases' mean voltages.
    """
    spacing, scatter_pu = GRID_PU[1] - GRID_PU[0], _scatter_pu(levels)
    width = (REGULATED_PHASE_STD_PU if is_regulated else PHASE_STD_PU) / spacing
    reach = round(8 * width)
    kernel = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)

    def blurred(density: np.ndarray) -> np.ndarray:
        """Return a density on `GRID_PU` convolved with the Gaussian prior of a phase's offset."""
        return np.convolve(density, kernel / kernel.sum())[reach : reach + len(density)] + 1e-100

    terms = [_weighted_tap_likelihoods(level, scatter_pu) for level in levels]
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
    """Return a density on a grid scaled so that it sums to 1."""
    return density / density.sum()


def _weighted_tap_likelihoods(level: Level, scatter_pu: float) -> np.ndarray:
    """Return each tap position's prior times the Gaussian likelihood of a measured voltage offset.

    `level` is that offset: the log of measured over modelled mean voltage. The axes are [tap
    position, neighbours' offset on `GRID_PU`]. The standard deviation used is at least
    `scatter_pu`.
    """
    std_pu, sizes = max(level.std_pu, scatter_pu), np.abs(level.steps)
    priors = np.where(sizes, ONE_STEP_CHANCE * FURTHER_STEP_SHARE ** (sizes - 1.0), 1)
    away = (level.level_pu - np.array(level.effects_pu)[:, None] - GRID_PU) / std_pu
    return priors[:, None] * np.exp(-(away**2) / 2) / (std_pu * np.sqrt(2 * np.pi))


def _scatter_pu(levels: Sequence[Level]) -> float:
    """Return a robust standard deviation of mean-voltage offsets about their phase's median, in pu.

    It comes from the median absolute deviation, and is 0 if there are too few `levels`.
    """
    if len(levels) < MIN_LEVELS_FOR_SCATTER:
        return 0.0
    by_phase: dict[Hashable, list[float]] = {}
    for level in levels:
        by_phase.setdefault(level.phase, []).append(level.level_pu)
    apart = np.concatenate([np.array(group) - np.median(group) for group in by_phase.values()])
    return float(1.48 * np.median(np.abs(apart)))  # a Gaussian's std per median deviation
