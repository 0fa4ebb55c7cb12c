"""The information from earlier periods about a part's impedances, as pseudo-measurements.

Near its optimum, a period's negative log likelihood is |rows c(Z) - values|^2 / 2, where c holds
the coefficients of the segments' matrices Z on a basis. That is a sufficient statistic: a later
period adds it to its objective, as the information filter does, and needs no old reading.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import solve_triangular

from ..network.grid import Grid
from .layout import Layout
from .unknowns.parameters import Parameters, coefficients_of

# Of all resistances together, after a week. The soil then differs by 2 or 3 K, at 0.4% for each.
WEEKLY_DRIFT_STD = 0.01
SEASONAL_DRIFT_STD = 0.04  # the cap: the soil stays within about 10 K of its yearly mean
SINGLE_DRIFT_SHARE = 0.3  # of that, for each coefficient by itself: cables are loaded unequally
# For a coefficient whose segment is not fitted now. Coefficients are about 1, so this much noise
# marginalises it out.
MARGINALISED_STD = 100.0


@dataclass(frozen=True, eq=False)
class PseudoMeasurements:
    """Linear measurements of the segments' impedances: rows @ c(Z) = values + unit noise.

    c(Z) holds the coefficients of the impedance matrices Z on `basis_ohm`.
    """

    rows: np.ndarray  # [row, coefficient]
    values: np.ndarray
    basis_ohm: np.ndarray  # [coefficient, 3, 3]; orthogonal within a segment
    segment: np.ndarray  # by coefficient: its segment's place in a grid, or else its `segment_ids`

    @property
    def is_asymmetry(self) -> np.ndarray:
        """Return, by impedance coefficient, whether it describes an asymmetry between the phases.

        Those are the coefficients whose basis matrix has no trace.
        """
        return np.abs(self.basis_ohm.trace(axis1=1, axis2=2)) < 1e-5 * np.abs(self.basis_ohm).max(
            axis=(1, 2)
        )

    def predicted(self, z_ohm: np.ndarray) -> np.ndarray:
        """Return the values that the pseudo-measurements would have at `z_ohm` [segment, 3, 3]."""
        return self.rows @ coefficients_of(self.basis_ohm, z_ohm[self.segment])

    def jacobian(self, changes_ohm: np.ndarray, segment: np.ndarray) -> np.ndarray:
        """Return [row, change]: the pseudo-measurements' derivative along each impedance change.

        Change k is the 3x3 matrix `changes_ohm[k]`, added to the segment `segment[k]`.
        """
        basis = self.basis_ohm.reshape(-1, 9)
        overlap = (basis.conj() @ changes_ohm.reshape(-1, 9).T).real
        overlap *= self.segment[:, None] == segment
        return self.rows @ (overlap / (np.abs(basis) ** 2).sum(axis=1, keepdims=True))

    def with_noise(self, effects: np.ndarray) -> PseudoMeasurements:
        """Return the pseudo-measurements with further noise added, whitened to unit variance.

        The noise is `effects` [row, unknown] times independent standard normal unknowns.
        """
        factor = np.linalg.cholesky(np.eye(len(effects)) + effects @ effects.T)
        rows, values = (solve_triangular(factor, a, lower=True) for a in (self.rows, self.values))
        return replace(self, rows=rows, values=values)


@dataclass(frozen=True, eq=False)
class Previous:
    """The information that an earlier period's result holds about one part's impedances."""

    measurements: PseudoMeasurements | None = None  # by `segment_ids`
    # For a result without measurements: by customer key and phase, the path's R and its std.
    paths_ohm: Mapping[tuple[str, str], tuple[float, float]] = field(default_factory=dict)
    weeks: float = 1.0  # from the middle of its last period to that of this one
    share: float = 1.0  # of its readings that this period does not repeat
    altered_lines: frozenset[str] = frozenset()  # keys of lines whose record has changed since

    @property
    def drift_std(self) -> float:
        """Return the relative standard deviation of resistance drift since the earlier period.

        The drift is due to temperature: a random walk of 1% in a week, capped at 4%.
        """
        return min(WEEKLY_DRIFT_STD * self.weeks**0.5, SEASONAL_DRIFT_STD)


def previous_measurements(
    previous: Previous, grid: Grid, parameters: Parameters, z_ohm: np.ndarray
) -> PseudoMeasurements | None:
    """Return what an earlier period's fit found of the present unknowns, as pseudo-measurements.

    Temperature drift since then is added as noise, and `z_ohm` gives only its size. Their weight is
    reduced as far as the two periods overlap. Segments that were altered or are not in `parameters`
    are marginalised out. None means that nothing is left.
    """
    if (known := previous.measurements) is None:
        return None
    ids = segment_ids(grid)
    place = {
        ids[k]: k
        for k in set(parameters.segment.tolist())
        if previous.altered_lines.isdisjoint(line.key for line in grid.segments[k].lines)
    }
    segment = np.array([place.get(name, -1) for name in known.segment.tolist()])
    is_kept = (segment >= 0) & ~(known.is_asymmetry & (parameters.method == "transposed"))
    if not is_kept.any():
        return None
    rows, values = (np.sqrt(previous.share) * a.astype(float) for a in (known.rows, known.values))
    kept = PseudoMeasurements(
        rows[:, is_kept], values, known.basis_ohm[is_kept].astype(complex), segment[is_kept]
    )
    return _with_drift(kept, z_ohm, previous.drift_std, MARGINALISED_STD * rows[:, ~is_kept])


def previous_path_measurements(
    previous: Previous, layout: Layout, names: list[tuple[str, str]], z_ohm: np.ndarray
) -> PseudoMeasurements | None:
    """Return an earlier result's busbar-to-customer resistances as pseudo-measurements.

    `names` has the customer key and phase of each load. The errors are correlated and include the
    prior, so the result serves only for finding changes. It is None if no customer has an earlier
    value, if any line was altered since, or for a subnetwork that was cut from a larger area.
    """
    grid, circuit = layout.grid, layout.circuit
    loads = [k for k, name in enumerate(names) if name in previous.paths_ohm]
    if not loads or grid.supply.section or previous.altered_lines:
        return None
    r_ohm, std_ohm = np.array([previous.paths_ohm[names[k]] for k in loads]).T
    parameters = layout.unknowns("untransposed").parameters
    is_r = np.char.startswith(parameters.kind, "r")
    basis_ohm, segment = parameters.basis_ohm[is_r], parameters.segment[is_r]
    paths_ohm, share = circuit.path_impedance_ohm(z_ohm)
    rows = (
        (share[segment] * (circuit.expanded(basis_ohm, segment) @ share[segment]))
        .sum(axis=1)
        .real.T[loads]
    )
    values = rows @ coefficients_of(basis_ohm, z_ohm[segment]) + r_ohm - paths_ohm.real[loads]
    found = PseudoMeasurements(rows / std_ohm[:, None], values / std_ohm, basis_ohm, segment)
    return _with_drift(found, z_ohm, previous.drift_std, np.zeros((len(loads), 0)))


def _with_drift(
    known: PseudoMeasurements, z_ohm: np.ndarray, drift_std: float, further: np.ndarray
) -> PseudoMeasurements:
    """Return the pseudo-measurements with noise added for the lines' warming or cooling.

    Resistances drift together by the relative `drift_std`, and a little each by itself. `further`
    [row, unknown] holds the effects of any other standard normal noise.
    """
    sizes = coefficients_of(known.basis_ohm, z_ohm.real[known.segment])
    by_warming = drift_std * known.rows * sizes
    return known.with_noise(np.c_[by_warming.sum(axis=1), SINGLE_DRIFT_SHARE * by_warming, further])


def segment_ids(grid: Grid) -> list[int]:
    """Return a hash for each segment that is the same in every run with that segment.

    It covers the phases and the lines' keys. Lines that were inferred from the readings have
    arbitrary keys, so the leaf buses beyond the segment's two ends are hashed instead.
    """

    def ends_beyond(bus: int) -> list[str]:
        """Return the sorted names of the leaf buses at or downstream of this bus."""
        beyond = (grid.segments[k] for k in np.flatnonzero(grid.on_path[bus]))
        return sorted(grid.buses[one.to_bus] for one in beyond if one.to_bus not in grid.parent)

    ids = []
    for segment in grid.segments:
        facts: object = sorted(line.key for line in segment.lines)
        if any(line.drawn for line in segment.lines):
            facts = ends_beyond(segment.from_bus), ends_beyond(segment.to_bus)
        digest = hashlib.sha256(ascii((facts, segment.phases)).encode()).digest()
        ids.append(int.from_bytes(digest[:7]))
    return ids
