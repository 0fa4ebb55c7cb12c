"""Parses a header, a register name or a file name into what it says about its values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from . import vocabulary as words
from .obis import OBIS_CODE, obis_words
from .vocabulary import PHASES, UNITS, fold, letters_and_digits

# Longer text is prose, and the search for a meter's name in it grows with its length cubed.
MAX_HEADER_LENGTH = 200


@dataclass(frozen=True)
class Role:
    """The meaning of a column without readings, such as time, meter, phase, unit or ignore."""

    name: str
    rank: int = 0  # of two columns with one role, the lower rank is used
    stamp: str | None = None  # whether a time marks the "start" or "end" of its interval
    utc: bool = False


@dataclass(frozen=True)
class Quantity:
    """The meaning of a column of readings: what is measured, in which unit, phase and direction."""

    kind: str  # a key of KIND_NAMES
    unit: str | None = None
    form: str | None = None  # power, interval, counter, or energy when it may be either
    direction: int = 0  # 1 is import, -1 export, 0 net
    part: str = ""  # a tariff or quadrant; parts add up
    phase: str | None = None
    meter: str = ""  # the header's unknown words, taken for a meter's name
    bare: str = ""  # the lone digit or letter that was taken for the phase
    flip: bool = False  # net, but with generation positive
    set_point: bool = False  # an input of pandapower, which its `scaling` still multiplies
    # "mean", "instant", "running" for the mean of an interval not yet ended, or "" if not said
    sampling: str = ""


Meaning = Role | Quantity


class _Token(NamedTuple):
    """One word of a header, with its tag and value from `vocabulary.WORDS` and its position."""

    tag: str
    value: str
    start: int
    end: int


# A word ends before a separator, or before what is often glued on: "voltagel1", "activepower".
_END = r"(?:(?![^\W_])|(?<=[a-z]{4})(?=l?[123]\b|power|energ|leistung|arbeit|spannung)|(?<=\+))"
_WORDS = re.compile(
    "(?:"
    + "|".join(f"({pattern.replace(' ', '[ _.-]?')})" for _, _, pattern in words.WORDS)
    + f"){_END}"
)
_SYMBOL = re.compile(r"([uvipqs]|pf|phi)(l?[123]n?|[abc]n?|l?12|l?23|l?31|l\dl\d|ab|bc|ca)")
_EXTREME_SYMBOL = re.compile(r"([uv])(l?[123]n?|[abc]n?|rms)?(?:min|max)(l?[123]|[abc])?")
_UNIT_OF_PHASE = re.compile(r"(k(?:w|var|va)h?)(l?[123])")
_SIGNED = re.compile(r"([apqr])([+-])(?![^\W_])|(?<![^\s(\[])([+-])([apqr])(?![^\W_])")
_CHUNK = re.compile(r"[^\W_]+")
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z]|k[WV])")
_SPLIT = "\x1f"  # marks a camel-case boundary, and can be taken out of a name again
_TIME = re.compile(
    f"({words.TIME_WORDS})|({words.START_WORDS})|({words.END_WORDS})|{words.TIME_FILLERS}"
)
_QUANTITY_TAGS = ("kind", "unit", "form", "angle")


@lru_cache(maxsize=4096)
def parse_header(header: str) -> Meaning | None:
    """Parse a column header into a `Role`, such as time or meter, or a measured `Quantity`.

    Returns None if the header is not understood.
    """
    if len(header) > MAX_HEADER_LENGTH:
        return None
    return _parse_role(header) or parse_quantity(header)


def join_header_parts(parts: Sequence[str]) -> str:
    """Join a column's cells from several header rows, in the order meter, quantity, phase.

    If a cell names a role, such as time, that cell alone is returned.
    """
    parts = [part for part in parts if letters_and_digits(part)]
    for part in reversed(parts):
        if isinstance(parse_header(part), Role) and not has_only_known_words(part):
            return part
    names = [part for part in parts if not has_only_known_words(part)]
    lone = [part for part in parts if fold(part) in ("1", "2", "3", "a", "b", "c")]
    names = names or [part for part in parts if part.isdigit()][:1]
    for name in names:
        parts.remove(name)
    return " ".join(names + sorted(parts, key=lambda part: part in lone))


def has_only_known_words(text: str) -> bool:
    """Return whether the text has only known words, such as units, and so no meter's name."""
    return all(token.tag != "name" for token in _tokenize(_CAMEL.sub(_SPLIT, text)))


def tag_words(text: str) -> dict[str, list[str]]:
    """Return the standard values of the words in a text, by their tag in `vocabulary.WORDS`.

    "Import kW" gives {"direction": ["+"], "unit": ["kw"]}. Unknown words have the tag "name".
    """
    return _group_by_tag(_tokenize(_CAMEL.sub(_SPLIT, text[:MAX_HEADER_LENGTH])))


def may_label_multiplier(label: str) -> bool:
    """Return whether a number with this label could be a multiplier of the readings.

    It could unless the label gives a unit or says that the number is something else, such as an id,
    a tariff or a maximum.
    """
    spaced = fold(_CAMEL.sub(" ", label))
    return not (
        isinstance(parse_header(label), Role)
        or tag_words(label).keys() & {"unit", "other", "extreme", "part"}
        or words.LABEL_WORDS.search(spaced)
        or re.search(r"[(\[][^\W\d_]{1,3}[)\]]|[%°]", spaced)
    )


def _parse_role(header: str) -> Role | None:
    """Return the role that a header names, such as time, meter, phase or unit, or None."""
    plain = letters_and_digits(re.sub(r"[(\[].*[)\]]", "", header))
    for rank, (name, pattern) in enumerate(words.ROLES):
        if re.fullmatch(pattern, plain) and not (
            name in ("value", "meter")
            and plain != letters_and_digits(header)
            and parse_quantity(header)
        ):
            is_extreme = name == "value" and "extreme" in tag_words(header)
            return Role("extreme") if is_extreme else Role(name, rank)
    found = _TIME.findall(plain)
    if plain in ("t", "ts") or (any(map(any, found)) and not _TIME.sub("", plain)):
        start, end = (any(match[k] for match in found) for k in (1, 2))
        utc = re.search(r"(utc|gmt)(?! ?[+-] ?\d)", fold(header)) is not None
        return Role("time", 0, "start" if start else "end" if end else None, utc)
    return None


def parse_quantity(header: str) -> Meaning | None:
    """Parse a header as a measured quantity, taking its unknown words for the meter's name.

    The quantity's words may stand before the name, after it or around it. Returns a `Role` for
    minima, maxima and values such as THD that are not read, and None if no quantity is named.
    """
    text = _CAMEL.sub(_SPLIT, header)
    tokens = _tokenize(text)
    if whole := _interpret_tokens(tokens):
        return whole
    names = [k for k, token in enumerate(tokens) if token.tag == "name"]
    for length in range(1, len(tokens)):
        for first in range(len(tokens) - length + 1):
            last = first + length - 1
            if names and (first > names[0] or last < names[-1]):
                continue
            lead, trail = tokens[:first], tokens[last + 1 :]
            if lead and not any(token.tag in _QUANTITY_TAGS for token in lead):
                continue
            if not _has_no_leading_bare_phase(trail) or not (
                meaning := _interpret_tokens(lead + trail)
            ):
                continue
            if isinstance(meaning, Role):
                return meaning
            name = text[tokens[first].start : tokens[last].end].replace(_SPLIT, "")
            return replace(meaning, meter=name + ")" * (name.count("(") > name.count(")")))
    return None


def _tokenize(text: str) -> list[_Token]:
    """Split a header into words, each tagged as a kind of quantity, unit, phase, name and so on."""
    folded = fold(text).replace(_SPLIT, " ")
    tokens: list[_Token] = []
    start = 0
    while start < len(folded):
        found, end = _words_at(text, folded, start)
        tokens.extend(_Token(tag, value, start, end) for tag, value in found)
        start = end
    return tokens


def _words_at(text: str, folded: str, start: int) -> tuple[list[tuple[str, str]], int]:
    """Return the (tag, value) pairs of the header's word at index `start`, and the index past it.

    `folded` is `text` in lower case without accents. One word may give several pairs, as "U1" gives
    a kind and a phase; a separator gives none.
    """
    if code := OBIS_CODE.match(folded, start):
        return obis_words(*map(int, code.groups())), code.end()
    if signed := _SIGNED.match(folded, start):
        kind = "p" if (signed[1] or signed[4]) in "ap" else "q"
        return [("kind", kind), ("direction", signed[2] or signed[3])], signed.end()
    chunk = _CHUNK.match(folded, start)
    word, end = (chunk[0], chunk.end()) if chunk else ("", start + 1)
    bracketed = folded[start - 1 : start] in ("(", "[") and folded[end : end + 1] in (")", "]")
    if milli := words.MILLI_UNITS.get(text[start:end]):
        return [("unit", milli)], end
    # Outside brackets, a and va may be phase a, and v a mere symbol.
    if word in UNITS and (bracketed or word not in ("a", "v", "va")):
        return [("unit", word)], end
    if known := _WORDS.match(folded, start):
        tag, value, _ = words.WORDS[(known.lastindex or 1) - 1]
        if not known[0].isdigit():
            return [(tag, value)], known.end()
        return [("bare", known[0])], known.end()
    if word == "va" and re.search(r"apparent|schein|\bs[ _]", folded[:start]):
        return [("unit", "va")], end
    if symbol := _SYMBOL.fullmatch(word):
        kind = {"u": "v", "phi": "lag"}.get(symbol[1], symbol[1])
        if symbol[2] in PHASES:
            return [("kind", kind), ("phase", PHASES[symbol[2]])], end
    if _EXTREME_SYMBOL.fullmatch(word):
        return [("kind", "v"), ("extreme", "")], end
    if glued := _UNIT_OF_PHASE.fullmatch(word):
        return [("unit", glued[1]), ("phase", PHASES[glued[2]])], end
    if word in ("vll", "ull", "vln", "uln"):
        return [("kind", "v"), ("phase", "ll") if word.endswith("ll") else ("filler", "")], end
    if word in ("1", "2", "3", "a", "b", "c"):
        return [("bare", word)], end
    return [("name", word)] if word else [], end


def _has_no_leading_bare_phase(tokens: list[_Token]) -> bool:
    """Return False if a lone 1, 2, 3, a, b or c comes before any word of a quantity, else True.

    In "house 1 voltage" the digit belongs to the meter's name; in "voltage 1" it is a phase.
    """
    for token in tokens:
        if token.tag in _QUANTITY_TAGS or token.tag == "bare":
            return token.tag != "bare"
    return True


def _group_by_tag(tokens: list[_Token]) -> dict[str, list[str]]:
    """Return the distinct values of the tokens, grouped by tag, in order of appearance."""
    tagged: dict[str, list[str]] = {}
    for token in tokens:
        if token.value not in tagged.setdefault(token.tag, []):
            tagged[token.tag].append(token.value)
    return tagged


def _interpret_tokens(tokens: list[_Token]) -> Meaning | None:
    """Return the quantity that a header's tagged words describe, with unit, phase and direction.

    Returns a `Role` for minima, maxima and values such as THD that are not read, and None if a word
    is unknown, the words conflict or they name no quantity.
    """
    tagged = _group_by_tag(tokens)
    if "name" in tagged or not _has_no_leading_bare_phase(tokens):
        return None
    if "other" in tagged or "extreme" in tagged:
        role = Role("extreme") if "extreme" in tagged else Role("ignore", 1)
        return role if any(tag in tagged for tag in _QUANTITY_TAGS) else None
    if any(len(tagged.get(tag, ())) > 1 for tag in ("unit", "phase", "direction", "part")):
        return None
    unit, phase, direction, part, quadrant = (
        tagged[tag][0] if tag in tagged else None
        for tag in ("unit", "phase", "direction", "part", "quadrant")
    )
    kind = _quantity_kind(tagged, unit)
    bare = tagged.get("bare", [])
    if kind == "i" and "a" in bare and (phase or len(bare) > 1):
        bare.remove("a")  # amperes
    if kind is None or len(bare) + (phase is not None) > 1:
        return None
    if kind in ("pf", "i") and direction == "-":
        return None  # dropping the word would turn the sign
    if bare:
        phase = PHASES[bare[0]]
    elif phase is None and "total" in tagged:
        phase = ""
    sampling = next(filter(None, tagged.get("filler", ())), "")
    if kind not in ("p", "q", "s"):
        return Quantity(kind, unit, phase=phase, bare="".join(bare), sampling=sampling)
    sign = {"+": 1, "-": -1, None: 0}[direction]
    form = _power_or_energy_form(tagged.get("form", []), unit)
    part = (quadrant or "") + (part or "")
    if form not in (None, "power"):
        sampling = ""  # energy gives a mean, however its register is read
    return Quantity(kind, unit, form, sign, part, phase, bare="".join(bare), sampling=sampling)


def _quantity_kind(tagged: dict[str, list[str]], unit: str | None) -> str | None:
    """Return the kind of quantity ("p", "q", "v", ...) that a header's words and unit name.

    Returns None if they name none, or conflict.
    """
    kinds, forms = tagged.get("kind", []), tagged.get("form", [])
    unit_kind = UNITS[unit].kind if unit else None
    if len(kinds) > 1:
        return None
    kind = kinds[0] if kinds else None
    if "angle" in tagged or unit_kind == "lag":
        angles = {None: "lag", "lag": "lag", "lead": "lead", "v": "angle_v", "i": "angle_i"}
        return angles.get(kind) if unit_kind in (None, "lag") else None
    says_power_or_energy = "power" in forms or "energy" in forms
    kind = kind or unit_kind or ("p" if says_power_or_energy or "direction" in tagged else None)
    if kind not in ("p", "q", "s") and says_power_or_energy:
        return None
    # Exports often give reactive power in "kW".
    return kind if unit_kind in (None, kind) or (kind, unit_kind) == ("q", "p") else None


def _power_or_energy_form(forms: list[str], unit: str | None) -> str | None:
    """Classify a column as "power", "interval" (energy per interval), "counter" or "energy".

    `forms` are such words from its header. "energy" may be per interval or a cumulative counter.
    None means that neither the words nor the unit tell.
    """
    if unit and not UNITS[unit].energy:
        return "power"
    for form in ("interval", "counter", "energy"):
        if form in forms and not (form == "interval" and "power" in forms and not unit):
            return form
    return "energy" if unit else "power" if forms else None
