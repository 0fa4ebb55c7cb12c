"""The presets, as data: what is checked and what is solved. No stage asks which preset it runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .checks.clocks import wrong_clocks
from .checks.feeding.capacitors import switched_capacitors
from .checks.feeding.parts_below import wrong_boundary_voltages
from .checks.feeding.transformers import wrong_transformer
from .checks.grouping import regrouped_phases
from .checks.harmonics import harmonics_in_q
from .checks.hypothesis import Check
from .checks.instants import meters_sampling_apart
from .checks.other_feeder import meters_on_other_feeders
from .checks.phases import wrong_phases
from .checks.power_factor import wrong_power_factor
from .checks.sampling import voltages_out_of_step
from .checks.screens.plain import without_plain_faults
from .checks.screens.plausibility import with_checked_flows, without_absurd_powers
from .checks.screens.unmeasured import with_filled_q_marked, without_clipped_export
from .checks.signs import reversed_meters, reversed_q, unsigned_meters
from .checks.topology.connections import moved_services
from .checks.topology.failed_joints import changed_joints
from .checks.topology.hidden import hidden_demand, with_current_between_busbars
from .checks.topology.routes import wrong_routes
from .checks.topology.since_previous import joints_changed_since
from .checks.topology.switches import wrong_switches
from .fitting.candidates import Choice, choose_by_prediction, choose_learnt
from .fitting.final import learnt_problem, papers_problem, solve_learnt, solve_papers
from .fitting.fitted import Fitted
from .problem.case import Case
from .problem.options import Options
from .problem.problem import Solution

METER_CHECKS = (
    voltages_out_of_step,
    meters_sampling_apart,
    wrong_clocks,
    reversed_meters,
    reversed_q,
    unsigned_meters,
    harmonics_in_q,
    meters_on_other_feeders,
    wrong_power_factor,
)
FEEDING_CHECKS = (wrong_boundary_voltages, switched_capacitors, wrong_transformer)
PHASE_CHECKS = (wrong_phases, regrouped_phases)
TOPOLOGY_CHECKS = (wrong_switches, wrong_routes)
# These report even where nothing may be moved.
OTHER_CHECKS = (hidden_demand, moved_services, changed_joints, joints_changed_since)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The screens, checks, limits and solvers that make up one preset of the estimation."""

    screens: tuple[Callable[[Case], Case], ...]  # before any fit
    sets_outliers_aside: bool
    checks: tuple[Check, ...]
    source_without_head_meter: str | None  # in place of the user's
    min_steps: int  # with a voltage; an area with fewer is not estimated
    min_information: float  # relative to the record's; a segment with less stays as recorded
    choose: Callable[[Fitted], Choice]  # the fit to deliver, given the best learnt one
    pose: Callable[[Fitted, np.ndarray], Any]  # the final problem, for a fit's method and steps
    solve: Callable[[Fitted, np.ndarray, str], Solution]  # that problem, by an engine
    keeps_a_good_record: bool  # or else delivers the correction even if it is no better
    passes_voltages: bool  # whether the parts of a circuit tell each other more than their powers
    draws_lines: bool  # whether an area with no route is given one
    largest_section: int | None  # in customers' terminals; None keeps every area whole


PAPER = Recipe(
    screens=(with_checked_flows,),
    sets_outliers_aside=False,
    checks=(),
    source_without_head_meter="fixed",  # the paper's source is stiff and known
    min_steps=2,  # a fit works on changes between steps
    min_information=1e-6,  # the paper estimates every segment that the readings see at all
    choose=choose_learnt,
    pose=papers_problem,
    solve=solve_papers,
    keeps_a_good_record=False,
    passes_voltages=False,
    draws_lines=False,
    largest_section=None,
)


DEFAULT = Recipe(
    screens=(
        without_plain_faults,
        without_absurd_powers,
        without_clipped_export,
        with_filled_q_marked,
        with_checked_flows,
        with_current_between_busbars,
    ),
    sets_outliers_aside=True,
    checks=FEEDING_CHECKS + METER_CHECKS + PHASE_CHECKS + TOPOLOGY_CHECKS + OTHER_CHECKS,
    source_without_head_meter=None,
    min_steps=10,  # so that the held-out fifth has two steps
    min_information=0.05,  # with less, a fit would only return the prior
    choose=choose_by_prediction,
    pose=learnt_problem,
    solve=solve_learnt,
    keeps_a_good_record=True,
    passes_voltages=True,
    draws_lines=True,
    largest_section=200,  # beyond, the dense algebra costs more than all that is done per area
)
# For the voltages at a part's boundaries, the network need not be searched.
BOUNDARY_CHECKS = (*FEEDING_CHECKS, voltages_out_of_step, reversed_meters, *PHASE_CHECKS)
# For a trial of other connections, no meter may be set aside.
TRIAL_CHECKS = (*FEEDING_CHECKS, voltages_out_of_step, wrong_phases, moved_services)


def recipe_for(options: Options) -> Recipe:
    """Return the fault checks, limits and solvers that the estimation uses for these options.

    The "paper" preset has a fixed set, without fault checks. The default preset drops the checks of
    phases or of topology if the options turn these off.
    """
    if options.preset == "paper":
        return PAPER
    unwanted = PHASE_CHECKS * (not options.identify_phases)
    unwanted += TOPOLOGY_CHECKS * (not options.mend_topology)
    return replace(
        DEFAULT, checks=tuple(check for check in DEFAULT.checks if check not in unwanted)
    )
