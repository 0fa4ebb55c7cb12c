"""Reads files, folders and archives into `Table`s. Content, not extension, decides the format."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import Any

import pyarrow as pa

from ...errors import InputError
from ..words import limits
from ..words.context import Context
from .delimited import read_delimited
from .partitions import add_partition_columns
from .splitting import parquet_table
from .table import NoReadings, Table
from .workbook import read_workbook

TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".parquet", ".pq"}
TABLE_SUFFIXES |= {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
SUFFIXES = TABLE_SUFFIXES | {".gz", ".bz2", ".xz", ".zst", ".zip"}
SUFFIXES |= {".nem12", ".xml", ".edi"}

_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda packed: pa.CompressedInputStream(packed, "zstd"),
}
_DAMAGE_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
# Unpacked between two checks of the size limit: small beside memory, large enough to be quick.
_BLOCK_BYTES = 1 << 24
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
# Allows compressed files in a zip of zips, and stops an archive that contains itself.
_MAX_NESTING = 3
# What editors, archivers and the writers of data sets keep for themselves.
_HOUSEKEEPING = (".", "~$", "__MACOSX", "_SUCCESS", "_temporary", "_metadata", "_common_metadata")

Tables = Iterator[Table | NoReadings]


def read_path(path: Path, context: Context) -> Tables:
    """Yield each table in a file or folder, or a NoReadings for a file or sheet without one.

    An error in a single file is collected in `context`, and the other files are still read. Raises
    InputError if the path is missing, too large, or a folder without files of a known kind.
    """
    try:
        is_folder = path.is_dir()
        files = _list_reading_files(path, context) if is_folder else [path]
        size = sum(file.stat().st_size for file in files)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise cannot_read_error(path, error) from None
    limits.check_size(str(path), size, limits.MAX_BYTES, "bytes")
    for file in files:
        with context.collect_faults():
            name = file.relative_to(path) if is_folder else PurePath(file.name)
            yield from _read_file([load_bytes(file)], str(file), name, context)


def cannot_read_error(path: Path, error: Exception) -> InputError:
    """Return the error that tells the user that a path cannot be read, and why."""
    reason = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot be read ({reason}). Check the path and its permissions.")


def is_workbook(data: bytes) -> bool:
    """Return whether the bytes are an Excel or OpenDocument workbook."""
    if not data.startswith(b"PK"):
        return data.startswith(_OLD_WORKBOOK)
    try:
        names = set(zipfile.ZipFile(io.BytesIO(data)).namelist())
    except zipfile.BadZipFile:
        return False
    return bool(names & {"[Content_Types].xml", "content.xml"})


def load_bytes(file: Path) -> bytes:
    """Return the whole content of a file, or raise InputError if it cannot be read."""
    try:
        with file.open("rb") as stream:
            return stream.read()
    except OSError as error:
        raise cannot_read_error(file, error) from None


def _list_reading_files(folder: Path, context: Context) -> list[Path]:
    """Return the sorted files in a folder and its subfolders that may hold readings.

    The file given with --names is left out. Raises InputError if there are none, or too many.
    """
    names = context.options.names
    names_file = Path(names).resolve() if isinstance(names, str | os.PathLike) else None
    files = []
    for count, file in enumerate(folder.rglob("*"), 1):
        limits.check_size(str(folder), count, limits.MAX_FILES, "files")
        if not file.is_file() or (names_file and file.resolve() == names_file):
            continue
        if _may_hold_readings(file.relative_to(folder), context):
            files.append(file)
    if not files:
        raise InputError(f"{folder}: holds no CSV, workbook or Parquet file. Check the path.")
    return sorted(files)


def _may_hold_readings(name: PurePath, context: Context) -> bool:
    """Return whether a file has a supported extension and is no hidden or housekeeping file.

    A file with another extension is named in a note.
    """
    if any(part.startswith(_HOUSEKEEPING) for part in name.parts):
        return False
    if name.suffix.lower() not in SUFFIXES:
        context.note("Files of other kinds were not read", str(name))
    return name.suffix.lower() in SUFFIXES


def _read_file(
    buffer: list[bytes], origin: str, name: PurePath, context: Context, depth: int = 0
) -> Tables:
    """Yield the tables of one file, with added columns for folders named like `meter=load1`.

    `buffer` is a list of one item, the file's bytes, and is emptied to free them.
    """
    for found in _read_bytes(buffer, origin, name, context, depth):
        if isinstance(found, Table) and name.parent.parts:
            add_partition_columns(found, name.parent.parts, context)
        yield found


def _read_bytes(
    buffer: list[bytes], origin: str, name: PurePath, context: Context, depth: int = 0
) -> Tables:
    """Detect a file's format from its bytes, and yield its tables, unpacking archives on the way.

    A file or sheet without readings yields a NoReadings. `buffer` is a list of one item, the bytes,
    and is emptied so that a large file is freed once it is parsed. `depth` counts the archives
    around the file.
    """
    if depth > _MAX_NESTING:
        raise InputError(f"{origin}: archives lie within archives. Unpack them first.")
    stem = name
    while stem.suffix.lower() in SUFFIXES:
        stem = stem.with_suffix("")
    titles = tuple(reversed(stem.parts))
    head = buffer[0][:8]
    if head.startswith(tuple(_UNPACKERS)):
        buffer.append(decompress(buffer.pop(), origin, context))
        yield from _read_bytes(buffer, origin, name, context, depth + 1)
    elif is_workbook(buffer[0]):
        yield from read_workbook(buffer.pop(), origin, titles, context)
    elif head.startswith(b"PK\x03\x04"):
        yield from _read_zip(buffer.pop(), origin, context, depth)
    elif head.startswith(b"PAR1"):
        yield _read_parquet(buffer.pop(), origin, titles)
    elif buffer[0][257:262] == b"ustar":
        raise InputError(f"{origin}: is a tar archive. Unpack it and give the folder.")
    else:
        context.bytes_read += len(buffer[0])
        try:
            yield read_delimited(buffer.pop(), origin, titles, context)
        except NoReadings as no_readings:
            no_readings.name = name.name
            yield no_readings


def decompress(data: bytes, origin: str, context: Context) -> bytes:
    """Return the content of a gzip, bzip2, xz or zstd stream, and other bytes as they are.

    Raises InputError if the stream is damaged, or too large once unpacked.
    """
    unpacker = next((u for magic, u in _UNPACKERS.items() if data.startswith(magic)), None)
    if unpacker is None:
        return data
    packed, content = io.BytesIO(data), io.BytesIO()
    try:
        with unpacker(packed) as stream:
            while block := stream.read(_BLOCK_BYTES):
                content.write(block)
                # The compression ratio so far predicts the full size before memory runs out.
                size = content.tell() * len(data) / max(packed.tell(), 1)
                limits.check_size(
                    origin, context.bytes_read + size, limits.MAX_BYTES, "bytes unpacked"
                )
    except _DAMAGE_ERRORS as error:
        raise _damaged_file_error(origin, error) from None
    return content.getvalue()


def _read_zip(data: bytes, origin: str, context: Context, depth: int) -> Tables:
    """Yield the tables of the files in a zip archive, collecting each file's errors in `context`.

    `depth` counts the archives around this one. Raises InputError if it is damaged or too large.
    """
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = [member for member in archive.infolist() if not member.is_dir()]
        if len(members) > 1:  # a single file is read whatever its extension
            members = [m for m in members if _may_hold_readings(PurePath(m.filename), context)]
        members.sort(key=lambda member: member.filename)
        limits.check_size(origin, len(members), limits.MAX_FILES, "files")
        size = context.bytes_read + sum(member.file_size for member in members)
        limits.check_size(origin, size, limits.MAX_BYTES, "bytes unpacked")
        for member in members:
            with context.collect_faults():
                place, name = f"{origin}/{member.filename}", PurePath(member.filename)
                yield from _read_file([archive.read(member)], place, name, context, depth + 1)
    except _DAMAGE_ERRORS as error:
        raise _damaged_file_error(origin, error) from None


def _read_parquet(data: bytes, origin: str, titles: tuple[str, ...]) -> Table | NoReadings:
    """Return the table in a Parquet file's bytes, or a NoReadings if it has no rows.

    Raises InputError if the file is damaged or too large.
    """
    import pyarrow.parquet as parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        limits.check_size(origin, file.metadata.num_columns, limits.MAX_COLUMNS, "columns")
        size = file.metadata.num_rows * file.metadata.num_columns
        limits.check_size(origin, size, limits.MAX_TABLE_CELLS, "cells")
        if not file.metadata.num_rows:  # a partition may be empty
            return NoReadings(f"{origin}: has no rows. Export it again.")
        return parquet_table(file.read(), origin, titles)
    except (pa.ArrowException, OSError) as error:
        raise _damaged_file_error(origin, error) from None


def _damaged_file_error(origin: str, error: Exception) -> InputError:
    """Return the error that tells the user that a file is damaged or locked."""
    return InputError(f"{origin}: is damaged or locked ({error}). Copy or export it again.")
