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
SHORTEST_PIECE_M, MOST_PIECES = 12.0, 4
SAME_RECORD = 0.02  # two lines whose recorded values differ by less are recorded alike


class Link(IntEnum):
    """How a piece follows its parent. Each kind has its own chance of keeping the type."""

    NONE = 0  # at the busbar, or where a service leaves a main
    INSIDE = 1  # of a segment
    STRAIGHT = 2  # the way on from a junction that has the most behind it
    BRANCH = 3
    NEW_RECORD = 4  # the recorded type changes


@dataclass(frozen=True, eq=False)
class Piece:
    segment: int
    lines: tuple[Line, ...]
    km: float  # its length over the number of parallel cables, so that ohms = km * ohms per km
    recorded: np.ndarray  # sequence values per km
    is_service: bool
    parent: int  # comes earlier in the list; -1 for none
    link: Link

    @property
    def phases(self) -> int:
        return len(self.lines[0].phases)


def cut(grid: Grid, catalogue: Catalogue) -> list[Piece]:
    """Segments with a line of unknown length have no pieces."""
    behind = grid.on_path.sum(axis=1)
    heaviest: dict[int, int] = {}
    for k in np.argsort(behind[1:], kind="stable") + 1:
        heaviest[grid.segments[k].from_bus] = k
    pieces: list[Piece] = []
    last: dict[int, int] = {}  # by bus: the piece that ends there
    for k, segment in enumerate(grid.segments[1:], start=1):
        parent = last.get(segment.from_bus, -1)
        link = Link.STRAIGHT if heaviest.get(segment.from_bus) == k else Link.BRANCH
        for lines in _stretches(segment, catalogue):
            recorded = _recorded(lines[0], catalogue)
            if parent < 0 or pieces[parent].is_service != segment.is_service:
                parent, link = -1, Link.NONE
            elif not _same(recorded, pieces[parent].recorded):
                link = Link.NEW_RECORD
            km = sum(_km(line, catalogue) for line in lines)
            pieces.append(Piece(k, lines, km, recorded, segment.is_service, parent, link))
            parent, link = len(pieces) - 1, Link.INSIDE
        last[k] = parent
    return pieces


def _stretches(segment: Segment, catalogue: Catalogue) -> list[tuple[Line, ...]]:
    lines = segment.free_lines
    lengths_m = np.array([line.length_m for line in lines])
    if not lines or not (lengths_m > 0).all():
        return []
    most = 1 if segment.is_service else MOST_PIECES
    count = np.clip(lengths_m.sum() // SHORTEST_PIECE_M, 1, most)
    part = (count * (lengths_m.cumsum() - lengths_m / 2) / lengths_m.sum()).astype(int)
    values = np.array([_recorded(line, catalogue) for line in lines])
    part[1:] += np.cumsum(~_same(values[1:], values[:-1]))
    runs = groupby(zip(part, lines, strict=True), key=lambda pair: pair[0])
    return [tuple(line for _, line in run) for _, run in runs]


def _km(line: Line, catalogue: Catalogue) -> float:
    return line.length_m / 1000 / catalogue.recorded.get(line.key, AsRecorded()).parallel


def _recorded(line: Line, catalogue: Catalogue) -> np.ndarray:
    return CableType("", *sequence_ohm(line.z_ohm / _km(line, catalogue), len(line.phases))).values


def _same(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.abs(values - others).max(axis=-1) <= SAME_RECORD * np.abs(others).max(axis=-1)
