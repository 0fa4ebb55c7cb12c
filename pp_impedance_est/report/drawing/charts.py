"""Charts of one result: its corrections, its path resistances and its fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import findings
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...tables.public import ResultTables

MOST_NAMED_CUSTOMERS = 30
_INTERVAL = f"± {findings.SIGNIFICANT_STD} standard deviations"


def corrections(
    result: ResultTables,
    ax: Axes | None = None,
    *,
    count: int = findings.SHORTLIST,
    part: str = "r",
) -> Axes:
    """The largest significant corrections, with intervals of two standard deviations.

    Args:
        count: How many. The three largest that a crew can go by are shown in any case.
        part: "r" for resistance or "x" for reactance.
    """
    name = style.quantity(part)
    shown = findings.shortlist(findings.significant_corrections(result, part), count)
    ax = style.prepared(ax, (8, 1.5 + 0.27 * len(shown)), "x")
    if shown.empty:
        return style.left_empty(ax, f"No {name} changed significantly.")
    change, margin = 1000 * shown[["change_ohm", "margin_ohm"]].to_numpy(float).T
    rows, located = np.arange(len(shown)), shown["located"].to_numpy()
    doubtful = shown["doubtful"].to_numpy()
    colours = np.where(change > 0, style.ORANGE, style.BLUE)
    ax.axvline(0, color=style.GREY, lw=0.8)
    ax.hlines(rows, change - margin, change + margin, colours.tolist(), lw=2)
    kinds: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        ("known by itself", located, {}),
        ("known only with neighbours", ~located & ~doubtful, {"mfc": "white"}),
        ("in a doubtful area", doubtful, {"marker": "x"}),
    ]
    for label, which, look in kinds:
        if which.any():
            style.dots(ax, change[which], rows[which], style.INK, 6, label=label, **look)
    labels = [f"{row.rank}. {style.short(row.label)}" for row in shown.itertuples()]
    ax.set_yticks(rows, labels, **style.LITERAL)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel(f"Change in {name} (mΩ), {_INTERVAL}")
    style.legend_above(ax)
    return ax


def path_resistance(result: ResultTables, ax: Axes | None = None, *, part: str = "r") -> Axes:
    """The resistance from the busbar to each customer's terminal, as recorded and as estimated.

    Args:
        part: "r" for resistance or "x" for reactance.
    """
    name = style.quantity(part)
    ax = style.prepared(ax, (9, 4), "y")
    if result.customers.empty:
        return style.left_empty(ax, "The model has no customers.")
    customers = result.customers.sort_values(f"{part}_ohm", kind="stable")
    before, after, std = (
        1000 * customers[f"{part}{own}_ohm"].to_numpy(float) for own in ("_before", "", "_std")
    )
    order, margin = np.arange(1, len(customers) + 1), findings.SIGNIFICANT_STD * std
    size_pt = float(np.clip(330 / len(order), 2.2, 5))
    # One path for all intervals is much quicker than a collection.
    bars = np.c_[after - margin, after + margin, np.nan * after].ravel()
    ax.plot(order.repeat(3), bars, color=style.LIGHT_BLUE, lw=0.6 * size_pt, label=_INTERVAL)
    style.dots(ax, order, before, style.GREY, size_pt, mfc="none", mew=0.8, label="before")
    style.dots(ax, order, after, style.BLUE, size_pt, mew=0, label="after")
    if f"{part}_true_ohm" in customers:
        true = 1000 * customers[f"{part}_true_ohm"]
        style.dots(ax, order, true, style.ORANGE, 1.5 * size_pt, marker="_", label="true")
    if len(order) <= MOST_NAMED_CUSTOMERS:
        names = customers["customer"].map(lambda own: style.short(own, 13))
        names = names.mask(
            customers["customer"].duplicated(False), names + " " + customers["phase"]
        )
        ax.set_xticks(
            order, names, rotation=45, ha="right", rotation_mode="anchor", **style.LITERAL
        )
    else:
        ax.locator_params(axis="x", nbins=6, integer=True)
        ax.set_xlabel(f"Customer terminals, in order of path {name}")
    ax.set_xlim(0.5 - 0.01 * len(order), 0.5 + 1.01 * len(order))
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="y", nbins=5)
    ax.set_ylabel(f"Path {name} (mΩ)")
    style.legend_above(ax)
    return ax


def voltage_fit(result: ResultTables, ax: Axes | None = None) -> Axes:
    """Modelled against measured voltage, on a sample of readings that were not fitted."""
    ax = style.prepared(ax, (5, 4.6), "both")
    sample = result.voltages
    if sample.empty:
        return style.left_empty(ax, "No readings were held out.")
    volts, unit = sample[["measured_volt", "before_volt", "after_volt"]].astype(float), "V"
    usual_volt = sample.groupby(["meter", "phase"])["measured_volt"].transform("median")
    if usual_volt.max() > 1.3 * usual_volt.min():  # each voltage level would shrink to a dot
        volts, unit = 100 * volts.div(usual_volt, axis=0), "% of the meter's median"
    measured = volts["measured_volt"]
    for label, colour in (("before", style.LIGHT_ORANGE), ("after", style.BLUE)):
        modelled = volts[f"{label}_volt"]
        if modelled.notna().any():
            style.dots(ax, measured, modelled, colour, 2.2, mew=0, label=label, rasterized=True)
    ends = [measured.min(), measured.max()]
    ax.plot(ends, ends, color=style.INK, lw=0.7, label="perfect fit")
    ax.locator_params(nbins=5)
    ax.set_xlabel(f"Measured voltage ({unit})")
    ax.set_ylabel(f"Modelled voltage ({unit})")
    style.legend_above(ax, markerscale=3)
    return ax
