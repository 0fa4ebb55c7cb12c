"""Judge fixed impedances by state estimation on steps that they were not fitted to."""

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

# Whose residuals are kept for the tables. They give each meter's rms to about 5%, and keep a result
# small.
KEPT_STEPS = 200
MIN_GAIN = 4.0  # chance alone gains this much less than 2% of the time


@dataclass(frozen=True, eq=False)
class Trial:
    """The objective and the voltage residuals of one model on held-out steps."""

    objective: float
    count: int  # of steps
    steps: np.ndarray  # some of them
    residual_volt: np.ndarray  # [step, voltmeter]: the reading minus the model and the offset

    @property
    def rms_volt(self) -> float:
        """Return the root mean square of the held-out voltage residuals, in volts."""
        return rms(self.residual_volt).item()


@dataclass(frozen=True, eq=False)
class Validation:
    """The held-out results of the recorded model (before) and the delivered one (after).

    None stands for a model that cannot carry the metered demand, or for no held-out steps.
    """

    before: Trial | None = None
    after: Trial | None = None


def rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the root mean square along `axis`, ignoring NaN; NaN where there is no value."""
    if values.size and np.isfinite(found := np.sqrt(np.square(values).mean(axis=axis))).all():
        return found
    count = np.isfinite(values).sum(axis=axis)
    return np.sqrt(np.nansum(values**2, axis=axis) / np.where(count, count, np.nan))


def held_out_fit(
    case: Case,
    errors: ErrorModel,
    z_ohm: np.ndarray,
    steps: np.ndarray,
    near: State | Flow | None = None,
) -> Fit | None:
    """Estimate the state on these steps, with the impedances fixed at `z_ohm`.

    Return None if the model cannot carry the metered demand, or for fewer than two steps. `near` is
    a solution to start from.
    """
    try:
        return state_fit(case, errors, z_ohm, steps, near) if len(steps) > 1 else None
    except ConvergenceError:
        return None


def fit_as_recorded(case: Case, errors: ErrorModel, steps: np.ndarray) -> Fit | None:
    """Estimate the state on these steps with the recorded impedances, phases and connections.

    Return None if that model cannot carry the metered demand, or for fewer than two steps.
    """
    recorded = case.as_recorded()
    z_ohm = recorded.layout.grid.user_model_ohm
    return held_out_fit(recorded, errors.with_causes(causes_of(recorded, z_ohm)), z_ohm, steps)


def trial_of(fit: Fit | None, steps: np.ndarray) -> Trial | None:
    """Return a held-out fit's objective and a sample of its voltage residuals; None for no fit.

    The residuals lose each meter's mean, and the estimated effect of errors in guessed powers and
    in the source's angles. The effect of unmetered current at metered customers stays in, since
    removing it could hide a wrong model.
    """
    if fit is None:
        return None
    problem = fit.problem
    errors, scales, count = problem.errors, problem.scales, problem.rows.voltages
    is_allowed = errors.causes.of(Kind.GUESSED_POWER, Kind.SOURCE_ANGLE)
    gain = errors.causes.gain[:, is_allowed]
    expected = (gain * errors.variance[:, None, is_allowed]) @ gain.T @ errors.precision
    residual = fit.residual - scales.inverse @ scales.times(expected, fit.state.coefficients)
    residual = (residual - residual.mean(axis=0)) @ errors.causes.averaging
    kept = np.linspace(0, len(steps) - 1, min(KEPT_STEPS, len(steps))).round(9).astype(int)
    residual_volt = np.where(problem.missing, np.nan, residual)[kept, :count]
    return Trial(fit.objective, len(steps), steps[kept], residual_volt)


def is_better(new: Fit | None, old: Fit | None) -> bool:
    """Return whether the fit `new` has a significantly lower objective than `old`.

    It must gain over 4, and either do so steadily through the period or gain over a tenth of its
    objective. None stands for a fit that failed, and loses to any other.
    """
    if new is None or old is None:
        return new is not None
    gains = gains_by_span(new, old)
    # A gain of a tenth of the objective is beyond chance, however unevenly it falls.
    return bool(gains.sum() > MIN_GAIN and (is_steady(gains) or gains.sum() > 0.1 * new.objective))
