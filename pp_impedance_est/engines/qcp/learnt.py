"""The terms of the default problem: the learnt error model, the gaps and the prior."""

from __future__ import annotations

from itertools import product

import numpy as np
import pyomo.environ as pyo

from ...problem.errors.loss import KNEE_STD
from ...problem.problem import Problem
from .algebra import Expression, Matrix, Model, add_defined_variable, indices, values, variable
from .laws import modelled_rows
from .losses import half_squares, huber_loss


def objective(model: Model, problem: Problem) -> Expression:
    """Add the learnt error model and the prior to the Pyomo model, and return what to minimise.

    That is the loss of the whitened residuals, plus half the squares of the prior's terms and of
    the unknowns for missing readings and guessed powers, in standard deviations. The loads' power
    variables are fixed, since the error model stands for their errors.
    """
    model.power.fix()  # the error model stands for the powers' errors
    unit = _row_units(problem)
    variable_gaps(model, problem)
    variable_misfit(model, problem, unit)
    variable_coefficients(model, problem)
    variable_whitened(model, problem, unit)
    constraint_source(model, problem, unit)
    constraint_prior(model, problem)
    knee = KNEE_STD[problem.loss]
    loss = huber_loss(model, list(model.whitened.values()), knee) / min(knee, 1)
    return loss + half_squares([*model.gap.values(), *model.prior_cause.values()])


def dense_terms(problem: Problem) -> int:
    """Return how many product terms the whitening and the missing readings add to the Pyomo model.

    They tie each reading to the others, and so count toward the limit on the model's size.
    """
    whitening = problem.scales.counts @ np.count_nonzero(problem.errors.whitening, axis=(1, 2))
    gaps = np.count_nonzero(problem.gaps.std, axis=0) @ np.count_nonzero(problem.gaps.gain, axis=0)
    return int(whitening + gaps)


def variable_gaps(model: Model, problem: Problem) -> None:
    """Add a variable for each missing reading or guessed power's error, in standard deviations."""
    model.gap = pyo.Var(indices(problem.gaps.std), initialize=0.0)


def variable_misfit(model: Model, problem: Problem, unit: np.ndarray) -> None:
    """Add a Pyomo variable for the residual of each step and meter channel, divided by its `unit`.

    r = reading - modelled + source gain (source - 1) + gap gain gaps, which is the residual as it
    would be at the nominal source voltage, with missing readings (gaps) filled in.
    """
    modelled, gaps = modelled_rows(model, problem.circuit, problem.rows), problem.gaps
    source_gain = Matrix(problem.errors.causes.source_gain)
    gap_gain = [Matrix(gaps.gain * std) for std in gaps.std]

    def rule(t: int, row: int) -> Expression:
        """Return the expression (reading - modelled) / unit for meter channel `row` at step t.

        It is corrected to the nominal source voltage, and missing readings are filled in.
        """
        total = float(problem.value[t, row]) - modelled(t, row)
        total += source_gain.row_times(row, lambda p: model.source[t, p] - 1)
        total += gap_gain[t].row_times(row, lambda column: model.gap[t, column])
        return total / float(unit[row])

    add_defined_variable(model, "misfit", product(model.steps, range(problem.rows.count)), rule)


def variable_coefficients(model: Model, problem: Problem) -> None:
    """Add Pyomo variables for the Haar wavelet transform over time of each channel's residuals."""
    haar = Matrix(problem.scales.matrix)
    index = product(range(problem.scales.counts.sum()), range(problem.rows.count))
    add_defined_variable(
        model,
        "coefficient",
        index,
        lambda n, row: haar.row_times(n, lambda t: model.misfit[t, row]),
    )


def variable_whitened(model: Model, problem: Problem, unit: np.ndarray) -> None:
    """Add variables for the whitened residuals, which are independent and in standard deviations.

    w_n = W_b c_n for Haar coefficient n in band b of time scales.
    """
    band, whitening = _bands(problem), problem.errors.whitening
    matrices = [Matrix(of_band * unit) for of_band in whitening]

    def rule(n: int, row: int) -> Expression:
        """Return entry `row` of the whitened residuals of Haar coefficient n, as an expression."""
        return matrices[band[n]].row_times(row, lambda other: model.coefficient[n, other])

    add_defined_variable(
        model, "whitened", indices(np.count_nonzero(whitening, axis=2)[band]), rule
    )


def constraint_source(model: Model, problem: Problem, unit: np.ndarray) -> None:
    """Constrain the source voltage to its best linear estimate from the residuals.

    Its Haar wavelet coefficients are the error model's filter times theirs, and its mean is 1 pu
    plus a linear function of their mean. If the error model takes it as known, it is fixed at 1 pu.
    """
    errors, band, haar = problem.errors, _bands(problem), Matrix(problem.scales.matrix)
    if not errors.causes.source_gain.any():
        model.source.fix(1.0)
        return
    filters = [Matrix(of_band * unit) for of_band in errors.source_filter]
    level = Matrix(errors.source_level * unit)

    def moves(_: Model, n: int, p: int) -> Expression:
        """Return the equation that ties the source voltage's variation to the residuals.

        Haar wavelet coefficient n of its phase p must equal its linear estimate from theirs.
        """
        expected = filters[band[n]].row_times(p, lambda row: model.coefficient[n, row])
        return haar.row_times(n, lambda t: model.source[t, p]) == expected

    def mean(_: Model, p: int) -> Expression:
        """Return the equation that ties the source voltage's mean over time to the residuals.

        On phase p, that mean must be 1 pu plus its linear estimate from the mean residuals.
        """

        def excess(t: int) -> Expression:
            """Return phase p's source voltage at step t less its estimate, per unit.

            The estimate is 1 plus a linear function of this step's residuals.
            """
            return model.source[t, p] - 1 - level.row_times(p, lambda row: model.misfit[t, row])

        return pyo.quicksum(map(excess, model.steps)) / problem.steps == 0

    model.source_moves = pyo.Constraint(range(len(band)), range(3), rule=moves)
    model.source_mean = pyo.Constraint(range(3), rule=mean)


def constraint_prior(model: Model, problem: Problem) -> None:
    """Add the impedance parameters' Gaussian prior to the Pyomo model, as theta = theta_0 + L w.

    theta_0 is the input model's, L L' is the prior's covariance, and w are new standard normal
    variables, whose penalty the caller adds.
    """
    prior, recorded = problem.prior, problem.parameters.recorded
    correction = values(model.theta, len(recorded)) - recorded
    cheapest, factor = prior.factor.T @ (prior.precision @ correction), Matrix(prior.factor)
    model.prior_cause = variable(cheapest, range(len(cheapest)))

    def rule(_: Model, k: int) -> Expression:
        """Return the equation theta_k = input model's value + (L w)_k, for the prior's factor L."""
        change = factor.row_times(k, model.prior_cause.__getitem__)
        return model.theta[k] == float(recorded[k]) + change

    model.prior = pyo.Constraint(range(len(recorded)), rule=rule)


def _row_units(problem: Problem) -> np.ndarray:
    """Return about each meter channel's noise, as a unit that puts volts and watts on one scale.

    It is 1 over the channel's largest weight. One without weight gets its largest absolute reading,
    but at least 1.
    """
    max_weight = np.abs(problem.errors.whitening).max(axis=(0, 1))
    unread = np.maximum(np.abs(problem.value).max(axis=0), 1)
    return np.divide(1, max_weight, out=unread, where=max_weight > 0)


def _bands(problem: Problem) -> list[int]:
    """Return, for each Haar coefficient, the index of its band of time scales."""
    counts = problem.scales.counts
    return np.arange(len(counts)).repeat(counts).tolist()
