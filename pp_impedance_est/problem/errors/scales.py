"""The Haar transform, which splits a series of readings by time scale.

Errors that persist, drift or flicker are far from independent from step to step, but their Haar
coefficients nearly are. Each band of time scales can therefore have a separate covariance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

# The first level of each band. A coefficient of level n is the difference between the halves of a
# span of 2^n steps. Each level has half as many as the one before, so the slow levels share bands,
# to have enough coefficients to learn variances from.
FIRST_LEVELS = (1, 2, 3, 4, 6)
BANDS = len(FIRST_LEVELS)
BAND_SHARES = -np.diff(0.5 ** (np.r_[FIRST_LEVELS, np.inf] - 1))  # of all coefficients, by band


@dataclass(frozen=True, eq=False)
class Scales:
    """An orthonormal Haar transform over time, with the fastest band first.

    The mean is left out, so a meter's constant offset does not affect any fit.
    """

    matrix: sparse.csr_array  # [coefficient, step]
    bounds: np.ndarray  # band b holds the coefficients bounds[b] to bounds[b + 1]
    step: np.ndarray  # by coefficient: the step in the middle of its span

    @classmethod
    def of(cls, ticks: np.ndarray) -> Scales:
        """Build the Haar transform for steps at the times `ticks`.

        The times are in whole intervals and rising, and may have gaps.
        """
        blocks, levels, middles = [sparse.csr_array((0, len(ticks)))], [], []
        for level in range(1, int(ticks[0] ^ ticks[-1]).bit_length() + 1):
            span = np.cumsum(np.diff(ticks >> level, prepend=-1) > 0) - 1
            late = (ticks >> (level - 1)) & 1
            size, n_late = np.bincount(span), np.bincount(span, late)
            n_early = size - n_late
            split = (n_early > 0) & (n_late > 0)
            used = np.flatnonzero(split[span])
            used_span = span[used]
            ratio = np.sqrt(n_early[used_span] / n_late[used_span])
            weight = np.where(late[used], ratio, -1 / ratio) / np.sqrt(size[used_span])
            starts = np.r_[0, np.cumsum(size[split])]
            blocks.append(sparse.csr_array((weight, used, starts), (split.sum(), len(ticks))))
            levels += [level] * int(split.sum())
            middles.append((np.cumsum(size) - n_late)[split])
        bounds = np.r_[np.searchsorted(levels, FIRST_LEVELS), len(levels)]
        step = np.concatenate([np.zeros(0), *middles]).astype(int)
        return cls(sparse.vstack(blocks, format="csr"), bounds, step)

    @cached_property
    def inverse(self) -> sparse.csr_array:
        """Return [step, coefficient]: the inverse Haar transform, which gives zero-mean series."""
        return sparse.csr_array(self.matrix.T)

    @cached_property
    def _single(self) -> sparse.csr_array:
        """Return [coefficient, step]: the Haar transform's matrix in single precision."""
        return self.matrix.astype(np.float32)

    @cached_property
    def _single_inverse(self) -> sparse.csr_array:
        """Return [step, coefficient]: the inverse transform's matrix in single precision."""
        return self.inverse.astype(np.float32)

    @cached_property
    def counts(self) -> np.ndarray:
        """Return the number of Haar coefficients in each band of time scales."""
        return np.diff(self.bounds)

    def transform(self, series: np.ndarray) -> np.ndarray:
        """Return the Haar coefficients of `series` [step, column], in the precision that it has."""
        return (self._single if series.dtype == np.float32 else self.matrix) @ series

    def restore(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the zero-mean series [step, column] of Haar coefficients, in their precision."""
        is_single = coefficients.dtype == np.float32
        return (self._single_inverse if is_single else self.inverse) @ coefficients

    def bands(self) -> list[tuple[int, slice]]:
        """Return (index, slice of its Haar coefficients) for each non-empty band of time scales."""
        return self._bands

    @cached_property
    def _bands(self) -> list[tuple[int, slice]]:
        """Return, cached, (index, slice of its coefficients) for each non-empty wavelet band."""
        ends = pairwise(self.bounds.tolist())
        return [(band, slice(*limits)) for band, limits in enumerate(ends) if limits[1] > limits[0]]

    def times(self, matrices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Multiply each Haar coefficient's vector by the matrix of its band of time scales.

        `matrices` is [band, out, in], `coefficients` is [..., coefficient, in], and the result is
        [..., coefficient, out].
        """
        dtype = np.float32 if coefficients.dtype == np.float32 else np.float64
        out = np.empty((*coefficients.shape[:-1], matrices.shape[1]), dtype)
        # BLAS has its quickest kernels for small matrices that are not transposed.
        transposed = np.ascontiguousarray(matrices.transpose(0, 2, 1), dtype)
        for band, place in self._bands:
            np.matmul(coefficients[..., place, :], transposed[band], out=out[..., place, :])
        return out

    def band_sums(self, values: np.ndarray) -> np.ndarray:
        """Return [band, ...]: the sum of `values` [Haar coefficient, ...] in each wavelet band."""
        sums = np.zeros((BANDS, *values.shape[1:]))
        for band, place in self.bands():
            sums[band] = values[place].sum(axis=0)
        return sums


def scales_of(ticks: np.ndarray) -> Scales:
    """Return the Haar transform for steps at the times `ticks`, in whole intervals.

    The result is cached, since fits and areas mostly share their steps.
    """
    return _scales_of(ticks.astype(np.int64).tobytes())


@lru_cache(maxsize=16)
def _scales_of(ticks: bytes) -> Scales:
    """Return the cached Haar transform for step times that are given as the bytes of int64."""
    return Scales.of(np.frombuffer(ticks, np.int64))
