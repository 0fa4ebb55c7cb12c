"""Adds the meters of a meter list to the model as customers."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from ...errors import FAULTS_SHOWN, InputError, list_names
from ...fitting.routes.phases import single_phase_terminals
from ...meters.bound.binding import live_phases
from ...meters.bound.matching import Matches, plain_name
from ...meters.meter_list import ListedMeter
from ...meters.readings import Readings
from ...network.areas import Area, split_into_areas
from ...network.split_phase import is_split_phase
from ...network.tables import NEUTRAL, Customer, Listing, Network, Terminal
from .stars import Star


def with_listed_meters(
    network: Network, meters: Sequence[ListedMeter], readings: Readings
) -> Network:
    """Return the network with a new load for each meter of the user's meter list that it lacks.

    The load is at the listed bus or transformer, on the phases listed or found in `readings`.
    Raises InputError naming every list entry whose transformer, bus or phase the model lacks.
    """
    if not meters:
        return network
    aliases = {plain_name(alias): keys for alias, keys in network.aliases.items()}
    areas = {bus: area for area in split_into_areas(network) for bus in area.buses}
    live = {
        bus: phases for area in set(areas.values()) for bus, phases in live_phases(area).items()
    }
    taken = {customer.key for customer in network.customers}
    labels: dict[str, set[str]] = defaultdict(set)
    is_used = readings.coverage.has_positive_voltage | readings.coverage.has_nonzero_power
    for channel in np.flatnonzero(is_used).tolist():
        labels[plain_name(readings.meters[channel])] |= set(readings.phases[channel])
    customers, known, faults = [], [], list[str]()
    for meter in meters:
        if taken.intersection(aliases.get(plain_name(meter.name), ())):
            known.append(meter.name)
        elif (bus := _bus_of(meter, network, aliases)) not in areas:
            faults.append(_unknown_place_message(meter, network, len(faults) < FAULTS_SHOWN))
        else:
            read = "".join(sorted(labels[plain_name(meter.name)]))
            given = read if len(read) > 1 else meter.phases or read
            if not (terminals := _terminals(given, areas[bus], live[bus])):
                faults.append(
                    f"{meter.place}: phase {given} does not reach bus {network.bus_names[bus]}. "
                    "Correct it, or leave the cell empty."
                )
            key, listing = f"load.{meter.name.lower()}", Listing(bool(meter.bus), meter.xy)
            customers.append(
                Customer(key, meter.name, "load", bus, terminals, 0j, bool(given), listing=listing)
            )
    if faults:
        raise InputError(*faults)
    names = {alias: [c.key] for c in customers for alias in (c.key, c.name.lower())}
    note = (
        f"Listed meters that the model has already were left where they are: {list_names(known)}."
    )
    return replace(
        network,
        customers=(*network.customers, *customers),
        aliases=network.aliases | names,
        notes=(*network.notes, *[note] * bool(known)),
    )


def _bus_of(meter: ListedMeter, network: Network, aliases: dict[str, list[str]]) -> str:
    """Return the bus that an entry of the meter list names, or else that its transformer feeds.

    Returns "" if the name is unknown or ambiguous.
    """
    kind, name = ("bus", meter.bus) if meter.bus else ("transformer", meter.transformer)
    name = plain_name(name)
    keys = aliases.get(f"{kind}.{name}") or aliases.get(name, [])
    if len(keys) != 1:
        return ""
    if meter.bus:
        return keys[0].removeprefix("bus.")
    return next((supply.bus for supply in network.supplies if keys[0] in supply.element_keys), "")


def _unknown_place_message(meter: ListedMeter, network: Network, suggests: bool) -> str:
    """Return the error message for a listed meter whose bus or transformer is not in the model.

    If `suggests`, the message gives the most similar name in the model.
    """
    kind, name = ("bus", meter.bus) if meter.bus else ("transformer", meter.transformer)
    names = (
        network.bus_names.values() if meter.bus else (t.name for t in network.transformers.values())
    )
    near = get_close_matches(name, list(names), 1, 0.5) if suggests else []
    return (
        f"{meter.place}: {kind} {name!r} of meter {meter.name!r} is not in service in the model"
        f"{f' (nearest: {near[0]!r})' if near else ''}. Correct its name, or delete the row."
    )


def _terminals(letters: str, area: Area, live: set[int]) -> tuple[Terminal, ...]:
    """Return the conductor pairs of a home on the phases named by `letters`, such as "a" or "abc".

    On a split-phase supply, the home is across both legs, or on each leg to neutral if several
    letters are given. Without letters, or on a single-phase supply, the first possible pair is
    taken. Otherwise the result is empty if a named phase is not in `live`, the phases at its bus.
    """
    supply, phases = area.supply, ["abc".index(letter) for letter in letters]
    if is_split_phase(area):  # a single letter is that of the primary's phase
        one, other = supply.phases
        return ((one, other),) if len(phases) < 2 else ((one, NEUTRAL), (other, NEUTRAL))
    choices = [t for t in single_phase_terminals(supply) if set(t) <= {*live, NEUTRAL}]
    if not phases or len(supply.phases) == 1:
        return tuple(choices[:1])
    if not set(phases) <= live:
        return ()
    if supply.three_wire and len(phases) == 2:
        return tuple(terminal for terminal in choices if set(terminal) == set(phases))
    return tuple(terminal for terminal in choices if terminal[0] in phases)


def with_lumps_shared_out(
    network: Network, readings: Readings, matches: Matches
) -> tuple[Network, dict[str, tuple[str, ...]]]:
    """Remove the lumped loads that stand for homes on the meter list, and rate those homes.

    A lumped load is an unmetered one at a bus or transformer that the list names. Its rated power
    is divided among the homes by their metered energy; without one, a home is rated at its mean
    power. Returns the new network, and the homes' keys by the key of each removed load.
    """
    if not any(customer.listing for customer in network.customers):
        return network, {}
    successors: dict[str, tuple[str, ...]] = {}
    rated_va: dict[str, complex] = {}
    for area in split_into_areas(network):
        by_bus: dict[str, list[Customer]] = defaultdict(list)
        for customer in (c for c in area.customers if c.listing):
            by_bus[customer.bus].append(customer)
        for bus, listed in by_bus.items():
            mean_va = np.array([_mean_va(readings, matches.get(c.key, {})) for c in listed])
            is_read = np.isfinite(mean_va)
            # An unread home is like its neighbours, or else draws a usual 1 kW.
            mean_va[~is_read] = mean_va[is_read].mean() if is_read.any() else 1000
            lumps = [lump for lump in _lumps(area, bus, matches) if lump.key not in successors]
            if lumps and (energy := mean_va.real.clip(0)).any():
                mean_va = sum(lump.rated_va for lump in lumps) * energy / energy.sum()
            rated_va |= {c.key: complex(s_va) for c, s_va in zip(listed, mean_va, strict=True)}
            successors |= {lump.key: tuple(customer.key for customer in listed) for lump in lumps}
    customers = tuple(
        replace(customer, rated_va=rated_va[customer.key]) if customer.listing else customer
        for customer in network.customers
        if customer.key not in successors
    )
    return replace(network, customers=customers), successors


def _mean_va(readings: Readings, channels: dict[str, int]) -> complex:
    """Return a meter's mean power P + jQ over time, summed over its phases; NaN if unread."""
    powered = {label: k for label, k in channels.items() if np.isfinite(readings.p_w[:, k]).any()}
    if not (used := [k for label, k in powered.items() if label] or list(powered.values())):
        return complex(np.nan)
    p_w, q_var = (
        np.ma.masked_invalid(t[:, used]).mean(axis=0) for t in (readings.p_w, readings.q_var)
    )
    return complex(p_w.sum(), q_var.filled(0).sum())


def _lumps(area: Area, bus: str, matches: Matches) -> list[Customer]:
    """Return the model's unmetered loads at `bus`, which homes from the meter list will replace.

    If `bus` is the busbar and the area has a single load, that load counts wherever it is.
    """
    loads = [c for c in area.customers if c.kind == "load" and not c.listing]
    is_all = bus == area.supply.bus and len(loads) == 1  # wherever the record has put it
    return [load for load in loads if load.key not in matches and (is_all or load.bus == bus)]


def unread_warnings(network: Network, matches: Matches) -> list[str]:
    """Return one warning that names the meter list's meters without readings, or an empty list."""
    names = [c.name for c in network.customers if c.listing and c.key not in matches]
    warning = (
        f"Listed meters have no readings: {list_names(names)}. They became loads with a usual "
        "demand, at their transformer or bus. Check their names, or delete their rows."
    )
    return [warning] * bool(names)


def customers_without_service(area: Area, matches: Matches) -> list[Customer]:
    """Return the metered customers from the meter list that still need a service line.

    They are those that are not alone at the end of a line. The list is empty for an area whose
    model has no mains, since a whole tree of lines is inferred there instead.
    """
    if not any(customer.listing for customer in area.customers) or Star.of(area, matches):
        return []
    uses = Counter(bus for line in area.lines for bus in (line.from_bus, line.to_bus))
    uses.update([area.supply.bus, *(customer.bus for customer in area.customers)])
    return [c for c in area.customers if c.listing and c.key in matches and uses[c.bus] > 2]
