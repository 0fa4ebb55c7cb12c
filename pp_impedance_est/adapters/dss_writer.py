"""Turns corrections into OpenDSS commands."""

from __future__ import annotations

import numpy as np

from ..errors import ImpedanceError
from ..network.tables import NEUTRAL, Corrections, Terminal
from .dss_engine import Element, Engine, build_matrices, element
from .dss_script import Command, quoted
from .dss_wiring import Wiring

UNITS = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")
# Assigning a linecode resets these on the line.
_CARRIED = ("normamps", "emergamps", "faultrate", "pctperm", "repair", "rg", "xg", "rho")
_CARRIED_TOO = ("seasons", "ratings", "linetype")


def edits(engine: Engine, wiring: Wiring, corrections: Corrections) -> list[str]:
    """Commands that make the corrections. They are run on `engine` and checked by reading back."""
    commands, expected = [], {}
    taken = {name.lower() for name in engine.LineCodes.AllNames()}
    for key, change in corrections.lines.items():
        line = element(engine, key)
        engine.Lines.Name(line.name)
        length, unit = engine.Lines.Length(), UNITS[engine.Lines.Units()]
        if change.length_factor is not None:
            expected[key] = line.series_ohm * change.length_factor
            length *= change.length_factor
            commands.append(f"Edit {quoted(key)} length={length:.12g} units={unit}")
            continue
        code = f"estimated_{line.name}"
        while code in taken:
            code += "_"
        taken.add(code)
        expected[key] = _conductor_ohm(line, wiring, change.z_ohm)
        frequency_hz = engine.Solution.Frequency()
        charging_nf = line.charging_siemens.imag / (2 * np.pi * frequency_hz) * 1e9
        values = {name: engine.Properties.Value(name) for name in _CARRIED + _CARRIED_TOO}
        carried = " ".join(f"{name}={value}" for name, value in values.items() if value)
        commands += [
            f"New {quoted('LineCode.' + code)} nphases={len(line.nodes[0])} units={unit}"
            f" basefreq={frequency_hz:g} rmatrix={_lower(expected[key].real / length)}"
            f" xmatrix={_lower(expected[key].imag / length)} cmatrix={_lower(charging_nf / length)}",
            f"Edit {quoted(key)} linecode={quoted(code)} length={length:.12g} units={unit}"
            f" basefreq={frequency_hz:g} {carried}",
        ]
    commands += _phase_edits(engine, wiring, corrections)
    for command in commands:
        engine.Text.Command(command)
    build_matrices(engine, "The corrected model")
    for key, z_ohm in expected.items():
        if np.abs(element(engine, key).series_ohm - z_ohm).max() > 1e-6 * np.abs(z_ohm).max():
            raise ImpedanceError(
                f"{key}: OpenDSS did not take the corrected impedance, so nothing was written. "
                "Give the line a linecode, or keep it as it is with --fix."
            )
    return commands


def script_with(original: list[Command], commands: list[str]) -> str:
    """The whole script, with the edits after its last definition and before its last solve."""
    split = max(k for k, command in enumerate(original) if command.defines) + 1
    rows = [command.text for command in original]
    rows[split:split] = ["", "! Corrections by pp-impedance-est", *commands, ""]
    solves = [k for k, command in enumerate(original) if command.verb == "solve"]
    if solves and solves[-1] < split:
        rows.append("Solve")
    return "\n".join(rows) + "\n"


def _lower(matrix: np.ndarray) -> str:
    rows = (" ".join([f"{v:.10g}" for v in row[: k + 1]]) for k, row in enumerate(matrix.tolist()))
    return f"[{' | '.join(rows)}]"


def _conductor_ohm(line: Element, wiring: Wiring, wanted_ohm: np.ndarray) -> np.ndarray:
    """A matrix over the line's own conductors, neutrals included, that reduces to `wanted_ohm`."""
    old_ohm = line.series_ohm
    reduced_ohm = wiring.reduced_ohm(line, old_ohm)
    phases = wiring.conductor_phases(line)
    if sum(phase != NEUTRAL for phase in phases) == 1:  # it may have moved to another phase
        wanted_ohm = (reduced_ohm != 0) * wanted_ohm.trace()
    place = np.eye(4)[phases, :3]
    if NEUTRAL not in phases:
        return place @ wanted_ohm @ place.T
    # The neutral scales with the phases, or less where the matrix would stop being passive.
    factor = wanted_ohm.real.trace() / reduced_ohm.real.trace()
    for _ in range(20):
        z_ohm = factor * old_ohm + place @ (wanted_ohm - factor * reduced_ohm) @ place.T
        if np.linalg.eigvalsh(z_ohm.real).min() > 0:
            break
        factor *= 0.7
    return z_ohm


def _phase_edits(engine: Engine, wiring: Wiring, corrections: Corrections) -> list[str]:
    def connection(bus: str, nodes: tuple[int, ...], new_phases: list[int]) -> str:
        fresh = iter(new_phases)
        moved = [
            node if wiring.phase_of(bus, node) == NEUTRAL else wiring.node_of(bus, next(fresh))
            for node in nodes
        ]
        return quoted(".".join([bus, *map(str, moved)]))

    commands = []
    for key, phase in corrections.line_phases.items():
        line = element(engine, key)
        ends = [connection(*end, [phase]) for end in zip(line.buses, line.nodes, strict=True)]
        commands.append(f"Edit {quoted(key)} bus1={ends[0]} bus2={ends[1]}")
    for key, terminals in corrections.terminals.items():
        customer = element(engine, key)
        bus1 = connection(customer.buses[0], customer.nodes[0], _conductors(terminals))
        commands.append(f"Edit {quoted(key)} bus1={bus1}")
    return commands


def _conductors(terminals: tuple[Terminal, ...]) -> list[int]:
    return list(dict.fromkeys(p for terminal in terminals for p in terminal if p != NEUTRAL))
