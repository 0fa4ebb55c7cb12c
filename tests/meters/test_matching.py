"""Meters are found in the model by loose spellings and by their bus, but never by chance."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pp_impedance_est.errors import InputError
from pp_impedance_est.meters.bound.matching import match_meters, with_model_scaling
from pp_impedance_est.meters.reader import read_readings
from pp_impedance_est.network.tables import Customer


def network(*names):
    """Load k has the k-th name and sits on bus 1k. Bus 1 is the busbar."""
    loads = [
        Customer(f"load.{k}", "", "load", f"1{k}", (), 0j, scaling=0.5 + k)
        for k in range(len(names))
    ]
    buses = ["1", "2", "joint", *(load.bus for load in loads)]
    aliases = {key: [key] for key in [*(f"bus.{b}" for b in buses), *(c.key for c in loads)]}
    return SimpleNamespace(
        customers=loads,
        supplies=[SimpleNamespace(bus="1")],
        bus_names={bus: bus for bus in buses},
        row_indices={},
        aliases=aliases | {name: [load.key] for name, load in zip(names, loads, strict=True)},
    )


def matched(model, powered, voltage_only=(), skip_unknown=False):
    p_kw = [1.0] * len(powered) + [np.nan] * len(voltage_only)
    frame = pd.DataFrame({"meter": [*powered, *voltage_only], "p_kw": p_kw})
    readings = read_readings(frame.assign(time="2024-03-14 12:00", v_volt=230))
    matches, _ = match_meters(model, readings, skip_unknown)
    return [key for key, _ in sorted(matches.items(), key=lambda item: item[1][""])]


@pytest.mark.parametrize(
    ("in_model", "in_file"),
    [
        ("mill lane\n12", "Mill Lane\n12"),
        ("mill  lane\u00a012", "MILL LANE 12"),
        ("straße 1", "STRASSE 1"),
        ("mu\u0308ller", "Müller"),
        ("123.0", "123"),
        ("123", "123.0"),
        ("=a", "'=a"),
    ],
)
def test_loose_spellings(in_model, in_file):
    assert matched(network("other", in_model), [in_file]) == ["load.1"]


def test_loose_spelling_that_fits_two_is_refused():
    with pytest.raises(InputError, match="fits 2 elements"):
        matched(network("a\tb", "a\nb"), ["a b"])


def test_bare_bus_names():
    got = matched(network("x", "y"), ["x", "1", "11"], ["Joint"])
    assert got == ["load.0", "bus.1", "load.1", "bus.joint"]


def test_meter_numbers_are_not_taken_for_bus_numbers():
    with pytest.raises(InputError, match=r"meter '1' is not in service.*'Bus\.1'"):
        matched(network("x", "y"), ["x", "1", "2", "3"])
    assert matched(network("x", "y"), ["x", "1", "2"], skip_unknown=True) == ["load.0"]


def test_only_set_points_are_scaled():
    model = network("x", "y", "z")
    readings = read_readings(
        {
            "load.p_mw": pd.DataFrame({0: [0.002], 1: [0.002], 2: [0.002]}),
            "load.q_mvar": pd.DataFrame({0: [0.001]}),
            "res_load.p_mw": pd.DataFrame({2: [0.005]}),
            "res_load.q_mvar": pd.DataFrame({1: [0.0015], 2: [0.0025]}),
            "res_bus.vm_pu": pd.DataFrame({1: [1.0]}),
        }
    )
    assert readings.set_points == {"load.0", "load.1"}
    scaled = with_model_scaling(model, readings, match_meters(model, readings, False)[0])
    assert_allclose(scaled.p_w[0, :3], [1000, 3000, 5000])
    assert_allclose(scaled.q_var[0, :3], [500, 1500, 2500])
