"""Words the options that messages suggest, so that they can be pasted into a POSIX shell."""

from __future__ import annotations

from .headers import Quantity

_DIRECTIONS = {1: "import", -1: "export", 0: ""}  # by `Quantity.direction`
_PHASES = {"a": "l1", "b": "l2", "c": "l3", "ll": "l_l", "": "total", None: ""}
_KINDS = {"v": "voltage", "i": "current", "angle_v": "voltage_angle", "angle_i": "current_angle"}


def quoted(text: str) -> str:
    """Return the text in single quotes, escaped for a POSIX shell.

    Unlike `shlex.quote` it always quotes, so that a sentence's full stop stays outside.
    """
    return "'" + text.replace("'", r"'\''") + "'"


def column_option(header: str, name: str) -> str:
    """Return the command-line option `--column 'HEADER=NAME'`, quoted for a shell."""
    return f"--column {quoted(f'{header}={name}')}"


def header_for(quantity: Quantity, form: str = "") -> str:
    """Return a column header that parses as this quantity, with its meter, phase and tariff.

    An example is "import_kwh_l1". `form` is a word to add, such as "counter".
    """
    kind, unit = quantity.kind, quantity.unit or ""
    if kind == "q":
        unit = unit.replace("w", "var")
    words = [
        _DIRECTIONS[quantity.direction],
        "" if unit and kind in "pqs" and quantity.direction else _KINDS.get(kind, kind),
        {"v": "volt", "a": "amps", "va": "(VA)", "milliwatt": "mW", "milliwatthour": "mWh"}.get(
            unit, unit
        ),
        _PHASES.get(quantity.phase, quantity.phase),
        f"t{quantity.part}" if quantity.part in ("1", "2", "3") else "",
        form,
        "inst" * (quantity.sampling == "instant"),
    ]
    return f"{quantity.meter} {'_'.join(filter(None, words))}".strip()
