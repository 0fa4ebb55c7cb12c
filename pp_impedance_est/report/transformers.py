"""Picks from a result the transformers that differ from the record, and words how they do."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..tables.public import ResultTables
from .text import counted, number

_CHANGES = {"new_impedance": "impedance", "new_tap": "tap", "new_phase": "primary phase"}


def transformer_changes(result: ResultTables) -> pd.DataFrame:
    """Return the transformers, the changed ones first, with a column for each kind of change."""
    table = result.transformers
    before, after = (
        table[[f"r{when}_percent", f"x{when}_percent"]].to_numpy(float) for when in ("_before", "")
    )
    table = table.assign(
        new_impedance=~np.isclose(before, after, equal_nan=True).all(axis=1),
        new_tap=table["tap"] != table["tap_before"],
        new_phase=table["primary_phase"] != table["primary_phase_before"],
    )
    table = table.assign(changed=table[list(_CHANGES)].any(axis=1).astype(bool))
    return table.sort_values("changed", ascending=False, kind="stable")


def transformers_line(result: ResultTables) -> str:
    """Return a sentence that counts the changed transformers, or "" if the model has none."""
    table = transformer_changes(result)
    if table.empty:
        return ""
    changed = table[table["changed"]]
    text = f"Transformers: {len(changed):,} of {len(table):,} changed"
    kinds = [
        counted(int(changed[k].sum()), noun) for k, noun in _CHANGES.items() if changed[k].any()
    ]
    text += f" ({', '.join(kinds)})" * bool(kinds)
    if unwritten := len(changed) - int(changed["written"].sum()):
        text += f"; the corrected model lacks {unwritten:,} of them"
    return f"{text}."


def tap_position(steps: float) -> str:
    """Return a tap's position with its sign, and the neutral one as 0."""
    steps = round(steps, 2)
    return f"{steps:+g}".replace("-", "−") if steps else "0"


def tap_effect_pu(row: Any) -> float:
    """Return by how much the tap that was found raises the secondary over the recorded one."""
    return float((row.tap - row.tap_before) * row.tap_step_percent / 100)


def tap_words(row: Any) -> str:
    """Return a row's change of tap, with what it does to the secondary's voltage."""
    effect_pu = tap_effect_pu(row)
    return (
        f"{tap_position(row.tap_before)}\xa0→\xa0{tap_position(row.tap)}, "
        f"secondary {abs(effect_pu):.1%} {'higher' if effect_pu > 0 else 'lower'}"
    )


def size_words(row: Any) -> str:
    """Return a row's change of size, or that of its impedance where no other size explains it."""
    if row.likeliest_size_kva != row.size_before_kva:
        return f"{row.size_before_kva:g}\xa0→\xa0probably {row.likeliest_size_kva:g}\xa0kVA"
    before = np.hypot(row.r_before_percent, row.x_before_percent)
    return f"{number(before)}%\xa0→\xa0{number(np.hypot(row.r_percent, row.x_percent))}%"


def phase_words(row: Any) -> str:
    """Return a row's change of primary phase."""
    return f"{row.primary_phase_before}\xa0→\xa0{row.primary_phase}"
