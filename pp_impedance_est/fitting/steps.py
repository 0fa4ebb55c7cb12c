"""Chooses the time steps that are fitted, and those that are held out."""

from __future__ import annotations

import numpy as np

from ..problem.case import Case
from ..problem.rows import row_gains

RUN_STEPS = 32  # a whole span of the time scales; five runs are out of step with the day
# The checks and the error model refit many times, so they use a sample. Three weeks of quarter
# hours still leave the slowest band some dozens of coefficients.
SAMPLE_STEPS = 2048
# The solver keeps many arrays of a window's readings, so this bounds its memory.
WINDOW_READINGS = 700_000


def sample_steps(case: Case, steps: np.ndarray, max_steps: int = SAMPLE_STEPS) -> np.ndarray:
    """Return a sample of about `max_steps` of these time steps, or all if there are no more.

    The sample is made of unbroken runs of steps, which are spaced evenly over the period.
    """
    if len(steps) <= max_steps:
        return steps
    run = case.data.ticks[steps] // (2 * RUN_STEPS if max_steps >= SAMPLE_STEPS else RUN_STEPS)
    number = np.cumsum(np.diff(run, prepend=run[0]) > 0)
    is_taken = np.zeros(number[-1] + 1, bool)
    count = max(len(is_taken) * max_steps // len(steps), 1)
    is_taken[np.linspace(0, number[-1], count).round().astype(int)] = True
    return steps[is_taken[number]]


def windows(case: Case, steps: np.ndarray) -> list[np.ndarray]:
    """Split the time steps into consecutive windows that are each small enough to solve at once."""
    longest = max(WINDOW_READINGS // max(case.layout.rows.count, 1), SAMPLE_STEPS)
    count = -(-len(steps) // longest)
    return np.array_split(steps, count) if count > 1 else [steps] * count


def held_out(case: Case, steps: np.ndarray) -> np.ndarray:
    """Return the time steps to hold out for validation: every fifth run of consecutive steps.

    A run has 32 steps, or fewer in a short period. Whole runs are taken because neighbours in time
    are too alike to test each other.
    """
    if len(steps) < 10 * RUN_STEPS:  # shorter runs, so that two or more are still held out
        run = 2 ** int(np.log2(max(len(steps) // 10, 2)))
        return steps[np.arange(len(steps)) // run % 5 == 2]
    return steps[case.data.ticks[steps] // RUN_STEPS % 5 == 2]


def most_loaded_steps(case: Case, z_ohm: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    """Return, in order of time, the `count` steps with the largest voltage drop at any meter.

    The drops are worked out from the powers and `z_ohm`, since the measured voltages carry noise.
    """
    rows = case.layout.rows
    gain = row_gains(case.layout.circuit, z_ohm, rows)[0][: rows.voltages]
    drop_volt = np.abs(case.power[steps] @ gain.T) * np.isfinite(case.data.volts[steps])
    return np.sort(steps[np.argsort(-drop_volt.max(axis=1), kind="stable")[:count]])
