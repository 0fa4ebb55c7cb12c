"""Small simulated exports, and the shell's view of a hint."""

import re
import shlex

import numpy as np
import pandas as pd

from pp_impedance_est.meters.format import MeterFormat
from pp_impedance_est.meters.reader import read_readings

STEPS = 96


def homes(solar_kw=0.0, seed=0, count=4):
    """A day of quarter-hours. Every other home has PV."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-06-14", periods=STEPS, freq="15min")
    sun = np.sin(np.pi * (np.arange(STEPS) - 24) / 48).clip(0)[:, None]
    p_kw = rng.lognormal(-0.9, 0.8, (STEPS, count)) - solar_kw * sun * (np.arange(count) % 2)
    return pd.DataFrame(
        {
            "time": times.repeat(count),
            "meter": [f"house{k}" for k in range(count)] * STEPS,
            "p_kw": p_kw.ravel().round(3),
            "v_volt": rng.normal(235, 2, p_kw.size).round(1),
        }
    )


def by_meter(frame, column="p_kw"):
    return frame.pivot(index="time", columns="meter", values=column).to_numpy()


def wide(frame):
    frame = frame.pivot(index="time", columns="meter")
    return frame.set_axis([f"{meter} {name}" for name, meter in frame], axis=1).reset_index()


def read(source, *hints, **options):
    columns = dict(hint.rsplit("=", 1) for hint in hints)
    return read_readings(source, MeterFormat(columns=columns, **options))


def hints(text):
    """What a POSIX shell makes of each --column in a message."""
    quoted = re.findall(r"--column ('[^']*'(?:\\''[^']*')*)", str(text))
    return [shlex.split(word)[0] for word in quoted]
