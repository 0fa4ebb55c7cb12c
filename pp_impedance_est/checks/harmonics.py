"""Check for a Q that was worked out from the power factor, and so holds the distortion power D.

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
from .hypothesis import Diagnostics, Hypothesis

ODDS_OF_FUNDAMENTAL_Q = 3.0  # many meters give only a power factor
# Of a meter's P. D does not grow in proportion to P: distortion comes from electronics, and large
# appliances add little.
BINS = 12
MIN_READINGS_PER_BIN = 20  # So that two readings lie below the quantile that gives D.
# Share of a bin's readings that is taken to have next to no fundamental Q, and so to read D. It is
# small, yet does not rest on a single reading.
NEAR_ZERO_SHARE = 0.1


def harmonics_in_q(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to take the harmonic distortion power out of the metered Q, for all meters at once.

    The proposal is scored by how much better the voltages then fit. There is none for under 240
    steps, or if no load's Q changes sign, which is what shows the distortion's size.
    """
    case, steps = diagnostics.case, diagnostics.fitted.steps
    if len(steps) < BINS * MIN_READINGS_PER_BIN:
        return
    curves = _distortion_curves(case.data.power[steps])
    if not curves:
        return
    change = (
        case.timing.aligned_power(case.data, _with_fundamental_q(case.filled_power, curves))
        - case.power
    )
    regression = regress(diagnostics.fit, [power_effect(diagnostics.fit, change[steps])])
    edit = partial(_without_distortion, curves)
    score = regression.gain(np.ones(1))
    yield Hypothesis("all meters", "harmonics", edit, score, np.log(ODDS_OF_FUNDAMENTAL_Q))


Curves = dict[int, np.ndarray]  # by load, [2, point]: D in var against the size of P in W


def _distortion_curves(power: np.ndarray) -> Curves:
    """Estimate the distortion power D against |P|, for each load whose Q takes both signs.

    `power` is [step, P and Q of each load]. In each bin of |P|, D is taken from a low quantile of
    |Q| / |P|. A curve is [2, point]: |P| in W, and D in var.
    """
    per_bin = len(power) // BINS
    all_w, all_var = (power[:, k::2].T.astype(np.float32, order="C") for k in (0, 1))
    near_zero_count = int(NEAR_ZERO_SHARE * per_bin)
    loads = np.flatnonzero(_changes_sign(all_var, near_zero_count))
    p_w = np.abs(all_w[loads])
    order = np.argsort(p_w)[:, : BINS * per_bin] + len(power) * np.arange(len(loads))[:, None]
    p_w, q_var = (part.take(order).reshape(-1, BINS, per_bin) for part in (p_w, all_var[loads]))
    curves = np.zeros((len(loads), 2, BINS + 1))  # each starts at the origin
    curves[:, 0, 1:] = middle_w = p_w[:, :, per_bin // 2]
    curves[:, 1, 1:] = d_var = (
        middle_w * np.sort(np.abs(q_var) / (p_w + 1e-9))[:, :, near_zero_count]
    )
    known = np.ones((len(loads), BINS + 1), bool)
    known[:, 1:] = _changes_sign(q_var, near_zero_count) & np.isfinite(d_var)
    return {
        load: curve[:, bins]
        for load, curve, bins in zip(loads.tolist(), curves, known, strict=True)
        if bins[1:].any()
    }


def _changes_sign(q_var: np.ndarray, near_zero_count: int) -> np.ndarray:
    """Return whether Q takes each sign at least `near_zero_count / 2` times along the last axis."""
    return np.minimum((q_var > 0).sum(axis=-1), (q_var < 0).sum(axis=-1)) >= near_zero_count / 2


def _with_fundamental_q(power: np.ndarray, curves: Curves) -> np.ndarray:
    """Return the powers with the distortion power D taken out of Q: sign(Q) sqrt(Q^2 - D^2).

    `curves` gives D against |P| by load, and other loads are unchanged. A Q below D becomes 0.
    """
    power, columns = power.copy(), 2 * np.array(list(curves), int)
    p_w, q_var = np.abs(power.T[columns]), power.T[columns + 1]
    d_var = np.array([np.interp(w, *curve) for w, curve in zip(p_w, curves.values(), strict=True)])
    squares = q_var**2 - np.fmax(d_var, 0, out=d_var) ** 2  # no D where P is a gap
    power.T[columns + 1] = np.copysign(np.sqrt(np.maximum(squares, 0, out=squares)), q_var)
    return power


def _without_distortion(curves: Curves, case: Case) -> Case:
    """Return the case with the distortion power taken out of Q, and a remark for the user."""
    data = replace(case.data, power=_with_fundamental_q(case.data.power, curves))
    remark = (
        "The meters' Q seems to be worked out from a power factor and to hold harmonics, which "
        "were taken out. Give the fundamental Q if the meters log it."
    )
    return case.with_data(data if remark in data.remarks else data.with_remark(remark))
