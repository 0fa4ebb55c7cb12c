"""A service that the record has behind one transformer, while it hangs behind another.

Its own area can only set its meter aside. Once all areas are done, it is tried in the one whose
voltages move most like its own, and that area's checks then find its joint and its phase.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ...checks.hypothesis import CAUTION, CLEAR
from ...checks.strangers import strangers_in
from ...checks.topology.connections import service_of
from ...network.areas import Area
from ...network.tables import Corrections, Line
from ...network.transfers import handed_over
from ...problem.case import Case, Certainty
from ...trust.outcome import Outcome
from ...trust.validation import rms
from ...trust.verdicts import Verdict
from .edits import Edit, Surveyed
from .likeness import unexplained
from .ties import FITS_IN

MOST_TRIALS = 20  # each estimates two areas again
ODDS_OF_RIGHT_AREA = 1000.0


@dataclass(frozen=True)
class _Move:
    service: Line  # as recorded
    old_bus: str
    new_bus: str
    giver: Area
    taker: Area
    confidence: float

    @property
    def areas(self) -> tuple[Area, Area]:
        """The giver and the taker, once it is made."""
        end = "from_bus" if self.service.from_bus == self.old_bus else "to_bus"
        moved = replace(self.service, **{end: self.new_bus})  # type: ignore[arg-type]
        return handed_over(self.giver, self.taker, self.service, moved)


def with_strays_moved(done: Surveyed) -> Surveyed:
    strays = [key for outcome in done.outcomes.values() for key in _set_aside(outcome)]
    for key in strays[:MOST_TRIALS]:
        if move := _likeliest_move(done.outcomes, key):
            giver, taker = move.areas
            rival = done.with_areas((move.giver, move.taker), (giver, taker))
            if _fits_in(rival.outcomes[taker], key):
                made = Corrections(reconnections={move.service.key: (move.old_bus, move.new_bus)})
                done = rival.with_edit(Edit(made, Certainty(move.confidence), taker.supply))
    return done


def _set_aside(outcome: Outcome) -> list[str]:
    data = outcome.case.data
    meters = {own.meter for own in strangers_in(data)}
    return list(dict.fromkeys(own.key for own in data.voltmeters if own.meter in meters))


def _likeliest_move(outcomes: dict[Area, Outcome], key: str) -> _Move | None:
    """To the joint of the meter whose voltage moves most like its own, if another area has it."""
    giver = next((area for area, own in outcomes.items() if key in _set_aside(own)), None)
    if giver is None or (service := service_of(home := outcomes[giver].case, key)) is None:
        return None
    volts = home.recorded.volts[:, home.recorded.rows_of(key)[:1]]
    left = {
        area: unexplained(volts, outcome.case.data.volts)[0]
        for area, outcome in outcomes.items()
        if outcome.learnt
        and np.isclose(area.supply.nominal_volt, giver.supply.nominal_volt, rtol=0.1)
    }
    taker = min(left, key=lambda area: left[area].min(), default=giver)
    if taker is giver:
        return None
    gain = np.isfinite(volts).sum() / 2 * np.log(np.min(left.get(giver, 1)) / left[taker].min())
    if (log_odds := gain / CAUTION - np.log(ODDS_OF_RIGHT_AREA)) < CLEAR:
        return None
    grid = home.layout.grid
    top = next(grid.buses[s.from_bus] for s in grid.segments if s.lines and s.lines[0] is service)
    recorded = next(line for line in giver.lines if line.key == service.key)
    new_bus = _joint_above(outcomes[taker].case, int(left[taker].argmin()))
    old_bus = recorded.other_end(service.other_end(top))
    return _Move(recorded, old_bus, new_bus, giver, taker, float(expit(log_odds)))


def _joint_above(case: Case, row: int) -> str:
    """The first bus of the mains above a voltmeter that has all phases."""
    grid = case.layout.grid
    bus = grid.bus_index[case.data.voltmeters[row].port[0]]
    while bus and (grid.segments[bus].is_service or len(grid.segments[bus].phases) < 3):
        bus = grid.segments[bus].from_bus
    return grid.buses[bus]


def _fits_in(outcome: Outcome, key: str) -> bool:
    """Whether its new area foretells the meter's held-out readings about as well as the others'."""
    trial = outcome.validation.after
    if not trial or outcome.verdict == Verdict.DOUBTFUL or key in _set_aside(outcome):
        return False
    left_volt = rms(trial.residual_volt, 0)
    own = np.isin(range(len(left_volt)), outcome.case.data.rows_of(key))
    return bool(left_volt[own].max() < FITS_IN * np.nanmedian(left_volt[~own]))
