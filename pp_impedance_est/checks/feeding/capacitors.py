"""Check for a capacitor that switches during the period, with no log of its state.

Modelled as a Gaussian error, its switching goes into the lines' reactance. But its Q has only two
values.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...fitting.fitted import Fitted, state_on
from ...fitting.residuals.switching import switching_in
from ...fitting.steps import windows
from ...problem.case import Case
from ..hypothesis import Diagnostics, Hypothesis, Proof

MAX_NOISE_SHARE = 0.15  # of its rating; with more, a switching may go unseen
RARE_SHARE = 0.15  # of the time; an error that lingers may look like a state for so long
SCALES = (0.35, 0.5, 0.7, 1.0, 1.5)  # of its effect, since the fitted reactance may be that far off


def switched_capacitors(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose when each unmetered capacitor was on and off, as inferred from the voltages.

    There is one hypothesis for each capacitor, and none where its switching is lost in the noise.
    """
    for key, full_var in diagnostics.case.data.switched_var.items():
        if (is_on := _estimate_states(diagnostics.fitted, full_var)) is not None:
            edit = partial(_with_states, key, is_on)
            yield Hypothesis(key, "states", edit, np.inf, 0, Proof.REFINEMENT)


def _estimate_states(fitted: Fitted, full_var: np.ndarray) -> np.ndarray | None:
    """Estimate from the voltage residuals the fraction of each time step that a capacitor is on.

    `full_var` is the Q that it adds to each load when it is on. Steps without a voltage get 0.5.
    Return None if the readings do not see the capacitor, or are too noisy to show its switching.
    """
    case, errors = fitted.case, fitted.errors
    power_gain = errors.causes.power_gain
    gain = power_gain[:, 1 : 2 * len(full_var) : 2] @ full_var
    weights = errors.precision @ gain
    if not (precision := weights @ gain)[errors.causes.first_band :].all():
        return None
    filters = weights / precision.clip(1e-300)[:, None]
    # Wrong lines show in the capacitor's estimated state as multiples of the metered P and Q.
    along = (filters[errors.causes.first_band] @ power_gain)[:, None] * np.resize(
        np.eye(2), (power_gain.shape[1], 2)
    )
    is_on = np.full(len(case.data.times), 0.5)
    for steps in windows(case, case.data.voltage_steps):
        fit = state_on(fitted, steps)
        scales = fit.problem.scales
        series = scales.inverse @ scales.times(filters[:, None], fit.state.coefficients)[:, 0]
        switching = switching_in(series, case.power[steps] @ along, SCALES)
        if switching.noise > MAX_NOISE_SHARE:
            return None
        # A few jumps, or none, do not tell which side of them is "on". The levels do.
        usual, by_level = round(switching.positions.mean()), _offsets_favour_on(fitted, gain)
        is_steady = np.abs(switching.positions - usual).mean() < RARE_SHARE
        is_on[steps] = by_level if is_steady and usual != by_level else switching.positions
    return is_on


def _offsets_favour_on(fitted: Fitted, gain: np.ndarray) -> bool:
    """Return whether the meters' offsets are smaller with the capacitor always on than always off.

    An offset is a meter's constant residual. `gain` is the change of each measured quantity when
    the capacitor switches on.
    """
    apart = gain - fitted.errors.causes.source_gain @ (fitted.errors.source_level @ gain)
    on, off = (np.abs(fitted.fit.offsets - share * apart).sum() for share in (0.5, -0.5))
    return bool(on < off)


def _with_states(key: str, is_on: np.ndarray, case: Case) -> Case:
    """Return the case with this capacitor on for the share `is_on` of each step."""
    return case.with_data(case.data.with_capacitor_states({key: is_on}))
