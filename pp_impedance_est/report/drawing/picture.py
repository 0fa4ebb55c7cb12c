"""A plot as plain data. `svg` draws it for the report, and `axes` on Matplotlib's axes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from . import style


class Curve(NamedTuple):
    """Rows of NaN leave gaps. A curve without points is an entry in the legend only."""

    xy: np.ndarray
    colour: str
    width_pt: float
    label: str = ""
    dashed: bool = False
    name: str | None = None  # to find it by, where it has no label


class Dots(NamedTuple):
    xy: np.ndarray
    colour: str
    size_pt: float
    label: str = ""
    marker: str = "o"  # as in Matplotlib: one of o s D ^ x _
    hollow: bool = False


class Tag(NamedTuple):
    """A number or a letter in a circle, with a leader to its place."""

    xy: np.ndarray
    text: str
    offset_pt: np.ndarray
    colour: str = style.INK
    hollow: bool = False


class Caption(NamedTuple):
    xy: np.ndarray
    text: str


class Scale(NamedTuple):
    """An axis. One without a label or names is not shown."""

    label: str = ""
    names: dict[float, str] | None = None  # in place of numbers
    limits: tuple[float, float] | None = None
    grid: bool = False
    slanted: bool = False


@dataclass(frozen=True, eq=False)
class Picture:
    size_inch: tuple[float, float]
    marks: list[Curve | Dots | Tag | Caption] = field(default_factory=list)
    x: Scale = field(default_factory=Scale)
    y: Scale = field(default_factory=Scale)
    legend_title: str = ""  # a legend with a title stands beside the plot, and any other above it
    to_scale: bool = False  # a unit is as long across as it is upward
    why_empty: str = ""


def empty(why: str) -> Picture:
    return Picture((6, 1.5), why_empty=why)


def strokes(x0: np.ndarray, y0: np.ndarray, x1: np.ndarray, y1: np.ndarray) -> np.ndarray:
    """The points of separate straight strokes, as one curve."""
    return np.c_[x0, y0, x1, y1, np.full((len(x0), 2), np.nan)].reshape(-1, 2)
