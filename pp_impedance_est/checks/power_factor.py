"""Estimate the common power factor of the customers whose Q is guessed.

It shows in the voltages of the other phases: current that lags turns toward one of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from ..fitting.fitted import Fitted, state_fit
from ..fitting.residuals.habits import HOME_TAN_PHI_STD
from ..fitting.residuals.regressors import power_effect, regress
from ..meters.bound.population import USUAL_TAN_PHI
from ..problem.case import Case
from .hypothesis import OVERDISPERSION, Diagnostics, Hypothesis, Proof

# Of the mean Q/P of all customers. Around the usual power factor of 0.97, it spans 0.93 to 0.995.
COMMON_TAN_PHI_STD = 0.15


class GuessedQ(NamedTuple):
    """The effect on the readings of the Q/P that is assumed where no meter reads Q."""

    effect: np.ndarray  # the regressor of one more var per watt, wherever Q is guessed
    to_usual: float  # the usual var per watt, less the first guess

    @property
    def prior_std(self) -> float:
        """Return the prior standard deviation of the Q/P that is assumed where no meter reads Q.

        It grows with the distance of the first guess from the usual Q/P.
        """
        return float(np.hypot(COMMON_TAN_PHI_STD, self.to_usual))


def guessed_q(fitted: Fitted) -> GuessedQ | None:
    """Return how the readings depend on the Q/P that is assumed where no meter reads Q.

    The result holds their derivative by that ratio, and the usual ratio less the first guess. It is
    None if no Q is guessed.
    """
    data, power = fitted.case.data, fitted.case.power[fitted.steps]
    if not data.guessed_q.any():
        return None
    p_w, q_var = power[:, ::2] * data.guessed_q, power[:, 1::2] * data.guessed_q
    first_tan_phi = np.vdot(p_w, q_var) / (np.vdot(p_w, p_w) + 1e-30) - data.tan_phi_shift
    change = np.zeros_like(power)
    change[:, 1::2] = p_w
    return GuessedQ(power_effect(fitted.fit, change), USUAL_TAN_PHI - float(first_tan_phi))


def wrong_power_factor(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose a correction of the one Q/P that is assumed for all customers whose Q is not read.

    Nothing is proposed if it was corrected before, or the change is negligible. The change is
    shrunk and capped to a plausible range, since R, X and the power factor nearly make up for each
    other, and a free fit could drift anywhere.
    """
    if diagnostics.case.data.tan_phi_shift or (guess := guessed_q(diagnostics.fitted)) is None:
        return
    regression = regress(diagnostics.fit, [guess.effect])
    variance = OVERDISPERSION / (regression.information.item() + 1e-9) + HOME_TAN_PHI_STD**2
    shift = regression.sizes.item() * guess.prior_std**2 / (guess.prior_std**2 + variance)
    lowest, highest = sorted((0.0, guess.to_usual))
    shift = float(np.clip(shift, lowest - COMMON_TAN_PHI_STD, highest + COMMON_TAN_PHI_STD))
    # A shift far below the differences between customers is not worth a refit.
    if abs(shift) > HOME_TAN_PHI_STD / 4:
        yield Hypothesis(
            "power factor", "", partial(_with_tan_phi_shift, shift), np.inf, 0, Proof.REFINEMENT
        )


def with_power_factor_for(z_ohm: np.ndarray, fitted: Fitted) -> Case:
    """Return the case with the assumed power factor refitted, at the fixed impedances `z_ohm`.

    It is one Q/P for all customers whose Q is guessed, and stays within three prior standard
    deviations of the first guess. The case is unchanged if no Q is guessed, or the power flow
    fails.
    """
    case = fitted.case
    if not case.data.guessed_q.any():
        return case
    try:
        fixed = replace(fitted, fit=state_fit(case, fitted.errors, z_ohm, fitted.steps))
    except ConvergenceError:
        return case
    guess = guessed_q(fixed)
    assert guess is not None
    shift = case.data.tan_phi_shift + regress(fixed.fit, [guess.effect]).sizes.item()
    return _with_tan_phi_shift(
        float(np.clip(shift, -3 * guess.prior_std, 3 * guess.prior_std)), case
    )


def _with_tan_phi_shift(shift: float, case: Case) -> Case:
    """Return the case with `shift` as the offset on Q/P (tan phi) wherever Q is guessed."""
    return case.with_data(replace(case.data, tan_phi_shift=shift))
