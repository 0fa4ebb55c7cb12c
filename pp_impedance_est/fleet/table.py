"""`fleet.csv`: a row for each feeder, the worst model first."""

from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, list_names
from ..report import findings
from ..report.text import format_volts
from ..result import Result
from ..tables.outputs import write_outputs
from ..tables.storage import as_csv
from ..trust.outcome import Outcome
from ..trust.validation import rms

TABLE = "fleet.csv"
DONE, FAILED, PENDING = "done", "failed", "pending"
FAILURES_SHOWN = 10  # so that the overview fits a screen; the table has them all
WRITING_SHARE = 0.05  # of the run's time; a table of 100,000 rows takes seconds to write

_TYPES = {
    "rank": "Int64",
    "name": "object",
    "status": "object",
    "verdict": "object",
    "rms_before_percent": "float64",
    "rms_before_volt": "float64",
    "rms_after_volt": "float64",
    "noise_volt": "float64",
    "r_change_median_percent": "float64",
    "r_change_max_percent": "float64",
    "method": "object",
    "areas": "Int64",
    "customers": "Int64",
    "lines_estimated": "Int64",
    "phase_changes": "Int64",
    "suspect_meters": "Int64",
    "warnings": "Int64",
    "steps": "Int64",
    "run_seconds": "float64",
    "reused": "bool",
    "reason": "object",
    "model_error_volt": "float64",
    "correction_volt": "float64",
    "neutral_faults": "Int64",
    "joint_faults": "Int64",
    "switchings": "Int64",
    "services_moved": "Int64",
    "switches_changed": "Int64",
    "unmetered_sites": "Int64",
    "types_ruled_out": "Int64",
    "narrow_by": "object",
    **{f"{way}_{what}_kw": "float64" for way in ("export", "import") for what in ("min", "median")},
}
# Columns are only ever added at the end, so every release's table starts with these.
_FIRST_COLUMNS = list(_TYPES)[: list(_TYPES).index("reason") + 1]

Row = dict[str, Any]


def done_row(result: Result, outcomes: list[Outcome]) -> Row:
    """Return the row of `fleet.csv` that sums up one feeder's finished estimate."""
    summary, customers = result.summary, result.customers
    before_ohm = customers["r_before_ohm"].astype(float)
    change = 100 * (customers["r_ohm"].astype(float) / before_ohm[before_ohm > 0] - 1).abs()
    return {
        "status": DONE,
        "verdict": result.verdict,
        "rms_before_percent": _rms_before_percent(outcomes),
        "rms_before_volt": summary["fit_before"]["rms_volt"],
        "rms_after_volt": summary["fit_after"]["rms_volt"],
        "noise_volt": summary["noise_volt"],
        "r_change_median_percent": float(change.dropna().median()),
        "r_change_max_percent": float(change.max()),
        "method": summary["method"],
        "areas": len(result.areas),
        "customers": customers["customer"].nunique(),
        "lines_estimated": int((result.lines["status"] == "estimated").sum()),
        "phase_changes": len(result.phase_changes),
        "suspect_meters": result.suspects["meter"].nunique(),
        "warnings": len(result.warnings),
        "steps": summary["steps"],
        "run_seconds": round(summary["total_seconds"], 2),
        "reason": summary["reason"],
        **{
            name: summary.get(name) for name in ("model_error_volt", "correction_volt", "narrow_by")
        },
        **findings.count_findings(result),
        **{
            f"{way}_{what}_kw": float(result.headroom[f"{way}_kw"].dropna().agg(what))
            for way in ("export", "import")
            for what in ("min", "median")
        },
    }


def _rms_before_percent(outcomes: list[Outcome]) -> float | None:
    """Return the uncorrected model's rms voltage error on held-out readings, in % of nominal.

    It is taken over all subnetworks' `outcomes`. In volts, mere noise at 11 kV would outrank a bad
    400 V model. None means that the uncorrected model cannot carry some subnetwork's demand, or
    that nothing was validated.
    """
    shares = []
    for outcome in outcomes:
        if outcome.validation.before:
            shares.append(
                outcome.validation.before.residual_volt.ravel() / outcome.area.supply.nominal_volt
            )
        elif outcome.validation.after:
            return None
    return 100 * rms(np.concatenate(shares)).item() if shares else None


def failed_row(reason: str) -> Row:
    """Return the row of `fleet.csv` for a feeder that failed, with its reason on one line."""
    return {"status": FAILED, "reason": " ".join(reason.split())}


class FleetTable:
    """The rows of `fleet.csv` so far, one for each feeder, and the writing of that file."""

    def __init__(self, out: Path, names: Iterable[str]) -> None:
        """Start the summary table `out`/fleet.csv in memory, with a pending row for each feeder.

        Raise InputError if that file exists and is not an earlier run's table.
        """
        self._out = out
        self._rows: dict[str, Row] = {name: {"status": PENDING} for name in names}
        self._changed, self._next_write = True, 0.0
        _check_is_fleet_table(out / TABLE)

    def __setitem__(self, name: str, row: Row) -> None:
        """Set a feeder's row, and mark the file as out of date."""
        self._rows[name], self._changed = row, True

    def frame(self) -> pd.DataFrame:
        """Return a DataFrame of the feeders, ranked by uncorrected voltage error, worst first.

        A model that could not carry its demand ranks first; failed and pending feeders come last.
        """
        rows = [{"name": name, "reused": False, **row} for name, row in self._rows.items()]
        table = pd.DataFrame(rows, columns=list(_TYPES)).astype(_TYPES)
        # Only a model that cannot even carry the metered demand has no error before.
        overloaded = table["rms_before_percent"].isna() & table["rms_after_volt"].notna()
        error = table["rms_before_percent"].mask(overloaded, np.inf)
        table["rank"] = error.rank(method="first", ascending=False).astype("Int64")
        return table.sort_values(["rank", "status"], kind="stable", ignore_index=True)

    def write(self) -> None:
        """Write `fleet.csv` now, and set the earliest time at which `refresh` may write it again.

        The wait is such that writing takes at most 5% of the run's time.
        """
        began = time.monotonic()
        write_outputs(self._out, {TABLE: as_csv(self.frame())})
        self._changed = False
        self._next_write = began + (time.monotonic() - began) / WRITING_SHARE

    def refresh(self) -> None:
        """Write `fleet.csv` if a row has changed and a write is due, ignoring any write error."""
        if self._changed and time.monotonic() >= self._next_write:
            with suppress(InputError):  # a spreadsheet may hold the file open for a while
                self.write()


def _check_is_fleet_table(path: Path) -> None:
    """Raise InputError if a file exists at this path and is not an earlier run's `fleet.csv`."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as stream:
            header = stream.readline(1000).strip()
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError:
        header = ""
    if header.split(",")[: len(_FIRST_COLUMNS)] != _FIRST_COLUMNS:
        raise InputError(
            f"{path}: is not the table of an earlier run, and would be overwritten. Move it, or "
            "choose another folder."
        )


def overview(table: pd.DataFrame) -> str:
    """Return a few lines of text that sum up the table of a batch of feeders.

    They give the counts of done and failed feeders and of each verdict, any failing neutrals, the
    median and worst voltage error bound, and the reasons for the first ten failures.
    """
    done, failed = (table[table["status"] == status] for status in (DONE, FAILED))
    lines = [
        f"Feeders: {len(done)} done ({done['reused'].sum()} from an earlier run), "
        f"{len(failed)} failed."
    ]
    if len(done):
        counts = done["verdict"].value_counts()
        lines.append(f"Verdicts: {', '.join(f'{n} {word}' for word, n in counts.items())}.")
        if dangerous := done.loc[done["neutral_faults"].fillna(0) > 0, "name"].tolist():
            lines.append(
                f"DANGER: a neutral is failing in {list_names(dangerous, FAILURES_SHOWN)}."
            )
        if len(stated := done.dropna(subset="model_error_volt")):
            error, moved = stated["model_error_volt"], stated["correction_volt"]
            lines.append(
                f"The median model's voltages are right to within {format_volts(error.median())} "
                f"(the worst, {format_volts(error.max())}), and were moved by "
                f"{format_volts(moved.median())}."
            )
    shown = failed.head(FAILURES_SHOWN)
    lines += [f"- {name}: {why}" for name, why in zip(shown["name"], shown["reason"], strict=True)]
    if len(failed) > len(shown):
        lines.append(f"- and {len(failed) - len(shown)} more")
    return "\n".join(lines)
