"""The final solve: the default problem or the paper's, by the native engine or by Pyomo."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..engines.native.solver import Fit
from ..engines.paper import newton
from ..problem import paper
from ..problem.problem import Problem, Solution
from .fitted import Fitted, refit_on_steps
from .methods import search_step_counts
from .pooling import Pooled, pooled_fit, with_previous
from .steps import held_out, most_loaded_steps, sample_steps

# Each candidate is solved on all of these, and two weeks of quarter hours tell them apart.
MAX_HELD_OUT_STEPS = 1500
# With this share of a fit's steps in common, its Hessian is near enough to serve the new solve.
MIN_SHARE_TO_REUSE_HESSIAN = 0.7


@dataclass(frozen=True, eq=False)
class Split:
    """The time steps of the final solve, and the training and held-out steps that validate it."""

    final: np.ndarray
    train: np.ndarray
    held: np.ndarray
    search: dict[int, float] = field(default_factory=dict)  # held-out objective by step count


def split_steps(fitted: Fitted) -> Split:
    """Choose the time steps of the final solve, and the training and held-out ones to validate it.

    By the option `steps`, the final solve takes all steps that have a voltage, the given number
    with the largest voltage drops, or the number that fits the held-out steps best ("search").
    About a fifth of the steps are held out, or those that a given number leaves unused. The
    training steps are the final ones less those. Long training and held-out sets are thinned.
    """
    case, z_ohm, wanted = fitted.case, fitted.fit.z_ohm, fitted.case.options.steps
    seen = case.data.voltage_steps
    held, search = held_out(case, seen), {}
    if wanted == "search" and len(held) > 1:
        rest = np.setdiff1d(seen, held)
        search = search_step_counts(fitted, rest, sample_steps(case, held, MAX_HELD_OUT_STEPS))
        count = min(search, key=search.__getitem__)
        final = most_loaded_steps(case, z_ohm, rest, count) if count < len(rest) else seen
    elif isinstance(wanted, str) or wanted is None:
        final = seen
    else:
        final = most_loaded_steps(case, z_ohm, seen, wanted)
        rest = np.setdiff1d(seen, final)
        # The unused steps are held out if they make up the usual fifth, or no training is left.
        held = rest if len(rest) >= len(seen) / 5 or np.isin(final, held).all() else held
    train = sample_steps(case, np.setdiff1d(final, held, assume_unique=True))
    return Split(final, train, sample_steps(case, held, MAX_HELD_OUT_STEPS), search)


@dataclass(frozen=True, eq=False)
class Final:
    """The results of the final solve, with and without the held-out steps."""

    split: Split
    best: Pooled  # the best fit to the final steps, which the uncertainty is taken from
    solution: Solution  # the chosen method on the final steps
    training_fit_ohm: np.ndarray  # [segment, 3, 3]: that method on the training steps alone
    method: str


def final_solve(
    best: Fitted, chosen: Fitted, solve: Callable[[Fitted, np.ndarray, str], Solution]
) -> Final:
    """Fit the impedances by `chosen`'s method to the final steps, and to the training steps alone.

    `solve(fit, steps, engine)` does each solve, the second always with the native engine. `best`,
    the fit that the uncertainty is taken from, is extended to the final steps too. What earlier
    periods measured of the impedances is added to all three.
    """
    split = split_steps(chosen)
    pooled = pooled_fit(best, split.final)
    start = pooled.sample if chosen is best else chosen
    solution = without_held = solve(start, split.final, best.case.options.engine)
    if not np.array_equal(split.train, split.final):
        without_held = solve(chosen, split.train, "native")
    if best.case.previous:  # an earlier result is accepted only with the native engine
        assert isinstance(solution, Fit) and isinstance(without_held, Fit)
        pooled = replace(pooled, fit=with_previous(pooled.fit, pooled.sample))
        solution, without_held = with_previous(solution, start), with_previous(without_held, chosen)
    return Final(split, pooled, solution.without_fit(), without_held.z_ohm, chosen.setup.method)


def learnt_problem(fitted: Fitted, steps: np.ndarray) -> Problem:
    """Return the estimation problem on these steps, with the fit's method, prior and errors."""
    return fitted.setup.problem(fitted.case, fitted.errors, steps)


def papers_problem(fitted: Fitted, steps: np.ndarray) -> paper.Problem:
    """Return the estimation problem as the paper of Vanin et al. poses it, on these time steps.

    It has the fit's method and impedance unknowns, but not its learnt error model or prior.
    """
    return paper.pose(
        fitted.case, fitted.setup.method, fitted.setup.pinned, fitted.fit.z_ohm, steps
    )


def solve_learnt(fitted: Fitted, steps: np.ndarray, engine: str) -> Solution:
    """Solve for the impedances on these steps, under the fit's learnt prior and error model.

    `engine` is "native" for Gauss-Newton steps; any other solves the problem with Pyomo.
    """
    if engine == "native":
        shared = np.isin(fitted.steps, steps).mean()
        is_most_of_it = shared > MIN_SHARE_TO_REUSE_HESSIAN and len(steps) < len(fitted.steps)
        return refit_on_steps(fitted, steps).fit if is_most_of_it else pooled_fit(fitted, steps).fit
    from ..engines import qcp

    options = fitted.case.options
    start = pooled_fit(fitted, steps).fit if options.warm_start else None
    return qcp.solve(learnt_problem(fitted, steps), start, options.solver)


def solve_papers(fitted: Fitted, steps: np.ndarray, engine: str) -> Solution:
    """Solve the problem of Vanin et al. for the impedances on these steps, by the fit's method.

    `engine` is "native" for Newton steps; any other solves the problem with Pyomo.
    """
    problem, options = papers_problem(fitted, steps), fitted.case.options
    if engine == "native":
        return newton.solve(problem)
    from ..engines import qcp

    return qcp.solve(problem, newton.solve(problem) if options.warm_start else None, options.solver)
