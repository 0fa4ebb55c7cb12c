"""A joint that goes bad during the period, or is mended: a step in one conductor's resistance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...engines.native.solver import Fit
from ...fitting.fitted import Fitted, state_on
from ...fitting.residuals.regressors import Regression, regress
from ...network.circuit import power_flow
from ...network.tables import NEUTRAL, Line
from ...problem.case import Case
from ...problem.errors.causes import guess_gain
from ...problem.events import Event, joint_pattern
from ..hypothesis import CLEAR, Clues, Hypothesis, Proof
from .scan import LOCAL_BANDS, TIMES, scanned, step_scores

ODDS_OF_NO_CHANGE = 100.0  # against all places and times together
FEWEST_STEPS = 96
# One cable may warm by ten degrees more than the rest, which adds 4%; a smaller step is no fault.
LEAST_SHARE_OF_PATH = 0.04
MOST_PLACES = 10  # that are compared closely
MOST_NEW_SPLITS = 2  # more homes than this do not get a new appliance in the same hour
IN_THE_STRETCH = 5.0  # log likelihood within which a place cannot be ruled out
HISTORY_SPANS = 28

Place = tuple[int, int]  # segment and conductor


def changed_joints(clues: Clues) -> Iterator[Hypothesis]:
    fitted = clues.fitted
    if len(fitted.steps) < FEWEST_STEPS or not len(clues.fit.theta):
        return
    joints = [event for event in clues.case.events if event.kind == "joint" and event.step]
    for event in joints:
        sharper, gain = _sharpened(fitted, event)
        if gain > CLEAR or not event.history:
            edit = partial(_with_event, sharper, event)
            yield Hypothesis("changes", "sharper", edit, np.inf, 0, Proof.REFINEMENT)
            return
    gains, rises, dispersion = scanned(clues.fit)
    odds = gains / dispersion
    time, *_ = best = np.unravel_index(odds.argmax(), odds.shape)
    # Neighbouring times and places share the credit, so the search costs less than their count.
    tried = odds[odds > 0]
    if not len(tried):
        return
    against = np.log(ODDS_OF_NO_CHANGE * len(tried) / np.exp(tried - odds[best]).sum())
    if odds[best] < against:
        return
    ranked = np.argsort(-odds[time].ravel())[:MOST_PLACES]
    places = [(int(k // 4), int(k % 4)) for k in ranked if gains[time].flat[k] > 0]
    rose = bool(rises[time][places[0]])
    step = _first_date(fitted, places[0], int(time))
    found = _best_place(fitted, places, _span(fitted.case, step, rose), None)
    if found is None:
        return
    (segment, conductor), size_ohm, std_ohm, score, _ = found
    grid = fitted.case.layout.grid
    path_ohm = (
        clues.fit.z_ohm.real.max(axis=(1, 2))[1:] @ grid.on_path[1:, grid.segments[segment].to_bus]
    )
    caution = float(dispersion[best])
    if size_ohm > LEAST_SHARE_OF_PATH * path_ohm and score / caution > CLEAR:
        event = joint_event(
            fitted, [(segment, conductor)], step, size_ohm if rose else -size_ohm, std_ohm
        )
        edit = partial(_with_event, event, None)
        score = max(score, float(gains[best]))
        yield Hypothesis(
            "changes", f"joint {segment}", edit, score, against, Proof.PREDICTION, caution=caution
        )


def _span(case: Case, step: int, rose: bool) -> np.ndarray:
    """By step of the period: whether the joint has its extra resistance."""
    return (np.arange(len(case.data.times)) >= step) == rose


def joint_ohm(case: Case, place: Place) -> np.ndarray:
    """Return [segment, 3, 3]: what one ohm at this place adds to the matrices."""
    grid = case.layout.grid
    change_ohm = np.zeros((len(grid.segments), 3, 3), complex)
    change_ohm[place[0]] = joint_pattern(place[1], grid.segments[place[0]].phases)
    return change_ohm


def _best_place(
    fitted: Fitted, places: list[Place], span: np.ndarray, present: Event | None
) -> tuple[Place, float, float, float, list[Place]] | None:
    """The place, its ohms and their deviation, its gain, and all places that fit nearly as well.

    The `present` event is taken back first. At the same time all lines may warm or cool, and a
    home with a totals meter may share its demand between the phases in a new way.
    """
    fit, case, during = fitted.fit, fitted.case, span[fitted.steps, None]
    matrix, jacobian = fit.problem.scales.matrix, fit.jacobian
    lines_ohm = fit.z_ohm.real * (np.arange(len(fit.z_ohm)) > 0)[:, None, None] + 0j
    changes = [*(joint_ohm(case, place) for place in places), lines_ohm]
    regressors = [matrix @ (jacobian.steps_moved(change) * during) for change in changes]
    regressors += _new_splits(fitted, during, regressors[0])
    rivals = list(range(len(places), len(regressors)))
    if present is not None:
        effect = np.zeros_like(fit.state.residual)
        effect[:, : fit.problem.rows.voltages] = np.asarray(present.effect_volt)[fitted.steps]
        regressors.append(matrix @ effect)
    found = regress(fit, regressors)
    lost = 0.0
    if present is not None:
        lost = found.pull[-1] + found.information[-1, -1] / 2
        found = Regression(found.pull + found.information[-1], found.information, found.theta_shift)
    sound = found.only(rivals)
    joints = [found.only([k, *rivals]) for k in range(len(places))]
    gains = np.array([one.gain(one.sizes) if one.sizes[0] > 0 else -np.inf for one in joints])
    best = int(gains.argmax())
    if not np.isfinite(gains[best]):
        return None
    near = [places[k] for k in np.argsort(-gains) if gains[k] > gains[best] - IN_THE_STRETCH]
    gain = gains[best] - (lost if present else sound.gain(sound.sizes))
    return places[best], joints[best].sizes[0], np.sqrt(joints[best].covariance[0, 0]), gain, near


def _new_splits(fitted: Fitted, during: np.ndarray, joint: np.ndarray) -> list[np.ndarray]:
    """Return the regressors of a new split of a total between its phases, `during` some steps.

    They are those of the totals meters whose new split looks most like the regressor `joint`.
    """
    case, problem = fitted.case, fitted.fit.problem
    scales, whitening = problem.scales, problem.mean_whitening
    loads = [k for k, load in enumerate(case.data.loads) if load.share < 1 and load.meter]
    if not loads:
        return []
    gain = guess_gain(case, problem.errors.causes.power_gain)[:, ::2][:, loads]
    p_w = scales.matrix @ (problem.s_va.real[:, loads] * during)
    weighted = scales.times(whitening.transpose(0, 2, 1), scales.times(whitening, joint))
    information = (scales.band_sums(p_w**2) * ((whitening @ gain) ** 2).sum(axis=1)).sum(axis=0)
    likeness = (weighted @ gain * p_w).sum(axis=0) ** 2 / (information + 1e-300)
    keys = [case.data.loads[k].key for k in loads]
    likeliest = list(dict.fromkeys(keys[k] for k in np.argsort(-likeness)))[:MOST_NEW_SPLITS]
    return [np.outer(p_w[:, k], gain[:, k]) for k, key in enumerate(keys) if key in likeliest]


def joint_event(
    fitted: Fitted, places: list[Place], step: int, size_ohm: float, std_ohm: float
) -> Event:
    """Its effect on the voltages is the difference of two power flows."""
    case, fit = fitted.case, fitted.fit
    circuit = case.layout.circuit
    during = _span(case, step, size_ohm > 0)
    source_pu = np.array(
        [np.interp(np.flatnonzero(during), fitted.steps, by_step) for by_step in fit.source_pu.T]
    ).T
    supply, s_va = circuit.grid.supply, np.ascontiguousarray(case.power[during]).view(complex)
    bad, sound = (
        np.abs(
            power_flow(
                circuit.response(z_ohm), s_va, source_pu * supply.v_volt, 1e-7 * supply.nominal_volt
            )[0]
        )
        for z_ohm in (fit.z_ohm + abs(size_ohm) * joint_ohm(case, places[0]), fit.z_ohm)
    )
    effect_volt = np.zeros(case.data.volts.shape)
    effect_volt[during] = (bad - sound)[:, case.layout.rows.port]
    return Event(
        "joint", step, lines_of(case, places), places[0][1], size_ohm, std_ohm, effect_volt
    )


def lines_of(case: Case, places: list[Place]) -> tuple[Line, ...]:
    """Return the lines of these places in their order, and of each the adjustable ones first."""
    segments = [case.layout.grid.segments[k] for k, _ in places]
    return tuple(dict.fromkeys(line for one in segments for line in (*one.free_lines, *one.lines)))


def _sharpened(fitted: Fitted, event: Event) -> tuple[Event, float]:
    """The same event, placed and dated again now that the error model no longer absorbs it."""
    case, segments = fitted.case, fitted.case.layout.grid.segments
    here = next(
        (
            k
            for k, own in enumerate(segments)
            if any(ln.key == event.lines[0].key for ln in own.lines)
        ),
        None,
    )
    if here is None or event.conductor is None:
        return replace(event, history=((event.step, 0.0, 0.0),)), 0.0
    place, rose = (here, event.conductor), event.size_ohm > 0
    step = _dated(fitted, event, place)
    found = _best_place(fitted, similar_places(fitted, place), _span(case, step, rose), event)
    if found is None:
        return replace(event, history=_history(fitted, event, place)), 0.0
    _, size_ohm, std_ohm, gain, near = found
    sharper = joint_event(fitted, near, step, size_ohm if rose else -size_ohm, std_ohm)
    return replace(sharper, history=_history(fitted, event, place)), gain


def similar_places(fitted: Fitted, place: Place) -> list[Place]:
    """The places that would move the readings most like this one."""
    fit, grid = fitted.fit, fitted.case.layout.grid
    shares = (
        np.abs(fit.jacobian.reach[:, :3]).sum(axis=1)
        if place[1] == NEUTRAL
        else np.abs(fit.jacobian.reach[:, place[1]])
    )
    apart = np.abs(shares - shares[place[0]]).sum(axis=1)
    apart[[not segment.free_lines for segment in grid.segments]] = np.inf
    ranked = [
        k
        for k in np.argsort(apart, kind="stable")[: 2 * MOST_PLACES].tolist()
        if np.isfinite(apart[k])
    ]
    others = [(place[0], c) for c in (*grid.segments[place[0]].phases, NEUTRAL) if c != place[1]]
    near = [(k, place[1]) for k in ranked if place[1] in (*grid.segments[k].phases, NEUTRAL)]
    return list(dict.fromkeys([place, *near, *others * (len(grid.segments[place[0]].phases) > 1)]))


def _per_step(fit: Fit, case: Case, place: Place, spans: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """By step: the gradient and the information of one more ohm at this place.

    With `spans`, only the swings within each of so many spans count, and no drifting offset.
    """
    scales, errors = fit.problem.scales, fit.problem.errors
    moved = fit.jacobian.steps_moved(joint_ohm(case, place))
    for own in np.array_split(moved, spans) if spans else ():
        own -= own.mean(axis=0)
    # One precision for all time scales keeps each step's evidence at that step.
    precision = errors.precision[min(LOCAL_BANDS - 1, errors.causes.first_band + 2)]
    weighted = moved @ precision * ~fit.problem.missing
    residual = scales.inverse @ fit.state.coefficients
    return (weighted * residual).sum(axis=1), (weighted * moved).sum(axis=1).clip(0)


def _first_date(fitted: Fitted, place: Place, time: int) -> int:
    """To the step, near a scanned time. Hours on the wrong side could undo a held-out trial."""
    gains = step_scores(*_per_step(fitted.fit, fitted.case, place))[0]
    first, last = (own * len(gains) // TIMES for own in (time, time + 2))
    return int(fitted.steps[first + gains[first:last].argmax() + 1])


def _dated(fitted: Fitted, event: Event, place: Place) -> int:
    seen = fitted.case.data.seen_steps
    reach = max(len(seen) // 12, FEWEST_STEPS)
    at = int(np.searchsorted(seen, event.step))
    steps = (
        fitted.steps if len(fitted.steps) == len(seen) else seen[max(at - reach, 0) : at + reach]
    )
    slope, sharpness = _per_step(state_on(fitted, steps), fitted.case, place)
    # What each step gains by changing sides.
    change_ohm = np.where(steps >= event.step, -event.size_ohm, event.size_ohm)
    gains = change_ohm * slope - change_ohm**2 * sharpness / 2
    total = np.r_[0, np.cumsum(np.where(steps >= event.step, gains, -gains))][:-1]
    return int(steps[total[1:].argmax() + 1])


def _history(fitted: Fitted, event: Event, place: Place) -> tuple[tuple[int, float, float], ...]:
    slope, sharpness = _per_step(fitted.fit, fitted.case, place, HISTORY_SPANS)
    present_ohm = (
        abs(event.size_ohm) * _span(fitted.case, event.step, event.size_ohm > 0)[fitted.steps]
    )
    history = []
    for own in np.array_split(np.arange(len(slope)), HISTORY_SPANS):
        if (total := sharpness[own].sum()) > 0:
            size_ohm = (slope[own] + sharpness[own] * present_ohm[own]).sum() / total
            history.append(
                (int(fitted.steps[own[len(own) // 2]]), float(size_ohm), float(total**-0.5))
            )
    return tuple(history)


def _with_event(event: Event, instead_of: Event | None, case: Case) -> Case:
    return replace(case, events=(*(own for own in case.events if own is not instead_of), event))
