"""The terms of the paper's problem: each reading's own residual, and those of the lengths."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from ...problem.errors.loss import KNEE_STD
from ...problem.paper import ANGLES, Problem
from .algebra import Expression, Matrix, Model, indices, values
from .laws import modelled_rows
from .losses import absolute_loss, absolute_values, half_squares, huber_loss


def objective(model: Model, problem: Problem, start_va: np.ndarray) -> Expression:
    """Adds the problem's own variables and constraints, and gives what it minimises."""
    variable_pseudo_deviation(model, problem, start_va)
    errors = [*row_errors(model, problem), *power_errors(model, problem)]
    if problem.loss == "wlav":
        loss = absolute_loss(model, errors)
    else:
        loss = huber_loss(model, errors, KNEE_STD[problem.loss])
    unmetered = [*model.pseudo_deviation.values(), *source_errors(model, problem)]
    return loss + half_squares(unmetered) + length_residuals(model, problem)


def variable_pseudo_deviation(model: Model, problem: Problem, start_va: np.ndarray) -> None:
    """The error of a stand-in for a power, in its standard deviations. The network does not feel
    it, so the power itself is fixed."""
    powers = problem.powers
    model.pseudo_deviation = pyo.Var(indices(powers.pseudo), initialize=0.0)
    deviation = (start_va - problem.s_va).view(float) / powers.std[:, :-ANGLES]
    for at in indices(powers.pseudo[:, :-ANGLES]):
        model.pseudo_deviation[at].value = float(deviation[at])
        model.power[at].fix()


def row_errors(model: Model, problem: Problem) -> list[Expression]:
    """(modelled - reading) / sigma, for each voltage and flow that was read."""
    value, weight, powers = problem.value, problem.weight, problem.powers
    modelled = modelled_rows(model, problem.circuit, problem.rows)
    gain = [Matrix(powers.pseudo_gain * std) for std in powers.std * powers.pseudo]

    def error(t: int, row: int) -> Expression:
        guessed = gain[t].row_times(row, lambda column: model.pseudo_deviation[t, column])
        return (modelled(t, row) + guessed - float(value[t, row])) * float(weight[t, row])

    return [error(*at) for at in indices(weight)]


def power_errors(model: Model, problem: Problem) -> list[Expression]:
    """(modelled - reading) / sigma, for each P and Q that a customer's meter read."""
    powers = problem.powers
    return [
        (model.s_base_va * model.power[at] - float(powers.value[at])) / float(powers.std[at])
        for at in indices(~powers.pseudo[:, :-ANGLES])
    ]


def source_errors(model: Model, problem: Problem) -> list[Expression]:
    """(source - 1) / sigma. The paper's own source is fixed, and has none."""
    std = problem.source_std_pu
    if std is None:
        model.source.fix(1.0)
        return []
    return [(source - 1) / float(std[at]) for at, source in model.source.items()]


def length_residuals(model: Model, problem: Problem) -> Expression:
    """sum of weight |theta - recorded|, which draws lengths to their record."""
    if problem.length_weight is None:
        return 0
    recorded = problem.parameters.recorded.tolist()
    model.length_residual = absolute_values([model.theta[k] - r for k, r in enumerate(recorded)])
    return Matrix(problem.length_weight[None]).row_times(0, model.length_residual.rho.__getitem__)


def felt_va(problem: Problem, s_va: np.ndarray) -> np.ndarray:
    """These powers as the network feels them: with the stand-ins as they were guessed."""
    given, powers = np.ascontiguousarray(s_va).view(float), problem.powers
    return np.where(powers.pseudo[:, :-ANGLES], powers.value[:, :-ANGLES], given).view(complex)


def solved_va(model: Model, problem: Problem) -> np.ndarray:
    """[step, load]: the powers, with what the stand-ins were found to be off by."""
    powers = problem.powers
    guessed = values(model.pseudo_deviation, *powers.std.shape) * powers.std
    felt = values(model.power, problem.steps, 2 * problem.circuit.loads) * model.s_base_va
    return (felt + guessed[:, :-ANGLES]).view(complex)
