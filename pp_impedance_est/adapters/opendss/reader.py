"""Reads a compiled OpenDSS circuit into the internal tables."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import InputError
from ...network.tables import NEUTRAL, Customer, Earth, Line, Network, Shunt
from ...network.topology import islands, spanning_tree
from .controls import switch_controls, switch_on_capacitors
from .engine import (
    SWITCH_CONTROL_KINDS,
    Element,
    Engine,
    Node,
    Selector,
    active_element,
    build_matrices,
    chargings_siemens,
    check_sources,
    element,
    series_ohms,
    set_enabled,
)
from .guard import mismatches_with
from .supplies import read_supplies
from .system import System
from .transformers import read_nameplates
from .wiring import Wiring, as_phase_matrix, trace_wiring

# Metres per unit of length, by OpenDSS's unit number as in `script.UNITS`.
METRES = (np.nan, 1609.344, 304.8, 1000.0, 1.0, 0.3048, 0.0254, 0.01, 0.001)

# The normal and emergency ratings that OpenDSS gives a line with none, so they count as unknown.
DEFAULT_AMPS = (400, 600)

CUSTOMER_KINDS = {
    "load": "load",
    "generator": "generator",
    "pvsystem": "generator",
    "storage": "storage",
}
# Meters and controls, which add nothing to the admittance matrix.
_PASSIVE = {"monitor", "energymeter", "sensor", *SWITCH_CONTROL_KINDS}
_PASSIVE |= {"gendispatcher", "storagecontroller", "invcontrol", "expcontrol"}


@dataclass(eq=False)
class _Contents:
    """A circuit's elements in service, by role."""

    sources: list[Element] = field(default_factory=list)
    transformers: list[Element] = field(default_factory=list)
    series: list[Element] = field(default_factory=list)
    shunts: list[Element] = field(default_factory=list)
    # Each with its pairs of node numbers and its rated power in VA.
    customers: list[tuple[Element, list[tuple[int, int]], complex]] = field(default_factory=list)
    lengths_m: dict[str, float] = field(default_factory=dict)  # of lines that are no switches
    ratings_amp: dict[str, float] = field(default_factory=dict)
    controlled: set[str] = field(default_factory=set)  # regulated transformers, switched capacitors
    line_keys: list[str] = field(default_factory=list)
    switches: set[str] = field(default_factory=set)
    open_switches: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def read_network(
    engine: Engine, origin: str, check_voltages: bool, earth_currents: bool
) -> tuple[Network, Wiring]:
    """Read a compiled OpenDSS circuit; return its network tables and its node-to-phase wiring.

    With `check_voltages`, the tables also list the buses whose voltages differ from OpenDSS's under
    test loads. Without `earth_currents`, every line is reduced to a 3 x 3 phase matrix, even where
    its neutral is earthed. Raises InputError with every fault in the model.

    The engine is used up: its customers are left disabled, its controlled capacitors on, and its
    opened lines closed.
    """
    notes = settle_controls(engine, origin)
    check_sources(engine, origin)
    controls = switch_controls(engine)
    notes += [
        f"{control.key} would {'open' if control.closed else 'close'} {control.line} at the next "
        "change of mode. The line was read in its present state, and the corrected model has no "
        "such change."
        for control in controls
        if control.would_switch
    ]
    if engine.CapControls.Count():
        switch_on_capacitors(engine)
        build_matrices(engine, origin)
    contents = _sort_elements(engine, {control.line for control in controls})
    joined = {frozenset(t.buses) for t in contents.transformers}
    # A line beside a transformer, as in an open-delta regulator, is part of it.
    contents.transformers += [e for e in contents.series if frozenset(e.buses) in joined]
    series = [e for e in contents.series if frozenset(e.buses) not in joined]
    edges = [(e.buses[0], bus) for e in series + contents.transformers for bus in e.buses[1:]]
    buses = spanning_tree([source.buses[0] for source in contents.sources], edges)
    series = [e for e in series if e.buses[0] in buses]
    transformers = [e for e in contents.transformers if e.buses[0] in buses]
    shunts = [e for e in contents.shunts if e.buses[0] in buses]

    returns = [(e.key, (e.buses[0], p[1])) for e, pairs, _ in contents.customers for p in pairs]
    returns = [(key, node) for key, node in returns if not 1 <= node[1] <= 3]
    windings = contents.sources + transformers
    wiring, wiring_notes, faults = trace_wiring(
        list(buses), series, _groundings(shunts), returns, windings, earth_currents
    )
    faults = contents.faults + faults
    wiring.elements = {e.key: e for e in (*series, *(e for e, _, _ in contents.customers))}
    wiring.transformers = {e.key: e for e in transformers if e.kind == "transformer"}
    wiring.switch_controls = controls
    on_phases = {
        e.key for e in shunts if any(wiring.phase_of(*node) != NEUTRAL for node in e.all_nodes)
    }
    set_enabled(engine, [*(e.key for e, _, _ in contents.customers), *on_phases], False)
    system = System(engine, origin)
    area_of = islands(buses, [(e.buses[0], e.buses[1]) for e in series])
    supplies, earths = read_supplies(system, area_of, windings, wiring, contents.controlled)
    earths += [Earth(bus, y_siemens) for bus, y_siemens in wiring.earths.items()]

    lines = _lines(series, wiring, contents, faults)
    wires = [((ln.from_bus, p), (ln.to_bus, p)) for ln in lines for p in ln.phases]
    live = spanning_tree([(s.bus, p) for s in supplies for p in s.phases], wires)
    lines = [kept for line in lines if (kept := _energised_part(line, live))]
    customers = [_customer(*row, wiring) for row in contents.customers]
    fixed_shunts = []
    for e in shunts:
        shunt = _shunt(e, wiring)
        if e.key in contents.controlled:
            on = np.flatnonzero(shunt.y_siemens.diagonal())
            terminals = tuple((int(phase), NEUTRAL) for phase in on)
            nodes = [(shunt.bus, wiring.node_of(shunt.bus, phase)) for phase in range(3)]
            idle_volt = system.idle_volt[system.node_indices(nodes)]
            rated_va = 1j * (idle_volt @ (shunt.y_siemens @ idle_volt).conj()).imag
            customers.append(Customer(e.key, e.name, "capacitor", e.buses[0], terminals, rated_va))
        elif shunt.y_siemens.any():
            fixed_shunts.append(shunt)
    for customer in customers:
        phases = {p for terminal in customer.terminals for p in terminal} - {NEUTRAL}
        if not phases or any((customer.bus, phase) not in live for phase in phases):
            faults.append(
                f"{customer.key}: is cut off from the source at bus {customer.bus}. Close the "
                "line or switch that feeds it, correct its phase, or take it out of service."
            )
    if faults:
        raise InputError(*(f"{origin}: {fault}" for fault in faults))

    working = {line.key for line in lines}
    aliases = defaultdict(list)
    for key in [c.key for c in customers]:
        aliases[key.split(".", 1)[1]].append(key)
    named = [*(c.key for c in customers), *working, *(f"bus.{bus}" for bus in buses)]
    aliases.update({key: [key] for key in named + [k for s in supplies for k in s.element_keys]})
    nominal_volt, coordinates = {}, {}
    for bus in buses:
        engine.Circuit.SetActiveBus(bus)
        nominal_volt[bus] = 1000 * engine.Bus.kVBase()
        if engine.Bus.Coorddefined():
            coordinates[bus] = (engine.Bus.X(), engine.Bus.Y())
    network = Network(
        tuple(lines),
        tuple(customers),
        tuple(fixed_shunts),
        tuple(supplies),
        {key: key.split(".", 1)[1] for key in contents.line_keys if key not in working},
        dict(aliases),
        {bus: bus for bus in buses},
        nominal_volt,
        coordinates,
        tuple(notes + wiring_notes),
        earths=tuple(earths),
        transformers=read_nameplates(engine, supplies, wiring),
        frequency_hz=engine.Solution.Frequency(),
    )
    if check_voltages:
        if fixed := on_phases - contents.controlled:
            set_enabled(engine, fixed, True)
            system = System(engine, origin)
        network = replace(network, mismatches=mismatches_with(system, network, wiring))
    opened = _read_as_closed(engine, origin, contents.open_switches)
    opened = [e for e in opened if all(bus in buses for bus in e.buses)]
    wiring.add_open_lines(opened)
    switches = [_energised_part(line, live) for line in _lines(opened, wiring, contents, [])]
    closable = tuple(line for line in switches if line and _joins_like_phases(line, wiring, live))
    return replace(network, open_switches=closable), wiring


def _read_as_closed(engine: Engine, origin: str, keys: list[str]) -> list[Element]:
    """Close the open lines with these keys in the engine; return them with their closed matrices.

    Lines that were disabled are disabled again afterwards.
    """
    if not keys:
        return []
    disabled = []
    for key in keys:
        engine.Circuit.SetActiveElement(key)
        disabled += [key] * (not engine.CktElement.Enabled())
        engine.CktElement.Enabled(True)
        for terminal in (1, 2):
            engine.CktElement.Close(terminal, 0)
    build_matrices(engine, origin)
    closed = [element(engine, key) for key in keys]
    set_enabled(engine, disabled, False)
    return closed


def _joins_like_phases(switch: Line, wiring: Wiring, live: dict) -> bool:
    """Return whether an open switch keeps each conductor's phase and has a live `to_bus`.

    Each of its phases must be in `live`, the energised (bus, phase) pairs, at `to_bus`; `from_bus`
    is not checked for that. False also if both ends are on one bus. The network tables cannot
    represent a line that swaps phases.
    """
    line = wiring.elements[switch.key]
    far_phases = [wiring.phase_of(line.buses[1], node) for node in line.nodes[1]]
    fed = all((switch.to_bus, phase) in live for phase in switch.phases)
    return fed and far_phases == wiring.conductor_phases(line) and switch.from_bus != switch.to_bus


def settle_controls(engine: Engine, origin: str) -> list[str]:
    """Let OpenDSS's regulators and SwtControls act, by solving the circuit once if it has any.

    The admittance matrices are rebuilt in any case. Return a note for the user if the solve raises
    an error, else an empty list.
    """
    build_matrices(engine, origin)
    if not engine.RegControls.Count() and not engine.SwtControls.Count():
        return []
    try:
        engine("Set MaxIterations=100 MaxControlIter=100\nSolve")
    except engine.DSSException:
        return ["The model's controls did not settle at its recorded demand."]
    finally:
        build_matrices(engine, origin)
    return []


def _sort_elements(engine: Engine, controlled_lines: set[str]) -> _Contents:
    """Return an OpenDSS circuit's elements grouped as sources, transformers, lines, loads etc.

    The result also has the lines' lengths and ratings, the open switches and any faults. The
    `controlled_lines`, by key, count as switches.
    """
    found = _Contents(switches=controlled_lines)
    selector = Selector(engine)
    for full_name in engine.Circuit.AllElementNames():
        key = full_name.lower()
        kind = key.partition(".")[0]
        if kind in _PASSIVE:
            continue
        selector.select(key if kind in ("line", "load") else full_name)
        if kind == "line":
            found.line_keys.append(key)
            if (ratings := (engine.Lines.NormAmps(), engine.Lines.EmergAmps())) != DEFAULT_AMPS:
                found.ratings_amp[key] = ratings[0] or np.nan
            if engine.Lines.IsSwitch():
                found.switches.add(key)
            else:
                found.lengths_m[key] = engine.Lines.Length() * METRES[engine.Lines.Units()]
        if not engine.CktElement.Enabled():
            if kind == "line" and key in found.switches:
                found.open_switches.append(key)
        elif kind in ("regcontrol", "capcontrol"):
            target = "transformer" if kind == "regcontrol" else "capacitor"
            found.controlled.add(f"{target}.{engine.Properties.Value(target).lower()}")
        else:
            _sort_active_element(engine, found)
    return found


def _sort_active_element(engine: Engine, found: _Contents) -> None:
    """Add the active OpenDSS element to the list for its role in `found`, or note a fault.

    The roles are voltage source, transformer, series, shunt and customer. An open line is listed as
    an open switch, and any other open element is ignored. An unsupported kind of element is a
    fault, and so is one with only some of its phases open.
    """
    active, is_open = active_element(engine), engine.CktElement.IsOpen
    kind = active.kind
    opened = [t for t in range(1, len(active.buses) + 1) if is_open(t, 0)]
    if not all(is_open(t, c) for t in opened for c in range(1, active.phases + 1)):
        found.faults.append(f"{active.key}: only some of its phases are open. Open all or none.")
    elif opened:
        if kind == "line":
            found.switches.add(active.key)
            found.open_switches.append(active.key)
    elif kind in CUSTOMER_KINDS:
        found.customers.append((active, _node_pairs(engine, active), _rated_va(engine, kind)))
    elif kind == "vsource" and _has_star_point(active):
        found.sources.append(active)
    elif kind in ("transformer", "autotrans"):
        found.transformers.append(active)
    elif kind in ("line", "reactor", "capacitor"):
        grounded = kind != "line" and not any(active.nodes[-1])
        one_bus = grounded or len(set(active.buses)) == 1
        (found.shunts if one_bus else found.series).append(active)
    else:
        found.faults.append(
            f"{active.key}: this kind of element is not supported. Disable it, or replace it "
            "with a Load or Generator."
        )


def _has_star_point(source: Element) -> bool:
    """Return whether an OpenDSS voltage source is a grid supply, not a source in series.

    It is if its second terminal, the wye point, is on the ground or on its bus's neutral node.
    """
    star = set(source.nodes[1])
    on_neutral = len(star) == 1 and min(star) > 3 and source.buses[0] == source.buses[1]
    return on_neutral or star == {0}


def _node_pairs(engine: Engine, element: Element) -> list[tuple[int, int]]:
    """Return the two node numbers across which each phase of the active customer is connected.

    They are the phase's node and the neutral's for a wye, and two successive nodes for a delta.
    """
    nodes = element.nodes[0]
    if element.kind == "load":  # far quicker than a property by name
        is_delta = engine.Loads.IsDelta()
    else:
        is_delta = engine.Properties.Value("conn").lower() in ("delta", "ll")
    if is_delta:
        return [(nodes[k], nodes[(k + 1) % len(nodes)]) for k in range(element.phases)]
    return [(node, nodes[-1]) for node in nodes[: element.phases]]


def _rated_va(engine: Engine, kind: str) -> complex:
    """Return the rated complex power in VA of the active OpenDSS load, generator or battery.

    It is negative for a generator or PV system, and positive for a load or battery. PV systems and
    batteries get no reactive part.
    """

    def value(name: str) -> float:
        """Return a kW or kvar property of the active element in W or var."""
        return 1000 * float(engine.Properties.Value(name))

    if kind == "pvsystem":
        return complex(-value("pmpp"))
    if kind == "storage":
        return complex(value("kwrated"))
    if kind == "load":
        return 1000 * complex(engine.Loads.kW(), engine.Loads.kvar())
    return -complex(value("kw"), value("kvar"))


def _customer(
    element: Element, pairs: list[tuple[int, int]], rated_va: complex, wiring: Wiring
) -> Customer:
    """Return an OpenDSS load, generator or battery as a Customer.

    Each of its `pairs` of node numbers becomes a terminal: two phases, or a phase and the neutral.
    """
    bus = element.buses[0]
    terminals = []
    for pair in pairs:
        one, other = (wiring.phase_of(bus, node) for node in pair)
        terminals.append((other, one) if one == NEUTRAL else (one, other))
    kind = CUSTOMER_KINDS[element.kind]
    return Customer(element.key, element.name, kind, bus, tuple(terminals), rated_va)


def _lines(
    elements: list[Element], wiring: Wiring, contents: _Contents, faults: list[str]
) -> list[Line]:
    """Convert OpenDSS series elements to Line objects with 3 x 3 phase matrices.

    A message for each unusable one, such as one of negative resistance, is appended to `faults`.
    """
    primitives = [e.y_siemens for e in elements]
    rows = zip(elements, series_ohms(primitives), chargings_siemens(primitives), strict=True)
    return [_line(*row, wiring, contents, faults) for row in rows]


def _line(
    element: Element,
    series_ohm: np.ndarray,
    charging_siemens: np.ndarray,
    wiring: Wiring,
    contents: _Contents,
    faults: list[str],
) -> Line:
    """Return an OpenDSS series element as a Line with 3 x 3 phase-to-neutral matrices.

    A negative resistance, or a neutral with no phase beside it, is appended to `faults`.
    """
    lengths_m = contents.lengths_m
    phases = wiring.conductor_phases(element)
    live = tuple(sorted(set(phases) - {NEUTRAL}))
    z_ohm = wiring.reduced_ohm(element, series_ohm)
    if not live:
        faults.append(
            f"{element.key}: a neutral that is a line of its own is not supported. Make it the "
            "last conductor of the line beside it."
        )
    r_ohm = sum(z_ohm.diagonal().tolist()).real
    is_line = element.key in lengths_m
    if is_line and live and r_ohm < 0:
        faults.append(f"{element.key}: has a negative resistance. Correct its length or type.")
    return Line(
        element.key,
        element.name if element.kind == "line" else element.key,
        element.buses[0],
        element.buses[1],
        live,
        z_ohm,
        as_phase_matrix(charging_siemens, phases),
        lengths_m.get(element.key, np.nan),
        adjustable=is_line and r_ohm > 0,
        switch=element.key in contents.switches,
        z_border_ohm=wiring.z_border_ohm(element, series_ohm),
        y_border_siemens=wiring.y_border_siemens(element.buses[0], charging_siemens, phases),
        rating_amp=contents.ratings_amp.get(element.key, np.nan),
    )


def _energised_part(line: Line, live: dict) -> Line | None:
    """Return a line with only its energised phases, or None if it has none.

    `live` holds the energised (bus, phase) pairs. A line that loses a phase is marked as one whose
    impedance is not to be estimated.
    """
    phases = tuple([p for p in line.phases if (line.from_bus, p) in live])
    if phases == line.phases:
        return line
    if not phases:
        return None
    keep = as_phase_matrix(np.ones((len(phases), len(phases))), phases)
    z_ohm, y_siemens = line.z_ohm * keep, line.y_siemens * keep
    return replace(line, phases=phases, z_ohm=z_ohm, y_siemens=y_siemens, adjustable=False)


def _groundings(shunts: list[Element]) -> dict[Node, complex]:
    """Return the admittance to earth in siemens at each (bus, node) that has earthing shunts.

    Only shunts between a single node and the ground, such as earth rods, are summed.
    """
    siemens: dict[Node, complex] = defaultdict(complex)
    for e in shunts:
        if len(nodes := {node for node in e.all_nodes if node[1]}) == 1:
            siemens[nodes.pop()] += e.earth_siemens(e.buses[0])
    return siemens


def _shunt(element: Element, wiring: Wiring) -> Shunt:
    """Return an OpenDSS capacitor or reactor as a Shunt with a 3 x 3 phase admittance matrix.

    A floating star point is eliminated by Kron's reduction.
    """
    nodes = sorted({node for node in element.all_nodes if node[1]})
    incidence = np.array([[end == node for node in nodes] for end in element.all_nodes], float)
    y_siemens = incidence.T @ element.y_siemens @ incidence
    phases = np.array([wiring.phase_of(*node) for node in nodes], dtype=int)
    star = (phases == NEUTRAL) & np.array([node not in wiring.phase for node in nodes], dtype=bool)
    if star.any():  # a star point that no wire reaches floats
        inverse = np.linalg.pinv(y_siemens[np.ix_(star, star)])
        y_siemens = y_siemens - y_siemens[:, star] @ inverse @ y_siemens[star]
    bus = element.buses[0]
    return Shunt(
        bus, as_phase_matrix(y_siemens, phases), wiring.y_border_siemens(bus, y_siemens, phases)
    )
