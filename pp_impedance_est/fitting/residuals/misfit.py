"""Measures the residuals that the metered demand explains, though no impedance does.

Noise and unseen demand are independent of the metered currents, however large or shared they are.
Residuals that follow those currents show that the circuit itself is wrong.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...meters.bound.columns import sum_over_steps
from ...problem.errors.causes import guess_gain, unseen_gain
from ..fitted import Fitted
from ..memory import cached_per_object

# A wrong connection mixes the strongest patterns of voltage drop anew. Weaker ones would only
# dilute the F test.
MAX_PATTERNS = 12
LAST_FAST_BAND = 2  # slower than this, unseen demand shares the day's rhythm with the metered
# Of Fisher's F. Chance stays under 3 with even errors, but errors grow with the demand.
SIGNIFICANT_F = 8.0
# The share of a misfit that must show in the slow bands, where the fit and the free source take up
# to half of it.
MIN_SLOW_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Misfit:
    """The part of each voltage's residual that follows the demand: a sign of a wrong circuit."""

    share: np.ndarray  # by voltage row: of the feeder's largest swing of drop; 0 if it is chance
    swing_volt: float = 0.0  # that swing, as a root mean square

    @property
    def largest(self) -> float:
        """Return the largest demand-related residual of any voltmeter, or 0 if there is none.

        It is a fraction of the feeder's largest root-mean-square variation in voltage drop.
        """
        return float(self.share.max(initial=0))


@cached_per_object
def misfit_of(fitted: Fitted) -> Misfit:
    """Return how much of each voltage's residual follows the metered demand, over the whole fit.

    That is a sign of a wrong circuit. It is a root mean square, as a fraction of the largest
    variation in voltage drop, and 0 where it is not significant.
    """
    return misfit_during(fitted, 0, len(fitted.steps))


def misfit_during(fitted: Fitted, start: int, stop: int) -> Misfit:
    """Return how much of each voltage's residual follows the metered demand, on some fitted steps.

    `start` and `stop` slice the fitted steps. The fast changes of the residuals are regressed on
    the strongest patterns of voltage drop, and what those explain is given as a fraction of the
    largest variation in drop. It is 0 if it fails an F test, if the slow changes refute it, or if
    there are too few steps to test.
    """
    problem, count = fitted.fit.problem, fitted.fit.problem.rows.voltages
    causes, scales = problem.errors.causes, problem.scales
    rows = np.arange(scales.bounds[causes.first_band], len(scales.step))
    rows = rows[(start <= scales.step[rows]) & (scales.step[rows] < stop)]
    fast = int(rows.searchsorted(scales.bounds[LAST_FAST_BAND + 1]))
    power = problem.power_coefficients.take(rows, axis=0)
    drops = power[:fast] @ causes.power_gain[:count].T
    if len(drops) < 4 * MAX_PATTERNS or not drops.any():  # too few to test so many slopes
        return Misfit(np.zeros(count))
    # The patterns of the recorded network, which a fit to the wrong circuit cannot shrink away.
    patterns = power @ fitted.case.recorded_gain[:count].T
    recorded = patterns[:fast]
    strength, shapes = np.linalg.eigh(recorded.T @ recorded)
    strong = np.flatnonzero(strength > 1e-9 * strength[-1])[-MAX_PATTERNS:]
    patterns = patterns @ shapes[:, strong] / np.sqrt(strength[strong])
    unexplained = np.eye(count) - _unknown_current_projector(fitted, count)
    residual = (scales.matrix @ fitted.fit.residual).take(rows, axis=0)
    residual = residual @ (causes.averaging[:count].T @ unexplained)
    slopes = patterns[:fast].T @ residual[:fast]
    explained = (slopes**2).sum(axis=0)
    left = sum_over_steps(residual[:fast] ** 2) - explained
    by_chance = left * len(strong) / (len(drops) - len(strong))
    excess = (explained - by_chance) * (explained > SIGNIFICANT_F * by_chance)
    excess *= not _is_refuted(patterns[fast:] @ slopes, residual[fast:])
    # A fit may have shrunk the drops, so at least half the recorded swing counts.
    swing = max(sum_over_steps(drops**2).max(), 0.25 * sum_over_steps(recorded**2).max())
    return Misfit(np.sqrt(excess.clip(0) / swing), float(np.sqrt(swing / len(drops))))


def _is_refuted(expected: np.ndarray, residual: np.ndarray) -> bool:
    """Return whether the slow residuals clearly lack the pattern `expected` from the fast ones.

    The slope of `residual` on `expected` must be two standard errors below `MIN_SLOW_SHARE`, and
    there must be at least `MAX_PATTERNS` rows. A wrong circuit is wrong on every time scale, while
    meters that lag or smooth are wrong only on fast ones.
    """
    size = (expected**2).sum() + 1e-300
    slope = (expected * residual).sum() / size
    std = np.linalg.norm((expected * (residual - slope * expected)).sum(axis=1)) / size
    return bool(slope + 2 * std < MIN_SLOW_SHARE and len(residual) >= MAX_PATTERNS)


def _unknown_current_projector(fitted: Fitted, count: int) -> np.ndarray:
    """Return the projector on the voltage patterns that currents of unknown size can cause.

    These are of inferred unmetered loads, and of the split between phases behind meters that give
    only a total. Both follow the metered demand in part: homes keep like hours, and one appliance
    makes both a total and its split. It is [count, count], for the first `count` readings.
    """
    case, causes = fitted.case, fitted.errors.causes
    totals = np.repeat([load.share < 1 and bool(load.meter) for load in case.data.loads], 2)
    if not (totals.any() or case.data.is_hidden.any()):
        return np.zeros((count, count))
    gain = causes.averaging[:count] @ guess_gain(case, causes.power_gain)[:, totals]
    gain = np.hstack(
        [gain, unseen_gain(case, causes.power_gain)[:count, ::2][:, case.data.is_hidden]]
    )
    return gain @ np.linalg.pinv(gain, rcond=0.01)
