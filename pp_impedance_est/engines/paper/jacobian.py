"""Products with the Jacobian J of the rows by theta, for one run of steps at a time.

J only steers the Newton steps. The gradient is exact, so the optimum does not depend on it.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...network.circuit import Response
from ...problem.paper import Problem
from .adjoint import adjoint

CACHED_VALUES = 150_000  # about what the processor's cache holds


def is_along_paths(problem: Problem) -> bool:
    """Return whether the cheap approximate Jacobian (`PathJacobian`) may be used.

    It may where only line lengths are fitted, in a radial three-conductor grid. It is a few percent
    off, which does no harm to lengths. But Q follows P so closely that with R and X fitted apart,
    the same error would make the steps along X too short by orders of magnitude.
    """
    circuit = problem.circuit
    return problem.length_weight is not None and circuit.grid.radial and circuit.conductors == 3


class PathJacobian:
    """The approximate Jacobian of the voltages by the line lengths, in a radial grid.

    For the rows on one pair of conductors, J[t, m, k] = on_path[m, k] * drop[t, k]. That leaves out
    the loads' answer to voltage, and the small angles between rows on one phase.
    """

    def __init__(self, problem: Problem, response: Response) -> None:
        """Prepare an approximate Jacobian of the voltages by the line lengths of a radial grid.

        It stores which lines lie on each meter's path, and their voltage drop per load current.
        """
        circuit, parameters = problem.circuit, problem.parameters
        self._ports = ports = problem.rows.port
        on_path = circuit.grid.on_path[parameters.segment]
        currents = response.i_gain.reshape(-1, 3, response.i_gain.shape[1])[parameters.segment]
        vectors, group = np.unique(circuit.port_vector[ports], axis=0, return_inverse=True)
        self._groups, self._drop_gains = [], []
        for number, vector in enumerate(vectors):
            rows = np.flatnonzero(group.ravel() == number)
            path = on_path[:, circuit.port_bus[ports[rows]]].T
            seen = np.flatnonzero(path.any(axis=0))
            gain = np.einsum("kj,kjd->kd", vector @ parameters.basis_ohm[seen], currents[seen])
            self._groups.append((rows, seen, path[:, seen] * 1.0))
            self._drop_gains.append(np.ascontiguousarray(-gain.conj(), complex).view(float).T)
        # [k, l]: the rows that see k see l too, because l lies on the path to k.
        below = on_path[:, parameters.segment].T
        self._half = below * np.where(below.T, 0.5, 1.0)

    def at_steps(self, volts: np.ndarray, drive: np.ndarray) -> None:
        """Evaluate and store the Jacobian for time steps with these voltages and currents."""
        self._drops = []
        for (rows, _, _), gain in zip(self._groups, self._drop_gains, strict=True):
            mean = volts[:, self._ports[rows]].sum(axis=1, keepdims=True)
            self._drops.append((drive * (mean.conj() / np.abs(mean))).view(float) @ gain)

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """Return J' W J, [parameter, parameter], for the diagonal weights W, [step, reading]."""
        half = np.zeros_like(self._half)
        for (rows, seen, path), drop in zip(self._groups, self._drops, strict=True):
            half[np.ix_(seen, seen)] += (drop * (weight[:, rows] @ path)).T @ drop
        half *= self._half
        return half + half.T

    def projected(self, vectors: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return [n, parameter]: `vectors[n]` times the Jacobian of the time step `steps[n]`."""
        out = np.zeros((len(vectors), len(self._half)))
        for (rows, seen, path), drop in zip(self._groups, self._drops, strict=True):
            out[:, seen] += vectors[:, rows] @ path * drop[steps]
        return out


class ExactJacobian:
    """The Jacobian of the readings by the impedance parameters, for any circuit.

    It includes the loads' answer to voltage. Single precision serves for it.
    """

    def __init__(self, problem: Problem, response: Response) -> None:
        """Prepare the exact Jacobian of the readings by the impedance parameters.

        It stores how each parameter moves the voltage at each load and voltmeter, per ampere in its
        segment.
        """
        self._problem, self._response = problem, response
        circuit, parameters = problem.circuit, problem.parameters
        share = response.share.reshape(-1, circuit.conductors, len(circuit.ports))
        basis_ohm = circuit.expanded(parameters.basis_ohm, parameters.segment)
        # [parameter, conductor, port]: the volts that it moves, per ampere in its segment
        reach = (-basis_ohm @ share[parameters.segment]).astype(np.complex64)
        self._reach = np.stack([reach, 1j * reach], axis=2).view(np.float32)
        self._reach = self._reach.reshape(len(parameters), 2 * circuit.conductors, -1)

    def at_steps(self, volts: np.ndarray, drive: np.ndarray) -> None:
        """Evaluate and store the Jacobian for time steps with these voltages and currents."""
        problem, (count, _, width) = self._problem, self._reach.shape
        self._jacobian = np.empty((len(drive), problem.rows.count, count), np.float32)
        amps = (drive @ self._response.i_gain.T).astype(np.complex64).view(np.float32)
        amps = amps.reshape(len(drive), -1, self._reach.shape[1])[:, problem.parameters.segment]
        run = max(CACHED_VALUES // (width * problem.rows.count), 1)
        for steps in (slice(first, first + run) for first in range(0, len(drive), run)):
            moved = amps[steps].transpose(1, 0, 2) @ self._reach  # [parameter, step, port]
            by_volt = self._by_volt(volts[steps], drive[steps])
            np.matmul(by_volt, moved.transpose(1, 2, 0), out=self._jacobian[steps])

    def _by_volt(self, volts: np.ndarray, drive: np.ndarray) -> np.ndarray:
        """Return each modelled reading's derivative by the complex load and meter voltages.

        It comes from the adjoint power flow, and is [step, reading, real and imaginary part of each
        voltage]. `drive` has the load currents and source phasors.
        """
        rows = self._problem.rows.count
        each_row = np.tile(np.eye(rows, dtype=np.float32), (len(drive), 1))
        volts, drive = (part.astype(np.complex64).repeat(rows, axis=0) for part in (volts, drive))
        by_volt = adjoint(self._problem, self._response, volts, drive, each_row)[0]
        return by_volt.view(np.float32).reshape(-1, rows, 2 * volts.shape[1])

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """Return J' W J, [parameter, parameter], for the diagonal weights W, [step, reading]."""
        scaled = (self._jacobian * np.sqrt(weight[:, :, None])).reshape(weight.size, -1)
        return scaled.T @ scaled

    def projected(self, vectors: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return [n, parameter]: `vectors[n]` times the Jacobian of the time step `steps[n]`.

        `steps` must be sorted.
        """
        bounds = pairwise(np.searchsorted(steps, np.arange(len(self._jacobian) + 1)))
        return np.vstack([vectors[a:b] @ self._jacobian[t] for t, (a, b) in enumerate(bounds)])
