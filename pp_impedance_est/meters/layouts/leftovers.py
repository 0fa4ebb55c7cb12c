"""Records the numbers in columns and registers that are not read, to be judged later."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa

from ..files.table import Table, cell_text, dictionary_encode
from ..words.context import Context
from ..words.headers import Meaning, Role, may_label_multiplier, tag_words
from ..words.unused import Piece, Unused
from ..words.vocabulary import FACTOR_WORDS, fold
from .extremes import EXTREMES_REASON
from .factors import parse_factor
from .numerals import cast_plain_numbers, parse_number

_SAMPLE_TEXTS = 200  # enough to tell numbers from text before parsing the rest
_MAX_PARSED_TEXTS = 100_000  # parsing cell by cell is slow, and these suffice to judge a column


def parse_unused_column(
    table: Table, column: int, decimal_mark: str
) -> tuple[np.ndarray, str] | None:
    """Parse an unused column leniently, and return its numbers by row and their unit.

    Cells that are no numbers give NaN, and the unit is "" if the cells carry none. Returns None for
    a column of times, booleans or mostly text.
    """
    kind = table.columns[column].type
    if pa.types.is_temporal(kind) or pa.types.is_boolean(kind):
        return None
    if (values := cast_plain_numbers(table, column, decimal_mark)) is not None:
        return values, ""
    codes, cells = dictionary_encode(table.columns[column])

    def parse_first(count: int) -> list[tuple[float | None, str]]:
        """Parse the column's first `count` distinct cells into (number or None, unit)."""
        return [
            _parse_leniently(cell_text(cell), decimal_mark) for cell in cells[:count].to_pylist()
        ]

    sample = [
        number for number, _ in parse_first(_SAMPLE_TEXTS) if number == number
    ]  # without gaps
    if 2 * sum(number is not None for number in sample) < max(len(sample), 1):
        return None
    numbers, units = zip(*parse_first(_MAX_PARSED_TEXTS), strict=True)
    values = np.full(len(cells), np.nan)
    values[: len(numbers)] = np.array(numbers, float)
    return values[codes], max(units)


def _parse_leniently(text: str, decimal_mark: str) -> tuple[float | None, str]:
    """Parse a cell with either decimal mark, or as a ratio; return the number or None, and unit."""
    for candidate_mark in (decimal_mark, "," if decimal_mark == "." else "."):
        if (found := parse_number(text, candidate_mark))[0] is not None:
            return found
    return parse_factor(text, decimal_mark), ""


def describe_unused(
    what: str, name: str, header: str, meaning: Meaning | None, unit: str = ""
) -> Unused:
    """Return a description (`Unused`) of numbers that were not read, judged by their header.

    It tells why they were not used, and whether they may be readings, minima or maxima, or
    multipliers. `what` is "column", or "register" for rows that name their quantity.
    """
    tagged = tag_words(header)
    unused = Unused(what, name, header, unit=unit or "".join(tagged.get("unit", [])[:1]))
    unused.phase = next(iter(tagged.get("phase", [])), None)
    if not isinstance(meaning, Role):
        unused.may_be_reading = True
        unused.may_be_factor = not unused.unit and may_label_multiplier(name)
    elif meaning.name == "extreme":
        is_voltage = "v" in tagged.get("kind", ()) or unused.unit in ("v", "kv", "pu")
        unused.reason, unused.extreme = (
            EXTREMES_REASON,
            "v" if is_voltage else "p" if unused.unit else "any",
        )
    elif meaning.name == "ignore":
        unused.reason = "it is not a mean power or voltage"
    else:
        unused.reason = f"the {meaning.name} is taken from another column"
    if not unused.unit and FACTOR_WORDS.search(fold(name)):
        unused.may_be_factor = unused.called_factor = True
    return unused


def record_with_numbers(
    unused: Unused, origin: str, pieces: Iterable[Piece], context: Context
) -> None:
    """Store in `context` that a column or quantity was not read, and keep its numbers.

    Each of `pieces` is one meter's time series from it. One that never changes is kept as a single
    constant, and one without numbers is dropped.
    """
    unused = context.record(unused, origin)
    for piece in pieces:
        given = piece.values[np.isfinite(piece.values)]
        if given.size and given.min() == given.max():
            unused.constants[piece.meter] = float(given[0])
        elif given.size:
            unused.pieces.append(piece)


def split_meter(header: str, meters: Collection[str]) -> tuple[str, str]:
    """Return the meter whose name begins or ends a header ("" if none), and the header's rest."""
    gaps = list(re.finditer(r"[ _:/-]+", header))
    splits = [(header[: gap.start()], header[gap.end() :]) for gap in reversed(gaps)]
    splits += [(header[gap.end() :], header[: gap.start()]) for gap in gaps]
    return next((split for split in splits if split[0] in meters), ("", header))
