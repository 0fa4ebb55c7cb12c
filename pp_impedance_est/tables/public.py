"""The summary and the tables that users read; the report is drawn from these alone."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import pandas as pd

TOPOLOGY_CHANGES_COLUMNS = (
    "element kind before after confidence written alternatives customers area".split()
)
CHANGES_COLUMNS = "time kind lines conductor size_ohm std_ohm length_m area".split()
CHANGE_SERIES_COLUMNS = "change time size_ohm std_ohm".split()
UNMETERED_DEMAND_COLUMNS = "bus phase swing_kw customers area".split()
TRANSFORMERS_COLUMNS = (
    "transformer area r_before_percent r_percent r_std_percent x_before_percent x_percent "
    "x_std_percent r_measured_percent x_measured_percent tap_before tap tap_std tap_step_percent "
    "primary_phase_before primary_phase size_before_kva likeliest_size_kva level_error_volt written"
).split()
AREA_WARNINGS_COLUMNS = "cause area warning".split()
PROFILE_COLUMNS = (
    "area bus phase from_bus distance_m before_pu after_pu implied_pu base_volt time".split()
)
HEADROOM_COLUMNS = (
    "customer area bus export_kw export_sure_kw export_before_kw export_limit "
    "export_binding_customer import_kw import_sure_kw import_before_kw import_limit "
    "import_binding_customer export_thermal_kw export_thermal_element import_thermal_kw "
    "import_thermal_element below_percent above_percent low_limit_volt high_limit_volt"
).split()

_TYPES = {"written": "bool", "change": "int64"} | dict.fromkeys(
    "confidence size_ohm std_ohm length_m swing_kw".split()
    + "distance_m before_pu after_pu implied_pu base_volt".split()
    + [name for name in HEADROOM_COLUMNS if name.endswith(("_kw", "_percent", "_volt"))],
    "float64",
)


def empty_table(columns: list[str]) -> pd.DataFrame:
    """Return a table with these columns and no rows, each of its type in `_TYPES`, else object."""
    return pd.DataFrame({name: pd.Series(dtype=_TYPES.get(name, "object")) for name in columns})


@dataclass(frozen=True, eq=False, repr=False)
class VerdictTables:
    """The summary and the tables of areas and meters, which estimates and validations both have."""

    summary: dict[str, Any]
    areas: pd.DataFrame
    meters: pd.DataFrame

    @property
    def verdict(self) -> str:
        """Return the overall verdict: "improved", "unchanged", "doubtful" or "not estimated"."""
        return self.summary["verdict"]

    @property
    def warnings(self) -> list[str]:
        """Return the run's warnings as sentences, with those of the same kind merged into one."""
        return self.summary["warnings"]


@dataclass(frozen=True, eq=False, repr=False)
class ResultTables(VerdictTables):
    """The summary and all tables of an estimate. docs/results.md describes each table."""

    lines: pd.DataFrame
    segments: pd.DataFrame
    customers: pd.DataFrame
    suspects: pd.DataFrame
    phase_changes: pd.DataFrame
    buses: pd.DataFrame
    voltages: pd.DataFrame
    truth_errors: pd.DataFrame
    _: KW_ONLY
    topology_changes: pd.DataFrame = field(
        default_factory=partial(empty_table, TOPOLOGY_CHANGES_COLUMNS)
    )
    changes: pd.DataFrame = field(default_factory=partial(empty_table, CHANGES_COLUMNS))
    change_series: pd.DataFrame = field(default_factory=partial(empty_table, CHANGE_SERIES_COLUMNS))
    unmetered_demand: pd.DataFrame = field(
        default_factory=partial(empty_table, UNMETERED_DEMAND_COLUMNS)
    )
    transformers: pd.DataFrame = field(default_factory=partial(empty_table, TRANSFORMERS_COLUMNS))
    area_warnings: pd.DataFrame = field(default_factory=partial(empty_table, AREA_WARNINGS_COLUMNS))
    profile: pd.DataFrame = field(default_factory=partial(empty_table, PROFILE_COLUMNS))
    headroom: pd.DataFrame = field(default_factory=partial(empty_table, HEADROOM_COLUMNS))
