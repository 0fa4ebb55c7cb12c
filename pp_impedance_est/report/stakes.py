"""Rough figures for the volts that hang on a finding at peak load, to rank findings by."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..network.topology import spanning_tree
from ..tables.public import ResultTables
from .transformers import tap_effect_pu

# Stand-ins for what a result does not hold: a home's peak, and the most common voltage.
USUAL_PEAK_AMP, USUAL_VOLT = 20.0, 230.0


def peak_amp(segments: pd.DataFrame) -> pd.Series:
    """Return each segment's peak current. In a result saved without them, all count alike."""
    given = segments.get("peak_amp", pd.Series(np.nan, segments.index))
    return given.astype(float).fillna(USUAL_PEAK_AMP)


class Stakes:
    """The resistive drops in a result's lines at their peak currents, as customers feel them."""

    def __init__(self, result: ResultTables) -> None:
        self._result = result

    @cached_property
    def segment_amp(self) -> pd.Series:
        """Return the peak currents by segment number."""
        return peak_amp(self._result.segments.set_index("segment"))

    def current_amp(self, lines: pd.DataFrame) -> pd.Series:
        """Return the peak currents of rows that name a segment; an idle line has none."""
        return lines["segment"].map(self.segment_amp).astype(float).fillna(0.0)

    def referral(self, rows: pd.DataFrame) -> pd.Series:
        """Return, for rows that name an area, the customers' volts per volt in that area.

        It is 1 outside the primaries, whose drops the transformers scale down.
        """
        return rows["area"].map(self._referral).astype(float).fillna(1.0)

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
        amp = 1000 * power_kw / self.level_volt(area) * self._referral.get(area, 1.0)
        return float(amp * self._line_ohm[list(self._path(bus))].sum())

    def level_volt(self, area: str) -> float:
        """Return a primary's base voltage, or the voltage that an area's meters usually read."""
        return float(self._primary_volt.get(area, self._level_volt.get(area, USUAL_VOLT)))

    def tap_volt(self, transformer: Any) -> float:
        """Return what a transformer's change of tap does to its customers' voltage."""
        return abs(tap_effect_pu(transformer)) * self.level_volt(transformer.area)

    def impedance_volt(self, transformer: Any, stds: float) -> float:
        """Return the drop in a transformer's change of resistance, less `stds` deviations."""
        change_percent = abs(transformer.r_percent - transformer.r_before_percent)
        sure_percent = max(change_percent - stds * np.nan_to_num(transformer.r_std_percent), 0)
        phase_va = 1000 * transformer.size_before_kva / (3 if transformer.primary_phase[2:] else 1)
        ohm = sure_percent / 100 * self.level_volt(transformer.area) ** 2 / phase_va
        return float(ohm * self._busbar_amp.get(transformer.area, USUAL_PEAK_AMP))

    def primary_phase_volt(self, transformer: Any) -> float:
        """Return the largest difference between a primary's phases, at a transformer's level."""
        return self._between_phases_pu * self.level_volt(transformer.area)

    @cached_property
    def _between_phases_pu(self) -> float:
        by_bus = self._result.profile.groupby("bus")["after_pu"]
        return float(max(by_bus.max() - by_bus.min(), default=0.0))

    @cached_property
    def _level_volt(self) -> pd.Series:
        return self._result.voltages.groupby("area")["measured_volt"].median()

    @cached_property
    def _primary_volt(self) -> pd.Series:
        """Return each primary's base voltage from phase to neutral."""
        profile = self._result.profile
        is_to_neutral = profile["phase"].isin(list("abc"))
        phase_volt = profile["base_volt"] / np.where(is_to_neutral, 1, np.sqrt(3))
        return phase_volt.groupby(profile["area"]).first()

    @cached_property
    def _referral(self) -> pd.Series:
        if self._result.profile.empty:
            return pd.Series(dtype=float)
        levels_volt = self._level_volt.drop(self._primary_volt.index, errors="ignore")
        return (levels_volt.median() if len(levels_volt) else USUAL_VOLT) / self._primary_volt

    @cached_property
    def _busbar_amp(self) -> pd.Series:
        """Return, by area, the sum of the peak currents of the segments that leave its busbar."""
        buses, segments = self._result.buses, self._result.segments
        first = segments[segments["from_bus"].isin(buses["bus"][buses["is_busbar"].astype(bool)])]
        return peak_amp(first).groupby(first["area"]).sum()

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
        lines = self._result.lines
        return self._line_ohm * (self.current_amp(lines) * self.referral(lines)).to_numpy()
