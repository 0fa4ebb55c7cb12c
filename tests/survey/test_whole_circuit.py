"""The whole circuit from source to meter, scored against OpenDSS and pandapower."""

from dataclasses import replace

import lane
import numpy as np
import pandas as pd
import pytest
from feeders import alarms, feeder, opendss, pandapower_net

import pp_impedance_est as pie
from benchmarks import circuits
from benchmarks.circuits import TRIPLEX, with_wrong_lengths
from pp_impedance_est import recipes
from pp_impedance_est.errors import DEBUG
from pp_impedance_est.fitting.residuals.switching import switching_in
from pp_impedance_est.survey.parts import parallel
from pp_impedance_est.survey.secondaries import drawing
from pp_impedance_est.survey.taps import Level, tap_posteriors

TOWN = circuits.circuit(9, most_homes=4)


@pytest.fixture(scope="module")
def town_readings():
    return circuits.readings(replace(TOWN, style="legs"))


def estimated(record, true, readings, folder, **options):
    model = record.write(folder / "model.dss")
    result = pie.estimate(model, readings, **options)
    return result, model, circuits.voltage_error_volt(result.apply(model), true)


@pytest.mark.parametrize("style", circuits.STYLES)
def test_split_phase_homes_in_each_style(style, town_readings, tmp_path):
    true = replace(TOWN, style=style)
    record = with_wrong_lengths(true, 0)
    truth = true.write(tmp_path / "true.dss")
    result, _, true_volt = estimated(record, true, town_readings, tmp_path, truth=truth)
    assert (result.verdict, alarms(result)) == ("improved", set())
    assert true_volt < result.summary["model_error_volt"] < 0.5
    assert result.summary["truth"]["after"]["v_p99_volt"] == pytest.approx(true_volt, abs=0.08)
    assert list(result.customers.customer.sort_values()) == sorted(TOWN.homes)
    assert not result.transformers.written.any() and len(result.warnings) <= 4


def test_the_legs_keep_their_proportions_and_120_volt_readings_serve(town_readings, tmp_path):
    record = with_wrong_lengths(replace(TOWN, style="legs"), 0)
    halved = town_readings.assign(v_volt=town_readings.v_volt / 2).drop(columns="q_kvar")
    result, _, true_volt = estimated(record, TOWN, halved, tmp_path)
    assert true_volt < min(0.4, result.summary["model_error_volt"])
    lines = result.lines.set_index("line")
    for span in (span for span in TOWN.spans if span.code in TRIPLEX):
        leg, between = TRIPLEX[span.code]
        line = lines.loc[span.name]
        assert line.r_mutual_ohm / line.r_ohm == pytest.approx(between.real / leg.real)


def test_a_right_circuit_stays_as_it_is(town_readings, tmp_path):
    result, _, true_volt = estimated(TOWN, TOWN, town_readings, tmp_path)
    assert (result.verdict, alarms(result)) == ("unchanged", set())
    assert true_volt < 1e-3


@pytest.fixture(scope="module", params=["legs", "one-wire"])
def faulty(request):
    """A tap, a size, a primary phase and a pairing are wrong."""
    town = replace(TOWN, style=request.param)
    true = town.changed("unit2", tap=0.975)
    record = with_wrong_lengths(town, 1).changed("unit4", kva=75 - town.units[3].kva)
    record = record.changed("unit6", phase=2).changed(f"to_{TOWN.homes[-1]}", start="unit8")
    return record, true, circuits.readings(true, seed=1)


def test_tap_size_phase_and_pairing_are_found_and_written(faulty, tmp_path):
    result, model, true_volt = estimated(*faulty, tmp_path)
    table, size = result.transformers.set_index("transformer"), TOWN.units[3].kva
    assert list(table.index[table.written]) == ["unit2", "unit4", "unit6"]
    assert (table.tap.unit2, table.likeliest_size_kva.unit4, table.primary_phase.unit6) == (
        -1,
        size,
        "a",
    )
    true_percent = circuits.PERCENT[size][0] * (75 - size) / size  # on the recorded rating
    assert abs(table.r_percent.unit4 - true_percent) < 2.5 * table.r_std_percent.unit4
    (moved,) = result.topology_changes.itertuples()
    assert (moved.customers, moved.before, moved.area) == (TOWN.homes[-1], "unit8", "unit9")
    assert true_volt < result.summary["model_error_volt"] < 0.6
    assert table.level_error_volt.max() - table.level_error_volt.min() < 1.5

    result.save(tmp_path / "out", report=False)
    loaded = pie.load_result(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.transformers, result.transformers)
    assert '"format_version": 3' in (tmp_path / "out/summary.json").read_text()
    assert circuits.voltage_error_volt(loaded.apply(model), faulty[1]) == pytest.approx(true_volt)
    written = opendss(tmp_path / "out/corrected.dss")
    assert circuits.voltage_error_volt(written, faulty[1]) == pytest.approx(true_volt)
    with pytest.raises(pie.InputError, match="may be corrected already"):
        loaded.apply(tmp_path / "out/corrected.dss")


def test_kept_transformers_are_reported_and_count_in_the_error(tmp_path):
    true, record = TOWN.changed("unit2", tap=0.95), TOWN.changed("unit4", kva=15)
    run = estimated(record, true, circuits.readings(true), tmp_path, correct_transformers=False)
    result, table = run[0], run[0].transformers.set_index("transformer")
    assert not table.written.any() and table.tap.unit2 == -2
    assert table.likeliest_size_kva.unit4 == TOWN.units[3].kva
    assert 11 < run[2] < result.summary["model_error_volt"] < 15
    assert any("tap of unit2 2 steps" in warning for warning in result.warnings)
    assert (result.lines.status != "estimated").all()


def test_a_long_primary_is_corrected_from_the_homes_alone(tmp_path):
    works = [f"New Load.works{p} phases=1 bus1=pole12.{p} kv=7.2 kw=900" for p in (1, 2, 3)]
    true = replace(circuits.circuit(12, span_m=900, most_homes=3), extra=tuple(works))
    readings = circuits.readings(true)
    readings.loc[readings.meter.str.startswith("works"), "v_volt"] = np.nan
    record = with_wrong_lengths(true, 0, ["primary"])
    result, model, true_volt = estimated(record, true, readings, tmp_path)
    assert circuits.voltage_error_volt(opendss(model), true) > 4 * true_volt
    assert true_volt < result.summary["model_error_volt"] < 2
    assert alarms(result) == set()


CONTROLS = (
    "Edit Line.span5 bus1=regulated",
    *(
        f"New Transformer.reg{p} phases=1 buses=[pole4.{p} regulated.{p}] kvs=[7.2 7.2]"
        f" kvas=[3000 3000] xhl=0.01 %loadloss=0.001\n"
        f"New RegControl.reg{p} transformer=reg{p} winding=2 vreg=124 band=2 ptratio=60"
        for p in (1, 2, 3)
    ),
    *(f"New Load.works{p} phases=1 bus1=pole12.{p} kv=7.2 kw=1200" for p in (1, 2, 3)),
    "New Capacitor.bank bus1=pole11 kv=12.47 kvar=300",
    "New CapControl.bank capacitor=bank element=Line.span11 type=kvar on=260 off=-100",
)


@pytest.mark.parametrize("factor", [1, 2])
def test_the_line_behind_a_regulator_shows_while_the_controls_act(factor, tmp_path):
    true = replace(circuits.circuit(12, span_m=900, most_homes=3), extra=CONTROLS)
    record = true.changed(
        "span5", metres=factor * next(s for s in true.spans if s.name == "span5").metres
    )
    result = pie.estimate(record.write(tmp_path / "model.dss"), circuits.readings(true))
    spans = result.lines.set_index("line").filter(like="span", axis=0)
    assert alarms(result) == set() and not result.transformers.written.any()
    if factor == 1:
        assert (spans.status == "recorded").all()
    else:
        assert (spans.r_ohm / spans.r_before_ohm).span5 == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_capacitors_states_are_told_from_the_demand_that_it_follows(seed):
    rng = np.random.default_rng(seed)
    demand = np.sin(np.arange(480) / 15) + 0.3 * lane.wander(rng, 480, 0.9)
    is_on = (np.convolve(demand, np.ones(9) / 9, "same") > 0.2) * 1.0
    series = 0.6 * is_on - 0.3 * demand + rng.normal(0, 0.04, 480)
    found = switching_in(series, demand[:, None], (0.35, 0.7, 1.5))
    assert np.abs(found.positions - is_on).mean() < 0.01


def test_a_tap_needs_neighbours_to_be_proven():
    def chance_of_last(levels_pu):
        levels = [Level(pu, 0.002, "a", (0, -1, 1), (0.0, 0.025, -0.025)) for pu in levels_pu]
        return tap_posteriors(levels, False)[2][-1].chances[1]

    assert chance_of_last([0.01, 0.011, 0.009, 0.035]) > 0.99
    assert 0.2 < chance_of_last([0.01, 0.035]) < 0.8  # it may as well be the other one
    assert chance_of_last([0.035, 0.035, 0.035]) < 0.01  # that is the source


@pytest.fixture(scope="module")
def tapped_net():
    """The record, the truth, and its readings with the 11 kV voltages among them."""
    record, true = (pandapower_net(feeder(poles=3, kw=12.0)) for _ in range(2))
    taps = {"tap_side": "hv", "tap_neutral": 3, "tap_min": 1, "tap_max": 5, "tap_step_percent": 2.0}
    for net, position, factor in ((record, 3, 1), (true, 1, 2.5)):
        net.trafo = net.trafo.assign(**taps, tap_pos=position, tap_changer_type="Ratio")
        net.trafo[["vk_percent", "vkr_percent", "vk0_percent", "vkr0_percent"]] *= factor
    readings = pie.simulate(true, 400, field=True, head_meters=False)
    times = readings.time.unique()
    return record, true, readings, times


def test_without_a_meter_above_tap_and_source_are_both_named(tapped_net):
    record, _, readings, _ = tapped_net
    result = pie.estimate(record, readings)
    (warning,) = (text for text in result.warnings if "cannot be told apart" in text)
    assert "tap of t1 2 steps" in warning and "source at 1.0" in warning
    assert result.apply(record).trafo.tap_pos.item() == 3
    assert result.summary["level_error_volt"] == pytest.approx(10, abs=2.5)
    assert result.summary["model_error_volt"] > result.summary["level_error_volt"]


def test_tap_and_impedance_are_written_into_a_pandapower_net(tapped_net):
    import pandapower as pp

    record, true = tapped_net[:2]
    net, rng, rows = pp.from_json_string(pp.to_json(true)), np.random.default_rng(0), []
    net.asymmetric_load["in_service"], homes = False, net.asymmetric_load
    pp.create_loads(net, homes.bus, 0, name=homes.name)
    record = pp.from_json_string(pp.to_json(net))
    record.trafo, record.asymmetric_load = tapped_net[0].trafo.copy(), homes.iloc[:0]
    for time in pd.date_range("2026-01-05", periods=60, freq="15min"):
        net.load[["p_mw", "q_mvar"]] = rng.uniform(0, 1, (len(homes), 2)) * [0.02, 0.01]
        net.ext_grid["vm_pu"] = rng.normal(1.02, 0.005)
        pp.runpp(net, numba=False)
        volts = (
            net.res_bus.vm_pu * net.bus.vn_kv * 1000 / 3**0.5 * rng.normal(1, 2e-4, len(net.bus))
        )
        rows.append((time, "Bus.grid", np.nan, np.nan, volts[0]))
        rows += [
            (time, n.name, 1e3 * n.p_mw, 1e3 * n.q_mvar, volts[n.bus])
            for n in net.load.itertuples()
        ]
    result = pie.estimate(
        record, pd.DataFrame(rows, columns="time meter p_kw q_kvar v_volt".split())
    )
    corrected = result.apply(record)
    assert corrected.trafo.tap_pos.item() == 1
    assert corrected.trafo.vk_percent.item() == pytest.approx(true.trafo.vk_percent.item(), rel=0.1)
    corrected.load, corrected.ext_grid = net.load, net.ext_grid
    pp.runpp(corrected, numba=False)
    error_volt = 240 * (corrected.res_bus.vm_pu - net.res_bus.vm_pu).abs().max()
    assert error_volt < result.summary["model_error_volt"] < 1


def test_homes_of_a_three_wire_network_go_to_their_pair_of_phases(tmp_path):
    def script(pairs):
        rows = [
            "New Circuit.c basekv=11",
            "New Transformer.t buses=[sourcebus m0.1.2.3.4] conns=[delta wye] kvs=[11 .23] xhl=4",
            "New LineCode.drop nphases=2 rmatrix=[.9|0 .9] xmatrix=[.09|0 .09] units=km",
        ]
        rows += [f"New Line.m{k} bus1=m{k} bus2=m{k + 1} r1=.3 x1=.08 length=.04" for k in range(4)]
        for k, pair in enumerate(pairs):
            ends = f"bus1=m{k // 3 + 1}.{pair} bus2=h{k}.{pair}"
            rows.append(f"New Line.d{k} {ends} linecode=drop length=.02 units=km")
            rows.append(f"New Load.h{k} phases=1 bus1=h{k}.{pair} kv=.23 kw=4")
        return "\n".join(rows)

    pairs = ["1.2", "2.3", "3.1"] * 4
    (truth := tmp_path / "true.dss").write_text(script(pairs))
    (model := tmp_path / "model.dss").write_text(
        script([*pairs[:4], "1.2", *pairs[5:10], "3.1", "3.1"])
    )
    result = pie.estimate(model, pie.simulate(truth, 400, field=True, head_meters=False))
    assert dict(zip(result.phase_changes.customer, result.phase_changes.phase, strict=True)) == {
        "h4": "bc",
        "h10": "bc",
    }
    corrected = result.apply(model)
    corrected.Lines.Name("d4")
    assert corrected.Lines.Bus2() == "h4.2.3"


def test_sweeps_through_the_sections_of_a_primary_give_the_same_on_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(recipes, "DEFAULT", replace(recipes.DEFAULT, largest_section=8))
    monkeypatch.setattr(parallel, "MIN_PARALLEL_TERMINALS", 0)  # so that every fit is stored
    true = replace(circuits.circuit(12, span_m=900, most_homes=3), extra=CONTROLS)
    model, readings = with_wrong_lengths(true, 0).write(tmp_path / "m.dss"), circuits.readings(true)
    found = pie.estimate(model, readings, workers=2)
    monkeypatch.setattr(parallel, "MIN_PARALLEL_TERMINALS", np.inf)
    expected = pie.estimate(model, readings, workers=1)
    assert found.verdict == "improved" and not any("failed" in text for text in found.warnings)
    for name in ("lines", "transformers", "headroom"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name), rtol=1e-4)


def test_a_failure_to_infer_a_route_is_named(town_readings, tmp_path, monkeypatch):
    def fail(job):
        raise ValueError("no route")

    monkeypatch.delenv(DEBUG, raising=False)
    monkeypatch.setattr(drawing, "_route_of_job", fail)
    monkeypatch.setattr(drawing, "_may_have_joints", lambda star: True)
    with pytest.raises(pie.ImpedanceError, match=r"In area \S+: ValueError: no route"):
        pie.estimate(TOWN.write(tmp_path / "m.dss"), town_readings, workers=1)
