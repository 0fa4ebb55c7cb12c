"""Exact gradients of the modelled readings, from the adjoint power flow."""

from __future__ import annotations

import numpy as np

from ...network.circuit import MAX_SWEEPS, Response, max_abs_part
from ...problem.paper import Problem


def adjoint(
    problem: Problem,
    response: Response,
    volts: np.ndarray,
    drive: np.ndarray,
    row_weights: np.ndarray,
    precision: float = 3e-4,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients of sum(row_weights * modelled readings), by the adjoint power flow.

    The first is by the complex voltage at each load and voltmeter. The second is by `drive`, the
    load currents and source phasors. Both are by step, as d/dRe + j d/dIm. Loads at constant power
    answer a change of voltage with a change of current, so this takes the same few sweeps as the
    power flow, backwards, to the relative accuracy `precision`.
    """
    rows, loads = problem.rows, problem.circuit.loads
    count = len(rows.port)
    by_port = np.zeros(volts.shape, row_weights.dtype)
    if len(np.unique(rows.port)) == count:
        by_port[:, rows.port] = row_weights[:, :count]
    else:
        np.add.at(by_port.T, rows.port, row_weights[:, :count].T)
    by_volt = volts * (by_port / np.abs(volts))
    gain = response.v_gain.conj().astype(volts.dtype)
    by_drive = np.zeros(drive.shape, np.complex64)
    if len(rows.flow_mix):
        flow_gain = response.i_gain[rows.flow_conductor]
        flow_weights = (row_weights[:, count:] @ rows.flow_mix).view(complex)
        np.add.at(by_volt.T, rows.flow_port, flow_weights.T * (flow_gain @ drive.T))
        by_drive += (flow_weights.conj() * volts[:, rows.flow_port]) @ flow_gain.conj()
    # The answer is a small part of the whole, so single precision serves for it.
    feedback = (-drive[:, :loads] / volts[:, :loads].conj()).astype(np.complex64)
    quick_gain = gain[:, :loads].astype(np.complex64)
    first = by_drive[:, :loads] + by_volt.astype(np.complex64) @ quick_gain
    tolerance, answer = precision * max_abs_part(by_volt), first.conj() * feedback
    for _ in range(MAX_SWEEPS):
        by_load = first + answer @ quick_gain[:loads]
        answer, before = by_load.conj() * feedback, answer
        if max_abs_part(answer - before) <= tolerance:
            break
    by_volt[:, :loads] += answer
    return by_volt, np.hstack([by_load, by_drive[:, loads:] + by_volt @ gain[:, loads:]])


def theta_gradient(problem: Problem, response: Response, moments: np.ndarray) -> np.ndarray:
    """Return the gradient by the impedance parameters, from the result of the adjoint power flow.

    `moments` is the sum over steps of conj(gradient by each load's or voltmeter's voltage) times
    each load current or source phasor. By reciprocity, a change of impedance moves those voltages
    by -S' dZ I, with I the conductors' currents and S those per ampere drawn at each load or
    voltmeter.
    """
    parameters = problem.parameters
    shape = (len(parameters.z_fixed_ohm), problem.circuit.conductors, -1)
    weighted = (response.share @ moments).reshape(shape)
    by_entry = weighted @ response.i_gain.reshape(shape).transpose(0, 2, 1)
    basis_ohm = problem.circuit.expanded(parameters.basis_ohm, parameters.segment)
    return -(basis_ohm * by_entry[parameters.segment]).real.sum(axis=(1, 2))
