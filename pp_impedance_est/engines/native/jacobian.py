"""Products with the Jacobian J of the rows by theta, which is never stored.

By reciprocity, a change dZ of a segment moves the voltage at port m by -share_m' dZ I, where I is
the segment's current. J leaves out that loads answer a change of voltage and that angles move
from step to step. Both are a few percent of it, and residuals are always exact, so this slows the
steps a little and biases nothing.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ...network.circuit import Response
from ...problem.errors import CLARKE
from ...problem.problem import Problem


class Jacobian:
    """On Haar coefficients: [coefficient, row]. Flows are taken not to feel the impedances."""

    def __init__(
        self, problem: Problem, response: Response, volts: np.ndarray, drive: np.ndarray
    ) -> None:
        self.problem, port = problem, problem.rows.port
        segments = len(problem.parameters.z_fixed_ohm)
        mean_volt = volts.mean(axis=0)[port]
        reach = -response.share[:, port] * (mean_volt.conj() / np.abs(mean_volt))
        self.reach = reach.reshape(segments, -1, len(port))  # [segment, conductor, voltage row]
        self.currents = np.asarray(response.i_gain, complex).reshape(segments, -1, drive.shape[1])
        self._drive_by_step = drive = _at_even_source(problem, drive)
        self.drive = (problem.scales.matrix @ drive.view(float)).view(complex)

    def rows_moved(self, change_ohm: np.ndarray) -> np.ndarray:
        """What a change of the segments' matrices does to the rows."""
        return self._moved(change_ohm, self.drive)

    def steps_moved(self, change_ohm: np.ndarray) -> np.ndarray:
        """The same by step, and not by coefficient."""
        return self._moved(change_ohm, self._drive_by_step)

    def _moved(self, change_ohm: np.ndarray, drive: np.ndarray) -> np.ndarray:
        changed = np.flatnonzero(change_ohm.any(axis=(1, 2)))
        whole_ohm = self.problem.circuit.expanded(change_ohm[changed], changed)
        drops = (whole_ohm @ self.currents[changed]).reshape(-1, self.drive.shape[1])
        gain = self.reach[changed].reshape(len(drops), self.reach.shape[2]).T @ drops
        moved = drive.view(float) @ np.ascontiguousarray(gain.conj()).view(float).T
        return np.pad(moved, ((0, 0), (0, len(self.problem.rows.flow_mix))))

    def gradient(self, pull: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """J' pull, over the chosen coefficients."""
        parameters, (segments, width, rows) = self.problem.parameters, self.reach.shape
        own_pull, drive = pull[chosen, :rows], self.drive[chosen]
        if len(drive) < rows:  # few coefficients are cheaper one by one
            weighted = self.reach.reshape(-1, rows) @ own_pull.T
            other = self.currents.reshape(segments * width, -1) @ drive.T
        else:
            moments = (own_pull.T @ drive.view(float)).view(complex)
            weighted, other = self.reach.reshape(-1, rows) @ moments, self.currents
        shape = (segments, width, -1)
        by_entry = weighted.reshape(shape) @ other.reshape(shape).transpose(0, 2, 1)
        basis_ohm = self.problem.circuit.expanded(parameters.basis_ohm, parameters.segment)
        return (basis_ohm * by_entry[parameters.segment]).real.sum(axis=(1, 2))

    def information(self, whitening: np.ndarray) -> np.ndarray:
        """J' W J, with W the square of each band's whitening.

        With the matrices written as sums of terms z_j u_j u_j', J is a sum of Re(z_j a_j c_j),
        where a_j depends on the row alone and c_j on the time alone. Sums over rows and over
        time then come apart, and meet in an elementwise product.
        """
        segment, vectors, by_term = _terms(self.problem)
        count, rows = len(segment), self.reach.shape[2]
        reach = np.einsum("jp,jpm->jm", vectors, self.reach[segment])
        reach = np.vstack([reach.real, reach.imag])
        gain = np.einsum("jp,jpd->jd", vectors, self.currents[segment])
        gain = np.vstack([gain.conj().view(float), (1j * gain.conj()).view(float)])
        rr, xx, rx = np.zeros((3, count, count))
        for band, own in self.problem.scales.bands():
            if not whitening[band].any():
                continue
            drive = self.drive[own].view(float)
            if len(drive) > 2 * drive.shape[1]:
                drive = np.linalg.qr(drive, mode="r")  # the same sums of products, in fewer rows
            a, c = _gram(reach @ whitening[band][:, :rows].T), _gram(gain @ drive.T)
            _add_products(rr, xx, rx, a, c)
        r, x = (sparse.csr_array(part.T) for part in (by_term.real, -by_term.imag))
        half = r @ (r @ rr / 2 + x @ rx.T).T + x @ (x @ xx / 2).T
        return half + half.T


def _at_even_source(problem: Problem, drive: np.ndarray) -> np.ndarray:
    """The currents as they would be if the source's phases were alike.

    Its unbalance is fitted to the residuals. Left in, it would pass for unbalanced demand that
    explains them, and inflate a zero sequence that no metered current shows.
    """
    circuit = problem.circuit
    supply, weights = circuit.grid.supply, np.abs(circuit.port_vector[: circuit.loads])
    live = list(supply.phases)
    source_pu = np.abs(drive[:, circuit.loads :][:, live] / supply.v_volt[live])
    weights = weights[:, live] / weights.sum(axis=1, keepdims=True)
    even = drive.copy()
    even[:, : circuit.loads] *= source_pu / source_pu.mean(axis=1, keepdims=True) @ weights.T
    return even


def _gram(parts: np.ndarray) -> np.ndarray:
    """[real or imaginary, term, real or imaginary, term]"""
    count = len(parts) // 2
    return (parts @ parts.T).reshape(2, count, 2, count)


def _add_products(
    rr: np.ndarray, xx: np.ndarray, rx: np.ndarray, a: np.ndarray, c: np.ndarray
) -> None:
    """Adds the products of Re(a c) and Im(a c), in strips that stay in the processor's cache."""
    height = max(1, 20_000 // len(rr))
    for top in range(0, len(rr), height):
        strip = slice(top, top + height)
        (a00, a01), (a10, a11) = a[:, strip].transpose(0, 2, 1, 3)
        (c00, c01), (c10, c11) = c[:, strip].transpose(0, 2, 1, 3)
        rr[strip] += a00 * c00 - a01 * c01 - a10 * c10 + a11 * c11
        xx[strip] += a00 * c11 + a01 * c10 + a10 * c01 + a11 * c00
        rx[strip] += a00 * c01 + a01 * c00 - a10 * c11 - a11 * c10


def _terms(problem: Problem) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Each term's segment and vector u, and [term, parameter]: its z per unit of theta.

    In Clarke's components a transposed matrix is diagonal, and so needs three terms and not six.
    """
    parameters, circuit = problem.parameters, problem.circuit
    basis_ohm = circuit.expanded(parameters.basis_ohm, parameters.segment)
    width = basis_ohm.shape[1]
    frames = np.tile(np.eye(width), (len(parameters.z_fixed_ohm), 1, 1))
    frames[[len(segment.phases) == 3 for segment in circuit.grid.segments], :3, :3] = CLARKE
    turned = frames[parameters.segment] @ basis_ohm @ frames[parameters.segment].transpose(0, 2, 1)
    first, second = np.array(list(combinations_with_replacement(range(width), 2))).T
    size_ohm = turned[:, first, second]
    size_ohm[:, first == second] = 2 * turned.diagonal(axis1=1, axis2=2) - turned.sum(axis=2)
    largest_ohm = np.abs(size_ohm).max(axis=1, keepdims=True)
    parameter, pair = np.nonzero(np.abs(size_ohm) > 1e-9 * largest_ohm)
    terms, place = np.unique(parameters.segment[parameter] * len(first) + pair, return_inverse=True)
    segment, own = np.divmod(terms, len(first))
    vectors = (
        frames[segment, first[own]] + frames[segment, second[own]] * (first != second)[own, None]
    )
    shape = (len(terms), len(parameters))
    return (
        segment,
        vectors,
        sparse.csr_array((size_ohm[parameter, pair], (place, parameter)), shape),
    )
