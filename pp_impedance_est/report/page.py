"""The HTML report, and the summary that a notebook shows."""

from __future__ import annotations

from functools import cache
from typing import Any

import jinja2
import pandas as pd

from .._version import __version__
from ..tables.public import ResultTables
from . import advice, findings
from .text import before_and_after, number

_URGENCY = ("doubtful", "not estimated", "improved", "unchanged")
_METHODS = {
    "lle": "line lengths",
    "transposed": "impedance matrices with equal phases",
    "untransposed": "full impedance matrices",
    "diagonal": "impedance matrices without coupling",
}


def summary_html(result: ResultTables) -> str:
    """The verdict and what to check, as a fragment whose styles touch nothing around it."""
    return _templates().get_template("summary.html.j2").render(_verdict(result))


def report_html(result: ResultTables) -> str:
    """The whole report, as one page that needs no other file."""
    from .drawing.images import report_images  # a notebook's summary should not wait for Matplotlib

    ranked = findings.significant_corrections(result)
    largest = findings.shortlist(ranked)
    reactances = findings.significant_corrections(result, "x")
    suspects, glitches = findings.meter_findings(result)
    customers = result.customers
    recorded_ohm = customers["r_before_ohm"].where(customers["r_before_ohm"] > 0)
    customers = customers.assign(change_share=customers["r_ohm"] / recorded_ohm - 1)
    tables = {
        "areas": result.areas.sort_values(
            "verdict", key=lambda own: own.map(_URGENCY.index), kind="stable"
        ),
        "largest": largest,
        "smaller": ranked.drop(largest.index),
        "reactances": reactances[~reactances["segment"].isin(ranked["segment"])],
        "customers": customers.sort_values("r_ohm", ascending=False),
        "meters": result.meters.dropna(subset="rms_after_volt").sort_values(
            "rms_after_volt", ascending=False
        ),
        "suspects": suspects,
        "glitches": glitches,
        "phase_changes": result.phase_changes,
    }
    methods = (result.summary["method"] or "").split(", ")
    return _templates().get_template("report.html.j2").render(
        _verdict(result),
        **{name: list(table.itertuples()) for name, table in tables.items()},
        images=report_images(result, len(largest)),
        has_voltages=not result.voltages.empty,
        determined=result.segments["determined"].value_counts().to_dict(),
        methods=[f"{_METHODS.get(method, method)} ({method})" for method in methods if method],
        version=__version__,
    )  # fmt: skip


def _verdict(result: ResultTables) -> dict[str, Any]:
    return {
        "summary": result.summary,
        "decision": advice.decision(result),
        "warnings": advice.ordered_warnings(result),
        "checks": advice.checks(result),
        "figures": before_and_after(result.summary),
        "line_counts": result.lines["status"].value_counts().to_dict(),
        "area_counts": result.areas["verdict"].value_counts().to_dict(),
    }


def _milli(value: float | None) -> str:
    return number(None if value is None else 1000 * value)


def _percent(share: float | None, form: str = "+,.0%") -> str:
    return "-" if pd.isna(share) else format(share, form).replace("-", "−")


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number=number, milli=_milli, percent=_percent, counted=advice.counted)
    templates.tests["known"] = pd.notna
    templates.globals["significant_std"] = findings.SIGNIFICANT_STD
    return templates
