"""Learns the error model from a fit's residuals."""

from __future__ import annotations

import numpy as np

from ..engines.native.solver import Fit
from ..problem.case import Case
from ..problem.errors.causes import Kind
from ..problem.errors.covariance import ErrorModel

CLIPPED_STD = 4.0  # a spike counts as no more than this
QUIETEST_PU = 1e-6  # no meter is taken to be sharper
SMALLEST, LARGEST = 1e-3, 1e8  # variance, relative to the usual one
# What the prior is worth in readings: that a meter's noise is like the others', that another
# cause is like the others of its kind, and that a cause has the spectrum of its kind.
LIKE_OTHER_METERS, LIKE_ITS_KIND, LIKE_ITS_SPECTRUM = 10.0, 2.0, 30.0
SETTLED = 0.1  # change in the logarithm of any cause's precision


def learnt_errors(case: Case, fit: Fit, sweeps: int, held: tuple[Kind, ...] = ()) -> ErrorModel:
    """Maximises the likelihood by the fixed point of Fellner and Schall (1986, 1991):

    variance <- variance * (d' W S W d) / (d' W d), with S the residuals' covariance and W the
    model's precision. Each variance is drawn to a size of its own times the spectrum of its kind.
    Causes of the `held` kinds keep theirs.
    """
    problem = fit.problem
    errors, counts = problem.errors, problem.scales.counts
    floor = _floor(case, errors)
    scatter, stated = _scatter(fit), _no_better_than_class(case, errors)
    # Gaps and the fitted impedances leave less in the residuals than there was.
    kept = problem.mean_sharpness / np.maximum(errors.sharpness, 1e-300)
    readings = max(int(np.count_nonzero(fit.state.whitened)), 1)
    used = min(len(fit.theta), 2 * problem.rows.voltages) / readings
    expected = counts[:, None] * kept * max(1 - used, 0.2)
    for _ in range(sweeps):
        before, gain, sharpness = errors, errors.whitened_gain, errors.sharpness
        whitened = errors.whitening @ scatter @ errors.whitening.transpose(0, 2, 1)
        seen = np.einsum("bmj,bmj->bj", gain, whitened @ gain)
        found = errors.variance**2 * seen
        freedom = errors.variance * sharpness * expected
        variance = _pooled(errors, found, freedom, stated)
        variance = np.where(np.isin(errors.causes.kind, held), errors.variance, variance)
        errors = ErrorModel(errors.causes, variance.clip(floor, LARGEST))
        if moved(before.sharpness, errors.sharpness) < SETTLED:
            break
    return errors


def moved(before: np.ndarray, after: np.ndarray) -> float:
    """The largest change between two tables of sharpness, as a logarithm."""
    seen = before > 1e-6 * np.median(before[before > 0]) if before.any() else before > 0
    return float(np.abs(np.log((after[seen] + 1e-300) / before[seen])).max(initial=0))


def _scatter(fit: Fit) -> np.ndarray:
    """[band, row, row]: sums of products of the residuals, with spikes cut down."""
    errors, state = fit.problem.errors, fit.state
    scatter = np.zeros_like(errors.covariance)
    for band, own in fit.problem.scales.bands():
        whitened, residual = state.whitened[own], state.coefficients[own]
        if len(whitened) >= 20:
            size = np.abs(whitened)
            usual = np.partition(size, int(0.9 * len(size)), axis=0)[int(0.9 * len(size))] / 1.645
            limit = CLIPPED_STD * np.maximum(usual, np.median(usual))
            excess = whitened - whitened.clip(-limit, limit)
            residual = residual - excess @ (errors.whitening[band] @ errors.covariance[band])
        scatter[band] = residual.T @ residual
    return scatter


def _pooled(
    errors: ErrorModel, found: np.ndarray, freedom: np.ndarray, at_least_usual: np.ndarray
) -> np.ndarray:
    """found / freedom is a variance's own estimate, and `freedom` the readings behind it."""
    variance = np.ones_like(errors.variance)
    for kind in np.unique(errors.causes.kind):
        own = (errors.causes.kind == kind) & ~errors.causes.is_free
        now, squares, dof = errors.variance[:, own], found[:, own], freedom[:, own]
        alike = LIKE_OTHER_METERS if kind == Kind.NOISE else LIKE_ITS_KIND
        # The usual cause is the median one, so that a few bad meters do not taint the rest.
        usual = _median(now.T)
        size = np.exp(np.log(now / usual[:, None]).mean(axis=0))
        size /= _median(size)
        by_band, band_dof = (squares / size).sum(axis=1), dof.sum(axis=1)
        # Where a band shows little, it keeps what it has; a noise is then like that in the others.
        if kind == Kind.NOISE:
            usual = (by_band.sum() + 0.1 * _median(usual)) / (band_dof.sum() + 0.1)
        spectrum = (by_band + 2 * usual) / (band_dof + 2)
        size = ((squares / spectrum[:, None]).sum(axis=0) + alike) / (dof.sum(axis=0) + alike)
        size = np.where(at_least_usual[own], np.maximum(size, 1), size)
        centre = spectrum[:, None] * size
        worth = LIKE_ITS_SPECTRUM * np.minimum(dof.sum(axis=0) / 300, 1) + 1e-9
        variance[:, own] = (squares + worth * centre) / (dof + worth)
        variance[:, own] = np.where(
            at_least_usual[own], np.maximum(variance[:, own], centre), variance[:, own]
        )
    return variance


def _median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, of positive values; NumPy's own is slow on small arrays."""
    ordered = np.sort(values, axis=0)
    return np.sqrt(ordered[len(values) // 2] * ordered[(len(values) - 1) // 2])


def _no_better_than_class(case: Case, errors: ErrorModel) -> np.ndarray:
    causes = errors.causes
    stated = np.zeros(len(causes.kind), bool)
    stated[causes.of(Kind.NOISE)] = case.noise.stated_worse[causes.owner[causes.of(Kind.NOISE)]]
    return stated


def _floor(case: Case, errors: ErrorModel) -> np.ndarray:
    causes = errors.causes
    own = causes.of(Kind.NOISE)
    quietest_volt = np.maximum(QUIETEST_PU * case.data.nominal_volt, 0.9 * case.noise.rounding_volt)
    relative = (quietest_volt[causes.owner[own]] / causes.usual_std[own]) ** 2
    floor = np.full(len(own), SMALLEST * min(np.median(relative), 1))
    floor[own] = relative
    floor[causes.of(Kind.FLOW_NOISE)] = 0.1
    floor[causes.of(Kind.GUESSED_POWER)] = SMALLEST
    return floor
