"""Loads a pandapower net, and puts its names and details into the tables read from its twin."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError
from ...network.tables import Customer, Line, Network
from . import names
from .elements import CUSTOMER_TABLES, Net, Row, at_buses, column, in_service, set_points_mva
from .nameplates import nameplates
from .script import Twin, bus_index, key_of


def load_net(path: Path) -> Net:
    """Return the pandapower net in a JSON or Excel file, or raise InputError."""
    import pandapower

    try:
        is_json = path.suffix.lower() == ".json"
        net = (pandapower.from_json if is_json else pandapower.from_excel)(str(path))
        if isinstance(net, pandapower.pandapowerNet) and len(net.bus):
            return net
        reason = "it holds no buses"
    except Exception as error:  # pandapower lets every parser's errors through
        reason = " ".join(str(error).split())[:200]
    raise InputError(
        f"{path}: is not a pandapower net ({reason}). Save it with to_json or to_excel."
    )


def with_net_details(network: Network, net: Net, twin: Twin) -> Network:
    """Return `network`, read from a pandapower net's OpenDSS copy, with the net's details added.

    They are its names, switches, ratings, controllers, nameplates, base voltages and coordinates.
    """
    labels = names.labels(net, ("line", "switch")) | names.labels(net, ("impedance",))
    bus_labels = names.labels(net, ("bus",))
    switched = set(net.switch.element[net.switch.et == "l"])
    rated_ka = (
        column(net.line, "max_i_ka")
        * column(net.line, "df", 1.0)
        * column(net.line, "parallel", 1.0)
    )
    ratings_amp = (1000 * rated_ka).to_dict()

    def line_with_details(line: Line) -> Line:
        """Return a line with its name, its current rating and its switch flag from the net."""
        table, index = row = twin.rows[line.key]
        switch = table == "switch" or (table == "line" and index in switched)
        rating_amp = ratings_amp[index] if table == "line" else np.nan
        return replace(line, name=labels[row], switch=switch, rating_amp=rating_amp)

    working = {line.key for line in network.lines}
    idle = {key_of("line", ("line", i)): labels["line", i] for i in net.line.index}
    indices = {bus: bus_index(bus) for bus in network.bus_names}
    points, controlled = _coordinates(net), _controlled_rows(net)
    return replace(
        network,
        lines=tuple(map(line_with_details, network.lines)),
        open_switches=tuple(map(line_with_details, network.open_switches)),
        supplies=tuple(
            replace(s, regulated=any(twin.rows[key] in controlled for key in s.element_keys))
            for s in network.supplies
        ),
        customers=_customers(network, net, twin),
        idle_lines={key: name for key, name in idle.items() if key not in working},
        aliases=names.aliases(network, net, twin),
        bus_names={bus: bus_labels["bus", index] for bus, index in indices.items()},
        bus_nominal_volt={bus: 1000 * twin.kv[i] / np.sqrt(3) for bus, i in indices.items()},
        coordinates={bus: points[index] for bus, index in indices.items() if index in points},
        notes=(*network.notes, *twin.notes),
        transformers=nameplates(net, twin, network.transformers),
        row_indices={
            t: list(map(str, net[t].index)) for t in ("bus", *CUSTOMER_TABLES) if t in net
        },
    )


def _customers(network: Network, net: Net, twin: Twin) -> tuple[Customer, ...]:
    """Return the network's customers with their names, scaling and voltage dependence in the net.

    `phase_known` is True only for pandapower's asymmetric elements that have some power.
    """
    labels = names.labels(net, tuple(CUSTOMER_TABLES))
    scaling: dict[Row, float] = {}
    phased: set[Row] = set()  # an asymmetric element that is all zero shows no phase
    for table in {twin.rows[customer.key][0] for customer in network.customers}:
        rows = net[table]
        scaling |= {(table, i): factor for i, factor in column(rows, "scaling", 1.0).items()}
        if table.startswith("asymmetric"):
            phased |= {(table, i) for i in rows.index[set_points_mva(rows, table).any(axis=1)]}
    shares = _voltage_shares(net, twin)

    def customer_with_details(customer: Customer) -> Customer:
        """Return a customer with its name, scaling, voltage dependence and `phase_known` set."""
        row = twin.rows[customer.key]
        if customer.bus in shares and row[0] != "gen":
            customer = replace(customer, voltage_shares=shares[customer.bus])
        return replace(customer, name=labels[row], phase_known=row in phased, scaling=scaling[row])

    return tuple(map(customer_with_details, network.customers))


def _voltage_shares(net: Net, twin: Twin) -> dict[str, tuple[tuple[float, float], ...]]:
    """Return, by bus, the constant-current and constant-impedance fractions of P and of Q.

    Each is ((P current, P impedance), (Q current, Q impedance)), as a plain mean over the bus's
    loads, which runpp applies to all its demand, that of sgens included. Return {} if all loads
    have constant power, or the option `voltage_depend_loads` is off.
    """
    loads = at_buses(net, "load", twin.buses)
    percent = pd.DataFrame({
        power + law: column(loads, f"const_{law}_{power}_percent")
        .fillna(column(loads, f"const_{law}_percent", 0.0))  # as older releases call it
        for power in "pq"
        for law in "iz"
    })  # fmt: skip
    options = net.get("user_pf_options") or {}
    if not options.get("voltage_depend_loads", True) or not percent.to_numpy().any():
        return {}
    shares = percent.groupby(loads.bus.map(twin.buses)).mean() / 100
    return {bus: ((p_i, p_z), (q_i, q_z)) for bus, p_i, p_z, q_i, q_z in shares.itertuples()}


def _controlled_rows(net: Net) -> set[Row]:
    """Return (table, index) of the transformers and grids that a controller adjusts."""
    return {
        (controller.element, index)
        for controller in in_service(net, "controller").object
        if getattr(controller, "element", "") in ("trafo", "trafo3w", "ext_grid")
        for index in np.atleast_1d(getattr(controller, "element_index", ()))
    }


def _coordinates(net: Net) -> dict[int, tuple[float, float]]:
    """Return (x, y) by bus index, for each bus with a readable point in its `geo` column."""
    points = {}
    for index, geo in net.bus["geo"].items() if "geo" in net.bus else ():
        try:
            x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
            points[int(index)] = (float(x), float(y))
        except (TypeError, ValueError, KeyError):
            continue  # the map falls back to a tree layout
    return points
