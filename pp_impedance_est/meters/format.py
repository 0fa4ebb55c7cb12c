"""The user's options for whatever a meter export does not say about itself."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class MeterFormat:
    """How to read a meter export. Whatever is left at None is worked out from the file.

    Attributes:
        columns: The export's header or register name -> `time`, `meter`, `phase`, `p_kw`,
            `v_volt`, `ignore`, or any other header that the reader knows.
        names: Meter number -> name in the model, or the path of such a two-column table.
        timezone: The zone of times that state no offset, such as "Europe/Brussels".
        day_first: Whether 01/02/2024 is the first of February.
        decimal: "." or ",".
        encoding: The encoding of text files, such as "cp1250".
        power_unit: "W", "kW" or "MW", for P and Q alike. It overrides the headers.
        voltage_unit: "V", "kV" or "pu". It overrides the headers.
        sheet: The one sheet of a workbook to read.
        stamp: Whether a time marks the "start" or the "end" of its interval.
    """

    columns: Mapping[str, str] | None = None
    names: Mapping[str, str] | str | os.PathLike[str] | None = None
    timezone: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    power_unit: str | None = None
    voltage_unit: str | None = None
    sheet: str | None = None
    stamp: str | None = None
