"""One period after another: the earlier result sharpens the next, and shows what has changed."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from feeders import feeder, r_error

import pp_impedance_est as pie

STEPS, JOINT_OHM = 288, 0.02
TRUE = feeder()


def with_joint(r_ohm):
    """The feeder with these resistances [3, 3] in front of main2b."""
    rows = " | ".join(
        " ".join(map(str, row[: k + 1])) for k, row in enumerate(r_ohm + 1e-7 * np.eye(3))
    )
    zero = "[0 | 0 0 | 0 0 0]"
    joint = (
        f"New Line.joint bus1=j2 bus2=cut length=1 rmatrix=[{rows}] xmatrix={zero} cmatrix={zero}"
    )
    return replace(TRUE, extra=f"Edit Line.main2b bus1=cut\n{joint}")


@pytest.fixture(scope="module")
def week(make_case):
    def readings(number, true=TRUE):
        table = make_case(true, steps=STEPS, seed=number).readings
        return table.assign(time=pd.to_datetime(table.time) + pd.Timedelta(days=7 * number))

    return readings


@pytest.fixture(scope="module")
def first(plain_case, week):
    return plain_case.estimate(week(0))


def test_the_estimate_sharpens_like_one_from_all_readings(plain_case, week, first, tmp_path):
    first.save(tmp_path, report=False)
    second = plain_case.estimate(week(1), previous=tmp_path)
    third = plain_case.estimate(week(2), previous=second)
    alone, pooled = (plain_case.estimate(pd.concat(map(week, weeks))) for weeks in ([2], range(3)))
    assert second.changes.empty and third.changes.empty and not third.warnings
    std = {one: one.customers.r_std_ohm.median() for one in (alone, third, pooled)}
    assert 0.9 * std[pooled] < std[third] < 0.9 * std[alone]
    off = {one: (one.customers.r_ohm - pooled.customers.r_ohm).abs().mean() for one in std}
    assert off[third] < 0.6 * off[alone]
    assert r_error(third).median() < 0.02


@pytest.mark.parametrize(
    ("conductor", "pattern", "has_learnt_file"),
    [
        ("neutral", np.ones((3, 3)), True),
        ("neutral", np.ones((3, 3)), False),
        ("b", np.diag([0, 1, 0]), True),
    ],
)
def test_a_joint_that_failed_in_between_is_a_change(
    plain_case, week, first, tmp_path, conductor, pattern, has_learnt_file
):
    first.save(tmp_path, report=False)
    if not has_learnt_file:  # as from the first releases
        (tmp_path / "learnt.npz").unlink()
    failed = with_joint(JOINT_OHM * pattern)
    result = pie.estimate(plain_case.recorded, week(1, failed), previous=tmp_path)
    (change,) = result.changes.itertuples()
    assert (change.kind, change.conductor) == ("joint", conductor)
    assert change.time == result.summary["period"][0]
    assert "main2b" in change.lines.split()
    assert change.size_ohm == pytest.approx(JOINT_OHM, rel=0.15)
    assert "between the previous period and" in " ".join(repr(result).split())
    if has_learnt_file:  # it is news only once
        third = pie.estimate(plain_case.recorded, week(2, failed), previous=result)
        assert third.changes.empty and not third.warnings


@pytest.mark.parametrize(
    "r_ohm", [np.diag([0, 0.1, 0]), np.full((3, 3), 0.3)], ids=["b", "neutral"]
)
def test_a_large_joint_is_found_and_misleads_no_other_check(plain_case, week, first, r_ohm):
    result = pie.estimate(plain_case.recorded, week(1, with_joint(r_ohm)), previous=first)
    assert result.verdict == "improved" and result.topology_changes.empty
    assert list(result.changes.size_ohm) == pytest.approx([r_ohm.max()], rel=0.15)


def test_a_mended_joint_is_a_fall(plain_case, week):
    before = pie.estimate(plain_case.recorded, week(1, with_joint(JOINT_OHM * np.ones((3, 3)))))
    result = plain_case.estimate(week(2), previous=before)
    assert list(result.changes.size_ohm) == pytest.approx([-JOINT_OHM], rel=0.15)
    assert r_error(result).median() < 0.02


def test_a_result_that_no_joint_reconciles_is_not_used(plain_case, week):
    other = pie.estimate(plain_case.recorded, week(0, TRUE.spoiled(5)))
    result = plain_case.estimate(week(1), previous=other)
    assert "previous result disagrees" in " ".join(result.warnings)
    assert result.changes.empty
    assert r_error(result).median() < 0.02


def test_the_same_readings_do_not_count_twice(plain_case, week, first):
    again = plain_case.estimate(week(0), previous=first)
    pd.testing.assert_frame_equal(again.customers, first.customers)


def test_the_corrected_model_is_the_same_model(week, first, tmp_path):
    first.save(tmp_path, report=False)
    result = pie.estimate(tmp_path / "corrected.dss", week(1), previous=tmp_path)
    assert (result.verdict, len(result.changes)) == ("unchanged", 0)


def test_what_cannot_be_built_on_is_refused(plain_case, week, first, tmp_path):
    other = TRUE.spoiled(3).write(tmp_path / "other.dss")
    with pytest.raises(pie.InputError, match=r"another model than .*other\.dss: \d+ lines"):
        pie.estimate(other, week(1), previous=first)
    with pytest.raises(pie.InputError, match="earlier period"):
        plain_case.estimate(week(0).query("time < time.max()"), previous=first)
    with pytest.raises(pie.InputError, match="Give a folder that save"):
        plain_case.estimate(week(1), previous=tmp_path)
    with pytest.raises(pie.InputError, match="native engine"):
        plain_case.estimate(week(1), previous=first, preset="paper")
    (tmp_path / "learnt.npz").write_text("cut short")
    with pytest.raises(pie.InputError, match=r"learnt\.npz is damaged"):
        plain_case.estimate(week(1), previous=tmp_path)


@pytest.mark.parametrize("name", ["format1", "format2"])
def test_a_result_in_a_released_format_is_accepted(name, tmp_path):
    folder = Path(shutil.copytree(Path(__file__).with_name(name), tmp_path / name))
    end = json.loads((folder / "result.json").read_text())["summary"]["period"][1]
    readings = pie.simulate(pie.load_result(folder).apply(folder / "model.dss"), 96)
    times = pd.to_datetime(readings.time)
    readings["time"] = times + (pd.Timestamp(end) - times.min() + pd.Timedelta(days=1))
    result = pie.estimate(folder / "model.dss", readings, previous=folder)
    assert result.changes.empty
    assert any("served only to find changes" in text for text in result.summary["assumptions"])
