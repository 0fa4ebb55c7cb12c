"""The objective at a point, and the Newton system around it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor
from scipy.linalg.lapack import dpotri

from ...network.circuit import Response, power_flow
from ...problem.loss import HUBER_STD, cost
from ...problem.problem import Problem, row_gains
from . import physics
from .curvature import MeshedJacobian, RadialJacobian, row_change
from .latents import Latents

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


@dataclass(eq=False)
class System:
    """What the readings say about the shared unknowns, with the latents eliminated."""

    hessian: np.ndarray
    gradient: np.ndarray
    full_gradient: np.ndarray  # before elimination
    latent_gradient: np.ndarray
    weight: np.ndarray
    leverage: np.ndarray  # summed over steps, by row


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix."""
    if not matrix.size:
        return matrix
    lower = np.tril(dpotri(cho_factor(matrix, lower=True, check_finite=False)[0], lower=True)[0])
    return lower + np.tril(lower, -1).T


def slope_and_curvature(loss: str, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a quadratic that touches a smooth loss at the residual and lies above it."""
    if loss == "wls":
        return residual, np.ones_like(residual)
    curvature = HUBER_STD / np.maximum(np.abs(residual), HUBER_STD)
    return residual * curvature, curvature


class Objective:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        parameters, rows, grid = problem.parameters, problem.rows, problem.circuit.grid
        self.count = len(parameters)
        self.size = self.count + len(problem.offset_rows)
        self.source_gain = row_gains(problem.circuit, grid.z_ohm, rows)[1]
        self.jacobian = (RadialJacobian if grid.radial else MeshedJacobian)(problem)
        self.centre = np.r_[parameters.recorded, np.zeros(len(problem.offset_rows))]
        self.precision = np.diag(np.r_[np.zeros(self.count), rows.offset_std[problem.offset_rows] ** -2])
        if problem.prior_factor is not None:
            covariance = (problem.prior_factor @ problem.prior_factor.T).toarray()
            self.precision[: self.count, : self.count] = inverse(covariance)
        self.any_pseudo = bool(problem.powers.pseudo.any())
        sharpest = rows.weight[:, : len(rows.port)].max(initial=1e-3)
        self.tolerance_volt = max(1e-6 / sharpest, 1e-13 * grid.supply.nominal_volt)
        self.chunks = self._chunks()

    def _chunks(self) -> list[slice]:
        """Runs of steps that keep the work arrays small, and never cut a tie in time."""
        problem = self.problem
        depth = 3 + problem.powers.pseudo.sum(axis=1).max(initial=0)
        if not problem.circuit.grid.radial:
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
        return (powers.value[steps] + felt).view(complex), source_volt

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
            response = problem.circuit.response(problem.parameters.impedance_ohm(shared[: self.count]))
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
            level, moves = latent[:, -4:-1], self._source_moves(latent)
            step_prior += ((level / problem.source.level_std) ** 2).sum(axis=1) / 2
            step_prior += (moves @ problem.source.step_precision * moves).sum(axis=1) / 2
        return Point(shared, latent, response, volts, residual, step_prior)

    def _source_moves(self, latent: np.ndarray) -> np.ndarray:
        level = latent[:, -4:-1]
        return np.diff(level, axis=0, prepend=level[:1]) * self.problem.source.linked[:, None]

    def priors(self, point: Point) -> float:
        away = point.shared - self.centre
        return float(point.step_prior.sum() + away @ self.precision @ away / 2)

    def value(self, point: Point) -> float:
        total = self.priors(point) + cost(self.problem.loss, point.residual).sum()
        if self.problem.length_weight is not None:
            total += self.problem.length_weight @ np.abs(point.shared - self.centre)[: self.count]
        return float(total)

    def system(self, point: Point, slope: np.ndarray, curvature: np.ndarray) -> System:
        """`slope` and `curvature` are the loss's, by residual."""
        problem, count = self.problem, self.count
        powers, source, offset_rows = problem.powers, problem.source, problem.offset_rows
        weight, pull = curvature * problem.rows.weight**2, slope * problem.rows.weight
        hessian, reduction = np.zeros((self.size, self.size)), np.zeros(self.size)
        by_row, leverage = np.zeros((weight.shape[1], count)), np.zeros(weight.shape[1])
        moments = np.zeros_like(point.response.v_gain)
        gradient = np.zeros_like(point.latent)
        if source.level_std is not None:
            tension = self._source_moves(point.latent) @ source.step_precision
            gradient[:, -4:-1] = point.latent[:, -4:-1] / source.level_std**2
            gradient[:, -4:-1] -= np.diff(tension, axis=0, append=np.zeros((1, 3)))
        if count:
            self.jacobian.at_impedances(point.response)
        for steps in self.chunks:
            volts, drive = point.volts[steps], self.drive(point, steps)
            by_volt, by_drive = physics.adjoint(problem, point.response, volts, drive, pull[steps])
            by_power = (by_drive[:, :-3] / volts[:, : problem.circuit.loads]).conj().view(float)
            if self.any_pseudo:
                by_power = np.where(powers.pseudo[steps], pull[steps] @ powers.pseudo_gain, by_power)
            gradient[steps, :-4] = by_power + point.latent[steps, :-4] / powers.std[steps] ** 2
            if source.level_std is not None:
                gradient[steps, -4:-1] += (by_drive[:, -3:].conj() * problem.circuit.grid.supply.v_volt).real
            if count:
                moments += by_volt.conj().T @ drive
                self.jacobian.at_steps(volts, drive)
                self.jacobian.add_gram(weight[steps], by_row)
            if latents := self._latents(steps, weight, gradient):
                if self.size:
                    latents.eliminate(self._project, hessian, reduction)
                leverage += latents.leverage(weight[steps]).sum(axis=0)
        full = np.r_[
            physics.theta_gradient(problem, point.response, moments), pull.sum(axis=0)[offset_rows]
        ]
        if count:
            hessian[:count, :count] += self.jacobian.gram()
        hessian[count:, :count] += by_row[offset_rows]
        hessian[:count, count:] += by_row[offset_rows].T
        hessian[count:, count:] += np.diag(weight.sum(axis=0)[offset_rows])
        return System(hessian, full + reduction, full, gradient, weight, leverage)

    def fitted_latents(self, point: Point) -> np.ndarray:
        """The latents that fit the residuals in least squares, from a point where they are zero."""
        weight, pseudo_gain = self.problem.rows.weight, self.problem.powers.pseudo_gain
        gains = np.c_[pseudo_gain, self.source_gain, np.zeros(len(pseudo_gain))]
        latent = np.zeros_like(point.latent)
        for steps in self.chunks:
            gradient = (point.residual[steps] * weight[steps]) @ gains
            latents = Latents(self.problem, steps, self.source_gain, weight[steps] ** 2, gradient)
            latent[steps] = latents.step(np.zeros_like(weight[steps]))
        return latent

    def _latents(self, steps: slice, weight: np.ndarray, gradient: np.ndarray) -> Latents | None:
        if self.problem.source.level_std is None and not self.any_pseudo:
            return None
        return Latents(self.problem, steps, self.source_gain, weight[steps], gradient[steps])

    def _project(self, vectors: np.ndarray) -> np.ndarray:
        out = np.zeros((*vectors.shape[:2], self.size))
        out[:, :, self.count :] = vectors[:, :, self.problem.offset_rows]
        if self.count:
            self.jacobian.project(vectors, out[:, :, : self.count])
        return out

    def latent_step(self, point: Point, system: System, shared_step: np.ndarray) -> np.ndarray:
        problem, powers = self.problem, self.problem.powers
        step = np.zeros_like(point.latent)
        change = None
        for steps in self.chunks:
            if latents := self._latents(steps, system.weight, system.latent_gradient):
                if change is None:
                    change = row_change(problem, point.response, shared_step[: self.count])
                seen = point.volts[steps][:, problem.rows.port]
                moved = np.tile(self.offsets(shared_step), (len(seen), 1))
                along = (self.drive(point, steps) @ change * seen.conj()).real / np.abs(seen)
                moved[:, : seen.shape[1]] += along
                step[steps] = latents.step(moved)
            # A metered power is tied far harder to its reading than to anything else, so it takes
            # a step of its own. Under absolute values that tie holds it on the reading.
            if problem.loss != "wlav":
                own = system.latent_gradient[steps, :-4] * powers.std[steps] ** 2
                step[steps, :-4] -= own * ~powers.pseudo[steps]
        return step
