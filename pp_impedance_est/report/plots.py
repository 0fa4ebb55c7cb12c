"""Plots of a result. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from . import findings
from .drawing import charts, map_plot
from .drawing.axes import drawn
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
    numbered: int = findings.SHORTLIST,
    coordinates: bool = True,
) -> Axes:
    """The lines, coloured by their significant corrections, with edits and suspect stretches.

    Args:
        area: Draw only this area.
        part: "r" for resistance or "x" for reactance.
        numbered: How many of the largest corrections get their number from `corrections`.
        coordinates: Use the model's coordinates if it has enough. Otherwise a tree is drawn,
            which leaves out branches without customers if it is crowded.
    """
    return drawn(map_plot.feeder_map(result, area, part, numbered, coordinates), ax)


def headroom_map(
    result: ResultTables,
    ax: Axes | None = None,
    *,
    direction: str = "export",
    area: str | None = None,
    coordinates: bool = True,
) -> Axes:
    """The customers, coloured by the power that each can "export" or "import".

    The other arguments are those of `feeder_map`.
    """
    return drawn(map_plot.headroom_map(result, direction, area, coordinates), ax)


def corrections(
    result: ResultTables,
    ax: Axes | None = None,
    *,
    count: int = findings.SHORTLIST,
    part: str = "r",
) -> Axes:
    """Draw the significant corrections that move most volts, with their 95% intervals.

    Args:
        count: How many. The three largest that a crew can go by are shown in any case.
        part: "r" for resistance or "x" for reactance.
    """
    return drawn(charts.corrections(result, count, part), ax)


def path_resistance(result: ResultTables, ax: Axes | None = None, *, part: str = "r") -> Axes:
    """The resistance from the busbar to each customer's terminal, as recorded and as estimated.

    Args:
        part: "r" for resistance or "x" for reactance.
    """
    return drawn(charts.path_resistance(result, part), ax)


def voltage_fit(result: ResultTables, ax: Axes | None = None) -> Axes:
    """Modelled against measured voltage, on a sample of readings that were not fitted."""
    return drawn(charts.voltage_fit(result), ax)


def voltage_profile(result: ResultTables, ax: Axes | None = None) -> Axes:
    """Draw the primary's voltage at peak demand against distance, before and after.

    Dots are the voltages that the meters behind each transformer imply.
    """
    return drawn(charts.voltage_profile(result), ax)


def change_over_time(
    result: ResultTables, ax: Axes | None = None, *, change: int | None = None
) -> Axes:
    """The extra resistance of a failing joint, in spans of time.

    Args:
        change: The number of a row of `result.changes`; by default the most urgent.
    """
    return drawn(charts.change_over_time(result, change), ax)
