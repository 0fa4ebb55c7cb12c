"""Time and peak memory of the whole `estimate` command, beside those of only loading its inputs.

The commands run one at a time, since each may use every core.
"""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import pp_impedance_est as pie

from . import layouts, streets
from .runs import Row, Settings, cached

YEAR_STEPS, TOWN_STEPS = 35_040, 480
SAMPLE_SECONDS = 0.25
# What any program must do: load the model with its native tool, and the readings with pandas.
LOADING = """import sys, pandas
model, meters = sys.argv[1:]
if model.endswith(".json"):
    import pandapower
    pandapower.from_json(model)
else:
    import opendssdirect
    opendssdirect.Text.Command(f'Redirect "{model}"')
pandas.read_parquet(meters) if meters.endswith(".parquet") else pandas.read_csv(meters)"""


class Measured(NamedTuple):
    seconds: float  # NaN if it failed, or was stopped
    megabytes: float  # the peak of the sum over all its processes


def measured(arguments: Sequence[object], cap_s: float = np.inf) -> Measured:
    """Run Python with these arguments. On Linux, pages that processes share count once."""
    began, peak_bytes = time.perf_counter(), 0
    with psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            with suppress(psutil.Error):
                usages = [one.memory_full_info() for one in (run, *run.children(recursive=True))]
                peak_bytes = max(peak_bytes, sum(getattr(use, "pss", use.rss) for use in usages))
            if time.perf_counter() - began > cap_s:
                run.kill()
            time.sleep(SAMPLE_SECONDS)
    return Measured(np.nan if run.returncode else time.perf_counter() - began, peak_bytes / 2**20)


def rows(settings: Settings, pairs: Sequence[tuple[Path, Path]], cap_s: float) -> Iterator[Row]:
    """Without feeders or pairs of the user's, the usual four; `--only` picks among those."""
    folder, steps = settings.folder, settings.steps
    usual = {
        "feeder": partial(_street, folder, "55", steps),
        "year": partial(_street, folder, "55", YEAR_STEPS),
        "substation": partial(_street, folder, "300", steps),
        "town": partial(_town, folder, min(steps, TOWN_STEPS)),
    }
    given_only = (settings.feeders or pairs) and not settings.only
    cases = [] if given_only else [usual[name] for name in settings.chosen(usual)]
    cases += [partial(_street, folder, feeder, steps) for feeder in settings.feeders]
    cases += [partial(_given, *pair) for pair in pairs]
    for number, case in enumerate(cases):
        name, model, meters = case()
        command = [
            "-m",
            "pp_impedance_est",
            "estimate",
            model,
            meters,
            "--out",
            folder / str(number),
        ]
        run, loading = measured(command, cap_s), measured(["-c", LOADING, model, meters], cap_s)
        yield {
            "Work": name,
            "Time (s)": f"{run.seconds:.1f}",
            "Memory (MB)": f"{run.megabytes:.0f}",
            "Loading alone (s)": f"{loading.seconds:.1f}",
            "Loading alone (MB)": f"{loading.megabytes:.0f}",
        }


def _street(folder: Path, feeder: str, steps: int) -> tuple[str, Path, Path]:
    true = layouts.named(feeder)
    model = streets.misrecorded(true, np.random.default_rng(0)).write(folder / "model.dss")
    meters = _meters(true.write(folder / "true.dss"), steps)
    return f"{layouts.label(feeder)}, {steps:,} steps", model, meters


def _town(folder: Path, steps: int) -> tuple[str, Path, Path]:
    import pandapower
    from pandapower.networks import lv_schutterwald

    net, true, model = lv_schutterwald(), folder / "true.json", folder / "model.json"
    pandapower.to_json(net, true)
    net.line["length_km"] *= 1.25 * np.random.default_rng(0).lognormal(0, 0.3, len(net.line))
    pandapower.to_json(net, model)
    return (
        f"lv_schutterwald, {len(net.load):,} customers, {steps} steps",
        model,
        _meters(true, steps),
    )


def _given(model: Path, meters: Path) -> tuple[str, Path, Path]:
    return f"{model.parent.name}/{model.name}, {meters.name}", model.resolve(), meters.resolve()


def _meters(true: Path, steps: int) -> Path:
    def write(path: Path) -> None:
        readings = pie.simulate(true, steps, field=True, habits=["minutes"])
        readings.round(dict.fromkeys(("p_kw", "q_kvar", "v_volt"), 4)).to_csv(path, index=False)

    return cached((true.read_text(), steps), ".csv", write)
