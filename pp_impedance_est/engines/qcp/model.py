"""Builds the Pyomo model from the circuit's laws and the terms of one problem."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from ...errors import InputError
from ...problem.paper import Problem as PapersProblem
from ...problem.problem import Problem, Solution
from . import laws, learnt, paper
from .algebra import Model

# Pyomo keeps a Python object for each variable and term, so a larger model would take many
# gigabytes.
MAX_VARIABLES = 3_000_000
TERMS_PER_VARIABLE = 10  # about as many as a variable of the circuit brings along


def build(problem: Problem | PapersProblem, start: Solution | None = None) -> Model:
    """Return the Pyomo model of the joint state and impedance estimation.

    Its variables start from `start`, or else from the input model's impedances and their power
    flow. `start` may be of another method; if it has another number of steps, only its impedances
    are used. Raise InputError if the model would be too large.
    """
    _check_size(problem)
    circuit, parameters = problem.circuit, problem.parameters
    theta, s_va, source_pu = _first_values(problem, start)
    z_ohm = parameters.impedance_ohm(theta)
    network_va = (
        paper.power_flow_va(problem, s_va) if isinstance(problem, PapersProblem) else problem.s_va
    )

    model = pyo.ConcreteModel("joint state and impedance estimation")
    laws.set_base_values(model, circuit.grid, problem.s_va)
    laws.add_sets(model, circuit, problem.steps)
    laws.variable_impedance(model, circuit.grid, parameters, theta)
    laws.variable_state(model, circuit, problem.rows, z_ohm, network_va, source_pu)
    laws.constraint_structure(model, problem.constraints)
    laws.constraint_kcl(model, circuit)
    laws.constraint_ohm(model, circuit.grid)
    laws.constraint_magnitude_map(model, circuit)
    laws.constraint_power_map(model, circuit)
    if isinstance(problem, PapersProblem):
        model.objective = pyo.Objective(expr=paper.objective(model, problem, s_va))
    else:
        model.objective = pyo.Objective(expr=learnt.objective(model, problem))
    return model


def _first_values(
    problem: Problem | PapersProblem, start: Solution | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a start for the impedance parameters, load powers (VA) and source voltage (pu).

    They come from `start`, or without it from the input model's impedances, the readings and 1 pu.
    If `start` has another number of steps, only its impedances are used.
    """
    parameters, s_va, source_pu = problem.parameters, problem.s_va, np.ones((problem.steps, 3))
    if start is None:
        return parameters.recorded, s_va, source_pu
    if start.s_va.shape == s_va.shape:
        s_va, source_pu = start.s_va, start.source_pu
    return parameters.nearest(start.z_ohm), s_va, source_pu


def _check_size(problem: Problem | PapersProblem) -> None:
    """Raise InputError if the estimated size of the Pyomo model exceeds `MAX_VARIABLES`."""
    circuit = problem.circuit
    size = problem.steps * 4 * circuit.conductors * len(circuit.grid.segments)
    if isinstance(problem, Problem):
        size += learnt.dense_terms(problem) // TERMS_PER_VARIABLE
    if size > MAX_VARIABLES:
        raise InputError(
            f"The Pyomo model would be as large as one of {size:,} variables, and the limit is "
            f"{MAX_VARIABLES:,}. Give --steps, or use the native engine."
        )
