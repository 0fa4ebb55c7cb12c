"""The traps of OpenDSS, with OpenDSS itself as the judge."""

import faulthandler
import gc
import os
import sys
import weakref

import numpy as np
import opendssdirect
import pytest
from feeders import STIFF, feeder, line_ohm, node_volts, opendss

import pp_impedance_est as pie
from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.adapters.opendss.engine import new_engine
from pp_impedance_est.adapters.opendss.flow import Flow
from pp_impedance_est.network.tables import Corrections, LineChange

LOAD = "New Load.x bus1=x kv=0.416 kw=10"
GEOMETRY = """
New WireData.w Rac=0.4 Runits=km GMRac=0.4 GMRunits=cm radius=0.55 radunits=cm
New LineGeometry.g nconds=4 nphases=3 reduce=y
~ cond=1 wire=w x=-0.4 h=8 units=m
~ cond=2 wire=w x=0 h=8 units=m
~ cond=3 wire=w x=0.5 h=8 units=m
~ cond=4 wire=w x=0 h=7 units=m
"""
MATRICES = "rmatrix=[.5|.1 .6|.1 .2 .5] xmatrix=[.3|.1 .3|.05 .1 .3] cmatrix=[200|0 200|0 0 200]"
LINES = {
    "code per km, line in metres": (
        "New LineCode.c r1=.3 x1=.1 r0=1 x0=.3 units=km",
        "linecode=c length=80 units=m",
    ),
    "code per mile, line in feet": (
        f"New LineCode.c {MATRICES} units=mi",
        "linecode=c length=900 units=ft",
    ),
    "code at another frequency": (
        "New LineCode.c r1=.3 x1=.1 units=km basefreq=50",
        "linecode=c length=.2",
    ),
    "no zero sequence": ("", "r1=.3 x1=.1 length=.2 units=km"),
    "matrices without units": ("", f"{MATRICES} length=.3"),
    "geometry": (GEOMETRY, "geometry=g length=150 units=m"),
    "spacing": (
        f"{GEOMETRY}New LineSpacing.s nconds=3 nphases=3 x=[-.4 0 .5] h=[8 8 8] units=m",
        "spacing=s wires=[w w w] length=150 units=m",
    ),
    "code and own values": (
        "New LineCode.c r1=.3 x1=.1 units=km",
        "linecode=c r1=.5 length=.2 units=km",
    ),
}
FOUR_WIRE = """
New LineCode.c nphases=4 units=km rmatrix=[.45|.05 .45|.05 .05 .45|.05 .05 .05 .6]
~ xmatrix=[.75|.68 .75|.66 .68 .75|.68 .66 .68 .76] cmatrix=[0|0 0|0 0 0|0 0 0 0]
"""


def written(tmp_path, text, name="a.dss"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def one_line(tmp_path, before, properties):
    return written(tmp_path, f"{STIFF}\n{before}\nNew Line.l bus1=m0 bus2=x {properties}\n{LOAD}")


@pytest.mark.parametrize("kind", LINES)
@pytest.mark.parametrize("lengths_only", [True, False])
def test_any_line_is_read_and_written_back(tmp_path, kind, lengths_only):
    path = one_line(tmp_path, *LINES[kind])
    model = load_model(path)
    (line,) = model.network.lines
    assert line.z_ohm == pytest.approx(line_ohm(opendss(path), "l"), rel=1e-9)
    wanted = 1.7 * line.z_ohm if lengths_only else 2 * line.z_ohm.real + 0.5j * line.z_ohm.imag
    change = LineChange(wanted, 1.7 if lengths_only else None)
    files = model.files(Corrections({line.key: change}), None)
    assert line_ohm(opendss(files["corrected.dss"]), "l") == pytest.approx(wanted, rel=1e-6)
    (again,) = load_model(written(tmp_path, files["corrected.dss"], "again.dss")).network.lines
    assert again.z_ohm == pytest.approx(wanted, rel=1e-6)
    for between in ("", "Solve"):
        patched = opendss("\n".join([path.read_text(), between, files["corrections.dss"]]))
        assert line_ohm(patched, "l") == pytest.approx(wanted, rel=1e-6)


def test_a_switch_is_never_corrected(make_case):
    extra = (
        "New Line.sw bus1=m4 bus2=s length=500 units=m switch=y\nNew Load.s bus1=s kv=0.416 kw=9"
    )
    lines = make_case(feeder(extra=extra), steps=150).estimate().lines.set_index("line")
    assert lines.status["sw"] == "fixed"
    assert lines.r_ohm["sw"] == pytest.approx(0.001)


def test_a_windows_script_runs_anywhere_and_writes_nothing(tmp_path, monkeypatch):
    (tmp_path / "Data").mkdir()
    written(tmp_path, "New Line.l bus1=m0 bus2=x r1=.3 x1=.1 length=.2", "Data/Lines.DSS")
    written(tmp_path, "1\n0.5\n", "Data/Shape.csv")
    rows = [
        STIFF,
        "Redirect data\\lines.dss",
        "New Loadshape.s npts=2 mult=(file=data\\shape.CSV)",
        LOAD,
    ]
    rows += [
        "New Monitor.m element=Line.l",
        "Solve",
        "Show Voltages",
        "Export Powers",
        "Plot Profile",
        "Save Circuit",
    ]
    path = written(tmp_path, "\r\n".join(rows))
    before, folder = sorted(tmp_path.rglob("*")), os.getcwd()
    model = load_model(path)
    assert (sorted(tmp_path.rglob("*")), os.getcwd()) == (before, folder)
    monkeypatch.chdir(tmp_path / "Data")
    engine = opendss(model.files(Corrections(), None)["corrected.dss"])
    assert engine.Circuit.AllElementNames() == ["Vsource.source", "Line.l", "Load.x", "Monitor.m"]
    assert sorted(tmp_path.rglob("*")) == before


def test_a_live_instance_is_left_as_it_was(case):
    opendssdirect.Text.Command("Clear")
    opendssdirect.Text.Command("New Circuit.users_own")
    engine = opendss(case.recorded)
    before = node_volts(engine)
    result = pie.estimate(engine, case.readings)
    corrected = result.apply(engine)
    assert node_volts(engine) == pytest.approx(before)
    assert opendssdirect.Circuit.Name() == "users_own"
    stated = result.lines.set_index("line").r_ohm["main1a"]
    assert line_ohm(corrected, "main1a")[0, 0].real == pytest.approx(stated)
    assert result.apply(engine, inplace=True) is engine
    assert line_ohm(engine, "main1a")[0, 0].real == pytest.approx(stated)


def test_loads_hold_their_power_at_low_voltage(tmp_path):
    model = load_model(one_line(tmp_path, "", "r1=1 x1=0 r0=1 x0=0 c1=0 c0=0"))
    flow = Flow(model.engine(), model.wiring, [("x", (0, 3))], 1)
    volt = abs(flow.solve(np.array([9000 + 0j])).item())
    assert volt < 0.85 * 240
    assert volt * (416 / np.sqrt(3) - volt) == pytest.approx(9000, rel=1e-5)


def test_faulthandler_is_off_while_opendss_loads_on_windows(monkeypatch):
    calls = []
    monkeypatch.setattr(faulthandler, "is_enabled", lambda: True)
    for name in ("disable", "enable"):
        monkeypatch.setattr(faulthandler, name, lambda name=name: calls.append(name))
    monkeypatch.setattr(sys, "platform", "win32")
    new_engine()
    assert calls == ["disable", "enable"]


def test_engines_are_freed():
    context = weakref.ref(new_engine()._api_util.ctx)
    gc.collect()
    assert context() is not None  # the collector's thread must not call OpenDSS
    new_engine()
    assert context() is None


def four_wire(street, solid):
    """Its neutral is earthed at the source, or solidly at every pole."""
    rows, neutral = ["Set DefaultBaseFrequency=50", STIFF, FOUR_WIRE], 0 if solid else 4
    for k, metres in enumerate(street.main_m):
        ends = f"bus1=m{k}.1.2.3.{neutral if k else 0} bus2=m{k + 1}.1.2.3.{neutral}"
        rows.append(f"New Line.l{k} phases=4 {ends} linecode=c length={metres} units=m")
        for p in (1, 2, 3):
            rows.append(f"New Load.h{k}{p} phases=1 bus1=m{k + 1}.{p}.{neutral} kv=0.24 kw=4")
    return "\n".join(rows)


@pytest.mark.parametrize(("solid", "note"), [(False, "phase to neutral"), (True, "Kron")])
@pytest.mark.parametrize("method", ["lle", "untransposed"])
def test_four_wire_models_stay_four_wire(tmp_path, solid, note, method):
    truth = written(tmp_path, four_wire(feeder(), solid), "truth.dss")
    recorded = written(tmp_path, four_wire(feeder().spoiled(), solid))
    result = pie.estimate(recorded, pie.simulate(truth, 300), method=method, truth=truth)
    result.save(tmp_path / "out", report=False)
    assert note in " ".join(result.summary["assumptions"])
    assert result.summary["truth"]["before"]["v_max_volt"] > 1
    assert result.summary["truth"]["after"]["v_p99_volt"] < 0.2
    assert line_ohm(opendss(tmp_path / "out/corrected.dss"), "l1").shape == (4, 4)
    again = load_model(tmp_path / "out/corrected.dss").network.lines
    assert [line.z_ohm.trace().real / 3 for line in again] == pytest.approx(
        list(result.lines.r_ohm)
    )


def test_all_faults_are_named_at_once(tmp_path):
    extra = """
    New Isource.inverter bus1=m2 amps=3
    New Load.island phases=1 bus1=far.1 kv=0.24 kw=1
    Open Line.service0 term=1
    """
    with pytest.raises(pie.InputError) as caught:
        load_model(feeder(extra=extra).write(tmp_path / "a.dss"))
    assert [fault.split(": ")[1] for fault in caught.value.faults] == [
        "isource.inverter", "load.house0", "load.island",
    ]  # fmt: skip
    assert "cut off from the source" in caught.value.faults[1]


def test_a_bad_command_is_named_with_its_line(tmp_path):
    path = written(tmp_path, f"{STIFF}\nNew Line.l bus1=m0 bus2=x linecode=missing")
    with pytest.raises(pie.InputError, match=r"a\.dss, line 2"):
        load_model(path)


def test_names_stay_names_in_commands(tmp_path):
    path = written(tmp_path, f'{STIFF}\nNew "Line.a b=c" bus1=m0 bus2=x r1=.3 x1=.1\n{LOAD}')
    model = load_model(path)
    (line,) = model.network.lines
    files = model.files(Corrections({line.key: LineChange(2 * line.z_ohm, None)}), None)
    assert line_ohm(opendss(files["corrected.dss"]), "a b=c") == pytest.approx(2 * line.z_ohm)


@pytest.mark.parametrize("again", ["New Line.A", 'New object="line.a"'])
def test_an_element_that_is_defined_twice_is_refused_at_its_line(again, tmp_path):
    rows = [
        "New Circuit.c basekv=0.4",
        "New Line.a bus1=sourcebus bus2=b",
        f"{again} bus1=b bus2=c",
    ]
    (tmp_path / "m.dss").write_text("\n".join(rows))
    with pytest.raises(pie.InputError, match=r"line 3: .*Duplicate"):
        load_model(tmp_path / "m.dss")
    (tmp_path / "m.dss").write_text("\n".join(rows[:2]))
    engine = load_model(tmp_path / "m.dss").engine()
    with pytest.raises(engine.DSSException, match="Duplicate"):  # as in any engine of the user's
        engine.Text.Command(rows[2])


def test_a_large_models_engine_is_compiled_again_for_the_corrections(make_case, monkeypatch):
    case = make_case(feeder(poles=2), steps=60)
    expected = case.estimate()._model_files(None)
    monkeypatch.setattr("pp_impedance_est.adapters.opendss.model.MAX_LINES_KEPT_COMPILED", 0)
    assert case.estimate()._model_files(None) == expected
    assert "Edit" in expected["corrections.dss"]
