"""Rough figures for the volts that hang on a finding at peak load, to rank findings by."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from ..network.topology import spanning_tree
from ..tables.public import ResultTables

# Stand-ins for what a result does not hold: a home's peak, and the most common voltage.
USUAL_PEAK_AMP, USUAL_VOLT = 20.0, 230.0


def peak_amp(segments: pd.DataFrame) -> pd.Series:
    """Return each segment's peak current. In a result saved without them, all count alike."""
    given = segments.get("peak_amp", pd.Series(np.nan, segments.index))
    return given.astype(float).fillna(USUAL_PEAK_AMP)


class Stakes:
    """The resistive drops in a result's lines at their peak currents."""

    def __init__(self, result: ResultTables) -> None:
        self._result = result

    @cached_property
    def segment_amp(self) -> pd.Series:
        """Return the peak currents by segment number."""
        return peak_amp(self._result.segments.set_index("segment"))

    def current_amp(self, lines: pd.DataFrame) -> pd.Series:
        """Return the peak currents of rows that name a segment; an idle line has none."""
        return lines["segment"].map(self.segment_amp).astype(float).fillna(0.0)

    def drop_volt(self, bus: str) -> float:
        """Return the drop from the busbar to this bus."""
        return float(self._line_volt[list(self._path(bus))].sum())

    def between_volt(self, bus: str, other: str) -> float:
        """Return the sum of the drops on the way from one bus to the other."""
        return float(self._line_volt[list(self._path(bus) ^ self._path(other))].sum())

    def deepest_drop_volt(self, area: str) -> float:
        """Return the largest drop from the busbar to a customer of this area."""
        customers = self._result.customers
        return max(map(self.drop_volt, set(customers["bus"][customers["area"] == area])), default=0)

    def demand_volt(self, bus: str, area: str, power_kw: float) -> float:
        """Return the drop that this power causes at its own bus."""
        voltages = self._result.voltages
        read_volt = voltages["measured_volt"][voltages["area"] == area]
        level_volt = read_volt.median() if len(read_volt) else USUAL_VOLT
        return float(1000 * power_kw / level_volt * self._line_ohm[list(self._path(bus))].sum())

    def _path(self, bus: str) -> set[int]:
        """Return the places, in the table of lines, of those from the busbar to this bus."""
        places = set()
        while link := self._tree.get(bus):
            bus, place = link
            places.add(place)
        return places

    @cached_property
    def _tree(self) -> dict[str, tuple[str, int] | None]:
        buses, lines = self._result.buses, self._result.lines
        edges = list(zip(lines["from_bus"], lines["to_bus"], strict=True))
        return spanning_tree(buses["bus"][buses["is_busbar"].astype(bool)].tolist(), edges)

    @cached_property
    def _line_ohm(self) -> np.ndarray:
        return self._result.lines["r_ohm"].astype(float).fillna(0.0).to_numpy()

    @cached_property
    def _line_volt(self) -> np.ndarray:
        return self._line_ohm * self.current_amp(self._result.lines).to_numpy()
