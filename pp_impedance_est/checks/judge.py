"""Tries the checks' hypotheses, and keeps those that clearly win under the learnt error model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ..errors import ConvergenceError
from ..fitting.asymmetry import phases_may_differ
from ..fitting.fitted import Fitted, first_fit, relearnt_on
from ..fitting.methods import richest_fit
from ..fitting.plain import plain_fit
from ..fitting.prediction import lead_of, predict
from ..fitting.residuals.comparison import gains_by_span, is_steady, log_ratio
from ..problem.case import Case
from .hypothesis import CLEAR, Check, Clues, Hypothesis, Proof

MOST_ROUNDS = 24
MOST_TRIALS = 3  # in a round
# One fault disturbs its neighbours, so only those nearly as clear as the clearest go with it.
SHARE_OF_CLEAREST = 0.25

_TURN = {
    Proof.REFINEMENT: 0,
    Proof.READINGS: 1,
    Proof.PATTERN: 2,
    Proof.SCORE: 2,
}  # those with a trial come at 1

Batch = list[Hypothesis]


def mended(fitted: Fitted, checks: Sequence[Check]) -> Fitted:
    """Accept the best edits and look again, until no hypothesis is left."""
    refuted: dict[tuple[str, str], Hypothesis] = {}
    likely: dict[str, Hypothesis] = {}
    recorded = _connections(fitted.case)
    for _ in range(MOST_ROUNDS):
        if not (batches := _batches(Clues(fitted), checks, refuted)):
            break
        winner, batch, losers = _contest(fitted, batches[:MOST_TRIALS])
        if winner and (richest := _explaining_fit(fitted, winner, batch, checks)):
            fitted = richest
            continue
        refuted |= {(own.subject, own.claim): own for own, _ in losers}
        likely |= {own.subject: own for own, odds in losers if odds > CLEAR}
        if winner:
            # A subject that was judged beside another fault is heard again, but only once listed.
            fitted, likely = winner, {}
            refuted = {key: own for key, own in refuted.items() if own.log_odds < 10 * CLEAR}
    if _connections(fitted.case) != recorded:
        # What the wrong network left in the error model fades slowly, and looks like hidden demand.
        fitted = first_fit(fitted.case, fitted.steps, fitted.setup)
    suspicions = tuple(own for hypothesis in likely.values() for own in hypothesis.if_likely)
    suspicions = (*fitted.case.suspicions, *suspicions)
    return replace(fitted, case=replace(fitted.case, suspicions=suspicions)) if likely else fitted


def _connections(case: Case) -> tuple[set[tuple[str, str]], int]:
    return {(line.from_bus, line.to_bus) for line in case.data.area.lines}, len(case.events)


def _explaining_fit(
    present: Fitted, winner: Fitted, batch: Batch, checks: Sequence[Check]
) -> Fitted | None:
    """Return the fit with unequal phases, if a finding of this batch is no longer clear in it."""
    proof = batch[0].proof
    # A true edit of the network leaves no sign of unequal phases, and so spares the dearer fit.
    if not (proof is Proof.SCORE or (proof is Proof.PREDICTION and phases_may_differ(winner))):
        return None
    if (richest := richest_fit(present)) is present:
        return None
    clues = Clues(richest)
    found = (hypothesis for check in checks for hypothesis in _proposed(check, clues))
    clear = {hypothesis.subject for hypothesis in found if hypothesis.log_odds > CLEAR}
    return None if all(hypothesis.subject in clear for hypothesis in batch) else richest


def _contest(
    fitted: Fitted, batches: list[Batch]
) -> tuple[Fitted | None, Batch, list[tuple[Hypothesis, float]]]:
    """Return the fit and the batch that win most clearly, and the refuted hypotheses with their
    log odds."""
    winner, won, won_odds, losers = None, Batch(), -np.inf, []
    for batch in batches:
        if winner and (_turn(batch) > 1 or won_odds > _log_odds(batch)):
            break
        rival, odds, proven = _trial(fitted, batch)
        if not proven and len(batch) > 1:
            rival, odds, proven = _trial(fitted, batch := batch[:1])
        if not proven:
            losers.append((batch[0], odds))
        elif odds > won_odds:
            winner, won = rival, batch
            won_odds = np.inf if batch[0].proof is Proof.REFINEMENT else odds
    return winner, won, losers


def _turn(batch: Batch) -> int:
    return _TURN.get(batch[0].proof, 1)


def _log_odds(batch: Batch) -> float:
    return sum(hypothesis.log_odds for hypothesis in batch)


def _batches(
    clues: Clues, checks: Sequence[Check], refuted: dict[tuple[str, str], Hypothesis]
) -> list[Batch]:
    """Each check's clear hypotheses that no rival beats.

    Those that need no trial come first, and setting readings aside comes last.
    """
    found = [
        (number, own)
        for number, check in enumerate(checks)
        for own in _proposed(check, clues)
        if own.log_odds > CLEAR and (own.subject, own.claim) not in refuted
    ]
    if any(own.proof is Proof.PATTERN for _, own in found):
        found = [pair for pair in found if pair[1].proof not in (Proof.PREDICTION, Proof.SCORE)]
    by_check: dict[int, Batch] = {}
    heard: set[str] = set()
    for number, own in sorted(found, key=lambda pair: -pair[1].log_odds):
        batch = by_check.get(number, [own])
        alike = (
            own.proof is batch[0].proof and own.log_odds >= SHARE_OF_CLEAREST * batch[0].log_odds
        )
        if own.subject not in heard and alike:
            by_check.setdefault(number, []).append(own)
        heard.add(own.subject)
    return sorted(by_check.values(), key=lambda own: (_turn(own), -_log_odds(own)))


def _proposed(check: Check, clues: Clues) -> list[Hypothesis]:
    """Return a check's hypotheses, or none where the network that it tries has no power flow."""
    try:
        return list(check(clues))
    except ConvergenceError:
        return []


def _trial(fitted: Fitted, batch: Batch) -> tuple[Fitted | None, float, bool]:
    """The fit with these edits, its log odds, and whether it has given the proof asked of it."""
    proof = batch[0].proof
    case = _edited(fitted.case, batch)
    if len(case.data.seen_steps) < 2:  # it sets all voltages aside
        return None, -np.inf, False
    try:
        rival = relearnt_on(fitted, case)
        if proof is Proof.PREDICTION:
            rival, batch = _without_the_needless(fitted, rival, batch)
        if proof in _TURN:
            return rival, _log_odds(batch), True
        gains = log_ratio(rival.fit, fitted.fit), gains_by_span(rival.fit, fitted.fit)
        odds, proven = verdict_on(batch, *gains)
        if proven and proof is Proof.PREDICTION:
            proven = _predicts_better(rival, fitted)
    except ConvergenceError:  # such a network could not carry the demand
        return None, -np.inf, False
    return rival, odds, proven


def verdict_on(batch: Sequence[Hypothesis], gain: float, by_span: np.ndarray) -> tuple[float, bool]:
    """Return the log odds of edits that gained this log likelihood, and whether they are proven.

    They are at odds of a hundred to one, if the gain is steady over the spans of time.
    """
    odds = gain / max(hypothesis.caution for hypothesis in batch)
    odds -= sum(hypothesis.log_odds_against for hypothesis in batch)
    return odds, odds > CLEAR and is_steady(by_span)


def _edited(case: Case, batch: Batch) -> Case:
    return reduce(lambda own, hypothesis: hypothesis.edit(own), batch, case)


def _without_the_needless(fitted: Fitted, rival: Fitted, batch: Batch) -> tuple[Fitted, Batch]:
    """An edit must not ride on another's gain, so each is taken back in turn, the weakest first."""
    for doubted in batch[::-1]:
        if not (others := [own for own in batch if own is not doubted]):
            break
        without = relearnt_on(rival, _edited(fitted.case, others))
        if log_ratio(rival.fit, without.fit) / doubted.caution - doubted.log_odds_against <= CLEAR:
            rival, batch = without, others
    return rival, batch


def _predicts_better(rival: Fitted, present: Fitted) -> bool:
    """Return whether the rival's plain fit predicts the voltages better than the present one's.

    All steps count, since the edit was chosen on all and both sides have the same unknowns. Meters
    on a phase of their own get a source of their own, which takes up whatever errors they share,
    as the homes of one branch do. Such an edit must win clearly, and by the powers alone.
    """
    fits = (plain_fit(side, present.steps, side.setup) for side in (rival, present))
    new, old = (
        predict(fit.case, fit.fit.z_ohm, fit.steps, fit.fit.state) if fit else None for fit in fits
    )
    if new and old and new.source_gain.shape != old.source_gain.shape:
        lead = lead_of(new, old, common_source=True)
        return lead.is_clear if new.source_gain.size > old.source_gain.size else lead.share > 0
    return lead_of(new, old).share > 0
