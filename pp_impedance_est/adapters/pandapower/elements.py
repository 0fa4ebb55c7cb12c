"""Reads which rows of a net's tables are in service, and their values with the gaps filled."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

Net = Any  # a pandapowerNet
Index = Any  # of a row: a whole number, or text where pandapower takes that
Row = tuple[str, Index]  # table and index

# Four equal cores with the neutral as the only return path give Z0 = 4 Z1.
ASSUMED_Z0_OVER_Z1 = 4.0
# A micrometre: values per kilometre are divided by the length, which may be 0.
MIN_LENGTH_KM = 1e-9

# The tables of customers, each with the OpenDSS class that stands for it.
CUSTOMER_TABLES = {
    "load": "Load",
    "asymmetric_load": "Load",
    "motor": "Load",
    "ward": "Load",
    "sgen": "Generator",
    "asymmetric_sgen": "Generator",
    "gen": "Generator",
    "storage": "Storage",
}
BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}


def is_whole(index: Index) -> bool:
    """Return whether a row index is a whole number, of an integer or a float type."""
    return isinstance(index, Real) and float(index).is_integer()


def plain_index(index: Index) -> Index:
    """Return a whole number as an int, whichever type it has, and any other index as it is."""
    return int(index) if is_whole(index) else index


def column(table: pd.DataFrame, name: str, default: float = np.nan) -> pd.Series:
    """Return a table's column as a Series of floats, with `default` where a cell is no number.

    A column that the table lacks is all `default`.
    """
    return pd.Series(_numbers(table, name, default), table.index)


def _numbers(table: pd.DataFrame, name: str, default: float | np.ndarray = np.nan) -> np.ndarray:
    """Return a table's column as a float array, with `default` for anything that is no number."""
    values = np.full(len(table), np.nan)
    if name in table:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def in_service(net: Net, table: str) -> pd.DataFrame:
    """Return the rows of a net's table that are in service; not a copy if all are."""
    working = net[table].in_service.to_numpy(bool)
    return net[table] if working.all() else net[table][working]


def at_buses(net: Net, table: str, buses: Collection[int]) -> pd.DataFrame:
    """Return the rows of a net's table that are in service at one of these buses."""
    rows = in_service(net, table)
    return rows[rows.bus.isin(list(buses))] if len(rows) else rows


def connected_ends(net: Net, table: str) -> pd.DataFrame:
    """Return a mask [branch in service, end] of which ends of a table's branches are connected.

    An end is connected if its bus is in service and the branch has no open switch there.
    """
    rows, switches = in_service(net, table), net.switch
    ends = np.array([_numbers(rows, end) for end in BRANCH_ENDS[table]]).T
    connected = np.isin(ends, in_service(net, "bus").index)
    opened = (switches.et.to_numpy() == SWITCH_TYPES.get(table)) & ~switches.closed.to_numpy(bool)
    positions = rows.index.get_indexer(switches.element.to_numpy()[opened])
    for position, bus in zip(positions, switches.bus.to_numpy()[opened], strict=True):
        if position >= 0:
            switched = ends[position] == bus
            switched[-1] |= not switched.any()  # a switch at none of its buses still opens it
            connected[position, switched] = False
    return pd.DataFrame(connected, rows.index)


def sources(net: Net) -> dict[str, pd.DataFrame]:
    """Return, by table, the net's slack sources in service: external grids and slack generators."""
    live = in_service(net, "bus").index
    gens = at_buses(net, "gen", live)
    return {"ext_grid": at_buses(net, "ext_grid", live), "gen": gens[column(gens, "slack", 0) > 0]}


def sequence_values(lines: pd.DataFrame) -> pd.DataFrame:
    """Return lines' sequence R, X, C and G per km, with their `km` and `parallel`, gaps filled.

    The units are ohm, nF and microsiemens. `assumed` marks lines with no zero-sequence data, which
    get Z0 = 4 Z1. `link` marks lines with no length or no impedance.
    """
    r1, x1 = (_numbers(lines, f"{part}_ohm_per_km") for part in "rx")
    r0, x0 = (_numbers(lines, f"{part}0_ohm_per_km") for part in "rx")
    assumed, c1 = ~(r0 > 0) | np.isnan(x0), _numbers(lines, "c_nf_per_km", 0.0)
    km = _numbers(lines, "length_km")
    return pd.DataFrame({
        "r1": r1,
        "x1": x1,
        "r0": np.where(assumed, ASSUMED_Z0_OVER_Z1 * r1, r0),
        "x0": np.where(assumed, ASSUMED_Z0_OVER_Z1 * x1, x0),
        "assumed": assumed,
        "c1": c1,
        "c0": _numbers(lines, "c0_nf_per_km", c1),
        "g": _numbers(lines, "g_us_per_km", 0.0),
        "km": km.clip(MIN_LENGTH_KM),
        "parallel": _numbers(lines, "parallel", 1.0),
        "link": (km == 0) | ((r1 == 0) & (x1 == 0)),
    }, lines.index)  # fmt: skip


def set_points_mva(rows: pd.DataFrame, table: str) -> np.ndarray:
    """Return the set-point P + jQ [element, phase] of a pandapower load or generator table.

    The signs are the table's, so generation is positive, and `scaling` is not applied. A balanced
    element has a third on each phase. A motor's power follows from its rating and loading.
    """

    def power(p_name: str, q_name: str) -> np.ndarray:
        """Return P + jQ for each row from the two named columns, with 0 for an empty cell."""
        return (column(rows, p_name, 0.0) + 1j * column(rows, q_name, 0.0)).to_numpy()

    if table.startswith("asymmetric"):
        return np.array([power(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"]).T
    if table == "motor":
        share = column(rows, "loading_percent", 100) / column(rows, "efficiency_percent", 100)
        tan_phi = np.tan(np.arccos(column(rows, "cos_phi", 1.0).clip(0.01, 1)))
        total = (column(rows, "pn_mech_mw", 0.0) * share * (1 + 1j * tan_phi)).to_numpy()
    else:
        total = power("ps_mw", "qs_mvar") if table == "ward" else power("p_mw", "q_mvar")
    return np.repeat(total[:, None], 3, axis=1) / 3


def shunts_siemens(net: Net, buses: Collection[int]) -> list[tuple[Row, int, complex]]:
    """Return ((table, index), bus, Y) for each shunt and ward in service at these buses.

    Y = (P - jQ) / U² is the admittance of each phase in siemens, at a shunt's present step. It is
    NaN if the shunt goes by a characteristic table that lacks this step.
    """
    found = []
    for index, row in at_buses(net, "shunt", buses).iterrows():
        mva = complex(row.p_mw, -row.q_mvar) * row.step
        if pd.notna(tabled := row.get("step_dependency_table")) and tabled:
            steps = net.get("shunt_characteristic_table", pd.DataFrame())
            matching = column(steps, "id_characteristic").eq(row.get("id_characteristic_table"))
            matching = steps[matching.fillna(False) & (column(steps, "step") == row.step)]
            mva = (
                complex(matching.p_mw.iloc[0], -matching.q_mvar.iloc[0])
                if len(matching)
                else np.nan
            )
        kv = row.vn_kv if row.vn_kv > 0 else net.bus.vn_kv[row.bus]
        found.append((("shunt", index), row.bus, mva / kv**2))
    for row in at_buses(net, "ward", buses).itertuples():
        mva = complex(row.pz_mw, -row.qz_mvar)
        found.append((("ward", row.Index), row.bus, mva / net.bus.vn_kv[row.bus] ** 2))
    return found
