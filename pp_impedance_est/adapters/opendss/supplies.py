"""The Thevenin equivalent at each busbar, and what its area draws from the one above."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...network.neutrals import OPEN_OHM
from ...network.tables import NEUTRAL, Draw, Earth, Supply
from .engine import Element, Node
from .system import System
from .wiring import EARTHED_SIEMENS, Wiring, padded

WORST_CONDITION = 1e8  # beyond it, rounding hides how tied supplies share a current
EARTHED_OHM = 1.0  # a zero sequence below this is earthed, however stiff the positive one is
THREE_WIRE_RATIO = 50  # of the zero-sequence impedance to the positive: no star point is earthed

Feeding = dict[str, list[Element]]  # the sources and transformers, by the busbar that they feed


def read_supplies(
    system: System,
    area_of: dict[str, str],
    elements: Sequence[Element],
    wiring: Wiring,
    regulated: set[str],
) -> tuple[list[Supply], list[Earth]]:
    """The supplies, and their star points' own earths. `area_of` has the nearest buses first."""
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
        together = [] if area in loops else _equivalents(system, feeding, wiring)
        for supply, idle_va in together or [
            own for bus in feeding for own in _equivalents(system, {bus: feeding[bus]}, wiring)
        ]:
            bus = supply.bus
            windings = [e for e in feeding[bus] if e.kind != "vsource"]
            nodes = [node for winding in windings for node in winding.all_nodes]
            idle_volt = dict(zip(nodes, system.idle_volt[system.places(nodes)], strict=True))
            own_ohm, draws = _draws(
                bus, supply.v_volt, supply.three_wire, windings, rank, wiring, idle_volt
            )
            supply = replace(
                supply,
                transformer_z_ohm=own_ohm,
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
    """The node that a supply's voltages are taken against."""
    node = wiring.port_node(bus, NEUTRAL)
    if bus in wiring.four_wire and not any((bus, node) in e.all_nodes for e in elements):
        return 0
    return node


def _equivalents(
    system: System, feeding: Feeding, wiring: Wiring
) -> list[tuple[Supply, np.ndarray]]:
    """The supplies at some busbars as one multiport, each with the power that it takes when idle.

    A test current J at the busbars raises them by U, and the part I of it that enters the
    supplies gives Z = U I^-1; the rest went into the area, whose circuit holds that again. The
    list is empty if several supplies cannot be told apart.
    """
    size = 3 * len(feeding)
    blocks = {bus: slice(3 * k, 3 * k + 3) for k, bus in enumerate(feeding)}
    phases, into, out_of = {}, [], []
    for bus, elements in feeding.items():
        fed = {wiring.phase_of(b, n) for e in elements for b, n in e.all_nodes if b == bus}
        phases[bus] = tuple(sorted(fed - {NEUTRAL}))
        star = _star_node(bus, elements, wiring)
        into += system.places((bus, wiring.node_of(bus, p) if p in fed else star) for p in range(3))
        out_of += system.places(3 * [(bus, star)])
    nodes = [node for elements in feeding.values() for e in elements for node in e.all_nodes]
    places = sorted({*into, *out_of, *system.places(nodes)})
    ports = np.equal.outer(places, into).astype(float) - np.equal.outer(places, out_of)
    rise_ohm = system.impedance_ohm(places) @ ports
    z_ohm, per_amp = ports.T @ rise_ohm, dict(zip(places, rise_ohm, strict=True))
    v_volt = system.idle_volt[into] - system.idle_volt[out_of]
    taken_amp = np.vstack(
        [_taken_amp(system, bus, feeding[bus], wiring, per_amp) for bus in feeding]
    )

    present, spare_ohm, three_wire = np.zeros((size, size)), np.zeros_like(z_ohm), {}
    for bus, at in blocks.items():
        no_neutral = len(phases[bus]) == 3 and not wiring.port_node(bus, NEUTRAL)
        three_wire[bus] = no_neutral and bool(
            abs(z_ohm[at, at].sum() / 3)
            > max(THREE_WIRE_RATIO * abs(_without_zero(z_ohm[at, at])[0, 0]), EARTHED_OHM)
        )
        present[at, at] = np.diag([p in phases[bus] for p in range(3)]) - three_wire[bus] / 3
        if three_wire[bus]:
            spare_ohm[at, at] = _without_zero(z_ohm[at, at]).sum() / 9
    entering = present @ taken_amp[:, :-1] @ present + np.eye(size) - present
    if len(feeding) > 1 and np.linalg.cond(entering) > WORST_CONDITION:
        return []
    z_ohm = (present @ z_ohm @ present + spare_ohm) @ np.linalg.inv(entering)
    v_volt, idle_amp = present @ v_volt, present @ taken_amp[:, -1]
    idle_va = v_volt * -idle_amp.conj()
    v_volt, z_ohm = v_volt - z_ohm @ idle_amp, (z_ohm + z_ohm.T) / 2
    return [
        (
            Supply(
                bus,
                phases[bus],
                v_volt[at],
                z_ohm[at, at],
                np.zeros((3, 3), complex),
                tuple(element.key for element in feeding[bus]),
                three_wire=three_wire[bus],
                mutual_ohm={other: z_ohm[at, own] for other, own in blocks.items() if other != bus},
            ),
            idle_va[at],
        )
        for bus, at in blocks.items()
    ]


def _taken_amp(
    system: System,
    bus: str,
    elements: list[Element],
    wiring: Wiring,
    per_amp: dict[int, np.ndarray],
) -> np.ndarray:
    """By phase, what flows from a busbar into its supply: per test current, and last when idle."""
    taken = np.zeros((4, len(next(iter(per_amp.values()))) + 1), complex)
    for element in elements:
        answer = element.y_siemens @ [per_amp[at] for at in system.places(element.all_nodes)]
        amps = np.column_stack([answer, system.idle_amp(element.key)])
        for node, amp in zip(element.all_nodes, amps, strict=True):
            if node[0] == bus:
                taken[wiring.phase_of(*node)] += amp
    return taken[:3]


def _without_zero(z_ohm: np.ndarray) -> np.ndarray:
    """Without a neutral the zero sequence is open and idle, so it may take a harmless value."""
    common = np.full((3, 3), 1 / 3)
    rest = (np.eye(3) - common) @ z_ohm @ (np.eye(3) - common)
    return rest + common * rest.trace() / 2


def _draws(
    busbar: str,
    v_volt: np.ndarray,
    three_wire: bool,
    windings: list[Element],
    rank: dict[str, int],
    wiring: Wiring,
    idle_volt: dict[Node, complex],
) -> tuple[np.ndarray, tuple[Draw, ...]]:
    """The transformers' own impedance, and how they pass the busbar's power up by phase."""
    if not windings:
        return np.zeros((3, 3), complex), ()
    nodes = [node for node in idle_volt if wiring.phase_of(*node) != NEUTRAL]
    y_siemens = np.zeros((len(nodes), len(nodes)), complex)
    idle_amp = np.zeros(len(nodes), complex)
    for winding in windings:
        place = np.array([[own == node for node in nodes] for own in winding.all_nodes], float)
        y_siemens += place.T @ winding.y_siemens @ place
        idle_amp += place.T @ winding.y_siemens @ [idle_volt[node] for node in winding.all_nodes]
    primaries = {min(winding.buses, key=rank.__getitem__) for winding in windings}
    upper = np.array([bus in primaries and bus != busbar for bus, _ in nodes])
    phases = np.array([wiring.phase_of(*node) for node in nodes])
    taken = np.eye(3)[phases] * np.array([[bus == busbar] for bus, _ in nodes])
    if three_wire:
        taken = taken @ (np.eye(3) - 1 / 3)
    sag_ohm = np.linalg.pinv(y_siemens[np.ix_(~upper, ~upper)], rcond=1e-12) @ taken[~upper]
    amp_share = np.zeros((len(nodes), 3), complex)
    amp_share[upper] = -y_siemens[np.ix_(upper, ~upper)] @ sag_ohm
    per_volt = np.divide(1, v_volt, out=np.zeros(3, complex), where=v_volt != 0)
    draws = []
    for primary in sorted(primaries - {busbar}):
        at = np.array([bus == primary for bus, _ in nodes])
        volts = np.array([idle_volt[node] for node in nodes])[at]
        place = np.eye(3)[phases[at]].T
        share = place @ (volts[:, None] * amp_share[at].conj() * per_volt)
        idle_va = place @ (volts * idle_amp[at].conj())
        fed_from = tuple(sorted(map(int, phases[at])))
        draws.append(Draw(primary, fed_from, share, idle_va, place @ volts))
    own_ohm = padded(taken[~upper].T @ sag_ohm, [0, 1, 2])
    return (_without_zero(own_ohm) if three_wire else own_ohm), tuple(draws)
