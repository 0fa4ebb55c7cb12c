"""Finds the power and the voltage at each boundary, by one sweep up the tree and one down."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..checks.judge import apply_accepted_edits
from ..engines.native.solver import solve
from ..errors import ConvergenceError, ImpedanceError, InputError
from ..fitting.fitted import ROUGH_TOLERANCE, Fitted, Setup, first_fit, refit, refit_edited_case
from ..fitting.steps import sample_steps
from ..meters.bound.boundary import Boundaries, Boundary
from ..network.areas import Area, draw_key
from ..problem.case import Case
from ..problem.errors.causes import causes_of
from ..problem.errors.covariance import ErrorModel
from ..recipes import BOUNDARY_CHECKS, FEEDING_CHECKS
from .boundaries.downward import implied_at_a_bus, implied_through_lines
from .boundaries.readings import merge_parts_below, with_feed
from .boundaries.regulators import through_regulator
from .boundaries.upward import PartFlow, boundaries_of, part_flow
from .parts.estimator import Job, PartEstimator
from .parts.parallel import Work
from .survey import Survey

QUICK_STEPS = 512  # a part's lines are known well enough from these for the voltage that it implies


@dataclass(frozen=True, eq=False)
class Coupling:
    """The power and voltage at every boundary between parts, as seen from below and from above.

    Both maps are keyed by the customer that stands for the lower part in the upper one.
    """

    upward: Boundaries
    downward: Boundaries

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
    coupling, fits, work = Coupling(upward, downward), dict[int, Fitted | None](), work or Work()

    def job_of(place: int) -> _SweepJob:
        """Return the job of the subnetwork at index `place`, with the boundaries found so far."""
        job = survey.job(place, *coupling.around(survey.areas[place]))
        return _SweepJob(**vars(job), fitted=fits.pop(place, None))

    def sweep_up(places: list[int]) -> list[int]:
        """Find these subnetworks' boundaries, the leaves first; return those to be repeated.

        A capacitor often shows best far above its part. Those are therefore the parts that left
        one unresolved which a part above then resolved, and all parts above them.
        """
        unresolved: dict[int, set[str]] = {}
        work.begin("powers at the boundaries", sum(tree.passes_power[place] for place in places))
        for wave in tree.waves(places):
            areas = {}
            for place in wave:
                area = survey.areas[place]
                fits.pop(place, None)
                if tree.passes_power[place] or _capacitors_in(
                    survey, area, coupling.around(area)[0]
                ):
                    areas[place] = area
            for place, found in work.run_each(_sweep_up, areas, job_of, _power_only).items():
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
        for place, implied in work.run_each(_sweep_down, areas, job_of, lambda *_: {}).items():
            downward |= _feeds_below(survey, place, coupling, implied)
    return survey, coupling


@dataclass(frozen=True, eq=False)
class _SweepJob(Job):
    """One part's job in a sweep, with its fit from the upward sweep once there is one."""

    fitted: Fitted | None


class _Upward(NamedTuple):
    """What the upward sweep finds in one part."""

    boundaries: Boundaries
    fitted: Fitted | None  # of its lines, for reuse; None unless it feeds other parts
    capacitor_states: Mapping[str, np.ndarray]
    capacitor_pu: Mapping[str, np.ndarray]


def _capacitors_in(survey: PartEstimator, area: Area, below: Boundaries) -> set[str]:
    """Return the keys of an area's capacitors, and of downstream ones with unknown on/off states.

    The set is empty if the preset passes no voltages between subnetworks.
    """
    keys = {customer.key for customer in area.customers if customer.kind == "capacitor"}
    keys |= {key for boundary in below.values() for key in boundary.switched_var}
    return keys if survey.recipe.passes_voltages else set()


def _capacitor_voltages_pu(flow: PartFlow) -> dict[str, np.ndarray]:
    """Return the voltage of each of a part's capacitors, per unit by step.

    A capacitor's Q goes with the square of that voltage.
    """
    data, found = flow.case.data, {}
    for capacitor in (c for c in data.area.customers if c.kind == "capacitor"):
        if flow.port_volt is not None:
            loads = np.array(data.columns_of(capacitor.key)[::2]) // 2
            idle_volt = data.area.supply.v_volt[[phase for phase, _ in capacitor.terminals]]
            found[capacitor.key] = np.abs(flow.port_volt[:, loads] / idle_volt).mean(axis=1)
    return found


def _power_only(job: Job, fault: ImpedanceError) -> _Upward:
    """Return only the power that a subnetwork draws, as a fallback when its fit fails.

    `fault` is ignored, since the subnetwork's full estimate reports it later.
    """
    case = job.estimator.case(*merge_parts_below(job.area, job.below))
    return _Upward(boundaries_of(part_flow(case, case.layout.grid.z_ohm), False), None, {}, {})


def _sweep_up(job: Job) -> _Upward:
    """Return the power that a subnetwork draws, and its supply voltage estimated from its meters.

    The voltage is left out unless the feeding network needs it.
    """
    estimator, area, below = job.estimator, job.area, job.below
    try:
        case = estimator.prepared_case(area, below, None)
    except InputError as fault:
        return _power_only(job, fault)
    fitted, states = None, {}
    # A lone meter shows the lines only by the drop of its current, which the part above fits.
    is_wanted = job.role.passes_volts or _capacitors_in(estimator, area, below)
    if is_wanted and case.layout.adjustable and len(case.data.voltmeters) > 1:
        with suppress(ConvergenceError):
            if below or case.data.switched_var:
                fitted = _checked_fit(estimator, case)
                states = dict(fitted.case.data.capacitor_states) if fitted else {}
            else:
                # With the recorded lines, errors that all neighbours share would pass for those of
                # their transformers.
                fitted = _quick_fit(case)
    z_ohm = fitted.fit.z_ohm if fitted else case.layout.grid.z_ohm
    flow = part_flow(fitted.case if fitted else case, z_ohm)
    level_pu = _capacitor_voltages_pu(flow)
    if fitted and (resolved := case.data.switched_var.keys() & states.keys() & level_pu.keys()):
        # Its states were found at its rated Q, which in truth goes with the square of its voltage.
        power = fitted.case.data.power.copy()
        for key in sorted(resolved):
            full_var = case.data.switched_var[key]
            more = states[key] * (level_pu[key] ** 2 - 1)
            power[:, 1 : 2 * len(full_var) : 2] += np.outer(more, full_var)
        with suppress(ConvergenceError):
            fitted = refit(fitted, fitted.case.with_data(replace(fitted.case.data, power=power)))
            flow = part_flow(fitted.case, fitted.fit.z_ohm)
    boundaries = boundaries_of(flow, job.role.passes_volts)
    return _Upward(boundaries, fitted if below else None, states, level_pu)


def _simplest_setup(case: Case) -> Setup:
    """Return the fit setup with the fewest unknowns that can express the recorded line impedances.

    That is transposed impedance matrices if the recorded ones are transposed, and else the method
    "lle", which scales the recorded matrices.
    """
    return Setup("transposed" if case.layout.matrix_method == "transposed" else "lle")


def _quick_fit(case: Case) -> Fitted | None:
    """Return a rough fit of the line impedances on a sample of steps, with a default error model.

    That model follows from the meters' accuracy class. Returns None if fewer than two steps have
    voltages.
    """
    if len(steps := sample_steps(case, case.data.voltage_steps, QUICK_STEPS)) < 2:
        return None
    errors, setup = ErrorModel.usual(causes_of(case, case.layout.grid.z_ohm)), _simplest_setup(case)
    return Fitted(
        case,
        steps,
        setup,
        solve(setup.problem(case, errors, steps), tolerance=10 * ROUGH_TOLERANCE),
    )


def _checked_fit(estimator: PartEstimator, case: Case) -> Fitted | None:
    """Fit a subnetwork's line impedances, and correct the data faults that affect its neighbours.

    Those are wrong interface voltages, capacitor states, transformer impedances, voltage timing,
    power signs and phases. The residuals' covariance is estimated too. Returns None if there are
    too few steps.
    """
    if len(steps := sample_steps(case, case.data.voltage_steps)) < estimator.recipe.min_steps:
        return None
    checks = [check for check in estimator.recipe.checks if check in BOUNDARY_CHECKS]
    return apply_accepted_edits(first_fit(case, steps, _simplest_setup(case)), checks)


def _sweep_down(job: _SweepJob) -> Boundaries:
    """Estimate the voltage at each point where a subnetwork feeds another.

    Only meters outside the fed subnetwork are used; it is omitted if they say too little. The
    feeding subnetwork's fit from the upward sweep is reused. If its readings do not fit its model,
    nothing is returned, and its full estimate reports that later.
    """
    estimator, area, below, above, fitted = (
        job.estimator,
        job.area,
        job.below,
        job.above,
        job.fitted,
    )
    with suppress(InputError, ConvergenceError):
        if not area.lines:
            return implied_at_a_bus(estimator.prepared_case(area, below, above), area, below)
        if not fitted:
            fitted = _checked_fit(estimator, estimator.prepared_case(area, below, above))
        elif (fed := with_feed(fitted.case, above)) is not fitted.case:
            fitted = apply_accepted_edits(refit_edited_case(fitted, fed), FEEDING_CHECKS)
        if fitted:
            return implied_through_lines(fitted, below)
    return {}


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
