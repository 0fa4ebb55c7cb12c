"""A joint that has failed, or was mended, between the previous period and this one.

The earlier measurements less this period's fit are the innovation of a Kalman filter. A joint is a
jump in one conductor's resistance, tested by the generalised likelihood ratio.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...fitting.asymmetry import phases_may_differ
from ...fitting.fitted import Fitted, relearnt_on
from ...fitting.methods import richest_fit
from ...fitting.residuals.regressors import Regression, regress
from ...fitting.residuals.sandwich import widening_of
from ...network.tables import NEUTRAL, terminal_label
from ...problem.case import Case
from ...problem.events import Event, joint_pattern
from ...problem.previous import PseudoMeasurements, from_paths, on_segments
from ..hypothesis import CAUTION, CLEAR, Clues, Hypothesis, Proof
from .changes import (
    IN_THE_STRETCH,
    LEAST_SHARE_OF_PATH,
    ODDS_OF_NO_CHANGE,
    Place,
    joint_event,
    joint_ohm,
    lines_of,
)

MOST_JOINTS = 3  # between two periods; more is another network
# [now or then, unknown]: the extra ohms are in both periods alike, new, mended, or have changed.
_WAYS = np.array([[1], [1]]), np.array([[1], [0]]), np.array([[0], [1]]), np.eye(2)


@dataclass(frozen=True, eq=False)
class _Innovation:
    """The earlier measurements, whitened together with the doubt about this period's fit."""

    known: PseudoMeasurements
    residual: np.ndarray  # what the fit predicts, less their values

    @property
    def dispersion(self) -> float:
        """The mean square of the residual, which is 1 where nothing has changed."""
        return float(np.mean(self.residual**2))


def joints_changed_since(clues: Clues) -> Iterator[Hypothesis]:
    """Propose a joint that has changed since, before it misleads the other checks."""
    fitted = clues.fitted
    if sum(not event.step for event in clues.case.events) >= MOST_JOINTS:
        return
    if (innovation := _innovation(fitted)) and (found := _likeliest_joint(fitted, innovation)):
        edit, claim = partial(_with_event, found[0]), found[0].lines[0].key
        yield Hypothesis("since previous", claim, edit, found[1], 0, Proof.READINGS, caution=1)


def _had_unequal_phases(case: Case) -> bool:
    known = case.previous and case.previous.measurements
    return bool(known and known.is_asymmetry.any())


def _with_event(event: Event, case: Case) -> Case:
    return replace(case, events=(*case.events, event))


def with_changes_since_previous(fitted: Fitted) -> Fitted:
    """Return a mended fit with an event at step 0 for each joint that has changed since.

    Those that were accepted beside other faults are tested afresh. Where the periods disagree in
    other ways, the earlier one weighs less, or is dropped.
    """
    if (later := tuple(e for e in fitted.case.events if e.step)) != fitted.case.events:
        fitted = relearnt_on(fitted, replace(fitted.case, events=later))
    if _had_unequal_phases(fitted.case):
        fitted = richest_fit(fitted)
    for count in range(MOST_JOINTS + 1):
        if (innovation := _innovation(fitted)) is None:
            return fitted
        if count == MOST_JOINTS or (found := _likeliest_joint(fitted, innovation)) is None:
            break
        fitted = relearnt_on(fitted, _with_event(found[0], fitted.case))
    assert innovation and fitted.case.previous
    case, previous, dispersion = fitted.case, fitted.case.previous, innovation.dispersion
    if (dispersion - 1) * len(innovation.residual) / 2 / CAUTION < CLEAR or dispersion < CAUTION:
        previous = replace(previous, share=previous.share / max(dispersion, 1))
        return replace(fitted, case=replace(case, previous=previous))
    remark = (
        "The previous result disagrees with these readings: no joint explains that, so it was not "
        "used. Look for a new cable, a switching or an exchanged meter since."
    )
    return replace(fitted, case=replace(case.with_data(case.data.remarked(remark)), previous=None))


def _innovation(fitted: Fitted) -> _Innovation | None:
    case, fit, parameters = fitted.case, fitted.fit, fitted.fit.problem.parameters
    if case.previous is None or not len(parameters):
        return None
    names = [(load.key, terminal_label(load.port[1])) for load in case.data.loads]
    known = on_segments(case.previous, case.layout.grid, parameters, fit.z_ohm)
    known = known or from_paths(case.previous, case.layout, names, fit.z_ohm)
    if known is None or not len(known.values):
        return None
    rows = known.jacobian(parameters.basis_ohm, parameters.segment)
    doubt = np.linalg.solve(fit.posterior.factor, rows.T).T
    known = known.with_noise(np.sqrt(widening_of(fit).overall) * doubt)
    return _Innovation(known, known.predicted(fit.z_ohm + case.initial_ohm) - known.values)


def _likeliest_joint(fitted: Fitted, innovation: _Innovation) -> tuple[Event, float] | None:
    """Return the joint whose change the two periods prove, and its log odds."""
    case, fit, segments = fitted.case, fitted.fit, fitted.case.layout.grid.segments
    places = [
        (k, conductor)
        for k in case.layout.adjustable
        for conductor in (*segments[k].phases, *[NEUTRAL] * (len(segments[k].phases) > 1))
    ]
    patterns = np.array([joint_pattern(conductor, segments[k].phases) for k, conductor in places])
    segment = np.array([k for k, _ in places])
    effects = innovation.known.jacobian(patterns, segment)
    # Cheap signs spare the regressions where nothing has changed.
    rough_gains = (innovation.residual @ effects) ** 2 / ((effects**2).sum(axis=0) + 1e-30) / 2
    if rough_gains.max() < CAUTION * CLEAR and not phases_may_differ(fitted):
        return None
    found = list(_regressions(fitted, innovation, places, effects))
    same, *changed = (np.array([_best_along(one, way) for one in found]) for way in _WAYS)
    gains_by_way = np.array(changed)[:, :, 0] - np.array([0, 0, CLEAR])[:, None]
    way, gains = gains_by_way.max(axis=1).argmax(), gains_by_way.max(axis=0)
    order = np.argsort(-gains)
    _, now_ohm, then_ohm, variance = changed[way][order[0]]
    shift_ohm = fit.problem.parameters.free_ohm(found[order[0]].theta_shift[:, 0])
    left = innovation.residual - now_ohm * innovation.known.predicted(shift_ohm)
    dispersion = max(float(np.mean((left + then_ohm * effects[:, order[0]]) ** 2)), 1)
    size_ohm = now_ohm - then_ohm
    # An earlier fit with equal phases would have opened them for a joint on one, had it been there.
    if case.previous and case.previous.measurements and not _had_unequal_phases(case):
        same[[c != NEUTRAL and len(segments[k].phases) > 1 for k, c in places]] = 0
    log_odds = (gains.max() - same[:, 0].max()) / dispersion / CAUTION
    log_odds -= np.log(ODDS_OF_NO_CHANGE * len(places) / np.exp(gains - gains.max()).sum())
    stretch = [places[k] for k in order if gains[k] > gains.max() - IN_THE_STRETCH * dispersion]
    on_path = case.layout.grid.on_path[1:, segments[stretch[0][0]].to_bus]
    path_ohm = fit.z_ohm.real.max(axis=(1, 2))[1:] @ on_path
    if log_odds < CLEAR or abs(size_ohm) < LEAST_SHARE_OF_PATH * path_ohm:
        return None
    std_ohm = np.sqrt(dispersion * variance)
    if size_ohm < 0:  # these readings do not have it
        return Event(
            "joint", 0, lines_of(case, stretch), stretch[0][1], size_ohm, std_ohm
        ), log_odds
    return joint_event(fitted, stretch, 0, size_ohm, std_ohm), log_odds


def _best_along(regression: Regression, way: np.ndarray) -> tuple[float, float, float, float]:
    """Return the gain, the ohms now and then, and the variance of their difference, for sizes
    that are combinations of the columns of `way`. A joint has no negative resistance."""
    within = Regression(regression.pull @ way, way.T @ regression.information @ way, np.zeros(0))
    (now_ohm, then_ohm), change = way @ within.sizes, way[0] - way[1]
    gain = within.gain(within.sizes) * (max(now_ohm, then_ohm) > 0 or not change.any())
    return gain, now_ohm, then_ohm, change @ within.covariance @ change


def _regressions(
    fitted: Fitted, innovation: _Innovation, places: list[Place], effects: np.ndarray
) -> Iterator[Regression]:
    """Yield, by place, the regression of both periods on its extra ohms now and then.

    The prior speaks of the network without them. `effects` is [earlier measurement, place].
    """
    fit, widening = fitted.fit, widening_of(fitted.fit).overall
    parameters = fit.problem.parameters
    by_theta = innovation.known.jacobian(parameters.basis_ohm, parameters.segment)
    for place, effect in zip(places, effects.T, strict=True):
        now = regress(fit, [fit.jacobian.rows_moved(joint_ohm(fitted.case, place))])
        design = np.c_[by_theta @ now.theta_shift, -effect]
        yield Regression(
            innovation.residual @ design + [now.pull[0] / widening, 0],
            design.T @ design + np.diag([now.information[0, 0] / widening, 0]),
            np.c_[now.theta_shift, 0 * now.theta_shift],
        )
