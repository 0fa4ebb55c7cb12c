"""Minima and maxima that are marked elsewhere than in their own header. They are no means."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..files.table import Table, cell_text, distinct
from ..words.context import Context
from ..words.headers import Quantity, Role, is_description, said_in
from ..words.hints import column_option, name_of
from ..words.unused import Unused
from ..words.vocabulary import EXTREME_LABEL, fold
from .layout import Layout

REASON = "minima and maxima are no means"
_MOST_STATISTICS = 12  # a column with more different texts holds names
_MOST_OTHER_WORDS = 3  # a title with more is prose that merely mentions a maximum
# "Maximum voltage: 253 V" states one value, and beside a number "min" may be minutes.
_NO_STATISTIC = re.compile(r"[:= ]\d+([.,]\d+)? ?(k?V)?$|\bmin\b.*\d|\d.*\bmin\b", re.IGNORECASE)


@dataclass(frozen=True)
class Extremes:
    """What a column of statistics, or else a title, marks as minima or maxima."""

    origin: str
    rows: np.ndarray
    title: str = ""
    kinds: tuple[str, ...] = ()  # of the quantities that the title covers

    def sets_aside(self, quantity: Quantity, header: str, context: Context) -> bool:
        if quantity.kind not in self.kinds or _says_mean(header):
            return False
        if not context.mapped(self.title):
            unused = Unused("each reading under", self.title, reason=REASON, extreme=quantity.kind)
            unused.if_means = column_option(self.title, name_of(Quantity(quantity.kind)))
            context.record(unused, self.origin)
        return True


def find_extremes(table: Table, layout: Layout, context: Context) -> Extremes:
    rows = np.zeros(len(table.rows), bool)
    for column in layout.unread:
        rows |= _marked_rows(table, column, context)
    if rows.any() or Role("extreme") in layout.unread.values():
        return Extremes(table.origin, rows)  # a title then speaks of these
    lines = [" ".join(filter(None, row)) for row in table.preamble]
    for title in [*table.titles, *lines]:
        # "max.csv" may be the file of a meter of that name.
        kinds = () if title == layout.meter and "kind" not in said_in(title) else _covered(title)
        if kinds and not isinstance(context.mapped(title), Quantity):
            if title in table.titles:
                return Extremes(table.origin, rows, title, kinds)
            if "v" in kinds and not _NO_STATISTIC.search(title) and not _names_a_person(title):
                return Extremes(table.origin, rows, title, ("v",))
    return Extremes(table.origin, rows)


def _covered(title: str) -> tuple[str, ...]:
    said = said_in(title)
    unknown = len(said.get("name", ()))
    if "extreme" not in said or "other" in said or _says_mean(title):
        return ()
    if "v" in said.get("kind", ()) or said.get("unit") in (["v"], ["kv"]):
        return ("v",) if unknown <= _MOST_OTHER_WORDS else ()
    if said.keys() & {"kind", "unit", "form", "direction"}:
        return () if unknown else tuple(said.get("kind", "p"))
    return tuple("pqsvi") if not unknown or re.fullmatch(r"[^\d:=]+[:=] ?\w+", title) else ()


def _names_a_person(line: str) -> bool:
    """As in "Customer: Max", where "Statistic: maximum" does not."""
    return line.endswith("Max") and "kind" not in said_in(line)


def _says_mean(text: str) -> bool:
    return "mean" in said_in(text).get("filler", ())


def _marked_rows(table: Table, column: int, context: Context) -> np.ndarray | bool:
    """The rows that a column of words such as min, avg and max marks."""
    cells = table.columns[column]
    if not (pa.types.is_dictionary(cells.type) or "string" in str(cells.type)):
        return False
    if len(cells[:1000].unique()) > _MOST_STATISTICS:
        return False
    codes, values = distinct(cells)
    if len(values) > _MOST_STATISTICS:
        return False
    texts = [cell_text(value) for value in values.to_pylist()]
    found = [text for text in texts if _is_extreme_label(text)]
    # One such word among unknown ones may be a customer called Max, or a status.
    if not found or (len(found) == 1 and not all(t in found or is_description(t) for t in texts)):
        return False
    for text in found:
        if not context.mapped(text):
            unused = Unused("each row marked", text, reason=REASON, extreme="any")
            unused.if_means = column_option(table.headers[column], "ignore")
            context.record(unused, table.origin)
    return np.array([text in found for text in texts])[codes]


def _is_extreme_label(text: str) -> bool:
    """The text "Max voltage" is one, but not "15 min" or "Max Planck"."""
    said = said_in(text)
    if "extreme" in said and ("name" not in said or "kind" in said):
        return not _says_mean(text)
    return EXTREME_LABEL.fullmatch(fold(text).strip(".")) is not None
