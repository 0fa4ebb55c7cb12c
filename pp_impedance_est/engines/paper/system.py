"""The Newton system around a point, with each step's own unknowns eliminated."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ...problem.paper import ANGLES
from . import physics
from .curvature import jacobian_for, row_change
from .latents import Latents
from .objective import Objective, Point

KEPT_VALUES = 10_000_000  # in the factorised latents that are kept rather than made again

Curvature = tuple[np.ndarray, np.ndarray]  # the Hessian, and each row's leverage over all steps


class System:
    """What the readings say about the shared unknowns: an exact gradient, and a Hessian near it.

    `slope` and `curvature` are the loss's, by residual. `known` saves working out the Hessian.
    """

    def __init__(
        self,
        objective: Objective,
        point: Point,
        slope: np.ndarray,
        curvature: np.ndarray,
        known: Curvature | None,
    ) -> None:
        self.objective, self.point, self.problem = objective, point, objective.problem
        self.latents: list[Callable[[], Latents]] = []  # by run of steps; empty if there are none
        weight = curvature * self.problem.rows.weight**2
        self._differentiate(slope * self.problem.rows.weight, weight)
        self.hessian, self.leverage = known or self._curve(weight)

    def _differentiate(self, pull: np.ndarray, weight: np.ndarray) -> None:
        objective, point, problem = self.objective, self.point, self.problem
        powers, source = problem.powers, problem.source
        moments, by_offset = np.zeros_like(point.response.v_gain), pull.sum(axis=0)
        self._power_step = np.zeros_like(powers.value)
        self.latent_slope, kept = 0.0, 0
        if source.level_std is not None:
            tension = objective.source_moves(point.latent) @ source.step_precision
            by_source = point.latent[:, -4:-1] / source.level_std**2
            by_source -= np.diff(tension, axis=0, append=np.zeros((1, 3)))
        for steps in objective.chunks:
            volts, drive = point.volts[steps], objective.drive(point, steps)
            adjoint = partial(physics.adjoint, problem, point.response, volts, drive)
            by_volt, by_drive = adjoint(pull[steps])
            gradient = np.zeros_like(point.latent[steps])
            by_power = (by_drive[:, :-3] / volts[:, : problem.circuit.loads]).conj().view(float)
            by_power = np.pad(by_power, ((0, 0), (0, ANGLES)))
            if objective.any_pseudo:
                by_power = np.where(
                    powers.pseudo[steps], pull[steps] @ powers.pseudo_gain, by_power
                )
            variance = powers.std[steps] ** 2
            gradient[:, :-4] = by_power + point.latent[steps, :-4] / variance
            # A metered power is tied far harder to its reading than to anything else, so it takes
            # a step of its own. Under absolute values that tie holds it on the reading.
            if problem.loss != "wlav":
                self._power_step[steps] = -gradient[:, :-4] * variance * ~powers.pseudo[steps]
                self.latent_slope += np.vdot(gradient[:, :-4], self._power_step[steps])
            if source.level_std is not None:
                source_volt = problem.circuit.grid.supply.v_volt
                gradient[:, -4:-1] = by_source[steps] + (by_drive[:, -3:].conj() * source_volt).real
            if source.level_std is not None or objective.any_pseudo:
                make = partial(
                    Latents, problem, steps, objective.source_gain, weight[steps], gradient
                )
                self.latents.append(cache(make) if kept < KEPT_VALUES else make)
                latents = self.latents[-1]()
                kept += latents.rows.size
                # The gradient is taken where the latents' own step leads.
                own_step = latents.step(np.zeros_like(weight[steps]))
                self.latent_slope += np.vdot(gradient, own_step)
                more_pull = weight[steps] * self._moves(own_step, steps)
                by_offset += more_pull.sum(axis=0)
                if objective.count:
                    by_volt += adjoint(more_pull, 1e-2)[0]
            if objective.count:
                moments += by_volt.conj().T @ drive
        self.gradient = np.r_[
            physics.theta_gradient(problem, point.response, moments),
            by_offset[problem.offset_rows] + objective.gauge @ point.shared[objective.count :],
        ]

    def _curve(self, weight: np.ndarray) -> Curvature:
        objective, point, problem = self.objective, self.point, self.problem
        count, offset_rows = objective.count, problem.offset_rows
        hessian = np.zeros((objective.size, objective.size))
        by_row, leverage = np.zeros((weight.shape[1], count)), np.zeros(weight.shape[1])
        if count:
            jacobian = jacobian_for(problem)(problem)
            jacobian.at_impedances(point.response)

        def project(vectors: np.ndarray, used: np.ndarray) -> np.ndarray:
            columns = np.ascontiguousarray(vectors[used].T)
            out = np.zeros((objective.size, columns.shape[1]))
            out[count:] = columns[offset_rows]
            if count:
                jacobian.project(columns, np.nonzero(used)[0], out[:count])
            return out

        for number, steps in enumerate(objective.chunks):
            if count:
                jacobian.at_steps(point.volts[steps], objective.drive(point, steps))
                jacobian.add_gram(weight[steps], by_row)
            if self.latents:
                latents = self.latents[number]()
                if objective.size:
                    latents.eliminate(project, hessian)
                leverage += latents.leverage(weight[steps]).sum(axis=0)
        if count:
            hessian[:count, :count] += jacobian.gram()
        hessian[count:, :count] += by_row[offset_rows]
        hessian[:count, count:] += by_row[offset_rows].T
        hessian[count:, count:] += np.diag(weight.sum(axis=0)[offset_rows]) + objective.gauge
        return hessian, leverage

    def _moves(self, latent_step: np.ndarray, steps: slice) -> np.ndarray:
        """What a step of the source and the pseudo-measured powers does to the rows."""
        moved = latent_step[:, -4:-1] @ self.objective.source_gain.T
        if self.objective.any_pseudo:
            powers = self.problem.powers
            moved += (latent_step[:, :-4] * powers.pseudo[steps]) @ powers.pseudo_gain.T
        return moved

    def _answer(self, moved_by: Callable[[slice], np.ndarray]) -> np.ndarray:
        step = np.zeros_like(self.point.latent)
        for steps, latents in zip(self.objective.chunks, self.latents, strict=False):
            step[steps] = latents().step(moved_by(steps))
        step[:, :-4] += self._power_step
        return step

    def latent_step(self, shared_step: np.ndarray) -> np.ndarray:
        objective, point = self.objective, self.point
        change = row_change(self.problem, point.response, shared_step[: objective.count])

        def expected(steps: slice) -> np.ndarray:
            seen = point.volts[steps][:, self.problem.rows.port]
            moved = np.tile(objective.offsets(shared_step), (len(seen), 1))
            if objective.count:
                along = (objective.drive(point, steps) @ change * seen.conj()).real / np.abs(seen)
                moved[:, : seen.shape[1]] += along
            return moved

        return self._answer(expected)

    def second_latent_step(self, trial: Point, length: float) -> np.ndarray:
        """The latents' step again, from what the shared step did rather than was expected to.

        The Jacobian's small errors are mostly common to a phase, which is the source's to absorb.
        """
        point, weight = self.point, self.problem.rows.weight

        def observed(steps: slice) -> np.ndarray:
            moved = trial.residual[steps] - point.residual[steps]
            np.divide(moved, weight[steps], out=moved, where=weight[steps] > 0)
            return (moved - self._moves(trial.latent[steps] - point.latent[steps], steps)) / length

        return self._answer(observed)


def fitted_latents(objective: Objective, point: Point) -> np.ndarray:
    """The latents that fit the residuals in least squares, from a point where they are zero."""
    problem = objective.problem
    weight, pseudo_gain = problem.rows.weight, problem.powers.pseudo_gain
    gains = np.c_[pseudo_gain, objective.source_gain, np.zeros(len(pseudo_gain))]
    latent = np.zeros_like(point.latent)
    for steps in objective.chunks:
        gradient = (point.residual[steps] * weight[steps]) @ gains
        latents = Latents(problem, steps, objective.source_gain, weight[steps] ** 2, gradient)
        latent[steps] = latents.step(np.zeros_like(weight[steps]))
    return latent
