"""The derivatives of the paper's solver against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from engine_cases import FEEDERS

from pp_impedance_est.engines.paper import newton
from pp_impedance_est.engines.paper import objective as objective_module
from pp_impedance_est.engines.paper.deviations import no_deviations
from pp_impedance_est.engines.paper.objective import Objective
from pp_impedance_est.engines.paper.system import System
from pp_impedance_est.problem.layout import Unknowns


@pytest.mark.parametrize("name", FEEDERS)
def test_gradient_and_hessian_match_finite_differences(posed, name):
    problem = replace(posed(name, method="transposed", preset="paper"), source_std_pu=None)
    objective, theta = Objective(problem, 1e-7), problem.parameters.recorded
    point = objective.point(theta, no_deviations(problem))
    system = System(objective, point, point.residual, np.ones_like(point.residual))
    hessian = system.hessian()
    for direction in np.random.default_rng(0).standard_normal((4, len(theta))):
        up, down = (objective.point(theta + h * direction, point.deviations) for h in (1e-5, -1e-5))
        moved = (up.residual - down.residual).ravel() / 2e-5
        assert system.gradient @ direction == pytest.approx(
            point.residual.ravel() @ moved, rel=1e-3
        )
        assert direction @ hessian @ direction == pytest.approx(moved @ moved, rel=1e-3)


def test_runs_of_steps_do_not_change_the_solution(messy, monkeypatch):
    whole = newton.solve(messy("paper"))
    monkeypatch.setattr(objective_module, "RUN_STEPS", 7)
    assert newton.solve(messy("paper")).objective == pytest.approx(whole.objective, rel=1e-4)


def test_without_unknown_impedances_it_estimates_the_state(messy):
    problem = messy("paper")
    joint = newton.solve(problem)
    known = Unknowns.none(joint.z_ohm)
    alone = replace(problem, parameters=known.parameters, constraints=known.constraints)
    assert newton.solve(alone).objective == pytest.approx(joint.objective, rel=1e-3)


def test_free_reactances_take_few_steps(posed, monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 20)
    problem = posed("radial", method="untransposed", preset="paper")
    assert newton.solve(problem).objective < problem.value.size
