"""Holds the learnt fit against the plain one, on steps that neither was fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..errors import ConvergenceError
from .asymmetry import phases_may_differ
from .fitted import Fitted, refit, refit_on_steps, relearnt_at
from .methods import has_unequal_phases, simplest_fit, wanted_method
from .plain import is_in_effect_plain, plain_fit
from .prediction import lead_of, predict
from .steps import held_out


@dataclass(frozen=True, eq=False)
class Choice:
    """The fit to deliver, beside the one that its uncertainty is taken from."""

    best: Fitted
    delivered: Fitted
    # [segment, 3, 3]: what a candidate that predicts equally well would change.
    rival_change_ohm: np.ndarray | None = None


def choose_learnt(best: Fitted) -> Choice:
    """Return the simplest learnt fit, with no rival."""
    return Choice(best, simplest_fit(best))


def choose_by_prediction(best: Fitted) -> Choice:
    """Return the first fit that the plain one does not clearly beat on held-out steps.

    In turn these are the learnt fit, a fit under the errors that the plain fit leaves, and the
    plain fit itself. A fit that diverges is no candidate, and a learnt fit that is in effect
    plain needs no rival.
    """
    case, choice = best.case, choose_learnt(best)
    if is_in_effect_plain(best):
        return choice
    held = held_out(case, best.steps)
    train = np.setdiff1d(best.steps, held)
    if len(held) < 2 or (plain := _richest_plain_fit(choice, train)) is None:
        return choice
    near = best.near(held)
    by_plain = predict(case, plain.fit.z_ohm, held, near)

    def unless_beaten(choice: Choice) -> Choice | None:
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
        best = relearnt_at(best, setup, plain.fit.z_ohm)
        return unless_beaten(choose_learnt(best)) or Choice(best, refit(plain, steps=best.steps))
    except ConvergenceError:
        return choice


def _richest_plain_fit(choice: Choice, steps: np.ndarray) -> Fitted | None:
    """Return the plain fit by the user's method, or else with unequal phases if they may matter."""
    best = choice.best
    if wanted_method(best.case) != "auto":
        return plain_fit(best, steps, choice.delivered.setup)
    plain = plain_fit(best, steps, best.setup)
    if plain is None or not phases_may_differ(plain):
        return plain
    opened = plain_fit(best, steps, replace(plain.setup, method="untransposed"))
    return opened if opened and has_unequal_phases(opened) else plain
