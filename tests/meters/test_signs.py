"""A direction and a minus sign that say the same do not cancel."""

import numpy as np
import pytest
from meter_exports import by_meter, homes, read
from numpy.testing import assert_allclose

TRUE = homes(solar_kw=3).assign(q_kvar=lambda t: (0.2 + 0.1 * np.sin(t.index)).round(3))
P, Q = TRUE.p_kw, TRUE.q_kvar
TAKEN, GIVEN, S = P.clip(lower=0), (-P).clip(lower=0), np.hypot(P, Q)
AMPS, FLAG = 1000 * S / TRUE.v_volt, np.where(P < 0, "export", "import")


def export(columns):
    return TRUE[["time", "meter", "v_volt"]].assign(**columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"Import kW": TAKEN, "Export kW": -GIVEN},
        {"Import kW": TAKEN, "Export kW": -GIVEN + 0.0004 * (P.index % 9 == 0) * (P > 0)},
        {"Import kWh": -TAKEN / 4, "Export kWh": GIVEN / 4},
        {"Import kW": P, "Export kW": GIVEN},
        {"Import kW": P, "Export kW": -P},
        {"Export kW": -P},
        {"p_kw": P.abs(), "Export kW": GIVEN},
        {"p_kw": P, "direction": FLAG},
        {"p_kw": -P, "direction": FLAG},
    ],
)
def test_directions_and_signs_of_power(columns):
    got = read(export(columns))
    assert_allclose(got.p_w, 1000 * by_meter(TRUE), atol=0.5)
    assert not got.doubts


@pytest.mark.parametrize(
    ("columns", "hints"),
    [
        ({"Current (A)": AMPS * np.sign(P), "pf": P / S}, []),
        ({"Current (A)": AMPS * np.sign(P), "pf": P / S}, ["pf=pf_export"]),
        ({"kVA": S * np.sign(P), "Phase angle": np.degrees(np.arctan2(Q, P))}, []),
        ({"Current (A)": AMPS, "pf": P.abs() / S, "direction": FLAG}, []),
        ({"kVA": S, "pf": P / S, "direction": FLAG}, []),
        ({"p_kw": P.abs(), "q_kvar": Q, "pf": P / S}, ["pf=pf_export"]),
        ({"p_kw": P.abs(), "q_kvar": Q, "direction": FLAG}, []),
    ],
)
def test_export_leaves_the_sign_of_q(columns, hints):
    got = read(export(columns), *hints)
    assert_allclose(got.p_w, 1000 * by_meter(TRUE), atol=1e-3)
    assert_allclose(got.q_var, 1000 * by_meter(TRUE, "q_kvar"), atol=1e-3)
    assert not got.doubts


def test_export_counter_that_runs_below_zero():
    taken, given = (kw.groupby(TRUE.meter).cumsum() / 4 for kw in (TAKEN, GIVEN))
    got = read(export({"1.8.0 [kWh]": 500 + taken, "2.8.0 [kWh]": -500 - given}))
    assert_allclose(got.p_w[1:], 1000 * by_meter(TRUE)[1:], atol=1e-3)


def test_signs_that_disagree_are_doubted():
    turned = np.where(TRUE.time.dt.hour < 12, 1, -1)
    (doubt,) = read(export({"Import kW": TAKEN, "Export kW": GIVEN * turned})).doubts
    assert "'Export kW': the export has positive and negative values" in doubt
    (doubt,) = read(export({"Current (A)": -AMPS, "pf": -P / S}), "pf=pf_export").doubts
    assert "current 'Current (A)' and the power factor 'pf'" in doubt
