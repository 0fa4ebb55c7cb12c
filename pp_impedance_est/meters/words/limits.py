"""How much input is read. A year of quarter-hours for 1,000 meters is 2 GB and 35 million cells."""

from __future__ import annotations

from ...errors import InputError

MAX_BYTES = 16 * 10**9  # of all files together, unpacked
MAX_WORKBOOK_BYTES = 2 * 10**9  # unpacked; its cells become Python objects
MAX_WORKBOOK_CELLS = 50_000_000
MAX_FILES = 100_000
MAX_COLUMNS = 100_000
MAX_TABLE_CELLS = 2 * 10**9  # of a Parquet file, whose size says little
MAX_GRID_CELLS = 400_000_000  # time steps times channels


def check_size(place: str, size: float, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(
            f"{place}: about {size:,.0f} {what}, and the limit is {limit:,}. "
            "Export a shorter period, or one feeder at a time."
        )
