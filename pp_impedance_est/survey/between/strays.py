"""Finds services that are recorded behind one transformer but connected behind another.

Homes of one transformer share its impedance and its primary phase, and others do not. So each
meter's voltage, less what its P and Q explain, is compared with that of every part.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from ...checks.hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION, Hypothesis
from ...checks.topology.connections import service_of
from ...fitting.routes.shared import prewhiten
from ...network.areas import Area, apply_corrections
from ...network.tables import NEUTRAL, Corrections, Line, Terminal
from ...network.transfers import buses_beyond, transfer_load
from ...problem.case import Case, Certainty
from ...trust.outcome import Outcome
from ..joining import count_connection_symptoms
from ..parts.likeness import MAX_STEPS, home_rows, home_series, residual_variance
from ..surveyed import Edit, EstimatedSurvey
from .proposal import Connections

ODDS_OF_RIGHT_AREA = 30.0  # against all other areas together; a few percent of pairings are wrong
# Relative. Nominal voltages this close are one level, as 220 V and 240 V are.
LEVEL_TOLERANCE = 0.1
BATCH_VALUES = 1_000_000  # of the references at a time, which bounds the memory
# The joints of so many most similar homes are tried: the best may be chance, and each costs a fit.
SIMILAR_HOMES = 3
# Meters times references times steps. It bounds the time: beyond it, only the meters that fit their
# recorded part worst are tested.
MAX_CELLS = 2e9
# Times the distance to the nearest other transformer. Services are short, so the prior falls off
# beyond this.
SERVICE_REACH = 2.0


@dataclass(frozen=True)
class _Meter:
    """One voltage channel of a home, and the part in which it is recorded."""

    area: Area
    row: int  # among its case's recorded voltmeters


def stray_services(estimates: EstimatedSurvey) -> Iterator[Hypothesis[Connections]]:
    """Yield hypotheses that a home is on another subnetwork, whose voltage it follows better.

    Each moves the home's service line to a bus there. Where several homes would move between the
    same two subnetworks, moving them all is proposed too. In a large model, only the meters that
    fit their recorded subnetwork worst are tested.
    """
    areas, outcomes = estimates.survey.areas, estimates.outcomes
    homes = {place: part.homes for place, part in enumerate(estimates.parts) if part.homes}
    if len(homes) < 2:
        return
    references, groups = _reference_voltages(estimates, list(homes))
    if not groups:
        return
    meters = [(place, row) for place, found in homes.items() for row in found.rows]
    variance_at_home = np.concatenate([found.residual_variance for found in homes.values()])
    tested = sorted(
        np.argsort(-variance_at_home)[: max(int(MAX_CELLS / references.size), len(homes))].tolist()
    )
    by_part = groupby((meters[k] for k in tested), lambda meter: meter[0])
    series = np.concatenate(
        [
            home_series(estimates.parts[k].outcome.case, [row for _, row in rows])
            for k, rows in by_part
        ],
        axis=2,
    )
    batches = np.array_split(references, references.size // BATCH_VALUES + 1, axis=1)
    variances = np.hstack([residual_variance(series, b) for b in batches])
    arrivals: dict[tuple[Area, Area], list[tuple[_Move, float, float]]] = defaultdict(list)
    group_place, group_terminal = (np.array(column) for column in zip(*groups, strict=True))
    level_volt = np.array([area.supply.nominal_volt for area in areas])[group_place]
    cut_from = np.array([area.cut_from for area in areas])[group_place]
    busbars_xy = np.array([a.coordinates.get(a.supply.bus, (np.nan,) * 2) for a in areas])[
        group_place
    ]
    is_elsewhere = np.array([meters[index][0] for index in tested])[:, None] != group_place
    fits_elsewhere = (is_elsewhere & (variances < variance_at_home[tested, None])).any(axis=1)
    for column in np.flatnonzero(fits_elsewhere).tolist():
        index, by_group = tested[column], variances[column].astype(float)
        place, row = meters[index]
        meter, is_recorded_part = _Meter(areas[place], row), group_place == place
        is_other = np.abs(level_volt / meter.area.supply.nominal_volt - 1) < LEVEL_TOLERANCE
        # Across a cut the homes are neighbours, and alike with good reason.
        if meter.area.cut_from and not count_connection_symptoms(outcomes[meter.area]):
            is_other &= cut_from != meter.area.cut_from
        # A better match on another phase of the recorded part is a wrong phase, not a stray.
        bus, meter_terminal = outcomes[meter.area].case.recorded.voltmeters[row].port
        is_rival = is_recorded_part & (group_terminal != meter_terminal).any(axis=1)
        present = min(variance_at_home[index], by_group[is_rival].min(initial=np.inf))
        if not (is_other := is_other & ~is_recorded_part).any() or not np.isfinite(present):
            continue
        meter_series = series[:, :, [column]]
        scores = np.log(present / by_group) * np.isfinite(meter_series[0]).sum() / 2
        against = -_log_prior(meter.area.coordinates.get(bus), busbars_xy, is_other)
        best = int(np.argmax(np.where(is_other, scores / OVERDISPERSION - against, -np.inf)))
        taker, terminal = areas[groups[best][0]], groups[best][1]
        if scores[best] / OVERDISPERSION < against[best] or not _shows_transformer_drop(
            estimates, taker, terminal, meter_series
        ):
            continue
        giver = f"{meter.area.name} {meter.area.supply.section}"
        for rank, move in enumerate(
            _candidate_moves(meter, taker, terminal, outcomes, meter_series)
        ):
            # Most services hang on a joint that the record has other services on.
            odds = against[best] + LOG_ODDS_TO_ACCEPT * bool(rank)
            yield Hypothesis(giver, move.new_bus, move.edit, scores[best], odds)
            arrivals[meter.area, move.taker] += [(move, scores[best], odds)] * (not rank)
    # Neighbours that are recorded wrongly together spoil each other's fit until all are moved.
    for (area, _), found in arrivals.items():
        if len(found) > 1:
            moves, gains, odds_against = zip(*found, strict=True)
            giver, edit = f"{area.name} {area.supply.section}", partial(_apply_all_moves, moves)
            yield Hypothesis(giver, "together", edit, sum(gains), sum(odds_against))


def _apply_all_moves(moves: Sequence[_Move], present: Connections) -> Connections:
    """Return the subnetworks `present` with all these service lines reconnected, as one edit.

    Returns `present` itself if any of the moves cannot be made.
    """
    made, edited = Corrections(), present
    for move in moves:
        before, edited = edited, move.edit(edited)
        if edited is before or edited.edit is None:
            return present
        made, edit = made.merged(edited.edit.corrections), edited.edit
    moved = tuple(move.key for move in moves)
    return replace(edited, edit=replace(edit, corrections=made), moved=moved)


def _shows_transformer_drop(
    estimates: EstimatedSurvey, taker: Area, terminal: Terminal, series: np.ndarray
) -> bool:
    """Return whether a meter's voltage includes the drop in the transformer of the area `taker`.

    The meter may be moved to that area. The drop shows if the voltage follows the primary voltage
    less half the modelled drop better than the primary voltage alone, which many transformers
    share. Half allows for the next larger size. `series` holds the meter's voltage, P and Q.
    Returns True where the test cannot be made.
    """
    above = estimates.coupling.around(taker)[1]
    if above is None or terminal not in above.terminals or not above.drop_volt.any():
        return True
    column = above.terminals.index(terminal)
    behind_volt, drop_volt = above.volts[:, column], above.drop_volt[:, :, column].sum(axis=0)
    references = prewhiten(np.c_[behind_volt - drop_volt / 2, behind_volt][-MAX_STEPS:])
    with_drop, without = residual_variance(series, references)[0]
    return bool(with_drop < without)


def _reference_voltages(
    estimates: EstimatedSurvey, places: list[int]
) -> tuple[np.ndarray, list[tuple[int, Terminal]]]:
    """Return typical voltage series of the subnetworks at the indices `places`, detrended.

    A meter is compared with them to find where it belongs. They are the homes' mean voltage without
    their service drops, and the busbar voltage as estimated from meters inside and from meters
    outside. Returns volts as [step, reference], and each reference's subnetwork index and terminal.
    """
    homes = {place: found for place in places if (found := estimates.parts[place].homes)}
    references = [series for found in homes.values() for series in found.mean_volt.values()]
    groups = [(place, terminal) for place, found in homes.items() for terminal in found.mean_volt]
    for place, found in homes.items():
        above = estimates.coupling.around(estimates.survey.areas[place])[1]
        for boundary in filter(None, [*estimates.parts[place].boundaries.values(), above]):
            busbar_volt = prewhiten((boundary.volts - boundary.drop_volt.sum(axis=0))[-MAX_STEPS:])
            for series, terminal in zip(
                busbar_volt.T.astype(np.float32), boundary.terminals, strict=True
            ):
                if terminal in found.mean_volt:
                    references.append(series)
                    groups.append((place, terminal))
    return np.array(references, np.float32).T, groups


def _log_prior(
    home_xy: tuple[float, float] | None, busbars_xy: np.ndarray, is_other: np.ndarray
) -> np.ndarray:
    """Return the prior log odds that a home is on each other subnetwork, not on its modelled one.

    `is_other` marks the candidates and `busbars_xy` gives their coordinates. Together they have
    odds of 1 in `ODDS_OF_RIGHT_AREA`. Nearer busbars are likelier; with `home_xy` None, all are
    equally likely.
    """
    weights = is_other * 1.0
    if home_xy is not None:
        away = np.hypot(*(busbars_xy - home_xy).T)
        if (away[is_other] > 0).any():
            reach = SERVICE_REACH * away[is_other & (away > 0)].min()
            weights /= 1 + (np.nan_to_num(away, nan=reach) / reach) ** 3
    return np.log(weights / weights.sum() + 1e-300) - np.log(ODDS_OF_RIGHT_AREA)


@dataclass(frozen=True)
class _Move:
    """The reconnection of one customer's service from part `giver` to a bus of part `taker`."""

    key: str  # of the customer
    service: Line  # as recorded
    old_bus: str
    new_bus: str
    giver: Area
    taker: Area

    def edit(self, present: Connections) -> Connections:
        """Return the connections with this service line moved to its bus in another subnetwork.

        Returns `present` itself if an earlier edit has removed either subnetwork, the line or the
        bus.
        """
        giver, taker = (
            present.area_at(a.supply.bus, a.supply.section) for a in (self.giver, self.taker)
        )
        if (
            not giver
            or not taker
            or self.service not in giver.lines
            or self.new_bus not in taker.buses
        ):
            return present
        made = Corrections(reconnections={self.service.key: (self.old_bus, self.new_bus)})
        made = made.merged(_onto_live_phase(giver, taker, self.service))
        moved = next(
            line for line in apply_corrections(giver, made).lines if line.key == self.service.key
        )
        new = transfer_load(giver, taker, self.service, moved)
        new = new[0], apply_corrections(new[1], replace(made, reconnections={}))
        return present.replacing(
            (giver, taker), new, Edit(made, Certainty(1.0), taker.supply), (self.key,)
        )


def _onto_live_phase(giver: Area, taker: Area, service: Line) -> Corrections:
    """Return the phase changes for a service line that is moved to a single-phase transformer.

    They put the line, and all lines and customers behind it in its old area `giver`, on the phase
    of its new area `taker`. They are empty if `taker` has several phases, or the line is on its
    phase already.
    """
    if len(taker.supply.phases) > 1 or taker.supply.phases == service.phases:
        return Corrections()
    (phase,), buses = taker.supply.phases, buses_beyond(giver, service)
    lines = [line for line in giver.lines if {line.from_bus, line.to_bus} & buses]
    return Corrections(
        terminals={c.key: ((phase, NEUTRAL),) for c in giver.customers if c.bus in buses},
        line_phases={line.key: phase for line in lines},
    )


def _candidate_moves(
    meter: _Meter,
    taker: Area,
    terminal: Terminal,
    outcomes: Mapping[Area, Outcome],
    series: np.ndarray,
) -> list[_Move]:
    """Return the ways to reconnect a meter's service line to a bus of another subnetwork, `taker`.

    The buses come from the few homes there on `terminal` whose voltage is most like the meter's
    `series`: first the mains bus of the most similar home, then any pole within those homes'
    services. The list is empty if the meter has no service line, or its phases do not suit `taker`.
    """
    giver, home, there = meter.area, outcomes[meter.area].case, outcomes[taker].case
    key = home.recorded.voltmeters[meter.row].key
    if (service := service_of(home, key)) is None or taker.supply.legs != giver.supply.legs:
        return []
    if len(service.phases) > len(taker.supply.phases):
        return []
    recorded = next(line for line in giver.lines if line.key == service.key)
    (old_bus,) = {recorded.from_bus, recorded.to_bus} - buses_beyond(giver, recorded)
    rows = [row for row in home_rows(there) if there.data.voltmeters[row].port[1] == terminal]
    others = prewhiten(there.data.volts[-MAX_STEPS:, rows])
    likest = np.argsort(residual_variance(series, others)[0])[:SIMILAR_HOMES]
    joints = [_joints_above(there, rows[k]) for k in likest]
    buses = dict.fromkeys([joints[0][-1], *(bus for above in joints for bus in above[:-1])])
    return [_Move(key, recorded, old_bus, bus, giver, taker) for bus in buses]


def _joints_above(case: Case, row: int) -> list[str]:
    """Return the one or two buses upstream of a home at which another service line could connect.

    `row` is the index of the home's voltmeter. The last bus is the nearest one of the mains that
    has all of the area's phases. Before it comes the last such bus within the home's service, if
    any: a pole with one home on it.
    """
    grid, poles = case.layout.grid, []
    bus, phases = grid.bus_index[case.data.voltmeters[row].port[0]], grid.supply.phases
    last = grid.segments[bus].lines[-2:]
    if len(last) == 2 and last[0].phases == phases and grid.segments[bus].is_service:
        poles = [last[1].other_end(grid.buses[bus])]
    while bus and (grid.segments[bus].is_service or grid.segments[bus].phases != phases):
        bus = grid.segments[bus].from_bus
    return [*poles, grid.buses[bus]]
