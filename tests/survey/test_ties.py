"""Link boxes between two transformers that are not as recorded."""

from itertools import product

import pandas as pd
import pytest
from feeders import CODES, alarms, feeder, pandapower_net, r_error

import pp_impedance_est as pie

BOXES = ("box_a", "tie", "box_b")


def two_streets(opened, stretch=1.0):
    """From transformer a to transformer b, with a box in the middle of each street and a tie."""
    rows = ["New Circuit.town bus1=grid basekv=11 isc3=3000 isc1=2500", CODES]
    for side in "ab":
        rows.append(
            f"New Transformer.{side} buses=[grid {side}0] conns=[delta wye] kvs=[11 .416]"
            " kvas=[200 200] xhl=4"
        )
        for k in range(4):
            start = f"{side}box" if k == 2 else f"{side}{k}"
            ends = f"bus1={start} bus2={side}{k + 1}"
            rows.append(f"New Line.{side}{k} {ends} linecode=main length={0.08 * stretch}")
            for name, p in ((f"{side}{k}{p}", p) for p in (1, 2, 3)):
                rows += [
                    f"New Line.to_{name} bus1={side}{k + 1}.{p} bus2=at_{name}.{p}"
                    f" linecode=single length={0.02 * stretch}",
                    f"New Load.{name} phases=1 bus1=at_{name}.{p} kv=.24 kw=4",
                ]
        rows.append(f"New Line.box_{side} bus1={side}2 bus2={side}box switch=y")
    rows.append("New Line.tie bus1=a4 bus2=b4 switch=y")
    rows += [f"Open Line.{opened} 1"] * bool(opened)
    return "\n".join([*rows, "Set VoltageBases=[11 .416]", "CalcVoltageBases"])


@pytest.mark.parametrize(
    ("recorded", "true"), [("tie", "tie"), ("tie", "box_a"), ("tie", None), (None, "box_b")]
)
def test_the_open_point_between_two_areas_is_found(recorded, true, tmp_path):
    (truth := tmp_path / "truth.dss").write_text(two_streets(true))
    (model := tmp_path / "model.dss").write_text(two_streets(recorded, stretch=1.3))
    readings = pie.simulate(truth, 400, habits=["real-errors"])
    result = pie.estimate(model, readings, truth=truth)
    wanted = {recorded: "closed", true: "open"} if recorded != true else {}
    wanted.pop(None, None)
    edits = result.topology_changes
    assert dict(zip(edits.element, edits.after, strict=True)) == wanted
    assert edits.written.all() and (edits.confidence > 0.99).all()
    assert alarms(result) <= {"topology_changes"}
    assert (result.verdict, len(result.areas)) == ("improved", 2 if true else 1)
    assert r_error(result).median() < 0.03
    assert result.summary["truth"]["after"]["v_p99_volt"] < 0.2
    assert pie.validate(model, readings, result).verdict == "improved"
    result.save(tmp_path / "out")
    corrected = pie.load_result(tmp_path / "out").apply(model)
    for box in BOXES:
        corrected.Circuit.SetActiveElement(f"Line.{box}")
        assert corrected.CktElement.IsOpen(1, 0) == (box == true)


def test_the_open_point_is_moved_in_a_pandapower_net(tmp_path):
    import pandapower as pp

    net = pandapower_net(feeder(poles=0))
    net.trafo = pd.concat([net.trafo] * 2, ignore_index=True).assign(name=["a", "b"], sn_mva=0.2)
    buses = {
        f"{s}{k}": pp.create_bus(net, 0.416, f"{s}{k}") for s in "ab" for k in [*"01234", "box"]
    }
    net.trafo["lv_bus"] = buses["a0"], buses["b0"]
    net.bus = net.bus.query("name != 'm0'")

    def line(name, start, end, km, r1, x1, r0, x0):
        zero = {"r0_ohm_per_km": r0, "x0_ohm_per_km": x0, "c0_nf_per_km": 0.0}
        pp.create_line_from_parameters(net, start, end, km, r1, x1, 0.0, 0.3, name, **zero)

    for side, k in product("ab", range(4)):
        start, joint = buses[f"{side}box" if k == 2 else f"{side}{k}"], buses[f"{side}{k + 1}"]
        line(f"main_{side}{k}", start, joint, 0.1, 0.32, 0.08, 1.1, 0.2)
        for name, phase in ((f"{side}{k}{p}", "abc"[p - 1]) for p in (1, 2, 3)):
            home = pp.create_bus(net, 0.416, f"at_{name}")
            pp.create_asymmetric_load(net, home, name=name, **{f"p_{phase}_mw": 0.004})
            line(f"to_{name}", joint, home, 0.02, 1.2, 0.09, 1.2, 0.09)
    for name, ends in zip(BOXES, (("a2", "abox"), ("a4", "b4"), ("b2", "bbox")), strict=True):
        pp.create_switch(net, *map(buses.get, ends), "b", closed=name != "tie", name=name)
    (truth := tmp_path / "truth.dss").write_text(two_streets("box_a"))
    result = pie.estimate(net, pie.simulate(truth, 400, habits=["real-errors"]))
    assert (result.verdict, alarms(result)) == ("improved", {"topology_changes"})
    assert list(result.apply(net).switch.closed) == [False, True, True]
