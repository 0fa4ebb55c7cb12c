"""What all plots share: colours, axes, legends and the handling of names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Blue against orange, each dark and light, stays apart under every colour blindness.
BLUE, LIGHT_BLUE, ORANGE, LIGHT_ORANGE = "#0b5cad", "#6db6e8", "#c44e00", "#f2b04c"
INK, GREY, LIGHT_GREY, GRID = "#1c2530", "#737d89", "#aab2bc", "#e6e9ed"

# For any text that holds a user's name, in which "$" must not start a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
QUANTITIES = {"r": "resistance", "x": "reactance"}


def quantity(part: str) -> str:
    if part not in QUANTITIES:
        raise InputError(f"part={part!r}: give 'r' for resistance or 'x' for reactance.")
    return QUANTITIES[part]


def short(name: object, most: int = 30) -> str:
    """Cut in the middle, since names tend to differ at their ends. SVG forbids control codes."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    half = (most - 1) // 2
    return text if len(text) <= most else f"{text[:half]}…{text[-half:]}"


def prepared(ax: Axes | None, size_inch: tuple[float, float], grid: Any = None) -> Axes:
    """`ax`, or new axes in a pyplot figure, with grid lines along the axis that `grid` names."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size_inch, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if grid:
        ax.grid(axis=grid, color=GRID)
        ax.set_axisbelow(True)
    return ax


def dots(ax: Axes, x: Any, y: Any, colour: str, size_pt: float, **style: Any) -> None:
    ax.plot(x, y, linestyle="", color=colour, ms=size_pt, **{"marker": "o", **style})


def legend_above(ax: Axes, **style: Any) -> None:
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0.2,
        handletextpad=0.4, columnspacing=1.4, **style,
    )  # fmt: skip


def left_empty(ax: Axes, why: str) -> Axes:
    ax.text(0.5, 0.5, why, color=GREY, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax
