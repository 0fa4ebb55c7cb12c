"""Gauss-Newton steps on theta. The problem is nearly linear, so one Hessian serves a solve."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ...errors import ConvergenceError
from ...problem.problem import Problem, Solution
from ..qp import SLACK, Quadratic, solve_qp
from .jacobian import Jacobian
from .state import Flow, State, flow_at, pull_of, state_at, state_of

MAX_ITERATIONS = 60
HALVINGS = 4
# A move of the source changes the drops by the same share; it is settled when that is lost in
# the noise. Drops are rarely above a twentieth of the voltage.
SETTLED_SOURCE_STD = 0.5

_JACOBIANS: WeakKeyDictionary[Flow, Jacobian] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Curvature:
    """The readings' Hessian on theta, without the prior. It serves while the weights hold still."""

    information: np.ndarray
    sharpness: np.ndarray  # of the error model that it was worked out under

    def times(self, share: float) -> Curvature:
        return Curvature(share * self.information, self.sharpness)


@dataclass(frozen=True, eq=False)
class Fit(Solution):
    """A solution with what is needed to judge it."""

    problem: Problem
    state: State
    curvature: Curvature
    score: np.ndarray  # the readings' gradient
    posterior: Quadratic  # the information and the prior together

    @property
    def information(self) -> np.ndarray:
        return self.curvature.information

    @cached_property
    def jacobian(self) -> Jacobian:
        return _jacobian(self.problem, self.state)

    @cached_property
    def pull(self) -> np.ndarray:
        return pull_of(self.problem, self.state.whitened)

    @cached_property
    def residual(self) -> np.ndarray:
        """[step, row]: reading minus model at the fitted source, with gaps filled."""
        return self.state.residual - (self.source_pu - 1) @ self.problem.errors.causes.source_gain.T

    @cached_property
    def offsets(self) -> np.ndarray:
        """By row: what the meter reads too high."""
        return self.problem.errors.causes.averaging @ self.residual.mean(axis=0)


def solve(
    problem: Problem,
    start_ohm: np.ndarray | None = None,
    near: State | Flow | None = None,
    *,
    tolerance: float = 0.05,
    curvature: Curvature | None = None,
) -> Fit:
    """Stops when a further step would gain less than `tolerance`; 0.5 is one standard deviation.

    `near` is a state or a flow on the same steps, and `curvature` that of a like problem: both
    only save work. Raises ConvergenceError where the lines cannot carry the demand.
    """
    began, parameters, prior = time.perf_counter(), problem.parameters, problem.prior
    tolerance *= max(1, len(parameters) / 50)  # the posterior spans half a unit for each unknown
    theta, state = _first_state(problem, start_ohm, near)
    jacobian = _jacobian(problem, state) if len(theta) else None
    if curvature is None:
        information = jacobian.information(problem.mean_whitening) if jacobian else np.zeros((0, 0))
        curvature = Curvature(state.curvature * information, problem.errors.sharpness)
    posterior, score = Quadratic(curvature.information + prior.precision), np.zeros(0)
    stretch = 1.0
    for _ in range(MAX_ITERATIONS):
        if jacobian is None:
            break
        score = -jacobian.gradient(pull_of(problem, state.whitened))
        gradient = score + prior.precision @ (theta - parameters.recorded)
        room = np.minimum(problem.constraints.lower - problem.constraints.matrix @ theta, 0)
        step = posterior.minimum(stretch * gradient, problem.constraints.matrix, room)
        if -gradient @ step / 2 < tolerance:
            break
        if (moved := _downhill(problem, theta, state, step)) is None:
            break  # what is left to gain is below the Jacobian's accuracy
        theta, state, gain = moved
        # Among outliers the loss is a line, and the Hessian far too stiff.
        stretch = 2 * stretch if gain > -0.7 * gradient @ step else max(stretch / 2, 1)
        jacobian = _jacobian(problem, state)
        # A method that cannot fit leaves a vast objective, of which a small share is nothing.
        if gain < max(tolerance, 1e-4 * (state.objective - state.whitened.size)):
            score = -jacobian.gradient(pull_of(problem, state.whitened))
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


def _jacobian(problem: Problem, state: State) -> Jacobian:
    if state.flow not in _JACOBIANS:
        _JACOBIANS[state.flow] = Jacobian(problem, state.response, state.volts, state.drive)
    return _JACOBIANS[state.flow].under(problem)


def _objective(problem: Problem, theta: np.ndarray, state: State) -> float:
    away = theta - problem.parameters.recorded
    return float(state.objective + away @ problem.prior.precision @ away / 2)


def settled_state(problem: Problem, z_ohm: np.ndarray, near: State | Flow | None = None) -> State:
    """Return the state at these impedances, from the flow of `near` itself where that serves."""
    flow, gaps = (near.flow, near.gaps) if isinstance(near, State) else (near, None)
    if flow is None or not flow.serves(problem, z_ohm):
        source_pu = np.ones((problem.steps, 3)) if near is None else near.source_pu
        flow = flow_at(problem, problem.circuit.response(z_ohm), source_pu, flow)
    return _settled(problem, state_of(problem, flow, gaps))


def _settled(problem: Problem, state: State) -> State:
    noise_pu = problem.mean_noise_volt / problem.circuit.grid.supply.nominal_volt
    for _ in range(8):
        if state.source_move_pu < SETTLED_SOURCE_STD * noise_pu:
            break
        state = state_at(problem, state.response, state)
    return state


def _downhill(
    problem: Problem, theta: np.ndarray, state: State, step: np.ndarray
) -> tuple[np.ndarray, State, float] | None:
    """The first of the step and its halves that lowers the objective, with what it gains."""
    before = _objective(problem, theta, state)
    for halving in range(HALVINGS + 1):
        trial = theta + step / 2**halving
        response = problem.circuit.response(problem.parameters.impedance_ohm(trial))
        try:
            # At the same source, the two objectives differ by the step alone.
            flow = flow_at(problem, response, state.flow.source_pu, state.flow)
            moved = _settled(problem, state_of(problem, flow, state.gaps))
        except ConvergenceError:  # the step went past what the lines can carry
            continue
        if (gain := before - _objective(problem, trial, moved)) > 0:
            return trial, moved, gain
    return None


def _first_state(
    problem: Problem, start_ohm: np.ndarray | None, near: State | Flow | None
) -> tuple[np.ndarray, State]:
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
