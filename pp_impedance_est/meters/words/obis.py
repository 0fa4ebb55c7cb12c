"""Translates the OBIS codes of electricity meters into the header words that say the same."""

from __future__ import annotations

import re

OBIS_CODE = re.compile(
    r"(?:1-\d+:|1[.-]\d+[.-](?=\d+\.\d+\.\d+\.255))?(\d\d?)\.(\d\d?)\.(\d{1,3})(?:[.*]255)?(?![\d.])"
)

Word = tuple[str, str]

_IMPORT, _EXPORT = ("direction", "+"), ("direction", "-")
# Group C for all phases together; adding 20, 40 or 60 gives L1, L2 or L3.
_QUANTITIES: dict[int, list[Word]] = {
    1: [("kind", "p"), _IMPORT],
    2: [("kind", "p"), _EXPORT],
    3: [("kind", "q"), _IMPORT],
    4: [("kind", "q"), _EXPORT],
    5: [("kind", "q"), _IMPORT, ("quadrant", "I")],
    6: [("kind", "q"), _IMPORT, ("quadrant", "II")],
    7: [("kind", "q"), _EXPORT, ("quadrant", "III")],
    8: [("kind", "q"), _EXPORT, ("quadrant", "IV")],
    9: [("kind", "s")],
    11: [("kind", "i")],
    12: [("kind", "v")],
    13: [("kind", "pf")],
    16: [("kind", "p")],
}
# Group D, as in IEC 62056-6-1. Averages come in several schemes, each with a separate period.
_SAMPLINGS = (
    {7: "instant"}
    | dict.fromkeys((4, 14, 24, 27, 28), "running")  # "current average"
    | dict.fromkeys((5, 15, 25, 49, 50), "mean")  # "last average", and of a recording interval
)
# Whether a value of group D marks a power, a counter or the energy of an interval.
_FORMS = (
    dict.fromkeys(_SAMPLINGS, "power")
    | dict.fromkeys((8, 17, 18), "counter")
    | dict.fromkeys((9, 19, 20), "energy")  # since the billing period began
    | dict.fromkeys((29, 30), "interval")
)
# Values of group D that mark a minimum or maximum.
_EXTREME_GROUPS = (1, 2, 3, 6, 11, 12, 13, 16, 21, 22, 23, 26, 51, 52, 53, 54)


def obis_words(group_c: int, group_d: int, group_e: int) -> list[Word]:
    """Return the (tag, value) header words that mean the same as the OBIS register code C.D.E.

    Group C gives the quantity and phase, D how it is processed (IEC 62056-6-1), and E the tariff. A
    minimum or maximum gives the tag "extreme", and any other code that is not read gives "other".
    """
    phase, quantity = divmod(group_c, 20)
    form = _FORMS.get(group_d)
    if group_d in _EXTREME_GROUPS and quantity in _QUANTITIES:
        return [_QUANTITIES[quantity][0], ("extreme", "")]
    if phase > 3 or quantity not in _QUANTITIES or form is None:
        return [("other", "")]
    words = list(_QUANTITIES[quantity])
    if quantity not in (11, 12, 13):  # current, voltage and power factor have no energy form
        words.append(("form", form))
    if group_d in _SAMPLINGS:
        words.append(("filler", _SAMPLINGS[group_d]))
    if phase:
        words.append(("phase", "abc"[phase - 1]))
    if group_e:  # a tariff of an energy, or a harmonic of anything else
        words.append(("other", "") if form == "power" else ("part", str(group_e)))
    return words
