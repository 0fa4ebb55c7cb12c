"""Reads the list of meters that a model lacks, each with its transformer or bus."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..errors import InputError
from .files.names import read_rows
from .files.table import cell_text
from .format import MeterFormat
from .words.context import Context

_HEADERS = {
    "meter": "meter meterid meternumber name customer load",
    "transformer": "transformer trafo transformerid",
    "bus": "bus node",
    "phase": "phase phases",
    "x": "x lon longitude easting",
    "y": "y lat latitude northing",
}
_COLUMN_OF = {word: column for column, words in _HEADERS.items() for word in words.split()}
_PHASE_OF = dict(zip("abc123rst", "abcabcabc", strict=True))


@dataclass(frozen=True)
class ListedMeter:
    """One row of the meter list: a meter, and where it is connected."""

    name: str
    transformer: str  # one of this and `bus` is given; a bus holds where both are
    bus: str
    phases: str = ""  # some of "abc"; empty where they are not known
    xy: tuple[float, float] | None = None
    place: str = ""  # the file and its row, for messages


def read_meter_list(source: object, meter_format: MeterFormat | None) -> list[ListedMeter]:
    """Read a list of meters, each with its transformer or bus, from a file or DataFrame.

    The file is a CSV file or a workbook. Raise InputError if the header or all meters are missing,
    and with every row that has neither transformer nor bus, repeats a meter or cannot be read.
    """
    origin, rows = _read_cells(source, meter_format)
    headed = (k for k, row in enumerate(rows) if {"transformer", "bus"} & set(_column_names(row)))
    if (first := next(headed, None)) is None or "meter" not in (
        columns := _column_names(rows[first])
    ):
        raise InputError(
            f"{origin}: needs a header with the columns meter, and transformer or bus. It may "
            "also have phase, x and y."
        )
    meters: dict[str, ListedMeter] = {}
    faults: list[str] = []
    for number, row in enumerate(rows[first + 1 :], start=first + 2):
        cells = dict.fromkeys(_HEADERS, "") | dict(zip(columns, row, strict=False))
        if not any(row):
            continue
        try:
            meter = _parse_row(cells, f"{origin}, row {number}")
        except InputError as error:
            faults += error.faults
            continue
        if (earlier := meters.setdefault(meter.name.casefold(), meter)) is not meter:
            faults.append(
                f"{meter.place}: meter {meter.name!r} is listed twice, also in "
                f"{earlier.place.rpartition(', ')[2]}. Keep one row."
            )
    if faults or not meters:
        raise InputError(*faults or [f"{origin}: lists no meter. Add a row for each."])
    return list(meters.values())


def _read_cells(source: object, meter_format: MeterFormat | None) -> tuple[str, list[list[str]]]:
    """Return the meter list's name for messages, and its rows as text.

    Of several sheets, the one with the most known headers is taken.
    """
    if isinstance(source, pd.DataFrame):
        table = source.reset_index(drop=source.index.name is None).astype(object)
        cells = [table.columns, *table.where(table.notna(), None).to_numpy()]
        return "The meter list", [[cell_text(cell) for cell in row] for row in cells]
    if not isinstance(source, str | os.PathLike):
        raise InputError("meter_list must be the path of a file, or a DataFrame.")
    encoding = meter_format.encoding if isinstance(meter_format, MeterFormat) else None
    tables = read_rows(Path(source), Context(MeterFormat(encoding=encoding)))
    return str(source), max(
        tables,
        key=lambda rows: max((len(set(_column_names(row)) - {""}) for row in rows), default=0),
    )


def _column_names(row: list[str]) -> list[str]:
    """Return the meter-list column that each header cell names, such as "bus"; "" if unknown."""
    return [_COLUMN_OF.get(re.sub(r"[\W_]", "", cell.casefold()), "") for cell in row]


def _parse_row(cells: dict[str, str], place: str) -> ListedMeter:
    """Return the name, transformer or bus, phases and coordinates in a row of the meter list.

    Raise InputError if the row is invalid. `place` names the file and row for messages.
    """
    name, written = cells["meter"], cells["phase"]
    if not name or not name.isprintable():
        raise InputError(f"{place}: has no usable name of a meter. Add it, or delete the row.")
    if not (cells["transformer"] or cells["bus"]):
        raise InputError(f"{place}: meter {name!r} has no transformer and no bus. Give one.")
    letters = re.sub(r"[\Wln_]", "", written.casefold())
    if not set(letters) <= set(_PHASE_OF):
        raise InputError(
            f"{place}: {written!r} is no phase. Give a, b, c or abc, or leave the cell empty."
        )
    try:
        given = [float(cells[axis].replace(",", ".")) for axis in "xy" if cells[axis]]
    except ValueError:
        given = [math.nan]
    if len(given) == 1 or not all(map(math.isfinite, given)):
        raise InputError(f"{place}: x and y are not two numbers. Give both, or neither.")
    phases = "".join(sorted({_PHASE_OF[letter] for letter in letters}))
    xy = (given[0], given[1]) if given else None
    return ListedMeter(name, cells["transformer"], cells["bus"], phases, xy, place)
