"""Finds the power and the voltage at each boundary, by one sweep up the tree and one down."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ..checks.judge import apply_accepted_edits
from ..engines.native.solver import solve
from ..errors import ConvergenceError, ImpedanceError, InputError
from ..fitting.fitted import ROUGH_TOLERANCE, Fitted, Setup, first_fit, refit_edited_case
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
    coupling, fits = Coupling(upward, downward), dict[int, Fitted | None]()
    places = [place for place, area in enumerate(survey.areas) if area not in known]
    leaves = {
        place: survey.areas[place]
        for place in places
        if tree.passes_power[place] and not tree.below[place]
        if not _capacitors_in(survey, survey.areas[place], {})
    }
    work = work or Work()
    work.begin("voltages at the boundaries", len(leaves))
    for of_leaf in work.run_each(
        _leaf_boundaries, leaves, lambda k: survey.job(k, {}, None), _power_only_boundaries
    ).values():
        upward |= of_leaf
    places = [place for place in places if place not in leaves]
    for _ in range(2):
        states_before, capacitors = set(survey.capacitor_states), {}
        for place in places:
            area, below = survey.areas[place], coupling.around(survey.areas[place])[0]
            capacitors[place] = _capacitors_in(survey, area, below)
            if tree.passes_power[place] or capacitors[place]:
                boundaries, fits[place] = _upward_boundaries(
                    survey, area, below, tree.passes_volts[place]
                )
                upward |= boundaries
        # A capacitor often shows best far above its part, so a second pass repeats the parts
        # that hold a newly resolved capacitor, and the parts above them.
        found, to_repeat = set(survey.capacitor_states) - states_before, set[int]()
        for place in places:
            if capacitors[place] & found or to_repeat.intersection(tree.below[place]):
                to_repeat.add(place)
        places = sorted(to_repeat)
    for place in reversed(range(len(survey.areas))):
        if any(tree.has_feed[child] for child in tree.below[place]):
            with suppress(InputError, ConvergenceError):  # the part's full estimate reports it
                downward |= _downward_boundaries(survey, place, coupling, fits.pop(place, None))
    return survey, coupling


def _capacitors_in(survey: PartEstimator, area: Area, below: Boundaries) -> set[str]:
    """Return the keys of an area's capacitors, and of downstream ones with unknown on/off states.

    The set is empty if the preset passes no voltages between subnetworks.
    """
    keys = {customer.key for customer in area.customers if customer.kind == "capacitor"}
    keys |= {key for boundary in below.values() for key in boundary.switched_var}
    return keys if survey.recipe.passes_voltages else set()


def _store_capacitor_voltages(survey: PartEstimator, flow: PartFlow) -> None:
    """Store in `survey.capacitor_pu` the voltage of each of a part's capacitors, per unit by step.

    A capacitor's Q goes with the square of that voltage.
    """
    data = flow.case.data
    for capacitor in (c for c in data.area.customers if c.kind == "capacitor"):
        if flow.port_volt is not None:
            loads = np.array(data.columns_of(capacitor.key)[::2]) // 2
            idle_volt = data.area.supply.v_volt[[phase for phase, _ in capacitor.terminals]]
            level_pu = np.abs(flow.port_volt[:, loads] / idle_volt)
            survey.capacitor_pu[capacitor.key] = level_pu.mean(axis=1)


def _leaf_boundaries(job: Job) -> Boundaries:
    """Return the power drawn and the estimated supply voltage of a subnetwork that feeds no other.

    The voltage comes from its meters, and is left out unless the feeding network needs it.
    """
    return _upward_boundaries(job.estimator, job.area, {}, job.role.passes_volts)[0]


def _power_only_boundaries(job: Job, fault: ImpedanceError) -> Boundaries:
    """Return only the power that a leaf subnetwork draws, as a fallback when its fit fails.

    `fault` is ignored, since the subnetwork's full estimate reports it later.
    """
    return _upward_boundaries(job.estimator, job.area, {}, with_volts=False)[0]


def _upward_boundaries(
    survey: PartEstimator, area: Area, below: Boundaries, with_volts: bool
) -> tuple[Boundaries, Fitted | None]:
    """Return the power that a subnetwork draws, and its supply voltage estimated from its meters.

    Without `with_volts`, only the power is given. The second value is the preliminary fit of the
    lines, for reuse; it is None if the subnetwork feeds no other or was not fitted. The capacitors'
    voltages, and any states found, are stored in `survey`.
    """
    try:
        case = survey.prepared_case(area, below, None)
    except InputError:
        case, with_volts = survey.case(*merge_parts_below(area, below)), False
    fitted = None
    # A lone meter shows the lines only by the drop of its current, which the part above fits.
    is_wanted = with_volts or _capacitors_in(survey, area, below)
    if is_wanted and case.layout.adjustable and len(case.data.voltmeters) > 1:
        with suppress(ConvergenceError):
            fitted = (
                _checked_fit(survey, case) if below or case.data.switched_var else _quick_fit(case)
            )
    z_ohm = fitted.fit.z_ohm if fitted else case.layout.grid.z_ohm
    flow = part_flow(fitted.case if fitted else case, z_ohm)
    _store_capacitor_voltages(survey, flow)
    return boundaries_of(flow, with_volts), fitted if below else None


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


def _checked_fit(survey: PartEstimator, case: Case) -> Fitted | None:
    """Fit a subnetwork's line impedances, and correct the data faults that affect its neighbours.

    Those are wrong interface voltages, capacitor states, transformer impedances, voltage timing,
    power signs and phases. The residuals' covariance is estimated too, and the capacitor states are
    stored in `survey`. Returns None if there are too few steps.
    """
    if len(steps := sample_steps(case, case.data.voltage_steps)) < survey.recipe.min_steps:
        return None
    checks = [check for check in survey.recipe.checks if check in BOUNDARY_CHECKS]
    fitted = apply_accepted_edits(first_fit(case, steps, _simplest_setup(case)), checks)
    survey.capacitor_states = {**fitted.case.data.capacitor_states, **survey.capacitor_states}
    return fitted


def _downward_boundaries(
    survey: Survey, place: int, coupling: Coupling, fitted: Fitted | None
) -> Boundaries:
    """Estimate the supply voltage of each subnetwork fed by the one at index `place`.

    Only meters outside the fed subnetwork are used; it is omitted if they say too little. Behind a
    regulator, the tap at each step is inferred and applied, and it is omitted if no taps show.
    `fitted` is the feeding subnetwork's earlier fit, made without a supply voltage from upstream;
    with None, it is fitted here.
    """
    area, tree = survey.areas[place], survey.tree
    below, above = coupling.around(area)
    if not area.lines:
        found = implied_at_a_bus(survey.prepared_case(area, below, above), area, below)
    else:
        if not fitted:
            fitted = _checked_fit(survey, survey.prepared_case(area, below, above))
        elif (fed := with_feed(fitted.case, above)) is not fitted.case:
            fitted = apply_accepted_edits(refit_edited_case(fitted, fed), FEEDING_CHECKS)
        found = implied_through_lines(fitted, below) if fitted else {}
    if above:
        found = {key: replace(part, turn=part.turn * above.turn) for key, part in found.items()}
    downward = {}
    for child in (survey.areas[k].supply for k in tree.below[place] if tree.has_feed[k]):
        key = draw_key(child, child.draws[0].bus)
        boundary = found.get(key)
        if boundary and child.regulated and not child.section:
            boundary = through_regulator(below[key], boundary)
        if boundary:
            downward[key] = boundary
    return downward
