"""The state and the residuals at given impedances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...network.circuit import Response, voltage_rises
from ...problem.errors.loss import mean_curvature, total_cost, whitened_cost, whitened_slope
from ...problem.problem import Problem

MOST_GAP_STEPS = 25
GAP_GAIN = 1e-5  # of the objective; conjugate gradients stop when a step gains less
FLOW_ERROR = 3e-3  # of the sharpest meter's noise
FLOW_SLACK = 5.0  # times that error, which a flow may have that was made under other weights


@dataclass(frozen=True, eq=False)
class Flow:
    """A power flow. No error model is part of it, so it serves under any."""

    response: Response
    s_va: np.ndarray
    source_pu: np.ndarray  # [step, phase]
    rise_volt: np.ndarray  # [step, port]: what the loads add to the voltages
    volts: np.ndarray  # [step, port]
    drive: np.ndarray
    modelled: np.ndarray  # [step, row]
    tolerance_volt: float

    def on(self, places: np.ndarray) -> Flow:
        """Return it on some of its steps."""
        tables = self.s_va, self.source_pu, self.rise_volt, self.volts, self.drive, self.modelled
        s_va, source_pu, rise_volt, volts, drive, modelled = (
            table.take(places, axis=0) for table in tables
        )
        return Flow(
            self.response, s_va, source_pu, rise_volt, volts, drive, modelled, self.tolerance_volt
        )

    def serves(self, problem: Problem, z_ohm: np.ndarray) -> bool:
        """Return whether it is the flow of this problem at these impedances, and exact enough."""
        return (
            self.response.circuit is problem.circuit
            and self.tolerance_volt < FLOW_SLACK * _tolerance_volt(problem)
            and bool(np.abs(z_ohm - self.response.z_ohm).max() <= 1e-12 * np.abs(z_ohm).max())
            and (self.s_va is problem.s_va or np.array_equal(self.s_va, problem.s_va))
        )


@dataclass(frozen=True, eq=False)
class State:
    flow: Flow  # at nearly this source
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
        return self.flow.response

    @property
    def volts(self) -> np.ndarray:
        return self.flow.volts

    @property
    def drive(self) -> np.ndarray:
        return self.flow.drive

    @cached_property
    def cost(self) -> np.ndarray:
        """Return the loss by coefficient."""
        return np.einsum("nm->n", whitened_cost(self.loss, self.whitened))

    @cached_property
    def curvature(self) -> float:
        """Return the loss's mean one: that of the parabolas which touch it from above."""
        return mean_curvature(self.loss, self.whitened)


def _tolerance_volt(problem: Problem) -> float:
    return FLOW_ERROR / problem.errors.sharpest


def flow_at(
    problem: Problem, response: Response, source_pu: np.ndarray, near: Flow | None = None
) -> Flow:
    """Return the power flow at this source. `near` is one on the same steps, and saves work."""
    source_volt, tolerance_volt = (
        source_pu * problem.circuit.grid.supply.v_volt,
        _tolerance_volt(problem),
    )
    volts = source_volt @ response.v_gain[:, -3:].T
    start = near.rise_volt if near and near.volts.shape == volts.shape else None
    rise_volt, amps = voltage_rises(response, problem.s_va, volts, tolerance_volt, start)
    volts += rise_volt
    drive = np.concatenate([amps, source_volt], axis=1, dtype=complex)
    modelled = problem.rows.modelled(response, volts, drive)
    return Flow(
        response, problem.s_va, source_pu, rise_volt, volts, drive, modelled, tolerance_volt
    )


def state_at(problem: Problem, response: Response, near: State | None) -> State:
    """One power flow, at the source of `near`, and then the best gaps and source for it."""
    if near is None:
        return state_of(problem, flow_at(problem, response, np.ones((problem.steps, 3))))
    return state_of(problem, flow_at(problem, response, near.source_pu, near.flow), near.gaps)


def state_of(problem: Problem, flow: Flow, near_gaps: np.ndarray | None = None) -> State:
    """Return the best gaps and source for this flow."""
    errors, scales = problem.errors, problem.scales
    residual = (flow.source_pu - 1) @ errors.causes.source_gain.T
    residual += problem.value - flow.modelled
    gaps, gap_cost = np.zeros(problem.gaps.std.shape), 0.0
    if gaps.size:
        if near_gaps is not None and near_gaps.shape == gaps.shape:
            gaps = near_gaps * (problem.gaps.std > 0)
        gaps, gap_cost = _best_gaps(problem, residual, gaps)
        residual += gaps @ problem.gaps.gain.T
    coefficients = scales.matrix @ residual
    whitened = scales.times(errors.whitening, coefficients)
    fitted_pu = scales.inverse @ scales.times(errors.source_filter, coefficients)
    fitted_pu += 1 + errors.source_level @ mean_over_steps(residual)
    source_move_pu = fitted_pu - flow.source_pu
    return State(
        flow=flow,
        loss=problem.loss,
        source_pu=fitted_pu,
        gaps=gaps,
        residual=residual,
        coefficients=coefficients,
        whitened=whitened,
        objective=total_cost(problem.loss, whitened) + gap_cost,
        source_move_pu=float(np.vdot(source_move_pu, source_move_pu) / fitted_pu.size) ** 0.5,
    )


def mean_over_steps(table: np.ndarray) -> np.ndarray:
    """Return the mean of each column, as a product: NumPy's own is slow on a narrow table."""
    return np.full(len(table), 1 / len(table)) @ table


def pull_of(problem: Problem, whitened: np.ndarray) -> np.ndarray:
    """[coefficient, row]: the gradient of the loss by the residual."""
    slope = whitened_slope(problem.loss, whitened)
    return problem.scales.times(problem.errors.whitening.transpose(0, 2, 1), slope)


def _best_gaps(
    problem: Problem, residual: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, float]:
    """Conjugate gradients on the parabola that touches the loss from above."""
    scales, whitening, gain = problem.scales, problem.errors.whitening, problem.gaps.gain
    step, column = np.nonzero(problem.gaps.std)
    prior = problem.gaps.std[step, column] ** -2
    diagonal = (scales.counts @ problem.gap_precision / problem.steps)[column] + prior

    def spread(values: np.ndarray) -> np.ndarray:
        table = np.zeros_like(gaps)
        table[step, column] = values
        return table

    def whitened(rows: np.ndarray) -> np.ndarray:
        return scales.times(whitening, scales.matrix @ rows)

    def gathered(slope: np.ndarray) -> np.ndarray:
        pull = scales.inverse @ scales.times(whitening.transpose(0, 2, 1), slope)
        return (pull @ gain)[step, column]

    values = gaps[step, column]
    start = whitened(residual + gaps @ gain.T)
    slope = whitened_slope(problem.loss, start)
    # From a rough guess, the residuals in the gaps are no outliers but unknowns.
    weight = (
        np.divide(slope, start, out=np.ones_like(start), where=start != 0) if values.any() else 1
    )
    descent = -gathered(weight * start) - prior * values
    direction, size = descent / diagonal, descent @ (descent / diagonal)
    for _ in range(MOST_GAP_STEPS):
        if size < GAP_GAIN * start.size:
            break
        curved = gathered(weight * whitened(spread(direction) @ gain.T)) + prior * direction
        length = size / (direction @ curved)
        values, descent = values + length * direction, descent - length * curved
        size, before = descent @ (descent / diagonal), size
        direction = descent / diagonal + size / before * direction
    return spread(values), float(prior @ values**2 / 2)
