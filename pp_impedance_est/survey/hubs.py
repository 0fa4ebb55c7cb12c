"""The voltage at a hub that has no meter, from a fit to the meters around it.

The sections on both sides of the hub read the same series. What its error adds to the lines on one
side, it takes from those on the other, so their sum along a path is right.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import ImpedanceError
from ..fitting.fitted import state_fit
from ..fitting.steps import windows
from ..meters.bound.binding import Drawn
from ..meters.bound.measurements import Channel
from ..network.areas import Area
from ..network.circuit import power_flow
from ..network.sections import Tree, as_customer, part_of
from ..network.tables import NEUTRAL, Terminal, terminal_vector
from ..network.topology import spanning_tree
from ..pipeline import estimate_area
from ..problem.case import Case
from ..problem.errors.covariance import ErrorModel
from ..recipes import AROUND_A_HUB

MOST_VOLTMETERS = 48
IN_TURN = 4  # meters of a phase that each branch gives before the next one does


class _Voltage(NamedTuple):
    volts: np.ndarray  # [step, terminal]
    error_volt: float


class Hubs:
    """Of one area. `whole` is all of it with its readings, and `bound` binds those of a part."""

    def __init__(self, whole: Case, bound: Callable[[Area, list[Drawn]], Case]) -> None:
        self._whole, self._bound, self._tree = whole, bound, Tree(whole.data.area)
        self._voltages: dict[str, _Voltage | None] = {}

    def with_voltage_at(self, hub: str, case: Case) -> Case:
        """With a voltmeter of no name on each phase, unless too few meters surround the hub."""
        if hub not in self._voltages:
            self._voltages[hub] = self._estimated(hub)
        if (found := self._voltages[hub]) is None:
            return case
        data = case.data
        added = (Channel(f"hub.{hub}", "", "", (hub, own)) for own in _terminals(data.area))
        volts = np.hstack([data.volts, found.volts])
        data = replace(data, voltmeters=(*data.voltmeters, *added), volts=volts)
        # Above the busbar there is no line to make up for the error.
        error_volt = found.error_volt if hub == self._tree.root else case.head_error_volt
        return replace(Case.of(data, case.options), head_error_volt=error_volt)

    def _estimated(self, hub: str) -> _Voltage | None:
        if not (buses := self._buses_around(hub)):
            return None
        with suppress(ImpedanceError):  # the section's own fit will report it
            outcome = estimate_area(self._case_of(buses), AROUND_A_HUB)
            if outcome.learnt:
                volts = _volts_at(hub, outcome.case, outcome.learnt.errors, outcome.z_ohm)
                return _Voltage(volts, outcome.model_error.bound_volt)
        return None

    def _buses_around(self, hub: str) -> set[str]:
        """On the way to the nearest meters in each branch. One branch alone cannot tell the hub's
        voltage from the drop in its own first line."""
        data, lines = self._whole.data, self._tree.area.lines
        links = spanning_tree([hub], [(line.from_bus, line.to_bus) for line in lines])
        away_ohm, branch = {hub: 0.0}, {hub: hub}
        for bus, link in links.items():
            if link:
                away_ohm[bus] = away_ohm[link[0]] + np.abs(lines[link[1]].z_ohm).max()
                branch[bus] = bus if link[0] == hub else branch[link[0]]
        counts = np.isfinite(data.volts).sum(axis=0)
        ports = [
            v.port for v, n in zip(data.voltmeters, counts, strict=True) if n > counts.max() / 4
        ]
        taken: Counter[tuple[str, Terminal]] = Counter()
        nearest: dict[str, int] = {}
        ranked: list[tuple[int, int, int, str]] = []
        for bus, terminal in sorted(ports, key=lambda port: away_ohm[port[0]]):
            turn = taken[branch[bus], terminal] // IN_TURN
            ranked.append((turn, nearest.setdefault(branch[bus], len(nearest)), len(ranked), bus))
            taken[branch[bus], terminal] += 1
        if len(nearest) < 2:
            return set()
        buses = {hub}
        for *_, bus in sorted(ranked)[:MOST_VOLTMETERS]:
            while bus not in buses and (link := links[bus]):
                buses.add(bus)
                bus = link[0]
        return buses

    def _case_of(self, buses: set[str]) -> Case:
        """Whatever hangs off these buses is one customer for each, with the sum of its powers."""
        tree, area = self._tree, self._tree.area
        top = next(bus for bus in tree.order if bus in buses)
        joint: dict[str, str] = {}
        for bus in tree.order:
            if bus in buses or tree.parent.get(bus) in joint:
                joint[bus] = bus if bus in buses else joint[tree.parent[bus]]
        beyond = defaultdict(list)
        for k, load in enumerate(self._whole.data.loads):
            if load.port[0] in joint and load.port[0] not in buses:
                beyond[joint[load.port[0]]].append(k)
        lumps, drawn = [], {}
        for bus, loads in beyond.items():
            phases = tree.feeding[bus].phases if bus != tree.root else area.supply.phases
            lumps.append(as_customer(replace(area.supply, bus=bus, phases=phases, section=-1)))
            drawn[lumps[-1].key] = _summed(self._whole, loads)
        near = part_of(area, buses, [ln for ln in area.lines if {ln.from_bus, ln.to_bus} <= buses])
        # Regulated means free at every step: no transformer of the model's has a say.
        supply = replace(tree.supply_at(top, -1), regulated=True)
        near = replace(near, supplies=(supply,), customers=(*near.customers, *lumps))
        return self._bound(near, [drawn])


def _summed(whole: Case, loads: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """By step and phase, the power of these loads, and its standard deviation."""
    v_volt = whole.data.area.supply.v_volt
    vectors = np.array([terminal_vector(whole.data.loads[k].port[1]) for k in loads])
    share = vectors * v_volt / (vectors @ v_volt)[:, None]
    p, q = 2 * np.array(loads), 2 * np.array(loads) + 1
    s_va = whole.filled_power[:, p] + 1j * whole.filled_power[:, q]
    return s_va @ share, np.sqrt(whole.guess_std[:, p] ** 2 @ np.abs(share) ** 2)


def _terminals(area: Area) -> list[Terminal]:
    if area.supply.three_wire:
        return [(0, 1), (1, 2), (2, 0)]
    return [(phase, NEUTRAL) for phase in area.supply.phases]


def _volts_at(hub: str, case: Case, errors: ErrorModel, z_ohm: np.ndarray) -> np.ndarray:
    """[step, terminal]; NaN where no meter around the hub reads that phase."""
    circuit, data = case.layout.circuit, case.data
    grid, vectors = circuit.grid, np.array([terminal_vector(t) for t in _terminals(data.area)])
    nodes = circuit.node_gain(z_ohm).reshape(len(grid.buses), circuit.conductors, -1)
    gain, response = vectors @ nodes[grid.bus_index[hub], :3], circuit.response(z_ohm)
    volts = np.full((len(data.times), len(vectors)), np.nan)
    for steps in windows(case, data.seen_steps):
        fit = state_fit(case, errors, z_ohm, steps)
        source_volt, tolerance_volt = (
            fit.source_pu * grid.supply.v_volt,
            1e-6 * grid.supply.nominal_volt,
        )
        volts[steps] = np.abs(
            power_flow(response, fit.s_va, source_volt, tolerance_volt)[1] @ gain.T
        )
    on_phase = np.abs(circuit.port_vector[case.layout.rows.port] @ vectors.T)
    return np.where(np.isfinite(data.volts) @ on_phase > 0, volts, np.nan)
