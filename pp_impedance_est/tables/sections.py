"""Users know areas, and not the sections that large ones are estimated in."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..network.areas import draw_key
from ..trust.outcome import Outcome
from ..trust.verdicts import Verdict


def by_area(outcomes: list[Outcome]) -> list[list[Outcome]]:
    """The outcomes that have lines; those of one area together."""
    groups = defaultdict(list)
    for outcome in (own for own in outcomes if own.area.lines):
        groups[outcome.area.cut_from or outcome.area.supply.bus].append(outcome)
    return list(groups.values())


def most_important(outcomes: list[Outcome]) -> Outcome:
    return min(outcomes, key=lambda outcome: list(Verdict).index(outcome.verdict))


def errors_from_busbar(outcomes: list[Outcome]) -> dict[Outcome, np.ndarray]:
    """The bound on the error and the correction in volts, with those of the sections above."""
    errors: dict[Outcome, np.ndarray] = {}
    at_hub: dict[str, np.ndarray] = {}
    for outcome in outcomes:  # from the top down
        area, error = outcome.area, outcome.model_error
        above = at_hub.get(draw_key(area.supply, area.supply.bus), np.zeros(2))
        errors[outcome] = in_series(np.array([error.bound_volt, error.correction_volt]), above)
        at_hub |= {own.key: errors[outcome] for own in area.customers if own.is_section}
    return errors


def in_series(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of two pairs of a bound and a correction. Errors are independent, and corrections add up."""
    return np.array([np.hypot(one[0], other[0]), one[1] + other[1]])
