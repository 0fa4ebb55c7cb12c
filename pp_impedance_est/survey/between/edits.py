"""A survey with all its parts done, and edits that reach from one area into another."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from tqdm import tqdm

from ...network.areas import Area
from ...network.tables import Corrections, Supply
from ...problem.case import Certainty
from ...trust.outcome import Outcome
from ...trust.verdicts import Judgement, Verdict
from ..parallel import estimated_parts
from ..walk import Part, Survey


@dataclass(frozen=True, eq=False)
class Edit:
    corrections: Corrections  # a reconnection, or switches
    certainty: Certainty
    supply: Supply  # of the area that reports it


@dataclass(frozen=True, eq=False)
class Surveyed:
    survey: Survey
    parts: Sequence[Part]
    shown: tqdm
    edits: tuple[Edit, ...] = ()  # the areas have them, and take them for their record

    @cached_property
    def outcomes(self) -> dict[Area, Outcome]:
        pairs = zip(self.survey.areas, self.parts, strict=True)
        return {area: part.outcome for area, part in pairs}

    def with_areas(self, old: Collection[Area], new: Sequence[Area]) -> Surveyed:
        """The new ones are estimated, and so is each that feeds any of them."""
        done = dict(zip(self.survey.areas, self.parts, strict=True))
        survey, known = self.survey.on([*new, *(own for own in done if own not in old)]), {}
        for place, area in enumerate(survey.areas):
            if area in done and all(k in known for k in survey.needs[place]):
                known[place] = done[area]
        return replace(self, survey=survey, parts=estimated_parts(survey, self.shown, known))

    def with_edit(self, edit: Edit) -> Surveyed:
        return replace(self, edits=(*self.edits, edit))

    def edited_parts(self) -> list[Part]:
        """With each edit in the outcome that reports it."""
        parts = list(self.parts)
        places = {
            (s.bus, s.section): k for k, a in enumerate(self.survey.areas) for s in a.supplies
        }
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
    adopted = Corrections(
        reconnections=outcome.adopted.reconnections | made.reconnections,
        switches=outcome.adopted.switches | made.switches,
    )
    case = replace(case, certainty=certainty)
    return replace(outcome, case=case, judgement=judgement, adopted=adopted)
