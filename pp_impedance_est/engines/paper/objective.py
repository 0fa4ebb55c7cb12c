"""The objective at a point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...network.circuit import Response, power_flow
from ...problem.loss import HUBER_STD, cost
from ...problem.paper import Problem, as_va
from ...problem.rows import row_gains
from ..qp import inverse
from . import physics
from .curvature import RadialJacobian, jacobian_for

CHUNK_VALUES = 3_000_000  # in the largest array of one run of steps
CHUNK_STEPS = 500


@dataclass(eq=False)
class Point:
    """`shared` is theta, then the offsets; `latent` is laid out as in Latents, around zero."""

    shared: np.ndarray
    latent: np.ndarray
    response: Response
    volts: np.ndarray
    residual: np.ndarray  # model minus reading, in standard deviations
    step_prior: np.ndarray  # the latents' cost, by step


def slope_and_curvature(loss: str, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a quadratic that touches a smooth loss at the residual and lies above it."""
    if loss == "wls":
        return residual, np.ones_like(residual)
    curvature = HUBER_STD / np.maximum(np.abs(residual), HUBER_STD)
    return residual * curvature, curvature


class Objective:
    def __init__(self, problem: Problem, tolerance: float = 0.01) -> None:
        self.problem = problem
        parameters, rows, grid = problem.parameters, problem.rows, problem.circuit.grid
        self.count = len(parameters)
        self.size = self.count + len(problem.offset_rows)
        self.source_gain = row_gains(problem.circuit, grid.z_ohm, rows)[1]
        self.centre = np.r_[parameters.recorded, np.zeros(len(problem.offset_rows))]
        self.precision = np.diag(
            np.r_[np.zeros(self.count), rows.offset_std[problem.offset_rows] ** -2]
        )
        if problem.prior_factor is not None:
            covariance = (problem.prior_factor @ problem.prior_factor.T).toarray()
            self.precision[: self.count, : self.count] = inverse(covariance)
        gauge = problem.offset_gauge[:, problem.offset_rows]
        self.gauge = gauge.T @ gauge
        self.any_pseudo = bool(problem.powers.pseudo.any())
        sharpest = rows.weight[:, : len(rows.port)].max(initial=1e-3)
        # The power flows' errors must not add up to what the solve is to resolve.
        allowed_std = min(tolerance / np.sqrt(rows.value.size + 1), 0.01)
        self.tolerance_volt = max(allowed_std / sharpest, 1e-13 * grid.supply.nominal_volt)
        self.chunks = self._chunks()

    def _chunks(self) -> list[slice]:
        """Runs of steps that keep the work arrays small, and never cut a tie in time."""
        problem = self.problem
        depth = 3 + problem.powers.pseudo.sum(axis=1).max(initial=0)
        if jacobian_for(problem) is not RadialJacobian:
            depth += 2 * len(problem.rows.port)
        width = self.size + problem.rows.value.shape[1]
        longest = min(CHUNK_STEPS, max(1, CHUNK_VALUES // (depth * width)))
        cuts = [0]
        for step in np.flatnonzero(~problem.source.linked).tolist():
            if step - cuts[-1] >= longest:
                cuts.append(step)
        return [slice(*ends) for ends in zip(cuts, [*cuts[1:], problem.steps], strict=True)]

    def _inputs(self, latent: np.ndarray, steps: slice) -> tuple[np.ndarray, np.ndarray]:
        """The powers that the network feels, and the source phasors."""
        powers = self.problem.powers
        felt = latent[steps, :-4] * ~powers.pseudo[steps] if self.any_pseudo else latent[steps, :-4]
        source_volt = (1 + latent[steps, -4:-1]) * self.problem.circuit.grid.supply.v_volt
        return as_va(powers.value[steps] + felt), source_volt

    def drive(self, point: Point, steps: slice) -> np.ndarray:
        s_va, source_volt = self._inputs(point.latent, steps)
        return np.hstack([(s_va / point.volts[steps, : s_va.shape[1]]).conj(), source_volt])

    def offsets(self, shared: np.ndarray) -> np.ndarray:
        offsets = np.zeros(len(self.problem.rows.offset_std))
        offsets[self.problem.offset_rows] = shared[self.count :]
        return offsets

    def point(self, shared: np.ndarray, latent: np.ndarray, near: Point | None = None) -> Point:
        problem = self.problem
        rows, powers = problem.rows, problem.powers
        if near is not None and not self.count:
            response = near.response
        else:
            response = problem.circuit.response(
                problem.parameters.impedance_ohm(shared[: self.count])
            )
        volts = np.empty((problem.steps, len(problem.circuit.ports)), complex)
        residual, step_prior = np.empty_like(rows.value), np.empty(problem.steps)
        for steps in self.chunks:
            start = None if near is None else near.volts[steps]
            inputs = self._inputs(latent, steps)
            volts[steps], drive = power_flow(response, *inputs, self.tolerance_volt, start)
            model = physics.predicted(problem, response, volts[steps], drive) + self.offsets(shared)
            if self.any_pseudo:
                model += (latent[steps, :-4] * powers.pseudo[steps]) @ powers.pseudo_gain.T
            residual[steps] = (model - rows.value[steps]) * rows.weight[steps]
            step_prior[steps] = ((latent[steps, :-4] / powers.std[steps]) ** 2).sum(axis=1) / 2
        if problem.source.level_std is not None:
            level, moves = latent[:, -4:-1], self.source_moves(latent)
            step_prior += ((level / problem.source.level_std) ** 2).sum(axis=1) / 2
            step_prior += (moves @ problem.source.step_precision * moves).sum(axis=1) / 2
        return Point(shared, latent, response, volts, residual, step_prior)

    def source_moves(self, latent: np.ndarray) -> np.ndarray:
        level = latent[:, -4:-1]
        return np.diff(level, axis=0, prepend=level[:1]) * self.problem.source.linked[:, None]

    def priors(self, point: Point) -> float:
        away = point.shared - self.centre
        squares = (
            away @ self.precision @ away + away[self.count :] @ self.gauge @ away[self.count :]
        )
        return float(point.step_prior.sum() + squares / 2)

    def value(self, point: Point) -> float:
        total = self.priors(point) + cost(self.problem.loss, point.residual).sum()
        if self.problem.length_weight is not None:
            total += self.problem.length_weight @ np.abs(point.shared - self.centre)[: self.count]
        return float(total)
