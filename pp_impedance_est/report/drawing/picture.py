"""A plot as plain data. `svg` draws it for the report, and `axes` on Matplotlib's axes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from . import style


class Curve(NamedTuple):
    """A polyline in a plot. Rows of NaN leave gaps; without points it is only a legend entry."""

    xy: np.ndarray
    colour: str
    width_pt: float
    label: str = ""
    dashed: bool = False
    name: str | None = None  # to find it by, where it has no label


class Dots(NamedTuple):
    """A set of markers of one style, at the points `xy` [point, 2] of a plot."""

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
    """A bold text just above a point of a plot."""

    xy: np.ndarray
    text: str


class Scale(NamedTuple):
    """An axis of a plot. One with neither a label nor tick names is not shown."""

    label: str = ""
    names: dict[float, str] | None = None  # in place of numbers
    limits: tuple[float, float] | None = None
    grid: bool = False
    slanted: bool = False


@dataclass(frozen=True, eq=False)
class Picture:
    """A plot's size, marks and axes, or else the message that stands in for an empty plot."""

    size_inch: tuple[float, float]
    marks: list[Curve | Dots | Tag | Caption] = field(default_factory=list)
    x: Scale = field(default_factory=Scale)
    y: Scale = field(default_factory=Scale)
    legend_title: str = ""  # a legend with a title stands beside the plot, and any other above it
    to_scale: bool = False  # a unit is as long across as it is upward
    why_empty: str = ""


def empty_picture(why: str) -> Picture:
    """Return a picture that shows only the message `why`, for when there is nothing to plot."""
    return Picture((6, 1.5), why_empty=why)


def strokes(x0: np.ndarray, y0: np.ndarray, x1: np.ndarray, y1: np.ndarray) -> np.ndarray:
    """Return the strokes from (x0, y0) to (x1, y1) as one polyline [point, 2] with NaN gaps."""
    return np.c_[x0, y0, x1, y1, np.full((len(x0), 2), np.nan)].reshape(-1, 2)
