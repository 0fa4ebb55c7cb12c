"""Whether the stated intervals and `model_error_volt` hold, under each habit of real meters."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pp_impedance_est as pie
from pp_impedance_est.simulation.habits import HABITS

from . import layouts, scoring, streets
from .runs import Row, Settings, figure, groups, percent, pooled, simulated

FEEDERS = ("5", "14", "30", layouts.EUROPEAN, "300")
SEEDS = 2
CASES = (*HABITS, "no-busbar-meter", "unmetered", "dirty")
RIGHT_RECORD_EVERY = 4


def rows(settings: Settings) -> Iterator[Row]:
    jobs = [
        {
            "seed": seed,
            "feeder": feeder,
            "case": case,
            "record": "wrong" if (seed + k + CASES.index(case)) % RIGHT_RECORD_EVERY else "right",
        }
        for seed in settings.seed_range(SEEDS)
        for case in settings.chosen(CASES)
        for k, feeder in enumerate(settings.feeders or FEEDERS)
    ]
    table = pooled(run, jobs, settings)
    table = table.assign(feeder=table.feeder.map(layouts.label), record=table.record + " record")
    for name, group in groups(table, "case", "feeder", "record"):
        # A right record that is kept has no error to compare the stated one with.
        wrong = group[group.record == "wrong record"]
        yield {
            "Readings": name,
            "Runs": len(group),
            "Failed": group.failed.sum(),
            "R covered (%)": figure(100 * group.r_covered.mean(), 1),
            "R error (%)": figure(100 * group.r_error.median(), 1),
            "Stated error holds (%)": percent(group.true_volt <= group.stated_volt),
            "Stated over true": figure((wrong.stated_volt / wrong.true_volt).median(), 1),
            "False alarms (%)": percent(group.alarms != ""),
            "True error (V)": figure(group.true_volt.median(), 3),
            "Worst (V)": figure(group.true_volt.max(), 2),
        }


def run(folder: Path, steps: int, seed: int, feeder: str, case: str, record: str) -> list[Row]:
    true = layouts.named(feeder)
    if case == "totals":
        true = streets.with_three_phase_houses(true)
    if case == "import-only":
        true = streets.with_solar(true)
    case_seed = seed * len(CASES) + CASES.index(case)  # or all cases would share their luck
    rng = np.random.default_rng([case_seed, len(true.cables)])
    recorded = streets.misrecorded(true, rng) if record == "wrong" else true
    model = recorded.write(folder / "model.dss")
    result = pie.estimate(model, _readings(true, case, steps, case_seed, rng))

    customers = result.customers
    true_ohm = customers.bus.map(lambda bus: true.path_ohm(bus).real)
    error_ohm = (customers.r_ohm - true_ohm).abs()
    stated_volt = result.summary["model_error_volt"]
    row = {
        "verdict": result.verdict,
        "r_covered": (error_ohm <= 2 * customers.r_std_ohm + 1e-5 * true_ohm).mean(),
        "r_error": (error_ohm / true_ohm).median(),
        "stated_volt": np.nan if stated_volt is None else stated_volt,
        "true_volt": scoring.voltage_error_volt(result, model, true, instant=case == "instant"),
        "alarms": scoring.alarms_of(result),
    }
    return [row]


def _readings(
    true: streets.Street, case: str, steps: int, seed: int, rng: np.random.Generator
) -> pd.DataFrame:
    """All cases but `minutes` have the errors of real meters as well."""
    habits = [case] if case == "minutes" else sorted({"real-errors"} | {case} & set(HABITS))
    readings = simulated(true, steps, seed=seed, habits=habits)
    if case == "no-busbar-meter":
        return readings[~readings.meter.str.startswith("Bus.")]
    if case == "unmetered":  # a fifth of the customers
        names = [house.name for house in true.houses]
        return readings[~readings.meter.isin(rng.choice(names, len(names) // 5, replace=False))]
    if case == "dirty":  # whole volts, spikes and 3% gaps
        spikes = (rng.random(len(readings)) < 0.005) * rng.choice([-15, 15], len(readings))
        dirty = readings.assign(v_volt=(readings.v_volt + spikes).round())
        return dirty[rng.random(len(dirty)) > 0.03]
    return readings
