"""The final solve: the learnt problem or the paper's, by either engine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..engines.native.solver import Fit
from ..engines.paper import newton
from ..problem import paper
from ..problem.problem import Problem, Solution
from .fitted import Fitted, refit_on_steps
from .methods import searched_steps
from .pooling import Pooled, pooled_fit, with_previous
from .steps import held_out, most_informative, thinned

HELD_OUT_STEPS = 1500  # at most
MOST_STEPS = 0.7  # of a fit's; with so many in common, its Hessian serves the new solve too


@dataclass(frozen=True, eq=False)
class Split:
    """The steps of the final solve, and those to train on and to hold out before it."""

    final: np.ndarray
    train: np.ndarray
    held: np.ndarray
    search: dict[int, float] = field(default_factory=dict)


def split_steps(fitted: Fitted) -> Split:
    case, z_ohm, wanted = fitted.case, fitted.fit.z_ohm, fitted.case.options.steps
    seen = case.data.seen_steps
    held, search = held_out(case, seen), {}
    if wanted == "search" and len(held) > 1:
        rest = np.setdiff1d(seen, held)
        search = searched_steps(fitted, rest, thinned(case, held, HELD_OUT_STEPS))
        count = min(search, key=search.__getitem__)
        final = most_informative(case, z_ohm, rest, count) if count < len(rest) else seen
    elif isinstance(wanted, str) or wanted is None:
        final = seen
    else:
        final = most_informative(case, z_ohm, seen, wanted)
        rest = np.setdiff1d(seen, final)
        held = rest if len(rest) >= len(seen) / 5 or np.isin(final, held).all() else held
    train = thinned(case, np.setdiff1d(final, held))
    return Split(final, train, thinned(case, held, HELD_OUT_STEPS), search)


@dataclass(frozen=True, eq=False)
class Final:
    split: Split
    best: Pooled  # the best fit to the final steps, which the uncertainty is taken from
    solution: Solution  # the chosen method on the final steps
    trained_ohm: np.ndarray  # the same without the held-out ones
    method: str


def final_solve(
    best: Fitted, chosen: Fitted, solve: Callable[[Fitted, np.ndarray, str], Solution]
) -> Final:
    split = split_steps(chosen)
    pooled = pooled_fit(best, split.final)
    start = pooled.sample if chosen is best else chosen
    solution = without_held = solve(start, split.final, best.case.options.engine)
    if not np.array_equal(split.train, split.final):
        without_held = solve(chosen, split.train, "native")
    if best.case.previous:  # which only the native engine is given
        assert isinstance(solution, Fit) and isinstance(without_held, Fit)
        pooled = replace(pooled, fit=with_previous(pooled.fit, pooled.sample))
        solution, without_held = with_previous(solution, start), with_previous(without_held, chosen)
    return Final(split, pooled, solution.without_fit(), without_held.z_ohm, chosen.setup.method)


def learnt_problem(fitted: Fitted, steps: np.ndarray) -> Problem:
    return fitted.setup.problem(fitted.case, fitted.errors, steps)


def papers_problem(fitted: Fitted, steps: np.ndarray) -> paper.Problem:
    return paper.pose(
        fitted.case, fitted.setup.method, fitted.setup.pinned, fitted.fit.z_ohm, steps
    )


def solve_learnt(fitted: Fitted, steps: np.ndarray, engine: str) -> Solution:
    if engine == "native":
        shared = np.isin(fitted.steps, steps).mean()
        is_most_of_it = shared > MOST_STEPS and len(steps) < len(fitted.steps)
        return refit_on_steps(fitted, steps).fit if is_most_of_it else pooled_fit(fitted, steps).fit
    from ..engines import qcp

    options = fitted.case.options
    start = pooled_fit(fitted, steps).fit if options.warm_start else None
    return qcp.solve(learnt_problem(fitted, steps), start, options.solver)


def solve_papers(fitted: Fitted, steps: np.ndarray, engine: str) -> Solution:
    problem, options = papers_problem(fitted, steps), fitted.case.options
    if engine == "native":
        return newton.solve(problem)
    from ..engines import qcp

    return qcp.solve(problem, newton.solve(problem) if options.warm_start else None, options.solver)
