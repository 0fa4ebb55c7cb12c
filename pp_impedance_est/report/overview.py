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
from .page import URGENCY, images_of, report_html, report_tables, templates, verdict_facts

MOST_ON_ONE_PAGE = 2000  # customers; their tables then make about 3 MB, which still opens at once
FEWEST_FOR_A_PAGE = 20  # customers; a pole transformer's are listed with its circuit
FEWEST_FOR_A_MAP = 200  # customers; a map takes longer to draw than the rest of a small page
MOST_CHECKS = 200  # on the overview


def report_files(result: ResultTables) -> dict[str, str]:
    """Return `report.html` by its name, and for a large model the pages that it links to."""
    page_of = _page_of_areas(result.areas)
    if result.areas["customers"].sum() <= MOST_ON_ONE_PAGE or len(set(page_of.values())) < 2:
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
        f"{PAGES}/{_file_name(name)}": _page(result, name, shown) for name, shown in rows.items()
    }
    return files | {"report.html": _overview(result, rows)}


def _page_of_areas(areas: pd.DataFrame) -> dict[str, str]:
    """Return, by area, the name of the area on whose page it is listed."""
    above = dict(zip(areas["area"], areas.get("fed_from", [""] * len(areas)), strict=True))
    is_small = set(areas.loc[areas["customers"] < FEWEST_FOR_A_PAGE, "area"]) - set(above.values())
    return {name: top if name in is_small and top in above else name for name, top in above.items()}


def _file_name(area: str) -> str:
    """Return a name that is valid on any system, and differs between any two areas."""
    digest = hashlib.sha256(area.encode(errors="replace")).hexdigest()[:8]
    return f"area-{re.sub(r'[^A-Za-z0-9_]+', '-', area)[:40]}-{digest}.html"


def _page(result: ResultTables, name: str, rows: dict[str, list]) -> str:
    """Return the page of an area and of the small ones that it feeds."""
    images = {}
    if rows["events"] or len(rows["customers"]) >= FEWEST_FOR_A_MAP:
        within = _only(result, {row.area for row in rows["areas"]})
        rows = defaultdict(list, rows, events=findings.events(within))  # lettered as on its map
        images["feeder_map"] = images_of(map_plot.feeder_map(within, numbered=0))
        if len(within.profile):
            images["voltage_profile"] = images_of(charts.voltage_profile(within))
    template = templates().get_template("part.html.j2")
    return template.render(name=name, rows=rows, images=images, summary=result.summary)


def _only(result: ResultTables, areas: set[str]) -> ResultTables:
    """Return the tables with the rows of these areas."""
    tables = {field.name: getattr(result, field.name) for field in fields(ResultTables)}
    for name, table in tables.items():
        if isinstance(table, pd.DataFrame) and "area" in table:
            tables[name] = table[table["area"].isin(areas)]
    return ResultTables(**tables)


def _overview(result: ResultTables, rows: dict[str, dict[str, list]]) -> str:
    pages = sorted(
        (_page_facts(name, shown) for name, shown in rows.items()),
        key=lambda page: (-page["neutrals"], URGENCY.index(page["verdict"]), -page["moved_volt"]),
    )
    facts, script = verdict_facts(result), templates().get_template("sorting.js").render()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return templates().get_template("overview.html.j2").render(
        facts, checks=facts["checks"][:MOST_CHECKS], unlisted=len(facts["checks"][MOST_CHECKS:]),
        pages=pages, script=script, script_digest=digest,
    )  # fmt: skip


def _page_facts(name: str, rows: dict[str, list]) -> dict[str, Any]:
    """Return a page's row of the overview, with the largest volts of its inhabited areas."""
    areas = [area for area in rows["areas"] if area.customers] or rows["areas"]

    def largest(column: str) -> float:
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
