"""Parses columns of text into numbers, with either decimal mark."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..files.table import Table
from ..words.context import Context, Undecided
from ..words.vocabulary import MILLI_UNITS, UNITS

_GAP = re.compile(r"|[-–—?.*]+|nan|na|n/a|n\.a\.|#n/a|<na>|null|none|missing|\\n")
_ERROR = re.compile(r"[-+]?(inf|infinity|∞)|#[a-z/0]+[!?]?|#+")
_NUMBER_WITH_UNIT = re.compile(
    r"(\()?([-+])? ?([\d.,' ’]*\d[.,]?)(e[-+]?\d+)?(-)?(\))?[ *]?([a-z]*|°|%)"
)
_SAMPLE_ROWS = 2000  # nearly always show the decimal mark; if not, all rows are searched


def _decimal_mark_pattern(decimal_mark: str, other: str) -> str:
    """Return a regex for numbers that prove the decimal mark to be `decimal_mark`, not `other`.

    Either `decimal_mark` cannot be a thousands separator in them, as "." in 1.5, 0.123 or
    1,234.567, or `other` must be one, as "," in 1,234,567. The ambiguous 1.234 does not match.
    """
    m, o = re.escape(decimal_mark), re.escape(other)
    return (
        rf"^[^.,]*\d{m}(\d\d?|\d{{4,}})([^\d.,][^.,]*)?$|^[^\d.,]*(0\d*|\d{{4,}}|){m}\d[^.,]*$"
        rf"|\d[{o} ']\d{{3}}{m}\d|{m}\d+[eE]|\d{o}\d{{3}}{o}\d{{3}}"
    )


_DECIMAL_MARK_PATTERNS = {
    ".": _decimal_mark_pattern(".", ","),
    ",": _decimal_mark_pattern(",", "."),
}


def find_decimal_mark(table: Table, columns: Sequence[int], context: Context) -> str:
    """Return the decimal mark of these columns, "." or ",", from the options or else the cells.

    The mark that most unambiguous numbers show wins, and the default is ".". If the only marks are
    as in 1,234, another file decides, or else they count as decimal if no nonzero number lacks one;
    failing both, Undecided is raised. In a comma-separated file, 1.234 always has a decimal point.
    """
    if context.decimal:
        return context.decimal
    texts = {k: text for k in columns if (text := _text_cells(table, k)) is not None}
    for rows in (_SAMPLE_ROWS, len(table.rows)):
        match_counts = {
            decimal_mark: sum(_count_matches(text[:rows], pattern) for text in texts.values())
            for decimal_mark, pattern in _DECIMAL_MARK_PATTERNS.items()
        }
        if any(match_counts.values()):
            decimal_mark = max(match_counts, key=match_counts.__getitem__)
            context.decimals_seen.add(decimal_mark)
            return decimal_mark
    # What is left looks like 1.234 or 1,234.
    for decimal_mark in (",", ".") if table.separator != "," else (",",):
        for k, text in texts.items():
            marked = pc.match_substring_regex(text, rf"\d{re.escape(decimal_mark)}\d")
            if not pc.any(marked).as_py():
                continue
            if len(context.decimals_seen) == 1:
                return next(iter(context.decimals_seen))
            if not any(_count_matches(cells, r"^[^.,]*[1-9][^.,]*$") for cells in texts.values()):
                return decimal_mark  # thousands separators would leave the small numbers bare
            row = pc.index(marked, True).as_py()
            raise Undecided(
                f"{table.place(k, np.array([row]))}: the {decimal_mark!r} in "
                f"{table.cell(k, row)!r} may mark decimals or thousands. "
                "Give --decimal . or --decimal ,"
            )
    return "."


def read_numbers(
    table: Table, column: int, decimal_mark: str, skip: np.ndarray, context: Context
) -> tuple[np.ndarray, str]:
    """Return a column's values by row, and the unit that its cells carry, or "".

    Gaps, infinities and the rows to `skip` give NaN. Other text is recorded in `context` as an
    input error.
    """
    values, unit = cast_plain_numbers(table, column, decimal_mark), ""
    if values is None:
        values, unit = _parse_each_cell(table, column, decimal_mark, skip, context)
    if (at := np.flatnonzero(np.isinf(values) & ~skip)).size:
        context.note("Infinities and spreadsheet errors were read as gaps", table.place(column, at))
    if at.size or skip.any():
        values = np.where(np.isinf(values) | skip, np.nan, values)
    return values, unit


def holds_numbers(table: Table, column: int) -> bool:
    """Return whether most of a column's first 20 filled cells look like numbers."""
    top = table.columns[column].drop_null()[:20].to_pylist()
    numbers = sum(bool(_NUMBER_WITH_UNIT.fullmatch(str(cell).strip().lower())) for cell in top)
    return 2 * numbers > len(top)


def _is_numeric(kind: pa.DataType) -> bool:
    """Return whether an Arrow type is float, integer or null, and so needs no parsing."""
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind)


def _text_cells(table: Table, column: int) -> pa.ChunkedArray | None:
    """Return a column as text with cells stored as numbers blanked; None for a numeric column."""
    cells = table.columns[column]
    if _is_numeric(cells.type):
        return None
    cells = cells.cast(pa.string())
    return (
        pc.if_else(table.number_cells[column], None, cells)
        if column in table.number_cells
        else cells
    )


def _count_matches(texts: pa.ChunkedArray, pattern: str) -> int:
    """Return how many of the texts contain a match of the regular expression."""
    return pc.sum(pc.match_substring_regex(texts, pattern)).as_py() or 0


def cast_plain_numbers(table: Table, column: int, decimal_mark: str) -> np.ndarray | None:
    """Convert a column to floats in one vectorised cast, with NaN for empty cells.

    Returns None if any cell is more than a plain number, such as one with a unit.
    """
    cells = table.columns[column]
    if decimal_mark == "." and pa.types.is_string(cells.type):
        with suppress(pa.ArrowException):  # most cells have no padding to trim
            return cells.cast(pa.float64()).to_numpy()
    try:
        if not _is_numeric(cells.type):
            cells = pc.ascii_trim_whitespace(cells.cast(pa.string()))
            if decimal_mark == ",":
                if pc.any(pc.match_substring(cells, ".")).as_py():
                    return None
                cells = pc.replace_substring(cells, ",", ".")
        return cells.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowException:
        return None


def _parse_each_cell(
    table: Table, column: int, decimal_mark: str, skip: np.ndarray, context: Context
) -> tuple[np.ndarray, str]:
    """Parse a column cell by cell, allowing units and thousands separators; return values, unit.

    The unit is "" if the cells carry none. Text that is no number, and mixed units, are recorded in
    `context` as input errors, except in the rows to `skip`.
    """
    codes, texts = table.texts(column)
    parsed = [parse_number(text, decimal_mark) for text in texts]
    values = np.array([np.nan if number is None else number for number, _ in parsed])[codes]
    bad = np.array([number is None for number, _ in parsed])[codes]
    if (is_number := table.number_cells.get(column)) is not None:
        values[is_number] = np.array([parse_number(text, ".")[0] for text in texts], float)[
            codes[is_number]
        ]
        bad &= ~is_number
    if (at := np.flatnonzero(bad & ~skip)).size:
        text = texts[codes[at[0]]]
        other = "," if decimal_mark == "." else "."
        remedy = "Correct or empty the cell."
        if parse_number(text, other)[0] is not None:
            remedy = (
                f"The decimal mark is taken to be {decimal_mark!r}: "
                "correct the cell or see --decimal."
            )
        context.faults.append(f"{table.place(column, at)}: {text[:60]!r} is not a number. {remedy}")
    units = sorted({parsed[code][1] for code in np.unique(codes[~skip])} - {""})
    if len(units) > 1:
        context.faults.append(
            f"{table.place(column)}: the cells mix the units {' and '.join(units)}. Keep to one."
        )
    return values, "".join(units[:1])


def parse_number(text: str, decimal_mark: str) -> tuple[float | None, str]:
    """Parse one cell into its number and the unit that follows it, or "" without a unit.

    The number is NaN for a gap such as "n/a", infinite for a spreadsheet error, and None for other
    text.
    """
    text = unicodedata.normalize("NFKC", text)
    text = re.sub(r"mWh?$", lambda milli: MILLI_UNITS[milli[0]], text).lower()
    if _GAP.fullmatch(text):
        return np.nan, ""
    if _ERROR.fullmatch(text):
        return np.inf, ""
    match = _NUMBER_WITH_UNIT.fullmatch(text.replace("−", "-").replace("–", "-"))
    if not match:
        return None, ""
    opened, sign, digits, exponent, minus_after, closed, unit = match.groups()
    signs = [given for given in (opened, sign, minus_after) if given]
    if bool(opened) != bool(closed) or len(signs) > 1 or unit not in (*UNITS, "", "°", "%"):
        return None, ""
    whole, _, fraction = digits.partition(decimal_mark)
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}(\D\d{3})+", whole) or not re.fullmatch(r"\d*", fraction):
        return None, ""
    number = float(f"{re.sub(r'[^0-9]', '', whole) or 0}.{fraction}{exponent or ''}")
    return -number if signs and sign != "+" else number, unit if unit in UNITS else ""
