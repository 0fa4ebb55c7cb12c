"""When, within its interval, a voltage was taken."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..meters.bound.measurements import Measurements

SAMPLINGS = ("mean", "snapshot", "instant")
# Meters that sample at moments of their own agree only on what lasts for several intervals.
INSTANT_FIRST_BAND = 2


@dataclass(frozen=True)
class Timing:
    """The voltage at step t answers to the sum over lags of weights[lag] * power[t + lag]."""

    sampling: str = "mean"
    weights: Mapping[int, float] = field(default_factory=lambda: {0: 1.0})

    @property
    def first_band(self) -> int:
        """The fastest band of time scales that says something about impedances."""
        return INSTANT_FIRST_BAND if self.sampling == "instant" else 0

    def felt(self, data: Measurements, power: np.ndarray) -> np.ndarray:
        if self.weights == {0: 1.0}:
            return power
        felt = np.zeros_like(power)
        for lag, weight in self.weights.items():
            felt += weight * power[data.nearest(lag)]
        return felt
