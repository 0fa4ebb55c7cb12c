"""Parses text separated by commas, semicolons, tabs or bars into a `Table`."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from ...errors import InputError
from ..words import limits
from ..words.context import Context
from ..words.headers import Role
from ..words.vocabulary import clean
from .decoding import to_utf8
from .foreign import refuse_foreign_format
from .heading import TOP_ROWS, Heading, find_heading, no_heading_error
from .nem12 import is_nem12, read_nem12
from .table import NoReadings, Table

SEPARATORS = ",;\t|"
# Bounds the search for a header in a file without line breaks; a row of 100,000 columns fits.
_MAX_TOP_BYTES = 1 << 22
_LINE = re.compile(rb"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")


def read_delimited(data: bytes, origin: str, titles: tuple[str, ...], context: Context) -> Table:
    """Parse the bytes of a CSV-like or NEM12 file into a `Table`, detecting encoding and header.

    `origin` names the file in messages, and `titles` are the names of the file and its folders.
    Raises NoReadings if no table of readings is found, and InputError if the table is malformed.
    """
    data, guessed_encoding = to_utf8(data, origin, context)
    refuse_foreign_format(data, origin)
    if is_nem12(data):
        return read_nem12(data, origin, context)
    _check_column_count(data, origin)
    lines = [line[0] for line in islice(_LINE.finditer(data, 0, _MAX_TOP_BYTES), TOP_ROWS)]
    if not any(line.strip() for line in lines):
        raise NoReadings(f"{origin}: the file is empty. Export it again.")
    separator, heading, top, ends = _find_separator_and_header(lines, origin, context)

    skipped = ends[heading.first_data_row - 1]
    body = pa.py_buffer(data)[sum(map(len, lines[:skipped])) :]
    header_count = len(heading.headers)
    widths = Counter(len(row) for row in top[heading.first_data_row :] if any(row))
    width = max([header_count] + [width for width, _ in widths.most_common(1)])
    table = Table(origin, heading.headers + [""] * (width - header_count), [], np.empty(0), titles)
    table.preamble, table.separator = top[: heading.first_row], separator
    table.guessed_encoding = guessed_encoding
    ragged = _parse_data_rows(body, table, b'"' in data, context)

    total = len(table.columns[0]) + len(ragged)
    table.rows = np.arange(skipped + 1, skipped + total + 1, dtype=np.int32)
    if ragged:
        _insert_ragged_rows(table, ragged, not data.endswith((b"\n", b"\r")), context)
    for column in range(header_count, width):
        codes, texts = table.texts(column)
        if (at := np.flatnonzero(np.array([bool(text) for text in texts])[codes])).size:
            raise _too_many_fields_error(table, at)
    return table


def _check_column_count(data: bytes, origin: str) -> None:
    """Raise InputError if one of the file's first lines has more columns than the limit.

    Counting separators is quick, whereas interpreting that many headers would take a minute.
    """
    for line in islice(_LINE.finditer(data), TOP_ROWS):
        if line.start() > _MAX_TOP_BYTES:
            break
        width = 1 + max(data.count(mark, *line.span()) for mark in SEPARATORS.encode())
        limits.check_size(origin, width, limits.MAX_COLUMNS, "columns")


def _find_separator_and_header(
    lines: list[bytes], origin: str, context: Context
) -> tuple[str, Heading, list[list[str]], list[int]]:
    """Find the field separator under which a file's first lines give the best header.

    Returns the separator, the header, the lines split into rows of cells, and the number of the
    line on which each row ends. Raises NoReadings if no separator gives a header.
    """
    texts = [line.decode(errors="replace").rstrip("\r\n") + "\n" for line in lines]
    found, tops = [], [[[clean(text)] for text in texts]]
    for separator in SEPARATORS:
        if not any(separator in text for text in texts):
            continue
        reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
        top, ends = [], []
        try:
            for row in reader:
                top.append([clean(cell) for cell in row])
                ends.append(reader.line_num)
        except csv.Error:
            pass  # an overlong field; the rows so far may still hold the header
        if top and top[0]:
            top[0][0] = top[0][0].removeprefix("# ")
        tops.append(top)
        if heading := find_heading(top, context):
            found.append((separator, heading, top, ends))
    if not found:
        raise no_heading_error(origin, max(tops, key=lambda top: sum(map(len, top))))
    return max(found, key=lambda candidate: candidate[1].score)


def _parse_data_rows(
    body: pa.Buffer, table: Table, has_quotes: bool, context: Context
) -> dict[int, str]:
    """Parse the CSV data rows into `table.columns` as text, and return the ragged rows.

    A ragged row has more or fewer fields than the table. Its text is returned by its position among
    the data rows.
    """
    ragged: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        """Store the text of a row with a wrong number of fields, and tell Arrow to skip it."""
        ragged[row.number - 1] = row.text
        return "skip"

    types = {}
    for column, header in enumerate(table.headers):
        role = context.meaning(header)
        repeats = isinstance(role, Role) and role.name != "value"
        types[str(column)] = pa.dictionary(pa.int32(), pa.string()) if repeats else pa.string()
    try:
        table.columns = arrow_csv.read_csv(
            pa.BufferReader(body),
            # Rows are numbered only without threads.
            arrow_csv.ReadOptions(column_names=list(types), use_threads=False, block_size=1 << 23),
            arrow_csv.ParseOptions(
                delimiter=table.separator,
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                column_types=types, null_values=[""], strings_can_be_null=True
            ),
        ).columns
    except pa.ArrowException as error:
        raise InputError(
            f"{table.origin}: not readable as a table ({str(error)[:200]}). "
            "Look for a quote that is not closed, or export the file again."
        ) from None
    return ragged


def _insert_ragged_rows(
    table: Table, ragged: dict[int, str], is_cut_off: bool, context: Context
) -> None:
    """Insert rows with too few or too many fields into the table, padded or trimmed to its width.

    Spreadsheets leave out empty fields at the end of a row, and editors add some. If the file
    `is_cut_off`, a short last row is blanked. Raises InputError for an unclosed quote or a surplus
    field that is not empty.
    """
    width, total = len(table.headers), len(table.rows)
    rows, too_long = [], []
    for at, text in ragged.items():
        try:
            cells = next(csv.reader(io.StringIO(text, None), delimiter=table.separator or ","), [])
        except csv.Error:
            cells = [text]
        if any("\n" in cell.strip() for cell in cells):
            raise InputError(
                f"{table.origin}, row {table.rows[at]}: a quote is not closed. Close or remove it."
            )
        if any(map(clean, cells[width:])):
            too_long.append(at)
        elif 1 < len(cells) < width:
            place = f"{table.origin}, row {table.rows[at]}"
            if is_cut_off and at == total - 1:
                context.note("A last row that is cut off was left out", place)
                cells = []
            else:
                context.note("Rows with too few fields were taken to end in gaps", place)
        rows.append([cell or None for cell in cells[:width]] + [None] * (width - len(cells)))
    if too_long:
        raise _too_many_fields_error(table, np.array(too_long))
    is_ragged = np.zeros(total, bool)
    is_ragged[list(ragged)] = True
    order = np.argsort(np.argsort(is_ragged, kind="stable"))
    for k, cells_of_column in enumerate(zip(*rows, strict=True)):
        column = table.columns[k]
        extra = pa.array(cells_of_column, pa.string()).cast(column.type)
        table.columns[k] = pa.chunked_array([*column.chunks, extra]).take(order)


def _too_many_fields_error(table: Table, positions: np.ndarray) -> InputError:
    """Return the error for the rows at `positions`, which have more fields than the header."""
    more = f" (and {len(positions) - 1:,} more)" if len(positions) > 1 else ""
    return InputError(
        f"{table.origin}, row {table.rows[positions[0]]}{more}: more fields than the header has. "
        f"Put quotes around values that hold {table.separator!r}, such as decimal commas or names."
    )
