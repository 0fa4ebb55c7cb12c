"""Charts of one result: its corrections, its path resistances, its fit and its changes in time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...errors import InputError
from ...tables.public import ResultTables
from .. import findings
from . import style
from .picture import Curve, Dots, Picture, Scale, empty, strokes

MOST_NAMED_CUSTOMERS = 30
_INTERVAL = "95% interval"
# By leading phase: the colour after, and the colour before.
_PHASE_COLOURS = {
    "a": (style.BLUE, style.LIGHT_BLUE),
    "b": (style.ORANGE, style.LIGHT_ORANGE),
    "c": (style.PURPLE, "#cf94d1"),
}


def corrections(result: ResultTables, count: int = findings.SHORTLIST, part: str = "r") -> Picture:
    name = style.quantity(part)
    shown = findings.shortlist(findings.significant_corrections(result, part), count)
    if shown.empty:
        return empty(f"No {name} changed significantly.")
    change, margin = 1000 * shown[["change_ohm", "margin_ohm"]].to_numpy(float).T
    rows, limits = np.arange(len(shown)), (len(shown) - 0.4, -0.6)
    located, doubtful = shown["located"].to_numpy(), shown["doubtful"].to_numpy()
    picture = Picture(
        (8, 1.0 + 0.25 * len(shown)),
        [Curve(np.c_[[0, 0], limits], style.GREY, 0.8)],
        Scale(f"Change in {name} (mΩ), with its {_INTERVAL}", grid=True),
        Scale(
            "",
            {k: f"{s.rank}. {style.short(s.label)}" for k, s in enumerate(shown.itertuples())},
            limits,
        ),
    )
    for own, colour, which in (
        ("higher", style.ORANGE, change > 0),
        ("lower", style.BLUE, change < 0),
    ):
        bars = strokes(*np.array([change - margin, rows, change + margin, rows])[:, which])
        picture.marks.append(Curve(bars, colour, 2, name=own))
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
    result: ResultTables, part: str = "r", most_named: int = MOST_NAMED_CUSTOMERS
) -> Picture:
    name = style.quantity(part)
    if result.customers.empty:
        return empty("The model has no customers.")
    customers = result.customers.sort_values(f"{part}_ohm", kind="stable")
    before, after, std = (
        1000 * customers[f"{part}{own}_ohm"].to_numpy(float) for own in ("_before", "", "_std")
    )
    order, margin = np.arange(1, len(customers) + 1), findings.SIGNIFICANT_STD * std
    size_pt = float(np.clip(330 / len(order), 2.2, 5))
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
    if len(order) <= most_named:
        names = customers["customer"].map(lambda own: style.short(own, 13))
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
    sample = result.voltages
    if sample.empty:
        return empty("No readings were held out.")
    volts, unit = sample[["measured_volt", "before_volt", "after_volt"]].astype(float), "V"
    usual_volt = sample.groupby(["meter", "phase"])["measured_volt"].transform("median")
    if usual_volt.max() > 1.3 * usual_volt.min():  # each voltage level would shrink to a dot
        volts, unit = 100 * volts.div(usual_volt, axis=0), "% of the meter's median"
    x, y = (Scale(f"{own} voltage ({unit})", grid=True) for own in ("Measured", "Modelled"))
    picture, measured = Picture((5, 4.2), [], x, y), volts["measured_volt"]
    for label, colour in (("before", style.LIGHT_ORANGE), ("after", style.BLUE)):
        if (modelled := volts[f"{label}_volt"]).notna().any():
            picture.marks.append(Dots(np.c_[measured, modelled], colour, 2.2, label))
    ends = [measured.min(), measured.max()]
    picture.marks.append(Curve(np.c_[ends, ends], style.INK, 0.7, "perfect fit"))
    return picture


def voltage_profile(result: ResultTables) -> Picture:
    """Return the voltage along the primary, with a stroke to each bus from the one feeding it."""
    if result.profile.empty:
        return empty("The result has no primary.")
    if not result.profile["distance_m"].max() > 0:
        return empty("The model gives no lengths for the primary.")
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
    """`change` labels a row of `result.changes`. Time runs in days from the first span."""
    if result.changes.empty and change is None:
        return empty("No impedance changed during the period.")
    change = findings.urgent_changes(result).index[0] if change is None else change
    if change not in result.changes.index:
        raise InputError(f"change={change!r}: give the number of a row of result.changes.")
    row, series = result.changes.loc[change], result.change_series
    series = series[series["change"] == change].dropna(subset="size_ohm")
    if series.empty:
        return empty("This change has no course in time.")
    times = pd.DatetimeIndex([findings.wall_time(own) for own in (*series["time"], row["time"])])
    start, day = times.min().normalize(), pd.Timedelta(days=1)
    *days, when = (times - start) / day
    size, std = 1000 * series[["size_ohm", "std_ohm"]].to_numpy(float).T
    margin, first, last = findings.SIGNIFICANT_STD * std, min(*days, when), max(*days, when)
    step = np.c_[[first, when, when, last], 1000 * row["size_ohm"] * np.array([0, 0, 1, 1])]
    marks = [
        Curve(
            strokes(np.array(days), size - margin, np.array(days), size + margin),
            style.LIGHT_BLUE,
            2,
            _INTERVAL,
        ),
        Curve(step, style.PURPLE, 1.2, "the step that was found"),
    ]
    hours = next((n for n in (1, 3, 6, 12) if 6 * n >= 24 * (last - first)), None)
    every = hours / 24 if hours else np.ceil((last - first) / 5)
    ticks = np.arange(np.ceil(first / every), last // every + 1) * every
    form = "%d %b" if hours is None else "%H:%M"
    names = {float(own): (start + own * day).round("min").strftime(form) for own in ticks}
    return Picture(
        (8, 2.8),
        [*marks, Dots(np.c_[days, size], style.BLUE, 4, "measured")],
        Scale("" if hours is None else f"Time, from {start:%d %b %Y}", names, grid=True),
        Scale("Extra resistance (mΩ)", grid=True),
    )
