"""Readings on one time axis, as the files gave them and before any model is known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

PHASE_LABELS = ("", "a", "b", "c", "ab", "bc", "ca")


@dataclass(frozen=True)
class Readings:
    """A row per time step and a column per channel, which is one phase label of one meter.

    Gaps are NaN. Consumption is positive. The label "" is a single-phase meter, or the total
    of a three-phase one. `times` rises strictly and holds only steps that have some reading.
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
    # By meter: the fault to report if it is not in the model, and the word is then to blame.
    unknown_words: Mapping[str, str] = field(default_factory=dict)
    guessed_q: frozenset[int] = frozenset()  # channels whose Q rests on instants, though P does not
    by_index: bool = False  # a pandapower time series: "load.3" is an index, never a name
    set_points: frozenset[str] = frozenset()  # meters whose powers lack the model's `scaling`
    already_scaled: frozenset[tuple[str, str]] = frozenset()  # but for these: (meter, "p" or "q")
