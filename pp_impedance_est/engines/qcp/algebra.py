"""From arrays to Pyomo's variables and expressions, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

Model = Any  # a Pyomo ConcreteModel
Expression = Any


def indices(mask: np.ndarray) -> list[tuple[int, ...]]:
    """Of the entries that are not zero."""
    return [tuple(index) for index in np.argwhere(mask).tolist()]


def variable(start: np.ndarray, *sets: Any, **options: Any) -> pyo.Var:
    """Over the product of the sets, whose members are places in `start`."""
    return pyo.Var(*sets, initialize=lambda _, *at: float(start[at]), **options)


def values(component: Any, *shape: int) -> np.ndarray:
    """Zero where the component has no entry."""
    array = np.zeros(shape)
    for at, entry in component.items():
        array[at] = pyo.value(entry)
    return array


class Matrix:
    """Constants that multiply variables, without their zeros."""

    def __init__(self, matrix: np.ndarray | sparse.sparray) -> None:
        rows = sparse.csr_array(matrix)
        self._starts, self._columns = rows.indptr.tolist(), rows.indices.tolist()
        self._constants = rows.data.tolist()

    def row_times(self, row: int, entry: Callable[[int], Expression]) -> Expression:
        """The sum over columns of matrix[row, column] * entry(column)."""
        own = slice(self._starts[row], self._starts[row + 1])
        cells = zip(self._columns[own], self._constants[own], strict=True)
        return pyo.quicksum(constant * entry(column) for column, constant in cells if constant)


def defined(model: Model, name: str, index: Any, rule: Callable[..., Expression]) -> None:
    """Adds the variable `name`, and the constraint `name_map` that makes it equal to the rule.

    Unlike a named expression, it is not written out wherever it is used: the model stays sparse.
    """
    expressions = {at: rule(*at) for at in index}
    start = {at: pyo.value(expression) for at, expression in expressions.items()}
    own = pyo.Var(list(expressions), initialize=start)
    model.add_component(name, own)
    equal = pyo.Constraint(list(expressions), rule=lambda _, *at: own[at] == expressions[at])
    model.add_component(f"{name}_map", equal)
