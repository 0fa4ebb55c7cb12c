"""Hands the model to an interior-point solver, and reads its solution."""

from __future__ import annotations

import logging
import os
import shutil
import time
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError

from ...errors import ConvergenceError, InputError
from ...problem.paper import Problem as PapersProblem
from ...problem.problem import Problem, Solution
from . import paper
from .algebra import Model, values
from .model import build

# The weight that draws unobserved parameters to the record; too small to move any that is observed.
TIE_BREAK = 1e-6


def solve(
    problem: Problem | PapersProblem,
    start: Solution | None = None,
    solver: str = "pounce",
    time_limit_s: float | None = None,
) -> Solution:
    """Solve the joint state and impedance estimation through Pyomo, by an interior-point solver.

    It starts from `start`, or else from the input model. `solver` is "pounce", or "ipopt" or the
    path of an Ipopt executable. Raise ConvergenceError if it reaches no optimum, within
    `time_limit_s` if given, and InputError if it cannot be run or the model is too large.
    """
    began = time.perf_counter()
    optimiser = optimiser_for(solver)
    model = build(problem, start)
    objective = model.objective.expr
    if isinstance(problem, PapersProblem) and problem.length_weight is None:
        # An interior point leaves what no reading sees in the middle of its bounds.
        recorded = problem.parameters.recorded.tolist()
        away = pyo.quicksum((model.theta[k] - value) ** 2 for k, value in enumerate(recorded))
        model.objective.set_value(objective + TIE_BREAK * away)
    _optimise(model, optimiser, solver, time_limit_s)
    theta = values(model.theta, len(problem.parameters))
    return Solution(
        theta=theta,
        z_ohm=problem.parameters.impedance_ohm(theta),
        source_pu=values(model.source, problem.steps, 3),
        s_va=problem.s_va if isinstance(problem, Problem) else paper.solved_va(model, problem),
        objective=pyo.value(objective),
        seconds=time.perf_counter() - began,
    )


def optimiser_for(solver: str) -> Any:
    """Return Pyomo's handle of the solver, or raise InputError if there is no such program.

    `solver` is "pounce", which comes with the package, or the name or path of an Ipopt executable.
    """
    if solver == "pounce":
        import pyomo_pounce  # noqa: F401 (registers the solver)

        return pyo.SolverFactory("pounce")
    executable = shutil.which(os.path.expanduser(solver))
    if executable is None:
        raise InputError(
            f"The solver {solver!r} was not found, or may not be run. Give the path of an Ipopt "
            "executable, or leave --solver out to use the one that comes with this package."
        )
    return pyo.SolverFactory("ipopt", executable=os.path.abspath(executable))


def _optimise(model: Model, optimiser: Any, name: str, time_limit_s: float | None) -> None:
    """Run the solver on the Pyomo model, and load the optimum into the model's variables.

    Raise ConvergenceError if it reaches no optimum, and InputError if it cannot be run.
    """
    options: dict[str, Any] = {"tol": 1e-7, "max_iter": 3000, "mu_strategy": "adaptive"}
    if time_limit_s is not None:
        options["max_cpu_time"] = time_limit_s
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # its complaints are raised below
    try:
        outcome = optimiser.solve(model, options=options, load_solutions=False)
        if not pyo.check_optimal_termination(outcome):
            raise ConvergenceError(
                f"{name} did not converge ({outcome.solver.termination_condition}). Use the "
                "native engine, or fewer steps (--steps)."
            )
        model.solutions.load_from(outcome)
    except (ApplicationError, OSError) as error:
        raise InputError(
            f"The solver {name!r} could not be run ({error}). Give an Ipopt executable that runs "
            "on this machine, or leave --solver out."
        ) from None
    finally:
        logger.setLevel(level)
