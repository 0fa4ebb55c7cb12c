"""The bus, branch and customer tables that every model is turned into.

Phases are 0, 1 and 2. Every matrix is 3 x 3 with zeros for absent phases, and holds
phase-to-neutral quantities. Where a neutral is earthed at several points, a matrix also has a
border, which the module `neutrals` explains. A `key` identifies an element; a `name` is what
the user calls it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .topology import spanning_tree

NEUTRAL = 3  # the neutral's number as a conductor, after the three phases

Terminal = tuple[int, int]  # the two conductors that a customer's current flows between


def terminal_label(terminal: Terminal) -> str:
    """Return a terminal's label: 'a' for phase a to neutral, 'ab' for phase a to phase b."""
    label = "".join("abc"[k] for k in sorted(terminal) if k != NEUTRAL)
    return "ca" if label == "ac" else label


def labelled_terminal(label: str) -> Terminal:
    """Return the pair of conductors for a label: (0, NEUTRAL) for 'a', (0, 1) for 'ab'."""
    return "abc".index(label[0]), "abc".index(label[1]) if label[1:] else NEUTRAL


@cache
def terminal_vector(terminal: Terminal) -> np.ndarray:
    """Return the read-only weights [3] that turn phase-to-neutral voltages into a terminal's."""
    weights = np.zeros(4)
    weights[list(terminal)] = 1, -1
    weights.flags.writeable = False
    return weights[:3]


class Drawn(NamedTuple):
    """The extra data of a line that was inferred from the readings, not given by the model."""

    support: float  # the share of resampled periods whose tree has it
    recorded_share: float = 0.0  # of its impedance, which the user's model has as a placeholder
    recorded_bus: str = ""  # of a service: the bus that the user's model or list gives its home


class Listing(NamedTuple):
    """The extra data of a customer that comes from the meter list, not from the model."""

    names_bus: bool  # False if the list gives only its transformer
    xy: tuple[float, float] | None


class NewBus(NamedTuple):
    """A bus that the corrections add to the model."""

    busbar: str  # of its area
    xy: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Line:
    """A line, switch or series reactor, with the impedance of its whole length."""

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
    drawn: Drawn | None = None
    rating_amp: float = np.nan  # where the model gives one

    def other_end(self, bus: str) -> str:
        """Return the bus at the opposite end of the line from `bus`."""
        return self.to_bus if bus == self.from_bus else self.from_bus


@dataclass(frozen=True, eq=False)
class Customer:
    """An element that draws or injects power at a bus, or an area further downstream."""

    key: str
    name: str
    kind: str  # load, generator, storage, capacitor (a switched one) or area (one further down)
    bus: str
    terminals: tuple[Terminal, ...]
    rated_va: complex  # all terminals together; consumption is positive
    phase_known: bool = True  # False where the format cannot say that it is single-phase
    phase_fixed: bool = False  # True for a part below that is no single-phase transformer
    scaling: float = 1.0  # what the model multiplies its set points by
    # Of its set points for P and for Q: the shares that go with the voltage and with its square.
    voltage_shares: tuple[tuple[float, float], ...] = ((0.0, 0.0), (0.0, 0.0))
    listing: Listing | None = None

    @property
    def is_section(self) -> bool:
        """Return whether this is the equivalent load of a subnetwork cut off from the same area."""
        return self.key.startswith("section.")


@dataclass(frozen=True, eq=False)
class Shunt:
    """A constant admittance at a bus, such as a fixed capacitor."""

    bus: str
    y_siemens: np.ndarray
    y_border_siemens: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Earth:
    """An admittance from a bus's neutral to earth, in an area whose earth carries current."""

    bus: str
    y_siemens: complex  # neutrals.SOLID_SIEMENS for a solid earth


@dataclass(frozen=True, eq=False)
class Draw:
    """The power that an area takes from a bus of the area above, by phase.

    It is `idle_va + share @ s_va`, where `s_va` is the power supplied to the area, by phase.
    """

    bus: str
    phases: tuple[int, ...]
    share: np.ndarray
    idle_va: np.ndarray
    idle_volt: np.ndarray  # by phase: the phasors at that bus which give the supply its `v_volt`


@dataclass(frozen=True)
class Transformer:
    """The nameplate of a transformer that feeds one busbar at a fixed tap."""

    key: str
    name: str
    phases: int
    rating_va: float
    r_percent: float  # of the whole windings, on the rating
    x_percent: float
    tap_position: float  # in steps from the neutral one
    tap_step_pu: float  # by which the secondary's voltage rises with each position
    tap_range: tuple[int, int]  # the lowest and the highest position

    def ratio_pu(self, position: float) -> float:
        """Return the primary's turns over the secondary's at a tap position, per nominal ratio."""
        winding_pu = 1 + abs(self.tap_step_pu) * position
        return winding_pu if self.tap_step_pu < 0 else 1 / winding_pu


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
    section: int = 0  # not 0 for a section, whose bus is where it was cut from its area
    legs: tuple[int, ...] = ()  # of a split-phase secondary that stands here as a single phase

    @property
    def stiff(self) -> bool:
        """Return whether the supply's impedance is negligible (below 0.1 milliohm)."""
        return bool(np.abs(self.z_ohm).max() < 1e-4)

    @property
    def single_phase_wires(self) -> int:
        """Return how many phases a single-phase customer uses: 2 without a neutral, or else 1."""
        return 2 if self.three_wire else 1

    @cached_property
    def nominal_volt(self) -> float:
        """Return the mean magnitude of the source's phase-to-neutral voltages."""
        return float(np.abs(self.v_volt[list(self.phases)]).mean())


@dataclass(frozen=True, eq=False)
class Network:
    """A whole grid model as tables in SI units, whatever format it was read from."""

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
    # By bus: why the tables do not compute what the model's native tool does from there on.
    mismatches: dict[str, str] = field(default_factory=dict)
    earths: tuple[Earth, ...] = ()
    # By pandapower table of buses or customers: its indices, in the order of its rows.
    row_indices: dict[str, list[str]] = field(default_factory=dict)
    transformers: dict[str, Transformer] = field(default_factory=dict)  # by key
    frequency_hz: float = 50.0

    @cached_property
    def supply_of(self) -> dict[str, Supply]:
        """Return, by bus, the nearest supply that lines connect the bus to."""
        found = {supply.bus: supply for supply in self.supplies}
        edges = [(line.from_bus, line.to_bus) for line in self.lines]
        for bus, link in spanning_tree(list(found), edges).items():
            found[bus] = found[link[0] if link else bus]
        return found

    def transformers_of(self, supply: Supply) -> list[Transformer]:
        """Return the fixed-tap transformers that make up a supply.

        The list is empty if the supply has any other element, is regulated, is only the equivalent
        source of a cut-off subnetwork, is coupled to another supply, or does not draw from exactly
        one bus.
        """
        found = [self.transformers.get(key) for key in supply.element_keys]
        is_plain = all(found) and len(supply.draws) == 1 and not supply.mutual_ohm
        if not is_plain or supply.regulated or supply.section:
            return []
        return [transformer for transformer in found if transformer]


class NewType(NamedTuple):
    """A cable type from the catalogue that is assigned to a line."""

    name: str
    length_factor: float
    rating_amp: float  # NaN where it is unknown, and the line keeps its rating


@dataclass(frozen=True, eq=False)
class LineChange:
    """A line's corrected impedance, and the new length or cable type behind it, if any."""

    z_ohm: np.ndarray
    length_factor: float | None  # set where the line was only made longer or shorter
    new_type: NewType | None = None

    @property
    def stretch(self) -> float:
        """Return the line's new length divided by its length in the input model; 1 if unchanged."""
        return self.new_type.length_factor if self.new_type else self.length_factor or 1.0


@dataclass(frozen=True)
class TransformerChange:
    """The corrections to a transformer's resistance, reactance, tap and primary phases."""

    r_factor: float = 1.0
    x_factor: float = 1.0
    tap_steps: int = 0
    ratio_factor: float = 1.0  # what those steps do to the primary's turns over the secondary's
    primary_phases: tuple[int, ...] = ()  # in place of the recorded ones, in their rising order


@dataclass(frozen=True, eq=False)
class Corrections:
    """New impedances, phases and connections, by element key."""

    lines: dict[str, LineChange] = field(default_factory=dict)
    terminals: dict[str, tuple[Terminal, ...]] = field(default_factory=dict)
    line_phases: dict[str, int] = field(default_factory=dict)  # the new `leading_phase`
    reconnections: dict[str, tuple[str, str]] = field(default_factory=dict)  # old bus, new bus
    switches: dict[str, bool] = field(default_factory=dict)  # whether it is closed
    doubts: dict[str, str] = field(default_factory=dict)  # by area name: why it is doubtful
    transformers: dict[str, TransformerChange] = field(default_factory=dict)
    new_buses: dict[str, NewBus] = field(default_factory=dict)
    new_lines: dict[str, Line] = field(default_factory=dict)
    placed: dict[str, Customer] = field(default_factory=dict)  # listed, or put on a new bus
    # By lumped load that is disabled: the listed customers that replace it.
    lumps: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def adds_anything(self) -> bool:
        """Return whether the corrections add a line, add a customer or move one to a new bus."""
        return bool(self.new_lines or self.placed)

    @property
    def edits_anything(self) -> bool:
        """Return whether the corrections change the model at all; mere warnings do not count."""
        connections = self.terminals, self.line_phases, self.reconnections, self.switches
        return any((self.lines, self.transformers, *connections, self.adds_anything))

    def merged(self, *others: Corrections) -> Corrections:
        """Return these corrections and `others` as one.

        Of two edits of the same kind for one element, the later one holds.
        """
        tables = {table.name: dict(getattr(self, table.name)) for table in fields(self)}
        for other in others:
            for name, table in tables.items():
                table.update(getattr(other, name))
        return Corrections(**tables)


def leading_phase(phases: Collection[int]) -> int:
    """Return a single phase itself, or the leading one of a pair: a, b or c for ab, bc or ca."""
    return next(phase for phase in phases if (phase - 1) % 3 not in phases)


def rotated_phases(phases: Sequence[int], new_leading_phase: int) -> tuple[int, ...]:
    """Return one or two phases rotated a -> b -> c so that `new_leading_phase` leads, in order."""
    shift = new_leading_phase - leading_phase(phases)
    return tuple((phase + shift) % 3 for phase in phases)


def on_phase(line: Line, phase: int) -> Line:
    """Return a line of one or two phases with its phases rotated so that `phase` leads."""
    shift = phase - leading_phase(line.phases)

    def rotated(border: np.ndarray | None) -> np.ndarray | None:
        """Return a matrix's fourth row with its three phase entries rotated; None stays None."""
        return None if border is None else np.append(np.roll(border[:3], shift), border[3])

    return replace(
        line,
        phases=tuple(sorted(rotated_phases(line.phases, phase))),
        z_ohm=np.roll(line.z_ohm, shift, axis=(0, 1)),
        y_siemens=np.roll(line.y_siemens, shift, axis=(0, 1)),
        z_border_ohm=rotated(line.z_border_ohm),
        y_border_siemens=rotated(line.y_border_siemens),
    )


def on_primary_phases(draw: Draw, phases: Sequence[int]) -> Draw:
    """Return a transformer's demand on the upstream network, moved to these primary phases."""
    order = np.full(3, -1)
    order[list(phases)] = draw.phases
    order[order < 0] = [phase for phase in range(3) if phase not in draw.phases]
    return replace(
        draw, phases=tuple(sorted(phases)), share=draw.share[order], idle_va=draw.idle_va[order]
    )
