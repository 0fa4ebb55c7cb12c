"""The rows that the circuit predicts for a run of steps, and their exact gradient."""

from __future__ import annotations

import numpy as np

from ...network.circuit import MAX_SWEEPS, Response
from ...problem.problem import Problem


def predicted(
    problem: Problem, response: Response, volts: np.ndarray, drive: np.ndarray
) -> np.ndarray:
    rows = problem.rows
    magnitudes = np.abs(volts)[:, rows.port]
    if not len(rows.flow_mix):
        return magnitudes
    flows = volts[:, rows.flow_port] * (drive @ response.i_gain[rows.flow_conductor].T).conj()
    return np.hstack([magnitudes, np.ascontiguousarray(flows).view(float) @ rows.flow_mix.T])


def adjoint(
    problem: Problem,
    response: Response,
    volts: np.ndarray,
    drive: np.ndarray,
    pull: np.ndarray,
    precision: float = 1e-6,
) -> tuple[np.ndarray, np.ndarray]:
    """Gradients of sum(pull * rows) by port voltage and by drive, as d/dRe + j d/dIm.

    Loads at constant power answer a change of voltage with a change of current, so this takes
    the same few sweeps as the power flow, backwards.
    """
    rows, loads = problem.rows, problem.circuit.loads
    count = len(rows.port)
    spread = np.zeros((count, volts.shape[1]))
    spread[np.arange(count), rows.port] = 1
    direct = volts * (pull[:, :count] @ spread / np.abs(volts))
    by_flow: np.ndarray | float = 0.0
    if len(rows.flow_mix):
        flow_gain = response.i_gain[rows.flow_conductor]
        flow_pull = (pull[:, count:] @ rows.flow_mix).view(complex)
        np.add.at(direct, (slice(None), rows.flow_port), flow_pull * (drive @ flow_gain.T))
        by_flow = (flow_pull.conj() * volts[:, rows.flow_port]) @ flow_gain.conj()
    feedback = -drive[:, :loads] / volts[:, :loads].conj()
    gain = response.v_gain.conj()
    tolerance = precision * np.abs(direct.view(float)).max(initial=0.0)
    by_volt, answer = direct.copy(), np.zeros_like(feedback)
    for _ in range(MAX_SWEEPS):
        by_drive = by_volt @ gain + by_flow
        answer, before = by_drive[:, :loads].conj() * feedback, answer
        by_volt[:, :loads] = direct[:, :loads] + answer
        if np.abs((answer - before).view(float)).max(initial=0.0) <= tolerance:
            break
    return by_volt, by_drive


def theta_gradient(problem: Problem, response: Response, moments: np.ndarray) -> np.ndarray:
    """From `moments`, the sum over steps of conj(by_volt) times drive: [port, drive].

    By reciprocity, a change of impedance moves the ports by -share' dZ (conductor currents).
    """
    parameters = problem.parameters
    segments = len(parameters.z_fixed_ohm)
    weighted = (response.share @ moments).reshape(segments, 3, -1)
    by_entry = weighted @ response.i_gain.reshape(segments, 3, -1).transpose(0, 2, 1)
    return -(parameters.basis_ohm * by_entry[parameters.segment]).real.sum(axis=(1, 2))
