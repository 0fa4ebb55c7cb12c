"""Finds the element of the model that each meter names."""

from __future__ import annotations

from collections import defaultdict
from difflib import get_close_matches

import numpy as np

from ...errors import FAULTS_SHOWN, InputError, some
from ...network.tables import Network
from ..readings import Readings

Matches = dict[str, dict[str, int]]  # element key -> phase label -> channel of the readings


def match(network: Network, readings: Readings, skip_unknown: bool) -> tuple[Matches, list[str]]:
    """The matches and notes. Raises InputError with every meter that cannot be placed."""
    matches: Matches = defaultdict(dict)
    faults: dict[str, str] = {}
    unknown: dict[str, None] = {}
    for channel, (meter, label) in enumerate(zip(readings.meters, readings.phases, strict=True)):
        name = meter.strip().lower()  # an apostrophe in front keeps it text in a spreadsheet
        keys = network.aliases.get(name) or network.aliases.get(name.removeprefix("'"), [])
        if not keys:
            unknown[meter] = None
        elif len(keys) > 1:
            faults[meter] = (
                f"meter {meter!r} fits {len(keys)} elements of the model. Qualify it, as in "
                "Load.name or load.3, or map it with --names."
            )
        elif (rival := matches[keys[0]].setdefault(label, channel)) != channel:
            faults[meter] = (
                f"meters {readings.meters[rival]!r} and {meter!r} name the same element. Keep one."
            )
    for count, meter in enumerate(() if skip_unknown else unknown):
        near = get_close_matches(meter.lower(), network.aliases, 1) if count < FAULTS_SHOWN else []
        faults[meter] = (
            f"meter {meter!r} is not in service in the model"
            + (f" (nearest: {near[0]!r})" if near else "")
            + ". Correct it, map it with --names, or give --skip-unknown-meters."
        )
    used = [channel for labels in matches.values() for channel in labels.values()]
    if not used and not faults:
        faults[""] = f"no meter is in the model ({some(list(unknown))}). Map them with --names."
    for name, column, present in (
        ("voltage", "v_volt", (readings.v_volt > 0).any(axis=0)),
        ("power", "p_kw", np.isfinite(readings.p_w).any(axis=0)),
    ):
        if not np.asarray(present)[used or slice(None)].any():
            faults[name] = (
                f"holds no {name} readings, and impedances cannot be estimated without them. "
                f"Add a {column} column, or name it with --column."
            )
    if faults:
        raise InputError(*(f"{readings.origin}: {fault}" for fault in faults.values()))
    notes = [f"{len(unknown)} meters are not in the model: {some(list(unknown))}."] * bool(unknown)
    return dict(matches), notes
