"""Errors that are proportional to one customer's power, and so do not average out.

The error model takes a guessed Q, and the split of a total between phases, to be off at random. But
each home has a typical power factor, and a fixed phase for each large appliance. These *habits*
look like lines whose phases differ. Likewise, the voltage that a part below implies is off by the
error of that part's impedance, times its current.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...engines.native.jacobian import alike_bands
from ...engines.qp import Quadratic, nearest_semidefinite
from ...problem.case import Case
from ...problem.errors.causes import guess_gain
from ..fitted import Fitted
from ..memory import cached_per_object
from .regressors import Regression

# What one power factor for all homes leaves of a home's tan phi, since appliances differ.
HOME_TAN_PHI_STD = 0.08
# Of a phase's even share of the total. It is wide, since a large appliance sits on one phase.
SPLIT_STD = 0.4


@dataclass(frozen=True, eq=False)
class Habits:
    """The normal equations of nuisance parameters, such as a home's power factor or phase split.

    Each parameter is in units of its prior standard deviation.
    """

    gradient: np.ndarray
    information: np.ndarray
    coupling: np.ndarray  # [parameter, habit]: J' W times the habit's regressor

    def regression(self, fitted: Fitted) -> Regression:
        """Regress a fit's residuals on these nuisance parameters, such as homes' power factors.

        Return the normal equations, with the impedances refitted to first order.
        """
        fit, problem = fitted.fit, fitted.fit.problem
        posterior = fit.posterior
        if fitted.case.data.boundary_std_ohm and len(fit.theta):
            # A part below can carry nearly all the current of a line. What theta leaves of its
            # regressor is then a small difference, so both need the very same weights.
            information = fit.state.curvature * fit.jacobian.information(problem.mean_whitening)
            posterior = Quadratic(information + problem.prior.precision)
        shift = posterior.solve(self.coupling)
        # The Hessian is approximate, so what theta leaves of a regressor may come out negative.
        left = nearest_semidefinite(self.information - self.coupling.T @ shift)
        correction = fit.theta - problem.parameters.recorded
        gradient = self.gradient + (fit.score + problem.prior.precision @ correction) @ shift
        return Regression(gradient, left, shift)


@cached_per_object
def habits_of(fitted: Fitted) -> Habits | None:
    """Return the normal equations of nuisance unknowns that each scale with one customer's power.

    The unknowns are the split between phases behind each meter that gives only a three-phase total,
    the power factor where Q is guessed, and the impedance errors of downstream subnetworks. Return
    None if there are none, or if no impedance is fitted.
    """
    data, power_gain = fitted.case.data, fitted.errors.causes.power_gain
    totals = np.flatnonzero([load.share < 1 and bool(load.meter) for load in data.loads])
    guessed = np.flatnonzero(data.guessed_q)
    boundary_gain, boundary_columns = boundary_errors(fitted.case)
    columns = np.r_[2 * totals, 2 * guessed, boundary_columns]
    if not len(fitted.fit.theta) or not len(columns):
        return None
    gains = [
        SPLIT_STD * guess_gain(fitted.case, power_gain)[:, 2 * totals],
        HOME_TAN_PHI_STD * power_gain[:, 2 * guessed + 1],
        boundary_gain,
    ]
    return normal_equations(fitted, np.hstack(gains), columns)


def boundary_errors(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Return how impedance errors in downstream subnetworks bias the voltages inferred from them.

    Each such subnetwork gives a voltage for the bus that feeds it, which is off in proportion to
    its power. There is one unknown for each pair of such a voltage and a P or Q. Return the gains,
    [reading, unknown], in volts per watt or var at one standard deviation, and the column of the
    power that each unknown multiplies.
    """
    data = case.data
    cells = [
        (row, column, std_ohm / data.nominal_volt[row])
        for key, std_ohm in data.boundary_std_ohm.items()
        for row in data.rows_of(key)
        for column in data.columns_of(key)
    ]
    gain = np.zeros((case.layout.rows.count, len(cells)))
    for unknown, (row, _, volt_per_watt) in enumerate(cells):
        gain[row, unknown] = volt_per_watt
    return gain, np.array([column for _, column, _ in cells], int)


def normal_equations(fitted: Fitted, gain: np.ndarray, columns: np.ndarray) -> Habits:
    """Return the normal equations of extra unknowns whose effect is proportional to a power.

    The regressor of unknown k is `gain[:, k]`, by reading, times the time series of the load's P or
    Q in column `columns[k]`. The coupling with the impedance parameters is included.
    """
    fit, problem = fitted.fit, fitted.fit.problem
    power = problem.power_coefficients[:, columns]
    bands, weights = (np.array(column) for column in zip(*alike_bands(problem), strict=True))
    whitening = problem.mean_whitening[bands]
    weighted = fit.state.curvature * whitening.transpose(0, 2, 1) @ (whitening @ gain)
    series = weights[:, :, None] * power
    information = np.zeros((len(columns), len(columns)))
    for weight, in_group, pattern in zip(weights, series, weighted, strict=True):
        used = np.flatnonzero(weight)
        information += power[used].T @ in_group[used] * (gain.T @ pattern)
    return Habits(
        (fit.weighted_residual @ gain * power).sum(axis=0),
        information,
        fit.jacobian.gradients_of_products(series, weighted),
    )
