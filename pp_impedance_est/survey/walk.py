"""Walks a model's areas from the bottom up, so that each knows what those below it draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..adapters.models import Model
from ..cables.catalogue import read_catalogue
from ..checks.screens.plain import check_voltage_level
from ..checks.screens.plausibility import check_power_level
from ..errors import ConvergenceError, ImpedanceError, InputError
from ..meters.bound.binding import Drawn, bind
from ..meters.bound.matching import match, with_model_scaling
from ..meters.bound.population import population_of
from ..meters.readings import Readings
from ..network.areas import Area, draw_key, split
from ..network.sections import sections_of
from ..pipeline import Progress, estimate_area
from ..problem.case import Case
from ..problem.options import Options
from ..recipes import recipe_for
from ..trust.doubts import Doubt
from ..trust.outcome import Outcome
from ..trust.verdicts import Judgement, Verdict
from .hubs import Hubs
from .joining import with_paths_to_hubs
from .units import with_units_checked
from .upstream import drawn_by

READ_SHARE = 0.1  # of an area's customers

Judge = Callable[[Case], Outcome]


@dataclass(frozen=True, eq=False)
class Part:
    """One area that is done."""

    outcome: Outcome
    drawn: Drawn  # from the areas above it
    fault: ImpedanceError | None = None  # that kept it from being estimated


class Survey:
    """A model with its readings. `areas` come each after those that it feeds."""

    def __init__(self, model: Model, readings: Readings, options: Options) -> None:
        network = model.network
        self.model, self.options = model, options.with_keys(network, model.origin)
        self.recipe = recipe_for(options)
        self.catalogue = (
            None if options.catalogue is None else read_catalogue(options.catalogue, model)
        )
        self.matches, notes = match(network, readings, options.skip_unknown_meters)
        self.readings = with_model_scaling(network, readings, self.matches)
        self.notes = [*network.notes, *readings.notes, *notes]
        self.population = population_of(network, self.readings, self.matches)
        # A grid connection with nothing but transformers on it is no area to speak of.
        self.areas = [
            area
            for area in split(network)[::-1]
            if area.lines or area.supply.draws or any(c.kind != "area" for c in area.customers)
        ]
        self.wholes = {area.supply.bus: area for area in self.areas}
        self._hubs: dict[str, Hubs] = {}

    def on(self, areas: list[Area]) -> Survey:
        """With other versions of its areas, in any order."""
        other = copy(self)
        other.areas = _bottom_up(areas, list(self.wholes))
        for cached in ("needs", "_needed_draws"):
            vars(other).pop(cached, None)
        return other

    def in_sections(self) -> Survey:
        """With its large areas cut up, if they have the voltages to tie sections together."""
        if not (largest := self.recipe.largest_section):
            return self
        parts = (
            sections_of(own, largest) if self._is_well_read(own) else [own] for own in self.areas
        )
        return self.on([section for own in parts for section in own])

    def _is_well_read(self, area: Area) -> bool:
        channels = [c for own in area.customers for c in self.matches.get(own.key, {}).values()]
        return bool(self._reads_voltage[channels].sum() >= READ_SHARE * len(area.customers))

    @cached_property
    def _reads_voltage(self) -> np.ndarray:
        return np.isfinite(self.readings.v_volt).any(axis=0)

    def case(self, area: Area, below: Sequence[Drawn] = ()) -> Case:
        """The area's readings as they are."""
        case = self._bound(area, below)
        for hub in _hubs_without_meter(case):
            case = self._hubs_of(area.cut_from).with_voltage_at(hub, case)
        if self.recipe.source_without_head_meter and not case.has_head_meter:
            case = replace(
                case, options=replace(self.options, source=self.recipe.source_without_head_meter)
            )
        return case

    def _bound(self, area: Area, below: Sequence[Drawn]) -> Case:
        drawn = {key: draw for own in below for key, draw in own.items()}
        data = bind(self.model.network, area, self.readings, self.matches, self.population, drawn)
        return Case.of(
            data, replace(self.options, source="auto") if area.supply.section else self.options
        )

    def _hubs_of(self, busbar: str) -> Hubs:
        if busbar not in self._hubs:

            def screened(area: Area, below: Sequence[Drawn]) -> Case:
                return self.screened(self._bound(area, below))

            self._hubs.clear()  # it holds all readings of an area, and areas come one by one
            self._hubs[busbar] = Hubs(self._bound(self.wholes[busbar], ()), screened)
        return self._hubs[busbar]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_hubs": {}}

    def screened(self, case: Case) -> Case:
        """Raises InputError where the readings are out of all proportion to the model."""
        check_voltage_level(case.data, self.readings.origin)
        for screen in self.recipe.screens:
            case = screen(case)
        if len(case.data.seen_steps) and case.layout.adjustable:
            check_power_level(case, self.readings.origin, self.readings.doubts)
        return case

    def estimated(self, case: Case, progress: Progress = lambda _: None) -> Outcome:
        mismatches = self.model.network.mismatches
        if found := [mismatches[bus] for bus in mismatches if bus in case.data.area.buses]:
            reason = "the model's own tool computes it otherwise than we read it"
            return Outcome.as_recorded(case, Judgement(Verdict.NOT_ESTIMATED, reason, tuple(found)))
        outcome = estimate_area(
            case, self.recipe, self.model.holds_matrices, progress, self.catalogue
        )
        if outcome.verdict == Verdict.NOT_ESTIMATED:
            return outcome
        doubts = [
            Doubt("the file has numbers that could change the powers", own)
            for own in self.readings.doubts
        ]
        return replace(outcome, judgement=outcome.judgement.doubted(doubts))

    def part(self, place: int, below: Sequence[Drawn], judge: Judge | None = None) -> Part:
        """`below` is what the areas in `needs` draw. A fault in an area costs only that area."""
        area, fault = self.areas[place], None
        case = self.case(area, below)
        try:
            case = self.screened(case)
            outcome = (judge or self.estimated)(case)
        except (InputError, ConvergenceError) as error:
            fault = (
                error
                if isinstance(error, InputError)
                else ConvergenceError(f"Area {area.name}: {error}")
            )
            judgement = Judgement(
                Verdict.NOT_ESTIMATED, "its readings do not fit its model", (str(error),)
            )
            outcome = Outcome.as_recorded(case, judgement)
        nothing = np.broadcast_to(0.0, (len(self.readings.times), 3))
        drawn: Drawn = dict.fromkeys(_draw_keys(area), (nothing, nothing))
        if self._needed_draws.intersection(drawn):
            drawn = drawn_by(outcome)
        return Part(replace(outcome, case=outcome.case.lightened()), drawn, fault)

    def parts(self, judge: Judge | None = None, until: int | None = None) -> list[Part]:
        """One after the other, in this process."""
        parts: list[Part] = []
        for place, needs in enumerate(self.needs[:until]):
            parts.append(self.part(place, [parts[k].drawn for k in needs], judge))
        return parts

    @cached_property
    def needs(self) -> list[list[int]]:
        """For each area, the places in `areas` of those right below it."""
        drawers: dict[str, int] = {}
        needs = []
        for place, area in enumerate(self.areas):
            needs.append(sorted({drawers[c.key] for c in area.customers if c.key in drawers}))
            drawers |= dict.fromkeys(_draw_keys(area), place)
        return needs

    @cached_property
    def _needed_draws(self) -> set[str]:
        """The draws on areas that have lines and meters, or are below such an area."""
        needed: set[str] = set()
        for area in self.areas[::-1]:
            keys = [part.key for part in area.customers] + [line.key for line in area.lines]
            keys += [f"bus.{bus}" for bus in area.buses]
            is_metered = not self.matches.keys().isdisjoint([*keys, *area.supply.element_keys])
            # A section has the voltage of its hubs. One without lines may have a head meter's P.
            is_read = (is_metered and area.lines) or (area.cut_from and (is_metered or area.lines))
            if is_read or needed.intersection(_draw_keys(area)):
                needed.update(customer.key for customer in area.customers)
        return needed


def outcomes_of(parts: Sequence[Part]) -> list[Outcome]:
    """From the top down, like the model. Raises the first fault if it left nothing to show."""
    faults = [part.fault for part in parts if part.fault]
    sound = (part for part in parts if part.outcome.area.lines and not part.fault)
    if faults and not any(len(part.outcome.case.data.seen_steps) for part in sound):
        raise faults[0]
    return with_paths_to_hubs(with_units_checked([part.outcome for part in reversed(parts)]))


def _bottom_up(areas: list[Area], busbars: list[str]) -> list[Area]:
    """In the order of these busbars, and each section before the one that it was cut from."""
    rank = {bus: k for k, bus in enumerate(busbars)}
    return sorted(
        areas, key=lambda a: (rank.get(a.cut_from or a.supply.bus, -1), -a.supply.section)
    )


def _hubs_without_meter(case: Case) -> list[str]:
    area = case.data.area
    hubs = dict.fromkeys(own.bus for own in area.customers if own.is_section and area.lines)
    if area.supply.section:
        hubs[area.supply.bus] = None
    if area.supply.bus in hubs and case.has_head_meter:
        del hubs[area.supply.bus]
    return list(hubs)


def _draw_keys(area: Area) -> list[str]:
    return [draw_key(supply, draw.bus) for supply in area.supplies for draw in supply.draws]
