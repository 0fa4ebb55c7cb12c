"""Holds the cells of an export in columns, whatever format they came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ..words.headers import Meaning, join_header_parts
from ..words.vocabulary import clean


class NoReadings(InputError):
    """The error for a file or sheet without readings, raised only if no other has any."""

    name = ""  # of the file or sheet
    top: Sequence[Sequence[str]] = ()  # its first rows


@dataclass
class Table:
    """The headers and cells of one file, sheet or frame, with what is needed to point to a cell."""

    origin: str  # the file and sheet, as messages name them
    headers: list[str]
    columns: list[pa.ChunkedArray]
    rows: np.ndarray  # the number by which the user finds each row
    titles: tuple[str, ...] = ()  # names of the sheet, file and folder, the nearest first
    preamble: Sequence[Sequence[str]] = ()  # the rows above the header
    separator: str | None = None
    # By column of text, a mask of the cells that were stored as numbers.
    number_cells: dict[int, np.ndarray] = field(default_factory=dict)
    guessed_encoding: str | None = None
    # By register and unit, where the file's format lays down what they mean.
    registers: dict[tuple[str, str], Meaning | None] = field(default_factory=dict)

    def place(self, column: int, positions: np.ndarray | None = None) -> str:
        """Return the file and column as text for a message, such as "a.csv, row 5, column 'P'".

        The row appears only with `positions`: the first of these rows is named, and the rest
        counted.
        """
        name = f"column {self.headers[column]!r}" if self.headers[column] else "the unnamed column"
        if positions is None:
            return f"{self.origin}, {name}"
        more = f" (and {len(positions) - 1:,} more)" if len(positions) > 1 else ""
        return f"{self.origin}, row {self.rows[positions[0]]}{more}, {name}"

    def cell(self, column: int, row: int) -> str:
        """Return the cleaned text of one cell, or "" if it is empty."""
        return cell_text(self.columns[column][int(row)].as_py())

    def texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Return a column dictionary-encoded: an integer code per row, and each code's text."""
        codes, values = dictionary_encode(self.columns[column])
        return codes, [cell_text(value) for value in values.to_pylist()]


def dictionary_encode(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Return a column dictionary-encoded: an integer code per row, and each code's value.

    The last value is null, and is that of the empty cells.
    """
    if not pa.types.is_dictionary(column.type):
        column = pc.dictionary_encode(column)
    array = column.unify_dictionaries().combine_chunks()
    values = pa.concat_arrays([array.dictionary, pa.nulls(1, array.dictionary.type)])
    return array.indices.cast(pa.int32()).fill_null(len(values) - 1).to_numpy(), values


def cell_text(value: object) -> str:
    """Return a cell's value as cleaned text: "" for None or NaN, and "12" for 12.0."""
    # A float holds 15 digits exactly; beyond that, writing it in full would invent digits.
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, bytes):
        return clean(value.decode(errors="replace"))
    return "" if value is None or value != value else clean(str(value))


def from_cells(cells: Sequence[object]) -> tuple[pa.ChunkedArray, np.ndarray | None]:
    """Return Python values as a column of text, and a mask of the cells that were numbers.

    The mask is None if no cell was a number.
    """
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
    """Convert a DataFrame to a `Table`, joining the levels of its columns into single headers.

    Index levels become columns, unless they merely number the rows.
    """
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
        add_column(table, parts[0] if len(parts) == 1 else join_header_parts(parts), values)
    return table


def add_column(table: Table, header: str, values: pd.Index | pd.Series) -> None:
    """Append a pandas column to the table under `header`, as text if its types are mixed."""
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
        column, is_number = from_cells(cells)
        if is_number is not None:
            table.number_cells[len(table.columns)] = is_number
    table.headers.append(header)
    table.columns.append(column)
