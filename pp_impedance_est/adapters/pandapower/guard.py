"""Solves a net in pandapower and in its twin, and finds where the two begin to differ.

A difference that nobody noticed would be taken for wrong line impedances.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from ...errors import InputError, some
from ...network.areas import Area, split
from ...network.tables import NEUTRAL, Network
from ...network.topology import spanning_tree
from ..opendss.engine import build_matrices, compiled, node_index, node_volts
from ..opendss.script import from_text
from .elements import Net
from .script import Twin, bus_index
from .solver import Solver
from .switches import bus_switches

TRIAL_DROP_PU = 0.03  # in each area: that of a feeder at a busy hour
DEEPEST_DROP_PU = 0.08  # through all voltage levels, so that both tools converge
TOLERANCE_PU = 0.01 * TRIAL_DROP_PU  # it would move the impedances by one percent
_LOADED = "runpp under load"
_TO_DELTA = np.eye(3) - np.roll(np.eye(3), 1, axis=1)


class TwinFlow:
    """The twin's nodal equations, with sources as stiff as pandapower's. Arrays: [bus, phase]."""

    def __init__(self, twin: Twin, buses: list[str], origin: str) -> None:
        engine = compiled(from_text("\n".join(twin.network + twin.stiffening), origin), origin)
        build_matrices(engine, origin)
        engine("Set Tolerance=1e-10\nSolve")
        index = node_index(engine)
        self._nodes = np.array([[index[bus, node] for node in (1, 2, 3)] for bus in buses])
        self._system = splu(sparse.csc_matrix(engine.YMatrix.getYsparse()))
        self.idle_volt = node_volts(engine)[self._nodes]

    def drop_volt(self, amps: np.ndarray) -> np.ndarray:
        drawn = np.zeros(self._system.shape[0], complex)
        drawn[self._nodes] = amps
        return self._system.solve(drawn)[self._nodes]

    def volts(self, s_va: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """At constant power, by V = V0 - Z conj(S / V); loads at `delta` buses are line to line."""
        volts = self.idle_volt
        for _ in range(15):  # each gains a digit at these drops
            across = np.where(delta[:, None], volts @ _TO_DELTA.T, volts)
            amps = np.conjugate(s_va / across)
            amps[delta] = amps[delta] @ _TO_DELTA
            volts = self.idle_volt - self.drop_volt(amps)
        return volts


@dataclass(frozen=True, eq=False)
class _Trial:
    description: str
    gap_pu: np.ndarray  # [bus, phase]: the twin's voltage less pandapower's


def guarded(
    network: Network, twin: Twin, solver: Solver, origin: str, fixed_source: bool
) -> Network:
    """With at most one mismatch for each area, and a note where the two cannot be compared.

    A busbar's level counts only with a `fixed_source`. Raises InputError if switches between
    voltage levels leave no area to estimate.
    """
    areas = [area for area in split(network) if area.lines and area.customers]
    if not areas:
        return network
    place = {bus: k for k, bus in enumerate(network.bus_names)}
    found = _switches_between_levels(solver.net, twin, areas)
    if len(found) == len(areas):
        raise InputError(*(f"{origin}: {fault}" for fault in found.values()))
    trials = []
    if solver.idle_pu is not None:
        trials = list(_trials(network, areas, place, twin, solver, origin))
    for area in (area for area in areas if area.buses.isdisjoint(found)):
        fixed = fixed_source and not (area.shares_upstream or area.supply.regulated)
        for trial in trials:
            bus, gap_pu = _first_gap(area, trial, trials[0], place, fixed)
            if bus:
                found[bus] = _sentence(network, area, bus, gap_pu, trial)
                break
    if any(trial.description == _LOADED for trial in trials):
        return replace(network, mismatches=found)
    note = (
        f"pandapower's runpp does not converge {'under a test load' if trials else 'without load'}"
        ", so it could not confirm that the lines and transformers were read as it reads them."
    )
    return replace(network, mismatches=found, notes=(*network.notes, note))


def _switches_between_levels(net: Net, twin: Twin, areas: list[Area]) -> dict[str, str]:
    """Return, by bus, a sentence for each area in which a closed switch joins different vn_kv.

    runpp keeps the per-unit voltage across such a switch, and a real one keeps the volts. No
    impedance could be right for both.
    """
    switches, kv = bus_switches(net), twin.kv
    found: dict[str, str] = {}
    for switch in switches[switches.closed & ~switches.one_level].itertuples():
        bus = twin.buses[switch.bus]
        if any(bus in area.buses and area.buses.isdisjoint(found) for area in areas):
            found[bus] = (
                f"Switch {switch.Index} joins bus {switch.bus} with a vn_kv of {kv[switch.bus]:g} "
                f"to bus {switch.element} with {kv[switch.element]:g}, so runpp takes it for a "
                "transformer. Give all buses that switches join the same vn_kv; a transformer's "
                "no-load voltage belongs in its vn_lv_kv."
            )
    return found


def _trials(
    network: Network,
    areas: list[Area],
    place: dict[str, int],
    twin: Twin,
    solver: Solver,
    origin: str,
) -> Iterator[_Trial]:
    """No load, balanced load, and unbalanced load if the net has any."""
    flow = TwinFlow(twin, list(place), origin)
    indices = np.array([bus_index(bus) for bus in place])
    base_volt = np.array([[network.bus_nominal_volt[bus]] for bus in place])

    def gap_pu(volts: np.ndarray, own_pu: pd.Series | pd.DataFrame) -> np.ndarray:
        return np.abs(volts) / base_volt - own_pu.loc[indices].to_numpy().reshape(len(place), -1)

    yield _Trial("runpp without load", gap_pu(flow.idle_volt, solver.idle_pu))

    rng, delta = np.random.default_rng(0), np.zeros(len(place), dtype=bool)
    s_va = np.zeros((len(place), 3), complex)
    for area in areas:
        own = sorted({place[customer.bus] for customer in area.customers})
        s_va[own] = rng.uniform(0.5, 1, (len(own), 1)) * (1 + 0.5j)
        delta[own] = area.supply.three_wire
    balanced_va = _sized(s_va, flow, areas, place)
    at = np.flatnonzero(s_va.any(axis=1))
    own_pu = solver.balanced_pu(indices[at].tolist(), balanced_va[at].sum(axis=1) / 1e6)
    if own_pu is not None:
        yield _Trial(_LOADED, gap_pu(flow.volts(balanced_va, delta), own_pu))

    uneven = [c for c in network.customers if twin.rows[c.key][0].startswith("asymmetric")]
    if not uneven:
        return
    for customer in uneven:  # households' demands spread about exponentially
        phases = np.isin(range(3), [terminal[0] for terminal in customer.terminals])
        s_va[place[customer.bus]] = rng.exponential(3 / phases.sum(), 3) * phases * (1 + 0.5j)
        delta[place[customer.bus]] |= customer.terminals[0][1] != NEUTRAL
    s_va = _sized(s_va, flow, areas, place)
    own_pu = solver.unbalanced_pu(indices[at].tolist(), s_va[at] / 1e6, delta[at])
    if own_pu is not None:
        yield _Trial("runpp_3ph under unbalanced load", gap_pu(flow.volts(s_va, delta), own_pu))


def _sized(
    s_va: np.ndarray, flow: TwinFlow, areas: list[Area], place: dict[str, int]
) -> np.ndarray:
    """The loading, scaled in each area to the trial's drop."""
    s_va, amps = s_va.copy(), np.conjugate(s_va / flow.idle_volt)
    drop_volt = flow.drop_volt(amps)
    for area in areas:
        at, supply = [place[bus] for bus in area.buses], area.supply
        own_volt = np.abs(drop_volt[at] - drop_volt[place[supply.bus]]).max()
        own_volt += np.abs(supply.z_ohm @ amps[at].sum(axis=0)).max()
        # An area of mere switches has no drop to go by.
        has_impedance = any(line.adjustable for line in area.lines)
        s_va[at] *= TRIAL_DROP_PU * supply.nominal_volt / own_volt if has_impedance else 0
    deepest_pu = np.abs(flow.drop_volt(np.conjugate(s_va / flow.idle_volt)) / flow.idle_volt).max()
    return s_va * DEEPEST_DROP_PU / max(deepest_pu, DEEPEST_DROP_PU)


def _first_gap(
    area: Area, trial: _Trial, idle: _Trial, place: dict[str, int], fixed_source: bool
) -> tuple[str, float]:
    """The bus where the area's voltages begin to differ, if they do, and the largest gap."""
    busbar = area.supply.bus
    gap_pu = trial.gap_pu[place[busbar]]
    if not fixed_source:  # only the sag in the area's own transformer counts
        sag_pu = trial.gap_pu - idle.gap_pu
        above = [sag_pu[place[draw.bus]].mean() for draw in area.supply.draws]
        gap_pu = sag_pu[place[busbar]] - (above[0] if above else 0)
    busbar_pu = float(np.abs(gap_pu).max())

    tree = spanning_tree([busbar], [(line.from_bus, line.to_bus) for line in area.lines])
    gaps = np.abs(trial.gap_pu[[place[bus] for bus in tree]] - trial.gap_pu[place[busbar]])
    sizes = dict(zip(tree, np.nan_to_num(gaps).max(axis=1), strict=True))
    bus = max(sizes, key=sizes.__getitem__)
    largest_pu = sizes[bus]
    if max(busbar_pu, largest_pu) <= TOLERANCE_PU:
        return "", 0.0
    if busbar_pu > largest_pu:  # a gap further down shows a little at the busbar too
        return busbar, busbar_pu
    while (link := tree[bus]) and sizes[link[0]] > largest_pu / 4:
        bus = link[0]
    return bus, largest_pu


def _sentence(network: Network, area: Area, bus: str, gap_pu: float, trial: _Trial) -> str:
    if bus == area.supply.bus:
        suspects = "the transformer or grid that feeds it"
    elif len(area.supplies) > 1:
        suspects = "the phase shifts of the transformers and grids that feed its area"
    else:
        names = [line.name for line in area.lines if bus in (line.from_bus, line.to_bus)]
        suspects = f"its vn_kv and what is connected there ({some(names)})"
    return (
        f"From bus {network.bus_names[bus]} on, the voltages of pandapower's {trial.description} "
        f"differ by up to {gap_pu * network.bus_nominal_volt[bus]:.2f} V from those of the net as "
        f"it was read here, so check {suspects} for a setting that is not supported."
    )
