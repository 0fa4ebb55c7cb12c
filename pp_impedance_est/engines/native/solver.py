"""Gauss-Newton steps on theta. The problem is nearly linear, so one Hessian serves a solve."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ...errors import ConvergenceError
from ...meters.bound.columns import mean_over_steps
from ...problem.problem import Problem, Solution
from ..qp import SLACK, Quadratic, solve_qp
from .jacobian import Jacobian
from .state import Flow, State, flow_at, state_at, state_of, weighted_residual_of

MAX_ITERATIONS = 60  # a nearly linear problem needs a few; so many mean a wrong model
MAX_HALVINGS = 4  # if a sixteenth of a step gains nothing, its direction is at fault
# A move of the source changes the drops by the same share; it is settled when that is lost in
# the noise. Drops are rarely above a twentieth of the voltage.
SETTLED_SOURCE_STD = 0.5

_JACOBIANS: WeakKeyDictionary[Flow, Jacobian] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Curvature:
    """The readings' Hessian by theta, without the prior. It serves until the weights change."""

    information: np.ndarray
    cause_precision: np.ndarray  # [band, cause], of the error model that it was worked out under

    def times(self, share: float) -> Curvature:
        """Return this Hessian times `share`, as for a fit to that share of the time steps."""
        return Curvature(share * self.information, self.cause_precision)


@dataclass(frozen=True, eq=False)
class Fit(Solution):
    """A solution for the impedances, with the residuals, gradient and Hessian that judge it."""

    problem: Problem
    state: State
    curvature: Curvature
    score: np.ndarray  # the gradient by theta of the readings' loss, without the prior
    posterior: Quadratic  # the information and the prior together

    def without_fit(self) -> Solution:
        """Return a plain solution without the large fields; `s_va`, being as read, has no rows."""
        return replace(super().without_fit(), s_va=self.s_va[:0].copy())

    @property
    def information(self) -> np.ndarray:
        """Return the readings' information matrix J' W J on the parameters, without the prior."""
        return self.curvature.information

    @cached_property
    def jacobian(self) -> Jacobian:
        """Return the modelled readings' Jacobian by the impedance parameters, at this solution."""
        return _jacobian(self.problem, self.state)

    @cached_property
    def weighted_residual(self) -> np.ndarray:
        """Return the weighted residuals W r, with outliers clipped by the robust loss.

        They are the loss's gradient by the residuals, [Haar wavelet coefficient, reading].
        """
        return weighted_residual_of(self.problem, self.state.whitened)

    @cached_property
    def residual(self) -> np.ndarray:
        """Return measured minus modelled values, [step, reading], at the fitted source voltage.

        Missing readings are filled in with their fitted values.
        """
        return self.state.residual - (self.source_pu - 1) @ self.problem.errors.causes.source_gain.T

    @cached_property
    def offsets(self) -> np.ndarray:
        """Return each meter channel's constant error, which is its mean residual over time.

        It is positive where the meter reads too high.
        """
        return self.problem.errors.causes.averaging @ mean_over_steps(self.residual)


def solve(
    problem: Problem,
    start_ohm: np.ndarray | None = None,
    near: State | Flow | None = None,
    *,
    tolerance: float = 0.05,
    curvature: Curvature | None = None,
) -> Fit:
    """Fit the impedances by Gauss-Newton steps within the constraints.

    Start from `start_ohm`, or else the input model's impedances. Stop when a step gains less log
    likelihood than `tolerance`, or none lowers the objective. The tolerance is scaled up beyond 50
    unknowns; 0.5 is one standard deviation, and infinity only evaluates the start. `near`, a state
    or a power flow on the same steps, is a warm start. `curvature`, the Hessian of a like problem,
    is used and returned in place of a new one. Raise ConvergenceError if the lines cannot carry the
    demand, or the steps do not converge.
    """
    began, parameters, prior = time.perf_counter(), problem.parameters, problem.prior
    tolerance *= max(1, len(parameters) / 50)  # the posterior spans half a unit for each unknown
    theta, state = _first_state(problem, start_ohm, near)
    known = _JACOBIANS.get(near.flow if isinstance(near, State) else near) if near else None
    jacobian = _jacobian(problem, state, known) if len(theta) else None
    if curvature is None:
        information = jacobian.information(problem.mean_whitening) if jacobian else np.zeros((0, 0))
        curvature = Curvature(state.curvature * information, problem.errors.cause_precision)
    posterior, score = Quadratic(curvature.information + prior.precision), np.zeros(0)
    stretch = 1.0
    for _ in range(MAX_ITERATIONS):
        if jacobian is None:
            break
        score = -jacobian.gradient(weighted_residual_of(problem, state.whitened))
        gradient = score + prior.precision @ (theta - parameters.recorded)
        room = np.minimum(problem.constraints.lower - problem.constraints.matrix @ theta, 0)
        step = posterior.minimum(stretch * gradient, problem.constraints.matrix, room)
        if -gradient @ step / 2 < tolerance:
            break
        if (moved := _line_search(problem, theta, state, step)) is None:
            break  # what is left to gain is below the Jacobian's accuracy
        theta, state, gain = moved
        # Among outliers the loss is a line, and the Hessian far too stiff. A gain well above the
        # parabola's (half the slope) shows that, and the next step is made longer.
        stretch = 2 * stretch if gain > -0.7 * gradient @ step else max(stretch / 2, 1)
        jacobian = _jacobian(problem, state, jacobian)
        # A method that cannot fit leaves a vast objective, of which a small share is nothing.
        if gain < max(tolerance, 1e-4 * (state.objective - state.whitened.size)):
            score = -jacobian.gradient(weighted_residual_of(problem, state.whitened))
            break
    else:
        raise ConvergenceError(
            f"The estimation did not converge in {MAX_ITERATIONS} iterations. Check the topology "
            "and the meter names, or try a simpler method (--method lle)."
        )
    return Fit(
        theta=theta,
        z_ohm=parameters.impedance_ohm(theta),
        source_pu=state.source_pu,
        s_va=problem.s_va,
        objective=_objective(problem, theta, state),
        seconds=time.perf_counter() - began,
        problem=problem,
        state=state,
        curvature=curvature,
        score=score,
        posterior=posterior,
    )


def _jacobian(problem: Problem, state: State, known: Jacobian | None = None) -> Jacobian:
    """Return the Jacobian of the readings by the parameters at this state, cached by power flow.

    `known` is that of another state, and is reused if it holds here too.
    """
    if state.flow not in _JACOBIANS:
        holds = known and known.holds_at(problem, state.flow)
        _JACOBIANS[state.flow] = known if known and holds else Jacobian(problem, state.flow)
    return _JACOBIANS[state.flow].for_problem(problem)


def _objective(problem: Problem, theta: np.ndarray, state: State) -> float:
    """Return the readings' loss plus the Gaussian prior's penalty on the parameters `theta`."""
    correction = theta - problem.parameters.recorded
    return float(state.objective + correction @ problem.prior.precision @ correction / 2)


def settled_state(problem: Problem, z_ohm: np.ndarray, near: State | Flow | None = None) -> State:
    """Return the state at these impedances, with the source voltage fitted until it settles.

    The power flow of `near` is reused if it is still valid, and is otherwise the start.
    """
    flow, state = (near.flow, near) if isinstance(near, State) else (near, None)
    if flow is None or not flow.is_valid_for(problem, z_ohm):
        source_pu = np.ones((problem.steps, 3)) if near is None else near.source_pu
        flow = flow_at(problem, problem.circuit.response(z_ohm), source_pu, flow)
    return _settle_source(problem, state_of(problem, flow, state))


def _settle_source(problem: Problem, state: State) -> State:
    """Repeat the power flow and the fit of the source voltage until that settles; return the state.

    It stops after eight rounds in any case.
    """
    noise_pu = problem.mean_noise_volt / problem.circuit.grid.supply.nominal_volt
    for _ in range(8):
        if state.source_move_pu < SETTLED_SOURCE_STD * noise_pu:
            break
        state = state_at(problem, state.response, state)
    return state


def _line_search(
    problem: Problem, theta: np.ndarray, state: State, step: np.ndarray
) -> tuple[np.ndarray, State, float] | None:
    """Halve `step` until it lowers the objective (a backtracking line search).

    Return the new theta, its state and the objective's fall, or None if `MAX_HALVINGS` do not lower
    it.
    """
    before = _objective(problem, theta, state)
    for halving in range(MAX_HALVINGS + 1):
        trial = theta + step / 2**halving
        response = problem.circuit.response(problem.parameters.impedance_ohm(trial))
        try:
            # At the same source, the two objectives differ by the step alone.
            flow = flow_at(problem, response, state.flow.source_pu, state.flow)
            moved = _settle_source(problem, state_of(problem, flow, state))
        except ConvergenceError:  # the step went past what the lines can carry
            continue
        if (gain := before - _objective(problem, trial, moved)) > 0:
            return trial, moved, gain
    return None


def _first_state(
    problem: Problem, start_ohm: np.ndarray | None, near: State | Flow | None
) -> tuple[np.ndarray, State]:
    """Return feasible starting parameters theta, and the state of the network there.

    They are the nearest to `start_ohm`, or else to the input model's impedances, and are halved
    until the power flow converges. Raise ConvergenceError if the bounds forbid that.
    """
    parameters, constraints = problem.parameters, problem.constraints
    theta = parameters.recorded if start_ohm is None else parameters.nearest(start_ohm)
    room = constraints.lower - constraints.matrix @ theta
    if (room > SLACK).any():
        theta = theta + solve_qp(np.eye(len(theta)), 0 * theta, constraints.matrix, room)
    while True:
        try:
            return theta, settled_state(problem, parameters.impedance_ohm(theta), near)
        except ConvergenceError:
            # Lines that are recorded far too long may not carry the load.
            theta = theta / 2
            too_short = (constraints.lower - constraints.matrix @ theta > SLACK).any()
            if too_short or not theta.any():
                raise
