"""Draws the trees of the areas that have no route, and makes them those areas' records."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from ...checks.grouping import customers_without_phase, on_one_phase
from ...checks.hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION
from ...errors import ImpedanceError, InputError
from ...fitting.routes.phases import cluster_into_phases, likeliest_terminals
from ...fitting.routes.resampling import bootstrap_tree, p99_drop_volt
from ...fitting.routes.shared import SPANS, Street, WeightedStreet
from ...fitting.routes.trees import JOINT_COST, Tree, first_tree, likeliest_tree
from ...fitting.routes.trees import star as star_tree
from ...fitting.steps import sample_steps
from ...network.areas import Area
from ...network.tables import Terminal
from ...problem.case import Case
from ...problem.options import Options
from ..parts.estimator import Job
from ..parts.parallel import Work
from ..survey import Survey
from ..surveyed import EstimatedSurvey
from .lines import LineBuilder, Sketch
from .listed import customers_without_service
from .phase_order import with_likeliest_phase_order
from .stars import Star

# The tree is tested by resampling spans of time, and each needs a few steps.
MIN_STEPS = 4 * SPANS
MIN_HOMES_FOR_JOINT = 3  # homes; the joint of two is the end of a trunk
# Relative, of a supply's recorded drop: the transformer may be of another size. A trunk must exceed
# this twice over.
SUPPLY_STD = 0.15
# Assumed to a home where the readings are too few: a service and over 100 m of a usual main.
USUAL_PATH_OHM = 0.1


class _Route(NamedTuple):
    """What the readings say of an area's unknown lines. By default the area stays as it is."""

    error_volt: float | None = None  # bounds the voltage error from the uncertain topology
    sketch: Sketch | None = None  # the tree that replaces the area's lines
    terminals: Mapping[int, Terminal] = {}  # of the single-phase homes, by index

    def applied_to(self, star: Star, builder: LineBuilder) -> Area:
        """Return `star.area` with these lines, and with this bound as its `route_error_volt`."""
        area = builder.with_tree(star, self.sketch, self.terminals) if self.sketch else star.area
        return area if self.error_volt is None else replace(area, route_error_volt=self.error_volt)


@dataclass(frozen=True, eq=False)
class _RouteJob(Job):
    """The job of inferring one area's lines from its corrected readings."""

    star: Star
    case: Case


def with_lines_drawn(survey: Survey) -> Survey:
    """Return the survey with a tree of lines inferred from the readings in areas without mains.

    Those are areas with a home straight at the busbar, or with three or more homes that are each
    one line from it. Elsewhere, customers from the meter list get a service line. The second kind
    waits for `with_lines_redrawn` behind a single-phase transformer with metered neighbours, where
    a misplaced home could fake a shared main. The options or the preset may forbid all this.
    """
    if not survey.recipe.draws_lines:
        return survey
    builder, areas = (
        LineBuilder(survey.network, not survey.model.holds_matrices),
        list(survey.areas),
    )
    for place, area in enumerate(areas):
        star = Star.of(area, survey.matches)
        if star and (
            star.is_bare or (_may_have_joints(star) and not _is_drawing_deferred(survey, place))
        ):
            with suppress(InputError):  # the area's estimate reports it
                areas[place] = _draw_tree_and_phases(survey, star, builder)
        elif survey.options.mend_topology and (
            loose := customers_without_service(area, survey.matches)
        ):
            areas[place] = builder.with_services(area, loose)
    return survey if areas == survey.areas else survey.with_areas(areas, builder.network)


def with_lines_redrawn(estimates: EstimatedSurvey, work: Work) -> Survey:
    """Return the survey with line topologies inferred from the readings after a first estimate.

    That is done in the areas for which this was put off, and anew in areas with inferred lines
    whose homes the estimate has moved or corrected. Returns the same survey object if nothing
    changes.
    """
    survey, moved = (
        estimates.survey,
        {key for edit in estimates.edits for key in edit.corrections.reconnections},
    )
    if not survey.recipe.draws_lines:
        return survey
    stars: dict[int, Star] = {}
    for place, (area, part) in enumerate(zip(survey.areas, estimates.parts, strict=True)):
        case, star = part.outcome.case, Star.of(area, survey.matches)
        if star is None:
            continue
        if star.is_drawn:
            is_stale = (
                case.is_edited
                or part.has_corrected_meters
                or _has_traded_homes(star, moved, estimates)
            )
        else:
            is_stale = _is_drawing_deferred(survey, place) and _may_have_joints(star)
        if is_stale:
            stars[place] = star

    def job_of(place: int) -> _RouteJob:
        """Return the job that infers the lines of the area at index `place` from its readings."""
        case = estimates.parts[place].outcome.case
        return _RouteJob(**vars(survey.job(place, {}, None)), star=stars[place], case=case)

    stale = {place: survey.areas[place] for place in stars}
    work.begin("inferring the lines", len(stale))
    builder, areas = LineBuilder(survey.network, not survey.model.holds_matrices), [*survey.areas]
    for place, route in work.run_each(_route_of_job, stale, job_of, _raise_fault).items():
        areas[place] = route.applied_to(stars[place], builder)
    return survey if areas == survey.areas else survey.with_areas(areas, builder.network)


def _may_have_joints(star: Star) -> bool:
    """Return whether an area has enough homes for the readings to reveal a branching line."""
    return len(star.homes) >= MIN_HOMES_FOR_JOINT


def _is_drawing_deferred(survey: Survey, place: int) -> bool:
    """Return whether inferring an area's line topology must wait until misplaced homes are moved.

    That holds for a single-phase transformer whose primary voltage can be estimated from meters
    outside the area. `place` is the area's index.
    """
    return survey.tree.has_feed[place] and len(survey.areas[place].supply.phases) == 1


def _has_traded_homes(star: Star, moved: set[str], estimates: EstimatedSurvey) -> bool:
    """Return whether an edit has moved a home into or out of the area `star.area`.

    `moved` holds the keys of all service lines that were reconnected between areas.
    """
    left = {
        edit.corrections.reconnections.get(key, ("",))[0]
        for edit in estimates.edits
        for key in moved
    }
    return bool(left & star.area.buses) or any(line.key in moved for line in star.area.lines)


def _draw_tree_and_phases(survey: Survey, star: Star, builder: LineBuilder) -> Area:
    """Return an area with its line topology and its homes' unknown phases inferred from readings.

    If another order of the phases fits better, the topology is inferred a second time with it.
    """
    area = _infer_route(star, survey.screened_case(star.area, {}), survey.options).applied_to(
        star, builder
    )
    survey = survey.with_areas(survey.areas, builder.network)
    ordered = with_likeliest_phase_order(survey, area)
    if ordered is area or (other := Star.of(ordered, survey.matches)) is None:
        return area
    route = _infer_route(other, survey.screened_case(ordered, {}), survey.options)
    return route.applied_to(other, builder)


def _route_of_job(job: _RouteJob) -> _Route:
    """Return the lines that a job's readings show, for `Work.run_each`."""
    return _infer_route(job.star, job.case, job.estimator.options)


def _raise_fault(job: _RouteJob, fault: ImpedanceError) -> NoReturn:
    """Raise a failed job's error, since lines that stayed unchecked would pass for confirmed."""
    raise fault


def _infer_route(star: Star, case: Case, options: Options) -> _Route:
    """Return a radial tree of lines for `star.area`, inferred from the readings, and its error.

    The area stays unchanged if the tree is not clearly better than the user's lines. It also keeps
    its lines if the readings are too few or the options forbid the change, but may then get a bound
    on the error.
    """
    fixed = set(options.fix)
    may_draw = options.mend_topology and not any(ln.key in fixed for ln in star.area.lines)
    street, terminals = _readings_by_home(star, case)
    if street is None:
        return _Route(_usual_route_error_volt(star, case))
    weighted = WeightedStreet.with_likeliest_cable(street)
    # Only the trunk needs the source to be independent of demand; no joint may rest on that.
    free = weighted.with_free_source()
    overdispersion = first_tree(free.moments).overdispersion(free)
    tree = likeliest_tree(free.moments, overdispersion)
    whole = Tree(tree.behind, weighted.moments)
    trunk_ohm, threshold_ohm = _trunk_ohm(whole, weighted.street, overdispersion)
    has_trunk = trunk_ohm > threshold_ohm
    if not (star.is_drawn or _beats_record(star, tree, has_trunk, overdispersion)):
        return _Route()
    if not may_draw:
        recorded = star_tree(weighted.moments).shared_ohm * (not star.is_bare)
        return _Route(p99_drop_volt(weighted.street, whole.shared_ohm - recorded))
    doubt = bootstrap_tree(tree, free, overdispersion)
    kept = tree.is_main | (tree.behind.sum(axis=1) == 1) | has_trunk
    sketch = Sketch(
        tree.behind[kept], whole.r_ohm[kept], doubt.support[kept], weighted.street.x_over_r
    )
    # A trunk that was left out may be two standard deviations (four thresholds) larger than it
    # seems. For a pole transformer, the error stated for its impedance covers that.
    missed_ohm = max(trunk_ohm + 4 * threshold_ohm, 0) * (
        not has_trunk and len(street.supply.phases) == 3
    )
    missed_volt = p99_drop_volt(weighted.street, np.full_like(tree.shared_ohm, missed_ohm))
    return _Route(float(np.hypot(doubt.error_volt, missed_volt)), sketch, terminals)


def _readings_by_home(star: Star, case: Case) -> tuple[Street | None, dict[int, Terminal]]:
    """Return an area's readings arranged by home, and each single-phase home's conductor pair.

    The pairs are keyed by home index. They are inferred from the voltages, unless the area's lines
    were inferred before; then the present ones are kept. Returns (None, {}) if there are too few
    time steps, or no home has a voltmeter.
    """
    steps = sample_steps(case, case.data.voltage_steps)
    if len(steps) < MIN_STEPS:
        return None, {}
    if case.data.voltmeters == case.recorded.voltmeters:  # a wrong route sets sound meters aside
        is_lost = np.isnan(case.data.volts).all(axis=0)
        case = case.with_data(
            replace(case.data, volts=np.where(is_lost, case.recorded.volts, case.data.volts))
        )
    if keys := customers_without_phase(case.data):
        single = case.with_data(on_one_phase(case.data, keys))
        if len(keys) > MIN_HOMES_FOR_JOINT and cluster_into_phases(single.data.volts[steps])[1]:
            case = replace(single, unphased=keys)
    street = Street.of(case, steps, star.home_of(case.data), case.data.volts[steps])
    if not (street.row_home >= 0).any():
        return None, {}
    is_given = {
        k: all(customer.phase_known for customer in home.customers)
        for k, home in enumerate(star.homes)
        if len({t for t, h in zip(street.load_terminal, street.load_home, strict=True) if h == k})
        == 1
        if (street.row_home == k).sum() == 1
    }
    if star.is_drawn:  # the estimator has judged the phases since, with a better model
        return street, {k: street.row_terminal[list(street.row_home).index(k)] for k in is_given}
    terminals = likeliest_terminals(street, is_given)
    return street.with_terminals(terminals), terminals


def _usual_route_error_volt(star: Star, case: Case) -> float | None:
    """Return a default bound on the voltage error of an area whose lines are unknown.

    It is the drop of a home's peak current in typical lines. It is None unless the area has several
    homes, and some lack a service line.
    """
    if not star.is_bare or len(star.homes) < 2:
        return None
    peak_amp = np.percentile(np.abs(case.power), 99) / star.area.supply.nominal_volt
    return float(2 * USUAL_PATH_OHM * peak_amp)


def _trunk_ohm(tree: Tree, street: Street, overdispersion: float) -> tuple[float, float]:
    """Return the resistance of the line that all homes share, and the threshold for modelling it.

    Both are in ohms, and exclude the supply's impedance. The threshold is half the resistance's
    standard deviation in a three-phase network with several homes, since most begin with a main.
    Otherwise it is two standard deviations, including the transformer's uncertainty: most pole
    transformers have their first homes on the pole, and are as often of another size.
    """
    trunk, supply_ohm = tree.behind.sum(axis=1).argmax(), street.supply.z_ohm.diagonal().max()
    variance = overdispersion * tree.covariance[trunk, trunk]
    if len(street.supply.phases) == 3 and street.homes > 1:
        return float(tree.r_ohm[trunk]), float(np.sqrt(variance) / 2)
    # A home's usual Q turns about a third of the supply's reactance into a drop.
    variance += (SUPPLY_STD * (supply_ohm.real + supply_ohm.imag / 3)) ** 2
    return float(tree.r_ohm[trunk]), float(2 * np.sqrt(variance))


def _beats_record(star: Star, tree: Tree, has_trunk: bool, overdispersion: float) -> bool:
    """Return whether an inferred tree of lines fits clearly better than the user's model.

    That model has one line from the busbar to each home, or none. The answer is always True if a
    home comes from the meter list. A lone home needs `has_trunk`, a significant line resistance,
    and must be single-phase.
    """
    if any(customer.listing for home in star.homes for customer in home.customers):
        return True  # the list says that they are homes, and a home has a service
    if len(star.homes) == 1:  # a large customer may well have a transformer to itself
        return has_trunk and len(star.homes[0].customers[0].terminals) == 1
    gain = tree.log_likelihood - (0 if star.is_bare else star_tree(tree.moments).log_likelihood)
    unknowns = tree.is_main.sum() * JOINT_COST + star.is_bare * len(star.homes)
    return bool(gain / overdispersion - unknowns > OVERDISPERSION * LOG_ODDS_TO_ACCEPT)
