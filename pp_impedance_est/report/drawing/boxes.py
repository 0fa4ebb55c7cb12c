"""The box plots of Vanin et al., which measure results against a true model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError
from . import style
from .axes import LITERAL, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...tables.public import ResultTables


def power_flow_error_boxes(
    results: ResultTables | Mapping[Any, ResultTables],
    ax: Axes | None = None,
    *,
    before: bool = True,
) -> Axes:
    """Draw box plots of the customers' power-flow voltage errors against the true model, in V.

    Args:
        results: One result or several by label, each from `estimate(..., truth=...)`.
        before: Begin with a box for the recorded model of the first result.
    """

    def errors_volt(result: ResultTables, recorded: bool) -> pd.Series:
        """Return the absolute voltage errors of the recorded or else the corrected model."""
        return result.truth_errors["before_volt" if recorded else "after_volt"].abs()

    return _draw_boxes(results, ax, before, errors_volt, "Power-flow voltage error (V)")


def impedance_error_boxes(
    results: ResultTables | Mapping[Any, ResultTables],
    ax: Axes | None = None,
    *,
    before: bool = True,
    part: str = "r",
) -> Axes:
    """Draw box plots of the signed error of each busbar-to-customer impedance, in percent.

    Args:
        results: One result or several by label, each from `estimate(..., truth=...)`.
        before: Begin with a box for the recorded model of the first result.
        part: "r" for resistance or "x" for reactance.
    """

    def errors_percent(result: ResultTables, recorded: bool) -> pd.Series:
        """Return the signed percent error of each busbar-to-customer R or X against the true model.

        It is the error of the `recorded` model, or else of the corrected one.
        """
        true_ohm = result.customers[f"{part}_true_ohm"]
        modelled_ohm = result.customers[f"{part}{'_before' * recorded}_ohm"]
        return 100 * (modelled_ohm / true_ohm.where(true_ohm > 0) - 1)

    return _draw_boxes(
        results, ax, before, errors_percent, f"Path {style.quantity_name(part)} error (%)"
    )


def _results_by_label(
    results: ResultTables | Mapping[Any, ResultTables],
) -> dict[Any, ResultTables]:
    """Return the results by label; a single result gets the label "after".

    Raises InputError unless each is a result that was compared with a true model.
    """
    labelled = dict(results) if isinstance(results, Mapping) else {"after": results}
    if not labelled or not all(hasattr(result, "truth_errors") for result in labelled.values()):
        raise InputError("Give a Result, or a mapping from labels to Results.")
    for label, result in labelled.items():
        if not result.summary.get("truth"):
            which = f"Result {label!r}" if isinstance(results, Mapping) else "The result"
            raise InputError(
                f"{which} has no true model to compare with. Run estimate with truth=."
            )
    return labelled


def _draw_boxes(
    results: ResultTables | Mapping[Any, ResultTables],
    ax: Axes | None,
    before: bool,
    errors: Callable[[ResultTables, bool], pd.Series],
    title: str,
) -> Axes:
    """Draw a box plot of each result's errors, and return the axes.

    `errors(result, recorded)` gives the values of one box. With `before`, the first box shows the
    recorded model of the first result.
    """
    labelled = _results_by_label(results)
    boxes = [("before", errors(next(iter(labelled.values())), True), style.LIGHT_ORANGE)] * before
    boxes += [
        (label, errors(result, False), style.LIGHT_BLUE) for label, result in labelled.items()
    ]
    ax = prepare_axes(ax, (max(4.5, 1.5 + 0.8 * len(boxes)), 4), "y")
    positions = np.arange(len(boxes))
    artists = ax.boxplot(
        [values.dropna().to_numpy(float) for _, values, _ in boxes],
        positions=positions, widths=0.55, patch_artist=True, medianprops={"color": style.INK},
        flierprops={"marker": ".", "ms": 3, "mec": "none", "mfc": style.GREY},
    )  # fmt: skip
    for box, (_, _, colour) in zip(artists["boxes"], boxes, strict=True):
        box.set_facecolor(colour)
    ax.axhline(0, color=style.GREY, lw=0.8, zorder=1)
    ax.set_xticks(positions, [style.shorten(label) for label, _, _ in boxes], **LITERAL)
    ax.set_ylabel(title)
    return ax
