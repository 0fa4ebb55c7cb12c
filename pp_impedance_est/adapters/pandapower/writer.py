"""Writes corrections into a pandapower net."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...network.tables import Corrections, Network
from .twin import Net, Twin, sequence_values

MATRIX_TABLE = "line_impedance_matrix"


def sequence_ohm(z_ohm: np.ndarray) -> tuple[complex, complex]:
    """The positive and zero sequence impedances of the nearest transposed matrix."""
    zero = z_ohm.sum() / 3
    return (z_ohm.trace() - zero) / 2, zero


def asymmetry(z_ohm: np.ndarray) -> float:
    """The largest entry that sequence values miss, as a share of the self impedance."""
    positive, zero = sequence_ohm(z_ohm)
    nearest = positive * np.eye(3) + (zero - positive) / 3
    return float(np.abs(z_ohm - nearest).max() / abs(nearest[0, 0]))


def write(net: Net, twin: Twin, network: Network, corrections: Corrections) -> None:
    """Changes `net` in place."""
    values = sequence_values(net.line)
    columns: dict[str, dict[int, float]] = {}
    matrices = {}
    for key, change in corrections.lines.items():
        index = twin.rows[key][1]
        if change.length_factor is not None:
            columns.setdefault("length_km", {})[index] = values.km[index] * change.length_factor
            continue
        per_km = change.z_ohm * values.parallel[index] / values.km[index]
        for sequence, z in zip(("", "0"), sequence_ohm(per_km), strict=True):
            columns.setdefault(f"r{sequence}_ohm_per_km", {})[index] = z.real
            columns.setdefault(f"x{sequence}_ohm_per_km", {})[index] = z.imag
        columns.setdefault("c0_nf_per_km", {})[index] = values.c0[index]
        if asymmetry(per_km) > 1e-9:
            matrices[index] = {
                f"{part}_{'abc'[i]}{'abc'[j]}_ohm_per_km": value
                for i, j in zip(*np.triu_indices(3), strict=True)
                for part, value in (("r", per_km[i, j].real), ("x", per_km[i, j].imag))
            }
    for name, cells in columns.items():
        old = net.line[name] if name in net.line else pd.Series(np.nan, net.line.index)
        net.line[name] = pd.to_numeric(old, errors="coerce").astype(float)
        net.line.loc[list(cells), name] = list(cells.values())
    retyped = list(columns.get("r_ohm_per_km", {}))
    if retyped:
        net.line.loc[retyped, "std_type"] = None  # its values are no longer the line's
    if matrices or MATRIX_TABLE in net:
        rows = net[MATRIX_TABLE].drop(retyped, errors="ignore") if MATRIX_TABLE in net else None
        fresh = pd.DataFrame.from_dict(matrices, orient="index") if matrices else None
        net[MATRIX_TABLE] = pd.concat([rows, fresh])

    recorded = {customer.key: customer.terminals for customer in network.customers}
    for key, terminals in corrections.terminals.items():
        table, index = twin.rows[key]
        _move_phases(net[table], index, recorded[key], terminals)


def _move_phases(table: pd.DataFrame, index: int, old: tuple, new: tuple) -> None:
    for pattern in ("p_{}_mw", "q_{}_mvar"):
        names = [pattern.format(phase) for phase in "abc"]
        before, after = table.loc[index, names].to_numpy(float), np.zeros(3)
        for (was, _), (now, _) in zip(old, new, strict=True):
            after[now] = before[was]
        table.loc[index, names] = after


def attach_results(net: Net, twin: Twin, lines: pd.DataFrame, customers: pd.DataFrame) -> None:
    """Adds the result's tables, which are indexed by key, under the net's own indices."""
    own = lines[lines.index.str.startswith("line.")]
    net["res_line_impedance"] = own.set_axis([int(key.rsplit("_", 1)[1]) for key in own.index])
    rows = [twin.rows.get(key, ("", -1)) for key in customers.index]
    net["res_customer_impedance"] = customers.reset_index(drop=True).assign(
        element_type=[table for table, _ in rows], element=[index for _, index in rows]
    )
