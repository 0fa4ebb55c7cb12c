import json
from dataclasses import replace

import pandas as pd
import pytest
from feeders import feeder, line_ohm, opendss
from surface import TABLES

import pp_impedance_est as pie
from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.network.tables import Corrections
from pp_impedance_est.tables.storage import Changes


@pytest.fixture(scope="module")
def saved(case_result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    case_result.save(folder)
    return folder


def test_the_folder_holds_what_the_manual_says(saved, case_result):
    names = {"corrected.dss", "corrections.dss", "lines.csv", "customers.csv", "report.html"}
    assert names < {path.name for path in saved.iterdir()}
    summary = json.loads((saved / "summary.json").read_text())
    assert (summary["format_version"], summary["converged"]) == (1, True)
    assert summary["fit_after"]["rms_volt"] < summary["fit_before"]["rms_volt"]
    columns = list(pd.read_csv(saved / "customers.csv").columns[:6])
    assert columns == ["customer", "phase", "r_ohm", "x_ohm", "r_std_ohm", "x_std_ohm"]
    engine = opendss(saved / "corrected.dss")
    for row in case_result.lines.itertuples():
        assert line_ohm(engine, row.line)[0, 0] == pytest.approx(row.r_ohm + 1j * row.x_ohm)
    path = case_result.lines.set_index("line").r_ohm[["main0a", "main0b", "service0"]].sum()
    assert case_result.customers.r_ohm[0] == pytest.approx(path)


def test_a_saved_result_loads_whole_and_applies(saved, case, case_result, tmp_path):
    loaded = pie.load_result(saved)
    for name in TABLES.split():
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(case_result, name))
    assert loaded.summary == case_result.summary
    assert repr(loaded) == repr(case_result)
    expected = line_ohm(case_result.apply(case.recorded), "main2b")
    assert line_ohm(loaded.apply(case.recorded), "main2b") == pytest.approx(expected)
    loaded.save(tmp_path)
    for name in ("corrected.dss", "lines.csv", "result.json"):
        assert (tmp_path / name).read_text() == (saved / name).read_text()


@pytest.mark.parametrize(
    ("text", "remedy"),
    [(None, "Give a folder"), ("{", "damaged"), ('{"format_version": 99}', "Upgrade")],
)
def test_a_folder_that_is_no_result(tmp_path, text, remedy):
    if text:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(pie.InputError, match=remedy):
        pie.load_result(tmp_path)


def test_inputs_are_never_overwritten(case, tmp_path):
    model = case.feeder.spoiled().write(tmp_path / "corrected.dss")
    result = pie.estimate(model, case.readings)
    with pytest.raises(pie.InputError, match="would be overwritten"):
        result.save(tmp_path)
    with pytest.raises(pie.InputError, match="never changed in place"):
        result.apply(model, inplace=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == [case.feeder.spoiled().text]


def test_names_stay_text_in_spreadsheets(make_case, tmp_path):
    case = make_case(feeder(poles=2, extra='New "Load.=1+1" phases=1 bus1=m1.1 kv=0.24'), steps=60)
    case.estimate().save(tmp_path, report=False)
    assert pd.read_csv(tmp_path / "customers.csv").customer.iloc[-1] == "'=1+1"


def test_validate_on_fresh_readings(case, case_result, saved):
    fresh = pie.simulate(case.truth, 150, seed=5, field=True)
    for corrected in (case_result, saved, saved / "corrected.dss"):
        validation = pie.validate(case.recorded, fresh, corrected)
        assert validation.verdict == "improved"
        assert validation.summary["fit_after"]["rms_volt"] < 0.25
        assert (validation.meters.rms_after_volt < validation.meters.rms_before_volt).mean() > 0.7
    with pytest.warns(UserWarning, match="fits these readings worse"):
        assert pie.validate(case.truth, fresh, case.recorded).verdict == "doubtful"
    assert "no better" in pie.validate(case.truth, fresh, case.truth).warnings[0]


def test_validate_without_a_corrected_model(case):
    assert pie.validate(case.recorded, case.readings).verdict == "improved"
    assert pie.validate(case.truth, case.readings).verdict == "unchanged"


def test_simulated_readings_are_seeded_and_have_the_papers_noise(case):
    exact, noisy = (
        pie.simulate(case.truth, 200, accuracy_class=c, load_scale=1e-4) for c in (0, 0.5)
    )
    assert (noisy.v_volt / exact.v_volt - 1).std() == pytest.approx(0.005 / 3 / 3**0.5, rel=0.05)
    pd.testing.assert_frame_equal(noisy, pie.simulate(case.truth, 200, load_scale=1e-4))


def with_edits(result, model, **edits):
    changes = Changes.from_network(load_model(model).network, Corrections(**edits), [], [])
    return replace(result, _changes=changes)


def test_topology_edits_are_saved_in_format_2_and_cannot_be_applied_twice(
    case, case_result, tmp_path
):
    key = {line.name: line.key for line in load_model(case.recorded).network.lines}
    edits = {"reconnections": {key["service0"]: ("m1", "m2")}, "switches": {key["spare"]: False}}
    table = pd.DataFrame(
        [("service0", "service", "m1", "m2", 0.99, True, "j1", "house0", "m0")],
        columns=case_result.topology_changes.columns,
    )
    edited = replace(with_edits(case_result, case.recorded, **edits), topology_changes=table)
    edited.save(tmp_path, report=False)
    assert json.loads((tmp_path / "result.json").read_text())["format_version"] == 2
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "topology_changes.csv"), table)
    loaded = pie.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.topology_changes, table)
    assert {name: getattr(loaded._changes.corrections, name) for name in edits} == edits
    assert loaded._changes.mismatched_elements(load_model(case.recorded).network) == []

    text = case.recorded.read_text()
    for name, done in (
        ("service0", text.replace("service0 bus1=m1", "service0 bus1=m2")),
        ("spare", text + "Open Line.spare 1\n"),
    ):
        (tmp_path / "done.dss").write_text(done)
        with pytest.raises(pie.InputError, match=f"{name} are missing or not as they were"):
            loaded.apply(tmp_path / "done.dss")


def test_doubts_are_saved_in_format_1(case, case_result, tmp_path):
    with_edits(case_result, case.recorded, doubts={"m0": "why"}).save(tmp_path, report=False)
    assert json.loads((tmp_path / "result.json").read_text())["format_version"] == 1
    assert pie.load_result(tmp_path)._changes.corrections.doubts == {"m0": "why"}
