"""Which steps are fitted and which are held out."""

from __future__ import annotations

import numpy as np

from ..problem.problem import row_gains
from ..problem.study import Study

RUN_STEPS = 41  # out of step with the day, so that every hour gets its turn
WINDOW_STEPS = 4000  # that are solved at once


def thinned(steps: np.ndarray, most: int) -> np.ndarray:
    """At most so many steps, in runs spread evenly over the period."""
    if len(steps) <= most:
        return steps
    run = min(RUN_STEPS, max(most // 5, 1))
    starts = np.linspace(0, len(steps) - run, most // run).astype(int)
    return steps[np.unique(starts[:, None] + np.arange(run))]


def windows(steps: np.ndarray) -> list[np.ndarray]:
    """The steps dealt out in runs, so that each window spans the whole period."""
    count = -(-len(steps) // WINDOW_STEPS)
    turn = np.arange(len(steps)) // (2 * RUN_STEPS) % max(count, 1)
    return [steps[turn == k] for k in range(count)]


def held_out(steps: np.ndarray) -> np.ndarray:
    """Every fifth run of steps. Neighbours in time are too alike to test each other."""
    run = int(np.clip(len(steps) // 25, 1, RUN_STEPS))
    return steps[np.arange(len(steps)) // run % 5 == 2]


def most_informative(study: Study, steps: np.ndarray, count: int) -> np.ndarray:
    """The steps with the largest voltage drops, as the powers imply: the volts carry noise."""
    rows = study.rows(steps[:1])
    gain = row_gains(study.layout.circuit, study.z_ohm, rows)[0][: len(rows.port)]
    drop_volt = np.abs(study.power[steps] @ gain.T) * np.isfinite(study.data.volts[steps])
    return np.sort(steps[np.argsort(-drop_volt.max(axis=1), kind="stable")[:count]])
