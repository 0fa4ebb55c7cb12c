"""The verdict and its figures as plain text."""

from __future__ import annotations

import textwrap
from typing import Any

import pandas as pd

_TRUTH_LABELS = {
    "v_p99_volt": "voltage error against the truth, 99% (V)",
    "v_max_volt": "voltage error against the truth, worst (V)",
    "r_median_percent": "path resistance error, median (%)",
    "x_median_percent": "path reactance error, median (%)",
}
_FIT_LABELS = {
    "rms_volt": "held-out voltage error, rms (V)",
    "p99_volt": "held-out voltage error, 99% (V)",
    "objective": "held-out objective",
}


def format_number(value: float | None) -> str:
    """Return a number as text with three significant digits, whole from 100 up; "-" if missing."""
    if value is None or value is pd.NA or value != value:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun in the singular or plural, such as "1 line" or "1,200 lines"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def format_volts(value: float) -> str:
    """Return a voltage magnitude as text with its unit, such as "0.25 V" or "230 V".

    It has two significant digits, or whole volts from 10 up, since a bound on an error is not known
    more closely.
    """
    return f"{value:,.0f} V" if value >= 9.95 else f"{value:#.2g} V" if value else "0 V"


def level_sentence(level_volt: float) -> str:
    """Return a sentence on how far the model's mean voltage lies below or above the readings.

    `level_volt` is the mean of measured minus modelled voltage, in the area where that is largest.
    """
    size = format_volts(abs(level_volt)) if abs(level_volt) >= 0.01 else "0.01 V"
    return (
        f"With its own source and taps, its mean level is up to {size} "
        f"{'below' if level_volt > 0 else 'above'} the readings."
    )


def format_signed_volts(value: float) -> str:
    """Return a voltage as text with its sign and unit, or "0 V" if it is under 0.01 V in size."""
    return ("+" if value > 0 else "−") + format_volts(abs(value)) if abs(value) >= 0.01 else "0 V"


def headline_sentences(summary: dict[str, Any]) -> list[str]:
    """Return sentences on the model's remaining voltage error and the size of the correction.

    They also give the model's mean offset from the readings, and which data would reduce the error.
    A figure that the summary lacks, as in older results, gets no sentence.
    """
    rows = []
    if (error_volt := summary.get("model_error_volt")) is not None and pd.notna(error_volt):
        proviso = ", if the warnings prove harmless" * (summary["verdict"] == "doubtful")
        rows.append(
            f"The model's voltages are right to within {format_volts(error_volt)}{proviso}."
        )
    if (moved_volt := summary.get("correction_volt")) and pd.notna(moved_volt):
        rows.append(f"The correction moves them by up to {format_volts(moved_volt)}.")
    if (level_volt := summary.get("level_error_volt")) is not None and pd.notna(level_volt):
        rows.append(level_sentence(level_volt))
    return rows + ([summary["narrow_by"]] if summary.get("narrow_by") else [])


def before_and_after(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Return the summary's error figures as texts: (label, before correction, after correction).

    They are the errors on held-out readings, and those against a true model if one was given. A
    figure that is missing both before and after gets no row.
    """
    pairs = [(_FIT_LABELS, summary["fit_before"], summary["fit_after"])]
    if truth := summary.get("truth"):
        pairs.append((_TRUTH_LABELS, truth["before"], truth["after"]))
    return [
        (label, format_number(before[name]), format_number(after[name]))
        for labels, before, after in pairs
        for name, label in labels.items()
        if before[name] is not None or after[name] is not None
    ]


def verdict_text(summary: dict[str, Any], facts: list[str], danger: bool = False) -> str:
    """Return the verdict, error figures, further `facts` and warnings as text for a terminal.

    `danger` adds a line that says that a neutral is failing.
    """
    rows = [f"{summary['verdict'].upper()}: {summary['reason']}."]
    rows += ["DANGER: a neutral is failing. See the first thing to check."] * danger
    if sentences := headline_sentences(summary):
        rows += ["", *map(_wrap, sentences)]
    if figures := before_and_after(summary):
        rows += ["", *(f"{a:<44}{b:>10}{c:>10}" for a, b, c in [("", "before", "after"), *figures])]
        rows.append(f"{'meter noise (V)':<54}{format_number(summary['noise_volt']):>10}")
    rows += ["", *map(_wrap, facts)] if facts else []
    rows += [_wrap(f"WARNING: {text}") for text in summary["warnings"]]
    return "\n".join(rows)


def _wrap(text: str) -> str:
    """Return the text wrapped at 100 columns, with its later lines indented."""
    return textwrap.fill(text, 100, subsequent_indent="   ", break_on_hyphens=False)
