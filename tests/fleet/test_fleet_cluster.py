"""Fleets on a scheduler and workers that are separate processes, on loopback."""

import json
import subprocess
import sys
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import distributed
import pandas as pd
import pytest
from fleet_cases import COMMAND, PRELOAD, wait_until, write_fleet

import pp_impedance_est as pie

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def started(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "events.py").write_text(PRELOAD)
    file = ["--scheduler-file", "scheduler.json"]
    worker = [*DASK, "worker", *file, *LOOPBACK, "--no-nanny", "--nthreads", "1"]
    worker += ["--preload", "events.py", "--local-directory", folder]

    def address():
        with suppress(OSError, ValueError):
            return json.loads((folder / "scheduler.json").read_text())["address"]

    with (
        started(*DASK, "scheduler", *file, *LOOPBACK, "--port", "0", cwd=folder) as scheduler,
        started(*worker, cwd=folder) as one,
        started(*worker, cwd=folder) as other,
    ):
        wait_until(address)
        with distributed.Client(address(), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=180)
        workers = {process.pid: process for process in (one, other)}
        yield SimpleNamespace(address=address(), scheduler=scheduler, workers=workers)


@contextmanager
def held_run(cluster, folder, **factors):
    """A run that has one feeder in its table, while the feeder "held" occupies a worker."""
    manifest = write_fleet(folder, {"held": 0.5, **factors})
    command = [*COMMAND, "fleet", manifest, "--out", folder / "out", "--scheduler", cluster.address]
    with started(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        wait_until(lambda: (folder / "held.mark").exists() or run.poll() is not None)
        wait_until(lambda: set(statuses(folder).values()) != {"pending"})
        assert "done" in statuses(folder).values()
        assert statuses(folder)["held"] == "pending"
        yield run


def statuses(folder):
    return pd.read_csv(folder / "out" / "fleet.csv", index_col="name")["status"].to_dict()


def test_a_worker_killed_in_mid_run_costs_nothing(cluster, tmp_path):
    with held_run(cluster, tmp_path, a=1, b=0.7) as run:
        assert not (tmp_path / "out" / "held").exists()
        cluster.workers[int((tmp_path / "held.mark").read_text())].kill()
        errors = run.communicate(timeout=600)[1]
    assert (run.returncode, errors) == (0, "")
    assert list(statuses(tmp_path).items()) == [("held", "done"), ("b", "done"), ("a", "done")]
    assert pie.load_result(tmp_path / "out" / "held").verdict == "improved"


def test_areas_on_several_workers_give_the_serial_result(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("pp_impedance_est.fleet.tasks.LARGE_BYTES", 0)
    monkeypatch.setattr("pp_impedance_est.survey.parts.parallel.MIN_PARALLEL_TERMINALS", 5)
    manifest = write_fleet(tmp_path, {"wide": 0.6}, large=["wide"])
    table = pie.estimate_fleet(manifest, tmp_path / "out", scheduler=cluster.address)
    assert table[["status", "areas"]].to_numpy().tolist() == [["done", 4]]
    assert {int(file.suffixes[0][1:]) for file in tmp_path.glob("*.pid")} == set(cluster.workers)

    inputs = tmp_path / "wide.dss", tmp_path / "wide.csv"
    pie.estimate(*inputs, workers=1).save(tmp_path / "serial")
    for file in tmp_path.glob("*.pid"):
        file.unlink()
    alone = pie.estimate(*inputs, scheduler=cluster.address, work_folder=tmp_path)
    assert len(list(tmp_path.glob("*.pid"))) == 2
    pd.testing.assert_frame_equal(alone.lines, pie.load_result(tmp_path / "serial").lines)
    folders = (tmp_path / "serial", tmp_path / "out" / "wide")
    serial, parallel = (json.loads((folder / "result.json").read_text()) for folder in folders)
    for stored in (serial, parallel):
        del stored["summary"]["solve_seconds"], stored["summary"]["total_seconds"]
    for (place, found), (same, expected) in zip(leaves(parallel), leaves(serial), strict=True):
        assert place == same
        assert found == expected or found == pytest.approx(expected, rel=1e-6, abs=1e-9), place
    assert (folders[1] / "corrected.dss").is_file()


def leaves(data, path=()):
    if isinstance(data, dict | list):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            yield from leaves(item, (*path, key))
    else:
        yield path, data
