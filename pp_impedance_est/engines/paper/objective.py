"""The residuals and the objective at a point, with the circuit's laws solved by a power flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...network.circuit import Response, power_flow
from ...problem.errors.loss import cost
from ...problem.paper import Problem, as_va
from ...problem.rows import row_gains
from .deviations import POWERS, SOURCE
from .jacobian import is_along_paths

RUN_VALUES = 6_000_000  # in the largest array of one run of steps
RUN_STEPS = 500


@dataclass(frozen=True, eq=False)
class Point:
    theta: np.ndarray
    deviations: np.ndarray
    response: Response
    volts: np.ndarray
    residual: np.ndarray  # [step, row]: model minus reading, in standard deviations
    deviations_cost: float


class Objective:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        """`tolerance` is the least change of the objective that must be told from error."""
        self.problem, grid = problem, problem.circuit.grid
        self.source_gain = row_gains(problem.circuit, grid.z_ohm, problem.rows)[1]
        self.has_stand_ins = bool(problem.powers.pseudo.any())
        self.runs = _runs(problem)
        sharpest = problem.weight[:, : problem.rows.voltages].max(initial=1e-3)
        allowed_std = min(tolerance / np.sqrt(problem.value.size + 1), 0.01)
        self._tolerance_volt = max(allowed_std / sharpest, 1e-13 * grid.supply.nominal_volt)

    def point(self, theta: np.ndarray, deviations: np.ndarray, near: Point | None = None) -> Point:
        """Raises ConvergenceError where the lines cannot carry the demand."""
        problem = self.problem
        if near is not None and np.array_equal(theta, near.theta):
            response = near.response
        else:
            response = problem.circuit.response(problem.parameters.impedance_ohm(theta))
        volts = np.empty((problem.steps, len(problem.circuit.ports)), complex)
        residual = np.empty_like(problem.value)
        for steps in self.runs:
            start = None if near is None else near.volts[steps]
            inputs = self._inputs(deviations, steps)
            volts[steps], drive = power_flow(response, *inputs, self._tolerance_volt, start)
            modelled = problem.rows.modelled(response, volts[steps], drive)
            modelled += self._moved_by_stand_ins(deviations[steps], steps)
            residual[steps] = (modelled - problem.value[steps]) * problem.weight[steps]
        squares = ((deviations[POWERS] / problem.powers.std) ** 2).sum()
        if problem.source_std_pu is not None:
            squares += ((deviations[SOURCE] / problem.source_std_pu) ** 2).sum()
        return Point(theta, deviations, response, volts, residual, float(squares / 2))

    def value(self, point: Point) -> float:
        problem = self.problem
        total = point.deviations_cost + cost(problem.loss, point.residual).sum()
        if problem.length_weight is not None:
            total += problem.length_weight @ np.abs(point.theta - problem.parameters.recorded)
        return float(total)

    def drive(self, point: Point, steps: slice) -> np.ndarray:
        s_va, source_volt = self._inputs(point.deviations, steps)
        return np.hstack([(s_va / point.volts[steps, : s_va.shape[1]]).conj(), source_volt])

    def rows_moved(self, change: np.ndarray, steps: slice) -> np.ndarray:
        """What a change of these steps' source and stand-ins does to their rows, near no load."""
        return change[SOURCE] @ self.source_gain.T + self._moved_by_stand_ins(change, steps)

    def _moved_by_stand_ins(self, change: np.ndarray, steps: slice) -> np.ndarray | float:
        if not self.has_stand_ins:
            return 0.0
        powers = self.problem.powers
        return (change[POWERS] * powers.pseudo[steps]) @ powers.pseudo_gain.T

    def _inputs(self, deviations: np.ndarray, steps: slice) -> tuple[np.ndarray, np.ndarray]:
        """The powers that the network feels, and the source's phasors."""
        powers, own = self.problem.powers, deviations[steps]
        felt = powers.value[steps] + own[POWERS] * ~powers.pseudo[steps]
        return as_va(felt), (1 + own[SOURCE]) * self.problem.circuit.grid.supply.v_volt


def _runs(problem: Problem) -> list[slice]:
    """Runs of steps that keep the work arrays small."""
    depth = 3 + problem.powers.pseudo.sum(axis=1).max(initial=0)
    if not is_along_paths(problem):
        depth += problem.rows.count
    per_step = depth * (len(problem.parameters) + problem.rows.count)
    length = int(np.clip(RUN_VALUES // per_step, 1, RUN_STEPS))
    return [slice(first, first + length) for first in range(0, problem.steps, length)]
