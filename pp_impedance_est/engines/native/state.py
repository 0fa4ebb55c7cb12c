"""The state and the residuals at given impedances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...network.circuit import Response, power_flow
from ...problem.errors.loss import mean_curvature, whitened_cost, whitened_slope
from ...problem.problem import Problem

MOST_GAP_STEPS = 25
GAP_GAIN = 1e-5  # of the objective; conjugate gradients stop when a step gains less
FLOW_ERROR = 3e-3  # of the sharpest meter's noise


@dataclass(frozen=True, eq=False)
class State:
    response: Response
    volts: np.ndarray  # [step, port], at the source of the state before
    drive: np.ndarray
    source_pu: np.ndarray  # [step, phase]
    gaps: np.ndarray  # laid out like `Gaps.std`
    residual: np.ndarray  # [step, row]: reading minus model at the nominal source, gaps filled
    coefficients: np.ndarray  # of the residual
    whitened: np.ndarray
    cost: np.ndarray  # by coefficient
    objective: float  # without the prior on theta
    curvature: float  # the loss's mean one: that of the parabolas which touch it from above
    source_move_pu: float  # since the state before


def state_at(problem: Problem, response: Response, near: State | None) -> State:
    """One power flow, at the source of `near`, and then the best gaps and source for it."""
    errors, scales, supply = problem.errors, problem.scales, problem.circuit.grid.supply
    source_pu = np.ones((problem.steps, 3)) if near is None else near.source_pu
    sharpest = np.abs(errors.whitening[:, :, : problem.rows.voltages]).max(initial=1e-3)
    start = near.volts if near and near.volts.shape[1] == len(response.v_gain) else None
    source_volt = source_pu * supply.v_volt
    volts, drive = power_flow(response, problem.s_va, source_volt, FLOW_ERROR / sharpest, start)
    residual = problem.value - problem.rows.modelled(response, volts, drive)
    residual += (source_pu - 1) @ errors.causes.source_gain.T
    gaps, gap_cost = np.zeros_like(problem.gaps.std), 0.0
    if gaps.size:
        if near is not None and near.gaps.shape == gaps.shape:
            gaps = near.gaps * (problem.gaps.std > 0)
        gaps, gap_cost = _best_gaps(problem, residual, gaps)
        residual += gaps @ problem.gaps.gain.T
    coefficients = scales.matrix @ residual
    whitened = scales.times(errors.whitening, coefficients)
    cost = whitened_cost(problem.loss, whitened).sum(axis=1)
    fitted_pu = scales.inverse @ scales.times(errors.source_filter, coefficients)
    fitted_pu += 1 + errors.source_level @ residual.mean(axis=0)
    return State(
        response=response,
        volts=volts,
        drive=drive,
        source_pu=fitted_pu,
        gaps=gaps,
        residual=residual,
        coefficients=coefficients,
        whitened=whitened,
        cost=cost,
        objective=float(cost.sum() + gap_cost),
        curvature=mean_curvature(problem.loss, whitened),
        source_move_pu=float(np.sqrt(np.mean((fitted_pu - source_pu) ** 2))),
    )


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
