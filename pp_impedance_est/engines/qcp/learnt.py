"""The terms of the default problem: the learnt error model, the gaps and the prior."""

from __future__ import annotations

from itertools import product

import numpy as np
import pyomo.environ as pyo

from ...problem.errors.loss import KNEE_STD
from ...problem.problem import Problem
from .algebra import Expression, Matrix, Model, defined, indices, values, variable
from .laws import modelled_rows
from .losses import half_squares, huber_loss


def objective(model: Model, problem: Problem) -> Expression:
    """Adds the problem's own variables and constraints, and gives what it minimises."""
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
    """The products by which the error model and the gaps tie each row to the others."""
    whitening = problem.scales.counts @ np.count_nonzero(problem.errors.whitening, axis=(1, 2))
    gaps = np.count_nonzero(problem.gaps.std, axis=0) @ np.count_nonzero(problem.gaps.gain, axis=0)
    return int(whitening + gaps)


def variable_gaps(model: Model, problem: Problem) -> None:
    """By step and column: what is missing, in its standard deviations."""
    model.gap = pyo.Var(indices(problem.gaps.std), initialize=0.0)


def variable_misfit(model: Model, problem: Problem, unit: np.ndarray) -> None:
    """r = reading - modelled + source gain (source - 1) + gap gain gaps, by step and row.

    That is the residual as it would be at the nominal source, in the row's `unit`.
    """
    modelled, gaps = modelled_rows(model, problem.circuit, problem.rows), problem.gaps
    source_gain = Matrix(problem.errors.causes.source_gain)
    gap_gain = [Matrix(gaps.gain * std) for std in gaps.std]

    def rule(t: int, row: int) -> Expression:
        total = float(problem.value[t, row]) - modelled(t, row)
        total += source_gain.row_times(row, lambda p: model.source[t, p] - 1)
        total += gap_gain[t].row_times(row, lambda column: model.gap[t, column])
        return total / float(unit[row])

    defined(model, "misfit", product(model.steps, range(problem.rows.count)), rule)


def variable_coefficients(model: Model, problem: Problem) -> None:
    """c = H r: each row's Haar coefficients over the steps."""
    haar = Matrix(problem.scales.matrix)
    index = product(range(problem.scales.counts.sum()), range(problem.rows.count))
    defined(
        model,
        "coefficient",
        index,
        lambda n, row: haar.row_times(n, lambda t: model.misfit[t, row]),
    )


def variable_whitened(model: Model, problem: Problem, unit: np.ndarray) -> None:
    """w_n = W_b c_n for coefficient n of band b: independent, and in standard deviations."""
    band, whitening = _bands(problem), problem.errors.whitening
    matrices = [Matrix(own * unit) for own in whitening]

    def rule(n: int, row: int) -> Expression:
        return matrices[band[n]].row_times(row, lambda other: model.coefficient[n, other])

    defined(model, "whitened", indices(np.count_nonzero(whitening, axis=2)[band]), rule)


def constraint_source(model: Model, problem: Problem, unit: np.ndarray) -> None:
    """The source is what the error model expects of it, given the residuals.

    Its Haar coefficients are F_b c_n, and its mean is 1 + L mean(r).
    """
    errors, band, haar = problem.errors, _bands(problem), Matrix(problem.scales.matrix)
    if not errors.causes.source_gain.any():
        model.source.fix(1.0)
        return
    filters = [Matrix(own * unit) for own in errors.source_filter]
    level = Matrix(errors.source_level * unit)

    def moves(_: Model, n: int, p: int) -> Expression:
        expected = filters[band[n]].row_times(p, lambda row: model.coefficient[n, row])
        return haar.row_times(n, lambda t: model.source[t, p]) == expected

    def mean(_: Model, p: int) -> Expression:
        def excess(t: int) -> Expression:
            return model.source[t, p] - 1 - level.row_times(p, lambda row: model.misfit[t, row])

        return pyo.quicksum(map(excess, model.steps)) / problem.steps == 0

    model.source_moves = pyo.Constraint(range(len(band)), range(3), rule=moves)
    model.source_mean = pyo.Constraint(range(3), rule=mean)


def constraint_prior(model: Model, problem: Problem) -> None:
    """theta = recorded + factor w, where the causes w are standard normal."""
    prior, recorded = problem.prior, problem.parameters.recorded
    away = values(model.theta, len(recorded)) - recorded
    cheapest, factor = prior.factor.T @ (prior.precision @ away), Matrix(prior.factor)
    model.prior_cause = variable(cheapest, range(len(cheapest)))

    def rule(_: Model, k: int) -> Expression:
        change = factor.row_times(k, model.prior_cause.__getitem__)
        return model.theta[k] == float(recorded[k]) + change

    model.prior = pyo.Constraint(range(len(recorded)), rule=rule)


def _row_units(problem: Problem) -> np.ndarray:
    """About each row's noise, which puts volts and watts on one scale."""
    sharpness = np.abs(problem.errors.whitening).max(axis=(0, 1))
    unread = np.maximum(np.abs(problem.value).max(axis=0), 1)
    return np.divide(1, sharpness, out=unread, where=sharpness > 0)


def _bands(problem: Problem) -> list[int]:
    """By coefficient."""
    counts = problem.scales.counts
    return np.arange(len(counts)).repeat(counts).tolist()
