"""The scheduler's local workers, and the store of their results."""

import errno
import os
import signal
from pathlib import Path

import numpy as np
import pytest

from pp_impedance_est.errors import InputError, StorageError, WorkerDied
from pp_impedance_est.work.scheduler import Scheduler
from pp_impedance_est.work.store import Store, dump


def befall(job):
    """Count the attempt in a file, and then do what the file's name says."""
    with job.open("a") as file:
        file.write("x")
    attempt = len(job.read_text())
    if job.name == "dies" or (job.name == "dies once" and attempt == 1):
        os._exit(1)
    if job.name == "refused":
        raise InputError("bad input")
    return os.getpid(), signal.getsignal(signal.SIGINT)


def test_a_death_costs_its_own_job_and_only_a_refusal_is_final(tmp_path):
    jobs = [tmp_path / name for name in ("dies", "sound", "dies once", "refused", "also sound")]
    with Scheduler(2) as scheduler:
        outcomes = dict(scheduler.run(befall, jobs))
    assert [len(job.read_text()) for job in jobs] == [2, 1, 2, 1, 1]
    assert [type(outcomes[k]) for k in range(5)] == [WorkerDied, tuple, tuple, InputError, tuple]
    assert outcomes[1][0] != os.getpid()
    assert outcomes[1][1] == signal.SIG_IGN


def where_it_runs(job):
    if job == "refused":
        raise ZeroDivisionError
    return os.getpid()


def dies_unless_in(main):
    return "done here" if os.getpid() == main else os._exit(1)


def test_a_task_runs_beside_only_on_a_worker_that_has_started():
    here = os.getpid()
    with Scheduler(2) as scheduler:
        assert scheduler.run_beside(where_it_runs, None, os.getpid) == (here, here)
        scheduler.start()
        scheduler.release()
        there, beside = scheduler.run_beside(where_it_runs, None, os.getpid)
        assert there != here == beside
        assert scheduler.run_beside(dies_unless_in, here, list) == ("done here", [])
        with pytest.raises(ZeroDivisionError):
            scheduler.run_beside(where_it_runs, "refused", list)


@pytest.mark.parametrize("workers", [0, -1, 1.5, "2"])
def test_a_count_of_workers_must_be_one(workers):
    with pytest.raises(InputError, match="Give 1 or more"):
        Scheduler(workers)


def test_a_stored_value_comes_back_whole_or_not_at_all(tmp_path):
    large = np.random.default_rng(0).normal(size=(300, 7))
    with Store(tmp_path) as store:
        path = store.folder / "value"
        dump(path, {"large": large, "turned": large.T, "small": large[0], "name": "é"})
        found = store.load(path)
        assert found["name"] == "é"
        for name, expected in (("large", large), ("turned", large.T), ("small", large[0])):
            np.testing.assert_array_equal(found[name], expected)
        (cut := store.folder / "cut").write_bytes(path.read_bytes()[:-8])
        assert store.load(cut) is store.load(store.folder / "absent") is None
    assert not list(tmp_path.iterdir())


def test_a_full_disk_is_named_and_spares_what_was_there(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(StorageError, match="the disk is full"), Store(tmp_path) as store:
        dump(store.folder / "value", 1)
        monkeypatch.setattr(Path, "replace", full)
        dump(store.folder / "value", 2)
    assert [path.name for path in store.folder.iterdir()] == ["value"]
    assert store.load(store.folder / "value") == 1


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows has no such modes")
def test_a_work_folder_that_others_can_write_to_is_refused(tmp_path):
    Store(tmp_path).folder.chmod(0o777)
    with pytest.raises(InputError, match="others can write"):
        Store(tmp_path).folder.exists()
