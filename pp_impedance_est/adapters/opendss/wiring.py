"""Which phase each OpenDSS node is on, and how explicit neutrals are folded into the phases."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...network.tables import NEUTRAL
from ...network.topology import islands, spanning_tree
from .engine import Element, Node


@dataclass(eq=False)
class Wiring:
    """Node numbers may change along a line, so a node's phase is that of its busbar's node."""

    phase: dict[Node, int] = field(default_factory=dict)
    node: dict[tuple[str, int], int] = field(default_factory=dict)  # by bus and phase
    neutral_model: dict[str, str] = field(default_factory=dict)  # by line key
    neutral_at: dict[str, str] = field(default_factory=dict)  # the same by bus
    elements: dict[str, Element] = field(default_factory=dict)  # lines and customers, by key

    def add_open_lines(self, lines: Sequence[Element]) -> None:
        """An open line's neutral is taken as those of the lines that it would join."""
        for line in lines:
            models = {self.neutral_at.get(bus) for bus in line.buses}
            self.neutral_model[line.key] = next(
                (model for model in ("return", "idle") if model in models), "grounded"
            )

    def phase_of(self, bus: str, node: int) -> int:
        return self.phase.get((bus, node), node - 1 if 1 <= node <= 3 else NEUTRAL)

    def node_of(self, bus: str, phase: int) -> int:
        return self.node.get((bus, phase), 0 if phase == NEUTRAL else phase + 1)

    def conductor_phases(self, line: Element) -> list[int]:
        return [self.phase_of(line.buses[0], node) for node in line.nodes[0]]

    def reduced_ohm(self, line: Element, z_ohm: np.ndarray) -> np.ndarray:
        """A line's matrix between phases and neutral."""
        if NEUTRAL not in (conductors := self.conductor_phases(line)):
            return padded(z_ohm, conductors)
        phases = np.array(conductors)
        live, neutral = phases != NEUTRAL, phases == NEUTRAL
        reduced = z_ohm[np.ix_(live, live)]
        model = self.neutral_model.get(line.key, "grounded")
        if model != "idle":
            z_pn = z_ohm[np.ix_(live, neutral)]
            y_nn = np.linalg.inv(z_ohm[np.ix_(neutral, neutral)])
            reduced = reduced - z_pn @ y_nn @ z_pn.T  # Kron's reduction
            if model == "return":  # and the whole current comes back through the neutral
                rest = 1 - (z_pn @ y_nn).sum(axis=1)
                reduced = reduced + np.outer(rest, rest) / y_nn.sum()
        return padded(reduced, phases[live])


def padded(matrix: np.ndarray, phases: Sequence[int] | np.ndarray) -> np.ndarray:
    """A matrix over conductors as a 3 x 3 one over phases; neutrals drop out."""
    if list(phases) == [0, 1, 2]:
        return np.array(matrix, complex, order="C")
    place = np.eye(4)[list(phases), :3]
    return place.T @ matrix @ place + 0j


def trace(
    buses: Sequence[str],
    lines: Sequence[Element],
    groundings: dict[Node, float],
    returns: Sequence[tuple[str, Node]],
) -> tuple[Wiring, list[str], list[str]]:
    """The wiring, with notes and faults.

    `buses` come nearest to the grid first, `groundings` are in siemens, and `returns` holds the
    node through which each wye customer's current goes back.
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
    for line, _, one, other in wires:
        if wiring.phase[one] != wiring.phase[other]:
            faults.append(f"{line.key}: joins a phase to ground. Correct its nodes.")

    neutrals = defaultdict(list)
    for wire in wires:
        if wiring.phase[wire[2]] == NEUTRAL:
            neutrals[head[wire[2]]].append(wire)
    notes = set()
    for first, net in neutrals.items():
        on_net = {bus for wire in net for bus, _ in wire[2:]} - {first[0]}
        own = [(key, node) for key, (bus, node) in returns if bus in on_net]
        model = "grounded" if _well_grounded(first, net, groundings) else "return"
        earthed = [key for key, node in own if node == 0]
        if model == "return" and earthed and len(earthed) == len(own):
            model = "idle"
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


_NOTES = {
    "grounded": "Four-wire lines with a multi-grounded neutral were Kron-reduced, which is exact "
    "only where the neutral is at earth potential.",
    "return": "Four-wire lines were taken phase to neutral: all current returns in the neutral.",
    "idle": "Four-wire lines whose neutral no customer uses were taken without it.",
}


def _well_grounded(
    first: Node, wires: list[tuple[Element, int, Node, Node]], groundings: dict[Node, float]
) -> bool:
    """Whether the earth rods along a neutral carry more of its current than it does itself."""
    distance_ohm, leakage = {first: 0.0}, 0.0
    for node, link in spanning_tree([first], [wire[2:] for wire in wires]).items():
        if link is None:
            continue
        line, k = wires[link[1]][:2]
        distance_ohm[node] = distance_ohm[link[0]] + abs(line.series_ohm[k, k])
        leakage += distance_ohm[node] * (np.inf if node[1] == 0 else groundings.get(node, 0.0))
    return leakage > 1
