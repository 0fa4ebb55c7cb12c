"""What the readings determine, and how well."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..engines.native.newton import Fit, solve
from ..engines.native.qp import inverse
from ..engines.native.sensitivity import block_scores
from ..fitting.sampling import thinned
from ..problem.problem import ANGLES, Problem, as_va
from ..problem.study import Study

RECORD_STD = 0.4  # of a recorded impedance, relative
LEAST_INFORMATION = 0.05  # relative to the record's
ALONE_STD = 0.2
SUPPLY_STD, UNMETERED_STD, TAN_PHI_STD = 0.25, 0.5, 0.15
AVERAGING_STD = 0.0025  # the mean voltage of an interval is not quite that of its mean power
SAMPLE_STEPS = 1200
BLOCKS = 20


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Standard deviations, with that of R as the real part and that of X as the imaginary one."""

    path_ohm: np.ndarray  # by load
    segment_ohm: np.ndarray  # of the mean self impedance
    alone: frozenset[int]  # segments that the readings tell apart from their neighbours


@dataclass(frozen=True, eq=False)
class Evidence:
    whole: Fit
    sample: Fit  # of one window
    steps: np.ndarray


def undetermined(fit: Fit, scale: float, least: float = LEAST_INFORMATION) -> frozenset[int]:
    """Segments that the readings say nothing about, even were all others known.

    `scale` is the number of steps to be fitted over the number in `fit`.
    """
    count, parameters = len(fit.theta), fit.problem.parameters
    own, across = fit.information[:count, :count], fit.information[count:, :count]
    offsets = fit.information[count:, count:] + fit.prior_precision[count:, count:] / scale
    size = parameters.by_segment.toarray() * np.maximum(fit.theta, parameters.recorded)
    coupled = across @ size.T
    information = ((size @ own) * size).sum(axis=1) - (coupled * (inverse(offsets) @ coupled)).sum(
        0
    )
    weak = information * scale * RECORD_STD**2 < least
    return frozenset(np.flatnonzero(weak).tolist()) & frozenset(parameters.segment.tolist())


def self_ohm(study: Study, z_ohm: np.ndarray) -> np.ndarray:
    """Each segment's mean self impedance."""
    return np.trace(z_ohm, axis1=1, axis2=2) / [len(s.phases) for s in study.layout.grid.segments]


def uncertainty(study: Study, z_ohm: np.ndarray, evidence: Evidence | None = None) -> Uncertainty:
    """Of `z_ohm`, given the best fit, which it need not be equal to; or given the record alone."""
    circuit, segments = study.layout.circuit, study.layout.grid.segments
    fit = evidence.whole if evidence else None
    best_ohm = z_ohm if fit is None else fit.z_ohm
    path_ohm, share = circuit.path_impedance_ohm(best_ohm)

    def parts(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values.real, values.imag], axis=-1)

    def seen_in(matrices: np.ndarray, segment: np.ndarray) -> np.ndarray:
        """[matrix, output]: R of the paths and of the segments, then their X."""
        paths = (share[segment] * (matrices @ share[segment])).sum(axis=1)
        own = np.trace(matrices, axis1=1, axis2=2) / [len(segments[k].phases) for k in segment]
        return parts(np.c_[paths, own[:, None] * (segment[:, None] == np.arange(len(segments)))])

    best = parts(np.r_[path_ohm, self_ohm(study, best_ohm)])
    given = parts(np.r_[circuit.path_impedance_ohm(z_ohm)[0], self_ohm(study, z_ohm)])
    gain_std = np.sqrt(2) * np.median(study.noise.power_share) if circuit.loads else 0.0
    variance = (given - best) ** 2 + (gain_std**2 + AVERAGING_STD**2) * best**2
    alone: frozenset[int] = frozenset()
    unknown = np.array(study.layout.adjustable if fit is None else sorted(study.pinned), int)
    if len(unknown):
        recorded = seen_in(np.array([segments[k].z_ohm for k in unknown]), unknown)
        # Without a fit, nothing has shown how much of the record's error the lines share.
        squares = recorded.sum(axis=0) ** 2 if fit is None else (recorded**2).sum(axis=0)
        variance += RECORD_STD**2 * squares
    if fit and evidence:
        parameters = fit.problem.parameters
        outputs = np.zeros((len(fit.score), len(best)))
        outputs[: len(parameters)] = seen_in(parameters.basis_ohm, parameters.segment)
        variance += _fit_variance(study, evidence, outputs)
        own = slice(circuit.loads, circuit.loads + len(segments))
        alone = _alone(
            fit,
            outputs[:, own],
            np.maximum(best[own], self_ohm(study, study.layout.grid.z_ohm).real),
        )
    std = np.sqrt(variance).reshape(2, -1)
    path_std, segment_std = np.split(std[0] + 1j * std[1], [circuit.loads])
    return Uncertainty(path_std, segment_std, alone)


def _fit_variance(study: Study, evidence: Evidence, outputs: np.ndarray) -> np.ndarray:
    fit, steps = evidence.whole, evidence.steps
    variance = (outputs * (inverse(fit.information + fit.prior_precision) @ outputs)).sum(axis=0)
    variance *= _lingering(evidence.sample)
    method, sample = fit.problem.parameters.method, thinned(steps, SAMPLE_STEPS)
    base = fit if len(sample) == len(steps) else None
    for other in _other_assumptions(study, study.problem(method, sample)):
        base = base or solve(study.problem(method, sample), fit, 0.1)
        variance += ((solve(other, base, 0.1).theta - base.theta) @ outputs[: len(fit.theta)]) ** 2
    return variance


def _lingering(fit: Fit) -> float:
    """Errors that linger make stretches of time disagree by this factor more than white noise."""
    if fit.problem.steps < 2 * BLOCKS:
        return 1.0
    count, parameters = len(fit.theta), fit.problem.parameters
    size = parameters.by_segment[np.unique(parameters.segment)].toarray() * fit.theta
    scores = block_scores(fit, BLOCKS)[:, :count] @ size.T
    expected = ((size @ fit.information[:count, :count]) * size).sum(axis=1)
    return max(1.0, np.median(BLOCKS * scores.var(axis=0) / np.maximum(expected, 1e-30)) / 1.1)


def _other_assumptions(study: Study, problem: Problem) -> Iterator[Problem]:
    """The problem with one assumption changed that more readings would not correct."""
    z_fixed_ohm = problem.parameters.z_fixed_ohm.copy()
    if not study.has_head_meter and not study.data.area.supply.stiff:
        z_fixed_ohm[0] *= 1 + SUPPLY_STD
        yield replace(problem, parameters=replace(problem.parameters, z_fixed_ohm=z_fixed_ohm))
    no_p, no_q = np.isnan(study.data.power).all(axis=0).reshape(-1, 2).T
    s_va = as_va(problem.powers.value)
    # Each customer's size is off by itself, so many of them are off less together.
    unmetered_std = np.hypot(UNMETERED_STD / 4, UNMETERED_STD / np.sqrt(max(no_p.sum(), 1)))
    changes = (no_p, -unmetered_std * s_va), (no_q & ~no_p, 1j * TAN_PHI_STD * s_va.real)
    for some, change in changes:
        if (some * change).any():
            value = np.c_[(s_va + some * change).view(float), problem.powers.value[:, -ANGLES:]]
            yield replace(problem, powers=replace(problem.powers, value=value))


def _alone(fit: Fit, outputs: np.ndarray, r_ohm: np.ndarray) -> frozenset[int]:
    """Judged with next to no prior, so that nothing is borrowed from similar lines."""
    weak = fit.prior_precision.copy()
    weak[: len(fit.theta), : len(fit.theta)] = np.diag(np.maximum(fit.theta, 1.0) ** -2)
    weak[np.diag_indices(len(weak))] += 1e-10 * fit.information.diagonal()
    variance = (outputs * (inverse(fit.information + weak) @ outputs)).sum(axis=0)
    return frozenset(
        np.flatnonzero((variance > 0) & (variance < (ALONE_STD * r_ohm) ** 2)).tolist()
    )
