"""Turns corrections into OpenDSS commands."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ....errors import ImpedanceError
from ....network.neutrals import bordered, changed_border, conductor_ohm
from ....network.tables import (
    NEUTRAL,
    Corrections,
    LineChange,
    Network,
    Terminal,
    leading_phase,
    rotated_phases,
)
from ..engine import (
    Element,
    Engine,
    Selector,
    admittance_siemens,
    chargings_siemens,
    series_ohms,
)
from ..reader import METRES
from ..script import UNITS, Command, from_text, quoted
from ..transformers import transformer_edits, transformer_values
from ..wiring import Wiring, phase_incidence
from .additions import addition_edits, bus_edits

Code = tuple[int, np.ndarray]  # of a linecode: its place in UNITS, and R, X and C per that unit
# Assigning a linecode or a geometry resets these on the line.
_KEPT_PROPERTIES = (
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
    """The OpenDSS commands that make corrections, with the values to expect once they have run."""

    commands: list[str]
    expected_ohm: dict[str, np.ndarray]  # by key, over the line's conductors
    switches: dict[str, bool]
    kept: dict[str, dict[str, str]]  # by key, the properties that its edit resets and restores
    expected_transformers: dict[str, np.ndarray]  # by key, as `transformer_values` gives them

    def check(self, engine: Engine, wiring: Wiring) -> None:
        """Raise ImpedanceError unless OpenDSS took the transformer, line and switch edits.

        `engine` has run the commands and built its matrices. Lines must also have kept their other
        properties, such as ratings, and switches their states through a change of solve mode, which
        this makes. The tolerances allow only for the rounding of the commands' digits.
        """
        for key, expected in self.expected_transformers.items():
            if not np.allclose(transformer_values(engine, wiring, key), expected, atol=1e-5):
                raise ImpedanceError(
                    f"{key}: OpenDSS did not take the corrected values, so nothing was written. "
                    "Keep the transformers as they are with --keep-transformers."
                )
        selector, carried = Selector(engine), _KeptProperties(engine)
        primitives = {}
        for key in self.expected_ohm:
            selector.select(key)
            if _is_closed(engine):  # an open line shows no impedance
                primitives[key] = admittance_siemens(engine)
            for name, value in carried.values().items() if key in self.kept else ():
                if not _same_value(value, self.kept[key][name]):
                    raise ImpedanceError(
                        f"{key}: correcting it would change its {name}, so nothing was written. "
                        "Give the line a linecode, or keep it as it is with --fix."
                    )
        self._check_switches(engine)
        if self.switches:
            engine.Text.Command("Set Mode=Snap")  # which resets the controls
            self._check_switches(engine)
        for key, taken_ohm in zip(primitives, series_ohms([*primitives.values()]), strict=True):
            z_ohm = self.expected_ohm[key]
            if abs(taken_ohm - z_ohm).max() > 1e-6 * abs(z_ohm).max():
                raise ImpedanceError(
                    f"{key}: OpenDSS did not take the corrected impedance, so nothing was "
                    "written. Give the line a linecode, or keep it as it is with --fix."
                )

    def _check_switches(self, engine: Engine) -> None:
        """Raise ImpedanceError unless each edited switch is open or closed as intended."""
        for key, closed in self.switches.items():
            engine.Circuit.SetActiveElement(key)
            if _is_closed(engine) != closed:
                raise ImpedanceError(
                    f"{key}: OpenDSS did not take the switch's new state, so nothing was "
                    "written. Keep the switches as they are with --keep-topology."
                )


class _KeptProperties:
    """A reader of the line properties that a new linecode would reset, such as the ratings.

    It reads them by number, which is faster than by name.
    """

    def __init__(self, engine: Engine) -> None:
        """Keep the engine from which the elements' properties are read."""
        self._engine = engine

    @cached_property
    def _numbers(self) -> dict[str, int]:
        """Return, by name, OpenDSS's number for each line property that an edit must keep."""
        names = [name.lower() for name in self._engine.CktElement.AllPropertyNames()]
        return {name: names.index(name) + 1 for name in _KEPT_PROPERTIES}

    def values(self) -> dict[str, str]:
        """Return, by name, the active OpenDSS line's properties that a new linecode would reset.

        They are its current ratings, reliability data, earth-return values and line type, as text.
        """
        value = self._engine.Properties.Value
        return {name: value(number) for name, number in self._numbers.items()}


def _same_value(one: str, other: str) -> bool:
    """Return whether two OpenDSS property texts agree, with numbers taken to six digits."""
    return one == other or _round_numbers(one) == _round_numbers(other)


def _round_numbers(value: str) -> str:
    """Return a text with each number in it rounded to six significant digits."""
    return re.sub(r"\d+\.?\d*(?:[eE][-+]?\d+)?", lambda n: f"{float(n[0]):.6g}", value)


def _is_closed(engine: Engine) -> bool:
    """Return whether the engine's active line is enabled and closed at both terminals."""
    line = engine.CktElement
    return bool(line.Enabled() and not line.IsOpen(1, 0) and not line.IsOpen(2, 0))


def edits_for(engine: Engine, wiring: Wiring, network: Network, corrections: Corrections) -> Edits:
    """Return the OpenDSS commands that make the corrections, with the values to check them by.

    A line that only changes in length is edited in place where OpenDSS allows; any other gets a
    linecode. `engine` holds the model and is only read.
    """
    commands = addition_edits(engine, wiring, network, corrections)
    expected, kept, any_without_code = {}, {}, False
    codes = _linecodes(engine)
    frequency_hz = engine.Solution.Frequency()
    sharing_geometry = _lines_sharing_geometry(engine, wiring, corrections)
    changes = sharing_geometry | corrections.lines
    selector, properties = Selector(engine), _KeptProperties(engine)
    primitives = [wiring.elements[key].y_siemens for key in changes]
    for (key, change), old_ohm, charging_siemens in zip(
        changes.items(), series_ohms(primitives), chargings_siemens(primitives), strict=True
    ):
        line, factor = wiring.elements[key], change.length_factor
        selector.select(key)
        length, unit = engine.Lines.Length() * change.stretch, engine.Lines.Units()
        size = f"length={length:.12g} units={UNITS[unit]}"
        expected[key] = (
            factor * old_ohm if factor else _conductor_ohm(line, old_ohm, wiring, change.z_ohm)
        )
        is_in_place = factor and key not in sharing_geometry and not engine.Lines.Spacing()
        geometry = engine.Lines.Geometry()
        if is_in_place and not geometry:
            commands.append(f"Edit {quoted(key)} {size}")
            continue
        kept[key] = values = properties.values()
        if change.new_type and change.new_type.rating_amp > 0:
            amp = change.new_type.rating_amp
            emergency = amp * engine.Lines.EmergAmps() / (engine.Lines.NormAmps() or amp)
            values |= {"normamps": f"{amp:g}", "emergamps": f"{max(emergency, amp):g}"}
        carried = " ".join(f"{name}={value}" for name, value in values.items() if value)
        if is_in_place:
            # A line keeps the matrices of its old length until its geometry is named again.
            commands.append(f"Edit {quoted(key)} geometry={quoted(geometry)} {size} {carried}")
            continue
        any_without_code |= not engine.Lines.LineCode()
        charging_nf = change.stretch * charging_siemens.imag / (2e-9 * np.pi * frequency_hz)
        matrices = np.array([expected[key].real, expected[key].imag, charging_nf]) / length
        code = re.sub(r"[^\w.\-]", "_", change.new_type.name) if change.new_type else ""
        code = code or f"estimated_{line.name}"
        while code.lower() in codes and not _same_code(codes[code.lower()], (unit, matrices)):
            code += "_"
        if code.lower() not in codes:
            codes[code.lower()] = unit, matrices
            commands.append(
                f"New {quoted('LineCode.' + code)} nphases={len(line.nodes[0])} units={UNITS[unit]}"
                f" basefreq={frequency_hz:g} {_matrix_properties(matrices)}"
            )
        commands.append(
            f"Edit {quoted(key)} linecode={quoted(code)} {size} basefreq={frequency_hz:g} {carried}"
        )
    # Sequence values set on a line overwrite any later linecode, unless it has been solved once.
    first = ["_SolveDirect"] * any_without_code
    commands += _connection_edits(wiring, corrections)
    commands += transformer_edits(engine, wiring, corrections.transformers)
    commands += _switch_edits(engine, wiring, corrections.switches)
    commands += bus_edits(network, corrections)
    transformers = {
        key: transformer_values(engine, wiring, key)
        * [new.r_factor, new.x_factor, new.ratio_factor]
        for key, new in corrections.transformers.items()
    }
    return Edits([*first, *commands], expected, corrections.switches, kept, transformers)


def _lines_sharing_geometry(
    engine: Engine, wiring: Wiring, corrections: Corrections
) -> dict[str, LineChange]:
    """Return a no-op change, by key, for each line that the edit of another line could alter.

    OpenDSS computes a geometry with the earth model of whichever line asks first. Where the lines
    of a geometry differ in their earth models, editing one can change the others, so each needs a
    linecode to keep its impedance.
    """
    if not engine.LineGeometries.Count():
        return {}
    earths: dict[str, dict[str, tuple]] = defaultdict(dict)
    selector = Selector(engine)
    for key, line in wiring.elements.items():
        if line.kind == "line":
            selector.select(key)
            if geometry := engine.Lines.Geometry():
                earths[geometry][key] = engine.Properties.Value("earthmodel"), engine.Lines.Rho()
    lines = [
        wiring.elements[key]
        for earth_by_line in earths.values()
        if len(set(earth_by_line.values())) > 1
        and not corrections.lines.keys().isdisjoint(earth_by_line)
        for key in earth_by_line
    ]
    return {line.key: LineChange(wiring.reduced_ohm(line, line.series_ohm), 1.0) for line in lines}


def _linecodes(engine: Engine) -> dict[str, Code]:
    """Return the model's linecodes by name, each as its unit number and its R, X and C matrices.

    A linecode of another base frequency gets unit 0, so that it equals no other.
    """
    linecodes, codes = engine.LineCodes, {}
    for _ in linecodes:
        matrices = np.reshape(
            [linecodes.Rmatrix(), linecodes.Xmatrix(), linecodes.Cmatrix()],
            (3, linecodes.Phases(), -1),
        )
        engine.Circuit.SetActiveClass("LineCode")
        engine.ActiveClass.Name(linecodes.Name())
        usable = float(engine.Properties.Value("basefreq")) == engine.Solution.Frequency()
        codes[linecodes.Name().lower()] = linecodes.Units() * usable, matrices
    return codes


def _same_code(*codes: Code) -> bool:
    """Return whether two OpenDSS linecodes have the same R, X and C per metre, within rounding.

    Each is (number of its length unit, matrices). One with no unit, number 0, equals no other.
    """
    one, other = (matrices / METRES[unit] for unit, matrices in codes)
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-7, atol=1e-12)


def doubt_comments(doubts: dict[str, str]) -> list[str]:
    """Return an OpenDSS comment line, "! Doubtful: area ...", for each entry of `doubts`.

    `doubts` gives, by feeding area, why its estimate is not to be trusted. Line breaks and other
    unprintable characters become spaces, so none can end the comment.
    """
    rows = (f"! Doubtful: area {name}: {reason}" for name, reason in doubts.items())
    return ["".join(c if c.isprintable() else " " for c in row) for row in rows]


def script_with(original: list[Command], commands: list[str]) -> list[Command]:
    """Return the original script with the correcting commands inserted after its last definition.

    If the script's last Solve comes before them, another Solve is appended.
    """
    split = max(k for k, command in enumerate(original) if command.defines) + 1
    rows = ["", "! Corrections by pp-impedance-est", *commands, " "]
    script = [*original[:split], *from_text("\n".join(rows), "The corrections"), *original[split:]]
    solves = [k for k, command in enumerate(original) if command.verb == "solve"]
    return script + (from_text("Solve", "") if solves and solves[-1] < split else [])


def _matrix_properties(matrices: np.ndarray) -> str:
    """Return a linecode's rmatrix, xmatrix and cmatrix text, from matrices [3, size, size]."""
    template, lower = _lower_triangles(matrices.shape[1])
    return template % tuple(matrices.take(lower).tolist())


@cache
def _lower_triangles(size: int) -> tuple[str, np.ndarray]:
    """Return a %-template for the lower triangles of a linecode's R, X and C, and indices for it.

    The indices pick the template's values from a flattened array [3, size, size].
    """
    triangle = " | ".join(" ".join(count * ["%.10g"]) for count in range(1, size + 1))
    template = " ".join(f"{part}matrix=[{triangle}]" for part in "rxc")
    return template, np.flatnonzero(3 * [np.tri(size)])


def _conductor_ohm(
    line: Element, old_ohm: np.ndarray, wiring: Wiring, wanted_ohm: np.ndarray
) -> np.ndarray:
    """Expand a line's corrected 3 x 3 impedance to a matrix over its conductors, with neutrals.

    Eliminating the neutral from the result gives the phase-to-neutral matrix `wanted_ohm`, rotated
    back to the line's original phases if the line was moved to others. `old_ohm` is the uncorrected
    matrix over the conductors, from which the neutral's entries are derived. All are in ohms.
    """
    phases = wiring.conductor_phases(line)
    if len(live := set(phases) - {NEUTRAL}) < 3:  # it may have moved to other phases
        shift = leading_phase(live) - leading_phase(np.flatnonzero(wanted_ohm.diagonal()).tolist())
        wanted_ohm = np.roll(wanted_ohm, shift, axis=(0, 1))
    incidence = phase_incidence(tuple(phases))
    if NEUTRAL not in phases:
        return incidence @ wanted_ohm @ incidence.T
    reduced_ohm = wiring.reduced_ohm(line, old_ohm)
    if line.buses[0] in wiring.four_wire:
        recorded_ohm = wiring.loop_ohm(line, old_ohm)
        border_ohm = changed_border(wanted_ohm, reduced_ohm, recorded_ohm[3])
        change_ohm = conductor_ohm(bordered(wanted_ohm, border_ohm) - recorded_ohm)
        return old_ohm + change_ohm[np.ix_(phases, phases)]
    # The neutral scales with the phases, or less where the matrix would stop being passive.
    factor = wanted_ohm.real.trace() / reduced_ohm.real.trace()
    for _ in range(20):  # by then the neutral is under a thousandth of its first size
        z_ohm = factor * old_ohm + incidence @ (wanted_ohm - factor * reduced_ohm) @ incidence.T
        if np.linalg.eigvalsh(z_ohm.real).min() > 0:
            break
        factor *= 0.7
    return z_ohm


def _connection_edits(wiring: Wiring, corrections: Corrections) -> list[str]:
    """Return the OpenDSS commands that move lines and customers to their new buses and phases."""
    commands, moved, connection = [], corrections.line_phases, wiring.connection
    for key in {**moved, **corrections.reconnections}:
        line = wiring.elements[key]
        phases = [phase for phase in wiring.conductor_phases(line) if phase != NEUTRAL]
        phases = list(rotated_phases(phases, moved[key])) if key in moved else []
        old, new = corrections.reconnections.get(key, ("", ""))
        ends = [
            f"bus{k + 1}={connection(bus, line.nodes[k], new if bus == old else bus, phases)}"
            for k, bus in enumerate(line.buses)
            if phases or bus == old
        ]
        commands.append(f"Edit {quoted(key)} {' '.join(ends)}")
    for key, terminals in corrections.terminals.items():
        customer = wiring.elements[key]
        bus = customer.buses[0]
        bus1 = connection(bus, customer.nodes[0], bus, _terminal_phases(terminals))
        commands.append(f"Edit {quoted(key)} bus1={bus1}")
    return commands


def _switch_edits(engine: Engine, wiring: Wiring, switches: dict[str, bool]) -> list[str]:
    """Return the OpenDSS commands that open or close lines, and stop controls from undoing it.

    `switches` says by key whether a line is to be closed. Any other line that a control is about to
    switch is held in its present state, for which the impedances were estimated.
    """
    commands = [
        control.hold_command(switches.get(control.line, control.closed))
        for control in wiring.switch_controls
        if control.line in switches or control.would_switch
    ]
    controlled = {control.line for control in wiring.switch_controls}
    for key, closed in switches.items():
        engine.Circuit.SetActiveElement(key)
        if closed:
            commands += [f"Edit {quoted(key)} enabled=yes"] * (not engine.CktElement.Enabled())
            commands += [f"Close {quoted(key)} term={terminal}" for terminal in (1, 2)]
        elif key not in controlled:
            commands.append(f"Open {quoted(key)} term=1")
    return commands


def _terminal_phases(terminals: tuple[Terminal, ...]) -> list[int]:
    """Return the phases of a customer's terminals in order of first use, without the neutral."""
    return list(dict.fromkeys(p for terminal in terminals for p in terminal if p != NEUTRAL))
