"""The unknowns of each step: how far its powers and its source deviate from their given values.

An array of deviations is [step, column]: POWERS as in `Powers.value`, then the three SOURCE
magnitudes, then one spare column that pads every step to the same number of unknowns.
"""

from __future__ import annotations

import numpy as np

from ...problem.paper import Problem

POWERS, SOURCE = np.s_[:, :-4], np.s_[:, -4:-1]  # the columns, as laid out above


def no_deviations(problem: Problem) -> np.ndarray:
    """Return all-zero deviations of the powers and the source voltage from their given values.

    The array is [step, column]: the powers, the source's three magnitudes, and a spare column.
    """
    return np.zeros((problem.steps, problem.powers.value.shape[1] + 4))


class StepSystems:
    """The factorised Newton system of each time step's source voltage and pseudo-measured powers.

    With G their gain on the rows, W the rows' weights and P their prior precision, it is L L' = G'
    W G + P.
    """

    def __init__(
        self,
        problem: Problem,
        steps: slice,
        source_gain: np.ndarray,
        weight: np.ndarray,
        gradient: np.ndarray,
    ) -> None:
        """Factorise each time step's normal equations of its guessed powers and source voltage.

        `weight` is the readings' weight, `source_gain` their derivative by the source voltage, and
        `gradient` the objective's by these unknowns. A source voltage that is known is left out.
        """
        powers, first = problem.powers, problem.powers.value.shape[1]
        self._width = gradient.shape[1]
        columns = _padded_columns(powers.pseudo[steps], self._width - 1)
        std = np.take_along_axis(powers.std[steps], columns.clip(max=first - 1), 1)
        if problem.source_std_pu is not None:
            columns = np.hstack([columns, np.tile(first + np.arange(3), (len(weight), 1))])
            std = np.hstack([std, problem.source_std_pu[steps]])
        gains = np.vstack([powers.pseudo_gain.T, source_gain.T, np.zeros(weight.shape[1])])[columns]
        weighted = gains * weight[:, None]
        normal = weighted @ gains.transpose(0, 2, 1)
        np.einsum("tii->ti", normal)[...] += std**-2.0
        self._columns, self._inverse_root = columns, np.linalg.inv(np.linalg.cholesky(normal))
        self.coupling = self._inverse_root @ weighted  # L^-1 G' W: [step, unknown, row]
        self.is_used = columns < self._width - 1
        self._scaled_gradient = _times(self._inverse_root, np.take_along_axis(gradient, columns, 1))

    def step(self, row_change: np.ndarray) -> np.ndarray:
        """Return the Newton step of the source voltage and the guessed powers, [time step, column].

        `row_change`, [time step, reading], is how the impedances' step moves the modelled readings.
        """
        step = np.zeros((len(row_change), self._width))
        scaled_gradient = self._scaled_gradient + _times(self.coupling, row_change)
        packed_step = -_times(self._inverse_root.transpose(0, 2, 1), scaled_gradient)
        np.put_along_axis(step, self._columns, packed_step, 1)
        return step


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return each time step's matrix times that step's vector: [t, i, j] and [t, j] give [t, i]."""
    return np.einsum("tij,tj->ti", matrices, vectors)


def _padded_columns(mask: np.ndarray, spare: int) -> np.ndarray:
    """Return the column indices of the true entries in each row of `mask`, padded with `spare`."""
    counts = mask.sum(axis=1)
    index = np.full((len(mask), counts.max(initial=0)), spare)
    index[np.arange(index.shape[1]) < counts[:, None]] = np.nonzero(mask)[1]
    return index
