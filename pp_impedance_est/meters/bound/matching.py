"""Finds the element of the model that each meter names."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from ...errors import FAULTS_SHOWN, InputError, list_names
from ...network.tables import Network
from ..account import IDLE_SHARE
from ..readings import Readings
from ..words.vocabulary import clean

Matches = dict[str, dict[str, int]]  # element key -> phase label -> channel of the readings
Keys = dict[str, list[str]]  # name -> keys of the elements that it fits

SAME_VOLTAGE = 0.005  # relative: two meters of class 0.5 on one bus differ by less in the mean
_WHOLE_NUMBER = re.compile(r"((?:[a-z_]+\.)?\d+)\.0+")  # a column with gaps stores 123 as 123.0


def match_meters(
    network: Network, readings: Readings, skip_unknown: bool
) -> tuple[Matches, list[str]]:
    """Match the meters to the model's elements by name, and return the matches and notes.

    The matches map element key -> phase label -> column of the readings. Raise InputError with
    every meter that fits no element, several, or one already taken, and if no voltage or no power
    is read. A second meter that only repeats a bus's voltage is just left out. With `skip_unknown`,
    so are those that the model lacks, unless they seem to hold another meter's power.
    """
    keys_of, notes = _elements_by_meter(network, readings)
    matches: Matches = defaultdict(dict)
    faults: dict[str, str] = {}
    repeats: list[str] = []
    for channel, (meter, label) in enumerate(zip(readings.meters, readings.phases, strict=True)):
        keys = keys_of.get(meter, [])
        if len(keys) > 1:
            faults[meter] = (
                f"meter {meter!r} fits {len(keys)} elements of the model. Qualify it, as in "
                "Load.name or load.3, or map it with --names."
            )
        elif keys and (rival := matches[keys[0]].setdefault(label, channel)) != channel:
            if keys[0].startswith("bus.") and _repeats_voltage(readings, rival, channel):
                repeats.append(meter)
                continue
            faults[meter] = (
                f"meters {readings.meters[rival]!r} and {meter!r} name the same element. Keep one."
            )
    unknown = [meter for meter, keys in keys_of.items() if not keys]
    for count, meter in enumerate(unknown):
        word_fault = readings.unknown_words.get(meter)
        if skip_unknown and not (word_fault and _is_register_of_another(meter, readings, keys_of)):
            continue
        faults[word_fault or meter] = word_fault or (
            f"meter {meter!r} is not in service in the model"
            + (_name_hint(network, meter) if count < FAULTS_SHOWN else "")
            + ". Correct it, map it with --names, or give --skip-unknown-meters."
        )
    used = [channel for labels in matches.values() for channel in labels.values()]
    if not used and not faults:
        faults[""] = f"no meter is in the model ({list_names(unknown)}). Map them with --names."
    for name, column, key, present in (
        ("voltage", "v_volt", "res_bus.vm_pu", readings.coverage.has_positive_voltage),
        ("power", "p_kw", "res_load.p_mw or load.p_mw", readings.coverage.has_power),
    ):
        if not np.asarray(present)[used or slice(None)].any():
            faults[name] = (
                f"holds no {name} readings, and impedances cannot be estimated without them. "
                + (
                    f"Add the frame {key}."
                    if readings.by_index
                    else f"Add a {column} column, or name it with --column."
                )
            )
    if faults:
        raise InputError(*(f"{readings.origin}: {fault}" for fault in faults.values()))
    if unknown:
        notes.append(f"{len(unknown)} meters are not in the model: {list_names(unknown)}.")
    if repeats:
        names = list_names(list(dict.fromkeys(repeats)))
        notes.append(f"Meters that repeat the voltage of a joined bus were left out: {names}.")
    return dict(matches), notes


def _repeats_voltage(readings: Readings, channel: int, other: int) -> bool:
    """Return whether the channel `other` has no power, and repeats the voltage of `channel`."""
    volts, repeat = readings.v_volt[:, channel], readings.v_volt[:, other]
    read = repeat > 0
    return bool(
        read.any()
        and np.isnan(readings.p_w[:, other]).all()
        and np.abs(volts[read] / repeat[read] - 1).mean() < SAME_VOLTAGE
    )


def with_model_scaling(network: Network, readings: Readings, matches: Matches) -> Readings:
    """Return the readings with pandapower set points turned into the power that runpp draws.

    S = scaling S0 (1 + i (V - 1) + z (V² - 1)), where V is the bus's voltage per unit, and i and z
    are the fractions of constant current and constant impedance. V is 1 for results of runpp_3ph.
    It is also 1 where it was not read, with a warning if that matters. Other readings are
    unchanged.
    """
    if not readings.set_points:
        return readings
    powers = {"p": readings.p_w.copy(), "q": readings.q_var.copy()}
    # Voltages by phase come from runpp_3ph, which holds every load at constant power.
    from_runpp = np.isfinite(readings.v_volt[:, np.array(readings.phases) == ""]).any()
    unseen: dict[str, None] = {}
    for customer in network.customers:
        v_pu = _bus_pu(readings, matches, customer.bus) if from_runpp else np.ones(1)
        for channel in matches.get(customer.key, {}).values():
            meter = readings.meters[channel]
            for (kind, power), (i, z) in zip(powers.items(), customer.voltage_shares, strict=True):
                if meter not in readings.set_points or (meter, kind) in readings.already_scaled:
                    continue
                power[:, channel] *= customer.scaling
                if v_pu is not None:
                    power[:, channel] *= 1 + i * (v_pu - 1) + z * (v_pu**2 - 1)
                elif (i or z) and np.nan_to_num(power[:, channel]).any():
                    unseen[meter] = None
    doubt = (
        f"The power of {list_names(list(unseen))} depends on the voltage (const_z or const_i), "
        "which "
        "res_bus.vm_pu does not give there, so the set points were taken as the power. Add those "
        "buses' voltages, or give res_load.p_mw and res_load.q_mvar."
    )
    return replace(
        readings,
        p_w=powers["p"],
        q_var=powers["q"],
        set_points=frozenset(),
        doubts=(*readings.doubts, *[doubt] * bool(unseen)),
    )


def _bus_pu(readings: Readings, matches: Matches, bus: str) -> np.ndarray | None:
    """Return a bus's per-unit voltage readings by step, with their median in the gaps.

    Return None if the bus has no reading in per unit without a phase label.
    """
    channel = matches.get(f"bus.{bus}", {}).get("")
    if channel is None or not readings.v_per_unit[channel]:
        return None
    v_pu = readings.v_volt[:, channel]
    known = v_pu > 0
    return np.where(known, v_pu, np.median(v_pu[known])) if known.any() else None


def _elements_by_meter(network: Network, readings: Readings) -> tuple[Keys, list[str]]:
    """Return the keys of the model's elements that each meter's name fits, and notes for the user.

    The exact name is tried first, then a looser spelling, then the name of a bus. The columns of a
    pandapower time series go by table index instead, and those out of service are left out.
    """
    keys_of = {meter: network.aliases.get(meter.strip().lower(), []) for meter in readings.meters}
    notes = []
    if readings.by_index and network.row_indices:
        # A time series has a column for every row of a table, in service or not.
        rows = {f"{table}.{i}" for table, indices in network.row_indices.items() for i in indices}
        indexed = {
            meter: network.aliases.get(meter.lower().replace(".", ".#", 1), [])
            for meter in keys_of
            if meter in rows
        }
        keys_of |= indexed
        if idle := [meter for meter, keys in indexed.items() if not keys]:
            notes.append(f"Columns of elements out of service were left out: {list_names(idle)}.")
            for meter in idle:
                del keys_of[meter]
    if all(keys_of.values()):
        return keys_of, notes
    aliases: Keys = {}
    for alias, keys in network.aliases.items():
        aliases[plain_name(alias)] = list(dict.fromkeys(aliases.get(plain_name(alias), []) + keys))
    keys_of = {meter: keys or aliases.get(plain_name(meter), []) for meter, keys in keys_of.items()}
    by_bus = _match_by_bus_name(network, readings, aliases, keys_of)
    notes += [f"Meters were placed by the name of their bus: {list_names(list(by_bus))}."] * bool(
        by_bus
    )
    return keys_of | by_bus, notes


def plain_name(name: str) -> str:
    """Return a name normalised for matching: lower case, single spaces and no final .0."""
    # An apostrophe in front keeps a name text in a spreadsheet.
    name = " ".join(clean(name).casefold().removeprefix("'").split())
    return number[1] if (number := _WHOLE_NUMBER.fullmatch(name)) else name


def _match_by_bus_name(network: Network, readings: Readings, aliases: Keys, keys_of: Keys) -> Keys:
    """Return element keys for the meters that `keys_of` leaves unmatched and are named like a bus.

    Such a meter measures that bus. If it has power and the bus is not a supply's busbar, it
    measures the bus's only customer instead, and stays unmatched if there is not exactly one.
    Elements that are already matched are not given again. Names that are mere numbers count only if
    all of them fit.
    """
    has_power = readings.coverage.has_power
    powered = {meter for meter, power in zip(readings.meters, has_power, strict=True) if power}
    busbars = {supply.bus for supply in network.supplies}
    customers_at = defaultdict(list)
    for customer in network.customers:
        customers_at[customer.bus].append(customer.key)
    taken = {key for keys in keys_of.values() for key in keys}
    unknown = [meter for meter, keys in keys_of.items() if not keys]
    found = {}
    for meter in unknown:
        name = plain_name(meter)
        keys = aliases.get(f"bus.{name}", [])
        if len(keys) != 1:
            continue
        bus = keys[0].removeprefix("bus.")
        if keys == aliases.get(f"bus.#{name}") and plain_name(network.bus_names[bus]) != name:
            continue  # a row's index is no name
        if meter in powered and bus not in busbars:
            keys = customers_at[bus]
        if len(keys) == 1 and keys[0] not in taken:
            found[meter] = keys
    # Meters and buses are both often numbered. Unless all numbers fit, those that do are chance.
    if any(plain_name(meter).isdigit() and meter not in found for meter in unknown):
        return {meter: keys for meter, keys in found.items() if not plain_name(meter).isdigit()}
    return found


def _is_register_of_another(meter: str, readings: Readings, keys_of: Keys) -> bool:
    """Return whether an unmatched "meter" seems to be a second power column of a matched meter.

    "house3 Lieferung" does if much of its power flows while "house3" reads zero, as an export
    would. Skipping it would lose power.
    """
    magnitude_w = np.nan_to_num(np.abs(readings.p_w[:, readings.meters.index(meter)]))
    return any(
        magnitude_w[readings.p_w[:, channel] == 0].sum() > IDLE_SHARE * magnitude_w.sum()
        for channel, other in enumerate(readings.meters)
        if keys_of.get(other) and (meter.startswith(other) or meter.endswith(other))
    )


def _name_hint(network: Network, meter: str) -> str:
    """Return a hint at the model's name that an unknown meter may mean, for a message; or ""."""
    for prefix in ("Bus", "Transformer", "Line"):
        if f"{prefix}.{meter}".lower() in network.aliases:
            return f" (if it is at that {prefix.lower()}, call it {f'{prefix}.{meter}'!r})"
    near = get_close_matches(meter.lower(), network.aliases, 1)
    return f" (nearest: {near[0]!r})" if near else ""
