"""Read the list of feeders from a manifest, which is a CSV file or a DataFrame."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..meters.files.decoding import to_utf8
from ..meters.files.delimited import SEPARATORS
from ..meters.files.paths import cannot_read_error
from ..meters.files.table import cell_text
from ..meters.format import MeterFormat
from ..meters.words.context import Context
from .table import TABLE

COLUMNS = ("name", "network", "meters")
MAX_NAME_BYTES = 200  # file systems allow 255, and this leaves room for a suffix

# Windows' rules hold everywhere, so that results can be copied to any machine.
_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]')
_DEVICE = re.compile(r"(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³]) *(\..*)?", re.IGNORECASE)

Rows = list[tuple[int, Sequence[Any]]]  # each with the number by which the user finds it


@dataclass(frozen=True)
class Feeder:
    """A feeder's name, and the paths of its model and its readings.

    The paths are absolute, since a worker has a different working directory.
    """

    name: str
    network: Path
    meters: Path


def read_manifest(manifest: Any) -> list[Feeder]:
    """Return the feeders that a CSV file or a DataFrame lists.

    Raise InputError with every fault found, each with its row.
    """
    if isinstance(manifest, pd.DataFrame):
        frame = (
            manifest if "name" in _normalise_headers(manifest.columns) else manifest.reset_index()
        )
        rows: Rows = [(0, list(frame.columns)), *enumerate(frame.to_numpy(object).tolist(), 1)]
        return _parse_feeders(rows, "The manifest", Path.cwd())
    if not isinstance(manifest, str | os.PathLike):
        raise InputError(
            f"The manifest is a {type(manifest).__name__}. Give a CSV file's path or a DataFrame."
        )
    path = Path(os.path.expanduser(manifest))
    return _parse_feeders(_file_rows(path), str(path), path.absolute().parent)


def _normalise_headers(cells: Any) -> list[str]:
    """Return the text of each header cell, in lower case."""
    return [cell_text(cell).casefold() for cell in cells]


def _file_rows(path: Path) -> Rows:
    """Read a manifest's CSV file, and return its numbered rows from the header on.

    Each separator is tried until one gives a header. Raise InputError if none does.
    """
    try:
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise cannot_read_error(path, error) from None
    text = to_utf8(data, str(path), Context(MeterFormat()))[0].decode()
    for separator in SEPARATORS:
        reader = csv.reader(io.StringIO(text, None), delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):
            rows: Rows = list(enumerate(reader, 1))
            for start, (_, cells) in enumerate(rows):
                if len(set(_normalise_headers(cells)) & set(COLUMNS)) > 1:
                    return rows[start:]
    raise InputError(f"{path}: is no manifest. Give a CSV file headed {','.join(COLUMNS)}.")


def _parse_feeders(rows: Rows, origin: str, folder: Path) -> list[Feeder]:
    """Return the feeders in a manifest's rows, the first of which is the header.

    Relative paths start from `folder`. Raise InputError with all faults, naming `origin` in each.
    """
    headers = _normalise_headers(rows[0][1])
    faults = [
        f"{origin}: has {headers.count(column) or 'no'} columns {column!r}. Give exactly one."
        for column in COLUMNS
        if headers.count(column) != 1
    ]
    if faults:
        raise InputError(*faults)
    feeders: list[Feeder] = []
    first_rows: dict[str, int] = {}
    for number, cells in rows[1:]:
        if all(map(_is_blank, cells)):
            continue
        padded = [*cells, *[""] * len(headers)]
        name, network, meters = (padded[headers.index(column)] for column in COLUMNS)
        name = "" if _is_blank(name) else cell_text(name)
        row_faults = [
            _name_fault(name),
            _path_fault("network", network),
            _path_fault("meters", meters),
        ]
        if name and (first := first_rows.setdefault(name.casefold(), number)) != number:
            row_faults.append(f"the name {name!r} is in row {first} too, case aside. Rename one.")
        if not all(map(_is_blank, cells[len(headers) :])):
            row_faults.append("has more fields than the header. Put quotes around names and paths.")
        faults += [f"{origin}, row {number}: {fault}" for fault in row_faults if fault]
        if not any(row_faults):
            feeders.append(
                Feeder(name, _resolve_path(network, folder), _resolve_path(meters, folder))
            )
    if faults or not feeders:
        raise InputError(*faults or [f"{origin}: lists no feeders. Add a row for each."])
    return feeders


def _is_blank(cell: Any) -> bool:
    """Return whether a table cell is missing or holds only white space."""
    return pd.api.types.is_scalar(cell) and (pd.isna(cell) or not cell_text(cell))


def _name_fault(name: str) -> str:
    """Return a message on why a feeder's name cannot name a folder, or "" if it can."""
    if not name:
        return "has no name. Give one."
    if found := _FORBIDDEN.search(name):
        reason = f"it holds {found[0]!r}"
    elif name.startswith(".") or name.endswith("."):
        reason = "it begins or ends with a dot"
    elif _DEVICE.fullmatch(name) or name.casefold() == TABLE:
        reason = "it is reserved"
    elif len(name.encode(errors="replace")) > MAX_NAME_BYTES:
        reason = f"it is longer than {MAX_NAME_BYTES} bytes"
    else:
        return ""
    return f"{name[:60]!r} cannot name a folder, since {reason}. Choose another name."


def _path_fault(column: str, cell: Any) -> str:
    """Return a message on why a manifest's cell is no path, or "" if it is one."""
    if _is_blank(cell):
        return f"has no {column}. Give a path."
    if not isinstance(cell, str | os.PathLike):
        return f"{column} is a {type(cell).__name__}. Save it to a file, and give the path."
    if re.search(r"[\x00\n]", os.fspath(cell)):
        return f"{column} is no path. Look for a quote that is not closed."
    return ""


def _resolve_path(cell: str | os.PathLike[str], folder: Path) -> Path:
    """Return the path in a table cell, with `~` expanded; a relative one is joined to `folder`.

    Backslashes are read as separators if the path does not exist as written.
    """
    written = os.path.expanduser(os.fspath(cell).strip())
    path = folder / written
    if "\\" in written and not os.path.exists(path):  # a manifest from Windows
        return folder / written.replace("\\", "/")
    return path
