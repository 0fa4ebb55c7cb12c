"""One nested prior: lengths within symmetric matrices within whole ones."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..engines.native.solver import solve
from ..errors import ConvergenceError
from ..problem.case import Case
from .asymmetry import phases_may_differ
from .fitted import FINE, ROUGH, Fitted, Setup, first_fit, refit, relearnt, state_fit
from .residuals.habits import habits_of
from .residuals.sandwich import widening_of
from .spreads import LARGEST_LENGTH_STD, Likelihood, learnt_spreads
from .steps import most_informative

RECORD_STD = 0.4  # of a recorded impedance, relative
# Log evidence by which lengths alone must lead. Matrices lose little where lengths would do,
# and lengths much where types are wrong.
LENGTHS_LEAD = 1.5
ASYMMETRY_LEAD = 1.0  # log evidence; sequence values are what most tools and records hold
SEARCHED_STEPS = (10, 20, 50, 100, 200, 500, 1000, 2000, 5000)


def wanted_method(case: Case) -> str:
    bounded = any(structure.length_factor for structure in case.options.structure)
    return "lle" if bounded else case.options.method


def undetermined(fitted: Fitted, steps: int, least_information: float) -> frozenset[int]:
    """Segments that so many steps say next to nothing about, even were all others known.

    The information is relative to the record's.
    """
    fit, parameters = fitted.fit, fitted.fit.problem.parameters
    size, segment = np.maximum(fit.theta, parameters.recorded), parameters.segment
    row, column = np.nonzero(segment[:, None] == segment)
    products = size[row] * fit.information[row, column] * size[column]
    information = np.bincount(segment[row], products, len(fit.z_ohm)) * steps / len(fitted.steps)
    weak = np.flatnonzero(information * RECORD_STD**2 < least_information)
    return frozenset(weak.tolist()) & frozenset(fitted.case.layout.adjustable)


def richest_fit(rough: Fitted) -> Fitted:
    """Return the fit with unequal phases where they may matter, with its errors learnt afresh."""
    if not phases_may_differ(rough):
        return rough
    try:
        return first_fit(rough.case, rough.steps, replace(rough.setup, method="untransposed"))
    except ConvergenceError:
        return rough


def best_fit(rough: Fitted, pinned: frozenset[int]) -> Fitted:
    """Fit matrices with a learnt prior, with unequal phases where the evidence favours them."""
    wanted = wanted_method(rough.case)
    if wanted in ("transposed", "untransposed"):
        return _with_learnt_prior(rough, Setup(wanted, pinned))
    fitted = opened = _with_learnt_prior(rough, Setup(rough.setup.method, pinned))
    if rough.case.layout.matrix_method == "untransposed":  # as the record has them
        return fitted
    if phases_may_differ(fitted):
        with suppress(ConvergenceError):
            opened = _with_learnt_prior(fitted, replace(fitted.setup, method="untransposed"))
    if opened.setup.method == "transposed" or has_unequal_phases(opened):
        return opened
    if fitted is not opened:
        return fitted
    return _with_learnt_prior(opened, replace(opened.setup, method="transposed"))


def has_unequal_phases(opened: Fitted) -> bool:
    """Return whether the evidence favours this fit's unequal phases.

    Both sides have the same error model, and both may put a misfit down to customers' habits.
    """
    case, setup, widening = opened.case, opened.setup, widening_of(opened.fit).overall
    whole = Likelihood.of(opened.fit, setup.unknowns(case), widening, habits_of(opened))
    alike = whole.restricted(replace(setup, method="transposed").unknowns(case))
    rival = alike.log_evidence(learnt_spreads(alike, setup.spreads))
    return whole.log_evidence(setup.spreads) - rival > ASYMMETRY_LEAD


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
    if wanted == "auto":
        least = lengths.log_evidence(setup.spreads) - LENGTHS_LEAD
        if any(whole.log_evidence(rival) > least for rival in (best.setup.spreads, types_alone)):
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
