"""A series of readings, taken apart by the time scale on which it moves.

Errors that linger, drift or flicker are far from independent from step to step, but their Haar
coefficients nearly are. Each band of time scales can so have a covariance of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

# A coefficient of level n is the difference between the halves of a span of 2^n steps.
FIRST_LEVELS = (1, 2, 3, 4, 6)
BANDS = len(FIRST_LEVELS)
SHARES = -np.diff(0.5 ** (np.r_[FIRST_LEVELS, np.inf] - 1))  # of a long series' coefficients


@dataclass(frozen=True, eq=False)
class Scales:
    """An orthonormal Haar transform, fastest band first. The mean is no part of it, so a meter's
    constant offset has no say in any fit."""

    matrix: sparse.csr_array  # [coefficient, step]
    bounds: np.ndarray  # band b holds the coefficients bounds[b] to bounds[b + 1]
    step: np.ndarray  # by coefficient: the step in the middle of its span

    @classmethod
    def of(cls, ticks: np.ndarray) -> Scales:
        """`ticks` are the steps' times in whole intervals, rising; they may have gaps."""
        blocks, levels, middles = [sparse.csr_array((0, len(ticks)))], [], []
        for level in range(1, int(ticks[0] ^ ticks[-1]).bit_length() + 1):
            span = np.cumsum(np.diff(ticks >> level, prepend=-1) > 0) - 1
            late = (ticks >> (level - 1)) & 1
            size, n_late = np.bincount(span), np.bincount(span, late)
            n_early = size - n_late
            split = (n_early > 0) & (n_late > 0)
            used = np.flatnonzero(split[span])
            own = span[used]
            ratio = np.sqrt(n_early[own] / n_late[own])
            weight = np.where(late[used], ratio, -1 / ratio) / np.sqrt(size[own])
            starts = np.r_[0, np.cumsum(size[split])]
            blocks.append(sparse.csr_array((weight, used, starts), (split.sum(), len(ticks))))
            levels += [level] * int(split.sum())
            middles.append((np.cumsum(size) - n_late)[split])
        bounds = np.r_[np.searchsorted(levels, FIRST_LEVELS), len(levels)]
        step = np.concatenate([np.zeros(0), *middles]).astype(int)
        return cls(sparse.vstack(blocks, format="csr"), bounds, step)

    @cached_property
    def inverse(self) -> sparse.csr_array:
        return sparse.csr_array(self.matrix.T)

    @cached_property
    def single(self) -> sparse.csr_array:
        """Return the matrix in single precision."""
        return self.matrix.astype(np.float32)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.diff(self.bounds)

    def bands(self) -> list[tuple[int, slice]]:
        """Each band that has coefficients, with their place."""
        return self._bands

    @cached_property
    def _bands(self) -> list[tuple[int, slice]]:
        ends = pairwise(self.bounds.tolist())
        return [(band, slice(*own)) for band, own in enumerate(ends) if own[1] > own[0]]

    def times(self, matrices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Each row of coefficients under its band's matrix: [band, out, in] on [.., in]."""
        kind = np.float32 if coefficients.dtype == np.float32 else np.float64
        out = np.empty((*coefficients.shape[:-1], matrices.shape[1]), kind)
        # BLAS has its quickest kernels for small matrices that are not transposed.
        transposed = np.ascontiguousarray(matrices.transpose(0, 2, 1), kind)
        for band, place in self._bands:
            np.matmul(coefficients[..., place, :], transposed[band], out=out[..., place, :])
        return out

    def band_sums(self, values: np.ndarray) -> np.ndarray:
        """[band, ...]: the sum of `values` over each band's coefficients."""
        sums = np.zeros((BANDS, *values.shape[1:]))
        for band, own in self.bands():
            sums[band] = values[own].sum(axis=0)
        return sums


def scales_of(ticks: np.ndarray) -> Scales:
    """Fits and areas mostly share their steps, and so their transform."""
    return _scales_of(ticks.astype(np.int64).tobytes())


@lru_cache(maxsize=16)
def _scales_of(ticks: bytes) -> Scales:
    return Scales.of(np.frombuffer(ticks, np.int64))
