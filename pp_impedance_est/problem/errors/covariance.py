"""The error model: the covariance of the residuals in each band of time scales.

In band b, the residuals of all rows have the covariance

    C_b = sum over causes j of variance[b, j] d_j d_j'

where d_j is how cause j moves the rows: a meter's noise moves one, while current that nobody
measured reaches every meter through the same cables as the measured current does.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ...errors import ConvergenceError
from .causes import SOURCE_MODES, SOURCE_STD_PU, Causes, Kind
from .scales import BANDS

# A free source's standard deviation over the meters' noise. The variances then differ by 1e8, which
# frees the source and still leaves half of the digits for the Cholesky factor.
FREE_STD = 1e4


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The covariance of the residuals in each band of time scales, as a sum over error causes."""

    causes: Causes
    variance: np.ndarray  # [band, cause], relative to the usual one

    @classmethod
    def usual(cls, causes: Causes) -> ErrorModel:
        """Return the initial error model, in which every error source has its default variance."""
        return cls(causes, np.ones((BANDS, len(causes.kind))))

    def with_causes(self, causes: Causes) -> ErrorModel:
        """Return the error model with other error sources, as after a change of the network.

        Sources that both sets have keep their learnt variances, and new ones start at their
        default.
        """
        if causes is self.causes:
            return self
        if causes.kind is self.causes.kind:  # of the same case
            return ErrorModel(causes, self.variance)
        ids, old_ids = (c.owner * len(Kind) + c.kind for c in (causes, self.causes))
        if np.array_equal(ids, old_ids):
            return ErrorModel(causes, self.variance)
        variance = np.ones((BANDS, len(ids)))
        _, here, there = np.intersect1d(ids, old_ids, return_indices=True)
        variance[:, here] = self.variance[:, there]
        return ErrorModel(causes, variance)

    def with_median_variances(
        self, kinds: tuple[Kind, ...] = (Kind.NOISE, Kind.UNSEEN_CURRENT)
    ) -> ErrorModel:
        """Return a copy with each error source of these kinds at its kind's median variance.

        No single meter or customer then counts as noisy. The median is taken per time scale, of the
        variances relative to their defaults. Error sources whose variance is fixed at a huge value
        (`is_free`) stay as they are.
        """
        variance = self.variance.copy()
        for of_kind in (self.causes.of(kind) & ~self.causes.is_free for kind in kinds):
            variance[:, of_kind] = (
                np.median(variance[:, of_kind], axis=1, keepdims=True) if of_kind.any() else 0
            )
        return ErrorModel(self.causes, variance)

    def with_phases_together(self) -> ErrorModel:
        """Return the error model with a much larger variance for the source voltage's common mode.

        That voltage then moves far more on all phases at once than on each alone. Only the time
        scales on which it is unconstrained are changed.
        """
        together, variance = self.causes.of(Kind.SOURCE_TOGETHER), self.variance.copy()
        # Five times as much, the ratio between the modes in SOURCE_STD_PU.
        variance[:, together] += (5 * self._free_source_std[:, None] / SOURCE_STD_PU[0]) ** 2
        return ErrorModel(self.causes, variance)

    def free_source_penalty(self, band: int, coefficients: np.ndarray) -> float:
        """Return the negative log likelihood, per coefficient, of the fitted source voltage.

        Where a wavelet `band` leaves that voltage unconstrained, it absorbs residuals at no cost.
        Adding the result to `half_log_det` treats it instead as Gaussian, with the covariance
        estimated from the residuals' Haar `coefficients` [coefficient, measured quantity]. The
        result is 0 in any other band, and for a fixed source voltage.
        """
        moves = coefficients @ (self.causes.free_source.T @ self.source_filter[band]).T
        count, noise_pu = moves.shape[1], self._free_source_std[band] / FREE_STD
        if not count or not noise_pu:
            return 0.0
        covariance = (np.eye(count) + moves.T @ moves / noise_pu**2) / len(moves)
        unit = np.log(self._noise_std[band] / FREE_STD)
        return float(np.linalg.slogdet(covariance)[1] / 2 + count * (unit + 0.5))

    @cached_property
    def _noise_std(self) -> np.ndarray:
        """Return, by wavelet band, the root mean square of the voltmeters' noise, in volts."""
        return np.sqrt(self.variance @ self.causes.mean_noise_variance)

    @cached_property
    def _free_source_std(self) -> np.ndarray:
        """Return, by wavelet band, the huge standard deviation that leaves the source voltage free.

        It is in per unit, and 0 in the bands where that voltage is not left free.
        """
        return self._noise_std * (FREE_STD / self.causes.volt_per_unit * self.causes.free_bands)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Return [wavelet band, quantity, quantity]: the covariance C of the readings' residuals.

        Combinations of quantities that no meter reads have no residual, and get a unit variance.
        """
        causes = self.causes
        covariance = self._free_source_std[:, None, None] ** 2 * causes.free_covariance
        covariance += causes.unread
        gains = causes.gain * np.sqrt(self.variance)[:, None]
        covariance += gains @ gains.transpose(0, 2, 1)  # in this form BLAS works out one triangle
        return covariance

    @cached_property
    def whitening(self) -> np.ndarray:
        """Return, by wavelet band, C^(-1/2), which makes residuals independent, of variance 1."""
        return self.whitening_of(self.covariance)

    def whitening_of(self, covariance: np.ndarray) -> np.ndarray:
        """Return the inverse Cholesky factor of the residuals' `covariance` in each wavelet band.

        Bands that are too fast to be used, and quantities that no meter reads, get zeros.
        """
        causes, roots = self.causes, np.zeros(covariance.shape)
        for band in range(causes.first_band, BANDS):
            roots[band] = _inverse_root(covariance[band])
        return roots @ causes.averaging if np.count_nonzero(causes.unread) else roots

    @cached_property
    def max_weight_per_volt(self) -> float:
        """Return the largest weight that the whitening puts on any voltage residual, in 1/V."""
        voltages = len(self.causes.gain) - np.count_nonzero(self.causes.of(Kind.FLOW_NOISE))
        return float(np.abs(self.whitening[:, :, :voltages]).max(initial=1e-3))

    @cached_property
    def whitened_gain(self) -> np.ndarray:
        """Return each error source's effect on the whitened residuals, C^(-1/2) d.

        The result is [wavelet band, residual, error source].
        """
        return self.whitening @ self.causes.gain

    @cached_property
    def cause_precision(self) -> np.ndarray:
        """Return [wavelet band, error source]: how precisely the readings determine each error.

        That is d' C^-1 d, where d is its effect on the readings and C the residuals' covariance.
        """
        return np.einsum("bmj,bmj->bj", self.whitened_gain, self.whitened_gain)

    @cached_property
    def precision(self) -> np.ndarray:
        """Return, by wavelet band, the inverse of the residuals' covariance matrix."""
        return self.whitening.transpose(0, 2, 1) @ self.whitening

    @cached_property
    def half_log_det(self) -> np.ndarray:
        """Return, by wavelet band, half the log determinant of the residuals' covariance.

        This is the Gaussian likelihood's normalising term per coefficient, which penalises large
        variances. The arbitrary variance of an unconstrained source voltage does not count. Bands
        that are too fast to be used have 0.
        """
        halves = np.linalg.slogdet(self.covariance)[1] / 2
        # A free source's variance is an arbitrary multiple of the noise, so it must not count.
        free = self.causes.free_source.shape[1] * self.causes.free_bands
        halves -= free * np.log(self._noise_std)
        # Rows that are one reading count once.
        shares = self.causes.averaging.diagonal()
        halves += shares[shares > 0] @ np.log(shares[shares > 0]) / 2
        return halves * (np.arange(BANDS) >= self.causes.first_band)

    @cached_property
    def source_filter(self) -> np.ndarray:
        """Return the Wiener filter that estimates the source voltage's change from the residuals.

        It is [wavelet band, phase, measured quantity], and gives per unit. Bands that are too fast
        for the fit get an unweighted least-squares map instead.
        """
        causes = self.causes
        is_source = causes.of(Kind.SOURCE_TOGETHER, Kind.SOURCE_APART)
        variance = self.variance[:, is_source] * causes.usual_std[is_source] ** 2
        covariance = (SOURCE_MODES * variance[:, None]) @ SOURCE_MODES.T
        free = causes.free_source @ causes.free_source.T
        covariance += self._free_source_std[:, None, None] ** 2 * free
        filters = covariance @ causes.source_gain.T @ self.precision
        filters[: causes.first_band] = self.source_level
        return filters

    @property
    def source_level(self) -> np.ndarray:
        """Return the least-squares map from time-averaged residuals to the source's mean voltage.

        It is [phase, measured quantity], gives a change in per unit, and leaves the smallest
        constant offsets to the voltmeters.
        """
        return self.causes.source_level

    def noise_volt(self, counts: np.ndarray) -> np.ndarray:
        """Return, for each measured voltage, the standard deviation of its meter's noise.

        The wavelet bands' variances are averaged, weighted by their `counts` of Haar coefficients.
        """
        counts = counts + 1e-9
        counts[: self.causes.first_band] = 1e-9
        return np.sqrt(self.causes.noise_variance @ (counts @ self.variance) / counts.sum())


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Return the inverse of a covariance's lower Cholesky factor.

    The diagonal is enlarged slightly if needed. Raise ConvergenceError if that does not help.
    """
    for jitter in (0.0, 1e-12, 1e-8):  # a free source beside exact readings costs digits
        jittered = covariance + jitter * np.diag(covariance.diagonal()) if jitter else covariance
        root, failed = dpotrf(jittered, lower=True)
        if not failed:
            return dtrtri(root, lower=True)[0]
    raise ConvergenceError("The readings' errors could not be modelled. Check their units.")
