"""Fleets on local processes, and on a client of the user's."""

import os
import subprocess
import sys

import distributed
import pandas as pd
import pytest
from fleet_cases import PRELOAD, script, write_fleet

import pp_impedance_est as pie
from pp_impedance_est.fleet import tasks
from pp_impedance_est.work import cluster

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
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.skipif(sys.platform != "linux", reason="only there are workers forked")
def test_failures_cost_only_their_own_feeders(tmp_path):
    factors = {"killer": 1, "right": 1, "buggy": 1, "wrong": 0.5, "empty": 1, "absent": 1}
    manifest = write_fleet(tmp_path, factors)
    (tmp_path / "empty.csv").write_text("")
    (tmp_path / "absent.dss").unlink()
    (tmp_path / "events.py").write_text(PRELOAD)
    # The workers are forked, and so have what the preload has put in place.
    code = "import events, pp_impedance_est.cli as cli; events.dask_setup(); cli.main()"
    run = subprocess.run(
        [sys.executable, "-c", code, "fleet", manifest, "--out=out", "--workers=1", "--method=lle"],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, cwd=tmp_path,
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
    manifest, real = write_fleet(tmp_path, {"a": 1, "b": 1}), tasks.run_jobs

    def interrupted(client, jobs, tick):
        yield from real(client, jobs[:1], tick)
        raise KeyboardInterrupt

    monkeypatch.setattr("pp_impedance_est.fleet.run.run_jobs", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pie.estimate_fleet(manifest, tmp_path / "out", scheduler=client)
    assert list(pd.read_csv(tmp_path / "out" / "fleet.csv")["status"]) == ["done", "pending"]


def test_a_passing_error_is_retried(tmp_path, client):
    table = pie.estimate_fleet(
        write_fleet(tmp_path, {"flaky": 1}), tmp_path / "out", scheduler=client
    )
    assert (tmp_path / "flaky.mark").exists()
    assert list(table["status"]) == ["done"]
    assert sorted(os.listdir(tmp_path / "out")) == [".written.json", "flaky", "fleet.csv"]


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("run.STAGING_FOLDER", "elsewhere", "shared file system"),
        ("settings.__version__", "0", "Install 0 there"),
    ],
)
def test_an_unfit_worker_says_so(tmp_path, client, monkeypatch, name, value, words):
    monkeypatch.setattr(f"pp_impedance_est.fleet.{name}", value)
    table = pie.estimate_fleet(write_fleet(tmp_path, {"a": 1}), tmp_path / "out", scheduler=client)
    assert words in table.loc[0, "reason"]


def test_a_cluster_without_workers_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as empty:
        manifest = write_fleet(tmp_path, {"a": 1, "b": 1})
        table = pie.estimate_fleet(manifest, tmp_path / "out", scheduler=empty.scheduler_address)
    assert table["reason"].str.contains("no workers").all()
