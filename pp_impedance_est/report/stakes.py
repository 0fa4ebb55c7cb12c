"""Estimates roughly how many volts each finding accounts for at peak load, to rank findings by."""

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
    """Return each line segment's peak current, or a home's usual 20 A where it is missing."""
    given = segments.get("peak_amp", pd.Series(np.nan, segments.index))
    return given.astype(float).fillna(USUAL_PEAK_AMP)


class Stakes:
    """A calculator of resistive voltage drops at peak current, referred to customers' voltage."""

    def __init__(self, result: ResultTables) -> None:
        """Store the result, whose tables are used to estimate each finding's effect in volts."""
        self._result = result

    @cached_property
    def segment_amp(self) -> pd.Series:
        """Return each line segment's peak current, by segment number; 20 A if unknown."""
        return peak_amp(self._result.segments.set_index("segment"))

    def current_amp(self, lines: pd.DataFrame) -> pd.Series:
        """Return the peak current of each of these lines, which is that of the segment it lies in.

        A segment is a run of lines in series. A line that is in none gets 0.
        """
        return lines["segment"].map(self.segment_amp).astype(float).fillna(0.0)

    def referral_factor(self, rows: pd.DataFrame) -> pd.Series:
        """Return, for each table row, the factor that refers its area's volts to customer voltage.

        On a medium-voltage feeder it is the customers' usual voltage over the feeder's. Elsewhere
        it is 1.
        """
        return rows["area"].map(self._referral_by_area).astype(float).fillna(1.0)

    def drop_volt(self, bus: str) -> float:
        """Return the resistive voltage drop from the busbar to `bus`, at the lines' peak currents.

        A medium-voltage drop is referred to the customers' voltage. An unknown bus gives 0.
        """
        return float(self._line_volt[list(self._path_lines(bus))].sum())

    def between_volt(self, bus: str, other: str) -> float:
        """Return the sum of the resistive drops at peak current of the lines between two buses.

        All drops count as positive, and medium-voltage ones are referred to the customers' voltage.
        """
        return float(self._line_volt[list(self._path_lines(bus) ^ self._path_lines(other))].sum())

    def deepest_drop_volt(self, area: str) -> float:
        """Return the largest resistive drop at peak current from an area's busbar to a customer.

        It is referred to the customers' voltage, and is 0 if the area has no customers.
        """
        customers = self._result.customers
        return max(map(self.drop_volt, set(customers["bus"][customers["area"] == area])), default=0)

    def demand_volt(self, bus: str, area: str, power_kw: float) -> float:
        """Return the resistive drop from the busbar to `bus` due to a load of `power_kw` there.

        A medium-voltage drop is referred to the customers' voltage.
        """
        amp = 1000 * power_kw / self.level_volt(area) * self._referral_by_area.get(area, 1.0)
        return float(amp * self._line_ohm[list(self._path_lines(bus))].sum())

    def level_volt(self, area: str) -> float:
        """Return an area's usual voltage: its median reading, or 230 V if it has none.

        A medium-voltage feeder gives its base voltage from phase to neutral instead.
        """
        return float(self._primary_volt.get(area, self._median_volt.get(area, USUAL_VOLT)))

    def tap_volt(self, transformer: Any) -> float:
        """Return by how many volts, up or down, correcting a transformer's tap moves its secondary.

        The result is never negative.
        """
        return abs(tap_effect_pu(transformer)) * self.level_volt(transformer.area)

    def impedance_volt(self, transformer: Any, stds: float) -> float:
        """Return the drop at peak current across the correction to a transformer's resistance.

        The correction's magnitude is first reduced by `stds` standard deviations, down to 0 at
        most, to count only what is sure.
        """
        change_percent = abs(transformer.r_percent - transformer.r_before_percent)
        sure_percent = max(change_percent - stds * np.nan_to_num(transformer.r_std_percent), 0)
        phase_va = 1000 * transformer.size_before_kva / (3 if transformer.primary_phase[2:] else 1)
        ohm = sure_percent / 100 * self.level_volt(transformer.area) ** 2 / phase_va
        return float(ohm * self._busbar_amp.get(transformer.area, USUAL_PEAK_AMP))

    def primary_phase_volt(self, transformer: Any) -> float:
        """Return the customers' voltage error if a transformer is recorded on the wrong phase.

        It is a rough bound: the largest per-unit difference between the phases of any
        medium-voltage bus, times this transformer's secondary voltage.
        """
        return self._between_phases_pu * self.level_volt(transformer.area)

    @cached_property
    def _between_phases_pu(self) -> float:
        """Return the largest gap between the phases' per-unit voltages at one medium-voltage bus.

        The voltages are the corrected model's at peak demand. The gap is 0 without such buses.
        """
        by_bus = self._result.profile.groupby("bus")["after_pu"]
        return float(max(by_bus.max() - by_bus.min(), default=0.0))

    @cached_property
    def _median_volt(self) -> pd.Series:
        """Return the median voltage reading of each transformer's or source's supply area."""
        return self._result.voltages.groupby("area")["measured_volt"].median()

    @cached_property
    def _primary_volt(self) -> pd.Series:
        """Return each medium-voltage feeder's base voltage from phase to neutral, by area name."""
        profile = self._result.profile
        is_to_neutral = profile["phase"].isin(list("abc"))
        phase_volt = profile["base_volt"] / np.where(is_to_neutral, 1, np.sqrt(3))
        return phase_volt.groupby(profile["area"]).first()

    @cached_property
    def _referral_by_area(self) -> pd.Series:
        """Return, by medium-voltage feeder, the factor that refers its volts to customer voltage.

        It is the median of the other areas' median readings, or 230 V without any, over the
        feeder's base voltage from phase to neutral.
        """
        if self._result.profile.empty:
            return pd.Series(dtype=float)
        levels_volt = self._median_volt.drop(self._primary_volt.index, errors="ignore")
        return (levels_volt.median() if len(levels_volt) else USUAL_VOLT) / self._primary_volt

    @cached_property
    def _busbar_amp(self) -> pd.Series:
        """Return, by area, the sum of the peak currents of the segments that leave its busbar."""
        buses, segments = self._result.buses, self._result.segments
        first = segments[segments["from_bus"].isin(buses["bus"][buses["is_busbar"].astype(bool)])]
        return peak_amp(first).groupby(first["area"]).sum()

    def _path_lines(self, bus: str) -> set[int]:
        """Return the row numbers, in the lines table, of the lines from the busbar to this bus."""
        places = set()
        while link := self._tree.get(bus):
            bus, place = link
            places.add(place)
        return places

    @cached_property
    def _tree(self) -> dict[str, tuple[str, int] | None]:
        """Return, by bus, its parent bus and the row number of the line to it; None at a busbar."""
        buses, lines = self._result.buses, self._result.lines
        edges = list(zip(lines["from_bus"], lines["to_bus"], strict=True))
        return spanning_tree(buses["bus"][buses["is_busbar"].astype(bool)].tolist(), edges)

    @cached_property
    def _line_ohm(self) -> np.ndarray:
        """Return each line's corrected resistance, with 0 where it is missing."""
        return self._result.lines["r_ohm"].astype(float).fillna(0.0).to_numpy()

    @cached_property
    def _line_volt(self) -> np.ndarray:
        """Return each line's resistive drop at peak current, referred to the customers' voltage."""
        lines = self._result.lines
        return self._line_ohm * (self.current_amp(lines) * self.referral_factor(lines)).to_numpy()
