"""Bounds the size of the input, so that too much gives a message rather than exhausts memory.

For scale, a year of quarter-hours for 1,000 meters is 2 GB of text and 35 million cells.
"""

from __future__ import annotations

from ...errors import InputError

# All files together, unpacked. Reading takes three to four times as much memory.
MAX_BYTES = 16 * 10**9
# Unpacked. Lower than for text, since each cell of a workbook becomes a Python object.
MAX_WORKBOOK_BYTES = 2 * 10**9
# For each sheet. A year for 1,000 meters fits, and takes over 1 GB as Python objects.
MAX_WORKBOOK_CELLS = 50_000_000
# Allows a file per meter and month for thousands of meters, and stops the walk of a whole disk.
MAX_FILES = 100_000
# Allows P, Q and voltage by phase for 10,000 meters; each header is slow to interpret.
MAX_COLUMNS = 100_000
# For Parquet, whose compressed size says little. At 8 bytes a cell this equals MAX_BYTES.
MAX_TABLE_CELLS = 2 * 10**9
# Time steps times channels. The arrays of P, Q and voltage then take about 10 GB.
MAX_GRID_CELLS = 400_000_000


def check_size(place: str, size: float, limit: int, what: str) -> None:
    """Raise InputError if `size` exceeds `limit`, naming the file `place` and the unit `what`."""
    if size > limit:
        raise InputError(
            f"{place}: about {size:,.0f} {what}, and the limit is {limit:,}. "
            "Export a shorter period, or one feeder at a time."
        )
