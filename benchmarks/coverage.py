"""How often the stated 95% interval holds the true path resistance."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pp_impedance_est as pie

from . import feeders

STEPS = 960


def _conditions(readings: pd.DataFrame, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    head = readings.meter.str.startswith("Bus.")
    unmetered = rng.choice(readings.meter[~head].unique(), 11, replace=False)
    spikes = (rng.random(len(readings)) < 0.005) * rng.choice([-15, 15], len(readings))
    dirty = readings.assign(v_volt=(readings.v_volt + spikes).round())
    return {
        "head meter": readings,
        "no head meter": readings[~head],
        "20% unmetered": readings[~readings.meter.isin(unmetered)],
        "whole volts, spikes, 3% gaps": dirty[rng.random(len(dirty)) > 0.03],
    }


def rows(folder: Path, seeds: int) -> Iterator[feeders.Row]:
    truth = feeders.european(folder / "truth.dss", house_kw=2.5)
    results = defaultdict(list)
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        model = feeders.recorded(truth, folder / "model.dss", rng, wrong_types=True)
        for name, readings in _conditions(
            pie.simulate(truth, STEPS, seed=seed, field=True), rng
        ).items():
            result = pie.estimate(model, readings, truth=truth)
            results[name].append((result.customers, result.summary["truth"], result.verdict))
    for name, found in results.items():
        customers = pd.concat([table for table, _, _ in found])
        error_ohm = (customers.r_ohm - customers.r_true_ohm).abs()
        p99 = {
            when: np.median([own[when]["v_p99_volt"] for _, own, _ in found])
            for when in ("before", "after")
        }
        std_share = customers.r_std_ohm / customers.r_true_ohm
        yield {
            "Readings": name,
            "Covered (%)": f"{100 * (error_ohm <= 1.96 * customers.r_std_ohm).mean():.1f}",
            "R error (%)": f"{100 * (error_ohm / customers.r_true_ohm).median():.2f}",
            "Stated deviation (%)": f"{100 * std_share.median():.2f}",
            "Voltage error before (V)": f"{p99['before']:.2f}",
            "After (V)": f"{p99['after']:.3f}",
            "Verdict improved": f"{sum(verdict == 'improved' for *_, verdict in found)} of {seeds}",
        }
