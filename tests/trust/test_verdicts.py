"""When the record is kept, and when a correction is not to be trusted."""

import numpy as np
import pandas as pd
import pytest
from feeders import covered, feeder, line_ohm, opendss, r_error

import pp_impedance_est as pie


def test_what_no_meter_sees_stays_as_recorded(case):
    result = case.estimate(case.readings.query("meter != 'house4'"))
    lines, corrected = result.lines.set_index("line"), result.apply(case.recorded)
    for name in ("service4", "spare"):
        assert lines.loc[name, ["status", "determined"]].tolist() == ["recorded", "no"]
        assert line_ohm(corrected, name) == pytest.approx(line_ohm(opendss(case.recorded), name))
    assert lines.loc["main1a", ["status", "determined"]].tolist() == ["estimated", "alone"]
    assert "house4" in " ".join(result.summary["assumptions"])


@pytest.mark.parametrize("seed", range(4))
def test_a_right_model_stays_right(make_case, seed):
    true = feeder(poles=2 + seed % 2, seed=seed)
    result = make_case(true, true, steps=200, seed=seed).estimate(truth=None)
    assert result.verdict == "unchanged"
    assert (result.lines.r_ohm == result.lines.r_before_ohm).all()


@pytest.mark.parametrize(
    ("options", "why"),
    [({"load_scale": 0.003}, "too little load"), ({"steps": 6}, "too few steps")],
)
def test_too_little_to_go_on(make_case, options, why):
    result = make_case(feeder(), **options).estimate(truth=None)
    assert result.verdict == "not estimated"
    assert why in result.summary["reason"]
    assert set(result.lines.status) == {"recorded"}
    assert set(result.lines.determined) == {"no"}
    assert (result.customers.r_std_ohm > 0.15 * result.customers.r_ohm).all()


@pytest.mark.parametrize("method", ["lle", "diagonal"])
def test_a_method_that_the_readings_refute_is_doubted(make_case, method):
    case = make_case(feeder(main_code="thin"), feeder().spoiled())
    with pytest.warns(UserWarning, match=f"refute method {method}"):
        assert covered(case.estimate(method=method)) > 0.9


def test_energy_labelled_as_power_is_doubted(case):
    readings = case.readings
    readings[["p_kw", "q_kvar"]] /= 4
    with pytest.warns(UserWarning, match=r"energy \(kWh\) labelled as power"):
        assert case.estimate(readings).verdict == "doubtful"


def test_lines_that_vanish_are_no_improvement(case):
    """Every meter reports the busbar's voltage."""
    readings = case.readings
    busbar = readings.query("meter == 'Bus.m0'").v_volt.to_numpy().reshape(-1, 3)
    houses = readings.meter != "Bus.m0"
    noise_volt = np.random.default_rng(0).normal(0, 0.2, houses.sum())
    readings.loc[houses, "v_volt"] = np.tile(busbar, 4).ravel() + noise_volt
    with pytest.warns(UserWarning, match="lower bound"):
        assert case.estimate(readings).verdict == "doubtful"


def test_one_line_at_its_bound_is_named(make_case):
    true = feeder(poles=2, extra="Edit Line.service4 length=0.1")
    result = make_case(true, feeder(poles=2, extra="Edit Line.service4 length=200")).estimate(
        truth=None
    )
    assert any("to its bound" in text and "service4" in text for text in result.warnings)


def test_an_unread_column_that_could_change_the_powers_is_doubted(case):
    readings = case.readings.assign(Wandlerfaktor_ZX=1)
    readings.loc[readings.meter == "house3", "Wandlerfaktor_ZX"] = 20
    with pytest.warns(UserWarning, match="could change the powers"):
        result = case.estimate(readings)
    assert result.verdict == "doubtful"
    assert "Wandlerfaktor_ZX" in result.warnings[0]


@pytest.mark.parametrize("meters", [["house4"], ["house4", "Bus.m0"]])
def test_one_meter_claims_no_more_than_it_shows(case, meters):
    result = case.estimate(case.readings.query("meter in @meters"), truth=case.truth)
    assert result.verdict != "doubtful"
    assert result.suspects.empty and result.phase_changes.empty and result.topology_changes.empty
    assert covered(result) > 0.9
    assert result.summary["model_error_volt"] > result.summary["truth"]["after"]["v_p99_volt"]
    services = result.lines[result.lines.line.str.match("service(?!4)")]
    assert set(services.status) == {"recorded"}


def test_an_idle_battery_is_no_suspect(make_case):
    battery = "New Storage.battery phases=1 bus1=h5.3 kv=0.24 kwrated=5"
    case = make_case(feeder(poles=2), feeder(poles=2, extra=battery).spoiled())
    idle = case.readings.query("meter == 'house5'").assign(meter="battery", p_kw=0.03, q_kvar=0.0)
    idle["v_volt"] += np.random.default_rng(0).normal(0, 0.1, len(idle))
    result = pie.estimate(case.recorded, pd.concat([case.readings, idle]))
    assert result.verdict == "improved"
    assert result.suspects.empty
    main_ohm = np.cumsum(case.feeder.main_m).repeat(3) * (2 * 0.32 + 1.1) / 3000
    true_ohm = main_ohm + np.array(case.feeder.service_m) * 1.2 / 1000
    houses = result.customers.query("customer != 'battery'")
    assert houses.r_ohm.to_numpy() == pytest.approx(true_ohm, rel=0.04)


@pytest.mark.parametrize("link", ["switch=y", "linecode=main length=0.001 units=m"])
def test_a_head_meter_behind_a_link_of_no_length(make_case, link):
    extra = f"New Line.link bus1=m0 bus2=way {link}\nEdit Line.main0a bus1=way"
    case = make_case(feeder(poles=2, extra=extra))
    result = case.estimate(case.readings.replace({"meter": {"Bus.m0": "Bus.way"}}))
    assert result.warnings == []
    assert r_error(result).median() < 0.02
