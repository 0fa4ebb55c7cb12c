"""Judges fixed impedances by state estimation on steps that they were not fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engines.native.solver import Fit
from ..engines.native.state import Flow, State
from ..errors import ConvergenceError
from ..fitting.fitted import state_fit
from ..fitting.residuals.comparison import gains_by_span, is_steady
from ..problem.case import Case
from ..problem.errors.causes import Kind, causes_of
from ..problem.errors.covariance import ErrorModel

KEPT_STEPS = 200  # whose residuals are kept for the tables
LEAST_GAIN = 4.0  # chance alone gains this much less than 2% of the time


@dataclass(frozen=True, eq=False)
class Trial:
    """One model on held-out steps."""

    objective: float
    count: int  # of steps
    steps: np.ndarray  # some of them
    residual_volt: np.ndarray  # [step, voltmeter]: the reading minus the model and the offset

    @property
    def rms_volt(self) -> float:
        return rms(self.residual_volt).item()


@dataclass(frozen=True, eq=False)
class Validation:
    """None stands for a model that cannot carry the metered demand, or for no held-out steps."""

    before: Trial | None = None
    after: Trial | None = None


def rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """NaN is a gap."""
    count = np.isfinite(values).sum(axis=axis)
    return np.sqrt(np.nansum(values**2, axis=axis) / np.where(count, count, np.nan))


def held_out_fit(
    case: Case,
    errors: ErrorModel,
    z_ohm: np.ndarray,
    steps: np.ndarray,
    near: State | Flow | None = None,
) -> Fit | None:
    """None where the model cannot carry the metered demand."""
    try:
        return state_fit(case, errors, z_ohm, steps, near) if len(steps) > 1 else None
    except ConvergenceError:
        return None


def fit_as_recorded(case: Case, errors: ErrorModel, steps: np.ndarray) -> Fit | None:
    """The same, for the record's impedances, phases and connections."""
    recorded = case.as_recorded()
    z_ohm = recorded.layout.grid.users_ohm
    return held_out_fit(recorded, errors.with_causes(causes_of(recorded, z_ohm)), z_ohm, steps)


def trial_of(fit: Fit | None, steps: np.ndarray) -> Trial | None:
    """What is known to be unknown, such as unmetered customers' demand, is estimated and allowed
    for. Unseen current at metered customers is not: it could hide a wrong model."""
    if fit is None:
        return None
    problem = fit.problem
    errors, scales, count = problem.errors, problem.scales, problem.rows.voltages
    own = errors.causes.of(Kind.GUESSED_POWER, Kind.SOURCE_ANGLE)
    gain = errors.causes.gain[:, own]
    expected = (gain * errors.variance[:, None, own]) @ gain.T @ errors.precision
    residual = fit.residual - scales.inverse @ scales.times(expected, fit.state.coefficients)
    residual = (residual - residual.mean(axis=0)) @ errors.causes.averaging
    some = np.linspace(0, len(steps) - 1, min(KEPT_STEPS, len(steps))).round(9).astype(int)
    residual_volt = np.where(problem.missing, np.nan, residual)[some, :count]
    return Trial(fit.objective, len(steps), steps[some], residual_volt)


def is_better(new: Fit | None, old: Fit | None) -> bool:
    """By more than chance, and not just in one stretch of time."""
    if new is None or old is None:
        return new is not None
    gains = gains_by_span(new, old)
    return bool(
        gains.sum() > LEAST_GAIN and (is_steady(gains) or gains.sum() > 0.1 * new.objective)
    )
