"""Charts of one result: its corrections, its path resistances, its fit and its changes in time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...errors import InputError
from ...tables.public import ResultTables
from .. import findings
from . import style
from .picture import Curve, Dots, Picture, Scale, empty_picture, strokes

MAX_NAMED_CUSTOMERS = 30  # more names would overlap along the axis
_INTERVAL = "95% interval"
# By leading phase: the colour after, and the colour before.
_PHASE_COLOURS = {
    "a": (style.BLUE, style.LIGHT_BLUE),
    "b": (style.ORANGE, style.LIGHT_ORANGE),
    "c": (style.PURPLE, "#cf94d1"),
}


def corrections(
    result: ResultTables, count: int = findings.SHORTLIST_LENGTH, part: str = "r"
) -> Picture:
    """Return a chart of the largest significant impedance corrections, with 95% intervals in mΩ.

    It shows the `count` segments whose corrections move the voltage most, and in any case the first
    few that the readings locate in a single segment. `part` is "r" for resistance or "x" for
    reactance.
    """
    name = style.quantity_name(part)
    shown = findings.shortlist(findings.significant_corrections(result, part), count)
    if shown.empty:
        return empty_picture(f"No {name} changed significantly.")
    change, margin = 1000 * shown[["change_ohm", "margin_ohm"]].to_numpy(float).T
    rows, limits = np.arange(len(shown)), (len(shown) - 0.4, -0.6)
    located, doubtful = shown["located"].to_numpy(), shown["doubtful"].to_numpy()
    picture = Picture(
        (8, 1.0 + 0.25 * len(shown)),
        [Curve(np.c_[[0, 0], limits], style.GREY, 0.8)],
        Scale(f"Change in {name} (mΩ), with its {_INTERVAL}", grid=True),
        Scale(
            "",
            {k: f"{s.rank}. {style.shorten(s.label)}" for k, s in enumerate(shown.itertuples())},
            limits,
        ),
    )
    for direction, colour, which in (
        ("higher", style.ORANGE, change > 0),
        ("lower", style.BLUE, change < 0),
    ):
        bars = strokes(*np.array([change - margin, rows, change + margin, rows])[:, which])
        picture.marks.append(Curve(bars, colour, 2, name=direction))
    for label, which, marker, hollow in (
        ("known by itself", located, "o", False),
        ("known only with neighbours", ~located & ~doubtful, "o", True),
        ("in a doubtful area", doubtful, "x", False),
    ):
        if which.any():
            picture.marks.append(
                Dots(np.c_[change, rows][which], style.INK, 6, label, marker, hollow)
            )
    return picture


def path_resistance(
    result: ResultTables, part: str = "r", max_named: int = MAX_NAMED_CUSTOMERS
) -> Picture:
    """Return a chart of each customer's R or X from the busbar, before and after correction.

    It is in mΩ, with 95% intervals and the true values if these are known. `part` is "r" for
    resistance or "x" for reactance. The axis names the customers unless there are more than
    `max_named` terminals.
    """
    name = style.quantity_name(part)
    if result.customers.empty:
        return empty_picture("The model has no customers.")
    customers = result.customers.sort_values(f"{part}_ohm", kind="stable")
    before, after, std = (
        1000 * customers[f"{part}{suffix}_ohm"].to_numpy(float)
        for suffix in ("_before", "", "_std")
    )
    order, margin = np.arange(1, len(customers) + 1), findings.SIGNIFICANT_STD * std
    size_pt = float(np.clip(330 / len(order), 2.2, 5))  # smaller dots where they would touch
    bars = strokes(order, np.maximum(after - margin, 0), order, after + margin)
    marks: list[Curve | Dots] = [
        Curve(bars, style.LIGHT_BLUE, 0.6 * size_pt, _INTERVAL),
        Dots(np.c_[order, before], style.GREY, size_pt, "before", hollow=True),
        Dots(np.c_[order, after], style.BLUE, size_pt, "after"),
    ]
    if f"{part}_true_ohm" in customers:
        true = 1000 * customers[f"{part}_true_ohm"].to_numpy(float)
        marks.append(Dots(np.c_[order, true], style.ORANGE, 1.5 * size_pt, "true", "_"))
    x = Scale(limits=(0.5 - 0.01 * len(order), 0.5 + 1.01 * len(order)))
    if len(order) <= max_named:
        names = customers["customer"].map(lambda customer: style.shorten(customer, 13))
        names = names.mask(
            customers["customer"].duplicated(False), names + " " + customers["phase"]
        )
        x = x._replace(names=dict(enumerate(names, start=1)), slanted=True)
    else:
        x = x._replace(label=f"Customer terminals, in order of path {name}")
    highest = max(np.nanmax(mark.xy[:, 1], initial=1e-6) for mark in marks)
    y = Scale(f"Path {name} (mΩ)", limits=(0, 1.05 * highest), grid=True)
    return Picture((9, 3.8), [*marks], x, y)


def voltage_fit(result: ResultTables) -> Picture:
    """Return a scatter chart of modelled against measured voltage, before and after correction.

    It shows a sample of the held-out readings, in volts, or in percent of each meter's median if
    the meters are at several voltage levels.
    """
    sample = result.voltages
    if sample.empty:
        return empty_picture("No readings were held out.")
    volts, unit = sample[["measured_volt", "before_volt", "after_volt"]].astype(float), "V"
    usual_volt = sample.groupby(["meter", "phase"])["measured_volt"].transform("median")
    if usual_volt.max() > 1.3 * usual_volt.min():  # each voltage level would shrink to a dot
        volts, unit = 100 * volts.div(usual_volt, axis=0), "% of the meter's median"
    x, y = (Scale(f"{source} voltage ({unit})", grid=True) for source in ("Measured", "Modelled"))
    picture, measured = Picture((5, 4.2), [], x, y), volts["measured_volt"]
    for label, colour in (("before", style.LIGHT_ORANGE), ("after", style.BLUE)):
        if (modelled := volts[f"{label}_volt"]).notna().any():
            picture.marks.append(Dots(np.c_[measured, modelled], colour, 2.2, label))
    ends = [measured.min(), measured.max()]
    picture.marks.append(Curve(np.c_[ends, ends], style.INK, 0.7, "perfect fit"))
    return picture


def voltage_profile(result: ResultTables) -> Picture:
    """Return a chart of per-unit voltage against distance along the medium-voltage feeders.

    It shows peak demand, before and after the correction, with a stroke to each bus from its
    parent. Dots are the voltages worked out from the meters behind the distribution transformers.
    """
    if result.profile.empty:
        return empty_picture("The result has no primary.")
    if not result.profile["distance_m"].max() > 0:
        return empty_picture("The model gives no lengths for the primary.")
    rows = result.profile.assign(km=result.profile["distance_m"] / 1000)
    above = rows.drop_duplicates(["bus", "phase"]).drop(columns="from_bus")
    above = above.rename(columns={"bus": "from_bus"})
    rows = rows.merge(above, "left", ["from_bus", "phase"], suffixes=("", "_above"))
    width_pt, size_pt = (1.6, 5.0) if len(rows) < 200 else (1.0, 2.4)
    before, after, dots = list[Curve](), list[Curve](), list[Dots]()
    for leading, part in rows.groupby(rows["phase"].str[0]):
        dark, light = _PHASE_COLOURS[str(leading)]
        phase = ", ".join(sorted(set(part["phase"])))
        before_xy, after_xy = (
            strokes(*part[["km_above", f"{name}_above", "km", name]].to_numpy(float).T)
            for name in ("before_pu", "after_pu")
        )
        before.append(Curve(before_xy, light, width_pt, dashed=True, name=f"before {phase}"))
        after.append(Curve(after_xy, dark, width_pt, f"phase {phase}"))
        if len(implied := part[["km", "implied_pu"]].dropna().to_numpy(float)):
            dots.append(Dots(implied, dark, size_pt))
    nowhere = np.zeros((0, 2))
    keys: list[Curve | Dots] = [
        Curve(nowhere, style.LIGHT_GREY, 1.6, "before", dashed=True),
        Curve(nowhere, style.INK, 1.6, "after"),
        *[Dots(nowhere, style.INK, 5, "implied by the meters")] * bool(dots),
    ]
    return Picture(
        (9, 4.2),
        [*before, *dots, *after, *keys],
        Scale("Recorded distance from the head (km)", grid=True),
        Scale("Voltage (per unit)", grid=True),
    )


def change_over_time(result: ResultTables, change: int | None = None) -> Picture:
    """Return a chart of a failing cable joint's extra resistance over time, with the fitted step.

    `change` labels a row of `result.changes`; None takes the most urgent. The x coordinate is in
    days from the start of the first day, and y is in mΩ.
    """
    if result.changes.empty and change is None:
        return empty_picture("No impedance changed during the period.")
    change = findings.urgent_changes(result).index[0] if change is None else change
    if change not in result.changes.index:
        raise InputError(f"change={change!r}: give the number of a row of result.changes.")
    row, series = result.changes.loc[change], result.change_series
    series = series[series["change"] == change].dropna(subset="size_ohm")
    if series.empty:
        return empty_picture("This change has no time series.")
    times = pd.DatetimeIndex([findings.wall_time(time) for time in (*series["time"], row["time"])])
    start, day = times.min().normalize(), pd.Timedelta(days=1)
    *days, step_day = (times - start) / day
    size, std = 1000 * series[["size_ohm", "std_ohm"]].to_numpy(float).T
    margin, first, last = findings.SIGNIFICANT_STD * std, min(*days, step_day), max(*days, step_day)
    step = np.c_[[first, step_day, step_day, last], 1000 * row["size_ohm"] * np.array([0, 0, 1, 1])]
    marks = [
        Curve(
            strokes(np.array(days), size - margin, np.array(days), size + margin),
            style.LIGHT_BLUE,
            2,
            _INTERVAL,
        ),
        Curve(step, style.PURPLE, 1.2, "the step that was found"),
    ]
    # About six ticks, whole hours or days apart, leave room for their labels.
    hours = next((n for n in (1, 3, 6, 12) if 6 * n >= 24 * (last - first)), None)
    every = hours / 24 if hours else np.ceil((last - first) / 5)
    ticks = np.arange(np.ceil(first / every), last // every + 1) * every
    form = "%d %b" if hours is None else "%H:%M"
    names = {float(tick): (start + tick * day).round("min").strftime(form) for tick in ticks}
    return Picture(
        (8, 2.8),
        [*marks, Dots(np.c_[days, size], style.BLUE, 4, "measured")],
        Scale("" if hours is None else f"Time, from {start:%d %b %Y}", names, grid=True),
        Scale("Extra resistance (mΩ)", grid=True),
    )
