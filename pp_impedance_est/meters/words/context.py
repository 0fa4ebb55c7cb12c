"""The options of one read, checked, and what the read has found so far."""

from __future__ import annotations

import datetime as dt
import io
import re
import zoneinfo
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from ...errors import InputError, some
from ..format import MeterFormat
from .headers import Meaning, Quantity, Role, understand
from .hints import column_option
from .unused import Unused
from .vocabulary import clean

_CHOICES = {
    "decimal": (".", ","),
    "power_unit": ("W", "kW", "MW"),
    "voltage_unit": ("V", "kV", "pu"),
    "stamp": ("start", "end"),
}
_PLAIN_WORDS = ("mean", "net")  # for a word of a header that changes nothing
_WORD_ROLES = ("ignore", "multiplier", "ct_ratio", "vt_ratio")
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)


class Undecided(InputError):
    """An ambiguity that another file of the same input may settle."""


class Context:
    def __init__(self, options: MeterFormat) -> None:
        self.options = options
        self.faults: list[str] = []
        self._notes: dict[str, dict[str, None]] = {}
        self._warned: dict[str, dict[str, None]] = {}
        self.decimal = self._choice("decimal")
        self.power_unit = self._choice("power_unit")
        self.voltage_unit = self._choice("voltage_unit")
        self.stamp = self._choice("stamp")
        self.zone = self._zone()
        self._check_others()
        self._names: dict[str, str] = {}  # as given to --column
        self._columns = self._mapped_columns()
        self._columns_seen: set[str] = set()
        self.day_first_seen: set[bool] = set()
        self.decimals_seen: set[str] = set()
        self.unused: dict[tuple[str, ...], Unused] = {}
        self.warnings: list[str] = []
        self.doubts: list[str] = []
        self.accounted: set[str] = set()  # headers that were used, or are named in a doubt
        self.bytes_read = 0

    def note(self, text: str, subject: str = "") -> None:
        """Notes with the same text become one, which lists their subjects."""
        self._notes.setdefault(text, {})[subject] = None

    def notes(self) -> tuple[str, ...]:
        return _sentences(self._notes)

    def warn(self, text: str, subject: str) -> None:
        """Add a warning. Those with the same text become one, which lists their subjects."""
        self._warned.setdefault(text, {})[subject] = None

    def all_warnings(self) -> tuple[str, ...]:
        return (*dict.fromkeys(self.warnings), *_sentences(self._warned))

    def record(self, unused: Unused, origin: str) -> Unused:
        """The one record of these numbers, however many files have them."""
        unused = self.unused.setdefault((unused.what, _key(unused.name)), unused)
        unused.origins[origin] = None
        return unused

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

    def map_words(self, headers: Collection[str]) -> None:
        """What the user said of a word holds for all headers that are unclear because of it."""
        keys = {_key(header): header for header in headers} if self._names else {}
        for word in self._names.keys() - keys.keys() - {""}:
            pattern = re.compile(rf"(?<![^\W_]){re.escape(word)}(?![^\W_])", re.IGNORECASE)
            for key, header in keys.items():
                if key in self._names or not pattern.search(header):
                    continue
                own, told = understand(header), self._columns.get(word)
                if isinstance(own, Quantity) and not own.meter:
                    continue
                if not isinstance(told, Role):
                    meaning = understand(self._names[word].join(pattern.split(header)))
                else:
                    meaning = told if told.name in _WORD_ROLES else None
                if meaning and (not isinstance(own, Role) or own.name in ("ignore", "extreme")):
                    self._columns[key] = meaning
                    self._columns_seen.add(word)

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
                self._names[_key(header)] = str(name)
            elif str(name).lower() in _PLAIN_WORDS:
                self._names[_key(header)] = str(name)
            else:
                self.faults.append(
                    f"{column_option(str(header), str(name))}: {name!r} is not a known name. "
                    "Give one such as time, meter, phase, p_kw, q_kvar, v_volt, import_kwh, "
                    "multiplier or ignore."
                )
        return columns


def _sentences(subjects_by_text: dict[str, dict[str, None]]) -> tuple[str, ...]:
    return tuple(
        f"{text}: {some(list(subjects))}." if any(subjects) else f"{text}."
        for text, subjects in subjects_by_text.items()
    )


def _key(header: object) -> str:
    return " ".join(clean(str(header)).casefold().split())
