"""Cable types from OpenDSS's linecodes and geometries, and from pandapower's standard types."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ...adapters.models import Model
from ...adapters.opendss.engine import Engine, build_matrices, compile_commands, series_ohm
from ...adapters.opendss.script import from_text, quoted, read_script
from ...adapters.pandapower.model import PandapowerModel
from ...errors import InputError
from ..types import AsRecorded, CableType, from_values, sequence_ohm
from .geometries import check_definitions, geometry_fault

# What OpenDSS silently takes where a script gives nothing.
DEFAULT_AMP, DEFAULT_R1, DEFAULT_R0 = 400.0, 0.058, 0.1784
_PROBE = "catalogue_probe"


def recorded_types(model: Model) -> dict[str, AsRecorded]:
    """Return, by line key, the model's cable type name, rating and number of parallel cables."""
    if isinstance(model, PandapowerModel):
        return {
            key: AsRecorded(name if isinstance(name, str) else "", 1000 * max_i_ka, int(parallel))
            for key, name, max_i_ka, parallel in model.line_records().itertuples()
        }
    lines = model.record.Lines
    return {
        f"line.{lines.Name().lower()}": AsRecorded(
            lines.LineCode() or lines.Geometry(), _rating_amp(lines.NormAmps())
        )
        for _ in lines
    }


def model_types(model: Model, recorded: dict[str, AsRecorded]) -> tuple[CableType, ...]:
    """Return the cable types that the network model defines, whether any line uses them or not.

    A type that has no usable definition, such as a linecode without a unit, gets its values from a
    line that names it in `recorded`. Types without a positive resistance are left out.
    """
    if isinstance(model, PandapowerModel):
        types = [_standard_type(name, data) for name, data in model.standard_types().items()]
    else:
        check_definitions(model.commands)
        types = _engine_types(model.engine(), model.origin)[0]
    known = {cable.name: cable for cable in types}
    for line in model.network.lines:  # a linecode without a unit has that of its lines
        name, rating_amp, parallel = recorded.get(line.key, AsRecorded())
        if name and name not in known and line.adjustable and line.length_m > 0:
            per_km = sequence_ohm(line.z_ohm * parallel * 1000 / line.length_m, len(line.phases))
            known[name] = CableType(name, *per_km, rating_amp, len(line.phases))
    return tuple(cable for cable in known.values() if (cable.values[:2] > 0).all())


def script_types(path: Path, model: Model) -> tuple[CableType, ...]:
    """Return the cable types that an OpenDSS script defines as linecodes and geometries.

    OpenDSS evaluates geometries by Carson's equations, at the model's frequency. Raise InputError
    if a definition is faulty or there is none.
    """
    commands = [command for command in read_script(path) if command.verb != "clear"]
    check_definitions(commands)
    start = f"Set DefaultBaseFrequency={model.record.Solution.Frequency():g}\n"
    if not any(c.verb == "new" and re.search(r"(?i)[\s=\"]circuit\.", c.text) for c in commands):
        start += "New Circuit.catalogue"
    engine = compile_commands([*from_text(start, str(path)), *commands], str(path))
    types, faults = _engine_types(engine, str(path))
    if faults or not types:
        raise InputError(*faults or [f"{path}: defines no LineCode and no LineGeometry."])
    return tuple(types)


def _standard_type(name: str, data: dict) -> CableType:
    """Return the cable type of one entry in pandapower's library of standard line types."""
    columns = ("r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "max_i_ka")
    r1, x1, r0, x0, max_i_ka = np.array([data.get(column) for column in columns], float)
    level = data.get("voltage_rating")
    return from_values(name, r1, x1, r0, x0, 1000 * max_i_ka, level == "LV" if level else None)


def _rating_amp(amp: float) -> float:
    """Return an OpenDSS current rating in amperes, or NaN if it is unset or OpenDSS's default."""
    return amp if 0 < amp != DEFAULT_AMP else np.nan


def _engine_types(engine: Engine, origin: str) -> tuple[list[CableType], list[str]]:
    """Return an OpenDSS engine's linecodes and geometries as cable types, and a list of faults.

    Each type is read from a line of one kilometre that is added to the engine. Linecodes without a
    unit or a resistance, and impossible geometries, give a fault message instead of a type. Raise
    InputError if OpenDSS refuses such a line.
    """
    codes, geometries = engine.LineCodes, engine.LineGeometries
    faults, entries, no_zero_sequence = [], [], set()
    for _ in codes:
        name = codes.Name()
        if not codes.Units():
            faults.append(f"{origin}: LineCode.{name} has no unit of length. Add units=km or so.")
        elif (codes.IsZ1Z0() and codes.R1() == DEFAULT_R1) or codes.Rmatrix()[0] <= 0:
            faults.append(f"{origin}: LineCode.{name} has no resistance. Give r1 or rmatrix.")
        else:
            entries.append(("linecode", name, None))
            no_zero_sequence |= {name} if codes.IsZ1Z0() and codes.R0() == DEFAULT_R0 else set()
    for _ in geometries:
        if fault := geometry_fault(engine):
            faults.append(f"{origin}: LineGeometry.{geometries.Name()} {fault}")
        else:
            entries.append(("geometry", geometries.Name(), geometries.Phases()))
    probes = []
    for k, (kind, name, phases) in enumerate(entries):
        try:
            engine.Text.Command(
                f"New Line.{_PROBE}{k} bus1={_PROBE}{k}a bus2={_PROBE}{k}b {kind}={quoted(name)} "
                "length=1 units=km"
            )
        except engine.DSSException as error:
            raise InputError(f"{origin}: {kind} {name} cannot be used: {error}") from None
        probes.append((name, phases, _rating_amp(engine.Lines.NormAmps())))
    build_matrices(engine, origin)
    matrices = [series_ohm(engine, f"Line.{_PROBE}{k}") for k in range(len(probes))]
    # A linecode does not say which conductors are neutrals. Among four-wire ones, two are a pair.
    paired = any(
        len(z) == 4 and probe[1] is None for z, probe in zip(matrices, probes, strict=True)
    )
    types = []
    for (name, phases, rating_amp), z_ohm in zip(probes, matrices, strict=True):
        phases = min(phases or (1 if paired and len(z_ohm) == 2 else 3), 3, len(z_ohm))
        z1, z0 = sequence_ohm(phase_to_neutral_ohm(z_ohm, phases), phases)
        if name in no_zero_sequence and phases > 1:
            z0 = from_values(name, z1.real, z1.imag).z0_ohm_per_km
        if min(z1.real, z0.real) <= 0:
            faults.append(f"{origin}: {name} has a resistance of zero or less. Correct it.")
        types.append(CableType(name, z1, z0, rating_amp, phases))
    return types, faults


def phase_to_neutral_ohm(z_ohm: np.ndarray, phases: int) -> np.ndarray:
    """Return the phase-to-neutral impedance matrix of a line whose last conductors are neutrals.

    Z'ij = Zij - Zin - Znj + Znn: all current returns in the neutral n, the last conductor. Further
    neutrals are in parallel with it, and are eliminated by Kron's reduction. A matrix with only
    `phases` conductors is returned as it is.
    """
    if len(z_ohm) == phases:
        return z_ohm
    loops = z_ohm[:-1, :-1] - z_ohm[:-1, -1:] - z_ohm[-1:, :-1] + z_ohm[-1, -1]
    return np.linalg.inv(np.linalg.inv(loops)[:phases, :phases])
