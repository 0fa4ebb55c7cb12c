"""Cells in columns, whatever file they came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ..words.headers import Meaning, join_parts
from ..words.vocabulary import clean


class NoReadings(InputError):
    """A file or sheet that holds something else, which is a fault only if all of them do."""

    name = ""  # of the file or sheet
    top: Sequence[Sequence[str]] = ()  # its first rows


@dataclass
class Table:
    origin: str
    headers: list[str]
    columns: list[pa.ChunkedArray]
    rows: np.ndarray  # the number by which the user finds each row
    titles: tuple[str, ...] = ()  # names of the sheet, file and folder, the nearest first
    preamble: Sequence[Sequence[str]] = ()  # the rows above the header
    separator: str | None = None
    typed: dict[int, np.ndarray] = field(default_factory=dict)  # text that was a number cell
    guessed_encoding: str | None = None
    # By register and unit, where the file's format lays down what they mean.
    registers: dict[tuple[str, str], Meaning | None] = field(default_factory=dict)

    def place(self, column: int, at: np.ndarray | None = None) -> str:
        """Where a column is, or the first of its cells `at`."""
        name = f"column {self.headers[column]!r}" if self.headers[column] else "the unnamed column"
        if at is None:
            return f"{self.origin}, {name}"
        more = f" (and {len(at) - 1:,} more)" if len(at) > 1 else ""
        return f"{self.origin}, row {self.rows[at[0]]}{more}, {name}"

    def cell(self, column: int, row: int) -> str:
        return cell_text(self.columns[column][int(row)].as_py())

    def texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A code for each row, and the text of each code."""
        codes, values = distinct(self.columns[column])
        return codes, [cell_text(value) for value in values.to_pylist()]


def distinct(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """A code for each row, and the value of each code. The last value is null."""
    if not pa.types.is_dictionary(column.type):
        column = pc.dictionary_encode(column)
    array = column.unify_dictionaries().combine_chunks()
    values = pa.concat_arrays([array.dictionary, pa.nulls(1, array.dictionary.type)])
    return array.indices.cast(pa.int32()).fill_null(len(values) - 1).to_numpy(), values


def cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, bytes):
        return clean(value.decode(errors="replace"))
    return "" if value is None or value != value else clean(str(value))


def from_cells(cells: Sequence[object]) -> tuple[pa.ChunkedArray, np.ndarray | None]:
    """A column of Python objects. If it mixes numbers with text, also which cells are numbers."""
    is_number = np.fromiter(
        (
            isinstance(cell, float | int | np.number) and not isinstance(cell, bool)
            for cell in cells
        ),
        bool,
        len(cells),
    )
    texts = pa.chunked_array([[cell_text(cell) or None for cell in cells]], pa.string())
    return texts, is_number if is_number.any() else None


def from_frame(frame: pd.DataFrame, origin: str, titles: tuple[str, ...] = ()) -> Table:
    """Index levels count as columns, unless they merely number the rows."""
    named: list[tuple[object, pd.Index | pd.Series]] = []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        numbering = name is None and pd.api.types.is_numeric_dtype(values)
        if not numbering and (name is None or name not in list(frame.columns)):
            named.append(("" if name is None else name, values))
    named.extend(frame.items())
    table = Table(origin, [], [], np.arange(1, len(frame) + 1), titles)
    for name, values in named:
        parts = [cell_text(part) for part in (name if isinstance(name, tuple) else (name,))]
        add_column(table, parts[0] if len(parts) == 1 else join_parts(parts), values)
    return table


def add_column(table: Table, header: str, values: pd.Index | pd.Series) -> None:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    column = None
    # Arrow would give datetime objects with different offsets the zone of the first.
    if values.dtype != object or pd.api.types.infer_dtype(values) == "string":
        try:
            column = pa.chunked_array([pa.array(values, from_pandas=True)])
        except (pa.ArrowException, TypeError, ValueError):
            column = None
    if column is None or pa.types.is_nested(column.type) or hasattr(column.type, "storage_type"):
        cells = [None if gap else cell for cell, gap in zip(values, pd.isna(values), strict=True)]
        column, typed = from_cells(cells)
        if typed is not None:
            table.typed[len(table.columns)] = typed
    table.headers.append(header)
    table.columns.append(column)
