"""Check for a joint that fails or is repaired in the period: a step in a conductor's resistance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...engines.native.solver import Fit
from ...errors import ConvergenceError
from ...fitting.fitted import Fitted, state_on
from ...fitting.residuals.regressors import Regression, regress
from ...network.circuit import power_flow
from ...network.tables import NEUTRAL, Line
from ...problem.case import Case
from ...problem.errors.causes import guess_gain
from ...problem.events import Event, joint_pattern
from ..hypothesis import LOG_ODDS_TO_ACCEPT, Diagnostics, Hypothesis, Proof
from .scan import LOCAL_BANDS, SCANNED_TIMES, scan_resistance_steps, step_scores

ODDS_OF_NO_CHANGE = 100.0  # against all places and times together; joints seldom fail
# A day of quarter-hours; each side of a change needs steps to fit a resistance.
MIN_STEPS = 96
# One cable may warm by ten degrees more than the rest, which adds 4%; a smaller step is no fault.
MIN_SHARE_OF_PATH = 0.04
MAX_PLACES = 10  # each costs a regressor, and the scan has already ranked them
MAX_NEW_SPLITS = 2  # more homes than this do not get a new appliance in the same hour
# A place within this of the best cannot be ruled out: the odds against it are under 150 to 1.
STRETCH_LOG_LIKELIHOOD = 5.0
HISTORY_SPANS = 28  # a value a day for four weeks, enough to show whether a joint worsens

Place = tuple[int, int]  # segment and conductor


def changed_joints(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose a failed or repaired cable joint: a sudden change in one conductor's resistance.

    Only the likeliest is proposed, with its segment, time and size, and only if it is significant
    and over 4% of the resistance from the busbar to there. If a change that was accepted earlier is
    not yet refined, or can be located or dated better, that refinement is proposed instead.
    """
    fitted = diagnostics.fitted
    if len(fitted.steps) < MIN_STEPS or not len(diagnostics.fit.theta):
        return
    joints = [event for event in diagnostics.case.events if event.kind == "joint" and event.step]
    for event in joints:
        refined, gain = _refine_event(fitted, event)
        if gain > LOG_ODDS_TO_ACCEPT or not event.history:
            edit = partial(_with_event, refined, event)
            yield Hypothesis("changes", "sharper", edit, np.inf, 0, Proof.REFINEMENT)
            return
    gains, rises, dispersion = scan_resistance_steps(diagnostics.fit)
    odds = gains / dispersion
    time, *_ = best = np.unravel_index(odds.argmax(), odds.shape)
    # Neighbouring times and places share the credit, so the search costs less than their count.
    tried = odds[odds > 0]
    if not len(tried):
        return
    against = np.log(ODDS_OF_NO_CHANGE * len(tried) / np.exp(tried - odds[best]).sum())
    if odds[best] < against:
        return
    ranked = np.argsort(-odds[time].ravel())[:MAX_PLACES]
    places = [(int(k // 4), int(k % 4)) for k in ranked if gains[time].flat[k] > 0]
    rose = bool(rises[time][places[0]])
    step = _first_change_step(fitted, places[0], int(time))
    found = _best_place(fitted, places, _faulty_steps(fitted.case, step, rose), None)
    if found is None:
        return
    (segment, conductor), size_ohm, std_ohm, score, _ = found
    grid = fitted.case.layout.grid
    path_ohm = (
        diagnostics.fit.z_ohm.real.max(axis=(1, 2))[1:]
        @ grid.on_path[1:, grid.segments[segment].to_bus]
    )
    overdispersion = float(dispersion[best])
    if size_ohm > MIN_SHARE_OF_PATH * path_ohm and score / overdispersion > LOG_ODDS_TO_ACCEPT:
        event = joint_event(
            fitted, [(segment, conductor)], step, size_ohm if rose else -size_ohm, std_ohm
        )
        edit = partial(_with_event, event, None)
        score = max(score, float(gains[best]))
        yield Hypothesis(
            "changes",
            f"joint {segment}",
            edit,
            score,
            against,
            Proof.PREDICTION,
            overdispersion=overdispersion,
        )


def _faulty_steps(case: Case, step: int, rose: bool) -> np.ndarray:
    """Return a mask of the time steps in which a faulty cable joint has its extra resistance.

    They are those from `step` on if the resistance `rose`, and otherwise those before.
    """
    return (np.arange(len(case.data.times)) >= step) == rose


def unit_joint_ohm(case: Case, place: Place) -> np.ndarray:
    """Return the change of the impedance matrices, [segment, 3, 3], for one more ohm at `place`.

    `place` is a segment's index and a conductor, which is a phase or the neutral.
    """
    grid = case.layout.grid
    change_ohm = np.zeros((len(grid.segments), 3, 3), complex)
    change_ohm[place[0]] = joint_pattern(place[1], grid.segments[place[0]].phases)
    return change_ohm


def _best_place(
    fitted: Fitted, places: list[Place], is_faulty: np.ndarray, present: Event | None
) -> tuple[Place, float, float, float, list[Place]] | None:
    """Find the segment and conductor in which an extra resistance during `is_faulty` fits best.

    `places` are the candidate (segment, conductor) pairs, and `is_faulty` is a mask of time steps.
    Return the best pair, the resistance and its standard deviation in ohms, the gain in log
    likelihood, and all pairs that fit nearly as well, best first. None means that no pair has a
    positive resistance.

    `present` is an earlier estimate of the same fault, if any: it is replaced, and the gain is over
    it. Two other explanations are fitted alongside: all lines warm or cool in those steps, or a
    home that meters only its three-phase total divides its demand differently among the phases.
    """
    fit, case, during = fitted.fit, fitted.case, is_faulty[fitted.steps, None]
    matrix, jacobian = fit.problem.scales.matrix, fit.jacobian
    lines_ohm = fit.z_ohm.real * (np.arange(len(fit.z_ohm)) > 0)[:, None, None] + 0j
    changes = [*(unit_joint_ohm(case, place) for place in places), lines_ohm]
    regressors = [
        matrix @ (jacobian.reading_changes_by_step(change) * during) for change in changes
    ]
    regressors += _new_split_regressors(fitted, during, regressors[0])
    rivals = list(range(len(places), len(regressors)))
    if present is not None:
        effect = np.zeros_like(fit.state.residual)
        effect[:, : fit.problem.rows.voltages] = np.asarray(present.effect_volt)[fitted.steps]
        regressors.append(matrix @ effect)
    regression = regress(fit, regressors)
    present_gain = 0.0
    if present is not None:
        present_gain = regression.gradient[-1] + regression.information[-1, -1] / 2
        regression = Regression(
            regression.gradient + regression.information[-1],
            regression.information,
            regression.theta_shift,
        )
    sound = regression.only(rivals)
    joints = [regression.only([k, *rivals]) for k in range(len(places))]
    gains = np.array([one.gain(one.sizes) if one.sizes[0] > 0 else -np.inf for one in joints])
    best = int(gains.argmax())
    if not np.isfinite(gains[best]):
        return None
    near = [
        places[k] for k in np.argsort(-gains) if gains[k] > gains[best] - STRETCH_LOG_LIKELIHOOD
    ]
    gain = gains[best] - (present_gain if present else sound.gain(sound.sizes))
    return places[best], joints[best].sizes[0], np.sqrt(joints[best].covariance[0, 0]), gain, near


def _new_split_regressors(
    fitted: Fitted, during: np.ndarray, joint: np.ndarray
) -> list[np.ndarray]:
    """Return regressors for a change in how a home's demand is divided among the three phases.

    The change holds in the steps of the mask `during`, and only meters that give a three-phase
    total count. It can mimic a faulty cable joint, so the two meters whose effect is most like that
    fault's regressor `joint` are taken, with one regressor for each phase.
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
    likeliest = list(dict.fromkeys(keys[k] for k in np.argsort(-likeness)))[:MAX_NEW_SPLITS]
    return [np.outer(p_w[:, k], gain[:, k]) for k, key in enumerate(keys) if key in likeliest]


def joint_event(
    fitted: Fitted, places: list[Place], step: int, size_ohm: float, std_ohm: float
) -> Event:
    """Return the `Event` of a cable joint whose resistance changes by `size_ohm` at this step.

    `places` are (segment, conductor) pairs: the joint is at the first, and the others are
    alternatives. Its effect on the voltages is the difference of two power flows.
    """
    case, fit = fitted.case, fitted.fit
    circuit = case.layout.circuit
    during = _faulty_steps(case, step, size_ohm > 0)
    source_pu = np.array(
        [np.interp(np.flatnonzero(during), fitted.steps, by_step) for by_step in fit.source_pu.T]
    ).T
    supply, s_va = circuit.grid.supply, np.ascontiguousarray(case.power[during]).view(complex)
    joint_ohm = abs(size_ohm) * unit_joint_ohm(case, places[0])

    def volts(share: float) -> np.ndarray:
        """Return the voltage magnitudes [step, port] with this share of the extra resistance."""
        response, tolerance_volt = (
            circuit.response(fit.z_ohm + share * joint_ohm),
            1e-7 * supply.nominal_volt,
        )
        return np.abs(power_flow(response, s_va, source_pu * supply.v_volt, tolerance_volt)[0])

    try:
        moved_volt = volts(1) - volts(0)
    except ConvergenceError:  # the fit holds a large joint already, and cannot carry it twice
        moved_volt = volts(0) - volts(-1)
    effect_volt = np.zeros(case.data.volts.shape)
    effect_volt[during] = moved_volt[:, case.layout.rows.port]
    return Event(
        "joint", step, lines_of(case, places), places[0][1], size_ohm, std_ohm, effect_volt
    )


def lines_of(case: Case, places: list[Place]) -> tuple[Line, ...]:
    """Return the lines of the segments in these (segment, conductor) pairs, without repeats.

    They are in the order of the pairs, with each segment's adjustable lines first.
    """
    segments = [case.layout.grid.segments[k] for k, _ in places]
    return tuple(dict.fromkeys(line for one in segments for line in (*one.free_lines, *one.lines)))


def _refine_event(fitted: Fitted, event: Event) -> tuple[Event, float]:
    """Estimate the location, time and size of a faulty cable joint's change in resistance again.

    The error model no longer absorbs the change, so the estimate is sharper than the first. Return
    the refined event with its resistance over time, and the log likelihood gained. If no location
    fits, the event keeps its old values and the gain is 0.
    """
    case, segments = fitted.case, fitted.case.layout.grid.segments
    here = next(
        (
            k
            for k, segment in enumerate(segments)
            if any(ln.key == event.lines[0].key for ln in segment.lines)
        ),
        None,
    )
    if here is None or event.conductor is None:
        return replace(event, history=((event.step, 0.0, 0.0),)), 0.0
    place, rose = (here, event.conductor), event.size_ohm > 0
    step = _refined_change_step(fitted, event, place)
    found = _best_place(
        fitted, similar_places(fitted, place), _faulty_steps(case, step, rose), event
    )
    if found is None:
        return replace(event, history=_resistance_history(fitted, event, place)), 0.0
    _, size_ohm, std_ohm, gain, near = found
    refined = joint_event(fitted, near, step, size_ohm if rose else -size_ohm, std_ohm)
    return replace(refined, history=_resistance_history(fitted, event, place)), gain


def similar_places(fitted: Fitted, place: Place) -> list[Place]:
    """Return the (segment, conductor) pairs where a fault could be mistaken for one at `place`.

    The fault is an extra resistance. The pairs are `place` itself, the same conductor of up to 20
    segments with the most similar effect on the readings, and the other conductors of its segment
    unless that is single-phase.
    """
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
        for k in np.argsort(apart, kind="stable")[: 2 * MAX_PLACES].tolist()
        if np.isfinite(apart[k])
    ]
    others = [(place[0], c) for c in (*grid.segments[place[0]].phases, NEUTRAL) if c != place[1]]
    near = [(k, place[1]) for k in ranked if place[1] in (*grid.segments[k].phases, NEUTRAL)]
    return list(dict.fromkeys([place, *near, *others * (len(grid.segments[place[0]].phases) > 1)]))


def _score_by_step(
    fit: Fit, case: Case, place: Place, spans: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log likelihood's gradient and information for one more ohm at `place`, by step.

    `place` is a segment and a conductor. If `spans` is not 0, the period is cut into so many
    stretches and the ohm's effect loses its mean in each, so that a drifting offset does not count.
    """
    scales, errors = fit.problem.scales, fit.problem.errors
    moved = fit.jacobian.reading_changes_by_step(unit_joint_ohm(case, place))
    for span in np.array_split(moved, spans) if spans else ():
        span -= span.mean(axis=0)
    # One precision for all time scales keeps each step's evidence at that step.
    precision = errors.precision[min(LOCAL_BANDS - 1, errors.causes.first_band + 2)]
    weighted = moved @ precision * ~fit.problem.missing
    residual = scales.inverse @ fit.state.coefficients
    return (weighted * residual).sum(axis=1), (weighted * moved).sum(axis=1).clip(0)


def _first_change_step(fitted: Fitted, place: Place, time: int) -> int:
    """Return a first estimate of the time step at which the resistance at `place` changed.

    `place` is a segment and a conductor. Only the steps around `time`, an index into a coarse scan
    of the period, are searched for the likeliest. The scan alone is not exact enough, since hours
    on the wrong side could make a true change fail its test.
    """
    gains = step_scores(*_score_by_step(fitted.fit, fitted.case, place))[0]
    first, last = (edge * len(gains) // SCANNED_TIMES for edge in (time, time + 2))
    return int(fitted.steps[first + gains[first:last].argmax() + 1])


def _refined_change_step(fitted: Fitted, event: Event, place: Place) -> int:
    """Return the time step at which a joint's resistance most likely changed, at its known size.

    `event` gives that size and the present date, and `place` the segment and conductor. The result
    is the first step with the new resistance.
    """
    seen = fitted.case.data.voltage_steps
    # In a long period, only a twelfth of it on either side of the present date is searched.
    reach = max(len(seen) // 12, MIN_STEPS)
    at = int(np.searchsorted(seen, event.step))
    steps = (
        fitted.steps if len(fitted.steps) == len(seen) else seen[max(at - reach, 0) : at + reach]
    )
    gradient, information = _score_by_step(state_on(fitted, steps), fitted.case, place)
    # What each step gains by changing sides.
    change_ohm = np.where(steps >= event.step, -event.size_ohm, event.size_ohm)
    gains = change_ohm * gradient - change_ohm**2 * information / 2
    total = np.r_[0, np.cumsum(np.where(steps >= event.step, gains, -gains))][:-1]
    return int(steps[total[1:].argmax() + 1])


def _resistance_history(
    fitted: Fitted, event: Event, place: Place
) -> tuple[tuple[int, float, float], ...]:
    """Return a faulty cable joint's extra resistance in each of up to 28 stretches of the period.

    `event` is the fault, and `place` its segment and conductor. Each entry is a stretch's middle
    step, the resistance in ohms, and its standard deviation.
    """
    gradient, information = _score_by_step(fitted.fit, fitted.case, place, HISTORY_SPANS)
    present_ohm = (
        abs(event.size_ohm)
        * _faulty_steps(fitted.case, event.step, event.size_ohm > 0)[fitted.steps]
    )
    history = []
    for span in np.array_split(np.arange(len(gradient)), HISTORY_SPANS):
        if (total := information[span].sum()) > 0:
            size_ohm = (gradient[span] + information[span] * present_ohm[span]).sum() / total
            history.append(
                (int(fitted.steps[span[len(span) // 2]]), float(size_ohm), float(total**-0.5))
            )
    return tuple(history)


def _with_event(event: Event, instead_of: Event | None, case: Case) -> Case:
    """Return the case with this event added, and the event `instead_of` removed if there is one."""
    return replace(
        case, events=(*(other for other in case.events if other is not instead_of), event)
    )
