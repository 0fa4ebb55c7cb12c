"""The shortcuts of the native solver against plain, dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from pp_impedance_est.engines.native import jacobian as jacobian_module
from pp_impedance_est.engines.native import state as state_module
from pp_impedance_est.engines.native.jacobian import Jacobian
from pp_impedance_est.engines.native.solver import solve
from pp_impedance_est.engines.native.state import flow_at, state_at, state_of
from pp_impedance_est.network import sensitivity
from pp_impedance_est.network.circuit import power_flow
from pp_impedance_est.problem.errors.scales import Scales
from pp_impedance_est.problem.unknowns import priors


@pytest.mark.parametrize("seed", range(5))
def test_scales_are_orthonormal_on_steps_with_gaps(seed):
    rng = np.random.default_rng(seed)
    ticks = np.cumsum(rng.choice([1, 1, 1, 2, 5, 90], rng.integers(2, 150)))
    scales = Scales.of(ticks)
    with_mean = np.vstack([scales.matrix.toarray(), np.full(len(ticks), len(ticks) ** -0.5)])
    assert with_mean.shape == (len(ticks), len(ticks))
    assert np.abs(with_mean @ with_mean.T - np.eye(len(ticks))).max() < 1e-12
    assert scales.counts.sum() == len(ticks) - 1


def whitening_by_coefficient(problem):
    return problem.errors.whitening.repeat(problem.scales.counts, axis=0)


def off_by(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["radial", "meshed", "four wires"])
@pytest.mark.parametrize("method", ["lle", "untransposed"])
def test_the_jacobian_is_that_of_the_power_flow(posed, name, method):
    """To a few percent, since it leaves out the loads' answer to voltage."""
    problem = posed(name, method=method)
    parameters, circuit = problem.parameters, problem.circuit
    source_volt = np.tile(circuit.grid.supply.v_volt, (problem.steps, 1))

    def flow(theta):
        response = circuit.response(parameters.impedance_ohm(theta))
        return response, *power_flow(response, problem.s_va, source_volt, 1e-11)

    def coefficients(theta):
        return problem.scales.matrix @ problem.rows.modelled(*flow(theta))

    theta, rng = parameters.recorded, np.random.default_rng(0)
    nudges = 1e-4 * np.eye(len(theta))
    dense = np.dstack([coefficients(theta + h) - coefficients(theta - h) for h in nudges]) / 2e-4
    jacobian = Jacobian(problem, flow_at(problem, flow(theta)[0], np.ones((problem.steps, 3))))

    direction, residual = rng.standard_normal(len(theta)), rng.standard_normal(dense.shape[:2])
    assert (
        off_by(jacobian.reading_changes(parameters.free_ohm(direction)), dense @ direction) < 0.06
    )
    assert off_by(jacobian.gradient(residual), np.einsum("nr,nrk->k", residual, dense)) < 0.06
    assert (
        off_by(
            jacobian.gradient(residual, slice(3)), np.einsum("nr,nrk->k", residual[:3], dense[:3])
        )
        < 0.06
    )
    whitening, information = (
        whitening_by_coefficient(problem),
        jacobian.information(problem.errors.whitening),
    )
    whitened = (whitening @ dense).reshape(-1, len(theta))
    assert off_by(information, whitened.T @ whitened) < 0.1
    # With the solver's Jacobian, the information agrees to single precision.
    moved = jacobian.reading_changes(parameters.free_ohm(direction))
    squares = (np.einsum("nij,nj->ni", whitening, moved) ** 2).sum()
    assert direction @ information @ direction == pytest.approx(squares, rel=1e-6)


@pytest.mark.parametrize("method", ["lle", "untransposed"])
def test_the_priors_precision_is_the_dense_inverse(posed, method):
    prior = replace(posed("radial", method=method).prior)
    covariance = (prior.factor @ prior.factor.T).toarray()
    assert off_by(prior.precision, np.linalg.inv(covariance)) < 1e-9
    assert prior.log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1])


def test_fitting_the_gaps_is_marginalising_them(messy, monkeypatch):
    """min over x of |w + G x|^2 + |x|^2 is w' (I + G G')^-1 w, for whitened residuals w."""
    monkeypatch.setattr(state_module, "MIN_GAP_GAIN", 1e-12)
    monkeypatch.setattr(state_module, "MAX_GAP_ITERATIONS", 500)
    problem = replace(messy(None), loss="wls")
    gaps, response = problem.gaps, problem.circuit.response(problem.circuit.grid.z_ohm)
    state = state_at(problem, response, None)
    unfilled = state.residual - state.gaps @ gaps.gain.T
    haar = np.kron(problem.scales.matrix.toarray(), np.eye(problem.rows.count))
    whiten = block_diag(*whitening_by_coefficient(problem)) @ haar
    gain, w = whiten @ block_diag(*(gaps.gain * std for std in gaps.std)), whiten @ unfilled.ravel()
    marginal = w @ np.linalg.solve(np.eye(len(w)) + gain @ gain.T, w) / 2
    assert marginal < 0.99 * w @ w / 2
    assert state.objective == pytest.approx(marginal, rel=1e-6)


def test_gradients_of_products_are_those_of_each_product_alone(posed):
    problem, rng = posed("radial", method="transposed"), np.random.default_rng(0)
    jacobian, counts = solve(problem).jacobian, problem.scales.counts
    series = rng.normal(size=(3, counts.sum(), 2))
    patterns = rng.normal(size=(3, problem.errors.whitening.shape[-1], 2))
    products = np.einsum("gnk,grk->nrk", series, patterns)
    expected = np.array([jacobian.gradient(products[..., k]) for k in range(2)]).T
    assert off_by(jacobian.gradients_of_products(series, patterns), expected) < 1e-5


@pytest.mark.parametrize("name", ["radial", "meshed", "four wires"])
def test_the_information_is_the_same_whole_and_by_terms(posed, name, monkeypatch):
    problem = posed(name, method="untransposed")
    jacobian, found = solve(problem).jacobian, []
    for entries in (0, np.inf):
        monkeypatch.setattr(jacobian_module, "SMALL_ENTRIES", entries)
        found.append(jacobian.information(problem.errors.whitening))
    assert off_by(*found) < 1e-6


@pytest.mark.parametrize("name", ["radial", "meshed"])
def test_gradients_in_a_batch_are_those_of_each_pull_alone(posed, name):
    fit = solve(posed(name, method="transposed"))
    residuals = np.random.default_rng(0).normal(size=(3, *fit.weighted_residual.shape))
    expected = np.array([fit.jacobian.gradient(residual) for residual in residuals])
    assert off_by(fit.jacobian.gradient(residuals), expected) < 1e-5


def test_a_flow_serves_only_its_own_impedances_and_powers(posed):
    problem = posed("radial", method="transposed")
    fit = solve(problem)
    assert solve(problem, fit.z_ohm, fit.state, tolerance=np.inf).state.flow is fit.state.flow
    assert not fit.state.flow.is_valid_for(problem, 1.001 * fit.z_ohm)
    assert not fit.state.flow.is_valid_for(replace(problem, s_va=1.001 * problem.s_va), fit.z_ohm)


@pytest.mark.parametrize("name", ["radial", "meshed"])
def test_only_a_trees_jacobian_outlasts_a_small_step(posed, name):
    problem = posed(name, method="transposed")
    fit = solve(problem)
    near, far = (
        flow_at(problem, problem.circuit.response(factor * fit.z_ohm), fit.source_pu)
        for factor in (1.002, 2)
    )
    jacobian, residual = Jacobian(problem, fit.state.flow), fit.state.coefficients + 1
    assert jacobian.holds_at(problem, near) == (name == "radial")
    assert not jacobian.holds_at(problem, far)
    assert off_by(jacobian.gradient(residual), Jacobian(problem, near).gradient(residual)) < 0.01


@pytest.mark.parametrize("change", ["errors", "value", "loss"])
def test_a_reused_state_is_that_of_the_new_problem(posed, change):
    problem = posed("radial", method="transposed")
    old, rng = solve(problem).state, np.random.default_rng(0)
    variance = problem.errors.variance * rng.uniform(0.5, 2, problem.errors.variance.shape)
    changes = {
        "errors": replace(problem.errors, variance=variance),
        "value": problem.value + rng.normal(0, 0.1, problem.value.shape),
        "loss": "wlav",
    }
    other = replace(problem, **{change: changes[change]})
    assert state_of(problem, old.flow, old) is old
    found = state_of(other, old.flow, old).objective
    assert found == state_of(other, old.flow).objective != old.objective


@pytest.mark.parametrize("name", ["radial", "meshed", "four wires"])
@pytest.mark.parametrize("tolerance_volt", [1e-2, 1e-4, 1e-6])
def test_the_power_flow_keeps_its_tolerance(posed, name, tolerance_volt):
    problem = posed(name, method="lle")
    grid = problem.circuit.grid
    source_volt = np.tile(grid.supply.v_volt, (problem.steps, 1))
    inputs = problem.circuit.response(grid.z_ohm), problem.s_va, source_volt
    exact_volt = power_flow(*inputs, 1e-11)[0]
    for start_volt in (None, 1.01 * exact_volt):
        volts = power_flow(*inputs, tolerance_volt, start_volt)[0]
        assert np.abs(volts - exact_volt).max() < tolerance_volt


@pytest.mark.parametrize("most", [0, np.inf])
def test_the_priors_precision_is_the_inverse_of_its_covariance(posed, monkeypatch, most):
    monkeypatch.setattr(priors, "MAX_DENSE_PARAMETERS", most)
    prior = posed("radial", method="untransposed").prior
    covariance, (precision, log_determinant) = (
        prior.components.covariance(prior.stds),
        prior._inverse(),
    )
    assert off_by(precision, np.linalg.inv(covariance)) < 1e-9
    assert log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1])


def test_a_gradient_is_the_same_directly_and_by_sums_over_the_tree(posed, monkeypatch):
    fit, found = solve(posed("radial", method="untransposed")), []
    for most in (0, np.inf):
        monkeypatch.setattr(sensitivity, "MAX_DIRECT_PRODUCTS", most)
        found.append(fit.jacobian.gradient(fit.state.coefficients))
    assert off_by(*found) < 1e-5
