"""Finds the faults of a LineGeometry on which OpenDSS would end the process with no message."""

from __future__ import annotations

import re

import numpy as np

from ...adapters.opendss.engine import Engine
from ...adapters.opendss.reader import METRES
from ...adapters.opendss.script import Command
from ...errors import InputError

_PROPERTY = re.compile(r"""(\w+)\s*=\s*(\[[^\]]*\]|\([^)]*\)|"[^"]*"|[^\s,]+)""")


def check_definitions(commands: list[Command]) -> None:
    """Raise InputError for each OpenDSS LineGeometry that lacks a wire for some conductor."""
    places: dict[str, str] = {}
    properties: dict[str, list[tuple[str, str]]] = {}
    name = None
    for command in commands:
        text = command.to_run.lower()
        if command.verb and command.verb not in ("~", "m", "more"):
            found = re.search(r"\blinegeometry\.([^\s\"]+)", text)
            name = found[1] if found else None
        if name:
            places.setdefault(name, command.place)
            properties.setdefault(name, []).extend(_PROPERTY.findall(text))
    faults = [
        f"{places[name]}: LineGeometry.{name} lacks the wire of a conductor. Give nconds first, "
        "and then a wire for each."
        for name, assignments in properties.items()
        if not _is_complete(assignments)
    ]
    if faults:
        raise InputError(*faults)


def _is_complete(properties: list[tuple[str, str]]) -> bool:
    """Return whether a LineGeometry's properties give `nconds` and then a wire for each conductor.

    A geometry that copies another with `like` counts as complete, as does one with no conductors.
    """
    conductors, wires = 0, 0
    for name, value in properties:
        if name == "like":
            return True
        if name.startswith("nc") and value.isdecimal():
            conductors = int(value)
        elif name.startswith(("wire", "cncable", "tscable")):
            if not conductors:
                return False
            wires += len(re.findall(r"[^\s,\[\]()\"]+", value))
    return wires >= conductors


def geometry_fault(engine: Engine) -> str | None:
    """Return what is wrong with OpenDSS's active LineGeometry, as a message, or None if nothing is.

    It checks for no conductors, a missing height, a bare wire below ground and overlapping wires.
    """
    geometry, wires = engine.LineGeometries, engine.WireData
    if not geometry.Nconds():
        return "has no conductors. Give nconds."
    if not all(geometry.Ycoords()):
        return "lacks the height of a conductor. Give x and h for each."
    metres = np.take(METRES, geometry.Units())
    places_m = metres * (np.array(geometry.Xcoords()) + 1j * np.array(geometry.Ycoords()))
    engine.Circuit.SetActiveClass("LineGeometry")
    engine.ActiveClass.Name(geometry.Name())
    names = re.findall(r"[^\s,\[\]\"]+", engine.Properties.Value("wires"))
    bare = {wires.Name(): wires.Radius() * METRES[wires.RadiusUnits()] for _ in wires}
    if any(name in bare and place.imag < 0 for name, place in zip(names, places_m, strict=True)):
        return "has a wire below the ground. Give a height above 0, or use CNData."
    radii_m = np.nan_to_num([bare.get(name, 0.0) for name in names])
    touching = np.abs(places_m[:, None] - places_m) <= radii_m[:, None] + radii_m
    if touching.sum() > len(names):
        return "has two conductors in the same place. Check x, h and their units."
    return None
