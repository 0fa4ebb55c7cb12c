"""Readings of one instant beside means, in words and in OBIS codes."""

import numpy as np
import pandas as pd
import pytest
from meter_exports import by_meter, hints, homes, read
from numpy.testing import assert_allclose

STEPS, HOMES = 480, 6
_RNG = np.random.default_rng(0)
_IS_ON = np.cumsum(_RNG.random((STEPS * 15, HOMES)) < 0.02, axis=0) % 2
# By step, minute and home: a steady 0.2 kvar, and a heater that switches within the intervals.
KVA = (0.3 + 2 * _IS_ON + 0.2j).reshape(STEPS, 15, HOMES)
MEAN, LAST = KVA.mean(axis=1), KVA[:, -1]
LAST_PF, MEAN_S = LAST.real / abs(LAST), abs(KVA).mean(axis=1)


def export(columns):
    times = pd.date_range("2024-06-14", periods=STEPS, freq="15min")
    frame = pd.DataFrame({"time": times.repeat(HOMES), "meter": [*"uvwxyz"] * STEPS, "v_volt": 230})
    return frame.assign(**{name: values.ravel() for name, values in columns.items()})


@pytest.mark.parametrize("size", [{"kVA": MEAN_S}, {"Current (A)": MEAN_S / 0.23}])
def test_q_comes_from_the_mean_apparent_power(size):
    got = read(export({"p_kw": MEAN.real, "pf": LAST_PF} | size))
    assert np.abs(got.q_var - 200).mean() < 40 and got.q_var.max() < 350
    assert not got.guessed_q and not got.warnings


@pytest.mark.parametrize("header", ["Inst. power factor", "1-0:13.7.0", "pf"])
def test_q_from_the_factor_alone_is_a_smoothed_guess(header):
    got = read(export({"p_kw": MEAN.real, header: LAST_PF}))
    raw_var = 1000 * MEAN.real * LAST.imag / LAST.real
    assert got.guessed_q == set(range(HOMES))
    assert np.std(got.q_var) < np.std(raw_var) / 3 and np.median(got.q_var) == pytest.approx(200)
    assert "power factor" in got.warnings[0] and "Q is only a guess" in got.warnings[0]


@pytest.mark.parametrize(("header", "kva"), [("p_kw", MEAN), ("Inst. power (kW)", LAST)])
def test_factor_that_is_sampled_like_the_power_is_exact(header, kva):
    got = read(export({header: kva.real, "pf": kva.real / abs(kva)}))
    assert_allclose(got.q_var, 200)
    assert not got.guessed_q and not got.warnings


@pytest.mark.parametrize("header", ["Momentary pf", "pf"])
def test_power_from_a_mean_current_and_an_instant_is_doubted(header):
    frame = export({"Current (A)": MEAN_S / 0.23, header: LAST_PF})
    (doubt,) = read(frame).doubts
    assert "power factor" in doubt and not read(frame, *hints(doubt)).doubts


@pytest.mark.parametrize("group_d", [4, 5, 14, 15, 24, 25, 27, 28, 49, 50])
def test_obis_averages(group_d):
    true = homes()
    names = {"p_kw": f"1-0:21.{group_d}.0 [kW]", "v_volt": f"1-0:32.{group_d}.0"}
    got = read(true.rename(columns=names))
    assert_allclose(got.p_w, 1000 * by_meter(true))
    assert_allclose(got.v_volt, by_meter(true, "v_volt"))


@pytest.mark.parametrize(
    ("registers", "p_w", "v_volt"),
    [
        ({"1.4.0 kW": 3, "1.5.0 kW": 1, "32.7.0": 240, "32.25.0": 230, "32.53.0": 250}, 1000, 230),
        ({"1.7.0 kW": 3, "1.30.0 kWh": 0.25, "32.15.0": 230}, 1000, 230),
        ({"1.7.0 kW": 3, "32.7.0": 240, "32.25.0": 230}, 3000, 240),
    ],
)
def test_power_and_voltage_are_chosen_alike(registers, p_w, v_volt):
    got = read(homes()[["time", "meter"]].assign(**registers))
    assert np.nanmax(got.p_w) == p_w and np.nanmax(got.v_volt) == v_volt and not got.doubts


def test_instant_power_beside_mean_voltage_is_doubted():
    frame = homes().rename(columns={"p_kw": "1.7.0 [kW]", "v_volt": "Avg voltage"})
    (doubt,) = read(frame).doubts
    assert "of an instant" in doubt and not read(frame, *hints(doubt)).doubts
