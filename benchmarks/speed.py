"""The whole `estimate` command, as released and as it is today. Needs git, and Linux or macOS.

The commands run one at a time, since each may use every core. The readings are plain means, which
both versions understand.
"""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import pp_impedance_est as pie

from . import layouts, streets
from .runs import Row, Settings, cached

RELEASED = "027336d"
ROOT = Path(__file__).parents[1]
YEAR_STEPS, TOWN_STEPS = 35_040, 480
# A child's peak memory starts at its parent's, so a small process does the measuring.
MEASURE = """import resource, subprocess, sys, time
began = time.perf_counter()
try:
    code = subprocess.run(sys.argv[2:], stdout=subprocess.DEVNULL, timeout=float(sys.argv[1]))
    ending = "failed" if code.returncode else "done"
except subprocess.TimeoutExpired:
    ending = "stopped"
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(ending, time.perf_counter() - began, peak / (2**20 if sys.platform == "darwin" else 2**10))"""


class Measured(NamedTuple):
    ending: str  # done, stopped or failed
    seconds: float
    megabytes: float  # of the largest process
    verdict: str

    def cells(self, version: str) -> Row:
        over = "> " * (self.ending == "stopped")
        return {
            f"{version} (s)": "failed" if self.ending == "failed" else f"{over}{self.seconds:.1f}",
            f"{version} (MB)": f"{over}{self.megabytes:.0f}",
        }


def rows(settings: Settings, pairs: Sequence[tuple[Path, Path]], cap_s: float) -> Iterator[Row]:
    """Without feeders or pairs of the user's, the usual four; `--only` picks among those."""
    folder, steps = settings.folder, settings.steps
    usual = {
        "feeder": partial(_street, folder, "55", steps),
        "year": partial(_street, folder, "55", YEAR_STEPS),
        "substation": partial(_street, folder, "300", steps),
        "town": partial(_town, folder, min(steps, TOWN_STEPS)),
    }
    own_only = (settings.feeders or pairs) and not settings.only
    cases = [] if own_only else [usual[name] for name in settings.chosen(usual)]
    cases += [partial(_street, folder, feeder, steps) for feeder in settings.feeders]
    cases += [partial(_given, *pair) for pair in pairs]
    released = _unpacked(RELEASED, folder / "released")
    for number, case in enumerate(cases):
        name, model, meters = case()
        old, new = (
            _measured(code, model, meters, folder / f"out{number}{code.name}", cap_s)
            for code in (released, ROOT)
        )
        comparable = new.ending == "done" and old.ending != "failed"
        ratio = f"{'> ' * (old.ending == 'stopped')}{old.seconds / new.seconds:.1f}"
        yield {
            "Work": name,
            **old.cells("Released"),
            **new.cells("Today"),
            "Speed-up": ratio if comparable else "-",
            "Verdicts": f"{old.verdict} / {new.verdict}",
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


def _unpacked(commit: str, folder: Path) -> Path:
    command = ["git", "-C", str(ROOT), "archive", commit, "pp_impedance_est"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        raise click.ClickException(f"Commit {commit} is not in {ROOT}. Use a full clone.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    # Today's code has been imported before, so the released code gets its bytecode too.
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


def _measured(code: Path, model: Path, meters: Path, out: Path, cap_s: float) -> Measured:
    command = [sys.executable, "-m", "pp_impedance_est", "estimate", model, meters, "--out", out]
    ending, seconds, megabytes = subprocess.check_output(
        [sys.executable, "-c", MEASURE, str(cap_s), *command],
        cwd=out.parent,  # `-m` would prefer a package in the working directory
        env=os.environ | {"PYTHONPATH": str(code)},
        text=True,
    ).split()
    summary = out / "summary.json"
    verdict = json.loads(summary.read_text("utf-8"))["verdict"] if ending == "done" else "-"
    return Measured(ending, float(seconds), float(megabytes), verdict)
