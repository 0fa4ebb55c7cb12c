from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from feeders import STIFF, feeder, node_volts, opendss
from pp_impedance_est.engines.native.objective import Objective, slope_and_curvature
from pp_impedance_est.engines.native.qp import solve_qp
from pp_impedance_est.engines.native.system import System

import pp_impedance_est as pie
from pp_impedance_est.api.calls import final_problem, surveyed
from pp_impedance_est.engines import qcp
from pp_impedance_est.engines.native import newton
from pp_impedance_est.problem.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust")
MESH = (
    "New Line.tie bus1=m0 bus2=m2 linecode=thin length=200 units=m\n"
    "New Capacitor.c bus1=m1 kv=0.416 kvar=5"
)
DELTA = "New Load.d bus1=m2 conn=delta kv=0.416 kw=9"


def problem_of(case, readings=None, **options):
    readings = case.readings if readings is None else readings
    return final_problem(surveyed(case.recorded, readings, None, Options(**options)), None)


@pytest.fixture(scope="module")
def tidy(make_case):
    return make_case(feeder(poles=3, source=STIFF), steps=100, field=False, head_meters=False)


@pytest.fixture(scope="module")
def messy(make_case):
    """Every term of the problem: offsets, a chained source, its angles, stand-ins and a flow."""
    case = make_case(feeder(poles=2, extra=DELTA), steps=30)
    readings = case.readings.query("meter != 'house1'").replace(
        {"meter": {"Bus.m0": "Line.main0a"}}
    )
    head = readings.meter == "Line.main0a"
    total_kw = case.readings.groupby("time").p_kw.sum().to_numpy()
    readings.loc[head, ["v_volt", "phase"]] = np.nan, ""
    readings.loc[head, "p_kw"] = 1.01 * total_kw.repeat(3)
    return case, readings.drop_duplicates().sample(frac=0.97, random_state=0)


@pytest.mark.parametrize("method", ["lle", "transposed", "untransposed", "diagonal"])
def test_engines_agree_on_the_papers_problem(tidy, method):
    problem = problem_of(tidy, method=method, preset="paper", steps=20)
    assert newton.solve(problem).objective == pytest.approx(qcp.solve(problem).objective, rel=0.005)


@pytest.mark.parametrize("loss", ["huber", "wls", "wlav"])
def test_engines_agree_on_field_data(messy, loss):
    problem = problem_of(*messy, method="transposed", loss=loss)
    assert problem.source.linked.any() and problem.powers.pseudo[:, -1].all()
    assert problem.rows.weight[:, len(problem.rows.port) :].any()
    native, pyomo = newton.solve(problem), qcp.solve(problem)
    assert native.objective == pytest.approx(pyomo.objective, rel=0.005)
    assert native.z_ohm.real == pytest.approx(pyomo.z_ohm.real, rel=0.03)
    assert native.source_pu == pytest.approx(pyomo.source_pu, abs=5e-4)


def test_engines_agree_on_a_mesh_and_on_the_state(make_case):
    case = make_case(feeder(poles=2, extra=MESH), steps=60)
    native = case.estimate(method="lle", steps=25)
    pyomo = case.estimate(method="lle", steps=25, engine="pyomo", warm_start=True)
    assert native.verdict == pyomo.verdict == "improved"
    assert native.summary["objective"] == pytest.approx(pyomo.summary["objective"], rel=0.002)
    for own, other in zip(native.state(), pyomo.state(), strict=True):
        assert np.abs(own - other).max().max() < 0.1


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


@pytest.mark.parametrize("extra", ["", MESH])
def test_gradient_matches_finite_differences(make_case, extra):
    case = make_case(feeder(poles=2, extra=extra), steps=30)
    objective = Objective(problem_of(case, method="untransposed", source="fixed"), 1e-7)
    latent = np.zeros((30, objective.problem.powers.value.shape[1] + 4))
    point = objective.point(objective.centre, latent)
    gradient = System(
        objective, point, *slope_and_curvature("huber", point.residual), None
    ).gradient
    for direction in np.random.default_rng(0).standard_normal((4, objective.size)):
        up, down = (
            objective.point(objective.centre + h * direction, latent) for h in (1e-5, -1e-5)
        )
        slope = (objective.value(up) - objective.value(down)) / 2e-5
        assert gradient @ direction == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(("size", "rows"), [(8, 5), (40, 60), (200, 900)])
def test_quadratic_programmes_meet_their_optimality_conditions(size, rows):
    from scipy import sparse
    from scipy.optimize import nnls

    rng = np.random.default_rng(size)
    root, matrix = rng.standard_normal((2 * size, size)), rng.standard_normal((rows, size))
    hessian, gradient = root.T @ root, 10 * size * rng.standard_normal(size)
    lower = -rng.uniform(0.1, 1, rows)
    x = solve_qp(hessian, gradient, sparse.csr_array(matrix), lower)
    assert (matrix @ x >= lower - 1e-6).all()
    active = matrix[matrix @ x < lower + 0.03]
    assert nnls(active.T, hessian @ x + gradient, maxiter=10**5)[1] < 0.02 * np.linalg.norm(
        gradient
    )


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


def ratios(top, bottom, low, high):
    return (top >= low * bottom - 1e-6).all() and (top <= high * bottom + 1e-6).all()


OFF = [0, 0, 1], [1, 2, 2]
STRUCTURES = [
    ({}, lambda r, x: min(np.linalg.eigvalsh(r).min(), np.linalg.eigvalsh(x).min()) > -1e-7),
    ({"non_negative": True}, lambda r, x: min(r.min(), x.min()) > -1e-7),
    ({"diagonally_dominant": True}, lambda r, x: (2 * x.diagonal() > abs(x).sum(1) - 1e-7).all()),
    ({"equal_diagonal": True}, lambda r, x: np.ptp(r.diagonal()) < 1e-9 < np.ptp(r[OFF])),
    ({"equal_off_diagonal": True}, lambda r, x: np.ptp(r[OFF]) < 1e-9 < np.ptp(r.diagonal())),
    ({"rx_self": (6, 7)}, lambda r, x: ratios(r.diagonal(), x.diagonal(), 6, 7)),
    ({"rx_mutual": (9, 10)}, lambda r, x: ratios(r[OFF], x[OFF], 9, 10)),
    ({"r_self_to_mutual": (4, 5)}, lambda r, x: ratios(r.diagonal()[:, None], r[OFF], 3.2, 6.3)),
    ({"x_self_to_mutual": (14, 15)}, lambda r, x: ratios(x[0, 0], x[0, 1:], 14, 15)),
]


@pytest.mark.parametrize(
    ("settings", "holds"), STRUCTURES, ids=[str(list(s)) for s, _ in STRUCTURES]
)
def test_structure_holds_on_the_named_lines(tidy, settings, holds):
    structure = [pie.Structure(lines=["main1a"], **settings)]
    problem = problem_of(tidy, method="untransposed", structure=structure, source="fixed")
    segments = problem.circuit.grid.segments
    (k,) = (k for k, s in enumerate(segments) if s.lines and s.lines[0].name == "main1a")
    z_ohm = newton.solve(problem).z_ohm[k]
    assert z_ohm == pytest.approx(z_ohm.T)
    assert holds(z_ohm.real, z_ohm.imag)


def test_a_users_constraint_on_the_pyomo_model(tidy):
    import pyomo_pounce  # noqa: F401

    model = pie.build_model(tidy.recorded, tidy.readings, method="lle", steps=10, source="fixed")
    (k,) = (k for k, names in model.segment_lines.items() if "main0a" in names)
    model.measured = pyo.Constraint(expr=model.r_ohm[k, 0, 0] == 0.05)
    assert pyo.check_optimal_termination(pyo.SolverFactory("pounce").solve(model))
    assert pyo.value(model.r_ohm[k, 1, 1]) == pytest.approx(0.05)


def test_a_solve_that_does_not_converge_gives_no_result(tidy, monkeypatch):
    problem = problem_of(tidy, method="transposed", preset="paper", steps=20)
    with pytest.raises(pie.ConvergenceError, match="did not converge"):
        qcp.solve(problem, time_limit_s=1e-4)
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    with pytest.raises(pie.ConvergenceError, match="did not converge"):
        tidy.estimate()


def test_a_start_from_the_native_solution_stays_there(tidy):
    problem = replace(problem_of(tidy, method="lle", steps=15), loss="wls")
    native = newton.solve(problem)
    assert pyo.value(qcp.build(problem, native).objective) == pytest.approx(
        native.objective, rel=1e-5
    )


def test_a_cold_start_from_a_far_wrong_record_converges(make_case):
    true = feeder(poles=6, main_code="uneven", kw=6)
    far = replace(true.spoiled(), main_code="main", main_m=tuple(m / 4 for m in true.main_m))
    case = make_case(true, far, steps=100, field=False, head_meters=False)
    problem = problem_of(case, method="untransposed", steps=20, source="fixed")
    assert newton.solve(problem, None, 0.1).objective < problem.rows.value.size
