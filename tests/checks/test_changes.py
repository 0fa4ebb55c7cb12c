"""Joints that fail or are repaired during the period, and changes that are none."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from feeders import alarms
from street_cases import scored, simulated

from benchmarks import defects, streets, topology

STREET = streets.street(12)
OHM = 0.06


@pytest.mark.parametrize(("neutral", "repaired"), [(False, False), (True, False), (False, True)])
def test_a_joint_is_dated_sized_and_placed(neutral, repaired, tmp_path):
    defect = defects.failing_joint(STREET, np.random.default_rng(2), OHM, neutral)
    if repaired:
        defect = replace(defect, true=defect.earlier, earlier=defect.true)
    readings, time = defect.readings(partial(simulated, folder=tmp_path))
    run = scored(defect.true, defect.recorded, readings, tmp_path)
    (change,) = run.result.changes.itertuples()
    assert (change.kind, change.conductor) == ("joint", defect.conductor)
    assert abs(pd.Timestamp(change.time) - time) <= pd.Timedelta(hours=3)
    assert change.size_ohm == pytest.approx(-OHM if repaired else OHM, abs=3 * change.std_ohm)
    assert change.std_ohm < 0.1 * OHM
    assert defect.joint_cable in change.lines.split()
    assert len(change.lines.split()) <= 3
    assert alarms(run.result) == {"changes"}
    # The delivered model is the network at the end of the period.
    assert run.true_volt < min(0.2, run.stated_volt)
    series = run.result.change_series
    rise_ohm = series.size_ohm[-5:].median() - series.size_ohm[:5].median()
    assert rise_ohm == pytest.approx(change.size_ohm, rel=0.25)


def colder(street):
    def cooled(kind):
        return kind._replace(
            r_ohm_per_km=0.95 * kind.r_ohm_per_km, r0_ohm_per_km=0.95 * kind.r0_ohm_per_km
        )

    return replace(street, cables=tuple(replace(c, type=cooled(c.type)) for c in street.cables))


LATER = {
    "tap change": STREET.with_commands("Edit Transformer.t1 wdg=2 tap=1.025"),
    "cold week": colder(STREET),
    "new heat pump": STREET.with_commands("Edit Load.house9 kw=12"),
}


@pytest.mark.parametrize("kind", LATER)
def test_what_is_no_change_of_impedance(kind, tmp_path):
    defect = defects.Defect(STREET, LATER[kind], STREET, changed_at=0.55)
    readings, _ = defect.readings(partial(simulated, folder=tmp_path))
    run = scored(STREET, STREET, readings, tmp_path)
    assert run.result.verdict == "improved"
    assert not alarms(run.result)
    assert run.true_volt < 0.2


@pytest.mark.parametrize(("seed", "feeder"), [(11, "22"), (15, "14")])
def test_ten_milliohms_in_the_neutral_are_found_on_a_small_feeder(seed, feeder, tmp_path):
    """The first shows at six deviations. The second fails beside a run that is held out."""
    (row,) = topology.run(tmp_path, 960, seed, feeder, "neutral-joint", 10)
    assert (row["found"], row["alarms"]) == (True, "")
    assert row["true_volt"] < 0.08
