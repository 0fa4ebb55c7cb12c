"""Products with the Jacobian J of the rows by theta, which is never stored.

J leaves out that loads answer a change of voltage, and that angles move from step to step. Both
are a few percent of it, and residuals are always exact, so this slows the steps a little and
biases nothing. For the same reason, products over time are taken in single precision.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ...meters.bound.columns import median
from ...network.circuit import max_abs_part
from ...network.grid import DENSE_ENTRIES
from ...network.sensitivity import TreeSensitivity, sensitivity_of
from ...problem.errors.causes import CLARKE
from ...problem.problem import Problem
from ...problem.unknowns.parameters import Parameters
from .state import Flow

# The relative std of two bands' weights, within which one Hessian is good to a few percent.
ALIKE_WEIGHTS_STD = 0.1
# Parameters times rows times currents. Up to this, J's factors cost less whole than by terms.
SMALL_ENTRIES = 5_000
# Voltages that move by less change the currents by far less than what J leaves out anyway.
SAME_CURRENTS_PU = 0.002

Matrix: TypeAlias = np.ndarray | sparse.csr_array  # sparse where large
Terms = tuple[np.ndarray, np.ndarray, Matrix, Matrix]
_TERMS: WeakKeyDictionary[Parameters, Terms] = WeakKeyDictionary()
_BASES: WeakKeyDictionary[Parameters, Matrix] = WeakKeyDictionary()


class Jacobian:
    """The derivative J of the modelled readings by the impedance parameters, as a linear operator.

    Readings are [Haar coefficient, row]. Measured flows are taken not to depend on the impedances.
    """

    def __init__(self, problem: Problem, flow: Flow) -> None:
        """Linearise the voltage magnitudes by the impedances, at this power flow."""
        self.problem, self._sensitivity = problem, sensitivity_of(problem.circuit, flow.response)
        mean_volt = flow.mean_volt[problem.rows.port]
        self._direction = mean_volt.conj() / np.abs(mean_volt)
        self._drive_by_step = _drive_at_even_source(flow).view(np.float32)
        self._drive = problem.scales.transform(self._drive_by_step)
        self._rise_volt = flow.phasors.rise_volt

    def holds_at(self, problem: Problem, flow: Flow) -> bool:
        """Return whether this Jacobian also serves another power flow of the same demand.

        In a tree it depends on the currents alone, and not on the impedances.
        """
        mine, limit_volt = self.problem, SAME_CURRENTS_PU * problem.circuit.grid.supply.nominal_volt
        return (
            isinstance(self._sensitivity, TreeSensitivity)
            and mine.circuit is problem.circuit
            and mine.s_va is problem.s_va
            and max_abs_part(flow.phasors.rise_volt - self._rise_volt) < limit_volt
        )

    @property
    def drive(self) -> np.ndarray:
        """Return the load currents and source phasors as Haar wavelet coefficients over time.

        They are complex, [coefficient, load or source phase], in single precision.
        """
        return self._drive.view(np.complex64)

    def for_problem(self, problem: Problem) -> Jacobian:
        """Return this Jacobian for another problem that has the same power flow.

        The unknowns or weights may differ. It is a shallow copy, or itself for the same problem.
        """
        if problem is self.problem:
            return self
        other = copy(self)
        other.problem = problem
        return other

    @cached_property
    def reach(self) -> np.ndarray:
        """Return each voltage reading's sensitivity to a series voltage drop in each conductor.

        It is [segment, conductor, voltmeter]: a complex drop moves the reading by Re(reach * drop).
        """
        return self._sensitivity.share[:, :, self.problem.rows.port] * -self._direction

    @cached_property
    def currents(self) -> np.ndarray:
        """Return the current in each conductor per unit of each load current or source phasor.

        It is complex, [segment, conductor, load or source phase].
        """
        return np.asarray(self._sensitivity.currents, complex)

    def reading_changes(self, change_ohm: np.ndarray) -> np.ndarray:
        """Return how a change of the impedances moves the modelled readings, to first order.

        `change_ohm` is [..., segment, 3, 3], and the result is [..., Haar coefficient, reading].
        """
        return self._moved(change_ohm, self._drive)

    def reading_changes_by_step(self, change_ohm: np.ndarray) -> np.ndarray:
        """Return the first-order change of the readings at each step, for an impedance change.

        `change_ohm` is [..., segment, 3, 3], and the result is [..., step, reading].
        """
        return self._moved(change_ohm, self._drive_by_step).astype(float)

    def _gain(self, change_ohm: np.ndarray) -> np.ndarray:
        """Return the matrix that turns load currents into changes of the voltage magnitudes.

        The changes are those that the impedance change `change_ohm` causes, to first order. The
        matrix is real, [..., voltmeter, input]. The inputs are the real and imaginary part, in
        turn, of each load current and then of each source phasor.
        """
        gain = self._sensitivity.gain(change_ohm).take(self.problem.rows.port, axis=-2)
        gain *= self._direction[:, None]
        return gain.conj().view(gain.real.dtype)

    def _moved(self, change_ohm: np.ndarray, drive: np.ndarray) -> np.ndarray:
        """Return the readings' first-order change, [..., n, reading], for an impedance change.

        `drive` has n sets of load currents and source phasors, with real and imaginary parts in
        turn. Only the voltages move; measured flows get 0.
        """
        rows = self.problem.rows
        gain = np.zeros((*change_ohm.shape[:-3], drive.shape[1], rows.count), np.float32)
        gain[..., : rows.voltages] = self._gain(change_ohm.astype(np.complex64)).swapaxes(-1, -2)
        return drive @ gain

    def gradient(
        self, weighted_residual: np.ndarray, chosen: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return J' times `weighted_residual`, with J the readings' Jacobian by the impedances.

        For W r, [..., Haar wavelet coefficient, reading], that is the log likelihood's gradient,
        [..., parameter]. Only the `chosen` coefficients are summed.
        """
        moments = self._moments(weighted_residual, chosen)
        return self._gradients(moments.reshape(-1, *moments.shape[-2:])).reshape(
            *weighted_residual.shape[:-2], -1
        )

    def gradients_by_group(
        self, weighted_residual: np.ndarray, groups: list[np.ndarray]
    ) -> np.ndarray:
        """Return each group's part of the gradient J' `weighted_residual`, [group, parameter].

        A group is an array of indices of the residuals' Haar wavelet coefficients over time.
        """
        weighted_residual = weighted_residual.astype(np.float32, copy=False)
        return self._gradients(
            np.array([self._moments(weighted_residual, chosen) for chosen in groups])
        )

    def _moments(self, weighted_residual: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        """Return the sums of weighted voltage residual times load current or source phasor.

        They run over the `chosen` Haar wavelet coefficients, and are complex, [..., voltmeter, load
        or source phase].
        """
        by_row = weighted_residual[..., chosen, : self.problem.rows.voltages].swapaxes(-1, -2)
        return (by_row.astype(np.float32, copy=False) @ self._drive[chosen]).view(np.complex64)

    def _gradients(self, moments: np.ndarray) -> np.ndarray:
        """Return the gradients J' W r by the impedance parameters, [k, parameter].

        `moments`, [k, voltmeter, load or source phase], are k sets of sums over time of weighted
        residual times load current or source phasor.
        """
        moments = moments * self._direction[:, None]
        by_entry = self._sensitivity.by_entry(moments, self.problem.rows.port)
        parameters = self.problem.parameters
        if parameters not in _BASES:
            _BASES[parameters] = _flat_basis(self.problem)
        parts = np.ascontiguousarray(by_entry).reshape(len(by_entry), -1).view(float)
        return (_BASES[parameters] @ parts.T).T

    def gradients_of_products(self, series: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        """Return the Jacobian's transpose times each regressor x_k, as [parameter, k].

        Each x_k is a sum over groups g of outer products: a time series in Haar wavelet
        coefficients, `series[g, :, k]`, times a pattern over the readings, `patterns[g, :, k]`.
        """
        reach, gain, r, x = self._factors()
        # [coefficient or row, term], with the real and imaginary parts in turn.
        amps, reach = (self.drive @ gain.T).view(float), reach.T.copy().view(float)
        by_term = np.zeros((series.shape[-1], len(gain)), complex)
        for group_series, pattern in zip(series, patterns, strict=True):
            used = np.flatnonzero(group_series.any(axis=1))
            felt = (pattern[: len(reach)].T @ reach).view(complex)
            felt *= (group_series[used].T @ amps[used]).view(complex)
            by_term += felt
        return r @ by_term.real.T + x @ by_term.imag.T

    def _factors(self) -> Terms:
        """Return J's factors by meter and by current, for each rank-one term of the impedances.

        They are complex, [term, voltmeter] and [term, load or source phase]. The two
        matrices of `_rank_one_terms` follow.
        """
        parameters, sensitivity = self.problem.parameters, self._sensitivity
        if parameters not in _TERMS:
            _TERMS[parameters] = _rank_one_terms(self.problem)
        segment, vectors, r, x = _TERMS[parameters]
        share, gain = (
            (vectors[:, None] @ table[segment])[:, 0]
            for table in (sensitivity.share, sensitivity.currents)
        )
        return share.take(self.problem.rows.port, axis=1) * -self._direction, gain + 0j, r, x

    def information(self, whitening: np.ndarray) -> np.ndarray:
        """Return the information matrix J' W J of the impedance parameters.

        W is the square of `whitening`, which has one matrix for each wavelet band. With the
        impedance matrices written as sums of terms z_j u_j u_j', J is a sum of Re(z_j a_j c_j),
        where a_j depends on the meter alone and c_j on the time alone. Sums over meters and over
        time then come apart, and meet in an elementwise product.
        """
        if _is_small(self.problem):
            return self._dense_information(whitening)
        reach, gain, r, x = self._factors()
        count, rows = reach.shape
        reach = np.vstack([reach.real, reach.imag])
        gain = np.vstack([gain.conj().view(float), (1j * gain.conj()).view(float)])
        rr, xx, rx = np.zeros((3, count, count))
        for band, weight in alike_bands(self.problem):
            used = np.flatnonzero(weight)
            drive = self._drive.take(used, axis=0) * np.sqrt(weight[used, None])
            # The shorter of the axes of time and of currents is kept for the costly product.
            is_brief = len(drive) < 2 * drive.shape[1]
            over_time = _gram(gain @ drive.T) if is_brief else gain @ (drive.T @ drive) @ gain.T
            over_rows = _gram(reach @ whitening[band][:, :rows].T)
            _add_products(rr, xx, rx, over_rows, over_time.reshape(over_rows.shape))
        half = r @ (r @ rr / 2 + x @ rx.T).T + x @ (x @ xx / 2).T
        return half + half.T

    def _dense_information(self, whitening: np.ndarray) -> np.ndarray:
        """Return the information matrix J' W J from dense factors of J, for a small problem."""
        parameters, drive = self.problem.parameters, self._drive.astype(float)
        gain = self._gain(parameters.free_ohm(np.eye(len(parameters))))
        half = np.zeros((len(gain), len(gain)))
        for band, place in self.problem.scales.bands():
            whitened = whitening[band, :, : gain.shape[1]] @ gain
            weighted = whitened @ (drive[place].T @ drive[place])
            half += weighted.reshape(len(gain), -1) @ whitened.reshape(len(gain), -1).T
        return (half + half.T) / 2


def _is_small(problem: Problem) -> bool:
    """Return whether the problem is so small that J' W J is quickest from dense factors of J."""
    entries = len(problem.parameters) * problem.rows.count * (problem.circuit.loads + 3)
    return entries <= SMALL_ENTRIES


def _flat_basis(problem: Problem) -> Matrix:
    """Return [parameter, part]: each parameter's conjugate matrix, placed among all segments'.

    The parts are the entries' real and imaginary ones in turn. It is sparse where large.
    """
    parameters = problem.parameters
    basis_ohm = problem.circuit.expanded(parameters.basis_ohm, parameters.segment)
    count, segments = len(parameters), len(parameters.z_fixed_ohm)
    size = 2 * problem.circuit.conductors**2
    parts = np.ascontiguousarray(basis_ohm.conj(), complex).view(float).reshape(count, size)
    if count * segments * size <= DENSE_ENTRIES:
        placed = (parameters.segment[:, None] == np.arange(segments))[..., None] * parts[:, None]
        return placed.reshape(count, segments * size)
    columns = (size * parameters.segment[:, None] + np.arange(size)).ravel()
    starts = size * np.arange(count + 1)
    return sparse.csr_array((parts.ravel(), columns, starts), (count, segments * size))


def _drive_at_even_source(flow: Flow) -> np.ndarray:
    """Return the load currents, rescaled as if the source were balanced, then the source phasors.

    The source voltage's unbalance is fitted to the residuals. Left in the currents, it would pass
    for unbalanced demand that explains them, and inflate a zero sequence that no metered current
    shows. The result is [step, load + 3], in single precision.
    """
    circuit = flow.response.circuit
    live = list(circuit.grid.supply.phases)
    drive = flow.phasors.drive
    if len(live) > 1:
        weights = np.abs(circuit.port_vector[: circuit.loads, live])
        factors = np.zeros((len(drive), len(live)), np.float32)
        factors[: circuit.loads] = weights / weights.sum(axis=1, keepdims=True)
        source_pu = flow.source_pu.T[live]
        scale = factors @ (source_pu / source_pu.mean(axis=0) - 1).astype(np.float32)
        scale += 1
        drive = drive * scale
    return drive.T.astype(np.complex64, order="C")


def alike_bands(problem: Problem) -> list[tuple[int, np.ndarray]]:
    """Group the wavelet bands whose error covariances differ by little more than a factor.

    For each group, return its first band and a weight for every Haar coefficient: its precision
    relative to that band's, or 0 outside the group. A group is then worked out as one band. Bands
    without weight are left out, and in a small problem each band is a group.
    """
    precision = problem.mean_cause_precision
    if _is_small(problem):  # each band by itself, as in its information
        band_of = np.arange(len(precision)).repeat(problem.scales.counts)
        bands = [band for band, _ in problem.scales.bands() if precision[band].any()]
        return [(band, (band_of == band) * 1.0) for band in bands]
    highest = precision.max(axis=0)
    seen = highest > 1e-5 * median(highest)
    logs = np.log(precision[:, seen] + 1e-300)
    groups: list[tuple[int, np.ndarray]] = []
    for band, in_band in problem.scales.bands():
        if not precision[band].any():
            continue
        for first, weight in groups:
            ratio = logs[band] - logs[first]
            if (
                ratio.max() - ratio.min() < 8 * ALIKE_WEIGHTS_STD
                and ratio.std() < ALIKE_WEIGHTS_STD
            ):
                weight[in_band] = np.exp(ratio.mean())
                break
        else:
            groups.append((band, np.zeros(len(problem.scales.step))))
            groups[-1][1][in_band] = 1
    return groups


def _gram(parts: np.ndarray) -> np.ndarray:
    """Return all inner products between the real and imaginary parts of some complex vectors.

    `parts` has the real parts as rows, stacked above the imaginary parts. The result is [real or
    imaginary, vector, real or imaginary, vector].
    """
    count = len(parts) // 2
    return (parts @ parts.T).reshape(2, count, 2, count)


def _add_products(
    rr: np.ndarray, xx: np.ndarray, rx: np.ndarray, a: np.ndarray, c: np.ndarray
) -> None:
    """Add the inner products of Re(a c) and Im(a c), [term, term], to `rr`, `xx` and `rx` in place.

    `rr` is real with real, `xx` imaginary with imaginary, and `rx` real with imaginary. `a` and `c`
    are the Gram matrices of the two factors, as from `_gram`. The work is done in strips that stay
    in the processor's cache.
    """
    height = max(1, 20_000 // len(rr))
    for top in range(0, len(rr), height):
        strip = slice(top, top + height)
        (a00, a01), (a10, a11) = a[:, strip].transpose(0, 2, 1, 3)
        (c00, c01), (c10, c11) = c[:, strip].transpose(0, 2, 1, 3)
        rr[strip] += a00 * c00 - a01 * c01 - a10 * c10 + a11 * c11
        xx[strip] += a00 * c11 + a01 * c10 + a10 * c01 + a11 * c00
        rx[strip] += a00 * c01 + a01 * c00 - a10 * c11 - a11 * c10


def _rank_one_terms(problem: Problem) -> Terms:
    """Write each parameter's impedance matrix as a sum of rank-one terms z u u'.

    Return each term's segment, its vector u, and two matrices [parameter, term]: its R and
    its -X per unit of the parameter. In Clarke's components a transposed matrix is diagonal, and so
    needs three terms and not six.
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
    segment, term_pair = np.divmod(terms, len(first))
    vectors = (
        frames[segment, first[term_pair]]
        + frames[segment, second[term_pair]] * (first != second)[term_pair, None]
    )
    shape, size_ohm = (len(parameters), len(terms)), size_ohm[parameter, pair]
    if shape[0] * shape[1] <= DENSE_ENTRIES:
        r, x = np.zeros((2, *shape))
        r[parameter, place], x[parameter, place] = size_ohm.real, -size_ohm.imag
    else:
        r, x = (
            sparse.csr_array((part, (parameter, place)), shape)
            for part in (size_ohm.real, -size_ohm.imag)
        )
    return segment, vectors, r, x
