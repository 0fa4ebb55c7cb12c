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


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def volts(value: float) -> str:
    """Two digits: a bound on an error is not known more closely."""
    return f"{value:,.0f} V" if value >= 9.95 else f"{value:#.2g} V" if value else "0 V"


def level_sentence(level_volt: float) -> str:
    """Return the level error of the area in which it is largest, as a sentence."""
    size = volts(abs(level_volt)) if abs(level_volt) >= 0.01 else "0.01 V"
    return (
        f"With its own source and taps, its mean level is up to {size} "
        f"{'below' if level_volt > 0 else 'above'} the readings."
    )


def signed_volts(value: float) -> str:
    """Return volts with their sign, to a hundredth at most."""
    return ("+" if value > 0 else "−") + volts(abs(value)) if abs(value) >= 0.01 else "0 V"


def headline(summary: dict[str, Any]) -> list[str]:
    """How wrong the voltages may still be, and how far they were moved. Older results lack it."""
    rows = []
    if (error_volt := summary.get("model_error_volt")) is not None and pd.notna(error_volt):
        proviso = ", if the warnings prove harmless" * (summary["verdict"] == "doubtful")
        rows.append(f"The model's voltages are right to within {volts(error_volt)}{proviso}.")
    if (moved_volt := summary.get("correction_volt")) and pd.notna(moved_volt):
        rows.append(f"The correction moves them by up to {volts(moved_volt)}.")
    if (level_volt := summary.get("level_error_volt")) is not None and pd.notna(level_volt):
        rows.append(level_sentence(level_volt))
    return rows + ([summary["narrow_by"]] if summary.get("narrow_by") else [])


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


def verdict_text(summary: dict[str, Any], facts: list[str], danger: bool = False) -> str:
    rows = [f"{summary['verdict'].upper()}: {summary['reason']}."]
    rows += ["DANGER: a neutral is failing. See the first thing to check."] * danger
    if sentences := headline(summary):
        rows += ["", *map(_wrapped, sentences)]
    if figures := before_and_after(summary):
        rows += ["", *(f"{a:<44}{b:>10}{c:>10}" for a, b, c in [("", "before", "after"), *figures])]
        rows.append(f"{'meter noise (V)':<54}{number(summary['noise_volt']):>10}")
    rows += ["", *map(_wrapped, facts)] if facts else []
    rows += [_wrapped(f"WARNING: {text}") for text in summary["warnings"]]
    return "\n".join(rows)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="   ", break_on_hyphens=False)
