"""Turns corrections into OpenDSS commands."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import ImpedanceError
from ...network.tables import NEUTRAL, Corrections, Terminal
from .engine import Element, Engine, build_matrices, element, series_ohm
from .script import Command, from_text, quoted
from .wiring import Wiring

UNITS = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")
# Assigning a linecode resets these on the line.
_CARRIED = (
    "normamps",
    "emergamps",
    "faultrate",
    "pctperm",
    "repair",
    "rg",
    "xg",
    "rho",
    "seasons",
    "ratings",
    "linetype",
)


@dataclass(frozen=True, eq=False)
class Edits:
    commands: list[str]
    expected_ohm: dict[str, np.ndarray]  # by key, over the line's own conductors

    def check(self, engine: Engine) -> None:
        """Reads every impedance back from an engine that has run the commands."""
        build_matrices(engine, "The corrected model")
        for key, z_ohm in self.expected_ohm.items():
            if np.abs(series_ohm(engine, key) - z_ohm).max() > 1e-6 * np.abs(z_ohm).max():
                raise ImpedanceError(
                    f"{key}: OpenDSS did not take the corrected impedance, so nothing was "
                    "written. Give the line a linecode, or keep it as it is with --fix."
                )


def edits_for(engine: Engine, wiring: Wiring, corrections: Corrections) -> Edits:
    """The commands that make the corrections; `engine` holds the model and is only read."""
    commands, expected, uncoded = [], {}, False
    taken = {name.lower() for name in engine.LineCodes.AllNames()}
    frequency_hz = engine.Solution.Frequency()
    for key, change in corrections.lines.items():
        line, factor = element(engine, key), change.length_factor
        engine.Lines.Name(line.name)
        length = engine.Lines.Length() * (factor or 1)
        size = f"length={length:.12g} units={UNITS[engine.Lines.Units()]}"
        expected[key] = (
            factor * line.series_ohm if factor else _conductor_ohm(line, wiring, change.z_ohm)
        )
        if factor and not engine.Lines.Spacing():
            # A line keeps the matrices of its old length until its geometry is named again.
            geometry = engine.Lines.Geometry()
            commands.append(
                f"Edit {quoted(key)} {f'geometry={quoted(geometry)} ' * bool(geometry)}{size}"
            )
            continue
        code = f"estimated_{line.name}"
        while code in taken:
            code += "_"
        taken.add(code)
        uncoded |= not engine.Lines.LineCode()
        charging_nf = (factor or 1) * line.charging_siemens.imag / (2 * np.pi * frequency_hz) * 1e9
        values = {name: engine.Properties.Value(name) for name in _CARRIED}
        carried = " ".join(f"{name}={value}" for name, value in values.items() if value)
        matrices = {"r": expected[key].real, "x": expected[key].imag, "c": charging_nf}
        commands += [
            f"New {quoted('LineCode.' + code)} nphases={len(line.nodes[0])} {size.split()[1]}"
            f" basefreq={frequency_hz:g} "
            + " ".join(f"{part}matrix={_lower(own / length)}" for part, own in matrices.items()),
            f"Edit {quoted(key)} linecode={quoted(code)} {size}"
            f" basefreq={frequency_hz:g} {carried}",
        ]
    # A line's own sequence values overwrite any later linecode, unless it has been solved once.
    first = ["_SolveDirect"] * uncoded
    return Edits([*first, *commands, *_phase_edits(engine, wiring, corrections)], expected)


def script_with(original: list[Command], commands: list[str]) -> list[Command]:
    """The whole script, with the edits after its last definition and before its last solve."""
    split = max(k for k, command in enumerate(original) if command.defines) + 1
    rows = ["", "! Corrections by pp-impedance-est", *commands, " "]
    script = [*original[:split], *from_text("\n".join(rows), "The corrections"), *original[split:]]
    solves = [k for k, command in enumerate(original) if command.verb == "solve"]
    return script + (from_text("Solve", "") if solves and solves[-1] < split else [])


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
