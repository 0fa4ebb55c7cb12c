"""Plots of a result. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from . import findings
from .drawing import charts, map_plot
from .drawing.axes import draw_picture
from .drawing.boxes import impedance_error_boxes, power_flow_error_boxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..tables.public import ResultTables

__all__ = [
    "change_over_time",
    "corrections",
    "feeder_map",
    "headroom_map",
    "impedance_error_boxes",
    "path_resistance",
    "power_flow_error_boxes",
    "voltage_fit",
    "voltage_profile",
]


def feeder_map(
    result: ResultTables,
    ax: Axes | None = None,
    *,
    area: str | None = None,
    part: str = "r",
    numbered: int = findings.SHORTLIST_LENGTH,
    coordinates: bool = True,
) -> Axes:
    """Draw a map of the lines, coloured by impedance correction, with the faults found marked.

    Args:
        area: Draw only this area, the network that one transformer or source feeds.
        part: "r" for resistance or "x" for reactance.
        numbered: How many of the largest significant corrections are tagged with their rank.
            The three largest that are located in one segment are tagged too.
        coordinates: Use the model's coordinates if it has enough. Otherwise a tree is drawn,
            which leaves out branches without customers if it is crowded.
    """
    return draw_picture(map_plot.feeder_map(result, area, part, numbered, coordinates), ax)


def headroom_map(
    result: ResultTables,
    ax: Axes | None = None,
    *,
    direction: str = "export",
    area: str | None = None,
    coordinates: bool = True,
) -> Axes:
    """Draw a map of the customers, coloured by the kW that each can add within voltage limits.

    Args:
        direction: "export" for added generation, or "import" for added demand.
        area: Draw only this area, the network that one transformer or source feeds.
        coordinates: Use the model's coordinates if it has enough. Otherwise a tree is drawn.
    """
    return draw_picture(map_plot.headroom_map(result, direction, area, coordinates), ax)


def corrections(
    result: ResultTables,
    ax: Axes | None = None,
    *,
    count: int = findings.SHORTLIST_LENGTH,
    part: str = "r",
) -> Axes:
    """Draw the significant impedance corrections that move the voltage most, with 95% intervals.

    Args:
        count: How many. The three largest that are located in one segment are shown too.
        part: "r" for resistance or "x" for reactance.
    """
    return draw_picture(charts.corrections(result, count, part), ax)


def path_resistance(result: ResultTables, ax: Axes | None = None, *, part: str = "r") -> Axes:
    """Draw the resistance from the busbar to each customer's terminal, recorded and estimated.

    Args:
        part: "r" for resistance or "x" for reactance.
    """
    return draw_picture(charts.path_resistance(result, part), ax)


def voltage_fit(result: ResultTables, ax: Axes | None = None) -> Axes:
    """Draw modelled against measured voltage, on a sample of readings that were not fitted."""
    return draw_picture(charts.voltage_fit(result), ax)


def voltage_profile(result: ResultTables, ax: Axes | None = None) -> Axes:
    """Draw the voltage along the medium-voltage feeders at peak demand, against distance.

    It is shown before and after the correction. Dots are the voltages worked out from the meters
    behind each distribution transformer.
    """
    return draw_picture(charts.voltage_profile(result), ax)


def change_over_time(
    result: ResultTables, ax: Axes | None = None, *, change: int | None = None
) -> Axes:
    """Draw the extra resistance of a failing cable joint over time, with the fitted step.

    Args:
        change: The number of a row of `result.changes`; by default the most urgent.
    """
    return draw_picture(charts.change_over_time(result, change), ax)
