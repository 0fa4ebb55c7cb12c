"""The numbers around a table: in title lines, footers, and sheets that hold no readings."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..files.foreign import ForeignFormat
from ..files.table import NoReadings, Table
from ..words.context import Context
from ..words.dates import looks_like_time
from ..words.headers import Role, leaves_factor_open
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
_TIMES_NUMBER = re.compile(r"\d+ ?[x×] ?\d+")  # "3 x 95" is a cable
_LONGEST_SHOWN = 80


@dataclass(frozen=True)
class _Stated:
    """A number with the words that name it."""

    label: str
    value: float
    column: int
    unit: str  # the word that follows it, if that is a unit
    is_ratio: bool  # written as 100/5 or x20
    scales_unit: bool = False  # as in "units of 10 W"


def title_factors(
    table: Table, layout: Layout, lines: Rows, mark: str, context: Context
) -> list[Factor]:
    """The numbers in title lines that the user has called multipliers."""
    factors = []
    for _, numbers in _lines_with_numbers(lines, mark):
        for one in numbers:
            if isinstance(role := context.mapped(one.label), Role) and role.name in FACTOR_ROLES:
                values = np.broadcast_to(_in_header_unit(one, layout).value, len(table.rows))
                meter = _meter_below(one, numbers, layout)
                factors.append(Factor(role.name, one.label, values, meter))
    return factors


def record_titles(
    table: Table, layout: Layout, lines: Rows, meters: Collection[str], mark: str, context: Context
) -> None:
    for row, numbers in _lines_with_numbers(lines, mark):
        text = " ".join(filter(None, row))
        if context.mapped(text) or row == layout.meter_line:
            continue
        left = [one for one in numbers if not context.mapped(one.label)]
        # A line has one warning, however many numbers it holds.
        several = len({one.label for one in left}) > 1
        if several or not numbers:
            _record_line(text, text, table.origin, context)
        for one in left:
            unused = _record_line(one.label, text, table.origin, context)
            if several and one.label != text:
                unused.reason = ""
            own = _meter_below(one, numbers, layout)
            _add_constant(unused, _in_header_unit(one, layout), [own] if own else meters)


def record_other(other: NoReadings, meters: Collection[str], context: Context) -> None:
    """A sheet or file beside the readings may list the meters with their multipliers."""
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
        for one in numbers:
            label = _label_above(other.top, one.column) if named else one.label
            if label and row[one.column] not in named and not context.mapped(label):
                unused = Unused("entry", label, reason="", applicable=False)
                unused = context.record(unused, origin)
                _add_constant(unused, replace(one, label=label), named or meters)


def _record_line(name: str, text: str, origin: str, context: Context) -> Unused:
    unused = Unused("title line", name, text[:_LONGEST_SHOWN], "it lies outside the table")
    return context.record(unused, origin)


def _add_constant(unused: Unused, one: _Stated, meters: Collection[str]) -> None:
    called = one.is_ratio or FACTOR_WORDS.search(fold(one.label)) is not None
    if called or one.scales_unit or (not one.unit and leaves_factor_open(one.label)):
        unused.may_be_factor = True
        unused.called_factor |= called
        unused.constants.update(dict.fromkeys(meters, one.value))


def _in_header_unit(one: _Stated, layout: Layout) -> _Stated:
    """Above a column of kW, "values in units of 10 W" is a bare factor of 0.01."""
    if (stated := UNITS.get(one.unit)) and stated.kind == "p" and one.value in (0.01, 0.1, 10, 100):
        for quantity in layout.values.values():
            if quantity and quantity.kind == "p" and quantity.unit:
                value = one.value * stated.scale / UNITS[quantity.unit].scale
                return replace(one, value=value, scales_unit=True)
    return one


def _meter_below(one: _Stated, numbers: list[_Stated], layout: Layout) -> str:
    """In a row such as "Ratio,20,1,40" above a wide table, each number is its column's."""
    quantity = layout.values.get(one.column)
    several = sum(other.label == one.label for other in numbers[:20]) > 1
    return quantity.meter if quantity and several else ""


def _lines_with_numbers(rows: Rows, mark: str) -> Iterator[tuple[Sequence[str], list[_Stated]]]:
    for k, row in enumerate(rows):
        if any(re.search(r"\d", cell) for cell in row):
            above = rows[k - 1] if k else ()
            is_heading = sum(map(bool, above)) > 1 and not re.search(r"\d", "".join(above))
            yield row, list(_numbers(row, above if is_heading else (), mark))


def _numbers(row: Sequence[str], heading: Sequence[str], mark: str) -> Iterator[_Stated]:
    """A number is named by the words before it, the cell above it, or the last text to its left."""
    left = ""
    for column, cell in enumerate(row):
        if not cell or looks_like_time(cell):
            continue
        plain = _DATE_OR_CLOCK.sub(lambda date: ";" * len(date[0]), fold(cell))
        above = "".join(heading[column : column + 1])
        plain = _TIMES_NUMBER.sub(lambda size: ";" * len(size[0]), plain)
        at = 0
        for number in _NUMBER.finditer(plain):
            start = max(at, *(plain.rfind(stop, 0, number.start()) + 1 for stop in ",;|"))
            label = cell[start : number.start()].strip(" :=#(") or above or left or cell
            at = number.end()
            value = parse_factor(number[0].removesuffix(number["times"] or "").strip(), mark)
            word = after[1] if (after := _WORD_AFTER.match(plain, at)) else ""
            unit = word if word in ("%", "°") or not leaves_factor_open(word) else ""
            if value is not None and not re.match(r"0\d", number[0]):  # as a postcode may start
                yield _Stated(label, value, column, unit, bool(_AS_RATIO.search(number[0])))
        if not at:
            left = cell.strip(" :=#")


def _label_above(rows: Rows, column: int) -> str:
    cells = (row[column] for row in rows if column < len(row) and sum(map(bool, row)) > 1)
    return next((cell for cell in cells if re.search(r"[^\W\d_]", cell)), "")
