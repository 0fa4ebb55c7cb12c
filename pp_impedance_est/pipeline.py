"""One area's stages in order, from its readings to its verdict."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .cables.stage import with_cables
from .cables.types import Catalogue
from .checks.judge import mended
from .checks.screens.outliers import UNMISTAKABLE, without_other_outliers, without_outliers
from .fitting.final import split_steps
from .fitting.fitted import Fitted, Setup, first_fit, refit
from .fitting.methods import best_fit, simplest_fit, undetermined
from .fitting.misfit import misfit_of
from .fitting.pooling import pooled_fit
from .fitting.steps import thinned
from .fitting.unmetered import unmetered_demand
from .problem.case import Case
from .problem.parameters import nearest_transposed
from .recipes import Recipe
from .trust.delivery import Delivery, contest
from .trust.doubts import (
    doubts_about_circuit,
    doubts_about_export,
    doubts_about_method,
)
from .trust.model_error import ErrorDraws
from .trust.obstacles import NothingToEstimate, check_estimable
from .trust.outcome import Learnt, Outcome, Solved
from .trust.posterior import posterior_of
from .trust.spread import spread_of
from .trust.verdicts import Judgement, Verdict, judgement_of

STAGES = ("checking meters and connections", "fitting", "validating")

Progress = Callable[[str], None]


def estimate_area(
    case: Case,
    recipe: Recipe,
    holds_matrices: bool = True,
    progress: Progress = lambda _: None,
    catalogue: Catalogue | None = None,
) -> Outcome:
    """`holds_matrices` is whether the model's format can hold unequal phases."""
    try:
        progress(STAGES[0])
        rough = checked_fit(case, recipe)
        progress(STAGES[1])
        best = determined_fit(rough, recipe)
    except NothingToEstimate as stop:
        judgement = Judgement(Verdict.NOT_ESTIMATED, stop.reason, stop.case.data.remarks)
        return Outcome.as_recorded(stop.case, judgement)
    chosen = simplest_fit(best)
    progress(STAGES[2])
    return judged(best, chosen, recipe, holds_matrices, catalogue)


def checked_fit(case: Case, recipe: Recipe) -> Fitted:
    """A rough fit to a sample of the steps, with the readings and the network mended."""
    check_estimable(case, recipe.fewest_steps)
    fitted = first_fit(case, thinned(case, case.data.seen_steps), Setup(case.layout.matrix_method))
    if not recipe.sets_outliers_aside:
        return mended(fitted, recipe.checks)
    fitted = without_outliers(mended(without_outliers(fitted, UNMISTAKABLE), recipe.checks))
    case = without_other_outliers(fitted)
    return fitted if case is fitted.case else refit(fitted, case)


def determined_fit(rough: Fitted, recipe: Recipe) -> Fitted:
    """The best fit, with the segments that the readings cannot determine left as recorded."""
    case = rough.case
    check_estimable(case, recipe.fewest_steps)
    steps = len(case.data.seen_steps)
    if isinstance(case.options.steps, int):  # the most loaded steps say more than their share
        steps = min(2 * case.options.steps, steps)
    pinned = undetermined(rough, steps, recipe.least_information)
    if pinned >= set(case.layout.adjustable):
        raise NothingToEstimate(
            case, "too little load: no line's drop shows through the meters' noise"
        )
    return best_fit(rough, pinned)


def judged(
    best: Fitted, chosen: Fitted, recipe: Recipe, holds_matrices: bool, catalogue: Catalogue | None
) -> Outcome:
    """Solves the chosen method on all steps, and measures it against the best fit."""
    case, split = best.case, split_steps(chosen)
    pooled = pooled_fit(best, split.final)
    solution = recipe.solve(
        pooled.sample if chosen is best else chosen, split.final, case.options.engine
    )
    trained = solution
    if not np.array_equal(split.train, split.final):
        trained = recipe.solve(chosen, split.train, "native")
    posterior, misfit = posterior_of(pooled), misfit_of(best)
    draws = ErrorDraws(case, posterior, misfit)
    result = contest(best, posterior, draws, trained.z_ohm, split.held)

    determined = frozenset(case.layout.adjustable) - posterior.pinned
    delivery, validation = Delivery(case.layout.grid.z_ohm, determined=determined), result.kept
    if result.is_won or not recipe.keeps_a_good_record:
        delivery = Delivery(solution.z_ohm, chosen.setup.method, determined, determined)
        validation = result.corrected
    if catalogue:
        delivery = with_cables(case, delivery, posterior, catalogue)
    spread = spread_of(case, delivery.z_ohm, posterior)
    doubts = [*doubts_about_circuit(best, misfit), *doubts_about_method(chosen, best, draws)]
    if result.is_won:
        doubts += doubts_about_export(case, delivery.z_ohm, spread)
    held_ohm = (
        delivery.z_ohm if holds_matrices else nearest_transposed(case.layout.grid, delivery.z_ohm)
    )
    offset_volt = best.fit.offsets[: len(best.noise_volt)]
    return Outcome(
        case=case,
        judgement=judgement_of(case, delivery, result.is_won, spread).doubted(doubts),
        delivery=delivery,
        spread=spread,
        model_error=draws.error_of(held_ohm),
        validation=validation,
        learnt=Learnt(best.errors, best.noise_volt, offset_volt, tuple(unmetered_demand(best))),
        solved=Solved(solution.without_fit(), split.final, split.search),
    )
