"""Learns the error model from a fit's residuals."""

from __future__ import annotations

import numpy as np

from ..engines.native.solver import Fit
from ..problem.case import Case
from ..problem.errors.causes import Causes, Kind
from ..problem.errors.covariance import ErrorModel
from .memory import remembered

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
    scatter, pools = _scatter(fit), _pools(case, errors.causes)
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
        variance = pools.pooled(errors.variance, found, freedom)
        if held:
            variance = np.where(errors.causes.of(*held), errors.variance, variance)
        errors = ErrorModel(errors.causes, variance.clip(pools.floor, LARGEST))
        if moved(before.sharpness, errors.sharpness) < SETTLED:
            break
    return errors


def moved(before: np.ndarray, after: np.ndarray) -> float:
    """The largest change between two tables of sharpness, as a logarithm."""
    positive = before[before > 0]
    seen = before > (1e-6 * _median(positive) if len(positive) else 0)
    return float(np.abs(np.log((after[seen] + 1e-300) / before[seen])).max(initial=0))


def _scatter(fit: Fit) -> np.ndarray:
    """[band, row, row]: sums of products of the residuals, with spikes cut down."""
    errors, state = fit.problem.errors, fit.state
    scatter = np.zeros(errors.covariance.shape)
    for band, own in fit.problem.scales.bands():
        whitened, residual = state.whitened[own], state.coefficients[own]
        if len(whitened) >= 20:
            size = np.abs(whitened.T, order="C", dtype=np.float32)
            size.sort()
            usual = size[:, int(0.9 * len(whitened))] / 1.645
            middle = np.sort(usual)[(len(usual) - 1) // 2 : len(usual) // 2 + 1]
            limit = CLIPPED_STD * np.maximum(usual, (middle[0] + middle[-1]) / 2)
            if (size[:, -1] > limit).any():
                excess = whitened - whitened.clip(-limit, limit)
                residual = residual - excess @ (errors.whitening[band] @ errors.covariance[band])
        scatter[band] = residual.T @ residual
    return scatter


class _Pools:
    """The causes that are learnt, by kind. It must not refer to the case."""

    def __init__(self, case: Case, causes: Causes) -> None:
        self.floor, self.learnt = _floor(case, causes), np.flatnonzero(~causes.is_free)
        self.at_least_usual = _no_better_than_class(case, causes)[self.learnt]
        kinds, self.pool = np.unique(causes.kind[self.learnt], return_inverse=True)
        self.member = (self.pool[:, None] == np.arange(len(kinds))) * 1.0  # [cause, pool]
        self.is_noise = kinds == Kind.NOISE
        self.alike = np.where(self.is_noise, LIKE_OTHER_METERS, LIKE_ITS_KIND)[self.pool]
        counts = np.bincount(self.pool)
        self._middle = np.cumsum(counts) - counts + np.array([counts // 2, (counts - 1) // 2])

    def pooled(self, variance: np.ndarray, found: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """Return the new variances, where found / freedom is each one's own estimate and `freedom`
        the readings behind it."""
        now, squares, dof = (table.take(self.learnt, 1) for table in (variance, found, freedom))
        # The usual cause is the median one, so that a few bad meters do not taint the rest.
        usual = self._medians(now)
        size = np.exp(np.log(now / usual[:, self.pool]).sum(axis=0) / len(now))
        size /= self._medians(size[None])[0, self.pool]
        by_band, band_dof = (squares / size) @ self.member, dof @ self.member
        # Where a band shows little, it keeps what it has; a noise is then like that in the others.
        overall = (by_band.sum(axis=0) + 0.1 * _median(usual)) / (band_dof.sum(axis=0) + 0.1)
        usual = np.where(self.is_noise, overall, usual)
        spectrum, readings = ((by_band + 2 * usual) / (band_dof + 2))[:, self.pool], dof.sum(axis=0)
        size = ((squares / spectrum).sum(axis=0) + self.alike) / (readings + self.alike)
        centre = spectrum * np.maximum(size, self.at_least_usual)
        worth = LIKE_ITS_SPECTRUM * np.minimum(readings / 300, 1) + 1e-9
        pooled = np.ones(variance.shape)
        pooled[:, self.learnt] = np.maximum(
            (squares + worth * centre) / (dof + worth), centre * self.at_least_usual
        )
        return pooled

    def _medians(self, values: np.ndarray) -> np.ndarray:
        """Return [row, pool]: the medians of positive values, [row, cause]."""
        order = np.lexsort((values, self.pool[None].repeat(len(values), 0)))
        middle = values[np.arange(len(values))[:, None, None], order[:, self._middle]]
        return np.sqrt(middle[:, 0] * middle[:, 1])


def _pools(case: Case, causes: Causes) -> _Pools:
    known, key = _known_pools(case), causes.kind.tobytes() + causes.usual_std.tobytes()
    if key not in known:
        known[key] = _Pools(case, causes)
    return known[key]


@remembered
def _known_pools(case: Case) -> dict[bytes, _Pools]:
    return {}


def _median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, of positive values; NumPy's own is slow on small arrays."""
    ordered = np.sort(values, axis=0)
    return np.sqrt(ordered[len(values) // 2] * ordered[(len(values) - 1) // 2])


def _no_better_than_class(case: Case, causes: Causes) -> np.ndarray:
    stated = np.zeros(len(causes.kind), bool)
    stated[causes.of(Kind.NOISE)] = case.noise.stated_worse[causes.owner[causes.of(Kind.NOISE)]]
    return stated


def _floor(case: Case, causes: Causes) -> np.ndarray:
    own = causes.of(Kind.NOISE)
    quietest_volt = np.maximum(QUIETEST_PU * case.data.nominal_volt, 0.9 * case.noise.rounding_volt)
    relative = (quietest_volt[causes.owner[own]] / causes.usual_std[own]) ** 2
    floor = np.full(len(own), SMALLEST * min(np.median(relative), 1))
    floor[own] = relative
    floor[causes.of(Kind.FLOW_NOISE)] = 0.1
    floor[causes.of(Kind.GUESSED_POWER)] = SMALLEST
    return floor
