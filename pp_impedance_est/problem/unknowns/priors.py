"""The prior on the impedances: the record's error as a sum of independent, relative errors.

Sums along paths are all that leaf meters determine. The prior picks among equal fits, and lets what
is learnt about some segments carry over to others of their kind.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dtrtri

from ...network.reduction import Grid
from .parameters import Parameters

# Another type changes the neutral a little less than the phases: thick cables often have a
# reduced neutral, and thin ones a full one. That holds on average only, and not for one segment.
NEUTRAL_FOLLOWS = 0.8
SHARED, LOCAL = "shared", "own"
MAX_DENSE_PARAMETERS = 100  # up to here, a covariance is quickest to invert whole


@dataclass(frozen=True, eq=False)
class Components:
    """The independent sources of error in recorded impedances, which make up the prior.

    theta = recorded + the sum of columns times standard normals times their component's standard
    deviation. A shared column has one normal for the whole area, and a local column has one for
    each segment.
    """

    names: tuple[str, ...]
    usual_std: np.ndarray
    learnt: np.ndarray  # whether a component has enough normals to learn its std from
    shared: np.ndarray  # [parameter, column]
    shared_owner: np.ndarray  # by column: its component
    local: np.ndarray  # [parameter, column]
    local_owner: np.ndarray
    segment: np.ndarray  # by parameter

    @cached_property
    def last_inverse(self) -> dict[bytes, tuple[np.ndarray, float]]:
        """Return the dict that caches the last prior's precision matrix and log determinant.

        Its key is the prior's standard deviations, which most fits share.
        """
        return {}

    def stds(self, learnt_stds: Mapping[str, float]) -> np.ndarray:
        """Return each prior component's standard deviation: from `learnt_stds`, or its default."""
        return np.array(
            [learnt_stds.get(*pair) for pair in zip(self.names, self.usual_std, strict=True)]
        )

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (i, j, products) for the prior covariance's entries within a single segment.

        i and j index every pair of parameters of the same segment. `products` [pair, error term] is
        what each error term adds to their covariance at unit variance. Only the terms that are
        independent between segments count.
        """
        row, column = np.nonzero(self.segment[:, None] == self.segment)
        return row, column, self.local[row] * self.local[column]

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return two index arrays that locate each parameter in a block-diagonal matrix.

        The first is its segment's index among those fitted, and the second its position among that
        segment's parameters.
        """
        _, first, block = np.unique(self.segment, return_index=True, return_inverse=True)
        return block, np.arange(len(block)) - first[block]

    def covariance(self, stds: np.ndarray) -> np.ndarray:
        """Return [parameter, parameter]: the prior covariance at the components' given `stds`."""
        row, column, products = self.pairs
        shared = self.shared * stds[self.shared_owner]
        covariance = shared @ shared.T
        covariance[row, column] += products @ stds[self.local_owner] ** 2
        return covariance

    def traces(self, matrix: np.ndarray) -> np.ndarray:
        """Return trace(`matrix` K) for each variance component of the prior.

        K [parameter, parameter] is the component's covariance at a standard deviation of 1.
        """
        row, column, products = self.pairs
        by_column = np.concatenate(
            [(self.shared * (matrix @ self.shared)).sum(axis=0), matrix[row, column] @ products]
        )
        return np.bincount(np.concatenate([self.shared_owner, self.local_owner]), by_column)


NO_COMPONENTS = Components(
    (), np.zeros(0), np.zeros(0, bool), np.zeros((0, 0)), np.zeros(0, int),
    np.zeros((0, 0)), np.zeros(0, int), np.zeros(0, int),
)  # fmt: skip


def components(grid: Grid, parameters: Parameters) -> Components:
    """Return the components of the prior on a grid's impedance parameters.

    They are relative errors in length, resistance, reactance, zero sequence and asymmetry. Each is
    shared by all lines, by mains or services, or by a cable type, or belongs to single segments.
    """
    if not len(parameters):
        return NO_COMPONENTS
    kinds, segment = parameters.kind, parameters.segment
    is_kind = {
        kind: kinds == kind for kind in ("length", "r1", "r0", "rd", "ro", "x1", "x0", "xd", "xo")
    }

    def among(*wanted: str) -> np.ndarray:
        """Return [parameter, 1]: 1 for the parameters of the `wanted` kinds, and 0 for the rest."""
        return sum((is_kind[kind] for kind in wanted), np.zeros(len(kinds)))[:, None]

    recorded = parameters.recorded[:, None]
    size = np.where(among("rd", "ro", "xd", "xo"), recorded, np.maximum(recorded, 1))
    service = np.array([s.is_service for s in grid.segments])[segment, None]
    classes, types = np.hstack([service, ~service]), _type_shares(grid)[segment]
    r = size * among("r1", "r0", "rd", "ro")
    r_shared = NEUTRAL_FOLLOWS * r
    r_shared += (1 - NEUTRAL_FOLLOWS) * _phase_conductor_share(grid, parameters)[:, None]
    x, r0, x0 = size * among("x1", "x0", "xd", "xo"), size * among("r0"), size * among("x0")
    # The n-th parameter of a segment means the same entry in every segment.
    place = np.eye(12)[np.arange(len(kinds)) - np.searchsorted(segment, segment)]
    is_diagonal = parameters.method == "diagonal"
    r_uneven, x_uneven = (place * among(*[f"{p}1"] * is_diagonal, f"{p}d", f"{p}o") for p in "rx")
    # The relative stds are starting values, and are learnt where there are enough normals. Zero-
    # sequence reactance is the widest, since it depends on a return path that records seldom know.
    table = [
        ("all lengths", SHARED, size, 0.25),
        ("class length", SHARED, size * classes, 0.1),
        ("type length", SHARED, size * types, 0.05),
        ("main length", LOCAL, size * ~service, 0.3),
        ("service length", LOCAL, size * service, 0.3),
        ("class r", SHARED, r_shared * classes, 0.4),
        ("type r", SHARED, r_shared * types, 0.1),
        ("main r", LOCAL, r * ~service, 0.3),
        ("service r", LOCAL, r * service, 0.2),
        ("class x", SHARED, x * classes, 0.2),
        ("segment x", LOCAL, x, 0.1),
        ("class r0", SHARED, r0 * classes, 0.3),
        ("class x0", SHARED, x0 * classes, 1.0),
        ("segment r0", LOCAL, r0, 0.15),
        ("segment x0", LOCAL, x0, 0.3),
        ("shared r asymmetry", SHARED, r_uneven, 0.05),
        ("own r asymmetry", LOCAL, r_uneven, 0.03),
        ("shared x asymmetry", SHARED, x_uneven, 0.2),
        ("own x asymmetry", LOCAL, x_uneven, 0.1),
    ]
    return _components_from_table(table, segment)


def _components_from_table(
    table: list[tuple[str, str, np.ndarray, float]], segment: np.ndarray
) -> Components:
    """Return the prior's variance components from a table, less the columns that are all zero.

    A table row has a name, SHARED (one error for all segments) or LOCAL (one for each segment), the
    errors' effects [parameter, column], and the default standard deviation.
    """
    columns = np.concatenate([row[2] for row in table], axis=1)
    used = columns.any(axis=0)
    rows = np.arange(len(table)).repeat([row[2].shape[1] for row in table])[used]
    kept, owner = np.unique(rows, return_inverse=True)
    names, scopes, _, stds = zip(*(table[row] for row in kept), strict=True)
    columns, is_local = columns[:, used], np.array(scopes) == LOCAL
    moves = np.zeros((len(kept), segment.max() + 1), bool)  # [component, segment]
    parameter, column = np.nonzero(columns)
    moves[owner[column], segment[parameter]] = True
    normals = np.bincount(owner) * np.where(is_local, moves.sum(axis=1), 1)
    is_local_column = is_local[owner]
    # One or two normals are too few to learn a standard deviation from.
    return Components(
        names, np.array(stds), normals > 2,
        columns[:, ~is_local_column], owner[~is_local_column],
        columns[:, is_local_column], owner[is_local_column], segment,
    )  # fmt: skip


def _phase_conductor_share(grid: Grid, parameters: Parameters) -> np.ndarray:
    """Return each impedance parameter's change when the phase conductors' resistance doubles.

    The neutral's resistance stays the same. Parameters are relative, so the change is 1 for a
    positive-sequence resistance, the phase conductor's fraction of it for a zero-sequence one, and
    0 for the rest.
    """
    positive, segment = parameters.kind == "r1", parameters.segment
    r_ohm = parameters.basis_ohm.real.trace(axis1=1, axis2=2)
    modes = np.array([max(len(s.phases) - 1, 1) for s in grid.segments])[segment]
    phase_ohm = np.bincount(segment, positive * r_ohm / modes)[segment]
    return positive + (parameters.kind == "r0") * phase_ohm / r_ohm.clip(1e-30)


def _type_shares(grid: Grid) -> np.ndarray:
    """Return [segment, type]: each cable type's fraction of a segment's adjustable resistance.

    Lines with the same resistance per metre in the input model, to three digits, are one type.
    """
    types: dict[str, int] = {}
    cells = []
    for index, segment in enumerate(grid.segments):
        ohms = [sum(ln.z_ohm.flat[::4].tolist()).real / len(ln.phases) for ln in segment.free_lines]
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
    """The Gaussian prior on the impedance parameters: its components and their stds."""

    components: Components
    stds: np.ndarray

    @classmethod
    def of(cls, parts: Components, learnt_stds: Mapping[str, float]) -> Prior:
        """Return the prior made of the variance components `parts`, at their standard deviations.

        These come from `learnt_stds` by name, or else are the components' defaults.
        """
        return cls(parts, parts.stds(learnt_stds))

    @property
    def factor(self) -> sparse.csc_array:
        """Return a sparse square root F of the prior covariance, [parameter, independent error].

        Then theta = prior mean + F w for standard normals w, at a cost of w'w / 2.
        """
        parts = self.components
        local = sparse.coo_array(parts.local * self.stds[parts.local_owner])
        normals, column = np.unique(
            parts.segment[local.row] * local.shape[1] + local.col, return_inverse=True
        )
        apart = sparse.coo_array(
            (local.data, (local.row, column)), (len(parts.segment), len(normals))
        )
        return sparse.hstack(
            [sparse.coo_array(parts.shared * self.stds[parts.shared_owner]), apart], format="csc"
        )

    @property
    def precision(self) -> np.ndarray:
        """Return [parameter, parameter]: the inverse of the prior covariance."""
        return self._cached_inverse[0]

    @property
    def log_determinant(self) -> float:
        """Return the log determinant of the prior's precision matrix."""
        return self._cached_inverse[1]

    @cached_property
    def _cached_inverse(self) -> tuple[np.ndarray, float]:
        """Return the prior's precision matrix and its log determinant, from the cache if there."""
        known, key = self.components.last_inverse, self.stds.tobytes()
        if (found := known.get(key)) is None:
            known.clear()
            found = known[key] = self._inverse()
        return found

    def _inverse(self) -> tuple[np.ndarray, float]:
        """Compute the prior's precision matrix and its log determinant.

        A large one comes from Woodbury's identity: the errors of single segments are block
        diagonal, and are inverted segment by segment.
        """
        parts, count = self.components, len(self.components.segment)
        if not count:
            return np.zeros((0, 0)), 0.0
        if count <= MAX_DENSE_PARAMETERS:
            factor, failed = dpotrf(parts.covariance(self.stds), lower=True)
            if not failed:
                root = dtrtri(factor, lower=True)[0]
                return root.T @ root, float(2 * np.log(root.diagonal()).sum())
        row, column, products = parts.pairs
        block, place = parts.places
        blocks = np.eye(place.max() + 1)[None].repeat(block.max() + 1, axis=0)
        blocks[block[row], place[row], place[column]] = products @ self.stds[parts.local_owner] ** 2
        inverses, shared = np.linalg.inv(blocks), parts.shared * self.stds[parts.shared_owner]
        padded = np.zeros((*blocks.shape[:2], shared.shape[1]))
        padded[block, place] = shared
        solved_shared = (inverses @ padded)[block, place]
        core = np.eye(shared.shape[1]) + shared.T @ solved_shared
        precision = -solved_shared @ np.linalg.solve(core, solved_shared.T)
        precision[row, column] += inverses[block[row], place[row], place[column]]
        return precision, -float(np.linalg.slogdet(blocks)[1].sum() + np.linalg.slogdet(core)[1])
