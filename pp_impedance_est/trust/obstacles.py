"""Find why an area, or some of its segments, cannot be estimated."""

from __future__ import annotations

from numbers import Integral

import numpy as np

from ..fitting.fitted import Fitted
from ..fitting.methods import unobservable_segments
from ..problem.case import Case


class NothingToEstimate(Exception):
    """The signal that an area cannot be estimated, with its case and the reason for the user."""

    def __init__(self, case: Case, reason: str) -> None:
        """Keep the area's case, and the reason why it cannot be estimated."""
        super().__init__(reason)
        self.case, self.reason = case, reason


def check_estimable(case: Case, min_steps: int) -> None:
    """Raise NothingToEstimate, with the reason, if this subnetwork's lines cannot be estimated.

    It may lack adjustable lines, voltage or power meters, a busbar meter that it needs, or
    `min_steps` steps with a voltage. Or it may be fed by several independent supplies.
    """
    if reason := _why_not_estimable(case, min_steps):
        raise NothingToEstimate(case, reason)


def pinned_segments(rough: Fitted, min_information: float) -> frozenset[int]:
    """Return the segments that the readings cannot determine, and that keep their input impedance.

    The readings' information on such a segment is below `min_information` times that of its input
    value, taken as good to 40%. `rough` is a preliminary fit. Raise NothingToEstimate if no segment
    is left to estimate.
    """
    case, steps = rough.case, len(rough.case.data.voltage_steps)
    if isinstance(case.options.steps, Integral):  # the most loaded steps say more than their share
        steps = min(2 * int(case.options.steps), steps)
    pinned = unobservable_segments(rough, steps, min_information)
    if pinned >= set(case.layout.adjustable):
        reason = "too little load: no line's drop shows through the meters' noise"
        raise NothingToEstimate(case, reason)
    return pinned


def _why_not_estimable(case: Case, min_steps: int) -> str:
    """Return the reason why the area cannot be estimated, or "" if it can be."""
    data, steps = case.data, len(case.data.voltage_steps)
    if not case.layout.adjustable:
        return "it has no line to estimate"
    if not steps:
        return "it has no meter that reads voltage"
    if not data.area.solvable_supplies:
        return "it is fed at more than one bus, by sources that do not move together; open the tie"
    if case.unobservable_segments >= set(case.layout.adjustable):
        return "its lines cannot be told from its source without a meter at the busbar"
    if np.isnan(data.power).all():
        return "it has no meter that reads power"
    if steps < min_steps:
        return f"too few steps: {steps} have a voltage, and {min_steps} are the least"
    return ""
