"""Writes drawn lines, their buses and listed loads into an OpenDSS model."""

from __future__ import annotations

import numpy as np

from ....errors import ImpedanceError, list_names
from ....network.tables import NEUTRAL, Corrections, Customer, Line, Network, terminal_vector
from ..engine import Engine
from ..script import full_matrix, quoted
from ..wiring import Wiring

NEUTRAL_NODE = 4  # The first after the three phases, as is usual in OpenDSS.
# A new line's neutral over its self resistance. It is next to nothing, because the phases' matrix
# already holds the return path, but not zero, which OpenDSS cannot invert.
NEUTRAL_SHARE = 1e-4
# The load shapes that a listed load takes over from the lumped load that it replaces.
_SHAPES = ("daily", "yearly", "duty")


def addition_edits(
    engine: Engine, wiring: Wiring, network: Network, corrections: Corrections
) -> list[str]:
    """Return the OpenDSS commands that add the corrections' new lines and add or move loads.

    Aggregate loads that individual customers replace are disabled, and pass their load shapes on to
    them. The neutral nodes of the new buses are stored in `wiring`.
    """
    for line in corrections.new_lines.values():
        _add_neutral_node(wiring, line.to_bus, corrections.new_buses[line.to_bus].busbar, network)
    commands = [_new_line_command(wiring, line) for line in corrections.new_lines.values()]
    shapes = {
        listed: _shapes_of(engine, lump)
        for lump, replacements in corrections.lumps.items()
        for listed in replacements
    }
    for key, customer in corrections.placed.items():
        if element := wiring.elements.get(key):
            phases = [p for terminal in customer.terminals for p in terminal if p != NEUTRAL]
            nodes = element.nodes[0]
            bus1 = wiring.connection(
                element.buses[0], nodes, customer.bus, list(dict.fromkeys(phases))
            )
            commands.append(f"Edit {quoted(key)} bus1={bus1}")
        else:
            busbar = corrections.new_buses.get(customer.bus, (customer.bus,))[0]
            # The model may already have the load, out of service.
            verb = "New" if engine.Circuit.SetActiveElement(key) < 0 else "Edit"
            commands.append(
                f"{verb} {_load_definition(wiring, customer, network, busbar)}{shapes.get(key, '')}"
            )
    return commands + [f"Edit {quoted(key)} enabled=no" for key in corrections.lumps]


def bus_edits(network: Network, corrections: Corrections) -> list[str]:
    """Return the commands that give the new buses their base voltages and coordinates."""
    commands = []
    for bus, (busbar, xy) in corrections.new_buses.items():
        if base_volt := network.bus_nominal_volt[busbar]:
            commands.append(f"SetkVBase bus={bus} kvln={base_volt / 1000:.8g}")
        if xy:
            commands.append(f"SetBusXY bus={bus} x={xy[0]:.12g} y={xy[1]:.12g}")
    return ["MakeBusList", *commands] if commands else []


def _add_neutral_node(wiring: Wiring, bus: str, busbar: str, network: Network) -> None:
    """Give a new bus a neutral node in `wiring` if its busbar has one and is not three-wire."""
    is_three_wire = any(supply.three_wire for supply in network.supplies if supply.bus == busbar)
    if wiring.port_node(busbar, NEUTRAL) and not is_three_wire:
        wiring.node[bus, NEUTRAL] = NEUTRAL_NODE


def _bus_text(wiring: Wiring, bus: str, conductors: list[int]) -> str:
    """Return the OpenDSS text, such as "bus.1.4", for these phases or the neutral at a bus."""
    return quoted(".".join([bus, *(str(wiring.port_node(bus, phase)) for phase in conductors)]))


def _new_line_command(wiring: Wiring, line: Line) -> str:
    """Return the OpenDSS command for a new line, with a neutral if its far bus has one."""
    conductors, z_ohm = list(line.phases), line.z_ohm[np.ix_(line.phases, line.phases)]
    if wiring.port_node(line.to_bus, NEUTRAL):
        neutral_ohm = NEUTRAL_SHARE * z_ohm.real.diagonal().min()
        conductors, z_ohm = [*conductors, NEUTRAL], np.pad(z_ohm - neutral_ohm, (0, 1))
        z_ohm[-1, -1] = neutral_ohm
    per_km = (1000 * z_ohm / line.length_m).round(9)
    return (
        f"New {line.key} phases={len(conductors)}"
        f" bus1={_bus_text(wiring, line.from_bus, conductors)}"
        f" bus2={_bus_text(wiring, line.to_bus, conductors)}"
        f" units=km length={line.length_m / 1000:.9g}"
        f" rmatrix={full_matrix(per_km.real)} xmatrix={full_matrix(per_km.imag)}"
        f" cmatrix={full_matrix(0 * np.abs(per_km))} normamps=0 emergamps=0"
    )


def _load_definition(wiring: Wiring, customer: Customer, network: Network, busbar: str) -> str:
    """Return the OpenDSS name and properties of a constant-power load for a new customer."""
    terminals, kva = customer.terminals, customer.rated_va / 1000
    is_delta = NEUTRAL not in terminals[0] and len(terminals) > 1
    conductors = [terminal[0] for terminal in terminals] + [terminals[0][1]] * (not is_delta)
    phasors = _idle_phasors(network, busbar)
    kv = abs(terminal_vector(terminals[0]) @ phasors) / 1000
    kv *= np.sqrt(3) if len(terminals) > 1 and not is_delta else 1
    return (
        f"{quoted('Load.' + customer.name)} phases={len(terminals)}"
        f" bus1={_bus_text(wiring, customer.bus, conductors)} conn={'delta' if is_delta else 'wye'}"
        f" kv={kv:.4g} kw={kva.real:.6g} kvar={kva.imag:.6g} vminpu=0.7 vmaxpu=1.3 enabled=yes"
    )


def _idle_phasors(network: Network, bus: str) -> np.ndarray:
    """Return the no-load phase voltages, complex, of the Thevenin source that feeds `bus`.

    If the bus has a base voltage, they are scaled so that their mean magnitude equals it.
    """
    supply = network.supply_of[bus]
    return supply.v_volt * (network.bus_nominal_volt[bus] / supply.nominal_volt or 1)


def _shapes_of(engine: Engine, key: str) -> str:
    """Return a load's daily, yearly and duty load shapes as OpenDSS property text."""
    engine.Circuit.SetActiveElement(key)
    names = {shape: engine.Properties.Value(shape) for shape in _SHAPES}
    return "".join(f" {shape}={quoted(name)}" for shape, name in names.items() if name)


def check_additions(written: Network, wanted: Network, origin: str) -> None:
    """Raise ImpedanceError unless the network `written` has every line and customer of `wanted`.

    `written` is read back from the corrected model. Each must be on the same buses, and a line's
    impedance must agree within 0.1%.
    """
    lines = {line.key: line for line in written.lines}
    customers = {customer.key: customer for customer in written.customers}
    wrong = [
        line.name
        for line in wanted.lines
        if not (found := lines.get(line.key))
        or {found.from_bus, found.to_bus} != {line.from_bus, line.to_bus}
        or np.abs(found.z_ohm - line.z_ohm).max() > 1e-3 * np.abs(line.z_ohm).max()
    ]
    wrong += [c.name for c in wanted.customers if getattr(customers.get(c.key), "bus", "") != c.bus]
    if wrong:
        raise ImpedanceError(
            f"{origin}: OpenDSS did not take {list_names(wrong)} as drawn, so nothing was written. "
            "Give --keep-topology to draw nothing."
        )
