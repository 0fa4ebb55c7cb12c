"""The report of a large model: a sortable overview, and a page for each substation or circuit."""

from __future__ import annotations

import base64
import hashlib
import re
from collections import defaultdict
from dataclasses import fields
from typing import Any

import pandas as pd

from ..tables.outputs import PAGES
from ..tables.public import ResultTables
from . import findings
from .drawing import charts, map_plot
from .page import URGENCY, report_html, report_tables, responsive_images, templates, verdict_context

# Customers; their tables then make about 3 MB, which still opens at once.
MAX_CUSTOMERS_ON_ONE_PAGE = 2000
MIN_CUSTOMERS_FOR_PAGE = 20  # a pole transformer's few customers are listed with its circuit
MIN_CUSTOMERS_FOR_MAP = 200  # a map takes longer to draw than the rest of a small page
MAX_OVERVIEW_CHECKS = 200  # more would bury the table of pages, which hold every finding anyway


def report_files(result: ResultTables) -> dict[str, str]:
    """Return the report's HTML by file name: `report.html`, plus area pages for a large model.

    A model is split only if it has over 2,000 customers and areas enough for several pages. Then
    `report.html` is an overview that links to them.
    """
    page_of = _page_of_areas(result.areas)
    if (
        result.areas["customers"].sum() <= MAX_CUSTOMERS_ON_ONE_PAGE
        or len(set(page_of.values())) < 2
    ):
        return {"report.html": report_html(result)}
    rows: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    tables = report_tables(result) | {"warnings": result.area_warnings}
    tables["corrections"] = pd.concat([tables.pop("largest"), tables.pop("smaller")]).sort_values(
        "rank"
    )
    for name, table in tables.items():
        for row in table.itertuples():
            rows[page_of.get(row.area, "")][name].append(row)
    for event in findings.events(result):
        rows[page_of.get(event.row.area, "")]["events"].append(event)
    rows.pop("", None)  # of areas without lines, which the CSV files have
    files = {
        f"{PAGES}/{_file_name(name)}": _area_page_html(result, name, shown)
        for name, shown in rows.items()
    }
    return files | {"report.html": _overview_html(result, rows)}


def _page_of_areas(areas: pd.DataFrame) -> dict[str, str]:
    """Return, for each area's name, the name of the area on whose report page it is listed.

    An area is the network that one transformer or source feeds. Each maps to itself, except that
    one with under 20 customers that feeds no other goes on the page of the area that feeds it.
    """
    above = dict(zip(areas["area"], areas.get("fed_from", [""] * len(areas)), strict=True))
    is_small = set(areas.loc[areas["customers"] < MIN_CUSTOMERS_FOR_PAGE, "area"]) - set(
        above.values()
    )
    return {name: top if name in is_small and top in above else name for name, top in above.items()}


def _file_name(area: str) -> str:
    """Return the file name of an area's page: valid on any system, and unique through a hash."""
    digest = hashlib.sha256(area.encode(errors="replace")).hexdigest()[:8]
    return f"area-{re.sub(r'[^A-Za-z0-9_]+', '-', area)[:40]}-{digest}.html"


def _area_page_html(result: ResultTables, name: str, rows: dict[str, list]) -> str:
    """Return the HTML report page of one area and of the small areas that it feeds.

    `rows` holds the page's rows by table. The page gets a map only if it has many customers, or
    events to mark, such as failing cable joints.
    """
    images = {}
    if rows["events"] or len(rows["customers"]) >= MIN_CUSTOMERS_FOR_MAP:
        within = _select_areas(result, {row.area for row in rows["areas"]})
        rows = defaultdict(list, rows, events=findings.events(within))  # lettered as on its map
        images["feeder_map"] = responsive_images(map_plot.feeder_map(within, numbered=0))
        if len(within.profile):
            images["voltage_profile"] = responsive_images(charts.voltage_profile(within))
    template = templates().get_template("part.html.j2")
    return template.render(name=name, rows=rows, images=images, summary=result.summary)


def _select_areas(result: ResultTables, areas: set[str]) -> ResultTables:
    """Return the result with each table that has an `area` column cut down to these areas."""
    tables = {field.name: getattr(result, field.name) for field in fields(ResultTables)}
    for name, table in tables.items():
        if isinstance(table, pd.DataFrame) and "area" in table:
            tables[name] = table[table["area"].isin(areas)]
    return ResultTables(**tables)


def _overview_html(result: ResultTables, rows: dict[str, dict[str, list]]) -> str:
    """Return the HTML front page of a large model: verdict, field checks and links to area pages.

    `rows` holds the rows by page and table. The pages are listed with the most urgent first.
    """
    pages = sorted(
        (_overview_row(name, shown) for name, shown in rows.items()),
        key=lambda page: (-page["neutrals"], URGENCY.index(page["verdict"]), -page["moved_volt"]),
    )
    facts, script = verdict_context(result), templates().get_template("sorting.js").render()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return templates().get_template("overview.html.j2").render(
        facts, checks=facts["checks"][:MAX_OVERVIEW_CHECKS],
        unlisted=len(facts["checks"][MAX_OVERVIEW_CHECKS:]),
        pages=pages, script=script, script_digest=digest,
    )  # fmt: skip


def _overview_row(name: str, rows: dict[str, list]) -> dict[str, Any]:
    """Return the overview's row for one area page: its link, verdict, counts and worst figures.

    Errors and corrections in volts are the largest among the page's areas that have customers.
    """
    areas = [area for area in rows["areas"] if area.customers] or rows["areas"]

    def largest(column: str) -> float:
        """Return this column's largest value among the network areas of one report page, or NaN.

        Areas without customers count only if the page has no others.
        """
        values = (getattr(area, column, None) for area in areas)
        return max(filter(pd.notna, values), default=float("nan"))

    others = ("events", "suspects", "phase_changes", "changed_transformers", "ruled_out")
    return {
        "name": name,
        "address": f"{PAGES}/{_file_name(name)}",
        "verdict": rows["areas"][0].verdict,  # the most urgent comes first
        "customers": sum(area.customers for area in areas),
        "error_volt": largest("model_error_volt"),
        "moved_volt": max(0.0, largest("correction_volt")),
        "neutrals": sum(
            getattr(event.row, "conductor", "") == "neutral" for event in rows["events"]
        ),
        "findings": sum(len(rows[table]) for table in others),
        "warnings": len(rows["warnings"]),
        **{
            f"{way}_kw": min((getattr(row, f"{way}_kw") for row in rows["headroom"]), default=None)
            for way in ("export", "import")
        },
    }
