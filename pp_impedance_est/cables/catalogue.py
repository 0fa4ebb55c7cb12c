"""`read_catalogue`: cable types from a table, an OpenDSS script or the model itself."""

from __future__ import annotations

import csv
import io
import math
import os
import re
from pathlib import Path

from ..adapters.models import Model
from ..adapters.opendss.script import read_script
from ..errors import InputError
from ..meters.files.decoding import to_utf8
from ..meters.files.paths import cannot_read_error, is_workbook
from ..meters.files.workbook import read_sheets
from ..meters.format import MeterFormat
from ..meters.words.context import Context
from .in_models.geometries import check_definitions
from .in_models.linecodes import model_types, recorded_types, script_types
from .types import CableType, Catalogue, from_values

MODEL = "model"
COLUMNS = ("name", "r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "rating_amp")
REQUIRED_COLUMNS = COLUMNS[:3]  # the others have defaults
_SYNONYMS = {"r1_ohm_per_km": "r_ohm_per_km", "x1_ohm_per_km": "x_ohm_per_km"}
_SYNONYMS |= dict.fromkeys(("rating", "rating_a", "normamps", "ampacity"), "rating_amp")
# 1,000 mm2 of copper has 0.018 ohm/km, and 1 mm2 has 18. Beyond these, the unit is wrong.
MIN_OHM_PER_KM, MAX_OHM_PER_KM = 0.005, 50.0

Rows = list[list[str]]


def read_catalogue(source: str | os.PathLike[str], model: Model) -> Catalogue:
    """Return the cable types in `source`, with the type that the network model gives each line.

    `source` is a CSV or xlsx table, an OpenDSS script, or "model" for the model's types. Raise
    InputError with every fault of the catalogue, each with its row or element.
    """
    recorded = recorded_types(model)
    if source == MODEL:
        if types := model_types(model, recorded):
            return Catalogue(types, recorded)
        raise InputError(
            f"{model.origin}: has no linecodes, geometries or standard types with a unit of "
            "length. Give a file as the catalogue."
        )
    path = Path(source)
    rows = _read_rows(path)
    return Catalogue(
        script_types(path, model) if rows is None else _table_types(rows, path), recorded
    )


def check_catalogue(path: Path) -> None:
    """Raise InputError with the faults of a cable catalogue that show without a network model."""
    if (rows := _read_rows(path)) is None:
        check_definitions(read_script(path))
    else:
        _table_types(rows, path)


def _read_rows(path: Path) -> Rows | None:
    """Return the text cells of a catalogue file by row, or None if the file is an OpenDSS script.

    Among a workbook's sheets or a text's delimiters, the first with the fullest header is taken.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise cannot_read_error(path, error) from None
    if is_workbook(data):
        sheets = [
            [["" if cell is None else str(cell) for cell in row] for row in cells]
            for _, cells in read_sheets(data, str(path))
        ]
        return max(sheets, key=_best_header_count, default=[])
    text = to_utf8(data, str(path), Context(MeterFormat()))[0].decode()
    rows = max((_split_csv(text, delimiter) for delimiter in ",;\t"), key=_best_header_count)
    is_script = path.suffix.lower() == ".dss" or re.search(r"(?im)^\s*new\s+\S+\.", text)
    # A title may begin with "New", and a script may have a row that is just "name".
    return None if is_script and _best_header_count(rows) < 2 else rows


def _split_csv(text: str, delimiter: str) -> Rows:
    """Return the cells of CSV text by row, or no rows if this delimiter cannot parse it."""
    try:
        return list(csv.reader(io.StringIO(text, None), delimiter=delimiter))
    except csv.Error:
        return []


def _as_header(row: list[str]) -> list[str]:
    """Return a row's cells as column names: in lower case, with synonyms made standard."""
    names = (cell.strip().lower() for cell in row)
    return [_SYNONYMS.get(name, name) for name in names]


def _count_required(row: list[str]) -> int:
    """Return how many of the catalogue's required columns this row names."""
    return len(set(REQUIRED_COLUMNS).intersection(_as_header(row)))


def _best_header_count(rows: Rows) -> int:
    """Return the largest number of the catalogue's required columns that any one row names."""
    return max(map(_count_required, rows), default=0)


def _table_types(rows: Rows, path: Path) -> tuple[CableType, ...]:
    """Return the cable types in the rows below a table's header, skipping any title above it.

    Raise InputError if a required column is missing or there is no type, and for every row that is
    faulty or repeats a name.
    """
    filled = [(k, row) for k, row in enumerate(rows, start=1) if "".join(row).strip()]
    header_number, header = max(filled, key=lambda pair: _count_required(pair[1]), default=(1, []))
    header = _as_header(header)
    if missing := [name for name in REQUIRED_COLUMNS if name not in header]:
        raise InputError(
            f"{path}, row {header_number}: has no column {' or '.join(missing)}. "
            f"A catalogue has the header {','.join(COLUMNS)}; the last three are optional."
        )
    types: dict[str, CableType] = {}
    faults = []
    for number, row in (pair for pair in filled if pair[0] > header_number):
        try:
            if "".join(row[len(header) :]).strip():
                raise InputError("has more cells than the header. Put quotes around any comma.")
            cable = _row_type(dict(zip(header, map(str.strip, row), strict=False)))
            if types.setdefault(cable.name, cable) is not cable:
                raise InputError(f"{cable.name} is listed twice. Keep one, or rename it.")
        except InputError as error:
            faults += [f"{path}, row {number}: {fault}" for fault in error.faults]
    if faults or not types:
        raise InputError(*faults or [f"{path}: has no rows. Give a row for each cable type."])
    return tuple(types.values())


def _row_type(cells: dict[str, str]) -> CableType:
    """Return the cable type in one catalogue row, whose cells are given by column name.

    A decimal comma is accepted. Raise InputError for required values that are empty, for numbers
    that are unreadable or out of range, and for a rating with a thousands separator.
    """
    faults = [f"{name} is empty. Fill it in." for name in REQUIRED_COLUMNS if not cells.get(name)]
    numbers = dict.fromkeys(COLUMNS[1:], math.nan)
    for name in filter(cells.get, COLUMNS[1:]):
        try:
            numbers[name] = float(cells[name].replace(",", "."))
        except ValueError:
            numbers[name] = math.nan
        least = MIN_OHM_PER_KM if name in ("r_ohm_per_km", "r0_ohm_per_km") else 0
        most, unit = (1e5, "amperes") if name == "rating_amp" else (MAX_OHM_PER_KM, "ohms per km")
        if not least <= numbers[name] <= most:
            faults.append(f"{name} is {cells[name]!r}. Give {least:g} to {most:g} {unit}.")
    if re.fullmatch(r"[1-9][.,]\d{3}", rating := cells.get("rating_amp", "")):
        faults.append(f"rating_amp is {rating!r}. Give amperes without a thousands separator.")
    if faults:
        raise InputError(*faults)
    r1, x1, r0, x0, rating_amp = numbers.values()
    return from_values(cells["name"], r1, x1, r0, x0, rating_amp)
