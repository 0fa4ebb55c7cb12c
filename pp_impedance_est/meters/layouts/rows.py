"""Sorts a table's rows by meter, phase and register, and checks the rows that hold no readings."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from ..files.table import Table, cell_text
from ..words.context import Context
from ..words.headers import Quantity, parse_header
from ..words.hints import column_option
from ..words.vocabulary import SUMMARY, fold, phase_label
from .layout import Layout
from .stamps import Times

# Rows without a time are examined one by one, which is slow. More than this many are no totals or
# footers, so the rest count as faults.
_MAX_ROWS_WITHOUT_TIME = 20_000
_MAX_FOOTER_ROWS = 50  # a footer has a few lines, and each may become a warning
_MAX_DIRECTION_SPELLINGS = 8  # two directions in a few spellings; more are something else
_SIGN = re.compile(r"([-+]|(?=1))(?:1(?:\.0)?)?")


def footer_rows(table: Table, has_no_time: np.ndarray) -> list[list[str]]:
    """Return a table's footer lines: the cells of its last rows without a valid time.

    These are the last `_MAX_FOOTER_ROWS` rows that `has_no_time` marks, wherever in the table they
    are, less totals and repeated headers.
    """
    at = np.flatnonzero(has_no_time)[-_MAX_FOOTER_ROWS:]
    rows = ([table.cell(k, row) for k in range(len(table.columns))] for row in at)
    return [
        cells
        for cells in rows
        if not any(SUMMARY.match(fold(cell)) for cell in cells)
        and not all(cell in header for cell, header in zip(cells, table.headers, strict=True))
    ]


def check_rows_without_time(
    table: Table, layout: Layout, times: Times, skip: np.ndarray, context: Context
) -> None:
    """Record an input error in `context` if rows that hold readings lack a valid time.

    `skip` marks the rows without a time. Empty rows, footers, totals and repeated headers pass.
    """
    if not skip.any():
        return
    at = np.flatnonzero(skip)
    filled = np.zeros(len(at), bool)
    for column in layout.values:
        filled |= pc.is_valid(table.columns[column].take(at)).to_numpy()
    at, bad = at[filled], []
    headers = [fold(header) for header in table.headers]
    for row in at[:_MAX_ROWS_WITHOUT_TIME]:
        cells = [fold(table.cell(k, row)) for k in range(len(table.columns))]
        time = cells[times.column]
        if any(SUMMARY.match(cell) for cell in cells) and not re.search(r"\d", time):
            context.note("Rows of totals were left out", f"{table.origin}, row {table.rows[row]}")
        elif all(cell in header for cell, header in zip(cells, headers, strict=True)):
            continue
        elif any(re.search(r"\d", cells[k]) for k in layout.values) or (
            time == headers[times.column] and time
        ):
            bad.append(row)
            if len(bad) > 100:  # the fault is certain, so count the rest without examining them
                bad.extend(at[at > row])
                break
    else:
        bad.extend(at[_MAX_ROWS_WITHOUT_TIME:])
    if bad:
        text = table.cell(times.column, bad[0])
        problem = f"{text[:60]!r} is not a time" if text else "the time is missing"
        hint = ", or check --day-first and --month-first" if re.match(r"\d\d?\D", text) else ""
        context.faults.append(
            f"{table.place(times.column, np.array(bad))}: {problem}. "
            f"Write it like 2024-01-31 18:15{hint}."
        )


def row_labels(
    table: Table, column: int, role_name: str, skip: np.ndarray, context: Context
) -> tuple[np.ndarray, list[str]]:
    """Return a label column as an integer code for each row, and the distinct text of each code.

    `role_name` says what the column holds, such as "meter". Phases are standardised to a, b, c, a
    pair such as ab, or "" for a total, and rows of the neutral are added to the mask `skip` in
    place. An unknown phase or import/export direction adds an input error to `context`.
    """
    codes, texts = table.texts(column)
    if role_name == "phase":
        neutral = np.array([fold(text) in ("n", "neutral") for text in texts])
        if neutral.any():
            context.note("Rows of the neutral were left out", table.origin)
            skip |= neutral[codes]
        phases = [phase_label(text) for text in texts]
        unknown = np.array([phase is None for phase in phases])
        if unknown.any() and (at := np.flatnonzero(unknown[codes] & ~skip)).size:
            context.faults.append(
                f"{table.place(column, at)}: {texts[codes[at[0]]][:60]!r} is not a phase. Write "
                "a, b, c, L1, L2, L3, 1, 2, 3, a pair such as ab, or nothing."
            )
        if {"r", "y"} & {text.lower() for text in texts} and "s" not in map(str.lower, texts):
            blue = [text.lower() == "b" for text in texts]  # of red, yellow and blue
            phases = ["c" if is_blue else p for p, is_blue in zip(phases, blue, strict=True)]
        texts = [phase or "" for phase in phases]
    if role_name == "direction":
        unknown = np.array([bool(text) and not direction_of(text) for text in texts])
        if (at := np.flatnonzero(unknown[codes] & ~skip)).size:
            context.faults.append(
                f"{table.place(column, at)}: {texts[codes[at[0]]][:60]!r} is not a direction. "
                f"Write import or export, or give {column_option(table.headers[column], 'ignore')}."
            )
    code_of = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return np.array([code_of[text] for text in texts], np.int32)[codes], list(code_of)


def direction_of(text: str) -> int:
    """Return 1 if a cell's text means import, -1 if it means export, and 0 if neither."""
    if sign := _SIGN.fullmatch(text):
        return -1 if sign[1] == "-" else 1
    meaning = parse_header(text)
    if isinstance(meaning, Quantity) and not meaning.meter:
        return meaning.direction
    return int(fold(text) == "in")  # in a header it is a mere word, as in "P in kW"


def holds_directions(table: Table, column: int) -> bool:
    """Return whether a column holds both import and export, or 1 and -1, and nothing else."""
    # The first rows rule out most columns without scanning all cells.
    if len(table.columns[column][:1000].unique()) > _MAX_DIRECTION_SPELLINGS:
        return False
    cells = table.columns[column].unique()[: _MAX_DIRECTION_SPELLINGS + 1].to_pylist()
    return {direction_of(text) for text in map(cell_text, cells) if text} == {1, -1}


def label_groups(
    labels: dict[str, tuple[np.ndarray, list[str]]], skip: np.ndarray
) -> Iterator[tuple[dict[str, str], np.ndarray]]:
    """Yield each combination of labels (meter, phase, ...) with the positions of its rows.

    `labels` holds the row codes and texts of each label column. The groups come in the order of the
    file, without the rows to `skip`.
    """
    key = np.zeros(len(skip), np.int64)
    for codes, texts in labels.values():
        key *= len(texts)
        key += codes
    key += 1
    key[skip] = 0
    key = key.astype(np.min_scalar_type(key.max()))  # small integers sort in linear time
    order = np.argsort(key, kind="stable").astype(np.int32)
    key = key[order]
    parts = np.split(order, np.flatnonzero(key[1:] != key[:-1]) + 1)
    for at in sorted(parts, key=lambda at: at[0]):
        if not skip[at[0]]:
            yield {name: texts[codes[at[0]]] for name, (codes, texts) in labels.items()}, at
