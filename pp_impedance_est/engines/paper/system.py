"""The Newton system on theta around a point, with the unknowns of single steps eliminated."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ...problem.paper import ANGLES
from .adjoint import adjoint, theta_gradient
from .deviations import POWERS, SOURCE, StepSystems
from .jacobian import ExactJacobian, PathJacobian, is_along_paths
from .objective import Objective, Point

# The steps' factorised systems are kept up to about 80 MB. Beyond, they are made again when needed.
MAX_CACHED_VALUES = 10_000_000


class System:
    """The Newton system of the impedance parameters: an exact gradient, and Gauss-Newton's Hessian.

    `slope` and `curvature` are the loss's first and second derivative by each residual.
    """

    def __init__(
        self, objective: Objective, point: Point, slope: np.ndarray, curvature: np.ndarray
    ) -> None:
        """Set up the Newton system at a point, from the loss's slope and curvature by reading."""
        self.objective, self.point, self.problem = objective, point, objective.problem
        self._weight = curvature * self.problem.weight**2
        self._step_systems: list[Callable[[], StepSystems]] = []  # by run; empty if none is needed
        self.metered_step = np.zeros_like(point.deviations)  # of the powers that were read
        self.deviations_slope = 0.0  # of the objective along the deviations' step, with theta held
        self.gradient = self._gradient(slope * self.problem.weight)

    def _gradient(self, by_row: np.ndarray) -> np.ndarray:
        """Return the objective's reduced gradient by the impedance parameters.

        It allows for the Newton step of each time step's source voltage and guessed powers.
        `by_row`, [step, reading], is the loss's gradient by the modelled readings. The factorised
        systems of those unknowns, the Newton step of the metered powers, and the objective's slope
        along these steps are stored along the way.
        """
        objective, point, problem = self.objective, self.point, self.problem
        moments, kept = np.zeros_like(point.response.v_gain), 0
        for steps in objective.runs:
            drive, weight = objective.drive(point, steps), self._weight[steps]
            backwards = partial(adjoint, problem, point.response, point.volts[steps], drive)
            by_volt, by_drive = backwards(by_row[steps])
            gradient = self._by_deviations(steps, by_row[steps], by_drive)
            # A metered power is tied far harder to its reading than to anything else, so it takes
            # a separate step. Under absolute values that tie holds it on the reading.
            if problem.loss != "wlav":
                variance = problem.powers.std[steps] ** 2 * ~problem.powers.pseudo[steps]
                self.metered_step[steps][POWERS] = -gradient[POWERS] * variance
                self.deviations_slope += np.vdot(gradient, self.metered_step[steps])
            if problem.source_std_pu is not None or objective.has_stand_ins:
                make = partial(StepSystems, problem, steps, objective.source_gain, weight, gradient)
                self._step_systems.append(cache(make) if kept < MAX_CACHED_VALUES else make)
                systems = self._step_systems[-1]()
                kept += systems.coupling.size
                deviations_step = systems.step(np.zeros_like(weight))
                self.deviations_slope += np.vdot(gradient, deviations_step)
                by_volt += backwards(weight * objective.reading_changes(deviations_step, steps))[0]
            moments += by_volt.conj().T @ drive
        return theta_gradient(problem, point.response, moments)

    def _by_deviations(self, steps: slice, by_row: np.ndarray, by_drive: np.ndarray) -> np.ndarray:
        """Return the objective's gradient by the corrections to the powers and source voltage.

        It is [step, column]. `by_row` and `by_drive` are the loss's gradients by the modelled
        readings, and by the load currents and source phasors.
        """
        problem, powers, deviations = (
            self.problem,
            self.problem.powers,
            self.point.deviations[steps],
        )
        by_va = (by_drive[:, :-3] / self.point.volts[steps, : problem.circuit.loads]).conj()
        by_power = np.pad(by_va.view(float), ((0, 0), (0, ANGLES)))
        if self.objective.has_stand_ins:
            by_power = np.where(powers.pseudo[steps], by_row @ powers.pseudo_gain, by_power)
        gradient = np.zeros_like(deviations)
        gradient[POWERS] = by_power + deviations[POWERS] / powers.std[steps] ** 2
        if problem.source_std_pu is not None:
            by_source = (by_drive[:, -3:].conj() * problem.circuit.grid.supply.v_volt).real
            gradient[SOURCE] = by_source + deviations[SOURCE] / problem.source_std_pu[steps] ** 2
        return gradient

    def hessian(self) -> np.ndarray:
        """Return the Gauss-Newton Hessian by the impedance parameters.

        It is J' W J, less what each step's source voltage and pseudo-measured powers can explain
        (Schur's complement).
        """
        problem, point = self.problem, self.point
        hessian = np.zeros((len(point.theta), len(point.theta)))
        if not hessian.size:
            return hessian
        kind = PathJacobian if is_along_paths(problem) else ExactJacobian
        jacobian = kind(problem, point.response)
        for number, steps in enumerate(self.objective.runs):
            jacobian.at_steps(point.volts[steps], self.objective.drive(point, steps))
            hessian += jacobian.gram(self._weight[steps])
            if self._step_systems:
                systems = self._step_systems[number]()
                used = systems.is_used
                explained = jacobian.projected(systems.coupling[used], np.nonzero(used)[0])
                hessian -= explained.T @ explained
        return hessian

    def trial(self, theta_step: np.ndarray, length: float) -> Point:
        """Return the iterate that the fraction `length` of the Newton step `theta_step` reaches.

        The impedance parameters and the metered powers move first, and a power flow is run. The
        source voltage and the guessed powers then take their Newton step for the readings' actual
        change, not the one that a Jacobian expects. Raise ConvergenceError if a power flow
        diverges.
        """
        objective, point, weight = self.objective, self.point, self.problem.weight
        deviations = point.deviations + length * self.metered_step
        trial = objective.point(point.theta + length * theta_step, deviations, point)
        if not self._step_systems:
            return trial
        moved = (trial.residual - point.residual) / np.where(weight > 0, weight * length, 1)
        runs = zip(objective.runs, self._step_systems, strict=True)
        answer = np.vstack([systems().step(moved[steps]) for steps, systems in runs])
        return objective.point(trial.theta, deviations + length * answer, trial)
