"""Encodes and decodes a result: `result.json` holds all of it, and CSV files are for people."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import orjson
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

NEWEST_FORMAT = 3  # a later one may hold edits that this release would drop
STORE = "result.json"
_FORMULA_STARTS = tuple("=+-@\t\r")
# A reader of format 1 fails on any other name under "tables", and passes over "more_tables".
_FORMAT_1_TABLES = frozenset(
    "areas meters lines segments customers suspects phase_changes buses voltages "
    "truth_errors".split()
)


@dataclass(frozen=True, eq=False)
class Changes:
    """The corrections with the recorded values they replace, to keep them out of another model."""

    corrections: Corrections
    recorded_ohm: dict[str, np.ndarray]
    recorded_terminals: dict[str, tuple]
    line_keys: list[str]  # of the rows of the lines table
    customer_keys: list[str]
    # By key: R and X in percent, the tap's position, and the primary's phases.
    recorded_transformers: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def from_network(
        cls,
        network: Network,
        corrections: Corrections,
        line_keys: list[str],
        customer_keys: list[str],
    ) -> Changes:
        """Return the corrections, paired with the values in `network` that they replace."""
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
        """Return the oldest version of the file format that can hold these corrections.

        A reader that is too old for an edit must refuse the file, or it would silently drop the
        edit.
        """
        if self.corrections.transformers or self.corrections.adds_anything or self.moves_two_wires:
            return 3
        return 2 if self.corrections.reconnections or self.corrections.switches else 1

    @property
    def moves_two_wires(self) -> bool:
        """Return whether a phase-to-phase customer and any line are both moved to other phases.

        Such corrections may put a two-wire service line on another pair of phases, which needs
        version 3 of the result's file format.
        """
        terminals = self.corrections.terminals.values()
        is_delta = any(NEUTRAL not in customer[0] for customer in terminals)
        return is_delta and bool(self.corrections.line_phases)

    def mismatched_elements(self, network: Network) -> list[str]:
        """Return the names of the elements of `network` to which the corrections cannot be applied.

        These are missing, differ from what was recorded, or are to be added and exist already.
        """
        lines = {line.key: line for line in (*network.lines, *network.open_switches)}
        customers = {customer.key: customer for customer in network.customers}
        closed = dict.fromkeys(lines, True) | {line.key: False for line in network.open_switches}
        buses: dict[str, tuple[str, ...]] = {
            key: (line.from_bus, line.to_bus) for key, line in lines.items()
        }
        buses |= {key: (customer.bus,) for key, customer in customers.items()}
        # The tolerances allow for rounding in a model that was saved as text and read again.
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
    """Return a table as CSV text, with floats to eight significant digits.

    A text that a spreadsheet would take for a formula gets an apostrophe in front.
    """

    def escape_formula(cell: Any) -> Any:
        """Return the cell, with an apostrophe in front if a spreadsheet sees a formula in it."""
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
            else cell
        )

    def as_text(column: pd.Series) -> Any:
        """Return a column ready for CSV: floats as text, NaN as "", and formulas escaped."""
        if column.dtype == np.float64:  # several times faster than `float_format`
            return [f"{v:.8g}" if v == v else "" for v in column.tolist()]
        return column if pd.api.types.is_numeric_dtype(column) else column.map(escape_formula)

    table = table.assign(**{name: as_text(table[name]) for name in table})
    return table.to_csv(index=False, lineterminator="\n", float_format="%.8g")


def as_json(data: Any, indent: int | None = None) -> bytes:
    """Return data as ASCII JSON that ends in a newline, with null for NaN and infinite numbers."""
    if indent is None:
        # orjson is many times quicker, but refuses names with undecodable bytes.
        with suppress(TypeError):
            options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
            text = orjson.dumps(data, _to_json_types, options)
            if text.isascii():
                return text
            return re.sub(
                rb"[\x80-\xff]+", lambda run: json.dumps(run[0].decode())[1:-1].encode(), text
            )
    return (json.dumps(_to_json_types(data), indent=indent, allow_nan=False) + "\n").encode()


def _to_json_types(value: Any) -> Any:
    """Return nested data in built-in types for JSON, with None for NaN, NA and infinity."""
    if isinstance(value, np.ndarray):
        return _to_json_types(value.tolist())
    if isinstance(value, dict):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [
            v if type(v) is str or (type(v) is float and v - v == 0) else _to_json_types(v)
            for v in value
        ]
    value = value.item() if isinstance(value, np.generic) else value
    missing = value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if missing else value


def _column_values(column: pd.Series) -> list | np.ndarray:
    """Return a column's values for `as_json`: floats as an array, and all else as a list."""
    is_float = column.dtype == np.float64
    return np.ascontiguousarray(column.to_numpy()) if is_float else column.tolist()


def encode_result(
    summary: dict[str, Any], tables: Mapping[str, pd.DataFrame], changes: Changes
) -> bytes:
    """Return the contents of `result.json`: the summary, the tables and the corrections."""

    def real_and_imag(z_ohm: np.ndarray) -> np.ndarray:
        """Return a complex matrix as [real part, imaginary part]."""
        return np.array([z_ohm.real, z_ohm.imag], float)

    corrections = changes.corrections
    plain = {
        name: {c: {"dtype": str(table[c].dtype), "values": _column_values(table[c])} for c in table}
        for name, table in tables.items()
    }
    return as_json({
        "format_version": changes.format_version,
        "summary": _to_json_types(summary),
        "tables": {name: columns for name, columns in plain.items() if name in _FORMAT_1_TABLES},
        "more_tables": {
            name: columns for name, columns in plain.items() if name not in _FORMAT_1_TABLES
        },
        "lines": {
            key: {
                "recorded_ohm": real_and_imag(changes.recorded_ohm[key]),
                "z_ohm": real_and_imag(change.z_ohm),
                "length_factor": change.length_factor,
                **({"new_type": _to_json_types(change.new_type)} if change.new_type else {}),
            }
            for key, change in corrections.lines.items()
        },
        "terminals": _to_json_types({
            key: {"recorded": changes.recorded_terminals[key], "new": terminals}
            for key, terminals in corrections.terminals.items()
        }),
        "line_phases": _to_json_types(corrections.line_phases),
        "reconnections": corrections.reconnections,
        "switches": corrections.switches,
        "doubts": corrections.doubts,
        "transformers": _to_json_types({
            key: {"recorded": changes.recorded_transformers[key], "change": asdict(change)}
            for key, change in corrections.transformers.items()
        }),
        "new_buses": _to_json_types(corrections.new_buses),
        "new_lines": {
            key: [
                ln.name, ln.from_bus, ln.to_bus, _to_json_types(ln.phases),
                real_and_imag(ln.z_ohm), ln.length_m,
            ]
            for key, ln in corrections.new_lines.items()
        },
        "placed": _to_json_types({
            key: [c.name, c.kind, c.bus, c.terminals, (c.rated_va.real, c.rated_va.imag), c.listing]
            for key, c in corrections.placed.items()
        }),
        "lumps": corrections.lumps,
        "line_keys": changes.line_keys,
        "customer_keys": changes.customer_keys,
    })  # fmt: skip


def read_result(folder: Path) -> tuple[dict[str, Any], dict[str, pd.DataFrame], Changes]:
    """Return the summary, the tables by name and the corrections from a folder's `result.json`.

    Raises InputError if the file is unreadable, damaged or of a newer format.
    """
    path = folder / STORE
    try:
        data = json.loads(path.read_text(encoding="utf-8"))
        if data["format_version"] > NEWEST_FORMAT:
            raise InputError(
                f"{path}: has format {data['format_version']}, and this release reads up to "
                f"{NEWEST_FORMAT}. Upgrade pp-impedance-est."
            )
        tables = _decode_tables(data["tables"] | data.get("more_tables", {}))
        return data["summary"], tables, _decode_changes(data)
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Give a folder that save() wrote."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, IndexError):
        raise InputError(f"{path}: is damaged or no result. Run the estimation again.") from None


def _decode_tables(data: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """Return the tables by name, rebuilt from each column's stored values and dtype."""
    return {
        name: pd.DataFrame(
            {c: pd.Series(column["values"], dtype=column["dtype"]) for c, column in table.items()}
        )
        for name, table in data.items()
    }


def _decode_changes(data: dict[str, Any]) -> Changes:
    """Return the corrections and the values they replace, rebuilt from a parsed `result.json`."""

    def matrix(pair: list) -> np.ndarray:
        """Return the complex 3 x 3 matrix that was stored as [real part, imaginary part]."""
        # Arithmetic would change the sign of a zero, and so the text of a second save.
        parts = np.stack([np.array(pair[0], float), np.array(pair[1], float)], axis=-1)
        return parts.view(complex).reshape(3, 3)

    def terminals(which: str) -> dict[str, tuple]:
        """Return the "recorded" or "new" phase connections of each rephased customer, by key."""
        return {key: tuple(map(tuple, entry[which])) for key, entry in data["terminals"].items()}

    def line_change(entry: dict[str, Any]) -> LineChange:
        """Return a line's corrected impedance, length factor and cable type from its JSON entry."""
        new_type = None
        if "new_type" in entry:
            name, factor, rating_amp = entry["new_type"]
            new_type = NewType(name, factor, rating_amp or math.nan)
        return LineChange(matrix(entry["z_ohm"]), entry["length_factor"], new_type)

    def transformer_change(values: dict[str, Any]) -> TransformerChange:
        """Return a transformer's correction, rebuilt from its JSON entry."""
        return replace(TransformerChange(**values), primary_phases=tuple(values["primary_phases"]))

    def new_line(key: str, row: list) -> Line:
        """Return a line that the corrections add, without shunt admittance, from its JSON row."""
        name, start, end, phases, pair, length_m = row
        return Line(key, name, start, end, tuple(phases), matrix(pair), 0 * matrix(pair), length_m)

    def placed_customer(key: str, row: list) -> Customer:
        """Return a customer that the corrections add or place at a bus, from its JSON row."""
        name, kind, bus, ends, rated, listing = row
        customer = Customer(key, name, kind, bus, tuple(map(tuple, ends)), complex(*rated))
        return replace(customer, listing=listing and Listing(*listing))

    transformers = data.get("transformers", {})
    lines = {key: line_change(entry) for key, entry in data["lines"].items()}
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
            {key: placed_customer(key, row) for key, row in data.get("placed", {}).items()},
            {key: tuple(heirs) for key, heirs in data.get("lumps", {}).items()},
        ),
        {key: matrix(entry["recorded_ohm"]) for key, entry in data["lines"].items()},
        terminals("recorded"),
        data["line_keys"],
        data["customer_keys"],
        {key: row["recorded"] for key, row in transformers.items()},
    )
