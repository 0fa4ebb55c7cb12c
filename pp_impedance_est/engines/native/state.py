"""Works out the state and the residuals at given impedances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...meters.bound.columns import mean_over_steps
from ...network.circuit import Phasors, Response, solve_phasors
from ...problem.errors.covariance import ErrorModel
from ...problem.errors.loss import mean_curvature, total_cost, whitened_cost, whitened_slope
from ...problem.problem import Problem

MAX_GAP_ITERATIONS = 25  # each solve of the gaps starts from the last, so it need not finish
# Per reading. Noise gives each about 0.5, so conjugate gradients stop when a step gains less.
MIN_GAP_GAIN = 1e-5
# Of the most precise meter's noise. It bounds the largest error of a power flow, whose usual error
# is some thirty times smaller, and so is lost in the residuals.
FLOW_ERROR_STD = 0.05
# A flow that was made under other weights is reused with up to this times that error, which is
# still negligible.
FLOW_SLACK = 3.0


@dataclass(frozen=True, eq=False)
class Flow:
    """A power flow over many time steps. No error model is part of it, so it serves under any."""

    response: Response
    s_va: np.ndarray
    source_pu: np.ndarray  # [step, phase]
    phasors: Phasors
    modelled: np.ndarray  # [step, row], in the precision of the phasors
    tolerance_volt: float

    @cached_property
    def mean_volt(self) -> np.ndarray:
        """Return each port's voltage phasor, averaged over the steps."""
        weights = np.full(len(self.s_va), 1 / len(self.s_va), self.phasors.drive.dtype)
        return self.response.v_gain @ (self.phasors.drive @ weights)

    def on(self, places: np.ndarray) -> Flow:
        """Return this power flow on a subset of its time steps, given by their positions."""
        tables = self.s_va, self.source_pu, self.modelled
        s_va, source_pu, modelled = (table.take(places, axis=0) for table in tables)
        phasors = Phasors(*(table.take(places, axis=1) for table in self.phasors))
        return Flow(self.response, s_va, source_pu, phasors, modelled, self.tolerance_volt)

    def is_valid_for(self, problem: Problem, z_ohm: np.ndarray) -> bool:
        """Return whether this power flow can be reused for `problem` at the impedances `z_ohm`.

        The circuit, impedances and powers must be the same, and its tolerance fine enough.
        """
        return (
            self.response.circuit is problem.circuit
            and self.tolerance_volt < FLOW_SLACK * _tolerance_volt(problem)
            and bool(np.abs(z_ohm - self.response.z_ohm).max() <= 1e-12 * np.abs(z_ohm).max())
            and (self.s_va is problem.s_va or np.array_equal(self.s_va, problem.s_va))
        )


@dataclass(frozen=True, eq=False)
class State:
    """A power flow with its fitted source voltage and missing readings, and the residuals left.

    `coefficients` and `whitened` are in single precision where the power flow is.
    """

    flow: Flow  # at nearly this source
    value: np.ndarray  # [step, row]: the readings
    errors: ErrorModel
    loss: str
    source_pu: np.ndarray  # [step, phase]
    gaps: np.ndarray  # laid out like `Gaps.std`
    residual: np.ndarray  # [step, row]: reading minus model at the nominal source, gaps filled
    coefficients: np.ndarray  # of the residual
    whitened: np.ndarray
    objective: float  # without the prior on theta
    source_move_pu: float  # from that of the flow

    @property
    def response(self) -> Response:
        """Return the circuit's linear response to load currents and source, at these impedances."""
        return self.flow.response

    @cached_property
    def cost(self) -> np.ndarray:
        """Return the whitened residuals' loss by Haar wavelet coefficient, summed over meters."""
        return whitened_cost(self.loss, self.whitened) @ np.ones(self.whitened.shape[1])

    @cached_property
    def curvature(self) -> float:
        """Return the robust loss's mean weight, slope over residual, which is 1 for least squares.

        It is the mean curvature of the parabolas that touch the loss from above.
        """
        return mean_curvature(self.loss, self.whitened)


def _tolerance_volt(problem: Problem) -> float:
    """Return the power flow's tolerance in volts: a small share of the best meter's noise."""
    return FLOW_ERROR_STD / problem.errors.max_weight_per_volt


def flow_at(
    problem: Problem, response: Response, source_pu: np.ndarray, near: Flow | None = None
) -> Flow:
    """Solve the power flow of all time steps, at the impedances that `response` was made for.

    `source_pu`, [step, phase], has the source voltage's magnitudes. `near` is a flow on the same
    steps, and only saves work.
    """
    tolerance_volt, supply_volt = _tolerance_volt(problem), problem.circuit.grid.supply.v_volt
    start = near.phasors.rise_volt if near else None
    if start is not None and start.shape != (len(response.v_gain), problem.steps):
        start = None
    solved = solve_phasors(response, problem.s_va, source_pu * supply_volt, tolerance_volt, start)
    modelled = problem.rows.modelled(response, solved.volts.T, solved.drive.T)
    return Flow(response, problem.s_va, source_pu, solved, modelled, tolerance_volt)


def state_at(problem: Problem, response: Response, near: State | None) -> State:
    """Run one power flow, fit the source voltage and the missing readings, and return that state.

    The flow is at the source voltage of `near`, or at 1 pu if that is None.
    """
    if near is None:
        return state_of(problem, flow_at(problem, response, np.ones((problem.steps, 3))))
    return state_of(problem, flow_at(problem, response, near.source_pu, near.flow), near)


def state_of(problem: Problem, flow: Flow, near: State | None = None) -> State:
    """Fit the source voltage and the missing readings to this power flow, and return the state.

    `near` is a start for the missing values, and what it shares with the result is reused.
    """
    errors, scales = problem.errors, problem.scales
    same = near if near and near.flow is flow and near.value is problem.value else None
    if same and same.errors is errors and same.loss == problem.loss and not same.gaps.size:
        return same
    gaps, gap_cost = np.zeros(problem.gaps.std.shape), 0.0
    source_gain = errors.causes.source_gain
    if same and not gaps.size and np.array_equal(same.errors.causes.source_gain, source_gain):
        residual, coefficients = same.residual, same.coefficients
    else:
        residual = (flow.source_pu - 1) @ source_gain.T
        residual += problem.value
        residual -= flow.modelled
        if gaps.size:
            if near and near.gaps.shape == gaps.shape:
                gaps = near.gaps * (problem.gaps.std > 0)
            gaps, gap_cost = _fit_gaps(problem, residual, gaps)
            residual += gaps @ problem.gaps.gain.T
        coefficients = scales.transform(residual.astype(flow.phasors.drive.real.dtype, copy=False))
    whitened = scales.times(errors.whitening, coefficients)
    fitted_pu = scales.inverse @ scales.times(errors.source_filter, coefficients)
    fitted_pu += 1 + errors.source_level @ mean_over_steps(residual)
    source_move_pu = fitted_pu - flow.source_pu
    return State(
        flow=flow,
        value=problem.value,
        errors=errors,
        loss=problem.loss,
        source_pu=fitted_pu,
        gaps=gaps,
        residual=residual,
        coefficients=coefficients,
        whitened=whitened,
        objective=total_cost(problem.loss, whitened) + gap_cost,
        source_move_pu=float(np.vdot(source_move_pu, source_move_pu) / fitted_pu.size) ** 0.5,
    )


def weighted_residual_of(problem: Problem, whitened: np.ndarray) -> np.ndarray:
    """Return the loss's gradient by the residuals, given the whitened residuals.

    It is [Haar wavelet coefficient, reading]. For least squares it is W r, with W the precision. A
    robust loss clips the outliers first.
    """
    slope = whitened_slope(problem.loss, whitened)
    return problem.scales.times(problem.errors.whitening.transpose(0, 2, 1), slope)


def _fit_gaps(problem: Problem, residual: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit the missing readings and the errors of guessed powers, starting from `gaps`.

    Return their values, [step, column], and their cost under their prior. The method is conjugate
    gradients on the parabola that touches the loss from above.
    """
    scales, whitening, gain = problem.scales, problem.errors.whitening, problem.gaps.gain
    step, column = np.nonzero(problem.gaps.std)
    prior = problem.gaps.std[step, column] ** -2
    diagonal = (scales.counts @ problem.gap_precision / problem.steps)[column] + prior

    def as_table(values: np.ndarray) -> np.ndarray:
        """Return a [step, column] table that has `values` where readings are missing, else 0."""
        table = np.zeros_like(gaps)
        table[step, column] = values
        return table

    def whiten(rows: np.ndarray) -> np.ndarray:
        """Return residuals, [step, reading], as whitened Haar wavelet coefficients over time."""
        return scales.times(whitening, scales.matrix @ rows)

    def gradient_by_gap(slope: np.ndarray) -> np.ndarray:
        """Return the loss's gradient by each missing reading or guessed power's error.

        `slope` is its gradient by the whitened residuals.
        """
        by_row = scales.inverse @ scales.times(whitening.transpose(0, 2, 1), slope)
        return (by_row @ gain)[step, column]

    values = gaps[step, column]
    start = whiten(residual + gaps @ gain.T)
    slope = whitened_slope(problem.loss, start)
    # From a rough guess, the residuals in the gaps are no outliers but unknowns.
    weight = (
        np.divide(slope, start, out=np.ones_like(start), where=start != 0) if values.any() else 1
    )
    descent = -gradient_by_gap(weight * start) - prior * values
    direction, size = descent / diagonal, descent @ (descent / diagonal)
    for _ in range(MAX_GAP_ITERATIONS):
        if size < MIN_GAP_GAIN * start.size:
            break
        curved = gradient_by_gap(weight * whiten(as_table(direction) @ gain.T)) + prior * direction
        length = size / (direction @ curved)
        values, descent = values + length * direction, descent - length * curved
        size, before = descent @ (descent / diagonal), size
        direction = descent / diagonal + size / before * direction
    return as_table(values), float(prior @ values**2 / 2)
