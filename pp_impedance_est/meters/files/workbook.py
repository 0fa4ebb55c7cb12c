"""Reads the sheets of an Excel or OpenDocument workbook into `Table`s."""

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

from ...errors import InputError, list_names
from ..words import limits
from ..words.context import Context
from ..words.headers import Quantity, Role
from ..words.unused import Unused
from .heading import TOP_ROWS, find_heading, no_heading_error
from .table import NoReadings, Table, cell_text, from_cells

Cells = list[list[Any]]


def read_sheets(
    data: bytes, origin: str, only: str | None = None, hidden: list[str] | None = None
) -> Iterator[tuple[str, Cells]]:
    """Yield the name and rows of cells of each visible sheet, or just of the sheet named `only`.

    Without `only`, the names of hidden sheets are appended to `hidden`. Raises InputError if the
    workbook is unreadable, too large or has no such sheet.
    """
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
                f"Give --sheet one of {list_names(list(map(shlex.quote, book.sheet_names)), 20)}."
            )
        for name in names:
            sheet = book.get_sheet_by_name(name)
            size = (sheet.total_height + 1) * (sheet.total_width + 1)
            limits.check_size(f"{origin}, sheet {name!r}", size, limits.MAX_WORKBOOK_CELLS, "cells")
            cells = sheet.to_python(skip_empty_area=False)
            _fill_merged_cells(cells, sheet.merged_cell_ranges or [])
            yield name, cells
    except (calamine.CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(
            f"{origin}: not readable as a workbook ({error}). Save it again, without a password."
        ) from None


def read_workbook(
    data: bytes, origin: str, titles: tuple[str, ...], context: Context
) -> Iterator[Table | NoReadings]:
    """Yield a `Table` for each sheet of a workbook, or a NoReadings for a sheet without a header.

    Only the sheet given with --sheet is read, or else all visible ones; hidden sheets are then
    listed in `context` as unused. An empty sheet is skipped, unless it is the only one.
    """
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
                no_readings = no_heading_error(place, top)
                no_readings.name = name
                yield no_readings
            continue
        first_data_row = heading.first_data_row
        # Of several sheets each names its meter; a single sheet is named by its file.
        sheet_titles = (name, *titles) if several else (*titles[:1], name, *titles[1:])
        rows = np.arange(first_data_row + 1, len(cells) + 1)
        table = Table(place, heading.headers, [], rows, sheet_titles, top[: heading.first_row])
        for k, values in enumerate(zip(*cells[first_data_row:], strict=True)):
            meaning = context.meaning(table.headers[k])
            if isinstance(meaning, Role) and meaning.name == "meter":
                values = _restore_leading_zeros(values, data, name, first_data_row, k)
            if isinstance(meaning, Quantity) and all(type(v) is float or v == "" for v in values):
                numbers = [None if value == "" else value for value in values]
                table.columns.append(pa.chunked_array([numbers], pa.float64()))
                continue
            column, is_number = from_cells([_normalise_time_cell(value) for value in values])
            table.columns.append(column)
            if is_number is not None:
                table.number_cells[k] = is_number
        yield table


def _normalise_time_cell(value: object) -> object:
    """Return a cell's value with a duration as "H:MM:SS" and a datetime rounded to the second."""
    if isinstance(value, dt.timedelta):  # how a clock time of 24:00 arrives
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, dt.datetime) and value.microsecond:  # the rounding of serial numbers
        return (value + dt.timedelta(milliseconds=500)).replace(microsecond=0)
    return value


def _fill_merged_cells(cells: Cells, ranges: list[Any]) -> None:
    """Copy the value of each merged range into all of its cells, in place.

    A range that is the only text in its row is a title, and is left as it is.
    """
    for (top, left), (bottom, right) in ranges:
        if top >= len(cells) or left >= len(cells[top]):
            continue
        is_title = sum(cell != "" for cell in cells[top]) == 1
        value = cells[top][left]
        for row in cells[top : bottom + 1]:
            if not is_title:
                row[left : right + 1] = [value] * len(row[left : right + 1])


def _restore_leading_zeros(
    values: tuple[Any, ...], data: bytes, sheet: str, first_data_row: int, column: int
) -> tuple[Any, ...]:
    """Return a column of meter numbers with the leading zeros that the spreadsheet displays.

    A number format such as 00000000 shows zeros that the cell does not hold. Without such a format,
    the values are returned unchanged.
    """
    numbers = [k for k, value in enumerate(values) if isinstance(value, float | int)]
    if not numbers or b"xl/workbook.xml" not in data:
        return values

    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        shown = book[sheet].cell(first_data_row + numbers[0] + 1, column + 1).number_format
    except Exception:  # openpyxl fails in many ways on styles that calamine never looks at
        return values
    if not re.fullmatch("00+", shown or ""):
        return values
    return tuple(
        cell_text(value).zfill(len(shown)) if isinstance(value, float | int) else value
        for value in values
    )
