"""One area's stages in order, from its readings to its verdict."""

from __future__ import annotations

from dataclasses import replace

from .cables.stage import with_cables
from .cables.types import Catalogue
from .checks.judge import apply_accepted_edits
from .checks.screens.outliers import MARGIN_BEFORE_CHECKS, without_other_outliers, without_outliers
from .checks.topology.since_previous import with_changes_since_previous
from .fitting.candidates import Choice
from .fitting.final import final_solve
from .fitting.fitted import Fitted, Setup, first_fit, refit
from .fitting.methods import best_fit
from .fitting.pooling import for_next_period, with_previous
from .fitting.residuals.misfit import misfit_of
from .fitting.steps import sample_steps
from .problem.case import Case
from .recipes import Recipe
from .trust.delivery import decide_delivery
from .trust.deviations import impedance_std_of
from .trust.doubts import doubts_about
from .trust.model_error import ErrorDraws
from .trust.obstacles import NothingToEstimate, check_estimable, pinned_segments
from .trust.outcome import Learnt, Outcome, Solved
from .trust.posterior import posterior_of
from .trust.verdicts import Judgement, Verdict, judgement_of


def estimate_area(
    case: Case,
    recipe: Recipe,
    holds_matrices: bool = True,
    catalogue: Catalogue | None = None,
) -> Outcome:
    """Estimate one area's line impedances, and return them with their uncertainty and a verdict.

    The stages are: check the readings and the network, fit, solve on all steps, compare with the
    record on held-out steps, and judge. An area with nothing to estimate is returned as recorded.
    `holds_matrices` is whether the model's format can hold unequal phases. With a `catalogue`,
    cable types are identified too.
    """
    try:
        rough = with_changes_since_previous(checked_fit(case, recipe))
        choice = chosen_fit(rough, recipe)
    except NothingToEstimate as stop:
        judgement = Judgement(Verdict.NOT_ESTIMATED, stop.reason, stop.case.data.remarks)
        return Outcome.as_recorded(stop.case, judgement)
    best = choice.best
    final = final_solve(best, choice.delivered, recipe.solve)

    case, posterior = best.case, posterior_of(final.best, choice.rival_change_ohm)
    draws = ErrorDraws(case, posterior, misfit_of(best))
    trial = decide_delivery(best, final, posterior, draws, recipe.keeps_a_good_record)
    delivery = (
        with_cables(case, trial.delivery, posterior, catalogue) if catalogue else trial.delivery
    )
    deviations = impedance_std_of(case, delivery.z_ohm, posterior)
    judgement = judgement_of(case, delivery, trial.is_won, deviations)
    return Outcome(
        case=case,
        judgement=judgement.with_doubts(
            doubts_about(best, choice.delivered, delivery, draws, deviations)
        ),
        delivery=delivery,
        impedance_std=deviations,
        model_error=draws.error_of(delivery.z_ohm, holds_matrices),
        validation=trial.validation,
        learnt=Learnt.by(best),
        solved=Solved(final.solution, final.split.final, final.split.search),
        for_next_period=for_next_period(final.best.fit, final.best.sample),
    )


def checked_fit(case: Case, recipe: Recipe) -> Fitted:
    """Return a rough impedance fit to a sample of steps, with meter and topology faults corrected.

    `recipe` gives the checks that find them, and whether outliers are set aside. Raises
    NothingToEstimate if too little is left to fit.
    """
    check_estimable(case, recipe.min_steps)
    fitted = first_fit(
        case, sample_steps(case, case.data.voltage_steps), Setup(case.layout.matrix_method)
    )
    if not recipe.sets_outliers_aside:
        return apply_accepted_edits(fitted, recipe.checks)
    fitted = without_outliers(
        apply_accepted_edits(without_outliers(fitted, MARGIN_BEFORE_CHECKS), recipe.checks)
    )
    case = without_other_outliers(fitted)
    check_estimable(case, recipe.min_steps)
    return fitted if case is fitted.case else refit(fitted, case)


def chosen_fit(rough: Fitted, recipe: Recipe) -> Choice:
    """Refit the observable line impedances with a learnt prior, and choose the fit to deliver.

    Unobservable segments stay as recorded. By default, `recipe` delivers that fit unless a simpler
    error model predicts held-out voltages better.
    """
    informed = replace(rough, fit=with_previous(rough.fit, rough)) if rough.case.previous else rough
    return recipe.choose(best_fit(rough, pinned_segments(informed, recipe.min_information)))
