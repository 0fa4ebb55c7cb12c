"""Clocks at their factory date, and times that a spreadsheet has rounded."""

import numpy as np
import pandas as pd
import pytest
from meter_exports import by_meter, homes, read
from numpy.testing import assert_allclose

from pp_impedance_est.errors import InputError

SPELLINGS = {
    "iso": lambda time: time,
    "unix": lambda time: (time - pd.Timestamp(0)) // pd.Timedelta(seconds=1),
    "unix ms": lambda time: (time - pd.Timestamp(0)) // pd.Timedelta(milliseconds=1),
    "serial": lambda time: (time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1),
}


@pytest.mark.parametrize(
    ("date", "spelling"),
    [("1970", "iso"), ("1970", "unix"), ("1970", "serial"), ("2000", "unix ms"), ("2016", "iso")],
)
def test_rows_after_a_reset_are_left_out_and_named(date, spelling):
    frame = homes()
    reset = frame.index[frame.meter == "house2"][40:50]
    true_w = 1000 * by_meter(frame)
    true_w[40:50, 2] = np.nan
    frame.loc[reset, "time"] = pd.Timestamp(date)  # a clock that stands still, too
    got = read(frame.assign(time=SPELLINGS[spelling](frame.time)))
    assert_allclose(got.p_w, true_w)
    (warning,) = got.warnings
    assert "row 163: 20 readings of house2" in warning and f"{date}-01-01" in warning


def test_meter_that_was_never_set_is_left_out():
    frame = homes()
    frame.loc[frame.meter == "house1", "time"] -= frame.time[0] - pd.Timestamp("2000-01-01")
    got = read(frame)
    assert got.meters == ("house0", "house2", "house3") and len(got.times) == 96
    assert "house1" in got.warnings[0]


def test_campaigns_years_apart_are_kept():
    frame = homes()
    earlier = frame.assign(time=frame.time - pd.Timedelta(days=1000))
    for other in (earlier, earlier[earlier.meter == "house0"].assign(meter="farm")):
        got = read(pd.concat([frame, other]))
        assert len(got.times) == 192 and not got.warnings


def test_powers_and_voltages_years_apart_are_refused():
    frame = homes()
    early = frame.drop(columns="p_kw").assign(time=frame.time - pd.Timedelta(days=9000))
    with pytest.raises(InputError, match="powers and the voltages the same times"):
        read(pd.concat([frame.drop(columns="v_volt"), early]))


@pytest.mark.parametrize(
    ("spelling", "rounded"),
    [
        ("unix", "{:.5E}".format),
        ("unix", "{:.2E}".format),
        ("unix", lambda seconds: round(seconds, -3)),
        ("unix ms", lambda ms: f"{ms:.5E}".replace(".", ",")),
        ("serial", lambda days: round(days, 2)),
    ],
)
def test_rounded_times_are_named_or_replaced(spelling, rounded):
    true = homes()
    frame = true.drop(columns="time").assign(Epoch=SPELLINGS[spelling](true.time).map(rounded))
    frame["Date"] = true.time.dt.strftime("%Y-%m-%d")
    with pytest.raises(InputError, match=r"column 'Epoch'.*lost digits"):
        read(frame)
    got = read(frame.assign(Time=true.time.dt.strftime("%H:%M")))
    assert list(got.times) == list(true.time.unique()) and "'Epoch'" in got.warnings[0]


def test_exponents_with_all_digits_are_times():
    true = homes()
    got = read(true.assign(time=SPELLINGS["unix"](true.time).map("{:.7E}".format)))
    assert list(got.times.tz_localize(None)) == list(true.time.unique())
