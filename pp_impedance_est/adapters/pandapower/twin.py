"""Translates a pandapower net into an OpenDSS script, so that one reader serves both formats."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from .elements import (
    ASSUMED_Z0_OVER_Z1,
    CUSTOMER_TABLES,
    Net,
    at_buses,
    column,
    connected_ends,
    in_service,
    sequence_values,
    set_points_mva,
    shunts_siemens,
    sources,
)
from .faults import EMPTY, faults_of
from .script import Twin, impedance_text
from .solver import Solver, grid_values
from .switches import bus_switches, energised_buses, joined_buses
from .transformers import add_transformers

VOLTAGE_FACTOR = 1.1  # c in Z = c U² / S, as in IEC 60909 and runpp_3ph
# OpenDSS needs some source impedance; this much drops 1e-7 pu per MVA.
STIFF_OHM_PER_KV2 = 1e-7
# A line with next to no impedance, since OpenDSS cannot invert one with none.
_LINK = "switch=y r1=1e-7 x1=0 r0=1e-7 x0=0 c1=0 c0=0 length=1"


def twin_of(net: Net, origin: str, stiff_grid: bool) -> tuple[Twin, Solver]:
    """Translate a pandapower net into an equivalent OpenDSS script (`Twin`).

    Return it with a Solver, which runs pandapower on a copy of the net for reference values.
    `runpp` gives an external grid no impedance, and `runpp_3ph` one for unbalanced currents. So the
    script's grid has a positive-sequence impedance only where the net has asymmetric customers, and
    never with `stiff_grid`. Raises InputError with every fault in the net.
    """
    live = net.bus.index[net.bus.in_service.astype(bool)]
    faults = faults_of(net)
    shunts = [] if faults else shunts_siemens(net, live)
    faults += [f"{table} {index}: {EMPTY}" for (table, index), _, y in shunts if not np.isfinite(y)]
    _raise_faults(faults, origin)

    solver, energised = Solver(net, origin), energised_buses(net)
    merged, joined = joined_buses(net)
    twin = Twin({bus: f"b{first}" for bus, first in merged.items()}, net.bus.vn_kv.to_dict())
    twin.network += ["Clear", f"Set DefaultBaseFrequency={float(net.f_hz):g}"]
    balanced = all(in_service(net, f"asymmetric_{kind}").empty for kind in ("load", "sgen"))
    _add_sources(net, twin, stiff_grid or balanced)
    if balanced and not stiff_grid and column(sources(net)["ext_grid"], "s_sc_max_mva", 0).any():
        twin.notes.append(
            "The external grid has no impedance, as in runpp. Without a meter at the busbar, any "
            "sag in the grid counts towards the first cables."
        )
    add_transformers(net, twin, solver, energised)
    _add_lines(net, twin, solver, energised, joined)
    _add_bus_switches(net, twin, solver, energised, joined)
    for row, bus, y_siemens in shunts:
        if bus in energised:
            twin.add_shunt(row, bus, y_siemens)
    _add_customers(net, twin)
    _raise_faults(twin.faults, origin)
    return twin, solver


def _raise_faults(faults: list[str], origin: str) -> None:
    """Raise InputError with each distinct fault, led by the model's name, if there is any."""
    if faults:
        raise InputError(*(f"{origin}: {fault}" for fault in dict.fromkeys(faults)))


def _add_sources(net: Net, twin: Twin, stiff: bool) -> None:
    """Add a voltage source to the OpenDSS script `twin` for each ext_grid and slack generator.

    Its impedance is c U² / S from the short-circuit power; if `stiff`, Z1 is next to zero.
    """
    for table, rows in sources(net).items():
        rows = rows.assign(**grid_values(rows), va_degree=column(rows, "va_degree", 0.0))
        for row in rows.itertuples():
            kv = twin.kv[row.bus]
            x_ohm = VOLTAGE_FACTOR * kv**2 / row.s_sc_max_mva / np.hypot(1, row.rx_max)
            grid_z, stiff_z = (
                impedance_text(x_ohm * (row.rx_max + 1j)),
                impedance_text(STIFF_OHM_PER_KV2 * kv**2 * 1j),
            )
            z0 = impedance_text(x_ohm * row.x0x_max * (row.r0x0_max + 1j))
            z1 = stiff_z if stiff else grid_z
            properties = (
                f"bus1={twin.buses[row.bus]} basekv={kv} pu={row.vm_pu} angle={row.va_degree}"
                f" z1={z1} z0={z0}"
            )
            key = twin.add("Vsource", (table, row.Index), properties)
            if not twin.stiffening:  # New Circuit itself creates the first source
                twin.network[-1] = f"New Circuit.net {properties}"
                twin.rows["vsource.source"], key = twin.rows.pop(key), "vsource.source"
            twin.stiffening.append(f"Edit {key} z1={stiff_z} z2={z1} z0={z0}")


def _add_lines(
    net: Net, twin: Twin, solver: Solver, energised: set[int], joined: dict[int, int]
) -> None:
    """Add a pandapower net's energised lines to the OpenDSS script `twin`, noting assumed values.

    A line that is open at one end is added as open, with its charging as a shunt at the live end.
    Only that shunt is added if the far bus is dead, or if closed switches tie both ends together;
    `joined` gives each bus's group of such tied buses.
    """
    lines = net.line.loc[solver.net.line.index]
    values, temperature_factors = sequence_values(lines), solver.temperature_factors()
    twin.temperature_factors = temperature_factors[temperature_factors != 1].to_dict()
    values["r1"] *= temperature_factors
    # runpp_3ph does not heat a given R0.
    values["r0"] *= temperature_factors.where(values["assumed"], 1.0)
    values[["from_bus", "to_bus"]] = lines[["from_bus", "to_bus"]].astype(int)
    values[["from_closed", "to_closed"]] = connected_ends(net, "line").loc[lines.index].to_numpy()
    assumed = 0
    for v in values.itertuples():
        row, buses = ("line", v.Index), (v.from_bus, v.to_bus)
        closed = v.from_closed and v.to_closed
        total_km = 0 if v.link else v.km * v.parallel
        g_siemens = 1e-6 * v.g * total_km
        y_siemens = g_siemens + 2e-9j * np.pi * net.f_hz * v.c1 * total_km
        is_branch = energised.issuperset(buses) and joined[buses[0]] != joined[buses[1]]
        if closed and is_branch:
            assumed += v.assumed
            for part, bus in zip(("from_", "to_"), buses, strict=True) if g_siemens else ():
                twin.add_shunt(row, bus, g_siemens / 2, part)
        elif (fed := buses[0] if v.from_closed else buses[1] if v.to_closed else None) in energised:
            z_ohm = complex(v.r1, v.x1) * v.km / v.parallel
            far_siemens = y_siemens / (2 + z_ohm * y_siemens)
            twin.add_shunt(row, fed, y_siemens / 2 + far_siemens, "idle_")
        if not is_branch:
            continue
        z = _LINK if v.link else (
            f"r1={v.r1 / v.parallel} x1={v.x1 / v.parallel} r0={v.r0 / v.parallel}"
            f" x0={v.x0 / v.parallel} c1={v.c1 * v.parallel} c0={v.c0 * v.parallel}"
            f" length={v.km} units=km"
        )  # fmt: skip
        key = twin.add("Line", row, f"bus1={twin.buses[buses[0]]} bus2={twin.buses[buses[1]]} {z}")
        if not closed:
            twin.network += _open_commands(key)
    if assumed:
        twin.notes.append(
            f"{assumed} lines have no zero-sequence data, so Z0 = "
            f"{ASSUMED_Z0_OVER_Z1:g} Z1 (four equal cores) was assumed as their recorded value."
        )
    if twin.temperature_factors:
        twin.notes.append(
            "Resistances are reported at the lines' temperatures, as the net's power flow options "
            "ask. The corrected net holds them at 20 °C."
        )


def _open_commands(key: str) -> list[str]:
    """Return the OpenDSS commands that open both terminals of a line."""
    return [f"Open {key} term={terminal}" for terminal in (1, 2)]


def _add_bus_switches(
    net: Net, twin: Twin, solver: Solver, energised: set[int], joined: dict[int, int]
) -> None:
    """Add a pandapower net's energised bus-bus switches to the OpenDSS script `twin`.

    A closed switch with an impedance becomes a reactor, and any other a switch line, closed or
    open. Left out are switches whose buses are merged into one, and open ones between different
    vn_kv.
    """
    rx = solver.option("switch_rx_ratio", 2.0)  # pandapower's default
    for switch in bus_switches(net).itertuples():
        row, buses = ("switch", switch.Index), (switch.bus, switch.element)
        solid = switch.z_ohm <= 0
        nodes = twin.buses if switch.closed and solid else joined
        if not energised.issuperset(buses) or nodes[buses[0]] == nodes[buses[1]]:
            continue
        if not switch.closed and not switch.one_level:  # no correction may close it
            continue
        ends = f"bus1={twin.buses[buses[0]]} bus2={twin.buses[buses[1]]}"
        x = switch.z_ohm / np.hypot(1, rx)
        if switch.closed and not solid:
            twin.add("Reactor", row, f"{ends} r={rx * x} x={x}")
            continue
        z = _LINK if solid else f"{_LINK} r1={rx * x} x1={x} r0={rx * x} x0={x}"
        key = twin.add("Line", row, f"{ends} {z}")
        if not switch.closed:
            twin.network += _open_commands(key)


def _add_customers(net: Net, twin: Twin) -> None:
    """Add the net's loads, generators and storage in service to the OpenDSS script `twin`.

    Each is connected to the phases on which it has power, or to all three if it has none or is a
    delta with two. Slack generators, and wards with no constant power, are left out.
    """
    slack = sources(net)["gen"].index
    for table, kind in CUSTOMER_TABLES.items():
        if net[table].empty:
            continue
        rows = at_buses(net, table, twin.buses)
        rows = rows.drop(slack) if table == "gen" else rows
        mva, scaling = set_points_mva(rows, table).tolist(), column(rows, "scaling", 1.0)
        types = rows.get("type", [""] * len(rows))
        for index, bus, connection, powers, factor in zip(
            rows.index, rows.bus, types, mva, scaling, strict=True
        ):
            if table == "ward" and not any(powers):
                continue
            live = [p + 1 for p in range(3) if powers[p]] or [1, 2, 3]
            delta = str(connection) == "delta"
            if delta and len(live) == 2:
                live = [1, 2, 3]
            nodes = [live[0], live[0] % 3 + 1] if delta and len(live) == 1 else live
            kv = twin.kv[bus] / (np.sqrt(3) if len(nodes) == 1 else 1)
            kva = 1000 * factor * sum(powers)
            power = f"kw={kva.real} kvar={kva.imag}"
            twin.add(
                kind, (table, index),
                f"phases={len(live)} bus1={twin.buses[bus]}.{'.'.join(map(str, nodes))}"
                f" conn={'delta' if delta else 'wye'} kv={kv} "
                + (f"kwrated={max(abs(kva), 0.001)}" if kind == "Storage" else power),
            )  # fmt: skip
