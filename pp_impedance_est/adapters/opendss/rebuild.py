"""A reduced area as an OpenDSS circuit, so that OpenDSS can judge our own power flow."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from itertools import count, product

import numpy as np
from scipy.linalg import block_diag

from ...network.grid import Grid
from ...network.neutrals import conductor_ohm, conductor_siemens
from ...network.tables import NEUTRAL
from .engine import Engine, new_engine
from .script import full_matrix
from .system import set_enabled

STIFF_OHM = 1e-7
MOST_SPENT_ELEMENTS = 150  # more of them slow the solves down by more than a Clear costs


class _Scratch(threading.local):
    """This thread's engine for rebuilt areas.

    Making or clearing an engine takes longer than solving a small area, so the last area's
    elements are only disabled, and the next one's get other names.
    """

    engine: Engine = None
    disabled = 0

    def emptied(self) -> tuple[Engine, str]:
        """The engine with nothing in service, and a prefix that no name in it has."""
        if self.engine is None:
            self.engine = new_engine()
        engine = self.engine
        if not engine.Basic.NumCircuits() or engine.Circuit.NumCktElements() > MOST_SPENT_ELEMENTS:
            engine("Clear\nNew Circuit.scratch")
            self.disabled = 0
        names = engine.Circuit.AllElementNames()
        set_enabled(engine, names[self.disabled :], False)
        self.disabled = len(names)
        return engine, f"a{len(names)}"


_scratch = _Scratch()


def rebuilt(grid: Grid, z_ohm: np.ndarray) -> tuple[Engine, list[str]]:
    """An engine that holds the grid until this thread's next call, and its buses' names there.

    It has a voltage source for each phase of each supply. A fourth conductor is node 4.
    """
    engine, prefix = _scratch.emptied()
    buses = [f"{prefix}b{bus}" for bus in range(len(grid.buses))]
    source_volt = [own.v_volt[phase] for own in grid.supplies.values() for phase in own.phases]
    commands = [
        f"New Vsource.{prefix}v{k} phases=1 bus1={prefix}source.{k + 1} basekv={abs(volt) / 1000}"
        f" angle={np.angle(volt, True)} z1=[{STIFF_OHM} 0] z0=[{STIFF_OHM} 0]"
        for k, volt in enumerate(source_volt)
    ]
    commands += _lines(grid, z_ohm, prefix, buses)
    commands += _shunts(grid, 2 * np.pi * engine.Solution.Frequency(), buses)
    engine("\n".join(commands))
    return engine, buses


def _lines(grid: Grid, z_ohm: np.ndarray, prefix: str, buses: list[str]) -> Iterator[str]:
    width = grid.conductors
    whole_ohm = grid.whole_ohm(z_ohm) + STIFF_OHM * np.eye(width)
    whole_ohm = whole_ohm if width == 3 else conductor_ohm(whole_ohm)
    live = [[*segment.phases, *range(3, width)] for segment in grid.segments]
    own_ohm = [z[on][:, on] for z, on in zip(whole_ohm, live, strict=True)]
    ends = [_nodes(buses[s.to_bus], on) for s, on in zip(grid.segments, live, strict=True)]
    for k, segment in enumerate(grid.segments):
        if segment.from_bus >= 0:
            start = _nodes(buses[segment.from_bus], live[k])
            yield _line(f"{prefix}s{k}", start, ends[k], own_ohm[k])

    conductors = [(k, p) for k in grid.supplies for p in live[k]]
    numbers = count()
    source = _nodes(
        f"{prefix}source", [-1 if p == NEUTRAL else next(numbers) for _, p in conductors]
    )
    if len(grid.supplies) == 1:
        yield _line(f"{prefix}supply", source, ends[0], own_ohm[0])
        return
    # Supplies are coupled, so they are one line, from whose end a link goes to each busbar.
    coupled_ohm, hub = block_diag(*(own_ohm[k] for k in grid.supplies)), f"{prefix}hub"
    for (row, (k, p)), (column, (j, q)) in product(enumerate(conductors), repeat=2):
        if j != k and NEUTRAL not in (p, q):
            coupled_ohm[row, column] = grid.supplies[k].mutual_ohm[grid.supplies[j].bus][p, q]
    yield _line(f"{prefix}supply", source, _nodes(hub, range(len(conductors))), coupled_ohm)
    for k in grid.supplies:
        start = _nodes(hub, [row for row, own in enumerate(conductors) if own[0] == k])
        yield _line(f"{prefix}s{k}", start, ends[k], STIFF_OHM * np.eye(len(live[k])))


def _shunts(grid: Grid, omega: float, buses: list[str]) -> Iterator[str]:
    shunts = grid.shunt_siemens if grid.conductors == 3 else conductor_siemens(grid.shunt_siemens)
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
