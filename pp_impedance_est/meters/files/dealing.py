"""Deals the rows of a large table out to piles on disk, in one pass, each meter's to one pile."""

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
from .table import Table, cell_text, distinct, from_frame

BATCH_ROWS = 500_000
HEAD_BYTES, HEAD_ROWS = 1 << 20, 10_000  # from which the layout is read
_ROW = "\x00row"  # the name of the column of row numbers, which no header has


class NotDealable(Exception):
    """The input is of a kind that must be read whole."""


@dataclass(frozen=True, eq=False)
class Stream:
    """A Parquet or text file that is read in batches."""

    path: Path
    head: Table  # its first rows
    schema: pa.Schema | None  # of Parquet
    rows: int  # of text, a guess

    @classmethod
    def of(cls, path: Path, context: Context) -> Stream:
        with path.open("rb") as file:
            top = file.read(HEAD_BYTES)
        if top.startswith(b"PAR1"):
            import pyarrow.parquet as parquet

            with parquet.ParquetFile(path) as table:
                first = next(table.iter_batches(HEAD_ROWS), None)
                schema, rows = table.schema_arrow, table.metadata.num_rows
            if first is None:
                raise NotDealable
            return cls(path, parquet_table(pa.table(first), str(path), (path.stem,)), schema, rows)
        if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat") or b"\x00" in top:
            raise NotDealable
        whole_lines = top[: top.rfind(b"\n") + 1]
        head = read_delimited(whole_lines, str(path), (path.stem,), context)
        if head.separator is None or not len(head.rows):
            raise NotDealable
        return cls(path, head, None, len(head.rows) * path.stat().st_size // len(whole_lines))

    def batches(self, meter_column: int, encoding: str | None) -> Iterator[tuple[pa.Table, int]]:
        """Yield the rows in batches, each with the place of the meters among its columns."""
        if self.schema is not None:
            import pyarrow.parquet as parquet

            if (name := self.head.headers[meter_column]) not in self.schema.names:
                raise NotDealable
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
    """Some meters' rows of one file, with a code in place of each meter's name."""

    path: Path
    head: Table
    is_parquet: bool
    meter_column: int
    names: dict[int, object]  # by code

    def table(self) -> Table:
        """Return its rows as a table of their own, with their numbers in the user's file."""
        with pa.OSFile(str(self.path)) as file:
            rows = pa.ipc.open_stream(file).read_all()
        numbers, rows = rows[_ROW].to_numpy(), rows.drop_columns(_ROW)
        codes = np.searchsorted(sorted(self.names), rows.column(self.meter_column).to_numpy())
        names = pa.array([self.names[code] for code in sorted(self.names)])
        meters = pa.DictionaryArray.from_arrays(
            codes.astype(np.int32), names.fill_null("") if names.null_count else names
        )
        rows = rows.set_column(self.meter_column, rows.schema.names[self.meter_column], meters)
        if self.is_parquet:
            return replace(parquet_table(rows, self.head.origin, self.head.titles), rows=numbers)
        return replace(self.head, columns=rows.columns, rows=numbers)


def parquet_table(rows: pa.Table, origin: str, titles: tuple[str, ...]) -> Table:
    """Return Parquet's rows through pandas, which restores an index and column levels."""
    import pandas as pd

    whole_numbers = {pa.int64(): pd.Int64Dtype()}
    frame = rows.to_pandas(strings_to_categorical=True, types_mapper=whole_numbers.get)
    return from_frame(frame, origin, titles)


def dealt(
    stream: Stream,
    meter_column: int,
    count: int,
    stem: Path,
    names: Mapping[str, str],
    encoding: str | None,
) -> dict[int, Pile]:
    """Write a file's rows to `count` piles, and return those that got any, by number.

    Meters that `names` gives one name, or that differ only in case, go to one pile.
    """
    codes: dict[object, int] = {}
    pile_of: list[int] = []  # by code
    writers: dict[int, pa.RecordBatchStreamWriter] = {}
    first_row, column = int(stream.head.rows[0]), meter_column
    with ExitStack() as stack:
        for rows, column in stream.batches(meter_column, encoding):
            local, values = distinct(rows.column(column))
            found = values.to_pylist()
            for value in (value for value in found if value not in codes):
                codes[value], text = len(codes), cell_text(value)
                pile_of.append(
                    zlib.crc32(names.get(text, text).casefold().lstrip("0").encode()) % count
                )
            code = np.array([codes[value] for value in found], np.int32)[local]
            piles = np.array(pile_of, np.uint16)[code]
            rows = rows.set_column(column, rows.schema.names[column], pa.array(code))
            rows = rows.append_column(_ROW, pa.array(np.arange(first_row, first_row + len(code))))
            rows, first_row = rows.take(np.argsort(piles, kind="stable")), first_row + len(code)
            sizes = np.bincount(piles, minlength=count)
            for pile in np.flatnonzero(sizes).tolist():
                if pile not in writers:
                    file = stack.enter_context(pa.OSFile(f"{stem}-{pile}.arrow", "wb"))
                    writers[pile] = stack.enter_context(pa.ipc.new_stream(file, rows.schema))
                writers[pile].write_table(rows.slice(sizes[:pile].sum(), sizes[pile]))
    names_of: dict[int, dict[int, object]] = {pile: {} for pile in writers}
    for value, k in codes.items():
        names_of.get(pile_of[k], {})[k] = value
    head = replace(stream.head, columns=[], rows=stream.head.rows[:0])
    return {
        pile: Pile(Path(f"{stem}-{pile}.arrow"), head, stream.schema is not None, column, meters)
        for pile, meters in names_of.items()
    }
