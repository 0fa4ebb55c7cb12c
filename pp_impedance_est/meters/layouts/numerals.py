"""Columns of text -> numbers, with either decimal mark."""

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
from ..words.vocabulary import UNITS

_GAP = re.compile(r"|[-–—?.*]+|nan|na|n/a|n\.a\.|#n/a|<na>|null|none|missing|\\n")
_ERROR = re.compile(r"[-+]?(inf|infinity|∞)|#[a-z/0]+[!?]?|#+")
_SPELLED = re.compile(r"(\()?([-+])? ?([\d.,' ’]*\d[.,]?)(e[-+]?\d+)?(-)?(\))?[ *]?([a-z]*|°|%)")
_SAMPLE_ROWS = 2000


def _proof(mark: str, other: str) -> str:
    """Numbers in which `mark` cannot be a thousands separator."""
    m, o = re.escape(mark), re.escape(other)
    return (
        rf"^[^.,]*\d{m}(\d\d?|\d{{4,}})([^\d.,][^.,]*)?$|^[^\d.,]*(0\d*|\d{{4,}}|){m}\d[^.,]*$"
        rf"|\d[{o} ']\d{{3}}{m}\d|{m}\d+[eE]|\d{o}\d{{3}}{o}\d{{3}}"
    )


_PROOFS = {".": _proof(".", ","), ",": _proof(",", ".")}


def decimal_mark(table: Table, columns: Sequence[int], context: Context) -> str:
    if context.decimal:
        return context.decimal
    texts = {k: text for k in columns if (text := _text_cells(table, k)) is not None}
    for rows in (_SAMPLE_ROWS, len(table.rows)):
        proofs = {
            mark: sum(_count(text[:rows], proof) for text in texts.values())
            for mark, proof in _PROOFS.items()
        }
        if any(proofs.values()):
            mark = max(proofs, key=proofs.__getitem__)
            context.decimals_seen.add(mark)
            return mark
    # What is left looks like 1.234 or 1,234.
    for mark in (",", ".") if table.separator != "," else (",",):
        for k, text in texts.items():
            marked = pc.match_substring_regex(text, rf"\d{re.escape(mark)}\d")
            if not pc.any(marked).as_py():
                continue
            if len(context.decimals_seen) == 1:
                return next(iter(context.decimals_seen))
            if not any(_count(cells, r"^[^.,]*[1-9][^.,]*$") for cells in texts.values()):
                return mark  # thousands separators would leave the small numbers bare
            row = pc.index(marked, True).as_py()
            raise Undecided(
                f"{table.place(k, np.array([row]))}: the {mark!r} in {table.cell(k, row)!r} may "
                "mark decimals or thousands. Give --decimal . or --decimal ,"
            )
    return "."


def read_numbers(
    table: Table, column: int, mark: str, skip: np.ndarray, context: Context
) -> tuple[np.ndarray, str]:
    """The values, NaN for gaps and in the rows to skip, and the unit if the cells carry one."""
    values, unit = plain_numbers(table, column, mark), ""
    if values is None:
        values, unit = _spelled_out(table, column, mark, skip, context)
    if (at := np.flatnonzero(np.isinf(values) & ~skip)).size:
        context.note("Infinities and spreadsheet errors were read as gaps", table.place(column, at))
    if at.size or skip.any():
        values = np.where(np.isinf(values) | skip, np.nan, values)
    return values, unit


def holds_numbers(table: Table, column: int) -> bool:
    top = table.columns[column].drop_null()[:20].to_pylist()
    numbers = sum(bool(_SPELLED.fullmatch(str(cell).strip())) for cell in top)
    return 2 * numbers > len(top)


def _is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind)


def _text_cells(table: Table, column: int) -> pa.ChunkedArray | None:
    cells = table.columns[column]
    if _is_numeric(cells.type):
        return None
    cells = cells.cast(pa.string())
    return pc.if_else(table.typed[column], None, cells) if column in table.typed else cells


def _count(texts: pa.ChunkedArray, pattern: str) -> int:
    return pc.sum(pc.match_substring_regex(texts, pattern)).as_py() or 0


def plain_numbers(table: Table, column: int, mark: str) -> np.ndarray | None:
    """The quick way, for a column in which every cell is a plain number."""
    cells = table.columns[column]
    if mark == "." and pa.types.is_string(cells.type):
        with suppress(pa.ArrowException):  # most cells have no padding to trim
            return cells.cast(pa.float64()).to_numpy()
    try:
        if not _is_numeric(cells.type):
            cells = pc.ascii_trim_whitespace(cells.cast(pa.string()))
            if mark == ",":
                if pc.any(pc.match_substring(cells, ".")).as_py():
                    return None
                cells = pc.replace_substring(cells, ",", ".")
        return cells.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowException:
        return None


def _spelled_out(
    table: Table, column: int, mark: str, skip: np.ndarray, context: Context
) -> tuple[np.ndarray, str]:
    codes, texts = table.texts(column)
    parsed = [parse_number(text, mark) for text in texts]
    values = np.array([np.nan if number is None else number for number, _ in parsed])[codes]
    bad = np.array([number is None for number, _ in parsed])[codes]
    if (typed := table.typed.get(column)) is not None:
        values[typed] = np.array([parse_number(text, ".")[0] for text in texts], float)[
            codes[typed]
        ]
        bad &= ~typed
    if (at := np.flatnonzero(bad & ~skip)).size:
        text = texts[codes[at[0]]]
        other = "," if mark == "." else "."
        remedy = "Correct or empty the cell."
        if parse_number(text, other)[0] is not None:
            remedy = f"The decimal mark is taken to be {mark!r}: correct the cell or see --decimal."
        context.faults.append(f"{table.place(column, at)}: {text[:60]!r} is not a number. {remedy}")
    units = sorted({parsed[code][1] for code in np.unique(codes[~skip])} - {""})
    if len(units) > 1:
        context.faults.append(
            f"{table.place(column)}: the cells mix the units {' and '.join(units)}. Keep to one."
        )
    return values, "".join(units[:1])


def parse_number(text: str, mark: str) -> tuple[float | None, str]:
    """The number, NaN for a gap or None for other text, and the unit that follows it."""
    text = unicodedata.normalize("NFKC", text).lower()
    if _GAP.fullmatch(text):
        return np.nan, ""
    if _ERROR.fullmatch(text):
        return np.inf, ""
    match = _SPELLED.fullmatch(text.replace("−", "-").replace("–", "-"))
    if not match:
        return None, ""
    opened, sign, digits, exponent, minus_after, closed, unit = match.groups()
    signs = [given for given in (opened, sign, minus_after) if given]
    if bool(opened) != bool(closed) or len(signs) > 1 or unit not in (*UNITS, "", "°", "%"):
        return None, ""
    whole, _, fraction = digits.partition(mark)
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}(\D\d{3})+", whole) or not re.fullmatch(r"\d*", fraction):
        return None, ""
    number = float(f"{re.sub(r'[^0-9]', '', whole) or 0}.{fraction}{exponent or ''}")
    return -number if signs and sign != "+" else number, unit if unit in UNITS else ""
