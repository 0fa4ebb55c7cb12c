import numpy as np
import pytest

import pp_impedance_est as pie

BOUNDS = (
    pie.Structure(length_factor=(0.5, 0.8)),
    pie.Structure(lines="main1a", length_factor=(1, 2)),
)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda r: r.replace({"meter": {"house3": "huose3"}}),
            "'huose3' is not in .*nearest: 'house3'.*--names",
        ),
        (lambda r: r.assign(v_volt=np.nan), "no voltage"),
        (lambda r: r.assign(v_volt=0.0), "no voltage"),
        (lambda r: r.assign(v_volt=230.0), "never change"),
        (lambda r: r.assign(v_volt=r.v_volt * 100), "--voltage-unit"),
        (lambda r: r.assign(p_kw=r.p_kw * 1000, q_kvar=r.q_kvar * 1000), "--power-unit"),
        (lambda r: r.assign(p_kw=r.p_kw / 1000, q_kvar=r.q_kvar / 1000), "--power-unit"),
        (lambda r: r.replace({"meter": {"house3": "Load.house4"}}), "name the same element"),
    ],
)
def test_readings(case, change, message):
    with pytest.raises(pie.InputError, match=message):
        case.estimate(change(case.readings))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "Choose from auto, lle"),
        ({"steps": 0}, "not a count"),
        ({"fix": ["main99"]}, "no line 'main99'"),
        ({"accuracy_class": {"nobody": 1}}, "no meter 'nobody'"),
        ({"accuracy_class": -1}, "no percentage"),
        ({"structure": BOUNDS}, "main1a, main1b are contradictory"),
        ({"structure": BOUNDS[0], "method": "diagonal"}, "do not apply"),
        ({"engine": "pyomo", "solver": "no-such-ipopt", "steps": 10}, "was not found"),
    ],
)
def test_options(case, options, message):
    with pytest.raises(pie.InputError, match=message):
        case.estimate(**options)


def test_bounds_in_the_wrong_order():
    with pytest.raises(pie.InputError, match="contradictory"):
        pie.Structure(length_factor=(2, 1))


def test_faults_of_both_inputs_come_at_once(tmp_path):
    with pytest.raises(pie.InputError) as caught:
        pie.estimate(tmp_path / "model.dss", tmp_path / "meters.csv")
    assert ["model.dss" in caught.value.faults[0], "meters.csv" in caught.value.faults[1]] == [
        True
    ] * 2
