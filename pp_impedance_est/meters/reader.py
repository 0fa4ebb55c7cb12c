"""Files and frames -> `Readings`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_impedance_est.meters.format import MeterFormat
from pp_impedance_est.meters.readings import Readings


def read_readings(source: Any, meter_format: MeterFormat | None = None) -> Readings:
    """Read the plain layout `time,meter,phase,p_kw,q_kvar,v_volt`."""
    is_frame = isinstance(source, pd.DataFrame)
    frame = source if is_frame else pd.read_csv(source, dtype={"meter": str, "phase": str})
    step, times = pd.factorize(pd.to_datetime(frame["time"]), sort=True)
    keys = pd.MultiIndex.from_arrays([frame["meter"].astype(str), frame["phase"].fillna("")])
    channel, channels = pd.factorize(keys)

    def spread(name: str, scale: float) -> np.ndarray:
        grid = np.full((len(times), len(channels)), np.nan)
        grid[step, channel] = frame[name].to_numpy(float) * scale
        return grid

    return Readings(
        pd.DatetimeIndex(times),
        tuple(meter for meter, _ in channels),
        tuple(phase for _, phase in channels),
        spread("p_kw", 1e3),
        spread("q_kvar", 1e3),
        spread("v_volt", 1.0),
        np.zeros(len(channels), bool),
        "the DataFrame" if is_frame else str(source),
    )
