"""Learns the variances of the error model from a fit's residuals."""

from __future__ import annotations

import numpy as np

from ..engines.native.solver import Fit
from ..engines.qp import semidefinite_root
from ..meters.bound.columns import median
from ..problem.case import Case
from ..problem.errors.causes import Causes, Kind
from ..problem.errors.covariance import ErrorModel
from .memory import cached_per_object

# Gaussian noise hardly ever goes further, so what does is a spike, and counts as no more than this.
CLIPPED_STD = 4.0
# No meter is more precise, and exact readings would otherwise get infinite weights.
MIN_NOISE_PU = 1e-6
# Relative to the usual variance. The update multiplies, so a variance near 0 could never grow
# again, and an unbounded one would cost the covariance its digits.
MIN_VARIANCE, MAX_VARIANCE = 1e-3, 1e8
# What the prior is worth in readings: that a meter's noise is like the others', that another
# cause is like the others of its kind, and that a cause has the spectrum of its kind.
# Meters are much alike and so are spectra, while unseen demand differs widely between homes.
LIKE_OTHER_METERS, LIKE_ITS_KIND, LIKE_ITS_SPECTRUM = 10.0, 2.0, 30.0
# A change of a precision by less than this logarithm, a tenth, hardly moves a fit.
SETTLED_LOG_CHANGE = 0.1


def learn_error_model(
    case: Case, fit: Fit, sweeps: int, fixed_kinds: tuple[Kind, ...] = ()
) -> ErrorModel:
    """Return the error model whose variances maximise the likelihood of the fit's residuals.

    It takes up to `sweeps` steps of the fixed point of Fellner and Schall (1986, 1991),

      variance <- variance * (d' W S W d) / (d' W d)

    with d an error source's effect on the readings, S the residuals' covariance and W the model's
    precision. There is a variance for each error source, such as one meter's noise, and each time
    scale. Each is shrunk toward that error source's overall size times the spectrum of its kind,
    and kept within bounds. Error sources of the `fixed_kinds` keep their variances.
    """
    problem = fit.problem
    errors, counts = problem.errors, problem.scales.counts
    roots, pools = _scatter_roots(fit), _pools(case, errors.causes)
    # Gaps and the fitted impedances leave less in the residuals than there was.
    kept = problem.mean_cause_precision / np.maximum(errors.cause_precision, 1e-300)
    readings = max(int(np.count_nonzero(fit.state.whitened)), 1)
    used = min(len(fit.theta), 2 * problem.rows.voltages) / readings
    expected = counts[:, None] * kept * max(1 - used, 0.2)
    for _ in range(sweeps):
        before, gain, precision = errors, errors.whitened_gain, errors.cause_precision
        seen = np.zeros(precision.shape)
        for band, root in roots.items():
            scores = root @ errors.whitening[band].T @ gain[band]
            seen[band] = np.einsum("nj,nj->j", scores, scores)
        sum_squares = errors.variance**2 * seen
        freedom = errors.variance * precision * expected
        variance = pools.pooled(errors.variance, sum_squares, freedom)
        if fixed_kinds:
            variance = np.where(errors.causes.of(*fixed_kinds), errors.variance, variance)
        errors = ErrorModel(errors.causes, variance.clip(pools.floor, MAX_VARIANCE))
        if largest_log_change(before.cause_precision, errors.cause_precision) < SETTLED_LOG_CHANGE:
            break
    return errors


def largest_log_change(before: np.ndarray, after: np.ndarray) -> float:
    """Return the largest |log(after / before)| between two tables of precisions.

    They are [time scale, error source]. Entries that are negligible in `before` are left out.
    """
    positive = before[before > 0]
    seen = before > (1e-6 * _median(positive) if len(positive) else 0)
    return float(np.abs(np.log((after[seen] + 1e-300) / before[seen])).max(initial=0))


def _scatter_roots(fit: Fit) -> dict[int, np.ndarray]:
    """Return, by wavelet band, a matrix R whose R' R is the scatter sum(r r') of a fit's residuals.

    It is [row, reading], with no more rows than readings. Spikes are clipped first, so that they do
    not inflate the learnt variances.
    """
    errors, state = fit.problem.errors, fit.state
    roots = {}
    for band, in_band in fit.problem.scales.bands():
        whitened, residual = state.whitened[in_band], state.coefficients[in_band].astype(float)
        if len(whitened) >= 20:  # fewer give no 90th percentile
            size = np.abs(whitened.T, order="C", dtype=np.float32)
            size.sort()
            usual = size[:, int(0.9 * len(whitened))] / 1.645  # the std, if they are normal
            middle = np.sort(usual)[(len(usual) - 1) // 2 : len(usual) // 2 + 1]
            limit = CLIPPED_STD * np.maximum(usual, (middle[0] + middle[-1]) / 2)
            if (size[:, -1] > limit).any():
                excess = whitened - whitened.clip(-limit, limit)
                residual = residual - excess @ (errors.whitening[band] @ errors.covariance[band])
        is_tall = len(residual) > residual.shape[1]
        roots[band] = semidefinite_root(residual.T @ residual) if is_tall else residual
    return roots


class _Pools:
    """The causes of error whose variances are learnt, grouped by kind so that they share evidence.

    It must not refer to the case, under which it is cached.
    """

    def __init__(self, case: Case, causes: Causes) -> None:
        """Group the error sources (`causes`) by kind, so that their variances share evidence.

        Kinds are meter noise, unmetered current and so on. Error sources with a fixed variance are
        left out. Each one's smallest allowed variance is stored.
        """
        self.floor, self.learnt = _min_variances(case, causes), np.flatnonzero(~causes.is_free)
        self.at_least_usual = _no_better_than_class(case, causes)[self.learnt]
        kinds, self.pool = np.unique(causes.kind[self.learnt], return_inverse=True)
        self.member = (self.pool[:, None] == np.arange(len(kinds))) * 1.0  # [cause, pool]
        self.is_noise = kinds == Kind.NOISE
        self.alike = np.where(self.is_noise, LIKE_OTHER_METERS, LIKE_ITS_KIND)[self.pool]
        counts = np.bincount(self.pool)
        self._middle = np.cumsum(counts) - counts + np.array([counts // 2, (counts - 1) // 2])

    def pooled(
        self, variance: np.ndarray, sum_squares: np.ndarray, freedom: np.ndarray
    ) -> np.ndarray:
        """Return new error variances, each shrunk toward those of error sources of its kind.

        All tables are [wavelet band, error source]. `variance` has the present ones, and
        `sum_squares / freedom` each one's separate estimate, with `freedom` its degrees of freedom.
        Error sources whose variance is not learnt get 1.
        """
        now, squares, dof = (
            table.take(self.learnt, 1) for table in (variance, sum_squares, freedom)
        )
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
        # A cause that few readings show has no size to trust, so it is shrunk less toward it.
        prior_dof = LIKE_ITS_SPECTRUM * np.minimum(readings / 300, 1) + 1e-9
        pooled = np.ones(variance.shape)
        pooled[:, self.learnt] = np.maximum(
            (squares + prior_dof * centre) / (dof + prior_dof), centre * self.at_least_usual
        )
        return pooled

    def _medians(self, values: np.ndarray) -> np.ndarray:
        """Return the median of positive `values` over each kind of error source, row by row.

        `values` is [n, error source], and the result is [n, kind].
        """
        order = np.lexsort((values, self.pool[None].repeat(len(values), 0)))
        middle = values[np.arange(len(values))[:, None, None], order[:, self._middle]]
        return np.sqrt(middle[:, 0] * middle[:, 1])


def _pools(case: Case, causes: Causes) -> _Pools:
    """Return the helper that shrinks the variances of like error sources toward each other.

    It groups the error sources (`causes`) by kind, such as meter noise or unmetered current. It is
    built once and cached for this `case`.
    """
    cache, key = _pool_cache(case), causes.kind.tobytes() + causes.usual_std.tobytes()
    if key not in cache:
        cache[key] = _Pools(case, causes)
    return cache[key]


@cached_per_object
def _pool_cache(case: Case) -> dict[bytes, _Pools]:
    """Return the cache of this network's groupings of error sources by kind (`_Pools`).

    It is a dictionary, empty at first, keyed by their kinds and default standard deviations.
    """
    return {}


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median of positive values along the first axis; NumPy's is slow on small arrays.

    Of an even count, it is the geometric mean of the middle two.
    """
    ordered = np.sort(values, axis=0)
    return np.sqrt(ordered[len(values) // 2] * ordered[(len(values) - 1) // 2])


def _no_better_than_class(case: Case, causes: Causes) -> np.ndarray:
    """Return a mask of the error sources that are the noise of a less accurate voltmeter.

    The user gave such a meter a worse accuracy class than the rest. Its noise variance, relative to
    that class, is never learnt to be smaller than that of the typical meter.
    """
    stated = np.zeros(len(causes.kind), bool)
    stated[causes.of(Kind.NOISE)] = case.noise.stated_worse[causes.owner[causes.of(Kind.NOISE)]]
    return stated


def _min_variances(case: Case, causes: Causes) -> np.ndarray:
    """Return the smallest variance that each error source may get, relative to its default one.

    For a voltmeter's noise, that is about the variance of its rounding.
    """
    is_noise = causes.of(Kind.NOISE)
    quietest_volt = np.maximum(
        MIN_NOISE_PU * case.data.nominal_volt, 0.9 * case.noise.rounding_volt
    )
    relative = (quietest_volt[causes.owner[is_noise]] / causes.usual_std[is_noise]) ** 2
    floor = np.full(len(is_noise), MIN_VARIANCE * min(median(relative), 1))
    floor[is_noise] = relative
    floor[causes.of(Kind.FLOW_NOISE)] = 0.1  # a third of the std of its class
    floor[causes.of(Kind.GUESSED_POWER)] = MIN_VARIANCE
    return floor
