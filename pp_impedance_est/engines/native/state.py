"""Works out the state and the residuals at given impedances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...meters.bound.columns import mean_over_steps
from ...network.circuit import Response, voltage_rises
from ...problem.errors.loss import mean_curvature, total_cost, whitened_cost, whitened_slope
from ...problem.problem import Problem

MAX_GAP_ITERATIONS = 25  # each solve of the gaps starts from the last, so it need not finish
# Per reading. Noise gives each about 0.5, so conjugate gradients stop when a step gains less.
MIN_GAP_GAIN = 1e-5
# Of the most precise meter's noise. It bounds the largest error of a power flow, whose usual error
# is far smaller still, and so is lost in the residuals.
FLOW_ERROR_STD = 0.02
# A flow that was made under other weights is reused with up to this times that error, which is
# still negligible.
FLOW_SLACK = 5.0


@dataclass(frozen=True, eq=False)
class Flow:
    """A power flow over many time steps. No error model is part of it, so it serves under any."""

    response: Response
    s_va: np.ndarray
    source_pu: np.ndarray  # [step, phase]
    rise_volt: np.ndarray  # [step, port]: what the loads add to the voltages
    amps: np.ndarray  # [step, load]; like `rise_volt`, in single precision where that suffices
    modelled: np.ndarray  # [step, row]
    tolerance_volt: float

    @property
    def volts(self) -> np.ndarray:
        """Return the complex voltages at the loads and voltmeters, [step, port], in volts."""
        return _idle_volt(self.response, self.source_pu) + self.rise_volt

    @property
    def mean_volt(self) -> np.ndarray:
        """Return each port's voltage phasor, averaged over the steps."""
        weights = np.full(len(self.amps), 1 / len(self.amps), self.rise_volt.dtype)
        return _idle_volt(self.response, mean_over_steps(self.source_pu)) + weights @ self.rise_volt

    @property
    def drive(self) -> np.ndarray:
        """Return, by step, the complex load currents in amperes, then the three source phasors."""
        return _drive(self.response, self.amps, self.source_pu)

    def on(self, places: np.ndarray) -> Flow:
        """Return this power flow on a subset of its time steps, given by their positions."""
        tables = self.s_va, self.source_pu, self.rise_volt, self.amps, self.modelled
        s_va, source_pu, rise_volt, amps, modelled = (t.take(places, axis=0) for t in tables)
        return Flow(self.response, s_va, source_pu, rise_volt, amps, modelled, self.tolerance_volt)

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
    volts, tolerance_volt = _idle_volt(response, source_pu), _tolerance_volt(problem)
    start = near.rise_volt if near and near.rise_volt.shape == volts.shape else None
    rise_volt, amps = voltage_rises(response, problem.s_va, volts, tolerance_volt, start)
    volts += rise_volt
    drive = _drive(response, amps, source_pu) if len(problem.rows.flow_mix) else amps
    modelled = problem.rows.modelled(response, volts, drive)
    return Flow(response, problem.s_va, source_pu, rise_volt, amps, modelled, tolerance_volt)


def _idle_volt(response: Response, source_pu: np.ndarray) -> np.ndarray:
    """Return the ports' no-load voltage phasors [..., port] at source magnitudes [..., phase]."""
    gain = response.circuit.grid.supply.v_volt[:, None] * response.v_gain[:, -3:].T
    return (source_pu @ np.ascontiguousarray(gain).view(float)).view(complex)


def _drive(response: Response, amps: np.ndarray, source_pu: np.ndarray) -> np.ndarray:
    """Return [step, load + 3]: the load currents `amps`, followed by the source's phasors."""
    return np.concatenate([amps, source_pu * response.circuit.grid.supply.v_volt], axis=1)


def state_at(problem: Problem, response: Response, near: State | None) -> State:
    """Run one power flow, fit the source voltage and the missing readings, and return that state.

    The flow is at the source voltage of `near`, or at 1 pu if that is None.
    """
    if near is None:
        return state_of(problem, flow_at(problem, response, np.ones((problem.steps, 3))))
    return state_of(problem, flow_at(problem, response, near.source_pu, near.flow), near.gaps)


def state_of(problem: Problem, flow: Flow, near_gaps: np.ndarray | None = None) -> State:
    """Fit the source voltage and the missing readings to this power flow, and return the state.

    `near_gaps` is a start for the missing values.
    """
    errors, scales = problem.errors, problem.scales
    residual = (flow.source_pu - 1) @ errors.causes.source_gain.T
    residual += problem.value
    residual -= flow.modelled
    gaps, gap_cost = np.zeros(problem.gaps.std.shape), 0.0
    if gaps.size:
        if near_gaps is not None and near_gaps.shape == gaps.shape:
            gaps = near_gaps * (problem.gaps.std > 0)
        gaps, gap_cost = _fit_gaps(problem, residual, gaps)
        residual += gaps @ problem.gaps.gain.T
    coefficients = scales.transform(residual.astype(flow.amps.real.dtype, copy=False))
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
