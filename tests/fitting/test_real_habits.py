"""Readings that a learnt error model could explain away, or mistake for a fault."""

from dataclasses import replace

import lane
import numpy as np
import pytest
from feeders import alarms
from street_cases import scored

from benchmarks import mixed, streets
from benchmarks.streets import BUSBAR, MAINS, SERVICES, Cable, House, Street
from pp_impedance_est.errors import ConvergenceError
from pp_impedance_est.fitting import candidates, methods, plain
from pp_impedance_est.fitting.prediction import Lead, Prediction, lead_of


def readings_of(street, seed, steps=672, noise_volt=0.1):
    rng = np.random.default_rng(seed)
    kva = lane.household_kva(rng, steps, len(street.houses))
    volts = lane.volts_of(street.script, kva, rng) + rng.normal(0, noise_volt, kva.shape)
    return rng, [house.name for house in street.houses], kva, volts


def three_branches(homes_each=4):
    """All homes are on phase a."""
    cables, houses = [], []
    for branch in "xyz":
        above = BUSBAR
        for name in (f"{branch}{k}" for k in range(homes_each)):
            cables.append(Cable(f"main_{name}", above, above := f"joint_{name}", MAINS[6], 45))
            cables.append(Cable(f"service_{name}", above, name, SERVICES[1], 20))
            houses.append(House(name, name, (1,)))
    return Street(tuple(cables), tuple(houses), 250)


@pytest.mark.parametrize("seed", range(2))
def test_branches_of_one_phase_are_not_phases(seed, tmp_path):
    """The homes of the other phases are missing, and move each branch's voltages together."""
    true = three_branches()
    rng, meters, kva, volts = readings_of(true, seed)
    volts += 0.25 * lane.wander(rng, (len(kva), 3), 0.5).repeat(4, axis=1)
    run = scored(true, true, lane.table(meters, kva, volts), tmp_path, seed)
    assert run.result.phase_changes.empty
    assert run.result.topology_changes.empty
    assert run.true_volt < run.stated_volt


def test_one_power_factor_for_all_loads(tmp_path):
    true, rng = streets.street(9), np.random.default_rng(0)
    kva = lane.household_kva(rng, 200, 9).real * (1 + 0.3j)
    readings = lane.table([h.name for h in true.houses], kva, lane.volts_of(true.script, kva, rng))
    run = scored(true, true, readings, tmp_path)
    assert (run.result.verdict, alarms(run.result)) == ("improved", set())
    assert run.true_volt < 0.15


def test_power_without_its_sign_is_named_and_harms_nothing(tmp_path):
    true, rng = streets.street(9), np.random.default_rng(1)
    kva = lane.household_kva(rng, 672, 9)
    sun = np.clip(-np.cos(2 * np.pi * np.arange(672) / 96), 0, 1) * rng.uniform(0.3, 1, 672)
    kva[:, [1, 5]] -= 5 * sun[:, None]
    volts = lane.volts_of(true.script, kva, rng) + rng.normal(0, 0.1, kva.shape)
    readings = lane.table([h.name for h in true.houses], abs(kva.real) + 1j * kva.imag, volts)
    run = scored(true, true, readings, tmp_path, seed=None)
    unsigned = run.result.suspects.query("reason == 'unsigned power'")
    assert set(unsigned.meter) <= {"house1", "house5"}
    assert any("without its sign" in warning for warning in run.result.warnings)
    assert run.true_volt < 0.01


def test_harmonics_are_taken_out_of_a_q_from_the_power_factor(tmp_path):
    true = streets.street(20)
    true = replace(true, cables=tuple(replace(c, type=overhead(c.type)) for c in true.cables))
    rng = np.random.default_rng(2)
    kva = lane.household_kva(rng, 960, 20).real + 1j * rng.normal(0, 0.5, (960, 20))
    volts = lane.volts_of(true.script, kva, rng) + rng.normal(0, 0.05, kva.shape)
    read = kva.real + 1j * np.sign(kva.imag) * np.hypot(kva.imag, 0.5)
    run = scored(true, true, lane.table([h.name for h in true.houses], read, volts), tmp_path, None)
    assert any("harmonics" in warning for warning in run.result.warnings)
    assert run.true_volt < 0.15


def overhead(kind):
    return kind._replace(x_ohm_per_km=0.3, x0_ohm_per_km=1.0)


def test_a_new_heater_behind_a_totals_meter_is_no_joint(tmp_path):
    joints = [BUSBAR, "j0", "j1", "j2"]
    cables = [Cable(f"main{k}", joints[k], joints[k + 1], MAINS[7], 60) for k in range(3)]
    cables += [Cable(f"service{k}", f"j{k}", f"home{k}", SERVICES[1], 20) for k in range(3)]
    recorded = Street(
        tuple(cables), tuple(House(f"house{k}", f"home{k}", (1, 2, 3)) for k in range(3)), 250
    )
    by_phase = [House(f"{h.name}{p}", h.bus, (p,)) for h in recorded.houses for p in h.phases]
    rng = np.random.default_rng(0)
    kva = lane.household_kva(rng, 1344, 9) / 2
    kva[900:, 6] += 2.5 * (lane.wander(rng, 444, 0.7) > 0)
    volts = lane.volts_of(replace(recorded, houses=tuple(by_phase)).script, kva, rng).round(1)
    meters = [house.name for house in recorded.houses]
    totals = lane.table(meters, kva.reshape(-1, 3, 3).sum(axis=2), np.full((1344, 3), np.nan))
    columns = {f"U{p + 1}": volts[:, p::3].ravel() for p in range(3)}
    readings = totals.drop(columns=["phase", "v_volt"]).assign(**columns)
    assert scored(recorded, recorded, readings, tmp_path, seed=None).result.changes.empty


@pytest.mark.parametrize(
    ("module", "name"), [(plain, "solve"), (candidates, "refit_on_steps"), (methods, "first_fit")]
)
def test_a_candidate_that_diverges_costs_itself_alone(module, name, case, monkeypatch):
    def diverge(*_, **__):
        raise ConvergenceError("It did not converge.")

    monkeypatch.setattr(module, name, diverge)
    monkeypatch.setattr(methods, "phases_may_differ", lambda _: True)
    assert case.estimate().verdict == "improved"


def test_the_plain_fit_is_delivered_where_the_learnt_ones_predict_worse(case, monkeypatch):
    """Each learnt candidate is sent back to the record, as if it had explained the signal away."""
    learn = candidates.choose_learnt

    def astray(best):
        choice, recorded_ohm = learn(best), best.case.layout.grid.z_ohm
        pinned = replace(choice.delivered.setup, pinned=frozenset(range(len(recorded_ohm))))
        return replace(choice, delivered=candidates.refit(choice.delivered, setup=pinned))

    monkeypatch.setattr(candidates, "choose_learnt", astray)
    paths = case.estimate().customers
    assert (paths.r_ohm / paths.r_true_ohm - 1).abs().median() < 0.03


def test_the_source_and_no_error_model_is_free_in_a_prediction():
    rng = np.random.default_rng(0)
    noise, source, misfit = (rng.normal(size=(640, columns)) for columns in (6, 1, 6))
    gain, span = np.ones((6, 1)), np.arange(640) // 40
    sound, moving, wrong = (
        Prediction(volts, gain, gain, span) for volts in (noise, noise + 9 * source, noise + misfit)
    )
    assert lead_of(sound, moving) == lead_of(moving, sound) == Lead()  # whatever the rounding
    assert lead_of(sound, wrong).is_decisive
    assert not lead_of(wrong, sound).is_clear


@pytest.mark.filterwarnings("ignore:Do not trust")
@pytest.mark.parametrize("seed", range(12))
def test_random_small_feeders_and_habits_bring_no_harm_and_no_false_edit(seed, tmp_path):
    (row,) = mixed.run(tmp_path, 384, seed, customers=(3, 5, 8, 12))
    assert row["true_volt"] < row["before_volt"] + mixed.HARM_VOLT, row
    assert not {"topology", "changes", "phases"} & set(row["alarms"].split()), row
