"""The plain fit: Huber's loss on readings that all weigh alike, with no learnt error model."""

from __future__ import annotations

import numpy as np

from ..engines.native.solver import solve
from ..errors import ConvergenceError
from ..problem.errors.causes import Kind
from ..problem.errors.covariance import ErrorModel
from .fitted import ROUGH, Fitted, Setup
from .prediction import prediction_in

NEGLIGIBLE = 1e-6  # times the usual variance


def plain_fit(start: Fitted, steps: np.ndarray, setup: Setup) -> Fitted | None:
    """Return the plain fit of `start`'s case on these steps, or None where it diverges.

    All voltages have the same white noise, and no current is unseen. Pseudo-measurements keep the
    deviation that they came with. Only the source keeps what `start` has learnt of it, since
    without a head meter nothing else shows the lines that all customers share.
    """
    case, causes = start.case, start.errors.causes
    if len(steps) < 2:
        return None
    variance = np.ones_like(start.errors.variance)
    noise, source = causes.of(Kind.NOISE), causes.of(Kind.SOURCE_TOGETHER, Kind.SOURCE_APART)
    noise_volt = max(prediction_in(start.fit).std_volt, float(np.median(start.noise_volt)))
    variance[:, noise] = (noise_volt / causes.usual_std[noise]) ** 2
    variance[:, source] = start.errors.variance[:, source]
    variance[:, causes.of(Kind.UNSEEN_CURRENT) & ~causes.is_free] = NEGLIGIBLE
    problem = setup.problem(case, ErrorModel(causes, variance), steps)
    try:
        fit = solve(problem, start.fit.z_ohm, start.near(steps), tolerance=ROUGH)
    except ConvergenceError:
        return None
    return Fitted(case, steps, setup, fit)
