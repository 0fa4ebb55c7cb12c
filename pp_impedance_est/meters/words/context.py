"""Checks the options of one read of a meter export, and collects the messages of that read."""

from __future__ import annotations

import datetime as dt
import io
import re
import zoneinfo
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from ...errors import InputError, list_names
from ..format import MeterFormat
from .headers import Meaning, Quantity, Role, parse_header
from .hints import column_option
from .unused import Unused
from .vocabulary import clean

_CHOICES = {
    "decimal": (".", ","),
    "power_unit": ("W", "kW", "MW"),
    "voltage_unit": ("V", "kV", "pu"),
    "stamp": ("start", "end"),
}
_NEUTRAL_WORDS = ("mean", "net")  # for a word of a header that changes nothing
_WORD_ROLES = ("ignore", "multiplier", "ct_ratio", "vt_ratio")  # a word passes these to its header
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)


class Undecided(InputError):
    """An ambiguous date order or decimal mark, which another file of the input may settle."""


class Context:
    """The state of one read of a meter export: checked options, faults, warnings and notes."""

    def __init__(self, options: MeterFormat) -> None:
        """Check the user's options for reading meter files, and start empty lists of messages.

        An invalid option is recorded in `faults`, the list of input errors, and not raised.
        """
        self.options = options
        self.faults: list[str] = []
        self._notes: dict[str, dict[str, None]] = {}
        self._warned: dict[str, dict[str, None]] = {}
        self.decimal = self._check_choice("decimal")
        self.power_unit = self._check_choice("power_unit")
        self.voltage_unit = self._check_choice("voltage_unit")
        self.stamp = self._check_choice("stamp")
        self.zone = self._parse_zone()
        self._check_day_first_and_encoding()
        self._names: dict[str, str] = {}  # as given to --column
        self._columns = self._parse_column_options()
        self._columns_seen: set[str] = set()
        self.day_first_seen: set[bool] = set()
        self.decimals_seen: set[str] = set()
        self.unused: dict[tuple[str, ...], Unused] = {}
        self.warnings: list[str] = []
        self.doubts: list[str] = []
        self.accounted: set[str] = set()  # headers that were used, or are named in a doubt
        self.bytes_read = 0

    def note(self, text: str, subject: str = "") -> None:
        """Record an assumption made in reading the files, for the report.

        `subject` is the meter, column or file concerned. Equal texts merge, and list their
        subjects.
        """
        self._notes.setdefault(text, {})[subject] = None

    def notes(self) -> tuple[str, ...]:
        """Return the recorded assumptions as sentences, each with its subjects."""
        return _format_messages(self._notes)

    def warn(self, text: str, subject: str) -> None:
        """Record a warning. Warnings of equal text merge into one that lists their subjects."""
        self._warned.setdefault(text, {})[subject] = None

    def all_warnings(self) -> tuple[str, ...]:
        """Return all warnings recorded so far as sentences, without repeats."""
        return (*dict.fromkeys(self.warnings), *_format_messages(self._warned))

    def record(self, unused: Unused, origin: str) -> Unused:
        """Add file `origin` to the list of files in which this column, sheet or line was not read.

        Returns the stored entry: the first `unused` of this kind and name, which all files share.
        """
        unused = self.unused.setdefault((unused.what, _header_key(unused.name)), unused)
        unused.origins[origin] = None
        return unused

    @contextmanager
    def collect_faults(self) -> Iterator[None]:
        """Catch an InputError in the `with` block and store its messages, to raise them later."""
        try:
            yield
        except InputError as error:
            self.faults.extend(error.faults)

    def stop_on_faults(self) -> None:
        """Raise one InputError with all input errors collected so far, if there are any."""
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))

    def mapped(self, header: str) -> Meaning | None:
        """Return the meaning that the user gave this header with --column, or None.

        A mapping that is found is marked as used.
        """
        key = _header_key(header) if self._columns else ""
        if key not in self._columns:
            return None
        self._columns_seen.add(key)
        return self._columns[key]

    def map_words(self, headers: Collection[str]) -> None:
        """Apply each --column WORD=NAME option to the headers that contain WORD as a whole word.

        With 'Lieferung=export', "house3 Lieferung kW" is read as "house3 export kW" from then on.
        Headers that are mapped themselves, are a fully understood quantity, or name a label such as
        time or meter keep their meaning.
        """
        keys = {_header_key(header): header for header in headers} if self._names else {}
        for word in self._names.keys() - keys.keys() - {""}:
            pattern = re.compile(rf"(?<![^\W_]){re.escape(word)}(?![^\W_])", re.IGNORECASE)
            for key, header in keys.items():
                if key in self._names or not pattern.search(header):
                    continue
                parsed, word_meaning = parse_header(header), self._columns.get(word)
                if isinstance(parsed, Quantity) and not parsed.meter:
                    continue
                if not isinstance(word_meaning, Role):
                    meaning = parse_header(self._names[word].join(pattern.split(header)))
                else:
                    meaning = word_meaning if word_meaning.name in _WORD_ROLES else None
                if meaning and (
                    not isinstance(parsed, Role) or parsed.name in ("ignore", "extreme")
                ):
                    self._columns[key] = meaning
                    self._columns_seen.add(word)

    def meaning(self, header: str) -> Meaning | None:
        """Return a header's meaning as mapped with --column, or else as parsed; None if unknown."""
        return self.mapped(header) or parse_header(header)

    def unmatched_column_options(self) -> list[str]:
        """Return the headers given with --column that nothing in the input has matched so far."""
        given = self.options.columns or {}
        return [str(header) for header in given if _header_key(header) not in self._columns_seen]

    def _check_choice(self, field: str) -> str | None:
        """Return the option `field` in lower case, or None if it is unset.

        A value that is not among the option's choices is recorded as an input error, and still
        returned.
        """
        value = getattr(self.options, field)
        if value is None:
            return None
        if str(value).lower() not in (choice.lower() for choice in _CHOICES[field]):
            choices = " or ".join(map(repr, _CHOICES[field]))
            self.faults.append(f"--{field.replace('_', '-')} is {value!r}. Give {choices}.")
        return str(value).lower()

    def _parse_zone(self) -> dt.tzinfo | None:
        """Return the time zone of --timezone; None if unset, or invalid (recorded as an error)."""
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

    def _check_day_first_and_encoding(self) -> None:
        """Record an input error for each invalid option among `day_first` and `encoding`."""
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

    def _parse_column_options(self) -> dict[str, Meaning]:
        """Return the meaning of each header given with --column HEADER=NAME, by normalised header.

        Each NAME is kept in `_names`. One that is not understood is recorded as an input error.
        """
        given = self.options.columns or {}
        if not isinstance(given, Mapping):
            self.faults.append("columns must be a mapping, such as {'Spanning': 'v_volt'}.")
            return {}
        columns = {}
        for header, name in given.items():
            if meaning := parse_header(str(name)):
                columns[_header_key(header)] = meaning
                self._names[_header_key(header)] = str(name)
            elif str(name).lower() in _NEUTRAL_WORDS:
                self._names[_header_key(header)] = str(name)
            else:
                self.faults.append(
                    f"{column_option(str(header), str(name))}: {name!r} is not a known name. "
                    "Give one such as time, meter, phase, p_kw, q_kvar, v_volt, import_kwh, "
                    "multiplier or ignore."
                )
        return columns


def _format_messages(subjects_by_text: dict[str, dict[str, None]]) -> tuple[str, ...]:
    """Return a sentence "text: subject, subject." for each message, or "text." without subjects."""
    return tuple(
        f"{text}: {list_names(list(subjects))}." if any(subjects) else f"{text}."
        for text, subjects in subjects_by_text.items()
    )


def _header_key(header: object) -> str:
    """Return a header case-folded and with single spaces, as a key for looking it up."""
    return " ".join(clean(str(header)).casefold().split())
