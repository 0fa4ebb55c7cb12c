"""Fits the impedances and learns the error model in turn, and refits after a change."""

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
from .memory import cached_per_object
from .steps import sample_steps
from .variances import largest_log_change, learn_error_model

# Tolerances of a solve, in log likelihood, where 0.5 is one standard deviation.
ROUGH_TOLERANCE = 1.0  # enough while the weights or the network may still change
FINE_TOLERANCE = 0.05  # a third of a standard deviation, for a fit that may be delivered
# Each round costs a solve. Weights that still move after so many are used as they are.
MAX_ROUNDS = 6
# Updates of the error model between two solves. They cost less than a solve, so several are made.
VARIANCE_SWEEPS = 8
SETTLED_LOG_CHANGE = 0.3  # a change of the weights by less than this logarithm hardly moves a fit
# At each step. A cause that takes up so little has under a tenth of the variance in any direction.
NEGLIGIBLE_READINGS = 0.1


@dataclass(frozen=True, eq=False)
class Setup:
    """The method, the segments that stay as recorded, and the prior of one fit."""

    method: str
    pinned: frozenset[int] = frozenset()  # segments that stay as recorded
    prior_stds: Mapping[str, float] = field(
        default_factory=dict
    )  # the prior's learnt stds, by name

    def unknowns(self, case: Case) -> Unknowns:
        """Return the impedance parameters that this setup's method estimates in this network.

        Segments that are held at the input model's impedance (`pinned`) or are unobservable have
        none.
        """
        return case.layout.unknowns(self.method, self.pinned | case.unobservable_segments)

    def problem(self, case: Case, errors: ErrorModel, steps: np.ndarray) -> Problem:
        """Return the estimation problem of these steps, with this setup's unknowns and prior."""
        unknowns = self.unknowns(case)
        prior = Prior.of(unknowns.components, self.prior_stds)
        return pose(case, errors, steps, unknowns, prior)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A solved impedance fit, together with its case, its time steps and its setup."""

    case: Case
    steps: np.ndarray
    setup: Setup
    fit: Fit

    @property
    def errors(self) -> ErrorModel:
        """Return the model of the readings' errors that this fit was solved under."""
        return self.fit.problem.errors

    @cached_property
    def noise_volt(self) -> np.ndarray:
        """Return the standard deviation of each voltage channel's learnt meter noise, in volts."""
        return self.errors.noise_volt(self.fit.problem.scales.counts)

    def without_caches(self) -> Fitted:
        """Return a copy without the matrices that can be worked out again, for another process."""
        fit, errors = self.fit, replace(self.errors)
        problem, state = replace(fit.problem, errors=errors), replace(fit.state, errors=errors)
        return replace(self, fit=replace(fit, problem=problem, state=state))

    def near(self, steps: np.ndarray) -> State | Flow | None:
        """Return this fit's state or power flow on these time steps, as a warm start for a solve.

        Return None if any of the steps was not fitted.
        """
        if np.array_equal(steps, self.steps):
            return self.fit.state
        places = np.searchsorted(self.steps, steps).clip(max=len(self.steps) - 1)
        return self.fit.state.flow.on(places) if (self.steps[places] == steps).all() else None


def first_fit(case: Case, steps: np.ndarray, setup: Setup) -> Fitted:
    """Fit the impedances from scratch, and learn the variances of the readings' errors.

    It starts from the input model's impedances and the meters' accuracy class. If a first solve
    leaves errors no larger than assumed, all variances are learnt together. Otherwise that of
    unmetered current is learnt last, once the impedances have explained all that they can, since it
    moves the voltages just as a wrong impedance does.
    """
    errors = ErrorModel.usual(causes_of(case, case.layout.grid.z_ohm))
    problem = replace(setup.problem(case, errors, steps), loss="wls")  # quickest from far off
    start = Fitted(case, steps, setup, solve(problem, tolerance=10 * ROUGH_TOLERANCE))
    errors = learn_error_model(case, start.fit, VARIANCE_SWEEPS)
    if _errors_are_as_expected(errors, problem.errors):
        errors = errors.with_causes(causes_of(case, start.fit.z_ohm))
        with suppress(ConvergenceError):
            problem = setup.problem(case, errors, steps)
            fit = solve(problem, start.fit.z_ohm, start.fit.state, tolerance=ROUGH_TOLERANCE)
            return relearn_errors(replace(start, fit=fit))
    settled = relearn_errors(start, force_update=True, fixed_kinds=(Kind.UNSEEN_CURRENT,)).fit
    # The meters' learnt noise has absorbed the unseen current and would keep it, so reset it.
    problem = setup.problem(case, ErrorModel.usual(settled.problem.errors.causes), steps)
    fit = solve(
        problem, settled.z_ohm, settled.state, tolerance=np.inf, curvature=settled.curvature
    )
    return relearn_errors(Fitted(case, steps, setup, fit), force_update=True)


def _errors_are_as_expected(learnt: ErrorModel, usual: ErrorModel) -> bool:
    """Return whether the `learnt` error variances are no larger than the `usual` ones assumed.

    Every meter's noise must be within its accuracy class, and on no time scale may unmetered
    current explain noticeably more of the readings than was assumed.
    """
    causes = usual.causes
    unseen = causes.of(Kind.UNSEEN_CURRENT) & ~causes.is_free
    taken, assumed = (model.variance * model.cause_precision @ unseen for model in (learnt, usual))
    is_quiet = (learnt.variance[:, causes.of(Kind.NOISE, Kind.FLOW_NOISE)] <= 1).all()
    return bool(is_quiet and (taken <= assumed + NEGLIGIBLE_READINGS).all())


def relearn_errors(
    fitted: Fitted,
    tolerance: float = ROUGH_TOLERANCE,
    force_update: bool = False,
    fixed_kinds: tuple[Kind, ...] = (),
) -> Fitted:
    """Learn the error variances and solve for the impedances in turn, until the weights settle.

    It stops after `MAX_ROUNDS`, or at the last good fit if a solve diverges. With `force_update`,
    the first round's weights never count as settled. Error sources of the `fixed_kinds` keep their
    variances; with any such, it also stops once the impedances settle.
    """
    case, fit = fitted.case, fitted.fit
    for _ in range(MAX_ROUNDS):
        errors = learn_error_model(case, fit, VARIANCE_SWEEPS, fixed_kinds)
        settled = (
            largest_log_change(fit.curvature.cause_precision, errors.cause_precision)
            < SETTLED_LOG_CHANGE
            and not force_update
        )
        if not settled:
            errors = errors.with_causes(causes_of(case, fit.z_ohm))
        problem = pose(case, errors, fitted.steps, fitted.setup.unknowns(case), fit.problem.prior)
        curvature = fit.curvature if settled else None
        response = fit.state.response
        try:
            fit = solve(problem, fit.z_ohm, fit.state, tolerance=tolerance, curvature=curvature)
        except ConvergenceError:  # the last fit stands
            break
        force_update = False
        # With some variances fixed, only the impedances are wanted, so only they need settle.
        if settled or (fixed_kinds and fit.state.response is response):
            break
    return replace(fitted, fit=fit)


def fit_with_errors_at(start: Fitted, setup: Setup, z_ohm: np.ndarray) -> Fitted:
    """Learn the error variances from the residuals at the impedances `z_ohm`, then fit with them.

    The impedances are held at `z_ohm` while the variances are learnt, and are then fitted once, by
    the method and prior of `setup`. `start` gives the network, the readings and the time steps.
    """
    case, errors = start.case, start.errors.with_causes(causes_of(start.case, z_ohm))
    for _ in range(MAX_ROUNDS):
        unmoved = solve(setup.problem(case, errors, start.steps), z_ohm, tolerance=np.inf)
        errors, before = learn_error_model(case, unmoved, VARIANCE_SWEEPS), errors
        if largest_log_change(before.cause_precision, errors.cause_precision) < SETTLED_LOG_CHANGE:
            break
    return Fitted(case, start.steps, setup, solve(setup.problem(case, errors, start.steps), z_ohm))


def refit(
    start: Fitted,
    case: Case | None = None,
    steps: np.ndarray | None = None,
    setup: Setup | None = None,
    *,
    tolerance: float = FINE_TOLERANCE,
    curvature: Curvature | None = None,
) -> Fitted:
    """Fit the impedances again, keeping the error variances that the fit `start` has learnt.

    The network and readings (`case`), the time `steps`, and the method and prior (`setup`) are
    those of `start` unless given. A `curvature` saves working out the Hessian.
    """
    case, setup = case or start.case, setup or start.setup
    steps = start.steps if steps is None else steps
    z_ohm = transfer_impedances(start.fit.z_ohm, start.case.layout.grid, case.layout.grid)
    errors = start.errors
    if case is not start.case:
        errors = errors.with_causes(causes_of(case, z_ohm))
    problem = setup.problem(case, errors, steps)
    fit = solve(problem, z_ohm, start.near(steps), tolerance=tolerance, curvature=curvature)
    return Fitted(case, steps, setup, fit)


def refit_edited_case(start: Fitted, case: Case) -> Fitted:
    """Fit again after an edit to the network or readings (`case`), and relearn the error model.

    The fit starts from `start`. It starts from scratch if the number of loads has changed, or if
    the edit leaves fewer than half as many steps with a voltage as were fitted.
    """
    steps = start.steps
    if (
        case.data.volts is not start.case.data.volts
        and len(case.data.voltage_steps) < len(steps) / 2
    ):
        steps = sample_steps(case, case.data.voltage_steps)
    if len(case.data.loads) != len(start.case.data.loads) or steps is not start.steps:
        return first_fit(case, steps, start.setup)
    return relearn_errors(refit(start, case, tolerance=10 * ROUGH_TOLERANCE))


def refit_on_steps(fitted: Fitted, steps: np.ndarray) -> Fitted:
    """Fit the impedances again to a subset of the fitted time steps, and cache the result.

    The fit's Hessian is reused, scaled by the subset's share of the steps.
    """
    cache, key = _refit_cache(fitted), steps.tobytes()
    if key not in cache:
        curvature = fitted.fit.curvature.times(len(steps) / len(fitted.steps))
        # This fit is only compared with others, so less than a standard deviation is enough.
        cache[key] = refit(fitted, steps=steps, tolerance=0.3, curvature=curvature)
    return cache[key]


@cached_per_object
def _refit_cache(fitted: Fitted) -> dict[bytes, Fitted]:
    """Return this fit's cache of refits to subsets of its time steps, keyed by the steps' bytes."""
    return {}


def state_fit(
    case: Case,
    errors: ErrorModel,
    z_ohm: np.ndarray,
    steps: np.ndarray,
    near: State | Flow | None = None,
) -> Fit:
    """Estimate the state on these time steps, with the impedances held at `z_ohm`.

    `near` is a state or a power flow on the same steps, and only saves work.
    """
    no_unknowns = Unknowns.none(z_ohm)
    return solve(
        pose(case, errors, steps, no_unknowns, Prior.of(no_unknowns.components, {})), near=near
    )


def state_on(fitted: Fitted, steps: np.ndarray) -> Fit:
    """Return the state estimate on these time steps, at the fit's impedances and error model."""
    if np.array_equal(steps, fitted.steps):
        return fitted.fit
    return state_fit(fitted.case, fitted.errors, fitted.fit.z_ohm, steps)


def transfer_impedances(z_ohm: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    """Return the `old` grid's impedances `z_ohm`, [segment, 3, 3], as a start for the `new` grid.

    Segments (lines in series) are matched by their first adjustable line. One with the same phases
    and number of lines gets its input impedance plus the old correction. Any other match is scaled
    by the old ratio of fitted to input resistance. One without a match keeps its input impedance.
    """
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
