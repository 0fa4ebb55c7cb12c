"""Meter numbers -> the names in the model."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from ...errors import InputError
from ..words import limits
from ..words.context import Context
from ..words.headers import Role, understand
from .decoding import to_utf8
from .delimited import SEPARATORS
from .paths import is_workbook, unreadable
from .table import cell_text
from .workbook import read_sheets


def load_names(context: Context) -> dict[str, str]:
    given = context.options.names
    if given is None:
        return {}
    if isinstance(given, str | os.PathLike):
        origin, pairs = str(given), _read_pairs(Path(given), context)
    elif isinstance(given, Mapping):
        origin, pairs = "names", [(cell_text(k), cell_text(v)) for k, v in given.items()]
    else:
        raise InputError("names must be a mapping of meter numbers to names, or a file's path.")
    names: dict[str, str] = {}
    for number, name in pairs:
        if name and names.setdefault(number, name) != name:
            context.faults.append(
                f"{origin}: meter {number} is both {names[number]!r} and {name!r}. Keep one."
            )
    return names


def model_names(meters: Iterable[str], names: dict[str, str], context: Context) -> dict[str, str]:
    """The name of each meter. One that is not in `names` keeps its own, as first spelt."""
    meters = list(dict.fromkeys(meters))
    # Spreadsheets drop leading zeros on either side; a match without them counts if it is unique.
    loose: dict[str, list[str]] = {}
    for number in names.keys() - set(meters):
        loose.setdefault(_loosely(number), []).append(number)
    rivals: dict[str, int] = {}
    for meter in meters:
        rivals[_loosely(meter)] = rivals.get(_loosely(meter), 0) + (meter not in names)
    result = {}
    for meter in meters:
        near = loose.get(_loosely(meter), [])
        if meter not in names and len(near) == 1 and rivals[_loosely(meter)] == 1:
            context.note("Matched to --names despite case or leading zeros", meter)
            result[meter] = names[near[0]]
        else:
            result[meter] = names.get(meter, meter)
    spellings: dict[str, str] = {}
    return {meter: spellings.setdefault(name.casefold(), name) for meter, name in result.items()}


def _loosely(number: str) -> str:
    return number.lstrip("0") if number.isdigit() else number.casefold()


def read_rows(path: Path, context: Context) -> list[list[list[str]]]:
    """Return a small file's cells by row: for each sheet, or for each separator that it may use."""
    try:
        limits.check_size(str(path), path.stat().st_size, limits.MAX_WORKBOOK_BYTES, "bytes")
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise unreadable(path, error) from None
    if is_workbook(data):
        candidates = [cells for _, cells in read_sheets(data, str(path))]
    else:
        text = to_utf8(data, str(path), context)[0].decode()
        try:
            candidates = [
                list(csv.reader(io.StringIO(text, None), delimiter=s)) for s in SEPARATORS
            ]
        except csv.Error:
            candidates = []
    return [[list(map(cell_text, row)) for row in rows] for rows in candidates or [[]]]


def _read_pairs(path: Path, context: Context) -> list[tuple[str, str]]:
    tables = [[list(filter(None, row)) for row in rows] for rows in read_rows(path, context)]
    rows = max(tables, key=lambda rows: sum(len(row) == 2 for row in rows))
    pairs = [(row[0], row[1]) for row in rows if len(row) == 2]
    if not pairs or any(len(row) > 2 for row in rows):
        raise InputError(
            f"{path}: --names needs two columns, the meter number and then its name in the model."
        )
    first, second = (understand(cell) for cell in pairs[0])
    if isinstance(first, Role) and isinstance(second, Role):
        # The words for a meter's number rank before those for a load or a name.
        is_swapped = first.name == second.name == "meter" and first.rank > second.rank
        is_swapped = is_swapped and pairs[0][1].casefold() != "meter"
        return [(b, a) if is_swapped else (a, b) for a, b in pairs[1:]]
    return pairs  # any other header is harmless, since no meter has that number
