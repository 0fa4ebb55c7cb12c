"""Whether the stated error holds where feeders, cable kinds and meter habits are mixed at random.

All connections are right, so every edit of the network is false.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import pp_impedance_est as pie

from . import scoring, streets
from .runs import Row, Settings, figure, groups, percent, pooled, simulated

SEEDS = 120
CUSTOMERS = (4, 8, 14, 30, 55)
HARM_VOLT = 0.1  # the last digit of most meters
# One of each group is drawn; "" is the sound case.
HABIT_GROUPS = (
    ("minutes", "minutes", "snapshot", "instant"),
    ("", "", "", "no-q", "filled-q"),
    ("", "totals"),
    ("", "", "", "few-voltages", "hidden-loads"),
)


def rows(settings: Settings) -> Iterator[Row]:
    table = pooled(run, [{"seed": seed} for seed in settings.seed_range(SEEDS)], settings)
    for name, runs in groups(table, "cables", "size", "record"):
        wrong = runs[runs.record == "wrong record"]
        yield {
            "Feeders": name,
            "Runs": len(runs),
            "Failed": runs.failed.sum(),
            "R covered (%)": figure(100 * runs.r_covered.mean(), 1),
            "Stated error holds (%)": percent(runs.true_volt <= runs.stated_volt),
            "Stated over true": figure((wrong.stated_volt / wrong.true_volt).median(), 1),
            "False alarms (%)": percent(runs.alarms != ""),
            "Harmed (%)": percent(runs.true_volt > runs.before_volt + HARM_VOLT),
            "Before (V)": figure(runs.before_volt.median(), 2),
            "After (V)": figure(runs.true_volt.median(), 2),
        }


def run(folder: Path, steps: int, seed: int, customers: Sequence[int] = CUSTOMERS) -> list[Row]:
    """Estimate one random feeder from readings with random habits, and return its figures."""
    rng = np.random.default_rng([seed, 18])
    habits = sorted({"real-errors", *(str(rng.choice(group)) for group in HABIT_GROUPS)} - {""})
    true = replace(streets.street(int(rng.choice(customers)), seed), four_core=rng.random() < 0.4)
    if rng.random() < 0.5:
        true = streets.with_three_phase_houses(true)
    is_right = rng.random() < 0.3
    recorded = true if is_right else replace(streets.misrecorded(true, rng), four_core=False)
    readings = simulated(true, steps, seed=seed, habits=habits, head_meters=rng.random() < 0.3)
    if rng.random() < 0.2:  # a fifth of the customers has no meter
        names = [house.name for house in true.houses]
        readings = readings[~readings.meter.isin(rng.choice(names, len(names) // 5, replace=False))]
    model = recorded.write(folder / "model.dss")
    truth = true.write(folder / "truth.dss")
    result = pie.estimate(model, readings, truth=truth)

    paths, instant = result.customers, "instant" in habits
    error_ohm = (paths.r_ohm - paths.r_true_ohm).abs()
    stated_volt = result.summary["model_error_volt"]
    row = {
        "habits": " ".join(habits),
        "cables": "four-core cables" if true.four_core else "equal phases",
        "size": "up to 14 customers" if len(true.houses) <= 14 else "30 and 55 customers",
        "record": "right record" if is_right else "wrong record",
        "verdict": result.verdict,
        "r_covered": (error_ohm <= 2 * paths.r_std_ohm + 1e-5 * paths.r_true_ohm).mean(),
        "stated_volt": np.inf if stated_volt is None else stated_volt,
        "before_volt": scoring.voltage_error_volt(None, model, true, instant),
        "true_volt": scoring.voltage_error_volt(result, model, true, instant),
        "alarms": scoring.alarms_of(result),
    }
    return [row]
