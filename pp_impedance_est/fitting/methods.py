"""One nested prior: lengths within symmetric matrices within whole ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engines.native.solver import solve
from ..problem.case import Case
from ..problem.parameters import parametrise
from .comparison import log_evidence
from .fitted import FINE, Fitted, Setup, refit, relearnt, state_fit
from .regressors import regress
from .sandwich import widening_of
from .spreads import LARGEST_LENGTH_STD, Likelihood, learnt_spreads
from .steps import most_informative

RECORD_STD = 0.4  # of a recorded impedance, relative
# Log evidence by which lengths alone must lead. Matrices lose little where lengths would do,
# and lengths much where types are wrong.
LENGTHS_LEAD = 2.0
ASYMMETRY_GAIN = 12.0  # log likelihood; chance gives eight patterns 4, and this once in 400
ASYMMETRY_LEAD = 5.0  # log evidence; sequence values are what most tools and records hold
MOST_OPENED_MAINS = 100  # beyond, only an asymmetry that the cables share is looked for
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
    if wanted == "auto" and method == "transposed" and _is_asymmetric(fitted):
        opened = _with_learnt_prior(fitted, replace(fitted.setup, method="untransposed"))
        lead = log_evidence(opened.fit) - log_evidence(fitted.fit)
        return opened if lead > ASYMMETRY_LEAD * widening_of(fitted.fit).overall else fitted
    return fitted


def _with_learnt_prior(start: Fitted, setup: Setup) -> Fitted:
    if setup.method != start.setup.method:
        start = refit(start, setup=setup, tolerance=1.0)
    likelihood = Likelihood.of(start.fit, start.setup.unknowns(start.case))
    if setup.pinned != start.setup.pinned:
        likelihood = likelihood.restricted(setup.unknowns(start.case))
    setup = replace(setup, spreads=learnt_spreads(likelihood, setup.spreads))
    return relearnt(refit(start, setup=setup), FINE)


def _is_asymmetric(fitted: Fitted) -> bool:
    """A score test for one asymmetry that all cables share, and then one for any at all."""
    fit, grid = fitted.fit, fitted.case.layout.grid
    whole = [
        k for k in np.unique(fit.problem.parameters.segment) if len(grid.segments[k].phases) == 3
    ]
    data = fitted.case.data
    # Wrong guesses of Q, or of a total's split between the phases, would pass for asymmetry.
    guessed = data.guessed_q | [load.share < 1 for load in data.loads]
    if not whole or guessed.mean() > 0.5:
        return False
    rich = parametrise(grid, "untransposed", dict.fromkeys(whole, "do"))
    uneven = np.char.endswith(rich.kind, "d") | np.char.endswith(rich.kind, "o")
    place = np.arange(len(rich)) % 12
    changes = (rich.free_ohm(1.0 * (place == k)) for k in np.unique(place[uneven]))
    found = regress(fit, [fit.jacobian.rows_moved(change) for change in changes])
    if found.gain(found.sizes) > ASYMMETRY_GAIN * widening_of(fit).overall:
        return True
    return len(whole) <= MOST_OPENED_MAINS and _phases_leave_a_trace(fitted)


def _phases_leave_a_trace(fitted: Fitted) -> bool:
    """Whether each phase's demand shows in the residuals, beyond Marchenko and Pastur's edge."""
    fit, circuit = fitted.fit, fitted.case.layout.circuit
    by_phase = np.ascontiguousarray(fit.s_va @ np.abs(circuit.port_vector[: circuit.loads]))
    basis = np.linalg.qr(fit.problem.scales.matrix @ by_phase.view(float))[0]
    explained = basis.T @ fit.state.whitened.clip(-4, 4)
    return bool(np.linalg.norm(explained, 2) > np.sqrt(explained.shape).sum() + 2)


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
    lead = lengths.log_evidence(setup.spreads) - whole.log_evidence(best.setup.spreads)
    if wanted == "auto" and lead < LENGTHS_LEAD:
        return best
    return refit(best, setup=setup, information=lengths.information)


def _with_learnt_prior_alone(best: Fitted, setup: Setup) -> Fitted:
    """Under the best fit's error model, which is then not bent to excuse this method."""
    first = refit(best, setup=setup)
    spreads = learnt_spreads(Likelihood.of(first.fit, setup.unknowns(best.case)), {})
    return refit(first, setup=replace(setup, spreads=spreads), information=first.fit.information)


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
