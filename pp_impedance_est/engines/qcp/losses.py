"""The losses, as linear constraints and a quadratic objective."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from .algebra import Expression, Model, variable


def half_squares(terms: Sequence[Expression]) -> Expression:
    return pyo.quicksum(term**2 / 2 for term in terms)


def absolute_values(errors: Sequence[Expression]) -> pyo.Block:
    """rho >= error and rho >= -error, so that rho = |error| wherever rho has a price."""

    def rule(block: pyo.Block) -> None:
        index = range(len(errors))
        block.rho = pyo.Var(index, initialize=lambda _, k: abs(pyo.value(errors[k])))
        block.above = pyo.Constraint(index, rule=lambda _, k: block.rho[k] >= errors[k])
        block.below = pyo.Constraint(index, rule=lambda _, k: block.rho[k] >= -errors[k])

    return pyo.Block(rule=rule)


def absolute_loss(model: Model, errors: Sequence[Expression]) -> Expression:
    """sum |error|. Adds `model.residual`."""
    model.residual = absolute_values(errors)
    return pyo.quicksum(model.residual.rho.values())


def huber_loss(model: Model, errors: Sequence[Expression], knee: float) -> Expression:
    """The least inner^2 / 2 + knee |error - inner|, which is Huber's loss. Adds `model.residual`.

    An infinite knee gives least squares.
    """
    index = range(len(errors))
    model.inner = variable(np.clip([pyo.value(error) for error in errors], -knee, knee), index)
    outer = [error - model.inner[k] for k, error in enumerate(errors)]
    squares = half_squares(list(model.inner.values()))
    if np.isfinite(knee):
        return squares + knee * absolute_loss(model, outer)
    model.residual = pyo.Constraint(index, rule=lambda _, k: outer[k] == 0)
    return squares
