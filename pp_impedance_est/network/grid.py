"""A reduced area: the buses and segments that its meters can tell apart."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .neutrals import border_change, bordered, four_wire_ohm
from .tables import Line, Supply

# Up to this size, a dense product takes less time than the overhead of a sparse one.
DENSE_ENTRIES = 10_000


@dataclass(frozen=True, eq=False)
class Segment:
    """Lines in series with no customer between them, so that readings see only their sum.

    `z_ohm` is the impedance of the `free_lines`, which may be corrected; `z_fixed_ohm` is the rest.
    """

    from_bus: int  # -1 for the source
    to_bus: int
    phases: tuple[int, ...]
    lines: tuple[Line, ...]
    free_lines: tuple[Line, ...]
    z_ohm: np.ndarray
    z_fixed_ohm: np.ndarray
    is_service: bool = False

    def border_ohm(self, lines: tuple[Line, ...]) -> np.ndarray | None:
        """Return the summed fourth row [4] of these lines' impedances, for the earth return.

        Phases that the segment lacks are zero. Return None if none of the lines has a neutral.
        """
        borders = [line.z_border_ohm for line in lines if line.z_border_ohm is not None]
        return sum(borders) * np.isin(range(4), (*self.phases, 3)) if borders else None


@dataclass(frozen=True, eq=False)
class Grid:
    """A reduced area. Bus 0 is the busbar, and segment 0 the supply's impedance in front of it.

    Segment k feeds bus k, and its parent bus comes before it; further segments close loops. The
    very last ones are the further supplies, each from the same source to a separate busbar.
    """

    supply: Supply
    buses: tuple[str, ...]
    segments: tuple[Segment, ...]
    shunt_siemens: np.ndarray  # [bus, conductor, conductor]
    further_supplies: tuple[Supply, ...] = ()

    @cached_property
    def bus_index(self) -> dict[str, int]:
        """Return each bus's position in `buses`, by its key."""
        return {bus: k for k, bus in enumerate(self.buses)}

    @property
    def radial(self) -> bool:
        """Return whether the grid is a tree: no loops and only one supply."""
        return len(self.segments) == len(self.buses)

    @property
    def conductors(self) -> int:
        """Return the width of the matrices: 3, or 4 if the neutral is earthed at several points."""
        return self.shunt_siemens.shape[-1]

    @cached_property
    def supplies(self) -> dict[int, Supply]:
        """Return each supply by the index of the segment that holds its impedance."""
        first = len(self.segments) - len(self.further_supplies)
        return {0: self.supply} | dict(enumerate(self.further_supplies, start=first))

    @cached_property
    def z_ohm(self) -> np.ndarray:
        """Return the segments' uncorrected impedances [segment, 3, 3], fixed lines included."""
        return np.array([segment.z_ohm + segment.z_fixed_ohm for segment in self.segments])

    @cached_property
    def user_model_ohm(self) -> np.ndarray:
        """Return the segments' impedances [segment, 3, 3] as the user's model has them.

        They are `z_ohm`, except where a line was inferred from the readings. That segment is scaled
        down to the impedance of the model's placeholder, or to almost zero if the model has none.
        """
        share = np.ones(len(self.segments))
        for k, segment in enumerate(self.segments):
            if any(line.drawn for line in segment.lines):
                sizes_ohm = [abs(line.z_ohm.trace()) / len(line.phases) for line in segment.lines]
                shares = [line.drawn.recorded_share if line.drawn else 1 for line in segment.lines]
                share[k] = max(np.average(shares, weights=sizes_ohm), 1e-9)  # never exactly zero
        return self.z_ohm * share[:, None, None]

    def whole_ohm(self, z_ohm: np.ndarray) -> np.ndarray:
        """Return the segments' 3 x 3 impedances `z_ohm`, extended by the earth return if used.

        With four conductors a fourth row and column are added (see `neutrals`). With three, `z_ohm`
        is returned as it is.
        """
        if self.conductors == 3:
            return z_ohm
        return self._recorded_whole_ohm + self.expanded(z_ohm - self.z_ohm, np.arange(len(z_ohm)))

    def expanded(self, changes_ohm: np.ndarray, segment: np.ndarray) -> np.ndarray:
        """Return impedance changes [n, 3, 3], extended by the earth return if it is used.

        `segment` gives each change's segment. With four conductors the result is [n, 4, 4], and the
        earth return's row and column follow linearly in R and X. With three, it is as given.
        """
        if self.conductors == 3:
            return changes_ohm
        has_neutral, *record = (column[segment] for column in self._free_parts)
        return bordered(changes_ohm, border_change(changes_ohm, *record) * has_neutral[:, None])

    @cached_property
    def _recorded_whole_ohm(self) -> np.ndarray:
        """Return the segments' uncorrected impedances with the earth return, [segment, 4, 4]."""
        borders = [segment.border_ohm(segment.lines) for segment in self.segments]
        for k, supply in self.supplies.items():
            borders[k] = supply.z_border_ohm
        return np.array([four_wire_ohm(*pair) for pair in zip(self.z_ohm, borders, strict=True)])

    @cached_property
    def _free_parts(self) -> tuple[np.ndarray, ...]:
        """Return four arrays by segment that describe the lines which may be corrected.

        They are: whether the segment has a neutral, the lines' summed 3 x 3 impedance, its fourth
        row [4] for the earth return, and a mask [3] of the phases.
        """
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
        """Return the index of each bus's parent in the tree; -1 for the busbar."""
        return np.array([segment.from_bus for segment in self.segments[: len(self.buses)]])

    @cached_property
    def on_path(self) -> np.ndarray:
        """Return [segment, bus]: whether the segment is on the tree's path from source to bus."""
        on_path = np.zeros((len(self.buses), len(self.segments)), dtype=bool)
        for bus, parent in enumerate(self.parent.tolist()):
            if bus:
                on_path[bus] = on_path[parent]
            on_path[bus, bus] = True
        return on_path.T

    @cached_property
    def paths(self) -> np.ndarray | sparse.csr_array:
        """Return the path matrix [segment, bus], 1 where the bus is downstream of the segment.

        A product with it sums over the buses below each segment. It is sparse for a large grid.
        """
        if self.on_path.size <= DENSE_ENTRIES:
            return self.on_path.astype(float)
        return sparse.csr_array(self.on_path, dtype=float)

    def summed_along_paths(self, values: np.ndarray) -> np.ndarray:
        """Return [bus, ...]: the sum of `values` [segment, ...] from the source to each bus."""
        count = len(self.buses)
        if self.on_path.size <= DENSE_ENTRIES and values.dtype.kind in "fc":
            parts = np.ascontiguousarray(values[:count]).reshape(count, -1).view(values.real.dtype)
            sums = self.paths[:count].T.astype(parts.dtype, copy=False) @ parts
            return sums.view(values.dtype).reshape(values[:count].shape)
        sums = np.concatenate([values[: len(self.buses)], np.zeros_like(values[:1])])
        reach = np.append(self.parent, -1)
        while reach.max() >= 0:  # each round doubles the stretch of path that is summed
            sums += sums[reach]
            reach = reach[reach]
        return sums[:-1]
