"""Decide on held-out steps whether the correction or the record is delivered."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checks.power_factor import with_power_factor_for
from ..engines.native.solver import Fit
from ..fitting.final import Final
from ..fitting.fitted import Fitted
from ..fitting.prediction import lead_of, prediction_from
from ..fitting.prior_stds import Likelihood
from ..network.tables import LineChange
from .model_error import CONFIDENCE, SURE_PERCENT, ErrorDraws
from .posterior import Posterior
from .validation import MIN_GAIN, Validation, fit_as_recorded, held_out_fit, is_better, trial_of


@dataclass(frozen=True, eq=False)
class Delivery:
    """The impedances that are handed to the user, and which segments were estimated."""

    z_ohm: np.ndarray  # without the joints of events
    method: str = ""  # "" where the impedances stay as recorded
    estimated: frozenset[int] = frozenset()
    determined: frozenset[int] = frozenset()  # segments that the readings say something about
    names: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # columns by line key
    typed: Mapping[str, LineChange] = field(default_factory=dict)  # lines given a catalogue's type


@dataclass(frozen=True, eq=False)
class DeliveryDecision:
    """The result of testing the corrected impedances against the recorded ones.

    Both are tested on the network with the accepted edits. `is_won` is true if the correction won.
    """

    is_won: bool
    delivery: Delivery
    validation: Validation  # of what is delivered


def decide_delivery(
    best: Fitted, final: Final, posterior: Posterior, draws: ErrorDraws, keeps_a_good_record: bool
) -> DeliveryDecision:
    """Decide whether the user gets the corrected impedances or keeps those of the input model.

    The correction wins if it fits held-out steps better or predicts them clearly better, does not
    predict them clearly worse, and moves the voltages by more than its uncertainty. It always wins
    where the lines were inferred from the readings. With `keeps_a_good_record` false the user gets
    it even if it loses. Return who won, the chosen impedances, and the held-out results.
    """
    case, held, recorded_ohm = best.case, final.split.held, best.case.layout.grid.z_ohm
    # A correction can make up for a wrong guess of Q, so the record gets its best power factor.
    recorded, near = with_power_factor_for(recorded_ohm, best), best.near(held)
    new = held_out_fit(case, best.errors, final.training_fit_ohm, held, near)
    old = held_out_fit(recorded, best.errors, recorded_ohm, held, near)
    by_new, by_old = prediction_from(case, new, held), prediction_from(recorded, old, held)
    is_won = is_better(new, old) or _wins_narrowly(best, posterior, new, old)
    lead = lead_of(by_new, by_old)
    is_won = lead.is_clear or (is_won and not lead_of(by_old, by_new).is_clear)
    # A record that is refuted by its prediction no longer has the odds of being right on its side.
    is_won = is_won and draws.is_clearly_off(
        recorded_ohm, CONFIDENCE if lead.is_decisive else SURE_PERCENT
    )
    is_won |= case.data.area.is_drawn  # a drawn record is only a sketch
    is_other = case.is_edited or case.data.area.is_drawn
    before = trial_of(fit_as_recorded(case, best.errors, held) if is_other else old, held)
    determined = frozenset(case.layout.adjustable) - posterior.pinned
    if is_won or not keeps_a_good_record:
        delivery = Delivery(final.solution.z_ohm, final.method, determined, determined)
        return DeliveryDecision(is_won, delivery, Validation(before, trial_of(new, held)))
    after = trial_of(old, held) if case.is_edited else before
    return DeliveryDecision(
        False, Delivery(recorded_ohm, determined=determined), Validation(before, after)
    )


def _wins_narrowly(best: Fitted, posterior: Posterior, new: Fit | None, old: Fit | None) -> bool:
    """Return whether the corrected impedances beat the input model's by a second, weaker test.

    Their held-out fit `new` must lead the input model's fit `old`, by any margin. The marginal
    likelihood on all steps must also favour them strongly, since on a small feeder the held-out
    fifth says little alone. The answer is False if either fit is None.
    """
    if new is None or old is None or new.objective >= old.objective:
        return False
    unknowns, widening = best.setup.unknowns(best.case), posterior.widening.overall
    likelihood = Likelihood.of(posterior.fit, unknowns, widening)
    return likelihood.log_evidence(best.setup.prior_stds) > 2 * MIN_GAIN
