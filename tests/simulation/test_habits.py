"""Each habit against the plain means of the same minutes."""

import numpy as np
import pandas as pd
import pytest
from feeders import feeder

import pp_impedance_est as pie
from pp_impedance_est.simulation import appliances

EXTRA = """
New Load.shop phases=3 bus1=m2 kv=0.416 kw=9
New Generator.roof phases=1 bus1=h0.1 kv=0.24 kw=6 pf=1
New Generator.field phases=3 bus1=m3 kv=0.416 kw=9 pf=1
"""
BUSBAR = "Bus.m0"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return feeder(extra=EXTRA).write(tmp_path_factory.mktemp("habits") / "model.dss")


@pytest.fixture(scope="module")
def simulated(model):
    def wide(*habits, steps=192, accuracy_class=0, **options):
        readings = pie.simulate(
            model, steps, habits=habits, accuracy_class=accuracy_class, **options
        )
        return readings.pivot(index="time", columns=["meter", "phase"]).sort_index(axis=1)

    return wide


@pytest.fixture(scope="module")
def means(simulated):
    return simulated("minutes")


def test_households_have_bursts_and_often_lead():
    rng = np.random.default_rng(0)
    s_va = np.array([appliances.load_va(2500, 0.3, 7 * 1440, rng) for _ in range(60)])
    assert 0.2 < s_va.real.mean() / 2500 < 0.3
    assert 0.35 < (s_va.imag < 0).mean() < 0.75
    quarters = s_va.real.reshape(60, -1, 15)
    assert ((quarters.max(axis=2) - quarters.mean(axis=2)) > 1000).mean() > 0.05
    large_va = appliances.load_va(250_000, 0.5, 7 * 1440, rng)
    assert large_va.real.mean() / 250_000 == pytest.approx(0.25, abs=0.1)
    assert large_va.imag.mean() / large_va.real.mean() == pytest.approx(0.5, abs=0.05)


def test_the_seed_settles_the_readings(simulated, means):
    pd.testing.assert_frame_equal(simulated("minutes"), means)
    assert not np.allclose(simulated("minutes", seed=1).v_volt, means.v_volt)


def test_snapshots_follow_the_next_interval_too(simulated, means):
    found = simulated("snapshot")
    pd.testing.assert_frame_equal(found.p_kw, means.p_kw)
    pd.testing.assert_frame_equal(found.v_volt[BUSBAR], means.v_volt[BUSBAR])
    excess = (found.v_volt - means.v_volt).drop(columns=BUSBAR, level=0)
    assert excess.corrwith(means.v_volt.diff().shift(-1)).mean() > 0.3


def test_instants_come_every_five_minutes(simulated, means):
    found = simulated("instant")
    assert len(found) == 3 * len(means) and found.index[1].minute == 5
    assert found.p_kw.sum().sum() / 3 == pytest.approx(means.p_kw.sum().sum(), rel=0.05)
    # Without load only the source moves, so meters that sample together read alike.
    idle = simulated("instant", load_scale=1e-9).v_volt
    idle = (idle / idle.iloc[0]).T
    gaps = np.abs(idle.to_numpy()[:, None] - idle.to_numpy()).max(axis=2)
    assert len({tuple(row) for row in gaps < 1e-5}) == 5


def test_real_errors(simulated):
    exact = simulated("minutes", steps=960).v_volt
    found = simulated("real-errors", steps=960, accuracy_class=0.5).v_volt
    assert np.allclose(found, found.round(1))
    error = (found - exact)[[(f"house{k}", "") for k in range(12)]]
    assert 0.1 < error.std().median() < 0.18 and error.mean().std() > 0.15
    assert (found - exact).std().max() > 2 * error.std().median()
    assert 0.4 < error.apply(pd.Series.autocorr).median() < 0.6
    assert error.kurt().median() > 1
    between = error.corr().to_numpy()
    assert 0.3 < np.diag(between, 1).mean() < 0.7 and np.diag(between, 9).mean() < 0.25


def test_totals(simulated, means):
    found = simulated("totals")
    for power in ("p_kw", "q_kvar"):
        assert np.allclose(found[power]["shop"][""], means[power]["shop"].sum(axis=1), atol=1e-5)
        assert found[power]["shop"][list("abc")].isna().all(axis=None)
    pd.testing.assert_frame_equal(found.v_volt.dropna(axis=1), means.v_volt)


def test_missing_and_filled_values(simulated, means):
    found = simulated("few-voltages", "no-q")
    with_voltage = set(found.v_volt.dropna(axis=1).columns.get_level_values("meter"))
    assert len(with_voltage - {BUSBAR}) == 4 and BUSBAR in with_voltage
    assert found.q_kvar.isna().all(axis=None)
    filled = simulated("filled-q").drop(columns=BUSBAR, level=1)
    assert np.allclose(np.abs(filled.p_kw), 0.95 * np.hypot(filled.p_kw, filled.q_kvar))


def test_hidden_loads_show_only_in_the_voltages(simulated, means):
    found = simulated("hidden-loads")
    pd.testing.assert_frame_equal(found.p_kw, means.p_kw)
    assert 0.02 < (means.v_volt - found.v_volt).mean().max() < 2


def test_import_only(simulated, means):
    found = simulated("import-only")
    assert set(means.p_kw.columns) - set(found.p_kw.columns) == {("roof", "")}
    shown, sun = found.p_kw["house0"], means.p_kw["roof"]
    assert (shown >= means.p_kw["house0"] + sun - 1e-5).all() and (shown == 0).sum() > 10
    assert np.allclose(shown[sun == 0], means.p_kw["house0"][sun == 0])
    pd.testing.assert_frame_equal(found.p_kw["field"], means.p_kw["field"])


@pytest.mark.parametrize(
    ("habits", "message"),
    [
        (["snapshots"], "'snapshots' is no habit. Choose from minutes"),
        (None, "None is no habit"),
        (["no-q", "filled-q"], "exclude each other"),
    ],
)
def test_bad_habits(habits, message, model):
    with pytest.raises(pie.InputError, match=message):
        pie.simulate(model, 4, habits=habits)
