"""Walks a model's areas from the bottom up, so that each knows what those below it draw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..adapters.models import Model
from ..errors import ConvergenceError
from ..meters.bound.binding import bind
from ..meters.bound.matching import match
from ..meters.bound.population import population_of
from ..meters.readings import Readings
from ..network.areas import Area, draw_key, split
from ..problem.options import Options
from ..problem.study import Study
from ..trust.outcome import Outcome
from .plan import checked_study
from .upstream import drawn_by


@dataclass(eq=False)
class Survey:
    model: Model
    readings: Readings
    options: Options
    drawn: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        network = self.model.network
        self.options = self.options.with_keys(network, self.model.origin)
        self.matches, notes = match(network, self.readings, self.options.skip_unknown_meters)
        self.notes = [*network.notes, *self.readings.notes, *notes]
        self.population = population_of(network, self.readings, self.matches)
        self.areas = split(network)[::-1]
        # A grid connection with nothing but transformers on it is no area to speak of.
        self.areas = [
            area
            for area in self.areas
            if area.lines or area.supply.draws or any(c.kind != "area" for c in area.customers)
        ]

    def study(self, area: Area) -> Study:
        network = self.model.network
        data = bind(network, area, self.readings, self.matches, self.population, self.drawn)
        return checked_study(data, self.options, self.readings.origin)

    def outcomes(self, judge: Callable[[Area, Study], Outcome]) -> list[Outcome]:
        """From the top down, like the model."""
        return [self.outcome(area, judge) for area in self.areas][::-1]

    def outcome(self, area: Area, judge: Callable[[Area, Study], Outcome]) -> Outcome:
        """Needs in `drawn` what the areas right below draw, and adds this area's own."""
        try:
            outcome = judge(area, self.study(area))
            self.pass_up(outcome)
        except ConvergenceError as error:
            raise ConvergenceError(f"Area {area.name}: {error}") from None
        return outcome

    def below(self) -> list[list[int]]:
        """For each area, the places in `areas` of those whose outcome it needs."""
        drawers: dict[str, int] = {}
        needs = []
        for place, area in enumerate(self.areas):
            needs.append(sorted({drawers[c.key] for c in area.customers if c.key in drawers}))
            drawers |= dict.fromkeys(_draw_keys(area), place)
        return needs

    def pass_up(self, outcome: Outcome) -> None:
        area = outcome.area
        if self._needed_draws.intersection(_draw_keys(area)):
            self.drawn |= drawn_by(outcome)
            return
        nothing = np.broadcast_to(0.0, (len(self.readings.times), 3))
        self.drawn |= dict.fromkeys(_draw_keys(area), (nothing, nothing))

    @staticmethod
    def feeds_others(area: Area) -> bool:
        return any(customer.kind == "area" for customer in area.customers)

    @cached_property
    def _needed_draws(self) -> set[str]:
        """The draws on areas that have lines and meters, or are below such an area."""
        needed: set[str] = set()
        for area in self.areas[::-1]:
            keys = [part.key for part in area.customers] + [line.key for line in area.lines]
            keys += [f"bus.{bus}" for bus in area.buses]
            metered = area.lines and not self.matches.keys().isdisjoint(keys)
            if metered or needed.intersection(_draw_keys(area)):
                needed.update(customer.key for customer in area.customers)
        return needed


def _draw_keys(area: Area) -> list[str]:
    return [draw_key(supply, draw.bus) for supply in area.supplies for draw in supply.draws]
