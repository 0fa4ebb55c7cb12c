"""Feeders per hour per core, from files to reports."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pp_impedance_est as pie

from . import streets
from .runs import Row, simulated


def rows(folder: Path, count: int, workers: int) -> Iterator[Row]:
    manifest, rng = [], np.random.default_rng(0)
    for number in range(count):
        true = streets.street(int(rng.integers(15, 91)), number)
        model = streets.misrecorded(true, rng).write(folder / f"{number}.dss")
        meters = folder / f"{number}.csv"
        simulated(true, 960, seed=number, habits=["real-errors"]).to_csv(
            meters, index=False, float_format="%.4f"
        )
        manifest.append({"name": f"feeder{number}", "network": str(model), "meters": str(meters)})
    for run in ("first", "rerun"):
        began = time.perf_counter()
        table = pie.estimate_fleet(pd.DataFrame(manifest), folder / "out", workers=workers)
        seconds = time.perf_counter() - began
        written = sum(path.stat().st_size for path in (folder / "out").rglob("*") if path.is_file())
        yield {
            "Run": run,
            "Feeders": count,
            "Improved": int((table["verdict"] == "improved").sum()),
            "Workers": workers,
            "Time (s)": f"{seconds:.1f}",
            "Feeders per hour per core": f"{3600 * count / seconds / workers:,.0f}",
            "Results (MB per feeder)": f"{written / count / 1e6:.1f}",
        }
