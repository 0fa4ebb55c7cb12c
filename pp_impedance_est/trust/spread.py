"""Standard deviations of the delivered paths and segments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..engines.qp import Quadratic
from ..fitting.methods import RECORD_STD
from ..fitting.residuals.sandwich import paths_moved
from ..meters.bound.measurements import FEED
from ..problem.case import Case
from .posterior import Posterior

ALONE_STD = 0.2
BATCH_VALUES = 50_000  # that are worked out at once, and stay in the cache


@dataclass(frozen=True, eq=False)
class Spread:
    """Standard deviations, with that of R as the real part and that of X as the imaginary one."""

    path_ohm: np.ndarray  # by load
    segment_ohm: np.ndarray  # of the mean self impedance
    alone: frozenset[int] = frozenset()  # segments that the readings tell from their neighbours


def self_ohm(case: Case, z_ohm: np.ndarray) -> np.ndarray:
    """Each segment's mean self impedance."""
    return np.trace(z_ohm, axis1=1, axis2=2) / [len(s.phases) for s in case.layout.grid.segments]


def spread_of_record(case: Case) -> Spread:
    """Nothing has shown how much of the record's error the lines share, so they may share all."""
    moved = _recorded_outputs(case, case.layout.grid.z_ohm, case.layout.adjustable)
    return _as_spread(case, (RECORD_STD * moved.sum(axis=0)) ** 2)


def spread_of(case: Case, z_ohm: np.ndarray, posterior: Posterior) -> Spread:
    """Of `z_ohm`, which need not be the best fit: the distance between the two counts too."""
    fit, circuit = posterior.fit, case.layout.circuit
    parameters = fit.problem.parameters
    best, given = (
        _parts(np.concatenate([circuit.path_impedance_ohm(own)[0], self_ohm(case, own)]))
        for own in (fit.z_ohm, z_ohm)
    )

    def outputs_of(changes_ohm: np.ndarray, segment: np.ndarray) -> np.ndarray:
        if case.data.is_balanced:
            changes_ohm = _at_recorded_proportions(case, changes_ohm, segment)
        return _outputs(case, fit.z_ohm, changes_ohm, segment)

    outputs = outputs_of(parameters.basis_ohm, parameters.segment)
    widening = np.full(len(best), posterior.widening.overall)
    widening[: circuit.loads] = posterior.widening.by_load
    variance = widening * _variance(fit.posterior, outputs)
    fitted = np.unique(parameters.segment)
    # What a hub's voltage adds to the first lines it takes from those above, so paths are spared.
    is_segment = np.arange(len(best)) % (len(best) // 2) >= circuit.loads
    batch = max(BATCH_VALUES // max(len(fitted) * len(best), 1), 1)
    for first in range(0, len(posterior.shifts_ohm), batch):
        names, shifts_ohm = zip(*posterior.shifts_ohm[first : first + batch], strict=True)
        some_ohm = np.array(shifts_ohm)[:, fitted]
        moved = outputs_of(some_ohm.reshape(-1, 3, 3), np.tile(fitted, len(names)))
        by_shift = moved.reshape(len(names), len(fitted), len(best)).sum(axis=1)
        variance += (by_shift**2 * (is_segment | (np.array(names) != FEED)[:, None])).sum(axis=0)
    variance += (posterior.scale_std * best) ** 2
    if case.data.is_balanced:
        variance += ((parameters.nearest(z_ohm) - fit.theta) @ outputs) ** 2
    else:
        variance += (given - best) ** 2
    pinned = np.array(sorted(posterior.pinned), int)
    likely = _outputs(case, fit.z_ohm, posterior.pinned_ohm[pinned], pinned)
    recorded = _recorded_outputs(case, fit.z_ohm, pinned.tolist())
    variance += RECORD_STD**2 * (np.maximum(likely, recorded) ** 2).sum(axis=0)
    variance += (likely - recorded).sum(axis=0) ** 2
    own = slice(circuit.loads, len(best) // 2)
    r_ohm = np.maximum(best[own], self_ohm(case, case.layout.grid.z_ohm).real)
    return _as_spread(case, variance, _alone(posterior, outputs[:, own], r_ohm))


def _parts(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag], axis=-1)


def _outputs(
    case: Case, z_ohm: np.ndarray, changes_ohm: np.ndarray, segment: np.ndarray
) -> np.ndarray:
    """[change, output]: R of the paths and of the segments, then their X."""
    phases = np.array([len(own.phases) for own in case.layout.grid.segments])
    own = np.trace(changes_ohm, axis1=1, axis2=2) / phases[segment]
    paths = paths_moved(case.layout.circuit, z_ohm, changes_ohm, segment)
    return _parts(np.hstack([paths, own[:, None] * (segment[:, None] == np.arange(len(phases)))]))


def _recorded_outputs(case: Case, z_ohm: np.ndarray, segments: list[int]) -> np.ndarray:
    recorded_ohm = np.array([case.layout.grid.segments[k].z_ohm for k in segments], complex)
    return _outputs(case, z_ohm, recorded_ohm.reshape(-1, 3, 3), np.array(segments, int))


def _at_recorded_proportions(case: Case, basis_ohm: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """A balanced feeder shows and needs only the positive sequence. The deviations are stated for
    that, with the rest of each matrix in the proportion that the record gives it."""
    recorded_ohm = case.layout.grid.z_ohm[segment]

    def positive(matrices: np.ndarray) -> np.ndarray:
        return np.trace(matrices, axis1=1, axis2=2) - matrices.sum(axis=(1, 2)) / 3

    return sum(
        unit
        * part(recorded_ohm)
        * (part(positive(basis_ohm)) / part(positive(recorded_ohm)).clip(1e-12))[:, None, None]
        for unit, part in ((1 + 0j, np.real), (1j, np.imag))
    )  # type: ignore[return-value]


def _variance(precision: Quadratic, outputs: np.ndarray) -> np.ndarray:
    whitened = solve_triangular(precision.factor, outputs, lower=True, check_finite=False)
    return (whitened**2).sum(axis=0)


def _alone(posterior: Posterior, outputs: np.ndarray, r_ohm: np.ndarray) -> frozenset[int]:
    """Judged with next to no prior, so that nothing is borrowed from similar lines."""
    fit = posterior.fit
    weak = np.diag(np.maximum(fit.theta, 1.0) ** -2 + 1e-10 * fit.information.diagonal())
    variance = _variance(Quadratic(fit.information / posterior.widening.overall + weak), outputs)
    return frozenset(
        np.flatnonzero((variance > 0) & (variance < (ALONE_STD * r_ohm) ** 2)).tolist()
    )


def _as_spread(case: Case, variance: np.ndarray, alone: frozenset[int] = frozenset()) -> Spread:
    std = np.sqrt(variance).reshape(2, -1)
    path_std, segment_std = np.split(std[0] + 1j * std[1], [case.layout.circuit.loads])
    return Spread(path_std, segment_std, alone)
