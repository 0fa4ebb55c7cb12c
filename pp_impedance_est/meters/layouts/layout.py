"""Finds what each column of a table is for, whether it is long, wide or has a register per row."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from ...errors import InputError, list_names
from ..files.table import Table
from ..words.context import Context
from ..words.dates import looks_like_time
from ..words.headers import (
    Meaning,
    Quantity,
    Role,
    has_only_known_words,
    parse_header,
    parse_quantity,
    tag_words,
)
from ..words.hints import column_option, header_for
from ..words.vocabulary import KIND_NAMES, clean, phase_label
from .factors import FACTOR_ROLES
from .numerals import holds_numbers

_PERIOD = r"20\d\d[-_][01]\d(?:[-_][0-3]\d)?"  # in a file's name
_QUADRANT = re.compile(r"(?<![^\W_])q([1-4]|iv|i{1,3})(?![^\W_])", re.IGNORECASE)
_METER_AND_PHASE = re.compile(r"(.+?)[ _-]+(l[123]|phase[ _]?[abc123])", re.IGNORECASE)


@dataclass
class Layout:
    """The purpose of each column of a table, by column index: time, label, value or multiplier."""

    times: dict[int, Role]
    labels: dict[str, int] = field(default_factory=dict)  # by the name of their role
    values: dict[int, Quantity | None] = field(default_factory=dict)  # None: the rows say what
    meter: str = ""  # for values that name no meter themselves
    meter_line: Sequence[str] | None = None  # the title line that names it
    factors: dict[int, Role] = field(default_factory=dict)
    unread: dict[int, Meaning | None] = field(default_factory=dict)


def find_layout(table: Table, context: Context) -> Layout:
    """Return which columns of a table hold times, labels, readings and multipliers.

    The headers decide, helped by the cells and the name of the file or sheet. Raises InputError if
    there is no time, no power or voltage, or an unknown word in a header that matters.
    """
    context.map_words(table.headers)
    meanings: dict[int, Meaning | None] = {
        k: _column_meaning(table, k, context)
        for k, header in enumerate(table.headers)
        if header or table.columns[k].null_count < len(table.rows)
    }
    layout = Layout(_time_columns(table, meanings, context))
    for name in ("meter", "phase", "register", "unit", "direction"):
        if (column := _label_column(table, meanings, name, context)) is not None:
            layout.labels[name] = column
    described = "register" in layout.labels or "unit" in layout.labels
    for k, meaning in meanings.items():
        if isinstance(meaning, Quantity):
            layout.values[k] = meaning
        elif isinstance(meaning, Role) and meaning.name == "value" and described:
            layout.values[k] = None
    unknown = [k for k, meaning in meanings.items() if meaning is None and k not in layout.times]
    _apply_title_quantity(table, layout, meanings, unknown, context)
    if None not in layout.values.values():
        _drop_spare_labels(layout)
    _settle_quadrants(table, layout, context)
    layout.factors = {
        k: m for k, m in meanings.items() if isinstance(m, Role) and m.name in FACTOR_ROLES
    }
    if "meter" in layout.labels:
        _refuse_unknown_words(table, layout, context)
    else:
        _settle_numbered_meters(table, layout, context)
    _settle_amperes(layout)
    layout.meter = layout.meter or _find_table_meter(table, layout, context)

    used = {*layout.times, *layout.labels.values(), *layout.values, *layout.factors}
    layout.unread = {
        k: meaning
        for k, meaning in meanings.items()
        if k not in used and not context.mapped(table.headers[k])
    }
    if not layout.values and Role("extreme") not in layout.unread.values():
        raise InputError(
            f"{table.origin}: no power or voltage among the columns "
            f"{list_names([repr(header) for header in table.headers], 12)}. Name them with "
            "--column, "
            "as in --column 'HEADER=p_kw', or name a file of one quantity after it: p_kw.csv."
        )
    return layout


def _column_meaning(table: Table, column: int, context: Context) -> Meaning | None:
    """Return the role or quantity of a column from its header, or None if that is unknown.

    The cells decide whether "Van" is Dutch for a start time, or the voltage from a to neutral.
    """
    header = table.headers[column]
    meaning = context.meaning(header)
    if isinstance(meaning, Role) and meaning.name == "time" and not context.mapped(header):
        other = parse_quantity(header)
        if isinstance(other, Quantity) and not other.meter and holds_numbers(table, column):
            return other
    return meaning


def _time_columns(
    table: Table, meanings: dict[int, Meaning | None], context: Context
) -> dict[int, Role]:
    """Return the columns that hold times, by index, or raise InputError if there are none.

    Only the first of these groups that exists is returned: those mapped with --column, if one holds
    a date with a clock time; all whose header names a time; unknown columns whose cells look like
    dates.
    """
    times = {k: m for k, m in meanings.items() if isinstance(m, Role) and m.name == "time"}
    mapped = {k: role for k, role in times.items() if context.mapped(table.headers[k])}
    if mapped and any(_holds_times(table, k, with_clock=True) for k in mapped):
        return mapped
    if times:
        return times
    for k, meaning in meanings.items():
        if meaning is None and _holds_times(table, k):
            times[k] = Role("time")
    if not times:
        raise InputError(
            f"{table.origin}: no time among the columns "
            f"{list_names([repr(header) for header in table.headers], 12)}. "
            "Name it with --column 'HEADER=time'."
        )
    return times


def _holds_times(table: Table, column: int, with_clock: bool = False) -> bool:
    """Return whether any of a column's first five cells is a date.

    If `with_clock`, the cell must hold a time of day too.
    """
    cells = [table.cell(column, row) for row in range(min(len(table.rows), 5))]
    return any(looks_like_time(cell) and (":" in cell or not with_clock) for cell in cells)


def _label_column(
    table: Table, meanings: dict[int, Meaning | None], role_name: str, context: Context
) -> int | None:
    """Return the index of the best column for a role such as "meter" or "phase", or None.

    One mapped with --column wins, and then the most specific header. Two equally good columns with
    different cells are recorded as an input error.
    """
    ranked = sorted(
        (-1 if context.mapped(table.headers[k]) else meaning.rank, k)
        for k, meaning in meanings.items()
        if isinstance(meaning, Role) and meaning.name == role_name
    )
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
        first, second = ranked[0][1], ranked[1][1]
        if not table.columns[first].equals(table.columns[second]):
            context.faults.append(
                f"{table.place(first)} and {table.headers[second]!r} may both be the {role_name}. "
                f"Choose with {column_option(table.headers[first], role_name)} or "
                f"{column_option(table.headers[second], role_name)}."
            )
    return ranked[0][1] if ranked else None


def _apply_title_quantity(
    table: Table,
    layout: Layout,
    meanings: dict[int, Meaning | None],
    unknown: list[int],
    context: Context,
) -> None:
    """Update the layout with the quantity and unit that the name of the file or sheet gives.

    In a file such as p_kw.csv, columns headed by meter names, phases or a plain "value" become
    readings of that quantity. If all readings are of that kind, the file's name also supplies a
    missing unit and the table's meter. `unknown` lists the columns whose headers are not
    understood. Nothing changes if no file, sheet or folder name is a quantity.
    """
    for title in table.titles:
        quantity = context.meaning(title)
        if parse_header(title) == Role("extreme") and not isinstance(quantity, Quantity):
            # Read extremes as their quantity here; `read_series` sets them aside.
            quantity = Quantity("".join(tag_words(title).get("kind", ["p"])[:1]), form="power")
        # A direction alone says nothing: "export.csv".
        if isinstance(quantity, Quantity) and (
            quantity.unit or quantity.form or not quantity.direction
        ):
            break
    else:
        return
    plain = [k for k, m in meanings.items() if isinstance(m, Role) and m.name == "value"]
    unknown = [k for k in unknown if table.headers[k]]
    phases = [k for k in unknown if phase_label(table.headers[k])]
    if any(table.headers[k].isdigit() for k in phases) and "meter" not in layout.labels:
        phases = []
    header_quantities = [value for value in layout.values.values() if value]
    prefixes = _name_prefixes(table.headers[k] for k in unknown if k not in phases)
    are_meters = len(unknown) > len(header_quantities) + len(plain) + len(phases) or any(
        _name_prefixes([table.headers[k]]) & prefixes for k in layout.values
    )
    if (
        are_meters
        and "meter" not in layout.labels
        and not any(value.unit for value in header_quantities)
    ):
        for k in [*unknown, *layout.values]:
            if holds_numbers(table, k):
                layout.values[k] = _assign_meter(quantity, table.headers[k])
        return
    if not header_quantities and "register" not in layout.labels:
        for k in plain:
            layout.values[k] = replace(quantity, meter="")
        for k in phases:
            layout.values[k] = replace(quantity, meter="", phase=phase_label(table.headers[k]))
    if all(value and value.kind == quantity.kind for value in layout.values.values()):
        others = [other for other in table.titles if other != title]
        layout.meter = quantity.meter or "".join(others[:1])
        for k, value in layout.values.items():
            if value and value.unit is None and quantity.unit:
                layout.values[k] = replace(value, unit=quantity.unit, form=quantity.form)


def _assign_meter(quantity: Quantity, header: str) -> Quantity:
    """Return a copy of the quantity with the column's `header` as its meter's name.

    A suffix such as "L1" or "phase a" is split off as the phase, unless the quantity has one.
    """
    if not quantity.phase and (match := _METER_AND_PHASE.fullmatch(header)):
        return replace(quantity, meter=match[1], phase=phase_label(match[2]), bare="")
    return replace(quantity, meter=header, bare="")


def _drop_spare_labels(layout: Layout) -> None:
    """Remove the "register" and "unit" columns from a layout whose headers name the quantities.

    The exception is a single value column with no unit in its header, beside a unit column. Then
    nothing is removed, and that column's quantity is set to None, to be read from each row.
    """
    open_ended = [k for k, value in layout.values.items() if value and value.unit is None]
    if len(layout.values) == 1 and open_ended and "unit" in layout.labels:
        layout.values[open_ended[0]] = None
    else:
        layout.labels.pop("register", None)
        layout.labels.pop("unit", None)


def _settle_quadrants(table: Table, layout: Layout, context: Context) -> None:
    """Reinterpret Q1 to Q4 in headers as quadrants of reactive power, not phases, in the layout.

    Quadrants 1 and 2 are import, and 3 and 4 are export. Nothing changes unless Q4 occurs and the
    rest of each such header names reactive power, as in "Q4 kvarh".
    """
    marked = {
        k: (match[1].lower(), parse_header(_QUADRANT.sub(" ", table.headers[k])))
        for k in layout.values
        if (match := _QUADRANT.search(table.headers[k])) and not context.mapped(table.headers[k])
    }
    if not any(number in ("4", "iv") for number, _ in marked.values()):
        return
    if all(isinstance(rest, Quantity) and rest.kind == "q" for _, rest in marked.values()):
        for k, (number, rest) in marked.items():
            assert isinstance(rest, Quantity)
            direction = 1 if number in ("1", "2", "i", "ii") else -1
            layout.values[k] = replace(rest, direction=direction, part=f"q{number}{rest.part}")


def _name_prefixes(names: Iterable[str]) -> set[str]:
    """Return the letters before the number in names such as "L4"; a bare "4" gives ""."""
    return {match[1] for name in names if (match := re.fullmatch(r"([A-Za-z]*)\d+", name))}


def _settle_numbered_meters(table: Table, layout: Layout, context: Context) -> None:
    """Reinterpret 1, L1 or T1 in a header as a meter's name if there are meters like 4, L4 or T4.

    Such a word would otherwise be read as a phase or a tariff.
    """
    prefixes = _name_prefixes(value.meter for value in layout.values.values() if value)
    if not prefixes:
        return
    pattern = re.compile(rf"(?<![^\s_])(?:{'|'.join(sorted(prefixes))})\d+(?![^\s_])")
    for k, value in layout.values.items():
        header = table.headers[k]
        if value and not value.meter and not context.mapped(header):
            name = pattern.search(header)
            rest = parse_header(pattern.sub(" ", header, count=1))
            if name and isinstance(rest, Quantity):
                layout.values[k] = replace(rest, meter=name[0])


def _settle_amperes(layout: Layout) -> None:
    """Reinterpret the a of a header "current_a" as amperes, not phase a, in the layout.

    It stays a phase if the meter has a current on phase b or c, or another quantity by phase.
    """
    values = {k: value for k, value in layout.values.items() if value}
    with_phase = {(v.meter, v.kind) for v in values.values() if v.phase in ("a", "b", "c")}
    multiphase_meters = {
        v.meter for v in values.values() if v.kind == "i" and v.phase in ("b", "c")
    }
    multiphase_meters |= {meter for meter, kind in with_phase if kind != "i"}
    for k, value in values.items():
        if (value.kind, value.bare, value.unit) == (
            "i",
            "a",
            None,
        ) and value.meter not in multiphase_meters:
            layout.values[k] = replace(value, phase=None)


def _refuse_unknown_words(table: Table, layout: Layout, context: Context) -> None:
    """Drop or refuse the value columns with unknown header words, in a table with a meter column.

    There the unknown words cannot name a meter, and may change the meaning. Such a column is
    dropped from the layout if it holds no numbers, another column gives its quantity, or the rows
    name their quantities. Otherwise InputError is raised.
    """
    understood = {(v.kind, v.direction) for v in layout.values.values() if v and not v.meter}
    understood |= {(kind, 0) for kind, _ in understood}
    faults = []
    for k, value in list(layout.values.items()):
        if not value or not value.meter:
            continue
        # "Date exported" has a direction, but names no quantity.
        direction = value.direction if value.unit or value.form else 0
        if (
            (value.kind, direction) in understood
            or None in layout.values.values()
            or not holds_numbers(table, k)
        ):
            del layout.values[k]
            continue
        header = table.headers[k]
        plain = replace(value, meter="")
        if value.kind in ("p", "q") and not value.direction:
            remedies = [
                f"{column_option(header, header_for(replace(plain, direction=direction)))} for "
                f"{what}"
                for direction, what in ((0, "net power or import"), (-1, "export"))
            ]
        else:
            remedies = [
                column_option(header, header_for(plain))
                + " if it holds means" * (value.kind == "v")
            ]
        faults.append(
            f"{table.place(k)}: looks like {KIND_NAMES[value.kind]}, but {value.meter!r} is not "
            f"understood. Give {', '.join(remedies)}, or {column_option(header, 'ignore')}."
        )
    if faults:
        raise InputError(*faults)


def _find_table_meter(table: Table, layout: Layout, context: Context) -> str:
    """Return the name of the meter that a whole table belongs to; "" if it has a meter column.

    A line such as "Meter: 123" above the header decides, and is stored in `layout.meter_line`.
    Otherwise it is the first name of the sheet, file or folder that is no date or quantity, without
    a trailing date, or failing that the very first.
    """
    if "meter" in layout.labels:
        return ""
    named = []
    for row in table.preamble:
        cells = [cell for cell in row if cell]
        if len(cells) == 1:
            cells = [clean(part) for part in re.split("[:=]", cells[0], maxsplit=1)]
        role = context.meaning(cells[0].strip("#: ")) if len(cells) == 2 and cells[1] else None
        if isinstance(role, Role) and role.name == "meter":
            named.append((role.rank, cells[1], row))
    if named:
        _, meter, layout.meter_line = min(named, key=lambda line: line[0])
        return meter
    for title in table.titles:
        is_period = looks_like_time(title) or re.fullmatch(_PERIOD, title)
        is_quantity = has_only_known_words(title) and isinstance(parse_header(title), Quantity)
        if not is_period and not is_quantity:
            return clean(re.sub(rf"(?:[ _-]{_PERIOD})+$", "", title))
    return "".join(table.titles[:1])
