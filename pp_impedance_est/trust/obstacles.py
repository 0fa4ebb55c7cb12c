"""Why an area cannot be estimated at all."""

from __future__ import annotations

import numpy as np

from ..problem.case import Case


class NothingToEstimate(Exception):
    def __init__(self, case: Case, reason: str) -> None:
        super().__init__(reason)
        self.case, self.reason = case, reason


def check_estimable(case: Case, fewest_steps: int) -> None:
    if reason := _obstacle(case, fewest_steps):
        raise NothingToEstimate(case, reason)


def _obstacle(case: Case, fewest_steps: int) -> str:
    data, steps = case.data, len(case.data.seen_steps)
    if not case.layout.adjustable:
        return "it has no line to estimate"
    if not steps:
        return "it has no meter that reads voltage"
    if not data.area.solvable_supplies:
        return "it is fed at more than one bus, by sources that do not move together; open the tie"
    if case.unseen >= set(case.layout.adjustable):
        return "its lines cannot be told from its source without a meter at the busbar"
    if np.isnan(data.power).all():
        return "it has no meter that reads power"
    if steps < fewest_steps:
        return f"too few steps: {steps} have a voltage, and {fewest_steps} are the least"
    return ""
