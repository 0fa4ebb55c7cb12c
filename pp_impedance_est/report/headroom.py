"""Picks from the headroom table what a planner should see first."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..planning.limits import ALLOWED_SHARE
from ..tables.public import ResultTables
from .text import counted, number

WAYS = ("export", "import")
MOST_MISJUDGED = 5  # in each direction
WORTH_NAMING = 0.05  # of the headroom; less is within its own error


def headroom_line(result: ResultTables) -> str:
    """Return the smallest and the median headroom as a sentence, or "" if there is none."""
    table = result.headroom.dropna(subset="export_kw")
    if table.empty:
        return ""
    export, drawn = (
        f"{number(table[f'{way}_kw'].min())} kW (median {number(table[f'{way}_kw'].median())})"
        for way in WAYS
    )
    line = f"Headroom by voltage, for one customer alone: to export {export}, to import {drawn}."
    if blocked := int((table[["export_kw", "import_kw"]] == 0).all(axis=1).sum()):
        line += (
            f" It is zero for {counted(blocked, 'customer')}, where the limits are broken already."
        )
    return line


def outside_limits(result: ResultTables) -> pd.DataFrame:
    """Return the customers outside the limits in areas with no headroom, the worst first."""
    table = result.headroom
    is_blocked = table["area"].isin(table["area"][table["export_kw"] + table["import_kw"] == 0])
    table = table.assign(outside_percent=table["below_percent"] + table["above_percent"])
    is_named = (table["outside_percent"] > 100 * ALLOWED_SHARE) | is_blocked
    named = table[is_named & (table["outside_percent"] > 0)]
    return named.sort_values("outside_percent", ascending=False, kind="stable")


def misjudged(result: ResultTables) -> pd.DataFrame:
    """Return the headrooms that the record overstated most, and those that it understated most."""
    table = pd.concat(
        result.headroom[["customer", "area"]].assign(
            way=way,
            before_kw=result.headroom[f"{way}_before_kw"],
            kw=result.headroom[f"{way}_kw"],
            sure_kw=result.headroom[f"{way}_sure_kw"],
        )
        for way in WAYS
    )
    share = (table["before_kw"] - table["kw"]) / np.maximum(table["before_kw"], table["kw"])
    table = table.assign(share=share)[share.abs() > WORTH_NAMING]
    table = table.sort_values("share", key=abs, ascending=False).drop_duplicates("customer")
    return pd.concat(
        table[side].head(MOST_MISJUDGED) for side in (table.share > 0, table.share < 0)
    )


def limits_in_use(result: ResultTables) -> list[str]:
    """Return the different voltage limits, the most common first."""
    counts = result.headroom[["low_limit_volt", "high_limit_volt"]].round(1).value_counts()
    return [f"{low:,g} to {high:,g} V" for low, high in counts.index]
