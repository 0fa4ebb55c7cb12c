"""Proposes other states for the switches between two areas.

The likeness of the areas' voltages picks the states to try.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...checks.hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION, Hypothesis
from ...checks.topology.switches import ALTERNATIVE_LOG_ODDS, ODDS_OF_RECORDED_STATE
from ...network.areas import Area
from ...network.sections import Tree
from ...network.tables import Corrections, Line
from ...network.transfers import buses_beyond, join_in_parallel, split_at_switch, transfer_load
from ...problem.case import Certainty
from ...trust.outcome import Outcome
from ..joining import count_connection_symptoms
from ..surveyed import Edit, EstimatedSurvey
from .likeness import unexplained_share
from .proposal import Connections

# Meters on either side of a closed switch are neighbours, and leave about as little of each other
# unexplained as any two neighbours do.
MAX_NEIGHBOUR_DISSIMILARITY = 2.0
PRIORITY_SCORE = 1e9  # added to a score, so that switches are tried before any stray service


@dataclass(frozen=True, eq=False)
class _SwitchSetting:
    """A candidate setting of some switches, with the areas before and after the switching."""

    toggles: Mapping[str, bool]  # by key: whether the switch is closed
    old: Sequence[Area]
    new: Sequence[Area]  # the one that reports the edit first
    score: float  # of the likeness; it only orders the trials
    alternatives: tuple[str, ...] = ()

    def edit(self, present: Connections) -> Connections:
        """Return the connections with these switches toggled and the affected areas replaced."""
        made = Corrections(switches=dict(self.toggles))
        edit = Edit(made, Certainty(1.0, self.alternatives), self.new[0].supply)
        return present.replacing(self.old, self.new, edit)


def wrong_ties(estimates: EstimatedSurvey) -> Iterator[Hypothesis[Connections]]:
    """Yield hypotheses that the model has switches between areas wrongly open or closed."""
    for state in _candidate_settings(estimates):
        claim, against = " ".join(state.toggles), np.log(ODDS_OF_RECORDED_STATE)
        # A switch moves many meters, each of which would pass for a stray by itself.
        yield Hypothesis(
            " ".join(sorted(a.name for a in state.old)),
            claim,
            state.edit,
            state.score + PRIORITY_SCORE,
            against,
        )


def _candidate_settings(estimates: EstimatedSurvey) -> Iterator[_SwitchSetting]:
    """Yield the changes of switch states between areas that are worth a trial fit.

    An open tie switch beside an area with signs of a wrong connection may be closed, alone or while
    another switch is opened. An area with two supplies may be split by opening a switch. Switches
    already edited are skipped.
    """
    outcomes, network = estimates.outcomes, estimates.survey.network
    faulty = [area for area, outcome in outcomes.items() if count_connection_symptoms(outcome)]
    home = {bus: area for area in outcomes if faulty and area.lines for bus in area.buses}
    toggled = {key for edit in estimates.edits for key in edit.corrections.switches}
    for tie in (switch for switch in network.open_switches if switch.key not in toggled):
        one, other = home.get(tie.from_bus), home.get(tie.to_bus)
        if one and other and one is not other and (one in faulty or other in faulty):
            yield from _moved_open_points(tie, tie.from_bus, one, other, outcomes)
            yield from _moved_open_points(tie, tie.to_bus, other, one, outcomes)
            yield from _closed_tie_settings(tie, one, other, outcomes)
    # A very long line mimics an open switch here, so no fault need show.
    for area in (area for area in outcomes if len(area.supplies) == 2 and outcomes[area].learnt):
        yield from _open_switch_settings(area, outcomes[area], network.bus_names, toggled)


def _switches_above(area: Area, bus: str) -> list[Line]:
    """Return the switches on the path from a bus up to the area's busbar, the nearest first."""
    tree = Tree(area)
    return [line for node in tree.path(bus)[:-1] if (line := tree.feeding[node]).switch]


def _meter_volts(outcome: Outcome) -> np.ndarray:
    """Return the raw readings of a subnetwork's physical meters, [step, meter], in volts."""
    return outcome.case.recorded.volts[:, outcome.case.recorded.is_meter]


def _is_at(outcome: Outcome, buses: set[str]) -> np.ndarray:
    """Return a mask over a subnetwork's physical voltmeters: whether each is at one of `buses`."""
    return np.array(
        [channel.port[0] in buses for channel in outcome.case.recorded.voltmeters if channel.meter],
        bool,
    )


def _moved_open_points(
    tie: Line, end: str, giver: Area, taker: Area, outcomes: Mapping[Area, Outcome]
) -> Iterator[_SwitchSetting]:
    """Yield at most one proposal to feed some of the area `giver` from the area `taker` instead.

    It closes the switch `tie`, whose bus in `giver` is `end`, and opens a switch between `end` and
    the busbar. The switch chosen is the one whose cut-off meters most clearly follow the voltages
    of `taker` rather than the rest of `giver`. Nothing is yielded unless that gain is significant.
    """
    volts, taker_volts = (_meter_volts(outcomes[area]) for area in (giver, taker))
    if not (switches := _switches_above(giver, end)) or not volts.size or not taker_volts.size:
        return
    within_giver, to_taker = (
        unexplained_share(volts, volts),
        unexplained_share(volts, taker_volts).min(axis=1),
    )
    section_buses, gains = {customer.bus for customer in giver.customers if customer.is_section}, []
    for switch in switches:
        moved = _is_at(outcomes[giver], buses := buses_beyond(giver, switch))
        left = within_giver[moved][:, ~moved].min(axis=1, initial=1)
        gain = np.isfinite(volts[:, moved]).sum(axis=0) / 2 @ np.log(left / to_taker[moved])
        gains.append(gain / OVERDISPERSION if section_buses.isdisjoint(buses) else 0.0)
    best = int(np.argmax(gains))
    if gains[best] > LOG_ODDS_TO_ACCEPT:
        alike = [
            switch.key
            for switch, gain in zip(switches, gains, strict=True)
            if gain > gains[best] - ALTERNATIVE_LOG_ODDS
        ]
        alike.remove(switches[best].key)
        new = transfer_load(giver, taker, switches[best], tie)[::-1]
        toggles = {tie.key: True, switches[best].key: False}
        yield _SwitchSetting(toggles, (giver, taker), new, gains[best], tuple(alike))


def _closed_tie_settings(
    tie: Line, one: Area, other: Area, outcomes: Mapping[Area, Outcome]
) -> Iterator[_SwitchSetting]:
    """Yield the proposal to close the switch `tie`, if the two areas' voltages are alike enough.

    The most alike meters of the two must correlate about as well as neighbours within an area.
    Nothing is yielded if an area is a section of a larger one or has several supplies, or if the
    two supplies cannot be solved in parallel.
    """
    if any(area.cut_from or len(area.supplies) > 1 for area in (one, other)):
        return
    joined = join_in_parallel(one, other, tie)
    sides = (_meter_volts(outcomes[area]) for area in (one, other))
    if joined.solvable_supplies and _dissimilarity(*sides) < MAX_NEIGHBOUR_DISSIMILARITY:
        yield _SwitchSetting({tie.key: True}, (one, other), (joined,), 0.0)


def _open_switch_settings(
    area: Area, outcome: Outcome, names: dict[str, str], toggled: set[str]
) -> Iterator[_SwitchSetting]:
    """Yield the setting that splits an area with two supplies by opening one switch between them.

    The switch chosen is the one whose two sides' voltages are least alike. Nothing is yielded if no
    switch has enough meters on both sides. `names` are the buses' names, and switches in `toggled`
    are skipped.
    """
    first, second = (supply.bus for supply in area.supplies)
    volts, apart = _meter_volts(outcome), {}
    for switch in (line for line in _switches_above(area, second) if line.key not in toggled):
        if second in (buses := buses_beyond(area, switch, first)):
            moved = _is_at(outcome, buses)
            apart[switch] = _dissimilarity(volts[:, moved], volts[:, ~moved])
    if apart := {switch: ratio for switch, ratio in apart.items() if np.isfinite(ratio)}:
        best = max(apart, key=apart.__getitem__)
        alike = tuple(
            switch.key for switch in apart if switch is not best and apart[switch] == apart[best]
        )
        yield _SwitchSetting(
            {best.key: False}, (area,), split_at_switch(area, best, names), 0.0, alike
        )


def _dissimilarity(volts: np.ndarray, others: np.ndarray) -> float:
    """Return how dissimilar two groups of voltages, [step, meter], are; about 1 for neighbours.

    It is the least 1 - r^2 between the groups, over the median of that between nearest neighbours
    within a group. It is infinite if a group has fewer than two meters.
    """
    if min(volts.shape[1], others.shape[1]) < 2:
        return np.inf
    nearest = [np.sort(unexplained_share(side, side), axis=1)[:, 1] for side in (volts, others)]
    return float(unexplained_share(volts, others).min() / np.median(np.concatenate(nearest)))
