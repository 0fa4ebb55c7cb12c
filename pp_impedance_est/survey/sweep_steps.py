"""What one part does in the upward and in the downward sweep of `coupling`, on a worker."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..checks.judge import apply_accepted_edits
from ..engines.native.solver import solve
from ..errors import ConvergenceError, InputError
from ..fitting.fitted import ROUGH_TOLERANCE, Fitted, Setup, first_fit, refit, refit_edited_case
from ..fitting.steps import sample_steps
from ..meters.bound.boundary import Boundaries
from ..network.areas import Area
from ..problem.case import Case
from ..problem.errors.causes import causes_of
from ..problem.errors.covariance import ErrorModel
from ..recipes import BOUNDARY_CHECKS, FEEDING_CHECKS
from .boundaries.downward import implied_at_a_bus, implied_through_lines
from .boundaries.readings import merge_parts_below, with_feed
from .boundaries.upward import PartFlow, boundaries_of, part_flow
from .parts.estimator import Job, PartEstimator

QUICK_STEPS = 512  # a part's lines are known well enough from these for the voltage that it implies
# Wrong lines put an error into a part's implied voltage that follows its power. Among so many
# parts, the others show that error, and the lines need no fit. Among a dozen, the errors that all
# share would pass for some 5% of their transformers' impedance.
MIN_SIBLINGS_UNFITTED = 60


@dataclass(frozen=True, eq=False)
class SweepJob(Job):
    """One part's job in a sweep, with its fit from the upward sweep once there is one."""

    fitted: Fitted | None


class Upward(NamedTuple):
    """What the upward sweep finds in one part."""

    boundaries: Boundaries
    fitted: Fitted | None  # of its lines, for reuse; None unless it feeds other parts
    capacitor_states: Mapping[str, np.ndarray]
    capacitor_pu: Mapping[str, np.ndarray]


def capacitors_in(survey: PartEstimator, area: Area, below: Boundaries) -> set[str]:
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


def power_only(job: Job) -> Upward:
    """Return only the power that a subnetwork draws, where its readings cannot be fitted."""
    case = job.estimator.case(*merge_parts_below(job.area, job.below))
    return Upward(boundaries_of(part_flow(case, case.layout.grid.z_ohm), False), None, {}, {})


def upward_step(job: SweepJob) -> Upward:
    """Return the power that a subnetwork draws, and its supply voltage estimated from its meters.

    The voltage is left out unless the feeding network needs it. A fit that comes with the job is
    only updated for the capacitors that have been resolved since.
    """
    estimator, area, below, fitted = job.estimator, job.area, job.below, job.fitted
    try:
        if fitted:
            case = fitted.case.with_data(estimator.with_known_capacitors(fitted.case.data))
        else:
            case = estimator.prepared_case(area, below, None)
    except InputError:  # the subnetwork's full estimate reports it
        return power_only(job)
    # A lone meter shows the lines only by the drop of its current, which the part above fits.
    is_wanted = job.role.passes_volts or capacitors_in(estimator, area, below)
    if is_wanted and case.layout.adjustable and len(case.data.voltmeters) > 1:
        try:
            if fitted:
                fitted = refit_edited_case(fitted, case)
            elif below or case.data.switched_var:
                fitted = _checked_fit(estimator, case)
            elif job.role.siblings_read < MIN_SIBLINGS_UNFITTED:
                fitted = _quick_fit(case)
        except ConvergenceError:
            fitted = None
    z_ohm = fitted.fit.z_ohm if fitted else case.layout.grid.z_ohm
    flow = part_flow(fitted.case if fitted else case, z_ohm)
    level_pu = _capacitor_voltages_pu(flow)
    if fitted and (rescaled := _with_capacitors_at_their_voltage(fitted, case, level_pu)):
        fitted, flow = rescaled, part_flow(rescaled.case, rescaled.fit.z_ohm)
    boundaries = boundaries_of(flow, job.role.passes_volts)
    states = fitted.case.data.capacitor_states if fitted else {}
    return Upward(
        boundaries, fitted.without_caches() if fitted and below else None, states, level_pu
    )


def _with_capacitors_at_their_voltage(
    fitted: Fitted, before: Case, level_pu: Mapping[str, np.ndarray]
) -> Fitted | None:
    """Refit with the Q of each newly resolved capacitor scaled by the square of its voltage.

    The checks have set those that were unresolved in `before` to their rated Q. `level_pu` holds
    their voltages by step. Returns None if there is no such capacitor, or if the fit diverges.
    """
    data, rated_var = fitted.case.data, before.data.switched_var
    if not (keys := [key for key in rated_var if key in data.capacitor_states and key in level_pu]):
        return None
    power = data.power.copy()
    for key in keys:
        more = data.capacitor_states[key] * (level_pu[key] ** 2 - 1)
        power[:, 1 : 2 * len(rated_var[key]) : 2] += np.outer(more, rated_var[key])
    try:
        return refit(fitted, fitted.case.with_data(replace(data, power=power)))
    except ConvergenceError:
        return None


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


def downward_step(job: SweepJob) -> Boundaries:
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
