"""The four methods as one affine map: Z_segment = Z_fixed + sum(theta_k B_k)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain, pairwise

import numpy as np
from scipy import sparse

from ...network.grid import DENSE_ENTRIES
from ...network.reduction import Grid, Segment

METHODS = ("lle", "transposed", "untransposed", "diagonal")


@dataclass(frozen=True, eq=False)
class Parameters:
    """The affine map from parameters theta to the segments' matrices: Z_fixed + sum(theta_k B_k).

    Each theta is relative: 1 is the recorded size of what it scales. `kind` is "length", or r or x
    followed by 1 (positive sequence or self), 0 (zero sequence), d (unequal diagonal) or o (unequal
    off-diagonal). Engines use only `impedance_ohm` and its derivative `basis_ohm`, so a map that is
    not affine has to supply those two at each theta.
    """

    method: str
    z_fixed_ohm: np.ndarray  # [segment, 3, 3]
    basis_ohm: np.ndarray  # [parameter, 3, 3]
    segment: np.ndarray
    kind: np.ndarray
    recorded: np.ndarray  # the theta that comes nearest to the recorded impedances

    def __len__(self) -> int:
        """Return the number of parameters."""
        return len(self.segment)

    def free_ohm(self, theta: np.ndarray) -> np.ndarray:
        """Return [..., segment, 3, 3]: the adjustable part of the impedances, sum(theta_k B_k).

        `theta` is [..., parameter].
        """
        return (self._entries_ohm @ theta.T).T.reshape(*theta.shape[:-1], -1, 3, 3)

    @cached_property
    def _entries_ohm(self) -> np.ndarray | sparse.csc_array:
        """Return [entry, parameter]: the Jacobian of all segments' flattened impedance matrices.

        It is sparse where large.
        """
        rows = (9 * self.segment[:, None] + np.arange(9)).ravel()
        shape = (self.z_fixed_ohm.size, len(self))
        if shape[0] * shape[1] <= DENSE_ENTRIES:
            entries_ohm = np.zeros(shape, complex)
            entries_ohm[rows, np.arange(len(rows)) // 9] = self.basis_ohm.ravel()
            return entries_ohm
        return sparse.csc_array((self.basis_ohm.ravel(), rows, 9 * np.arange(len(self) + 1)), shape)

    def impedance_ohm(self, theta: np.ndarray) -> np.ndarray:
        """Return [..., segment, 3, 3]: the segments' impedance matrices at parameters `theta`."""
        return self.z_fixed_ohm + self.free_ohm(theta)

    def nearest(self, z_ohm: np.ndarray) -> np.ndarray:
        """Return the parameters that best match `z_ohm` [segment, 3, 3], by least squares."""
        return self.projected(z_ohm - self.z_fixed_ohm)

    def projected(self, change_ohm: np.ndarray) -> np.ndarray:
        """Return the change of parameters that best matches `change_ohm` [segment, 3, 3]."""
        return coefficients_of(self.basis_ohm, change_ohm[self.segment])


def coefficients_of(basis_ohm: np.ndarray, z_ohm: np.ndarray) -> np.ndarray:
    """Return the least-squares coefficient of each `basis_ohm[k]` in the matrix `z_ohm[k]`.

    Both are [coefficient, 3, 3]. A segment's basis matrices are orthogonal, so each coefficient is
    found separately.
    """
    overlap = (basis_ohm.conj() * z_ohm).real.sum(axis=(1, 2))
    return overlap / (np.abs(basis_ohm) ** 2).sum(axis=(1, 2))


def nearest_transposed(grid: Grid, z_ohm: np.ndarray) -> np.ndarray:
    """Return `z_ohm` [segment, 3, 3] with each adjustable three-phase segment made transposed.

    Its self impedances are replaced by their mean, and so are its mutual impedances.
    """
    three_phase = [
        k
        for k, segment in enumerate(grid.segments)
        if segment.free_lines and len(segment.phases) == 3
    ]
    self_ohm = np.trace(z_ohm[three_phase], axis1=1, axis2=2)[:, None, None] / 3
    mutual_ohm = (z_ohm[three_phase].sum(axis=(1, 2), keepdims=True) - 3 * self_ohm) / 6
    nearest_ohm = z_ohm.copy()
    nearest_ohm[three_phase] = mutual_ohm + (self_ohm - mutual_ohm) * np.eye(3)
    return nearest_ohm


def known_impedances(z_ohm: np.ndarray) -> Parameters:
    """Return an empty set of parameters that fixes the impedances at `z_ohm`."""
    none = np.zeros(0, dtype=int)
    return Parameters("", z_ohm, np.zeros((0, 3, 3), complex), none, none.astype(str), np.zeros(0))


def parametrise(grid: Grid, method: str, free: Mapping[int, str]) -> Parameters:
    """Return the parameters and basis matrices with which `method` describes the impedances.

    `free` maps each segment to be estimated to the asymmetries that it may have: "d" for unequal
    diagonal entries, and "o" for unequal off-diagonal ones. All other segments keep the grid's
    impedances.
    """
    z_fixed_ohm = grid.z_ohm.copy()
    if not free:
        return known_impedances(z_fixed_ohm)
    segments = [grid.segments[index] for index in free]
    z_fixed_ohm[list(free)] = [segment.z_fixed_ohm for segment in segments]
    kinds, counts, basis_ohm = _bases(segments, method, free.values())
    owner = np.repeat(list(free), counts)
    recorded = coefficients_of(basis_ohm, (grid.z_ohm - z_fixed_ohm)[owner])
    return Parameters(method, z_fixed_ohm, basis_ohm, owner, np.array(kinds), recorded)


def _bases(
    segments: Sequence[Segment], method: str, asymmetries: Iterable[str]
) -> tuple[list[str], list[int], np.ndarray]:
    """Return the parameters' kinds, their count by segment, and their bases [parameter, 3, 3].

    The matrices are in ohms, scaled so that a parameter of 1 gives the size in the input model, but
    at least 2% of the self impedance. Method "lle" has one parameter, a length factor on the whole
    matrix. `asymmetries` allows each segment unequal diagonal ("d") or off-diagonal ("o") entries.
    """
    z_ohm = np.array([segment.z_ohm for segment in segments])
    if method == "lle":
        return ["length"] * len(segments), [1] * len(segments), z_ohm
    pairs = zip(segments, asymmetries, strict=True)
    kinds, patterns, weights = zip(
        *(_patterns(tuple(segment.phases), method, allowed) for segment, allowed in pairs),
        strict=True,
    )
    counts, phases = list(map(len, kinds)), [len(segment.phases) for segment in segments]
    # A value recorded as zero could never be scaled, so it gets 2% of the self impedance.
    floor_ohm = 0.02 * np.abs(z_ohm.trace(axis1=1, axis2=2)) / phases
    entries_ohm = z_ohm.reshape(-1, 9).repeat(counts, axis=0)
    size_ohm = (np.concatenate(weights) * entries_ohm).real.sum(axis=1)
    size_ohm = np.maximum(size_ohm, floor_ohm.repeat(counts))
    return list(chain(*kinds)), counts, size_ohm[:, None, None] * np.concatenate(patterns)


@cache
def _patterns(
    phases: tuple[int, ...], method: str, asymmetries: str
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the unscaled basis matrices in which `method` writes an impedance on these phases.

    The three results list R's parameters before X's: each one's kind, its matrix [parameter, 3, 3],
    and weights [parameter, 9]. The real part of the weights times a line's flattened matrix is each
    parameter's size in ohms. `asymmetries` allows unequal diagonal ("d") or off-diagonal ("o")
    entries.
    """
    singles = [np.diag(np.arange(3) == phase).astype(float) for phase in phases]
    identity = sum(singles, np.zeros((3, 3)))
    if method == "diagonal":
        patterns = [("1", single) for single in (singles if "d" in asymmetries else [identity])]
    elif len(phases) == 1:
        patterns = [("1", identity)]
    else:
        common = np.outer(identity.diagonal(), identity.diagonal()) / len(phases)
        patterns = [("1", identity - common), ("0", common)]
    if method == "untransposed":
        pairs = [np.zeros((3, 3)) for _ in range(3 if len(phases) == 3 else 0)]
        for pair, (i, j) in zip(pairs, pairwise((0, 1, 2, 0)), strict=False):
            pair[i, j] = pair[j, i] = 1
        for kind, entries in (("d", singles), ("o", pairs)):
            if kind in asymmetries and len(entries) > 1:
                patterns.append((kind, (entries[0] - entries[1]) / np.sqrt(2)))
            if kind in asymmetries and len(entries) > 2:
                patterns.append((kind, (entries[0] + entries[1] - 2 * entries[2]) / np.sqrt(6)))
    size_patterns = np.array(
        [(pattern if kind in "10" else identity).ravel() for kind, pattern in patterns]
    )
    matrices = np.array([pattern for _, pattern in patterns])
    weights = size_patterns / (size_patterns**2).sum(axis=1, keepdims=True)
    return (
        [part + kind for part in "rx" for kind, _ in patterns],
        np.concatenate([matrices, 1j * matrices]),
        np.concatenate([weights, -1j * weights]),
    )
