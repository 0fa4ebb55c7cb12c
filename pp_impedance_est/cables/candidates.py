"""The types that a piece may have: the catalogue's, and nameless ones for what that lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .pieces import Piece
from .types import R1, Catalogue, resistance

# The prior of all types that the catalogue lacks. It is small, since the user lists what may be in
# the ground, but above zero, so that a missing type does not force a wrong name.
UNLISTED_SHARE = 0.1
# Nameless types are this ratio apart in resistance, about half the step between two cable sizes,
# and reach this factor beyond the known types, which is about four sizes.
FILLER_RATIO, FILLER_REACH = 1.13, 2.5
# A recorded type this near a candidate is that candidate: tables of one cable differ by rounding
# and tolerances, while sizes differ by a quarter.
SAME_RESISTANCE_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class Candidates:
    """The cable types that a piece of line may have. The catalogue's come first, in its order."""

    values: np.ndarray  # [type, 4]: sequence values per km
    phases: np.ndarray
    weight: np.ndarray  # before anything is known of this feeder
    recorded: np.ndarray  # by piece: the candidate that the model records
    listed: int  # how many are the catalogue's

    def __len__(self) -> int:
        """Return the number of candidate types."""
        return len(self.values)


def candidates_for(pieces: list[Piece], catalogue: Catalogue) -> Candidates:
    """Return the candidate cable types for these stretches of line, with their prior weights.

    The catalogue's types share 90% of the weight. The rest goes to the input model's types that it
    lacks, and to nameless types that fill the gaps in resistance between and beyond those.
    """
    values = [cable.values for cable in catalogue.types]
    phases = [cable.phases for cable in catalogue.types]
    listed, recorded = len(values), []
    for piece in pieces:
        known = np.array(values)
        off = np.abs(resistance(known, piece.phases) - resistance(piece.recorded, piece.phases))
        near = off <= SAME_RESISTANCE_SHARE * resistance(piece.recorded, piece.phases)
        near &= np.array(phases) >= piece.phases
        if near.any():
            distance = np.abs(known - piece.recorded).sum(axis=1) if piece.phases > 1 else off
            recorded.append(int(np.where(near, distance, np.inf).argmin()))
        else:
            recorded.append(len(values))
            values.append(piece.recorded)
            phases.append(piece.phases)
    widest = min(max(phases), max(piece.phases for piece in pieces))
    fillers = _filler_types(np.array(values)[np.array(phases) >= widest])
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


def _filler_types(known: np.ndarray) -> np.ndarray:
    """Return made-up cable types that fill the gaps in resistance between and beyond the `known`.

    Both are [type, 4]: R1, R0, X1 and X0 per km. Each new type has the R0 / R1 and the reactances
    of the known type that is nearest in resistance.
    """
    known = known[known[:, R1] > 0]
    logs, step = np.log(known[:, R1]), np.log(FILLER_RATIO)
    grid = np.arange(logs.min() - np.log(FILLER_REACH), logs.max() + np.log(FILLER_REACH), step)
    distance = np.abs(grid[:, None] - logs)
    fillers = known[distance.argmin(axis=1)]
    fillers[:, :2] *= (np.exp(grid) / fillers[:, R1])[:, None]
    return fillers[distance.min(axis=1) > step / 2]
