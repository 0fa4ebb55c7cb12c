"""Readings on one time axis, as the files gave them and before any model is known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .stored import StoredGrid

GRIDS = ("p_w", "q_var", "v_volt")
PHASE_LABELS = ("", "a", "b", "c", "ab", "bc", "ca")


class Coverage(NamedTuple):
    """Masks by channel that say which kinds of reading it has at any step."""

    has_power: np.ndarray
    has_voltage: np.ndarray
    has_nonzero_power: np.ndarray
    has_positive_voltage: np.ndarray


@dataclass(frozen=True)
class Readings:
    """P, Q and voltage as [step, channel], where a channel is one phase label of one meter.

    Gaps are NaN. Consumption is positive. The label "" is a single-phase meter, or the total
    of a three-phase one. `times` rises strictly and holds only steps that have some reading.
    Where the readings are too large for memory, each grid is a `StoredGrid`.
    """

    times: pd.DatetimeIndex
    meters: tuple[str, ...]
    phases: tuple[str, ...]
    p_w: np.ndarray
    q_var: np.ndarray
    v_volt: np.ndarray
    v_per_unit: np.ndarray  # per channel: its voltage is in per unit, which needs the model
    origin: str  # the file or folder, for messages
    notes: tuple[str, ...] = ()  # what was assumed or converted while reading
    warnings: tuple[str, ...] = ()  # numbers in the file that were not used
    doubts: tuple[str, ...] = ()  # those among them that could change the powers
    # By meter whose header has an unknown word: the fault to report if the model lacks the meter.
    unknown_words: Mapping[str, str] = field(default_factory=dict)
    guessed_q: frozenset[int] = frozenset()  # channels with Q from instantaneous values but mean P
    by_index: bool = False  # a pandapower time series: "load.3" is an index, never a name
    set_points: frozenset[str] = frozenset()  # meters whose powers lack the model's `scaling`
    already_scaled: frozenset[tuple[str, str]] = frozenset()  # exceptions: (meter, "p" or "q")

    @cached_property
    def coverage(self) -> Coverage:
        """Return four masks by channel (a meter's phase) that say what it reads at any step.

        They are: any P, any voltage, any non-zero P, and any positive voltage.
        """
        if isinstance(p_w := self.p_w, StoredGrid) and isinstance(
            v_volt := self.v_volt, StoredGrid
        ):
            return Coverage(p_w.is_read, v_volt.is_read, p_w.is_nonzero, v_volt.is_positive)
        tests = np.isfinite(self.p_w), np.isfinite(self.v_volt), abs(self.p_w) > 0, self.v_volt > 0
        return Coverage(*(np.asarray(test.any(axis=0)) for test in tests))

    def only(self, channels: list[int]) -> Readings:
        """Return the readings of these channels, without loading any that are on disk."""
        grids = {name: getattr(self, name) for name in GRIDS}
        return replace(
            self,
            meters=tuple(self.meters[k] for k in channels),
            phases=tuple(self.phases[k] for k in channels),
            v_per_unit=self.v_per_unit[channels],
            unknown_words={},
            guessed_q=frozenset(new for new, k in enumerate(channels) if k in self.guessed_q),
            **{  # type: ignore[arg-type]
                name: grid.only(channels) if isinstance(grid, StoredGrid) else grid[:, channels]
                for name, grid in grids.items()
            },
        )

    def in_memory(self) -> Readings:
        """Return the readings with P, Q and voltage loaded from disk into arrays."""
        return replace(self, **{name: getattr(self, name)[:, :] for name in GRIDS})
