"""Fits that learn their own error model."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..engines.native.solver import Curvature, Fit, solve
from ..engines.native.state import Flow, State
from ..errors import ConvergenceError
from ..network.reduction import Grid
from ..problem.case import Case
from ..problem.errors.causes import Kind, causes_of
from ..problem.errors.covariance import ErrorModel
from ..problem.layout import Unknowns
from ..problem.problem import Problem, pose
from ..problem.unknowns.priors import Prior
from .memory import remembered
from .steps import thinned
from .variances import learnt_errors, moved

ROUGH, FINE = 1.0, 0.05  # tolerances of a solve
MOST_ROUNDS = 6
SWEEPS = 8  # of the error model between two solves
SETTLED = 0.3  # a change of the weights by less than this logarithm hardly moves a fit
# At each step. A cause that takes up so little has under a tenth of the variance in any direction.
NEGLIGIBLE_READINGS = 0.1


@dataclass(frozen=True, eq=False)
class Setup:
    """What is estimated, and under which prior."""

    method: str
    pinned: frozenset[int] = frozenset()  # segments that stay as recorded
    spreads: Mapping[str, float] = field(default_factory=dict)  # of the prior, where learnt

    def unknowns(self, case: Case) -> Unknowns:
        return case.layout.unknowns(self.method, self.pinned | case.unseen)

    def problem(self, case: Case, errors: ErrorModel, steps: np.ndarray) -> Problem:
        unknowns = self.unknowns(case)
        prior = Prior.of(unknowns.components, self.spreads)
        return pose(case, errors, steps, unknowns, prior)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fit, with the case and the steps that it is of."""

    case: Case
    steps: np.ndarray
    setup: Setup
    fit: Fit

    @property
    def errors(self) -> ErrorModel:
        return self.fit.problem.errors

    @cached_property
    def noise_volt(self) -> np.ndarray:
        return self.errors.noise_volt(self.fit.problem.scales.counts)

    def near(self, steps: np.ndarray) -> State | Flow | None:
        """Return what a solve on these steps can start from, if they are among the fitted ones."""
        if np.array_equal(steps, self.steps):
            return self.fit.state
        places = np.searchsorted(self.steps, steps).clip(max=len(self.steps) - 1)
        return self.fit.state.flow.on(places) if (self.steps[places] == steps).all() else None


def first_fit(case: Case, steps: np.ndarray, setup: Setup) -> Fitted:
    """Fit from the record and the meters' class, and learn the error model.

    Unseen current moves the voltages just as a wrong impedance does. Its variance is therefore
    learnt last, once the impedances have explained all that they can. Where a first fit leaves it
    nothing to take up, there is no need to wait.
    """
    errors = ErrorModel.usual(causes_of(case, case.layout.grid.z_ohm))
    problem = replace(setup.problem(case, errors, steps), loss="wls")  # quickest from far off
    start = Fitted(case, steps, setup, solve(problem, tolerance=10 * ROUGH))
    errors = learnt_errors(case, start.fit, SWEEPS)
    if _excuses_nothing(errors, problem.errors):
        errors = errors.with_causes(causes_of(case, start.fit.z_ohm))
        with suppress(ConvergenceError):
            problem = setup.problem(case, errors, steps)
            fit = solve(problem, start.fit.z_ohm, start.fit.state, tolerance=ROUGH)
            return relearnt(replace(start, fit=fit))
    settled = relearnt(start, again=True, held=(Kind.UNSEEN_CURRENT,)).fit
    # The meters' noise has stood in for unseen current so far, and would not give it back.
    problem = setup.problem(case, ErrorModel.usual(settled.problem.errors.causes), steps)
    fit = solve(
        problem, settled.z_ohm, settled.state, tolerance=np.inf, curvature=settled.curvature
    )
    return relearnt(Fitted(case, steps, setup, fit), again=True)


def _excuses_nothing(learnt: ErrorModel, usual: ErrorModel) -> bool:
    """Return whether every meter is within its class, and unseen current takes up no more of the
    readings in any band than was assumed before the fit."""
    causes = usual.causes
    unseen = causes.of(Kind.UNSEEN_CURRENT) & ~causes.is_free
    taken, assumed = (model.variance * model.sharpness @ unseen for model in (learnt, usual))
    is_quiet = (learnt.variance[:, causes.of(Kind.NOISE, Kind.FLOW_NOISE)] <= 1).all()
    return bool(is_quiet and (taken <= assumed + NEGLIGIBLE_READINGS).all())


def relearnt(
    fitted: Fitted, tolerance: float = ROUGH, again: bool = False, held: tuple[Kind, ...] = ()
) -> Fitted:
    """Learns the errors and solves in turn, until the weights hold still."""
    case, fit = fitted.case, fitted.fit
    for _ in range(MOST_ROUNDS):
        errors = learnt_errors(case, fit, SWEEPS, held)
        settled = moved(fit.curvature.sharpness, errors.sharpness) < SETTLED and not again
        if not settled:
            errors = errors.with_causes(causes_of(case, fit.z_ohm))
        problem = pose(case, errors, fitted.steps, fitted.setup.unknowns(case), fit.problem.prior)
        known = fit.curvature if settled else None
        response = fit.state.response
        try:
            fit = solve(problem, fit.z_ohm, fit.state, tolerance=tolerance, curvature=known)
        except ConvergenceError:  # the last fit stands
            break
        again = False
        # With some causes held only the impedances are wanted, so only they need settle.
        if settled or (held and fit.state.response is response):
            break
    return replace(fitted, fit=fit)


def relearnt_at(start: Fitted, setup: Setup, z_ohm: np.ndarray) -> Fitted:
    """Return the fit under the error model of the residuals that these impedances leave."""
    case, errors = start.case, start.errors.with_causes(causes_of(start.case, z_ohm))
    for _ in range(MOST_ROUNDS):
        unmoved = solve(setup.problem(case, errors, start.steps), z_ohm, tolerance=np.inf)
        errors, before = learnt_errors(case, unmoved, SWEEPS), errors
        if moved(before.sharpness, errors.sharpness) < SETTLED:
            break
    return Fitted(case, start.steps, setup, solve(setup.problem(case, errors, start.steps), z_ohm))


def refit(
    start: Fitted,
    case: Case | None = None,
    steps: np.ndarray | None = None,
    setup: Setup | None = None,
    *,
    tolerance: float = FINE,
    curvature: Curvature | None = None,
) -> Fitted:
    """With something changed, under the error model that `start` has learnt."""
    case, setup = case or start.case, setup or start.setup
    steps = start.steps if steps is None else steps
    z_ohm = carried_over(start.fit.z_ohm, start.case.layout.grid, case.layout.grid)
    errors = start.errors
    if case is not start.case:
        errors = errors.with_causes(causes_of(case, z_ohm))
    problem = setup.problem(case, errors, steps)
    fit = solve(problem, z_ohm, start.near(steps), tolerance=tolerance, curvature=curvature)
    return Fitted(case, steps, setup, fit)


def relearnt_on(start: Fitted, case: Case) -> Fitted:
    """A fit to a mended case, with the errors learnt afresh."""
    steps = start.steps
    if case.data.volts is not start.case.data.volts and len(case.data.seen_steps) < len(steps) / 2:
        steps = thinned(case, case.data.seen_steps)
    if len(case.data.loads) != len(start.case.data.loads) or steps is not start.steps:
        return first_fit(case, steps, start.setup)
    return relearnt(refit(start, case, tolerance=10 * ROUGH))


def refit_on_steps(fitted: Fitted, steps: np.ndarray) -> Fitted:
    """On some of its steps alone. Their Hessian is nearly the same share of the whole."""
    known, key = _refits(fitted), steps.tobytes()
    if key not in known:
        curvature = fitted.fit.curvature.times(len(steps) / len(fitted.steps))
        known[key] = refit(fitted, steps=steps, tolerance=0.3, curvature=curvature)
    return known[key]


@remembered
def _refits(fitted: Fitted) -> dict[bytes, Fitted]:
    return {}


def state_fit(
    case: Case,
    errors: ErrorModel,
    z_ohm: np.ndarray,
    steps: np.ndarray,
    near: State | Flow | None = None,
) -> Fit:
    """State estimation: the same problem with the impedances known."""
    known = Unknowns.none(z_ohm)
    return solve(pose(case, errors, steps, known, Prior.of(known.components, {})), near=near)


def state_on(fitted: Fitted, steps: np.ndarray) -> Fit:
    """The state on these steps under the fitted impedances."""
    if np.array_equal(steps, fitted.steps):
        return fitted.fit
    return state_fit(fitted.case, fitted.errors, fitted.fit.z_ohm, steps)


def carried_over(z_ohm: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    """Impedances for a grid with other phases or connections, as near to `z_ohm` as is easy."""
    if old is new:
        return z_ohm
    place = {line.key: k for k, segment in enumerate(old.segments) for line in segment.lines}
    carried = new.z_ohm.copy()
    for k, segment in enumerate(new.segments):
        if not segment.free_lines or (was := place.get(segment.free_lines[0].key)) is None:
            continue
        before = old.segments[was]
        if (before.phases, len(before.lines)) == (segment.phases, len(segment.lines)):
            carried[k] = z_ohm[was] - old.z_ohm[was] + new.z_ohm[k]
        elif old.z_ohm[was].real.trace() > 0:
            carried[k] *= z_ohm[was].real.trace() / old.z_ohm[was].real.trace()
    return carried
