"""Correct the voltage that a part below implies, for that part's errors of impedance and ratio."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...fitting.residuals.habits import boundary_errors, normal_equations
from ...problem.case import Case
from ..hypothesis import Diagnostics, Hypothesis, Proof

NEGLIGIBLE_RATIO_PU = 0.005  # it scales swings of a few percent, which is then lost in the noise


def wrong_boundary_voltages(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to correct the voltages that were worked out from downstream subnetworks' meters.

    Each serves as a reading at the bus that feeds its subnetwork, and carries that subnetwork's
    errors. Two are removed: the component that follows its power (a wrong impedance), and a mean
    offset of over 1% (a wrong transformer ratio).
    """
    case, fit = diagnostics.case, diagnostics.fit
    gain, columns = boundary_errors(case)
    if not len(columns):
        return
    regression = normal_equations(diagnostics.fitted, gain, columns).regression(diagnostics.fitted)
    sizes = np.linalg.solve(regression.information + np.eye(len(columns)), regression.gradient)
    count = len(case.data.voltmeters)
    offset_pu = fit.offsets[:count] / case.data.nominal_volt * gain[:count].any(axis=1)
    offset_pu *= np.abs(offset_pu) > 2 * NEGLIGIBLE_RATIO_PU
    # By chance each unknown gains a little after every refit, so each is charged for. A ratio error
    # that is not negligible adds enough to be accepted.
    score = (
        regression.gain(sizes)
        - 0.1 * len(columns)
        + np.abs(offset_pu).max() / NEGLIGIBLE_RATIO_PU * 10
    )
    edit = partial(_with_voltages_corrected, columns, (gain * sizes)[:count], offset_pu)
    yield Hypothesis("parts below", "", edit, score, 0, Proof.REFINEMENT)


def _with_voltages_corrected(
    columns: np.ndarray, gain: np.ndarray, offset_pu: np.ndarray, case: Case
) -> Case:
    """Return the case with its voltage readings U replaced by (U - gain S) / (1 + offset_pu).

    S holds the given `columns` of the table of P and Q, less their means over time. `gain` is
    [voltage channel, column], in volts per W or var.
    """
    power = case.power[:, columns]
    volts = (case.data.volts - (power - power.mean(axis=0)) @ gain.T) / (1 + offset_pu)
    return case.with_data(replace(case.data, volts=volts))
