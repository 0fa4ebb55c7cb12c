"""Selects the transformers that differ from the record, and describes each difference."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..tables.public import ResultTables
from .text import format_count, format_number

_CHANGES = {"new_impedance": "impedance", "new_tap": "tap", "new_phase": "primary phase"}


def transformer_changes(result: ResultTables) -> pd.DataFrame:
    """Return the result's table of transformers, with flags for what differs from the input model.

    `new_impedance`, `new_tap` and `new_phase` (the primary phase) mark each kind of difference.
    `changed` says whether any is set, and such rows come first.
    """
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
    """Return a sentence that counts the transformers found to differ from the recorded model.

    It is "" if the table of transformers is empty.
    """
    table = transformer_changes(result)
    if table.empty:
        return ""
    changed = table[table["changed"]]
    text = f"Transformers: {len(changed):,} of {len(table):,} changed"
    kinds = [
        format_count(int(changed[k].sum()), noun)
        for k, noun in _CHANGES.items()
        if changed[k].any()
    ]
    text += f" ({', '.join(kinds)})" * bool(kinds)
    if unwritten := len(changed) - int(changed["written"].sum()):
        text += f"; the corrected model lacks {unwritten:,} of them"
    return f"{text}."


def format_tap(steps: float) -> str:
    """Return a tap position as text with its sign, and the neutral position as "0"."""
    steps = round(steps, 2)
    return f"{steps:+g}".replace("-", "−") if steps else "0"


def tap_effect_pu(row: Any) -> float:
    """Return the per-unit rise in secondary voltage from the recorded to the estimated tap."""
    return float((row.tap - row.tap_before) * row.tap_step_percent / 100)


def describe_tap_change(row: Any) -> str:
    """Return a transformer's change of tap as text, such as "0 → +1, secondary 2.5% higher"."""
    effect_pu = tap_effect_pu(row)
    return (
        f"{format_tap(row.tap_before)}\xa0→\xa0{format_tap(row.tap)}, "
        f"secondary {abs(effect_pu):.1%} {'higher' if effect_pu > 0 else 'lower'}"
    )


def describe_size_change(row: Any) -> str:
    """Return a transformer's correction as text, such as "250 → probably 400 kVA".

    If its likeliest size is the recorded one, the text gives the percent impedance before and
    after.
    """
    if row.likeliest_size_kva != row.size_before_kva:
        return f"{row.size_before_kva:g}\xa0→\xa0probably {row.likeliest_size_kva:g}\xa0kVA"
    before = np.hypot(row.r_before_percent, row.x_before_percent)
    return (
        f"{format_number(before)}%\xa0→\xa0{format_number(np.hypot(row.r_percent, row.x_percent))}%"
    )


def describe_phase_change(row: Any) -> str:
    """Return a transformer's recorded and estimated primary phase as text, such as "a → b"."""
    return f"{row.primary_phase_before}\xa0→\xa0{row.primary_phase}"
