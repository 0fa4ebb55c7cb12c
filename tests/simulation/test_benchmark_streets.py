"""The benchmarks' streets, defects and scores, against OpenDSS and closed forms."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from feeders import node_volts, opendss

import pp_impedance_est as pie
from benchmarks import defects, layouts, scoring, streets, topology

STREET = streets.street(12)


def simulate(folder, street):
    path = street.write(folder / "street.dss")
    return pie.simulate(path, 48, habits=["minutes"], accuracy_class=0)


@pytest.mark.parametrize("customers", [5, 55, 300])
def test_streets_carry_their_load(customers):
    street = streets.street(customers)
    assert len(street.houses) == len(street.services) == customers
    engine = opendss(street.script + "Set LoadMult=0.5")
    volts = node_volts(engine)
    assert 216 < min(abs(volts[f"{house.bus}.{house.phases[0]}"]) for house in street.houses) < 245


def test_path_impedance_is_the_drop_that_opendss_shows():
    house = STREET.houses[-1]
    engine = opendss(replace(STREET, houses=(house,)).script)
    volts, phase = node_volts(engine), house.phases[0]
    at_home = volts[f"{house.bus}.{phase}"]
    amps = np.conj(1000 * house.kw * (1 + 1j * np.tan(np.arccos(0.97))) / at_home)
    drop_ohm = (volts[f"busbar.{phase}"] - at_home) / amps
    assert STREET.path_ohm(house.bus) == pytest.approx(drop_ohm, rel=1e-4)


def test_a_models_layout_keeps_its_paths(tmp_path):
    again = layouts.layout_of(STREET.write(tmp_path / "street.dss"))
    paths = ([street.path_ohm(house.bus) for house in street.houses] for street in (again, STREET))
    assert next(paths) == pytest.approx(next(paths), rel=0.005)


@pytest.mark.parametrize("neutral", [False, True])
def test_a_joint_acts_from_its_time_on(neutral, tmp_path):
    defect = defects.failing_joint(STREET, np.random.default_rng(0), 0.1, neutral)
    readings, time = defect.readings(partial(simulate, tmp_path))
    sound = simulate(tmp_path, defect.recorded)
    pd.testing.assert_series_equal(readings.p_kw, sound.p_kw)
    shift = (readings.v_volt - sound.v_volt).abs()
    assert shift[readings.time < time].max() == 0
    moved = shift.groupby(readings.meter).max()
    beyond = [
        h for h in STREET.houses if defect.joint_cable in {c.name for c in STREET.path(h.bus)}
    ]
    hit = {h.name for h in beyond if neutral or "abc"[h.phases[0] - 1] == defect.conductor}
    assert moved[list(hit)].min() > max(0.2, 5 * moved.drop(list(hit)).max())


def test_the_voltage_error_is_that_of_the_model(tmp_path):
    def error_volt(factor):
        longer = STREET.with_cable("main0", metres=factor * STREET.cables[0].metres)
        result = SimpleNamespace(apply=lambda model: opendss(longer.script))
        return scoring.voltage_error_volt(result, tmp_path, STREET, instant=False)

    assert error_volt(1) < 1e-6
    assert error_volt(3) == pytest.approx(2 * error_volt(2), rel=0.02)


def report(edits=(), changes=(), loads=()):
    def table(rows, columns):
        return pd.DataFrame(list(rows), columns=columns.split())

    return SimpleNamespace(
        verdict="improved",
        topology_changes=table(edits, "element kind after alternatives written"),
        changes=table(changes, "time kind lines conductor"),
        unmetered_demand=table(loads, "bus phase"),
        phase_changes=table((), "written"),
        suspects=table((), "meter reason"),
    )


def test_a_finding_counts_only_in_its_place():
    rng, time = np.random.default_rng(0), pd.Timestamp("2026-01-09")

    def score(defect, when=None, **tables):
        row = topology.judged(report(**tables), STREET, defect, when)
        return row["found"], row["alarms"], row["wrongly_edited"]

    moved = defects.moved_service(STREET, rng)
    edit = moved.service, "service", moved.bus, "", True
    assert score(moved, edits=[edit]) == (True, "", False)
    assert score(moved, edits=[(*edit[:2], "busbar", "", True)]) == (False, "topology", True)
    assert score(defects.sound(STREET, rng), edits=[edit]) == (False, "topology", True)
    boxes = [(box, "switch", "", "", True) for box in (defects.TIE_BOX, defects.MAIN_BOX)]
    assert score(defects.wrong_open_point(STREET, rng), edits=boxes) == (True, "", False)
    assert score(defects.closed_ring(STREET, rng), edits=boxes) == (True, "topology", True)
    joint = defects.failing_joint(STREET, rng, 0.1, neutral=True)
    change = "2026-01-09T02:00:00", "joint", f"tie {joint.joint_cable}"
    assert score(joint, time, changes=[(*change, "neutral")]) == (True, "", False)
    assert score(joint, time, changes=[(*change, "a")]) == (False, "changes", False)
    hidden = defects.hidden_load(STREET, rng)
    assert score(hidden, loads=[(hidden.bus, hidden.conductor)]) == (True, "", False)
    assert score(hidden) == (False, "", False)
