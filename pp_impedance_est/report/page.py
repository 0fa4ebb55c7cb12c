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
from .drawing.svg import NARROW_PT, WIDE_PT, image_address
from .text import before_and_after, counted, number, signed_volts, volts

URGENCY = ("doubtful", "not estimated", "improved", "unchanged")
_METHODS = {
    "lle": "line lengths",
    "transposed": "impedance matrices with equal phases",
    "untransposed": "full impedance matrices",
    "diagonal": "impedance matrices without coupling",
}
_DRAWN_COLUMNS = "line area segment from_bus to_bus r_ohm r_std_ohm support".split()
_MOST_CHANGES_PLOTTED, _MOST_NAMED_ON_A_PHONE = 6, 14


def summary_html(result: ResultTables) -> str:
    """The verdict and what to check, as a fragment whose styles touch nothing around it."""
    return templates().get_template("summary.html.j2").render(verdict_facts(result))


def report_tables(result: ResultTables) -> dict[str, pd.DataFrame]:
    """Return the report's tables by name, each in the order in which it is shown."""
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
            "verdict", key=lambda own: own.map(URGENCY.index), kind="stable"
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
        own
        for own in events
        if own.kind == "joint" and own.row.Index in set(result.change_series["change"])
    ]
    methods = (result.summary["method"] or "").split(", ")
    return templates().get_template("report.html.j2").render(
        verdict_facts(result),
        **{name: list(table.itertuples()) for name, table in tables.items()},
        events=events,
        images={
            "feeder_map": images_of(map_plot.feeder_map(result)),
            **{way: images_of(map_plot.headroom_map(result, way)) for way in headroom.WAYS},
            "corrections": images_of(charts.corrections(result)),
            "path_resistance": images_of(
                charts.path_resistance(result),
                charts.path_resistance(result, most_named=_MOST_NAMED_ON_A_PHONE),
            ),
            "voltage_fit": image_address(charts.voltage_fit(result), 330),
            "voltage_profile": images_of(charts.voltage_profile(result)),
        },
        courses=[
            (own, images_of(charts.change_over_time(result, own.row.Index)))
            for own in courses[:_MOST_CHANGES_PLOTTED]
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


def images_of(wide: Picture, narrow: Picture | None = None) -> tuple[str, str]:
    """A phone gets a drawing of its own, since the wide one would shrink past reading."""
    return image_address(wide, WIDE_PT), image_address(narrow or wide, NARROW_PT)


def verdict_facts(result: ResultTables) -> dict[str, Any]:
    return {
        "summary": result.summary,
        "decision": advice.decision(result),
        "warnings": advice.ordered_warnings(result),
        "checks": advice.checks(result),
        "figures": before_and_after(result.summary),
        "line_counts": result.lines["status"].value_counts().to_dict(),
        "transformers_line": transformers.transformers_line(result),
        "headroom_line": headroom.headroom_line(result),
        "area_counts": result.areas["verdict"].value_counts().to_dict(),
    }


def _milli(value: float | None) -> str:
    return number(None if value is None else 1000 * value)


def _percent(share: float | None) -> str:
    return "-" if pd.isna(share) else format(share, "+,.0%").replace("-", "−")


def _chance(share: float | None) -> str:
    """No model is right enough to call anything certain."""
    if share is None or pd.isna(share):
        return "-"
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


@cache
def templates() -> jinja2.Environment:
    """Return the templates, with the filters that they use. All text in them is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, milli=_milli, percent=_percent, counted=counted)
    environment.filters.update(chance=_chance, when=advice.when, volts=volts)
    environment.filters.update(signed_volts=signed_volts, tap=transformers.tap_position)
    environment.filters.update(tap_effect_pu=transformers.tap_effect_pu)
    environment.tests["known"] = lambda own: not isinstance(own, jinja2.Undefined) and pd.notna(own)
    environment.globals["version"] = __version__
    environment.globals["significant_std"] = findings.SIGNIFICANT_STD
    return environment
