"""Writes corrections into a pandapower net."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ....errors import ImpedanceError, list_names
from ....network.tables import Corrections, LineChange, Network, NewType
from ..elements import Index, Net, sequence_values
from ..nameplates import write_transformer
from ..script import Twin, bus_index, key_of
from ..solver import Solver
from .additions import add_elements

MATRIX_TABLE = "line_impedance_matrix"
DOUBT_TABLE = "doubtful_area"
_RESULT_TABLE = re.compile(r"res_(\w+?)(?:_3ph|_est|_sc)?")


def sequence_ohm(z_ohm: np.ndarray) -> tuple[complex, complex]:
    """Return (Z1, Z0), the sequence impedances of the transposed line nearest to a 3 x 3 matrix."""
    zero = z_ohm.sum() / 3
    return (z_ohm.trace() - zero) / 2, zero


def asymmetry(z_ohm: np.ndarray) -> float:
    """Return how far a 3 x 3 impedance matrix is from that of the nearest transposed line.

    It is the largest difference in an entry, as a share of the self impedance.
    """
    positive, zero = sequence_ohm(z_ohm)
    nearest = positive * np.eye(3) + (zero - positive) / 3
    return float(np.abs(z_ohm - nearest).max() / abs(nearest[0, 0]))


def write(net: Net, twin: Twin, network: Network, corrections: Corrections) -> Twin:
    """Apply all corrections to the pandapower `net`, in place.

    Return `twin`, the map from keys to the net's rows, extended by any new elements. Stale power
    flow results are cleared, and the areas whose estimate is not trusted go into net.doubtful_area.
    """
    twin, corrections = add_elements(net, twin, corrections), with_new_lines(corrections)
    _write_impedances(net, twin, corrections)
    for key, change in corrections.lines.items():
        if change.new_type:
            _assign_standard_type(net, twin.rows[key][1], change.new_type)
    recorded = {customer.key: customer.terminals for customer in network.customers}
    placed = {key: c.terminals for key, c in corrections.placed.items() if key in recorded}
    moved = {key: terminals for key, terminals in placed.items() if terminals != recorded[key]}
    for key, terminals in (corrections.terminals | moved).items():
        table, index = twin.rows[key]
        _move_phases(net[table], index, recorded[key], terminals)
    for key, (old, new) in corrections.reconnections.items():
        _reconnect(net, twin, key, old, new)
    for key, closed in corrections.switches.items():
        _set_switch(net, twin, key, closed)
    for key, transformer_change in corrections.transformers.items():
        write_transformer(net, twin.rows[key][1], transformer_change)
    if corrections.edits_anything:
        _clear_results(net)
    if corrections.doubts or DOUBT_TABLE in net:
        busbars = {name: bus_index(bus) for bus, name in network.bus_names.items()}
        rows = [(name, busbars.get(name, -1), why) for name, why in corrections.doubts.items()]
        net[DOUBT_TABLE] = pd.DataFrame(rows, columns=["name", "bus", "reason"])
    return twin


def with_new_lines(corrections: Corrections) -> Corrections:
    """Return the corrections with each newly added line also listed as an impedance change.

    Its impedance is then written and checked like that of any corrected line.
    """
    new = {key: LineChange(line.z_ohm, None) for key, line in corrections.new_lines.items()}
    return replace(corrections, lines=corrections.lines | new)


def check(net: Net, twin: Twin, corrections: Corrections) -> None:
    """Raise ImpedanceError unless pandapower gives each corrected line its Z1 within 0.01%."""
    if not (corrections := with_new_lines(corrections)).lines:
        return
    line_ohm = Solver(net, "The corrected net").line_ohm().to_dict()
    wanted_ohm = {
        twin.rows[key][1]: sequence_ohm(c.z_ohm)[0] for key, c in corrections.lines.items()
    }
    wrong = [
        str(index)
        for index, z_ohm in wanted_ohm.items()
        if abs(line_ohm.get(index, z_ohm) - z_ohm) > 1e-4 * abs(z_ohm)
    ]
    if wrong:
        raise ImpedanceError(
            f"Lines {list_names(wrong)}: pandapower did not take the corrected impedance, so "
            "nothing was written. Keep them as they are with --fix."
        )


def _clear_results(net: Net) -> None:
    """Empty pandapower's result tables, and drop the matrices that `recycle` would use again."""
    for name in list(net):
        result_of = _RESULT_TABLE.fullmatch(name)
        if result_of and result_of[1] in net and isinstance(net[name], pd.DataFrame):
            net[name] = net[name].iloc[:0].copy()
        elif name.startswith("_ppc"):
            net[name] = None
    net.pop("res_cost", None)
    net["converged"] = net["OPF_converged"] = False


def _write_impedances(net: Net, twin: Twin, corrections: Corrections) -> None:
    """Write the corrected lines' lengths and sequence impedances per km into net.line, in place.

    A line that was only rescaled gets just its new length; any other loses its std_type. An
    asymmetric matrix also goes into the net's table `MATRIX_TABLE` in full.
    """
    values = sequence_values(net.line)
    km, parallel, c0 = (values[name].to_dict() for name in ("km", "parallel", "c0"))
    columns: dict[str, dict[Index, float]] = {}
    matrices = {}
    for key, change in corrections.lines.items():
        index = twin.rows[key][1]
        if change.length_factor is not None:
            columns.setdefault("length_km", {})[index] = km[index] * change.length_factor
            continue
        per_km = change.z_ohm * parallel[index] / (km[index] * change.stretch)
        if change.new_type:
            columns.setdefault("length_km", {})[index] = km[index] * change.stretch
        positive, zero = sequence_ohm(per_km)
        # pandapower heats R1 again, but not R0.
        positive = complex(positive.real / twin.temperature_factors.get(index, 1.0), positive.imag)
        for sequence, z in (("", positive), ("0", zero)):
            columns.setdefault(f"r{sequence}_ohm_per_km", {})[index] = z.real
            columns.setdefault(f"x{sequence}_ohm_per_km", {})[index] = z.imag
        columns.setdefault("c0_nf_per_km", {})[index] = c0[index]
        if asymmetry(per_km) > 1e-9:  # more than rounding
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


def _assign_standard_type(net: Net, index: Index, new_type: NewType) -> None:
    """Give a line the name and rating of a new standard type, adding the type if the net lacks it.

    If a type of that name has other impedances than the line, underscores are appended to the name.
    """
    if new_type.rating_amp > 0:
        net.line.at[index, "max_i_ka"] = new_type.rating_amp / 1000
    impedances = [f"{part}_ohm_per_km" for part in ("r", "x", "r0", "x0")]
    others = ["c_nf_per_km", "c0_nf_per_km", "max_i_ka"]
    values = {column: float(net.line.at[index, column]) for column in impedances + others}
    types, name = net.std_types["line"], new_type.name
    while not all(
        np.isclose(types.setdefault(name, values).get(column, values[column]), values[column])
        for column in impedances
    ):
        name += "_"
    net.line.at[index, "std_type"] = name


def _reconnect(net: Net, twin: Twin, key: str, old: str, new: str) -> None:
    """Move the end of a line or switch from bus `old` to `new`, with any line switch there."""
    table, index = twin.rows[key]
    ends = ("bus", "element") if table == "switch" else ("from_bus", "to_bus")
    end = next(end for end in ends if twin.buses[net[table].at[index, end]] == old)
    if table == "line":
        at_end = _line_switches(net, index) & (net.switch.bus == net.line.at[index, end])
        net.switch.loc[at_end, "bus"] = twin.index_of(new)
    net[table].at[index, end] = twin.index_of(new)


def _line_switches(net: Net, line: Index) -> pd.Series:
    """Return the mask over net.switch of the switches on one line."""
    return (net.switch.et == "l") & (net.switch.element == line)


def _set_switch(net: Net, twin: Twin, key: str, closed: bool) -> None:
    """Open or close the bus-bus switch or the line with this key, in the pandapower net.

    Closing a line closes all its switches. Opening it opens only the last, unless one is open
    already, since readings cannot tell which end is open.
    """
    table, index = twin.rows[key]
    switches = net.switch.index[_line_switches(net, index)].tolist() if table == "line" else [index]
    if closed or net.switch.closed[switches].all():
        net.switch.loc[switches if closed else switches[-1:], "closed"] = closed


def _move_phases(table: pd.DataFrame, index: Index, old: tuple, new: tuple) -> None:
    """Move an asymmetric customer's P and Q to other phases, in place in its pandapower table.

    `old` and `new` list its terminals, as pairs of conductors, in matching order.
    """
    for pattern in ("p_{}_mw", "q_{}_mvar"):
        names = [pattern.format(phase) for phase in "abc"]
        before, after = table.loc[index, names].to_numpy(float), np.zeros(3)
        for (was, _), (now, _) in zip(old, new, strict=True):
            after[now] = before[was]
        table.loc[index, names] = after


def attach_results(net: Net, twin: Twin, lines: pd.DataFrame, customers: pd.DataFrame) -> None:
    """Store the result's tables in the net, as res_line_impedance and res_customer_impedance.

    The tables come indexed by key, and are stored with the net's indices.
    """
    indices = {key_of("line", ("line", index)): index for index in net.line.index}
    indices |= {key: index for key, (table, index) in twin.rows.items() if table == "line"}
    net["res_line_impedance"] = lines[lines.index.isin(list(indices))].rename(index=indices)
    rows = [twin.rows.get(key, ("", -1)) for key in customers.index]
    net["res_customer_impedance"] = customers.reset_index(drop=True).assign(
        element_type=[table for table, _ in rows], element=[index for _, index in rows]
    )
