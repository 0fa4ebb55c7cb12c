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
    """Return the index tuple of each entry of `mask` that is not zero."""
    return [tuple(index) for index in np.argwhere(mask).tolist()]


def variable(start: np.ndarray, *sets: Any, **options: Any) -> pyo.Var:
    """Return a Pyomo variable over the product of `sets`, initialised from the array `start`."""
    return pyo.Var(*sets, initialize=lambda _, *at: float(start[at]), **options)


def values(component: Any, *shape: int) -> np.ndarray:
    """Return an indexed Pyomo component's values as an array of this shape, 0 where it has none."""
    array = np.zeros(shape)
    for at, entry in component.items():
        array[at] = pyo.value(entry)
    return array


class Matrix:
    """A sparse matrix of constants that multiplies Pyomo variables, one row at a time."""

    def __init__(self, matrix: np.ndarray | sparse.sparray) -> None:
        """Store a constant matrix by sparse rows, for products with Pyomo expressions."""
        rows = sparse.csr_array(matrix)
        self._starts, self._columns = rows.indptr.tolist(), rows.indices.tolist()
        self._constants = rows.data.tolist()

    def row_times(self, row: int, entry: Callable[[int], Expression]) -> Expression:
        """Return the Pyomo expression for the sum over j of matrix[row, j] * entry(j)."""
        in_row = slice(self._starts[row], self._starts[row + 1])
        cells = zip(self._columns[in_row], self._constants[in_row], strict=True)
        return pyo.quicksum(constant * entry(column) for column, constant in cells if constant)


def add_defined_variable(
    model: Model, name: str, index: Any, rule: Callable[..., Expression]
) -> None:
    """Add to the model the variable `name`, and the constraint `name_map` that it equals `rule`.

    Unlike a named expression, it is not written out wherever it is used: the model stays sparse.
    """
    expressions = {at: rule(*at) for at in index}
    start = {at: pyo.value(expression) for at, expression in expressions.items()}
    new_variable = pyo.Var(list(expressions), initialize=start)
    model.add_component(name, new_variable)
    equal = pyo.Constraint(
        list(expressions), rule=lambda _, *at: new_variable[at] == expressions[at]
    )
    model.add_component(f"{name}_map", equal)
