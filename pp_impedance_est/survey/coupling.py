"""Finds the power and the voltage at each boundary, by one sweep up the tree and one down."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace

from ..errors import ImpedanceError
from ..fitting.fitted import Fitted
from ..meters.bound.boundary import Boundaries, Boundary
from ..network.areas import Area, draw_key
from .boundaries.regulators import through_regulator
from .parts.parallel import Work
from .survey import Survey
from .sweep_steps import SweepJob, Upward, capacitors_in, downward_step, power_only, upward_step


@dataclass(frozen=True, eq=False)
class Coupling:
    """The power and voltage at every boundary between parts, as seen from below and from above.

    Both maps are keyed by the customer that stands for the lower part in the upper one.
    """

    upward: Boundaries
    downward: Boundaries
    crashes: Mapping[Area, ImpedanceError] = field(default_factory=dict)  # in either sweep

    def around(self, area: Area) -> tuple[Boundaries, Boundary | None]:
        """Return the powers and voltages at an area's interfaces: downstream, and at its supply.

        The first is a map with an entry for each subnetwork that the area feeds. The second is None
        where no meters outside the area give an estimate of its supply voltage.
        """
        below = {c.key: self.upward[c.key] for c in area.customers if c.key in self.upward}
        is_single = len(area.supplies) == 1 == len(area.supply.draws)
        key = draw_key(area.supply, area.supply.draws[0].bus) if is_single else ""
        return below, self.downward.get(key)


def compute_coupling(
    survey: Survey, work: Work | None = None, known: Mapping[Area, Boundaries] | None = None
) -> tuple[Survey, Coupling]:
    """Estimate the power and voltage at every interface between subnetworks, by preliminary fits.

    An upward sweep gives what each subnetwork draws, and its supply voltage as estimated from its
    meters; areas in `known` come with both and are skipped. A downward sweep estimates that voltage
    from all other meters. Returns a copy of the survey with the switched capacitors' states that
    were found, and the interface values.
    """
    survey = copy(survey)
    survey.capacitor_pu = dict(survey.capacitor_pu)
    tree, known = survey.tree, known or {}
    upward = {
        key: boundary for boundaries in known.values() for key, boundary in boundaries.items()
    }
    downward: dict[str, Boundary] = {}
    crashes, fits, work = dict[Area, ImpedanceError](), dict[int, Fitted | None](), work or Work()
    coupling = Coupling(upward, downward, crashes)

    def job_of(place: int) -> SweepJob:
        """Return the job of the subnetwork at index `place`, with the boundaries found so far."""
        job = survey.job(place, *coupling.around(survey.areas[place]))
        return SweepJob(**vars(job), fitted=fits.pop(place, None))

    def after_upward_crash(job: SweepJob, error: ImpedanceError) -> Upward:
        """Note the error, and return only the power that the subnetwork draws."""
        crashes[job.area] = error
        return power_only(job)

    def after_downward_crash(job: SweepJob, error: ImpedanceError) -> Boundaries:
        """Note the error, and return no voltages for the subnetworks below."""
        crashes[job.area] = error
        return {}

    def sweep_up(places: list[int]) -> list[int]:
        """Find these subnetworks' boundaries, the leaves first; return those to be repeated.

        A capacitor often shows best far above its part. Those are therefore the parts that left
        one unresolved which a part above then resolved, and all parts above them.
        """
        unresolved, swept = dict[int, set[str]](), set(places)
        work.begin("powers at the boundaries", sum(tree.passes_power[place] for place in places))
        for wave in tree.waves(places):
            areas = {}
            for place in wave:
                area = survey.areas[place]
                if not swept.isdisjoint(tree.below[place]):  # its readings have changed
                    fits.pop(place, None)
                if tree.passes_power[place] or capacitors_in(
                    survey, area, coupling.around(area)[0]
                ):
                    areas[place] = area
            for place, found in work.run_each(
                upward_step, areas, job_of, after_upward_crash
            ).items():
                upward.update(found.boundaries)
                fits[place] = found.fitted
                unresolved[place] = {
                    k for end in found.boundaries.values() for k in end.switched_var
                }
                survey.capacitor_states = {**found.capacitor_states, **survey.capacitor_states}
                survey.capacitor_pu |= found.capacitor_pu
        to_repeat = set[int]()
        for place in places:
            is_outdated = not unresolved.get(place, set()).isdisjoint(survey.capacitor_states)
            if is_outdated or to_repeat.intersection(tree.below[place]):
                to_repeat.add(place)
        return sorted(to_repeat)

    places = [place for place, area in enumerate(survey.areas) if area not in known]
    if to_repeat := sweep_up(places):
        sweep_up(to_repeat)
    feeding = [k for k, below in enumerate(tree.below) if any(tree.has_feed[j] for j in below)]
    work.begin("voltages at the boundaries", len(feeding))
    for wave in reversed(tree.waves(feeding)):
        areas = {place: survey.areas[place] for place in wave}
        for place, implied in work.run_each(
            downward_step, areas, job_of, after_downward_crash
        ).items():
            downward |= _feeds_below(survey, place, coupling, implied)
    return survey, coupling


def _feeds_below(survey: Survey, place: int, coupling: Coupling, implied: Boundaries) -> Boundaries:
    """Return the supply voltage of each subnetwork that the one at index `place` feeds.

    `implied` holds the voltages on the feeding side. Behind a regulator, the tap at each step is
    inferred and applied, and the subnetwork is omitted if no taps show.
    """
    (below, above), tree, feeds = coupling.around(survey.areas[place]), survey.tree, {}
    for child in (survey.areas[k].supply for k in tree.below[place] if tree.has_feed[k]):
        key = draw_key(child, child.draws[0].bus)
        boundary = implied.get(key)
        if boundary and above:
            boundary = replace(boundary, turn=boundary.turn * above.turn)
        if boundary and child.regulated and not child.section:
            boundary = through_regulator(below[key], boundary)
        if boundary:
            feeds[key] = boundary
    return feeds
