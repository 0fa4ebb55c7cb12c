"""The options of one read, checked, and what the read has found so far."""

from __future__ import annotations

import datetime as dt
import io
import re
import zoneinfo
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from ...errors import InputError, some
from ..format import MeterFormat
from .headers import Meaning, understand
from .hints import column_option
from .vocabulary import clean

_CHOICES = {
    "decimal": (".", ","),
    "power_unit": ("W", "kW", "MW"),
    "voltage_unit": ("V", "kV", "pu"),
    "stamp": ("start", "end"),
}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)


class Undecided(InputError):
    """An ambiguity that another file of the same input may settle."""


class Context:
    def __init__(self, options: MeterFormat) -> None:
        self.options = options
        self.faults: list[str] = []
        self._notes: dict[str, dict[str, None]] = {}
        self.decimal = self._choice("decimal")
        self.power_unit = self._choice("power_unit")
        self.voltage_unit = self._choice("voltage_unit")
        self.stamp = self._choice("stamp")
        self.zone = self._zone()
        self._check_others()
        self._columns = self._mapped_columns()
        self._columns_seen: set[str] = set()
        self.day_first_seen: set[bool] = set()
        self.decimals_seen: set[str] = set()
        self.unread_numbers: list[str] = []  # columns and registers that may hold readings
        self.bytes_read = 0

    def note(self, text: str, subject: str = "") -> None:
        """Notes with the same text become one, which lists their subjects."""
        self._notes.setdefault(text, {})[subject] = None

    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"{text}: {some(list(subjects))}." if any(subjects) else f"{text}."
            for text, subjects in self._notes.items()
        )

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the faults of a part and go on, so that all are reported at once."""
        try:
            yield
        except InputError as error:
            self.faults.extend(error.faults)

    def stop_on_faults(self) -> None:
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))

    def mapped(self, header: str) -> Meaning | None:
        """What the user said that this header or register means."""
        key = _key(header) if self._columns else ""
        if key not in self._columns:
            return None
        self._columns_seen.add(key)
        return self._columns[key]

    def meaning(self, header: str) -> Meaning | None:
        return self.mapped(header) or understand(header)

    def unseen_columns(self) -> list[str]:
        given = self.options.columns or {}
        return [str(header) for header in given if _key(header) not in self._columns_seen]

    def _choice(self, field: str) -> str | None:
        value = getattr(self.options, field)
        if value is None:
            return None
        if str(value).lower() not in (choice.lower() for choice in _CHOICES[field]):
            choices = " or ".join(map(repr, _CHOICES[field]))
            self.faults.append(f"--{field.replace('_', '-')} is {value!r}. Give {choices}.")
        return str(value).lower()

    def _zone(self) -> dt.tzinfo | None:
        if self.options.timezone is None:
            return None
        name = str(self.options.timezone).strip()
        try:
            if offset := _OFFSET.fullmatch(name):
                shift = dt.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
                return dt.timezone(-shift if offset[1] == "-" else shift)
            return dt.UTC if name.upper() == "UTC" else zoneinfo.ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            self.faults.append(
                f"--timezone {name!r} is not a time zone. "
                "Give a name such as Europe/Brussels, or an offset such as +01:00."
            )
            return None

    def _check_others(self) -> None:
        if self.options.day_first not in (None, True, False):
            self.faults.append(f"day_first is {self.options.day_first!r}. Give True or False.")
        if self.options.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.options.encoding)
            except (LookupError, TypeError, ValueError):
                self.faults.append(
                    f"--encoding {self.options.encoding!r} is not an encoding. "
                    "Give one such as utf-8 or cp1252."
                )

    def _mapped_columns(self) -> dict[str, Meaning]:
        given = self.options.columns or {}
        if not isinstance(given, Mapping):
            self.faults.append("columns must be a mapping, such as {'Spanning': 'v_volt'}.")
            return {}
        columns = {}
        for header, name in given.items():
            if meaning := understand(str(name)):
                columns[_key(header)] = meaning
            else:
                self.faults.append(
                    f"{column_option(str(header), str(name))}: {name!r} is not a known name. "
                    "Give one such as time, meter, phase, p_kw, q_kvar, v_volt, import_kwh, "
                    "multiplier or ignore."
                )
        return columns


def _key(header: object) -> str:
    return " ".join(clean(str(header)).casefold().split())
