"""Find the header among titles, export details, group names and units."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..words.context import Context
from ..words.dates import looks_like_time
from ..words.headers import Quantity, Role, is_description, join_parts
from .table import NoReadings

TOP_ROWS = 200
_NUMBER = re.compile(r"[-+−(]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?[-)]?")

Rows = Sequence[Sequence[str]]


class Heading(NamedTuple):
    headers: list[str]
    first_row: int  # of the header
    first_data_row: int
    score: tuple[bool, int]  # to choose between readings of the same lines


def no_heading(origin: str, top: Rows) -> NoReadings:
    other = NoReadings(
        f"{origin}: found no header with rows of times below it. Readings need a header such as "
        "time,meter,phase,p_kw,q_kvar,v_volt; name another time column with --column 'HEADER=time'."
    )
    other.top = top
    return other


def find_heading(rows: Rows, context: Context) -> Heading | None:
    """The widest row of names that has times below it; export details are narrower."""
    filled = [k for k, row in enumerate(rows) if any(row)]
    best: tuple[tuple[bool, int], int] | None = None
    for position, k in enumerate(filled):
        row = rows[k]
        if len(row) < 2 or any(map(looks_like_time, row[:50])):
            continue
        below = [rows[j] for j in filled[position + 1 : position + 6]]
        if best and best[0][0] and any(map(_is_number, row)):
            continue  # data: this spares looking up every cell
        times = [c for c, cell in enumerate(row) if _is_role(cell, "time", context)]
        if times:
            found = any(re.search(r"\d", line[c]) for line in below for c in times if c < len(line))
            width = max(sum(map(bool, line)) for line in [row, *below[:1]])
            width = min(width, len(row))
        else:
            found = bool(below) and any(map(looks_like_time, below[0][:50]))
            found = found and any(map(_is_number, below[0]))
            width = sum(map(bool, row))
        if found and (best is None or (bool(times), width) > best[0]):
            best = (bool(times), width), k
    return _assemble(rows, best[1], best[0], context) if best else None


def _assemble(rows: Rows, k: int, score: tuple[bool, int], context: Context) -> Heading:
    width = len(rows[k])
    levels = [list(rows[k])]
    first, last = k, k
    while last + 1 < len(rows) and _continues_header(rows[last + 1], rows[k], context):
        last += 1
        levels.append(_padded(rows[last], width))
    if len(levels) > 1 and not _tells_columns_apart(levels, context):
        levels[0] = _spread(levels[0], context)
    while first > max(k - 3, 0) and any(rows[first - 1][1:]):
        if _tells_columns_apart(levels, context):
            break
        above = _spread(_padded(rows[first - 1], width), context)
        if _are_names(levels, context) and not any(
            isinstance(context.meaning(cell), Quantity) for cell in above[1:]
        ):
            break
        first -= 1
        levels.insert(0, above)
    return Heading(_joined(levels, context), first, last + 1, score)


def _continues_header(row: Sequence[str], header: Sequence[str], context: Context) -> bool:
    """A row of units or of quantities, as opposed to a row of data with a faulty time."""
    cells = [cell for cell in row if cell]
    if not cells or list(row) == list(header) or any(map(looks_like_time, cells[:50])):
        return False
    if any(map(_is_number, cells)):
        return False
    return any(is_description(cell) or context.meaning(cell) for cell in cells)


def _joined(levels: list[list[str]], context: Context) -> list[str]:
    headers = []
    for parts in zip(*levels, strict=True):
        given = [part for part in parts if part]
        mapped = [part for part in given if isinstance(context.mapped(part), Role)]
        if len(given) > 1 and not mapped:
            headers.append(next((p for p in given if context.mapped(p)), "") or join_parts(given))
        else:
            headers.append("".join((mapped or given)[:1]))
    return headers


def _tells_columns_apart(levels: list[list[str]], context: Context) -> bool:
    headers = [header for header in _joined(levels, context) if header]
    meanings = [context.meaning(header) for header in headers]
    if any(isinstance(meaning, Role) and meaning.name == "meter" for meaning in meanings):
        return any(
            isinstance(meaning, Quantity) or (meaning and meaning.name == "value")
            for meaning in meanings
        )
    return len(set(headers)) == len(headers) and any(isinstance(m, Quantity) for m in meanings)


def _are_names(levels: list[list[str]], context: Context) -> bool:
    """Whether the columns have distinct headers already, as in a file of one quantity."""
    headers = [header for header in _joined(levels, context) if header]
    return len(set(headers)) == len(headers) > 1


def _spread(row: list[str], context: Context) -> list[str]:
    """A group name stands above its first column only."""
    spread, group = [], ""
    for cell in row:
        spread.append(cell or group)
        if cell:
            group = "" if isinstance(context.meaning(cell), Role) else cell
    return spread


def _padded(row: Sequence[str], width: int) -> list[str]:
    return [*row[:width], *[""] * (width - len(row))]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_role(cell: str, name: str, context: Context) -> bool:
    meaning = context.meaning(cell) if cell else None
    return isinstance(meaning, Role) and meaning.name == name
