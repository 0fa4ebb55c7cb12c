"""Products with the Jacobian J of the voltage rows by theta, which is never stored whole.

J only steers the Newton steps; the gradient is exact, so the optimum does not depend on what is
left out here: the loads' answer to voltage, and the small angles between rows on one phase.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...network.circuit import Response
from ...problem.paper import Problem
from .physics import adjoint

EXACT_WORK = 2e9


class RadialJacobian:
    """For the rows on one pair of conductors, J[t, m, k] = on_path[m, k] * drop[t, k]."""

    def __init__(self, problem: Problem) -> None:
        circuit, parameters = problem.circuit, problem.parameters
        self.problem = problem
        ports = problem.rows.port
        on_path = circuit.grid.on_path
        vectors, group = np.unique(circuit.port_vector[ports], axis=0, return_inverse=True)
        self.groups = []
        for number, vector in enumerate(vectors):
            rows = np.flatnonzero(group.ravel() == number)
            path = on_path[:, circuit.port_bus[ports[rows]]][parameters.segment].T
            seen = np.flatnonzero(path.any(axis=0))
            self.groups.append(
                (rows, seen, path[:, seen] * 1.0, vector @ parameters.basis_ohm[seen])
            )
        # [k, l]: the rows that see k see l too, because l lies on the path to k.
        below = on_path[parameters.segment][:, parameters.segment].T
        self._half = below * np.where(below.T, 0.5, 1.0)

    def at_impedances(self, response: Response) -> None:
        segment = self.problem.parameters.segment
        currents = response.i_gain.reshape(-1, 3, response.i_gain.shape[1])
        self._drop_gains = []
        for _, seen, _, basis in self.groups:
            gain = np.einsum("kj,kjd->kd", basis, currents[segment[seen]])
            self._drop_gains.append(np.ascontiguousarray(-gain.conj(), complex).view(float).T)
        self._sum = np.zeros((len(segment), len(segment)))

    def at_steps(self, volts: np.ndarray, drive: np.ndarray) -> None:
        self._drops = []
        for (rows, *_), gain in zip(self.groups, self._drop_gains, strict=True):
            mean = volts[:, self.problem.rows.port[rows]].sum(axis=1, keepdims=True)
            self._drops.append((drive * (mean.conj() / np.abs(mean))).view(float) @ gain)

    def add_gram(self, weight: np.ndarray, by_row: np.ndarray) -> None:
        """Accumulates J'WJ, and adds the sum over steps of WJ to `by_row`."""
        for (rows, seen, path, _), drop in zip(self.groups, self._drops, strict=True):
            own = weight[:, rows]
            self._sum[np.ix_(seen, seen)] += (drop * (own @ path)).T @ drop
            by_row[np.ix_(rows, seen)] += path * (own.T @ drop)

    def gram(self) -> np.ndarray:
        half = self._sum * self._half
        return half + half.T

    def project(self, vectors: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
        """Adds vectors[:, n] @ J[steps[n]] to out[:, n]."""
        for (rows, seen, path, _), drop in zip(self.groups, self._drops, strict=True):
            summed = path.T @ vectors[rows]
            summed *= drop[steps].T
            out[seen] += summed


class MeshedJacobian:
    """Currents divide by impedance, so J is formed, for one run of steps at a time."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def at_impedances(self, response: Response) -> None:
        parameters, ports = self.problem.parameters, self.problem.rows.port
        self._response = response
        share = response.share[:, ports].reshape(-1, 3, len(ports))[parameters.segment]
        self._reach = -parameters.basis_ohm @ share  # [k, conductor, row]
        self._sum = np.zeros((len(parameters), len(parameters)))

    def at_steps(self, volts: np.ndarray, drive: np.ndarray) -> None:
        amps = (drive @ self._response.i_gain.T).reshape(len(drive), -1, 3)
        moved = amps[:, self.problem.parameters.segment].transpose(1, 0, 2) @ self._reach
        seen = volts[:, self.problem.rows.port]
        moved *= seen.conj() / np.abs(seen)
        self._jacobian = np.ascontiguousarray(moved.real.transpose(1, 2, 0))

    def add_gram(self, weight: np.ndarray, by_row: np.ndarray) -> None:
        steps, rows, _ = self._jacobian.shape
        root = np.sqrt(weight[:, :rows, None])
        scaled = self._jacobian * root
        by_row[:rows] += (scaled * root).sum(axis=0)
        scaled = scaled.reshape(steps * rows, -1)
        self._sum += scaled.T @ scaled

    def gram(self) -> np.ndarray:
        return self._sum

    def project(self, vectors: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
        rows = self._jacobian.shape[1]
        bounds = np.searchsorted(steps, np.arange(len(self._jacobian) + 1))
        for jacobian, (first, last) in zip(self._jacobian, pairwise(bounds), strict=True):
            out[:, first:last] += jacobian.T @ vectors[:rows, first:last]


class ExactJacobian(MeshedJacobian):
    """With the loads' answer. Without priors, it is all that settles some reactances."""

    def at_impedances(self, response: Response) -> None:
        parameters = self.problem.parameters
        self._response = response
        share = response.share.reshape(-1, 3, response.share.shape[1])[parameters.segment]
        self._reach = -parameters.basis_ohm @ share  # [k, conductor, port]
        self._sum = np.zeros((len(parameters), len(parameters)))

    def at_steps(self, volts: np.ndarray, drive: np.ndarray) -> None:
        problem, response = self.problem, self._response
        steps, rows = len(drive), problem.rows.value.shape[1]
        each_row = np.tile(np.eye(rows), (steps, 1))
        repeated = volts.repeat(rows, axis=0), drive.repeat(rows, axis=0)
        by_volt = adjoint(problem, response, *repeated, each_row)[0].reshape(steps, rows, -1)
        amps = (drive @ response.i_gain.T).reshape(steps, -1, 3)
        moved = amps[:, problem.parameters.segment].transpose(1, 0, 2) @ self._reach
        self._jacobian = by_volt.view(float) @ moved.view(float).transpose(1, 2, 0)


def jacobian_for(problem: Problem) -> type[RadialJacobian] | type[MeshedJacobian]:
    work = problem.rows.value.size * len(problem.circuit.ports) * len(problem.parameters)
    if problem.unguided and work < EXACT_WORK:
        return ExactJacobian
    return RadialJacobian if problem.circuit.grid.radial else MeshedJacobian


def row_change(problem: Problem, response: Response, theta_step: np.ndarray) -> np.ndarray:
    """[drive, voltage row]: the change of complex voltage that a step of theta causes."""
    dz_ohm = problem.parameters.free_ohm(theta_step)
    drops = dz_ohm @ response.i_gain.reshape(len(dz_ohm), 3, -1)
    return -drops.reshape(3 * len(dz_ohm), -1).T @ response.share[:, problem.rows.port]
