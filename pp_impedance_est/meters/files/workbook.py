"""The sheets of a workbook -> `Table`s."""

from __future__ import annotations

import datetime as dt
import io
import re
import shlex
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError, some
from ..words import limits
from ..words.context import Context
from ..words.headers import Quantity, Role
from ..words.unused import Unused
from .heading import TOP_ROWS, find_heading, no_heading
from .table import NoReadings, Table, cell_text, from_cells

Cells = list[list[Any]]


def read_sheets(
    data: bytes, origin: str, only: str | None = None, hidden: list[str] | None = None
) -> Iterator[tuple[str, Cells]]:
    """The name and cells of each visible sheet, or of the one asked for. Others go to `hidden`."""
    import python_calamine as calamine

    try:
        if data.startswith(b"PK"):
            size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            limits.check_size(origin, size, limits.MAX_WORKBOOK_BYTES, "bytes of workbook")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == calamine.SheetTypeEnum.WorkSheet
            and (
                sheet.visible == calamine.SheetVisibleEnum.Visible
                if only is None
                else sheet.name.strip().casefold() == str(only).strip().casefold()
            )
        ]
        if hidden is not None and only is None:
            hidden.extend(
                sheet.name
                for sheet in book.sheets_metadata
                if sheet.typ == calamine.SheetTypeEnum.WorkSheet and sheet.name not in names
            )
        if not names:
            raise InputError(
                f"{origin}: has no {'visible sheet' if only is None else f'sheet {only!r}'}. "
                f"Give --sheet one of {some(list(map(shlex.quote, book.sheet_names)), 20)}."
            )
        for name in names:
            sheet = book.get_sheet_by_name(name)
            size = (sheet.total_height + 1) * (sheet.total_width + 1)
            limits.check_size(f"{origin}, sheet {name!r}", size, limits.MAX_WORKBOOK_CELLS, "cells")
            cells = sheet.to_python(skip_empty_area=False)
            _fill_merged(cells, sheet.merged_cell_ranges or [])
            yield name, cells
    except (calamine.CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(
            f"{origin}: not readable as a workbook ({error}). Save it again, without a password."
        ) from None


def read_workbook(
    data: bytes, origin: str, titles: tuple[str, ...], context: Context
) -> Iterator[Table | NoReadings]:
    hidden: list[str] = []
    sheets = list(read_sheets(data, origin, context.options.sheet, hidden))
    for name in hidden:
        if not context.mapped(name):
            context.record(Unused("sheet", name, reason="it is hidden (see --sheet)"), origin)
    tops = [[[cell_text(c) for c in row] for row in cells[:TOP_ROWS]] for _, cells in sheets]
    headings = [find_heading(top, context) for top in tops]
    several = context.options.sheet is not None or sum(map(bool, headings)) > 1
    for (name, cells), top, heading in zip(sheets, tops, headings, strict=True):
        place = f"{origin}, sheet {name!r}"
        if heading is None:
            if cells or len(sheets) == 1:
                other = no_heading(place, top)
                other.name = name
                yield other
            continue
        start = heading.first_data_row
        # Of several sheets each names its meter; a single sheet is named by its file.
        own = (name, *titles) if several else (*titles[:1], name, *titles[1:])
        rows = np.arange(start + 1, len(cells) + 1)
        table = Table(place, heading.headers, [], rows, own, top[: heading.first_row])
        for k, values in enumerate(zip(*cells[start:], strict=True)):
            meaning = context.meaning(table.headers[k])
            if isinstance(meaning, Role) and meaning.name == "meter":
                values = _with_shown_zeros(values, data, name, start, k)
            if isinstance(meaning, Quantity) and all(type(v) is float or v == "" for v in values):
                numbers = [None if value == "" else value for value in values]
                table.columns.append(pa.chunked_array([numbers], pa.float64()))
                continue
            column, typed = from_cells([_plain(value) for value in values])
            table.columns.append(column)
            if typed is not None:
                table.typed[k] = typed
        yield table


def _plain(value: object) -> object:
    if isinstance(value, dt.timedelta):  # how a clock time of 24:00 arrives
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, dt.datetime) and value.microsecond:  # the rounding of serial numbers
        return (value + dt.timedelta(milliseconds=500)).replace(microsecond=0)
    return value


def _fill_merged(cells: Cells, ranges: list[Any]) -> None:
    """A merged label counts for all its cells, but a title across the table only once."""
    for (top, left), (bottom, right) in ranges:
        if top >= len(cells) or left >= len(cells[top]):
            continue
        is_title = sum(cell != "" for cell in cells[top]) == 1
        value = cells[top][left]
        for row in cells[top : bottom + 1]:
            if not is_title:
                row[left : right + 1] = [value] * len(row[left : right + 1])


def _with_shown_zeros(
    values: tuple[Any, ...], data: bytes, sheet: str, start: int, column: int
) -> tuple[Any, ...]:
    """A number format such as 00000000 shows leading zeros that the cell does not hold."""
    numbers = [k for k, value in enumerate(values) if isinstance(value, float | int)]
    if not numbers or b"xl/workbook.xml" not in data:
        return values

    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        shown = book[sheet].cell(start + numbers[0] + 1, column + 1).number_format
    except Exception:  # openpyxl fails in many ways on styles that calamine never looks at
        return values
    if not re.fullmatch("00+", shown or ""):
        return values
    return tuple(
        cell_text(value).zfill(len(shown)) if isinstance(value, float | int) else value
        for value in values
    )
