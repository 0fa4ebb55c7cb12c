"""Work out the standard deviations of the delivered paths and segments.

An "output" is one of the stated values: the R of each load's path and of each segment, then their
X.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..engines.qp import Quadratic
from ..fitting.methods import RECORD_STD
from ..fitting.residuals.sandwich import path_impedance_changes
from ..meters.bound.measurements import FEED
from ..problem.case import Case
from .posterior import Posterior

# A resistance that is known within 20% shows a gross error in that one segment, so a crew can be
# sent there.
MAX_RELATIVE_STD_ALONE = 0.2
BATCH_VALUES = 50_000  # that are worked out at once, and stay in the cache


@dataclass(frozen=True, eq=False)
class ImpedanceStd:
    """The standard deviations of the path and segment impedances, in ohms.

    That of R is the real part, and that of X the imaginary part.
    """

    path_ohm: np.ndarray  # by load
    segment_ohm: np.ndarray  # of the mean self impedance
    alone: frozenset[int] = frozenset()  # segments that the readings tell from their neighbours


def self_ohm(case: Case, z_ohm: np.ndarray) -> np.ndarray:
    """Return each segment's self impedance, averaged over its phases, from [segment, 3, 3]."""
    return np.trace(z_ohm, axis1=1, axis2=2) / [len(s.phases) for s in case.layout.grid.segments]


def impedance_std_of_record(case: Case) -> ImpedanceStd:
    """Return the standard deviations of the input model's impedances, where none was estimated.

    They are a fixed fraction of the adjustable impedance of each segment, and of each path from
    busbar to load. The lines' errors are taken as fully correlated, since nothing has shown
    otherwise.
    """
    moved = _recorded_contributions(case, case.layout.grid.z_ohm, case.layout.adjustable)
    return _std_from_variance(case, (RECORD_STD * moved.sum(axis=0)) ** 2)


def impedance_std_of(case: Case, z_ohm: np.ndarray, posterior: Posterior) -> ImpedanceStd:
    """Return the standard deviations of each segment's impedance and each busbar-to-load path's.

    The variance is the posterior's, inflated for correlated errors, plus that from each modelling
    assumption, from a common scale error and from the segments that were not estimated. The user
    gets `z_ohm`, which need not be the best fit, so its squared distance from that is added too.
    """
    fit, circuit = posterior.fit, case.layout.circuit
    parameters = fit.problem.parameters
    best, given = (
        _stack_real_imag(
            np.concatenate(
                [circuit.path_impedance_ohm(matrices_ohm)[0], self_ohm(case, matrices_ohm)]
            )
        )
        for matrices_ohm in (fit.z_ohm, z_ohm)
    )

    def outputs_of(changes_ohm: np.ndarray, segment: np.ndarray) -> np.ndarray:
        """Return how each change of a segment's matrix moves the R and X of paths and segments.

        The result is [change, output]. On a balanced feeder only the positive sequence counts.
        """
        if case.data.is_balanced:
            changes_ohm = _at_recorded_proportions(case, changes_ohm, segment)
        return _path_and_segment_changes(case, fit.z_ohm, changes_ohm, segment)

    outputs = outputs_of(parameters.basis_ohm, parameters.segment)
    widening = np.full(len(best), posterior.widening.overall)
    widening[: circuit.loads] = posterior.widening.by_load
    variance = widening * _propagate_variance(fit.posterior, outputs)
    fitted = np.unique(parameters.segment)
    # An error in a boundary's voltage adds to the first lines what it takes from those above, so it
    # leaves the paths unchanged.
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
    likely = _path_and_segment_changes(case, fit.z_ohm, posterior.pinned_ohm[pinned], pinned)
    recorded = _recorded_contributions(case, fit.z_ohm, pinned.tolist())
    variance += RECORD_STD**2 * (np.maximum(likely, recorded) ** 2).sum(axis=0)
    variance += (likely - recorded).sum(axis=0) ** 2
    segment_r = slice(circuit.loads, len(best) // 2)
    r_ohm = np.maximum(best[segment_r], self_ohm(case, case.layout.grid.z_ohm).real)
    return _std_from_variance(
        case, variance, _segments_determined_alone(posterior, outputs[:, segment_r], r_ohm)
    )


def _stack_real_imag(values: np.ndarray) -> np.ndarray:
    """Return the real parts followed by the imaginary parts, along the last axis."""
    return np.concatenate([values.real, values.imag], axis=-1)


def _path_and_segment_changes(
    case: Case, z_ohm: np.ndarray, changes_ohm: np.ndarray, segment: np.ndarray
) -> np.ndarray:
    """Return how each change of one segment's matrix moves the path and segment impedances.

    `changes_ohm` is [change, 3, 3], and `segment` says where each applies. The result is [change,
    output], in ohms: R of the paths and of the segments, then their X.
    """
    phases = np.array([len(member.phases) for member in case.layout.grid.segments])
    self_change_ohm = np.trace(changes_ohm, axis1=1, axis2=2) / phases[segment]
    paths = path_impedance_changes(case.layout.circuit, z_ohm, changes_ohm, segment)
    return _stack_real_imag(
        np.hstack([paths, self_change_ohm[:, None] * (segment[:, None] == np.arange(len(phases)))])
    )


def _recorded_contributions(case: Case, z_ohm: np.ndarray, segments: list[int]) -> np.ndarray:
    """Return what each given segment's recorded impedance adds to each path and segment impedance.

    A path runs from the busbar to a load, and is linearised at `z_ohm`. The result is [given
    segment, output], in ohms: R of the paths and of the segments, then their X.
    """
    recorded_ohm = np.array([case.layout.grid.segments[k].z_ohm for k in segments], complex)
    return _path_and_segment_changes(
        case, z_ohm, recorded_ohm.reshape(-1, 3, 3), np.array(segments, int)
    )


def _at_recorded_proportions(case: Case, basis_ohm: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """Replace each impedance change by its segment's recorded matrix, scaled in R and in X.

    `basis_ohm` holds the changes, [change, 3, 3], and `segment` says where each applies. The scaled
    matrix has the same positive sequence as the change. A balanced feeder shows and needs only
    that, so the standard deviations are stated for it.
    """
    recorded_ohm = case.layout.grid.z_ohm[segment]

    def positive_sequence(matrices: np.ndarray) -> np.ndarray:
        """Return twice the positive-sequence impedance of each 3 by 3 matrix, 2 (Zs - Zm)."""
        return np.trace(matrices, axis1=1, axis2=2) - matrices.sum(axis=(1, 2)) / 3

    return sum(
        unit
        * part(recorded_ohm)
        * (part(positive_sequence(basis_ohm)) / part(positive_sequence(recorded_ohm)).clip(1e-12))[
            :, None, None
        ]
        for unit, part in ((1 + 0j, np.real), (1j, np.imag))
    )  # type: ignore[return-value]


def _propagate_variance(precision: Quadratic, outputs: np.ndarray) -> np.ndarray:
    """Return the variance a^T precision^-1 a of each column a of `outputs`, [parameter, output]."""
    whitened = solve_triangular(precision.factor, outputs, lower=True, check_finite=False)
    return (whitened**2).sum(axis=0)


def _segments_determined_alone(
    posterior: Posterior, outputs: np.ndarray, r_ohm: np.ndarray
) -> frozenset[int]:
    """Return the segments whose resistance the readings alone determine to within 20%.

    That is a standard deviation under 0.2 `r_ohm`, with next to no prior, so that nothing is
    borrowed from similar lines. `outputs` is [parameter, segment]: the derivative of each R.
    """
    fit = posterior.fit
    weak = np.diag(np.maximum(fit.theta, 1.0) ** -2 + 1e-10 * fit.information.diagonal())
    variance = _propagate_variance(
        Quadratic(fit.information / posterior.widening.overall + weak), outputs
    )
    return frozenset(
        np.flatnonzero((variance > 0) & (variance < (MAX_RELATIVE_STD_ALONE * r_ohm) ** 2)).tolist()
    )


def _std_from_variance(
    case: Case, variance: np.ndarray, alone: frozenset[int] = frozenset()
) -> ImpedanceStd:
    """Return the standard deviations of paths and segments, as R + jX, from a vector of variances.

    `variance` holds R of the paths and of the segments, then their X, in ohms squared.
    """
    std = np.sqrt(variance).reshape(2, -1)
    path_std, segment_std = np.split(std[0] + 1j * std[1], [case.layout.circuit.loads])
    return ImpedanceStd(path_std, segment_std, alone)
