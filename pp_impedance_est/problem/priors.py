"""How recorded impedances tend to be wrong: a sum of independent, relative errors.

Sums along paths are all that leaf meters determine. The prior picks among equal fits, and lets
what is learnt about some segments carry over to others of their kind.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..network.reduction import Grid
from .parameters import Parameters

# Another type changes the neutral a little less than the phases: thick cables often have a
# reduced neutral, and thin ones a full one.
NEUTRAL_FOLLOWS = 0.8
SMALL = 100  # parameters, up to which dense algebra is the quicker


@dataclass(frozen=True, eq=False)
class Component:
    """theta = recorded + sum over components of `std * columns @ standard normal`."""

    name: str
    columns: sparse.csr_array
    usual_std: float
    learnt: bool = True  # whether there are enough columns to learn their spread

    @cached_property
    def covariance(self) -> sparse.coo_array:
        """At a spread of 1."""
        return sparse.coo_array(self.columns @ self.columns.T)


def components(grid: Grid, parameters: Parameters) -> list[Component]:
    if not len(parameters):
        return []
    kinds = parameters.kind
    sizes = np.array([kind == "length" or kind[1] in "10" for kind in kinds])
    scaled = np.where(sizes, np.maximum(parameters.recorded, 1), parameters.recorded)
    service = np.array([segment.is_service for segment in grid.segments])[parameters.segment]
    each_segment = sparse.csr_array(parameters.by_segment.T)
    classes = sparse.csr_array(np.c_[service, ~service].astype(float))
    types = each_segment @ _type_shares(grid)

    def part(name: str, weights: np.ndarray, groups: sparse.csr_array, std: float) -> Component:
        columns = sparse.csc_array(sparse.diags_array(weights * 1.0) @ groups)
        columns = columns[:, np.abs(columns).sum(axis=0) > 0]
        return Component(name, sparse.csr_array(columns), std, columns.shape[1] > 2)

    def of(*wanted: str) -> np.ndarray:
        return scaled * np.isin(kinds, wanted)

    resistances = NEUTRAL_FOLLOWS * of("r1", "r0", "rd", "ro")
    resistances += (1 - NEUTRAL_FOLLOWS) * _phase_conductor_share(parameters)
    found = [
        part("all lengths", scaled, sparse.csr_array(np.ones((len(kinds), 1))), 0.25),
        part("class length", scaled, classes, 0.1),
        part("type length", scaled, types, 0.05),
        part("main length", scaled * ~service, each_segment, 0.3),
        part("service length", scaled * service, each_segment, 0.3),
        part("class r", resistances, classes, 0.4),
        part("type r", resistances, types, 0.1),
        part("main r", resistances * ~service, each_segment, 0.3),
        part("service r", resistances * service, each_segment, 0.2),
        part("class x", of("x1", "x0", "xd", "xo"), classes, 0.2),
        part("segment x", of("x1", "x0", "xd", "xo"), each_segment, 0.1),
        part("class r0", of("r0"), classes, 0.3),
        part("class x0", of("x0"), classes, 1.0),
        part("segment r0", of("r0"), each_segment, 0.15),
        part("segment x0", of("x0"), each_segment, 0.3),
    ]
    # The n-th parameter of a kind means the same entry in every segment.
    first = np.searchsorted(parameters.segment, parameters.segment)
    place = sparse.csr_array(np.eye(12)[np.arange(len(kinds)) - first])
    alone = sparse.eye_array(len(kinds), format="csr")
    for name, wanted in (("r", ("rd", "ro")), ("x", ("xd", "xo"))):
        uneven = np.isin(kinds, wanted) | (parameters.method == "diagonal") * (kinds == f"{name}1")
        found.append(part(f"shared {name} asymmetry", uneven, place, 0.05 if name == "r" else 0.2))
        found.append(part(f"own {name} asymmetry", uneven, alone, 0.03 if name == "r" else 0.1))
    return [component for component in found if component.columns.shape[1]]


def _phase_conductor_share(parameters: Parameters) -> np.ndarray:
    """The change of theta when only the phase conductors' resistance doubles."""
    positive = parameters.kind == "r1"
    r_ohm = parameters.basis_ohm.real.trace(axis1=1, axis2=2)
    rank = np.where(positive, np.linalg.matrix_rank(parameters.basis_ohm.real).clip(1), 1)
    phase_ohm = (parameters.by_segment @ (positive * r_ohm / rank))[parameters.segment]
    return positive + (parameters.kind == "r0") * phase_ohm / r_ohm.clip(1e-30)


def _type_shares(grid: Grid) -> sparse.csr_array:
    """[segment, type]: a type is the lines recorded with the same resistance per metre."""
    types: dict[str, int] = {}
    cells = []
    for index, segment in enumerate(grid.segments):
        ohms = [line.z_ohm.real.trace() / len(line.phases) for line in segment.free_lines]
        for line, ohm in zip(segment.free_lines, ohms, strict=True):
            column = types.setdefault(f"{ohm / line.length_m:.2e}", len(types))
            cells.append((ohm / sum(ohms), index, column))
    share, rows, columns = zip(*cells, strict=True)
    return sparse.csr_array((share, (rows, columns)), shape=(len(grid.segments), len(types)))


@dataclass(frozen=True, eq=False)
class Prior:
    """theta = recorded + factor @ w, at a cost of w'w / 2."""

    factor: sparse.csc_array
    segment: np.ndarray  # by parameter

    @classmethod
    def of(cls, parameters: Parameters, parts: list[Component], stds: Mapping[str, float]) -> Prior:
        scaled = [stds.get(part.name, part.usual_std) * part.columns for part in parts]
        factor = sparse.hstack(scaled, format="csc") if scaled else sparse.csc_array((0, 0))
        return cls(factor, parameters.segment)

    @property
    def precision(self) -> np.ndarray:
        return self._inverted[0]

    @property
    def log_determinant(self) -> float:
        """Of the precision."""
        return self._inverted[1]

    @cached_property
    def _inverted(self) -> tuple[np.ndarray, float]:
        """By Woodbury's identity: all but a few columns stay within one segment."""
        count, factor = len(self.segment), self.factor
        if count <= SMALL:
            dense = factor.toarray()
            covariance = dense @ dense.T
            return np.linalg.inv(covariance), -float(np.linalg.slogdet(covariance)[1])
        segment_of, starts = self.segment[factor.indices], factor.indptr[:-1]
        local = np.minimum.reduceat(segment_of, starts) == np.maximum.reduceat(segment_of, starts)
        own = sparse.coo_array(factor[:, local] @ factor[:, local].T)
        _, first, block = np.unique(self.segment, return_index=True, return_inverse=True)
        place = np.arange(count) - first[block]
        blocks = np.tile(np.eye(place.max() + 1), (len(first), 1, 1))
        blocks[block[own.row], place[own.row], place[own.col]] = own.data
        row, column = np.nonzero(block[:, None] == block)
        values = np.linalg.inv(blocks)[block[row], place[row], place[column]]
        shared = factor[:, ~local].toarray()
        pulled = sparse.csr_array((values, (row, column))) @ shared
        core = np.eye(shared.shape[1]) + shared.T @ pulled
        precision = -pulled @ np.linalg.solve(core, pulled.T)
        precision[row, column] += values
        return precision, -float(np.linalg.slogdet(blocks)[1].sum() + np.linalg.slogdet(core)[1])
