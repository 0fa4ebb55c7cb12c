"""How far each reading may be from the truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .measurements import Channel, FlowChannel, Measurements

USUAL_CLASS = 0.5
# A flow also holds what the model lacks, such as street lights, so it is trusted less.
FLOW_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations; first from the accuracy class, then learnt from residuals."""

    class_volt: np.ndarray  # by voltmeter
    rounding_volt: np.ndarray
    volt: np.ndarray
    offset_volt: np.ndarray
    power_share: np.ndarray  # by load, relative to the reading
    flow_share: np.ndarray  # by P or Q of each flow
    level: float = 1.0  # of the usual meter's noise, relative to its class


def class_noise(data: Measurements, accuracy_class: float | Mapping[str, float]) -> Noise:
    """A class is the largest error in percent, which the paper takes as three deviations."""
    by_meter = accuracy_class if isinstance(accuracy_class, Mapping) else {"*": accuracy_class}
    by_meter = {meter.lower(): value for meter, value in by_meter.items()}

    def shares(channels: Sequence[Channel | FlowChannel]) -> np.ndarray:
        usual = by_meter.get("*", USUAL_CLASS)
        return np.array([by_meter.get(c.meter.lower(), usual) / 300 for c in channels])

    class_volt = shares(data.voltmeters) * data.nominal_volt
    rounding_volt = np.array([_resolution(volts) for volts in data.volts.T]) / np.sqrt(12)
    return Noise(
        class_volt,
        rounding_volt,
        np.hypot(class_volt, rounding_volt),
        class_volt,
        shares(data.loads),
        np.hypot(shares(data.flows), FLOW_SHARE).repeat(2),
    )


def _resolution(volts: np.ndarray) -> float:
    """The step that the readings are rounded to; 0 where they show none."""
    read = volts[volts > 0][:5000]
    levels = np.unique(read)
    if len(levels) < 2 or len(levels) > 0.7 * len(read):
        return 0.0
    return float(min(np.diff(levels).min(), 0.01 * np.median(read)))
