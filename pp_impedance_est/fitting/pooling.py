"""Adds up the likelihoods of stretches of time.

These are the windows of a long period, so that the solver's memory does not grow with it, and the
periods of earlier results.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..engines.native.solver import Fit, solve
from ..engines.qp import Quadratic
from ..problem.case import Case
from ..problem.previous import PseudoMeasurements, previous_measurements, segment_ids
from .fitted import Fitted, refit
from .memory import cached_per_object
from .residuals.sandwich import widening_of
from .steps import SAMPLE_STEPS, windows

# A direction with less is known to no better than 100%, and is not worth keeping.
MIN_INFORMATION = 1.0
# Of a failed joint's resistance. A bad contact keeps changing, so the next period knows it only
# roughly.
JOINT_DRIFT_STD = 0.3


@dataclass(frozen=True, eq=False)
class Pooled:
    """An impedance fit to all `steps`, whose state and problem cover only the steps of `sample`."""

    fit: Fit
    steps: np.ndarray
    sample: Fitted


def pooled_fit(sample: Fitted, steps: np.ndarray) -> Pooled:
    """Fit the impedances to any number of time steps, with the method and error model of `sample`.

    On its present steps, `sample` is reused. Up to `SAMPLE_STEPS` steps are solved in full. A
    longer period gets one Gauss-Newton step, summed over windows of time and cached; the state and
    the residuals in that result are still those of `sample`.
    """
    if np.array_equal(steps, sample.steps):
        return Pooled(sample.fit, steps, sample)
    if len(steps) <= SAMPLE_STEPS:
        fitted = refit(sample, steps=steps)
        return Pooled(fitted.fit, steps, fitted)
    cache, key = _long_fit_cache(sample), steps.tobytes()
    if key not in cache:
        cache[key] = _fit_in_windows(sample, steps)
    return Pooled(cache[key], steps, sample)


@cached_per_object
def _long_fit_cache(sample: Fitted) -> dict[bytes, Fit]:
    """Return the cache of this fit's extensions to long periods, keyed by the steps' bytes."""
    return {}


def _fit_in_windows(sample: Fitted, steps: np.ndarray) -> Fit:
    """Fit the impedances to a long period by adding up the normal equations of its time windows.

    They are linearised at the impedances of the fit `sample`, and one constrained Gauss-Newton step
    is taken from there. The prior counts once. The result keeps the state of `sample`.
    """
    fit = sample.fit
    information, score = np.zeros_like(fit.information), np.zeros_like(fit.score)
    objective = seconds = 0.0
    for window in windows(sample.case, steps):
        window_fit = solve(
            sample.setup.problem(sample.case, sample.errors, window), fit.z_ohm, tolerance=np.inf
        )
        information += window_fit.information
        score += window_fit.score
        objective, seconds = objective + window_fit.state.objective, seconds + window_fit.seconds
    return replace(_minimise_quadratic(fit, information, score, objective), seconds=seconds)


def _minimise_quadratic(
    fit: Fit, information: np.ndarray, score: np.ndarray, objective: float
) -> Fit:
    """Return `fit` moved to the constrained minimum of a quadratic loss plus its prior's penalty.

    `objective`, `score` and `information` are the value, gradient and Hessian of that loss, the
    readings' negative log likelihood, at the impedance parameters `fit.theta`.
    """
    problem = fit.problem
    precision, constraints = problem.prior.precision, problem.constraints
    posterior, correction = (
        Quadratic(information + precision),
        fit.theta - problem.parameters.recorded,
    )
    room = np.minimum(constraints.lower - constraints.matrix @ fit.theta, 0)
    step = posterior.minimum(score + precision @ correction, constraints.matrix, room)
    objective += (
        step @ (score + information @ step / 2)
        + (correction + step) @ precision @ (correction + step) / 2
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
    """Return `fit` updated with what earlier periods' results measured of the same impedances.

    Without any, `fit` is returned as it is. Their weight is multiplied by the factor by which the
    fit `sample` understates its variances, since all variances are multiplied by that later. The
    objective stays that of this period's readings and prior.
    """
    case, parameters = sample.case, fit.problem.parameters
    measurements = case.previous and previous_measurements(
        case.previous, case.layout.grid, parameters, fit.z_ohm
    )
    if not measurements:
        return fit
    weight = widening_of(sample.fit).overall
    rows = measurements.jacobian(parameters.basis_ohm, parameters.segment)
    residual = measurements.predicted(fit.z_ohm + case.initial_ohm) - measurements.values
    information, score = (
        fit.information + weight * rows.T @ rows,
        fit.score + weight * residual @ rows,
    )
    return replace(_minimise_quadratic(fit, information, score, 0.0), objective=fit.objective)


def for_next_period(fit: Fit, sample: Fitted) -> PseudoMeasurements:
    """Return what this period's readings say about the impedances, for the next period to build on.

    The fit's likelihood, without the prior, becomes pseudo-measurements of the impedances at the
    period's end, one for each well-determined eigenvector of its information.
    """
    case, parameters, widening = (
        sample.case,
        fit.problem.parameters,
        widening_of(sample.fit).overall,
    )
    eigenvalues, directions = np.linalg.eigh(fit.information / widening)
    is_seen = eigenvalues > MIN_INFORMATION
    root, directions = np.sqrt(eigenvalues[is_seen]), directions[:, is_seen].T
    measurements = PseudoMeasurements(
        root[:, None] * directions, root, parameters.basis_ohm, parameters.segment
    )
    values = (
        measurements.predicted(fit.z_ohm + case.remaining_ohm)
        - directions @ fit.score / widening / root
    )
    measurements = replace(measurements, values=values)
    if (
        case.remaining_ohm.any()
    ):  # a joint is placed only within a stretch, and its resistance drifts
        joints = measurements.jacobian(case.remaining_ohm, np.arange(len(fit.z_ohm)))
        measurements = measurements.with_noise(JOINT_DRIFT_STD * joints)
    if not measurements.is_asymmetry.any():
        measurements = _with_uneven_joints(measurements, case)
    ids = np.array(segment_ids(case.layout.grid))[measurements.segment]
    return PseudoMeasurements(
        measurements.rows.astype(np.float32),
        measurements.values,
        measurements.basis_ohm.astype(np.complex64),
        ids,
    )


def _with_uneven_joints(measurements: PseudoMeasurements, case: Case) -> PseudoMeasurements:
    """Return the impedance pseudo-measurements, plus one for each bad contact on only some phases.

    The given ones treat all phases alike, and so cannot say on which phase a failed cable joint has
    added resistance. Each new one gives that imbalance between its segment's phases, with a
    standard deviation of 30% of it.
    """
    for k in np.flatnonzero(case.remaining_ohm.any(axis=(1, 2))):
        live = np.isin(range(3), case.layout.grid.segments[k].phases)
        added_ohm = case.remaining_ohm[k].diagonal()
        if np.ptp(added_ohm[live]) > 0:
            measurements = PseudoMeasurements(
                block_diag(measurements.rows, 1 / JOINT_DRIFT_STD),
                np.append(measurements.values, 1 / JOINT_DRIFT_STD),
                np.vstack(
                    [measurements.basis_ohm, [np.diag(added_ohm - live * added_ohm[live].mean())]]
                ),
                np.append(measurements.segment, k),
            )
    return measurements
