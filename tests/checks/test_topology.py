"""Services on the wrong joint, and switches in the wrong state."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from feeders import alarms, feeder, pandapower_net
from street_cases import scored, simulated

import pp_impedance_est as pie
from benchmarks import defects, streets, topology
from benchmarks.defects import MAIN_BOX, TIE_BOX

MOVE = "Edit Line.service10 bus1=m1{}"


def start_of(engine, line):
    engine.Lines.Name(line)
    return engine.Lines.Bus1().split(".")[0]


@pytest.mark.parametrize("kind", ["one core", "four cores", "three-phase customer"])
def test_a_service_is_moved_to_its_joint(make_case, kind):
    shop = "Edit Load.house10 phases=3 bus1=h10 kv=0.416 kw=9\n" * (kind == "three-phase customer")
    true = feeder(single_phase_services=kind == "one core", extra=shop)
    recorded = replace(true.spoiled(), extra=shop + MOVE.format(".2" * (kind == "one core")))
    case = make_case(true, recorded)
    result = case.estimate()
    (row,) = result.topology_changes.itertuples()
    assert (row.element, row.kind, row.before, row.after) == ("service10", "service", "m1", "m4")
    assert (row.written, row.customers) == (True, "house10")
    assert row.confidence > 0.99
    assert alarms(result) == {"topology_changes"}
    assert start_of(result.apply(case.recorded), "service10") == "m4"
    assert result.summary["truth"]["after"]["v_p99_volt"] < 0.2


def test_a_service_is_moved_in_a_pandapower_net(case):
    net = pandapower_net(feeder().spoiled())
    buses = pd.Series(net.bus.index, net.bus.name)
    service = net.line.name == "service10"
    net.line.loc[service, "from_bus"] = buses["m1"]
    result = pie.estimate(net, case.readings)
    assert result.topology_changes[["element", "after"]].values.tolist() == [["service10", "m4"]]
    assert result.apply(net).line.from_bus[service].item() == buses["m4"]
    assert net.line.from_bus[service].item() == buses["m1"]


def test_the_topology_can_be_kept(case, tmp_path):
    model = replace(feeder().spoiled(), extra=MOVE.format("")).write(tmp_path / "model.dss")
    with pytest.warns(UserWarning, match="wrong topology"):
        result = pie.estimate(model, case.readings, mend_topology=False, truth=case.truth)
    listed = result.topology_changes[["element", "after", "written"]]
    assert listed.values.tolist() == [["service10", "m4", False]]
    assert "house10" in result.warnings[0]
    assert start_of(result.apply(model), "service10") == "m1"
    assert result.summary["model_error_volt"] > result.summary["truth"]["after"]["v_p99_volt"]


def test_joints_that_fit_equally_well_are_all_named(make_case):
    near = "Edit Line.main3a length=70\nEdit Line.main3b length=0.3\n"
    case = make_case(feeder(extra=near), feeder(extra=near + MOVE.format("")))
    (row,) = case.estimate(truth=None).topology_changes.itertuples()
    assert {row.after, *row.alternatives.split()} == {"m4", "j3"}


def is_open(engine, switch):
    engine.Circuit.SetActiveElement(f"Line.{switch}")
    element = engine.CktElement
    return not element.Enabled() or element.IsOpen(1, 0) or element.IsOpen(2, 0)


def open_ring(street, rng):
    closed = defects.closed_ring(street, rng)
    return replace(closed, recorded=closed.true, true=closed.recorded)


def estimated(kind, folder, **options):
    defect = kind(streets.street(14), np.random.default_rng(1))
    readings, time = defect.readings(partial(simulated, folder=folder))
    return scored(defect.true, defect.recorded, readings, folder, **options), time


@pytest.mark.parametrize(
    ("kind", "after"),
    [
        (defects.sound, {}),
        (defects.wrong_open_point, {MAIN_BOX: "open", TIE_BOX: "closed"}),
        (defects.closed_ring, {TIE_BOX: "closed"}),
        (open_ring, {TIE_BOX: "open"}),
        (defects.switching, {MAIN_BOX: "open", TIE_BOX: "closed"}),
    ],
)
def test_switches_get_the_state_that_the_readings_support(kind, after, tmp_path):
    run, time = estimated(kind, tmp_path)
    result, edits = run.result, run.result.topology_changes
    assert dict(zip(edits.element, edits.after, strict=True)) == after
    assert edits.written.all() and (edits.confidence > 0.99).all()
    assert alarms(result) - {"topology_changes"} == ({"changes"} if time else set())
    corrected = result.apply(run.model)
    assert {box: "open" if is_open(corrected, box) else "closed" for box in after} == after
    assert run.true_volt < min(0.25, run.stated_volt)
    if time:
        (change,) = result.changes.itertuples()
        assert (change.kind, set(change.lines.split())) == ("switching", set(after))
        assert abs(pd.Timestamp(change.time) - time) <= pd.Timedelta(hours=1)


def test_a_switching_whose_misfits_cancel_over_the_period(tmp_path):
    street, rng = streets.street(14), np.random.default_rng(5)
    defect = defects.switching(street, rng)
    readings, _ = defect.readings(partial(simulated, folder=tmp_path, seed=5))
    run = scored(defect.true, streets.misrecorded(defect.recorded, rng), readings, tmp_path, None)
    assert list(run.result.changes.kind) == ["switching"]
    assert run.true_volt < 0.25


def test_a_wrong_open_point_that_is_kept_is_doubted(tmp_path):
    with pytest.warns(UserWarning, match="wrong topology"):
        run, _ = estimated(defects.wrong_open_point, tmp_path, mend_topology=False)
    assert not run.result.topology_changes.written.any()


def test_a_sound_service_is_not_moved_along_with_its_neighbour(tmp_path):
    """The record hangs two services on a dead end, and only one of them is wrong."""
    (row,) = topology.run(tmp_path, 960, 17, "30", "moved-service", 0)
    assert (row["found"], row["alarms"], row["wrongly_edited"]) == (True, "", False)


def test_a_mended_ring_leaves_no_trace_of_hidden_demand(tmp_path):
    (row,) = topology.run(tmp_path, 960, 13, "40", "closed-ring", 0)
    assert (row["found"], row["alarms"]) == (True, "")


@pytest.mark.parametrize(("seed", "feeder"), [(2, "30"), (18, "40")])
def test_a_hidden_load_on_a_joint_draws_no_service_to_it(seed, feeder, tmp_path):
    (row,) = topology.run(tmp_path, 960, seed, feeder, "hidden-load", 0)
    assert (row["found"], row["alarms"], row["wrongly_edited"]) == (True, "", False)
