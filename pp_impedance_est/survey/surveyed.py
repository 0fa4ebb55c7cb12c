"""A survey with all its parts done, and the edits that reach from one part into another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..network.areas import Area
from ..network.tables import Corrections, Supply
from ..problem.case import Certainty
from ..trust.outcome import Outcome
from ..trust.verdicts import Judgement, Verdict
from .coupling import Coupling
from .parts.estimator import Part
from .survey import Survey


@dataclass(frozen=True, eq=False)
class Edit:
    corrections: Corrections  # a reconnection, or switches
    certainty: Certainty
    supply: Supply  # of the area that reports it


@dataclass(frozen=True, eq=False)
class Surveyed:
    survey: Survey
    coupling: Coupling
    parts: Sequence[Part]
    edits: tuple[Edit, ...] = ()  # the areas have them, and take them for their record

    @cached_property
    def outcomes(self) -> Mapping[Area, Outcome]:
        pairs = zip(self.survey.areas, self.parts, strict=True)
        return {area: part.outcome for area, part in pairs}

    def edited_parts(self) -> list[Part]:
        """Return the parts with each edit in the outcome that reports it."""
        parts, places = list(self.parts), dict[tuple[str, int], int]()
        for place, area in enumerate(self.survey.areas):
            places |= {(supply.bus, supply.section): place for supply in area.supplies}
        for edit in self.edits:
            place = places[edit.supply.bus, edit.supply.section]
            parts[place] = replace(parts[place], outcome=_reporting(parts[place].outcome, edit))
        return parts


def _reporting(outcome: Outcome, edit: Edit) -> Outcome:
    case, judgement, made = outcome.case, outcome.judgement, edit.corrections
    certainty = dict(case.certainty)
    for key in (*made.reconnections, *made.switches):  # the area may have found other joints too
        certainty[key] = replace(
            certainty.get(key, edit.certainty), confidence=edit.certainty.confidence
        )
    if judgement.verdict != Verdict.DOUBTFUL and not outcome.delivery.method:
        reason = "its connections to another area were mended, and fit the readings better"
        judgement = Judgement(Verdict.IMPROVED, reason, judgement.warnings)
    case, adopted = replace(case, certainty=certainty), outcome.adopted.merged(made)
    return replace(outcome, case=case, judgement=judgement, adopted=adopted)
