"""Judges fixed impedances by state estimation on steps that they were not fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..adapters.opendss.flow import grid_volts
from ..engines.native.newton import Fit, solve
from ..errors import ConvergenceError
from ..problem.problem import as_va
from ..problem.study import Study

REFERENCE_STEPS = 200  # that OpenDSS solves
LEAST_GAIN = 4.0  # chance alone gains this much less than 2% of the time


@dataclass(frozen=True, eq=False)
class Trial:
    """One model on held-out steps."""

    fit: Fit
    steps: np.ndarray  # those of the fit's that OpenDSS solved
    residual_volt: np.ndarray  # [step, voltmeter]: the reading minus OpenDSS's voltage

    @property
    def rms_volt(self) -> float:
        return rms(self.residual_volt).item()


def rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """NaN is a gap."""
    count = np.isfinite(values).sum(axis=axis)
    return np.sqrt(np.nansum(values**2, axis=axis) / np.where(count, count, np.nan))


def state_fit(study: Study, z_ohm: np.ndarray, steps: np.ndarray) -> Fit:
    return solve(replace(study, z_ohm=z_ohm).state_problem(z_ohm, steps), None, 0.3, 2e-5)


def trial(study: Study, z_ohm: np.ndarray, steps: np.ndarray) -> Trial | None:
    """None where the model cannot carry the metered demand."""
    circuit, count = study.layout.circuit, len(study.data.voltmeters)
    some = np.unique(np.linspace(0, len(steps) - 1, REFERENCE_STEPS).astype(int))
    try:
        fit = state_fit(study, z_ohm, steps)
        powers = fit.problem.powers
        guessed = fit.deviation[some] * powers.pseudo[some]
        felt_va = fit.s_va[some] - as_va(guessed)
        volts = grid_volts(circuit.grid, z_ohm, circuit.ports, felt_va, fit.source_pu[some])
    except ConvergenceError:
        return None
    model_volt = np.abs(volts)[:, study.layout.port] + guessed @ powers.pseudo_gain[:count].T
    return Trial(fit, steps[some], study.data.volts[steps[some]] - fit.offsets[:count] - model_volt)


def is_better(new: Fit, old: Fit) -> bool:
    """By more than chance, and not just in one stretch of time."""
    gains = old.step_objective - new.step_objective
    blocks = np.array([block.sum() for block in np.array_split(gains, min(len(gains), 20))])
    steady = gains.sum() > min(2 * blocks.std() * np.sqrt(len(blocks)), 0.1 * new.objective)
    return bool(gains.sum() > LEAST_GAIN and steady)


def log_evidence(fit: Fit) -> float:
    """Laplace's approximation, which charges a fit for the freedom that it uses."""
    prior, posterior = fit.prior_precision, fit.prior_precision + fit.information
    return (np.linalg.slogdet(prior)[1] - np.linalg.slogdet(posterior)[1]) / 2 - fit.objective


def meters_that_err_together(study: Study, fit: Fit) -> list[str]:
    """Meters' errors are independent. A shared one is a line or a demand that the model lacks."""
    data = study.data
    rows = list({(v.key, v.label): k for k, v in enumerate(data.voltmeters)}.values())
    sample = slice(None, None, fit.problem.steps // 3000 + 1)
    noise_volt = study.noise.volt[rows]
    z = np.nan_to_num(fit.residual[sample, rows] / noise_volt).clip(-4, 4)
    values, vectors = np.linalg.eigh(z.T @ z / len(z))
    by_chance = (1 + np.sqrt(len(rows) / len(z))) ** 2  # the edge of Marchenko and Pastur
    shared = np.abs(vectors[:, -1]) * np.sqrt(values[-1])
    size_pu = shared * noise_volt / data.nominal_volt[rows]
    if values[-1] < 1.7 * by_chance or size_pu.max() < 3e-4:
        return []
    order = [k for k in np.argsort(-shared) if shared[k] > 0.5 * shared.max()]
    return list(dict.fromkeys(data.voltmeters[rows[k]].meter for k in order))
