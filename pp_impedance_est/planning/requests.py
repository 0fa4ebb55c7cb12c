"""A user's new connections, each as a place and a power at every step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..fitting.routes.phases import single_phase_terminals
from ..meters.bound.binding import live_phases
from ..meters.bound.matching import plain_name
from ..meters.bound.measurements import Channel
from ..network.tables import NEUTRAL, Customer, Network, terminal_label
from ..trust.outcome import Outcome


def place_connections(
    connections: Mapping[str, Any], outcomes: Sequence[Outcome], network: Network
) -> tuple[list[Outcome], dict[str, np.ndarray]]:
    """Attach a user's new loads or generators, in kW by customer or bus name, to the network.

    Return the subnetworks' results (`outcomes`) with a new customer for each connection at a bus,
    and the added complex VA at each step by customer key. Raise InputError with every name and
    power that cannot be used.
    """
    if not isinstance(connections, Mapping | pd.DataFrame):
        raise InputError(
            "Give the connections as a mapping of customers to kW, like {'house3': 7}."
        )
    outcomes, added, faults = list(outcomes), dict[str, np.ndarray](), list[str]()
    elements = (c for o in outcomes for c in o.case.data.area.customers)
    customers = (c for c in elements if c.kind not in ("area", "capacitor"))
    keys = {plain_name(name): c.key for c in customers for name in (c.key, c.name)}
    for name, kw in connections.items():
        try:
            key = keys.get(plain_name(str(name))) or _add_at_bus(str(name), outcomes, network, keys)
            added[key] = added.get(key, 0) + _series_va(name, kw, outcomes[0].case.data.times)
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*faults)
    return outcomes, added


def _add_at_bus(
    name: str, outcomes: list[Outcome], network: Network, keys: Mapping[str, str]
) -> str:
    """Add a customer without demand at `Bus.NAME` or `Bus.NAME.PHASE`, and return its key.

    Without a phase, it is on all phases of the bus; if it was added before, it is reused. Of
    `outcomes`, the results by subnetwork, the entry that has the bus is replaced in place. Raise
    InputError if the bus or phase is unknown, or `_connectable_buses` has no such bus, as in the
    middle of a line run or on a single customer's line. `keys` serves to suggest a similar name.
    """
    buses = {f"bus.{plain_name(label)}": bus for bus, label in network.bus_names.items()}
    stem, _, label = plain_name(name).rpartition(".")
    bus, label = (buses[stem], label) if stem in buses else (buses.get(plain_name(name)), "")
    if bus is None:
        near = get_close_matches(plain_name(name), [*keys, *buses], 1)
        raise InputError(
            f"{name!r} is no customer of the model{f' (nearest: {near[0]!r})' if near else ''}. "
            "Name one, or a bus as Bus.NAME, or one phase of it as Bus.NAME.a."
        )
    place = next((k for k, o in enumerate(outcomes) if bus in _connectable_buses(o)), None)
    if place is None:
        raise InputError(
            f"{name}: is not a joint or a busbar. Give the nearest one, or a customer."
        )
    outcome, data = outcomes[place], outcomes[place].case.data
    live = {*live_phases(data.area)[bus], NEUTRAL}
    choices = {
        terminal_label(t): t for t in single_phase_terminals(data.area.supply) if set(t) <= live
    }
    if label and label not in choices:
        raise InputError(f"{name}: the bus has no phase {label}. Give one of {', '.join(choices)}.")
    terminals = (choices[label],) if label else tuple(choices.values())
    customer = Customer(f"new.{bus}.{label}", name, "load", bus, terminals, 0j)
    if any(other.key == customer.key for other in data.area.customers):  # in another spelling
        return customer.key
    data = replace(
        data,
        area=replace(data.area, customers=(*data.area.customers, customer)),
        loads=(*data.loads, *(Channel(customer.key, "", "", (bus, t)) for t in terminals)),
        power=np.pad(data.power, ((0, 0), (0, 2 * len(terminals)))),
    )
    outcomes[place] = replace(outcome, case=outcome.case.with_data(data))
    return customer.key


def _connectable_buses(outcome: Outcome) -> set[str]:
    """Return the buses of a subnetwork where a load can be added without splitting a segment.

    They are the busbar and the ends of all segments but services, which feed a single customer.
    """
    grid = outcome.case.layout.grid
    return {grid.buses[segment.to_bus] for segment in grid.segments if not segment.is_service}


def _series_va(name: object, kw: Any, times: pd.DatetimeIndex) -> np.ndarray:
    """Return a new connection's complex power in VA at each of `times`, from its `kw`.

    `kw` is a constant, a value for every step, one day's profile from midnight (at least hourly),
    or a Series by time whose values hold until the next. Imaginary parts are kvar. Raise InputError
    if it is none of these, has gaps or does not cover `times`.
    """
    if isinstance(kw, pd.Series) and isinstance(kw.index, pd.DatetimeIndex):
        index = kw.index if kw.index.tz and times.tz else kw.index.tz_localize(None)
        wanted = times if kw.index.tz and times.tz else times.tz_localize(None)
        values = kw.set_axis(index).groupby(level=0).mean()
        last = values.index.max() + (
            values.index.to_series().diff().max() if len(values) > 1 else pd.Timedelta(0)
        )
        if wanted.min() < values.index.min() or wanted.max() > last:
            raise InputError(
                f"{name}: its profile does not cover the readings, from {times[0]} to {times[-1]}. "
                "Extend it, or give the values of one day without times."
            )
        kw = values.reindex(wanted, method="ffill")
    try:
        values = np.asarray(kw, complex)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name}: its power is not a number or a series without gaps. Give kW.")
    if values.size == len(times):
        return 1000 * values
    if values.size > 1 and (24 * 60 % values.size or values.size < 24):
        raise InputError(
            f"{name}: has {values.size} values. Give one, or {len(times)} for the readings' steps, "
            "or one day's from midnight, such as 24 or 96."
        )
    minutes = times.hour * 60 + times.minute
    return 1000 * values.ravel()[minutes * values.size // (24 * 60)]
