"""Single readings, and runs of them, that the fitted model contradicts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...engines.native.solver import Fit
from ...fitting.fitted import Fitted, relearnt_on, state_on
from ...fitting.memory import remembered
from ...fitting.steps import windows
from ...meters.bound.measurements import Measurements
from ...problem.case import Case
from ...problem.errors.covariance import ErrorModel
from .plain import has_run, repeats, run_sums

SPIKE_STD = 5.5  # Gaussian noise gets there once in 26 million readings
GAUSSIAN_TAIL = 1.69  # the 97th over the 80th percentile of its size
ECHO = 0.7  # a spike moves the residuals next to it by less than this share
STUCK_STEPS = 6
MOST_PASSES = 4
UNMISTAKABLE = 2.0  # the margin before the checks, while the network may still be wrong


def without_outliers(fitted: Fitted, margin: float = 1.0) -> Fitted:
    """On the fitted steps. A spike hides smaller ones and inflates the noise, so this looks again.

    `margin` is a factor on how far out a spike must be.
    """
    for _ in range(MOST_PASSES):
        data = _screened(fitted.case, [_evidence_in(fitted)], margin)
        if data is fitted.case.data:
            break
        fitted = relearnt_on(fitted, fitted.case.with_data(data))
    return fitted


def without_other_outliers(fitted: Fitted) -> Case:
    """On the steps of a long period that the fit has not seen."""
    case = fitted.case
    if len(fitted.steps) >= len(case.data.seen_steps):
        return case
    fits = (
        _evidence(case, state_on(fitted, steps), steps)
        for steps in windows(case, case.data.seen_steps)
    )
    return case.with_data(_screened(case, fits, 1.0))


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What a fit says of single readings. Each list holds the voltages, then the metered P."""

    steps: np.ndarray
    stuck: list[np.ndarray]
    sizes: list[np.ndarray]  # how far the other readings put each, in standard deviations
    limits: list[float]  # of a spike


@remembered
def _evidence_in(fitted: Fitted) -> _Evidence:
    return _evidence(fitted.case, fitted.fit, fitted.steps)


def _evidence(case: Case, fit: Fit, steps: np.ndarray) -> _Evidence:
    sizes = [np.abs(z) for z in _standardised(case, fit, fit.problem.errors, steps)]
    return _Evidence(steps, _stuck(case, fit, steps), sizes, [_spike_limit(z) for z in sizes])


def _screened(case: Case, fits: Iterable[_Evidence], margin: float) -> Measurements:
    data = case.data
    shapes = data.volts.shape, (len(data.times), len(data.loads))
    stuck, spikes = ([np.zeros(shape, bool) for shape in shapes] for _ in range(2))
    for evidence in fits:
        stuck[0][evidence.steps], stuck[1][evidence.steps] = evidence.stuck
        spikes[0][evidence.steps], spikes[1][evidence.steps] = _spikes(evidence, margin)
    if not any(mask.any() for mask in stuck + spikes):
        return data
    for mask in (stuck[1], spikes[1]):  # the phases of a metered total are one reading
        for load in np.flatnonzero((mask & [c.share < 1 for c in data.loads]).any(axis=0)):
            mask[:, np.array(data.columns_of(data.loads[load].key)[::2]) // 2] |= mask[:, [load]]
    sound = ~np.hstack(stuck).any(axis=1, keepdims=True)  # a stuck reading echoes in the others
    zero, contradicted = data.power[:, ::2] == 0, "a power that the voltages contradict; set aside"
    data = data.set_aside("stuck", "one value while the feeder moved; set aside", *stuck)
    data = data.set_aside("spike", "far from the model; set aside", spikes[0] & sound)
    data = data.set_aside("zero", contradicted, None, spikes[1] & sound & zero)
    return data.set_aside("spike", contradicted, None, spikes[1] & sound & ~zero)


def _standardised(
    case: Case, fit: Fit, errors: ErrorModel, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In standard deviations: how far all other readings put each voltage, and each metered P."""
    scales, count = fit.problem.scales, fit.problem.rows.voltages
    gain = errors.causes.power_gain[:, ::2]
    pull = scales.inverse @ scales.times(errors.precision, fit.state.coefficients)
    share = scales.counts / fit.problem.steps
    volt_precision = share @ np.einsum("bmm->bm", errors.precision)[:, :count]
    power_precision = share @ ((errors.whitening @ gain) ** 2).sum(axis=1)
    metered = np.isfinite(case.data.power[steps, ::2]) & [bool(c.meter) for c in case.data.loads]
    return (
        pull[:, :count] / np.sqrt(volt_precision + 1e-30) * ~fit.problem.missing[:, :count],
        pull @ gain / np.sqrt(power_precision + 1e-30) * metered,
    )


def _stuck(case: Case, fit: Fit, steps: np.ndarray) -> list[np.ndarray]:
    """A value that stands still is stuck only where the model says that it should have moved."""
    p_w = case.data.power[steps, ::2]
    sames = [repeats(case.data.volts[steps]), repeats(p_w) & (p_w != 0)]
    masks, runs = (
        [np.zeros_like(same) for same in sames],
        [has_run(same, STUCK_STEPS) for same in sames],
    )
    if not any(map(np.any, runs)):
        return masks
    # A meter that is stuck for long has been given a noise to match, so the usual one is asked.
    sizes = _standardised(case, fit, fit.problem.errors.levelled(), steps)
    for mask, repeated, columns, size in zip(masks, sames, runs, sizes, strict=True):
        same, z = repeated[:, columns], size[:, columns]
        lengths = run_sums(same)
        short = lengths < STUCK_STEPS
        usual = same.sum(axis=0, where=short) / short.sum(axis=0).clip(1)
        by_chance = (2 * usual).clip(0.05, 1) ** (lengths - 1) > 0.01 / mask.size
        # A meter that fits badly at other times too has another fault.
        squares = np.minimum(z**2, 9)
        elsewhere = (
            squares.sum(axis=0, where=short)
            / short.sum(axis=0).clip(1)
            * (short.mean(axis=0) > 0.9)
        )
        contradicted = run_sums(same, squares) > (2 + elsewhere.clip(1)) * lengths + 25
        mask[:, columns] = ~short & ~by_chance & contradicted
    return masks


def _spikes(evidence: _Evidence, margin: float) -> list[np.ndarray]:
    """At each step, blames one power if that explains more than the worst voltages do alone."""
    volt_z, power_z = evidence.sizes
    limit, power_limit = (margin * limit for limit in evidence.limits)
    if max(volt_z.max(), power_z.max(initial=0)) <= limit:
        return [np.zeros(z.shape, bool) for z in evidence.sizes]
    worst_volt, worst_power = volt_z.max(axis=1), power_z.max(axis=1, initial=0)
    worst = np.pad(np.maximum(worst_volt, worst_power), 1)
    around = np.pad(volt_z, ((1, 1), (0, 0)))
    echo = ECHO * np.maximum(worst_volt[:, None], np.maximum(around[:-2], around[2:]))
    volts, loads = (volt_z > limit) & (volt_z > echo), np.zeros(power_z.shape, bool)
    explains = worst_power**2 > worst_volt**2 * 1.05 + 9
    volts[explains] = False
    is_own = worst_power > ECHO * np.maximum(worst[:-2], worst[2:])
    if len(blamed := np.flatnonzero((worst_power > max(limit, power_limit)) & explains & is_own)):
        loads[blamed, power_z[blamed].argmax(axis=1)] = True
    return [volts, loads]


def _spike_limit(size: np.ndarray) -> float:
    """Heavy tails are noise too: the heavier the bulk of the residuals, the further out a spike."""
    read = size[size > 0]
    if len(read) < 50:
        return np.inf
    read.sort()
    usual, high = (read[round(share * (len(read) - 1))] for share in (0.8, 0.97))
    return float(
        SPIKE_STD * max(usual / 1.28, 0.8) * np.clip(high / usual / GAUSSIAN_TAIL, 1, 1.7) ** 4
    )
