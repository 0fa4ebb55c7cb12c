"""Says in plain words how far to trust an area's result."""

from __future__ import annotations

import numpy as np

from ..checks.suspects import ELSEWHERE, FOREIGN
from ..engines.native.newton import Fit
from ..errors import some
from ..fitting.selection import wanted_method
from .outcome import DOUBTFUL, IMPROVED, NOT_ESTIMATED, UNCHANGED, Outcome
from .validation import meters_that_err_together

VAGUE = 0.12  # relative standard deviation of the usual path, above which little was learnt
FAR_ABOVE_CLASS = 2.5


def judge(outcome: Outcome, reference: Fit, better: bool, rival: str) -> None:
    """Fills in the verdict and the warnings. `rival` is a method that beats the user's choice."""
    study = outcome.study
    path_ohm = study.layout.circuit.path_impedance_ohm(outcome.z_ohm)[0].real
    vagueness = float(np.median(outcome.uncertainty.path_ohm.real / np.maximum(path_ohm, 1e-9)))
    if better:
        outcome.verdict, outcome.reason = (
            IMPROVED,
            "the corrected model fits held-out readings better",
        )
    elif outcome.method:
        outcome.verdict, outcome.reason = (
            DOUBTFUL,
            "the corrected model is no better than the record",
        )
    elif vagueness > VAGUE:
        outcome.verdict = NOT_ESTIMATED
        outcome.reason = "too little load or too few steps: no correction beats the record"
    else:
        outcome.verdict = IMPROVED if outcome.moves.orders else UNCHANGED
        outcome.reason = "the recorded impedances fit held-out readings as well as any correction"
    if outcome.verdict == NOT_ESTIMATED:
        outcome.determined = frozenset()
    if outcome.verdict == DOUBTFUL:
        outcome.warnings.append(f"{outcome.reason.capitalize()}. Keep the recorded model.")
    add_doubts(outcome, reference, rival)
    outcome.warnings += _source_warnings(outcome, vagueness)
    if outcome.moves.unrecorded:
        outcome.warnings.append(
            f"{len(outcome.moves.unrecorded)} customers are single-phase, which their elements "
            "cannot say. They were estimated on the phases in phase_changes, whose letters only a "
            "head meter can settle. Make them asymmetric loads to get the same power flow."
        )


def add_doubts(outcome: Outcome, reference: Fit, rival: str) -> None:
    """Whatever the residuals show to be amiss overrules a good verdict."""
    study, doubts = outcome.study, []
    strangers = [f for f in study.data.findings if f.reason in (FOREIGN, ELSEWHERE)]
    together = meters_that_err_together(study, reference)
    if len(strangers) > 1 or any(f.reason == ELSEWHERE for f in strangers):
        together = [f.meter for f in strangers] + together
    if together:
        remedy = f"Check switches, connections and unmetered demand near {some(together)}."
        doubts.append(("residuals point to wrong topology", remedy))
    if rival:
        what = f"held-out readings refute method {wanted_method(study)}"
        doubts.append((what, f"Use {rival}, which fits them better."))
    if study.noise.level > FAR_ABOVE_CLASS:
        what = f"residuals are {study.noise.level:.1f} times what the meters' class allows"
        doubts.append((what, "Check the topology, the clocks and --accuracy-class."))
    if doubts:
        outcome.verdict, outcome.reason = DOUBTFUL, doubts[0][0]
    outcome.warnings += [f"{what.capitalize()}. {remedy}" for what, remedy in doubts]


def _source_warnings(outcome: Outcome, vagueness: float) -> list[str]:
    study, warnings = outcome.study, []
    if study.options.source == "fixed" and not study.fixed_source:
        warnings.append(
            "The source was not held fixed, because a regulator or other demand moves it."
        )
    if study.fixed_source or study.has_head_meter:
        return warnings
    if not study.chained_source or study.source_step_covariance is None:
        how = "lines that all customers share cannot be told from the source"
    elif study.data.area.supply.stiff:
        how = "the model has no transformer either, so any real one is counted into the first line"
    else:
        how = "the first lines rest on the model's transformer impedance"
    return [
        *warnings,
        f"No meter reads the busbar's voltage: {how}. Path resistances are uncertain by about "
        f"{vagueness:.1%}; a meter at the busbar would narrow that.",
    ]
