"""What real meters do must give a right answer or an honestly wide one, and no false alarm."""

import numpy as np
import pytest
from feeders import alarms
from street_cases import STEPS, scored, simulated

from benchmarks import coverage, streets

# The voltage error that each may leave, and the findings that are no false alarm under it.
HABITS = {
    "real-errors": (0.15, set()),
    "snapshot": (0.3, set()),
    "instant": (0.3, set()),
    "totals": (0.2, set()),
    "few-voltages": (1.0, set()),
    "no-q": (0.3, set()),
    "filled-q": (0.3, set()),
    "hidden-loads": (0.3, {"unmetered_demand"}),
    "import-only": (0.3, {"import only"}),
}


def sampling_of(habit):
    return habit if habit in ("snapshot", "instant") else "mean"


@pytest.fixture(scope="module", params=HABITS)
def habitual(request, tmp_path_factory):
    habit, true = request.param, streets.street(10)
    dress = {"totals": streets.with_three_phase_houses, "import-only": streets.with_solar}
    true = dress[habit](true) if habit in dress else true
    folder = tmp_path_factory.mktemp("habit")
    steps = STEPS * (2 if habit == "import-only" else 1)  # the sunny half is left out
    return habit, true, simulated(true, folder, {habit, "real-errors"}, steps)


def test_a_wrong_model_is_corrected(habitual, tmp_path):
    habit, true, readings = habitual
    run, (most_volt, findings) = scored(true, true, readings, tmp_path), HABITS[habit]
    assert run.result.verdict == "improved"
    assert alarms(run.result) <= findings
    assert run.result.summary["voltage_sampling"] == sampling_of(habit)
    assert run.covered >= 0.9
    # Among nine runs a 95% bound may be passed, but not by far. Its rate is tested below.
    assert run.true_volt < min(most_volt, 1.05 * run.stated_volt)  # it is found from 100 draws
    assert run.stated_volt < 3 * most_volt


def test_a_right_model_stays_unchanged(habitual, tmp_path):
    habit, true, readings = habitual
    result = scored(true, true, readings, tmp_path, seed=None).result
    # Three voltages say too little of ten paths to confirm them.
    assert result.verdict == ("not estimated" if habit == "few-voltages" else "unchanged")
    assert alarms(result) <= HABITS[habit][1]
    assert (result.lines.r_ohm == result.lines.r_before_ohm).all()


@pytest.mark.parametrize("habit", ["snapshot", "instant"])
@pytest.mark.parametrize("seed", [1, 3])
def test_sampling_is_found_on_five_customers_without_a_busbar_meter(habit, seed, tmp_path):
    """Two of the phases have one meter each, which nothing else can vouch for."""
    true = streets.street(5, seed)
    readings = simulated(true, tmp_path, [habit, "real-errors"], 960, seed=seed, head_meters=False)
    run = scored(true, true, readings, tmp_path, seed)
    assert run.result.summary["voltage_sampling"] == habit
    assert not alarms(run.result)
    assert run.covered >= 0.8
    assert run.true_volt < 0.5


@pytest.mark.parametrize(("customers", "seed", "steps"), [(6, 4, 480), (7, 12, 384)])
def test_a_lone_meter_is_not_blamed_for_a_busbar_read_at_other_moments(
    customers, seed, steps, tmp_path
):
    true = streets.street(customers, seed)
    readings = simulated(true, tmp_path, ["instant", "real-errors"], steps, seed=seed)
    run = scored(true, true, readings, tmp_path, seed)
    assert not alarms(run.result)
    assert run.true_volt < 0.25


@pytest.mark.filterwarnings("ignore:Do not trust")
@pytest.mark.parametrize(
    ("habit", "stated"), [("snapshot", "snapshot"), ("instant", "instant"), ("snapshot", "mean")]
)
def test_a_stated_sampling_is_kept(habit, stated, tmp_path):
    true = streets.street(8)
    readings = simulated(true, tmp_path, [habit, "real-errors"], 960)
    run = scored(true, true, readings, tmp_path, voltage_sampling=stated)
    assert run.result.summary["voltage_sampling"] == stated
    if stated == habit:
        assert run.true_volt < min(0.3, run.stated_volt)


def test_random_streets_with_random_habits(tmp_path):
    held, covered = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        true = streets.street(int(rng.integers(5, 13)), seed)
        habit = rng.choice(["minutes", "snapshot", "instant", "no-q"])
        options = {"seed": seed, "head_meters": bool(seed % 2)}
        readings = simulated(true, tmp_path, [habit, "real-errors"], **options)
        run = scored(true, true, readings.sample(frac=0.97, random_state=seed), tmp_path, seed)
        assert not alarms(run.result), seed
        assert run.result.summary["voltage_sampling"] == sampling_of(habit), seed
        held.append(run.true_volt < run.stated_volt)
        covered.append(run.covered)
    assert sum(held) >= 5  # a 95% bound misses twice in six runs with a chance of 3%
    assert np.mean(covered) > 0.9


def test_a_right_record_outlasts_a_wrong_guess_of_the_power_factor(tmp_path):
    (row,) = coverage.run(tmp_path, 960, 11, "30", "filled-q", "right")
    assert (row["verdict"], row["alarms"]) == ("unchanged", "")
    assert row["true_volt"] < 1e-3
