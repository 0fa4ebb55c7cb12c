"""Groups outcomes by area, since users do not see the sections that large areas are cut into."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..trust.outcome import Outcome
from ..trust.verdicts import Verdict


def is_listed(outcome: Outcome) -> bool:
    """Return whether a subnetwork has lines or a corrected transformer, and so gets reported."""
    return bool(outcome.area.lines or outcome.transformer.change)


def by_area(outcomes: list[Outcome], listed_only: bool = True) -> list[list[Outcome]]:
    """Group the subnetworks' results by area: the network that one transformer or source feeds.

    A large area is estimated in several sections, so its group has several results. `listed_only`
    leaves out the subnetworks that have neither lines nor a corrected transformer.
    """
    groups = defaultdict(list)
    for outcome in (outcome for outcome in outcomes if is_listed(outcome) or not listed_only):
        groups[outcome.area.cut_from or outcome.area.supply.bus].append(outcome)
    return list(groups.values())


def most_important(outcomes: list[Outcome]) -> Outcome:
    """Return the subnetwork result whose verdict ranks highest, or the first of those that tie.

    The order is doubtful, improved, unchanged, not estimated.
    """
    return min(outcomes, key=lambda outcome: list(Verdict).index(outcome.verdict))


def level_error_volt(sections: Sequence[Outcome]) -> float:
    """Return the corrected model's voltage bias in one area: the mean reading minus the model.

    It averages the area's subnetworks, weighted by their numbers of metered voltage channels, and
    is NaN if none has a figure.
    """
    known = [outcome for outcome in sections if np.isfinite(outcome.level_error_volt)]
    weights = [outcome.case.data.is_meter.sum() for outcome in known]
    return (
        float(np.dot([o.level_error_volt for o in known], weights) / sum(weights))
        if known
        else np.nan
    )
