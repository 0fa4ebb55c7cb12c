"""Which steps are fitted and which are held out."""

from __future__ import annotations

import numpy as np

from ..problem.case import Case
from ..problem.rows import row_gains

RUN_STEPS = 32  # a whole span of the time scales; five runs are out of step with the day
SAMPLE_STEPS = 2048  # from which the checks and the error model are learnt
WINDOW_READINGS = 700_000  # that are solved at once


def thinned(case: Case, steps: np.ndarray, most: int = SAMPLE_STEPS) -> np.ndarray:
    """About so many steps, in runs spread evenly over the period."""
    if len(steps) <= most:
        return steps
    run = case.data.ticks[steps] // (2 * RUN_STEPS if most >= SAMPLE_STEPS else RUN_STEPS)
    runs = np.unique(run)
    count = max(len(runs) * most // len(steps), 1)
    return steps[np.isin(run, runs[np.linspace(0, len(runs) - 1, count).round().astype(int)])]


def windows(case: Case, steps: np.ndarray) -> list[np.ndarray]:
    """The steps in spans of time that are small enough to solve."""
    longest = max(WINDOW_READINGS // max(case.layout.rows.count, 1), SAMPLE_STEPS)
    return np.array_split(steps, -(-len(steps) // longest)) if len(steps) else []


def held_out(case: Case, steps: np.ndarray) -> np.ndarray:
    """Every fifth run of steps. Neighbours in time are too alike to test each other."""
    if len(steps) < 10 * RUN_STEPS:
        run = 2 ** int(np.log2(max(len(steps) // 10, 2)))
        return steps[np.arange(len(steps)) // run % 5 == 2]
    return steps[case.data.ticks[steps] // RUN_STEPS % 5 == 2]


def most_informative(case: Case, z_ohm: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    """The steps with the largest voltage drops, as the powers imply: the volts carry noise."""
    rows = case.layout.rows
    gain = row_gains(case.layout.circuit, z_ohm, rows)[0][: rows.voltages]
    drop_volt = np.abs(case.power[steps] @ gain.T) * np.isfinite(case.data.volts[steps])
    return np.sort(steps[np.argsort(-drop_volt.max(axis=1), kind="stable")[:count]])
