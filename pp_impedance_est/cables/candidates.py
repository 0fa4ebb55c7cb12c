"""The types that a piece may have: the catalogue's, and nameless ones for what that lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .pieces import Piece
from .types import R1, Catalogue, resistance

UNLISTED_SHARE = 0.1  # of the prior, for all the types that the catalogue lacks
# Nameless types fill the gaps in resistance at this ratio, and reach this far beyond the ends.
STEP, REACH = 1.13, 2.5
SAME_RESISTANCE = 0.03  # a recorded type that is so near a candidate is that candidate


@dataclass(frozen=True, eq=False)
class Candidates:
    """The catalogue's types come first, in its order."""

    values: np.ndarray  # [type, 4]: sequence values per km
    phases: np.ndarray
    weight: np.ndarray  # before anything is known of this feeder
    recorded: np.ndarray  # by piece: the candidate that the model records
    listed: int  # how many are the catalogue's

    def __len__(self) -> int:
        return len(self.values)


def candidates_for(pieces: list[Piece], catalogue: Catalogue) -> Candidates:
    values = [own.values for own in catalogue.types]
    phases = [own.phases for own in catalogue.types]
    listed, recorded = len(values), []
    for piece in pieces:
        known = np.array(values)
        off = np.abs(resistance(known, piece.phases) - resistance(piece.recorded, piece.phases))
        near = off <= SAME_RESISTANCE * resistance(piece.recorded, piece.phases)
        near &= np.array(phases) >= piece.phases
        if near.any():
            distance = np.abs(known - piece.recorded).sum(axis=1) if piece.phases > 1 else off
            recorded.append(int(np.where(near, distance, np.inf).argmin()))
        else:
            recorded.append(len(values))
            values.append(piece.recorded)
            phases.append(piece.phases)
    widest = min(max(phases), max(piece.phases for piece in pieces))
    fillers = _fillers(np.array(values)[np.array(phases) >= widest])
    count = len(values) + len(fillers)
    weight = np.full(count, UNLISTED_SHARE / (count - listed))
    weight[:listed] = (1 - UNLISTED_SHARE) / listed
    return Candidates(
        np.r_[values, fillers],
        np.r_[phases, [3] * len(fillers)],
        weight,
        np.array(recorded),
        listed,
    )


def _fillers(known: np.ndarray) -> np.ndarray:
    """Each has the R0 / R1 and the reactances of the known type that is nearest in resistance."""
    known = known[known[:, R1] > 0]
    logs, step = np.log(known[:, R1]), np.log(STEP)
    grid = np.arange(logs.min() - np.log(REACH), logs.max() + np.log(REACH), step)
    distance = np.abs(grid[:, None] - logs)
    fillers = known[distance.argmin(axis=1)]
    fillers[:, :2] *= (np.exp(grid) / fillers[:, R1])[:, None]
    return fillers[distance.min(axis=1) > step / 2]
