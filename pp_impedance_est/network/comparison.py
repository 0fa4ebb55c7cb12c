"""The voltages that the tables give, and where a model's own tool gives others."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .areas import Area, draw_key, split
from .circuit import MAX_SWEEPS
from .grid import Grid
from .reduction import reduce
from .tableau import Tableau
from .tables import Network, Supply, terminal_vector

# A difference matters once it is both of these. Estimates are rarely better than the first, and
# meters resolve no less than the second.
MATTERS_SHARE = 0.02  # of the area's largest drop
MATTERS_PU = 2e-4
SETTLED_PU = 1e-8

Powers = Mapping[str, np.ndarray]  # by customer key: complex VA, [loading, terminal]
Volts = Mapping[str, np.ndarray]  # by bus: phasors against the neutral, [loading, 3]


@dataclass(frozen=True, eq=False)
class Solved:
    grid: Grid
    volts: np.ndarray  # [bus, loading, 3]; NaN for absent phases, and if the flow collapses
    exact: bool  # False with supplies that cannot be solved, or an area below that was not


def mismatches(
    network: Network, s_va: Powers, tool_volt: Volts, tool: str, leeway: float = 1.0
) -> dict[str, str]:
    """For `Network.mismatches`: where the drops from the busbars differ from the tool's.

    `tool_volt` is the tool's solution at the powers `s_va`, NaN where it has no value.
    `leeway` multiplies the difference that is let pass.
    """
    found = {}
    for solved in solved_areas(network, s_va, tool_volt):
        grid, nominal_volt = solved.grid, solved.grid.supply.nominal_volt
        if not solved.exact or _held_volt(grid.supply, tool_volt) is None:
            continue
        if np.isnan(solved.volts).all():
            found[grid.buses[0]] = (
                f"From bus {network.bus_names[grid.buses[0]]} on, the model as it was read "
                f"cannot carry a test load that it carries in {tool}."
            )
            continue
        unknown = np.full(solved.volts.shape[1:], np.nan)
        theirs = np.array([tool_volt.get(bus, unknown) for bus in grid.buses])
        ours = solved.volts
        if grid.supply.three_wire:  # nothing fixes the voltage that all phases have in common
            theirs, ours = (own - own[0].mean(axis=1, keepdims=True) for own in (theirs, ours))
        theirs, ours = np.where(np.isnan(ours), np.nan, np.abs(theirs)), np.abs(ours)
        error_volt = np.fmax(np.abs(ours - theirs), 0).max(axis=(1, 2))  # fmax drops NaN
        drop_volt = np.fmax(np.abs(theirs - theirs[0]), 0).max()
        limit_volt = leeway * max(MATTERS_SHARE * drop_volt, MATTERS_PU * nominal_volt)
        if error_volt.max() > limit_volt:
            bus = grid.buses[int(np.argmax(error_volt > limit_volt))]  # the nearest to the busbar
            found[bus] = (
                f"From bus {network.bus_names[bus]} on, {tool} gives voltages that differ from "
                f"those of the model as it was read, by up to {error_volt.max():.3g} V under a "
                f"test load that drops {drop_volt:.3g} V."
            )
    return found


def solved_areas(network: Network, s_va: Powers, busbar_volt: Volts) -> Iterator[Solved]:
    """From the bottom up, since an area is a customer of the one above it.

    Customers that `s_va` leaves out draw nothing. A busbar is held at `busbar_volt` if that has
    it; otherwise the supply's own source and impedance set it.
    """
    powers, inexact = dict(s_va), set()
    loadings = len(next(iter(s_va.values()), [0]))
    for area in reversed(split(network)):
        grid = reduce(area)
        volts, amps = _flow(area, grid, powers, _held_volt(area.supply, busbar_volt), loadings)
        exact = area.solvable_supplies and not any(c.key in inexact for c in area.customers)
        for k, supply in grid.supplies.items():
            at_busbar = volts[grid.bus_index[supply.bus]]
            at_busbar = np.where(np.isnan(at_busbar), 0, at_busbar)
            own_va = (at_busbar + amps[k] @ supply.transformer_z_ohm.T) * amps[k].conj()
            for draw in supply.draws:
                drawn_va = draw.idle_va + own_va @ draw.share.T
                powers[draw_key(supply, draw.bus)] = drawn_va[:, list(draw.phases)]
        if not exact or np.isnan(volts).all():
            inexact |= {draw_key(own, draw.bus) for own in area.supplies for draw in own.draws}
        yield Solved(grid, volts, exact)


def _held_volt(supply: Supply, volts: Volts) -> np.ndarray | None:
    """A busbar's given voltages, if all its phases have them."""
    if supply.bus not in volts or np.isnan(volts[supply.bus][:, list(supply.phases)]).any():
        return None
    own = np.where([phase in supply.phases for phase in range(3)], volts[supply.bus], 0)
    return own - own.mean(axis=1, keepdims=True) if supply.three_wire else own


def _flow(
    area: Area, grid: Grid, powers: Powers, busbar_volt: np.ndarray | None, loadings: int
) -> tuple[np.ndarray, np.ndarray]:
    """Voltages [bus, loading, 3] and currents [segment, loading, 3] at constant power."""
    drawing = [customer for customer in area.customers if customer.key in powers]
    port_bus = np.array([grid.bus_index[c.bus] for c in drawing for _ in c.terminals], dtype=int)
    vectors = np.array([terminal_vector(t) for c in drawing for t in c.terminals]).reshape(-1, 3)
    s_va = np.vstack([np.zeros((0, loadings)), *(powers[c.key].T for c in drawing)])
    tableau = Tableau(grid, port_bus, vectors)
    solve, shape = tableau.solver(grid.z_ohm), (-1, grid.conductors, loadings)
    live = tableau.live[1].reshape(-1, grid.conductors, 1)[:, :3]

    drive = np.zeros((len(s_va) + 3, loadings), complex)
    drive[-3:] = grid.supply.v_volt[:, None]
    held_volt = None if busbar_volt is None else busbar_volt.T
    if held_volt is not None:
        drive[-3:] = held_volt
    volts = np.broadcast_to(drive[-3:], (len(grid.buses), 3, loadings))
    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            drive[:-3] = np.conjugate(s_va / np.einsum("mp,mpl->ml", vectors, volts[port_bus]))
            before, (volts, amps) = volts, (own.reshape(shape)[:, :3] for own in solve(drive))
            if held_volt is not None:  # the source makes up for its own drop
                drive[-3:] += held_volt - volts[0]
                volts = volts + (held_volt - volts[0]) * live
            change_pu = np.abs(volts - before).max() / grid.supply.nominal_volt
            if not change_pu > SETTLED_PU:
                break
    volts = np.where(live & (change_pu <= SETTLED_PU), volts, np.nan)
    return volts.transpose(0, 2, 1), amps.transpose(0, 2, 1)
