"""How far each reading may be from the truth, by its meter's class alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .measurements import Channel, FlowChannel, Measurements

USUAL_CLASS = 0.5
# A flow also holds what the model lacks, such as street lights, so it is trusted less.
FLOW_SHARE = 0.02
SAMPLED_STEPS = 500  # enough to show what readings are rounded to


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations."""

    volt: np.ndarray  # by voltmeter, with its rounding
    rounding_volt: np.ndarray
    stated_worse: np.ndarray  # by voltmeter: whether the user gave it a wider class than the rest
    power_share: np.ndarray  # by load, relative to the reading
    flow: np.ndarray  # by P or Q of each flow, in W or var


def class_noise(data: Measurements, accuracy_class: float | Mapping[str, float]) -> Noise:
    """A class is the largest error in percent, which the paper takes as three deviations."""
    by_meter = accuracy_class if isinstance(accuracy_class, Mapping) else {"*": accuracy_class}
    by_meter = {meter.lower(): value for meter, value in by_meter.items()}
    usual = by_meter.get("*", USUAL_CLASS)

    def shares(channels: Sequence[Channel | FlowChannel]) -> np.ndarray:
        return np.array([by_meter.get(c.meter.lower(), usual) / 300 for c in channels])

    sample = data.volts[:: len(data.volts) // SAMPLED_STEPS + 1]
    rounding_volt = _resolution(sample) / np.sqrt(12)
    flow_va = np.abs(np.ascontiguousarray(np.nan_to_num(data.flow)).view(complex)).mean(axis=0)
    return Noise(
        np.hypot(shares(data.voltmeters) * data.nominal_volt, rounding_volt),
        rounding_volt,
        shares(data.voltmeters) > usual / 300,
        shares(data.loads),
        (np.hypot(shares(data.flows), FLOW_SHARE) * (2 * flow_va + 1)).repeat(2),
    )


def _resolution(volts: np.ndarray) -> np.ndarray:
    """By column, the step that the readings are rounded to; 0 where they show none."""
    ordered = np.sort(np.where(volts > 0, volts, np.nan), axis=0)
    rises = np.diff(ordered, axis=0)
    smallest = np.where(rises > 0, rises, np.inf).min(axis=0, initial=np.inf)
    repeated = (rises == 0).sum(axis=0) > 0.3 * np.isfinite(ordered).sum(axis=0)
    return np.where(repeated & np.isfinite(smallest), np.fmin(smallest, 0.01 * ordered[0]), 0.0)
