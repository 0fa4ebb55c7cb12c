"""A table with its layout -> the readings of each register of each meter."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from ...errors import InputError
from ..files.table import Table
from ..words.context import Context
from ..words.headers import Quantity, Role, is_description, understand
from ..words.hints import column_option
from ..words.vocabulary import SUMMARY, fold, phase_label
from .layout import Layout
from .numerals import decimal_mark, read_numbers
from .stamps import NO_TIME, Times, read_times
from .units import to_si

_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+e\+(0?[89]|[1-3]\d)", re.IGNORECASE)
_MAX_ODD_ROWS = 20_000
_LINE_TO_LINE = {"": "ab", "a": "ab", "b": "bc", "c": "ca"}


@dataclass
class Series:
    """The readings of one register, without gaps, in SI units or Wh."""

    meter: str
    phase: str
    quantity: Quantity
    times_ns: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    origin: str
    header: str  # or the register's name: what --column would take
    zone: dt.tzinfo | None
    stamp: str | None

    @property
    def label(self) -> str:
        return f"{self.meter} (phase {self.phase})" if self.phase else self.meter

    @property
    def place(self) -> str:
        return f"{self.origin}, {self.header!r}"

    def keep(self, which: np.ndarray) -> None:
        self.times_ns, self.values = self.times_ns[which], self.values[which]
        self.rows = self.rows[which]


def read_series(table: Table, layout: Layout, context: Context) -> list[Series]:
    if not len(table.rows):
        raise InputError(f"{table.origin}: has no rows. Export it again.")
    times = read_times(table, layout.times, context)
    mark = decimal_mark(table, list(layout.values), context)
    skip = times.ns == NO_TIME
    _check_rows_without_time(table, layout, times, skip, context)
    labels = {name: _labels(table, k, name, skip, context) for name, k in layout.labels.items()}
    groups = list(_groups(labels, skip))
    shared = [(times.ns[at], table.rows[at]) for _, at in groups]

    series = []
    for column, stated in layout.values.items():
        header = table.headers[column]
        names = [header if stated else _register(header, label) for label, _ in groups]
        quantities = {
            name: stated or _described(table, header, label, context)
            for name, (label, _) in dict(zip(names, groups, strict=True)).items()
        }
        unread = skip.copy()
        for name, (_, at) in zip(names, groups, strict=True):
            if quantities[name] is None:
                unread[at] = True
        values, cell_unit = read_numbers(table, column, mark, unread, context)
        for name, (label, at), (times_ns, rows) in zip(names, groups, shared, strict=True):
            quantity, own = quantities[name], values[at]
            given = ~np.isnan(own)
            if quantity is None or not given.any():
                continue
            meter = label.get("meter", quantity.meter or layout.meter)
            if not meter:
                _no_meter(table, layout, at[given], context)
                continue
            if label.get("direction") and quantity.kind in ("p", "q") and not quantity.direction:
                quantity = replace(quantity, direction=_direction(label["direction"]))
            phase = label.get("phase", "")
            if quantity.phase == "ll":
                phase = _LINE_TO_LINE.get(phase, phase)
            elif quantity.phase is not None:
                phase = quantity.phase
            name = header if stated else label.get("register") or header
            one = Series(
                meter, phase, quantity, times_ns, own, rows, table.origin, name, times.zone, None
            )
            one.stamp = context.stamp or times.stamp
            if not given.all():
                one.keep(given)
            with context.collecting():
                one.quantity, scale = to_si(quantity, cell_unit, one.place, name, context)
                one.values *= scale
                series.append(one)
    if times.numbered and any(one.quantity.form not in (None, "power") for one in series):
        context.faults.append(
            f"{table.place(times.column)}: the steps are numbered, so energy gives no power. "
            "Write times such as 2024-01-31 18:15."
        )
    _check_meter_names(table, {one.meter for one in series}, context)
    return series


def _check_rows_without_time(
    table: Table, layout: Layout, times: Times, skip: np.ndarray, context: Context
) -> None:
    """Empty rows, footers, totals and repeated headers are passed over; the rest are faults."""
    if not skip.any():
        return
    at = np.flatnonzero(skip)
    filled = np.zeros(len(at), bool)
    for column in layout.values:
        filled |= pc.is_valid(table.columns[column].take(at)).to_numpy()
    at, bad = at[filled], []
    headers = [fold(header) for header in table.headers]
    for row in at[:_MAX_ODD_ROWS]:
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
            if len(bad) > 100:
                bad.extend(at[at > row])
                break
    else:
        bad.extend(at[_MAX_ODD_ROWS:])
    if bad:
        text = table.cell(times.column, bad[0])
        problem = f"{text[:60]!r} is not a time" if text else "the time is missing"
        hint = ", or check --day-first and --month-first" if re.match(r"\d\d?\D", text) else ""
        context.faults.append(
            f"{table.place(times.column, np.array(bad))}: {problem}. "
            f"Write it like 2024-01-31 18:15{hint}."
        )


def _labels(
    table: Table, column: int, name: str, skip: np.ndarray, context: Context
) -> tuple[np.ndarray, list[str]]:
    """A code for each row, and distinct texts. Rows of the neutral are added to `skip`."""
    codes, texts = table.texts(column)
    if name == "phase":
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
    if name == "direction":
        unknown = np.array([bool(text) and not _direction(text) for text in texts])
        if (at := np.flatnonzero(unknown[codes] & ~skip)).size:
            context.faults.append(
                f"{table.place(column, at)}: {texts[codes[at[0]]][:60]!r} is not a direction. "
                f"Write import or export, or give {column_option(table.headers[column], 'ignore')}."
            )
    code_of = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return np.array([code_of[text] for text in texts], np.int32)[codes], list(code_of)


def _direction(text: str) -> int:
    meaning = understand(text)
    if isinstance(meaning, Quantity) and not meaning.meter:
        return meaning.direction
    return int(fold(text) == "in")  # in a header it is a mere word, as in "P in kW"


def _groups(
    labels: dict[str, tuple[np.ndarray, list[str]]], skip: np.ndarray
) -> Iterator[tuple[dict[str, str], np.ndarray]]:
    """The rows of each combination of labels, in the order of the file."""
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


def _register(header: str, label: dict[str, str]) -> str:
    own = "" if isinstance(understand(header), Role) or not is_description(header) else header
    unit = f"[{label['unit']}]" if label.get("unit") else ""
    return " ".join(part for part in (own, label.get("register"), unit) if part)


def _described(
    table: Table, header: str, label: dict[str, str], context: Context
) -> Quantity | None:
    """The quantity that the register and unit of a row name."""
    name = _register(header, label)
    mapped = context.mapped(label.get("register") or label.get("unit", ""))
    laid_down = label.get("register", ""), label.get("unit", "")
    meaning = mapped or table.registers.get(laid_down, understand(name))
    if isinstance(meaning, Quantity) and (not meaning.meter or "meter" not in label):
        if meaning.kind == "i" and meaning.bare == "a" and "phase" in label:
            return replace(meaning, phase=None)
        return meaning
    if not mapped:
        context.note("Registers that were not read (see --column)", repr(name))
        if not isinstance(meaning, Role):
            context.unread_numbers.append(f"{table.origin}, register {label.get('register')!r}")
    return None


def _no_meter(table: Table, layout: Layout, at: np.ndarray, context: Context) -> None:
    if "meter" in layout.labels:
        place = table.place(layout.labels["meter"], at[:1])
        context.faults.append(f"{place}: the meter is missing. Name it in every row.")
    else:
        context.faults.append(
            f"{table.origin}: no column names the meter. Add one, or give --column 'HEADER=meter'."
        )


def _check_meter_names(table: Table, meters: set[str], context: Context) -> None:
    if rounded := sorted(filter(_ROUNDED_NUMBER.fullmatch, meters)):
        context.faults.append(
            f"{table.origin}: the meter number {rounded[0]} has lost digits in a spreadsheet. "
            "Export it again with that column as text."
        )
    garbled = sorted(meter for meter in meters - set(table.titles) if not meter.isascii())
    if garbled and table.guessed_encoding:
        context.faults.append(
            f"{table.origin}: the encoding is not UTF-8, and the meter {garbled[0]!r} is a guess. "
            f"Give --encoding {table.guessed_encoding} if that is right, or the file's code page."
        )
