"""A reduced area: the buses and segments that its meters can tell apart."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .neutrals import border_change, bordered, four_wire_ohm
from .tables import Line, Supply

DENSE_ENTRIES = 10_000  # up to which a whole product takes less than starting a sparse one


@dataclass(frozen=True, eq=False)
class Segment:
    """Lines in series. `z_ohm` is the part that may be corrected, `z_fixed_ohm` the rest."""

    from_bus: int  # -1 for the source
    to_bus: int
    phases: tuple[int, ...]
    lines: tuple[Line, ...]
    free_lines: tuple[Line, ...]
    z_ohm: np.ndarray
    z_fixed_ohm: np.ndarray
    is_service: bool = False

    def border_ohm(self, lines: tuple[Line, ...]) -> np.ndarray | None:
        """The sum of some of its lines' borders, on its own phases; None without a neutral."""
        borders = [line.z_border_ohm for line in lines if line.z_border_ohm is not None]
        return sum(borders) * np.isin(range(4), (*self.phases, 3)) if borders else None


@dataclass(frozen=True, eq=False)
class Grid:
    """A reduced area. Bus 0 is the busbar, and segment 0 the supply's impedance in front of it.

    Segment k feeds bus k, and its parent bus comes before it; further segments close loops. The
    very last ones are the further supplies, each from the same source to its own busbar.
    """

    supply: Supply
    buses: tuple[str, ...]
    segments: tuple[Segment, ...]
    shunt_siemens: np.ndarray  # [bus, conductor, conductor]
    further_supplies: tuple[Supply, ...] = ()

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus: k for k, bus in enumerate(self.buses)}

    @property
    def radial(self) -> bool:
        return len(self.segments) == len(self.buses)

    @property
    def conductors(self) -> int:
        """3, or 4 where the neutral is earthed at several points: see the module `neutrals`."""
        return self.shunt_siemens.shape[-1]

    @cached_property
    def supplies(self) -> dict[int, Supply]:
        """Each supply, by its segment."""
        first = len(self.segments) - len(self.further_supplies)
        return {0: self.supply} | dict(enumerate(self.further_supplies, start=first))

    @cached_property
    def z_ohm(self) -> np.ndarray:
        return np.array([segment.z_ohm + segment.z_fixed_ohm for segment in self.segments])

    @cached_property
    def users_ohm(self) -> np.ndarray:
        """`z_ohm` as the user's model has it, in which a drawn line is absent or a placeholder."""
        share = np.ones(len(self.segments))
        for k, segment in enumerate(self.segments):
            if any(line.drawn for line in segment.lines):
                sizes_ohm = [abs(line.z_ohm.trace()) / len(line.phases) for line in segment.lines]
                shares = [line.drawn.recorded_share if line.drawn else 1 for line in segment.lines]
                share[k] = max(np.average(shares, weights=sizes_ohm), 1e-9)  # still a conductor
        return self.z_ohm * share[:, None, None]

    def whole_ohm(self, z_ohm: np.ndarray) -> np.ndarray:
        """[segment, conductor, conductor]: the matrices that go with these 3 x 3 ones."""
        if self.conductors == 3:
            return z_ohm
        return self._recorded_whole_ohm + self.expanded(z_ohm - self.z_ohm, np.arange(len(z_ohm)))

    def expanded(self, changes_ohm: np.ndarray, segment: np.ndarray) -> np.ndarray:
        """What changes [n, 3, 3] of some segments do to their whole matrices; real-linear."""
        if self.conductors == 3:
            return changes_ohm
        has_neutral, *record = (column[segment] for column in self._free_parts)
        return bordered(changes_ohm, border_change(changes_ohm, *record) * has_neutral[:, None])

    @cached_property
    def _recorded_whole_ohm(self) -> np.ndarray:
        borders = [segment.border_ohm(segment.lines) for segment in self.segments]
        for k, supply in self.supplies.items():
            borders[k] = supply.z_border_ohm
        return np.array([four_wire_ohm(*own) for own in zip(self.z_ohm, borders, strict=True)])

    @cached_property
    def _free_parts(self) -> tuple[np.ndarray, ...]:
        """By segment: whether it has a neutral, its free part's matrix and border, its phases."""
        rows = []
        for segment in self.segments:
            border_ohm = segment.border_ohm(segment.free_lines)
            rows.append((
                segment.border_ohm(segment.lines) is not None,
                segment.z_ohm,
                np.zeros(4, complex) if border_ohm is None else border_ohm,
                [phase in segment.phases for phase in range(3)],
            ))  # fmt: skip
        return tuple(np.array(column) for column in zip(*rows, strict=True))

    @cached_property
    def parent(self) -> np.ndarray:
        """Each bus's parent in the tree; -1 for the busbar."""
        return np.array([segment.from_bus for segment in self.segments[: len(self.buses)]])

    @cached_property
    def on_path(self) -> np.ndarray:
        """[segment, bus]: whether the segment lies on the tree's path from the source."""
        on_path = np.zeros((len(self.buses), len(self.segments)), dtype=bool)
        for bus, parent in enumerate(self.parent.tolist()):
            if bus:
                on_path[bus] = on_path[parent]
            on_path[bus, bus] = True
        return on_path.T

    @cached_property
    def paths(self) -> np.ndarray | sparse.csr_array:
        """Return `on_path` as a matrix that sums over what lies below each segment."""
        if self.on_path.size <= DENSE_ENTRIES:
            return self.on_path.astype(float)
        return sparse.csr_array(self.on_path, dtype=float)

    def summed_along_paths(self, values: np.ndarray) -> np.ndarray:
        """By bus, the sum of the segments' values on the tree's path from the source."""
        count = len(self.buses)
        if self.on_path.size <= DENSE_ENTRIES and values.dtype in (float, complex):
            parts = np.ascontiguousarray(values[:count]).reshape(count, -1).view(float)
            return (self.paths[:count].T @ parts).view(values.dtype).reshape(values[:count].shape)
        sums = np.concatenate([values[: len(self.buses)], np.zeros_like(values[:1])])
        reach = np.append(self.parent, -1)
        while reach.max() >= 0:  # each round doubles the stretch of path that is summed
            sums += sums[reach]
            reach = reach[reach]
        return sums[:-1]
