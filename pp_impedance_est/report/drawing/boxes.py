"""The box plots of Vanin et al., which measure results against a true model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError
from . import style
from .axes import LITERAL, prepared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...tables.public import ResultTables


def power_flow_error_boxes(
    results: ResultTables | Mapping[Any, ResultTables],
    ax: Axes | None = None,
    *,
    before: bool = True,
) -> Axes:
    """How far the customers' voltages in a power flow are from the true model's.

    Args:
        results: One result or several by label, each from `estimate(..., truth=...)`.
        before: Begin with a box for the recorded model of the first result.
    """

    def errors_volt(result: ResultTables, recorded: bool) -> pd.Series:
        return result.truth_errors["before_volt" if recorded else "after_volt"].abs()

    return _boxes(results, ax, before, errors_volt, "Power-flow voltage error (V)")


def impedance_error_boxes(
    results: ResultTables | Mapping[Any, ResultTables],
    ax: Axes | None = None,
    *,
    before: bool = True,
    part: str = "r",
) -> Axes:
    """How far the impedance from the busbar to each customer is from the true one, with its sign.

    Args:
        results: One result or several by label, each from `estimate(..., truth=...)`.
        before: Begin with a box for the recorded model of the first result.
        part: "r" for resistance or "x" for reactance.
    """

    def errors_percent(result: ResultTables, recorded: bool) -> pd.Series:
        true_ohm = result.customers[f"{part}_true_ohm"]
        own_ohm = result.customers[f"{part}{'_before' * recorded}_ohm"]
        return 100 * (own_ohm / true_ohm.where(true_ohm > 0) - 1)

    return _boxes(results, ax, before, errors_percent, f"Path {style.quantity(part)} error (%)")


def _with_truth(results: ResultTables | Mapping[Any, ResultTables]) -> dict[Any, ResultTables]:
    labelled = dict(results) if isinstance(results, Mapping) else {"after": results}
    if not labelled or not all(hasattr(own, "truth_errors") for own in labelled.values()):
        raise InputError("Give a Result, or a mapping from labels to Results.")
    for label, result in labelled.items():
        if not result.summary.get("truth"):
            which = f"Result {label!r}" if isinstance(results, Mapping) else "The result"
            raise InputError(
                f"{which} has no true model to compare with. Run estimate with truth=."
            )
    return labelled


def _boxes(
    results: ResultTables | Mapping[Any, ResultTables],
    ax: Axes | None,
    before: bool,
    errors: Callable[[ResultTables, bool], pd.Series],
    title: str,
) -> Axes:
    labelled = _with_truth(results)
    boxes = [("before", errors(next(iter(labelled.values())), True), style.LIGHT_ORANGE)] * before
    boxes += [(label, errors(own, False), style.LIGHT_BLUE) for label, own in labelled.items()]
    ax = prepared(ax, (max(4.5, 1.5 + 0.8 * len(boxes)), 4), "y")
    positions = np.arange(len(boxes))
    drawn = ax.boxplot(
        [values.dropna().to_numpy(float) for _, values, _ in boxes],
        positions=positions, widths=0.55, patch_artist=True, medianprops={"color": style.INK},
        flierprops={"marker": ".", "ms": 3, "mec": "none", "mfc": style.GREY},
    )  # fmt: skip
    for box, (_, _, colour) in zip(drawn["boxes"], boxes, strict=True):
        box.set_facecolor(colour)
    ax.axhline(0, color=style.GREY, lw=0.8, zorder=1)
    ax.set_xticks(positions, [style.short(label) for label, _, _ in boxes], **LITERAL)
    ax.set_ylabel(title)
    return ax
