"""One sweep up and one down the tree of parts, for the voltage at each boundary."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..checks.judge import mended
from ..engines.native.solver import solve
from ..errors import ConvergenceError, ImpedanceError, InputError
from ..fitting.fitted import ROUGH, Fitted, Setup, first_fit, relearnt_on
from ..fitting.steps import thinned
from ..meters.bound.boundary import Boundaries, Boundary
from ..network.areas import Area, draw_key
from ..problem.case import Case
from ..problem.errors.causes import causes_of
from ..problem.errors.covariance import ErrorModel
from ..recipes import BOUNDARY_CHECKS, FEEDING_CHECKS
from .boundaries.downward import implied_at_a_bus, implied_through_lines
from .boundaries.readings import lumped, with_feed
from .boundaries.regulators import through_regulator
from .boundaries.upward import PartFlow, boundaries_of, part_flow
from .parts.estimator import Job, PartEstimator
from .parts.parallel import Work
from .survey import Survey

QUICK_STEPS = 512  # a part's lines are known well enough from these for the voltage that it implies


@dataclass(frozen=True, eq=False)
class Coupling:
    """The boundaries of all parts, by the key of the customer that stands for each."""

    upward: Boundaries
    downward: Boundaries

    def around(self, area: Area) -> tuple[Boundaries, Boundary | None]:
        """Return what the parts below tell an area, and what the part above tells it."""
        below = {c.key: self.upward[c.key] for c in area.customers if c.key in self.upward}
        is_single = len(area.supplies) == 1 == len(area.supply.draws)
        key = draw_key(area.supply, area.supply.draws[0].bus) if is_single else ""
        return below, self.downward.get(key)


def coupled(
    survey: Survey, work: Work | None = None, known: Mapping[Area, Boundaries] | None = None
) -> Coupling:
    """Return the boundaries of a survey. `known` has what some parts tell those above them.

    The survey is told the states of the capacitors that are found on the way.
    """
    tree, known = survey.tree, known or {}
    upward = {key: boundary for told in known.values() for key, boundary in told.items()}
    downward: dict[str, Boundary] = {}
    coupling, fits = Coupling(upward, downward), dict[int, Fitted | None]()
    places = [place for place, area in enumerate(survey.areas) if area not in known]
    leaves = {
        place: survey.areas[place]
        for place in places
        if tree.is_heard[place] and not tree.below[place]
        if not _capacitors_in(survey, survey.areas[place], {})
    }
    work = work or Work()
    work.begin("voltages at the boundaries", len(leaves))
    for told_above in work.each(
        _leaf_boundaries, leaves, lambda k: survey.job(k, {}, None), _recorded_boundaries
    ).values():
        upward |= told_above
    places = [place for place in places if place not in leaves]
    for _ in range(2):
        states_before, hearing = set(survey.capacitor_states), {}
        for place in places:
            area, below = survey.areas[place], coupling.around(survey.areas[place])[0]
            hearing[place] = _capacitors_in(survey, area, below)
            if tree.is_heard[place] or hearing[place]:
                boundaries, fits[place] = _told_upward(
                    survey, area, below, tree.passes_volts[place]
                )
                upward |= boundaries
        # A capacitor often shows best far above its own part, which has then to be told.
        found, told = set(survey.capacitor_states) - states_before, set[int]()
        for place in places:
            if hearing[place] & found or told.intersection(tree.below[place]):
                told.add(place)
        places = sorted(told)
    for place in reversed(range(len(survey.areas))):
        if any(tree.has_feed[child] for child in tree.below[place]):
            with suppress(InputError, ConvergenceError):  # the part's own estimate reports it
                downward |= _told_downward(survey, place, coupling, fits.pop(place, None))
    return coupling


def _capacitors_in(survey: PartEstimator, area: Area, below: Boundaries) -> set[str]:
    """Return the keys of a part's own capacitors, and of those below whose states are unknown."""
    keys = {customer.key for customer in area.customers if customer.kind == "capacitor"}
    keys |= {key for boundary in below.values() for key in boundary.switched_var}
    return keys if survey.recipe.passes_voltages else set()


def _note_capacitors_voltage(survey: PartEstimator, flow: PartFlow) -> None:
    """Tell the survey the voltage of each of a part's capacitors, whose Q goes with its square."""
    data = flow.case.data
    for capacitor in (c for c in data.area.customers if c.kind == "capacitor"):
        if flow.port_volt is not None:
            loads = np.array(data.columns_of(capacitor.key)[::2]) // 2
            idle_volt = data.area.supply.v_volt[[phase for phase, _ in capacitor.terminals]]
            level_pu = np.abs(flow.port_volt[:, loads] / idle_volt)
            survey.capacitor_pu[capacitor.key] = level_pu.mean(axis=1)


def _leaf_boundaries(job: Job) -> Boundaries:
    """Return what a part that feeds no other tells the part above."""
    return _told_upward(job.estimator, job.area, {}, job.role.passes_volts)[0]


def _recorded_boundaries(job: Job, fault: ImpedanceError) -> Boundaries:
    """Return the powers of a part whose fit has failed. Its own estimate reports that."""
    return _told_upward(job.estimator, job.area, {}, with_volts=False)[0]


def _told_upward(
    survey: PartEstimator, area: Area, below: Boundaries, with_volts: bool
) -> tuple[Boundaries, Fitted | None]:
    """Return a part's boundaries for the part above, and its fit if it feeds other parts."""
    try:
        case = survey.prepared(area, below, None)
    except InputError:
        case, with_volts = survey.case(*lumped(area, below)), False
    fitted = None
    # One meter says nothing of the lines but through its own current, which the part above fits.
    is_wanted = with_volts or _capacitors_in(survey, area, below)
    if is_wanted and case.layout.adjustable and len(case.data.voltmeters) > 1:
        with suppress(ConvergenceError):
            fitted = (
                _checked_fit(survey, case) if below or case.data.switched_var else _quick_fit(case)
            )
    z_ohm = fitted.fit.z_ohm if fitted else case.layout.grid.z_ohm
    flow = part_flow(fitted.case if fitted else case, z_ohm)
    _note_capacitors_voltage(survey, flow)
    return boundaries_of(flow, with_volts), fitted if below else None


def _setup(case: Case) -> Setup:
    """Return the simplest unknowns that can give the record and correct its R and X."""
    return Setup("transposed" if case.layout.matrix_method == "transposed" else "lle")


def _quick_fit(case: Case) -> Fitted | None:
    """Return a rough fit with the errors of the meters' class, or None with too few steps."""
    if len(steps := thinned(case, case.data.seen_steps, QUICK_STEPS)) < 2:
        return None
    errors, setup = ErrorModel.usual(causes_of(case, case.layout.grid.z_ohm)), _setup(case)
    return Fitted(
        case, steps, setup, solve(setup.problem(case, errors, steps), tolerance=10 * ROUGH)
    )


def _checked_fit(survey: PartEstimator, case: Case) -> Fitted | None:
    """Return a fit with learnt errors and mended boundaries, or None with too few steps."""
    if len(steps := thinned(case, case.data.seen_steps)) < survey.recipe.fewest_steps:
        return None
    checks = [check for check in survey.recipe.checks if check in BOUNDARY_CHECKS]
    fitted = mended(first_fit(case, steps, _setup(case)), checks)
    survey.capacitor_states = {**fitted.case.data.capacitor_states, **survey.capacitor_states}
    return fitted


def _told_downward(
    survey: Survey, place: int, coupling: Coupling, fitted: Fitted | None
) -> Boundaries:
    """Return the boundaries of the parts below. `fitted` is without a voltage from above."""
    area, tree = survey.areas[place], survey.tree
    below, above = coupling.around(area)
    if not area.lines:
        found = implied_at_a_bus(survey.prepared(area, below, above), area, below)
    else:
        if not fitted:
            fitted = _checked_fit(survey, survey.prepared(area, below, above))
        elif (fed := with_feed(fitted.case, above)) is not fitted.case:
            fitted = mended(relearnt_on(fitted, fed), FEEDING_CHECKS)
        found = implied_through_lines(fitted, below) if fitted else {}
    if above:
        found = {key: replace(part, turn=part.turn * above.turn) for key, part in found.items()}
    told = {}
    for child in (survey.areas[k].supply for k in tree.below[place] if tree.has_feed[k]):
        key = draw_key(child, child.draws[0].bus)
        boundary = found.get(key)
        if boundary and child.regulated and not child.section:
            boundary = through_regulator(below[key], boundary)
        if boundary:
            told[key] = boundary
    return told
