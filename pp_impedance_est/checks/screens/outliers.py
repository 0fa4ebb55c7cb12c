"""Set aside single readings, and runs of them, that the fitted model contradicts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...engines.native.solver import Fit
from ...fitting.fitted import Fitted, refit_edited_case, state_on
from ...fitting.memory import cached_per_object
from ...fitting.steps import windows
from ...meters.bound.measurements import Measurements
from ...problem.case import Case
from ...problem.errors.covariance import ErrorModel
from .plain import has_run, repeats, run_sums

SPIKE_STD = 5.5  # Gaussian noise gets there once in 26 million readings
# The 97th over the 80th percentile of a Gaussian's size. A higher ratio shows heavy tails.
GAUSSIAN_TAIL = 1.69
ECHO_SHARE = 0.7  # a spike moves the residuals next to it by less than this share
STUCK_STEPS = 6  # rounded readings often repeat a few times by chance
MAX_PASSES = 4  # each costs a refit, and finds smaller spikes than the last
# The margin before the checks, wide since a network that is still wrong leaves large residuals.
MARGIN_BEFORE_CHECKS = 2.0


def without_outliers(fitted: Fitted, margin: float = 1.0) -> Fitted:
    """Set aside spikes and stuck values on the fitted steps, and return the fit without them.

    A spike hides smaller ones and inflates the noise, so this is done up to four times. `margin` is
    a factor on how far out a spike must be.
    """
    for _ in range(MAX_PASSES):
        data = _set_outliers_aside(fitted.case, [_residual_tests_of(fitted)], margin)
        if data is fitted.case.data:
            break
        fitted = refit_edited_case(fitted, fitted.case.with_data(data))
    return fitted


def without_other_outliers(fitted: Fitted) -> Case:
    """Return the case without spikes and stuck values, after a fit to only a sample of its steps.

    The whole period is tested against that fit. If the fit used all steps, the case is unchanged.
    """
    case = fitted.case
    if len(fitted.steps) >= len(case.data.voltage_steps):
        return case
    windows_tests = (
        _test_residuals(case, state_on(fitted, steps), steps)
        for steps in windows(case, case.data.voltage_steps)
    )
    return case.with_data(_set_outliers_aside(case, windows_tests, 1.0))


@dataclass(frozen=True, eq=False)
class _ResidualTests:
    """The tests of single readings against a fit. Each list holds the voltages, then metered P."""

    steps: np.ndarray
    stuck: list[np.ndarray]
    sizes: list[np.ndarray]  # how far the other readings put each, in standard deviations
    limits: list[float]  # of a spike


@cached_per_object
def _residual_tests_of(fitted: Fitted) -> _ResidualTests:
    """Return the tests for spikes and stuck values on a fit's steps, cached for each fit."""
    return _test_residuals(fitted.case, fitted.fit, fitted.steps)


def _test_residuals(case: Case, fit: Fit, steps: np.ndarray) -> _ResidualTests:
    """Return the stuck readings, absolute normalised residuals and spike limits on these steps."""
    sizes = [np.abs(z) for z in _normalised_residuals(case, fit, fit.problem.errors, steps)]
    return _ResidualTests(
        steps, _find_stuck(case, fit, steps), sizes, [_spike_limit(z) for z in sizes]
    )


def _set_outliers_aside(
    case: Case, windows_tests: Iterable[_ResidualTests], margin: float
) -> Measurements:
    """Return the data with the stuck values and spikes that these tests show set aside.

    `margin` is a factor on the spike limits. The very same object is returned if there is no
    outlier.
    """
    data = case.data
    shapes = data.volts.shape, (len(data.times), len(data.loads))
    stuck, spikes = ([np.zeros(shape, bool) for shape in shapes] for _ in range(2))
    for tests in windows_tests:
        stuck[0][tests.steps], stuck[1][tests.steps] = tests.stuck
        spikes[0][tests.steps], spikes[1][tests.steps] = _find_spikes(tests, margin)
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


def _normalised_residuals(
    case: Case, fit: Fit, errors: ErrorModel, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the normalised residuals of the voltages and of the metered P.

    They are [step, voltage channel] and [step, load]. Each is the signed distance of a reading from
    what all other readings imply, in standard deviations, or 0 where there is no reading.
    """
    scales, count = fit.problem.scales, fit.problem.rows.voltages
    gain = errors.causes.power_gain[:, ::2]
    gradient = scales.restore(scales.times(errors.precision, fit.state.coefficients))
    share = scales.counts / fit.problem.steps
    volt_precision = share @ np.einsum("bmm->bm", errors.precision)[:, :count]
    power_precision = share @ ((errors.whitening @ gain) ** 2).sum(axis=1)
    metered = np.isfinite(case.data.power)[steps, ::2] & [bool(c.meter) for c in case.data.loads]
    per_volt = ((volt_precision + 1e-30) ** -0.5).astype(gradient.dtype)
    return (
        gradient[:, :count] * per_volt * ~fit.problem.missing[:, :count],
        gradient @ (gain / np.sqrt(power_precision + 1e-30)).astype(gradient.dtype) * metered,
    )


def _find_stuck(case: Case, fit: Fit, steps: np.ndarray) -> list[np.ndarray]:
    """Return masks of the stuck voltages, [step, channel], and of the stuck P, [step, load].

    Stuck means one value for six steps or more, longer than chance explains, while the model says
    that it should have moved. A P of zero never counts.
    """
    p_w = case.data.power[steps, ::2]
    is_repeat = [repeats(case.data.volts[steps]), repeats(p_w) & (p_w != 0)]
    masks, runs = (
        [np.zeros_like(same) for same in is_repeat],
        [has_run(same, STUCK_STEPS) for same in is_repeat],
    )
    for kind, (mask, repeated, columns) in enumerate(zip(masks, is_repeat, runs, strict=True)):
        if not columns.any():
            continue
        same = repeated[:, columns]
        lengths = run_sums(same)
        short = lengths < STUCK_STEPS
        usual = (same & short).sum(axis=0) / short.sum(axis=0).clip(1)
        # Allow one chance run in a hundred data sets, at twice the meter's usual rate of repeats.
        by_chance = np.log((2 * usual).clip(0.05, 1)) * (lengths - 1) > np.log(0.01 / mask.size)
        if (short | by_chance).all():
            continue
        # A meter that is stuck for long has been given a noise to match, so the usual one is used.
        errors = fit.problem.errors.with_median_variances()
        z = _normalised_residuals(case, fit, errors, steps)[kind][:, columns]
        # A meter that fits badly at other times too has another fault. Squares are capped at three
        # standard deviations, so that one spike does not condemn a run.
        squares = np.minimum(z**2, 9)
        elsewhere = (
            squares.sum(axis=0, where=short)
            / short.sum(axis=0).clip(1)
            * (short.mean(axis=0) > 0.9)
        )
        contradicted = run_sums(same, squares) > (2 + elsewhere.clip(1)) * lengths + 25
        mask[:, columns] = ~short & ~by_chance & contradicted
    return masks


def _find_spikes(tests: _ResidualTests, margin: float) -> list[np.ndarray]:
    """Return masks of the spikes in the voltages, [step, channel], and in P, [step, load].

    A spike is a normalised residual above `margin` times its limit, and not just the echo of a
    larger one beside it. Where one power explains a step clearly better than the worst voltage
    does, only that power can be blamed.
    """
    volt_z, power_z = tests.sizes
    limit, power_limit = (margin * limit for limit in tests.limits)
    if max(volt_z.max(), power_z.max(initial=0)) <= limit:
        return [np.zeros(z.shape, bool) for z in tests.sizes]
    worst_volt, worst_power = volt_z.max(axis=1), power_z.max(axis=1, initial=0)
    worst = np.pad(np.maximum(worst_volt, worst_power), 1)
    around = np.pad(volt_z, ((1, 1), (0, 0)))
    echo = ECHO_SHARE * np.maximum(worst_volt[:, None], np.maximum(around[:-2], around[2:]))
    volts, loads = (volt_z > limit) & (volt_z > echo), np.zeros(power_z.shape, bool)
    # The power must lead by 5% and by three standard deviations squared, since a voltage and its
    # meter's power leave much the same residuals.
    explains = worst_power**2 > worst_volt**2 * 1.05 + 9
    volts[explains] = False
    is_peak = worst_power > ECHO_SHARE * np.maximum(worst[:-2], worst[2:])
    if len(blamed := np.flatnonzero((worst_power > max(limit, power_limit)) & explains & is_peak)):
        loads[blamed, power_z[blamed].argmax(axis=1)] = True
    return [volts, loads]


def _spike_limit(size: np.ndarray) -> float:
    """Return the limit above which an absolute normalised residual is a spike.

    Heavy tails are noise too: the heavier the bulk of the residuals, the higher the limit. It is
    infinite for fewer than 50 readings, which do not show the tails.
    """
    read = size[size > 0].astype(np.float32)  # which sorts twice as fast
    if len(read) < 50:
        return np.inf
    read.sort()
    usual, high = (read[round(share * (len(read) - 1))] for share in (0.8, 0.97))
    # 1.28 is the 80th percentile of a Gaussian's size. The limit falls by a fifth at most, and
    # the tails' effect is capped so that many spikes cannot hide each other.
    return float(
        SPIKE_STD * max(usual / 1.28, 0.8) * np.clip(high / usual / GAUSSIAN_TAIL, 1, 1.7) ** 4
    )
