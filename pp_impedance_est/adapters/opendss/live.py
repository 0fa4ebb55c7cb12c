"""A script from a user's running OpenDSS instance, which is left as it was."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ...errors import InputError
from .engine import Engine, admittance_siemens, build_matrices, compiled
from .script import Command, from_text

ORIGIN = "The OpenDSS instance"


def as_engine(source: Any) -> Engine | None:
    """The opendssdirect view of an opendssdirect or DSS-Python instance; None for anything else."""
    if hasattr(source, "to_opendssdirect") and hasattr(source, "ActiveCircuit"):
        return source.to_opendssdirect()
    return source if hasattr(source, "CktElement") and hasattr(source, "Circuit") else None


def live_script(engine: Engine) -> list[Command]:
    """Commands that rebuild the circuit. Saving can drop data, so the copy is compared."""
    from dss.enums import DSSSaveFlags as Flags

    if not engine.Basic.NumCircuits():
        raise InputError(f"{ORIGIN} holds no circuit. Compile a script in it first.")
    active = engine.CktElement.Name()
    try:
        flags = Flags.SingleFile | Flags.ToString | Flags.KeepOrder | Flags.IncludeDisabled
        flags |= Flags.IsOpen | Flags.SetVoltageBases | Flags.ExcludeDefault | Flags.IncludeOptions
        # What was copied with like= is saved in full, beside a like= that names nothing.
        saved = re.sub(r" Like=(?=\s|$)", "", engine.Circuit.Save("", flags))
        commands = from_text(saved, ORIGIN)
        copy = compiled(commands, ORIGIN)
        build_matrices(copy, ORIGIN)
        lost = [name for name in engine.Circuit.AllElementNames() if _differs(engine, copy, name)]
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


def _differs(engine: Engine, copy: Engine, name: str) -> bool:
    if copy.Circuit.SetActiveElement(name) < 0:
        return True
    engine.Circuit.SetActiveElement(name)
    if not name.lower().startswith("line.") or not engine.CktElement.Enabled():
        return False
    if len(engine.CktElement.YPrim()) < 4:  # never solved: nothing to compare with
        return False
    own, copied = admittance_siemens(engine), admittance_siemens(copy)
    return own.shape != copied.shape or np.abs(own - copied).max() > 1e-6 * np.abs(own).max()
