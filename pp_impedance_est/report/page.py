"""The HTML report, and the summary that a notebook shows."""

from __future__ import annotations

from functools import cache
from typing import Any

import jinja2
import pandas as pd

from .._version import __version__
from ..tables.public import ResultTables
from . import advice, findings, headroom, transformers
from .drawing import charts, map_plot
from .drawing.picture import Picture
from .drawing.svg import NARROW_PT, WIDE_PT, data_uri
from .text import before_and_after, format_count, format_number, format_signed_volts, format_volts

URGENCY = ("doubtful", "not estimated", "improved", "unchanged")
_METHODS = {
    "lle": "line lengths",
    "transposed": "impedance matrices with equal phases",
    "untransposed": "full impedance matrices",
    "diagonal": "impedance matrices without coupling",
}
_DRAWN_COLUMNS = "line area segment from_bus to_bus r_ohm r_std_ohm support".split()
_MAX_CHANGES_PLOTTED = 6  # each chart lengthens the page, and the table lists all changes
_MAX_NAMED_ON_A_PHONE = 14  # more customers' names would overlap on the narrow chart


def summary_html(result: ResultTables) -> str:
    """Return the run's verdict and the crew's checklist as an HTML fragment with scoped styles."""
    return templates().get_template("summary.html.j2").render(verdict_context(result))


def report_tables(result: ResultTables) -> dict[str, pd.DataFrame]:
    """Return the tables of the HTML report by name, each filtered and sorted as it is shown.

    They cover areas, impedance corrections, customers, meters, headroom, transformers and cables.
    """
    ranked = findings.significant_corrections(result)
    largest = findings.shortlist(ranked)
    reactances = findings.significant_corrections(result, "x")
    suspects, glitches = findings.meter_findings(result)
    customers, runs = result.customers, findings.cable_runs(result)
    recorded_ohm = customers["r_before_ohm"].where(customers["r_before_ohm"] > 0)
    customers = customers.assign(change_share=customers["r_ohm"] / recorded_ohm - 1)
    units = transformers.transformer_changes(result)
    drawn = result.lines[result.lines["status"] == "drawn"].reindex(columns=[*_DRAWN_COLUMNS])
    mains = result.segments.loc[result.segments["kind"] == "main", "segment"]
    return {
        "areas": result.areas.sort_values(
            "verdict", key=lambda verdicts: verdicts.map(URGENCY.index), kind="stable"
        ),
        "largest": largest,
        "smaller": ranked.drop(largest.index),
        "reactances": reactances[~reactances["segment"].isin(ranked["segment"])],
        "customers": customers.sort_values("r_ohm", ascending=False),
        "meters": result.meters.dropna(subset="rms_after_volt").sort_values(
            "rms_after_volt", ascending=False
        ),
        "drawn_mains": drawn[drawn["segment"].isin(mains)].sort_values("support"),
        "outside": headroom.outside_limits(result),
        "misjudged": headroom.misjudged(result),
        "headroom": result.headroom.dropna(subset="export_kw").sort_values("export_kw"),
        "suspects": suspects,
        "glitches": glitches,
        "phase_changes": result.phase_changes,
        "changed_transformers": units[units["changed"]],
        "other_transformers": units[~units["changed"]],
        "ruled_out": runs[runs["ruled_out"].astype(bool)],
        "other_cables": runs[~runs["ruled_out"].astype(bool)],
    }


def report_html(result: ResultTables) -> str:
    """Return the whole report as one page that needs no other file."""
    events, tables = findings.events(result), report_tables(result)
    courses = [
        event
        for event in events
        if event.kind == "joint" and event.row.Index in set(result.change_series["change"])
    ]
    methods = (result.summary["method"] or "").split(", ")
    return templates().get_template("report.html.j2").render(
        verdict_context(result),
        **{name: list(table.itertuples()) for name, table in tables.items()},
        events=events,
        images={
            "feeder_map": responsive_images(map_plot.feeder_map(result)),
            **{
                way: responsive_images(map_plot.headroom_map(result, way))
                for way in headroom.DIRECTIONS
            },
            "corrections": responsive_images(charts.corrections(result)),
            "path_resistance": responsive_images(
                charts.path_resistance(result),
                charts.path_resistance(result, max_named=_MAX_NAMED_ON_A_PHONE),
            ),
            "voltage_fit": data_uri(charts.voltage_fit(result), 330),
            "voltage_profile": responsive_images(charts.voltage_profile(result)),
        },
        courses=[
            (event, responsive_images(charts.change_over_time(result, event.row.Index)))
            for event in courses[:_MAX_CHANGES_PLOTTED]
        ],
        causes=[
            (cause, list(rows.itertuples()))
            for cause, rows in result.area_warnings.groupby("cause", sort=False)
        ],
        peak_time=next(iter(result.profile["time"]), None),
        limits=headroom.limits_in_use(result),
        has_voltages=not result.voltages.empty,
        determined=result.segments["determined"].value_counts().to_dict(),
        methods=[f"{_METHODS.get(method, method)} ({method})" for method in methods if method],
    )  # fmt: skip


def responsive_images(wide: Picture, narrow: Picture | None = None) -> tuple[str, str]:
    """Return two SVG data URIs of a plot: one for wide screens and one for phones.

    The wide image would be unreadable if shrunk. `narrow` None draws `wide` at both widths.
    """
    return data_uri(wide, WIDE_PT), data_uri(narrow or wide, NARROW_PT)


def verdict_context(result: ResultTables) -> dict[str, Any]:
    """Return the template variables for the report's opening block, which sums up the result.

    They include the recommendation, the warnings, the crew's checklist and the error figures.
    """
    return {
        "summary": result.summary,
        "decision": advice.decision(result),
        "warnings": advice.ordered_warnings(result),
        "checks": advice.field_checks(result),
        "figures": before_and_after(result.summary),
        "line_counts": result.lines["status"].value_counts().to_dict(),
        "transformers_line": transformers.transformers_line(result),
        "headroom_line": headroom.headroom_line(result),
        "area_counts": result.areas["verdict"].value_counts().to_dict(),
    }


def _format_milli(value: float | None) -> str:
    """Return 1000 times the value as text, as for ohms shown in mΩ, or "-" if it is missing."""
    return format_number(None if value is None else 1000 * value)


def _format_percent(share: float | None) -> str:
    """Return a fraction as a signed whole percentage, such as "+12%", or "-" if it is missing."""
    return "-" if pd.isna(share) else format(share, "+,.0%").replace("-", "−")


def format_probability(probability: float | None) -> str:
    """Return a probability as a whole percentage, or "-" if it is missing.

    The extremes read "over 99%" and "under 1%", since no model is exact enough for certainty.
    """
    if probability is None or pd.isna(probability):
        return "-"
    return (
        "over 99%"
        if probability > 0.99
        else "under 1%"
        if probability < 0.01
        else f"{probability:.0%}"
    )


@cache
def templates() -> jinja2.Environment:
    """Return the Jinja environment of the report's templates, with filters and HTML escaping."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=format_number, milli=_format_milli, percent=_format_percent, counted=format_count
    )
    environment.filters.update(
        chance=format_probability, when=advice.format_time, volts=format_volts
    )
    environment.filters.update(signed_volts=format_signed_volts, tap=transformers.format_tap)
    environment.filters.update(tap_effect_pu=transformers.tap_effect_pu)
    environment.tests["known"] = lambda value: (
        not isinstance(value, jinja2.Undefined) and pd.notna(value)
    )
    environment.globals["version"] = __version__
    environment.globals["significant_std"] = findings.SIGNIFICANT_STD
    return environment
