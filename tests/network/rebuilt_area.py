"""A reduced area as an OpenDSS circuit, so that OpenDSS can judge our power flow."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import count, product

import numpy as np
from scipy.linalg import block_diag

from pp_impedance_est.adapters.opendss.engine import new_engine
from pp_impedance_est.adapters.opendss.flow import Flow
from pp_impedance_est.adapters.opendss.script import full_matrix
from pp_impedance_est.adapters.opendss.wiring import Wiring
from pp_impedance_est.network.grid import Grid
from pp_impedance_est.network.neutrals import conductor_ohm
from pp_impedance_est.network.tables import NEUTRAL

STIFF_OHM = 1e-7
LOOP_TO_CONDUCTOR_AMP = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [-1, -1, -1, 1.0]])


def grid_volts(grid, ports, s_va):
    """OpenDSS's voltages at the ports, a row per step. A fourth conductor is node 4."""
    engine, buses = new_engine(), [f"b{bus}" for bus in range(len(grid.buses))]
    engine("New Circuit.area\nDisable Vsource.source")
    source_volt = [
        supply.v_volt[phase] for supply in grid.supplies.values() for phase in supply.phases
    ]
    commands = [
        f"New Vsource.v{k} phases=1 bus1=source.{k + 1} basekv={abs(volt) / 1000}"
        f" angle={np.angle(volt, True)} z1=[{STIFF_OHM} 0] z0=[{STIFF_OHM} 0]"
        for k, volt in enumerate(source_volt)
    ]
    commands += _lines(grid, buses)
    commands += _shunts(grid, 2 * np.pi * engine.Solution.Frequency(), buses)
    engine("\n".join(commands))
    wiring = Wiring(node={(bus, NEUTRAL): 4 for bus in buses if grid.conductors == 4})
    renamed = [(buses[grid.bus_index[bus]], terminal) for bus, terminal in ports]
    flow = Flow(engine, wiring, renamed, s_va.shape[1])
    return np.array([flow.solve(s) for s in s_va])


def _lines(grid: Grid, buses: list[str]) -> Iterator[str]:
    width = grid.conductors
    whole_ohm = grid.whole_ohm(grid.z_ohm) + STIFF_OHM * np.eye(width)
    whole_ohm = whole_ohm if width == 3 else conductor_ohm(whole_ohm)
    live = [[*segment.phases, *range(3, width)] for segment in grid.segments]
    live_ohm = [z[on][:, on] for z, on in zip(whole_ohm, live, strict=True)]
    ends = [_nodes(buses[s.to_bus], on) for s, on in zip(grid.segments, live, strict=True)]
    for k, segment in enumerate(grid.segments):
        if segment.from_bus >= 0:
            start = _nodes(buses[segment.from_bus], live[k])
            yield _line(f"s{k}", start, ends[k], live_ohm[k])

    conductors = [(k, p) for k in grid.supplies for p in live[k]]
    numbers = count()
    source = _nodes("source", [-1 if p == NEUTRAL else next(numbers) for _, p in conductors])
    if len(grid.supplies) == 1:
        yield _line("supply", source, ends[0], live_ohm[0])
        return
    # Supplies are coupled, so they are one line, from whose end a link goes to each busbar.
    coupled_ohm, hub = block_diag(*(live_ohm[k] for k in grid.supplies)), "hub"
    for (row, (k, p)), (column, (j, q)) in product(enumerate(conductors), repeat=2):
        if j != k and NEUTRAL not in (p, q):
            coupled_ohm[row, column] = grid.supplies[k].mutual_ohm[grid.supplies[j].bus][p, q]
    yield _line("supply", source, _nodes(hub, range(len(conductors))), coupled_ohm)
    for k in grid.supplies:
        start = _nodes(hub, [row for row, conductor in enumerate(conductors) if conductor[0] == k])
        yield _line(f"s{k}", start, ends[k], STIFF_OHM * np.eye(len(live[k])))


def _shunts(grid: Grid, omega: float, buses: list[str]) -> Iterator[str]:
    shunts = grid.shunt_siemens
    if grid.conductors == 4:
        shunts = LOOP_TO_CONDUCTOR_AMP @ shunts @ LOOP_TO_CONDUCTOR_AMP.T
    for k in np.flatnonzero(shunts.any(axis=(1, 2))).tolist():
        bus, on = buses[k], np.flatnonzero(shunts[k].diagonal()).tolist()
        y_siemens = (shunts[k] + shunts[k].T)[on][:, on] / 2
        if y_siemens.imag.any():
            yield (
                f"New Capacitor.{bus} phases={len(on)} bus1={_nodes(bus, on)}"
                f" cmatrix={full_matrix(y_siemens.imag / omega * 1e6)}"
            )
        for p, siemens in zip(on, y_siemens.real.sum(axis=1), strict=True):
            if siemens > 1e-9:
                yield f"New Reactor.{bus}_{p} phases=1 bus1={bus}.{p + 1} r={1 / siemens} x=0"


def _nodes(bus: str, conductors: Iterable[int]) -> str:
    return bus + "".join(f".{conductor + 1}" for conductor in conductors)


def _line(name: str, start: str, end: str, z_ohm: np.ndarray) -> str:
    return (
        f"New Line.{name} phases={len(z_ohm)} bus1={start} bus2={end}"
        f" rmatrix={full_matrix(z_ohm.real)} xmatrix={full_matrix(z_ohm.imag)}"
        f" cmatrix={full_matrix(0 * z_ohm.real)}"
    )
