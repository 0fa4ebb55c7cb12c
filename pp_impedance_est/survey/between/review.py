"""A second look at all parts together, for what none of them can settle alone."""

from __future__ import annotations

from tqdm import tqdm

from ...network.sections import terminals_in
from ..joining import faults_in
from ..walk import Part, Survey
from .edits import Surveyed
from .strays import with_strays_moved
from .ties import with_ties_mended

LARGEST_REUNITED = 600  # terminals: half a minute, and a gigabyte


def reviewed(survey: Survey, parts: list[Part], shown: tqdm) -> list[Part]:
    done = _reunited(Surveyed(survey, parts, shown))
    if survey.options.mend_topology:
        done = with_strays_moved(with_ties_mended(done))
    return done.edited_parts()


def _reunited(done: Surveyed) -> Surveyed:
    """A fault in a section may lie in its connections to the others, so the whole is asked."""
    busbars = {area.cut_from for area, outcome in done.outcomes.items() if faults_in(outcome)}
    wholes = {
        busbar: area
        for busbar, area in done.survey.wholes.items()
        if busbar in busbars and terminals_in(area) <= LARGEST_REUNITED
    }
    sections = [area for area in done.survey.areas if area.cut_from in wholes]
    return done.with_areas(sections, list(wholes.values())) if wholes else done
