"""Estimates all parts of a circuit, and repeats those that an edit between parts affects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..errors import ImpedanceError
from ..meters.bound.boundary import Boundary
from ..network.areas import Area
from ..network.sections import terminals_in
from .between.trials import correct_connections
from .coupling import Coupling, compute_coupling
from .joining import count_connection_symptoms
from .parts.estimator import Job, Part, estimate_part, failed_part
from .parts.parallel import Work
from .secondaries.drawing import with_lines_redrawn
from .survey import Survey
from .surveyed import Edit, EstimatedSurvey

# In terminals. Estimating an area of this size in one piece takes half a minute and a gigabyte.
MAX_REUNITED_TERMINALS = 600
# Rounds of edits between parts. One fault can hide another, but each round costs new estimates.
MAX_ROUNDS = 3
SETTLED_SHARE = 0.3  # of a meter's noise; a boundary that moves less changes no estimate


def estimate_circuit(survey: Survey, work: Work) -> EstimatedSurvey:
    """Estimate all subnetworks, correct the connections between them, and re-estimate what changed.

    Lines that were inferred from the readings are inferred again where those corrections affect
    them.
    """
    survey, coupling = compute_coupling(survey, work)
    estimates = EstimatedSurvey(survey, coupling, _estimate_parts(survey, coupling, work, {}))
    work.begin("checking the connections between parts", 1)
    areas = _reunite_faulty_areas(estimates)
    parts_and_feeds = zip(estimates.parts, survey.tree.has_feed, strict=True)
    if set(areas) != set(survey.areas) or any(
        has_feed and part.has_corrected_meters for part, has_feed in parts_and_feeds
    ):
        estimates = _reestimate_changed_parts(estimates, survey.with_areas(areas), (), work)
    for _ in range(MAX_ROUNDS * (survey.options.mend_topology and survey.recipe.passes_voltages)):
        areas, edits = correct_connections(estimates)
        if not edits:
            break
        estimates = _reestimate_changed_parts(
            estimates, estimates.survey.with_areas(areas), edits, work
        )
    if (survey := with_lines_redrawn(estimates, work)) is not estimates.survey:
        estimates = _reestimate_changed_parts(estimates, survey, (), work)
    return estimates


def _estimate_parts(
    survey: Survey, coupling: Coupling, work: Work, known: Mapping[int, Part]
) -> list[Part]:
    """Estimate every subnetwork that is not in `known`, and return all estimates in index order.

    Each is estimated after the subnetworks that it feeds, whose results it needs.
    """
    parts, places = dict(known), [k for k in range(len(survey.areas)) if k not in known]

    def job_of(place: int) -> Job:
        """Return the job that estimates the subnetwork at index `place`.

        It holds the powers and supply voltages of the finished subnetworks that this one feeds.
        """
        children = (parts[child] for child in survey.tree.below[place])
        below = {
            key: boundaries for child in children for key, boundaries in child.boundaries.items()
        }
        return survey.job(place, below, coupling.around(survey.areas[place])[1])

    work.begin("estimating again" if known else "estimating", len(places))
    for wave in survey.tree.waves(places):
        parts |= work.run_each(
            estimate_part, {k: survey.areas[k] for k in wave}, job_of, failed_part
        )
    return [
        _with_crash_named(parts[place], coupling.crashes.get(area))
        for place, area in enumerate(survey.areas)
    ]


def _with_crash_named(part: Part, crash: ImpedanceError | None) -> Part:
    """Return the part with a warning if it crashed in a sweep, unless its estimate failed too."""
    if crash is None or part.fault:
        return part
    warning = (
        "Its voltages were not passed on to its neighbours, whose lines and transformers are "
        f"therefore less well known. {crash}"
    )
    judgement = part.outcome.judgement
    judgement = replace(judgement, warnings=(*judgement.warnings, warning))
    return replace(part, outcome=replace(part.outcome, judgement=judgement))


def _reunite_faulty_areas(estimates: EstimatedSurvey) -> list[Area]:
    """Return the areas, with the sections of a split area merged if one seems wrongly connected.

    Large areas are split into sections that are estimated apart, and the error may lie between
    them. An area too large to estimate in one piece stays split.
    """
    faulty = (
        outcome for outcome in estimates.outcomes.values() if count_connection_symptoms(outcome)
    )
    busbars = {outcome.area.cut_from for outcome in faulty if outcome.case.data.is_meter.any()}
    wholes = {
        busbar: area
        for busbar, area in estimates.survey.wholes.items()
        if busbar in busbars and terminals_in(area) <= MAX_REUNITED_TERMINALS
    }
    return [
        *(area for area in estimates.survey.areas if area.cut_from not in wholes),
        *wholes.values(),
    ]


def _reestimate_changed_parts(
    estimates: EstimatedSurvey, survey: Survey, edits: Sequence[Edit], work: Work
) -> EstimatedSurvey:
    """Estimate the edited network `survey`, reusing the `estimates` of unaffected subnetworks.

    A subnetwork is reused if its lines and customers are the same, its supply voltage has hardly
    moved, and all that it feeds are reused too. `edits` are appended to the earlier ones.
    """
    old, tree = dict(zip(estimates.survey.areas, estimates.parts, strict=True)), survey.tree
    passed_power = dict(
        zip(estimates.survey.areas, estimates.survey.tree.passes_power, strict=True)
    )
    same: dict[int, Part] = {}
    for place, area in enumerate(survey.areas):
        if passed_power.get(area) == tree.passes_power[place] and all(
            k in same for k in tree.below[place]
        ):
            same[place] = old[area]
    boundaries = {survey.areas[k]: part.boundaries for k, part in same.items()}
    # A regulator's voltage is left out of what a finished part tells.
    survey, coupling = compute_coupling(
        survey, work, {a: b for a, b in boundaries.items() if not a.supply.regulated}
    )
    kept: dict[int, Part] = {}
    for place, part in same.items():
        before, after = (
            side.around(survey.areas[place])[1] for side in (estimates.coupling, coupling)
        )
        if _is_boundary_settled(before, after, part) and all(k in kept for k in tree.below[place]):
            kept[place] = part
    parts = _estimate_parts(survey, coupling, work, kept)
    return EstimatedSurvey(survey, coupling, parts, (*estimates.edits, *edits))


def _is_boundary_settled(before: Boundary | None, after: Boundary | None, part: Part) -> bool:
    """Return whether a subnetwork's supply voltage changed too little to affect its estimate.

    The standard deviation of the change from `before` to `after` must be under `SETTLED_SHARE` of
    its meters' noise. True if both are None; False if only one is, or their terminals differ.
    """
    if before is None or after is None or before.terminals != after.terminals:
        return before is after
    moved_volt = np.nanstd(after.volts - before.volts, axis=0).max()
    noise_volt = part.outcome.case.noise.volt
    return bool(len(noise_volt) and moved_volt < SETTLED_SHARE * np.median(noise_volt))
