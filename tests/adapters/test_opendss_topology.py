"""Switches and reconnections: read from scripts and written back, with OpenDSS as the judge."""

import numpy as np
import pytest
from feeders import STIFF, feeder, line_ohm, node_volts, opendss

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.network.areas import split_into_areas
from pp_impedance_est.network.reduction import reduce_to_grid
from pp_impedance_est.network.tables import NEUTRAL, Corrections, LineChange
from pp_impedance_est.tables.outputs import write_files

TIE = "New Line.tie bus1=m0 bus2=m4 linecode=main length=90 units=m"
CONTROL = "New SwtControl.c switchedobj=Line.tie switchedterm=2"
OPEN = {
    "opened": f"{TIE}\nOpen Line.tie 2",
    "disabled switch": f"{TIE} switch=y enabled=no",
    "control's action": f"{TIE}\n{CONTROL} action=open",
    "locked control": f"{TIE}\n{CONTROL} state=open lock=y",
    "disabled under a control": f"{TIE}\n{CONTROL}\nDisable Line.tie",
}


def delivered(tmp_path, path, corrections):
    """OpenDSS with the corrected script, and with the original and the edits."""
    write_files(tmp_path, load_model(path).files(corrections, None))
    patched = opendss(path)
    patched(f'Redirect "{tmp_path / "corrections.dss"}"')
    return opendss(tmp_path / "corrected.dss"), patched


def assert_same_volts(engines, text):
    expected = node_volts(opendss(text))
    for engine in engines:
        assert node_volts(engine) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", OPEN)
def test_an_open_point_moves(tmp_path, kind):
    path = feeder(extra=OPEN[kind]).write(tmp_path / "a.dss")
    closed = OPEN[kind].split("\n")[0].replace("enabled=no", "")
    (tie,) = load_model(path).network.open_switches
    assert tie.switch
    assert tie.z_ohm == pytest.approx(line_ohm(opendss(feeder(extra=closed).text), "tie"))
    engines = delivered(tmp_path, path, Corrections(switches={tie.key: True, "line.main2a": False}))
    assert_same_volts(engines, feeder(extra=f"{closed}\nOpen Line.main2a 1").text)


def test_a_controlled_switch_stays_open(tmp_path):
    path = feeder(extra=f"{TIE}\n{CONTROL} normal=closed lock=y").write(tmp_path / "a.dss")
    assert [line.name for line in load_model(path).network.lines if line.switch] == ["tie"]
    engines = delivered(tmp_path, path, Corrections(switches={"line.tie": False}))
    engines[0]("Set Mode=Snap")  # which resets controls
    assert_same_volts(engines, feeder().text)


def test_a_line_that_is_closed_gets_its_new_impedance(tmp_path):
    path = feeder(extra=OPEN["opened"]).write(tmp_path / "a.dss")
    (tie,) = load_model(path).network.open_switches
    edits = Corrections({tie.key: LineChange(2 * tie.z_ohm, None)}, switches={tie.key: True})
    assert_same_volts(delivered(tmp_path, path, edits), feeder(extra=TIE.replace("90", "180")).text)


def test_what_is_no_switch_or_cannot_be_closed_is_not_offered(tmp_path):
    extra = f"""{TIE} enabled=no
    New Line.crossed bus1=m0.1.2.3 bus2=m4.2.3.1 switch=y enabled=no
    New Line.dead bus1=m0 bus2=dead switch=y enabled=no"""
    assert not load_model(feeder(extra=extra).write(tmp_path / "a.dss")).network.open_switches


def test_lines_in_series_merge_across_a_switch(tmp_path):
    rows = ["a bus1=m0 bus2=p", "s bus1=p bus2=q switch=y", "b bus1=q bus2=x"]
    text = "\n".join([STIFF, *(f"New Line.{row}" for row in rows), "New Load.x bus1=x kv=0.416"])
    (tmp_path / "a.dss").write_text(text)
    _, segment = reduce_to_grid(
        split_into_areas(load_model(tmp_path / "a.dss").network)[0]
    ).segments
    assert [line.switch for line in segment.lines] == [False, True, False]


def four_wire_street(joint, phase, metres):
    neutral = 0 if joint == "m0" else 4
    return f"""{STIFF}
    New LineCode.main nphases=4 units=km rmatrix=[.4|.05 .4|.05 .05 .4|.05 .05 .05 .4]
    ~ xmatrix=[.78|.7 .78|.7 .7 .78|.7 .7 .7 .78]
    New LineCode.drop nphases=2 units=km rmatrix=[1.2|.05 1.2] xmatrix=[.8|.7 .8]
    New Line.l1 bus1=m0.1.2.3.0 bus2=m1.1.2.3.4 linecode=main length=0.1
    New Line.l2 bus1=m1.1.2.3.4 bus2=m2.1.2.3.4 linecode=main length=0.1
    New Line.drop bus1=h.{phase}.4 bus2={joint}.{phase}.{neutral} linecode=drop
    ~ length={metres} units=m
    New Load.h phases=1 bus1=h.{phase}.4 kv=0.24 kw=5
    """


@pytest.mark.parametrize(("joint", "phase"), [("m2", 1), ("m2", 3), ("m0", 2)])
def test_a_service_moves_with_its_neutral_phase_and_length(tmp_path, joint, phase):
    (path := tmp_path / "a.dss").write_text(four_wire_street("m1", 1, 20))
    drop = load_model(path).network.lines[-1]
    moved = phase != 1
    edits = Corrections(
        {drop.key: LineChange(1.5 * np.roll(drop.z_ohm, phase - 1, (0, 1)), None)},
        {"load.h": ((phase - 1, NEUTRAL),)} if moved else {},
        {drop.key: phase - 1} if moved else {},
        {drop.key: ("m1", joint)},
    )
    assert_same_volts(delivered(tmp_path, path, edits), four_wire_street(joint, phase, 30))


def test_doubts_are_comments_whatever_they_hold(tmp_path):
    path = feeder().write(tmp_path / "a.dss")
    doubts = {"m0\nNew Load.a bus1=m1": "it fits badly\rNew Load.b bus1=m1\x1a"}
    assert_same_volts(delivered(tmp_path, path, Corrections(doubts=doubts)), feeder().text)
    for name in ("corrected.dss", "corrections.dss"):
        assert "it fits badly" in "".join((tmp_path / name).read_text().splitlines()[:2])


def test_edits_find_the_names_of_a_cp1252_script(tmp_path):
    text = feeder().text.replace("main1a", "\xc4u\xdfere").replace("m3", "pl\xe4tzchen")
    (path := tmp_path / "a.dss").write_text(text, "cp1252")
    line = next(line for line in load_model(path).network.lines if not line.name.isascii())
    edits = Corrections(
        {line.key: LineChange(2 * line.z_ohm, None)},
        reconnections={"line.service0": ("m1", "pl\xe4tzchen")},
    )
    whole, patched = delivered(tmp_path, path, edits)
    assert line_ohm(whole, line.name) == pytest.approx(2 * line.z_ohm)
    patched("Set Tolerance=1e-10\nSolve")
    whole("Set Tolerance=1e-10\nSolve")
    assert patched.Circuit.AllBusVMag() == pytest.approx(whole.Circuit.AllBusVMag())
