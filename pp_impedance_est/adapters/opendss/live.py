"""Saves a user's running OpenDSS instance as a script, and leaves the instance as it was."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ...errors import InputError
from .engine import Engine, admittance_siemens, build_matrices, check_sources, compile_commands
from .script import UNITS, Command, from_text, full_matrix

ORIGIN = "The OpenDSS instance"


def as_engine(source: Any) -> Engine | None:
    """Return an opendssdirect or DSS-Python instance as an opendssdirect engine, else None."""
    if hasattr(source, "to_opendssdirect") and hasattr(source, "ActiveCircuit"):
        return source.to_opendssdirect()
    return source if hasattr(source, "CktElement") and hasattr(source, "Circuit") else None


def live_script(engine: Engine) -> list[Command]:
    """Return the commands that rebuild the circuit of a running OpenDSS instance.

    OpenDSS's Save can drop data, so a copy is built from the commands as a check. Raises InputError
    if there is no circuit, or if the copy lacks an element or has a different line.
    """
    from dss.enums import DSSSaveFlags as Flags

    if not engine.Basic.NumCircuits():
        raise InputError(f"{ORIGIN} holds no circuit. Compile a script in it first.")
    active = engine.CktElement.Name()
    try:
        flags = Flags.SingleFile | Flags.ToString | Flags.KeepOrder | Flags.IncludeDisabled
        flags |= Flags.IsOpen | Flags.SetVoltageBases | Flags.ExcludeDefault | Flags.IncludeOptions
        rows = engine.Circuit.Save("", flags).splitlines()
        rows = [_with_num_steps_first(_without_like(engine, row)) for row in rows]
        commands = from_text("\n".join(rows), ORIGIN)
        copy = compile_commands(commands, ORIGIN)
        if copy.Solution.Frequency() != engine.Solution.Frequency():  # saving drops it
            commands += from_text(f"Set Frequency={engine.Solution.Frequency()}", ORIGIN)
            copy.Text.Command(commands[-1].text)
        build_matrices(copy, ORIGIN)
        lost = [name for name in engine.Circuit.AllElementNames() if _differs(engine, copy, name)]
        if lost:
            check_sources(engine, ORIGIN)  # a frequency that was set late is the likelier cause
    finally:
        engine.Circuit.SetActiveElement(active)
    if lost:
        raise InputError(
            *(
                f"{ORIGIN}: {name} differs once saved. Solve the circuit after your last edit, "
                "or pass the path of the script."
                for name in lost
            )
        )
    return commands


def _with_num_steps_first(row: str) -> str:
    """Return a saved script row with a capacitor's NumSteps moved before its other properties.

    Set later, NumSteps would split the steps' kvar again. Other rows are returned unchanged.
    """
    return re.sub(r'^(New "Capacitor\.[^"]*")(.*)( NumSteps=\d+)', r"\1\3\2", row)


def _without_like(engine: Engine, row: str) -> str:
    """Return a saved script row with a line's `Like=` replaced by explicit R, X and C matrices.

    OpenDSS saves a line that was made with like= with empty references. Other rows are returned
    unchanged.
    """
    found = re.match(r'New "Line\.([^"]*)".* Like=(?: |$)', row)
    if not found:
        return row
    row, lines = re.sub(r" \w+=(?= |$)", "", row), engine.Lines
    lines.Name(found[1])
    size = lines.Phases()
    matrices = {"r": lines.RMatrix(), "x": lines.XMatrix(), "c": lines.CMatrix()}
    head = f'New "Line.{found[1]}"'
    return (
        f"{head} phases={size}{row.removeprefix(head)} "
        + " ".join(
            f"{part}matrix={full_matrix(np.reshape(matrix, (size, size)))}"
            for part, matrix in matrices.items()
        )
        + f" length={lines.Length()} units={UNITS[lines.Units()]}"
    )


def _differs(engine: Engine, copy: Engine, name: str) -> bool:
    """Return whether the element `name` of OpenDSS `engine` is missing or changed in `copy`.

    Changes are looked for only in lines that are enabled and have been solved, by their admittance
    matrices. Any other element need only exist.
    """
    if copy.Circuit.SetActiveElement(name) < 0:
        return True
    engine.Circuit.SetActiveElement(name)
    if not name.lower().startswith("line.") or not engine.CktElement.Enabled():
        return False
    if len(engine.CktElement.YPrim()) < 4:  # never solved: nothing to compare with
        return False
    original, copied = admittance_siemens(engine), admittance_siemens(copy)
    # The tolerance allows for the rounding of the saved text.
    return (
        original.shape != copied.shape
        or np.abs(original - copied).max() > 1e-6 * np.abs(original).max()
    )
