"""Eliminates what is unknown at each step: the source voltage and the pseudo-measured powers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from ...problem.paper import Problem


class Latents:
    """The Newton system of one run of steps, factorised.

    Unknowns are numbered: the powers, the three source voltages, and one dummy that pads every
    step to the same count. Those that stand alone go first, in batches; source voltages that are
    tied to their neighbours in time go second, as one banded system.
    """

    def __init__(
        self,
        problem: Problem,
        steps: slice,
        source_gain: np.ndarray,
        weight: np.ndarray,
        gradient: np.ndarray,
    ) -> None:
        powers, source = problem.powers, problem.source
        count, first = len(weight), powers.value.shape[1]
        linked = source.linked[steps]
        self.chained = source.level_std is not None and bool(linked.any())
        level = np.zeros((count, 3)) if source.level_std is None else source.level_std[steps] ** -2
        self.index = _padded_columns(powers.pseudo[steps], first + 3)
        precision = np.take_along_axis(powers.std[steps], self.index.clip(max=first - 1), 1) ** -2.0
        if source.level_std is not None and not self.chained:
            self.index = np.hstack([self.index, np.tile(first + np.arange(3), (count, 1))])
            precision = np.hstack([precision, level])
        gains = np.vstack([powers.pseudo_gain.T, source_gain.T, np.zeros(weight.shape[1])])
        gains = gains[self.index]
        weighted = gains * weight[:, None]
        normal = weighted @ gains.transpose(0, 2, 1)
        _add_diagonal(normal, precision)
        self.whiten = np.linalg.inv(np.linalg.cholesky(normal))
        self.rows = self.whiten @ weighted
        self.pull = _times(self.whiten, np.take_along_axis(gradient, self.index, 1))
        self.width = gradient.shape[1]
        if self.chained:
            self.coupling = self.rows @ source_gain
            across = self.coupling.transpose(0, 2, 1)
            self.source_rows = source_gain.T * weight[:, None] - across @ self.rows
            self.source_pull = gradient[:, -4:-1] - _times(across, self.pull)
            self.blocks = self.source_rows @ source_gain
            _add_diagonal(self.blocks, level)
            ties = linked + np.r_[linked[1:], False] * 1.0
            self.blocks += ties[:, None, None] * source.step_precision
            self.band = cholesky_banded(
                _band(self.blocks, linked, source.step_precision), lower=True
            )

    def _banded(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        flat = right.reshape(self.band.shape[1], -1)
        return dtbtrs(self.band, flat, uplo="L", trans="T" if transposed else "N")[0]

    def eliminate(
        self, project: Callable[[np.ndarray, np.ndarray], np.ndarray], hessian: np.ndarray
    ) -> None:
        """Takes the latents' Schur complement out of the shared unknowns' Hessian, in place."""
        if self.index.size:
            cross = project(self.rows, self.index < self.width - 1)
            hessian -= cross @ cross.T
        if self.chained:
            cross = self._banded(project(self.source_rows, np.ones(self.source_pull.shape, bool)).T)
            hessian -= cross.T @ cross

    def step(self, row_change: np.ndarray) -> np.ndarray:
        """The latents' Newton step, given what the shared unknowns' step does to the rows."""
        step = np.zeros((len(row_change), self.width))
        pull = self.pull + _times(self.rows, row_change)
        if self.chained:
            source_pull = self.source_pull + _times(self.source_rows, row_change)
            step[:, -4:-1] = -self._banded(self._banded(source_pull), True).reshape(-1, 3)
            pull += _times(self.coupling, step[:, -4:-1])
        np.put_along_axis(step, self.index, -_times(self.whiten.transpose(0, 2, 1), pull), 1)
        return step

    def leverage(self, weight: np.ndarray) -> np.ndarray:
        """The share of each reading's error that the latents absorb."""
        absorbed = (self.rows**2).sum(axis=1)
        if self.chained:
            absorbed += (self.source_rows * np.linalg.solve(self.blocks, self.source_rows)).sum(1)
        return np.divide(absorbed, weight, out=np.zeros_like(weight), where=weight > 0)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("tij,tj->ti", matrices, vectors)


def _add_diagonal(matrices: np.ndarray, diagonals: np.ndarray) -> None:
    np.einsum("tii->ti", matrices)[...] += diagonals


def _padded_columns(mask: np.ndarray, dummy: int) -> np.ndarray:
    """The columns that are set in each row, padded with `dummy`."""
    counts = mask.sum(axis=1)
    index = np.full((len(mask), counts.max(initial=0)), dummy)
    index[np.arange(index.shape[1]) < counts[:, None]] = np.nonzero(mask)[1]
    return index


def _band(blocks: np.ndarray, linked: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The lower band of a block tridiagonal matrix, as LAPACK stores it."""
    band = np.zeros((6, len(blocks), 3))
    for i in range(3):
        for j in range(3):
            if i >= j:
                band[i - j, :, j] = blocks[:, i, j]
            band[3 + i - j, :-1, j] = -precision[i, j] * linked[1:]
    return band.reshape(6, -1)
