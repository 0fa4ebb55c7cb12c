"""A model with its readings, cut into parts, and the estimate of one part."""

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
from ..meters.bound.binding import bind
from ..meters.bound.boundary import Boundaries, Boundary
from ..meters.bound.homes import as_metered
from ..meters.bound.matching import match, with_model_scaling
from ..meters.bound.population import population_of
from ..meters.meter_list import ListedMeter
from ..meters.readings import Readings
from ..network.areas import Area, draw_key, split
from ..network.sections import sections_of
from ..network.tables import Network
from ..pipeline import Progress, estimate_area
from ..planning.headroom import Margins
from ..planning.limits import check_limits
from ..problem.case import Case
from ..problem.options import Options
from ..recipes import recipe_for
from ..trust.doubts import Doubt
from ..trust.lost_phases import with_lost_phases
from ..trust.outcome import Outcome
from ..trust.verdicts import Judgement, Verdict
from .boundaries.readings import lumped, with_feed, with_parts_below, with_turn
from .boundaries.upward import boundaries_of, part_flow
from .headroom import levelled_busbar_volt, with_own_headroom
from .levels import MeanDrops, mean_drops
from .secondaries.listed import with_listed, with_lumps_shared_out
from .transformers import transformer_fit
from .tree import PartTree

READ_SHARE = 0.1  # of an area's customers; with fewer voltages, nothing ties sections together
_MENDS_POWER = ("reversed sign", "clock", "other feeder")

Judge = Callable[[Case], Outcome]


@dataclass(frozen=True, eq=False)
class Part:
    """One part that is done."""

    outcome: Outcome
    boundaries: Boundaries  # what it tells the parts above
    drops: MeanDrops
    fault: ImpedanceError | None = None  # that kept it from being estimated
    margins: Margins | None = None  # of its customers' voltages, where a part above needs them

    @property
    def was_mended(self) -> bool:
        """Return whether its own meters were found on other phases, or with other powers."""
        case = self.outcome.case
        pairs = zip(case.recorded.voltmeters, case.data.voltmeters, strict=False)
        has_moved = any(was.meter and was.port != now.port for was, now in pairs)
        return has_moved or any(finding.reason in _MENDS_POWER for finding in case.data.findings)


class Survey:
    """A model with its readings. `areas` come each after those that it feeds."""

    def __init__(
        self, model: Model, readings: Readings, options: Options, listed: Sequence[ListedMeter] = ()
    ) -> None:
        self.listed_network = with_listed(model.network, listed, readings)
        network = as_metered(self.listed_network, readings)
        self.matches, notes = match(network, readings, options.skip_unknown_meters)
        self.network, self.lumps = network, _ = with_lumps_shared_out(
            network, readings, self.matches
        )
        if not options.correct_transformers:
            network = replace(network, transformers={})  # so that none changes its phase
        self.model, self.options = model, options.with_keys(network, model.origin)
        self.recipe = recipe_for(options)
        self.catalogue = (
            None if options.catalogue is None else read_catalogue(options.catalogue, model)
        )
        self.readings = with_model_scaling(network, readings, self.matches)
        self.notes = [*network.notes, *readings.notes, *notes]
        self.population = population_of(network, self.readings, self.matches)
        self.capacitor_states: dict[str, np.ndarray] = {}  # as `coupled` finds them
        self.capacitor_pu: dict[str, np.ndarray] = {}  # their voltage, by step
        self.areas = split(network)[::-1]
        check_limits(network, self.areas, options.voltage_limits)
        self.wholes = {area.supply.bus: area for area in self.areas}

    def with_areas(self, areas: list[Area], drawn: Network | None = None) -> Survey:
        """Return the survey with other versions of its areas, which may come in any order.

        `drawn` is the network with the names of their new buses, where lines were drawn.
        """
        other, rank = copy(self), {bus: k for k, bus in enumerate(self.wholes)}
        if drawn:
            other.network = drawn
            other.wholes = self.wholes | {a.supply.bus: a for a in areas if not a.cut_from}
        other.areas = sorted(
            areas, key=lambda a: (rank.get(a.cut_from or a.supply.bus, -1), -a.supply.section)
        )
        vars(other).pop("tree", None)
        return other

    def in_sections(self) -> Survey:
        """Return the survey with its large areas cut up, if they have the voltages for that."""
        if not (largest := self.recipe.largest_section):
            return self
        read = {
            area: sum(self.tree.voltmeters_within[k] > 0 for k in below) + self.voltmeters_in(area)
            for area, below in zip(self.areas, self.tree.below, strict=True)
        }
        parts = (
            sections_of(area, largest) if count >= READ_SHARE * len(area.customers) else [area]
            for area, count in read.items()
        )
        return self.with_areas([section for sections in parts for section in sections])

    def voltmeters_in(self, area: Area) -> int:
        """Return how many channels of the area's own meters read a voltage."""
        keys = [*(customer.key for customer in area.customers), *(line.key for line in area.lines)]
        keys += [*(f"bus.{bus}" for bus in area.buses), *area.supply.element_keys]
        channels = [c for key in keys if key in self.matches for c in self.matches[key].values()]
        return int(self._reads_voltage[channels].sum())

    @cached_property
    def _reads_voltage(self) -> np.ndarray:
        return np.isfinite(self.readings.v_volt).any(axis=0)

    @cached_property
    def tree(self) -> PartTree:
        voltmeters = list(map(self.voltmeters_in, self.areas))
        return PartTree(self.areas, voltmeters, self.recipe.passes_voltages)

    def case(self, area: Area, below: Boundaries) -> Case:
        """Return the area's readings as they are, with the powers of the parts below."""
        data = bind(self.network, area, self.readings, self.matches, self.population, below)
        states, level_pu = self.capacitor_states, self.capacitor_pu
        if known := [key for key in data.switched_var if key in states]:
            data = data.with_capacitor_states(
                {k: states[k] * level_pu.get(k, 1) ** 2 for k in known}
            )
        options = replace(self.options, source="auto") if area.supply.section else self.options
        case = Case.of(data, options)
        if self.recipe.source_without_head_meter and not case.has_head_meter:
            options = replace(self.options, source=self.recipe.source_without_head_meter)
        return case if options is case.options else replace(case, options=options)

    def screened(self, area: Area, below: Boundaries) -> Case:
        """Return the area's readings without their plain faults.

        Raises InputError where the voltages are of another level than the model's.
        """
        case = self.case(area, below)
        check_voltage_level(case.data, self.readings.origin)
        for screen in self.recipe.screens:
            case = screen(case)
        return case

    def prepared(self, area: Area, below: Boundaries, above: Boundary | None) -> Case:
        """Return the area's screened readings, with the voltages at its boundaries.

        Raises InputError where the readings are out of all proportion to the model.
        """
        area, below = lumped(with_turn(area, above), below)
        case = self.screened(area, below)
        if len(case.data.seen_steps) and case.layout.adjustable:
            check_power_level(case, self.readings.origin, self.readings.doubts)
        return with_feed(with_parts_below(case, below), above)

    def estimated(self, case: Case, progress: Progress = lambda _: None) -> Outcome:
        mismatches = self.network.mismatches
        if found := [mismatches[bus] for bus in mismatches if bus in case.data.area.buses]:
            reason = "the model's own tool computes it otherwise than we read it"
            return Outcome.as_recorded(
                case, Judgement(Verdict.NOT_ESTIMATED, reason, *[tuple(found)] * 2)
            )
        outcome = estimate_area(
            case, self.recipe, self.model.holds_matrices, progress, self.catalogue
        )
        if outcome.verdict == Verdict.NOT_ESTIMATED:
            return outcome
        cause = "the file has numbers or meters that could change the powers"
        doubts = [Doubt(cause, remedy) for remedy in self.readings.doubts]
        return replace(outcome, judgement=outcome.judgement.doubted(doubts))

    def part(
        self, place: int, below: Boundaries, above: Boundary | None, judge: Judge | None = None
    ) -> Part:
        """Estimate one part, given its boundaries. A fault in a part costs only that part."""
        area, fault = self.areas[place], None
        try:
            outcome = (judge or self.estimated)(self.prepared(area, below, above))
        except (InputError, ConvergenceError) as error:
            fault = error
            if isinstance(error, ConvergenceError):
                fault = ConvergenceError(f"Area {area.name}: {error}")
            reason = "its readings do not fit its model"
            judgement = Judgement(Verdict.NOT_ESTIMATED, reason, *[(str(error),)] * 2)
            outcome = Outcome.as_recorded(self.case(*lumped(area, below)), judgement)
        return self._finished(place, outcome, above, fault)

    def _finished(
        self, place: int, outcome: Outcome, above: Boundary | None, fault: ImpedanceError | None
    ) -> Part:
        """Return the part with its transformer, its mean drops and its word to the parts above."""
        case, tree, supply = outcome.case, self.tree, outcome.area.supply
        flow = part_flow(case, outcome.delivery.z_ohm)
        if case.unphased:
            outcome = with_lost_phases(outcome)
        is_sound = fault is None and self.recipe.passes_voltages
        if is_sound and supply.draws and not (supply.section or supply.regulated):
            may_write = self.options.correct_transformers and self.network.transformers_of(supply)
            fit = transformer_fit(outcome, flow, above, bool(may_write))
            outcome = replace(outcome, transformer=fit)
        if tree.is_heard[place]:
            # A regulator's steps are not the part above's to explain.
            is_steady = supply.section or not supply.regulated
            boundaries = boundaries_of(
                flow, bool(is_sound and is_steady and tree.passes_volts[place])
            )
        else:
            nothing = np.broadcast_to(0j, (len(case.power), 3))
            keys = (draw_key(one, draw.bus) for one in outcome.area.supplies for draw in one.draws)
            boundaries = dict.fromkeys(keys, Boundary(nothing, nothing))
        written = outcome.transformer.change
        factors = (written.r_factor, written.x_factor) if written else (1.0, 1.0)
        drops = MeanDrops() if fault else mean_drops(flow, tree.parents[place] is None, factors)
        if not fault and flow.port_volt is not None:
            outcome = replace(outcome, busbar_volt=levelled_busbar_volt(flow))
        margins, limits = None, self.options.voltage_limits
        if not tree.plans_with_others[place]:
            outcome, margins = with_own_headroom(
                outcome, self.network, limits, tree.is_watched[place]
            )
        return Part(replace(outcome, case=case.lightened()), boundaries, drops, fault, margins)
