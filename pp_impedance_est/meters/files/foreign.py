"""Recognises billing formats that are not read, so that the error can say what they lack."""

from __future__ import annotations

import re

from .table import NoReadings

# Each format names itself in its first elements, so the rest need not be searched.
_HEAD_BYTES = 1 << 14
_XML = rb"\s*<"
_EDIFACT = rb"\s*UN[ABH]\W"
_NO_VOLTAGE = "which holds energy for billing and as a rule no voltage"
# How the file starts, what its head holds, and what it is. The first match wins.
_FORMATS = (
    (_XML, rb"<Report\b[^>]*\bIdRpt\s*=", f"a PRIME concentrator's STG report, {_NO_VOLTAGE}"),
    (_XML, rb"naesb\.org/espi|<(\w+:)?IntervalBlock\b", f"a Green Button feed, {_NO_VOLTAGE}"),
    (_EDIFACT, rb"UNH\W.{0,40}MSCONS", f"an EDIFACT MSCONS message, {_NO_VOLTAGE}"),
    (rb'\s*"?100"?\W"?NEM13\b', rb"", "a NEM13 file, which has no intervals and no voltage"),
)


class ForeignFormat(NoReadings):
    """A file that may well hold readings, in a format that is not read."""


def refuse_foreign_format(data: bytes, origin: str) -> None:
    """Raise ForeignFormat if the bytes are a PRIME, Green Button, MSCONS or NEM13 billing file."""
    head = data[:_HEAD_BYTES]
    for start, mark, what in _FORMATS:
        if re.match(start, head) and re.search(mark, head):
            raise ForeignFormat(
                f"{origin}: is {what}. This format is not read. Export voltage and power as a "
                "table, with a header such as time,meter,phase,p_kw,q_kvar,v_volt."
            )
