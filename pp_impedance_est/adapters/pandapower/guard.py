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

from ...errors import InputError, list_names
from ...network.areas import Area, split_into_areas
from ...network.tables import NEUTRAL, Network
from ...network.topology import spanning_tree
from ..opendss.engine import build_matrices, compile_commands, node_index, node_volts
from ..opendss.script import from_text
from .elements import Net
from .script import Twin, bus_index
from .solver import Solver
from .switches import bus_switches

# The test load's drop in each area: that of a feeder at a busy hour, so that a difference shows at
# the size that it has in real readings.
TRIAL_DROP_PU = 0.03
# Through all voltage levels together, so that both tools converge.
MAX_TOTAL_DROP_PU = 0.08
# A larger gap would move the impedances by over one percent.
TOLERANCE_PU = 0.01 * TRIAL_DROP_PU
_LOADED = "runpp under load"
_TO_DELTA = np.eye(3) - np.roll(np.eye(3), 1, axis=1)  # phase voltages to ab, bc and ca


class TwinFlow:
    """A power flow on the OpenDSS twin's nodal equations, with sources as stiff as pandapower's.

    All arrays are [bus, phase].
    """

    def __init__(self, twin: Twin, buses: list[str], origin: str) -> None:
        """Compile the net's OpenDSS copy, solve it without load and factorise its admittances."""
        engine = compile_commands(
            from_text("\n".join(twin.network + twin.stiffening), origin), origin
        )
        build_matrices(engine, origin)
        engine("Set Tolerance=1e-10\nSolve")
        index = node_index(engine)
        self._nodes = np.array([[index[bus, node] for node in (1, 2, 3)] for bus in buses])
        self._system = splu(sparse.csc_matrix(engine.YMatrix.getYsparse()))
        self.idle_volt = node_volts(engine)[self._nodes]

    def drop_volt(self, amps: np.ndarray) -> np.ndarray:
        """Return the complex voltage drops Z I [bus, phase] for the currents drawn [bus, phase]."""
        drawn = np.zeros(self._system.shape[0], complex)
        drawn[self._nodes] = amps
        return self._system.solve(drawn)[self._nodes]

    def volts(self, s_va: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """Solve a power flow; return the complex voltages [bus, phase] for the loads `s_va`.

        It makes 15 iterations of V = V0 - Z conj(S / V), with no test of convergence. The loads
        [bus, phase] have constant power, and are line to line at the buses that `delta` marks.
        """
        volts = self.idle_volt
        for _ in range(15):  # each gains a digit at these drops
            across = np.where(delta[:, None], volts @ _TO_DELTA.T, volts)
            amps = np.conjugate(s_va / across)
            amps[delta] = amps[delta] @ _TO_DELTA
            volts = self.idle_volt - self.drop_volt(amps)
        return volts


@dataclass(frozen=True, eq=False)
class _Trial:
    """The voltage differences between the OpenDSS twin and pandapower under one test loading."""

    description: str
    gap_pu: np.ndarray  # [bus, phase]: the twin's voltage less pandapower's


def with_mismatches(
    network: Network, twin: Twin, solver: Solver, origin: str, fixed_source: bool
) -> Network:
    """Compare pandapower's voltages with those of the net's OpenDSS copy, under test loads.

    Return the network with a message in `mismatches` for each feeding area that differs or has a
    closed switch between different vn_kv, and with a note if runpp does not converge. Raises
    InputError if every area has such a switch. Only areas with lines and customers count.

    A supply bus's no-load voltage is compared only with `fixed_source`, and then not if it is
    regulated or shares the grid above with other areas.
    """
    areas = [area for area in split_into_areas(network) if area.lines and area.customers]
    if not areas:
        return network
    bus_row = {bus: k for k, bus in enumerate(network.bus_names)}
    found = _switches_between_levels(solver.net, twin, areas)
    if len(found) == len(areas):
        raise InputError(*(f"{origin}: {fault}" for fault in found.values()))
    trials = []
    if solver.idle_pu is not None:
        trials = list(_trials(network, areas, bus_row, twin, solver, origin))
    for area in (area for area in areas if area.buses.isdisjoint(found)):
        fixed = fixed_source and not (area.shares_upstream or area.supply.regulated)
        for trial in trials:
            bus, gap_pu = _first_gap(area, trial, trials[0], bus_row, fixed)
            if bus:
                found[bus] = _mismatch_message(network, area, bus, gap_pu, trial)
                break
    if any(trial.description == _LOADED for trial in trials):
        return replace(network, mismatches=found)
    note = (
        f"pandapower's runpp does not converge {'under a test load' if trials else 'without load'}"
        ", so it could not confirm that the lines and transformers were read as it reads them."
    )
    return replace(network, mismatches=found, notes=(*network.notes, note))


def _switches_between_levels(net: Net, twin: Twin, areas: list[Area]) -> dict[str, str]:
    """Return, by bus, an error message for closed switches that join buses of different vn_kv.

    There is at most one for each of `areas`. runpp keeps the per-unit voltage across such a switch,
    and a real one keeps the volts. No impedance could be right for both.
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
    bus_row: dict[str, int],
    twin: Twin,
    solver: Solver,
    origin: str,
) -> Iterator[_Trial]:
    """Solve test loadings in pandapower and the net's OpenDSS copy; yield the differences.

    Each result has the voltage differences in per unit [bus, phase]. The loadings are none,
    balanced and, if the net has asymmetric customers, unbalanced. One that pandapower cannot solve
    is left out. `bus_row` gives each bus's row in the arrays.
    """
    flow = TwinFlow(twin, list(bus_row), origin)
    indices = np.array([bus_index(bus) for bus in bus_row])
    base_volt = np.array([[network.bus_nominal_volt[bus]] for bus in bus_row])

    def gap_pu(volts: np.ndarray, pandapower_pu: pd.Series | pd.DataFrame) -> np.ndarray:
        """Return the magnitudes of `volts` in per unit, minus pandapower's [bus, phase]."""
        return np.abs(volts) / base_volt - pandapower_pu.loc[indices].to_numpy().reshape(
            len(bus_row), -1
        )

    yield _Trial("runpp without load", gap_pu(flow.idle_volt, solver.idle_pu))

    rng, delta = np.random.default_rng(0), np.zeros(len(bus_row), dtype=bool)
    s_va = np.zeros((len(bus_row), 3), complex)
    for area in areas:
        loaded = sorted({bus_row[customer.bus] for customer in area.customers})
        # Half as much Q as P, so that X is tested as well as R.
        s_va[loaded] = rng.uniform(0.5, 1, (len(loaded), 1)) * (1 + 0.5j)
        delta[loaded] = area.supply.three_wire
    balanced_va = _scale_to_trial_drop(s_va, flow, areas, bus_row)
    at = np.flatnonzero(s_va.any(axis=1))
    pandapower_pu = solver.balanced_pu(indices[at].tolist(), balanced_va[at].sum(axis=1) / 1e6)
    if pandapower_pu is not None:
        yield _Trial(_LOADED, gap_pu(flow.volts(balanced_va, delta), pandapower_pu))

    uneven = [c for c in network.customers if twin.rows[c.key][0].startswith("asymmetric")]
    if not uneven:
        return
    for customer in uneven:  # households' demands are about exponentially distributed
        phases = np.isin(range(3), [terminal[0] for terminal in customer.terminals])
        s_va[bus_row[customer.bus]] = rng.exponential(3 / phases.sum(), 3) * phases * (1 + 0.5j)
        delta[bus_row[customer.bus]] |= customer.terminals[0][1] != NEUTRAL
    s_va = _scale_to_trial_drop(s_va, flow, areas, bus_row)
    pandapower_pu = solver.unbalanced_pu(indices[at].tolist(), s_va[at] / 1e6, delta[at])
    if pandapower_pu is not None:
        yield _Trial(
            "runpp_3ph under unbalanced load", gap_pu(flow.volts(s_va, delta), pandapower_pu)
        )


def _scale_to_trial_drop(
    s_va: np.ndarray, flow: TwinFlow, areas: list[Area], bus_row: dict[str, int]
) -> np.ndarray:
    """Return test loads [bus, phase] scaled for a largest voltage drop of 3% in each area.

    All are then lowered if the drop through all voltage levels would exceed 8%. An area with no
    line to estimate gets no load.
    """
    s_va, amps = s_va.copy(), np.conjugate(s_va / flow.idle_volt)
    drop_volt = flow.drop_volt(amps)
    for area in areas:
        at, supply = [bus_row[bus] for bus in area.buses], area.supply
        area_drop_volt = np.abs(drop_volt[at] - drop_volt[bus_row[supply.bus]]).max()
        area_drop_volt += np.abs(supply.z_ohm @ amps[at].sum(axis=0)).max()
        # An area of mere switches has no drop to go by.
        has_impedance = any(line.adjustable for line in area.lines)
        s_va[at] *= TRIAL_DROP_PU * supply.nominal_volt / area_drop_volt if has_impedance else 0
    deepest_pu = np.abs(flow.drop_volt(np.conjugate(s_va / flow.idle_volt)) / flow.idle_volt).max()
    return s_va * MAX_TOTAL_DROP_PU / max(deepest_pu, MAX_TOTAL_DROP_PU)


def _first_gap(
    area: Area, trial: _Trial, idle: _Trial, bus_row: dict[str, int], fixed_source: bool
) -> tuple[str, float]:
    """Return the bus from which pandapower's and OpenDSS's voltages differ, and by how many pu.

    Under the test loading `trial`, it takes the difference at the area's supply bus and the largest
    that arises beyond it, and returns the greater. For the latter, the bus is the first on the way
    there from which over a quarter of it shows. Return ("", 0.0) if both are within `TOLERANCE_PU`.

    Without `fixed_source`, only the drop in the feeding transformer counts at the supply bus;
    `idle`, the no-load trial, is subtracted for that.
    """
    busbar = area.supply.bus
    gap_pu = trial.gap_pu[bus_row[busbar]]
    if not fixed_source:  # only the sag in the area's transformer counts
        sag_pu = trial.gap_pu - idle.gap_pu
        above = [sag_pu[bus_row[draw.bus]].mean() for draw in area.supply.draws]
        gap_pu = sag_pu[bus_row[busbar]] - (above[0] if above else 0)
    busbar_pu = float(np.abs(gap_pu).max())

    tree = spanning_tree([busbar], [(line.from_bus, line.to_bus) for line in area.lines])
    gaps = np.abs(trial.gap_pu[[bus_row[bus] for bus in tree]] - trial.gap_pu[bus_row[busbar]])
    sizes = dict(zip(tree, np.nan_to_num(gaps).max(axis=1), strict=True))
    bus = max(sizes, key=sizes.__getitem__)
    largest_pu = sizes[bus]
    if max(busbar_pu, largest_pu) <= TOLERANCE_PU:
        return "", 0.0
    if busbar_pu > largest_pu:  # a gap further down shows a little at the busbar too
        return busbar, busbar_pu
    # Climb towards the busbar for as long as a good part of the gap is already there.
    while (link := tree[bus]) and sizes[link[0]] > largest_pu / 4:
        bus = link[0]
    return bus, largest_pu


def _mismatch_message(network: Network, area: Area, bus: str, gap_pu: float, trial: _Trial) -> str:
    """Return the user's message that the net as read differs from pandapower from `bus` on.

    It gives the voltage difference in volts, and names the elements to check.
    """
    if bus == area.supply.bus:
        suspects = "the transformer or grid that feeds it"
    elif len(area.supplies) > 1:
        suspects = "the phase shifts of the transformers and grids that feed its area"
    else:
        names = [line.name for line in area.lines if bus in (line.from_bus, line.to_bus)]
        suspects = f"its vn_kv and what is connected there ({list_names(names)})"
    return (
        f"From bus {network.bus_names[bus]} on, the voltages of pandapower's {trial.description} "
        f"differ by up to {gap_pu * network.bus_nominal_volt[bus]:.2f} V from those of the net as "
        f"it was read here, so check {suspects} for a setting that is not supported."
    )
