"""Users know areas, and not the sections that large ones are estimated in."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..trust.outcome import Outcome
from ..trust.verdicts import Verdict


def is_listed(outcome: Outcome) -> bool:
    """Return whether a part has anything to correct: lines, or a transformer that was."""
    return bool(outcome.area.lines or outcome.transformer.change)


def by_area(outcomes: list[Outcome], with_lines: bool = True) -> list[list[Outcome]]:
    """Return the outcomes of each area together; `with_lines` leaves out what is not listed."""
    groups = defaultdict(list)
    for outcome in (own for own in outcomes if is_listed(own) or not with_lines):
        groups[outcome.area.cut_from or outcome.area.supply.bus].append(outcome)
    return list(groups.values())


def most_important(outcomes: list[Outcome]) -> Outcome:
    return min(outcomes, key=lambda outcome: list(Verdict).index(outcome.verdict))


def level_error_volt(sections: Sequence[Outcome]) -> float:
    """Return the mean of measured less modelled voltage over the meters of an area's sections."""
    known = [outcome for outcome in sections if np.isfinite(outcome.level_error_volt)]
    weights = [outcome.case.data.is_meter.sum() for outcome in known]
    return (
        float(np.average([o.level_error_volt for o in known], weights=weights)) if known else np.nan
    )
