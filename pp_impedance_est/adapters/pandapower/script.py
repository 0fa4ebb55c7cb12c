"""The OpenDSS script that stands for a pandapower net.

Elements are named by table and index, so no text of the user's ever reaches a command.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from hashlib import blake2b

from .elements import Index, Row, is_whole, plain
from .faults import EMPTY

# Less than this moves no voltage by more than about 0.01 V, even at the end of a weak feeder.
NEGLIGIBLE_VA = 100.0


@dataclass(eq=False)
class Twin:
    buses: dict[int, str]  # closed bus switches join buses
    kv: dict[int, float]  # by bus, line to line
    network: list[str] = field(default_factory=list)  # the commands for all but the customers
    customers: list[str] = field(default_factory=list)
    stiffening: list[str] = field(default_factory=list)  # makes the sources like pandapower's
    rows: dict[str, Row] = field(default_factory=dict)  # by key
    heating: dict[Index, float] = field(default_factory=dict)  # by line: runpp's R over the table's
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    new_buses: dict[str, int] = field(
        default_factory=dict
    )  # of a corrected net, with their indices

    def index_of(self, bus: str) -> int:
        """Return the net's index of one of the twin's buses, or of a drawn one."""
        return self.new_buses[bus] if bus in self.new_buses else bus_index(bus)

    @property
    def script(self) -> str:
        return "\n".join([*self.network, *self.customers])

    def add(self, kind: str, row: Row, properties: str, part: str = "") -> str:
        """Defines an element, or a named `part` of one, and returns its key."""
        table, index = row
        key = key_of(kind, row, part)
        self.rows[key] = (table, plain(index))
        if "nan" in properties or "inf" in properties:
            self.faults.append(f"{table} {index}: {EMPTY}")
        is_customer = kind in ("Load", "Generator", "Storage")
        (self.customers if is_customer else self.network).append(f"New {key} {properties}")
        return key

    def add_shunt(self, row: Row, bus: int, y_siemens: complex, part: str = "") -> None:
        """An admittance from each phase to earth. A negligible `part` of a branch is left out."""
        if y_siemens and not (part and abs(y_siemens) * (1e3 * self.kv[bus]) ** 2 < NEGLIGIBLE_VA):
            properties = f"bus1={self.buses[bus]} phases=3 z={pair(1 / y_siemens)}"
            self.add("Reactor", row, properties, part)


def key_of(kind: str, row: Row, part: str = "") -> str:
    """Return an element's key. A text index enters by its digest, which outlasts a new order."""
    table, index = row
    if not is_whole(index):
        index = int.from_bytes(blake2b(ascii(str(index)).encode(), digest_size=8).digest())
    return f"{kind}.{part}{table}_{int(index)}".lower()


def pair(z_ohm: complex) -> str:
    return f"[{z_ohm.real} {z_ohm.imag}]"


def bus_index(bus: str) -> int:
    """The net's index of one of the twin's buses."""
    return int(bus[1:])
