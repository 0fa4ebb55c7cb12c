"""Headroom and new connections, against bisection with OpenDSS power flows of the true model."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from feeders import feeder, opendss, pandapower_net
from lane import household_kva, table, wander
from scipy.optimize import brentq

import pp_impedance_est as pie
from benchmarks import circuits, streets
from pp_impedance_est import recipes
from pp_impedance_est.adapters.opendss.engine import node_index, node_volts

STEPS, LIMITS = 200, (228.0, 251.0)


class Truth:
    """A model with its demand and its source, solved by OpenDSS alone."""

    def __init__(self, script, seed=0, source_pu=1.02):
        self.engine, self.rng = opendss(script), np.random.default_rng(seed)
        self.engine("Set Tolerance=1e-8 MaxIterations=200\nSolve")
        self.names, index, self.ends = self.engine.Loads.AllNames(), node_index(self.engine), []
        for _ in self.engine.Loads:
            element = self.engine.CktElement
            bus, nodes = element.BusNames()[0].split(".")[0], element.NodeOrder()
            self.ends.append([index.get((bus, node), -1) for node in nodes[:2]])
        self.kva = household_kva(self.rng, STEPS, len(self.names))
        self.source_pu = source_pu + 0.004 * wander(self.rng, STEPS, 0.9)

    def volts(self, added_kw=None, each_step=lambda: None):
        kva, rows, (one, other) = self.kva.copy(), [], np.transpose(self.ends)
        for name, kw in (added_kw or {}).items():
            kva[:, self.names.index(name)] += kw
        self.engine.Vsources.First()
        for step_kva, pu in zip(kva.tolist(), self.source_pu, strict=True):
            self.engine.Vsources.PU(pu)
            for load, s_kva in zip(self.engine.Loads, step_kva, strict=True):
                load.kW(s_kva.real)
                load.kvar(s_kva.imag)
            self.engine.Solution.Solve()
            rows.append(np.abs((volts := node_volts(self.engine))[one] - volts[other]))
            each_step()
        return np.array(rows)

    def readings(self):
        return table(self.names, self.kva, self.volts() + self.rng.normal(0, 0.05, self.kva.shape))

    def headroom_kw(self, name, sign, limits, near_kw, watched=slice(None)):
        def margin_volt(kw):
            volts = self.volts({name: sign * kw})[:, watched]
            return np.sort(np.minimum(volts - limits[0], limits[1] - volts).min(axis=1))[2]

        return brentq(margin_volt, 0.7 * near_kw, 1.3 * near_kw, rtol=2e-3)

    def peak_amp(self, element, added_kw):
        amps = []

        def note():
            self.engine.Circuit.SetActiveElement(element)
            amps.append(max(self.engine.CktElement.CurrentsMagAng()[-8::2]))

        self.volts(added_kw, note)
        return np.sort(amps)[-3]


def check_against_bisection(result, truth, names, limits, tolerance=0.04, watched=slice(None)):
    rows = result.headroom.set_index("customer")
    for name in names:
        for way, sign in (("export", -1), ("import", 1)):
            found_kw, sure_kw = rows.loc[name, [f"{way}_kw", f"{way}_sure_kw"]]
            true_kw = truth.headroom_kw(name, sign, limits, found_kw, watched)
            assert found_kw == pytest.approx(true_kw, rel=tolerance), (name, way)
            assert 0.75 * true_kw < sure_kw < 1.005 * true_kw, (name, way)


STREET = streets.street(12, seed=1).with_commands("Edit Line.main0 normamps=120")


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    truth, record = Truth(STREET.script), streets.misrecorded(STREET, np.random.default_rng(0))
    model = record.write(tmp_path_factory.mktemp("street") / "model.dss")
    readings = truth.readings()
    return truth, pie.estimate(model, readings, voltage_limits=LIMITS), model, readings


def test_headroom_is_that_of_bisection(street):
    truth, result, model, _ = street
    check_against_bisection(result, truth, ["house0", "house6", "house11"], LIMITS)
    row, record = result.headroom.iloc[11], Truth(model.read_text())
    assert row.import_before_kw == pytest.approx(
        record.headroom_kw("house11", 1, LIMITS, row.import_before_kw), rel=0.04
    )
    assert abs(row.import_before_kw / row.import_kw - 1) > 0.1
    volts = truth.volts({"house11": -1.02 * row.export_kw})
    assert (row.export_limit, row.export_binding_customer) == (
        "high",
        truth.names[volts.max(axis=0).argmax()],
    )


def test_export_can_reach_the_low_limit_on_another_phase(street):
    truth, _, model, readings = street
    limits = np.sort(truth.volts().min(axis=1))[2] - 1.5, 280
    result = pie.estimate(model, readings, voltage_limits=limits)
    row, phase = result.headroom.iloc[11], result.customers.set_index("customer").phase
    assert row.export_limit == "low" and phase[row.export_binding_customer] != phase["house11"]
    assert row.export_kw == pytest.approx(
        truth.headroom_kw("house11", -1, limits, row.export_kw), rel=0.15
    )


def test_thermal_headroom_loads_its_element_fully(street):
    truth, result = street[:2]
    row = result.headroom.iloc[7]
    assert (row.export_thermal_element, row.import_thermal_element) == ("main0", "main0")
    for kw in (-row.export_thermal_kw, row.import_thermal_kw):
        assert truth.peak_amp("Line.main0", {"house7": kw}) == pytest.approx(120, rel=0.03)


def test_what_if_is_the_power_flow_with_the_new_connections(street):
    truth, result = street[:2]
    evening_kw = 7.0 * (np.arange(24) >= 17)
    answer = pickle.loads(pickle.dumps(result)).what_if({"house3": -5, "HOUSE9": evening_kw})
    added = {"house3": -5, "house9": evening_kw[np.arange(STEPS) // 4 % 24]}
    volts, found = np.sort(truth.volts(added), axis=0), answer.voltages
    for name, true_volt in (("lowest", volts[2]), ("highest", volts[-3])):
        assert list(found[f"{name}_volt"]) == pytest.approx(true_volt, abs=0.25)
        assert (found[f"{name}_from_volt"] < true_volt).all() and (
            true_volt < found[f"{name}_to_volt"]
        ).all()
    assert (found.highest_to_volt - found.highest_from_volt).max() < 1
    loadings = answer.loadings.set_index("element").loading_percent
    assert loadings["main0"] == pytest.approx(truth.peak_amp("Line.main0", added) / 1.2, rel=0.005)
    assert loadings["t1"] == pytest.approx(
        truth.peak_amp("Transformer.t1", added) / 1.8875, rel=0.005
    )


def test_what_if_agrees_with_the_headroom(street):
    result = street[1]
    row = result.headroom.iloc[11]
    assert row.export_kw < row.export_thermal_kw
    assert result.what_if({"house11": -0.8 * row.export_sure_kw}).surely_fits
    nearly = result.what_if({"house11": -0.99 * row.export_kw})
    assert nearly.fits and not nearly.surely_fits
    assert not result.what_if({"house11": -1.02 * row.export_kw}).fits


@pytest.mark.parametrize("name", ["house3", f"Bus.{STREET.mains[1].end}"])
def test_a_place_in_two_spellings_gets_the_sum_once(street, name):
    apart, summed = street[1].what_if({name: 5, name.upper(): 5}), street[1].what_if({name: 10})
    assert list(apart.voltages.lowest_volt) == pytest.approx(list(summed.voltages.lowest_volt))


def test_a_capacitor_is_not_a_customer(tmp_path):
    bank = f"New Capacitor.bank bus1={STREET.mains[1].end} kv=0.416 kvar=5"
    control = "New CapControl.c capacitor=bank element=Line.main0 type=current on=2 off=1 ctratio=1"
    (model := tmp_path / "model.dss").write_text(f"{STREET.script}\n{bank}\n{control}\n")
    with pytest.raises(pie.InputError, match="is no customer"):
        pie.estimate(model, pie.simulate(model, 96)).what_if({"Capacitor.bank": 100})


def test_a_new_connection_at_a_joint_with_a_profile_by_time(street):
    truth, result = street[:2]
    joint = STREET.mains[1].end
    hours = pd.Series(np.arange(50) % 9, pd.date_range("2026-03-02", periods=50, freq="h"))
    answer = result.what_if({f"Bus.{joint}.b": hours})
    other = Truth(STREET.script + f"New Load.new phases=1 bus1={joint}.2 kv=.24 vminpu=.5")
    other.kva, other.source_pu = np.pad(truth.kva, ((0, 0), (0, 1))), truth.source_pu
    true_volt = np.sort(other.volts({"new": hours.to_numpy().repeat(4)}), axis=0)[2]
    assert list(answer.voltages.lowest_volt) == pytest.approx(true_volt, abs=0.25)


@pytest.mark.parametrize(
    ("connections", "words"),
    [
        ({"hause3": 1}, "nearest: 'house3'"),
        ({"house3": "much"}, "not a number"),
        ({"house3": [1, 2, 3]}, "has 3 values"),
        ({"house3": pd.Series(1.0, pd.date_range("2020", periods=9))}, "does not cover"),
        ({"Bus.home3": 1}, "not a joint"),
        ({"house3": 5000}, "cannot carry"),
        ([1], "mapping"),
    ],
)
def test_what_if_names_what_it_cannot_use(street, connections, words):
    with pytest.raises(pie.InputError, match=words):
        street[1].what_if(connections)


def test_broken_limits_give_no_headroom_and_say_where(street, tmp_path):
    truth, _, model, readings = street
    result = pie.estimate(model, readings, voltage_limits=(241, 260))
    rows = result.headroom
    assert not rows[["export_kw", "import_kw", "export_sure_kw"]].to_numpy().any()
    assert list(rows.below_percent) == pytest.approx(
        100 * (truth.volts() < 241).mean(axis=0), abs=2
    )
    assert set(rows.import_binding_customer) == {rows.customer[rows.below_percent.idxmax()]}
    result.save(tmp_path)
    assert "Where the limits are broken already" in (tmp_path / "report.html").read_text("utf-8")
    loaded = pie.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.headroom, rows)
    with pytest.raises(pie.InputError, match="loaded result"):
        loaded.what_if({"house1": 1})


def test_the_bound_shows_a_path_that_no_reading_determines(street):
    _, _, model, readings = street
    readings = readings.assign(v_volt=readings.v_volt.where(readings.meter != "house3"))
    rows = pie.estimate(model, readings, voltage_limits=LIMITS).headroom.set_index("customer")
    given_away = 1 - rows.export_sure_kw / rows.export_kw
    assert given_away.pop("house3") > 2 * given_away.median()


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ((253, 207), "not positive and rising"),
        ((0.9, 253), "mix per unit and volts"),
        ((1.05, 1.1), "leave out the nominal"),
        ((900, 1100), "suit no customer.*207 and 253"),
        ((230,), "not two numbers"),
        ((float("nan"), 1), "not positive"),
    ],
)
def test_limits_that_make_no_sense(street, limits, words):
    with pytest.raises(pie.InputError, match=words):
        pie.estimate(*street[2:], voltage_limits=limits)


def test_sections_see_each_other(monkeypatch, tmp_path):
    monkeypatch.setattr(recipes, "DEFAULT", replace(recipes.DEFAULT, largest_section=14))
    true, limits = (
        streets.street(30, seed=2).with_commands("Edit Line.main0 normamps=200"),
        (220, 251),
    )
    truth, record = Truth(true.script), streets.misrecorded(true, np.random.default_rng(1))
    result = pie.estimate(
        record.write(tmp_path / "model.dss"), truth.readings(), voltage_limits=limits
    )
    check_against_bisection(result, truth, ["house1", "house29"], limits, 0.06)
    kw = result.headroom.import_thermal_kw.iloc[29]
    assert truth.peak_amp("Line.main0", {"house29": kw}) == pytest.approx(200, rel=0.04)
    found = result.what_if({"house29": 10}).voltages.set_index("customer").lowest_volt[truth.names]
    assert list(found) == pytest.approx(np.sort(truth.volts({"house29": 10}), axis=0)[2], abs=0.4)


def test_split_phase_homes_on_drawn_lines_and_a_customer_on_the_primary(tmp_path):
    works = "New Load.works phases=1 bus1=pole3.1 kv=7.2 kw=5 vminpu=.5 vmaxpu=1.5"
    true = replace(circuits.circuit(4, seed=2, span_m=2500), extra=(works,))
    truth = Truth(true.script)
    record = "\n".join(row for row in true.script.splitlines() if "New Line.to_" not in row)
    for home in true.homes:
        record = record.replace(f"bus1={home}.", f"bus1={true.unit_of(home)}.")
    (tmp_path / "model.dss").write_text(record)
    result = pie.estimate(tmp_path / "model.dss", truth.readings())
    limits = result.headroom.set_index("customer")[["low_limit_volt", "high_limit_volt"]]
    assert list(limits.loc["home1"]) == pytest.approx([228, 252])
    assert list(limits.loc["works"]) == pytest.approx([7019.6, 7559.5], abs=1)
    neighbours = [
        k for k, home in enumerate(true.homes) if true.unit_of(home) == true.unit_of("home1")
    ]
    check_against_bisection(result, truth, ["home1"], (228, 252), 0.06, neighbours)
    row = result.headroom.set_index("customer").loc["works"]
    assert row.export_binding_customer in (*true.homes, "works")
    assert row.export_kw == pytest.approx(
        truth.headroom_kw("works", -1, (228, 252), row.export_kw, slice(-1)), rel=0.1
    )


def test_a_pandapower_net_gives_its_ratings_and_per_unit_limits():
    net = pandapower_net(feeder(poles=2))
    net.line.loc[net.line.name == "service1", ["max_i_ka", "df"]] = 0.2, 0.5
    result = pie.estimate(net, pie.simulate(net, 100), voltage_limits=(0.94, 1.1))
    row = result.headroom.set_index("customer").loc["house1"]
    assert (row.low_limit_volt, row.high_limit_volt) == pytest.approx((225.8, 264.2), abs=0.1)
    assert row.export_thermal_element == "service1" and row.export_thermal_kw == pytest.approx(
        25, abs=1.5
    )
    assert pie.plots.headroom_map(result, direction="import").has_data()
