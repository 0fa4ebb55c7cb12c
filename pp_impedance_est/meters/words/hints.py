"""Remedies that can be pasted into a POSIX shell as printed."""

from __future__ import annotations

from .headers import Quantity

_DIRECTIONS = {1: "import", -1: "export", 0: ""}
_PHASES = {"a": "l1", "b": "l2", "c": "l3", "ll": "l_l", "": "total", None: ""}
_KINDS = {"v": "voltage", "i": "current", "angle_v": "voltage_angle", "angle_i": "current_angle"}


def quoted(text: str) -> str:
    """Always in quotes, unlike `shlex.quote`, so that a sentence's full stop stays outside."""
    return "'" + text.replace("'", r"'\''") + "'"


def column_option(header: str, name: str) -> str:
    return f"--column {quoted(f'{header}={name}')}"


def name_of(quantity: Quantity, form: str = "") -> str:
    """A header that is understood as this quantity, with its meter, phase and tariff."""
    kind, unit = quantity.kind, quantity.unit or ""
    if kind == "q":
        unit = unit.replace("w", "var")
    words = [
        _DIRECTIONS[quantity.direction],
        "" if unit and kind in "pqs" and quantity.direction else _KINDS.get(kind, kind),
        {"v": "volt", "a": "amps", "va": "(VA)", "milliwatt": "mW"}.get(unit, unit),
        _PHASES.get(quantity.phase, quantity.phase),
        f"t{quantity.part}" if quantity.part in ("1", "2", "3") else "",
        form,
        "inst" * (quantity.sampling == "instant"),
    ]
    return f"{quantity.meter} {'_'.join(filter(None, words))}".strip()
