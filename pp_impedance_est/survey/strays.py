"""A service that the record has behind one transformer, while it hangs behind another.

Its own area can only set its meter aside. Once all areas are done, it is tried in the one whose
voltages move most like its own, and that area's checks then find its joint and its phase.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ..checks.hypothesis import CAUTION, CLEAR
from ..checks.strangers import ELSEWHERE, FOREIGN
from ..checks.topology.connections import service_of
from ..network.areas import corrected, split
from ..network.tables import Corrections, Line
from ..problem.case import Case, Certainty
from ..trust.outcome import Outcome
from ..trust.validation import rms
from ..trust.verdicts import Judgement, Verdict
from .walk import Part, Survey

MOST_TRIALS = 20  # each estimates two areas again
FEWEST_READINGS = 48  # that two meters share
FITS_IN = 2.0  # times the usual meter's held-out residual; a stranger's is several times that
ODDS_OF_RIGHT_AREA = 1000.0


@dataclass(frozen=True)
class _Move:
    service: Line
    old_bus: str
    new_bus: str
    old_place: int  # in the survey's areas
    new_place: int
    confidence: float


def with_strays_moved(survey: Survey, parts: list[Part]) -> list[Part]:
    if not survey.options.mend_topology:
        return parts
    strays = [(place, key) for place, own in enumerate(parts) for key in _set_aside(own.outcome)]
    made: list[_Move] = []
    for place, key in strays[:MOST_TRIALS]:
        if move := _likeliest_move(parts, place, key):
            moved = _survey_after(survey, [*made, move])
            host = _part_of(moved, parts, move.new_place)
            if _fits_in(host.outcome, key):
                made.append(move)
                parts = _redone(moved, parts, move, host)
    for move in made:
        part = parts[move.new_place]
        parts[move.new_place] = replace(part, outcome=_adopting(part.outcome, move))
    return parts


def _set_aside(outcome: Outcome) -> list[str]:
    data = outcome.case.data
    meters = {own.meter for own in data.findings if own.reason in (FOREIGN, ELSEWHERE)}
    return list(dict.fromkeys(own.key for own in data.voltmeters if own.meter in meters))


def _likeliest_move(parts: list[Part], place: int, key: str) -> _Move | None:
    """To the joint of the meter whose voltage moves most like its own, if another area has it."""
    home = parts[place].outcome.case
    if not home.data.rows_of(key) or (service := service_of(home, key)) is None:
        return None
    moves = np.diff(home.recorded.volts[:, home.recorded.rows_of(key)[0]])
    nominal_volt = home.data.area.supply.nominal_volt
    likeness = {
        k: _likeness(moves, part.outcome.case)
        for k, part in enumerate(parts)
        if part.outcome.learnt
        and np.isclose(part.outcome.area.supply.nominal_volt, nominal_volt, rtol=0.1)
    }
    best = max(likeness, key=lambda k: likeness[k].max(), default=place)
    if best == place:
        return None
    grid = home.layout.grid
    old_bus = next(
        grid.buses[s.from_bus] for s in grid.segments if s.lines and s.lines[0] is service
    )
    new_bus = _joint_above(parts[best].outcome.case, int(likeness[best].argmax()))
    # Regressed on a meter with the correlation r, n readings gain -n/2 log(1 - r^2).
    unexplained = [1 - min(likeness[k].max(), 0.9999) ** 2 for k in (place, best)]
    gain = np.isfinite(moves).sum() / 2 * np.log(unexplained[0] / unexplained[1])
    if (log_odds := gain / CAUTION - np.log(ODDS_OF_RIGHT_AREA)) < CLEAR:
        return None
    return _Move(service, old_bus, new_bus, place, best, float(expit(log_odds)))


def _likeness(moves: np.ndarray, case: Case) -> np.ndarray:
    """By voltmeter: the correlation of its moves from step to step with these; at least 0."""
    others = np.diff(case.data.volts, axis=0)
    both = np.isfinite(others) & np.isfinite(moves)[:, None]
    one, other = (np.where(both, own, 0) for own in (moves[:, None], others))
    size = np.sqrt((one**2).sum(axis=0) * (other**2).sum(axis=0)) + 1e-30
    return ((one * other).sum(axis=0) / size).clip(0) * (both.sum(axis=0) >= FEWEST_READINGS)


def _joint_above(case: Case, row: int) -> str:
    """The first bus of the mains above a voltmeter that has all phases."""
    grid = case.layout.grid
    bus = grid.bus_index[case.data.voltmeters[row].port[0]]
    while bus and (grid.segments[bus].is_service or len(grid.segments[bus].phases) < 3):
        bus = grid.segments[bus].from_bus
    return grid.buses[bus]


def _survey_after(survey: Survey, moves: list[_Move]) -> Survey:
    edits = {move.service.key: (move.old_bus, move.new_bus) for move in moves}
    network = corrected(survey.model.network, Corrections(reconnections=edits))
    areas = {area.supply.bus: area for area in split(network)}
    return survey.on([areas[area.supply.bus] for area in survey.areas])


def _part_of(survey: Survey, parts: list[Part], place: int) -> Part:
    return survey.part(place, [parts[k].drawn for k in survey.needs[place]])


def _fits_in(outcome: Outcome, key: str) -> bool:
    """Whether its new area foretells the meter's held-out readings about as well as the others'."""
    trial = outcome.validation.after
    if not trial or outcome.verdict == Verdict.DOUBTFUL or key in _set_aside(outcome):
        return False
    left_volt = rms(trial.residual_volt, 0)
    own = np.isin(range(len(left_volt)), outcome.case.data.rows_of(key))
    return bool(left_volt[own].max() < FITS_IN * np.nanmedian(left_volt[~own]))


def _redone(survey: Survey, parts: list[Part], move: _Move, host: Part) -> list[Part]:
    """The area that it left is estimated again, and so is each that feeds either."""
    parts = [host if place == move.new_place else part for place, part in enumerate(parts)]
    changed = {move.new_place}
    for place, needs in enumerate(survey.needs):
        if place == move.old_place or changed.intersection(needs):
            parts[place] = _part_of(survey, parts, place)
            changed.add(place)
    return parts


def _adopting(outcome: Outcome, move: _Move) -> Outcome:
    case, key, judgement = outcome.case, move.service.key, outcome.judgement
    certainty = replace(case.certainty.get(key, Certainty(1.0)), confidence=move.confidence)
    if judgement.verdict != Verdict.DOUBTFUL and not outcome.delivery.method:
        reason = "a service that the record has in another area belongs here"
        judgement = Judgement(Verdict.IMPROVED, reason, judgement.warnings)
    return replace(
        outcome,
        case=replace(case, certainty={**case.certainty, key: certainty}),
        judgement=judgement,
        adopted={**outcome.adopted, key: (move.old_bus, move.service.other_end(move.old_bus))},
    )
