"""Writes drawn lines, their buses and listed loads into a pandapower net."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....network.tables import NEUTRAL, Corrections, Customer
from ..elements import Net
from ..script import Twin, bus_index


def add_elements(net: Net, twin: Twin, corrections: Corrections) -> Twin:
    """Create the corrections' new buses, lines and loads in the pandapower `net`, in place.

    Return `twin`, the map from keys to the net's rows, as a copy extended by any new ones. Existing
    customers move to their new buses, and aggregate loads that individual customers replace go out
    of service. The lines get a dummy impedance, which is overwritten like any that is corrected.
    """
    import pandapower

    if not (corrections.new_buses or corrections.placed):
        return twin
    twin = replace(twin, rows=dict(twin.rows), new_buses={})
    for bus, (busbar, xy) in corrections.new_buses.items():
        vn_kv = net.bus.vn_kv[bus_index(busbar)]
        twin.new_buses[bus] = int(pandapower.create_bus(net, vn_kv, name=bus, geodata=xy))
    for key, line in corrections.new_lines.items():
        ends = twin.index_of(line.from_bus), twin.index_of(line.to_bus)
        index = pandapower.create_line_from_parameters(
            net, *ends, line.length_m / 1000, 1.0, 1.0, 0.0, np.nan, name=line.name,
            r0_ohm_per_km=1.0, x0_ohm_per_km=1.0, c0_nf_per_km=0.0,
        )  # fmt: skip
        twin.rows[key] = "line", int(index)
    for key, customer in corrections.placed.items():
        if key in twin.rows:
            table, index = twin.rows[key]
            net[table].at[index, "bus"] = twin.index_of(customer.bus)
        else:
            twin.rows[key] = _new_load(net, twin.index_of(customer.bus), customer)
    for table, index in (twin.rows[key] for key in corrections.lumps):
        net[table].at[index, "in_service"] = False
    return twin


def _new_load(net: Net, bus: int, customer: Customer) -> tuple[str, int]:
    """Add a load to the net, asymmetric unless on all three phases; return its table and index."""
    import pandapower

    terminals, kind = customer.terminals, "wye" if NEUTRAL in customer.terminals[0] else "delta"
    mva = (customer.rated_va or 1) / 1e6  # a phase shows only by its power
    if len(terminals) == 3:
        index = pandapower.create_load(net, bus, mva.real, mva.imag, name=customer.name, type=kind)
        return "load", int(index)
    powers: dict[str, float] = {}
    for letter in ("abc"[terminal[0]] for terminal in terminals):
        powers |= {f"p_{letter}_mw": mva.real, f"q_{letter}_mvar": mva.imag}
    powers = {name: value / len(terminals) for name, value in powers.items()}
    index = pandapower.create_asymmetric_load(net, bus, name=customer.name, type=kind, **powers)
    return "asymmetric_load", int(index)
