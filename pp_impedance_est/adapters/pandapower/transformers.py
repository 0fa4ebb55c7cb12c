"""Adds transformers and series impedances to the twin, fitted to pandapower's admittances.

Taps, tap tables, `parallel` and the transformer model are all in those admittances already.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .elements import BRANCH_ENDS, Net, Row, connected_ends
from .script import Twin, impedance_text
from .solver import Solver, vector_groups

# No transformer that is built to feed a neutral has a larger Z0 / Z1.
MAX_Z0_OVER_Z1 = 20.0
# A zero-sequence term that changes a transformer's impedance by less than this share changes the
# drop in it as little, and is not worth an element.
NEGLIGIBLE_SHARE = 1e-3
FIRST_STAR_NODE = 4  # Nodes 1 to 3 are the phases.


def add_transformers(net: Net, twin: Twin, solver: Solver, energised: set[int]) -> None:
    """Add a pandapower net's energised transformers and impedances to its OpenDSS script.

    `twin` is that script. A transformer that is connected at one end only becomes a shunt, for its
    magnetising current.
    """
    groups = vector_groups(net.trafo)
    for table in ("trafo", "trafo3w", "impedance"):
        connected = connected_ends(net, table)
        for index, values in solver.net[table].iterrows():
            row, ends = (table, index), np.flatnonzero(connected.loc[index].to_numpy())
            buses = [int(values[BRANCH_ENDS[table][end]]) for end in ends]
            if buses[0] not in energised:
                continue
            y_pu = _kron_reduce(solver.admittance_pu(table, index), ends)
            kv = np.array([twin.kv[bus] for bus in buses])
            to_siemens = net.sn_mva / np.outer(kv, kv)
            y_siemens = y_pu * to_siemens
            if len(ends) == 1:
                if table != "impedance":  # it is still magnetised
                    twin.add_shunt(row, buses[0], y_siemens[0, 0], "idle_")
            elif table == "impedance" and kv[0] == kv[1]:
                _add_impedance(twin, row, buses, y_siemens)
            elif table == "trafo":
                zero_pu = solver.zero_sequence_pu(index)
                zero = None if zero_pu is None else zero_pu * to_siemens
                clock = _clock(values.shift_degree)
                _add_two_windings(twin, row, buses, y_siemens, zero, clock, groups[index])
            else:
                shifts = np.array([0, *(values.get(f"shift_{s}_degree", 0) for s in ("mv", "lv"))])
                clocks = [_clock(shifts[end] - shifts[ends[0]]) for end in ends[1:]]
                delta = all(clock % 2 for clock in clocks)
                _add_windings(twin, row, buses, y_siemens, clocks, delta)


def _clock(shift_degree: float) -> int:
    """Return a transformer's phase shift as its clock number, 0 to 11, in steps of 30°."""
    return round(shift_degree / 30) % 12


def _kron_reduce(y: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return an admittance matrix reduced to the nodes `ends` by Kron's reduction.

    No current enters at the other nodes.
    """
    rest = np.setdiff1d(range(len(y)), ends)
    inner = np.linalg.solve(y[np.ix_(rest, rest)], y[np.ix_(rest, ends)])
    return y[np.ix_(ends, ends)] - y[np.ix_(ends, rest)] @ inner


def _add_impedance(twin: Twin, row: Row, buses: Sequence[int], y_siemens: np.ndarray) -> None:
    """Add a pi section with this 2 x 2 nodal admittance to the OpenDSS script `twin`.

    It is a series reactor between the two `buses` and a shunt at each, for the net's element `row`.
    """
    one, other = (twin.buses[bus] for bus in buses)
    if one != other:
        twin.add(
            "Reactor", row, f"bus1={one} bus2={other} z={impedance_text(-1 / y_siemens[1, 0])}"
        )
    for part, bus, shunt_siemens in zip(
        ("from_", "to_"), buses, y_siemens.sum(axis=1), strict=True
    ):
        twin.add_shunt(row, bus, shunt_siemens, part)


def _add_two_windings(
    twin: Twin,
    row: Row,
    buses: Sequence[int],
    y_siemens: np.ndarray,
    zero_siemens: np.ndarray | None,
    clock: int,
    group: str,
) -> None:
    """Add a two-winding transformer to the OpenDSS script `twin`, from its nodal admittances.

    `y_siemens` and `zero_siemens` are 2 x 2, for the positive and the zero sequence. A reactor of
    (Z0 - Z1) / 3 from the secondary's wye point to earth gives Z0, and a YNyn also gets
    zero-sequence shunts. Z0 = Z1 if `zero_siemens` is None or, except for a YNyn, gives over 20 Z1.
    `clock` and `group` make up the vector group.
    """
    passes_zero = group == "ynyn" and zero_siemens is not None
    delta = not passes_zero and (clock % 2 == 1 or group.startswith(("dy", "dz", "yz")))
    z1_ohm = 1 / y_siemens[1, 1]
    z0_ohm, star_node = z1_ohm, 0
    if zero_siemens is not None and passes_zero:
        ratio = abs(y_siemens[1, 0] * z1_ohm)
        z0_ohm = -ratio / zero_siemens[1, 0]
        shunts = zero_siemens.diagonal() - np.array([ratio**2, 1]) / z0_ohm
        for part, bus, shunt, referred in zip(
            ("hv_", "lv_"), buses, shunts, (ratio, 1), strict=True
        ):
            if abs(shunt * z0_ohm) > NEGLIGIBLE_SHARE * referred**2:
                twin.add(
                    "Reactor",
                    row,
                    f"bus1={twin.buses[bus]} {_zero_sequence_reactor(1 / shunt)}",
                    part,
                )
    elif zero_siemens is not None and abs(zero_siemens[1, 1] * z1_ohm) > 1 / MAX_Z0_OVER_Z1:
        z0_ohm = 1 / zero_siemens[1, 1]
    if abs(z0_ohm / z1_ohm - 1) > NEGLIGIBLE_SHARE:
        busbar = twin.buses[buses[1]]
        part = f"star_{busbar}_"
        star_node = FIRST_STAR_NODE + sum(key.startswith(f"reactor.{part}") for key in twin.rows)
        earthing = f"phases=1 bus1={busbar}.{star_node} z={impedance_text((z0_ohm - z1_ohm) / 3)}"
        twin.add("Reactor", row, earthing, part)
    _add_windings(twin, row, buses, y_siemens, [clock], delta, star_node)


def _zero_sequence_reactor(z0_ohm: complex) -> str:
    """Return the OpenDSS properties of a reactor with this Z0 that blocks the other sequences.

    They are matrices, since OpenDSS's `z1` and `z0` are too rough.
    """
    # A million times Z0 blocks the other sequences, and leaves Z0 enough digits.
    z_ohm = z0_ohm / 3 + 1e6 * abs(z0_ohm) * (np.eye(3) - 1 / 3)
    r, x = (" | ".join(" ".join(map(str, row)) for row in m) for m in (z_ohm.real, z_ohm.imag))
    return f"phases=3 rmatrix=[{r}] xmatrix=[{x}]"


def _add_windings(
    twin: Twin,
    row: Row,
    buses: Sequence[int],
    y_siemens: np.ndarray,
    clocks: Sequence[int],
    delta: bool,
    star_node: int = 0,
) -> None:
    """Add to the OpenDSS script `twin` a transformer with the nodal admittance `y_siemens`.

    It has a winding on each of two or three `buses`. `delta` says whether the first is a delta; the
    others are wyes on node `star_node`, shifted by the clock numbers `clocks`.

    With the first winding fed, the others (s) have the impedance Z = Yss⁻¹ and the voltage ratios
    -Z Ys1. OpenDSS draws the magnetising current at the second winding, so the drop that this
    causes is added back to the rated voltages.
    """
    z_ohm = np.linalg.inv(y_siemens[1:, 1:])
    ratios = -z_ohm @ y_siemens[1:, 0]
    kv = twin.kv[buses[0]]
    idle_siemens = y_siemens[0, 0] + y_siemens[0, 1:] @ ratios
    drop = 1 + z_ohm[:, 0] / np.abs(ratios * ratios[0]) * idle_siemens
    ratios = np.abs(ratios * drop)
    z_ohm = z_ohm / np.outer(ratios, ratios)
    # A rating in step with the impedance keeps OpenDSS's guard against floating windings small.
    base_ohm = 20 * abs(z_ohm[0, 0])
    z_percent, idle_percent = 100 * z_ohm / base_ohm, 100 * idle_siemens * base_ohm
    if len(buses) == 2:
        r, x = [z_percent[0, 0].real / 2] * 2, f"xhl={z_percent[0, 0].imag or 1e-3}"
    else:
        primary, secondaries = z_percent[0, 1], z_percent.diagonal() - z_percent[0, 1]
        r = [primary.real, *secondaries.real]
        x = f"xhl={z_percent[0, 0].imag} xht={z_percent[1, 1].imag} xlt={secondaries.sum().imag}"
    lead = clocks[0] % 4 == 3
    names = [twin.buses[buses[0]]]
    names += [
        f"{twin.buses[bus]}{_node_order(clock)}.{star_node}"
        for bus, clock in zip(buses[1:], clocks, strict=True)
    ]
    twin.add(
        "Transformer", row,
        f"windings={len(buses)} buses=[{' '.join(names)}]"
        f" conns=[{'delta' if delta else 'wye'}{' wye' * len(clocks)}]"
        f" leadlag={'lead' if lead else 'lag'} kvs=[{kv} {' '.join(map(str, kv * ratios))}]"
        f" kvas=[{f'{1000 * kv**2 / base_ohm} ' * len(buses)}] %rs=[{' '.join(map(str, r))}] {x}"
        f" %noloadloss={idle_percent.real:.9f} %imag={-idle_percent.imag:.9f}",
    )  # fmt: skip


def _node_order(clock: int) -> str:
    """Return the OpenDSS node order, such as ".3.1.2", that gives a winding its clock number.

    The order gives the multiples of 120°; a delta winding gives the odd 30°.
    """
    turns = (clock + {2: 6, 3: 1}.get(clock % 4, 0)) // 4
    return "".join(f".{(k - turns) % 3 + 1}" for k in range(3))
