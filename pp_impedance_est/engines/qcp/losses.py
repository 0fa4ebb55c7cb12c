"""The losses, as linear constraints and a quadratic objective."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from .algebra import Expression, Model, variable


def half_squares(terms: Sequence[Expression]) -> Expression:
    """Return half the sum of the squares of `terms`, as a Pyomo expression."""
    return pyo.quicksum(term**2 / 2 for term in terms)


def absolute_values(errors: Sequence[Expression]) -> pyo.Block:
    """Return a Pyomo block whose variables `rho` equal |error| wherever they are minimised.

    It holds the linear constraints rho >= error and rho >= -error.
    """

    def rule(block: pyo.Block) -> None:
        """Add to `block` a variable rho for each error, with rho >= error and rho >= -error."""
        index = range(len(errors))
        block.rho = pyo.Var(index, initialize=lambda _, k: abs(pyo.value(errors[k])))
        block.above = pyo.Constraint(index, rule=lambda _, k: block.rho[k] >= errors[k])
        block.below = pyo.Constraint(index, rule=lambda _, k: block.rho[k] >= -errors[k])

    return pyo.Block(rule=rule)


def absolute_loss(model: Model, errors: Sequence[Expression]) -> Expression:
    """Return the sum of |error| as a linear expression, adding the block `model.residual`."""
    model.residual = absolute_values(errors)
    return pyo.quicksum(model.residual.rho.values())


def huber_loss(model: Model, errors: Sequence[Expression], knee: float) -> Expression:
    """Return the sum of Huber's loss of the errors, as a Pyomo expression.

    The loss is the least inner^2 / 2 + knee |error - inner|, for which `model.inner` and
    `model.residual` are added. An infinite knee gives least squares.
    """
    index = range(len(errors))
    model.inner = variable(np.clip([pyo.value(error) for error in errors], -knee, knee), index)
    outer = [error - model.inner[k] for k, error in enumerate(errors)]
    squares = half_squares(list(model.inner.values()))
    if np.isfinite(knee):
        return squares + knee * absolute_loss(model, outer)
    model.residual = pyo.Constraint(index, rule=lambda _, k: outer[k] == 0)
    return squares
