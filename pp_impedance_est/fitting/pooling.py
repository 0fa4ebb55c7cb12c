"""Adds up the likelihoods of stretches of time: the windows of a long period, so that the
solver's memory does not grow with it, and the periods of earlier results."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..engines.native.solver import Fit, solve
from ..engines.qp import Quadratic
from ..problem.case import Case
from ..problem.previous import PseudoMeasurements, on_segments, segment_ids
from .fitted import Fitted, refit
from .memory import remembered
from .residuals.sandwich import widening_of
from .steps import SAMPLE_STEPS, windows

# A direction with less is known to no better than its own size, and is not worth keeping.
LEAST_INFORMATION = 1.0
JOINT_DRIFT_STD = 0.3  # of a failed joint's resistance, until the next period


@dataclass(frozen=True, eq=False)
class Pooled:
    """The fit to all `steps`. Its state and its problem are those of the sample."""

    fit: Fit
    steps: np.ndarray
    sample: Fitted


def pooled_fit(sample: Fitted, steps: np.ndarray) -> Pooled:
    """Of the sample's method and error model. Asked for twice, it is solved once."""
    if np.array_equal(steps, sample.steps):
        return Pooled(sample.fit, steps, sample)
    if len(steps) <= SAMPLE_STEPS:
        fitted = refit(sample, steps=steps)
        return Pooled(fitted.fit, steps, fitted)
    known, key = _long_fits(sample), steps.tobytes()
    if key not in known:
        known[key] = _in_windows(sample, steps)
    return Pooled(known[key], steps, sample)


@remembered
def _long_fits(sample: Fitted) -> dict[bytes, Fit]:
    return {}


def _in_windows(sample: Fitted, steps: np.ndarray) -> Fit:
    """Windows share only the impedances, and near the sample's optimum each one's objective is a
    quadratic in them. These add up, and the prior counts once."""
    fit = sample.fit
    information, score = np.zeros_like(fit.information), np.zeros_like(fit.score)
    objective = seconds = 0.0
    for window in windows(sample.case, steps):
        own = solve(
            sample.setup.problem(sample.case, sample.errors, window), fit.z_ohm, tolerance=np.inf
        )
        information += own.information
        score += own.score
        objective, seconds = objective + own.state.objective, seconds + own.seconds
    return replace(_optimum(fit, information, score, objective), seconds=seconds)


def _optimum(fit: Fit, information: np.ndarray, score: np.ndarray, objective: float) -> Fit:
    """Return the fit at the optimum of its prior and a quadratic likelihood around its theta."""
    problem = fit.problem
    precision, constraints = problem.prior.precision, problem.constraints
    posterior, away = Quadratic(information + precision), fit.theta - problem.parameters.recorded
    room = np.minimum(constraints.lower - constraints.matrix @ fit.theta, 0)
    step = posterior.minimum(score + precision @ away, constraints.matrix, room)
    objective += (
        step @ (score + information @ step / 2) + (away + step) @ precision @ (away + step) / 2
    )
    return replace(
        fit,
        theta=fit.theta + step,
        z_ohm=problem.parameters.impedance_ohm(fit.theta + step),
        objective=float(objective),
        curvature=replace(fit.curvature, information=information),
        score=score + information @ step,
        posterior=posterior,
    )


def with_previous(fit: Fit, sample: Fitted) -> Fit:
    """Return a fit of the sample's case with the earlier periods' measurements added.

    They weigh as much more as the fit overstates its own information, which is widened later.
    """
    case, parameters = sample.case, fit.problem.parameters
    known = case.previous and on_segments(case.previous, case.layout.grid, parameters, fit.z_ohm)
    if not known:
        return fit
    weight = widening_of(sample.fit).overall
    rows = known.jacobian(parameters.basis_ohm, parameters.segment)
    residual = known.predicted(fit.z_ohm + case.initial_ohm) - known.values
    information, score = (
        fit.information + weight * rows.T @ rows,
        fit.score + weight * residual @ rows,
    )
    return replace(_optimum(fit, information, score, 0.0), objective=fit.objective)


def for_next_period(fit: Fit, sample: Fitted) -> PseudoMeasurements:
    """Return a fit's likelihood, without the prior, as measurements of the period's last state."""
    case, parameters, widening = (
        sample.case,
        fit.problem.parameters,
        widening_of(sample.fit).overall,
    )
    sizes, directions = np.linalg.eigh(fit.information / widening)
    is_seen = sizes > LEAST_INFORMATION
    root, directions = np.sqrt(sizes[is_seen]), directions[:, is_seen].T
    known = PseudoMeasurements(
        root[:, None] * directions, root, parameters.basis_ohm, parameters.segment
    )
    values = (
        known.predicted(fit.z_ohm + case.remaining_ohm) - directions @ fit.score / widening / root
    )
    # A joint is placed only within a stretch, and a bad one does not hold still.
    joints = JOINT_DRIFT_STD * known.jacobian(case.remaining_ohm, np.arange(len(fit.z_ohm)))
    known = replace(known, values=values).with_noise(joints)
    if not known.is_asymmetry.any():
        known = _with_uneven_joints(known, case)
    ids = np.array(segment_ids(case.layout.grid))[known.segment]
    return PseudoMeasurements(
        known.rows.astype(np.float32), known.values, known.basis_ohm.astype(np.complex64), ids
    )


def _with_uneven_joints(known: PseudoMeasurements, case: Case) -> PseudoMeasurements:
    """Return measurements of equal phases, with one for each joint that sets a phase apart."""
    for k in np.flatnonzero(case.remaining_ohm.any(axis=(1, 2))):
        live = np.isin(range(3), case.layout.grid.segments[k].phases)
        added_ohm = case.remaining_ohm[k].diagonal()
        if np.ptp(added_ohm[live]) > 0:
            known = PseudoMeasurements(
                block_diag(known.rows, 1 / JOINT_DRIFT_STD),
                np.append(known.values, 1 / JOINT_DRIFT_STD),
                np.vstack([known.basis_ohm, [np.diag(added_ohm - live * added_ohm[live].mean())]]),
                np.append(known.segment, k),
            )
    return known
