"""Holds a survey with all its parts estimated, and the edits made between parts."""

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
    """A change to the connections between two parts, with how sure it is and who reports it."""

    corrections: Corrections  # a reconnection, or switches
    certainty: Certainty
    supply: Supply  # of the area that reports it


@dataclass(frozen=True, eq=False)
class EstimatedSurvey:
    """A survey with its boundaries, the estimate of each part, and the edits made between parts."""

    survey: Survey
    coupling: Coupling
    parts: Sequence[Part]
    edits: tuple[Edit, ...] = ()  # already made in the areas, which treat them as the record

    @cached_property
    def outcomes(self) -> Mapping[Area, Outcome]:
        """Return the estimation outcome of each subnetwork, keyed by its `Area`."""
        pairs = zip(self.survey.areas, self.parts, strict=True)
        return {area: part.outcome for area, part in pairs}

    def edited_parts(self) -> list[Part]:
        """Return the subnetworks' results, with the corrected connections between them added.

        Each moved service line or toggled switch is reported in the outcome of one subnetwork.
        """
        parts, places = list(self.parts), dict[tuple[str, int], int]()
        for place, area in enumerate(self.survey.areas):
            places |= {(supply.bus, supply.section): place for supply in area.supplies}
        for edit in self.edits:
            place = places[edit.supply.bus, edit.supply.section]
            parts[place] = replace(
                parts[place], outcome=_with_edit_reported(parts[place].outcome, edit)
            )
        return parts


def _with_edit_reported(outcome: Outcome, edit: Edit) -> Outcome:
    """Return the outcome with a corrected connection to another area, and its confidence, added.

    The verdict becomes "improved". It stays as it is if it is "doubtful", or if the impedances were
    corrected too.
    """
    case, judgement, corrections = outcome.case, outcome.judgement, edit.corrections
    certainty = dict(case.certainty)
    for key in (
        *corrections.reconnections,
        *corrections.switches,
    ):  # the area may have found other joints too
        certainty[key] = replace(
            certainty.get(key, edit.certainty), confidence=edit.certainty.confidence
        )
    if judgement.verdict != Verdict.DOUBTFUL and not outcome.delivery.method:
        reason = "its connections to another area were corrected, and fit the readings better"
        judgement = Judgement(Verdict.IMPROVED, reason, judgement.warnings)
    case, adopted = replace(case, certainty=certainty), outcome.adopted.merged(corrections)
    return replace(outcome, case=case, judgement=judgement, adopted=adopted)
