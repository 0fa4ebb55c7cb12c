"""Finds readings that a title or a column of statistics marks as minima or maxima, not means."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..files.table import Table, cell_text, dictionary_encode
from ..words.context import Context
from ..words.headers import Quantity, Role, has_only_known_words, tag_words
from ..words.hints import column_option, header_for
from ..words.unused import Unused
from ..words.vocabulary import EXTREME_LABEL, fold
from .layout import Layout

EXTREMES_REASON = "minima and maxima are not means"
_MAX_STATISTICS = 12  # a column with more different texts holds names
_MAX_UNKNOWN_WORDS = 3  # a title with more is prose that merely mentions a maximum
# "Maximum voltage: 253 V" states one value, and beside a number "min" may be minutes.
_NO_STATISTIC = re.compile(r"[:= ]\d+([.,]\d+)? ?(k?V)?$|\bmin\b.*\d|\d.*\bmin\b", re.IGNORECASE)


@dataclass(frozen=True)
class Extremes:
    """The readings of a table that a title or a column of statistics marks as minima or maxima."""

    origin: str
    rows: np.ndarray  # a mask of the marked rows
    title: str = ""
    kinds: tuple[str, ...] = ()  # of the quantities that the title covers

    def sets_aside(self, quantity: Quantity, header: str, context: Context) -> bool:
        """Return whether the table's title marks this column's readings as minima or maxima.

        If so, they are recorded as unused. A header that says "mean" overrides the title.
        """
        if quantity.kind not in self.kinds or _says_mean(header):
            return False
        if not context.mapped(self.title):
            unused = Unused(
                "each reading under", self.title, reason=EXTREMES_REASON, extreme=quantity.kind
            )
            unused.if_means = column_option(self.title, header_for(Quantity(quantity.kind)))
            context.record(unused, self.origin)
        return True


def find_extremes(table: Table, layout: Layout, context: Context) -> Extremes:
    """Find the readings that a table marks as minima or maxima rather than interval means.

    The result holds a mask of the rows marked by a column of words such as min, avg and max.
    Failing that, it holds the kinds of quantity marked by the name of the file or sheet, or by a
    title line.
    """
    rows = np.zeros(len(table.rows), bool)
    for column in layout.unread:
        rows |= _find_extreme_rows(table, column, context)
    if rows.any() or Role("extreme") in layout.unread.values():
        return Extremes(table.origin, rows)  # a title's "max" then refers to these only
    lines = [" ".join(filter(None, row)) for row in table.preamble]
    for title in [*table.titles, *lines]:
        # "max.csv" may be the file of a meter of that name.
        kinds = (
            ()
            if title == layout.meter and "kind" not in tag_words(title)
            else _kinds_marked_extreme(title)
        )
        if kinds and not isinstance(context.mapped(title), Quantity):
            if title in table.titles:
                return Extremes(table.origin, rows, title, kinds)
            if "v" in kinds and not _NO_STATISTIC.search(title) and not _names_a_person(title):
                return Extremes(table.origin, rows, title, ("v",))
    return Extremes(table.origin, rows)


def _kinds_marked_extreme(title: str) -> tuple[str, ...]:
    """Return the kinds of quantity ("v", "p", ...) that a title declares to be minima or maxima.

    A bare "max" covers all powers, voltage and current. The result is empty if the title also says
    "mean", or has so many unknown words that it may be prose.
    """
    tagged = tag_words(title)
    unknown_count = len(tagged.get("name", ()))
    if "extreme" not in tagged or "other" in tagged or _says_mean(title):
        return ()
    if "v" in tagged.get("kind", ()) or tagged.get("unit") in (["v"], ["kv"]):
        return ("v",) if unknown_count <= _MAX_UNKNOWN_WORDS else ()
    if tagged.keys() & {"kind", "unit", "form", "direction"}:
        return () if unknown_count else tuple(tagged.get("kind", "p"))
    return tuple("pqsvi") if not unknown_count or re.fullmatch(r"[^\d:=]+[:=] ?\w+", title) else ()


def _names_a_person(line: str) -> bool:
    """Return whether a title line ends in the first name Max, as "Customer: Max" does."""
    return line.endswith("Max") and "kind" not in tag_words(line)


def _says_mean(text: str) -> bool:
    """Return whether the text has a word for a mean, such as "avg"."""
    return "mean" in tag_words(text).get("filler", ())


def _find_extreme_rows(table: Table, column: int, context: Context) -> np.ndarray | bool:
    """Return a mask of the rows that a column of words such as min, avg and max marks as extremes.

    The marked rows are recorded as unused. Returns False if the column is not of that kind.
    """
    cells = table.columns[column]
    if not (pa.types.is_dictionary(cells.type) or "string" in str(cells.type)):
        return False
    # The first rows rule out most columns without encoding all cells.
    if len(cells[:1000].unique()) > _MAX_STATISTICS:
        return False
    codes, values = dictionary_encode(cells)
    if len(values) > _MAX_STATISTICS:
        return False
    texts = [cell_text(value) for value in values.to_pylist()]
    found = [text for text in texts if _is_extreme_label(text)]
    # One such word among unknown ones may be a customer called Max, or a status.
    if not found or (
        len(found) == 1 and not all(t in found or has_only_known_words(t) for t in texts)
    ):
        return False
    for text in found:
        if not context.mapped(text):
            unused = Unused("each row marked", text, reason=EXTREMES_REASON, extreme="any")
            unused.if_means = column_option(table.headers[column], "ignore")
            context.record(unused, table.origin)
    return np.array([text in found for text in texts])[codes]


def _is_extreme_label(text: str) -> bool:
    """Return whether a cell labels a minimum or maximum: "Max voltage", but not "Max Planck"."""
    tagged = tag_words(text)
    if "extreme" in tagged and ("name" not in tagged or "kind" in tagged):
        return not _says_mean(text)
    return EXTREME_LABEL.fullmatch(fold(text).strip(".")) is not None
