"""The verdict and its figures as plain text."""

from __future__ import annotations

import textwrap
from typing import Any

import pandas as pd

_TRUTH = {
    "v_p99_volt": "voltage error against the truth, 99% (V)",
    "v_max_volt": "voltage error against the truth, worst (V)",
    "r_median_percent": "path resistance error, median (%)",
    "x_median_percent": "path reactance error, median (%)",
}
_FIT = {
    "rms_volt": "held-out voltage error, rms (V)",
    "p99_volt": "held-out voltage error, 99% (V)",
    "objective": "held-out objective",
}


def number(value: float | None) -> str:
    if value is None or pd.isna(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def before_and_after(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Rows of a label and two figures."""
    pairs = [(_FIT, summary["fit_before"], summary["fit_after"])]
    if truth := summary.get("truth"):
        pairs.append((_TRUTH, truth["before"], truth["after"]))
    return [
        (label, number(before[name]), number(after[name]))
        for labels, before, after in pairs
        for name, label in labels.items()
        if before[name] is not None or after[name] is not None
    ]


def verdict_text(summary: dict[str, Any], facts: list[str]) -> str:
    rows = [f"{summary['verdict'].upper()}: {summary['reason']}."]
    if figures := before_and_after(summary):
        rows += ["", *(f"{a:<44}{b:>10}{c:>10}" for a, b, c in [("", "before", "after"), *figures])]
        rows.append(f"{'meter noise (V)':<54}{number(summary['noise_volt']):>10}")
    rows += ["", *facts] if facts else []
    rows += [
        textwrap.fill(f"WARNING: {text}", 100, subsequent_indent="  ")
        for text in summary["warnings"]
    ]
    return "\n".join(rows)
