"""Tiny feeders with known faults, and a way to make things happen inside a worker."""

import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import pp_impedance_est as pie

COMMAND = [sys.executable, "-m", "pp_impedance_est"]
STEPS = 96

HEAD = """\
New Circuit.c bus1=hv basekv=11 pu=1 mvasc3=200 mvasc1=200
New Linecode.main nphases=3 r1=0.3 x1=0.08 r0=0.9 x0=0.2 c1=0 c0=0 units=km
"""
TAIL = "Set VoltageBases=[11 0.4]\nCalcVoltageBases\n"


def area(tag, bus, factor):
    rows = [
        f"New Transformer.{tag} buses=[{bus} {tag}0] conns=[delta wye] kvs=[11 0.4] "
        "kvas=[400 400] xhl=4 %loadloss=1"
    ]
    for k in range(1, 7):
        rows += [
            f"New Line.{tag}{k} bus1={tag}{k - 1} bus2={tag}{k} linecode=main "
            f"length={60 * factor} units=m",
            f"New Load.{tag}{k} bus1={tag}{k}.{k % 3 + 1} phases=1 kv=0.23 kw=6 pf=0.95",
        ]
    return "\n".join(rows) + "\n"


def script(factor=1.0, large=False):
    """`factor` is on the low-voltage lengths. A large net has three areas below a fourth."""
    if not large:
        return HEAD + area("a", "hv", factor) + TAIL
    trunk = "".join(
        f"New Line.to_{tag} bus1={start} bus2=mv_{tag} linecode=main length=4 units=km\n"
        + area(tag, f"mv_{tag}", factor)
        for start, tag in (("hv", "a"), ("mv_a", "b"), ("mv_b", "c"))
    )
    works = "New Load.works bus1=mv_c phases=3 kv=11 kw=900 pf=0.95\n"
    return HEAD + trunk + works + TAIL


@cache
def _readings(large):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "true.dss").write_text(script(large=large))
        return pie.simulate(Path(folder) / "true.dss", STEPS).to_csv(index=False)


def write_fleet(folder, factors, large=()):
    """The manifest of feeders whose recorded lengths are off by these factors, by name."""
    rows = ["name,network,meters"]
    for name, factor in factors.items():
        (folder / f"{name}.dss").write_text(script(factor, name in large))
        (folder / f"{name}.csv").write_text(_readings(name in large))
        rows.append(f"{name},{name}.dss,{name}.csv")
    (folder / "manifest.csv").write_text("\n".join(rows) + "\n")
    return folder / "manifest.csv"


# Run by each worker as it starts. A feeder's name says what befalls it.
PRELOAD = """\
import os
import time
from pathlib import Path

import threadpoolctl

from pp_impedance_est.fleet import tasks
from pp_impedance_est.survey.parts.estimator import PartEstimator

surveyed, estimated = tasks.read_survey, PartEstimator.estimate_case


def eventful(network, *others):
    mark = network.with_suffix(".mark")
    assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"} == {1}
    if network.stem == "killer":
        os._exit(1)
    if network.stem == "buggy":
        raise ZeroDivisionError("by design")
    if network.stem == "flaky" and not mark.exists():
        mark.touch()
        raise OSError("stale file handle")
    if network.stem == "held" and not mark.exists():
        mark.with_suffix(".part").write_text(str(os.getpid()))
        mark.with_suffix(".part").rename(mark)
        time.sleep(600)
    return surveyed(network, *others)


def side_by_side(estimator, case):
    network = Path(estimator.readings.origin)
    if network.stem == "wide":  # no area ends until two workers have one
        network.with_suffix(f".{os.getpid()}.pid").touch()
        deadline = time.monotonic() + 120
        while len(list(network.parent.glob("*.pid"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)
    return estimated(estimator, case)


def dask_setup(worker=None):
    tasks.read_survey, PartEstimator.estimate_case = eventful, side_by_side
"""


def wait_until(condition):
    deadline = time.monotonic() + 180  # only against hanging
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
