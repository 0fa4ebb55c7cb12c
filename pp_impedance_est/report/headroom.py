"""Picks from the headroom table what a planner should see first."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..planning.limits import ALLOWED_SHARE
from ..tables.public import ResultTables
from .text import format_count, format_number

DIRECTIONS = ("export", "import")
# overstated, and as many understated: examples, as the table has them all
MAX_MISJUDGED = 5
MIN_MISJUDGED_SHARE = 0.05  # of the headroom; less is within the error of its estimate


def headroom_line(result: ResultTables) -> str:
    """Return a sentence on the least and median kW that one customer can add within voltage limits.

    It covers export and import, and counts customers with no room at all. It is "" without figures.
    """
    table = result.headroom.dropna(subset="export_kw")
    if table.empty:
        return ""
    export_text, import_text = (
        f"{format_number(table[f'{way}_kw'].min())} kW (median "
        f"{format_number(table[f'{way}_kw'].median())})"
        for way in DIRECTIONS
    )
    line = (
        f"Headroom by voltage, for one customer alone: to export {export_text}, "
        f"to import {import_text}."
    )
    if blocked := int((table[["export_kw", "import_kw"]] == 0).all(axis=1).sum()):
        line += (
            f" It is zero for {format_count(blocked, 'customer')}, "
            "where the limits are broken already."
        )
    return line


def outside_limits(result: ResultTables) -> pd.DataFrame:
    """Return the headroom table's rows for customers outside their voltage limits, worst first.

    A customer counts if it is outside for over 1% of the time. In an area where some customer can
    add no power in either direction, any time outside counts.
    """
    table = result.headroom
    is_blocked = table["area"].isin(table["area"][table["export_kw"] + table["import_kw"] == 0])
    table = table.assign(outside_percent=table["below_percent"] + table["above_percent"])
    is_named = (table["outside_percent"] > 100 * ALLOWED_SHARE) | is_blocked
    named = table[is_named & (table["outside_percent"] > 0)]
    return named.sort_values("outside_percent", ascending=False, kind="stable")


def misjudged(result: ResultTables) -> pd.DataFrame:
    """Return the customers whose headroom (kW they can add) the recorded model got most wrong.

    The error is relative: the difference between recorded and corrected headroom over the larger of
    them, and it must exceed 5%. Up to five most overstated come first, then up to five most
    understated. A customer appears once, with the direction (export or import) of its larger error.
    """
    table = pd.concat(
        result.headroom[["customer", "area"]].assign(
            way=way,
            before_kw=result.headroom[f"{way}_before_kw"],
            kw=result.headroom[f"{way}_kw"],
            sure_kw=result.headroom[f"{way}_sure_kw"],
        )
        for way in DIRECTIONS
    )
    share = (table["before_kw"] - table["kw"]) / np.maximum(table["before_kw"], table["kw"])
    table = table.assign(share=share)[share.abs() > MIN_MISJUDGED_SHARE]
    table = table.sort_values("share", key=abs, ascending=False).drop_duplicates("customer")
    return pd.concat(table[side].head(MAX_MISJUDGED) for side in (table.share > 0, table.share < 0))


def limits_in_use(result: ResultTables) -> list[str]:
    """Return the customers' distinct voltage limits, like "207 to 253 V", the most common first."""
    counts = result.headroom[["low_limit_volt", "high_limit_volt"]].round(1).value_counts()
    return [f"{low:,g} to {high:,g} V" for low, high in counts.index]
