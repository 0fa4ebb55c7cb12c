"""A pandapower net as an OpenDSS script, so that one reader and one reference serve both formats.

Elements are named by table and index, so no text of the user's ever reaches a command.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, some
from ...network.topology import islands

Net = Any  # a pandapowerNet

# Four equal cores with the neutral as the only return path give Z0 = 4 Z1.
ASSUMED_ZERO_SEQUENCE = 4.0
SHORTEST_KM = 1e-9

CUSTOMER_TABLES = {
    "load": "Load",
    "asymmetric_load": "Load",
    "motor": "Load",
    "sgen": "Generator",
    "asymmetric_sgen": "Generator",
    "gen": "Generator",
    "storage": "Storage",
}
_UNSUPPORTED = ("ward", "xward", "impedance", "dcline", "svc", "tcsc", "ssc", "vsc", "line_dc")


@dataclass(eq=False)
class Twin:
    script: list[str] = field(default_factory=list)
    rows: dict[str, tuple[str, int]] = field(default_factory=dict)  # table and index by key
    buses: dict[int, str] = field(default_factory=dict)  # closed bus switches join buses
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def add(self, kind: str, table: str, index: int, properties: str) -> None:
        key = f"{kind}.{table}_{index}".lower()
        self.rows[key] = (table, index)
        if "nan" in properties or "inf" in properties:
            self.faults.append(f"{table} {index}: has an empty or infinite value. Fill it in.")
        self.script.append(f"New {key} {properties}")


def column(table: pd.DataFrame, name: str, default: float = np.nan) -> pd.Series:
    """A numeric column that may be absent or hold None."""
    if name not in table:
        return pd.Series(default, index=table.index, dtype=float)
    return pd.to_numeric(table[name], errors="coerce").astype(float).fillna(default)


def sequence_values(lines: pd.DataFrame) -> pd.DataFrame:
    """Per-kilometre values, with the zero sequence assumed where the net has none."""
    values = pd.DataFrame(index=lines.index)
    for part in "rx":
        values[f"{part}1"] = column(lines, f"{part}_ohm_per_km")
    values["assumed"] = (
        ~(column(lines, "r0_ohm_per_km") > 0) | column(lines, "x0_ohm_per_km").isna()
    )
    for part in "rx":
        assumed = ASSUMED_ZERO_SEQUENCE * values[f"{part}1"]
        values[f"{part}0"] = column(lines, f"{part}0_ohm_per_km").mask(values["assumed"], assumed)
    values["c1"] = column(lines, "c_nf_per_km", 0.0)
    values["c0"] = column(lines, "c0_nf_per_km").fillna(values["c1"])
    values["km"] = column(lines, "length_km").clip(lower=SHORTEST_KM)
    values["parallel"] = column(lines, "parallel", 1.0)
    return values


def twin_of(net: Net, origin: str, stiff_grid: bool) -> Twin:
    """With `stiff_grid`, an external grid has no impedance, as in pandapower's `runpp`."""
    twin = Twin(["Clear", f"Set DefaultBaseFrequency={float(net.f_hz):g}"])
    switches = net.switch[net.switch.et == "b"]
    closed = switches[switches.closed.astype(bool)]
    live = net.bus.index[net.bus.in_service.astype(bool)]
    closed = closed[closed.bus.isin(live) & closed.element.isin(live)]
    solid = closed[column(closed, "z_ohm", 0.0) <= 0]
    fused = islands(live, list(zip(solid.bus, solid.element, strict=True)))
    twin.buses = {int(bus): f"b{int(first)}" for bus, first in fused.items()}

    _grids(net, twin, origin, stiff_grid)
    _transformers(net, twin)
    _lines(net, twin)
    for row in closed.drop(solid.index).itertuples():
        ends = f"bus1={twin.buses[row.bus]} bus2={twin.buses[row.element]}"
        twin.add(
            "Reactor", "switch", row.Index, f"{ends} r={row.z_ohm * 0.894} x={row.z_ohm * 0.447}"
        )
    _customers(net, twin)
    _shunts(net, twin)
    for table in _UNSUPPORTED:
        if table in net and len(net[table]):
            twin.faults += [
                f"{table} {index}: this kind of element is not supported. Take it out of service."
                for index in net[table].index[net[table].in_service.astype(bool)]
            ]
    if twin.faults:
        raise InputError(*(f"{origin}: {fault}" for fault in twin.faults))
    return twin


def _working(net: Net, twin: Twin, table: str, *ends: str, switch: str = "") -> pd.DataFrame:
    """The rows in service whose buses are in service and whose switches are closed."""
    rows = net[table][net[table].in_service.astype(bool)]
    for end in ends:
        twin.faults += [
            f"{table} {index}: its {end} is not in net.bus. Correct it."
            for index in rows.index[~rows[end].isin(net.bus.index)]
        ]
        rows = rows[rows[end].isin(list(twin.buses))]
    opened = net.switch[(net.switch.et == switch) & ~net.switch.closed.astype(bool)]
    return rows[~rows.index.isin(opened.element)]


def _grids(net: Net, twin: Twin, origin: str, stiff: bool) -> None:
    grids = _working(net, twin, "ext_grid", "bus")
    if grids.empty:
        raise InputError(f"{origin}: has no ext_grid in service. Add one where it is fed.")
    for k, (index, row) in enumerate(grids.iterrows()):
        kv = float(net.bus.vn_kv[row.bus])
        mva, rx = column(grids, "s_sc_max_mva")[index], column(grids, "rx_max", 0.1)[index]
        x_ohm = kv**2 / (mva if mva > 0 and not stiff else 1e7) / np.hypot(1, rx)
        properties = (
            f"bus1={twin.buses[row.bus]} basekv={kv} pu={row.vm_pu} angle={row.va_degree}"
            f" r1={rx * x_ohm} x1={x_ohm} r0={rx * x_ohm} x0={x_ohm}"
        )
        if k:
            twin.add("Vsource", "ext_grid", index, properties)
        else:
            twin.rows["vsource.source"] = ("ext_grid", index)
            twin.script.append(f"New Circuit.net {properties}")


def _taps(rows: pd.DataFrame, index: int, sides: tuple[str, ...]) -> str:
    steps = (column(rows, "tap_pos") - column(rows, "tap_neutral"))[index]
    ratio = 1 + np.nan_to_num(steps * column(rows, "tap_step_percent")[index] / 100)
    side = str(rows["tap_side"][index]) if "tap_side" in rows else ""
    return " ".join(str(ratio if side == own else 1.0) for own in sides)


def _reactance_percent(vk_percent: float, vkr_percent: float) -> float:
    return float(np.sqrt(max(vk_percent**2 - vkr_percent**2, 1e-6)))


def _transformers(net: Net, twin: Twin) -> None:
    rows = _working(net, twin, "trafo", "hv_bus", "lv_bus", switch="t")
    for index, row in rows.iterrows():
        clock = round(column(rows, "shift_degree", 0.0)[index] / 30) % 12
        group = str(row.get("vector_group", "")).lower()
        delta = clock % 2 or group.startswith(("dy", "dz", "yz"))
        lead = clock % 4 == 3
        turns = (clock + (1 if lead else 0)) // 4 % 3 if clock % 4 != 2 else (clock + 6) // 4 % 3
        nodes = "".join(f".{(k - turns) % 3 + 1}" for k in range(3))
        kva = 1000 * row.sn_mva * column(rows, "parallel", 1.0)[index]
        iron = column(rows, "pfe_kw", 0.0)[index] / row.sn_mva / 10
        magnetising = np.sqrt(max(column(rows, "i0_percent", 0.0)[index] ** 2 - iron**2, 0))
        twin.add(
            "Transformer", "trafo", index,
            f"buses=[{twin.buses[row.hv_bus]} {twin.buses[row.lv_bus]}{nodes}]"
            f" conns=[{'delta' if delta else 'wye'} wye] leadlag={'lead' if lead else 'lag'}"
            f" kvs=[{row.vn_hv_kv} {row.vn_lv_kv}] kvas=[{kva} {kva}]"
            f" xhl={_reactance_percent(row.vk_percent, row.vkr_percent)}"
            f" %rs=[{row.vkr_percent / 2} {row.vkr_percent / 2}] %noloadloss={iron}"
            f" %imag={magnetising} taps=[{_taps(rows, index, ('hv', 'lv'))}]",
        )  # fmt: skip
    sides = ("hv", "mv", "lv")
    rows = _working(net, twin, "trafo3w", *(f"{side}_bus" for side in sides), switch="t3")
    for index, row in rows.iterrows():
        r, x = {}, {}
        for one, other in zip(sides, ("mv", "lv", "hv"), strict=True):
            rebase = row.sn_hv_mva / min(row[f"sn_{one}_mva"], row[f"sn_{other}_mva"])
            r[one] = row[f"vkr_{one}_percent"] * rebase
            x[one] = _reactance_percent(row[f"vk_{one}_percent"] * rebase, r[one])
        star = [sum(r.values()) / 2 - r[opposite] for opposite in ("mv", "lv", "hv")]
        twin.add(
            "Transformer", "trafo3w", index,
            f"windings=3 buses=[{' '.join(twin.buses[row[f'{s}_bus']] for s in sides)}]"
            f" kvs=[{' '.join(str(row[f'vn_{s}_kv']) for s in sides)}]"
            f" kvas=[{f'{1000 * row.sn_hv_mva} ' * 3}] %rs=[{' '.join(map(str, star))}]"
            f" xhl={x['hv']} xlt={x['mv']} xht={x['lv']} taps=[{_taps(rows, index, sides)}]",
        )  # fmt: skip


def _lines(net: Net, twin: Twin) -> None:
    rows = _working(net, twin, "line", "from_bus", "to_bus", switch="l")
    values = sequence_values(rows)
    for row, v in zip(rows.itertuples(), values.itertuples(), strict=True):
        ends = twin.buses[row.from_bus], twin.buses[row.to_bus]
        if ends[0] == ends[1]:
            continue
        if row.length_km < 0 or v.r1 < 0 or v.parallel < 1:
            twin.faults.append(
                f"line {row.Index}: has a negative length or resistance, or parallel below 1. "
                "Correct it."
            )
        is_link = row.length_km == 0 or v.r1 == v.x1 == 0
        z = "switch=y r1=1e-7 x1=0 r0=1e-7 x0=0 c1=0 c0=0 length=1" if is_link else (
            f"r1={v.r1 / v.parallel} x1={v.x1 / v.parallel} r0={v.r0 / v.parallel}"
            f" x0={v.x0 / v.parallel} c1={v.c1 * v.parallel} c0={v.c0 * v.parallel}"
            f" length={v.km} units=km"
        )  # fmt: skip
        twin.add("Line", "line", row.Index, f"bus1={ends[0]} bus2={ends[1]} {z}")
    if values["assumed"].any():
        twin.notes.append(
            f"{values['assumed'].sum()} lines have no zero-sequence data, so Z0 = "
            f"{ASSUMED_ZERO_SEQUENCE:g} Z1 (four equal cores) was assumed as their recorded value."
        )
    if len(lossy := rows.index[column(rows, "g_us_per_km", 0.0) > 0]):
        twin.notes.append(
            f"The shunt conductance of lines {some(list(map(str, lossy)))} is ignored."
        )


def _customers(net: Net, twin: Twin) -> None:
    for table, kind in CUSTOMER_TABLES.items():
        rows = _working(net, twin, table, "bus")
        if table.startswith("asymmetric"):
            mva = np.array(
                [
                    column(rows, f"p_{p}_mw", 0.0) + 1j * column(rows, f"q_{p}_mvar", 0.0)
                    for p in "abc"
                ]
            ).T
        else:
            p_mw = column(rows, "pn_mech_mw" if table == "motor" else "p_mw", 0.0)
            mva = np.repeat((p_mw + 1j * column(rows, "q_mvar", 0.0)).to_numpy()[:, None], 3, 1) / 3
        scaling = column(rows, "scaling", 1.0)
        for row, powers, factor in zip(rows.itertuples(), mva, scaling, strict=True):
            live = [p + 1 for p in range(3) if powers[p]] or [1, 2, 3]
            delta = str(getattr(row, "type", "")) == "delta"
            if delta and len(live) == 2:
                live = [1, 2, 3]
            nodes = [live[0], live[0] % 3 + 1] if delta and len(live) == 1 else live
            kv = net.bus.vn_kv[row.bus] / (np.sqrt(3) if len(nodes) == 1 else 1)
            kva = 1000 * factor * powers.sum()
            power = f"kw={kva.real} kvar={kva.imag}"
            twin.add(
                kind, table, row.Index,
                f"phases={len(live)} bus1={twin.buses[row.bus]}.{'.'.join(map(str, nodes))}"
                f" conn={'delta' if delta else 'wye'} kv={kv} "
                + (f"kwrated={max(abs(kva), 0.001)}" if kind == "Storage" else power),
            )  # fmt: skip


def _shunts(net: Net, twin: Twin) -> None:
    rows = _working(net, twin, "shunt", "bus")
    for row in rows.itertuples():
        if mva := complex(row.p_mw, row.q_mvar) * row.step:
            kv = row.vn_kv if row.vn_kv > 0 else net.bus.vn_kv[row.bus]
            z_ohm = kv**2 / mva.conjugate()
            twin.add(
                "Reactor", "shunt", row.Index,
                f"bus1={twin.buses[row.bus]} phases=3 z=[{z_ohm.real} {z_ohm.imag}]",
            )  # fmt: skip
