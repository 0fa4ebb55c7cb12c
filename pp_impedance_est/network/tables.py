"""The bus, branch and customer tables that every model is turned into.

Phases are 0, 1 and 2. Every matrix is 3 x 3 with zeros for absent phases, and holds
phase-to-neutral quantities. Where a neutral is earthed at several points, a matrix also has a
border, which the module `neutrals` explains. A `key` identifies an element; a `name` is what
the user calls it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

NEUTRAL = 3

Terminal = tuple[int, int]  # the two conductors that a customer's current flows between


def terminal_label(terminal: Terminal) -> str:
    """'a' for phase a to neutral, 'ab' for phase a to phase b."""
    label = "".join("abc"[k] for k in sorted(terminal) if k != NEUTRAL)
    return "ca" if label == "ac" else label


def labelled_terminal(label: str) -> Terminal:
    return "abc".index(label[0]), "abc".index(label[1]) if label[1:] else NEUTRAL


def terminal_vector(terminal: Terminal) -> np.ndarray:
    """The weights that turn phase voltages into the voltage across a terminal."""
    weights = np.zeros(4)
    weights[list(terminal)] = 1, -1
    return weights[:3]


@dataclass(frozen=True, eq=False)
class Line:
    key: str
    name: str
    from_bus: str
    to_bus: str
    phases: tuple[int, ...]
    z_ohm: np.ndarray
    y_siemens: np.ndarray  # charging of the whole line
    length_m: float  # NaN where the model gives no unit
    adjustable: bool = True  # False for switches and series reactors
    switch: bool = False  # whether it can be opened and closed in the field
    z_border_ohm: np.ndarray | None = None
    y_border_siemens: np.ndarray | None = None

    def other_end(self, bus: str) -> str:
        return self.to_bus if bus == self.from_bus else self.from_bus


@dataclass(frozen=True, eq=False)
class Customer:
    key: str
    name: str
    kind: str  # load, generator, storage, capacitor (a switched one) or area (one further down)
    bus: str
    terminals: tuple[Terminal, ...]
    rated_va: complex  # all terminals together; consumption is positive
    phase_known: bool = True  # False where the format cannot say that it is single-phase
    scaling: float = 1.0  # what the model multiplies its set points by
    # Of its set points for P and for Q: the shares that go with the voltage and with its square.
    voltage_shares: tuple[tuple[float, float], ...] = ((0.0, 0.0), (0.0, 0.0))

    @property
    def is_section(self) -> bool:
        """Whether it stands for a part of its own area."""
        return self.key.startswith("section.")


@dataclass(frozen=True, eq=False)
class Shunt:
    bus: str
    y_siemens: np.ndarray
    y_border_siemens: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Earth:
    """From a neutral to earth. Only areas in which the earth carries current have these."""

    bus: str
    y_siemens: complex  # neutrals.SOLID_SIEMENS for a solid earth


@dataclass(frozen=True, eq=False)
class Draw:
    """What an area takes from a bus of the area above: `idle_va + share @ own power`."""

    bus: str
    phases: tuple[int, ...]
    share: np.ndarray
    idle_va: np.ndarray


@dataclass(frozen=True, eq=False)
class Supply:
    """The Thevenin equivalent of everything behind a busbar."""

    bus: str
    phases: tuple[int, ...]
    v_volt: np.ndarray
    z_ohm: np.ndarray
    transformer_z_ohm: np.ndarray
    element_keys: tuple[str, ...]
    draws: tuple[Draw, ...] = ()
    three_wire: bool = False
    regulated: bool = False
    # Zeros where the busbar's neutral is the earth; None where the star point is not on it.
    z_border_ohm: np.ndarray | None = field(default_factory=lambda: np.zeros(4, complex))
    # By the other busbars of its area: the volts lost here per ampere that is supplied there.
    mutual_ohm: dict[str, np.ndarray] = field(default_factory=dict)
    section: int = 0  # not 0 where the bus is a hub, at which a section was cut from its area

    @property
    def stiff(self) -> bool:
        return bool(np.abs(self.z_ohm).max() < 1e-4)

    @cached_property
    def nominal_volt(self) -> float:
        return float(np.abs(self.v_volt[list(self.phases)]).mean())


@dataclass(frozen=True, eq=False)
class Network:
    lines: tuple[Line, ...]
    customers: tuple[Customer, ...]
    shunts: tuple[Shunt, ...]
    supplies: tuple[Supply, ...]  # in order of distance from the grid
    idle_lines: dict[str, str]  # name by key of the lines that are open or out of service
    aliases: dict[str, list[str]]  # lower-case meter name -> keys; a bus's key is "bus.<bus>"
    bus_names: dict[str, str]
    bus_nominal_volt: dict[str, float]  # phase to neutral; 0 where the model has no base
    coordinates: dict[str, tuple[float, float]]
    notes: tuple[str, ...] = ()
    open_switches: tuple[Line, ...] = ()  # as they would be if closed
    # By bus: why the tables do not compute what the model's own tool does from there on.
    mismatches: dict[str, str] = field(default_factory=dict)
    earths: tuple[Earth, ...] = ()
    # By pandapower table of buses or customers: its indices, in the order of its rows.
    row_indices: dict[str, list[str]] = field(default_factory=dict)


class NewType(NamedTuple):
    """A catalogue's type that a line is given."""

    name: str
    length_factor: float
    rating_amp: float  # NaN where it is unknown, and the line keeps its own


@dataclass(frozen=True, eq=False)
class LineChange:
    z_ohm: np.ndarray
    length_factor: float | None  # set where the line was only made longer or shorter
    new_type: NewType | None = None

    @property
    def stretch(self) -> float:
        """The new length over the recorded one."""
        return self.new_type.length_factor if self.new_type else self.length_factor or 1.0


@dataclass(frozen=True, eq=False)
class Corrections:
    """New impedances, phases and connections, by element key."""

    lines: dict[str, LineChange] = field(default_factory=dict)
    terminals: dict[str, tuple[Terminal, ...]] = field(default_factory=dict)
    line_phases: dict[str, int] = field(default_factory=dict)  # single-phase lines that move
    reconnections: dict[str, tuple[str, str]] = field(default_factory=dict)  # old bus, new bus
    switches: dict[str, bool] = field(default_factory=dict)  # whether it is closed
    doubts: dict[str, str] = field(default_factory=dict)  # by area name: why it is doubtful

    @property
    def edits_anything(self) -> bool:
        return any(
            (self.lines, self.terminals, self.line_phases, self.reconnections, self.switches)
        )


def moved_matrix(matrix: np.ndarray, old_phase: int, new_phase: int) -> np.ndarray:
    """A single-phase element's matrix on another phase."""
    return np.roll(matrix, new_phase - old_phase, axis=(0, 1))


def on_phase(line: Line, phase: int) -> Line:
    """A single-phase line on another phase."""

    def moved(border: np.ndarray | None) -> np.ndarray | None:
        if border is None:
            return None
        return np.append(np.roll(border[:3], phase - line.phases[0]), border[3])

    return replace(
        line,
        phases=(phase,),
        z_ohm=moved_matrix(line.z_ohm, line.phases[0], phase),
        y_siemens=moved_matrix(line.y_siemens, line.phases[0], phase),
        z_border_ohm=moved(line.z_border_ohm),
        y_border_siemens=moved(line.y_border_siemens),
    )
