"""The power factor of customers whose Q is guessed.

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
from ..fitting.residuals.habits import OWN_TAN_PHI_STD
from ..fitting.residuals.regressors import power_effect, regress
from ..meters.bound.population import USUAL_TAN_PHI
from ..problem.case import Case
from .hypothesis import CAUTION, Clues, Hypothesis, Proof

COMMON_TAN_PHI_STD = 0.15  # of all customers together


class GuessedQ(NamedTuple):
    effect: np.ndarray  # the regressor of one more var per watt, wherever Q is guessed
    to_usual: float  # the usual var per watt, less the first guess

    @property
    def prior_std(self) -> float:
        return float(np.hypot(COMMON_TAN_PHI_STD, self.to_usual))


def guessed_q(fitted: Fitted) -> GuessedQ | None:
    data, power = fitted.case.data, fitted.case.power[fitted.steps]
    if not data.guessed_q.any():
        return None
    p_w, q_var = power[:, ::2] * data.guessed_q, power[:, 1::2] * data.guessed_q
    first = np.vdot(p_w, q_var) / (np.vdot(p_w, p_w) + 1e-30) - data.tan_phi_shift
    change = np.zeros_like(power)
    change[:, 1::2] = p_w
    return GuessedQ(power_effect(fitted.fit, change), USUAL_TAN_PHI - float(first))


def wrong_power_factor(clues: Clues) -> Iterator[Hypothesis]:
    """One step, and no further than is plausible: R, X and the power factor nearly make up for
    each other, and along that ridge the customers' own ways would lead a fit anywhere."""
    if clues.case.data.tan_phi_shift or (guess := guessed_q(clues.fitted)) is None:
        return
    found = regress(clues.fit, [guess.effect])
    variance = CAUTION / (found.information.item() + 1e-9) + OWN_TAN_PHI_STD**2
    shift = found.sizes.item() * guess.prior_std**2 / (guess.prior_std**2 + variance)
    lowest, highest = sorted((0.0, guess.to_usual))
    shift = float(np.clip(shift, lowest - COMMON_TAN_PHI_STD, highest + COMMON_TAN_PHI_STD))
    if abs(shift) > OWN_TAN_PHI_STD / 4:
        yield Hypothesis("power factor", "", partial(_shifted, shift), np.inf, 0, Proof.REFINEMENT)


def with_power_factor_for(z_ohm: np.ndarray, fitted: Fitted) -> Case:
    """Return the case with the common power factor that suits these impedances best."""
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
    return _shifted(float(np.clip(shift, -3 * guess.prior_std, 3 * guess.prior_std)), case)


def _shifted(shift: float, case: Case) -> Case:
    return case.with_data(replace(case.data, tan_phi_shift=shift))
