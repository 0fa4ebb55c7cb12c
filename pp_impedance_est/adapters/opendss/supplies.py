"""The Thevenin equivalent at each busbar, and what its area draws from the one above."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...network.tables import NEUTRAL, Draw, Supply
from .engine import Element, Engine, Node, as_complex, node_index, node_volts
from .wiring import Wiring, padded


def read_supplies(
    engine: Engine,
    buses: Sequence[str],
    sources: Sequence[Element],
    transformers: Sequence[Element],
    wiring: Wiring,
    regulated: set[str],
) -> list[Supply]:
    """Needs an engine solved without load; `buses` come nearest to the grid first."""
    rank = {bus: k for k, bus in enumerate(buses)}
    feeding: dict[str, list[Element]] = defaultdict(list)
    for source in sources:
        feeding[source.buses[0]].append(source)
    for transformer in transformers:
        for bus in sorted(set(transformer.buses), key=rank.__getitem__)[1:]:
            feeding[bus].append(transformer)

    index, volts = node_index(engine), node_volts(engine)
    system = splu(sparse.csc_matrix(engine.YMatrix.getYsparse()))
    supplies, follows_regulator = [], set()
    for bus in sorted(feeding, key=rank.__getitem__):
        elements = feeding[bus]
        fed = {wiring.phase_of(b, n) for e in elements for b, n in e.all_nodes if b == bus}
        phases = tuple(sorted(fed - {NEUTRAL}))
        ports = np.zeros((len(volts), 3), complex)
        for phase in phases:
            ports[index[bus, wiring.node_of(bus, phase)], phase] = 1
            ports[index.get((bus, wiring.node_of(bus, NEUTRAL)), -1), phase] = -1
        per_amp = np.vstack([system.solve(ports[:-1]), np.zeros(3)])
        z_ohm = ports.T @ per_amp
        three_wire = len(phases) == 3 and abs(z_ohm.sum() / 3) > 50 * abs(
            _without_zero(z_ohm)[0, 0]
        )
        v_volt = ports.T @ volts
        if three_wire:
            z_ohm, v_volt = _without_zero(z_ohm), v_volt - v_volt.mean()
        # What was seen includes the area's own charging, which its circuit holds again.
        own_amp, idle_amp = _taken_amp(engine, bus, elements, wiring, index, per_amp)
        present = np.diag(np.isin(range(3), phases)) - three_wire / 3
        z_ohm = z_ohm @ np.linalg.inv(present @ own_amp @ present + np.eye(3) - present)
        idle_va = v_volt * (present @ -idle_amp).conj()
        v_volt = v_volt - z_ohm @ present @ idle_amp
        windings = [e for e in elements if e.kind != "vsource"]
        idle_volt = {node: volts[index.get(node, -1)] for e in windings for node in e.all_nodes}
        own_ohm, draws = _draws(bus, v_volt, three_wire, windings, rank, wiring, idle_volt)
        draws = tuple(replace(d, idle_va=d.idle_va - d.share @ idle_va) for d in draws)
        keys = tuple(e.key for e in elements)
        if regulated.intersection(keys):
            follows_regulator.add(bus)
        z_ohm = (z_ohm + z_ohm.T) / 2
        supplies.append(
            Supply(
                bus, phases, v_volt, z_ohm, own_ohm, keys, draws, three_wire,
                bus in follows_regulator,
            )
        )  # fmt: skip
    return supplies


def _taken_amp(
    engine: Engine,
    bus: str,
    elements: list[Element],
    wiring: Wiring,
    index: dict[Node, int],
    per_amp: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """What flows from a busbar into its supply: per ampere injected by phase, and when idle."""
    taken = np.zeros((4, 4), complex)
    for element in elements:
        engine.Circuit.SetActiveElement(element.key)
        answer = element.y_siemens @ per_amp[[index.get(node, -1) for node in element.all_nodes]]
        amps = np.c_[answer, as_complex(engine.CktElement.Currents())]
        for node, amp in zip(element.all_nodes, amps, strict=True):
            if node[0] == bus:
                taken[wiring.phase_of(*node)] += amp
    return taken[:3, :3], taken[:3, 3]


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
        draws.append(Draw(primary, tuple(sorted(map(int, phases[at]))), share, idle_va))
    own_ohm = padded(taken[~upper].T @ sag_ohm, [0, 1, 2])
    return (_without_zero(own_ohm) if three_wire else own_ohm), tuple(draws)
