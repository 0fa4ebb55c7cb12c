"""Files, folders and archives -> `Table`s. The content decides the format, not the extension."""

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
from .dealing import parquet_table
from .delimited import read_delimited
from .partitions import add_partition_columns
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
_DAMAGED = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_BLOCK_BYTES = 1 << 24
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_MAX_NESTING = 3
# What editors, archivers and the writers of data sets keep for themselves.
_HOUSEKEEPING = (".", "~$", "__MACOSX", "_SUCCESS", "_temporary", "_metadata", "_common_metadata")

Found = Iterator[Table | NoReadings]


def read_path(path: Path, context: Context) -> Found:
    """Every table of a file or folder. Faults of single files go to the context."""
    try:
        is_folder = path.is_dir()
        files = _files_in(path, context) if is_folder else [path]
        size = sum(file.stat().st_size for file in files)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    limits.check_size(str(path), size, limits.MAX_BYTES, "bytes")
    for file in files:
        with context.collecting():
            name = file.relative_to(path) if is_folder else PurePath(file.name)
            yield from _read_file([load_bytes(file)], str(file), name, context)


def unreadable(path: Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot be read ({reason}). Check the path and its permissions.")


def is_workbook(data: bytes) -> bool:
    if not data.startswith(b"PK"):
        return data.startswith(_OLD_WORKBOOK)
    try:
        names = set(zipfile.ZipFile(io.BytesIO(data)).namelist())
    except zipfile.BadZipFile:
        return False
    return bool(names & {"[Content_Types].xml", "content.xml"})


def load_bytes(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read()
    except OSError as error:
        raise unreadable(file, error) from None


def _files_in(folder: Path, context: Context) -> list[Path]:
    names = context.options.names
    names_file = Path(names).resolve() if isinstance(names, str | os.PathLike) else None
    files = []
    for count, file in enumerate(folder.rglob("*"), 1):
        limits.check_size(str(folder), count, limits.MAX_FILES, "files")
        if not file.is_file() or (names_file and file.resolve() == names_file):
            continue
        if _is_wanted(file.relative_to(folder), context):
            files.append(file)
    if not files:
        raise InputError(f"{folder}: holds no CSV, workbook or Parquet file. Check the path.")
    return sorted(files)


def _is_wanted(name: PurePath, context: Context) -> bool:
    if any(part.startswith(_HOUSEKEEPING) for part in name.parts):
        return False
    if name.suffix.lower() not in SUFFIXES:
        context.note("Files of other kinds were not read", str(name))
    return name.suffix.lower() in SUFFIXES


def _read_file(
    held: list[bytes], origin: str, name: PurePath, context: Context, depth: int = 0
) -> Found:
    """Yield the tables of a file, with the columns that the names of its folders hold."""
    for found in _read_bytes(held, origin, name, context, depth):
        if isinstance(found, Table) and name.parent.parts:
            add_partition_columns(found, name.parent.parts, context)
        yield found


def _read_bytes(
    held: list[bytes], origin: str, name: PurePath, context: Context, depth: int = 0
) -> Found:
    """`held` is emptied, so that the bytes of a large file are freed once they are parsed."""
    if depth > _MAX_NESTING:
        raise InputError(f"{origin}: archives lie within archives. Unpack them first.")
    stem = name
    while stem.suffix.lower() in SUFFIXES:
        stem = stem.with_suffix("")
    titles = tuple(reversed(stem.parts))
    head = held[0][:8]
    if head.startswith(tuple(_UNPACKERS)):
        held.append(unpacked(held.pop(), origin, context))
        yield from _read_bytes(held, origin, name, context, depth + 1)
    elif is_workbook(held[0]):
        yield from read_workbook(held.pop(), origin, titles, context)
    elif head.startswith(b"PK\x03\x04"):
        yield from _read_zip(held.pop(), origin, context, depth)
    elif head.startswith(b"PAR1"):
        yield _read_parquet(held.pop(), origin, titles)
    elif held[0][257:262] == b"ustar":
        raise InputError(f"{origin}: is a tar archive. Unpack it and give the folder.")
    else:
        context.bytes_read += len(held[0])
        try:
            yield read_delimited(held.pop(), origin, titles, context)
        except NoReadings as other:
            other.name = name.name
            yield other


def unpacked(data: bytes, origin: str, context: Context) -> bytes:
    """Return the content of a gzip, bzip2, xz or zstd stream, and other bytes as they are."""
    unpacker = next((u for magic, u in _UNPACKERS.items() if data.startswith(magic)), None)
    if unpacker is None:
        return data
    packed, content = io.BytesIO(data), io.BytesIO()
    try:
        with unpacker(packed) as stream:
            while block := stream.read(_BLOCK_BYTES):
                content.write(block)
                # The ratio so far foretells the size, long before memory runs out.
                size = content.tell() * len(data) / max(packed.tell(), 1)
                limits.check_size(
                    origin, context.bytes_read + size, limits.MAX_BYTES, "bytes unpacked"
                )
    except _DAMAGED as error:
        raise _damaged(origin, error) from None
    return content.getvalue()


def _read_zip(data: bytes, origin: str, context: Context, depth: int) -> Found:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = [member for member in archive.infolist() if not member.is_dir()]
        if len(members) > 1:  # a lone file is meant, whatever its name
            members = [m for m in members if _is_wanted(PurePath(m.filename), context)]
        members.sort(key=lambda member: member.filename)
        limits.check_size(origin, len(members), limits.MAX_FILES, "files")
        size = context.bytes_read + sum(member.file_size for member in members)
        limits.check_size(origin, size, limits.MAX_BYTES, "bytes unpacked")
        for member in members:
            with context.collecting():
                place, name = f"{origin}/{member.filename}", PurePath(member.filename)
                yield from _read_file([archive.read(member)], place, name, context, depth + 1)
    except _DAMAGED as error:
        raise _damaged(origin, error) from None


def _read_parquet(data: bytes, origin: str, titles: tuple[str, ...]) -> Table | NoReadings:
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
        raise _damaged(origin, error) from None


def _damaged(origin: str, error: Exception) -> InputError:
    return InputError(f"{origin}: is damaged or locked ({error}). Copy or export it again.")
