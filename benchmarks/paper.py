"""The paper's table, with both engines from a cold start on the same problem."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pp_impedance_est.engines.native.newton import Fit, solve

import pp_impedance_est as pie
from pp_impedance_est.api.calls import final_problem, one_thread, surveyed
from pp_impedance_est.engines import qcp
from pp_impedance_est.problem.options import Options
from pp_impedance_est.problem.problem import Problem

from . import feeders
from .runs import Row

STEPS = (10, 20, 50, 100, 200)


def _native(problem: Problem, *tolerances: float) -> Fit:
    """The best of three, since the shortest solves take hundredths of a second."""
    return min((solve(problem, None, *tolerances) for _ in range(3)), key=lambda fit: fit.seconds)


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
                problem, default = (
                    final_problem(surveyed(model, readings, None, Options(**options)), None)
                    for options in (papers, usual)
                )
                native, quick = _native(problem), _native(default, 0.1, 1e-6)
                try:
                    pyomo = None if capped else qcp.solve(problem, time_limit_s=cap_s)
                except pie.ConvergenceError:
                    pyomo, capped = None, True
            pyomo_s, over = (pyomo.seconds, "") if pyomo else (cap_s, "> ")
            yield {
                "Method": method,
                "Steps": steps,
                "Pyomo (s)": f"{over}{pyomo_s:.0f}",
                "Native (s)": f"{native.seconds:.2f}",
                "Ratio": f"{over}{pyomo_s / native.seconds:.0f}",
                "Objective gap (%)": f"{100 * (native.objective / pyomo.objective - 1):.2f}"
                if pyomo
                else "-",
                "Errors": _errors(pie.estimate(model, readings, truth=truth, **papers)),
                "Default (s)": f"{quick.seconds:.2f}",
                "Default ratio": f"{over}{pyomo_s / quick.seconds:.0f}",
                "Default errors": _errors(pie.estimate(model, readings, truth=truth, **usual)),
            }
