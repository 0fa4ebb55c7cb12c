"""The whole command's time and memory, as steps and customers grow. Needs Linux or macOS."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import pp_impedance_est as pie

from . import feeders

SIZES = {54: (350, 3504, 35040), 18: (960,), 99: (960,), 300: (960,)}
# A child's peak memory starts at its parent's, so a small process does the measuring.
MEASURE = """import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - began, peak / (2**20 if sys.platform == "darwin" else 2**10))"""


def _measured(*arguments: object) -> tuple[float, float]:
    command = [sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)]
    seconds, megabytes = subprocess.check_output(command).split()
    return float(seconds), float(megabytes)


def rows(folder: Path) -> Iterator[feeders.Row]:
    meters, out = folder / "meters.csv", folder / "out"
    for customers, sizes in SIZES.items():
        rng = np.random.default_rng(customers)
        truth = feeders.made_up(folder / "truth.dss", customers, rng)
        model = feeders.recorded(truth, folder / "model.dss", rng, wrong_types=True)
        readings = pie.simulate(truth, max(sizes), field=True)
        for steps in sizes:
            readings.head(steps * (customers + 3)).to_csv(meters, index=False, float_format="%.4f")
            seconds, megabytes = _measured(
                "-m", "pp_impedance_est", "estimate", model, meters, "--out", out
            )
            reading = (
                f"from pp_impedance_est.meters.reader import read_readings as r; r({str(meters)!r})"
            )
            yield {
                "Customers": customers,
                "Steps": steps,
                "Method": json.loads((out / "summary.json").read_text())["method"],
                "Time (s)": f"{seconds:.1f}",
                "Peak memory (MB)": f"{megabytes:.0f}",
                "Reading the file alone (MB)": f"{_measured('-c', reading)[1]:.0f}",
            }
