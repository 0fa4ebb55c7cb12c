"""Chooses the method by its evidence: line lengths, transposed matrices or unequal phases.

Each method is a special case of the next, so one fit's likelihood serves to compare them.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..engines.native.solver import solve
from ..errors import ConvergenceError
from ..problem.case import Case
from .asymmetry import phases_may_differ
from .fitted import (
    FINE_TOLERANCE,
    ROUGH_TOLERANCE,
    Fitted,
    Setup,
    first_fit,
    refit,
    relearn_errors,
    state_fit,
)
from .prior_stds import MAX_LENGTH_STD, Likelihood, learn_prior_stds
from .residuals.habits import habits_of
from .residuals.sandwich import widening_of
from .steps import most_loaded_steps

# The relative error of a recorded impedance: wide, since both length and cable type may be wrong.
RECORD_STD = 0.4
# Log evidence by which lengths alone must lead. Matrices lose little where lengths would do,
# and lengths much where types are wrong.
LOG_EVIDENCE_FOR_LENGTHS = 1.5
# Unequal phases must lead by this much, since sequence values are what most tools and records hold.
LOG_EVIDENCE_FOR_ASYMMETRY = 1.0
# Each count about doubles the last, since the error falls only with the root of the count.
SEARCHED_STEP_COUNTS = (10, 20, 50, 100, 200, 500, 1000, 2000, 5000)


def wanted_method(case: Case) -> str:
    """Return the name of the estimation method that the user's options ask for.

    It is "lle" (line length estimation), whatever was asked, if any line's length has bounds.
    """
    bounded = any(structure.length_factor for structure in case.options.structure)
    return "lle" if bounded else case.options.method


def unobservable_segments(fitted: Fitted, steps: int, least_information: float) -> frozenset[int]:
    """Return the adjustable segments whose impedance the readings cannot determine.

    The fit's information is scaled to `steps` time steps. A segment counts if the information on
    its size, even with all other segments known, is less than `least_information` times that of a
    prior with a standard deviation of 40%.
    """
    fit, parameters = fitted.fit, fitted.fit.problem.parameters
    size, segment = np.maximum(fit.theta, parameters.recorded), parameters.segment
    row, column = np.nonzero(segment[:, None] == segment)
    products = size[row] * fit.information[row, column] * size[column]
    information = np.bincount(segment[row], products, len(fit.z_ohm)) * steps / len(fitted.steps)
    weak = np.flatnonzero(information * RECORD_STD**2 < least_information)
    return frozenset(weak.tolist()) & frozenset(fitted.case.layout.adjustable)


def richest_fit(rough: Fitted) -> Fitted:
    """Fit again from scratch with untransposed lines, if the phases' impedances may differ.

    Return the first fit `rough` itself if nothing suggests unequal phases, or if the new fit
    diverges.
    """
    if not phases_may_differ(rough):
        return rough
    try:
        return first_fit(rough.case, rough.steps, replace(rough.setup, method="untransposed"))
    except ConvergenceError:
        return rough


def best_fit(rough: Fitted, pinned: frozenset[int]) -> Fitted:
    """Fit the lines' impedance matrices under a learnt prior, starting from the fit `rough`.

    They are untransposed if the input model's are or the evidence favours that, and else
    transposed. A user's choice of one of these two is obeyed; a simpler method is not applied here.
    The `pinned` segments keep the input model's impedances. The error model is learnt again.
    """
    wanted = wanted_method(rough.case)
    if wanted in ("transposed", "untransposed"):
        return _fit_prior_and_errors(rough, Setup(wanted, pinned))
    fitted = richer = _fit_prior_and_errors(rough, Setup(rough.setup.method, pinned))
    if rough.case.layout.matrix_method == "untransposed":  # as the record has them
        return fitted
    if phases_may_differ(fitted):
        with suppress(ConvergenceError):
            richer = _fit_prior_and_errors(fitted, replace(fitted.setup, method="untransposed"))
    if richer.setup.method == "transposed" or has_unequal_phases(richer):
        return richer
    if fitted is not richer:
        return fitted
    return _fit_prior_and_errors(richer, replace(richer.setup, method="transposed"))


def has_unequal_phases(untransposed: Fitted) -> bool:
    """Return whether the marginal likelihood favours this untransposed fit over transposed lines.

    It must lead by `LOG_EVIDENCE_FOR_ASYMMETRY`. Both sides have the same error model, and both may
    put a misfit down to each customer's power factor or split between phases.
    """
    case, setup, widening = (
        untransposed.case,
        untransposed.setup,
        widening_of(untransposed.fit).overall,
    )
    likelihood = Likelihood.of(
        untransposed.fit, setup.unknowns(case), widening, habits_of(untransposed)
    )
    transposed = likelihood.restricted(replace(setup, method="transposed").unknowns(case))
    rival = transposed.log_evidence(learn_prior_stds(transposed, setup.prior_stds))
    return likelihood.log_evidence(setup.prior_stds) - rival > LOG_EVIDENCE_FOR_ASYMMETRY


def _fit_prior_and_errors(start: Fitted, setup: Setup) -> Fitted:
    """Learn the prior's standard deviations for `setup`, refit, and learn the error model again."""
    if setup.method != start.setup.method:
        start = refit(start, setup=setup, tolerance=ROUGH_TOLERANCE)
    likelihood = Likelihood.of(start.fit, start.setup.unknowns(start.case))
    if setup.pinned != start.setup.pinned:
        likelihood = likelihood.restricted(setup.unknowns(start.case))
    setup = replace(setup, prior_stds=learn_prior_stds(likelihood, setup.prior_stds))
    curvature = replace(start.fit.curvature, information=likelihood.information)
    return relearn_errors(
        refit(start, setup=setup, tolerance=ROUGH_TOLERANCE, curvature=curvature), FINE_TOLERANCE
    )


def simplest_fit(best: Fitted) -> Fitted:
    """Return the fit to report: the impedance-matrix fit `best`, or a refit by a simpler method.

    If the user asked for "lle" (line lengths) or "diagonal" (no mutual impedance), it is that
    refit. With "auto", it is the refit of line lengths if the marginal likelihood clearly favours
    that and the user has set no constraints on the lines. Otherwise it is `best`.
    """
    case, wanted = best.case, wanted_method(best.case)
    if wanted == best.setup.method or (wanted == "auto" and case.options.structure):
        return best
    if wanted == "diagonal":
        return _fit_prior_only(best, Setup(wanted, best.setup.pinned))
    matrices = Likelihood.of(best.fit, best.setup.unknowns(case))
    setup = Setup("lle", best.setup.pinned)
    lengths = matrices.restricted(setup.unknowns(case))
    setup = replace(
        setup,
        prior_stds=learn_prior_stds(lengths, {}, MAX_LENGTH_STD if wanted == "auto" else np.inf),
    )
    # Only the reactance tells a longer cable from a thinner one. So lengths must also beat a prior
    # in which the zero sequence (the names that end in 0) is all but fixed.
    types_alone = {
        name: 1e-3 if name.endswith("0") else std for name, std in best.setup.prior_stds.items()
    }
    if wanted == "auto":
        max_rival_evidence = lengths.log_evidence(setup.prior_stds) - LOG_EVIDENCE_FOR_LENGTHS
        if any(
            matrices.log_evidence(rival) > max_rival_evidence
            for rival in (best.setup.prior_stds, types_alone)
        ):
            return best
    return refit(
        best, setup=setup, curvature=replace(best.fit.curvature, information=lengths.information)
    )


def _fit_prior_only(best: Fitted, setup: Setup) -> Fitted:
    """Fit the method of `setup` with a learnt prior, keeping the error model of `best`.

    Learnt again, the errors would grow to hide what this method cannot fit.
    """
    first = refit(best, setup=setup)
    stds = learn_prior_stds(Likelihood.of(first.fit, setup.unknowns(best.case)), {})
    return refit(first, setup=replace(setup, prior_stds=stds), curvature=first.fit.curvature)


def search_step_counts(fitted: Fitted, train: np.ndarray, held: np.ndarray) -> dict[int, float]:
    """Return the objective on the `held` (held-out) steps for each size of training set tried.

    The sizes are 10, 20, 50 and so on up to all of `train`. Each fit of the impedances takes that
    many steps with the largest voltage drops. This is the search of Vanin et al.
    """
    case, z_ohm, objectives = fitted.case, fitted.fit.z_ohm, {}
    for count in [*(count for count in SEARCHED_STEP_COUNTS if count < len(train)), len(train)]:
        problem = fitted.setup.problem(
            case, fitted.errors, most_loaded_steps(case, z_ohm, train, count)
        )
        objectives[count] = state_fit(
            case, fitted.errors, solve(problem, z_ohm).z_ohm, held
        ).objective
    return objectives
