"""Errors of pseudo-measurements that follow a customer's own metered power.

The error model takes a guessed Q, and the split of a total between phases, to be off at random. But
each home has its own power factor, and its own phase for each large appliance. More readings do not
average that out, and it looks like lines whose phases differ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...problem.errors.causes import guess_gain
from ..fitted import Fitted
from ..memory import remembered
from .regressors import Regression

OWN_TAN_PHI_STD = 0.08  # what one fitted power factor leaves, since each appliance has its own
SPLIT_STD = 0.4  # of a phase's even share of the total


@dataclass(frozen=True, eq=False)
class Habits:
    """The normal equations of one unknown for each habit, in units of its standard deviation."""

    gradient: np.ndarray
    information: np.ndarray
    coupling: np.ndarray  # [parameter, habit]: J' W times the habit's regressor

    def regression(self, fitted: Fitted) -> Regression:
        """Return what the fit would make of these unknowns, with theta refitted."""
        shift = fitted.fit.posterior.solve(self.coupling)
        left = self.information - self.coupling.T @ shift
        # The Hessian is only near, so what theta leaves of a regressor may come out negative.
        sizes, directions = np.linalg.eigh(left)
        return Regression(self.gradient, directions * sizes.clip(0) @ directions.T, shift)


@remembered
def habits_of(fitted: Fitted) -> Habits | None:
    """Return the habits of the customers with a guessed Q or a totals meter, if there are any."""
    fit, data = fitted.fit, fitted.case.data
    problem, power_gain = fit.problem, fitted.errors.causes.power_gain
    totals = np.flatnonzero([load.share < 1 and bool(load.meter) for load in data.loads])
    guessed = np.flatnonzero(data.guessed_q)
    if not len(fit.theta) or not len(totals) + len(guessed):
        return None
    gain = np.hstack(
        [
            SPLIT_STD * guess_gain(fitted.case, power_gain)[:, 2 * totals],
            OWN_TAN_PHI_STD * power_gain[:, 2 * guessed + 1],
        ]
    )
    p_w = problem.scales.matrix @ problem.s_va.real[:, np.r_[totals, guessed]]
    weighted = problem.mean_whitening.transpose(0, 2, 1) @ (problem.mean_whitening @ gain)
    weighted *= fit.state.curvature
    information = sum(
        (p_w[rows].T @ p_w[rows]) * (gain.T @ weighted[band])
        for band, rows in problem.scales.bands()
    )
    return Habits(
        (fit.pull @ gain * p_w).sum(axis=0),
        np.asarray(information),
        fit.jacobian.gradients_of_products(p_w, weighted),
    )
