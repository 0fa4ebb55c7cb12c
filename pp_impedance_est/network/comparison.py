"""Solves the network's tables and compares the voltages with those of the model's native tool."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .areas import Area, draw_key, split_into_areas
from .circuit import MAX_SWEEPS
from .grid import Grid
from .reduction import reduce_to_grid
from .tableau import Tableau
from .tables import Network, Supply, terminal_vector

# A difference is reported once it exceeds both tolerances.
TOLERANCE_SHARE = 0.02  # of the area's largest drop; estimates are rarely better than this
TOLERANCE_PU = 2e-4  # meters resolve no less than this
CONVERGED_PU = 2e-6  # far below the tolerance, so the iteration itself causes no mismatch

Powers = Mapping[str, np.ndarray]  # by customer key: complex VA, [loading, terminal]
Volts = Mapping[str, np.ndarray]  # by bus: phasors against the neutral, [loading, 3]


@dataclass(frozen=True, eq=False)
class Solved:
    """One area's power flow solution at a few test loadings."""

    grid: Grid
    volts: np.ndarray  # [bus, loading, 3]; NaN for absent phases, and if the flow collapses
    tool_volt: np.ndarray  # likewise; NaN where it is not given
    # False without the tool's busbar voltage, with supplies that cannot be solved, or with an area
    # below that was not.
    is_comparable: bool


def mismatches(
    network: Network, s_va: Powers, tool_volt: Volts, tool: str, leeway: float = 1.0
) -> dict[str, str]:
    """Return a message by bus for each area where our power flow disagrees with that of `tool`.

    `tool_volt` is that tool's solution at the powers `s_va`, NaN where it has no value. The bus is
    the nearest to the busbar whose voltage magnitude differs, or the busbar if our flow does not
    converge. `leeway` multiplies the tolerance. Areas without the tool's busbar voltage, or that we
    cannot solve exactly, are skipped. The result goes into `Network.mismatches`.
    """
    found = {}
    for solved in solved_areas(network, s_va, tool_volt):
        grid, nominal_volt = solved.grid, solved.grid.supply.nominal_volt
        if not solved.is_comparable:
            continue
        if np.isnan(solved.volts).all():
            found[grid.buses[0]] = (
                f"From bus {network.bus_names[grid.buses[0]]} on, the model as it was read "
                f"cannot carry a test load that it carries in {tool}."
            )
            continue
        theirs, ours = solved.tool_volt, solved.volts
        if grid.supply.three_wire:  # nothing fixes the voltage that all phases have in common
            theirs, ours = (
                volts - volts[0].mean(axis=1, keepdims=True) for volts in (theirs, ours)
            )
        theirs, ours = np.where(np.isnan(ours), np.nan, np.abs(theirs)), np.abs(ours)
        error_volt = np.fmax(np.abs(ours - theirs), 0).max(axis=(1, 2))  # fmax drops NaN
        drop_volt = np.fmax(np.abs(theirs - theirs[0]), 0).max()
        limit_volt = leeway * max(TOLERANCE_SHARE * drop_volt, TOLERANCE_PU * nominal_volt)
        if error_volt.max() > limit_volt:
            bus = grid.buses[int(np.argmax(error_volt > limit_volt))]  # the nearest to the busbar
            found[bus] = (
                f"From bus {network.bus_names[bus]} on, {tool} gives voltages that differ from "
                f"those of the model as it was read, by up to {error_volt.max():.3g} V under a "
                f"test load that drops {drop_volt:.3g} V."
            )
    return found


def solved_areas(
    network: Network, s_va: Powers, tool_volt: Volts, converged_pu: float = CONVERGED_PU
) -> Iterator[Solved]:
    """Yield each area's power flow, downstream areas first, since they load the ones above.

    Customers that `s_va` leaves out draw nothing. A busbar is held at `tool_volt` if it is listed
    there; otherwise the supply's source and impedance set its voltage. The other buses' entries are
    only the start of the iteration.
    """
    powers, inexact = dict(s_va), set()
    loadings = len(next(iter(s_va.values()), [0]))
    for area in reversed(split_into_areas(network)):
        grid = reduce_to_grid(area)
        held_volt = _given_busbar_volt(area.supply, tool_volt)
        unknown = np.full((loadings, 3), np.nan)
        given = np.array([tool_volt.get(bus, unknown) for bus in grid.buses])
        volts, amps = _solve_power_flow(area, grid, powers, held_volt, given, converged_pu)
        exact = area.solvable_supplies and not any(c.key in inexact for c in area.customers)
        for k, supply in grid.supplies.items():
            at_busbar = volts[grid.bus_index[supply.bus]]
            at_busbar = np.where(np.isnan(at_busbar), 0, at_busbar)
            supplied_va = (at_busbar + amps[k] @ supply.transformer_z_ohm.T) * amps[k].conj()
            for draw in supply.draws:
                drawn_va = draw.idle_va + supplied_va @ draw.share.T
                powers[draw_key(supply, draw.bus)] = drawn_va[:, list(draw.phases)]
        if not exact or np.isnan(volts).all():
            inexact |= {
                draw_key(supply, draw.bus) for supply in area.supplies for draw in supply.draws
            }
        yield Solved(grid, volts, given, exact and held_volt is not None)


def _given_busbar_volt(supply: Supply, volts: Volts) -> np.ndarray | None:
    """Return the phasors [loading, 3] that `volts` gives the busbar; None if a phase lacks them.

    Absent phases are zero, and a three-wire supply has its zero sequence removed.
    """
    if supply.bus not in volts or np.isnan(volts[supply.bus][:, list(supply.phases)]).any():
        return None
    held_volt = np.where([phase in supply.phases for phase in range(3)], volts[supply.bus], 0)
    return held_volt - held_volt.mean(axis=1, keepdims=True) if supply.three_wire else held_volt


def _solve_power_flow(
    area: Area,
    grid: Grid,
    powers: Powers,
    busbar_volt: np.ndarray | None,
    start_volt: np.ndarray,
    converged_pu: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve an area's constant-power flow, with the busbar held at `busbar_volt` unless None.

    Return the voltages [bus, loading, 3] and the currents [segment, loading, 3]. The voltages are
    NaN for absent phases, and everywhere if the flow does not converge. `start_volt` is a
    guess of them, with NaN where there is none.
    """
    loadings = start_volt.shape[1]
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
    volts = start_volt.transpose(0, 2, 1)
    volts = np.where(np.isnan(volts), drive[-3:], volts) * live
    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            drive[:-3] = np.conjugate(s_va / np.einsum("mp,mpl->ml", vectors, volts[port_bus]))
            before, (volts, amps) = volts, (values.reshape(shape)[:, :3] for values in solve(drive))
            if held_volt is not None:  # raise the source by the drop in the supply
                drive[-3:] += held_volt - volts[0]
                volts = volts + (held_volt - volts[0]) * live
            change_pu = np.abs(volts - before).max() / grid.supply.nominal_volt
            if not change_pu > converged_pu:
                break
    volts = np.where(live & (change_pu <= converged_pu), volts, np.nan)
    return volts.transpose(0, 2, 1), amps.transpose(0, 2, 1)
