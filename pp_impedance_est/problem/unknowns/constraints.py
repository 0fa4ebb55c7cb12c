"""Physical bounds and the user's constraints, as linear inequalities on the parameters theta."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product

import numpy as np
from scipy import sparse

from ...errors import InputError, list_names
from ...network.reduction import Grid, Segment
from .parameters import Parameters
from .structure import Range, Structure

# Bounds, as factors on the recorded value. They keep resistances positive and a fit finite, and are
# wide enough for any wrong type or length.
MIN_RECORD_FACTOR, MAX_RECORD_FACTOR = 0.01, 50.0

ASYMMETRY_KINDS = ("rd", "ro", "xd", "xo")  # the kinds of parameter that make phases unequal

Row = tuple[np.ndarray, float]  # coefficients @ theta >= bound


@dataclass(frozen=True, eq=False)
class Constraints:
    """Linear inequalities on the impedance parameters: matrix @ theta >= lower."""

    matrix: sparse.csr_array
    lower: np.ndarray


NO_CONSTRAINTS = Constraints(sparse.csr_array((0, 0)), np.zeros(0))


def length_range(structures: Sequence[Structure]) -> Range:
    """Return the lowest and the highest factor on a line's length that all `structures` allow.

    The factors apply to the length in the input model. Without any length bound they are 0.01 and
    50.
    """
    ranges = [s.length_factor for s in structures if s.length_factor] or [
        (MIN_RECORD_FACTOR, MAX_RECORD_FACTOR)
    ]
    return max(lowest for lowest, _ in ranges), min(highest for _, highest in ranges)


def constrain(
    grid: Grid, parameters: Parameters, structures: Mapping[int, Sequence[Structure]]
) -> Constraints:
    """Return the linear inequalities on the impedance parameters, from physics and `structures`.

    Physics bounds their sizes and keeps R and X positive semi-definite. `structures` has further
    bounds by segment, such as on R/X ratios or lengths. Raise InputError, naming the lines, where a
    segment's constraints contradict each other.
    """
    if not any(structures.values()) and set(ASYMMETRY_KINDS).isdisjoint(parameters.kind.tolist()):
        return _box_constraints(tuple(parameters.kind.tolist()))
    blocks, bounds, faults = [], [np.zeros(0)], []
    for index in np.unique(parameters.segment):
        segment, in_segment = grid.segments[index], parameters.segment == index
        rows = _segment_rows(segment, parameters, in_segment, structures.get(index, ()))
        matrix, lower = (np.array(part) for part in zip(*rows, strict=True))
        size = np.linalg.norm(matrix, axis=1)
        useful = size > 1e-12 * np.abs(parameters.basis_ohm[in_segment]).max()
        table = np.c_[matrix, lower][useful] / size[useful, None]
        table = table[np.sort(np.unique(table.round(9) + 0.0, axis=0, return_index=True)[1])]
        matrix, lower = table[:, :-1], table[:, -1]
        if (matrix @ parameters.recorded[in_segment] < lower).any() and not _is_feasible(
            matrix, lower
        ):
            names = list_names([line.name for line in segment.free_lines], 3)
            faults.append(f"The bounds on lines {names} are contradictory. Widen or drop one.")
        blocks.append(matrix)
        bounds.append(lower)
    if faults:
        raise InputError(*faults)
    whole = sparse.csr_array(sparse.block_diag(blocks) if blocks else (0, 0))
    return Constraints(whole, np.concatenate(bounds))


@lru_cache(maxsize=64)  # small areas are much alike
def _box_constraints(kinds: tuple[str, ...]) -> Constraints:
    """Return a lower and an upper bound on each parameter, as the only constraints.

    A parameter is a factor on the input model's value, and is at most 50. By its entry in `kinds`,
    a length or a resistance is at least 0.01, and a reactance at least 0.
    """
    count = len(kinds)
    signs, columns = np.tile([1.0, -1.0], count), np.arange(count).repeat(2)
    matrix = sparse.csr_array((signs, columns, np.arange(2 * count + 1)), (2 * count, count))
    lowest = np.array([0.0 if kind.startswith("x") else MIN_RECORD_FACTOR for kind in kinds])
    return Constraints(
        matrix, np.stack([lowest, np.full(count, -MAX_RECORD_FACTOR)], axis=1).ravel()
    )


def _is_feasible(matrix: np.ndarray, lower: np.ndarray) -> bool:
    """Return whether some x satisfies matrix @ x >= lower.

    By Farkas' lemma, none does if a non-negative sum of the rows gives 0 >= 1.
    """
    from scipy.optimize import nnls

    target = np.r_[np.zeros(matrix.shape[1]), 1.0]
    return bool(nnls(np.c_[matrix, lower].T, target, maxiter=10_000)[1] > 1e-7)


def _segment_rows(
    segment: Segment,
    parameters: Parameters,
    in_segment: np.ndarray,
    structures: Sequence[Structure],
) -> list[Row]:
    """Return one segment's inequalities, each as (a, b) for a @ theta >= b.

    They bound the sizes, keep R and X positive semi-definite, and apply the `structures`, such as
    bounds on R/X. Where only lengths are fitted (method "lle"), there are just the two bounds on
    the length. `in_segment` marks the segment's parameters, which make up theta.
    """
    if parameters.method == "lle":
        lowest, highest = length_range(structures)
        return [(np.ones(1), max(lowest, 1e-4)), (-np.ones(1), -highest)]
    live = np.ix_(segment.phases, segment.phases)
    entries = np.moveaxis(parameters.basis_ohm[in_segment], 0, -1)[live]  # [i, j, parameter]
    kinds = parameters.kind[in_segment]
    is_size = np.array([kind[1] in "10" for kind in kinds])
    rows: list[Row] = []
    for unit, kind in zip(np.eye(len(kinds))[is_size], kinds[is_size], strict=True):
        rows += [(unit, MIN_RECORD_FACTOR if kind[0] == "r" else 0.0), (-unit, -MAX_RECORD_FACTOR)]
    if not is_size.all():
        for part in (entries.real, entries.imag):
            rows += [(row, 0.0) for row in _semi_definite_rows(part, part @ is_size)]
    for structure in structures:
        rows += [(row, 0.0) for row in _structure_rows(entries.real, entries.imag, structure)]
    return rows


def _dominance_rows(entries: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows a for which a @ theta >= 0 makes a matrix diagonally dominant.

    The matrix is `entries` [i, j, parameter] times theta.
    """
    for i, row in enumerate(entries):
        others = np.delete(row, i, axis=0)
        for signs in product((1, -1), repeat=len(others)):
            yield row[i] - np.array(signs) @ others


def _semi_definite_rows(entries: np.ndarray, typical: np.ndarray) -> Iterator[np.ndarray]:
    """Return the rows a for which a @ theta >= 0 keeps a matrix positive semi-definite.

    The matrix is `entries` [i, j, parameter] times theta. The rows demand diagonal dominance in the
    basis where the `typical` matrix is the identity. That is linear, and unlike plain dominance
    admits the large mutual terms of overhead lines and thin neutrals.
    """
    values, vectors = np.linalg.eigh(typical)
    whiten = (vectors / np.sqrt(values)) @ vectors.T * np.sqrt(values.max())
    return _dominance_rows(np.einsum("ia,abk,bj->ijk", whiten, entries, whiten))


def _ratio_rows(top: np.ndarray, bottom: np.ndarray, bounds: Range | None) -> list[np.ndarray]:
    """Return the rows a for which a @ theta >= 0 keeps a ratio within `bounds`.

    The ratio is (top @ theta) / (bottom @ theta). There are no rows without bounds, or where the
    denominator is always zero.
    """
    if bounds is None or not bottom.any():
        return []
    return [top - bounds[0] * bottom, bounds[1] * bottom - top]


def _structure_rows(r: np.ndarray, x: np.ndarray, structure: Structure) -> Iterator[np.ndarray]:
    """Yield the rows a for which a @ theta >= 0 imposes a structure's ratios, signs and dominance.

    The segment's R and X matrices are `r` and `x` [i, j, parameter] times theta.
    """
    pairs = list(combinations(range(len(r)), 2))
    for i in range(len(r)):
        yield from _ratio_rows(r[i, i], x[i, i], structure.rx_self)
    for i, j in pairs:
        yield from _ratio_rows(r[i, j], x[i, j], structure.rx_mutual)
    for part, ratio in ((r, structure.r_self_to_mutual), (x, structure.x_self_to_mutual)):
        if structure.non_negative:
            yield from part[np.triu_indices(len(r))]
        if structure.diagonally_dominant and structure.non_negative:
            yield from (2 * row[i] - row.sum(axis=0) for i, row in enumerate(part))
        elif structure.diagonally_dominant:
            yield from _dominance_rows(part)
        for i, j in pairs:
            yield from _ratio_rows(part[i, i], part[i, j], ratio)
            yield from _ratio_rows(part[j, j], part[i, j], ratio)
