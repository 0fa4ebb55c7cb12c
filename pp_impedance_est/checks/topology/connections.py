"""Check for a service that is connected to another joint than the record says."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...network.areas import apply_corrections
from ...network.reduction import Grid
from ...network.tables import NEUTRAL, Corrections, Line
from ...problem.case import Case, Certainty, Suspicion
from ..hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION, Diagnostics, Hypothesis, Proof
from ..other_feeder import ELSEWHERE, UNEXPLAINED_NOISE_RATIO, without_meter

# Against all other joints together; most services are as recorded.
ODDS_OF_RIGHT_JOINT = 100.0
# Times the usual distance from a customer to its joint. Few services are longer, so a joint's prior
# halves there.
SERVICE_REACH = 2.0
# Of a move's gain, the metered demand must bring this share. The rest is errors that the meter has
# in common with those at the other joint, as when they all sample at the same moment.
MIN_SHARE_BY_DEMAND = 0.5
# Log odds within which another joint is named too, since odds of 7 to 1 do not rule it out.
ALTERNATIVE_LOG_ODDS = 2.0
MAX_ALTERNATIVES = 12  # a longer list of joints would not help a crew to search


@dataclass(frozen=True)
class Joint:
    """A bus of the model, at this share of the impedance from `above` to `below` in the grid."""

    bus: str
    above: int
    below: int
    share: float


def moved_services(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to reconnect each customer's service cable to the bus of the mains that fits best.

    Buses are ranked by the fit of its voltage, with a prior for near ones and for the input
    model's. Nothing is proposed if the present bus wins, or the meter seems to be on another
    feeder. If the options forbid changes of topology, propose instead to set aside the meter's
    voltages, if they are noisy, and to report the suspected bus.
    """
    case, places = diagnostics.case, diagnostics.places
    data, grid = case.data, case.layout.grid
    if not len(places.counts):
        return
    might_move = np.flatnonzero(
        (places.gains.max(axis=1) > OVERDISPERSION * LOG_ODDS_TO_ACCEPT) & data.is_meter
    )
    for key in dict.fromkeys(
        data.voltmeters[row].key
        for row in might_move.tolist()
        if _demand_supports_move(diagnostics, row)
    ):
        rows, line = data.rows_of(key), service_of(case, key)
        if line is None:
            continue
        joints = joints_of(
            grid, {p for p in line.phases if len(line.phases) > 1} or set(line.phases)
        )
        here = grid.buses[places.joint[rows[0]]]
        if not joints or here not in (line.from_bus, line.to_bus):
            continue
        present = next((k for k, joint in enumerate(joints) if joint.bus == here), None)
        if present is None:
            continue
        scores = np.sum(
            [_gains_by_joint(diagnostics, row, joints, present) for row in rows], axis=0
        )
        scores -= scores[present]
        if _is_on_other_feeder(diagnostics, rows, scores, joints):
            continue
        recorded = _recorded_joint(case, line, here)
        log_prior = _log_prior(diagnostics, key, joints) - np.log(ODDS_OF_RIGHT_JOINT)
        log_prior[[joint.bus == recorded for joint in joints]] = 0
        odds = scores / OVERDISPERSION + log_prior
        best = int(odds.argmax())
        if best == present:
            continue
        near = np.argsort(-odds)[1 : MAX_ALTERNATIVES + 1]
        others = tuple(joints[k].bus for k in near if odds[k] > odds[best] - ALTERNATIVE_LOG_ODDS)
        alike = {joints[best].bus, *others}
        across = (bus for bus in _across_switches(case, joints[best].bus) if bus not in alike)
        others = (*others, *across, *_spur_buses(case, line, alike))
        elsewhere = np.logaddexp.reduce(np.delete(odds, present))
        certainty = Certainty(float(np.exp(elsewhere - np.logaddexp.reduce(odds))), others)
        against, there = log_prior[present] - log_prior[best], joints[best].bus
        suspicion = Suspicion(line.key, "service", here, there, certainty)
        if not case.options.mend_topology:
            edit = partial(_with_suspicion_listed, key, suspicion)
            if places.noise_ratio[rows, places.present[rows]].max() > UNEXPLAINED_NOISE_RATIO:
                yield Hypothesis(key, "elsewhere", edit, scores[best], against, Proof.SCORE)
            continue
        edit = partial(with_line_reconnected, line.key, here, there, certainty)
        if here != recorded:  # that it has moved is proven; this is only about where to
            yield Hypothesis(
                key, there, edit, scores[best], against - LOG_ODDS_TO_ACCEPT + 1, Proof.REFINEMENT
            )
        else:
            yield Hypothesis(
                key, there, edit, scores[best], against, Proof.PREDICTION, (suspicion,)
            )


def _demand_supports_move(diagnostics: Diagnostics, row: int) -> bool:
    """Return whether voltage channel `row` fits clearly better at another bus, by the loads alone.

    Only the drops from the metered demand count, and not errors shared with the meters there. Only
    the channel's best-scoring buses and phases are tried, since scoring all is costly.
    """
    places = diagnostics.places
    best = np.argsort(-places.gains[row])[:MAX_ALTERNATIVES]
    terminals = [terminal for _, terminal in places.index]
    here = [places.at(places.joint[row], terminals[place]) for place in best]
    expected = places.expected_without([row], here)
    moved = expected + places.modelled[:, best] - places.modelled[:, here]
    return bool(
        (places.gains_of(row, moved) - places.gains_of(row, expected)).max() > LOG_ODDS_TO_ACCEPT
    )


def service_of(case: Case, key: str) -> Line | None:
    """Return the line at the mains end of the cable that feeds customer `key` alone.

    Return None if the customer has no such cable, or has no load.
    """
    grid = case.layout.grid
    bus = grid.bus_index[case.data.voltmeters[case.data.rows_of(key)[0]].port[0]]
    line = None
    while bus and grid.segments[bus].is_service and case.data.columns_of(key):
        line, bus = grid.segments[bus].lines[0], grid.segments[bus].from_bus
    return line


def joints_of(grid: Grid, phases: set[int]) -> list[Joint]:
    """Return the buses at which a line with these phases could be connected to the mains.

    They are the busbar and each bus of a main that has the phases, even one between lines in
    series. Single-phase spurs are left out. Each `Joint` tells how far along its segment it lies.
    """
    joints = [Joint(grid.buses[0], 0, 0, 1.0)]
    for segment in grid.segments[1:]:
        if (
            not segment.lines
            or segment.is_service
            or not phases <= set(segment.phases)
            or len(segment.phases) == 1 < len(grid.supply.phases)
        ):
            continue
        reached_ohm = np.cumsum([abs(line.z_ohm.trace()) + 1e-12 for line in segment.lines])
        bus = grid.buses[segment.from_bus]
        for line, share in zip(segment.lines, reached_ohm / reached_ohm[-1], strict=True):
            bus = line.other_end(bus)
            joints.append(Joint(bus, segment.from_bus, segment.to_bus, float(share)))
    return joints


def _across_switches(case: Case, bus: str) -> list[str]:
    """Return the buses that one closed switch joins to this bus.

    A closed switch has no impedance to speak of, so the readings cannot tell its two ends apart.
    """
    switches = (line for line in case.data.area.lines if line.switch and not line.adjustable)
    return [line.other_end(bus) for line in switches if bus in (line.from_bus, line.to_bus)]


def _spur_buses(case: Case, service: Line, joints: set[str]) -> list[str]:
    """Return the buses along three-phase service cables that start at any of the buses `joints`.

    A customer connected there reads like one on a longer cable from that start, so they cannot be
    ruled out. Each cable is followed up to the line `service`, a line with fewer phases, or a
    customer's bus, which is left out. At most twelve buses are returned.
    """
    grid = case.layout.grid
    buses: list[str] = []
    homes = {channel.port[0] for channel in case.data.loads}
    for segment in grid.segments[1:]:
        bus = grid.buses[segment.from_bus]
        if segment.is_service and bus in (*joints, *buses):
            for line in segment.lines:
                bus = line.other_end(bus)
                if line.key == service.key or len(line.phases) < 3 or bus in homes:
                    break
                buses.append(bus)
    return buses[:MAX_ALTERNATIVES]


def _gains_by_joint(
    diagnostics: Diagnostics, row: int, joints: list[Joint], present: int
) -> np.ndarray:
    """Return the log likelihood that voltage channel `row` gains if connected to each given bus.

    `joints` are those buses, and `present` is the index of the one that its service is on now. A
    gain is capped at twice what the drops from the metered demand alone give. A single-phase meter
    is tried on the other phases too, at a penalty.
    """
    places, data = diagnostics.places, diagnostics.case.data
    terminal = data.voltmeters[row].port[1]
    rows = data.rows_of(data.voltmeters[row].key)
    alone = len(rows) == 1 and NEUTRAL in terminal
    share = np.array([joint.share for joint in joints])
    scores, without_it = [], places.expected_without(rows, np.arange(len(places.index)))
    for candidate in [(phase, NEUTRAL) for phase in range(3)] if alone else [terminal]:
        above, below = (
            np.array([places.at(getattr(j, end), candidate) for j in joints])
            for end in ("above", "below")
        )
        if candidate == terminal or places.gains[row, below].max() > places.gains[row].max() - 1:
            expected, modelled = (
                series[:, above] * (1 - share) + series[:, below] * share
                for series in (without_it, places.modelled)
            )
            by_demand = modelled + (expected - modelled)[:, [present]]
            whole, part = (places.gains_of(row, series) for series in (expected, by_demand))
            gains = np.minimum(whole, part[present] + (part - part[present]) / MIN_SHARE_BY_DEMAND)
            penalty = OVERDISPERSION * LOG_ODDS_TO_ACCEPT * (candidate != terminal)
            scores.append(np.where((above < 0) | (below < 0), -1e9, gains - penalty))
    return np.max(scores, axis=0)


def _is_on_other_feeder(
    diagnostics: Diagnostics, rows: list[int], scores: np.ndarray, joints: list[Joint]
) -> bool:
    """Return whether a meter seems to be on another feeder, rather than at another bus of this one.

    That is so if its voltage channels `rows` fit badly at every bus, and the busbar does nearly as
    well as any. `scores` is the gain in log likelihood at each candidate bus, the busbar first.
    """
    unexplained = diagnostics.places.noise_ratio[rows].min(axis=1).max() > UNEXPLAINED_NOISE_RATIO
    return bool(unexplained and scores[0] > 0.8 * scores.max())


def _recorded_joint(case: Case, line: Line, here: str) -> str:
    """Return the bus at which the user's original model connects this service line to the mains.

    `here` is the bus at which it is connected now.
    """
    recorded = next(other for other in case.recorded.area.lines if other.key == line.key)
    return recorded.other_end(line.other_end(here))


def _log_prior(diagnostics: Diagnostics, key: str, joints: list[Joint]) -> np.ndarray:
    """Return the log prior probability that customer `key` is connected to each bus in `joints`.

    It assumes that the input model's connection is wrong. Service cables are short, so near buses
    are likelier if the model has coordinates; otherwise all are equally likely.
    """
    data, places = diagnostics.case.data, diagnostics.places
    points, buses = data.area.coordinates, diagnostics.case.layout.grid.buses
    ends = [
        (c.port[0], buses[joint]) for c, joint in zip(data.voltmeters, places.joint, strict=True)
    ]
    spans = [
        np.hypot(*np.subtract(points[a], points[b])) for a, b in ends if a in points and b in points
    ]
    home, usual = data.voltmeters[data.rows_of(key)[0]].port[0], np.median(spans) if spans else 0
    weights = np.ones(len(joints))
    if usual > 0 and home in points:
        spots = np.array([points.get(joint.bus, points[home]) for joint in joints])
        # The tail is heavy, since a customer who is on the wrong joint may be drawn there too.
        weights = 1 / (1 + (np.hypot(*(spots - points[home]).T) / (SERVICE_REACH * usual)) ** 3)
    return np.log(weights / weights.sum())


def _with_suspicion_listed(key: str, suspicion: Suspicion, case: Case) -> Case:
    """Return the case with a meter's voltages set aside, and its suspected connection noted.

    This stands in for moving its service to another bus, where the options forbid that.
    """
    return replace(without_meter(key, ELSEWHERE, case), suspicions=(*case.suspicions, suspicion))


def with_line_reconnected(key: str, old: str, new: str, certainty: Certainty, case: Case) -> Case:
    """Return the case with one end of line `key` moved from bus `old` to bus `new`.

    `certainty`, the move's probability and the other likely buses, is stored for the line. A line
    that was moved before keeps its earlier probability.
    """
    area = apply_corrections(case.data.area, Corrections(reconnections={key: (old, new)}))
    if key in case.certainty:
        certainty = replace(certainty, confidence=case.certainty[key].confidence)
    case = case.with_data(replace(case.data, area=area))
    return replace(case, certainty={**case.certainty, key: certainty})
