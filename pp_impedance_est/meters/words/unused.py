"""Records the numbers of an export that were not read, until it is known whether they matter."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...errors import list_names


class Piece(NamedTuple):
    """One meter's and phase's time series from an unused column or register. NaN is a blank."""

    meter: str
    phase: str
    times_ns: np.ndarray
    values: np.ndarray


@dataclass
class Unused:
    """A column, register, sheet or title line that was not read, over all files that have it."""

    what: str  # such as "column", "register" or "title line"
    name: str  # what --column would take
    shown: str = ""  # how it reads in the file, if not as `name`
    reason: str = "it is not understood"  # empty if it needs no separate warning
    unit: str = ""  # a key of UNITS
    phase: str | None = None  # if its name gives one
    extreme: str = ""  # "v", "p" or "any", if it holds minima or maxima of that
    if_means: str = ""  # the option that says that they are no extremes after all
    may_be_reading: bool = False  # its name leaves open that it is power or voltage
    may_be_factor: bool = False  # its name leaves open that it is a multiplier
    called_factor: bool = False  # its name, or a spelling such as 100/5, says that it is one
    applicable: bool = True  # --column NAME=multiplier would apply it
    origins: dict[str, None] = field(default_factory=dict)
    pieces: list[Piece] = field(default_factory=list)  # numbers that vary in time
    constants: dict[str, float] = field(default_factory=dict)  # by meter, numbers that do not vary

    @property
    def place(self) -> str:
        """Return the files and name of this unused column, sheet or line, as text for a message."""
        origins = list_names(list(self.origins), 2)
        if self.what == "table":
            return origins
        label = f"{self.what} {self.shown or self.name!r}" if self.name else "the unnamed column"
        return f"{origins}, {label}"
