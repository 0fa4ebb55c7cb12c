"""What all plots share: colours, and the handling of names."""

from __future__ import annotations

from ...errors import InputError

# Blue against orange, each dark and light, stays apart under every colour blindness.
BLUE, LIGHT_BLUE, ORANGE, LIGHT_ORANGE = "#0b5cad", "#6db6e8", "#c44e00", "#f2b04c"
INK, GREY, LIGHT_GREY, GRID = "#1c2530", "#737d89", "#aab2bc", "#e6e9ed"
PURPLE, LIGHT_PURPLE = "#8a1c8c", "#e9bdea"  # for faults and edits of the topology
GREEN, LIGHT_GREEN = "#00694b", "#8fd3bb"  # for lines that the record lacks

QUANTITIES = {"r": "resistance", "x": "reactance"}


def quantity_name(part: str) -> str:
    """Return "resistance" for "r" and "reactance" for "x". Raises InputError for anything else."""
    if part not in QUANTITIES:
        raise InputError(f"part={part!r}: give 'r' for resistance or 'x' for reactance.")
    return QUANTITIES[part]


def shorten(name: object, max_letters: int = 30) -> str:
    """Return a name as a label of at most `max_letters`, with an ellipsis in its middle if cut.

    Names tend to differ at their ends. Control codes become spaces, since SVG forbids them.
    """
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    half = (max_letters - 1) // 2
    return text if len(text) <= max_letters else f"{text[:half]}…{text[-half:]}"
