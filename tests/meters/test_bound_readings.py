"""What the reader has found reaches an area's measurements."""

import numpy as np
import pandas as pd

from pp_impedance_est.api.calls import read_survey
from pp_impedance_est.problem.options import Options


def screened(case, readings):
    survey = read_survey(case.recorded, readings, None, Options())
    return survey.prepared_case(survey.areas[0], {}, None).data


def test_voltages_without_powers_are_left_out(plain_case):
    readings = plain_case.readings
    times = readings.time.unique()
    unpowered = readings.time.isin([*times[20:23], *times[100:200]])
    readings.loc[unpowered, ["p_kw", "q_kvar"]] = np.nan
    data = screened(plain_case, readings)
    assert list(data.voltage_steps) == [*range(100), *range(200, len(times))]
    assert "no power in 100 steps" in data.remarks[0]


def test_meter_that_shares_no_step_is_named(plain_case):
    readings = plain_case.readings
    steps = readings.time.nunique()
    readings.loc[readings.meter == "house3", "time"] -= pd.Timedelta(days=200)
    data = screened(plain_case, readings)
    assert len(data.voltage_steps) == steps and "left of house3: check the clock" in data.remarks[0]
    key = next(load.key for load in data.loads if load.meter == "house3")
    assert np.isnan(data.power[:, data.columns_of(key)]).all()


def test_q_of_an_instant_is_a_guess(plain_case):
    data = screened(plain_case, plain_case.readings.rename(columns={"q_kvar": "Inst. kvar"}))
    assert data.guessed_q.all() and not screened(plain_case, plain_case.readings).guessed_q.any()
