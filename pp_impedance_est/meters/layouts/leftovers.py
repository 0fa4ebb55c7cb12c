"""Columns and registers with numbers that are not read, kept for `account` to judge."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa

from ..files.table import Table, cell_text, distinct
from ..words.context import Context
from ..words.headers import Meaning, Role, leaves_factor_open, said_in
from ..words.unused import Piece, Unused
from ..words.vocabulary import FACTOR_WORDS, fold
from .extremes import REASON
from .factors import parse_factor
from .numerals import parse_number, plain_numbers

_SAMPLE_TEXTS = 200
_MOST_TEXTS = 100_000  # that are parsed one by one; they are enough to judge a column


def loose_numbers(table: Table, column: int, mark: str) -> tuple[np.ndarray, str] | None:
    """The numbers of a column, NaN for other cells, and their unit. None if it is mostly text."""
    kind = table.columns[column].type
    if pa.types.is_temporal(kind) or pa.types.is_boolean(kind):
        return None
    if (values := plain_numbers(table, column, mark)) is not None:
        return values, ""
    codes, cells = distinct(table.columns[column])

    def parsed(count: int) -> list[tuple[float | None, str]]:
        return [_number(cell_text(cell), mark) for cell in cells[:count].to_pylist()]

    sample = [number for number, _ in parsed(_SAMPLE_TEXTS) if number == number]  # without gaps
    if 2 * sum(number is not None for number in sample) < max(len(sample), 1):
        return None
    numbers, units = zip(*parsed(_MOST_TEXTS), strict=True)
    values = np.full(len(cells), np.nan)
    values[: len(numbers)] = np.array(numbers, float)
    return values[codes], max(units)


def _number(text: str, mark: str) -> tuple[float | None, str]:
    for own in (mark, "," if mark == "." else "."):
        if (found := parse_number(text, own))[0] is not None:
            return found
    return parse_factor(text, mark), ""


def describe(what: str, name: str, header: str, meaning: Meaning | None, unit: str = "") -> Unused:
    """What the header of unread numbers leaves open."""
    said = said_in(header)
    unused = Unused(what, name, header, unit=unit or "".join(said.get("unit", [])[:1]))
    unused.phase = next(iter(said.get("phase", [])), None)
    if not isinstance(meaning, Role):
        unused.may_be_reading = True
        unused.may_be_factor = not unused.unit and leaves_factor_open(name)
    elif meaning.name == "extreme":
        is_voltage = "v" in said.get("kind", ()) or unused.unit in ("v", "kv", "pu")
        unused.reason, unused.extreme = REASON, "v" if is_voltage else "p" if unused.unit else "any"
    elif meaning.name == "ignore":
        unused.reason = "it is no mean power or voltage"
    else:
        unused.reason = f"the {meaning.name} is taken from another column"
    if not unused.unit and FACTOR_WORDS.search(fold(name)):
        unused.may_be_factor = unused.called_factor = True
    return unused


def keep(unused: Unused, origin: str, pieces: Iterable[Piece], context: Context) -> None:
    unused = context.record(unused, origin)
    for piece in pieces:
        given = piece.values[np.isfinite(piece.values)]
        if given.size and given.min() == given.max():
            unused.constants[piece.meter] = float(given[0])
        elif given.size:
            unused.pieces.append(piece)


def split_meter(header: str, meters: Collection[str]) -> tuple[str, str]:
    """The meter whose name begins or ends a header, if any, and the rest of the header."""
    gaps = list(re.finditer(r"[ _:/-]+", header))
    ways = [(header[: gap.start()], header[gap.end() :]) for gap in reversed(gaps)]
    ways += [(header[gap.end() :], header[: gap.start()]) for gap in gaps]
    return next((way for way in ways if way[0] in meters), ("", header))
