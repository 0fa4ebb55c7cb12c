"""When, within its interval, a voltage was taken."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..meters.bound.measurements import Measurements

SAMPLINGS = ("mean", "snapshot", "instant")
# Meters that sample at different moments agree only on what lasts for several intervals.
INSTANT_FIRST_BAND = 2


@dataclass(frozen=True)
class Timing:
    """The way in which voltages are sampled, relative to the intervals of the powers.

    The voltage at step t depends on the sum over lags of weights[lag] * power[t + lag].
    """

    sampling: str = "mean"
    weights: Mapping[int, float] = field(default_factory=lambda: {0: 1.0})

    @property
    def first_band(self) -> int:
        """Return the index of the fastest wavelet band (range of time scales) that a fit can use.

        It is 0, unless the meters sample their voltages at different instants.
        """
        return INSTANT_FIRST_BAND if self.sampling == "instant" else 0

    def aligned_power(self, data: Measurements, power: np.ndarray) -> np.ndarray:
        """Return `power` [step, column] aligned in time with the voltage readings.

        Each step gets the weighted sum of its neighbouring intervals that acts on its voltage.
        """
        if self.weights == {0: 1.0}:
            return power
        mixed = np.zeros_like(power)
        for lag, weight in self.weights.items():
            mixed += weight * power[data.shifted_or_same(lag)]
        return mixed
