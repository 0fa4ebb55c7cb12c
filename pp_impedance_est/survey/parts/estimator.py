"""Estimates one part, from no more of the model and the readings than that part needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...cables.types import Catalogue
from ...checks.screens.plain import check_voltage_level
from ...checks.screens.plausibility import check_power_level
from ...errors import ConvergenceError, ImpedanceError, InputError
from ...meters.bound.binding import bind_readings
from ...meters.bound.boundary import Boundaries, Boundary
from ...meters.bound.matching import Matches
from ...meters.bound.measurements import Measurements
from ...meters.bound.population import Population
from ...meters.readings import Readings
from ...network.areas import Area, draw_key
from ...network.tables import Network
from ...pipeline import estimate_area
from ...planning.headroom import Margins
from ...problem.case import Case
from ...problem.options import Options
from ...problem.previous import Previous
from ...recipes import Recipe
from ...trust.doubts import Doubt
from ...trust.lost_phases import with_lost_phases
from ...trust.outcome import Outcome
from ...trust.verdicts import Judgement, Verdict
from ..boundaries.readings import merge_parts_below, with_feed, with_parts_below, with_phase_shift
from ..boundaries.upward import boundaries_of, part_flow
from ..headroom import levelled_busbar_volt, with_local_headroom
from ..levels import MeanDrops, mean_drops
from ..transformers import transformer_fit
from .likeness import HomeVoltages, home_voltages
from .tree import Role

# The findings that change a meter's powers, and so what its part draws from the one above.
_POWER_FINDINGS = ("reversed sign", "clock", "other feeder")


@dataclass(frozen=True, eq=False)
class Part:
    """The estimate of one part, with all that the other parts need of it."""

    outcome: Outcome
    boundaries: Boundaries  # its power and implied voltage, for the parts above
    drops: MeanDrops
    fault: ImpedanceError | None = None  # that kept it from being estimated
    margins: Margins | None = None  # of its customers' voltages, where a part above needs them
    homes: HomeVoltages | None = None  # where another part may have the wrong homes

    @property
    def has_corrected_meters(self) -> bool:
        """Return whether the estimate moved any of the part's meters or corrected their powers.

        A meter may have moved to another phase or bus. Its powers change with a reversed sign, a
        wrong clock, or if it belongs to another feeder.
        """
        case = self.outcome.case
        pairs = zip(case.recorded.voltmeters, case.data.voltmeters, strict=False)
        has_moved = any(was.meter and was.port != now.port for was, now in pairs)
        return has_moved or any(finding.reason in _POWER_FINDINGS for finding in case.data.findings)


@dataclass(eq=False)
class PartEstimator:
    """The model, readings and options from which any one part's case is built and estimated."""

    network: Network
    readings: Readings
    matches: Matches
    population: Population
    options: Options
    recipe: Recipe
    catalogue: Catalogue | None
    holds_matrices: bool  # whether the model's format can hold unequal phases
    capacitor_states: dict[str, np.ndarray]  # by key and step, as `compute_coupling` finds them
    capacitor_pu: dict[str, np.ndarray]  # their voltage, by step
    previous: Mapping[str, Previous]  # by `Area.part_key`

    def narrowed_to(self, area: Area) -> PartEstimator:
        """Return a copy with only this area's network data and readings, to send to a worker."""
        whole, keys = self.network, [key for supply in area.supplies for key in supply.element_keys]
        keys = [key for key in keys if key in whole.transformers]
        options = replace(self.options, meter_list=None)
        previous = {key: self.previous[key] for key in [area.part_key] if key in self.previous}
        network = Network(
            (), (), (), (), {}, {},
            {bus: whole.bus_names[bus] for bus in area.buses if bus in whole.bus_names},
            {bus: whole.bus_nominal_volt.get(bus, 0.0) for bus in area.buses},
            {},
            mismatches={bus: text for bus, text in whole.mismatches.items() if bus in area.buses},
            transformers={key: whole.transformers[key] for key in keys},
            frequency_hz=whole.frequency_hz,
        )  # fmt: skip
        return PartEstimator(
            network, *self._meters_of(area), self.population, options, self.recipe,
            self.catalogue, self.holds_matrices, self.capacitor_states,
            self.capacitor_pu, previous,
        )  # fmt: skip

    def matches_in(self, area: Area) -> Matches:
        """Return the channels of the meters on an area's customers, lines, buses and supply.

        They are keyed by element, and then by phase label.
        """
        keys = [*(customer.key for customer in area.customers), *(line.key for line in area.lines)]
        keys += [*(f"bus.{bus}" for bus in area.buses), *area.supply.element_keys]
        return {key: self.matches[key] for key in keys if key in self.matches}

    def _meters_of(self, area: Area) -> tuple[Readings, Matches]:
        """Return the readings of an area's meters, and their renumbered channels by element."""
        matches = self.matches_in(area)
        channels = sorted(channel for labels in matches.values() for channel in labels.values())
        new = {channel: k for k, channel in enumerate(channels)}
        return self.readings.only(channels), {
            key: {label: new[channel] for label, channel in labels.items()}
            for key, labels in matches.items()
        }

    def case(self, area: Area, below: Boundaries) -> Case:
        """Return an area's estimation problem with its raw readings, before any data checks.

        The subnetworks that it feeds become loads, with the powers in `below`.
        """
        readings, matches = self._meters_of(area)
        data = bind_readings(
            self.network, area, readings.in_memory(), matches, self.population, below
        )
        data = self.with_known_capacitors(data)
        options = replace(self.options, source="auto") if area.supply.section else self.options
        case = Case.of(data, options)
        if self.recipe.source_without_head_meter and not case.has_head_meter:
            options = replace(self.options, source=self.recipe.source_without_head_meter)
        return case if options is case.options else replace(case, options=options)

    def with_known_capacitors(self, data: Measurements) -> Measurements:
        """Return the measurements with the Q of each capacitor whose states have been found."""
        states, level_pu = self.capacitor_states, self.capacitor_pu
        known = [key for key in data.switched_var if key in states]
        return data.with_capacitor_states({k: states[k] * level_pu.get(k, 1) ** 2 for k in known})

    def screened_case(self, area: Area, below: Boundaries) -> Case:
        """Return an area's estimation problem, cleaned of the bad readings that show without a fit.

        Raises InputError where the voltages read do not match the model's nominal voltage.
        """
        case = self.case(area, below)
        check_voltage_level(case.data, self.readings.origin)
        for screen in self.recipe.screens:
            case = screen(case)
        return case

    def prepared_case(self, area: Area, below: Boundaries, above: Boundary | None) -> Case:
        """Return an area's estimation problem ready to fit, with its readings cleaned.

        The estimated voltages at the subnetworks that it feeds (`below`) and at its supply
        (`above`) are added as virtual voltmeters. Raises InputError where the readings are out of
        all proportion to the model.
        """
        area, below = merge_parts_below(with_phase_shift(area, above), below)
        case = self.screened_case(area, below)
        if len(case.data.voltage_steps) and case.layout.adjustable:
            check_power_level(case, self.readings.origin, self.readings.doubts)
        return with_feed(with_parts_below(case, below), above)

    def estimate_case(self, case: Case) -> Outcome:
        """Estimate one subnetwork's line impedances, and return its outcome.

        Problems found in reading the meter files make the verdict doubtful. Nothing is estimated if
        our power flow disagrees with that of the model's tool (pandapower or OpenDSS).
        """
        mismatches = self.network.mismatches
        if found := [mismatches[bus] for bus in mismatches if bus in case.data.area.buses]:
            reason = "its power flow differs from that of the model's tool"
            return Outcome.as_recorded(
                case, Judgement(Verdict.NOT_ESTIMATED, reason, *[tuple(found)] * 2)
            )
        if previous := self.previous.get(case.data.area.part_key):
            case = replace(case, previous=previous)
        outcome = estimate_area(case, self.recipe, self.holds_matrices, self.catalogue)
        if outcome.verdict == Verdict.NOT_ESTIMATED:
            return outcome
        cause = "the file has numbers or meters that could change the powers"
        doubts = [Doubt(cause, remedy) for remedy in self.readings.doubts]
        return replace(outcome, judgement=outcome.judgement.with_doubts(doubts))


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to estimate one part: its area, readings and boundaries."""

    estimator: PartEstimator
    area: Area
    role: Role
    below: Boundaries
    above: Boundary | None


def estimate_part(job: Job, outcome_of: Callable[[Case], Outcome] | None = None) -> Part:
    """Estimate one subnetwork's impedances, and return them with what its neighbours need.

    `outcome_of`, if given, replaces the estimator: it turns the prepared problem into an outcome.
    After an InputError or a ConvergenceError, the subnetwork is returned uncorrected with that
    error, so that the others go on.
    """
    estimator, area = job.estimator, job.area
    try:
        outcome = (outcome_of or estimator.estimate_case)(
            estimator.prepared_case(area, job.below, job.above)
        )
    except (InputError, ConvergenceError) as error:
        is_diverged = isinstance(error, ConvergenceError)
        fault = ConvergenceError(f"Area {area.name}: {error}") if is_diverged else error
        return _unestimated_part(job, fault, "its readings do not fit its model", str(error))
    return _complete_part(job, outcome, None)


def failed_part(job: Job, fault: ImpedanceError) -> Part:
    """Return a subnetwork uncorrected, after its estimate raised an error or killed its worker."""
    return _unestimated_part(job, fault, "its estimate failed", str(fault))


def _unestimated_part(job: Job, fault: ImpedanceError, reason: str, warning: str) -> Part:
    """Return a subnetwork uncorrected, with the verdict "not estimated", owing to `fault`."""
    case = job.estimator.case(*merge_parts_below(job.area, job.below))
    judgement = Judgement(Verdict.NOT_ESTIMATED, reason, (warning,), (warning,))
    return _complete_part(job, Outcome.as_recorded(case, judgement), fault)


def _complete_part(job: Job, outcome: Outcome, fault: ImpedanceError | None) -> Part:
    """Run a power flow on a subnetwork's final impedances, and return its complete result.

    Each of these is added where it applies and is needed: the transformer's impedance estimate, the
    power and voltage at the supply, the mean voltage drops, the hosting capacity and a summary of
    the homes' voltages. `fault` is the error that kept it from being estimated, or None.
    """
    case, supply, role = outcome.case, outcome.area.supply, job.role
    network, options = job.estimator.network, job.estimator.options
    flow = part_flow(case, outcome.delivery.z_ohm)
    if case.unphased:
        outcome = with_lost_phases(outcome)
    is_sound = fault is None and job.estimator.recipe.passes_voltages
    if is_sound and supply.draws and not (supply.section or supply.regulated):
        may_write = options.correct_transformers and network.transformers_of(supply)
        fit = transformer_fit(outcome, flow, job.above, bool(may_write))
        outcome = replace(outcome, transformer=fit)
    if role.passes_power:
        # A regulator's steps are not the part above's to explain.
        is_steady = supply.section or not supply.regulated
        boundaries = boundaries_of(flow, bool(is_sound and is_steady and role.passes_volts))
    else:
        nothing = np.broadcast_to(0j, (len(case.power), 3))
        keys = (draw_key(one, draw.bus) for one in outcome.area.supplies for draw in one.draws)
        boundaries = dict.fromkeys(keys, Boundary(nothing, nothing))
    written = outcome.transformer.change
    factors = (written.r_factor, written.x_factor) if written else (1.0, 1.0)
    drops = MeanDrops() if fault else mean_drops(flow, role.stands_alone, factors)
    if not fault and flow.port_volt is not None:
        outcome = replace(outcome, busbar_volt=levelled_busbar_volt(flow))
    margins = None
    if not role.plans_with_others:
        outcome, margins = with_local_headroom(
            outcome, network, options.voltage_limits, role.is_watched
        )
    homes = home_voltages(outcome) if role.has_neighbours and options.mend_topology else None
    outcome = replace(outcome, case=case.without_caches())
    return Part(outcome, boundaries, drops, fault, margins, homes)
