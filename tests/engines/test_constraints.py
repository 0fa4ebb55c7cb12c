"""Quadratic programmes, and the shapes that users ask of the matrices."""

import numpy as np
import pytest
from engine_cases import native, problem_of
from scipy import sparse
from scipy.optimize import nnls

import pp_impedance_est as pie
from pp_impedance_est.engines.qp import SequentialQP, solve_qp


def programme(size, rows):
    rng = np.random.default_rng(size)
    root, matrix = rng.standard_normal((2 * size, size)), rng.standard_normal((rows, size))
    matrix *= rng.random(matrix.shape) < 12 / size
    return root.T @ root, 10 * size * rng.standard_normal(size), matrix, -rng.uniform(0.1, 1, rows)


@pytest.mark.parametrize(("size", "rows"), [(8, 5), (40, 60), (200, 900)])
def test_quadratic_programmes_meet_their_optimality_conditions(size, rows):
    hessian, gradient, matrix, lower = programme(size, rows)
    x = solve_qp(hessian, gradient, sparse.csr_array(matrix), lower)
    assert (matrix @ x >= lower - 1e-6).all()
    active = matrix[matrix @ x < lower + 0.03]
    unbalanced = nnls(active.T, hessian @ x + gradient, maxiter=10**5)[1]
    assert unbalanced < 0.02 * np.linalg.norm(gradient)


def test_rough_steps_stay_feasible_and_add_up_to_the_minimum():
    hessian, gradient, matrix, lower = programme(200, 900)
    programmes, x = SequentialQP(sparse.csr_array(matrix)), np.zeros(200)
    for _ in range(8):
        x += programmes.minimum(hessian, gradient + hessian @ x, lower - matrix @ x)
        assert (matrix @ x >= lower - 1e-6).all()
    best = solve_qp(hessian, gradient, sparse.csr_array(matrix), lower)
    assert x @ (gradient + hessian @ x / 2) == pytest.approx(
        best @ (gradient + hessian @ best / 2), rel=1e-3
    )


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
    z_ohm = native(problem).z_ohm[k]
    assert z_ohm == pytest.approx(z_ohm.T)
    assert holds(z_ohm.real, z_ohm.imag)
