"""One model with many substations and one table: workers, failures, resuming and large files."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pp_impedance_est as pie
from benchmarks.utility import write_utility
from pp_impedance_est.meters import large
from pp_impedance_est.meters.reader import read_readings
from pp_impedance_est.report import overview
from pp_impedance_est.survey import sweep_steps
from pp_impedance_est.survey.parts import parallel
from pp_impedance_est.survey.parts.estimator import PartEstimator
from pp_impedance_est.survey.parts.tree import PartTree
from pp_impedance_est.work.scheduler import Scheduler
from pp_impedance_est.work.store import Store

COUNT, TABLES = 6, ("lines", "customers", "areas", "meters", "headroom", "transformers")
forked = pytest.mark.skipif(sys.platform != "linux", reason="only a forked worker has the patch")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return write_utility(tmp_path_factory.mktemp("utility"), COUNT, steps=192, homes=9)[:2]


@pytest.fixture(scope="module")
def serial(inputs):
    return pie.estimate(*inputs, workers=1)


@pytest.fixture
def dealt_out(monkeypatch):
    for name, value in (("MIN_BYTES", 0), ("MIN_ROWS", 0), ("PILE_ROWS", 3000)):
        monkeypatch.setattr(large, name, value)
    monkeypatch.setattr(large, "MIN_METERS_IN_PILE", 5)


def assert_same(result, expected):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(result, name), getattr(expected, name), rtol=1e-6)


def before_each_part(monkeypatch, act):
    estimated = PartEstimator.estimate_case

    def eventful(estimator, case):
        act(case.data.area.name)
        return estimated(estimator, case)

    monkeypatch.setattr(PartEstimator, "estimate_case", eventful)


def test_workers_that_read_their_own_meters_give_the_serial_result(inputs, serial, dealt_out):
    assert list(serial.areas.verdict) == ["improved"] * COUNT
    assert_same(pie.estimate(*inputs, workers=2), serial)


def test_spawned_workers_need_no_main_guard(inputs, serial, tmp_path):
    (tmp_path / "script.py").write_text(
        "import multiprocessing, sys, pp_impedance_est as pie\n"
        "multiprocessing.set_start_method('spawn')\n"
        "print('started')\n"
        "pie.estimate(*sys.argv[1:], workers=2).save('out', report=False)\n"
    )
    command = [sys.executable, "script.py", *inputs]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (run.stdout, run.stderr) == ("started\n", "")
    assert_same(pie.load_result(tmp_path / "out"), serial)


@forked
def test_a_part_that_fails_or_kills_its_worker_costs_only_itself(inputs, serial, monkeypatch):
    names = list(serial.areas.area)
    before_each_part(
        monkeypatch, lambda name: os._exit(1) if name == names[1] else 1 / (name != names[4])
    )
    result = pie.estimate(*inputs, workers=2)
    verdicts = result.areas.set_index("area").verdict
    assert list(verdicts[verdicts != "improved"].index) == [names[1], names[4]]
    warnings = result.area_warnings.groupby("area").warning.agg(" ".join)
    assert "worker died" in warnings[names[1]]
    assert "ZeroDivisionError" in warnings[names[4]]
    sound = ~serial.lines.area.isin([names[1], names[4]])
    assert list(result.lines.r_ohm[sound]) == pytest.approx(list(serial.lines.r_ohm[sound]))
    assert set(result.lines.status[~sound]) == {"recorded"}


@pytest.mark.parametrize("changes", [{}, {"accuracy_class": 1.0}])
def test_an_interrupted_run_goes_on_unless_its_inputs_have_changed(
    inputs, serial, tmp_path, monkeypatch, changes
):
    begun = []

    def interrupt_once(name):
        begun.append(name)
        if len(begun) == 5:
            raise KeyboardInterrupt

    before_each_part(monkeypatch, interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        pie.estimate(*inputs, workers=1, work_folder=tmp_path)
    result = pie.estimate(*inputs, workers=1, work_folder=tmp_path, **changes)
    assert begun.count(begun[0]) == (2 if changes else 1)
    assert not list(tmp_path.iterdir())
    if not changes:
        assert_same(result, serial)


def test_a_full_disk_leaves_the_earlier_result_as_it_was(serial, tmp_path, monkeypatch):
    serial.save(tmp_path)
    before, write = {file.name: file.read_bytes() for file in tmp_path.iterdir()}, Path.write_bytes

    def nearly_full(path, contents):
        if "result.json" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, contents + b"new")

    monkeypatch.setattr(Path, "write_bytes", nearly_full)
    with pytest.raises(pie.ImpedanceError, match="the disk is full"):
        serial.save(tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_large_report_has_a_page_for_each_substation(serial, tmp_path, monkeypatch):
    monkeypatch.setattr(overview, "MAX_CUSTOMERS_ON_ONE_PAGE", 0)
    serial.save(tmp_path)
    pages = sorted((tmp_path / "pages").iterdir())
    assert len(pages) == COUNT
    for k, page in enumerate(pages):
        assert f'href="pages/{page.name}"' in (tmp_path / "report.html").read_text("utf-8")
        assert {j for j in range(COUNT) if f"s{j}_house" in page.read_text("utf-8")} == {k}
    pages[0].write_text("my notes")
    monkeypatch.undo()
    serial.save(tmp_path)
    assert list((tmp_path / "pages").iterdir()) == pages[:1]


def large_readings(path):
    with Store() as store:
        readings = large.read_large(path, None, Scheduler(1), store)
        return readings and readings.in_memory()


@pytest.mark.parametrize("kind", ["parquet", "numbered", "csv", "semicolons", "folder"])
def test_a_table_that_is_dealt_out_reads_like_a_whole_one(inputs, dealt_out, tmp_path, kind):
    table = pd.read_parquet(inputs[1]).sample(frac=0.9, random_state=0)  # shuffled, with gaps
    path = tmp_path / ("meters.parquet" if kind in ("parquet", "numbered") else "meters.csv")
    if kind == "parquet":
        table.to_parquet(path)
    elif kind == "numbered":
        table.assign(meter=541448800000012345 + table.meter.factorize()[0]).to_parquet(path)
    elif kind == "folder":
        for day, rows in table.groupby(table.time.dt.date):
            rows.to_csv(tmp_path / f"{day}.csv", index=False)
        path = tmp_path
    else:
        table.to_csv(path, index=False, **({"sep": ";", "decimal": ","} if kind != "csv" else {}))
    found, whole = large_readings(path), read_readings(path)
    order = [found.meters.index(meter) for meter in whole.meters]
    assert found.times.equals(whole.times)
    for name in ("p_w", "q_var", "v_volt"):
        np.testing.assert_array_equal(getattr(found, name)[:, order], getattr(whole, name))


@pytest.mark.parametrize("fewest", [8, 12, 20, 30, 50, 100])
def test_piles_with_few_meters_are_merged_and_none_is_lost(inputs, dealt_out, monkeypatch, fewest):
    monkeypatch.setattr(large, "PILE_ROWS", 1000)
    monkeypatch.setattr(large, "MIN_METERS_IN_PILE", fewest)
    assert sorted(large_readings(inputs[1]).meters) == sorted(read_readings(inputs[1]).meters)


def test_kept_readings_are_not_reused_after_the_names_have_changed(inputs, dealt_out, tmp_path):
    names, digests = tmp_path / "names.csv", set()
    for target in ("s0_house1", "s0_house2"):
        names.write_text(f"meter,name\nx,{target}\n")
        digests.add(large.files_digest(inputs[1], pie.MeterFormat(names=names)))
    assert len(digests) == 2


def test_a_fault_in_a_large_table_has_its_own_row_number(inputs, dealt_out, tmp_path):
    table = pd.read_parquet(inputs[1]).astype({"time": str})
    table.loc[7000, "time"] = "soon"
    table.to_csv(tmp_path / "meters.csv", index=False)
    with pytest.raises(pie.InputError, match=r"meters\.csv.*7002"):
        large_readings(tmp_path / "meters.csv")


def test_faults_of_the_model_and_of_all_piles_come_together(inputs, dealt_out, tmp_path):
    table = pd.read_parquet(inputs[1]).astype({"p_kw": object})
    rows = [table.index[table.meter == meter][5] for meter in table.meter.unique()[::5]]
    table.loc[rows, "p_kw"] = [f"broken{k}" for k in range(len(rows))]
    table.to_csv(tmp_path / "meters.csv", index=False)
    (tmp_path / "network.dss").write_text(inputs[0].read_text() + "New Nonsense.x\n")
    faults = []
    for workers in (1, 2):
        with pytest.raises(pie.InputError) as caught:
            pie.estimate(tmp_path / "network.dss", tmp_path / "meters.csv", workers=workers)
        faults.append(caught.value.faults)
    assert faults[0] == faults[1]
    assert sum("broken" in fault for fault in faults[0]) > 2
    assert "Nonsense" in faults[0][-1]


def test_batches_hold_each_part_once_and_shrink_toward_the_end():
    sizes = dict(enumerate(np.random.default_rng(0).integers(5, 40, 300).tolist()))
    batches = parallel._batches(sizes)
    totals = [sum(sizes[place] for place in batch) for batch in batches]
    assert sorted(place for batch in batches for place in batch) == list(sizes)
    assert min(totals[:10]) >= parallel.BATCH_TERMINALS
    assert [len(batch) for batch in batches[-2:]] == [1, 1]


def test_the_neighbours_wrong_lines_do_not_bias_a_transformer(tmp_path):
    model, meters, _ = write_utility(tmp_path, COUNT, steps=768, homes=24)
    found = pie.estimate(model, meters, workers=1).transformers
    assert np.allclose(found.r_measured_percent, found.r_before_percent, rtol=0.03)
    assert (found.r_std_percent < 0.13 * found.r_before_percent).all()


def test_among_many_parts_the_others_show_each_ones_wrong_lines(tmp_path, monkeypatch):
    count = sweep_steps.MIN_SIBLINGS_UNFITTED + 1
    model, meters, _ = write_utility(tmp_path, count, steps=768, homes=24)
    monkeypatch.setattr(sweep_steps, "_quick_fit", None)
    result = pie.estimate(model, meters, workers=1)
    error = result.transformers.r_measured_percent / result.transformers.r_before_percent - 1
    assert abs(error.mean()) < 0.03
    assert not result.transformers.written.any()
    assert not any("not passed on" in text for text in result.warnings)


@pytest.mark.parametrize("step", ["_quick_fit", "implied_at_a_bus"])
def test_a_crash_in_a_sweep_is_named(inputs, monkeypatch, step):
    monkeypatch.setattr(sweep_steps, step, lambda *_: 1 / 0)
    result = pie.estimate(*inputs, workers=1)
    assert list(result.areas.verdict) == ["improved"] * COUNT
    (warning,) = (text for text in result.warnings if "ZeroDivisionError" in text)
    assert "not passed on to its neighbours" in warning


@pytest.mark.parametrize("seed", range(5))
def test_a_part_comes_after_those_it_feeds_and_a_leaf_just_before_its_parent(seed):
    rng, tree = np.random.default_rng(seed), PartTree([], [], True)
    parents = [int(rng.integers(k + 1, 30)) for k in range(29)]
    tree.below = [[k for k, parent in enumerate(parents) if parent == p] for p in range(30)]
    waves = tree.waves(range(30))
    wave_of = {place: number for number, wave in enumerate(waves) for place in wave}
    assert sorted(place for wave in waves for place in wave) == list(range(30))
    for child, parent in enumerate(parents):
        assert wave_of[child] < wave_of[parent]
        assert tree.below[child] or wave_of[child] == wave_of[parent] - 1


def test_a_worker_writes_the_same_report(serial, tmp_path):
    with Scheduler(2) as scheduler:
        scheduler.start()
        serial._save(tmp_path / "beside", True, scheduler)
    serial.save(tmp_path / "here")
    beside, here = (
        {p.name: p.read_bytes() for p in (tmp_path / k).iterdir()} for k in ("beside", "here")
    )
    assert "report.html" in here and beside == here


def test_the_splitting_worker_may_read_all_piles_itself(inputs, dealt_out, monkeypatch):
    handed_back = large_readings(inputs[1])
    monkeypatch.setattr(Path, "touch", lambda path: None)  # the main process never gets free
    found = large_readings(inputs[1])
    assert found.meters == handed_back.meters
    np.testing.assert_array_equal(found.v_volt, handed_back.v_volt)
