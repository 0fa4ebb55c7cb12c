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

from ...network.reduction import Grid
from .parameters import Parameters

# Another type changes the neutral a little less than the phases: thick cables often have a
# reduced neutral, and thin ones a full one. That holds on average only, and not for one segment.
NEUTRAL_FOLLOWS = 0.8
SHARED, OWN = "shared", "own"


@dataclass(frozen=True, eq=False)
class Components:
    """theta = recorded + the sum of columns times standard normals times their component's spread.

    A shared column has one normal for the whole area, and an own column one for each segment.
    """

    names: tuple[str, ...]
    usual_std: np.ndarray
    learnt: np.ndarray  # whether a component has enough normals to learn its spread from
    shared: np.ndarray  # [parameter, column]
    shared_owner: np.ndarray  # by column: its component
    own: np.ndarray
    own_owner: np.ndarray
    segment: np.ndarray  # by parameter

    @cached_property
    def last_inverse(self) -> dict[bytes, tuple[np.ndarray, float]]:
        """Return where priors keep their last precision, since most fits share their spreads."""
        return {}

    def stds(self, spreads: Mapping[str, float]) -> np.ndarray:
        return np.array(
            [spreads.get(*pair) for pair in zip(self.names, self.usual_std, strict=True)]
        )

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs of parameters in one segment, and [pair, own column]: their products."""
        row, column = np.nonzero(self.segment[:, None] == self.segment)
        return row, column, self.own[row] * self.own[column]

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, by parameter, its segment's place among the fitted ones and its place in that."""
        _, first, block = np.unique(self.segment, return_index=True, return_inverse=True)
        return block, np.arange(len(block)) - first[block]

    def covariance(self, stds: np.ndarray) -> np.ndarray:
        row, column, products = self.pairs
        shared = self.shared * stds[self.shared_owner]
        covariance = shared @ shared.T
        covariance[row, column] += products @ stds[self.own_owner] ** 2
        return covariance

    def traces(self, matrix: np.ndarray) -> np.ndarray:
        """By component: the trace of `matrix` times its covariance at a spread of 1."""
        row, column, products = self.pairs
        by_column = np.concatenate(
            [(self.shared * (matrix @ self.shared)).sum(axis=0), matrix[row, column] @ products]
        )
        return np.bincount(np.concatenate([self.shared_owner, self.own_owner]), by_column)


NO_COMPONENTS = Components(
    (), np.zeros(0), np.zeros(0, bool), np.zeros((0, 0)), np.zeros(0, int),
    np.zeros((0, 0)), np.zeros(0, int), np.zeros(0, int),
)  # fmt: skip  # fmt: skip


def components(grid: Grid, parameters: Parameters) -> Components:
    if not len(parameters):
        return NO_COMPONENTS
    kinds, segment = parameters.kind, parameters.segment
    is_kind = {
        kind: kinds == kind for kind in ("length", "r1", "r0", "rd", "ro", "x1", "x0", "xd", "xo")
    }

    def among(*wanted: str) -> np.ndarray:
        return sum((is_kind[kind] for kind in wanted), np.zeros(len(kinds)))[:, None]

    recorded = parameters.recorded[:, None]
    size = np.where(among("rd", "ro", "xd", "xo"), recorded, np.maximum(recorded, 1))
    service = np.array([own.is_service for own in grid.segments])[segment, None]
    classes, types = np.hstack([service, ~service]), _type_shares(grid)[segment]
    r = size * among("r1", "r0", "rd", "ro")
    r_shared = NEUTRAL_FOLLOWS * r
    r_shared += (1 - NEUTRAL_FOLLOWS) * _phase_conductor_share(grid, parameters)[:, None]
    x, r0, x0 = size * among("x1", "x0", "xd", "xo"), size * among("r0"), size * among("x0")
    # The n-th parameter of a segment means the same entry in every segment.
    place = np.eye(12)[np.arange(len(kinds)) - np.searchsorted(segment, segment)]
    is_diagonal = parameters.method == "diagonal"
    r_uneven, x_uneven = (place * among(*[f"{p}1"] * is_diagonal, f"{p}d", f"{p}o") for p in "rx")
    table = [
        ("all lengths", SHARED, size, 0.25),
        ("class length", SHARED, size * classes, 0.1),
        ("type length", SHARED, size * types, 0.05),
        ("main length", OWN, size * ~service, 0.3),
        ("service length", OWN, size * service, 0.3),
        ("class r", SHARED, r_shared * classes, 0.4),
        ("type r", SHARED, r_shared * types, 0.1),
        ("main r", OWN, r * ~service, 0.3),
        ("service r", OWN, r * service, 0.2),
        ("class x", SHARED, x * classes, 0.2),
        ("segment x", OWN, x, 0.1),
        ("class r0", SHARED, r0 * classes, 0.3),
        ("class x0", SHARED, x0 * classes, 1.0),
        ("segment r0", OWN, r0, 0.15),
        ("segment x0", OWN, x0, 0.3),
        ("shared r asymmetry", SHARED, r_uneven, 0.05),
        ("own r asymmetry", OWN, r_uneven, 0.03),
        ("shared x asymmetry", SHARED, x_uneven, 0.2),
        ("own x asymmetry", OWN, x_uneven, 0.1),
    ]
    return _gathered(table, segment)


def _gathered(table: list[tuple[str, str, np.ndarray, float]], segment: np.ndarray) -> Components:
    """Return the components of a table, without the columns that move no parameter."""
    columns = np.concatenate([row[2] for row in table], axis=1)
    used = columns.any(axis=0)
    rows = np.arange(len(table)).repeat([row[2].shape[1] for row in table])[used]
    kept, owner = np.unique(rows, return_inverse=True)
    names, hows, _, stds = zip(*(table[row] for row in kept), strict=True)
    columns, is_apart = columns[:, used], np.array(hows) == OWN
    moves = np.zeros((len(kept), segment.max() + 1), bool)  # [component, segment]
    parameter, column = np.nonzero(columns)
    moves[owner[column], segment[parameter]] = True
    normals = np.bincount(owner) * np.where(is_apart, moves.sum(axis=1), 1)
    is_own = is_apart[owner]
    return Components(
        names, np.array(stds), normals > 2,
        columns[:, ~is_own], owner[~is_own], columns[:, is_own], owner[is_own], segment,
    )  # fmt: skip


def _phase_conductor_share(grid: Grid, parameters: Parameters) -> np.ndarray:
    """The change of theta when only the phase conductors' resistance doubles."""
    positive, segment = parameters.kind == "r1", parameters.segment
    r_ohm = parameters.basis_ohm.real.trace(axis1=1, axis2=2)
    modes = np.array([max(len(own.phases) - 1, 1) for own in grid.segments])[segment]
    phase_ohm = np.bincount(segment, positive * r_ohm / modes)[segment]
    return positive + (parameters.kind == "r0") * phase_ohm / r_ohm.clip(1e-30)


def _type_shares(grid: Grid) -> np.ndarray:
    """[segment, type]: a type is the lines recorded with the same resistance per metre."""
    types: dict[str, int] = {}
    cells = []
    for index, segment in enumerate(grid.segments):
        ohms = [line.z_ohm.real.trace() / len(line.phases) for line in segment.free_lines]
        total_ohm = sum(ohms)
        for line, ohm in zip(segment.free_lines, ohms, strict=True):
            column = types.setdefault(f"{ohm / line.length_m:.2e}", len(types))
            cells.append((ohm / total_ohm, index, column))
    share, rows, columns = zip(*cells, strict=True)
    shares = np.zeros((len(grid.segments), len(types)))
    np.add.at(shares, (rows, columns), share)
    return shares


@dataclass(frozen=True, eq=False)
class Prior:
    """The components at given spreads."""

    components: Components
    stds: np.ndarray

    @classmethod
    def of(cls, parts: Components, spreads: Mapping[str, float]) -> Prior:
        return cls(parts, parts.stds(spreads))

    @property
    def factor(self) -> sparse.csc_array:
        """theta = recorded + factor @ w, at a cost of w'w / 2."""
        parts = self.components
        own = sparse.coo_array(parts.own * self.stds[parts.own_owner])
        normals, column = np.unique(
            parts.segment[own.row] * own.shape[1] + own.col, return_inverse=True
        )
        apart = sparse.coo_array((own.data, (own.row, column)), (len(parts.segment), len(normals)))
        return sparse.hstack(
            [sparse.coo_array(parts.shared * self.stds[parts.shared_owner]), apart], format="csc"
        )

    @property
    def precision(self) -> np.ndarray:
        return self._inverted[0]

    @property
    def log_determinant(self) -> float:
        """Of the precision."""
        return self._inverted[1]

    @cached_property
    def _inverted(self) -> tuple[np.ndarray, float]:
        known, key = self.components.last_inverse, self.stds.tobytes()
        if (found := known.get(key)) is None:
            known.clear()
            found = known[key] = self._inverse()
        return found

    def _inverse(self) -> tuple[np.ndarray, float]:
        """By Woodbury's identity, with the own columns inverted segment by segment."""
        parts, count = self.components, len(self.components.segment)
        if not count:
            return np.zeros((0, 0)), 0.0
        row, column, products = parts.pairs
        block, place = parts.places
        blocks = np.eye(place.max() + 1)[None].repeat(block.max() + 1, axis=0)
        blocks[block[row], place[row], place[column]] = products @ self.stds[parts.own_owner] ** 2
        inverses, shared = np.linalg.inv(blocks), parts.shared * self.stds[parts.shared_owner]
        padded = np.zeros((*blocks.shape[:2], shared.shape[1]))
        padded[block, place] = shared
        pulled = (inverses @ padded)[block, place]
        core = np.eye(shared.shape[1]) + shared.T @ pulled
        precision = -pulled @ np.linalg.solve(core, pulled.T)
        precision[row, column] += inverses[block[row], place[row], place[column]]
        return precision, -float(np.linalg.slogdet(blocks)[1].sum() + np.linalg.slogdet(core)[1])
