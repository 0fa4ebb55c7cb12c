"""Draws the trees of the areas that have no route, and makes them those areas' records."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...checks.grouping import on_one_phase, phaseless
from ...checks.hypothesis import CAUTION, CLEAR
from ...errors import InputError
from ...fitting.routes.phases import groups_of, likeliest_terminals
from ...fitting.routes.resampling import doubt_about, high_drop_volt
from ...fitting.routes.shared import SPANS, Street, Weighted
from ...fitting.routes.trees import JOINT_COST, Tree, first_tree, likeliest_tree
from ...fitting.routes.trees import star as star_tree
from ...fitting.steps import thinned
from ...network.areas import Area
from ...network.tables import Terminal
from ...problem.case import Case
from ..survey import Survey
from ..surveyed import Surveyed
from .lines import Pen, Sketch
from .listed import loose_customers
from .order import in_likeliest_order
from .stars import Star

FEWEST_STEPS = 4 * SPANS
FEWEST_FOR_A_JOINT = 3  # homes; the joint of two is the end of a trunk
SUPPLY_STD = 0.15  # of a supply's recorded drop, which a trunk must exceed twice over
USUAL_PATH_OHM = 0.1  # to a home, where the readings are too few to say


def with_lines_drawn(survey: Survey) -> Survey:
    """Return the survey with a tree in each area that lacks one, before anything is estimated.

    A pole transformer's star waits for `redrawn`: there a home of another transformer would make
    the others look as if they shared a main.
    """
    if not survey.recipe.draws_lines:
        return survey
    pen, areas = Pen(survey.network, not survey.model.holds_matrices), list(survey.areas)
    for place, area in enumerate(areas):
        star = Star.of(area, survey.matches)
        if star and (star.is_bare or (_may_have_joints(star) and not _waits(survey, place))):
            with suppress(InputError):  # the area's own estimate reports it
                areas[place] = _first_drawn(survey, star, pen)
        elif survey.options.mend_topology and (loose := loose_customers(area, survey.matches)):
            areas[place] = pen.with_services(area, loose)
    return survey if areas == survey.areas else survey.with_areas(areas, pen.network)


def redrawn(done: Surveyed) -> Survey:
    """Return the survey with the stars drawn that have waited, and with a new tree wherever the
    estimate has moved or mended a drawn area's homes."""
    survey, moved = (
        done.survey,
        {key for edit in done.edits for key in edit.corrections.reconnections},
    )
    if not survey.recipe.draws_lines:
        return survey
    pen, areas = Pen(survey.network, not survey.model.holds_matrices), list(survey.areas)
    for place, (area, part) in enumerate(zip(survey.areas, done.parts, strict=True)):
        case, star = part.outcome.case, Star.of(area, survey.matches)
        if star is None:
            continue
        if star.is_drawn:
            is_stale = case.is_edited or part.was_mended or _has_traded_homes(star, moved, done)
        else:
            is_stale = _waits(survey, place) and _may_have_joints(star)
        if is_stale:
            areas[place] = _drawn(survey, star, case, pen)
    return survey if areas == survey.areas else survey.with_areas(areas, pen.network)


def _may_have_joints(star: Star) -> bool:
    return len(star.homes) >= FEWEST_FOR_A_JOINT


def _waits(survey: Survey, place: int) -> bool:
    return survey.tree.has_feed[place] and len(survey.areas[place].supply.phases) == 1


def _has_traded_homes(star: Star, moved: set[str], done: Surveyed) -> bool:
    """Return whether a home has come to this area from another, or has left it."""
    left = {
        edit.corrections.reconnections.get(key, ("",))[0] for edit in done.edits for key in moved
    }
    return bool(left & star.area.buses) or any(line.key in moved for line in star.area.lines)


def _first_drawn(survey: Survey, star: Star, pen: Pen) -> Area:
    """Return the star's area with its tree, and its unknown phases in their likeliest order."""
    area = _drawn(survey, star, survey.screened(star.area, {}), pen)
    survey = survey.with_areas(survey.areas, pen.network)
    ordered = in_likeliest_order(survey, area)
    if ordered is area or (other := Star.of(ordered, survey.matches)) is None:
        return area
    return _drawn(survey, other, survey.screened(ordered, {}), pen)


def _drawn(survey: Survey, star: Star, case: Case, pen: Pen) -> Area:
    """Return the star's area with the tree that the readings of `case` support, if there is one."""
    fixed = set(survey.options.fix)
    may_draw = survey.options.mend_topology and not any(ln.key in fixed for ln in star.area.lines)
    street, terminals = _street(star, case)
    if street is None:
        return _undrawn(star, case)
    weighted = Weighted.with_likeliest_cable(street)
    # Only the trunk needs the source to move by itself; no joint may rest on that.
    free = weighted.with_free_source()
    overdispersion = first_tree(free.moments).overdispersion(free)
    tree = likeliest_tree(free.moments, overdispersion)
    whole = Tree(tree.behind, weighted.moments)
    trunk_ohm, least_ohm = _trunk_ohm(whole, weighted.street, overdispersion)
    has_trunk = trunk_ohm > least_ohm
    if not (star.is_drawn or _beats_record(star, tree, has_trunk, overdispersion)):
        return star.area
    if not may_draw:
        recorded = star_tree(weighted.moments).shared_ohm * (not star.is_bare)
        error_volt = high_drop_volt(weighted.street, whole.shared_ohm - recorded)
        return replace(star.area, route_error_volt=error_volt)
    doubt = doubt_about(tree, free, overdispersion)
    kept = tree.is_main | (tree.behind.sum(axis=1) == 1) | has_trunk
    sketch = Sketch(
        tree.behind[kept], whole.r_ohm[kept], doubt.support[kept], weighted.street.x_over_r
    )
    # A pole transformer's own doubt covers a trunk that was left out.
    missed_ohm = max(trunk_ohm + 4 * least_ohm, 0) * (
        not has_trunk and len(street.supply.phases) == 3
    )
    missed_volt = high_drop_volt(weighted.street, np.full_like(tree.shared_ohm, missed_ohm))
    error_volt = float(np.hypot(doubt.error_volt, missed_volt))
    return replace(pen.with_tree(star, sketch, terminals), route_error_volt=error_volt)


def _street(star: Star, case: Case) -> tuple[Street | None, dict[int, Terminal]]:
    """Return the readings by home, and the terminals found for the single-phase homes.

    There is no street where the readings are too few.
    """
    steps = thinned(case, case.data.seen_steps)
    if len(steps) < FEWEST_STEPS:
        return None, {}
    if case.data.voltmeters == case.recorded.voltmeters:  # a wrong route sets sound meters aside
        is_lost = np.isnan(case.data.volts).all(axis=0)
        case = case.with_data(
            replace(case.data, volts=np.where(is_lost, case.recorded.volts, case.data.volts))
        )
    if keys := phaseless(case.data):
        single = case.with_data(on_one_phase(case.data, keys))
        if len(keys) > FEWEST_FOR_A_JOINT and groups_of(single.data.volts[steps])[1]:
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


def _undrawn(star: Star, case: Case) -> Area:
    """Return the area as it is, with the error of usual lines if it has none."""
    if not star.is_bare or len(star.homes) < 2:
        return star.area
    peak_amp = np.percentile(np.abs(case.power), 99) / star.area.supply.nominal_volt
    return replace(star.area, route_error_volt=float(2 * USUAL_PATH_OHM * peak_amp))


def _trunk_ohm(tree: Tree, street: Street, overdispersion: float) -> tuple[float, float]:
    """Return the resistance that all homes share beyond the supply's, and the least that is drawn.

    Most streets begin with a main, and all its homes feel the lack of it. Most pole transformers
    have their first homes on the pole, and are as often of another size.
    """
    trunk, supply_ohm = tree.behind.sum(axis=1).argmax(), street.supply.z_ohm.diagonal().max()
    variance = overdispersion * tree.covariance[trunk, trunk]
    if len(street.supply.phases) == 3 and street.homes > 1:
        return float(tree.r_ohm[trunk]), float(np.sqrt(variance) / 2)
    # A home's usual Q turns about a third of the supply's reactance into a drop.
    variance += (SUPPLY_STD * (supply_ohm.real + supply_ohm.imag / 3)) ** 2
    return float(tree.r_ohm[trunk]), float(2 * np.sqrt(variance))


def _beats_record(star: Star, tree: Tree, has_trunk: bool, overdispersion: float) -> bool:
    """Return whether the tree is clearly better than the star, or than no lines at all."""
    if any(customer.listing for home in star.homes for customer in home.customers):
        return True  # the list says that they are homes, and a home has a service
    if len(star.homes) == 1:  # a large customer may well sit at its own transformer
        return has_trunk and len(star.homes[0].customers[0].terminals) == 1
    gain = tree.log_likelihood - (0 if star.is_bare else star_tree(tree.moments).log_likelihood)
    unknowns = tree.is_main.sum() * JOINT_COST + star.is_bare * len(star.homes)
    return bool(gain / overdispersion - unknowns > CAUTION * CLEAR)
