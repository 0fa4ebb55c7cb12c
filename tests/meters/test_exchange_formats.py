"""NEM12 is read, and other exchange formats are refused by name."""

import numpy as np
import pandas as pd
import pytest
from meter_exports import hints, homes, read
from numpy.testing import assert_allclose

from pp_impedance_est.errors import InputError

RAMP = np.arange(48) % 5


def channel(suffix, unit, values, quality="A", nmi="6001234567", updated="20240615000000"):
    cells = ",".join(f"{value:g}" for value in np.broadcast_to(values, 48))
    return (
        f"200,{nmi},E1B1,1,{suffix},,M7,{unit},30,\n300,20240614,{cells},{quality},,,{updated},\n"
    )


@pytest.fixture
def nem12(tmp_path):
    def nem12(*records, hints=(), header="100,NEM12,202406150000,FROM,TO\n"):
        (tmp_path / "data.csv").write_text(header + "".join(records) + "900\n")
        return read(tmp_path / "data.csv", *hints)

    return nem12


@pytest.mark.parametrize("header", ["100,NEM12,202406150000,FROM,TO\n", ""])
def test_channels_become_power_and_voltage(nem12, header):
    got = nem12(
        channel("E1", "kWh", RAMP),
        channel("E2", "WH", 250),
        channel("B1", "KWH", 1),
        channel("Q1", "kVArh", 0.1),
        channel("K1", "kvarh", 0.3),
        channel("V1", "V", 230 + RAMP),
        channel("F1", "kWh", RAMP + 0.01),
        header=header,
    )
    assert (got.meters, got.phases) == (("6001234567",), ("",))
    assert list(got.times) == list(pd.date_range("2024-06-13 14:00Z", periods=48, freq="30min"))
    assert_allclose(got.p_w[:, 0], 2000 * (RAMP + 0.25 - 1))
    assert_allclose(got.q_var, -400)
    assert_allclose(got.v_volt[:, 0], 230 + RAMP)
    assert [hints(warning) for warning in got.warnings] == [["F1=ignore"]] and not got.doubts


def test_three_voltages_are_phases(nem12):
    got = nem12(channel("E1", "kWh", 1), *(channel(f"V{k}", "V", 230 + k) for k in (3, 1, 2)))
    assert got.phases == ("", "a", "b", "c")
    assert_allclose(got.v_volt[0, 1:], [231, 232, 233])


def test_unmeasured_values_are_gaps_and_corrections_win(nem12):
    got = nem12(
        channel("E1", "kWh", 1, "V", updated="20240620000000"),
        "400,1,2,F52,79,\n400,3,48,A,,\n",
        channel("E1", "kWh", 9),
        channel("V1", "V", 230),
    )
    assert_allclose(got.p_w[:, 0], [np.nan] * 2 + [2000] * 46)


def test_unknown_channel_of_energy_is_doubted(nem12):
    records = channel("E1", "kWh", RAMP), channel("O1", "kWh", RAMP[::-1] / 8)
    got = nem12(*records, hints=hints(nem12(*records).doubts[0])[:1])
    assert_allclose(got.p_w[:, 0], 2000 * (RAMP - RAMP[::-1] / 8))


@pytest.mark.parametrize(
    ("old", "new"), [(",1,A", ",A"), (",30,", ",7,"), (",1,A", ",one,A"), ("0614", "0631")]
)
def test_damaged_record_names_its_row(nem12, old, new):
    with pytest.raises(InputError, match=r"data\.csv, row [23]: not valid NEM12"):
        nem12(channel("E1", "kWh", 1).replace(old, new))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("PRIME", '<?xml version="1.0"?>\n<Report IdRpt="S05"><Cnc Id="A"/></Report>'),
        ("Green Button", '<feed xmlns:espi="http://naesb.org/espi"><entry/></feed>'),
        ("MSCONS", "UNB+UNOC:3+9+8+240614:0000+5'\nUNH+5+MSCONS:D:04B:UN'\nUNZ+1+5'"),
        ("NEM13", "100,NEM13,202406150000,FROM,TO\n900\n"),
    ],
)
def test_other_formats_are_named(tmp_path, name, text):
    (tmp_path / "export.xml").write_text(text, "utf-16")
    with pytest.raises(InputError, match=f"{name}.*no voltage"):
        read(tmp_path)
    homes().drop(columns="p_kw").to_csv(tmp_path / "volts.csv", index=False)
    with pytest.raises(InputError, match=name):
        read(tmp_path)
    homes().to_csv(tmp_path / "volts.csv", index=False)
    assert name in read(tmp_path).warnings[0]


def on_days(days, *args):
    return "".join(channel(*args).replace("300,20240614", f"300,202406{day}") for day in days)


@pytest.mark.parametrize("days", [[16], [14], [15], [14, 16]])
@pytest.mark.parametrize(("suffix", "sign"), [("B1", -1), ("E2", 1)])
def test_channel_of_some_days_is_zero_on_the_others(nem12, days, suffix, sign):
    got = nem12(on_days([14, 15, 16], "E1", "kWh", 1), on_days(days, suffix, "kWh", RAMP))
    true_kwh = [1 + sign * RAMP * (day in days) for day in (14, 15, 16)]
    assert_allclose(got.p_w[:, 0], 2000 * np.concatenate(true_kwh))
    assert not got.warnings + got.doubts


@pytest.mark.parametrize("lost", ["B1", "E1"])
def test_channel_that_seems_to_have_run_leaves_a_named_gap(nem12, lost):
    other = on_days([14, 15], "E2" if lost == "E1" else "E1", "kWh", RAMP == 0)
    got = nem12(other, on_days([14], lost, "kWh", RAMP), on_days([14, 15], "V1", "V", 230))
    assert np.isfinite(got.p_w[:48]).all() and np.isnan(got.p_w[48:]).all()
    assert f"'{lost}' of 6001234567" in got.warnings[0]


@pytest.mark.parametrize("old", ["E1", "N1"])
def test_channels_go_on_under_other_suffixes(nem12, old):
    before = on_days([14], old, "kWh", 1) + on_days([14], "V1", "V", 230)
    after = on_days([15], "E2", "kWh", 2) + on_days([15], "B2", "kWh", 0.5)
    got = nem12(before, after, on_days([15], "V2", "V", 231))
    assert got.phases == ("",)
    assert_allclose(got.p_w[:, 0], np.repeat([2000, 3000], 48))
    assert_allclose(got.v_volt[:, 0], np.repeat([230, 231], 48))
