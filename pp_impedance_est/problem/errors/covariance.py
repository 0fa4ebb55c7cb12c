"""The error model: all that moves a reading besides the metered demand.

In band b of time scales, the residuals of all rows have the covariance

    C_b = sum over causes j of variance[b, j] d_j d_j'

where d_j is how cause j moves the rows: a meter's own noise moves one, while current that nobody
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

FREE_STD = 1e4  # times the meters' noise; a source with this deviation is as good as free


@dataclass(frozen=True, eq=False)
class ErrorModel:
    causes: Causes
    variance: np.ndarray  # [band, cause], relative to the usual one

    @classmethod
    def usual(cls, causes: Causes) -> ErrorModel:
        return cls(causes, np.ones((BANDS, len(causes.kind))))

    def with_causes(self, causes: Causes) -> ErrorModel:
        """What has been learnt, carried over to other impedances or another network."""
        if causes is self.causes:
            return self
        if causes.kind is self.causes.kind:  # of the same case
            return ErrorModel(causes, self.variance)
        names, old = (c.owner * len(Kind) + c.kind for c in (causes, self.causes))
        if np.array_equal(names, old):
            return ErrorModel(causes, self.variance)
        variance = np.ones((BANDS, len(names)))
        _, here, there = np.intersect1d(names, old, return_indices=True)
        variance[:, here] = self.variance[:, there]
        return ErrorModel(causes, variance)

    def levelled(self, kinds: tuple[Kind, ...] = (Kind.NOISE, Kind.UNSEEN_CURRENT)) -> ErrorModel:
        """With every cause of these kinds as quiet as the usual one."""
        variance = self.variance.copy()
        for own in (self.causes.of(kind) & ~self.causes.is_free for kind in kinds):
            variance[:, own] = (
                np.median(variance[:, own], axis=1, keepdims=True) if own.any() else 0
            )
        return ErrorModel(self.causes, variance)

    def with_phases_together(self) -> ErrorModel:
        """A free source that moves far more on all phases at once than on each alone."""
        together, variance = self.causes.of(Kind.SOURCE_TOGETHER), self.variance.copy()
        variance[:, together] += (5 * self._free_source_std[:, None] / SOURCE_STD_PU[0]) ** 2
        return ErrorModel(self.causes, variance)

    def free_source_price(self, band: int, coefficients: np.ndarray) -> float:
        """To add to `log_std`, were the free source given the covariance that it shows here."""
        moves = coefficients @ (self.causes.free_source.T @ self.source_filter[band]).T
        count, noise_pu = moves.shape[1], self._free_source_std[band] / FREE_STD
        if not count or not noise_pu:
            return 0.0
        covariance = (np.eye(count) + moves.T @ moves / noise_pu**2) / len(moves)
        unit = np.log(self._noise_std[band] / FREE_STD)
        return float(np.linalg.slogdet(covariance)[1] / 2 + count * (unit + 0.5))

    @cached_property
    def _noise_std(self) -> np.ndarray:
        """By band: the noise of the usual voltmeter, in volts."""
        noise = self.causes.of(Kind.NOISE)
        return np.sqrt(self.variance @ (noise * self.causes.usual_std**2) / np.count_nonzero(noise))

    @cached_property
    def _free_source_std(self) -> np.ndarray:
        """By band, per unit."""
        return self._noise_std * (FREE_STD / self.causes.volt_per_unit * self.causes.free_bands)

    @cached_property
    def covariance(self) -> np.ndarray:
        """[band, row, row]. What `averaging` takes away gets a unit variance, and no residual."""
        causes, free = self.causes, self.causes.free_gain
        covariance = (causes.gain * self.variance[:, None]) @ causes.gain.T
        covariance += self._free_source_std[:, None, None] ** 2 * (free @ free.T)
        return covariance + causes.unread

    @cached_property
    def whitening(self) -> np.ndarray:
        """[band, row, row]: turns residuals into independent ones of unit variance."""
        return self.whitening_of(self.covariance)

    def whitening_of(self, covariance: np.ndarray) -> np.ndarray:
        causes, roots = self.causes, np.zeros(covariance.shape)
        for band in range(causes.first_band, BANDS):
            roots[band] = _inverse_root(covariance[band])
        return roots @ causes.averaging if np.count_nonzero(causes.unread) else roots

    @cached_property
    def sharpest(self) -> float:
        """Return the largest weight on any voltage, per volt."""
        voltages = len(self.causes.gain) - np.count_nonzero(self.causes.of(Kind.FLOW_NOISE))
        return float(np.abs(self.whitening[:, :, :voltages]).max(initial=1e-3))

    @cached_property
    def whitened_gain(self) -> np.ndarray:
        """[band, row, cause]"""
        return self.whitening @ self.causes.gain

    @cached_property
    def sharpness(self) -> np.ndarray:
        """[band, cause]: d' W d, the precision with which the readings see each cause."""
        return np.einsum("bmj,bmj->bj", self.whitened_gain, self.whitened_gain)

    @cached_property
    def precision(self) -> np.ndarray:
        return self.whitening.transpose(0, 2, 1) @ self.whitening

    @cached_property
    def log_std(self) -> np.ndarray:
        """By band: half the log determinant of the covariance, the price of a wide model."""
        halves = np.linalg.slogdet(self.covariance)[1] / 2
        # A free source is nobody's claim about the readings, whatever number stands for it.
        free = self.causes.free_source.shape[1] * self.causes.free_bands
        halves -= free * np.log(self._noise_std)
        # Rows that are one reading count once.
        shares = self.causes.averaging.diagonal()
        halves += shares[shares > 0] @ np.log(shares[shares > 0]) / 2
        return halves * (np.arange(BANDS) >= self.causes.first_band)

    @cached_property
    def source_filter(self) -> np.ndarray:
        """[band, phase, row]: the source's expected move, per unit, given the residuals."""
        causes = self.causes
        own = causes.of(Kind.SOURCE_TOGETHER, Kind.SOURCE_APART)
        variance = self.variance[:, own] * causes.usual_std[own] ** 2
        covariance = (SOURCE_MODES * variance[:, None]) @ SOURCE_MODES.T
        free = causes.free_source @ causes.free_source.T
        covariance += self._free_source_std[:, None, None] ** 2 * free
        found = covariance @ causes.source_gain.T @ self.precision
        found[: causes.first_band] = self.source_level
        return found

    @property
    def source_level(self) -> np.ndarray:
        """[phase, row]: the source that leaves the smallest offsets to the voltmeters."""
        return self.causes.source_level

    def noise_volt(self, counts: np.ndarray) -> np.ndarray:
        """By voltage row: each meter's own noise, given the coefficients in each band."""
        causes, own = self.causes, self.causes.of(Kind.NOISE)
        counts = counts * (np.arange(BANDS) >= causes.first_band) + 1e-9
        variance = causes.gain[:, own] ** 2 @ (counts @ self.variance[:, own] / counts.sum())
        return np.sqrt(variance[: len(variance) - np.count_nonzero(causes.of(Kind.FLOW_NOISE))])


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    for nudge in (0.0, 1e-12, 1e-8):  # a free source beside exact readings costs digits
        nudged = covariance + nudge * np.diag(covariance.diagonal()) if nudge else covariance
        root, failed = dpotrf(nudged, lower=True)
        if not failed:
            return dtrtri(root, lower=True)[0]
    raise ConvergenceError("The readings' errors could not be modelled. Check their units.")
