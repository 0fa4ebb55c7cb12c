"""Chooses between the learnt fit and the plain fit, on steps that neither was fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..errors import ConvergenceError
from .asymmetry import phases_may_differ
from .fitted import Fitted, fit_with_errors_at, refit, refit_on_steps
from .methods import has_unequal_phases, simplest_fit, wanted_method
from .plain import is_in_effect_plain, plain_fit
from .prediction import lead_of, predict
from .steps import held_out


@dataclass(frozen=True, eq=False)
class Choice:
    """The fit to deliver, and the fit with the learnt prior that its uncertainty is taken from."""

    best: Fitted
    delivered: Fitted
    # [segment, 3, 3]: what a candidate that predicts equally well would change.
    rival_change_ohm: np.ndarray | None = None


def choose_learnt(best: Fitted) -> Choice:
    """Choose the fit to report as the result, without validating it on held-out time steps.

    That is the fit by the user's method, or else of line lengths alone if they clearly suffice, or
    else the impedance-matrix fit `best`. The `Choice` also keeps `best`, which the uncertainty is
    taken from.
    """
    return Choice(best, simplest_fit(best))


def choose_by_prediction(best: Fitted) -> Choice:
    """Choose between the learnt weights and equal weights, by how they predict held-out voltages.

    The fit `best`, or its simpler refit, is kept unless an equally weighted fit predicts decisively
    better. If so, a fit with weights learnt from that one's residuals gets the same test, and if it
    loses too, the equally weighted fit is chosen. The first is also kept if its weights are nearly
    equal anyway, if fewer than two steps are held out, or if a fit diverges.
    """
    case, choice = best.case, choose_learnt(best)
    if is_in_effect_plain(best):
        return choice
    held = held_out(case, best.steps)
    train = np.setdiff1d(best.steps, held, assume_unique=True)
    if len(held) < 2 or (plain := _richest_plain_fit(choice, train)) is None:
        return choice
    near = best.near(held)
    by_plain = predict(case, plain.fit.z_ohm, held, near)

    def unless_beaten(choice: Choice) -> Choice | None:
        """Return `choice`, or None if an equally weighted fit predicts decisively better.

        Both are fitted to the training steps and judged on the held-out voltages. Unless `choice`
        is clearly the better, a copy is returned that has the difference of their impedances as
        `rival_change_ohm`.
        """
        z_ohm = refit_on_steps(choice.delivered, train).fit.z_ohm
        by_learnt = predict(case, z_ohm, held, near)
        lead = lead_of(by_plain, by_learnt)
        if lead.is_decisive:
            return None
        if lead_of(by_learnt, by_plain).is_clear:
            return choice
        return replace(choice, rival_change_ohm=plain.fit.z_ohm - z_ohm)

    try:
        if kept := unless_beaten(choice):
            return kept
        setup = plain.setup if wanted_method(case) == "auto" else best.setup
        best = fit_with_errors_at(best, setup, plain.fit.z_ohm)
        return unless_beaten(choose_learnt(best)) or Choice(best, refit(plain, steps=best.steps))
    except ConvergenceError:
        return choice


def _richest_plain_fit(choice: Choice, steps: np.ndarray) -> Fitted | None:
    """Fit these steps with all readings weighing alike, by the most general method that is needed.

    That is the user's method if one is given. Otherwise it is that of `choice.best`, or unequal
    phases where the evidence favours them. Return None with fewer than two steps, or if the fit
    diverges.
    """
    best = choice.best
    if wanted_method(best.case) != "auto":
        return plain_fit(best, steps, choice.delivered.setup)
    plain = plain_fit(best, steps, best.setup)
    if plain is None or not phases_may_differ(plain):
        return plain
    untransposed = plain_fit(best, steps, replace(plain.setup, method="untransposed"))
    return untransposed if untransposed and has_unequal_phases(untransposed) else plain
