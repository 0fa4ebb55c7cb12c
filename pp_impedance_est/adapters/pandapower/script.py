"""The OpenDSS script that stands for a pandapower net.

Elements are named by table and index, so no text of the user's ever reaches a command.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from hashlib import blake2b

from .elements import Index, Row, is_whole, plain_index
from .faults import EMPTY

# Less than this moves no voltage by more than about 0.01 V, even at the end of a weak feeder.
NEGLIGIBLE_VA = 100.0


@dataclass(eq=False)
class Twin:
    """An OpenDSS script that stands for a pandapower net, with the map back to the net's rows."""

    buses: dict[int, str]  # the twin's bus by net.bus index; closed bus switches merge buses
    kv: dict[int, float]  # by bus, line to line
    network: list[str] = field(default_factory=list)  # the commands for all but the customers
    customers: list[str] = field(default_factory=list)
    stiffening: list[str] = field(default_factory=list)  # makes the sources like pandapower's
    rows: dict[str, Row] = field(default_factory=dict)  # by key
    # By line: its resistance in runpp over that in net.line.
    temperature_factors: dict[Index, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    new_buses: dict[str, int] = field(default_factory=dict)  # net.bus index, by added bus

    def index_of(self, bus: str) -> int:
        """Return the index in pandapower's net.bus for an OpenDSS bus name, such as "b12".

        Buses that the corrections added are found too.
        """
        return self.new_buses[bus] if bus in self.new_buses else bus_index(bus)

    @property
    def script(self) -> str:
        """Return the OpenDSS script of the pandapower net: network first, then customers."""
        return "\n".join([*self.network, *self.customers])

    def add(self, kind: str, row: Row, properties: str, part: str = "") -> str:
        """Append an OpenDSS `New` command for a pandapower element, and return its OpenDSS key.

        `kind` is the OpenDSS class, and `row` the element's (table, index). `part` is a name
        prefix, for an element that needs several commands. A NaN or infinite value is noted in
        `faults`.
        """
        table, index = row
        key = key_of(kind, row, part)
        self.rows[key] = (table, plain_index(index))
        if "nan" in properties or "inf" in properties:
            self.faults.append(f"{table} {index}: {EMPTY}")
        is_customer = kind in ("Load", "Generator", "Storage")
        (self.customers if is_customer else self.network).append(f"New {key} {properties}")
        return key

    def add_shunt(self, row: Row, bus: int, y_siemens: complex, part: str = "") -> None:
        """Add to the OpenDSS script a reactor of this admittance from each phase to earth.

        It stands for the pandapower element `row`, at `bus`. A zero admittance is left out. So is
        one that draws under 100 VA, if `part` names it as one piece of a branch's model.
        """
        if y_siemens and not (part and abs(y_siemens) * (1e3 * self.kv[bus]) ** 2 < NEGLIGIBLE_VA):
            properties = f"bus1={self.buses[bus]} phases=3 z={impedance_text(1 / y_siemens)}"
            self.add("Reactor", row, properties, part)


def key_of(kind: str, row: Row, part: str = "") -> str:
    """Return the OpenDSS name, such as "line.line_3", for a pandapower element's (table, index).

    `kind` is the OpenDSS class, and `part` a prefix of the name. A text index enters by its hash,
    which stays the same when the rows are reordered.
    """
    table, index = row
    if not is_whole(index):
        index = int.from_bytes(blake2b(ascii(str(index)).encode(), digest_size=8).digest())
    return f"{kind}.{part}{table}_{int(index)}".lower()


def impedance_text(z_ohm: complex) -> str:
    """Return a complex impedance as the OpenDSS text "[R X]"."""
    return f"[{z_ohm.real} {z_ohm.imag}]"


def bus_index(bus: str) -> int:
    """Return the index in pandapower's net.bus for a generated OpenDSS bus name: 12 for "b12"."""
    return int(bus[1:])
