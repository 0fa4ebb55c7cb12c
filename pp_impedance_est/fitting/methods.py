"""One nested prior: lengths within symmetric matrices within whole ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engines.native.solver import solve
from ..problem.case import Case
from .asymmetry import phases_leave_a_trace, shared_asymmetry
from .fitted import FINE, ROUGH, Fitted, Setup, refit, relearnt, state_fit
from .residuals.comparison import log_evidence
from .residuals.sandwich import widening_of
from .spreads import LARGEST_LENGTH_STD, Likelihood, learnt_spreads
from .steps import most_informative

RECORD_STD = 0.4  # of a recorded impedance, relative
# Log evidence by which lengths alone must lead. Matrices lose little where lengths would do,
# and lengths much where types are wrong.
LENGTHS_LEAD = 1.5
ASYMMETRY_LEAD = 3.0  # log evidence; sequence values are what most tools and records hold
SEARCHED_STEPS = (10, 20, 50, 100, 200, 500, 1000, 2000, 5000)


def wanted_method(case: Case) -> str:
    bounded = any(structure.length_factor for structure in case.options.structure)
    return "lle" if bounded else case.options.method


def undetermined(fitted: Fitted, steps: int, least_information: float) -> frozenset[int]:
    """Segments that so many steps say next to nothing about, even were all others known.

    The information is relative to the record's.
    """
    fit, parameters = fitted.fit, fitted.fit.problem.parameters
    size = parameters.by_segment * np.maximum(fit.theta, parameters.recorded)
    information = (size * (size @ fit.information)).sum(axis=1) * steps / len(fitted.steps)
    weak = np.flatnonzero(information * RECORD_STD**2 < least_information)
    return frozenset(weak.tolist()) & frozenset(fitted.case.layout.adjustable)


def best_fit(rough: Fitted, pinned: frozenset[int]) -> Fitted:
    """With matrices and a learnt prior. They open to unequal phases only if the readings ask."""
    wanted = wanted_method(rough.case)
    method = wanted if wanted in ("transposed", "untransposed") else rough.setup.method
    fitted = _with_learnt_prior(rough, Setup(method, pinned))
    if wanted == method:
        return fitted
    shared = shared_asymmetry(fitted)
    if (shared and shared.log_odds > ASYMMETRY_LEAD) or phases_leave_a_trace(fitted):
        opened = _with_learnt_prior(fitted, replace(fitted.setup, method="untransposed"))
        lead = log_evidence(opened.fit) - log_evidence(fitted.fit)
        return opened if lead > ASYMMETRY_LEAD * widening_of(fitted.fit).overall else fitted
    return fitted


def _with_learnt_prior(start: Fitted, setup: Setup) -> Fitted:
    if setup.method != start.setup.method:
        start = refit(start, setup=setup, tolerance=ROUGH)
    likelihood = Likelihood.of(start.fit, start.setup.unknowns(start.case))
    if setup.pinned != start.setup.pinned:
        likelihood = likelihood.restricted(setup.unknowns(start.case))
    setup = replace(setup, spreads=learnt_spreads(likelihood, setup.spreads))
    curvature = replace(start.fit.curvature, information=likelihood.information)
    return relearnt(refit(start, setup=setup, tolerance=ROUGH, curvature=curvature), FINE)


def simplest_fit(best: Fitted) -> Fitted:
    """The method to deliver: the user's, or lengths where they are clearly enough."""
    case, wanted = best.case, wanted_method(best.case)
    if wanted == best.setup.method or (wanted == "auto" and case.options.structure):
        return best
    if wanted == "diagonal":
        return _with_learnt_prior_alone(best, Setup(wanted, best.setup.pinned))
    whole = Likelihood.of(best.fit, best.setup.unknowns(case))
    setup = Setup("lle", best.setup.pinned)
    lengths = whole.restricted(setup.unknowns(case))
    setup = replace(
        setup,
        spreads=learnt_spreads(lengths, {}, LARGEST_LENGTH_STD if wanted == "auto" else np.inf),
    )
    # Only the reactance tells a longer cable from a thinner one, so it must speak for itself.
    types_alone = {
        name: 1e-3 if name.endswith("0") else std for name, std in best.setup.spreads.items()
    }
    rival = max(whole.log_evidence(spreads) for spreads in (best.setup.spreads, types_alone))
    if wanted == "auto" and lengths.log_evidence(setup.spreads) - rival < LENGTHS_LEAD:
        return best
    return refit(
        best, setup=setup, curvature=replace(best.fit.curvature, information=lengths.information)
    )


def _with_learnt_prior_alone(best: Fitted, setup: Setup) -> Fitted:
    """Under the best fit's error model, which is then not bent to excuse this method."""
    first = refit(best, setup=setup)
    spreads = learnt_spreads(Likelihood.of(first.fit, setup.unknowns(best.case)), {})
    return refit(first, setup=replace(setup, spreads=spreads), curvature=first.fit.curvature)


def searched_steps(fitted: Fitted, train: np.ndarray, held: np.ndarray) -> dict[int, float]:
    """The paper's search: the held-out objective for each count of steps."""
    case, z_ohm, objectives = fitted.case, fitted.fit.z_ohm, {}
    for count in [*(count for count in SEARCHED_STEPS if count < len(train)), len(train)]:
        problem = fitted.setup.problem(
            case, fitted.errors, most_informative(case, z_ohm, train, count)
        )
        objectives[count] = state_fit(
            case, fitted.errors, solve(problem, z_ohm).z_ohm, held
        ).objective
    return objectives
