"""Exact gradients of the rows, from the power flow run backwards."""

from __future__ import annotations

import numpy as np

from ...network.circuit import MAX_SWEEPS, Response, largest
from ...problem.paper import Problem


def adjoint(
    problem: Problem,
    response: Response,
    volts: np.ndarray,
    drive: np.ndarray,
    pull: np.ndarray,
    precision: float = 3e-4,
) -> tuple[np.ndarray, np.ndarray]:
    """Gradients of sum(pull * rows) by port voltage and by drive, as d/dRe + j d/dIm.

    Loads at constant power answer a change of voltage with a change of current, so this takes
    the same few sweeps as the power flow, backwards.
    """
    rows, loads = problem.rows, problem.circuit.loads
    count = len(rows.port)
    by_port = np.zeros(volts.shape, pull.dtype)
    if len(np.unique(rows.port)) == count:
        by_port[:, rows.port] = pull[:, :count]
    else:
        np.add.at(by_port.T, rows.port, pull[:, :count].T)
    by_volt = volts * (by_port / np.abs(volts))
    gain = response.v_gain.conj().astype(volts.dtype)
    by_drive = np.zeros(drive.shape, np.complex64)
    if len(rows.flow_mix):
        flow_gain = response.i_gain[rows.flow_conductor]
        flow_pull = (pull[:, count:] @ rows.flow_mix).view(complex)
        np.add.at(by_volt.T, rows.flow_port, flow_pull.T * (flow_gain @ drive.T))
        by_drive += (flow_pull.conj() * volts[:, rows.flow_port]) @ flow_gain.conj()
    # The answer is a small part of the whole, so single precision serves for it.
    feedback = (-drive[:, :loads] / volts[:, :loads].conj()).astype(np.complex64)
    quick_gain = gain[:, :loads].astype(np.complex64)
    first = by_drive[:, :loads] + by_volt.astype(np.complex64) @ quick_gain
    tolerance, answer = precision * largest(by_volt), first.conj() * feedback
    for _ in range(MAX_SWEEPS):
        by_load = first + answer @ quick_gain[:loads]
        answer, before = by_load.conj() * feedback, answer
        if largest(answer - before) <= tolerance:
            break
    by_volt[:, :loads] += answer
    return by_volt, np.hstack([by_load, by_drive[:, loads:] + by_volt @ gain[:, loads:]])


def theta_gradient(problem: Problem, response: Response, moments: np.ndarray) -> np.ndarray:
    """From `moments`, the sum over steps of conj(by_volt) times drive: [port, drive].

    By reciprocity, a change of impedance moves the ports by -share' dZ (conductor currents).
    """
    parameters = problem.parameters
    shape = (len(parameters.z_fixed_ohm), problem.circuit.conductors, -1)
    weighted = (response.share @ moments).reshape(shape)
    by_entry = weighted @ response.i_gain.reshape(shape).transpose(0, 2, 1)
    basis_ohm = problem.circuit.expanded(parameters.basis_ohm, parameters.segment)
    return -(basis_ohm * by_entry[parameters.segment]).real.sum(axis=(1, 2))
