"""Physics and structure as linear inequalities on theta."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product

import numpy as np
from scipy import sparse

from ...errors import InputError, some
from ...network.reduction import Grid, Segment
from .parameters import Parameters
from .structure import Range, Structure

SMALLEST, LARGEST = 0.01, 50.0  # times the recorded value

UNEVEN = ("rd", "ro", "xd", "xo")

Row = tuple[np.ndarray, float]  # coefficients @ theta >= bound


@dataclass(frozen=True, eq=False)
class Constraints:
    """matrix @ theta >= lower"""

    matrix: sparse.csr_array
    lower: np.ndarray


NO_CONSTRAINTS = Constraints(sparse.csr_array((0, 0)), np.zeros(0))


def length_range(structures: Sequence[Structure]) -> Range:
    ranges = [s.length_factor for s in structures if s.length_factor] or [(SMALLEST, LARGEST)]
    return max(lowest for lowest, _ in ranges), min(highest for _, highest in ranges)


def constrain(
    grid: Grid, parameters: Parameters, structures: Mapping[int, Sequence[Structure]]
) -> Constraints:
    """Raises InputError, naming the lines, where nothing can satisfy a segment's constraints."""
    if not any(structures.values()) and not np.isin(parameters.kind, UNEVEN).any():
        return _box(tuple(parameters.kind.tolist()))
    blocks, bounds, faults = [], [np.zeros(0)], []
    for index in np.unique(parameters.segment):
        segment, own = grid.segments[index], parameters.segment == index
        rows = _rows(segment, parameters, own, structures.get(index, ()))
        matrix, lower = (np.array(part) for part in zip(*rows, strict=True))
        size = np.linalg.norm(matrix, axis=1)
        useful = size > 1e-12 * np.abs(parameters.basis_ohm[own]).max()
        table = np.c_[matrix, lower][useful] / size[useful, None]
        table = table[np.sort(np.unique(table.round(9) + 0.0, axis=0, return_index=True)[1])]
        matrix, lower = table[:, :-1], table[:, -1]
        if (matrix @ parameters.recorded[own] < lower).any() and not _feasible(matrix, lower):
            names = some([line.name for line in segment.free_lines], 3)
            faults.append(f"The bounds on lines {names} are contradictory. Widen or drop one.")
        blocks.append(matrix)
        bounds.append(lower)
    if faults:
        raise InputError(*faults)
    whole = sparse.csr_array(sparse.block_diag(blocks) if blocks else (0, 0))
    return Constraints(whole, np.concatenate(bounds))


@lru_cache(maxsize=64)  # small areas are much alike
def _box(kinds: tuple[str, ...]) -> Constraints:
    """Sizes alone need only their own bounds."""
    count = len(kinds)
    signs, columns = np.tile([1.0, -1.0], count), np.arange(count).repeat(2)
    matrix = sparse.csr_array((signs, columns, np.arange(2 * count + 1)), (2 * count, count))
    lowest = np.array([0.0 if kind.startswith("x") else SMALLEST for kind in kinds])
    return Constraints(matrix, np.stack([lowest, np.full(count, -LARGEST)], axis=1).ravel())


def _feasible(matrix: np.ndarray, lower: np.ndarray) -> bool:
    """Farkas: there is no solution if rows add up to 0 >= 1."""
    from scipy.optimize import nnls

    target = np.r_[np.zeros(matrix.shape[1]), 1.0]
    return bool(nnls(np.c_[matrix, lower].T, target, maxiter=10_000)[1] > 1e-7)


def _rows(
    segment: Segment, parameters: Parameters, own: np.ndarray, structures: Sequence[Structure]
) -> list[Row]:
    if parameters.method == "lle":
        lowest, highest = length_range(structures)
        return [(np.ones(1), max(lowest, 1e-4)), (-np.ones(1), -highest)]
    live = np.ix_(segment.phases, segment.phases)
    entries = np.moveaxis(parameters.basis_ohm[own], 0, -1)[live]  # [i, j, parameter]
    kinds = parameters.kind[own]
    sizes = np.array([kind[1] in "10" for kind in kinds])
    rows: list[Row] = []
    for unit, kind in zip(np.eye(len(kinds))[sizes], kinds[sizes], strict=True):
        rows += [(unit, SMALLEST if kind[0] == "r" else 0.0), (-unit, -LARGEST)]
    if not sizes.all():
        for part in (entries.real, entries.imag):
            rows += [(row, 0.0) for row in _semi_definite(part, part @ sizes)]
    for structure in structures:
        rows += [(row, 0.0) for row in _structure(entries.real, entries.imag, structure)]
    return rows


def _dominant(entries: np.ndarray) -> Iterator[np.ndarray]:
    for i, row in enumerate(entries):
        others = np.delete(row, i, axis=0)
        for signs in product((1, -1), repeat=len(others)):
            yield row[i] - np.array(signs) @ others


def _semi_definite(entries: np.ndarray, typical: np.ndarray) -> Iterator[np.ndarray]:
    """Diagonal dominance in the basis where the typical matrix is the identity.

    That is linear, implies positive semi-definiteness, and unlike plain dominance admits the
    large mutual terms of overhead lines and thin neutrals.
    """
    values, vectors = np.linalg.eigh(typical)
    whiten = (vectors / np.sqrt(values)) @ vectors.T * np.sqrt(values.max())
    return _dominant(np.einsum("ia,abk,bj->ijk", whiten, entries, whiten))


def _ratio(top: np.ndarray, bottom: np.ndarray, bounds: Range | None) -> list[np.ndarray]:
    if bounds is None or not bottom.any():
        return []
    return [top - bounds[0] * bottom, bounds[1] * bottom - top]


def _structure(r: np.ndarray, x: np.ndarray, structure: Structure) -> Iterator[np.ndarray]:
    pairs = list(combinations(range(len(r)), 2))
    for i in range(len(r)):
        yield from _ratio(r[i, i], x[i, i], structure.rx_self)
    for i, j in pairs:
        yield from _ratio(r[i, j], x[i, j], structure.rx_mutual)
    for part, ratio in ((r, structure.r_self_to_mutual), (x, structure.x_self_to_mutual)):
        if structure.non_negative:
            yield from part[np.triu_indices(len(r))]
        if structure.diagonally_dominant and structure.non_negative:
            yield from (2 * row[i] - row.sum(axis=0) for i, row in enumerate(part))
        elif structure.diagonally_dominant:
            yield from _dominant(part)
        for i, j in pairs:
            yield from _ratio(part[i, i], part[i, j], ratio)
            yield from _ratio(part[j, j], part[i, j], ratio)
