"""Finds the Thevenin equivalent at each busbar, and what its area draws from the one above."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...network.neutrals import OPEN_OHM
from ...network.tables import NEUTRAL, Draw, Earth, Supply
from .engine import Element, Node
from .system import System
from .wiring import EARTHED_SIEMENS, Wiring, as_phase_matrix

# Beyond this condition number, half of a float's digits are lost, and rounding hides how tied
# supplies share a current.
MAX_CONDITION = 1e8
# A zero-sequence impedance below this shows an earthed star point. Behind a stiff source, Z0 / Z1
# alone would be large even then.
EARTHED_OHM = 1.0
# A larger Z0 / Z1 means that no star point is earthed: a transformer that is built to feed a
# neutral stays well below it.
THREE_WIRE_RATIO = 50

Feeding = dict[str, list[Element]]  # the sources and transformers, by the busbar that they feed


def read_supplies(
    system: System,
    area_of: dict[str, str],
    elements: Sequence[Element],
    wiring: Wiring,
    regulated: set[str],
) -> tuple[list[Supply], list[Earth]]:
    """Return the Thevenin equivalent at each bus that a source or transformer feeds.

    The second list has the admittances to earth at their wye points, in areas that are solved as
    four-wire. `elements` are the sources and transformers, and `regulated` has the keys of those
    with a regulator. `area_of` maps each bus to its group of buses joined by lines, with the buses
    nearest to the grid first. The equivalents come in that order.
    """
    rank = {bus: k for k, bus in enumerate(area_of)}
    areas: dict[str, Feeding] = defaultdict(lambda: defaultdict(list))
    loops = set()  # areas that feed themselves through a transformer
    for element in elements:
        buses = sorted(set(element.buses), key=rank.__getitem__)
        for bus in buses[element.kind != "vsource" :]:
            areas[area_of[bus]][bus].append(element)
            if bus != buses[0] and area_of[bus] == area_of[buses[0]]:
                loops.add(area_of[bus])

    supplies, earths = [], []
    for area, feeding in areas.items():
        together = [] if area in loops else _thevenin_equivalents(system, feeding, wiring)
        for supply, idle_va in together or [
            equivalent
            for bus in feeding
            for equivalent in _thevenin_equivalents(system, {bus: feeding[bus]}, wiring)
        ]:
            bus = supply.bus
            windings = [e for e in feeding[bus] if e.kind != "vsource"]
            nodes = [node for winding in windings for node in winding.all_nodes]
            idle_volt = dict(zip(nodes, system.idle_volt[system.node_indices(nodes)], strict=True))
            transformer_ohm, draws = _impedance_and_draws(
                bus, supply.v_volt, supply.three_wire, windings, rank, wiring, idle_volt
            )
            supply = replace(
                supply,
                transformer_z_ohm=transformer_ohm,
                draws=tuple(replace(d, idle_va=d.idle_va - d.share @ idle_va) for d in draws),
                regulated=not regulated.isdisjoint(supply.element_keys),
            )
            if bus in wiring.four_wire and wiring.node_of(bus, NEUTRAL):
                on_neutral = _star_node(bus, feeding[bus], wiring) != 0
                border_ohm = np.array([0, 0, 0, OPEN_OHM], complex) if on_neutral else None
                supply = replace(supply, z_border_ohm=border_ohm)
                star_siemens = sum(e.earth_siemens(bus) for e in feeding[bus])
                if on_neutral and abs(star_siemens) > EARTHED_SIEMENS:
                    earths.append(Earth(bus, star_siemens))
            supplies.append(supply)
    return sorted(supplies, key=lambda supply: rank[supply.bus]), earths


def _star_node(bus: str, elements: list[Element], wiring: Wiring) -> int:
    """Return the OpenDSS node number that a supply bus's phase voltages are measured against.

    It is the bus's neutral node. It is the ground, 0, where the area is solved as four-wire and
    none of the feeding `elements` (sources and transformers) is on that neutral.
    """
    node = wiring.port_node(bus, NEUTRAL)
    if bus in wiring.four_wire and not any((bus, node) in e.all_nodes for e in elements):
        return 0
    return node


def _thevenin_equivalents(
    system: System, feeding: Feeding, wiring: Wiring
) -> list[tuple[Supply, np.ndarray]]:
    """Return the Thevenin equivalent (`Supply`) of the grid behind each bus in `feeding`.

    `feeding` gives each bus's voltage sources and transformers. The equivalents are found together,
    with their mutual impedances, and each is paired with the VA by phase that it delivers at no
    load. The list is empty if several buses are too tightly tied to separate.

    Test currents at the buses raise the voltages by U, and the current I that flows back into the
    feeding elements gives Z = U I^-1. The rest flows into the lines downstream, which are modelled
    separately.
    """
    size = 3 * len(feeding)
    blocks = {bus: slice(3 * k, 3 * k + 3) for k, bus in enumerate(feeding)}
    phases, into, out_of = {}, [], []
    for bus, elements in feeding.items():
        fed = {wiring.phase_of(b, n) for e in elements for b, n in e.all_nodes if b == bus}
        phases[bus] = tuple(sorted(fed - {NEUTRAL}))
        star = _star_node(bus, elements, wiring)
        into += system.node_indices(
            (bus, wiring.node_of(bus, p) if p in fed else star) for p in range(3)
        )
        out_of += system.node_indices(3 * [(bus, star)])
    nodes = [node for elements in feeding.values() for e in elements for node in e.all_nodes]
    indices = sorted({*into, *out_of, *system.node_indices(nodes)})
    ports = np.equal.outer(indices, into).astype(float) - np.equal.outer(indices, out_of)
    rise_ohm = system.impedance_ohm(indices) @ ports
    z_ohm, per_amp = ports.T @ rise_ohm, dict(zip(indices, rise_ohm, strict=True))
    v_volt = system.idle_volt[into] - system.idle_volt[out_of]
    taken_amp = np.vstack(
        [_supply_currents_amp(system, bus, feeding[bus], wiring, per_amp) for bus in feeding]
    )

    # `present` projects on the currents that can flow: fed phases, no zero sequence if three-wire.
    present, zero_sequence_ohm, three_wire = np.zeros((size, size)), np.zeros_like(z_ohm), {}
    for bus, block in blocks.items():
        no_neutral = len(phases[bus]) == 3 and not wiring.port_node(bus, NEUTRAL)
        three_wire[bus] = no_neutral and bool(
            abs(z_ohm[block, block].sum() / 3)
            > max(
                THREE_WIRE_RATIO * abs(_with_zero_as_positive(z_ohm[block, block])[0, 0]),
                EARTHED_OHM,
            )
        )
        present[block, block] = np.diag([p in phases[bus] for p in range(3)]) - three_wire[bus] / 3
        if three_wire[bus]:
            zero_sequence_ohm[block, block] = _with_zero_as_positive(z_ohm[block, block]).sum() / 9
    current_share = present @ taken_amp[:, :-1] @ present + np.eye(size) - present
    if len(feeding) > 1 and np.linalg.cond(current_share) > MAX_CONDITION:
        return []
    z_ohm = (present @ z_ohm @ present + zero_sequence_ohm) @ np.linalg.inv(current_share)
    v_volt, idle_amp = present @ v_volt, present @ taken_amp[:, -1]
    idle_va = v_volt * -idle_amp.conj()
    v_volt, z_ohm = v_volt - z_ohm @ idle_amp, (z_ohm + z_ohm.T) / 2
    return [
        (
            Supply(
                bus,
                phases[bus],
                v_volt[block],
                z_ohm[block, block],
                np.zeros((3, 3), complex),
                tuple(element.key for element in feeding[bus]),
                three_wire=three_wire[bus],
                mutual_ohm={
                    other: z_ohm[block, other_block]
                    for other, other_block in blocks.items()
                    if other != bus
                },
            ),
            idle_va[block],
        )
        for bus, block in blocks.items()
    ]


def _supply_currents_amp(
    system: System,
    bus: str,
    elements: list[Element],
    wiring: Wiring,
    per_amp: dict[int, np.ndarray],
) -> np.ndarray:
    """Return the currents from a bus into the sources and transformers (`elements`) feeding it.

    The rows are the phases. There is a column for each test injection, per ampere injected, and a
    last one with the no-load current. `per_amp` has, by node index, the voltage rise per ampere of
    each test injection.
    """
    taken = np.zeros((4, len(next(iter(per_amp.values()))) + 1), complex)
    for element in elements:
        element_amp = element.y_siemens @ [
            per_amp[index] for index in system.node_indices(element.all_nodes)
        ]
        amps = np.column_stack([element_amp, system.idle_amp(element.key)])
        for node, amp in zip(element.all_nodes, amps, strict=True):
            if node[0] == bus:
                taken[wiring.phase_of(*node)] += amp
    return taken[:3]


def _with_zero_as_positive(z_ohm: np.ndarray) -> np.ndarray:
    """Return a 3 x 3 impedance matrix with its zero sequence replaced by the positive sequence.

    Without a neutral the zero sequence is open and carries no current, so any finite value will do.
    """
    common = np.full((3, 3), 1 / 3)
    rest = (np.eye(3) - common) @ z_ohm @ (np.eye(3) - common)
    return rest + common * rest.trace() / 2


def _impedance_and_draws(
    busbar: str,
    v_volt: np.ndarray,
    three_wire: bool,
    windings: list[Element],
    rank: dict[str, int],
    wiring: Wiring,
    idle_volt: dict[Node, complex],
) -> tuple[np.ndarray, tuple[Draw, ...]]:
    """Return the 3 x 3 impedance of the transformers feeding `busbar`, and their primary power.

    The impedance is seen from the busbar, without the grid above. The power is a linear model
    (`Draw`) for each primary bus: by phase, the no-load VA plus a matrix times the busbar's VA.
    With no transformers (`windings`), return zeros and no model.

    `v_volt` is the busbar's Thevenin voltage by phase, `idle_volt` the no-load voltage at each node
    of the transformers, and `rank` orders the buses from the grid outwards.
    """
    if not windings:
        return np.zeros((3, 3), complex), ()
    nodes = [node for node in idle_volt if wiring.phase_of(*node) != NEUTRAL]
    y_siemens = np.zeros((len(nodes), len(nodes)), complex)
    idle_amp = np.zeros(len(nodes), complex)
    for winding in windings:
        incidence = np.array([[end == node for node in nodes] for end in winding.all_nodes], float)
        y_siemens += incidence.T @ winding.y_siemens @ incidence
        idle_amp += (
            incidence.T @ winding.y_siemens @ [idle_volt[node] for node in winding.all_nodes]
        )
    primaries = {min(winding.buses, key=rank.__getitem__) for winding in windings}
    is_primary = np.array([bus in primaries and bus != busbar for bus, _ in nodes])
    phases = np.array([wiring.phase_of(*node) for node in nodes])
    taken = np.eye(3)[phases] * np.array([[bus == busbar] for bus, _ in nodes])
    if three_wire:
        taken = taken @ (np.eye(3) - 1 / 3)
    # A winding with no earth makes the matrix singular, hence the pseudo-inverse.
    sag_ohm = (
        np.linalg.pinv(y_siemens[np.ix_(~is_primary, ~is_primary)], rcond=1e-12)
        @ taken[~is_primary]
    )
    amp_share = np.zeros((len(nodes), 3), complex)
    amp_share[is_primary] = -y_siemens[np.ix_(is_primary, ~is_primary)] @ sag_ohm
    per_volt = np.divide(1, v_volt, out=np.zeros(3, complex), where=v_volt != 0)
    draws = []
    for primary in sorted(primaries - {busbar}):
        at_primary = np.array([bus == primary for bus, _ in nodes])
        volts = np.array([idle_volt[node] for node in nodes])[at_primary]
        incidence = np.eye(3)[phases[at_primary]].T
        share = incidence @ (volts[:, None] * amp_share[at_primary].conj() * per_volt)
        idle_va = incidence @ (volts * idle_amp[at_primary].conj())
        fed_from = tuple(sorted(map(int, phases[at_primary])))
        draws.append(Draw(primary, fed_from, share, idle_va, incidence @ volts))
    transformer_ohm = as_phase_matrix(taken[~is_primary].T @ sag_ohm, [0, 1, 2])
    return (_with_zero_as_positive(transformer_ohm) if three_wire else transformer_ohm), tuple(
        draws
    )
