"""Lists the known words and units of meter exports. Patterns match text after `fold`."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """A unit of measurement: its kind of quantity, its scale, and whether it is one of energy."""

    kind: str
    scale: float  # to W, var, VA, Wh, varh, VAh, V, A or degrees
    energy: bool = False


# In lower case, m before a power is mega: these spellings are recognised before the case is folded.
MILLI_UNITS = {"mW": "milliwatt", "mWh": "milliwatthour"}
UNITS = {
    prefix + base + hours: Unit(kind, scale, bool(hours))
    for base, kind in (("w", "p"), ("var", "q"), ("va", "s"))
    for prefix, scale in (("", 1.0), ("k", 1e3), ("m", 1e6))
    for hours in ("", "h")
} | {
    "milliwatt": Unit("p", 1e-3),
    "milliwatthour": Unit("p", 1e-3, True),
    "v": Unit("v", 1.0),
    "kv": Unit("v", 1e3),
    "mv": Unit("v", 1e-3),
    "pu": Unit("v", 1.0),
    "a": Unit("i", 1.0),
    "ka": Unit("i", 1e3),
    "ma": Unit("i", 1e-3),
    "deg": Unit("lag", 1.0),
    "rad": Unit("lag", 57.29577951308232),
}

KIND_NAMES = {
    "p": "active power",
    "q": "reactive power",
    "s": "apparent power",
    "v": "voltage",
    "i": "current",
    "pf": "power factor",
    "pf_export": "power factor",
    "pf_leading": "power factor",
    "lag": "angle",
    "lead": "angle",
    "angle_v": "voltage angle",
    "angle_i": "current angle",
}

_EXTREMES = (
    "(?:min|max|maks)(?:[iy]m(?:u[mn]|a+l[a-z]*|[ao]s?))?|maks|massima|lowest|highest"
    "|(?:hoe?chst|tiefst|niedrigst|hoogst|laagst)(?:e[rs]?|wert)?(?![^\\W_])"
    "|(?:hoe?chst|tiefst|minimal|maximal)(?=spannung|leistung)"
)
# A wider match for minima and maxima, for cells that cannot be a meter's name.
EXTREME_LABEL = re.compile(rf"{_EXTREMES}|massim[oi]|мин\w*|макс\w*|最[大小]\w?")
# Most languages take their word for a multiplier from Latin.
FACTOR_WORDS = re.compile(
    r"m[ou]lt(ip|\b)|fa[ckt]?t(o|eu)r(e?s?|en)(?![^\W_])|"
    r"[ck]onstant|costante|[ck]oef|s[ck]al(e\b|er|ing|ier)"
    r"|(?<![^\W_])(ct|vt|ratio|rapport|rapporto)(?![^\W_])|[cvp]tratio|wandler"
)
# Words that mark a number as an identifier or a count, and so as no multiplier.
_LABELS = "id|no|nr|num|number|nummer|numero|code|zip|plz|postcode|year|month|week|page|version"
LABEL_WORDS = re.compile(rf"(?<![^\W_])({_LABELS}|feeder|substation|rows?|meters)(?![^\W_])")

# (tag, value, pattern). The first match wins, so phrases stand before their words; a space in
# a pattern stands for any separator or none.
WORDS = (
    ("name", "", r"(?:load|bus|line|transformer|generator|pvsystem|storage|sgen)\.[a-z0-9]+"),
    ("kind", "pf_export", "pf export"),
    ("kind", "pf_leading", "pf leading"),
    ("kind", "pf", "power factor|cos (?:phi|φ)|pf|leistungsfaktor|facteur de puissance"),
    ("direction", "+", "lagging|lag(?=.*var)|from (?:the )?grid"),
    ("direction", "-", "leading|lead(?=.*var)|to (?:the )?grid|out"),
    ("kind", "lag", "lag"),
    ("kind", "lead", "lead"),
    ("angle", "", "phase angle|angle|phi|φ|theta|phasenwinkel|winkel"),
    ("phase", "ab", "l1 l?2|ab|a b|12"),
    ("phase", "bc", "l2 l?3|bc|b c|23"),
    ("phase", "ca", "l3 l?1|l1 l?3|ca|c a|31"),
    ("phase", "ll", "line (?:to )?line|phase (?:to )?phase|l l"),
    ("total", "", "total|tot|sum|totaal|gesamt|summe|(?:3|three) (?:phase|ph)|all phases"),
    ("filler", "", "(?:line|phase) (?:to )?neutral|l n|current(?= (?:active|reactive|power))"),
    ("phase", "a", "(?:phase|ph|fase) (?:l?1|a|r)(?: n)?|(?:l|line )1(?: n)?|a n|1n"),
    ("phase", "b", "(?:phase|ph|fase) (?:l?2|b|s)(?: n)?|(?:l|line )2(?: n)?|b n|2n"),
    ("phase", "c", "(?:phase|ph|fase) (?:l?3|c|t)(?: n)?|(?:l|line )3(?: n)?|c n|3n"),
    ("part", "1", "(?:tariff?|tarief|rate|t) 1|ht|day|dag"),
    ("part", "2", "(?:tariff?|tarief|rate|t) 2|nt|night|nacht"),
    ("part", "3", "(?:tariff?|tarief|rate|t) 3"),
    ("unit", "pu", "p u|per unit"),
    ("unit", "w", "watts?"),
    ("unit", "kw", "kilowatts?"),
    ("unit", "v", "volts?"),
    ("unit", "a", "amps?|amperes?"),
    ("unit", "deg", "degrees?|°|grad"),
    ("kind", "q", "reactive|reactiva|reactief|reattiva|blind(?=leistung|energie|arbeit)|q"),
    ("kind", "p", "active|activa|actief|attiva|real|wirk(?=leistung|energie|arbeit)|p"),
    ("kind", "s", "apparente?|schein(?=leistung)|s"),
    ("kind", "v", "voltages?|spannung|spanning|tensione?|tensao|voltaje|vm|[uv]rms|u|v"),
    ("kind", "i", "currents?|strom|stroom|courant|corriente|corrente|irms|i"),
    ("form", "power", "power|demand|leistung|vermogen|puissance|potencia|potenza"),
    ("form", "energy", "energy|energie|energia|arbeit"),
    ("form", "counter", "cumulative|cum|counter|accumulated|index|za?e?hlerstand|meterstand"),
    ("form", "interval", "(?:per )?interval|delta|(?:per )?(?:half hour|hh)"),
    ("direction", "+", r"import(?:ed)?|imp|consum(?:ption|ed)|usage|forward|inductive|\+|plus"),
    ("direction", "+", "bezug|verbrauch|afname|verbruik|consommation|soutirage|consumo"),
    ("direction", "+", "delivered"),
    ("direction", "-", "export(?:ed)?|exp|generat(?:ion|ed)|produc(?:tion|ed)|reverse|minus"),
    ("direction", "-", "feed in|inject(?:ion|ie|ed)|einspeisung|teruglevering|capacitive"),
    ("direction", "-", "received|returned"),
    ("extreme", "", _EXTREMES),
    ("other", "", "peak|std|thd|harmonics?|unbalance|flicker|neutral"),
    ("other", "", "status|quality|flags?|valid|nominal|rated|limit|cost|price|frequency|hz"),
    ("filler", "mean", "avg|average|mean|mittelwert|gemiddelde?|moyenne"),
    ("filler", "instant", "inst|instant(?:aneous|ane[eao]?)?|istantane[ao]|snapshot"),
    ("filler", "instant", "moment(?:ary|aa?n(?:e[rs]?|wert)?)"),
    ("filler", "", r"\d+ min(?:utes?)?|rms"),
    ("filler", "", "magnitude|mag|value|(?:meter )?readings?|register|measured|net|in|of|phase"),
    ("filler", "", "grid|supply|mains|electricity|electric|ac|%"),
)

# Whole headers, with separators taken out. Of two columns for one role the earlier line wins.
ROLES = (
    ("ignore", "ignore"),
    ("meter", "meter|(?:smart)?meter(?:id|no|nr|number|name|serial(?:no|number)?|code)"),
    ("meter", "zae?hler(?:nummer|nr|id)?|meternummer|compteur|contador|serial(?:no|number)?"),
    ("meter", "ean(?:code)?|mpan|mprn|nmi|pod|prm|cups|meter(?:ing)?point(?:id)?|zae?hlpunkt"),
    ("meter", "(?:device|load|element|asset|lcl|sm)(?:id|name)?"),
    ("meter", "(?:customer|consumer|user|household|house|site|connection)(?:id|no|number|name)?"),
    ("meter", "name"),
    ("meter", "id"),
    ("phase", "phases?|ph|fase|phase(?:id|name|no|number|label)|leiter"),
    ("direction", "(?:flow|energy)?direction|richtung|energierichtung|richting"),
    ("multiplier", "(?:meter|kwh|billing|energy|power)?multiplier|scalefactor|wandlerfaktor"),
    ("ct_ratio", "ct(?:ratio|multiplier|factor)"),
    ("vt_ratio", "[vp]t(?:ratio|multiplier|factor)"),
    ("scaler", "scaler"),
    ("register", "obis(?:code|kennzahl)?|register(?:id|name|code|type)?"),
    ("register", "quantity|variable|parameter|measurand|metric|signal|measure(?:ment)?(?:type)?"),
    ("register", "channel(?:id|name)?|kanal|read(?:ing)?type|type|tag"),
    ("value", "values?|val|read(?:ing)?(?:value)?|(?:mess)?wert|waarde|valeur|valor|volume"),
    ("unit", "units?|uom|unitofmeasure|einheit|eenheid|unite|unidad"),
)

TIME_WORDS = (
    "timestamp|datetime|time|stamp|date|datum|zeitstempel|zeitpunkt|uhrzeit|zeit|tijdstip|tijd"
    "|horodatage|horodate|heure|fecha|hora|tstp|step|epoch|unix|utc|gmt"
)
START_WORDS = "starting|start|beginning|beginn|begin|from|von|van|debut"
END_WORDS = "ending|ende|end|until|to|bis|tot|fin"
TIME_FILLERS = "interval|period|reading|read|measurement|meter|local|of|and|at|iso|ms|s|cet"

PHASES = {
    spelling: label
    for label, spellings in {
        "": "- total tot sum all abc 123 l123 l1l2l3 3p 3ph three single 1p 1ph na nan none null",
        "a": "a 1 l1 r an 1n l1n red",
        "b": "b 2 l2 s bn 2n l2n y yellow",
        "c": "c 3 l3 t cn 3n l3n blue",
        "ab": "ab ba 12 21 l12 l1l2 l2l1 rs ry",
        "bc": "bc cb 23 32 l23 l2l3 l3l2 st yb",
        "ca": "ca ac 31 13 l31 l13 l3l1 l1l3 tr br",
    }.items()
    for spelling in spellings.split()
} | {"": ""}

SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totaal|totale|sum|summe|gesamt|average|mean|min|max|count)\b"
)

_PADDING = " \t\r\n\0\u00a0\u200b\u202f\u3000\ufeff\x1a"
_ODD_SPACE = re.compile(r" *[^\S ]\s*")  # no-break spaces, tabs and wrapped lines
_GUARDED = re.compile(r"""=?"(.*)"|'(\d+)'?""")  # ="007" or '007, which stay text in Excel


def clean(text: str) -> str:
    """Return a cell's text without padding, and with its spaces and Unicode form normalised.

    The quotes that keep a number as text in Excel, as in ="007" or '007, are removed too.
    """
    text = text.strip(_PADDING)
    if guarded := _GUARDED.fullmatch(text):
        text = (guarded[1] or guarded[2] or "").strip(_PADDING)
    return unicodedata.normalize("NFC", _ODD_SPACE.sub(" ", text))


def fold(text: str) -> str:
    """Return the text in lower case without accents, keeping each character's position."""
    if text.isascii():
        return text.lower()
    return "".join(unicodedata.normalize("NFKD", c)[0].lower()[0] for c in text).replace("−", "-")


def letters_and_digits(text: str) -> str:
    """Return only the letters and digits of the text, in lower case without accents."""
    return re.sub(r"[\W_]+", "", fold(text))


def phase_label(text: str) -> str | None:
    """Return the standard label of a phase such as "L1": a, b, c, ab, bc or ca.

    The label is "" for a total or a blank, and None if the text is no phase.
    """
    word = letters_and_digits(re.sub(r"\.0+$", "", text))
    return PHASES.get(word, PHASES.get(re.sub("phase|fase|^ph", "", word)))
