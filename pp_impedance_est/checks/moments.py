"""Meters that each sample at a moment of their own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..fitting.fitted import Fitted
from ..problem.case import Case
from ..problem.timing import Timing
from .clocks import without_one_step_shifts
from .hypothesis import Clues, Hypothesis, Proof

FEWEST_STEPS = 96
# Moments spread over an interval lie a quarter of it from their middle. A clock that is half a
# minute off in a quarter-hour gives a thirtieth.
LEAST_LEAD = 0.05
SHARE_APART = 0.25  # of the meters; one or two that lead have a wrong clock
SIGNIFICANT_STD = 3.0


def meters_sampling_apart(clues: Clues) -> Iterator[Hypothesis]:
    """A meter that samples later than the rest reads a little of what they read next."""
    case = clues.case
    if case.options.voltage_sampling != "auto" or case.timing.sampling == "instant":
        return
    rows = np.flatnonzero(
        ~case.head_rows & (clues.fit.problem.missing.mean(axis=0) < 0.5)[: len(case.head_rows)]
    )
    if len(clues.fitted.steps) < FEWEST_STEPS or len(rows) < 3:
        return
    lead, std = (own[rows] for own in _leads(clues.fitted))
    is_apart = np.abs(lead - np.median(lead)) > np.maximum(LEAST_LEAD, SIGNIFICANT_STD * std)
    meters = {case.data.voltmeters[row].key for row in rows[is_apart]}
    if len(meters) > 2 and is_apart.mean() >= SHARE_APART:
        yield Hypothesis("sampling", "apart", _as_instant, np.inf, 0, Proof.REFINEMENT)


def _leads(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """By voltage row, in intervals, with its deviation: the residual over the slope in time of
    the voltage that the source and the other customers give it."""
    fit, count = fitted.fit, fitted.fit.problem.rows.voltages
    causes = fit.problem.errors.causes
    others = causes.power_gain * ~fitted.case.data.own_columns(len(causes.power_gain))
    volts = (fit.s_va.view(float) @ others.T + fit.source_pu @ causes.source_gain.T)[:, :count]
    slope = (volts[2:] - volts[:-2]) / 2
    residual = (fit.residual - fit.residual.mean(axis=0))[1:-1, :count]
    size = (slope**2).sum(axis=0) + 1e-30
    lead = (slope * residual).sum(axis=0) / size
    return lead, np.linalg.norm(slope * (residual - lead * slope), axis=0) / size


def _as_instant(case: Case) -> Case:
    return replace(without_one_step_shifts(case), timing=Timing("instant"))
