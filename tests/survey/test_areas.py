"""Models with transformers, regulators and every kind of customer."""

import numpy as np
import pytest
from feeders import feeder, line_ohm, opendss, r_error

import pp_impedance_est as pie
from pp_impedance_est.adapters.opendss import reader


def town(factor):
    """An 11 kV line with a regulator, two three-phase secondaries and a split-phase one."""
    mv = f"r1=0.6 x1=0.4 r0=1 x0=1.2 c1=250 c0=250 length={3 * factor} units=km"
    lv = f"r1=0.4 x1=0.08 r0=1.4 x0=0.3 c1=0 c0=0 length={0.1 * factor} units=km"
    triplex = (
        f"phases=2 rmatrix=[1.3|.4 1.3] xmatrix=[.5|.3 .5] cmatrix=[0|0 0] length={0.03 * factor}"
    )
    rows = [
        "New Circuit.town bus1=grid basekv=11",
        "New Transformer.reg buses=[grid v0] kvs=[11 11] kvas=[9000 9000] xhl=0.1",
        "New RegControl.reg transformer=reg winding=2 vreg=122 band=1 ptratio=52.9",
        "New Capacitor.bank bus1=v1 kv=11 kvar=150",
        "New Transformer.pole phases=1 windings=3 buses=[v2.1 s0.1.0 s0.0.2] kvs=[6.35 .12 .12]"
        " kvas=[50 50 50] xhl=2 xht=2 xlt=1.4",
    ]
    for k in range(3):
        rows += [
            f"New Line.mv{k} bus1=v{k} bus2=v{k + 1} {mv}",
            f"New Load.works{k} bus1=v{k + 1} kv=11 kw=500 conn={'delta' if k else 'wye'}",
            f"New Line.drop{k} bus1=s0.1.2 bus2=s{k + 1}.1.2 {triplex}",
            f"New Load.range{k} phases=1 bus1=s{k + 1}.1.2 kv=.24 kw=4",
            *(f"New Load.plug{k}{p} phases=1 bus1=s{k + 1}.{p} kv=.12 kw=2" for p in (1, 2)),
        ]
    for name, bus in (("a", "v1"), ("b", "v3")):
        rows.append(
            f"New Transformer.{name} buses=[{bus} {name}0] conns=[delta wye] kvs=[11"
            " .416] kvas=[630 630] xhl=4"
        )
        for k in range(2):
            rows.append(f"New Line.{name}{k} bus1={name}{k} bus2={name}{k + 1} {lv}")
            rows += [
                f"New Load.{name}{k}{p} phases=1 bus1={name}{k + 1}.{p} kv=.24 kw=12"
                for p in (1, 2, 3)
            ]
    return "\n".join([*rows, "Set VoltageBases=[11 .416 .208]", "CalcVoltageBases"])


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    for name, factor in (("truth", 1), ("model", 1.4)):
        (folder / f"{name}.dss").write_text(town(factor))
    return folder / "truth.dss", folder / "model.dss", pie.simulate(folder / "truth.dss", 300)


@pytest.fixture(scope="module")
def town_result(models):
    truth, recorded, readings = models
    return pie.estimate(recorded, readings, truth=truth)


def test_each_area_is_corrected_in_one_model(models, town_result, tmp_path):
    recorded, result = models[1], town_result
    assert result.areas.set_index("area").verdict.to_dict() == dict.fromkeys(
        ["v0", "a0", "b0", "s0"], "improved"
    )
    assert result.warnings == []
    assert (result.meters.rms_after_volt < 1.3 * result.meters.noise_volt).all()
    assert result.summary["fit_after"]["rms_volt"] < 0.15  # referred to 120 V
    assert r_error(result).median() < 0.02
    result.save(tmp_path, report=False)
    before, after = opendss(recorded), opendss(tmp_path / "corrected.dss")
    assert after.Circuit.AllElementNames() == before.Circuit.AllElementNames()
    for row in result.lines.itertuples():
        assert line_ohm(after, row.line).diagonal().mean() == pytest.approx(
            row.r_ohm + 1j * row.x_ohm
        )


def test_an_area_without_meters_is_left_alone_and_listed(models):
    _, recorded, readings = models
    result = pie.estimate(recorded, readings[~readings.meter.str.match(r"(Bus\.)?b\d")])
    assert result.areas.set_index("area").verdict["b0"] == "not estimated"
    assert result.warnings == ["Area b0 stays as recorded: it has no meter that reads voltage."]
    assert set(result.lines.query("area == 'b0'").status) == {"recorded"}
    assert result.lines.query("area == 'v0'").length_m.to_numpy() == pytest.approx(3000, rel=0.05)


def test_behind_a_regulator_without_a_meter_the_shared_line_stays(models):
    _, recorded, readings = models
    lines = pie.estimate(recorded, readings.query("meter != 'Bus.v0'")).lines.set_index("line")
    assert lines.loc["mv0", ["status", "determined"]].tolist() == ["recorded", "no"]
    assert lines.length_m[["mv1", "mv2"]].to_numpy() == pytest.approx(3000, rel=0.05)


def check_only_b0_stays(result, why):
    verdicts = result.areas.set_index("area").verdict
    assert verdicts.pop("b0") == "not estimated"
    assert set(verdicts) == {"improved"}
    assert any(warning.startswith("Area b0") and why in warning for warning in result.warnings)
    assert set(result.lines.query("area == 'b0'").status) == {"recorded"}
    assert result.lines.query("area == 'v0'").length_m.to_numpy() == pytest.approx(3000, rel=0.05)


def test_a_fault_in_one_area_costs_only_that_area(models):
    readings = models[2].copy()
    readings.loc[readings.meter.str.match(r"(Bus\.)?b\d"), "v_volt"] *= 0.5
    check_only_b0_stays(pie.estimate(models[1], readings), "--voltage-unit")


def test_an_area_that_its_tool_computes_otherwise_stays_as_recorded(models, monkeypatch):
    mismatch = {"b1": "OpenDSS has another drop at b1."}
    monkeypatch.setattr(reader, "mismatches_with", lambda *_: mismatch)
    check_only_b0_stays(pie.estimate(*models[1:]), mismatch["b1"])


def test_build_model_asks_which_area(models):
    with pytest.raises(pie.InputError, match="give area= one of"):
        pie.build_model(*models[1:], steps=5)
    model = pie.build_model(*models[1:], method="lle", steps=20, area="v0")
    assert [names for names in model.segment_lines.values() if names] == [["mv0"], ["mv1"], ["mv2"]]


KINDS = {
    "mesh": "New Line.tie bus1=m0 bus2=m3 linecode=thin length=200 units=m",
    "parallel": "New Line.twin bus1=m1 bus2=j1 linecode=thin length=40 units=m",
    "generation": "New PVSystem.pv phases=1 bus1=h4.2 kv=.24 pmpp=6 kva=6\nNew"
    " Generator.g bus1=m3 kv=.416 kw=20\n"
    "New Storage.s phases=1 bus1=h4.2 kv=.24 kwrated=5",
    "switched capacitor": "New Capacitor.c bus1=m3 kv=.416 kvar=15\n"
    "New CapControl.c capacitor=c element=Line.main0a type=current ctratio=1"
    " onsetting=50 offsetting=30",
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_feeder(make_case, kind):
    result = make_case(feeder(poles=3, extra=KINDS[kind]), steps=300).estimate()
    assert result.verdict == "improved"
    assert result.suspects.empty
    assert r_error(result).median() < 0.025


def test_unmetered_solar_behind_a_net_meter(make_case):
    case = make_case(feeder(extra="New PVSystem.pv phases=1 bus1=h4.2 kv=.24 pmpp=8 kva=8"))
    readings = case.readings
    for column in ("p_kw", "q_kvar"):
        readings.loc[readings.meter == "house4", column] += readings[column][
            readings.meter == "pv"
        ].to_numpy()
    assert r_error(case.estimate(readings.query("meter != 'pv'"))).max() < 0.04


@pytest.mark.parametrize("form", ["total power", "line-to-line volts", "per unit"])
def test_forms_of_a_three_phase_meter(make_case, form):
    shop = "New Load.shop bus1=m3 kv=0.416 kw=15" + " conn=delta" * (form == "line-to-line volts")
    case = make_case(feeder(poles=3, extra=shop))
    readings = case.readings
    is_shop = readings.meter == "shop"
    if form == "total power":
        total = readings[is_shop].groupby("time", as_index=False)[["p_kw", "q_kvar"]].sum()
        readings.loc[is_shop, ["p_kw", "q_kvar"]] = np.nan
        readings = readings.merge(total.assign(meter="shop", phase=""), how="outer")
    elif form == "per unit":
        readings = readings.assign(v_pu=readings.pop("v_volt") / (416 / np.sqrt(3)))
    else:  # the power is by pair of phases, and the volts are labelled by their first phase
        volts = readings[is_shop].replace({"phase": {"ab": "a", "bc": "b", "ca": "c"}})
        readings.loc[is_shop, "v_volt"] = np.nan
        readings = readings.merge(volts.assign(p_kw=np.nan, q_kvar=np.nan), how="outer")
    result = case.estimate(readings)
    assert result.verdict == "improved"
    assert result.suspects.empty
    assert r_error(result).median() < 0.025


def test_an_area_with_two_supplies_is_estimated(make_case):
    second = "New Transformer.t2 buses=[sourcebus m4] conns=[delta wye] kvs=[11 .416] kvas=[99 99]"
    result = make_case(feeder(extra=second)).estimate()
    assert result.verdict == "improved"
    assert r_error(result).median() < 0.025


def test_an_area_with_a_second_source_is_estimated(make_case):
    true = feeder(extra="New Vsource.other bus1=m4 basekv=0.416 pu=1.02 angle=-30")
    result = make_case(true, field=False).estimate()
    assert result.verdict == "improved"
    assert r_error(result).median() < 0.025
