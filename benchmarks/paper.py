"""The paper's table, with both engines from a cold start on the same problem."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import pp_impedance_est as pie
from pp_impedance_est.api.calls import fit_before_final_solve, one_thread, read_survey
from pp_impedance_est.engines import qcp
from pp_impedance_est.engines.native import solver
from pp_impedance_est.engines.paper import newton
from pp_impedance_est.problem.options import Options
from pp_impedance_est.problem.problem import Solution

from . import feeders
from .runs import Row

STEPS = (10, 20, 50, 100, 200)


def _problem(model: Path, readings: Any, options: dict[str, Any]) -> Any:
    survey = read_survey(model, readings, None, Options(**options))
    return survey.recipe.pose(*fit_before_final_solve(survey, None))


def _cpu_s() -> float:
    """With that of finished child processes, since Pyomo's solver is one."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _timed(solve: Callable[..., Solution], problem: Any, **options: Any) -> tuple[float, float]:
    """CPU seconds, and the objective."""
    began = _cpu_s()
    objective = solve(problem, **options).objective
    return _cpu_s() - began, objective


def _best_of_three(solve: Callable[..., Solution], problem: Any) -> tuple[float, float]:
    """The shortest solves take hundredths of a second."""
    return min(_timed(solve, problem) for _ in range(3))


def _errors(result: pie.Result) -> str:
    after = result.summary["truth"]["after"]
    return "{v_max_volt:.2f} / {r_median_percent:.1f} / {x_median_percent:.1f}".format(**after)


def rows(folder: Path, cap_s: float, methods: tuple[str, ...]) -> Iterator[Row]:
    transposed = feeders.european(folder / "transposed.dss")
    for method in methods:
        truth = transposed
        if method == "untransposed":
            truth = feeders.untransposed(transposed, folder / "untransposed.dss")
        rng = np.random.default_rng(1)
        model = feeders.recorded(transposed, folder / "model.dss", rng, wrong_types=method != "lle")
        readings, capped = pie.simulate(truth, 250, seed=1, head_meters=False), False
        for steps in STEPS:
            usual: dict[str, Any] = {"method": method, "steps": steps, "source": "fixed"}
            papers = usual | {"preset": "paper"}
            with one_thread():
                problem, pyomo_s, optimum = _problem(model, readings, papers), cap_s, None
                native_s, objective = _best_of_three(newton.solve, problem)
                default_s, _ = _best_of_three(solver.solve, _problem(model, readings, usual))
                try:
                    if not capped:
                        pyomo_s, optimum = _timed(qcp.solve, problem, time_limit_s=cap_s)
                except pie.ConvergenceError:
                    capped = True
            over = "> " * capped
            yield {
                "Method": method,
                "Steps": steps,
                "Pyomo (s)": f"{over}{pyomo_s:.0f}",
                "Native (s)": f"{native_s:.2f}",
                "Ratio": f"{over}{pyomo_s / native_s:.0f}",
                "Objective gap (%)": f"{100 * (objective / optimum - 1):.2f}" if optimum else "-",
                "Errors": _errors(pie.estimate(model, readings, truth=truth, **papers)),
                "Default (s)": f"{default_s:.2f}",
                "Default ratio": f"{over}{pyomo_s / default_s:.0f}",
                "Default errors": _errors(pie.estimate(model, readings, truth=truth, **usual)),
            }
