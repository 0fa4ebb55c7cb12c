"""A result on disk: `result.json` holds all of it, and the other files are for people."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..network.tables import (
    NEUTRAL,
    Corrections,
    Customer,
    Line,
    LineChange,
    Listing,
    Network,
    NewBus,
    NewType,
    TransformerChange,
)

NEWEST_FORMAT = 3
STORE = "result.json"
_FORMULA_STARTS = tuple("=+-@\t\r")
# A reader of format 1 fails on any other name under "tables", and passes over "more_tables".
_FORMAT_1_TABLES = frozenset(
    "areas meters lines segments customers suspects phase_changes buses voltages "
    "truth_errors".split()
)


@dataclass(frozen=True, eq=False)
class Changes:
    """The corrections, with what they replace, so that they go into no other model."""

    corrections: Corrections
    recorded_ohm: dict[str, np.ndarray]
    recorded_terminals: dict[str, tuple]
    line_keys: list[str]  # of the rows of the lines table
    customer_keys: list[str]
    # By key: R and X in percent, the tap's position, and the primary's phases.
    recorded_transformers: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def to(
        cls,
        network: Network,
        corrections: Corrections,
        line_keys: list[str],
        customer_keys: list[str],
    ) -> Changes:
        """`network` is the model as recorded."""
        lines = (*network.lines, *network.open_switches)
        return cls(
            corrections,
            {line.key: line.z_ohm for line in lines if line.key in corrections.lines},
            {c.key: c.terminals for c in network.customers if c.key in corrections.terminals},
            line_keys,
            customer_keys,
            {
                key: row
                for key, row in _nameplates(network).items()
                if key in corrections.transformers
            },
        )

    @property
    def format_version(self) -> int:
        """Return the oldest that will do, since an older reader would silently drop edits."""
        if self.corrections.transformers or self.corrections.adds_anything or self.moves_two_wires:
            return 3
        return 2 if self.corrections.reconnections or self.corrections.switches else 1

    @property
    def moves_two_wires(self) -> bool:
        """Return whether a service between two phases goes to another pair."""
        terminals = self.corrections.terminals.values()
        is_delta = any(NEUTRAL not in customer[0] for customer in terminals)
        return is_delta and bool(self.corrections.line_phases)

    def misfits(self, network: Network) -> list[str]:
        """The names of the elements to correct that are missing or not as they were recorded."""
        lines = {line.key: line for line in (*network.lines, *network.open_switches)}
        customers = {customer.key: customer for customer in network.customers}
        closed = dict.fromkeys(lines, True) | {line.key: False for line in network.open_switches}
        buses: dict[str, tuple[str, ...]] = {
            key: (line.from_bus, line.to_bus) for key, line in lines.items()
        }
        buses |= {key: (customer.bus,) for key, customer in customers.items()}
        keys = [
            key
            for key, z_ohm in self.recorded_ohm.items()
            if key not in lines
            or np.abs(lines[key].z_ohm - z_ohm).max() > 1e-5 * np.abs(z_ohm).max()
        ]
        keys += [
            key
            for key, terminals in self.recorded_terminals.items()
            if key not in customers or customers[key].terminals != terminals
        ]
        edits = self.corrections
        keys += [k for k, (old, _) in edits.reconnections.items() if old not in buses.get(k, ())]
        keys += [k for k, c in edits.placed.items() if (k in customers) == bool(c.listing)]
        keys += [k for k in edits.lumps if k not in customers]
        keys += [bus for bus in edits.new_buses if bus in network.bus_names]
        starts = {line.from_bus for line in edits.new_lines.values()} - edits.new_buses.keys()
        keys += sorted(starts - network.bus_names.keys())
        keys += [k for k, wanted in edits.switches.items() if closed.get(k, wanted) == wanted]
        plates = _nameplates(network)
        keys += [
            key
            for key, row in self.recorded_transformers.items()
            if len(plates.get(key, ())) != len(row) or not np.allclose(plates[key], row, atol=1e-5)
        ]
        names = {k: part.name for k, part in (lines | customers | network.transformers).items()}
        return [names.get(key, key) for key in dict.fromkeys(keys)]


def _nameplates(network: Network) -> dict[str, list[float]]:
    """Return, by key, each transformer's R and X in percent, tap position and primary phases."""
    return {
        unit.key: [unit.r_percent, unit.x_percent, unit.tap_position, *supply.draws[0].phases]
        for supply in network.supplies
        for unit in network.transformers_of(supply)
    }


def as_csv(table: pd.DataFrame) -> str:
    """A text that a spreadsheet would take for a formula gets an apostrophe in front."""

    def guarded(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
            else cell
        )

    def as_text(column: pd.Series) -> Any:
        if column.dtype == np.float64:  # several times faster than `float_format`
            return [f"{v:.8g}" if v == v else "" for v in column.tolist()]
        return column if pd.api.types.is_numeric_dtype(column) else column.map(guarded)

    table = table.assign(**{name: as_text(table[name]) for name in table})
    return table.to_csv(index=False, lineterminator="\n", float_format="%.8g")


def as_json(data: Any, indent: int | None = None) -> str:
    """Missing and infinite numbers become null."""
    try:
        return json.dumps(data, indent=indent, allow_nan=False) + "\n"
    except (ValueError, TypeError):
        return json.dumps(_plain(data), indent=indent, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """In Python's own types, with None for what JSON has no number for."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [
            v if type(v) is str or (type(v) is float and v - v == 0) else _plain(v) for v in value
        ]
    value = value.item() if isinstance(value, np.generic) else value
    missing = value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if missing else value


def _values(column: pd.Series) -> list:
    if column.dtype == np.float64:
        return np.where(np.isfinite(column), column.to_numpy(object), np.array(None)).tolist()
    return _plain(column.tolist())


def dumped(summary: dict[str, Any], tables: Mapping[str, pd.DataFrame], changes: Changes) -> str:
    def pairs(z_ohm: np.ndarray) -> list:
        return [z_ohm.real.tolist(), z_ohm.imag.tolist()]

    corrections = changes.corrections
    plain = {
        name: {c: {"dtype": str(table[c].dtype), "values": _values(table[c])} for c in table}
        for name, table in tables.items()
    }
    # With the parts that may hold NaN made plain here, the many matrices need not be walked.
    return as_json({
        "format_version": changes.format_version,
        "summary": _plain(summary),
        "tables": {name: own for name, own in plain.items() if name in _FORMAT_1_TABLES},
        "more_tables": {name: own for name, own in plain.items() if name not in _FORMAT_1_TABLES},
        "lines": {
            key: {
                "recorded_ohm": pairs(changes.recorded_ohm[key]),
                "z_ohm": pairs(change.z_ohm),
                "length_factor": change.length_factor,
                **({"new_type": _plain(change.new_type)} if change.new_type else {}),
            }
            for key, change in corrections.lines.items()
        },
        "terminals": _plain({
            key: {"recorded": changes.recorded_terminals[key], "new": terminals}
            for key, terminals in corrections.terminals.items()
        }),
        "line_phases": _plain(corrections.line_phases),
        "reconnections": corrections.reconnections,
        "switches": corrections.switches,
        "doubts": corrections.doubts,
        "transformers": _plain({
            key: {"recorded": changes.recorded_transformers[key], "change": asdict(change)}
            for key, change in corrections.transformers.items()
        }),
        "new_buses": _plain(corrections.new_buses),
        "new_lines": {
            key: [ln.name, ln.from_bus, ln.to_bus, _plain(ln.phases), pairs(ln.z_ohm), ln.length_m]
            for key, ln in corrections.new_lines.items()
        },
        "placed": _plain({
            key: [c.name, c.kind, c.bus, c.terminals, (c.rated_va.real, c.rated_va.imag), c.listing]
            for key, c in corrections.placed.items()
        }),
        "lumps": corrections.lumps,
        "line_keys": changes.line_keys,
        "customer_keys": changes.customer_keys,
    })  # fmt: skip


def loaded(folder: Path) -> tuple[dict[str, Any], dict[str, pd.DataFrame], Changes]:
    path = folder / STORE
    try:
        data = json.loads(path.read_text(encoding="utf-8"))
        if data["format_version"] > NEWEST_FORMAT:
            raise InputError(
                f"{path}: has format {data['format_version']}, and this release reads up to "
                f"{NEWEST_FORMAT}. Upgrade pp-impedance-est."
            )
        tables = _tables(data["tables"] | data.get("more_tables", {}))
        return data["summary"], tables, _changes(data)
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Give a folder that save() wrote."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, IndexError):
        raise InputError(f"{path}: is damaged or no result. Run the estimation again.") from None


def _tables(data: dict[str, Any]) -> dict[str, pd.DataFrame]:
    return {
        name: pd.DataFrame(
            {c: pd.Series(own["values"], dtype=own["dtype"]) for c, own in table.items()}
        )
        for name, table in data.items()
    }


def _changes(data: dict[str, Any]) -> Changes:
    def matrix(pair: list) -> np.ndarray:
        # Arithmetic would change the sign of a zero, and so the text of a second save.
        parts = np.stack([np.array(pair[0], float), np.array(pair[1], float)], axis=-1)
        return parts.view(complex).reshape(3, 3)

    def terminals(which: str) -> dict[str, tuple]:
        return {key: tuple(map(tuple, own[which])) for key, own in data["terminals"].items()}

    def line_change(own: dict[str, Any]) -> LineChange:
        new_type = None
        if "new_type" in own:
            name, factor, rating_amp = own["new_type"]
            new_type = NewType(name, factor, rating_amp or math.nan)
        return LineChange(matrix(own["z_ohm"]), own["length_factor"], new_type)

    def transformer_change(values: dict[str, Any]) -> TransformerChange:
        return replace(TransformerChange(**values), primary_phases=tuple(values["primary_phases"]))

    def new_line(key: str, row: list) -> Line:
        name, start, end, phases, pair, length_m = row
        return Line(key, name, start, end, tuple(phases), matrix(pair), 0 * matrix(pair), length_m)

    def placed(key: str, row: list) -> Customer:
        name, kind, bus, ends, rated, listing = row
        customer = Customer(key, name, kind, bus, tuple(map(tuple, ends)), complex(*rated))
        return replace(customer, listing=listing and Listing(*listing))

    transformers = data.get("transformers", {})
    lines = {key: line_change(own) for key, own in data["lines"].items()}
    return Changes(
        Corrections(
            lines,
            terminals("new"),
            data["line_phases"],
            {key: (old, new) for key, (old, new) in data.get("reconnections", {}).items()},
            data.get("switches", {}),
            data.get("doubts", {}),
            {key: transformer_change(row["change"]) for key, row in transformers.items()},
            {bus: NewBus(*row) for bus, row in data.get("new_buses", {}).items()},
            {key: new_line(key, row) for key, row in data.get("new_lines", {}).items()},
            {key: placed(key, row) for key, row in data.get("placed", {}).items()},
            {key: tuple(heirs) for key, heirs in data.get("lumps", {}).items()},
        ),
        {key: matrix(own["recorded_ohm"]) for key, own in data["lines"].items()},
        terminals("recorded"),
        data["line_keys"],
        data["customer_keys"],
        {key: row["recorded"] for key, row in transformers.items()},
    )
