"""A Q that was worked out from the power factor, and so holds the distortion power D too.

Such a meter reads sqrt(Q^2 + D^2) with the sign of Q (IEEE 1459), but only Q moves the voltage.
Where Q changes sign its readings jump from D to -D, which shows how large D is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..fitting.residuals.regressors import power_effect, regress
from ..problem.case import Case
from .hypothesis import Clues, Hypothesis

ODDS_OF_FUNDAMENTAL_Q = 3.0  # many meters give only a power factor
BINS = 12  # of a meter's P; distortion comes from electronics, and large appliances add little
FEWEST_READINGS = 20  # in a bin
EDGE = 0.1  # share of a bin's readings that is taken to have next to no Q


def harmonics_in_q(clues: Clues) -> Iterator[Hypothesis]:
    """Propose to take the distortion power out of Q, where the voltages fit better without it."""
    case, steps = clues.case, clues.fitted.steps
    if len(steps) < BINS * FEWEST_READINGS:
        return
    curves = _distortion_curves(case.data.power[steps])
    if not curves:
        return
    change = case.timing.felt(case.data, _fundamental(case.filled_power, curves)) - case.power
    found = regress(clues.fit, [power_effect(clues.fit, change[steps])])
    edit = partial(_without_distortion, curves)
    score = found.gain(np.ones(1))
    yield Hypothesis("all meters", "harmonics", edit, score, np.log(ODDS_OF_FUNDAMENTAL_Q))


Curves = dict[int, np.ndarray]  # by load, [2, point]: D in var against the size of P in W


def _distortion_curves(power: np.ndarray) -> Curves:
    """Return the curves of the loads whose Q takes both signs, from [step, P and Q of each]."""
    per_bin = len(power) // BINS
    order = np.argsort(np.abs(power[:, ::2]), axis=0)[: BINS * per_bin]
    p_w, q_var = (
        np.take_along_axis(power[:, part::2], order, 0).reshape(BINS, per_bin, -1)
        for part in (0, 1)
    )
    edge = int(EDGE * per_bin)
    changes_sign = np.minimum((q_var > 0).sum(axis=1), (q_var < 0).sum(axis=1)) >= edge / 2
    middle_w = np.abs(p_w[:, per_bin // 2])
    d_var = middle_w * np.sort(np.abs(q_var) / (np.abs(p_w) + 1e-9), axis=1)[:, edge]
    known = changes_sign & np.isfinite(d_var)
    return {
        load: np.pad([middle_w[bins, load], d_var[bins, load]], ((0, 0), (1, 0)))
        for load, bins in enumerate(known.T)
        if bins.any()
    }


def _fundamental(power: np.ndarray, curves: Curves) -> np.ndarray:
    """Return the powers with D taken out of Q."""
    power = power.copy()
    for load, curve in curves.items():
        p_w, q_var = power[:, 2 * load], power[:, 2 * load + 1]
        d_var = np.nan_to_num(np.interp(np.abs(p_w), *curve))
        q_var[:] = np.sign(q_var) * np.sqrt((q_var**2 - d_var**2).clip(0))
    return power


def _without_distortion(curves: Curves, case: Case) -> Case:
    data = replace(case.data, power=_fundamental(case.data.power, curves))
    remark = (
        "The meters' Q seems to be worked out from a power factor and to hold harmonics, which "
        "were taken out. Give the fundamental Q if the meters log it."
    )
    return case.with_data(data if remark in data.remarks else data.remarked(remark))
