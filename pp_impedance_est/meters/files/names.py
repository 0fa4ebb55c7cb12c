"""Maps the meter numbers of an export to the names in the grid model."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from ...errors import InputError
from ..words import limits
from ..words.context import Context
from ..words.headers import Role, parse_header
from .decoding import to_utf8
from .delimited import SEPARATORS
from .paths import cannot_read_error, is_workbook
from .table import cell_text
from .workbook import read_sheets


def load_names(context: Context) -> dict[str, str]:
    """Return the model's name for each meter number, from the mapping or file of the names option.

    The result is empty without that option. A number with two names is recorded in `context` as an
    input error.
    """
    given = context.options.names
    if given is None:
        return {}
    if isinstance(given, str | os.PathLike):
        origin, pairs = str(given), _read_name_pairs(Path(given), context)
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
    """Return the name in the model for each meter of the export, looked up in `names`.

    A match that ignores case or leading zeros counts if it is unique. A meter that is not in
    `names` keeps its name. Names that differ only in case all get the first spelling.
    """
    meters = list(dict.fromkeys(meters))
    # Spreadsheets drop leading zeros on either side; a match without them counts if it is unique.
    numbers_by_key: dict[str, list[str]] = {}
    for number in names.keys() - set(meters):
        numbers_by_key.setdefault(_loose_key(number), []).append(number)
    unmatched_count: dict[str, int] = {}
    for meter in meters:
        unmatched_count[_loose_key(meter)] = unmatched_count.get(_loose_key(meter), 0) + (
            meter not in names
        )
    result = {}
    for meter in meters:
        near = numbers_by_key.get(_loose_key(meter), [])
        if meter not in names and len(near) == 1 and unmatched_count[_loose_key(meter)] == 1:
            context.note("Matched to --names despite case or leading zeros", meter)
            result[meter] = names[near[0]]
        else:
            result[meter] = names.get(meter, meter)
    spellings: dict[str, str] = {}
    return {meter: spellings.setdefault(name.casefold(), name) for meter, name in result.items()}


def _loose_key(number: str) -> str:
    """Return a meter number without leading zeros, or a meter name case-folded, for matching."""
    return number.lstrip("0") if number.isdigit() else number.casefold()


def read_rows(path: Path, context: Context) -> list[list[list[str]]]:
    """Read a small CSV file or workbook as candidate tables of text, [table][row][column].

    A workbook gives one table for each visible sheet. A text file is parsed once with each
    separator (comma, semicolon, tab, bar), for the caller to choose. Raises InputError if the file
    is unreadable or too large.
    """
    try:
        limits.check_size(str(path), path.stat().st_size, limits.MAX_WORKBOOK_BYTES, "bytes")
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise cannot_read_error(path, error) from None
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


def _read_name_pairs(path: Path, context: Context) -> list[tuple[str, str]]:
    """Return the pairs (meter number, name in the model) of a two-column CSV file or workbook.

    A recognised header is dropped, and may show that the columns are in the other order. Raises
    InputError unless the file has two columns.
    """
    tables = [[list(filter(None, row)) for row in rows] for rows in read_rows(path, context)]
    rows = max(tables, key=lambda rows: sum(len(row) == 2 for row in rows))
    pairs = [(row[0], row[1]) for row in rows if len(row) == 2]
    if not pairs or any(len(row) > 2 for row in rows):
        raise InputError(
            f"{path}: --names needs two columns, the meter number and then its name in the model."
        )
    first, second = (parse_header(cell) for cell in pairs[0])
    if isinstance(first, Role) and isinstance(second, Role):
        # The words for a meter's number rank before those for a load or a name.
        is_swapped = first.name == second.name == "meter" and first.rank > second.rank
        is_swapped = is_swapped and pairs[0][1].casefold() != "meter"
        return [(b, a) if is_swapped else (a, b) for a, b in pairs[1:]]
    return pairs  # any other header is harmless, since no meter has that number
