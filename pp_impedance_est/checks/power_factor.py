"""The power factor of customers whose Q is guessed.

It shows in the voltages of the other phases: current that lags turns toward one of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..fitting.fitted import Fitted
from ..fitting.regressors import power_effect, regress
from ..meters.bound.population import USUAL_TAN_PHI
from ..problem.case import Case
from .hypothesis import Clues, Hypothesis, Proof

COMMON_TAN_PHI_STD = 0.15  # of all customers together
WORTH_A_REFIT = 0.25  # of the deviation that is left


def guessed_q_effect(fitted: Fitted) -> tuple[np.ndarray, float] | None:
    """The regressor of one more var per watt wherever Q is guessed, and its prior deviation."""
    data, power = fitted.case.data, fitted.case.power[fitted.steps]
    if not data.guessed_q.any():
        return None
    p_w, q_var = power[:, ::2] * data.guessed_q, power[:, 1::2] * data.guessed_q
    stated = np.vdot(p_w, q_var) / (np.vdot(p_w, p_w) + 1e-30) - data.tan_phi_shift
    change = np.zeros_like(power)
    change[:, 1::2] = p_w
    return power_effect(fitted.fit, change), float(
        np.hypot(COMMON_TAN_PHI_STD, stated - USUAL_TAN_PHI)
    )


def wrong_power_factor(clues: Clues) -> Iterator[Hypothesis]:
    if (guess := guessed_q_effect(clues.fitted)) is None:
        return
    found, present = regress(clues.fit, [guess[0]]), clues.case.data.tan_phi_shift
    information = found.information.item() + guess[1] ** -2
    step = (found.pull.item() - present / guess[1] ** 2) / information
    if abs(step) > WORTH_A_REFIT / np.sqrt(information) + 0.005:
        yield Hypothesis(
            "power factor", "", partial(_shifted, present + step), np.inf, 0, Proof.REFINEMENT
        )


def _shifted(shift: float, case: Case) -> Case:
    return case.with_data(replace(case.data, tan_phi_shift=shift))
