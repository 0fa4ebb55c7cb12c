"""Lists and checks the habits of real meters that `simulate` offers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ..errors import InputError

HABITS = (
    "minutes", "snapshot", "instant", "real-errors", "totals", "few-voltages", "no-q", "filled-q",
    "hidden-loads", "import-only",
)  # fmt: skip
_EXCLUSIVE = (("snapshot", "instant"), ("no-q", "filled-q"))


def checked_habits(habits: Sequence[str]) -> frozenset[str]:
    """Validate the names of meter behaviours to simulate, such as "no-q"; return them as a set.

    A single string counts as one name. Raises InputError for unknown or mutually exclusive names.
    """
    names = (
        list(habits) if isinstance(habits, Iterable) and not isinstance(habits, str) else [habits]
    )
    faults = [
        f"{name!r} is no habit. Choose from {', '.join(HABITS)}."
        for name in names
        if name not in HABITS
    ]
    faults += [
        f"The habits {one} and {other} exclude each other. Give one of them."
        for one, other in _EXCLUSIVE
        if one in names and other in names
    ]
    if faults:
        raise InputError(*faults)
    return frozenset(map(str, names))
