"""A service that the record has behind one transformer, while it hangs behind another.

Homes of one transformer share its impedance and its primary phase, and others do not. So each
meter's voltage, less what its own power explains, is held against that of every part.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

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
from ..surveyed import Edit, Surveyed
from .proposal import Connections

ODDS_OF_RIGHT_AREA = 30.0  # against all other areas together; a few percent of pairings are wrong
SAME_LEVEL = 0.1  # of the nominal voltage
MOST_STEPS = 1024
LIKEST = 3  # homes, whose joints are tried
MOST_CELLS = 2e9  # meters times references times steps, beyond which only the noisiest are asked
SERVICE_REACH = 2.0  # times the usual distance from a home to its transformer


@dataclass(frozen=True)
class _Meter:
    area: Area
    row: int  # among its case's recorded voltmeters


def stray_services(done: Surveyed) -> Iterator[Hypothesis[Connections]]:
    """Propose to move each home whose voltage is more like another part's than like its own's."""
    outcomes = {a: o for a, o in done.outcomes.items() if _homes(o.case) and o.learnt}
    if len(outcomes) < 2:
        return
    meters = [_Meter(area, row) for area, o in outcomes.items() for row in _homes(o.case)]
    volts, p_w, q_var = _series(meters, outcomes)
    references, groups = _references(done, meters, volts)
    at_home = _left_at_home(meters, outcomes, volts, p_w, q_var)
    asked = np.argsort(-at_home)[: int(MOST_CELLS / references.size)]
    left = _left_beside(volts[:, asked], p_w[:, asked], q_var[:, asked], references)
    arrivals: dict[tuple[Area, Area], list[tuple[_Move, float, float]]] = defaultdict(list)
    level = np.array([area.supply.nominal_volt for area, _ in groups])
    for index, by_group in zip(asked.tolist(), left, strict=True):
        meter = meters[index]
        is_own = np.array([area is meter.area for area, _ in groups])
        is_other = np.abs(level / meter.area.supply.nominal_volt - 1) < SAME_LEVEL
        # Across a cut the homes are neighbours, and alike with good reason.
        if meter.area.cut_from and not faults_in(outcomes[meter.area]):
            is_other &= [area.cut_from != meter.area.cut_from for area, _ in groups]
        # Its own part's other phases are rivals, which that part's own check would have found.
        own_terminal = outcomes[meter.area].case.recorded.voltmeters[meter.row].port[1]
        is_rival = is_own & [terminal != own_terminal for _, terminal in groups]
        present = min(at_home[index], by_group[is_rival].min(initial=np.inf))
        if not (is_other := is_other & ~is_own).any() or not np.isfinite(present):
            continue
        scores = np.log(present / by_group) * np.isfinite(volts[:, index]).sum() / 2
        against = -_log_prior(meter, outcomes, groups, is_other)
        best = int(np.argmax(np.where(is_other, scores / CAUTION - against, -np.inf)))
        own_series = [table[:, [index]] for table in (volts, p_w, q_var)]
        if scores[best] / CAUTION < against[best] or not _feels(done, *groups[best], own_series):
            continue
        giver = f"{meter.area.name} {meter.area.supply.section}"
        for rank, move in enumerate(_moves(meter, *groups[best], outcomes, own_series)):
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


def _feels(done: Surveyed, taker: Area, terminal: Terminal, series: list[np.ndarray]) -> bool:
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
    with_drop, without = _left_beside(series[0], series[1], series[2], references)[0]
    return bool(with_drop < without)


def _homes(case: Case) -> list[int]:
    """Return one recorded voltage row of each metered customer."""
    data, is_read = case.recorded, np.isfinite(case.recorded.volts).any(axis=0)
    rows = {c.key: row for row, c in enumerate(data.voltmeters) if c.meter and is_read[row]}
    return [row for key, row in rows.items() if data.columns_of(key)]


def _series(meters: list[_Meter], outcomes: dict[Area, Outcome]) -> np.ndarray:
    """Return [volts, P or Q, step, meter], each with its slow course taken out."""
    columns = []
    for meter in meters:
        data = outcomes[meter.area].case.recorded
        load = data.own_load(meter.row)
        volts = data.volts[-MOST_STEPS:, meter.row]
        volts = np.where(np.abs(volts / data.nominal_volt[meter.row] - 1) < 0.3, volts, np.nan)
        columns.append([volts, *np.nan_to_num(data.power[-MOST_STEPS:, 2 * load : 2 * load + 2]).T])
    return np.array([moves_of(table) for table in np.transpose(columns, (1, 2, 0))])


def _references(
    done: Surveyed, meters: list[_Meter], volts: np.ndarray
) -> tuple[np.ndarray, list[tuple[Area, Terminal]]]:
    """Return [step, group] and the groups. Each part and terminal has the mean voltage of its
    homes without the drops in their services, and its busbar's voltage as they imply it, and as
    the other parts do."""
    members: dict[tuple[Area, Terminal], list[np.ndarray]] = {}
    for meter, series in zip(meters, volts.T, strict=True):
        outcome = done.outcomes[meter.area]
        if (joint_volt := _at_joint(outcome, meter.row, series)) is not None:
            terminal = outcome.case.data.voltmeters[meter.row].port[1]
            members.setdefault((meter.area, terminal), []).append(joint_volt)
    references, groups = [_mean(group) for group in members.values()], list(members)
    for area, part in zip(done.survey.areas, done.parts, strict=True):
        for told in filter(None, [*part.boundaries.values(), done.coupling.around(area)[1]]):
            for k in (
                k for k, terminal in enumerate(told.terminals) if (area, terminal) in members
            ):
                busbar_volt = told.volts[:, k] - told.drop_volt[:, :, k].sum(axis=0)
                references.append(moves_of(busbar_volt[-MOST_STEPS:]))
                groups.append((area, told.terminals[k]))
    return np.array(references).T, groups


def _mean(series: list[np.ndarray]) -> np.ndarray:
    counts = np.isfinite(series).sum(axis=0)
    return np.nansum(series, axis=0) / np.where(counts, counts, np.nan)


def _at_joint(outcome: Outcome, row: int, series: np.ndarray) -> np.ndarray | None:
    """Return a meter's moves without the drop in its service; None if it was set aside."""
    case, grid = outcome.case, outcome.case.layout.grid
    if not np.isfinite(case.data.volts[:, row]).any():
        return None
    bus, load = grid.bus_index[case.data.voltmeters[row].port[0]], case.data.own_load(row)
    z_ohm = outcome.delivery.z_ohm[bus].trace() / len(grid.segments[bus].phases)
    z_ohm *= grid.segments[bus].is_service
    drop_volt = case.power[-MOST_STEPS:, 2 * load : 2 * load + 2] @ [z_ohm.real, z_ohm.imag]
    return series + moves_of(drop_volt / case.data.nominal_volt[row])


def _left_at_home(
    meters: list[_Meter],
    outcomes: dict[Area, Outcome],
    volts: np.ndarray,
    p_w: np.ndarray,
    q_var: np.ndarray,
) -> np.ndarray:
    """Return, by meter, the variance that its own part's other homes or boundary leave of it."""
    left = np.full(len(meters), np.inf)
    members: dict[tuple[Area, Terminal], dict[int, np.ndarray | None]] = {}
    for index, meter in enumerate(meters):
        outcome = outcomes[meter.area]
        group = members.setdefault(
            (meter.area, outcome.case.data.voltmeters[meter.row].port[1]), {}
        )
        group[index] = _at_joint(outcome, meter.row, volts[:, index])
    for (area, terminal), group in members.items():
        data = outcomes[area].case.data
        fed = [
            row for row, c in enumerate(data.voltmeters) if c.port == (area.supply.bus, terminal)
        ]
        at_busbar = [
            moves_of(data.volts[-MOST_STEPS:, row]) for row in fed if data.own_load(row) < 0
        ]
        for index in group:
            others = [series for k, series in group.items() if k != index and series is not None]
            if rivals := [*at_busbar, *([_mean(others)] if others else [])]:
                v, p, q = (table[:, [index]] for table in (volts, p_w, q_var))
                left[index] = _left_beside(v, p, q, np.array(rivals).T).min()
    return left


def _left_beside(
    volts: np.ndarray, p_w: np.ndarray, q_var: np.ndarray, references: np.ndarray
) -> np.ndarray:
    """Return [meter, reference]: the variance of the difference that own P and Q leave."""
    read, also_read = np.isfinite(volts) * 1.0, np.isfinite(references) * 1.0
    volts, references = np.nan_to_num(volts), np.nan_to_num(references)
    squares = (volts**2).T @ also_read - 2 * volts.T @ references + read.T @ references**2
    p_w = p_w * read / (np.linalg.norm(p_w * read, axis=0) + 1e-9)
    q_var = q_var * read - p_w * (p_w * q_var).sum(axis=0)
    for series in (p_w, q_var / (np.linalg.norm(q_var, axis=0) + 1e-6)):
        squares -= ((series * volts).T @ also_read - series.T @ references) ** 2
    counts = read.T @ also_read
    return np.where(counts > read.sum(axis=0)[:, None] / 2, squares.clip(1e-12), np.inf) / (
        counts + 1
    )


def _log_prior(
    meter: _Meter,
    outcomes: dict[Area, Outcome],
    groups: list[tuple[Area, Terminal]],
    is_other: np.ndarray,
) -> np.ndarray:
    """Return the log odds of each group against the record. Near ones are likelier, given a map."""
    weights, area = is_other * 1.0, meter.area
    bus = outcomes[area].case.recorded.voltmeters[meter.row].port[0]
    if bus in area.coordinates:
        spots = np.array(
            [other.coordinates.get(other.supply.bus, (np.nan,) * 2) for other, _ in groups]
        )
        away = np.hypot(*(spots - area.coordinates[bus]).T)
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
    outcomes: dict[Area, Outcome],
    series: list[np.ndarray],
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
    rows = [row for row in _homes(there) if there.data.voltmeters[row].port[1] == terminal]
    others = moves_of(there.data.volts[-MOST_STEPS:, rows])
    likest = np.argsort(_left_beside(series[0], series[1], series[2], others)[0])[:LIKEST]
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
