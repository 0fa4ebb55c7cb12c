"""Finds a table's header among title lines, export details, group names and units."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..words.context import Context
from ..words.dates import looks_like_time
from ..words.headers import Quantity, Role, has_only_known_words, join_header_parts
from .table import NoReadings

# Rows searched for the header: room for a long block of export details, and still quick.
TOP_ROWS = 200
_NUMBER = re.compile(r"[-+−(]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?[-)]?")

Rows = Sequence[Sequence[str]]


class Heading(NamedTuple):
    """The header of a table: one text for each column, and the rows that the header takes up."""

    headers: list[str]
    first_row: int  # the first row of the header
    first_data_row: int
    score: tuple[bool, int]  # (names a time column, width); the highest wins


def no_heading_error(origin: str, top: Rows) -> NoReadings:
    """Return the error for a file or sheet without a header, with its first rows `top` attached."""
    error = NoReadings(
        f"{origin}: found no header with rows of times below it. Readings need a header such as "
        "time,meter,phase,p_kw,q_kvar,v_volt; name another time column with --column 'HEADER=time'."
    )
    error.top = top
    return error


def find_heading(rows: Rows, context: Context) -> Heading | None:
    """Return the header among a table's first rows, or None if there is none.

    The header is the widest row of names that has times below it, since lines of export details are
    narrower. A row that names a time column wins over a row that does not.
    """
    filled = [k for k, row in enumerate(rows) if any(row)]
    best: tuple[tuple[bool, int], int] | None = None
    for position, k in enumerate(filled):
        row = rows[k]
        # Times stand in the first columns, so 50 cells are enough however wide the table is.
        if len(row) < 2 or any(map(looks_like_time, row[:50])):
            continue
        # Five rows reach the data past rows of units and phases.
        below = [rows[j] for j in filled[position + 1 : position + 6]]
        if best and best[0][0] and any(map(_is_number, row)):
            continue  # a data row; skipping it saves interpreting every cell
        times = [c for c, cell in enumerate(row) if _is_role(cell, "time", context)]
        if times:
            found = any(re.search(r"\d", line[c]) for line in below for c in times if c < len(line))
            width = max(sum(map(bool, line)) for line in [row, *below[:1]])
            width = min(width, len(row))
        else:
            found = bool(below) and any(map(looks_like_time, below[0][:50]))
            found = found and any(map(_is_number, below[0]))
            width = sum(map(bool, row))
        if found and (best is None or (bool(times), width) > best[0]):
            best = (bool(times), width), k
    return _assemble_heading(rows, best[1], best[0], context) if best else None


def _assemble_heading(
    rows: Rows, main_row: int, score: tuple[bool, int], context: Context
) -> Heading:
    """Return the table header made of row `main_row` and the header rows next to it.

    All rows of units or quantities directly below are joined in. Up to three rows of group names
    above are added only while the columns cannot be told apart. `score` is stored as given.
    """
    width = len(rows[main_row])
    header_rows = [list(rows[main_row])]
    first, last = main_row, main_row
    while last + 1 < len(rows) and _continues_header(rows[last + 1], rows[main_row], context):
        last += 1
        header_rows.append(_pad_row(rows[last], width))
    if len(header_rows) > 1 and not _tells_columns_apart(header_rows, context):
        header_rows[0] = _fill_group_names(header_rows[0], context)
    while first > max(main_row - 3, 0) and any(rows[first - 1][1:]):
        if _tells_columns_apart(header_rows, context):
            break
        above = _fill_group_names(_pad_row(rows[first - 1], width), context)
        if _has_distinct_headers(header_rows, context) and not any(
            isinstance(context.meaning(cell), Quantity) for cell in above[1:]
        ):
            break
        first -= 1
        header_rows.insert(0, above)
    return Heading(_join_header_rows(header_rows, context), first, last + 1, score)


def _continues_header(row: Sequence[str], header: Sequence[str], context: Context) -> bool:
    """Return whether a row below the header holds units or quantities, rather than data.

    It must have a known word, no number or date, and be no repeat of the header.
    """
    cells = [cell for cell in row if cell]
    if not cells or list(row) == list(header) or any(map(looks_like_time, cells[:50])):
        return False
    if any(map(_is_number, cells)):
        return False
    return any(has_only_known_words(cell) or context.meaning(cell) for cell in cells)


def _join_header_rows(header_rows: list[list[str]], context: Context) -> list[str]:
    """Return one header for each column, by joining its cells in the stacked header rows.

    A cell that the user has mapped with --column stands for the whole column.
    """
    headers = []
    for parts in zip(*header_rows, strict=True):
        given = [part for part in parts if part]
        mapped = [part for part in given if isinstance(context.mapped(part), Role)]
        if len(given) > 1 and not mapped:
            headers.append(
                next((p for p in given if context.mapped(p)), "") or join_header_parts(given)
            )
        else:
            headers.append("".join((mapped or given)[:1]))
    return headers


def _tells_columns_apart(header_rows: list[list[str]], context: Context) -> bool:
    """Return whether these header rows, joined, are enough to identify the columns of readings.

    With a meter column, one header must name a quantity or "value". Without, the headers must be
    distinct and one must name a quantity.
    """
    headers = [header for header in _join_header_rows(header_rows, context) if header]
    meanings = [context.meaning(header) for header in headers]
    if any(isinstance(meaning, Role) and meaning.name == "meter" for meaning in meanings):
        return any(
            isinstance(meaning, Quantity) or (meaning and meaning.name == "value")
            for meaning in meanings
        )
    return len(set(headers)) == len(headers) and any(isinstance(m, Quantity) for m in meanings)


def _has_distinct_headers(header_rows: list[list[str]], context: Context) -> bool:
    """Return whether the joined header rows give several headers, all distinct.

    That is so in a file of one quantity, whose headers are the names of meters.
    """
    headers = [header for header in _join_header_rows(header_rows, context) if header]
    return len(set(headers)) == len(headers) > 1


def _fill_group_names(row: list[str], context: Context) -> list[str]:
    """Return a header row with each group name copied into the blank cells to its right.

    Exports write a group name above its first column only. Labels such as "time" are not copied.
    """
    filled, group = [], ""
    for cell in row:
        filled.append(cell or group)
        if cell:
            group = "" if isinstance(context.meaning(cell), Role) else cell
    return filled


def _pad_row(row: Sequence[str], width: int) -> list[str]:
    """Return the row cut or filled with empty cells to `width` cells."""
    return [*row[:width], *[""] * (width - len(row))]


def _is_number(cell: str) -> bool:
    """Return whether the cell's text is a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def _is_role(cell: str, role_name: str, context: Context) -> bool:
    """Return whether a header cell names a column of the given role, such as "time"."""
    meaning = context.meaning(cell) if cell else None
    return isinstance(meaning, Role) and meaning.name == role_name
