"""Fleets on local processes, and on a client of the user's."""

import os
import signal
import subprocess
import sys

import distributed
import pandas as pd
import psutil
import pytest
from fleet_cases import COMMAND, PRELOAD, script, write_fleet

import pp_impedance_est as pie
from pp_impedance_est.fleet import cluster, dispatch

pytestmark = pytest.mark.filterwarnings("ignore:Failed")

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    events = tmp_path_factory.mktemp("client") / "events.py"
    events.write_text(PRELOAD)
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, preload=[str(events)], **LOOPBACK
        ) as local,
        distributed.Client(local, set_as_default=False) as own,
    ):
        yield own


def test_failures_cost_only_their_own_feeders(tmp_path):
    factors = {"killer": 1, "right": 1, "buggy": 1, "wrong": 0.5, "empty": 1, "absent": 1}
    manifest = write_fleet(tmp_path, factors)
    (tmp_path / "empty.csv").write_text("")
    (tmp_path / "absent.dss").unlink()
    (tmp_path / "events.py").write_text(PRELOAD)
    environment = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(tmp_path / "events.py")])}
    # With one worker, another feeder is sure to be waiting on it whenever it dies.
    run = subprocess.run(
        [*COMMAND, "fleet", manifest, "--out", tmp_path / "out", "--workers=1", "--method=lle"],
        env=os.environ | environment | {"OPENBLAS_NUM_THREADS": "2"},
        capture_output=True, text=True, timeout=600,
    )  # fmt: skip
    assert (run.returncode, run.stderr) == (1, "")
    assert "2 done (0 from an earlier run), 4 failed" in run.stdout
    table = pd.read_csv(tmp_path / "out" / "fleet.csv", index_col="name")
    assert table["rank"].dropna().to_dict() == {"wrong": 1, "right": 2}
    assert table.loc["wrong", "r_change_median_percent"] == pytest.approx(100, abs=15)
    assert table.loc["wrong", "correction_volt"] > 3 * table.loc["wrong", "model_error_volt"] > 0
    assert table.loc["wrong", ["neutral_faults", "services_moved"]].tolist() == [0, 0]
    reasons = {"killer": "died", "buggy": "by design", "empty": "is empty", "absent": "There is no"}
    for name, words in reasons.items():
        assert table.loc[name, "status"] == "failed"
        assert words in table.loc[name, "reason"]
    assert sorted(os.listdir(tmp_path / "out")) == [".written.json", "fleet.csv", "right", "wrong"]
    assert pie.load_result(tmp_path / "out" / "wrong").summary["options"]["method"] == "lle"


def test_a_script_without_a_main_guard_runs_once(tmp_path):
    write_fleet(tmp_path, {"a": 0.5})
    (tmp_path / "script.py").write_text(
        "import pp_impedance_est as pie\n"
        "print('started', flush=True)\n"
        "print(*pie.estimate_fleet('manifest.csv', 'out', workers=1)['status'], __file__[-9:])\n"
    )
    run = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert (run.stdout.split(), run.stderr) == (["started", "done", "script.py"], "")


def test_a_local_cluster_is_private_and_leaves_nothing_behind():
    before = dict(os.environ)
    with cluster.connected(1, None) as own:
        workers = [psutil.Process(pid) for pid in own.run(os.getpid).values()]
        assert list(own.run(signal.getsignal, signal.SIGINT).values()) == [signal.SIG_IGN]
        sockets = [s for p in (psutil.Process(), *workers) for s in p.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert not any(worker.is_running() for worker in workers)
    assert {name for name, _ in os.environ.items() ^ before.items()} <= {"__DASK_PARENT_PID"}


def test_a_rerun_does_only_what_is_needed(tmp_path, client):
    manifest, out = (
        write_fleet(tmp_path, {"same": 0.7, "changed": 1, "broken": 0.5}),
        tmp_path / "o",
    )

    def run():
        return pie.estimate_fleet(manifest, out, scheduler=client).set_index("name")

    first = run()
    assert list(first.index) == ["broken", "same", "changed"]
    assert not first["reused"].any()
    written = (out / "same" / "result.json").stat()

    (tmp_path / "changed.dss").write_text(script(0.3))
    (tmp_path / "broken.dss").write_text("Nonsense")
    with pytest.warns(UserWarning, match="Failed: broken"):
        second = run()
    assert second["reused"].to_dict() == {"changed": False, "same": True, "broken": False}
    assert list(second.index) == ["changed", "same", "broken"]
    assert second.loc["broken", ["rank", "verdict", "rms_before_volt"]].isna().all()
    assert "earlier result" in second.loc["broken", "reason"]
    assert second.loc["same"].drop("reused").equals(first.loc["same"].drop("reused"))
    assert (out / "same" / "result.json").stat().st_mtime_ns == written.st_mtime_ns

    (tmp_path / "broken.dss").write_text(script(0.5))
    assert run()["reused"].all()
    assert client.status == "running"


def test_an_interrupted_run_keeps_its_rows(tmp_path, client, monkeypatch):
    manifest, real = write_fleet(tmp_path, {"a": 1, "b": 1}), dispatch.dispatched

    def interrupted(client, jobs, tick):
        yield from real(client, jobs[:1], tick)
        raise KeyboardInterrupt

    monkeypatch.setattr("pp_impedance_est.fleet.run.dispatched", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pie.estimate_fleet(manifest, tmp_path / "out", scheduler=client)
    assert list(pd.read_csv(tmp_path / "out" / "fleet.csv")["status"]) == ["done", "pending"]


def test_a_passing_error_is_retried_and_a_failing_area_fails_its_net(tmp_path, client):
    manifest = write_fleet(tmp_path, {"flaky": 1, "diverging": 1}, large=["diverging"])
    table = pie.estimate_fleet(manifest, tmp_path / "out", scheduler=client)
    assert (tmp_path / "flaky.mark").exists()
    assert list(table["status"]) == ["done", "failed"]
    assert table.loc[1, "reason"] == "It diverged."
    assert sorted(os.listdir(tmp_path / "out")) == [".written.json", "flaky", "fleet.csv"]


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("run.WORKSHOP", "elsewhere", "shared file system"),
        ("settings.__version__", "0", "Install 0 there"),
    ],
)
def test_an_unfit_worker_says_so(tmp_path, client, monkeypatch, name, value, words):
    monkeypatch.setattr(f"pp_impedance_est.fleet.{name}", value)
    table = pie.estimate_fleet(write_fleet(tmp_path, {"a": 1}), tmp_path / "out", scheduler=client)
    assert words in table.loc[0, "reason"]


def test_a_cluster_without_workers_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "PATIENCE_SECONDS", 0)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as empty:
        manifest = write_fleet(tmp_path, {"a": 1, "b": 1})
        table = pie.estimate_fleet(manifest, tmp_path / "out", scheduler=empty.scheduler_address)
    assert table["reason"].str.contains("no workers").all()
