"""The whole circuit: all parts estimated, and again where their boundaries have then changed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..meters.bound.boundary import Boundary
from ..network.areas import Area
from ..network.sections import terminals_in
from .between.trials import with_connections_mended
from .coupling import Coupling, coupled
from .joining import faults_in
from .parts.estimator import Job, Part, estimated_part, failed_part
from .parts.parallel import Work
from .secondaries.drawing import redrawn
from .survey import Survey
from .surveyed import Edit, Surveyed

LARGEST_REUNITED = 600  # terminals: half a minute, and a gigabyte
MOST_ROUNDS = 3  # of edits between parts; one fault can hide another
SETTLED_SHARE = 0.3  # of a meter's noise; a boundary that moves less changes no estimate


def estimated_circuit(survey: Survey, work: Work) -> Surveyed:
    """Estimate all parts, mend the connections between them, and estimate what that changes."""
    coupling = coupled(survey, work)
    done = Surveyed(survey, coupling, _estimated_parts(survey, coupling, work, {}))
    work.begin("checking the connections between parts", 1)
    areas = _reunited(done)
    misled = zip(done.parts, survey.tree.has_feed, strict=True)
    if set(areas) != set(survey.areas) or any(
        has_feed and part.was_mended for part, has_feed in misled
    ):
        done = _estimated_again(done, survey.with_areas(areas), (), work)
    for _ in range(MOST_ROUNDS * (survey.options.mend_topology and survey.recipe.passes_voltages)):
        areas, edits = with_connections_mended(done)
        if not edits:
            break
        done = _estimated_again(done, done.survey.with_areas(areas), edits, work)
    if (survey := redrawn(done)) is not done.survey:
        done = _estimated_again(done, survey, (), work)
    return done


def _estimated_parts(
    survey: Survey, coupling: Coupling, work: Work, known: Mapping[int, Part]
) -> list[Part]:
    """Return all parts, of which those not `known` are estimated after the parts that they feed."""
    parts, places = dict(known), [k for k in range(len(survey.areas)) if k not in known]

    def job_of(place: int) -> Job:
        children = (parts[child] for child in survey.tree.below[place])
        below = {key: told for child in children for key, told in child.boundaries.items()}
        return survey.job(place, below, coupling.around(survey.areas[place])[1])

    work.begin("estimating again" if known else "estimating", len(places))
    for wave in survey.tree.waves(places):
        parts |= work.each(estimated_part, {k: survey.areas[k] for k in wave}, job_of, failed_part)
    return [parts[place] for place in range(len(survey.areas))]


def _reunited(done: Surveyed) -> list[Area]:
    """Return the areas, with those whole again in whose sections a fault was found.

    Such a fault may lie in the section's connections to the others.
    """
    faulty = (outcome for outcome in done.outcomes.values() if faults_in(outcome))
    busbars = {outcome.area.cut_from for outcome in faulty if outcome.case.data.is_meter.any()}
    wholes = {
        busbar: area
        for busbar, area in done.survey.wholes.items()
        if busbar in busbars and terminals_in(area) <= LARGEST_REUNITED
    }
    return [*(area for area in done.survey.areas if area.cut_from not in wholes), *wholes.values()]


def _estimated_again(done: Surveyed, survey: Survey, edits: Sequence[Edit], work: Work) -> Surveyed:
    """Estimate another version of the survey. A part is kept if all that it was told holds."""
    old, tree = dict(zip(done.survey.areas, done.parts, strict=True)), survey.tree
    was_heard = dict(zip(done.survey.areas, done.survey.tree.is_heard, strict=True))
    same: dict[int, Part] = {}
    for place, area in enumerate(survey.areas):
        if was_heard.get(area) == tree.is_heard[place] and all(
            k in same for k in tree.below[place]
        ):
            same[place] = old[area]
    told = {survey.areas[k]: part.boundaries for k, part in same.items()}
    # A regulator's voltage is left out of what a finished part tells.
    coupling = coupled(survey, work, {a: b for a, b in told.items() if not a.supply.regulated})
    kept: dict[int, Part] = {}
    for place, part in same.items():
        before, after = (side.around(survey.areas[place])[1] for side in (done.coupling, coupling))
        if _is_settled(before, after, part) and all(k in kept for k in tree.below[place]):
            kept[place] = part
    parts = _estimated_parts(survey, coupling, work, kept)
    return Surveyed(survey, coupling, parts, (*done.edits, *edits))


def _is_settled(before: Boundary | None, after: Boundary | None, part: Part) -> bool:
    if before is None or after is None or before.terminals != after.terminals:
        return before is after
    moved_volt = np.nanstd(after.volts - before.volts, axis=0).max()
    noise_volt = part.outcome.case.noise.volt
    return bool(len(noise_volt) and moved_volt < SETTLED_SHARE * np.median(noise_volt))
