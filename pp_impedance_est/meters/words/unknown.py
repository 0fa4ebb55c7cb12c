"""Finds unknown words in the headers of a wide table that were taken for part of a meter's name."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

from .headers import Quantity
from .hints import column_option
from .vocabulary import KIND_NAMES

_GAP = re.compile(r"[ _:/-]+")
_WORDS = re.compile(r"[^\W\d_]{2,}(?:[ _'’-][^\W\d_]+)*|[^\W\d_]{2,}\d*")


def unknown_word_messages(quantities: Mapping[str, Quantity]) -> dict[str, str]:
    """Return an error message for each meter name that seems to include an unknown header word.

    `quantities` and the result are keyed by the names parsed from headers. "house3 Netzspannung" is
    suspect if "house3" also occurs alone or with another word. Nothing is raised, since only the
    grid model can tell whether it is a meter's name after all, like "house3 PV".
    """
    words_of: dict[str, set[str]] = defaultdict(set)
    for name in quantities:
        words_of[name].add("")
        for rest, word in _split_off_words(name):
            words_of[rest].add(word)
    # "house" in "house 1" and "house 2" is no such word: no other word goes with 1 or 2.
    words = {
        word for alternatives in words_of.values() if len(alternatives) > 1 for word in alternatives
    }
    faults = {}
    for name, quantity in quantities.items():
        if found := [word for _, word in _split_off_words(name) if word in words]:
            faults[name] = _unknown_word_message(max(found, key=len), quantity)
    return faults


def _split_off_words(name: str) -> Iterator[tuple[str, str]]:
    """Yield each way to take words off a name's start or end, as (the rest, the words taken)."""
    for gap in _GAP.finditer(name):
        before, after = name[: gap.start()], name[gap.end() :]
        for rest, word in ((before, after), (after, before)):
            if rest and _WORDS.fullmatch(word):
                yield rest, word


def _unknown_word_message(word: str, quantity: Quantity) -> str:
    """Return the message that a word in the headers is unknown, with the options that settle it."""
    if quantity.kind in ("p", "q") and not quantity.direction:
        remedy = (
            f"{column_option(word, 'net')} if it changes nothing, {column_option(word, 'import')}, "
            f"{column_option(word, 'export')}"
        )
    else:
        remedy = f"{column_option(word, 'mean')} if these are means of {KIND_NAMES[quantity.kind]}"
    return (
        f"the word {word!r} in the headers is not understood. Give {remedy}, or "
        f"{column_option(word, 'ignore')}. If it is part of a meter's name, map that with --names."
    )
