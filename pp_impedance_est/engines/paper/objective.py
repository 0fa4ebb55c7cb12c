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

# in the largest array of one run of steps, which keeps it to about 50 MB
RUN_VALUES = 6_000_000
RUN_STEPS = 500  # longer runs save little of NumPy's overhead, and only take more memory


@dataclass(frozen=True, eq=False)
class Point:
    """One iterate of the solver: impedance parameters, deviations, and the residuals they give."""

    theta: np.ndarray
    deviations: np.ndarray
    response: Response
    volts: np.ndarray
    residual: np.ndarray  # [step, row]: model minus reading, in standard deviations
    deviations_cost: float


class Objective:
    """The objective of Vanin et al., as a function of the impedances and each step's deviations."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        """Prepare to evaluate the estimation problem's objective by power flows.

        Their accuracy is set so that a change of the objective by `tolerance` can be resolved.
        """
        self.problem, grid = problem, problem.circuit.grid
        self.source_gain = row_gains(problem.circuit, grid.z_ohm, problem.rows)[1]
        self.has_stand_ins = bool(problem.powers.pseudo.any())
        self.runs = _runs(problem)
        max_weight = problem.weight[:, : problem.rows.voltages].max(initial=1e-3)
        allowed_std = min(tolerance / np.sqrt(problem.value.size + 1), 0.01)
        self._tolerance_volt = max(allowed_std / max_weight, 1e-13 * grid.supply.nominal_volt)

    def point(self, theta: np.ndarray, deviations: np.ndarray, near: Point | None = None) -> Point:
        """Run the power flow at the impedance parameters `theta`; return it with its residuals.

        `deviations` are each step's corrections to the powers and the source voltage. `near` is a
        warm start. Raise ConvergenceError where the lines cannot carry the demand.
        """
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
        """Return the exact, unsmoothed objective at this point.

        It is the residuals' loss, plus the penalties on the corrections to the powers and the
        source voltage, and on the line lengths' distance from those in the input model.
        """
        problem = self.problem
        total = point.deviations_cost + cost(problem.loss, point.residual).sum()
        if problem.length_weight is not None:
            total += problem.length_weight @ np.abs(point.theta - problem.parameters.recorded)
        return float(total)

    def drive(self, point: Point, steps: slice) -> np.ndarray:
        """Return the complex load currents, then the source phasors, for each of these steps."""
        s_va, source_volt = self._inputs(point.deviations, steps)
        return np.hstack([(s_va / point.volts[steps, : s_va.shape[1]]).conj(), source_volt])

    def reading_changes(self, change: np.ndarray, steps: slice) -> np.ndarray:
        """Return how a change of the source voltage and the guessed powers moves the readings.

        The result is [step, reading], linearised near no load.
        """
        return change[SOURCE] @ self.source_gain.T + self._moved_by_stand_ins(change, steps)

    def _moved_by_stand_ins(self, change: np.ndarray, steps: slice) -> np.ndarray | float:
        """Return how a change of the pseudo-measured (guessed) powers moves the readings.

        The result is [step, reading], by a fixed linear gain, or 0.0 if no power is guessed.
        """
        if not self.has_stand_ins:
            return 0.0
        powers = self.problem.powers
        return (change[POWERS] * powers.pseudo[steps]) @ powers.pseudo_gain.T

    def _inputs(self, deviations: np.ndarray, steps: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the loads' complex powers in VA and the source phasors in volts, on these steps.

        They are the power flow's inputs: the given values plus the solver's corrections,
        `deviations`. Pseudo-measured powers stay uncorrected, since their corrections act on the
        readings directly.
        """
        powers, at_steps = self.problem.powers, deviations[steps]
        network_power = powers.value[steps] + at_steps[POWERS] * ~powers.pseudo[steps]
        return as_va(network_power), (
            1 + at_steps[SOURCE]
        ) * self.problem.circuit.grid.supply.v_volt


def _runs(problem: Problem) -> list[slice]:
    """Split the time steps into consecutive slices, short enough to keep work arrays small."""
    depth = 3 + problem.powers.pseudo.sum(axis=1).max(initial=0)
    if not is_along_paths(problem):
        depth += problem.rows.count
    per_step = depth * (len(problem.parameters) + problem.rows.count)
    length = int(np.clip(RUN_VALUES // per_step, 1, RUN_STEPS))
    return [slice(first, first + length) for first in range(0, problem.steps, length)]
