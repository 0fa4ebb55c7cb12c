"""The native solvers and Pyomo share no code but the problem, so each checks the other."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from engine_cases import MESH, native, problem_of
from feeders import STIFF, feeder, node_volts, opendss

import pp_impedance_est as pie
from pp_impedance_est.engines import qcp
from pp_impedance_est.engines.native import solver
from pp_impedance_est.engines.paper import newton
from pp_impedance_est.engines.qcp.learnt import dense_terms

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust")
both_problems = pytest.mark.parametrize("preset", [None, "paper"])
COMPONENTS = """theta r_ohm x_ohm segment_lines bus_keys u_re u_im i_re i_im v_base_volt i_base_amp
kcl_re kcl_im ohm_re ohm_im magnitude_map power_map structure residual objective""".split()


@pytest.mark.parametrize("method", ["lle", "transposed", "untransposed", "diagonal"])
def test_engines_agree_on_the_papers_problem(tidy, method):
    problem = problem_of(tidy, method=method, preset="paper", steps=8)
    assert native(problem).objective == pytest.approx(qcp.solve(problem).objective, rel=0.005)


@both_problems
@pytest.mark.parametrize("loss", ["huber", "wls", "wlav"])
def test_engines_agree_on_field_data(messy, preset, loss):
    problem = replace(messy(preset), loss=loss)
    if preset:
        assert problem.source_std_pu is not None and problem.powers.pseudo[:, -1].all()
        assert problem.weight[:, problem.rows.voltages :].any()
    else:
        assert problem.errors.causes.source_gain.any() and problem.gaps.std.any()
        assert problem.errors.whitening[:, :, problem.rows.voltages :].any()
    solution = newton.solve(problem) if preset else solver.solve(problem, tolerance=1e-4)
    pyomo = qcp.solve(problem)
    assert solution.objective == pytest.approx(pyomo.objective, rel=0.005)
    loose_ohm = 2e-3 if preset else 1e-9  # without a prior, services are hardly determined
    assert solution.z_ohm.real == pytest.approx(pyomo.z_ohm.real, rel=0.03, abs=loose_ohm)
    is_median = preset and loss == "wlav"  # which may lie anywhere between two readings
    assert solution.source_pu == pytest.approx(pyomo.source_pu, abs=1e-3 if is_median else 5e-4)


@both_problems
@pytest.mark.parametrize(
    ("name", "conductors", "supplies"),
    [("two supplies", 3, 2), ("odd neutrals", 4, 2)],
)
def test_engines_agree_on_rods_and_further_supplies(posed, preset, name, conductors, supplies):
    problem = posed(name, method="transposed", preset=preset)
    assert (problem.circuit.conductors, len(problem.circuit.grid.supplies)) == (
        conductors,
        supplies,
    )
    solution, pyomo = native(problem), qcp.solve(problem)
    assert solution.objective == pytest.approx(pyomo.objective, rel=0.005)
    # The model starts from the power flow, which must therefore obey its laws.
    model = qcp.build(problem, solution)
    for law in (model.kcl_re, model.kcl_im, model.ohm_re, model.ohm_im, model.power_map):
        assert max(abs(row.slack()) for row in law.values()) < 1e-7


def test_engines_agree_on_a_mesh_and_on_the_state(make_case):
    case = make_case(feeder(poles=2, extra=MESH), steps=60)
    result = case.estimate(method="lle", steps=25)
    pyomo = case.estimate(method="lle", steps=25, engine="pyomo", warm_start=True)
    assert result.verdict == pyomo.verdict == "improved"
    assert result.summary["objective"] == pytest.approx(pyomo.summary["objective"], rel=0.002)
    for table, other, limit in zip(result.state(), pyomo.state(), (0.02, 0.1), strict=True):
        assert np.abs(table - other).max().max() < limit


def test_the_state_is_that_of_opendss(make_case):
    case = make_case(feeder(poles=2, source=STIFF), steps=40, accuracy_class=0, field=False)
    result = case.estimate(method="lle")
    volts, amps = (table.iloc[7] for table in result.state())
    engine = opendss(case.truth)
    for row in case.readings[case.readings.time == volts.name].dropna().itertuples():
        engine(f"Edit Load.{row.meter} kw={row.p_kw} kvar={row.q_kvar} vminpu=0.5 vmaxpu=2")
    expected = node_volts(engine)
    for (bus, phase), volt in volts.items():
        assert volt == pytest.approx(expected[f"{bus}.{'abc'.index(phase) + 1}"], abs=0.01)
    engine.Circuit.SetActiveElement("Line.main0a")
    head_amp = np.asarray(engine.CktElement.Currents(), float).view(complex)[:3]
    segment = result.lines.set_index("line").segment["main0a"]
    assert amps[segment].to_numpy() == pytest.approx(head_amp, abs=0.01)


@pytest.mark.parametrize("engine", ["native", "pyomo"])
def test_length_bounds_hold(tidy, engine):
    bounds = [
        pie.Structure(length_factor=(0.9, 1.5)),
        pie.Structure(lines="service2", length_factor=(1.2, 1.3)),
    ]
    lines = tidy.estimate(structure=bounds, engine=engine, preset="paper", steps=10).lines
    factor = (lines.length_m / lines.length_before_m).set_axis(lines.line)
    assert factor.between(0.9 - 1e-5, 1.5 + 1e-5).all()
    assert factor.min() == pytest.approx(0.9, abs=1e-3)
    assert 1.2 - 1e-5 <= factor["service2"] <= 1.3 + 1e-5


@both_problems
def test_a_users_constraint_on_the_pyomo_model(tidy, preset):
    import pyomo_pounce  # noqa: F401

    model = pie.build_model(
        tidy.recorded, tidy.readings, method="lle", steps=10, source="fixed", preset=preset
    )
    assert all(hasattr(model, name) for name in COMPONENTS)
    (k,) = (k for k, names in model.segment_lines.items() if "main0a" in names)
    model.measured = pyo.Constraint(expr=model.r_ohm[k, 0, 0] == 0.05)
    assert pyo.check_optimal_termination(pyo.SolverFactory("pounce").solve(model))
    assert pyo.value(model.r_ohm[k, 1, 1]) == pytest.approx(0.05)


@both_problems
def test_a_solve_that_does_not_converge_gives_no_result(tidy, monkeypatch, preset):
    problem = problem_of(tidy, method="transposed", preset=preset, steps=12)
    with pytest.raises(pie.ConvergenceError, match="did not converge"):
        qcp.solve(problem, time_limit_s=1e-4)
    monkeypatch.setattr(newton if preset else solver, "MAX_ITERATIONS", 1)
    with pytest.raises(pie.ConvergenceError, match="did not converge"):
        tidy.estimate(preset=preset)


@both_problems
def test_a_start_from_the_native_solution_has_its_objective(tidy, preset):
    problem = replace(problem_of(tidy, method="lle", steps=15, preset=preset), loss="wls")
    # The source is only nearly settled.
    solution, tolerance = native(problem), 1e-5 if preset else 1e-3
    assert pyo.value(qcp.build(problem, solution).objective) == pytest.approx(
        solution.objective, rel=tolerance
    )


def test_a_start_may_be_of_another_problem_method_and_steps(tidy):
    start = native(problem_of(tidy, method="lle", steps=10, preset="paper"))
    model = qcp.build(problem_of(tidy, method="transposed", steps=12), start)
    for at, r_ohm in model.r_ohm.items():
        assert pyo.value(r_ohm) == pytest.approx(start.z_ohm[at].real, abs=1e-6)


def test_the_error_models_terms_count_toward_the_size_limit(messy, monkeypatch):
    learnt, papers = messy(None), messy("paper")
    assert dense_terms(learnt) > (learnt.steps - 1) * learnt.rows.voltages**2 / 4
    circuit_alone = 12 * papers.steps * len(papers.circuit.grid.segments)
    monkeypatch.setattr(qcp.model, "MAX_VARIABLES", circuit_alone)
    qcp.build(papers)
    with pytest.raises(pie.InputError, match="--steps"):
        qcp.build(learnt)


@both_problems
def test_a_cold_start_from_a_far_wrong_record_converges(make_case, preset):
    true = feeder(poles=6, main_code="uneven", kw=6)
    far = replace(true.spoiled(), main_code="main", main_m=tuple(m / 4 for m in true.main_m))
    case = make_case(true, far, steps=100, field=False, head_meters=False)
    problem = problem_of(case, method="untransposed", steps=20, source="fixed", preset=preset)
    assert native(problem).objective < problem.value.size
