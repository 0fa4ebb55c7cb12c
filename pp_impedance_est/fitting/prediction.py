"""Judges candidates by the voltages that they predict from the powers alone.

A learnt error model can explain a wrong network away, so it has no part in this: only each meter's
offset and the source at each step are free, and all readings weigh alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engines.native.solver import Fit
from ..engines.native.state import Flow, State
from ..errors import ConvergenceError
from ..problem.case import Case
from ..problem.errors.causes import Kind, causes_of
from ..problem.errors.covariance import ErrorModel
from ..problem.errors.loss import whitened_cost
from .fitted import state_fit
from .memory import cached_per_object
from .residuals.comparison import is_steady, span_of

# A plain fit minimises the very loss that it is judged by, and so leads by a little wherever errors
# linger or keep the demand's hours, though its impedances are then the worse ones.
DECISIVE_LEAD = 0.02
ALWAYS_CLEAR_LEAD = 0.1  # a lead this large counts though a few large loads bring all of it
MIN_ERROR_VOLT = 1e-4  # no meter resolves less, and a study's power flow is hardly more exact
MEAN_ABS_OF_NORMAL = np.sqrt(2 / np.pi)  # the mean absolute value of a standard normal


@dataclass(frozen=True, eq=False)
class Prediction:
    """Measured minus predicted voltages of one candidate network, before the source is fitted."""

    residual_volt: np.ndarray  # [Haar coefficient, reading]
    source_gain: np.ndarray  # [reading, direction in which the source is free]
    common_gain: np.ndarray  # [reading, 1]: the same, with all phases moving together
    span: np.ndarray  # by coefficient: the span of time that it lies in

    def error_volt(self, common_source: bool = False) -> np.ndarray:
        """Return measured minus predicted voltages, less what the source voltage can explain.

        The result is [Haar wavelet coefficient, reading], in volts. With `common_source`, the
        source's phases can only move together.
        """
        return self._project_out(self.common_gain) if common_source else self._error_volt

    @cached_property
    def _error_volt(self) -> np.ndarray:
        """Return the voltage residuals less what a free source voltage on each phase explains."""
        return self._project_out(self.source_gain)

    def _project_out(self, gain: np.ndarray) -> np.ndarray:
        """Return the voltage residuals less their least-squares fit by the columns of `gain`."""
        directions, singular_values, _ = np.linalg.svd(gain, full_matrices=False)
        basis = directions[:, singular_values > 1e-6 * singular_values.max(initial=0)]
        return self.residual_volt - self.residual_volt @ basis @ basis.T

    @property
    def std_volt(self) -> float:
        """Return the prediction error's standard deviation, from its mean absolute value."""
        return float(np.abs(self.error_volt()).mean() / MEAN_ABS_OF_NORMAL)


@dataclass(frozen=True)
class Lead:
    """The margin by which one candidate network predicts the voltages better than another."""

    share: float = 0.0  # by which the root of its mean loss is smaller
    is_clear: bool = False  # whether that is significant over the blocks of time

    @property
    def is_decisive(self) -> bool:
        """Return whether one model predicts the voltages better than another beyond dispute.

        Its lead must be statistically clear, and cut the prediction error by more than 2%.
        """
        return self.is_clear and self.share > DECISIVE_LEAD


def predict(
    case: Case, z_ohm: np.ndarray, steps: np.ndarray, near: State | Flow | None = None
) -> Prediction | None:
    """Predict the voltages from the powers at the impedances `z_ohm`, and return the residuals.

    Return None if there are fewer than two steps, or if the lines cannot carry the demand. `near`
    is a state or a flow on the same steps, and only saves work.
    """
    if len(steps) < 2:
        return None
    last, key = _prediction_cache(case), z_ohm.tobytes() + steps.tobytes()
    if key not in last:
        try:
            fit = state_fit(case, ErrorModel.usual(causes_of(case, z_ohm)), z_ohm, steps, near)
        except ConvergenceError:
            return None
        last.clear()
        last[key] = prediction_in(fit)
    return last[key]


def prediction_from(case: Case, fit: Fit | None, steps: np.ndarray) -> Prediction | None:
    """Return the prediction at the impedances of a fit to these steps, or None without a fit.

    The fit's residuals serve as they are, unless its error model has filled gaps in them.
    """
    if fit is None or len(steps) < 2:
        return None
    return predict(case, fit.z_ohm, steps, fit.state) if fit.state.gaps.size else prediction_in(fit)


@cached_per_object
def _prediction_cache(case: Case) -> dict[bytes, Prediction]:
    """Return this network's cache of its latest voltage prediction, by impedances and steps."""
    return {}


def prediction_in(fit: Fit) -> Prediction:
    """Return a fit's unweighted voltage residuals, packed as a `Prediction` to compare models by.

    Missing readings are as the fit has filled them in.
    """
    causes, count = fit.problem.errors.causes, fit.problem.rows.voltages
    averaging = causes.averaging[:count]
    is_first = (averaging.diagonal() > 0) & ~np.tril(averaging, -1).any(axis=1)
    readings = averaging[is_first]  # one voltage for three phases counts once
    angles = causes.gain[:, causes.of(Kind.SOURCE_ANGLE) & (causes.usual_std > 0)]
    return Prediction(
        fit.state.coefficients @ readings.T,
        readings @ np.hstack([causes.source_gain @ causes.free_source, angles]),
        readings @ causes.source_gain.sum(axis=1, keepdims=True),
        span_of(fit),
    )


def lead_of(new: Prediction | None, old: Prediction | None, common_source: bool = False) -> Lead:
    """Return the fraction by which `new` has a smaller voltage prediction error than `old`.

    It is 1 - new / old, where an error is the root of Huber's loss, and 0 if the errors or their
    difference are under 0.1 mV. The `Lead` also says whether the gain is clear: over 10%, or steady
    over time. None stands for a model that diverged: the fraction is -1 if `new` is None, and 1 if
    only `old` is. With `common_source`, the source voltage's phases can only move together.
    """
    if new is None or old is None:
        return Lead(1.0, True) if new is not None else Lead(-1.0)
    errors_volt = np.array([side.error_volt(common_source) for side in (new, old)])
    if not errors_volt.size or (size_volt := np.abs(errors_volt).mean()) < MIN_ERROR_VOLT:
        return Lead()  # the readings are exact, or the source takes up all that so few meters read
    if np.abs(errors_volt[0] - errors_volt[1]).max() < MIN_ERROR_VOLT:
        return Lead()  # the source takes up their difference, and rounding must not pick a winner
    loss = whitened_cost("huber", errors_volt * MEAN_ABS_OF_NORMAL / size_volt).sum(axis=2)
    share = float(1 - np.sqrt(loss[0].sum() / (loss[1].sum() + 1e-300)))
    return Lead(
        share, share > ALWAYS_CLEAR_LEAD or is_steady(np.bincount(new.span, loss[1] - loss[0]))
    )
