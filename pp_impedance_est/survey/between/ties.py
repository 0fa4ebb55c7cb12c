"""Switches between two areas that are not as recorded.

The likeness of their voltages picks a state, and the areas as they would then be are estimated
again and tried on held-out readings.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...checks.hypothesis import CAUTION, CLEAR
from ...checks.topology.switches import AS_GOOD, ODDS_OF_RECORDED_STATE
from ...network.areas import Area
from ...network.sections import Tree
from ...network.tables import Corrections, Line
from ...network.transfers import beyond, handed_over, paralleled, parted
from ...problem.case import Certainty
from ...trust.outcome import Outcome
from ...trust.validation import rms
from ...trust.verdicts import Verdict
from ..joining import faults_in
from .edits import Edit, Surveyed
from .likeness import unexplained

MOST_TRIALS = 12
# Meters on either side of a closed switch are neighbours, and leave about as little of each other
# unexplained as any two neighbours do.
NEIGHBOURLY = 2.0
FITS_IN = 2.0  # times the usual meter's held-out residual


@dataclass(frozen=True, eq=False)
class _State:
    toggles: Mapping[str, bool]  # by key: whether the switch is closed
    old: Sequence[Area]
    new: Sequence[Area]  # the one that reports the edit first
    score: float  # of the likeness; it only orders the trials
    alternatives: tuple[str, ...] = ()


def with_ties_mended(done: Surveyed) -> Surveyed:
    tried: set[tuple[tuple[str, bool], ...]] = set()
    for _ in range(MOST_TRIALS):
        states = [own for own in _states(done) if tuple(own.toggles.items()) not in tried]
        if not states:
            break
        state = max(states, key=lambda own: own.score)
        tried.add(tuple(state.toggles.items()))
        rival = done.with_areas(state.old, state.new)
        old, new = [done.outcomes[a] for a in state.old], [rival.outcomes[a] for a in state.new]
        if (log_odds := _log_odds(new, old)) > CLEAR:
            certainty = Certainty(float(expit(log_odds)), state.alternatives)
            done = rival.with_edit(
                Edit(Corrections(switches=dict(state.toggles)), certainty, state.new[0].supply)
            )
    return done


def _states(done: Surveyed) -> Iterator[_State]:
    outcomes, network = done.outcomes, done.survey.model.network
    faulty = [area for area, outcome in outcomes.items() if faults_in(outcome)]
    home = {bus: area for area in outcomes if faulty and area.lines for bus in area.buses}
    toggled = {key for edit in done.edits for key in edit.corrections.switches}
    for tie in (own for own in network.open_switches if own.key not in toggled):
        one, other = home.get(tie.from_bus), home.get(tie.to_bus)
        if one and other and one is not other and (one in faulty or other in faulty):
            yield from _moved_open_points(tie, tie.from_bus, one, other, outcomes)
            yield from _moved_open_points(tie, tie.to_bus, other, one, outcomes)
            yield from _closed(tie, one, other, outcomes)
    # A very long line mimics an open switch here, so no fault need show.
    for area in (own for own in outcomes if len(own.supplies) == 2 and outcomes[own].learnt):
        yield from _opened(area, outcomes[area], network.bus_names, toggled)


def _switches_above(area: Area, bus: str) -> list[Line]:
    tree = Tree(area)
    return [line for own in tree.path(bus)[:-1] if (line := tree.feeding[own]).switch]


def _is_at(outcome: Outcome, buses: set[str]) -> np.ndarray:
    return np.array([own.port[0] in buses for own in outcome.case.recorded.voltmeters], bool)


def _moved_open_points(
    tie: Line, end: str, giver: Area, taker: Area, outcomes: Mapping[Area, Outcome]
) -> Iterator[_State]:
    """The meters beyond the true open point move more like the taker's than like the others."""
    volts, theirs = (outcomes[own].case.recorded.volts for own in (giver, taker))
    if not (switches := _switches_above(giver, end)) or not volts.size or not theirs.size:
        return
    at_home, abroad = unexplained(volts, volts), unexplained(volts, theirs).min(axis=1)
    hubs, gains = {own.bus for own in giver.customers if own.is_section}, []
    for switch in switches:
        moved = _is_at(outcomes[giver], buses := beyond(giver, switch))
        left = at_home[moved][:, ~moved].min(axis=1, initial=1)
        gain = np.isfinite(volts[:, moved]).sum(axis=0) / 2 @ np.log(left / abroad[moved])
        gains.append(gain / CAUTION if hubs.isdisjoint(buses) else 0.0)
    best = int(np.argmax(gains))
    if gains[best] > CLEAR:
        alike = [
            own.key
            for own, gain in zip(switches, gains, strict=True)
            if gain > gains[best] - AS_GOOD
        ]
        alike.remove(switches[best].key)
        new = handed_over(giver, taker, switches[best], tie)[::-1]
        toggles = {tie.key: True, switches[best].key: False}
        yield _State(toggles, (giver, taker), new, gains[best], tuple(alike))


def _closed(
    tie: Line, one: Area, other: Area, outcomes: Mapping[Area, Outcome]
) -> Iterator[_State]:
    if any(own.cut_from or len(own.supplies) > 1 for own in (one, other)):
        return
    joined = paralleled(one, other, tie)
    sides = (outcomes[own].case.recorded.volts for own in (one, other))
    if joined.solvable_supplies and _apart(*sides) < NEIGHBOURLY:
        yield _State({tie.key: True}, (one, other), (joined,), 0.0)


def _opened(
    area: Area, outcome: Outcome, names: dict[str, str], toggled: set[str]
) -> Iterator[_State]:
    first, second = (supply.bus for supply in area.supplies)
    volts, apart = outcome.case.recorded.volts, {}
    for switch in (own for own in _switches_above(area, second) if own.key not in toggled):
        if second in (buses := beyond(area, switch, first)):
            moved = _is_at(outcome, buses)
            apart[switch] = _apart(volts[:, moved], volts[:, ~moved])
    if apart := {switch: own for switch, own in apart.items() if np.isfinite(own)}:
        best = max(apart, key=apart.__getitem__)
        alike = tuple(own.key for own in apart if own is not best and apart[own] == apart[best])
        yield _State({best.key: False}, (area,), parted(area, best, names), 0.0, alike)


def _apart(volts: np.ndarray, others: np.ndarray) -> float:
    """What the most alike meters of two sides leave of each other, over what neighbours do."""
    if min(volts.shape[1], others.shape[1]) < 2:
        return np.inf
    nearest = [np.sort(unexplained(own, own), axis=1)[:, 1] for own in (volts, others)]
    return float(unexplained(volts, others).min() / np.median(np.concatenate(nearest)))


def _log_odds(new: list[Outcome], old: list[Outcome]) -> float:
    """From each meter's held-out residuals. One that was set aside had at least a stranger's."""
    is_worse = sum(map(faults_in, new)) > sum(map(faults_in, old))
    if is_worse or any(own.verdict == Verdict.DOUBTFUL for own in new):
        return -np.inf
    after, before = _held_out_volts(new), _held_out_volts(old)
    if not after or not after.keys() >= before.keys():
        return -np.inf
    stranger_volt = FITS_IN * np.median([volt for volt, _ in after.values()])
    gain = sum(
        count * np.log(before.get(meter, (stranger_volt,))[0] / volt)
        for meter, (volt, count) in after.items()
    )
    return float(gain / CAUTION - np.log(ODDS_OF_RECORDED_STATE))


def _held_out_volts(outcomes: list[Outcome]) -> dict[tuple[str, str], tuple[float, int]]:
    """By meter and phase: the size of its residuals, and their count."""
    found: dict[tuple[str, str], tuple[float, int]] = {}
    for outcome in outcomes:
        if trial := outcome.validation.after:
            counts = np.isfinite(trial.residual_volt).sum(axis=0)
            rows = zip(
                outcome.case.data.voltmeters, rms(trial.residual_volt, 0), counts, strict=True
            )
            found |= {(v.meter, v.label): (volt + 1e-9, n) for v, volt, n in rows if n and v.meter}
    return found
