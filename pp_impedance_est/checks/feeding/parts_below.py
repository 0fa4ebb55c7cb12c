"""The voltage that a part below implies is off by that part's own errors of impedance and ratio."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...fitting.residuals.habits import boundary_errors, normal_equations
from ...problem.case import Case
from ..hypothesis import Clues, Hypothesis, Proof

SETTLED_RATIO = 0.005  # it scales swings of a few percent, which is then lost in the noise


def boundaries_off(clues: Clues) -> Iterator[Hypothesis]:
    """Propose to take out of each such voltage what follows its own part's power, and its ratio."""
    case, fit = clues.case, clues.fit
    gain, columns = boundary_errors(case)
    if not len(columns):
        return
    found = normal_equations(clues.fitted, gain, columns).regression(clues.fitted)
    sizes = np.linalg.solve(found.information + np.eye(len(columns)), found.pull)
    count = len(case.data.voltmeters)
    offset_pu = fit.offsets[:count] / case.data.nominal_volt * gain[:count].any(axis=1)
    offset_pu *= np.abs(offset_pu) > 2 * SETTLED_RATIO
    # By chance each unknown gains a half, and once more after every refit.
    score = found.gain(sizes) - 0.1 * len(columns) + np.abs(offset_pu).max() / SETTLED_RATIO * 10
    edit = partial(_adjusted, columns, (gain * sizes)[:count], offset_pu)
    yield Hypothesis("parts below", "", edit, score, 0, Proof.REFINEMENT)


def _adjusted(columns: np.ndarray, gain: np.ndarray, offset_pu: np.ndarray, case: Case) -> Case:
    power = case.power[:, columns]
    volts = (case.data.volts - (power - power.mean(axis=0)) @ gain.T) / (1 + offset_pu)
    return case.with_data(replace(case.data, volts=volts))
