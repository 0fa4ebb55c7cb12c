"""The summary and the tables that users read; the report is drawn from these alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Judged:
    summary: dict[str, Any]
    areas: pd.DataFrame
    meters: pd.DataFrame

    @property
    def verdict(self) -> str:
        """One of "improved", "unchanged", "doubtful" and "not estimated"."""
        return self.summary["verdict"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]


@dataclass(frozen=True, eq=False, repr=False)
class ResultTables(Judged):
    """docs/results.md describes each table."""

    lines: pd.DataFrame
    segments: pd.DataFrame
    customers: pd.DataFrame
    suspects: pd.DataFrame
    phase_changes: pd.DataFrame
    buses: pd.DataFrame
    voltages: pd.DataFrame
    truth_errors: pd.DataFrame
