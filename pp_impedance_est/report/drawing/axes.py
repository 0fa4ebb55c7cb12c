"""Draws a picture with Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from . import style
from .picture import Caption, Curve, Dots, Picture, Scale, Tag

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For any text that holds a user's name, in which "$" must not start a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_SLANTED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def prepare_axes(ax: Axes | None, size_inch: tuple[float, float], grid: Any = None) -> Axes:
    """Return `ax`, or new axes in a pyplot figure if it is None, in the style of all plots.

    `grid` names the axis that gets grid lines: "x", "y", or None for neither.
    """
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size_inch, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    if grid:
        ax.grid(axis=grid, color=style.GRID)
    return ax


def draw_picture(picture: Picture, ax: Axes | None) -> Axes:
    """Draw a picture with its legend on `ax`, or on a new figure if None, and return the axes."""
    ax = prepare_axes(ax, picture.size_inch)
    if picture.why_empty:
        middle: dict[str, Any] = {"ha": "center", "va": "center", "transform": ax.transAxes}
        ax.text(0.5, 0.5, picture.why_empty, color=style.GREY, **middle)
        ax.set_axis_off()
        return ax
    for mark in picture.marks:
        _draw_mark(ax, mark)
    ax.margins(0.05, 0.08)
    _format_axis(ax, "x", "bottom", picture.x)
    _format_axis(ax, "y", "left", picture.y)
    if picture.to_scale:
        ax.set_aspect("equal", adjustable="datalim")
    if picture.legend_title:
        ax.legend(
            title=picture.legend_title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False,
            alignment="left", labelspacing=0.7,
        )  # fmt: skip
    else:
        ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0.2,
            handletextpad=0.4, columnspacing=1.4,
        )  # fmt: skip
    return ax


def _draw_mark(ax: Axes, mark: Curve | Dots | Tag | Caption) -> None:
    """Draw one curve, set of dots, circled tag or caption on Matplotlib axes."""
    if isinstance(mark, Curve):
        ax.plot(
            *mark.xy.T, color=mark.colour, lw=mark.width_pt, ls=(0, (2, 2)) if mark.dashed else "-",
            label=mark.label, gid=mark.name, solid_capstyle="round",
        )  # fmt: skip
    elif isinstance(mark, Dots):
        ax.plot(
            *mark.xy.T, ls="", color=mark.colour, ms=mark.size_pt, marker=mark.marker,
            mfc="none" if mark.hollow else mark.colour, label=mark.label,
            mew=float(mark.hollow or mark.marker in "x_"),
        )  # fmt: skip
    elif isinstance(mark, Tag):
        ink, ground = (mark.colour, "white") if mark.hollow else ("white", mark.colour)
        ax.annotate(
            mark.text, tuple(mark.xy), tuple(mark.offset_pt), textcoords="offset points", size=8,
            ha="center", va="center", color=ink,
            bbox={"boxstyle": "circle,pad=0.25", "fc": ground, "ec": mark.colour, "lw": 0.7},
            # Clipping the leader at the circle costs more than the rest of the map.
            arrowprops={"arrowstyle": "-", "color": mark.colour, "lw": 0.7, "patchA": None,
                        "shrinkA": 0, "shrinkB": 0},
        )  # fmt: skip
    else:
        ax.annotate(
            mark.text, tuple(mark.xy), (0, 6), textcoords="offset points", size=8, weight="bold",
            color=style.INK, annotation_clip=False, **LITERAL,
        )  # fmt: skip


def _format_axis(ax: Axes, which: Any, side: str, scale: Scale) -> None:
    """Set the ticks, label, grid and limits of the "x" or "y" axis, as `which` says.

    If `scale` has neither label nor tick names, the ticks and the spine at `side` are hidden.
    """
    axis = getattr(ax, f"{which}axis")
    if scale.names:
        slant = _SLANTED if scale.slanted else {}
        axis.set_ticks(list(scale.names), list(scale.names.values()), **LITERAL, **slant)
    elif scale.label:
        ax.locator_params(axis=which, nbins=6)
    else:
        axis.set_ticks([])
        ax.spines[side].set_visible(False)
    axis.set_label_text(scale.label)
    if scale.grid:
        ax.grid(axis=which, color=style.GRID)
    if scale.limits:
        ax.set(**{f"{which}lim": scale.limits})
