"""Switches between two areas that are not as recorded.

The likeness of their voltages picks the states to try.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...checks.hypothesis import CAUTION, CLEAR, Hypothesis
from ...checks.topology.switches import AS_GOOD, ODDS_OF_RECORDED_STATE
from ...network.areas import Area
from ...network.sections import Tree
from ...network.tables import Corrections, Line
from ...network.transfers import beyond, handed_over, paralleled, parted
from ...problem.case import Certainty
from ...trust.outcome import Outcome
from ..joining import faults_in
from ..surveyed import Edit, Surveyed
from .likeness import unexplained
from .proposal import Connections

# Meters on either side of a closed switch are neighbours, and leave about as little of each other
# unexplained as any two neighbours do.
NEIGHBOURLY = 2.0
FIRST = 1e9  # a score that is heard before any other


@dataclass(frozen=True, eq=False)
class _State:
    toggles: Mapping[str, bool]  # by key: whether the switch is closed
    old: Sequence[Area]
    new: Sequence[Area]  # the one that reports the edit first
    score: float  # of the likeness; it only orders the trials
    alternatives: tuple[str, ...] = ()

    def edit(self, present: Connections) -> Connections:
        made = Corrections(switches=dict(self.toggles))
        edit = Edit(made, Certainty(1.0, self.alternatives), self.new[0].supply)
        return present.replacing(self.old, self.new, edit)


def wrong_ties(done: Surveyed) -> Iterator[Hypothesis[Connections]]:
    """Propose an open point that lies elsewhere, a tie that is closed, or one that is open."""
    for state in _states(done):
        claim, against = " ".join(state.toggles), np.log(ODDS_OF_RECORDED_STATE)
        # A switch moves many meters, each of which would pass for a stray by itself.
        yield Hypothesis(
            " ".join(sorted(a.name for a in state.old)),
            claim,
            state.edit,
            state.score + FIRST,
            against,
        )


def _states(done: Surveyed) -> Iterator[_State]:
    outcomes, network = done.outcomes, done.survey.network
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


def _meter_volts(outcome: Outcome) -> np.ndarray:
    return outcome.case.recorded.volts[:, outcome.case.recorded.is_meter]


def _is_at(outcome: Outcome, buses: set[str]) -> np.ndarray:
    return np.array(
        [own.port[0] in buses for own in outcome.case.recorded.voltmeters if own.meter], bool
    )


def _moved_open_points(
    tie: Line, end: str, giver: Area, taker: Area, outcomes: Mapping[Area, Outcome]
) -> Iterator[_State]:
    """The meters beyond the true open point move more like the taker's than like the others."""
    volts, theirs = (_meter_volts(outcomes[own]) for own in (giver, taker))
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
    sides = (_meter_volts(outcomes[own]) for own in (one, other))
    if joined.solvable_supplies and _apart(*sides) < NEIGHBOURLY:
        yield _State({tie.key: True}, (one, other), (joined,), 0.0)


def _opened(
    area: Area, outcome: Outcome, names: dict[str, str], toggled: set[str]
) -> Iterator[_State]:
    first, second = (supply.bus for supply in area.supplies)
    volts, apart = _meter_volts(outcome), {}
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
