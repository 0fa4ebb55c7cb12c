"""Check for a joint that has failed, or was repaired, between the previous period and this one.

The earlier measurements less this period's fit are the innovation of a Kalman filter. A joint is a
jump in one conductor's resistance, tested by the generalised likelihood ratio.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...fitting.asymmetry import phases_may_differ
from ...fitting.fitted import Fitted, refit_edited_case
from ...fitting.methods import richest_fit
from ...fitting.residuals.regressors import Regression, regress
from ...fitting.residuals.sandwich import widening_of
from ...network.tables import NEUTRAL, terminal_label
from ...problem.case import Case
from ...problem.events import Event, joint_pattern
from ...problem.previous import (
    PseudoMeasurements,
    previous_measurements,
    previous_path_measurements,
)
from ..hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION, Diagnostics, Hypothesis, Proof
from .failed_joints import (
    MIN_SHARE_OF_PATH,
    ODDS_OF_NO_CHANGE,
    STRETCH_LOG_LIKELIHOOD,
    Place,
    joint_event,
    lines_of,
    unit_joint_ohm,
)

MAX_JOINTS = 3  # between two periods; more is another network
# Each is [now or then, unknown]: the extra ohms are the same in both periods, are new, have been
# repaired, or have changed in size.
_WAYS = np.array([[1], [1]]), np.array([[1], [0]]), np.array([[0], [1]]), np.eye(2)


@dataclass(frozen=True, eq=False)
class _Innovation:
    """The previous period's measurements against this fit, whitened by the errors of both."""

    known: PseudoMeasurements
    residual: np.ndarray  # what the fit predicts, less their values

    @property
    def dispersion(self) -> float:
        """Return the mean square of the whitened residual, which is 1 if nothing has changed."""
        return float(np.mean(self.residual**2))


def joints_changed_since(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose the likeliest cable joint to have changed its resistance since the previous period.

    The evidence is how this fit differs from that period's result. It is tried early, before it
    misleads the other checks.
    """
    fitted = diagnostics.fitted
    if sum(not event.step for event in diagnostics.case.events) >= MAX_JOINTS:
        return
    if (innovation := _innovation(fitted)) and (found := _likeliest_joint(fitted, innovation)):
        edit, claim = partial(_with_event, found[0]), found[0].lines[0].key
        yield Hypothesis(
            "since previous", claim, edit, found[1], 0, Proof.READINGS, overdispersion=1
        )


def _had_unequal_phases(case: Case) -> bool:
    """Return whether the previous period's result was fitted with unequal phase impedances."""
    known = case.previous and case.previous.measurements
    return bool(known and known.is_asymmetry.any())


def _with_event(event: Event, case: Case) -> Case:
    """Return the case with this event appended to its events."""
    return replace(case, events=(*case.events, event))


def with_changes_since_previous(fitted: Fitted) -> Fitted:
    """Return the fit with the cable joints added that failed or were repaired since the last run.

    Up to three are found by comparison with the previous period's result, each as an event at step
    0. Those accepted earlier, beside other faults, are tested afresh. Where the periods disagree in
    other ways, the earlier result weighs less, or is dropped with a remark.
    """
    if (later := tuple(e for e in fitted.case.events if e.step)) != fitted.case.events:
        fitted = refit_edited_case(fitted, replace(fitted.case, events=later))
    if _had_unequal_phases(fitted.case):
        fitted = richest_fit(fitted)
    for count in range(MAX_JOINTS + 1):
        if (innovation := _innovation(fitted)) is None:
            return fitted
        if count == MAX_JOINTS or (found := _likeliest_joint(fitted, innovation)) is None:
            break
        fitted = refit_edited_case(fitted, _with_event(found[0], fitted.case))
    assert innovation and fitted.case.previous
    case, previous, dispersion = fitted.case, fitted.case.previous, innovation.dispersion
    if (dispersion - 1) * len(
        innovation.residual
    ) / 2 / OVERDISPERSION < LOG_ODDS_TO_ACCEPT or dispersion < OVERDISPERSION:
        previous = replace(previous, share=previous.share / max(dispersion, 1))
        return replace(fitted, case=replace(case, previous=previous))
    remark = (
        "The previous result disagrees with these readings, and no failed joint explains it. It "
        "was not used. Look for a new cable, a switching or an exchanged meter since."
    )
    return replace(
        fitted, case=replace(case.with_data(case.data.with_remark(remark)), previous=None)
    )


def _innovation(fitted: Fitted) -> _Innovation | None:
    """Return how this fit's impedances differ from the previous period's result, whitened.

    That result serves as pseudo-measurements, and the errors of both periods count. None means that
    there is no previous result, or nothing in it to compare.
    """
    case, fit, parameters = fitted.case, fitted.fit, fitted.fit.problem.parameters
    if case.previous is None or not len(parameters):
        return None
    names = [(load.key, terminal_label(load.port[1])) for load in case.data.loads]
    known = previous_measurements(case.previous, case.layout.grid, parameters, fit.z_ohm)
    known = known or previous_path_measurements(case.previous, case.layout, names, fit.z_ohm)
    if known is None or not len(known.values):
        return None
    rows = known.jacobian(parameters.basis_ohm, parameters.segment)
    fit_error = np.linalg.solve(fit.posterior.factor, rows.T).T
    known = known.with_noise(np.sqrt(widening_of(fit).overall) * fit_error)
    return _Innovation(known, known.predicted(fit.z_ohm + case.initial_ohm) - known.values)


def _likeliest_joint(fitted: Fitted, innovation: _Innovation) -> tuple[Event, float] | None:
    """Find the change in one conductor's resistance that best explains how two periods differ.

    Return it as the event of a failed or repaired cable joint, with its log odds. None means that
    its odds are not clear, or that it is too small to be a fault.
    """
    case, fit, segments = fitted.case, fitted.fit, fitted.case.layout.grid.segments
    places = [
        (k, conductor)
        for k in case.layout.adjustable
        for conductor in (*segments[k].phases, *[NEUTRAL] * (len(segments[k].phases) > 1))
    ]
    patterns = np.array([joint_pattern(conductor, segments[k].phases) for k, conductor in places])
    segment = np.array([k for k, _ in places])
    effects = innovation.known.jacobian(patterns, segment)
    # A rough score saves the regressions where nothing has changed.
    rough_gains = (innovation.residual @ effects) ** 2 / ((effects**2).sum(axis=0) + 1e-30) / 2
    if rough_gains.max() < OVERDISPERSION * LOG_ODDS_TO_ACCEPT and not phases_may_differ(fitted):
        return None
    regressions = list(_joint_regressions(fitted, innovation, places, effects))
    same, *changed = (
        np.array([_fit_joint_sizes(one, way) for one in regressions]) for way in _WAYS
    )
    # A change of size has a second unknown, so it must win clearly over the simpler ways.
    gains_by_way = np.array(changed)[:, :, 0] - np.array([0, 0, LOG_ODDS_TO_ACCEPT])[:, None]
    way, gains = gains_by_way.max(axis=1).argmax(), gains_by_way.max(axis=0)
    order = np.argsort(-gains)
    _, now_ohm, then_ohm, variance = changed[way][order[0]]
    shift_ohm = fit.problem.parameters.free_ohm(regressions[order[0]].theta_shift[:, 0])
    left = innovation.residual - now_ohm * innovation.known.predicted(shift_ohm)
    dispersion = max(float(np.mean((left + then_ohm * effects[:, order[0]]) ** 2)), 1)
    size_ohm = now_ohm - then_ohm
    # A joint on one phase would have made the earlier fit's phases unequal, so it was not there.
    if case.previous and case.previous.measurements and not _had_unequal_phases(case):
        same[[c != NEUTRAL and len(segments[k].phases) > 1 for k, c in places]] = 0
    log_odds = (gains.max() - same[:, 0].max()) / dispersion / OVERDISPERSION
    log_odds -= np.log(ODDS_OF_NO_CHANGE * len(places) / np.exp(gains - gains.max()).sum())
    stretch = [
        places[k] for k in order if gains[k] > gains.max() - STRETCH_LOG_LIKELIHOOD * dispersion
    ]
    on_path = case.layout.grid.on_path[1:, segments[stretch[0][0]].to_bus]
    path_ohm = fit.z_ohm.real.max(axis=(1, 2))[1:] @ on_path
    if log_odds < LOG_ODDS_TO_ACCEPT or abs(size_ohm) < MIN_SHARE_OF_PATH * path_ohm:
        return None
    std_ohm = np.sqrt(dispersion * variance)
    if size_ohm < 0:  # repaired, so this period's voltages have no effect of it
        return Event(
            "joint", 0, lines_of(case, stretch), stretch[0][1], size_ohm, std_ohm
        ), log_odds
    return joint_event(fitted, stretch, 0, size_ohm, std_ohm), log_odds


def _fit_joint_sizes(regression: Regression, way: np.ndarray) -> tuple[float, float, float, float]:
    """Fit a faulty cable joint's extra resistance now and in the previous period.

    The two sizes are `way` times the unknowns, so [[1], [0]] is a new fault and [[1], [1]] an
    unchanged one. Return the gain in log likelihood, the ohms now, the ohms then, and the variance
    of their difference. A change with no positive size gains nothing, since a joint has no negative
    resistance.
    """
    within = Regression(
        regression.gradient @ way, way.T @ regression.information @ way, np.zeros(0)
    )
    (now_ohm, then_ohm), change = way @ within.sizes, way[0] - way[1]
    gain = within.gain(within.sizes) * (max(now_ohm, then_ohm) > 0 or not change.any())
    return gain, now_ohm, then_ohm, change @ within.covariance @ change


def _joint_regressions(
    fitted: Fitted, innovation: _Innovation, places: list[Place], effects: np.ndarray
) -> Iterator[Regression]:
    """Yield, for each (segment, conductor), the normal equations of an extra resistance there.

    The two unknowns are the extra ohms now and in the previous period, and the data of both periods
    count. The prior applies to the network without those ohms. `effects` is [previous period's
    measurement, place]: the change of each for one ohm.
    """
    fit, widening = fitted.fit, widening_of(fitted.fit).overall
    parameters = fit.problem.parameters
    by_theta = innovation.known.jacobian(parameters.basis_ohm, parameters.segment)
    for place, effect in zip(places, effects.T, strict=True):
        now = regress(fit, [fit.jacobian.reading_changes(unit_joint_ohm(fitted.case, place))])
        design = np.c_[by_theta @ now.theta_shift, -effect]
        yield Regression(
            innovation.residual @ design + [now.gradient[0] / widening, 0],
            design.T @ design + np.diag([now.information[0, 0] / widening, 0]),
            np.c_[now.theta_shift, 0 * now.theta_shift],
        )
