"""Cuts segments into pieces that each have one cable type, and links the pieces into a tree."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from itertools import groupby

import numpy as np

from ..network.reduction import Grid, Segment
from ..network.tables import Line
from .types import AsRecorded, CableType, Catalogue, sequence_ohm

# Readings cannot place a change of type more closely, and each piece costs time.
MIN_PIECE_M, MAX_PIECES = 12.0, 4
# Recorded values that differ by less than this share are one type, apart from rounding.
SAME_RECORD_SHARE = 0.02


class Link(IntEnum):
    """The way in which a piece of cable follows its parent.

    Each way has a separate probability that the cable type stays the same.
    """

    NONE = 0  # at the busbar, or where a service leaves a main
    INSIDE = 1  # of a segment
    STRAIGHT = 2  # the way on from a junction that has the most behind it
    BRANCH = 3
    NEW_RECORD = 4  # the recorded type changes


@dataclass(frozen=True, eq=False)
class Piece:
    """A run of lines within one segment that is taken to have a single cable type."""

    segment: int
    lines: tuple[Line, ...]
    km: float  # its length over the number of parallel cables, so that ohms = km * ohms per km
    recorded: np.ndarray  # sequence values per km
    is_service: bool
    parent: int  # comes earlier in the list; -1 for none
    link: Link

    @property
    def phases(self) -> int:
        """Return the number of phases of this piece of cable."""
        return len(self.lines[0].phases)


def cut_into_pieces(grid: Grid, catalogue: Catalogue) -> list[Piece]:
    """Cut the segments into stretches of one cable type each, linked to their upstream parents.

    Parents come before their children. The link is broken where a single customer's line leaves a
    shared one. Only adjustable lines count, and a segment with one of unknown length is skipped.
    """
    behind = grid.on_path.sum(axis=1)
    heaviest: dict[int, int] = {}
    for k in np.argsort(behind[1:], kind="stable") + 1:
        heaviest[grid.segments[k].from_bus] = k
    pieces: list[Piece] = []
    last: dict[int, int] = {}  # by bus: the piece that ends there
    for k, segment in enumerate(grid.segments[1:], start=1):
        parent = last.get(segment.from_bus, -1)
        link = Link.STRAIGHT if heaviest.get(segment.from_bus) == k else Link.BRANCH
        for lines in _split_segment(segment, catalogue):
            recorded = _recorded_per_km(lines[0], catalogue)
            if parent < 0 or pieces[parent].is_service != segment.is_service:
                parent, link = -1, Link.NONE
            elif not _is_same_type(recorded, pieces[parent].recorded):
                link = Link.NEW_RECORD
            km = sum(_effective_km(line, catalogue) for line in lines)
            pieces.append(Piece(k, lines, km, recorded, segment.is_service, parent, link))
            parent, link = len(pieces) - 1, Link.INSIDE
        last[k] = parent
    return pieces


def _split_segment(segment: Segment, catalogue: Catalogue) -> list[tuple[Line, ...]]:
    """Split a segment's adjustable lines into runs that may each have a different cable type.

    A segment that feeds several customers is cut between lines, into runs of similar length: one
    for each 12 m, and at most four. Any segment is also cut where the input model's impedance per
    km changes. There are no runs if a length is unknown.
    """
    lines = segment.free_lines
    lengths_m = np.array([line.length_m for line in lines])
    if not lines or not (lengths_m > 0).all():
        return []
    most = 1 if segment.is_service else MAX_PIECES
    count = np.clip(lengths_m.sum() // MIN_PIECE_M, 1, most)
    part = (count * (lengths_m.cumsum() - lengths_m / 2) / lengths_m.sum()).astype(int)
    values = np.array([_recorded_per_km(line, catalogue) for line in lines])
    part[1:] += np.cumsum(~_is_same_type(values[1:], values[:-1]))
    runs = groupby(zip(part, lines, strict=True), key=lambda pair: pair[0])
    return [tuple(line for _, line in run) for _, run in runs]


def _effective_km(line: Line, catalogue: Catalogue) -> float:
    """Return a line's length in km, divided by its number of parallel cables."""
    return line.length_m / 1000 / catalogue.recorded.get(line.key, AsRecorded()).parallel


def _recorded_per_km(line: Line, catalogue: Catalogue) -> np.ndarray:
    """Return a line's R1, R0, X1 and X0 in the input model, in ohms per km of one cable."""
    return CableType(
        "", *sequence_ohm(line.z_ohm / _effective_km(line, catalogue), len(line.phases))
    ).values


def _is_same_type(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return whether two cables' R1, R0, X1 and X0 [..., 4] agree closely enough to be one type.

    No value may differ by more than 2% of the largest of the four in `others`.
    """
    return np.abs(values - others).max(axis=-1) <= SAME_RECORD_SHARE * np.abs(others).max(axis=-1)
