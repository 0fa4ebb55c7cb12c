"""Reads the numbers around a table: in title lines, footers, and sheets that hold no readings."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..files.foreign import ForeignFormat
from ..files.table import NoReadings, Table
from ..words.context import Context
from ..words.dates import looks_like_time
from ..words.headers import Role, may_label_multiplier
from ..words.unused import Unused
from ..words.vocabulary import FACTOR_WORDS, UNITS, fold
from .factors import FACTOR_ROLES, RATIO, Factor, parse_factor
from .layout import Layout

Rows = Sequence[Sequence[str]]

_DATE_OR_CLOCK = re.compile(
    r"\d{4}-\d\d(?:-\d\d)?(?:t[\d:.]+z?)?|\d+[-/.]\d+[-/.]\d+|[-+]?\b[0-2]?\d:[0-5]\d(?::\d\d)?"
)
_NUMBER = re.compile(
    rf"(?<![\w.,+-])(?:{RATIO.pattern}|\d+(?:[.,]\d+)*(?:e[-+]?\d+)?)(?P<times> ?[x×])?(?!\w)"
)
_WORD_AFTER = re.compile(r"[ -]?([^\W\d_]+|[%°])")
# A CT's secondary has 1 or 5 A, and its primary more than a month has days.
_AS_RATIO = re.compile(r"^([4-9]\d|\d{3,4}) ?a? ?[/:] ?[15] ?a?$|^[x×*]|[x×]$")
_CABLE_SIZE = re.compile(r"\d+ ?[x×] ?\d+")  # "3 x 95" is a cable
_MAX_SHOWN_LENGTH = 80  # characters: enough to recognise a title line in a warning


@dataclass(frozen=True)
class _LabelledNumber:
    """A number found in a title line or footer, with the words that label it."""

    label: str
    value: float
    column: int
    unit: str  # the word that follows it, if that is a unit
    is_ratio: bool  # written as 100/5 or x20
    scales_unit: bool = False  # as in "units of 10 W"


def title_factors(
    table: Table, layout: Layout, lines: Rows, decimal_mark: str, context: Context
) -> list[Factor]:
    """Return the multipliers that a table's title and footer `lines` state for its readings.

    A number counts only if the user has mapped its label with --column to a multiplier or a CT or
    VT ratio.
    """
    factors = []
    for _, numbers in _lines_with_numbers(lines, decimal_mark):
        for number in numbers:
            if isinstance(role := context.mapped(number.label), Role) and role.name in FACTOR_ROLES:
                values = np.broadcast_to(
                    _scale_to_header_unit(number, layout).value, len(table.rows)
                )
                meter = _meter_below(number, numbers, layout)
                factors.append(Factor(role.name, number.label, values, meter))
    return factors


def record_titles(
    table: Table,
    layout: Layout,
    lines: Rows,
    meters: Collection[str],
    decimal_mark: str,
    context: Context,
) -> None:
    """Record the title and footer lines with numbers as unused, noting possible multipliers.

    The line that names the meter, and whatever is mapped with --column, are passed over.
    """
    for row, numbers in _lines_with_numbers(lines, decimal_mark):
        text = " ".join(filter(None, row))
        if context.mapped(text) or row == layout.meter_line:
            continue
        unmapped = [number for number in numbers if not context.mapped(number.label)]
        # A line has one warning, however many numbers it holds.
        several = len({number.label for number in unmapped}) > 1
        if several or not numbers:
            _record_line(text, text, table.origin, context)
        for number in unmapped:
            unused = _record_line(number.label, text, table.origin, context)
            if several and number.label != text:
                unused.reason = ""
            meter = _meter_below(number, numbers, layout)
            _add_possible_multiplier(
                unused, _scale_to_header_unit(number, layout), [meter] if meter else meters
            )


def record_sheet_without_readings(
    other: NoReadings, meters: Collection[str], context: Context
) -> None:
    """Record a sheet or file without readings as unused, noting possible multipliers in it.

    Such a sheet may list the meters with their multipliers.
    """
    origin = str(other).partition(": ")[0]
    if context.mapped(other.name):
        return
    context.note("Passed over, since no readings were found there", origin)
    if isinstance(other, ForeignFormat):
        context.warnings.append(str(other))
    lines = list(_lines_with_numbers(other.top, "."))
    if lines:
        reason = "it has no header with rows of times below it"
        context.record(Unused("table", other.name, reason=reason), origin)
    for row, numbers in lines:
        named = [cell for cell in row if cell in meters]
        for number in numbers:
            label = _label_above(other.top, number.column) if named else number.label
            if label and row[number.column] not in named and not context.mapped(label):
                unused = Unused("entry", label, reason="", applicable=False)
                unused = context.record(unused, origin)
                _add_possible_multiplier(unused, replace(number, label=label), named or meters)


def _record_line(name: str, text: str, origin: str, context: Context) -> Unused:
    """Record in `context` that a line of text above or below a table was not used.

    Returns the entry for `name`, which all files with such a line share.
    """
    unused = Unused("title line", name, text[:_MAX_SHOWN_LENGTH], "it lies outside the table")
    return context.record(unused, origin)


def _add_possible_multiplier(
    unused: Unused, number: _LabelledNumber, meters: Collection[str]
) -> None:
    """Store a number from a title line in `unused`, as a possible multiplier of these meters.

    Nothing is stored unless it is written or labelled like a factor (100/5, "CT ratio"), scales a
    unit ("in units of 10 W"), or has neither a unit nor a label such as "id" that rules it out.
    """
    is_called_factor = number.is_ratio or FACTOR_WORDS.search(fold(number.label)) is not None
    if (
        is_called_factor
        or number.scales_unit
        or (not number.unit and may_label_multiplier(number.label))
    ):
        unused.may_be_factor = True
        unused.called_factor |= is_called_factor
        unused.constants.update(dict.fromkeys(meters, number.value))


def _scale_to_header_unit(number: _LabelledNumber, layout: Layout) -> _LabelledNumber:
    """Turn a title such as "values in units of 10 W" into a multiplier for the power columns.

    Above a column of kW, that `number` gets the value 0.01. Only 0.01, 0.1, 10 and 100 with a unit
    of active power or energy are converted; other numbers are returned unchanged.
    """
    if (
        (stated := UNITS.get(number.unit))
        and stated.kind == "p"
        and number.value in (0.01, 0.1, 10, 100)
    ):
        for quantity in layout.values.values():
            if quantity and quantity.kind == "p" and quantity.unit:
                value = number.value * stated.scale / UNITS[quantity.unit].scale
                return replace(number, value=value, scales_unit=True)
    return number


def _meter_below(number: _LabelledNumber, numbers: list[_LabelledNumber], layout: Layout) -> str:
    """Return the meter to which a number in a title row applies, or "" if it applies to all.

    It is the meter of the column below, but only if several of the row's `numbers` share this
    label, as in "Ratio,20,1,40" above a table with a column for each meter.
    """
    quantity = layout.values.get(number.column)
    several = sum(other.label == number.label for other in numbers[:20]) > 1
    return quantity.meter if quantity and several else ""


def _lines_with_numbers(
    rows: Rows, decimal_mark: str
) -> Iterator[tuple[Sequence[str], list[_LabelledNumber]]]:
    """Yield each row that contains a digit, with the labelled numbers found in that row."""
    for k, row in enumerate(rows):
        if any(re.search(r"\d", cell) for cell in row):
            above = rows[k - 1] if k else ()
            is_heading = sum(map(bool, above)) > 1 and not re.search(r"\d", "".join(above))
            yield row, list(_find_labelled_numbers(row, above if is_heading else (), decimal_mark))


def _find_labelled_numbers(
    row: Sequence[str], heading: Sequence[str], decimal_mark: str
) -> Iterator[_LabelledNumber]:
    """Yield each number in a title row with its label, skipping dates, times and cable sizes.

    The label is the words before the number, or else the cell above it in `heading`, or else the
    last text to its left.
    """
    left = ""
    for column, cell in enumerate(row):
        if not cell or looks_like_time(cell):
            continue
        plain = _DATE_OR_CLOCK.sub(lambda date: ";" * len(date[0]), fold(cell))
        above = "".join(heading[column : column + 1])
        plain = _CABLE_SIZE.sub(lambda size: ";" * len(size[0]), plain)
        at = 0
        for number in _NUMBER.finditer(plain):
            start = max(at, *(plain.rfind(stop, 0, number.start()) + 1 for stop in ",;|"))
            label = cell[start : number.start()].strip(" :=#(") or above or left or cell
            at = number.end()
            value = parse_factor(
                number[0].removesuffix(number["times"] or "").strip(), decimal_mark
            )
            word = after[1] if (after := _WORD_AFTER.match(plain, at)) else ""
            unit = word if word in ("%", "°") or not may_label_multiplier(word) else ""
            if value is not None and not re.match(r"0\d", number[0]):  # as a postcode may start
                yield _LabelledNumber(label, value, column, unit, bool(_AS_RATIO.search(number[0])))
        if not at:
            left = cell.strip(" :=#")


def _label_above(rows: Rows, column: int) -> str:
    """Return the topmost cell with letters in a column, ignoring one-cell rows; "" if none."""
    cells = (row[column] for row in rows if column < len(row) and sum(map(bool, row)) > 1)
    return next((cell for cell in cells if re.search(r"[^\W\d_]", cell)), "")
