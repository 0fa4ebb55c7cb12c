"""Each fault is planted in sound readings, and must be named and survived."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from feeders import feeder, r_error

import pp_impedance_est as pie


def rows(readings, meter, steps=slice(None)):
    return readings.index[readings.meter == meter][steps]


def check(result, *named):
    assert set(zip(result.suspects.meter, result.suspects.reason, strict=True)) == set(named)
    assert result.verdict == "improved"
    assert result.phase_changes.empty
    assert r_error(result).median() < 0.02


def test_sound_readings_raise_no_suspicion(case_result):
    check(case_result)
    assert case_result.warnings == []


def test_voltage_spikes(case):
    readings = case.readings
    readings.loc[rows(readings, "house4", [20, 90, 200]), "v_volt"] += [15, -12, 900]
    result = case.estimate(readings)
    check(result, ("house4", "spike"))
    assert result.suspects.readings.item() == 3


@pytest.mark.parametrize("extra_kw", [25, 1e6])
def test_power_spikes(case, extra_kw):
    readings = case.readings
    readings.loc[rows(readings, "house7", [50, 300]), "p_kw"] += extra_kw
    result = case.estimate(readings)
    check(result, ("house7", "spike"))
    assert result.suspects.readings.item() == 2


def test_zeros(case):
    readings = case.readings
    readings.loc[rows(readings, "house2", slice(60, 85)), ["p_kw", "q_kvar", "v_volt"]] = 0
    result = case.estimate(readings)
    check(result, ("house2", "zero"))
    assert result.suspects.readings.item() == 25


@pytest.mark.parametrize("columns", [["v_volt"], ["p_kw", "q_kvar"], ["p_kw", "q_kvar", "v_volt"]])
@pytest.mark.parametrize("steps", [slice(100, 160), slice(None)])
def test_stuck_values(case, columns, steps):
    readings = case.readings
    stuck = rows(readings, "house9", steps)
    readings.loc[stuck, columns] = readings.loc[stuck[0], columns].to_numpy(float)
    check(case.estimate(readings), ("house9", "stuck"))


@pytest.mark.parametrize("meter", ["house0", "house10"])
def test_reversed_sign(case, meter):
    readings = case.readings
    readings.loc[rows(readings, meter), ["p_kw", "q_kvar"]] *= -1
    check(case.estimate(readings), (meter, "reversed sign"))


@pytest.mark.parametrize("reverse", [True, False])
def test_sign_of_a_meter_that_both_takes_and_gives(make_case, reverse):
    case = make_case(feeder(extra="New Storage.battery phases=1 bus1=h8.3 kv=0.24 kwrated=8"))
    readings = case.readings
    readings.loc[rows(readings, "battery"), ["p_kw", "q_kvar"]] *= -1 if reverse else 1
    check(case.estimate(readings), *[("battery", "reversed sign")] * reverse)


@pytest.mark.parametrize(("meter", "minutes"), [("house5", 15), ("house1", -60), ("Bus.m0", 120)])
def test_clock_off_by_whole_steps(case, meter, minutes):
    readings = case.readings
    readings.loc[rows(readings, meter), "time"] += pd.Timedelta(minutes=minutes)
    result = case.estimate(readings)
    check(result, (meter, "clock"))
    assert (
        f"{abs(minutes)} minutes {'ahead' if minutes > 0 else 'behind'}"
        in result.suspects.detail.item()
    )


def test_meter_of_another_feeder(case):
    readings, other = case.readings, pie.simulate(case.truth, 400, seed=9, field=True)
    readings.loc[rows(readings, "house6")] = other.loc[rows(other, "house6")]
    check(case.estimate(readings), ("house6", "other feeder"))


def test_noisy_meter_is_weighted_down(case):
    readings = case.readings
    readings.loc[rows(readings, "house3"), "v_volt"] += np.random.default_rng(0).normal(0, 1.5, 400)
    result = case.estimate(readings)
    check(result, ("house3", "noisy"))
    assert result.meters.set_index("meter").noise_volt["house3"] == pytest.approx(1.5, rel=0.15)


def test_many_faults_at_once(make_case):
    true = feeder(poles=6)
    case = make_case(true, true.spoiled().with_phases({12: 3}))
    readings = case.readings
    readings.loc[rows(readings, "house1"), ["p_kw", "q_kvar"]] *= -1
    readings.loc[rows(readings, "house8"), "time"] += pd.Timedelta(hours=1)
    readings.loc[rows(readings, "house16", slice(30, 120)), "v_volt"] = 238.0
    readings.loc[rows(readings, "house4", [7]), "v_volt"] += 20
    result = case.estimate(readings.sample(frac=0.97, random_state=0))
    assert result.suspects.set_index("meter").reason.to_dict() == {
        "house1": "reversed sign", "house8": "clock", "house16": "stuck", "house4": "spike",
    }  # fmt: skip
    assert list(result.phase_changes.customer) == ["house12"]
    assert r_error(result).median() < 0.02


def test_wrong_topology_is_called_out(make_case):
    true = feeder(poles=6)
    moved = "Edit Line.main4a bus1=m1"
    case = make_case(replace(true, extra=moved), true.spoiled())
    with pytest.warns(UserWarning, match="wrong topology"):
        assert case.estimate(truth=None, mend_topology=False).verdict == "doubtful"


def test_demand_that_the_model_lacks_is_located(make_case):
    true = feeder(extra="New Load.hidden phases=1 bus1=m4.2 kv=0.24 kw=10")
    case = make_case(true, feeder().spoiled())
    result = case.estimate(skip_unknown_meters=True)
    check(result)
    (row,) = result.unmetered_demand.itertuples()
    assert (row.bus, row.phase) == ("m4", "b")
    hidden_kw = case.readings.query("meter == 'hidden'").p_kw
    assert row.swing_kw == pytest.approx(hidden_kw.std(), rel=0.3)


def test_q_of_the_opposite_sign(case, case_result):
    result = case.estimate(case.readings.eval("q_kvar = -q_kvar"))
    check(result)
    assert "Q was negated" in result.warnings[0]
    assert result.customers.x_ohm.to_numpy() == pytest.approx(case_result.customers.x_ohm, rel=0.03)


@pytest.mark.parametrize(("steps", "words"), [(1, "15 minutes later"), (-4, "60 minutes earlier")])
def test_powers_out_of_line_with_the_voltages(case, steps, words):
    readings, powers = case.readings, ["p_kw", "q_kvar"]
    readings[powers] = readings.groupby(["meter", "phase"])[powers].shift(steps)
    result = case.estimate(readings)
    check(result)
    assert words in result.warnings[0]
    assert result.summary["voltage_sampling"] == "mean"
