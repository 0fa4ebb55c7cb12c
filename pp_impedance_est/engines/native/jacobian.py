"""Products with the Jacobian J of the rows by theta, which is never stored.

J leaves out that loads answer a change of voltage, and that angles move from step to step. Both
are a few percent of it, and residuals are always exact, so this slows the steps a little and
biases nothing. For the same reason, products over time are taken in single precision.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property
from itertools import combinations_with_replacement
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ...network.circuit import Response
from ...network.sensitivity import sensitivity_of
from ...problem.errors.causes import CLARKE
from ...problem.problem import Problem
from ...problem.unknowns.parameters import Parameters
from .state import mean_over_steps

ALIKE = 0.1  # relative spread of the weights, within which the Hessian is good to a few percent
# Parameters times rows times currents. Up to this, J's factors cost less whole than by terms.
SMALL_ENTRIES = 5_000

Terms = tuple[np.ndarray, np.ndarray, sparse.csr_array, sparse.csr_array]
_TERMS: WeakKeyDictionary[Parameters, Terms] = WeakKeyDictionary()


class Jacobian:
    """On Haar coefficients: [coefficient, row]. Flows are taken not to feel the impedances."""

    def __init__(
        self, problem: Problem, response: Response, volts: np.ndarray, drive: np.ndarray
    ) -> None:
        self.problem, self._sensitivity = problem, sensitivity_of(problem.circuit, response)
        mean_volt = mean_over_steps(volts)[problem.rows.port]
        self._direction = mean_volt.conj() / np.abs(mean_volt)
        self._drive_by_step = _at_even_source(problem, drive).view(np.float32)
        self._drive = problem.scales.single @ self._drive_by_step

    @cached_property
    def drive(self) -> np.ndarray:
        """Return [coefficient, drive], in double precision."""
        return self._drive.astype(float).view(complex)

    def under(self, problem: Problem) -> Jacobian:
        """Return it for a problem with the same flow, but other unknowns or weights."""
        if problem is self.problem:
            return self
        other = copy(self)
        other.problem = problem
        return other

    @cached_property
    def reach(self) -> np.ndarray:
        """[segment, conductor, voltage row]: a drop there moves the row by Re(reach * drop)."""
        return self._sensitivity.share[:, :, self.problem.rows.port] * -self._direction

    @cached_property
    def currents(self) -> np.ndarray:
        """[segment, conductor, drive]"""
        return np.asarray(self._sensitivity.currents, complex)

    def rows_moved(self, change_ohm: np.ndarray) -> np.ndarray:
        """What a change of the segments' matrices does to the rows."""
        return self._moved(change_ohm, self._drive)

    def steps_moved(self, change_ohm: np.ndarray) -> np.ndarray:
        """The same by step, and not by coefficient."""
        return self._moved(change_ohm, self._drive_by_step).astype(float)

    def _gain(self, change_ohm: np.ndarray) -> np.ndarray:
        """Return [..., voltage row, real and imaginary part of each drive] for these changes."""
        gain = self._sensitivity.gain(change_ohm).take(self.problem.rows.port, axis=-2)
        return (gain * self._direction[:, None]).conj().view(float)

    def _moved(self, change_ohm: np.ndarray, drive: np.ndarray) -> np.ndarray:
        rows = self.problem.rows
        gain = np.zeros((*change_ohm.shape[:-3], drive.shape[1], rows.count), np.float32)
        gain[..., : rows.voltages] = self._gain(change_ohm).swapaxes(-1, -2)
        return drive @ gain

    def gradient(self, pull: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return J' pull over the chosen coefficients, for a pull of [..., coefficient, row]."""
        moments = self._moments(pull, chosen)
        return self._gradients(moments.reshape(-1, *moments.shape[-2:])).reshape(
            *pull.shape[:-2], -1
        )

    def gradients_by_group(self, pull: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
        """Return [group, parameter]: J' pull over each group of coefficients."""
        pull = pull.astype(np.float32)
        return self._gradients(np.array([self._moments(pull, chosen) for chosen in groups]))

    def _moments(self, pull: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        by_row = pull[..., chosen, : self.problem.rows.voltages].swapaxes(-1, -2)
        return (by_row.astype(np.float32, copy=False) @ self._drive[chosen]).view(np.complex64)

    def _gradients(self, moments: np.ndarray) -> np.ndarray:
        circuit, parameters = self.problem.circuit, self.problem.parameters
        moments = moments * self._direction[:, None]
        by_entry = self._sensitivity.by_entry(moments, self.problem.rows.port)
        basis_ohm = circuit.expanded(parameters.basis_ohm, parameters.segment)
        return np.einsum("jpq,kjpq->kj", basis_ohm, by_entry[:, parameters.segment]).real

    def gradients_of_products(self, series: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        """Return J' x_k as [parameter, k], where x_k is the sum over groups g of
        `series[g, coefficient, k]` times `patterns[g, row, k]`."""
        circuit, parameters = self.problem.circuit, self.problem.parameters
        segments, width, rows = self.reach.shape
        reach, currents = (
            part.reshape(segments * width, -1) for part in (self.reach, self.currents)
        )
        by_entry = np.zeros((segments, width, width, series.shape[-1]), complex)
        for group_series, pattern in zip(series, patterns, strict=True):
            felt = _times_real(reach, pattern[:rows]).reshape(segments, width, 1, -1)
            amps = currents @ _times_real(self.drive.T, group_series)
            by_entry += felt * amps.reshape(segments, 1, width, -1)
        basis_ohm = circuit.expanded(parameters.basis_ohm, parameters.segment)
        return np.einsum("jpq,jpqk->jk", basis_ohm, by_entry[parameters.segment]).real

    def information(self, whitening: np.ndarray) -> np.ndarray:
        """J' W J, with W the square of each band's whitening.

        With the matrices written as sums of terms z_j u_j u_j', J is a sum of Re(z_j a_j c_j),
        where a_j depends on the row alone and c_j on the time alone. Sums over rows and over
        time then come apart, and meet in an elementwise product.
        """
        if _is_small(self.problem):
            return self._whole_information(whitening)
        parameters = self.problem.parameters
        if parameters not in _TERMS:
            _TERMS[parameters] = _terms(self.problem)
        segment, vectors, r, x = _TERMS[parameters]
        count, rows = len(segment), self.reach.shape[2]
        reach = np.einsum("jp,jpm->jm", vectors, self.reach[segment])
        reach = np.vstack([reach.real, reach.imag])
        gain = np.einsum("jp,jpd->jd", vectors, self.currents[segment])
        gain = np.vstack([gain.conj().view(float), (1j * gain.conj()).view(float)])
        rr, xx, rx = np.zeros((3, count, count))
        for band, weight in alike_bands(self.problem):
            drive = self._drive[weight > 0] * np.sqrt(weight[weight > 0, None])
            over_time = gain @ (drive.T @ drive) @ gain.T
            over_rows = _gram(reach @ whitening[band][:, :rows].T)
            _add_products(rr, xx, rx, over_rows, over_time.reshape(over_rows.shape))
        half = r @ (r @ rr / 2 + x @ rx.T).T + x @ (x @ xx / 2).T
        return half + half.T

    def _whole_information(self, whitening: np.ndarray) -> np.ndarray:
        parameters, drive = self.problem.parameters, self.drive.view(float)
        gain = self._gain(parameters.free_ohm(np.eye(len(parameters))))
        half = np.zeros((len(gain), len(gain)))
        for band, place in self.problem.scales.bands():
            whitened = whitening[band, :, : gain.shape[1]] @ gain
            weighted = whitened @ (drive[place].T @ drive[place])
            half += weighted.reshape(len(gain), -1) @ whitened.reshape(len(gain), -1).T
        return (half + half.T) / 2


def _is_small(problem: Problem) -> bool:
    entries = len(problem.parameters) * problem.rows.count * (problem.circuit.loads + 3)
    return entries <= SMALL_ENTRIES


def _times_real(values: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Return a complex matrix times a real one, at half the cost of a complex product."""
    return values.real @ real + 1j * (values.imag @ real)


def _at_even_source(problem: Problem, drive: np.ndarray) -> np.ndarray:
    """The currents as they would be if the source's phases were alike.

    Its unbalance is fitted to the residuals. Left in, it would pass for unbalanced demand that
    explains them, and inflate a zero sequence that no metered current shows.
    """
    circuit = problem.circuit
    supply, even = circuit.grid.supply, drive.astype(np.complex64, order="C")
    live = list(supply.phases)
    if len(live) > 1:
        weights = np.abs(circuit.port_vector[: circuit.loads, live])
        factors = np.zeros((len(live), even.shape[1]), np.float32)
        factors[:, : circuit.loads] = weights.T / weights.sum(axis=1)
        source_pu = np.abs(even[:, circuit.loads :][:, live]) / np.abs(supply.v_volt[live])
        apart = source_pu / (source_pu @ np.full((len(live), 1), 1 / len(live))) - 1
        parts = even.view(np.float32)
        parts *= 1 + apart.astype(np.float32) @ factors.repeat(2, axis=1)
    return even


def alike_bands(problem: Problem) -> list[tuple[int, np.ndarray]]:
    """Bands whose errors differ only by a factor are worked out as one, with that factor as a
    weight on their coefficients."""
    sharpness = problem.mean_sharpness
    if _is_small(problem):  # each band by itself, as in its information
        band_of = np.arange(len(sharpness)).repeat(problem.scales.counts)
        bands = [band for band, _ in problem.scales.bands() if sharpness[band].any()]
        return [(band, (band_of == band) * 1.0) for band in bands]
    highest = sharpness.max(axis=0)
    seen = highest > 1e-5 * np.median(highest)
    logs = np.log(sharpness[:, seen] + 1e-300)
    groups: list[tuple[int, np.ndarray]] = []
    for band, own in problem.scales.bands():
        if not sharpness[band].any():
            continue
        for first, weight in groups:
            ratio = logs[band] - logs[first]
            if ratio.max() - ratio.min() < 8 * ALIKE and ratio.std() < ALIKE:
                weight[own] = np.exp(ratio.mean())
                break
        else:
            groups.append((band, np.zeros(len(problem.scales.step))))
            groups[-1][1][own] = 1
    return groups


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


def _terms(problem: Problem) -> Terms:
    """Each term's segment and vector u, and [parameter, term]: its R and -X per unit of theta.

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
    shape, size_ohm = (len(parameters), len(terms)), size_ohm[parameter, pair]
    r, x = (
        sparse.csr_array((part, (parameter, place)), shape)
        for part in (size_ohm.real, -size_ohm.imag)
    )
    return segment, vectors, r, x
