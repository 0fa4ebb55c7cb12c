"""Damped Newton steps with a line search, on the problem with its circuit laws eliminated."""

from __future__ import annotations

import time
from contextlib import suppress

import numpy as np

from ...errors import ConvergenceError
from ...problem.paper import Problem, as_va
from ...problem.problem import Solution
from ..qp import SLACK, SequentialQP, solve_qp
from .deviations import POWERS, SOURCE, no_deviations
from .objective import Objective, Point
from .rounding import Rounded
from .system import System

MAX_ITERATIONS = 300  # generous, since each of the five roundings needs several steps
TOLERANCE = 0.01  # a step that gains less is not taken; 0.5 is one standard deviation
MAX_NOISE_COST = 1.0  # of the objective per reading; noise alone gives at most 0.8
MISFIT_SHARE = 1e-4  # of what a method cannot fit anyway: a smaller gain means nothing either
# Added to theta's curvature. The least keeps unobserved parameters solvable, and at the most no
# step moves any more, so the solve has failed.
FIRST_DAMPING, MIN_DAMPING, MAX_DAMPING = 1.0, 1e-4, 1e12


def solve(problem: Problem) -> Solution:
    """Solve the joint state and impedance estimation of Vanin et al. by damped Newton steps.

    It starts from the input model's impedances. Raise ConvergenceError if no optimum is reached.
    """
    began, parameters = time.perf_counter(), problem.parameters
    objective = Objective(problem, TOLERANCE)
    best = _descend(objective)
    return Solution(
        theta=best.theta,
        z_ohm=parameters.impedance_ohm(best.theta),
        source_pu=1 + best.deviations[SOURCE],
        s_va=as_va(problem.powers.value + best.deviations[POWERS]),
        objective=objective.value(best),
        seconds=time.perf_counter() - began,
    )


def _descend(objective: Objective) -> Point:
    """Minimise the objective by damped Newton steps within the constraints, and return the optimum.

    Its absolute values |r| are smoothed, by less and less. Raise ConvergenceError if the iterations
    or the damping reach their limit.
    """
    problem, matrix = objective.problem, objective.problem.constraints.matrix
    point, rounded, damping = _first_point(objective), Rounded(objective), FIRST_DAMPING
    programmes = SequentialQP(matrix)
    for _ in range(MAX_ITERATIONS):
        value, length = rounded.value(point), 0.0
        system, gradient, hessian = rounded.expansion(point)
        hessian.flat[:: len(hessian) + 1] += damping
        room = np.minimum(problem.constraints.lower - matrix @ point.theta, 0)
        with suppress(ConvergenceError):  # precise readings cancel digits; damping restores them
            step = programmes.minimum(hessian, gradient, room)
            slope = gradient @ step + system.deviations_slope
            misfit = value - MAX_NOISE_COST * np.count_nonzero(problem.weight)
            enough = max(TOLERANCE, MISFIT_SHARE * misfit, rounded.min_useful_gain(value))
            if abs(slope) / 2 < enough and rounded.is_final:
                return point
            trial, length = _line_search(rounded, system, step, value, slope)
            if length:
                rounded.update_signs(point, trial, length)
                point = trial
            if abs(slope) / 2 < (10 if length == 1 else 1) * enough:
                rounded.shrink_rounding()
        if (damping := _next_damping(damping, length)) > MAX_DAMPING:
            break
    raise ConvergenceError(
        "The estimation did not converge. Check the topology and the meter names, or try a "
        "simpler method (--method lle)."
    )


def _next_damping(damping: float, length: float) -> float:
    """Return the next Levenberg-Marquardt damping, given the fraction `length` of the step taken.

    After a whole step it falls tenfold, down to `MIN_DAMPING`. After a shorter one it is multiplied
    by 2 / `length`, but by at most 20.
    """
    return max(damping * (0.1 if length == 1 else 2 / max(length, 0.1)), MIN_DAMPING)


def _line_search(
    rounded: Rounded, system: System, step: np.ndarray, value: float, slope: float
) -> tuple[Point, float]:
    """Backtrack along the Newton step until the objective falls enough (Armijo's rule).

    `value` and `slope` are the objective and its derivative along the step at the start. Return the
    point and the fraction of the step taken, or the starting point and 0 if none of up to 12 tries
    passes.
    """
    length = 1.0
    for _ in range(12):
        try:
            trial = system.trial(step, length)
        except ConvergenceError:  # the step went past what the lines can carry
            length /= 4
            continue
        change = rounded.value(trial) - value
        if change < 0.05 * length * min(slope, 0):
            return trial, length
        if slope >= 0:
            break
        # Go to the minimum of the parabola through both ends, but neither stall nor collapse.
        length *= np.clip(-slope * length / (2 * (change - slope * length)), 0.1, 0.6)
    return system.point, 0.0


def _first_point(objective: Objective) -> Point:
    """Return a starting point near the input model's impedances and within the constraints.

    The impedance parameters are halved until the power flow converges; raise ConvergenceError if
    the bounds forbid that. An unknown source voltage is then fitted by least squares.
    """
    problem, theta = objective.problem, objective.problem.parameters.recorded
    matrix, lower = problem.constraints.matrix, problem.constraints.lower
    if (lower - matrix @ theta > SLACK).any():
        theta = theta + solve_qp(np.eye(len(theta)), 0 * theta, matrix, lower - matrix @ theta)
    while True:
        try:
            point = objective.point(theta, no_deviations(problem))
            break
        except ConvergenceError:
            # Lines that are recorded far too long may not carry the load.
            theta = theta / 2
            if not theta.any() or (lower - matrix @ theta > SLACK).any():
                raise
    if problem.source_std_pu is None:
        return point
    # A robust loss is slow to move a source that is off by many standard deviations.
    squares = System(objective, point, point.residual, np.ones_like(point.residual))
    squares.metered_step[:] = 0
    return squares.trial(0 * theta, 1.0)
