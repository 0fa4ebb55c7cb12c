"""Damped Newton steps with a line search, on the problem with its circuit laws eliminated."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...errors import ConvergenceError
from ...problem.loss import cost
from ...problem.paper import Problem, Solution, as_va
from ..qp import SLACK, solve_qp
from .absolute import FIRST_ROUNDING, LAST_ROUNDING, Absolute
from .objective import Objective, Point, slope_and_curvature
from .system import Curvature, System, fitted_latents

MAX_ITERATIONS = 300
LONGEST_STEP = 3.0  # times an unknown's size
SHORT_STEP = 0.3  # of a Newton step; a line search that ends below shows the Hessian to be off
MISFIT = 1.0  # of the objective per reading; noise alone gives at most 0.8
LENGTH_ROUNDING = 0.02  # of a length factor, per unit of the residuals' rounding


@dataclass(frozen=True, eq=False)
class Fit(Solution):
    """A solution with what the analysis needs to judge it."""

    problem: Problem
    residual: np.ndarray  # [step, row]: reading minus model, NaN where missing
    step_objective: np.ndarray
    information: np.ndarray  # of the readings alone, on theta and then the offsets
    score: np.ndarray  # their gradient
    prior_precision: np.ndarray
    leverage: np.ndarray  # by row: the degrees of freedom that the latents use up


class _Smoothed:
    """The objective with its absolute values rounded off."""

    def __init__(self, objective: Objective) -> None:
        problem = objective.problem
        self.objective, self.problem = objective, problem
        self.rows = Absolute(problem.rows.value.shape) if problem.loss == "wlav" else None
        self.lengths = None if problem.length_weight is None else Absolute((objective.count,))
        self.rounding = FIRST_ROUNDING if self.rows or self.lengths else LAST_ROUNDING

    def _away(self, point: Point) -> np.ndarray:
        return (point.shared - self.objective.centre)[: self.objective.count] / LENGTH_ROUNDING

    def value(self, point: Point) -> float:
        total = self.objective.priors(point)
        if self.rows:
            total += self.rows.value(point.residual, self.rounding)
        else:
            total += cost(self.problem.loss, point.residual).sum()
        if self.problem.length_weight is not None:
            total += (
                self.problem.length_weight
                @ np.hypot(self._away(point), self.rounding)
                * LENGTH_ROUNDING
            )
        return total

    def system(
        self, point: Point, known: Curvature | None
    ) -> tuple[System, np.ndarray, np.ndarray]:
        """The readings' system, and the gradient and Hessian with the priors."""
        objective = self.objective
        if self.rows:
            loss = self.rows.slope_and_curvature(point.residual, self.rounding)
        else:
            loss = slope_and_curvature(self.problem.loss, point.residual)
        system = System(objective, point, *loss, None if self.rows else known)
        gradient = system.gradient + objective.precision @ (point.shared - objective.centre)
        hessian = system.hessian + objective.precision
        if self.lengths and self.problem.length_weight is not None:
            slope, curvature = self.lengths.slope_and_curvature(self._away(point), self.rounding)
            own = np.arange(objective.count)
            gradient[own] += self.problem.length_weight * slope
            hessian[own, own] += self.problem.length_weight * curvature / LENGTH_ROUNDING
        return system, gradient, hessian

    def moved(self, old: Point, new: Point, length: float) -> None:
        if self.rows:
            self.rows.moved((new.residual - old.residual) / length)
        if self.lengths:
            self.lengths.moved((self._away(new) - self._away(old)) / length)


def solve(
    problem: Problem, start: Solution | None = None, tolerance: float = 0.01, share: float = 1e-9
) -> Fit:
    """Stops when a further step would gain less than `tolerance`, or that `share` of the objective.

    A gain of 0.5 is one standard deviation. Raises ConvergenceError if it does not get there.
    `start` may come from another method or other steps.
    """
    began = time.perf_counter()
    fit = _descend(problem, start, tolerance, share)
    if problem.unguided and fit.objective > MISFIT * np.count_nonzero(problem.rows.weight):
        # A reactance raises voltages by its square, so a model that cannot fit has two minima.
        with suppress(ConvergenceError):
            other = _descend(
                problem, replace(fit, z_ohm=fit.z_ohm.real * (1 + 0.5j)), tolerance, share
            )
            fit = min(fit, other, key=lambda own: own.objective)
    return replace(fit, seconds=time.perf_counter() - began)


def _descend(problem: Problem, start: Solution | None, tolerance: float, share: float) -> Fit:
    if problem.prior_factor is not None:  # the posterior spans half a unit for each unknown
        tolerance *= max(1, len(problem.parameters) / 100)
    objective = Objective(problem, tolerance)
    smoothed, count = _Smoothed(objective), objective.count
    point = _first_point(objective, start)
    matrix, lower = problem.constraints.matrix, problem.constraints.lower
    damping = 1e-3 if problem.prior_factor is not None else 1.0
    known, guided = None, problem.prior_factor is not None
    for iteration in range(1, MAX_ITERATIONS + 1):
        value = smoothed.value(point)
        system, gradient, hessian = smoothed.system(point, known)
        room = np.minimum(lower - matrix @ point.shared[:count], 0)
        step, damping = _step(hessian, gradient, problem, room, damping)
        # Far from the optimum, the Hessian's errors throw weak unknowns out of its reach.
        reach = LONGEST_STEP * np.maximum(np.abs(point.shared[:count]), 1)
        while guided and damping < 1e6 and (np.abs(step[:count]) > reach).any():
            hessian = system.hessian + objective.precision
            step, damping = _step(hessian, gradient, problem, room, max(10 * damping, 10.0))
        slope = gradient @ step + system.latent_slope
        # Rounded absolute values are off by about the rounding for each term that sits at zero.
        enough = max(tolerance, share * value)
        if smoothed.rows or smoothed.lengths:
            enough = max(enough, smoothed.rounding**2 * min(value, 30 * objective.size + 1000) / 4)
        settled = abs(slope) / 2 < enough
        if settled and smoothed.rounding <= LAST_ROUNDING:
            return _fit(objective, point, system, iteration)

        trial, length = _line_search(smoothed, system, step, value, slope)
        # Near the optimum the Hessian hardly changes, and it costs more than all the rest.
        near = abs(slope) < 0.1 * value and length > SHORT_STEP and iteration % 5
        known = (system.hessian, system.leverage) if near else None
        if trial is not None:
            smoothed.moved(point, trial, length)
            point = trial
        elif not settled and damping > 1e6:
            break
        damping = (
            damping / (10 if damping > 1 else 3)
            if length == 1
            else max(damping, 1e-2) * (2 if length > 0.02 else 20)
        )
        if settled or (length == 1 and abs(slope) / 2 < 10 * enough):
            smoothed.rounding = max(smoothed.rounding / 4, LAST_ROUNDING)
    raise ConvergenceError(
        f"The estimation did not converge in {iteration} iterations. Check the topology and the "
        "meter names, or try a simpler method (--method lle)."
    )


def _step(
    hessian: np.ndarray, gradient: np.ndarray, problem: Problem, room: np.ndarray, damping: float
) -> tuple[np.ndarray, float]:
    if not len(gradient):
        return gradient, damping
    own, diagonal = np.arange(len(problem.parameters)), hessian.diagonal().copy()
    for attempt in range(12):
        # Eliminating the latents cancels digits, which very sharp readings bring to light.
        np.fill_diagonal(hessian, np.abs(diagonal) * (1 + 1e-13 * 30.0**attempt))
        hessian[own, own] += damping
        try:
            return solve_qp(hessian, gradient, problem.constraints.matrix, room), damping
        except np.linalg.LinAlgError:
            damping = max(10 * damping, 1e-3)
    raise ConvergenceError("The estimation broke down numerically. Try --method lle.")


def _line_search(
    smoothed: _Smoothed, system: System, step: np.ndarray, value: float, slope: float
) -> tuple[Point | None, float]:
    objective, point = smoothed.objective, system.point
    length, latent_step = 1.0, system.latent_step(step)
    for _ in range(12):
        try:
            shared = point.shared + length * step
            trial = objective.point(shared, point.latent + length * latent_step, point)
            change = smoothed.value(trial) - value
            if system.latents and len(step) and change > 0.45 * length * slope:
                latent = point.latent + length * system.second_latent_step(trial, length)
                second = objective.point(shared, latent, trial)
                if (second_change := smoothed.value(second) - value) < change:
                    trial, change = second, second_change
        except ConvergenceError:  # the step went past what the lines can carry
            length /= 4
            continue
        if change < 0.05 * length * min(slope, 0):
            return trial, length
        if slope >= 0:
            break
        length *= np.clip(-slope * length / (2 * (change - slope * length)), 0.1, 0.6)
    return None, 0.0


def _first_point(objective: Objective, start: Solution | None) -> Point:
    problem, count = objective.problem, objective.count
    shared = objective.centre.copy()
    latent = np.zeros((problem.steps, problem.powers.value.shape[1] + 4))
    if start is not None:
        if start.z_ohm.shape == problem.parameters.z_fixed_ohm.shape:
            shared[:count] = problem.parameters.nearest(start.z_ohm)
        shared[count:] = start.offsets[problem.offset_rows]
    resumed = isinstance(start, Fit) and np.array_equal(
        start.problem.rows.value, problem.rows.value
    )
    if isinstance(start, Fit) and resumed:
        latent[:, :-4] = start.deviation * (start.problem.powers.pseudo & problem.powers.pseudo)
        latent[:, -4:-1] = (start.source_pu - 1) * (problem.source.level_std is not None)
    room = problem.constraints.lower - problem.constraints.matrix @ shared[:count]
    if (room > SLACK).any():
        shared[:count] += solve_qp(np.eye(count), np.zeros(count), problem.constraints.matrix, room)
    for _ in range(4):
        try:
            point = objective.point(shared, latent)
            break
        except ConvergenceError:
            # Lines that are recorded far too long may not carry the load.
            room = problem.constraints.lower - problem.constraints.matrix @ (shared[:count] / 2)
            if not count or (room > SLACK).any():
                raise
            shared[:count] /= 2
    else:
        point = objective.point(shared, latent)
    if problem.source.level_std is None or resumed:
        return point
    # A robust loss is slow to move a source that is off by many standard deviations.
    return objective.point(shared, fitted_latents(objective, point), point)


def _fit(objective: Objective, point: Point, system: System, iterations: int) -> Fit:
    problem = objective.problem
    theta, weight = point.shared[: objective.count], problem.rows.weight
    deviation = point.latent[:, :-4]
    return Fit(
        theta=theta,
        z_ohm=problem.parameters.impedance_ohm(theta),
        offsets=objective.offsets(point.shared),
        source_pu=1 + point.latent[:, -4:-1],
        deviation=deviation,
        s_va=as_va(problem.powers.value + deviation),
        objective=objective.value(point),
        iterations=iterations,
        seconds=0.0,
        problem=problem,
        residual=np.divide(-point.residual, weight, np.full_like(weight, np.nan), where=weight > 0),
        step_objective=cost(problem.loss, point.residual).sum(axis=1) + point.step_prior,
        information=system.hessian,
        score=system.gradient,
        prior_precision=objective.precision,
        leverage=system.leverage,
    )
