"""The voltage profile along a primary, against OpenDSS's power flows of the same models."""

from dataclasses import replace

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from matplotlib.figure import Figure
from report_cases import Page

import pp_impedance_est as pie
from pp_impedance_est import recipes
from pp_impedance_est.report import advice
from pp_impedance_est.report.page import report_html

POLES, SPAN_KM, RECORDED_KM = 6, 2.0, 1.2
TAPPED, TURNED = 7, 10  # transformers


def circuit(km, is_true, *, regulator=False, delta=False):
    """Return a primary with a fork at its second pole, and transformers with two loads each."""
    rows = [
        "New Circuit.c bus1=p0 basekv=12.47 pu=1.02 mvasc3=200 mvasc1=180",
        "New LineCode.mv nphases=3 r1=0.6 x1=0.45 r0=1 x0=1.4 c1=9 c0=4 units=km",
    ]
    for pole, above in enumerate(["p0", "p1", "p2", "p3", "p2", "p5"], start=1):
        if regulator and pole == 5:
            above = "boosted"
            rows += [
                "New Transformer.reg buses=[p2 boosted] kvs=[12.47 12.47] kvas=[9000 9000] "
                "xhl=0.01 %loadloss=0.001",
                "New RegControl.reg transformer=reg winding=2 vreg=125 band=2 ptratio=60",
            ]
        rows.append(f"New Line.mv{pole} bus1={above} bus2=p{pole} linecode=mv length={km} units=km")
    for k in range(POLES * (1 if delta else 3)):
        if delta:
            windings = f"buses=[p{k + 1} t{k}] conns=[delta wye] kvs=[12.47 0.416] kvas=[400 400]"
        else:
            phase = (k + (k == TURNED and not is_true)) % 3 + 1
            windings = f"phases=1 buses=[p{k // 3 + 1}.{phase} t{k}.1] kvs=[7.2 0.24] "
            windings += f"kvas=[100 100] taps=[{0.975 if k == TAPPED and is_true else 1} 1]"
        rows.append(f"New Transformer.t{k} {windings} xhl=2 %loadloss=1")
        for n in range(3 if delta else 2):
            node = n + 1 if delta else 1
            rows += [
                f"New Line.d{k}_{n} phases=1 bus1=t{k}.{node} bus2=h{k}_{n}.{node} "
                "rmatrix=[0.02] xmatrix=[0.005] cmatrix=[0] length=1 units=km",
                f"New Load.h{k}_{n} phases=1 bus1=h{k}_{n}.{node} kv=0.24 "
                "kw=25 vminpu=0.5 vmaxpu=2",
            ]
    return "\n".join([*rows, "Set VoltageBases=[12.47 0.416]", "CalcVoltageBases"])


def estimated(folder, **kind):
    for name, script in (
        ("truth.dss", circuit(SPAN_KM, True, **kind)),
        ("record.dss", circuit(RECORDED_KM, False, **kind)),
    ):
        (folder / name).write_text(script)
    readings = pie.simulate(folder / "truth.dss", 200, accuracy_class=0.02, head_meters=False)
    return pie.estimate(folder / "record.dss", readings, accuracy_class=0.02), readings


def solved_pu(script, result, readings):
    """Return OpenDSS's voltage for each row of the profile, at the demand of its step."""
    dss = opendssdirect.NewContext()
    dss.Text.Commands(script)
    for row in readings[readings["time"] == pd.Timestamp(result.profile["time"][0])].itertuples():
        dss.Text.Command(f"Edit Load.{row.meter} kw={row.p_kw} kvar={row.q_kvar}")
    dss.Text.Command("Solve")
    volts = dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex),
                     strict=True))  # fmt: skip

    def per_unit(bus, phase):
        one, *other = (volts[f"{bus}.{'abc'.index(letter) + 1}"] for letter in phase)
        return abs(one - other[0]) / 12470 if other else abs(one) * np.sqrt(3) / 12470

    return np.array(list(map(per_unit, result.profile["bus"], result.profile["phase"])))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return estimated(tmp_path_factory.mktemp("plain"))


def assert_matches_opendss(result, readings, **kind):
    profile = result.profile
    true_pu = solved_pu(circuit(SPAN_KM, True, **kind), result, readings)
    recorded_pu = solved_pu(circuit(RECORDED_KM, True, **kind), result, readings)
    apart_pu = np.abs(true_pu - recorded_pu).max()
    assert apart_pu > 0.002
    assert np.abs(profile["after_pu"] - true_pu).max() < apart_pu / 10
    assert np.abs(profile["before_pu"] - recorded_pu).max() < apart_pu / 10
    assert np.abs(profile["implied_pu"] - true_pu).max() < apart_pu / 5
    head = profile[profile["distance_m"] == 0]
    assert len(head) == 3 and (head["before_pu"] == head["after_pu"]).all()


def test_the_profile_is_the_power_flow_at_peak_demand(plain):
    result, readings = plain
    assert_matches_opendss(result, readings)
    peak = readings.groupby("time")["p_kw"].sum().idxmax()
    assert set(result.profile["time"]) == {peak.isoformat()}
    # Among them are the transformers with the wrong tap and with the wrong phase.
    assert result.profile["implied_pu"].count() == 3 * POLES
    spans = result.profile.groupby("bus")["distance_m"].first() / (1000 * RECORDED_KM)
    assert spans.round(6).tolist() == [0, 1, 2, 3, 4, 3, 4]


def test_an_implied_voltage_goes_through_the_estimated_transformer(tmp_path):
    rows = circuit(SPAN_KM, True).splitlines()
    (tmp_path / "record.dss").write_text("\n".join(rows))
    weak = "\n".join(r.replace("[100 100]", "[40 40]") if ".t4 " in r else r for r in rows)
    (tmp_path / "truth.dss").write_text(weak)
    readings = pie.simulate(tmp_path / "truth.dss", 200, accuracy_class=0.02, head_meters=False)
    result = pie.estimate(tmp_path / "record.dss", readings, accuracy_class=0.02)
    assert list(result.transformers.transformer[result.transformers.written]) == ["t4"]
    assert np.abs(result.profile["implied_pu"] - solved_pu(weak, result, readings)).max() < 0.001


def test_sections_join_up(plain, tmp_path, monkeypatch):
    monkeypatch.setattr(recipes, "DEFAULT", replace(recipes.DEFAULT, largest_section=8))
    monkeypatch.setattr("pp_impedance_est.survey.circuit.MAX_REUNITED_TERMINALS", 0)
    result, readings = estimated(tmp_path)
    assert any(outcome.area.supply.section for outcome in result._state.args[1])
    assert_matches_opendss(result, readings)
    places = ["bus", "phase", "from_bus", "distance_m"]
    assert sorted(result.profile[places].values.tolist()) == sorted(
        plain[0].profile[places].values.tolist()
    )


def test_delta_transformers_show_the_voltages_between_phases(tmp_path):
    result, readings = estimated(tmp_path, delta=True)
    assert set(result.profile["phase"]) == {"ab", "bc", "ca"}
    assert_matches_opendss(result, readings, delta=True)


def test_the_distance_runs_on_through_a_regulator(tmp_path):
    rows = estimated(tmp_path, regulator=True)[0].profile.query("phase == 'a'").set_index("bus")
    assert rows.from_bus["boosted"] == "p2"
    assert rows.distance_m[["p2", "boosted", "p6"]].tolist() == pytest.approx([2400, 2400, 4800])
    assert rows.after_pu["boosted"] > rows.after_pu["p2"] + 0.01
    assert rows.after_pu["p6"] == pytest.approx(rows.implied_pu["p6"], abs=0.001)


def test_the_head_lies_behind_the_substation(tmp_path):
    substation = (
        "New Circuit.c bus1=grid basekv=115 pu=1.02\nNew Reactor.r bus1=grid bus2=hv r=0.1 x=1\n"
        "New Transformer.sub buses=[hv p0] conns=[delta wye] kvs=[115 12.47] kvas=[20000 20000]"
    )
    script = circuit(SPAN_KM, True, delta=True).split("\n", 1)[1].replace("Bases=[", "Bases=[115 ")
    (model := tmp_path / "model.dss").write_text(f"{substation}\n{script}")
    profile = pie.estimate(model, pie.simulate(model, 100, head_meters=False)).profile
    assert set(profile["area"]) == {"p0"} and profile["after_pu"].between(0.95, 1.05).all()


def test_a_primary_is_ranked_by_the_volts_at_the_customers(plain):
    result = plain[0]
    first, *others = advice.field_checks(result)
    assert "another tap" in first.subject
    rows = result.profile.query("bus == 'p1'")
    moved_volt = 240 * (rows["before_pu"] - rows["after_pu"]).max()
    (span,) = (check for check in others if check.subject.startswith("mv1 "))
    assert span.worth_volt == pytest.approx(moved_volt, rel=0.5)


def test_the_profile_is_saved_and_drawn(plain, tmp_path):
    result = plain[0]
    result.save(tmp_path)
    pd.testing.assert_frame_equal(pie.load_result(tmp_path).profile, result.profile)
    assert pd.read_csv(tmp_path / "profile.csv").shape == result.profile.shape
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "At the peak demand of" in page.text("profile")
    assert any("Voltage (per unit)" in words for words in page.images)
    ax = pie.plots.voltage_profile(result, Figure().subplots())
    (curve,) = (line for line in ax.lines if line.get_label() == "phase b")
    drawn_pu = curve.get_ydata()
    assert set(drawn_pu[np.isfinite(drawn_pu)]) == set(
        result.profile.query("phase == 'b'").after_pu
    )


def test_without_a_primary_or_its_lengths_the_plot_says_so(plain, street_result):
    assert street_result.profile.empty and 'id="profile"' not in report_html(street_result)
    unmeasured = replace(plain[0], profile=plain[0].profile.assign(distance_m=0.0))
    for result, why in ((street_result, "no primary"), (unmeasured, "no lengths")):
        assert why in pie.plots.voltage_profile(result, Figure().subplots()).texts[0].get_text()
