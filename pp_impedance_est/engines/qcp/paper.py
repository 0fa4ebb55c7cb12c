"""The terms of the paper's problem: a residual for each reading, and one for each length."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from ...problem.errors.loss import KNEE_STD
from ...problem.paper import ANGLES, Problem
from .algebra import Expression, Matrix, Model, indices, values
from .laws import modelled_rows
from .losses import absolute_loss, absolute_values, half_squares, huber_loss


def objective(model: Model, problem: Problem, start_va: np.ndarray) -> Expression:
    """Add the terms of the problem of Vanin et al. to the Pyomo model, and return what to minimise.

    That is the loss of all readings' residuals, half the squared deviations of the
    pseudo-measurements and the source voltage, and the penalty on the lengths. `start_va` are the
    powers to start from.
    """
    variable_pseudo_deviation(model, problem, start_va)
    errors = [*row_errors(model, problem), *power_errors(model, problem)]
    if problem.loss == "wlav":
        loss = absolute_loss(model, errors)
    else:
        loss = huber_loss(model, errors, KNEE_STD[problem.loss])
    unmetered = [*model.pseudo_deviation.values(), *source_errors(model, problem)]
    return loss + half_squares(unmetered) + length_residuals(model, problem)


def variable_pseudo_deviation(model: Model, problem: Problem, start_va: np.ndarray) -> None:
    """Add a variable for the error of each pseudo-measured power, in its standard deviations.

    That error moves the readings by a fixed gain and not through the network, so the power itself
    is fixed.
    """
    powers = problem.powers
    model.pseudo_deviation = pyo.Var(indices(powers.pseudo), initialize=0.0)
    deviation = (start_va - problem.s_va).view(float) / powers.std[:, :-ANGLES]
    for at in indices(powers.pseudo[:, :-ANGLES]):
        model.pseudo_deviation[at].value = float(deviation[at])
        model.power[at].fix()


def row_errors(model: Model, problem: Problem) -> list[Expression]:
    """Return the expression (modelled - reading) / sigma for each measured voltage and flow."""
    value, weight, powers = problem.value, problem.weight, problem.powers
    modelled = modelled_rows(model, problem.circuit, problem.rows)
    gain = [Matrix(powers.pseudo_gain * std) for std in powers.std * powers.pseudo]

    def error(t: int, row: int) -> Expression:
        """Return the expression (modelled - reading) / sigma for channel `row` at step t."""
        guessed = gain[t].row_times(row, lambda column: model.pseudo_deviation[t, column])
        return (modelled(t, row) + guessed - float(value[t, row])) * float(weight[t, row])

    return [error(*at) for at in indices(weight)]


def power_errors(model: Model, problem: Problem) -> list[Expression]:
    """Return the expression (modelled - reading) / sigma for each metered P and Q of a customer."""
    powers = problem.powers
    return [
        (model.s_base_va * model.power[at] - float(powers.value[at])) / float(powers.std[at])
        for at in indices(~powers.pseudo[:, :-ANGLES])
    ]


def source_errors(model: Model, problem: Problem) -> list[Expression]:
    """Return the expression (source - 1 pu) / sigma for each step and phase of the source voltage.

    If that voltage is known, its variables are fixed at 1 pu instead, and the list is empty.
    """
    std = problem.source_std_pu
    if std is None:
        model.source.fix(1.0)
        return []
    return [(source - 1) / float(std[at]) for at, source in model.source.items()]


def length_residuals(model: Model, problem: Problem) -> Expression:
    """Return the penalty that draws the line lengths to those in the input model.

    It is the Pyomo expression sum of weight |theta - input value|, whose constraints are added to
    the model. It is 0 where impedance matrices are fitted and not lengths.
    """
    if problem.length_weight is None:
        return 0
    recorded = problem.parameters.recorded.tolist()
    model.length_residual = absolute_values([model.theta[k] - r for k, r in enumerate(recorded)])
    return Matrix(problem.length_weight[None]).row_times(0, model.length_residual.rho.__getitem__)


def power_flow_va(problem: Problem, s_va: np.ndarray) -> np.ndarray:
    """Return the complex powers `s_va`, with each pseudo-measured P or Q reset to its first guess.

    The result, [step, load] in VA, is what the power flow takes.
    """
    given, powers = np.ascontiguousarray(s_va).view(float), problem.powers
    return np.where(powers.pseudo[:, :-ANGLES], powers.value[:, :-ANGLES], given).view(complex)


def solved_va(model: Model, problem: Problem) -> np.ndarray:
    """Return the solved complex powers in VA, [step, load], with pseudo-measurements corrected."""
    powers = problem.powers
    guessed = values(model.pseudo_deviation, *powers.std.shape) * powers.std
    network_power = values(model.power, problem.steps, 2 * problem.circuit.loads) * model.s_base_va
    return (network_power + guessed[:, :-ANGLES]).view(complex)
