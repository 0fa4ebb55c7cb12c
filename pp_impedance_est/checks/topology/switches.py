"""Switches and link boxes that are not as recorded, for all of the period or from some time on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import softmax

from ...errors import ConvergenceError
from ...fitting.fitted import Fitted, first_fit, state_on
from ...fitting.residuals.comparison import log_likelihood
from ...fitting.residuals.misfit import misfit_during
from ...network.areas import Area, corrected
from ...network.tables import Corrections, Line
from ...network.topology import spanning_tree
from ...problem.case import Case, Certainty, Suspicion
from ...problem.events import Event
from ..hypothesis import CAUTION, CLEAR, Clues, Hypothesis, Proof

ODDS_OF_RECORDED_STATE = 100.0  # against each other state
TRIAL_STEPS = 192  # at either end of the period
MOST_STATES = 24
AS_GOOD = 2.0  # log odds within which another open point is named too

Toggles = dict[str, bool]  # by key: whether the switch is closed


def wrong_switches(clues: Clues) -> Iterator[Hypothesis]:
    """Each other state is fitted to the first and to the last steps; a wrong state leaves
    residuals that follow the demand, so without those there is nothing to search."""
    fitted, area = clues.fitted, clues.case.data.area
    if (not area.open_switches and clues.case.layout.grid.radial) or not _misfits(clues):
        return
    states = [{}, *_other_states(area)][:MOST_STATES]
    count = min(TRIAL_STEPS, len(fitted.steps) // 3)
    if len(states) == 1 or count < 16:
        return
    cases = [_switched(state, Certainty(1.0), clues.case) for state in states]
    late = [_trial(fitted, case, fitted.steps[-count:]) for case in cases]
    early = [_trial(fitted, case, fitted.steps[:count]) for case in cases]
    late_gain, early_gain = (np.array([_likelihood(own) for own in fits]) for fits in (late, early))
    first, last = int(early_gain.argmax()), int(late_gain.argmax())
    against = np.log(ODDS_OF_RECORDED_STATE)
    apart = min(late_gain[last] - late_gain[first], early_gain[first] - early_gain[last])
    before, after = early[first], late[last]
    if apart / CAUTION > 2 * against + CLEAR and before and after:
        certainty = _certainty(late_gain, last, states)
        edit = partial(_switched_at, _switching(fitted, before, after), states[last], certainty)
        score = apart * len(fitted.steps) / count
        yield Hypothesis("switches", "switching", edit, score, 2 * against, Proof.REFINEMENT)
        return
    gains = late_gain + early_gain
    if best := int(gains.argmax()):
        certainty = _certainty(gains, best, states)
        likely = tuple(Suspicion.of_switch(*own, certainty) for own in states[best].items())
        score = (gains[best] - gains[0]) * len(fitted.steps) / (2 * count)
        edit = partial(_switched, states[best], certainty)
        yield Hypothesis(
            "switches", str(states[best]), edit, score, against, Proof.PREDICTION, likely
        )


def _misfits(clues: Clues) -> bool:
    """Around a switching the fit lies between two states, and its misfits cancel over time."""
    steps = len(clues.fitted.steps)
    ends = ((0, steps // 3), (steps - steps // 3, steps))
    parts = (misfit_during(clues.fitted, *own).largest for own in ends)
    return bool(clues.misfit.largest) or any(parts)


def _other_states(area: Area) -> Iterator[Toggles]:
    """An open point closed, or moved along its ring; or a closed ring opened."""
    edges = [(line.from_bus, line.to_bus) for line in area.lines]
    tree = spanning_tree([area.supply.bus], edges)
    used = {link[1] for link in tree.values() if link}

    def path(bus: str) -> set[int]:
        found = set()
        while link := tree[bus]:
            bus = link[0]
            found.add(link[1])
        return found

    def ring(line: Line) -> list[Line]:
        lines = (area.lines[k] for k in sorted(path(line.from_bus) ^ path(line.to_bus)))
        return [own for own in lines if own.switch]

    ties = [own for own in area.open_switches if own.from_bus in tree and own.to_bus in tree]
    yield from ({tie.key: True} for tie in ties)
    for line in (own for k, own in enumerate(area.lines) if k not in used):
        yield from ({own.key: False} for own in [line] * line.switch + ring(line))
    for tie in ties:
        yield from ({tie.key: True, own.key: False} for own in ring(tie))


def _trial(fitted: Fitted, case: Case, steps: np.ndarray) -> Fitted | None:
    with suppress(ConvergenceError):  # such a network could not carry the demand
        return first_fit(case, steps, fitted.setup)
    return None


def _likelihood(fitted: Fitted | None) -> float:
    return log_likelihood(fitted.fit) if fitted else -1e300


def _certainty(gains: np.ndarray, best: int, states: list[Toggles]) -> Certainty:
    odds = gains / CAUTION - np.log(ODDS_OF_RECORDED_STATE) * (np.arange(len(gains)) > 0)
    near = [state for state, own in zip(states, odds, strict=True) if own > odds[best] - AS_GOOD]
    others = (key for state in near for key in state if key not in states[best])
    return Certainty(float(softmax(odds)[best]), tuple(dict.fromkeys(others)))


def _switching(fitted: Fitted, before: Fitted, after: Fitted) -> Event:
    """The step from which on the last state fits better than the first."""
    steps = fitted.case.data.seen_steps

    def cost(own: Fitted) -> np.ndarray:
        fit = state_on(own, steps)
        known = fit.residual[np.isin(steps, own.steps)].mean(axis=0)
        return np.log(
            ((fit.residual - known)[:, : fit.problem.rows.voltages] ** 2).mean(axis=1) + 1e-12
        )

    step = steps[min(int(np.cumsum(cost(before) - cost(after)).argmin()) + 1, len(steps) - 1)]
    one, other = (own.case.data.area for own in (before, after))
    keys = {line.key for line in one.open_switches} ^ {line.key for line in other.open_switches}
    lines = tuple(line for line in (*other.lines, *other.open_switches) if line.key in keys)
    return Event("switching", int(step), lines)


def _switched(toggles: Toggles, certainty: Certainty, case: Case) -> Case:
    if not toggles:
        return case
    area = corrected(case.data.area, Corrections(switches=toggles))
    case = case.with_data(replace(case.data, area=area))
    return replace(case, certainty={**case.certainty, **dict.fromkeys(toggles, certainty)})


def _switched_at(event: Event, toggles: Toggles, certainty: Certainty, case: Case) -> Case:
    """The network at the end of the period is delivered, so only its own readings count."""
    volts = case.data.volts.copy()
    volts[: event.step + 1] = np.nan
    case = _switched(toggles, certainty, case.with_data(replace(case.data, volts=volts)))
    return replace(case, events=(*case.events, event))
