"""Reads the columns that a partitioned data set keeps in folder names: meter=load1/0.parquet."""

from __future__ import annotations

import re
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ..words.context import Context
from ..words.headers import Role
from .table import Table

_PARTITION = re.compile(r"([^=]+)=(.*)")
_NULL = "__HIVE_DEFAULT_PARTITION__"
# How Arrow, Spark, Dask, pandas and DuckDB name the files of a partition.
_PART_FILE = re.compile(r"part[-._]\d+([-._].*)?|[0-9a-f]{32}(-\d+)?|data_\d+")
_DATE_KEYS = ("year", "month", "day")
_PERIOD_KEYS = (*_DATE_KEYS, "quarter", "week", "hour")


def add_partition_columns(table: Table, folders: tuple[str, ...], context: Context) -> None:
    """Add a constant column to the table for each of its `folders` that is named like `phase=a`.

    Only keys that name a known label, such as meter or phase, and are no header yet become columns.
    Year, month and day are joined into a date, unless the table has typed timestamps. The values of
    unknown keys are added to the table's titles, since they may name its meter.
    """
    partitions = {
        unquote(match[1]): "" if match[2] == _NULL else unquote(match[2])
        for match in map(_PARTITION.fullmatch, reversed(folders))
        if match
    }
    titles = [title for title in table.titles if not _PARTITION.fullmatch(title)]
    if titles and _PART_FILE.fullmatch(titles[0]):
        del titles[0]
    periods = {key.lower(): value for key, value in partitions.items()}
    if all(periods.get(key, "").isdigit() for key in _DATE_KEYS):
        partitions.setdefault("date", "-".join(periods[key] for key in _DATE_KEYS))
    has_instants = any(pa.types.is_timestamp(column.type) for column in table.columns)
    unknown = []
    for key, value in partitions.items():
        role = context.meaning(key)
        if key in table.headers or (key.lower() in _PERIOD_KEYS and not context.mapped(key)):
            continue
        if not isinstance(role, Role):
            context.note("Partitions that were not read as a column (see --column)", repr(key))
            unknown.append(value)
        elif role.name != "time" or not has_instants:
            cell = pa.array([value or None], pa.string()).dictionary_encode()
            table.headers.append(key)
            table.columns.append(pa.chunked_array([cell.take(np.zeros(len(table.rows), int))]))
    table.titles = (*titles, *unknown) or table.titles
