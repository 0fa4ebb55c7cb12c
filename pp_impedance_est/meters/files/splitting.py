"""Splits a large table of readings into piles: files that each hold all rows of some meters."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from ..words.context import Context
from .delimited import read_delimited
from .table import Table, cell_text, dictionary_encode, from_frame

# Enough rows to make the overhead of a batch negligible, in some tens of MB of memory.
BATCH_ROWS = 500_000
# The layout is read from this much of a text or Parquet file: far more than any header needs, and
# still quick to parse.
HEAD_BYTES, HEAD_ROWS = 1 << 20, 10_000
_ROW = "\x00row"  # the name of the column of row numbers, which no header has


class NotSplittable(Exception):
    """The signal that a file cannot be split by meter in batches, and must be read whole."""


@dataclass(frozen=True, eq=False)
class Stream:
    """A Parquet or delimited text file of readings that is read in batches of rows."""

    path: Path
    head: Table  # its first rows
    schema: pa.Schema | None  # None for a text file
    rows: int  # how many; for a text file, estimated from its size

    @classmethod
    def of(cls, path: Path, context: Context) -> Stream:
        """Return a batch-wise reader for a file, having read only its first rows for the columns.

        Raises NotSplittable if the file has no rows, or is neither Parquet nor plain delimited
        text.
        """
        with path.open("rb") as file:
            top = file.read(HEAD_BYTES)
        if top.startswith(b"PAR1"):
            import pyarrow.parquet as parquet

            with parquet.ParquetFile(path) as table:
                first = next(table.iter_batches(HEAD_ROWS), None)
                schema, rows = table.schema_arrow, table.metadata.num_rows
            if first is None:
                raise NotSplittable
            return cls(path, parquet_table(pa.table(first), str(path), (path.stem,)), schema, rows)
        if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat") or b"\x00" in top:
            raise NotSplittable
        whole_lines = top[: top.rfind(b"\n") + 1]
        head = read_delimited(whole_lines, str(path), (path.stem,), context)
        if head.separator is None or not len(head.rows):
            raise NotSplittable
        return cls(path, head, None, len(head.rows) * path.stat().st_size // len(whole_lines))

    def batches(self, meter_column: int, encoding: str | None) -> Iterator[tuple[pa.Table, int]]:
        """Yield each batch of the file's rows, with the index of the meter column in that batch.

        Raises NotSplittable if the meter column's header is not a column name in a Parquet file.
        """
        if self.schema is not None:
            import pyarrow.parquet as parquet

            if (name := self.head.headers[meter_column]) not in self.schema.names:
                raise NotSplittable
            with parquet.ParquetFile(self.path, read_dictionary=[name]) as table:
                for batch in table.iter_batches(BATCH_ROWS, use_threads=False):
                    yield pa.table(batch), self.schema.names.index(name)
            return
        types = dict.fromkeys(map(str, range(len(self.head.headers))), pa.string())
        reading = arrow_csv.ReadOptions(
            column_names=list(types), skip_rows=int(self.head.rows[0]) - 1, block_size=1 << 23,
            encoding=encoding or self.head.guessed_encoding or "utf8", use_threads=False,
        )  # fmt: skip
        parsing = arrow_csv.ParseOptions(delimiter=self.head.separator)
        converting = arrow_csv.ConvertOptions(
            column_types=types, null_values=[""], strings_can_be_null=True
        )
        with arrow_csv.open_csv(self.path, reading, parsing, converting) as reader:
            for batch in reader:
                yield pa.table(batch), meter_column


@dataclass(frozen=True, eq=False)
class Pile:
    """A file on disk with some meters' rows of one input file, their names as integer codes."""

    path: Path
    head: Table
    is_parquet: bool
    meter_column: int
    names: dict[int, object]  # the meters' names, by code

    def table(self) -> Table:
        """Load this temporary file of some meters' rows as a `Table`.

        The meters' names and the row numbers of the user's file are restored.
        """
        with pa.OSFile(str(self.path)) as file:
            rows = pa.ipc.open_stream(file).read_all()
        numbers, rows = rows[_ROW].to_numpy(), rows.drop_columns(_ROW)
        place_of = np.zeros(max(self.names) + 1, np.int32)
        place_of[sorted(self.names)] = np.arange(len(self.names))
        codes = place_of.take(rows.column(self.meter_column).to_numpy())
        names = pa.array([cell_text(self.names[code]) for code in sorted(self.names)])
        meters = pa.DictionaryArray.from_arrays(codes, names)
        rows = rows.set_column(self.meter_column, rows.schema.names[self.meter_column], meters)
        if self.is_parquet:
            return replace(parquet_table(rows, self.head.origin, self.head.titles), rows=numbers)
        return replace(self.head, columns=rows.columns, rows=numbers)


def parquet_table(rows: pa.Table, origin: str, titles: tuple[str, ...]) -> Table:
    """Convert rows read from Parquet to a `Table`, restoring a pandas index and column levels."""
    import pandas as pd

    whole_numbers = {pa.int64(): pd.Int64Dtype()}
    frame = rows.to_pandas(strings_to_categorical=True, types_mapper=whole_numbers.get)
    return from_frame(frame, origin, titles)


def split_rows_by_meter(
    stream: Stream,
    meter_column: int,
    pile_count: int,
    path_stem: Path,
    names: Mapping[str, str],
    encoding: str | None,
) -> dict[int, Pile]:
    """Split a file's rows by meter into up to `pile_count` temporary files, in one pass.

    Returns those that got any rows, by number. A hash of the meter's name chooses the file, so
    meters that `names` maps to one model name, or that differ only in case or leading zeros, go to
    the same one.
    """
    codes: dict[object, int] = {}
    pile_of: list[int] = []  # by code
    writers: dict[int, pa.RecordBatchStreamWriter] = {}
    first_row, column = int(stream.head.rows[0]), meter_column
    with ExitStack() as stack:
        for rows, column in stream.batches(meter_column, encoding):
            batch_codes, values = dictionary_encode(rows.column(column))
            batch_meters = values.to_pylist()
            for value in (value for value in batch_meters if value not in codes):
                codes[value], text = len(codes), cell_text(value)
                pile_of.append(
                    zlib.crc32(names.get(text, text).casefold().lstrip("0").encode()) % pile_count
                )
            row_codes = np.array([codes[value] for value in batch_meters], np.int32)[batch_codes]
            piles = np.array(pile_of, np.uint16)[row_codes]
            rows = rows.set_column(column, rows.schema.names[column], pa.array(row_codes))
            rows = rows.append_column(
                _ROW, pa.array(np.arange(first_row, first_row + len(row_codes)))
            )
            rows, first_row = (
                rows.take(np.argsort(piles, kind="stable")),
                first_row + len(row_codes),
            )
            sizes = np.bincount(piles, minlength=pile_count)
            for pile in np.flatnonzero(sizes).tolist():
                if pile not in writers:
                    file = stack.enter_context(pa.OSFile(f"{path_stem}-{pile}.arrow", "wb"))
                    writers[pile] = stack.enter_context(pa.ipc.new_stream(file, rows.schema))
                writers[pile].write_table(rows.slice(sizes[:pile].sum(), sizes[pile]))
    names_of: dict[int, dict[int, object]] = {pile: {} for pile in writers}
    for value, k in codes.items():
        names_of.get(pile_of[k], {})[k] = value
    head = replace(stream.head, columns=[], rows=stream.head.rows[:0])
    return {
        pile: Pile(
            Path(f"{path_stem}-{pile}.arrow"), head, stream.schema is not None, column, meters
        )
        for pile, meters in names_of.items()
    }
