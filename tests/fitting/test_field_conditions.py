from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from feeders import STIFF, covered, feeder, r_error

import pp_impedance_est as pie
from pp_impedance_est.fitting import steps


def test_corrects_a_wrong_model(case_result):
    truth = case_result.summary["truth"]
    assert truth["before"]["v_max_volt"] > 2
    assert truth["after"]["v_max_volt"] < 0.2
    assert covered(case_result) > 0.9
    # Class 0.5 of 245 V is three deviations, and three values are averaged.
    noise_volt = 245 * 0.005 / 3 / np.sqrt(3)
    assert case_result.summary["noise_volt"] == pytest.approx(noise_volt, rel=0.06)
    assert case_result.summary["fit_after"]["rms_volt"] < 1.05 * noise_volt


@pytest.mark.parametrize("method", ["lle", "transposed", "untransposed"])
@pytest.mark.parametrize("source", ["auto", "fixed"])
def test_exact_readings_give_exact_paths(make_case, method, source):
    case = make_case(feeder(poles=3), steps=100, accuracy_class=0, field=False)
    result = case.estimate(method=method, source=source)
    assert r_error(result).max() < 0.001
    assert (result.customers.x_ohm / result.customers.x_true_ohm - 1).abs().max() < 0.001
    assert result.verdict == "improved"
    assert result.suspects.empty


def test_meter_offsets_are_reported(make_case):
    case = make_case(feeder(), field=False)
    readings = case.readings
    readings.loc[readings.meter == "house3", "v_volt"] += 1.0
    readings.loc[readings.meter == "house6", "v_volt"] -= 1.0
    offsets = case.estimate(readings, truth=None).meters.set_index("meter").offset_volt
    assert offsets[["house3", "house6"]].to_numpy() == pytest.approx([1, -1], abs=0.1)
    assert offsets.drop(["house3", "house6"]).abs().max() < 0.1


def test_whole_volts(case):
    result = case.estimate(case.readings.round({"v_volt": 0}))
    assert result.summary["noise_volt"] == pytest.approx(np.hypot(0.235, 12**-0.5), rel=0.06)
    assert r_error(result).median() < 0.02
    assert result.suspects.empty


def test_accuracy_class_by_meter(case):
    noise = case.estimate(accuracy_class={"House2": 2.0}).meters.set_index("meter").noise_volt
    assert noise["house2"] / noise["house5"] == pytest.approx(4, rel=0.1)


def test_without_a_head_meter(case, case_result):
    result = case.estimate(case.readings.query("meter != 'Bus.m0'"))
    assert r_error(result).median() < 0.05
    assert covered(result) > 0.9
    assert result.customers.r_std_ohm.median() > case_result.customers.r_std_ohm.median()
    assert "No meter reads the busbar's voltage" in result.warnings[0]


@pytest.mark.parametrize("name", ["Transformer.t1", "Line.main0a", "Bus.m0"])
def test_head_meter_with_power_makes_up_for_unmetered_customers(case, name):
    readings = case.readings
    head = readings.meter == "Bus.m0"
    for column in ("p_kw", "q_kvar"):
        by_house = readings[column][~head].to_numpy().reshape(400, 4, 3)
        readings.loc[head, column] = 1.02 * by_house.sum(axis=1).ravel()
    readings = readings.replace({"meter": {"Bus.m0": name}}).query(
        "meter not in ['house1', 'house5']"
    )
    result = case.estimate(readings)
    assert result.suspects.empty
    assert r_error(result)[result.customers.metered].median() < 0.02


def test_head_power_that_includes_other_feeders_is_not_used(case):
    readings = case.readings
    readings.loc[readings.meter == "Bus.m0", ["p_kw", "q_kvar"]] = 60.0, 10.0
    result = case.estimate(readings)
    assert result.suspects[["meter", "reason"]].values.tolist() == [["Bus.m0", "power not used"]]
    assert r_error(result).median() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_wrong_types_do_not_drive_an_unmetered_source_away(make_case, seed):
    true = feeder(poles=6, seed=seed, main_code="thin")
    case = make_case(true, feeder(poles=6).spoiled(seed), head_meters=False, seed=seed)
    result = case.estimate()
    assert result.state().voltages_volt["m0"].abs().to_numpy() == pytest.approx(245, abs=8)
    assert r_error(result).median() < 0.03


def test_gaps_cost_no_step(case):
    result = case.estimate(case.readings.sample(frac=0.8, random_state=1))
    assert result.areas.steps.item() == 400
    assert r_error(result).median() < 0.025
    assert covered(result) > 0.9


@pytest.mark.parametrize(
    ("meters", "column"), [(["house2", "house7"], "v_volt"), (["house4"], "p_kw"), (None, "q_kvar")]
)
def test_meters_that_lack_a_quantity(case, meters, column):
    readings = case.readings
    readings.loc[readings.meter.isin(meters or readings.meter), column] = np.nan
    result = case.estimate(readings)
    assert result.verdict == "improved"
    assert r_error(result).median() < 0.03
    assert covered(result) > 0.9


@pytest.mark.parametrize(
    ("true_code", "method"), [("main", "lle"), ("thin", "transposed"), ("uneven", "untransposed")]
)
def test_auto_takes_the_simplest_method_that_fits(make_case, true_code, method):
    result = make_case(feeder(main_code=true_code), feeder().spoiled()).estimate()
    assert result.summary["method"] == method
    assert result.verdict == "improved"
    assert result.summary["truth"]["after"]["v_p99_volt"] < 0.2


def test_steps_are_those_with_the_largest_drops(make_case):
    case = make_case(feeder(source=STIFF), field=False)
    chosen = case.estimate(steps=30, truth=None).state().voltages_volt.index
    lowest = case.readings.groupby("time").v_volt.min().nsmallest(40).index
    assert len(chosen) == 30
    assert chosen.isin(lowest).all()


def test_search_over_training_size(case):
    result = case.estimate(steps="search")
    (objectives,) = result.summary["search"].values()
    assert list(objectives)[:3] == ["10", "20", "50"]
    assert objectives["10"] > min(objectives.values())
    assert result.areas.steps.item() in (int(min(objectives, key=objectives.get)), 400)


def test_a_long_period_in_windows_gives_the_same_answer(case, case_result, monkeypatch):
    monkeypatch.setattr(steps, "SAMPLE_STEPS", 170)
    monkeypatch.setattr(steps, "WINDOW_READINGS", 1)
    result = case.estimate()
    whole, pooled = case_result.customers, result.customers
    assert ((pooled.r_ohm - whole.r_ohm).abs() < 0.3 * whole.r_std_ohm).all()
    assert pooled.r_std_ohm.to_numpy() == pytest.approx(whole.r_std_ohm, rel=0.2)
    assert result.summary["objective"] == pytest.approx(case_result.summary["objective"], rel=0.002)
    assert (
        np.abs(result.state().voltages_volt - case_result.state().voltages_volt).max().max() < 0.1
    )


def test_fixed_lines_stay(case):
    true = case.feeder
    partly = replace(true.spoiled(), main_m=true.main_m[:1] + true.spoiled().main_m[1:])
    path = partly.write(case.truth.with_name("partly.dss"))
    result = pie.estimate(path, case.readings, fix=["main0a", "Line.MAIN0B"], truth=case.truth)
    fixed = result.lines.query("status == 'fixed'")
    assert list(fixed.line) == ["main0a", "main0b"]
    pd.testing.assert_series_equal(fixed.r_ohm, fixed.r_before_ohm, check_names=False)
    assert r_error(result).median() < 0.02
