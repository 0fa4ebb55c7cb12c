"""The plain fit: Huber's loss on readings that all weigh alike, with no learnt error model."""

from __future__ import annotations

import numpy as np

from ..engines.native.solver import solve
from ..errors import ConvergenceError
from ..meters.bound.columns import median
from ..meters.bound.measurements import FEED
from ..problem.errors.causes import Kind
from ..problem.errors.covariance import ErrorModel
from .fitted import ROUGH_TOLERANCE, Fitted, Setup
from .memory import cached_per_object
from .prediction import prediction_in

# Times the usual variance. It switches a cause off, but stays positive, since logarithms are taken.
NEGLIGIBLE_VARIANCE = 1e-6
# The largest ratio of two fits' weights over the smallest. By Kantorovich's inequality, at k the
# fits differ by at most (k - 1)^2 / 4k of the variance of either: an eighth.
MAX_WEIGHT_RATIO = 2.0


def plain_fit(start: Fitted, steps: np.ndarray, setup: Setup) -> Fitted | None:
    """Fit the impedances to these steps with all voltage readings weighing alike (the plain fit).

    `start` gives the network, the readings and the starting point. Return None if there are fewer
    than two steps, or if the solve diverges.
    """
    if len(steps) < 2:
        return None
    problem = setup.problem(start.case, _plain_errors(start), steps)
    try:
        fit = solve(problem, start.fit.z_ohm, start.near(steps), tolerance=ROUGH_TOLERANCE)
    except ConvergenceError:
        return None
    return Fitted(start.case, steps, setup, fit)


def is_in_effect_plain(fitted: Fitted) -> bool:
    """Return whether the fit's learnt weights are so even that equal weights would fit the same.

    Their ratios to equal weights must span less than a factor of `MAX_WEIGHT_RATIO`. It is always
    False if the fit leaves out the fastest time scales.
    """
    learnt = fitted.errors
    if learnt.causes.first_band:  # a prediction also counts the bands that both fits leave out
        return False
    whitening = learnt.whitening[fitted.fit.problem.scales.counts > 0]
    plain = _plain_errors(fitted).covariance[fitted.fit.problem.scales.counts > 0]
    ratios = np.linalg.eigvalsh(whitening @ plain @ whitening.transpose(0, 2, 1))
    ratios = ratios[:, round(learnt.causes.unread.trace()) :]  # these have no weight in either
    # The prior weighs the same in both, and so counts with a ratio of 1.
    return bool(ratios.max(initial=1) < MAX_WEIGHT_RATIO * ratios.min(initial=1))


@cached_per_object
def _plain_errors(start: Fitted) -> ErrorModel:
    """Return the error model of an equally weighted fit: the same white noise on all voltages.

    It has no unmetered current, except at inferred loads, and pseudo-measurements keep the
    deviation that they came with. Only the source voltage keeps the variances that `start` has
    learnt, since without a busbar meter nothing else shows the lines that all customers share. A
    busbar voltage that other parts' meters imply is a mean of many readings, so it keeps its learnt
    errors where they are the smaller.
    """
    causes, variance = start.errors.causes, np.ones_like(start.errors.variance)
    noise, source = causes.of(Kind.NOISE), causes.of(Kind.SOURCE_TOGETHER, Kind.SOURCE_APART)
    noise_volt = max(prediction_in(start.fit).std_volt, median(start.noise_volt))
    variance[:, noise] = (noise_volt / causes.usual_std[noise]) ** 2
    if feed_rows := start.case.data.rows_of(FEED):
        of_feed = noise & np.isin(causes.owner, feed_rows) | causes.of(Kind.HEAD_OUT_OF_STEP)
        variance[:, of_feed] = np.minimum(variance, start.errors.variance)[:, of_feed]
    variance[:, source] = start.errors.variance[:, source]
    variance[:, causes.of(Kind.UNSEEN_CURRENT) & ~causes.is_free] = NEGLIGIBLE_VARIANCE
    return ErrorModel(causes, variance)
