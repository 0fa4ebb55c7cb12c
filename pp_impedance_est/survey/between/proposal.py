"""Holds the state that a hypothesis about the connections between parts edits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...network.areas import Area
from ..surveyed import Edit


@dataclass(frozen=True, eq=False)
class Connections:
    """One way of dividing a circuit into parts, and the last edit that led to it."""

    areas: tuple[Area, ...]
    edit: Edit | None = None
    moved: tuple[str, ...] = ()  # the keys of the customers that must fit into their new part

    def replacing(
        self, old: Sequence[Area], new: Sequence[Area], edit: Edit, moved: tuple[str, ...] = ()
    ) -> Connections:
        """Return a copy of this division into subnetworks, with the areas `old` replaced by `new`.

        It notes the `edit` that did so, and the keys of the customers `moved`. Returns this same
        object if an earlier edit has already replaced one of `old`.
        """
        if not all(area in self.areas for area in old):
            return self
        return Connections((*new, *(area for area in self.areas if area not in old)), edit, moved)

    def area_at(self, bus: str, section: int) -> Area | None:
        """Return the subnetwork with this supply bus and section number, or None if absent."""
        fed = (a for a in self.areas if (a.supply.bus, a.supply.section) == (bus, section))
        return next(fed, None)
