"""Test the checks' hypotheses, and keep those that clearly win under the learnt error model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ..errors import ConvergenceError
from ..fitting.asymmetry import phases_may_differ
from ..fitting.fitted import Fitted, first_fit, refit_edited_case
from ..fitting.methods import richest_fit
from ..fitting.plain import plain_fit
from ..fitting.prediction import lead_of, prediction_from
from ..fitting.residuals.comparison import gains_by_span, is_steady, log_ratio
from ..problem.case import Case
from .hypothesis import LOG_ODDS_TO_ACCEPT, Check, Diagnostics, Hypothesis, Proof

# Ends a search whose edits undo each other. A round accepts a whole batch, so this leaves room for
# many faults.
MAX_ROUNDS = 24
# Each costs a refit. Batches that must wait are proposed again in the next round.
MAX_TRIALS_PER_ROUND = 3
# One fault disturbs its neighbours, so only those nearly as clear as the clearest go with it.
MIN_SHARE_OF_BEST_ODDS = 0.25

# The proofs that need no comparison of two fits, with their rank in the order of trial. All others
# rank 1. Setting readings aside ranks last, so that a correction can explain them first.
_PRIORITY_WITHOUT_TRIAL = {
    Proof.REFINEMENT: 0,
    Proof.READINGS: 1,
    Proof.PATTERN: 2,
    Proof.SCORE: 2,
}

Batch = list[Hypothesis]


def apply_accepted_edits(fitted: Fitted, checks: Sequence[Check]) -> Fitted:
    """Run the checks for faults, apply the corrections that pass their test, refit, and repeat.

    It ends when nothing more is proposed, or after `MAX_ROUNDS`. Return the last fit, made afresh
    if the topology has changed. Corrections that were likely but not proven are listed as
    suspicions in its case.
    """
    refuted: dict[tuple[str, str], Hypothesis] = {}
    likely: dict[str, Hypothesis] = {}
    recorded = _topology_signature(fitted.case)
    for _ in range(MAX_ROUNDS):
        if not (batches := _propose_batches(Diagnostics(fitted), checks, refuted)):
            break
        winner, batch, rejected = _try_batches(fitted, batches[:MAX_TRIALS_PER_ROUND])
        if winner and (richest := _asymmetric_fit_if_it_explains(fitted, winner, batch, checks)):
            fitted = richest
            continue
        refuted |= {
            (hypothesis.subject, hypothesis.claim): hypothesis for hypothesis, _ in rejected
        }
        likely |= {
            hypothesis.subject: hypothesis
            for hypothesis, odds in rejected
            if odds > LOG_ODDS_TO_ACCEPT
        }
        if winner:
            # The accepted edit changed the fit, so retry the strong hypotheses that were rejected
            # before it.
            fitted, likely = winner, {}
            refuted = {
                key: hypothesis
                for key, hypothesis in refuted.items()
                if hypothesis.log_odds < 10 * LOG_ODDS_TO_ACCEPT
            }
    if _topology_signature(fitted.case) != recorded:
        # What the wrong network left in the error model fades slowly, and looks like hidden demand.
        fitted = first_fit(fitted.case, fitted.steps, fitted.setup)
    suspicions = tuple(
        suspicion for hypothesis in likely.values() for suspicion in hypothesis.if_likely
    )
    suspicions = (*fitted.case.suspicions, *suspicions)
    return replace(fitted, case=replace(fitted.case, suspicions=suspicions)) if likely else fitted


def _topology_signature(case: Case) -> tuple[set[tuple[str, str]], int]:
    """Return the set of all lines' bus pairs and the number of events, to detect any change.

    An event is a switching or a failed cable joint during the period.
    """
    return {(line.from_bus, line.to_bus) for line in case.data.area.lines}, len(case.events)


def _asymmetric_fit_if_it_explains(
    present: Fitted, winner: Fitted, batch: Batch, checks: Sequence[Check]
) -> Fitted | None:
    """Return a fit with unequal phase impedances, if that makes a proposed correction needless.

    `present` is the fit before the corrections in `batch`, and `winner` the fit after them. The
    result refits `present`, without them. A correction is needless if no check then finds a clear
    fault in the same meter or line. None means that the batch stands. Only changes to the network,
    and corrections that no refit can confirm, are questioned.
    """
    proof = batch[0].proof
    # A true edit of the network leaves no sign of unequal phases, which saves the costlier fit.
    if not (proof is Proof.SCORE or (proof is Proof.PREDICTION and phases_may_differ(winner))):
        return None
    if (richest := richest_fit(present)) is present:
        return None
    diagnostics = Diagnostics(richest)
    found = (hypothesis for check in checks for hypothesis in _run_check(check, diagnostics))
    clear = {hypothesis.subject for hypothesis in found if hypothesis.log_odds > LOG_ODDS_TO_ACCEPT}
    return None if all(hypothesis.subject in clear for hypothesis in batch) else richest


def _try_batches(
    fitted: Fitted, batches: list[Batch]
) -> tuple[Fitted | None, Batch, list[tuple[Hypothesis, float]]]:
    """Refit with batches of proposed edits in the given order, and pick one that passes its test.

    Of those tried that pass, the highest log odds win, except that a refinement of an earlier edit
    wins outright. Once one has passed, the search stops at the first batch that is of the last
    priority or expects lower odds. A batch that fails is tried again with its best edit alone.

    Return the winner's fit (None if none passed), its batch, and the best hypothesis of each failed
    batch with its log odds.
    """
    winner, winning_batch, winning_odds, rejected = None, Batch(), -np.inf, []
    for batch in batches:
        if winner and (_priority(batch) > 1 or winning_odds > _log_odds(batch)):
            break
        edited_fit, odds, proven = _try_batch(fitted, batch)
        if not proven and len(batch) > 1:
            edited_fit, odds, proven = _try_batch(fitted, batch := batch[:1])
        if not proven:
            rejected.append((batch[0], odds))
        elif odds > winning_odds:
            winner, winning_batch = edited_fit, batch
            winning_odds = np.inf if batch[0].proof is Proof.REFINEMENT else odds
    return winner, winning_batch, rejected


def _priority(batch: Batch) -> int:
    """Return the rank of a batch of proposed edits in the order of trial, lowest first.

    It is 0 for refinements of accepted edits, 2 for edits that no refit can confirm and that should
    wait for the others, such as setting a meter aside, and 1 for the rest.
    """
    return _PRIORITY_WITHOUT_TRIAL.get(batch[0].proof, 1)


def _log_odds(batch: Batch) -> float:
    """Return the sum of the log odds of a batch's hypotheses."""
    return sum(hypothesis.log_odds for hypothesis in batch)


def _propose_batches(
    diagnostics: Diagnostics, checks: Sequence[Check], refuted: dict[tuple[str, str], Hypothesis]
) -> list[Batch]:
    """Run all checks for faults, and return their likely edits as one batch for each check.

    An edit needs odds of 100 to 1, and must not be in `refuted`. Only the best on each subject,
    such as a meter, is kept, and only if it needs the same test as its batch's best and has a
    quarter of its log odds. Edits of the network wait while a fault of all readings is open.

    The batches are in the order of trial: refinements first, setting readings aside last, and
    otherwise by log odds.
    """
    found = [
        (number, hypothesis)
        for number, check in enumerate(checks)
        for hypothesis in _run_check(check, diagnostics)
        if hypothesis.log_odds > LOG_ODDS_TO_ACCEPT
        and (hypothesis.subject, hypothesis.claim) not in refuted
    ]
    if any(hypothesis.proof is Proof.PATTERN for _, hypothesis in found):
        found = [pair for pair in found if pair[1].proof not in (Proof.PREDICTION, Proof.SCORE)]
    by_check: dict[int, Batch] = {}
    seen_subjects: set[str] = set()
    for number, hypothesis in sorted(found, key=lambda pair: -pair[1].log_odds):
        batch = by_check.get(number, [hypothesis])
        alike = (
            hypothesis.proof is batch[0].proof
            and hypothesis.log_odds >= MIN_SHARE_OF_BEST_ODDS * batch[0].log_odds
        )
        if hypothesis.subject not in seen_subjects and alike:
            by_check.setdefault(number, []).append(hypothesis)
        seen_subjects.add(hypothesis.subject)
    return sorted(by_check.values(), key=lambda batch: (_priority(batch), -_log_odds(batch)))


def _run_check(check: Check, diagnostics: Diagnostics) -> list[Hypothesis]:
    """Run one check for faults, and return its proposals; none if a fit or power flow diverges."""
    try:
        return list(check(diagnostics))
    except ConvergenceError:
        return []


def _try_batch(fitted: Fitted, batch: Batch) -> tuple[Fitted | None, float, bool]:
    """Refit with a batch of proposed edits, and test whether to accept them.

    Their `Proof` names the test: none, a clearly higher likelihood, or that and a better prediction
    of the voltages. For the last, edits that gain too little are dropped first. Return the new fit,
    its log odds, and whether the edits passed. They fail with (None, -inf, False) if the fit
    diverges, or fewer than two steps keep a voltage.
    """
    proof = batch[0].proof
    case = _apply_edits(fitted.case, batch)
    if len(case.data.voltage_steps) < 2:  # it sets all voltages aside
        return None, -np.inf, False
    try:
        edited_fit = refit_edited_case(fitted, case)
        if proof is Proof.PREDICTION:
            edited_fit, batch = _drop_needless_edits(fitted, edited_fit, batch)
        if proof in _PRIORITY_WITHOUT_TRIAL:
            return edited_fit, _log_odds(batch), True
        gains = log_ratio(edited_fit.fit, fitted.fit), gains_by_span(edited_fit.fit, fitted.fit)
        odds, proven = judge_gain(batch, *gains)
        if proven and proof is Proof.PREDICTION:
            proven = _predicts_better(edited_fit, fitted)
    except ConvergenceError:  # such a network could not carry the demand
        return None, -np.inf, False
    return edited_fit, odds, proven


def judge_gain(batch: Sequence[Hypothesis], gain: float, by_span: np.ndarray) -> tuple[float, bool]:
    """Return the log odds that a batch of corrections is right, and whether it is proven.

    The log odds are `gain`, the rise in log likelihood, discounted for errors that are not
    independent, less each correction's prior log odds against. Proven means odds over 100 to 1, and
    that `by_span`, the gain in each stretch of time, is significantly positive by a t test.
    """
    odds = gain / max(hypothesis.overdispersion for hypothesis in batch)
    odds -= sum(hypothesis.log_odds_against for hypothesis in batch)
    return odds, odds > LOG_ODDS_TO_ACCEPT and is_steady(by_span)


def _apply_edits(case: Case, batch: Batch) -> Case:
    """Return the case with all edits of the batch applied in order."""
    return reduce(lambda edited, hypothesis: hypothesis.edit(edited), batch, case)


def _drop_needless_edits(fitted: Fitted, edited_fit: Fitted, batch: Batch) -> tuple[Fitted, Batch]:
    """Take back each edit that gains too little beside the others, testing the weakest first.

    Otherwise a false edit could pass on a true one's gain. `fitted` is the fit before the edits.
    Return the fit with the remaining edits, and those edits; at least one remains.
    """
    for tested in batch[::-1]:
        if not (others := [hypothesis for hypothesis in batch if hypothesis is not tested]):
            break
        without = refit_edited_case(edited_fit, _apply_edits(fitted.case, others))
        if (
            log_ratio(edited_fit.fit, without.fit) / tested.overdispersion - tested.log_odds_against
            <= LOG_ODDS_TO_ACCEPT
        ):
            edited_fit, batch = without, others
    return edited_fit, batch


def _predicts_better(edited_fit: Fitted, present: Fitted) -> bool:
    """Return whether the edited network predicts the voltages better than the present one.

    Both are fitted again with equal weights and judged on all fitted steps, since the edit was
    chosen on all and both have the same unknowns. Any lead is enough, unless the edit puts meters
    on a phase that had none. That adds a free supply voltage, which would absorb those meters'
    common errors, so such an edit must win clearly with one supply voltage for all phases.
    """
    fits = (plain_fit(side, present.steps, side.setup) for side in (edited_fit, present))
    new, old = (prediction_from(fit.case, fit.fit, fit.steps) if fit else None for fit in fits)
    if new and old and new.source_gain.shape != old.source_gain.shape:
        lead = lead_of(new, old, common_source=True)
        return lead.is_clear if new.source_gain.size > old.source_gain.size else lead.share > 0
    return lead_of(new, old).share > 0
