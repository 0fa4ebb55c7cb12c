"""A service that the record has behind one transformer, while it hangs behind another.

Homes of one transformer share its impedance and its primary phase, and others do not. So each
meter's voltage, less what its own power explains, is held against that of every part.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from ...checks.hypothesis import CAUTION, CLEAR, Hypothesis
from ...checks.topology.connections import service_of
from ...fitting.routes.shared import moves_of
from ...network.areas import Area, corrected
from ...network.tables import NEUTRAL, Corrections, Line, Terminal
from ...network.transfers import beyond, handed_over
from ...problem.case import Case, Certainty
from ...trust.outcome import Outcome
from ..joining import faults_in
from ..parts.likeness import MOST_STEPS, home_rows, home_series, residual_variance
from ..surveyed import Edit, Surveyed
from .proposal import Connections

ODDS_OF_RIGHT_AREA = 30.0  # against all other areas together; a few percent of pairings are wrong
SAME_LEVEL = 0.1  # of the nominal voltage
BATCH_VALUES = 1_000_000  # of the references at a time, which bounds the memory
LIKEST = 3  # homes, whose joints are tried
MOST_CELLS = 2e9  # meters times references times steps, beyond which only the noisiest are asked
SERVICE_REACH = 2.0  # times the usual distance from a home to its transformer


@dataclass(frozen=True)
class _Meter:
    area: Area
    row: int  # among its case's recorded voltmeters


def stray_services(done: Surveyed) -> Iterator[Hypothesis[Connections]]:
    """Propose to move each home whose voltage is more like another part's than like its own's."""
    areas, outcomes = done.survey.areas, done.outcomes
    homes = {place: part.homes for place, part in enumerate(done.parts) if part.homes}
    if len(homes) < 2:
        return
    references, groups = _references(done, list(homes))
    if not groups:
        return
    meters = [(place, row) for place, found in homes.items() for row in found.rows]
    at_home = np.concatenate([found.residual_variance for found in homes.values()])
    asked = sorted(
        np.argsort(-at_home)[: max(int(MOST_CELLS / references.size), len(homes))].tolist()
    )
    by_part = groupby((meters[k] for k in asked), lambda meter: meter[0])
    series = np.dstack(
        [home_series(done.parts[k].outcome.case, [row for _, row in rows]) for k, rows in by_part]
    )
    batches = np.array_split(references, references.size // BATCH_VALUES + 1, axis=1)
    left = np.hstack([residual_variance(series, batch) for batch in batches])
    arrivals: dict[tuple[Area, Area], list[tuple[_Move, float, float]]] = defaultdict(list)
    group_place, group_terminal = (np.array(column) for column in zip(*groups, strict=True))
    level_volt = np.array([area.supply.nominal_volt for area in areas])[group_place]
    cut_from = np.array([area.cut_from for area in areas])[group_place]
    spots = np.array([a.coordinates.get(a.supply.bus, (np.nan,) * 2) for a in areas])[group_place]
    for column, (index, by_group) in enumerate(zip(asked, left, strict=True)):
        place, row = meters[index]
        meter, is_own = _Meter(areas[place], row), group_place == place
        is_other = np.abs(level_volt / meter.area.supply.nominal_volt - 1) < SAME_LEVEL
        # Across a cut the homes are neighbours, and alike with good reason.
        if meter.area.cut_from and not faults_in(outcomes[meter.area]):
            is_other &= cut_from != meter.area.cut_from
        # Its own part's other phases are rivals, which that part's own check would have found.
        bus, own_terminal = outcomes[meter.area].case.recorded.voltmeters[row].port
        is_rival = is_own & (group_terminal != own_terminal).any(axis=1)
        present = min(at_home[index], by_group[is_rival].min(initial=np.inf))
        if not (is_other := is_other & ~is_own).any() or not np.isfinite(present):
            continue
        own_series = series[:, :, [column]]
        scores = np.log(present / by_group) * np.isfinite(own_series[0]).sum() / 2
        against = -_log_prior(meter.area.coordinates.get(bus), spots, is_other)
        best = int(np.argmax(np.where(is_other, scores / CAUTION - against, -np.inf)))
        taker, terminal = areas[groups[best][0]], groups[best][1]
        if scores[best] / CAUTION < against[best] or not _feels(done, taker, terminal, own_series):
            continue
        giver = f"{meter.area.name} {meter.area.supply.section}"
        for rank, move in enumerate(_moves(meter, taker, terminal, outcomes, own_series)):
            # Most services hang on a joint that the record has other services on.
            odds = against[best] + CLEAR * bool(rank)
            yield Hypothesis(giver, move.new_bus, move.edit, scores[best], odds)
            arrivals[meter.area, move.taker] += [(move, scores[best], odds)] * (not rank)
    # Neighbours that are recorded wrongly together spoil each other's fit until all are moved.
    for (area, _), found in arrivals.items():
        if len(found) > 1:
            moves, gains, odds_against = zip(*found, strict=True)
            giver, edit = f"{area.name} {area.supply.section}", partial(_all_made, moves)
            yield Hypothesis(giver, "together", edit, sum(gains), sum(odds_against))


def _all_made(moves: Sequence[_Move], present: Connections) -> Connections:
    """Return the connections with all these moves as one edit, or else with none of them."""
    made, edited = Corrections(), present
    for move in moves:
        before, edited = edited, move.edit(edited)
        if edited is before or edited.edit is None:
            return present
        made, edit = made.merged(edited.edit.corrections), edited.edit
    moved = tuple(move.key for move in moves)
    return replace(edited, edit=replace(edit, corrections=made), moved=moved)


def _feels(done: Surveyed, taker: Area, terminal: Terminal, series: np.ndarray) -> bool:
    """Return whether a meter's voltage, P and Q show the drop in this part's transformer.

    Otherwise it only shares that transformer's primary phase, as many others do. Half the
    recorded drop is enough, since the transformer may be of the next larger size.
    """
    above = done.coupling.around(taker)[1]
    if above is None or terminal not in above.terminals or not above.drop_volt.any():
        return True
    column = above.terminals.index(terminal)
    behind_volt, drop_volt = above.volts[:, column], above.drop_volt[:, :, column].sum(axis=0)
    references = moves_of(np.c_[behind_volt - drop_volt / 2, behind_volt][-MOST_STEPS:])
    with_drop, without = residual_variance(series, references)[0]
    return bool(with_drop < without)


def _references(done: Surveyed, places: list[int]) -> tuple[np.ndarray, list[tuple[int, Terminal]]]:
    """Return the voltages that a meter is held against, [step, reference], each with the place
    of its part and its terminal.

    They are the mean of the homes' joints, and the busbar's voltage as those homes imply it and
    as the other parts do.
    """
    homes = {place: found for place in places if (found := done.parts[place].homes)}
    references = [series for found in homes.values() for series in found.mean_volt.values()]
    groups = [(place, terminal) for place, found in homes.items() for terminal in found.mean_volt]
    for place, found in homes.items():
        above = done.coupling.around(done.survey.areas[place])[1]
        for told in filter(None, [*done.parts[place].boundaries.values(), above]):
            busbar_volt = moves_of((told.volts - told.drop_volt.sum(axis=0))[-MOST_STEPS:])
            for series, terminal in zip(busbar_volt.T, told.terminals, strict=True):
                if terminal in found.mean_volt:
                    references.append(series)
                    groups.append((place, terminal))
    return np.array(references).T, groups


def _log_prior(
    home_xy: tuple[float, float] | None, busbars_xy: np.ndarray, is_other: np.ndarray
) -> np.ndarray:
    """Return the log odds of each group against the record. Near ones are likelier, given a map."""
    weights = is_other * 1.0
    if home_xy is not None:
        away = np.hypot(*(busbars_xy - home_xy).T)
        if (away[is_other] > 0).any():
            reach = SERVICE_REACH * away[is_other & (away > 0)].min()
            weights /= 1 + (np.nan_to_num(away, nan=reach) / reach) ** 3
    return np.log(weights / weights.sum() + 1e-300) - np.log(ODDS_OF_RIGHT_AREA)


@dataclass(frozen=True)
class _Move:
    key: str  # of the customer
    service: Line  # as recorded
    old_bus: str
    new_bus: str
    giver: Area
    taker: Area

    def edit(self, present: Connections) -> Connections:
        """Return the connections with the service on its new bus, in whichever parts are there."""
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
        moved = next(line for line in corrected(giver, made).lines if line.key == self.service.key)
        new = handed_over(giver, taker, self.service, moved)
        new = new[0], corrected(new[1], replace(made, reconnections={}))
        return present.replacing(
            (giver, taker), new, Edit(made, Certainty(1.0), taker.supply), (self.key,)
        )


def _onto_live_phase(giver: Area, taker: Area, service: Line) -> Corrections:
    """Return what puts a single-phase service on the one phase that its new transformer has."""
    if len(taker.supply.phases) > 1 or taker.supply.phases == service.phases:
        return Corrections()
    (phase,), buses = taker.supply.phases, beyond(giver, service)
    lines = [line for line in giver.lines if {line.from_bus, line.to_bus} & buses]
    return Corrections(
        terminals={c.key: ((phase, NEUTRAL),) for c in giver.customers if c.bus in buses},
        line_phases={line.key: phase for line in lines},
    )


def _moves(
    meter: _Meter,
    taker: Area,
    terminal: Terminal,
    outcomes: Mapping[Area, Outcome],
    series: np.ndarray,
) -> list[_Move]:
    """Return the moves to the joints near the homes whose voltage is most like the meter's."""
    giver, home, there = meter.area, outcomes[meter.area].case, outcomes[taker].case
    key = home.recorded.voltmeters[meter.row].key
    if (service := service_of(home, key)) is None or taker.supply.legs != giver.supply.legs:
        return []
    if len(service.phases) > len(taker.supply.phases):
        return []
    recorded = next(line for line in giver.lines if line.key == service.key)
    (old_bus,) = {recorded.from_bus, recorded.to_bus} - beyond(giver, recorded)
    rows = [row for row in home_rows(there) if there.data.voltmeters[row].port[1] == terminal]
    others = moves_of(there.data.volts[-MOST_STEPS:, rows])
    likest = np.argsort(residual_variance(series, others)[0])[:LIKEST]
    joints = [_joints_above(there, rows[k]) for k in likest]
    buses = dict.fromkeys([joints[0][-1], *(bus for above in joints for bus in above[:-1])])
    return [_Move(key, recorded, old_bus, bus, giver, taker) for bus in buses]


def _joints_above(case: Case, row: int) -> list[str]:
    """Return the first bus of the mains above a voltmeter that has all of its area's phases.

    Before it comes the last such bus of its service, if that has one: a pole with one home on it.
    """
    grid, poles = case.layout.grid, []
    bus, phases = grid.bus_index[case.data.voltmeters[row].port[0]], grid.supply.phases
    last = grid.segments[bus].lines[-2:]
    if len(last) == 2 and last[0].phases == phases and grid.segments[bus].is_service:
        poles = [last[1].other_end(grid.buses[bus])]
    while bus and (grid.segments[bus].is_service or grid.segments[bus].phases != phases):
        bus = grid.segments[bus].from_bus
    return [*poles, grid.buses[bus]]
