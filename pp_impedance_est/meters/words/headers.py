"""What a header, a register name or a file name says about its values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from . import vocabulary as words
from .obis import CODE, obis_words
from .vocabulary import PHASES, UNITS, fold, squeeze

LONGEST_HEADER = 200


@dataclass(frozen=True)
class Role:
    """A column that says when, where or what, or one to ignore."""

    name: str
    rank: int = 0
    stamp: str | None = None
    utc: bool = False


@dataclass(frozen=True)
class Quantity:
    """A column of readings."""

    kind: str  # a key of KIND_NAMES
    unit: str | None = None
    form: str | None = None  # power, interval, counter, or energy when it may be either
    direction: int = 0  # 1 is import, -1 export, 0 net
    part: str = ""  # a tariff or quadrant; parts add up
    phase: str | None = None
    meter: str = ""  # what is left of the header
    bare: str = ""  # the lone digit or letter that was taken for the phase
    flip: bool = False  # net, but with generation positive
    set_point: bool = False  # an input of pandapower, which its `scaling` still multiplies
    # "mean", "instant", "running" for the mean of an interval not yet ended, or "" if not said
    sampling: str = ""


Meaning = Role | Quantity


class _Token(NamedTuple):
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
_CORE = ("kind", "unit", "form", "angle")


@lru_cache(maxsize=4096)
def understand(header: str) -> Meaning | None:
    if len(header) > LONGEST_HEADER:
        return None
    return _role(header) or as_quantity(header)


def join_parts(parts: Sequence[str]) -> str:
    """One header from several header rows, in the order meter, quantity, lone phase."""
    parts = [part for part in parts if squeeze(part)]
    for part in reversed(parts):
        if isinstance(understand(part), Role) and not is_description(part):
            return part
    names = [part for part in parts if not is_description(part)]
    lone = [part for part in parts if fold(part) in ("1", "2", "3", "a", "b", "c")]
    names = names or [part for part in parts if part.isdigit()][:1]
    for name in names:
        parts.remove(name)
    return " ".join(names + sorted(parts, key=lambda part: part in lone))


def is_description(text: str) -> bool:
    """Whether every word is one of ours, so that the text holds no name."""
    return all(token.tag != "name" for token in _scan(_CAMEL.sub(_SPLIT, text)))


def said_in(text: str) -> dict[str, list[str]]:
    """The words of any text by their tag in `vocabulary.WORDS`. Unknown ones are a "name"."""
    return _by_tag(_scan(_CAMEL.sub(_SPLIT, text[:LONGEST_HEADER])))


def leaves_factor_open(label: str) -> bool:
    """Whether a number of this name may be a bare factor: it has no unit, and labels nothing."""
    spaced = fold(_CAMEL.sub(" ", label))
    return not (
        isinstance(understand(label), Role)
        or said_in(label).keys() & {"unit", "other", "extreme", "part"}
        or words.LABEL_WORDS.search(spaced)
        or re.search(r"[(\[][^\W\d_]{1,3}[)\]]|[%°]", spaced)
    )


def _role(header: str) -> Role | None:
    plain = squeeze(re.sub(r"[(\[].*[)\]]", "", header))
    for rank, (name, pattern) in enumerate(words.ROLES):
        if re.fullmatch(pattern, plain) and not (
            name in ("value", "meter") and plain != squeeze(header) and as_quantity(header)
        ):
            is_extreme = name == "value" and "extreme" in said_in(header)
            return Role("extreme") if is_extreme else Role(name, rank)
    found = _TIME.findall(plain)
    if plain in ("t", "ts") or (any(map(any, found)) and not _TIME.sub("", plain)):
        start, end = (any(match[k] for match in found) for k in (1, 2))
        utc = re.search(r"(utc|gmt)(?! ?[+-] ?\d)", fold(header)) is not None
        return Role("time", 0, "start" if start else "end" if end else None, utc)
    return None


def as_quantity(header: str) -> Meaning | None:
    """The description may stand before the meter's name, after it, or around it."""
    text = _CAMEL.sub(_SPLIT, header)
    tokens = _scan(text)
    if whole := _interpret(tokens):
        return whole
    names = [k for k, token in enumerate(tokens) if token.tag == "name"]
    for length in range(1, len(tokens)):
        for first in range(len(tokens) - length + 1):
            last = first + length - 1
            if names and (first > names[0] or last < names[-1]):
                continue
            lead, trail = tokens[:first], tokens[last + 1 :]
            if lead and not any(token.tag in _CORE for token in lead):
                continue
            if not _starts_well(trail) or not (meaning := _interpret(lead + trail)):
                continue
            if isinstance(meaning, Role):
                return meaning
            name = text[tokens[first].start : tokens[last].end].replace(_SPLIT, "")
            return replace(meaning, meter=name + ")" * (name.count("(") > name.count(")")))
    return None


def _scan(text: str) -> list[_Token]:
    plain = fold(text).replace(_SPLIT, " ")
    tokens: list[_Token] = []
    at = 0
    while at < len(plain):
        found, end = _words_at(text, plain, at)
        tokens.extend(_Token(tag, value, at, end) for tag, value in found)
        at = end
    return tokens


def _words_at(text: str, plain: str, at: int) -> tuple[list[tuple[str, str]], int]:
    if code := CODE.match(plain, at):
        return obis_words(*map(int, code.groups())), code.end()
    if signed := _SIGNED.match(plain, at):
        kind = "p" if (signed[1] or signed[4]) in "ap" else "q"
        return [("kind", kind), ("direction", signed[2] or signed[3])], signed.end()
    chunk = _CHUNK.match(plain, at)
    word, end = (chunk[0], chunk.end()) if chunk else ("", at + 1)
    bracketed = plain[at - 1 : at] in ("(", "[") and plain[end : end + 1] in (")", "]")
    if text[at:end] == "mW":
        return [("unit", "milliwatt")], end
    # Outside brackets, a and va may be phase a, and v a mere symbol.
    if word in UNITS and (bracketed or word not in ("a", "v", "va")):
        return [("unit", word)], end
    if known := _WORDS.match(plain, at):
        tag, value, _ = words.WORDS[(known.lastindex or 1) - 1]
        if not known[0].isdigit():
            return [(tag, value)], known.end()
        return [("bare", known[0])], known.end()
    if word == "va" and re.search(r"apparent|schein|\bs[ _]", plain[:at]):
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


def _starts_well(tokens: list[_Token]) -> bool:
    """In "house 1 voltage" the digit belongs to the name; in "voltage 1" it is a phase."""
    for token in tokens:
        if token.tag in _CORE or token.tag == "bare":
            return token.tag != "bare"
    return True


def _by_tag(tokens: list[_Token]) -> dict[str, list[str]]:
    said: dict[str, list[str]] = {}
    for token in tokens:
        if token.value not in said.setdefault(token.tag, []):
            said[token.tag].append(token.value)
    return said


def _interpret(tokens: list[_Token]) -> Meaning | None:
    said = _by_tag(tokens)
    if "name" in said or not _starts_well(tokens):
        return None
    if "other" in said or "extreme" in said:
        role = Role("extreme") if "extreme" in said else Role("ignore", 1)
        return role if any(tag in said for tag in _CORE) else None
    if any(len(said.get(tag, ())) > 1 for tag in ("unit", "phase", "direction", "part")):
        return None
    unit, phase, direction, part, quadrant = (
        said[tag][0] if tag in said else None
        for tag in ("unit", "phase", "direction", "part", "quadrant")
    )
    kind = _kind(said, unit)
    bare = said.get("bare", [])
    if kind == "i" and "a" in bare and (phase or len(bare) > 1):
        bare.remove("a")  # amperes
    if kind is None or len(bare) + (phase is not None) > 1:
        return None
    if kind in ("pf", "i") and direction == "-":
        return None  # dropping the word would turn the sign
    if bare:
        phase = PHASES[bare[0]]
    elif phase is None and "total" in said:
        phase = ""
    sampling = next(filter(None, said.get("filler", ())), "")
    if kind not in ("p", "q", "s"):
        return Quantity(kind, unit, phase=phase, bare="".join(bare), sampling=sampling)
    sign = {"+": 1, "-": -1, None: 0}[direction]
    form = _form(said.get("form", []), unit)
    part = (quadrant or "") + (part or "")
    if form not in (None, "power"):
        sampling = ""  # energy gives a mean, however its register is read
    return Quantity(kind, unit, form, sign, part, phase, bare="".join(bare), sampling=sampling)


def _kind(said: dict[str, list[str]], unit: str | None) -> str | None:
    kinds, forms = said.get("kind", []), said.get("form", [])
    of_unit = UNITS[unit].kind if unit else None
    if len(kinds) > 1:
        return None
    kind = kinds[0] if kinds else None
    if "angle" in said or of_unit == "lag":
        angles = {None: "lag", "lag": "lag", "lead": "lead", "v": "angle_v", "i": "angle_i"}
        return angles.get(kind) if of_unit in (None, "lag") else None
    powered = "power" in forms or "energy" in forms
    kind = kind or of_unit or ("p" if powered or "direction" in said else None)
    if kind not in ("p", "q", "s") and powered:
        return None
    # Exports often give reactive power in "kW".
    return kind if of_unit in (None, kind) or (kind, of_unit) == ("q", "p") else None


def _form(forms: list[str], unit: str | None) -> str | None:
    if unit and not UNITS[unit].energy:
        return "power"
    for form in ("interval", "counter", "energy"):
        if form in forms and not (form == "interval" and "power" in forms and not unit):
            return form
    return "energy" if unit else "power" if forms else None
