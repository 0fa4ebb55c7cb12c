"""Gives each reading a standard deviation, from its meter's accuracy class and its rounding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .measurements import Channel, FlowChannel, Measurements

# percent; common for smart meters, and assumed unless the user gives one
USUAL_CLASS = 0.5
# A flow also holds what the model lacks, such as street lights, so it is trusted less.
FLOW_RELATIVE_STD = 0.02
SAMPLED_STEPS = 500  # enough to show what readings are rounded to


@dataclass(frozen=True, eq=False)
class Noise:
    """The standard deviations of an area's voltage, power and flow readings."""

    volt: np.ndarray  # by voltmeter, with its rounding
    rounding_volt: np.ndarray
    stated_worse: np.ndarray  # by voltmeter: whether the user gave it a wider class than the rest
    power_share: np.ndarray  # by load, relative to the reading
    flow: np.ndarray  # by P or Q of each flow, in W or var


def class_noise(data: Measurements, accuracy_class: float | Mapping[str, float]) -> Noise:
    """Return the readings' standard deviations from the meters' accuracy class and rounding.

    A class is the largest error in percent, which Vanin et al. take as three standard deviations. A
    mapping gives it by meter, with "*" for all others. The customers' powers get relative values,
    and the flows into lines or the busbar a further allowance for loads that the model lacks.
    """
    by_meter = accuracy_class if isinstance(accuracy_class, Mapping) else {"*": accuracy_class}
    by_meter = {meter.lower(): value for meter, value in by_meter.items()}
    usual = by_meter.get("*", USUAL_CLASS)

    def relative_std(channels: Sequence[Channel | FlowChannel]) -> np.ndarray:
        """Return each channel's relative standard deviation: its class in percent over 300."""
        return np.array([by_meter.get(c.meter.lower(), usual) / 300 for c in channels])

    sample = data.volts[:: len(data.volts) // SAMPLED_STEPS + 1]
    rounding_volt = _resolution_volt(sample) / np.sqrt(12)  # of a uniform error
    flow_va = np.abs(np.ascontiguousarray(np.nan_to_num(data.flow)).view(complex)).mean(axis=0)
    return Noise(
        np.hypot(relative_std(data.voltmeters) * data.nominal_volt, rounding_volt),
        rounding_volt,
        relative_std(data.voltmeters) > usual / 300,
        relative_std(data.loads),
        (np.hypot(relative_std(data.flows), FLOW_RELATIVE_STD) * (2 * flow_va + 1)).repeat(2),
    )


def _resolution_volt(volts: np.ndarray) -> np.ndarray:
    """Return, by column, the step in volts that the readings are rounded to; 0 if none shows."""
    ordered = np.sort(np.where(volts > 0, volts, np.nan), axis=0)
    rises = np.diff(ordered, axis=0)
    smallest = np.where(rises > 0, rises, np.inf).min(axis=0, initial=np.inf)
    # Unrounded values seldom repeat. The cap of 1% keeps a stuck meter from seeming coarse.
    repeated = (rises == 0).sum(axis=0) > 0.3 * np.isfinite(ordered).sum(axis=0)
    return np.where(repeated & np.isfinite(smallest), np.fmin(smallest, 0.01 * ordered[0]), 0.0)
