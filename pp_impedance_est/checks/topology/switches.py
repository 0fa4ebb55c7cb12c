"""Check for switches and link boxes that are not as recorded, throughout or from some time on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import ConvergenceError
from ...fitting.fitted import Fitted, first_fit, state_on
from ...fitting.residuals.comparison import log_likelihood
from ...fitting.residuals.misfit import misfit_during
from ...network.areas import Area, apply_corrections
from ...network.tables import Corrections, Line
from ...network.topology import spanning_tree
from ...problem.case import Case, Certainty, Suspicion
from ...problem.events import Event
from ..hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION, Diagnostics, Hypothesis, Proof

ODDS_OF_RECORDED_STATE = 100.0  # against each other state; most switches are as recorded
# At either end of the period. Two days of quarter-hours keep the many fits short.
TRIAL_STEPS = 192
MAX_STATES = 24  # each state costs two fits
# Log odds within which another open point is named too, since odds of 7 to 1 do not rule it out.
ALTERNATIVE_LOG_ODDS = 2.0

Toggles = dict[str, bool]  # by key: whether the switch is closed


def wrong_switches(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose other open or closed states of the switches, or a switching during the period.

    Up to 24 configurations are fitted to the first steps, and to the last. If clearly different
    ones win at the two ends, a switching is proposed; otherwise the best overall, unless it is the
    present one. Nothing is searched unless the residuals follow the demand, as a wrong state makes
    them do.
    """
    fitted, area = diagnostics.fitted, diagnostics.case.data.area
    if (
        not area.open_switches and diagnostics.case.layout.grid.radial
    ) or not _residuals_follow_demand(diagnostics):
        return
    states = [{}, *_other_states(area)][:MAX_STATES]
    count = min(TRIAL_STEPS, len(fitted.steps) // 3)
    # Fits to fewer steps cannot be compared.
    if len(states) == 1 or count < 16:
        return
    cases = [_with_switches_set(state, Certainty(1.0), diagnostics.case) for state in states]
    late = [_fit_or_none(fitted, case, fitted.steps[-count:]) for case in cases]
    early = [_fit_or_none(fitted, case, fitted.steps[:count]) for case in cases]
    late_gain, early_gain = (
        np.array([_log_likelihood_or_floor(fit) for fit in fits]) for fits in (late, early)
    )
    first, last = int(early_gain.argmax()), int(late_gain.argmax())
    against = np.log(ODDS_OF_RECORDED_STATE)
    apart = min(late_gain[last] - late_gain[first], early_gain[first] - early_gain[last])
    before, after = early[first], late[last]
    # A switching claims two states, so it pays the prior odds twice.
    if apart / OVERDISPERSION > 2 * against + LOG_ODDS_TO_ACCEPT and before and after:
        certainty = _certainty(late_gain, last, states)
        edit = partial(
            _with_switching_event, _switching_event(fitted, before, after), states[last], certainty
        )
        score = apart * len(fitted.steps) / count
        yield Hypothesis("switches", "switching", edit, score, 2 * against, Proof.REFINEMENT)
        return
    gains = late_gain + early_gain
    if best := int(gains.argmax()):
        certainty = _certainty(gains, best, states)
        likely = tuple(Suspicion.of_switch(*toggle, certainty) for toggle in states[best].items())
        score = (gains[best] - gains[0]) * len(fitted.steps) / (2 * count)
        edit = partial(_with_switches_set, states[best], certainty)
        yield Hypothesis(
            "switches", str(states[best]), edit, score, against, Proof.PREDICTION, likely
        )


def _residuals_follow_demand(diagnostics: Diagnostics) -> bool:
    """Return whether the residuals follow the demand, overall or in the first or last third.

    Around a switching the fit lies between two states, and its misfits cancel over time.
    """
    steps = len(diagnostics.fitted.steps)
    ends = ((0, steps // 3), (steps - steps // 3, steps))
    parts = (misfit_during(diagnostics.fitted, *bounds).largest for bounds in ends)
    return bool(diagnostics.misfit.largest) or any(parts)


def _other_states(area: Area) -> Iterator[Toggles]:
    """Yield the changes of switch states to try, each as whether a switch is closed, by its key.

    A change closes an open switch, opens a switch in a closed ring, or moves an open point.
    """
    edges = [(line.from_bus, line.to_bus) for line in area.lines]
    tree = spanning_tree([area.supply.bus], edges)
    used = {link[1] for link in tree.values() if link}

    def lines_to_busbar(bus: str) -> set[int]:
        """Return the indices of the lines on the tree's path from this bus to the busbar."""
        found = set()
        while link := tree[bus]:
            bus = link[0]
            found.add(link[1])
        return found

    def switches_in_ring(line: Line) -> list[Line]:
        """Return the closed switches on the tree's path between the two ends of this line."""
        lines = (
            area.lines[k]
            for k in sorted(lines_to_busbar(line.from_bus) ^ lines_to_busbar(line.to_bus))
        )
        return [member for member in lines if member.switch]

    ties = [
        switch for switch in area.open_switches if switch.from_bus in tree and switch.to_bus in tree
    ]
    yield from ({tie.key: True} for tie in ties)
    for line in (member for k, member in enumerate(area.lines) if k not in used):
        yield from ({switch.key: False} for switch in [line] * line.switch + switches_in_ring(line))
    for tie in ties:
        yield from ({tie.key: True, switch.key: False} for switch in switches_in_ring(tie))


def _fit_or_none(fitted: Fitted, case: Case, steps: np.ndarray) -> Fitted | None:
    """Fit `case` to these steps with the setup of `fitted`; return None if it does not converge."""
    with suppress(ConvergenceError):  # such a network could not carry the demand
        return first_fit(case, steps, fitted.setup)
    return None


def _log_likelihood_or_floor(fitted: Fitted | None) -> float:
    """Return a fit's log likelihood, or -1e300 for a fit that failed."""
    return log_likelihood(fitted.fit) if fitted else -1e300


def _certainty(gains: np.ndarray, best: int, states: list[Toggles]) -> Certainty:
    """Return the posterior probability of switch configuration `best`, and alternative switches.

    `states` holds the switches that each configuration changes, and `gains` its log likelihood. The
    first is the present one, which the prior favours. The alternatives are the keys that nearly as
    likely configurations change, and `best` does not.
    """
    odds = gains / OVERDISPERSION - np.log(ODDS_OF_RECORDED_STATE) * (np.arange(len(gains)) > 0)
    near = [
        state
        for state, state_odds in zip(states, odds, strict=True)
        if state_odds > odds[best] - ALTERNATIVE_LOG_ODDS
    ]
    others = (key for state in near for key in state if key not in states[best])
    return Certainty(
        float(np.exp(odds[best] - np.logaddexp.reduce(odds))), tuple(dict.fromkeys(others))
    )


def _switching_event(fitted: Fitted, before: Fitted, after: Fitted) -> Event:
    """Return an `Event` with the time step of a switching, and the switches that changed.

    `before` and `after` are fits with the old and the new switch states. The step is the one that
    best divides the period into a part that fits `before` and a part that fits `after`.
    """
    steps = fitted.case.data.voltage_steps

    def log_mean_square(side: Fitted) -> np.ndarray:
        """Return, by step, the log of the mean squared voltage residual under this fit's network.

        The meters' offsets are taken from the steps that it was fitted to.
        """
        fit = state_on(side, steps)
        known = fit.residual[np.isin(steps, side.steps)].mean(axis=0)
        return np.log(
            ((fit.residual - known)[:, : fit.problem.rows.voltages] ** 2).mean(axis=1) + 1e-12
        )

    step = steps[
        min(
            int(np.cumsum(log_mean_square(before) - log_mean_square(after)).argmin()) + 1,
            len(steps) - 1,
        )
    ]
    one, other = (side.case.data.area for side in (before, after))
    keys = {line.key for line in one.open_switches} ^ {line.key for line in other.open_switches}
    lines = tuple(line for line in (*other.lines, *other.open_switches) if line.key in keys)
    return Event("switching", int(step), lines)


def _with_switches_set(toggles: Toggles, certainty: Certainty, case: Case) -> Case:
    """Return the case with these switches closed (True) or opened, and their certainty stored."""
    if not toggles:
        return case
    area = apply_corrections(case.data.area, Corrections(switches=toggles))
    case = case.with_data(replace(case.data, area=area))
    return replace(case, certainty={**case.certainty, **dict.fromkeys(toggles, certainty)})


def _with_switching_event(event: Event, toggles: Toggles, certainty: Certainty, case: Case) -> Case:
    """Return the case with a switching `event` added, and the switches set as after it.

    `toggles` is True for a closed switch. All voltages up to and at the event's step are dropped,
    since the result describes the network at the end of the period.
    """
    volts = case.data.volts.copy()
    volts[: event.step + 1] = np.nan
    case = _with_switches_set(toggles, certainty, case.with_data(replace(case.data, volts=volts)))
    return replace(case, events=(*case.events, event))
