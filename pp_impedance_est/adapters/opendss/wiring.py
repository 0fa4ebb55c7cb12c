"""Finds which phase each OpenDSS node is on, and how each explicit neutral is modelled.

A neutral has one of four models:

- "earthed": the earth carries part of its current, and it is solved as a fourth conductor.
- "grounded": it is at earth potential, and is eliminated by Kron's reduction.
- "return": it carries all the return current, so impedances are phase to neutral.
- "idle": no customer uses it, and it is left out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ...network.neutrals import SOLID_SIEMENS, loop_ohm, loop_siemens
from ...network.tables import NEUTRAL
from ...network.topology import islands, spanning_tree
from .controls import SwitchControl
from .engine import Element, Node
from .script import quoted

Wire = tuple[Element, int, Node, Node]  # a line, one of its conductors, and that one's ends

# A larger admittance is a real earth: OpenDSS adds less to keep a winding from floating.
EARTHED_SIEMENS = 1e-4
# An earth this good leaves under a millivolt on a neutral, so it counts as solid.
AS_SOLID_SIEMENS = 1e6


@dataclass(eq=False)
class Wiring:
    """The map between OpenDSS's node numbers and phases, with each neutral's model and earths.

    Node numbers may change along a line, so a node's phase is that of the busbar's node that it is
    wired to.
    """

    phase: dict[Node, int] = field(default_factory=dict)
    node: dict[tuple[str, int], int] = field(default_factory=dict)  # by bus and phase
    neutral_model: dict[str, str] = field(default_factory=dict)  # by line key
    neutral_at: dict[str, str] = field(default_factory=dict)  # the same by bus
    elements: dict[str, Element] = field(default_factory=dict)  # lines and customers, by key
    transformers: dict[str, Element] = field(default_factory=dict)
    primary_winding: dict[str, int] = field(default_factory=dict)  # by key, counted from 1
    earths: dict[str, complex] = field(default_factory=dict)  # siemens, of "earthed" neutrals
    earth_returns: set[str] = field(default_factory=set)  # buses whose customers skip the neutral
    four_wire: set[str] = field(default_factory=set)  # the buses of areas with such earths
    switch_controls: list[SwitchControl] = field(default_factory=list)

    def add_open_lines(self, lines: Sequence[Element]) -> None:
        """Store lines that are switched open, and choose how each one's neutral is modelled.

        It takes the first of these models that a neutral at either of its buses has: "earthed" (a
        fourth conductor), "return" (the only return path) or "idle" (unused). Otherwise it is
        "grounded" (Kron-reduced).
        """
        for line in lines:
            self.elements[line.key] = line
            models = {self.neutral_at.get(bus) for bus in line.buses}
            self.neutral_model[line.key] = next(
                (model for model in ("earthed", "return", "idle") if model in models), "grounded"
            )

    def phase_of(self, bus: str, node: int) -> int:
        """Return the phase (0, 1, 2 or NEUTRAL) that an OpenDSS node number is on at a bus."""
        return self.phase.get((bus, node), node - 1 if 1 <= node <= 3 else NEUTRAL)

    def node_of(self, bus: str, phase: int) -> int:
        """Return the OpenDSS node number of a phase or the neutral at a bus; 0 is the ground."""
        return self.node.get((bus, phase), 0 if phase == NEUTRAL else phase + 1)

    def port_node(self, bus: str, phase: int) -> int:
        """Return the OpenDSS node number that a bus's customers use for a phase or the neutral.

        For the neutral it is 0, the ground, at a bus whose customers return through the earth.
        """
        return 0 if phase == NEUTRAL and bus in self.earth_returns else self.node_of(bus, phase)

    def connection(
        self, bus: str, nodes: Sequence[int], new_bus: str, new_phases: Sequence[int]
    ) -> str:
        """Return the OpenDSS text "bus.1.2" that moves an element's nodes to a new bus or phases.

        `new_phases` replace the phases of `nodes` in order; if it is empty, the phases stay.
        """
        fresh, moved = iter(new_phases), []
        for node in nodes:
            phase = self.phase_of(bus, node)
            phase = phase if phase == NEUTRAL else next(fresh, phase)
            stays = phase == NEUTRAL and new_bus == bus
            moved.append(node if stays else self.node_of(new_bus, phase))
        return quoted(".".join([new_bus, *map(str, moved)]))

    def conductor_phases(self, line: Element) -> list[int]:
        """Return the phase (0, 1, 2 or NEUTRAL) of each of a line's conductors."""
        return [self.phase_of(line.buses[0], node) for node in line.nodes[0]]

    def reduced_ohm(self, line: Element, z_ohm: np.ndarray) -> np.ndarray:
        """Reduce a line's conductor impedance matrix `z_ohm` to a 3 x 3 phase-to-neutral one.

        A neutral at earth potential is eliminated by Kron's reduction, one that no customer uses is
        dropped, and any other is taken to carry the whole return current.
        """
        if NEUTRAL not in (conductors := self.conductor_phases(line)):
            return as_phase_matrix(z_ohm, conductors)
        phases = np.array(conductors)
        live, neutral = phases != NEUTRAL, phases == NEUTRAL
        reduced = z_ohm[np.ix_(live, live)]
        model = self.neutral_model.get(line.key, "grounded")
        if model != "idle":
            z_pn = z_ohm[np.ix_(live, neutral)]
            y_nn = np.linalg.inv(z_ohm[np.ix_(neutral, neutral)])
            reduced = reduced - z_pn @ y_nn @ z_pn.T  # Kron's reduction
            if model != "grounded":  # and the whole current comes back through the neutral
                rest = 1 - (z_pn @ y_nn).sum(axis=1)
                reduced = reduced + np.outer(rest, rest) / y_nn.sum()
        return as_phase_matrix(reduced, phases[live])

    def loop_ohm(self, line: Element, z_ohm: np.ndarray) -> np.ndarray:
        """Transform a line's conductor impedance matrix `z_ohm` to a 4 x 4 one over current loops.

        Three loops go out on a phase and back on the neutral, and the fourth goes out on the
        neutral and back through the earth, as in `network.neutrals`. Several neutrals are put in
        parallel.
        """
        phases = self.conductor_phases(line)
        used = np.ix_(*2 * [sorted(set(phases))])
        incidence = np.eye(4)[phases]
        whole = incidence.T @ z_ohm @ incidence
        if len(set(phases)) < len(phases):
            whole[used] = np.linalg.inv((incidence.T @ np.linalg.inv(z_ohm) @ incidence)[used])
        present = np.isin(range(4), [*phases, NEUTRAL])
        return loop_ohm(whole) * np.outer(present, present)

    def z_border_ohm(self, line: Element, z_ohm: np.ndarray) -> np.ndarray | None:
        """Return the row [4] of a line's loop impedance matrix for its neutral-earth loop.

        The other three loops are each phase with the neutral; `z_ohm` is over the line's
        conductors. Return None unless the line has a neutral, in an area where the earth carries
        current.
        """
        if line.buses[0] in self.four_wire and NEUTRAL in self.conductor_phases(line):
            return self.loop_ohm(line, z_ohm)[3]
        return None

    def y_border_siemens(
        self, bus: str, y_siemens: np.ndarray, phases: Sequence[int] | np.ndarray
    ) -> np.ndarray | None:
        """Return the row [4] of a shunt's admittance matrix that gives its current to earth.

        The columns are the three phase-to-neutral voltages and the neutral-to-earth voltage.
        `y_siemens` is over conductors on `phases`. Return None unless the bus is in an area where
        the earth carries current.
        """
        if bus not in self.four_wire:
            return None
        incidence = np.eye(4)[list(phases)]
        return loop_siemens(incidence.T @ y_siemens @ incidence)[3]


def as_phase_matrix(matrix: np.ndarray, phases: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return a matrix over conductors as a 3 x 3 one over phases a, b and c; neutrals drop out."""
    if list(phases) == [0, 1, 2]:
        return np.array(matrix, complex, order="C")
    incidence = phase_incidence(tuple(phases))
    return incidence.T @ matrix @ incidence + 0j


@cache
def phase_incidence(phases: tuple[int, ...]) -> np.ndarray:
    """Return the incidence matrix [conductor, 3 phases]: 1 where a conductor is on a phase."""
    return np.eye(4, dtype=complex)[list(phases), :3]


def trace_wiring(
    buses: Sequence[str],
    lines: Sequence[Element],
    groundings: dict[Node, complex],
    returns: Sequence[tuple[str, Node]],
    windings: Sequence[Element],
    earth_currents: bool,
) -> tuple[Wiring, list[str], list[str]]:
    """Follow the conductors from the grid to find which phase each OpenDSS node is on.

    It also decides how each neutral is modelled: as a fourth conductor, Kron-reduced, as the only
    return path, or unused. Return the Wiring, notes for the user on those choices, and the faults.

    `buses` come nearest to the grid first, `groundings` are in siemens, and `returns` holds the
    node through which each wye customer's current goes back. `windings` are the sources and
    transformers. Without `earth_currents`, no neutral is kept as a fourth conductor.
    """
    rank = {bus: k for k, bus in enumerate(buses)}
    wires = [
        (line, k, (line.buses[0], one), (line.buses[1], other))
        for line in lines
        for k, (one, other) in enumerate(zip(*line.nodes, strict=True))
    ]
    nodes = sorted({n for wire in wires for n in wire[2:]}, key=lambda n: (rank[n[0]], n[1]))
    head = islands(nodes, [wire[2:] for wire in wires])
    wiring, faults = Wiring(), []
    for (bus, node), first in head.items():
        phase = first[1] - 1 if 1 <= first[1] <= 3 else NEUTRAL
        wiring.phase[bus, node] = phase if node else NEUTRAL
        if node and wiring.node.setdefault((bus, phase), node) != node and phase != NEUTRAL:
            faults.append(
                f"Bus {bus}: two of its nodes are on the same phase. Join them into one node."
            )
    for bus, node in _bare_star_points(windings, groundings, {bus for bus, _ in nodes}):
        wiring.node[bus, NEUTRAL] = node
    for line, _, one, other in wires:
        if wiring.phase[one] != wiring.phase[other]:
            faults.append(f"{line.key}: joins a phase to ground. Correct its nodes.")

    neutrals: dict[Node, list[Wire]] = defaultdict(list)
    for wire in wires:
        if wiring.phase[wire[2]] == NEUTRAL:
            neutrals[head[wire[2]]].append(wire)
    returning = defaultdict(list)
    for key, (bus, node) in returns:
        returning[bus].append((key, node))
    wiring.earth_returns = {bus for _, (bus, node) in returns if node == 0}
    if neutrals and earth_currents:
        _find_earths(wiring, rank, lines, list(neutrals.values()), groundings, windings)
    notes = set()
    for first, net in neutrals.items():
        on_net = {bus for wire in net for bus, _ in wire[2:]} - {first[0]}
        net_returns = [pair for bus in sorted(on_net) for pair in returning[bus]]
        if first[0] in wiring.four_wire:
            model = "earthed"
        else:
            model = "grounded" if _is_well_grounded(first, net, groundings) else "return"
        earthed = [key for key, node in net_returns if node == 0]
        if model == "return" and earthed and len(earthed) == len(net_returns):
            model = "idle"
            wiring.earth_returns |= {first[0], *on_net}
        elif model == "return":
            faults += [
                f"{key}: returns through the earth while its neighbours use the neutral, which "
                "is not supported. Connect it to the neutral node."
                for key in earthed
            ]
        wiring.neutral_model.update({wire[0].key: model for wire in net})
        wiring.neutral_at.update(dict.fromkeys([first[0], *on_net], model))
        notes.add(_NOTES[model])
    return wiring, sorted(notes), list(dict.fromkeys(faults))


def _bare_star_points(
    windings: Sequence[Element], groundings: dict[Node, complex], wired: set[str]
) -> list[Node]:
    """Return the earthed wye-point nodes of sources and transformers at buses without lines.

    Such a node serves as its bus's neutral. `wired` holds the buses that have lines.
    """
    stars = (node for winding in windings for node in winding.all_nodes if node[1] > 3)
    return [
        node
        for node in stars
        if node[0] not in wired and abs(groundings.get(node, 0)) > EARTHED_SIEMENS
    ]


def _find_earths(
    wiring: Wiring,
    rank: dict[str, int],
    lines: Sequence[Element],
    nets: Collection[list[Wire]],
    groundings: dict[Node, complex],
    windings: Sequence[Element],
) -> None:
    """Mark in `wiring` the feeding areas in which the earth carries part of the neutral current.

    Such an area has a neutral that is earthed at several points, and not solidly at every bus. Its
    buses go into `wiring.four_wire`, and their admittances to earth into `wiring.earths`. An area
    is left out if a load or a primary winding returns through the earth beside a neutral that is
    not solidly earthed. Each of `nets` holds the wires of one connected neutral.
    """
    area_of = islands(rank, [(line.buses[0], line.buses[1]) for line in lines])
    stars: set[str] = set()  # buses at which a supply's star point is earthed
    bypassing = set(wiring.earth_returns)
    for winding in windings:
        primary = None if winding.kind == "vsource" else min(winding.buses, key=rank.__getitem__)
        for bus in set(winding.buses):
            if abs(winding.earth_siemens(bus)) > EARTHED_SIEMENS:
                (bypassing if bus == primary else stars).add(bus)
    three_wire = [line for line in lines if NEUTRAL not in wiring.conductor_phases(line)]
    to_earth = stars | {bus for line in three_wire for bus in line.buses}

    siemens: dict[str, complex] = {}
    needed, unsupported = set(), set()
    for net in nets:
        nodes = {node for wire in net for node in wire[2:]}
        node_siemens = {
            node: groundings.get(node, 0j) if node[1] else SOLID_SIEMENS for node in nodes
        }
        not_solid = {bus for (bus, _), y in node_siemens.items() if abs(y) < AS_SOLID_SIEMENS}
        area = area_of[net[0][2][0]]
        earths = {bus: y for (bus, _), y in node_siemens.items() if y}
        # One rod at a star point that is earthed anyway is part of the supply's impedance.
        if (
            not_solid
            and len({*earths, *(not_solid & stars)}) + len(not_solid & to_earth - stars) > 1
        ):
            needed.add(area)
        if not_solid & bypassing:  # the tables have no customers between a phase and the earth
            unsupported.add(area)
        siemens |= earths
    needed -= unsupported
    wiring.four_wire = {bus for bus, area in area_of.items() if area in needed}
    wiring.earths = {
        bus: siemens[bus] for bus in rank if bus in siemens and bus in wiring.four_wire
    }


_NOTES = {
    "earthed": "Four-wire lines whose neutral is earthed at several points were solved with "
    "their neutral, and with the earthing as recorded.",
    "grounded": "Four-wire lines with a multi-grounded neutral were Kron-reduced, which is exact "
    "only where the neutral is at earth potential.",
    "return": "Four-wire lines were taken phase to neutral: all current returns in the neutral.",
    "idle": "Four-wire lines whose neutral no customer uses were taken without it.",
}


def _is_well_grounded(first: Node, wires: list[Wire], groundings: dict[Node, complex]) -> bool:
    """Return whether the earth rods along a neutral carry more of its current than the wire does.

    The test is sum(|Y of a rod| |Z of the neutral from `first` to that rod|) > 1.
    """
    distance_ohm, leakage = {first: 0.0}, 0.0
    for node, link in spanning_tree([first], [wire[2:] for wire in wires]).items():
        if link is None:
            continue
        line, k = wires[link[1]][:2]
        distance_ohm[node] = distance_ohm[link[0]] + abs(line.series_ohm[k, k])
        leakage += distance_ohm[node] * (np.inf if node[1] == 0 else abs(groundings.get(node, 0)))
    return leakage > 1
