"""Reads the folder of a pandapower `OutputWriter`, with a file per variable: res_bus/vm_pu.csv."""

from __future__ import annotations

import io
import json
from pathlib import Path

import pandas as pd

from ...errors import InputError
from ..words import limits
from ..words.context import Context
from .paths import cannot_read_error, decompress, is_workbook, load_bytes
from .workbook import read_sheets

_PICKLE = ".p"


def find_writer_files(folder: Path) -> list[Path]:
    """Return the sorted data files that a pandapower `OutputWriter` wrote under this folder.

    The list is empty unless the folder has bus voltages, as in res_bus/vm_pu.json.
    """
    try:
        if not any(folder.glob("res_bus*/vm_*pu.*")):
            return []
        files = folder.glob("[!.]*/[!.~]*")
        return sorted(
            f for f in files if {".json", ".csv", ".xlsx", ".xls", _PICKLE} & {*f.suffixes}
        )
    except (OSError, ValueError) as error:
        raise cannot_read_error(folder, error) from None


def read_writer_files(files: list[Path], context: Context) -> dict[str, pd.DataFrame]:
    """Read the files of a pandapower `OutputWriter` into frames, by keys such as "res_bus.vm_pu".

    The keys are those of `OutputWriter.output`. Raises InputError for a variable that has several
    files, or only a pickle, which could run code.
    """
    folder = files[0].parent.parent
    limits.check_size(str(folder), sum(f.stat().st_size for f in files), limits.MAX_BYTES, "bytes")
    by_key: dict[str, list[Path]] = {}
    for file in files:
        by_key.setdefault(f"{file.parent.name}.{file.name.partition('.')[0]}", []).append(file)
    for file in folder.iterdir():
        if file.is_file() and not file.name.startswith("."):
            context.note("Files beside the OutputWriter's were not read", file.name)
    frames = {}
    for key, key_files in by_key.items():
        readable = [file for file in key_files if file.suffix != _PICKLE]
        if not readable:
            raise InputError(
                f"{key_files[0]}: is a pickle, which can run code and is not opened. Give the "
                "OutputWriter output_file_type='.json', or pass its `output`."
            )
        if len(readable) > 1:
            raise InputError(f"{readable[0]} and {readable[1]} both hold {key}. Keep one.")
        frames[key] = _read_frame(readable[0], context)
    return frames


def _read_frame(file: Path, context: Context) -> pd.DataFrame:
    """Read one JSON, CSV or Excel file of an `OutputWriter` into a frame of [step, element]."""
    data = decompress(load_bytes(file), str(file), context)
    try:
        if is_workbook(data):
            (_, *columns), *rows = next(read_sheets(data, str(file)))[1]
            return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], columns)
        if file.suffix == ".json":
            return pd.DataFrame(json.loads(data))
        separator = next((mark for mark in ";\t|" if mark.encode() in data[:200]), ",")
        return pd.read_csv(io.BytesIO(data), sep=separator, index_col=0)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{file}: is not a table with a column for each element ({str(error)[:200]}). "
            "Let the OutputWriter write it again."
        ) from None
