"""The problem as the paper's quadratically constrained programme, in Pyomo.

Variables are per unit: `model.v_base_volt`, `model.i_base_amp` and their ratio and product.
"""

from __future__ import annotations

import logging
import shutil
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ..errors import ConvergenceError, InputError
from ..network.circuit import power_flow
from ..problem.loss import HUBER_STD
from ..problem.paper import ANGLES, Problem, Solution, as_va

TIE_BREAK = 1e-6
MOST_VARIABLES = 3_000_000

Model = Any  # a Pyomo ConcreteModel


def build(problem: Problem, start: Solution | None = None) -> Model:
    """From `start`, or else from the recorded impedances and their power flow."""
    _check_size(problem)
    model = pyo.ConcreteModel("joint state and impedance estimation")
    model.v_base_volt = problem.circuit.grid.supply.nominal_volt
    model.s_base_va = max(float(np.abs(problem.powers.value).sum(axis=1).mean()) / 3, 1.0)
    model.i_base_amp = model.s_base_va / model.v_base_volt
    _sets(model, problem)
    _variable_impedance(model, problem, start)
    _variable_state(model, problem, start)
    _constraint_structure(model, problem)
    _constraint_source(model, problem)
    _constraint_kcl(model, problem)
    _constraint_ohm(model, problem)
    _measurement_maps(model, problem)
    terms = [*_residuals(model, problem, start), *_priors(model, problem)]
    model.objective = pyo.Objective(expr=pyo.quicksum(terms))
    return model


def solve(
    problem: Problem,
    start: Solution | None = None,
    solver: str = "pounce",
    time_limit_s: float | None = None,
) -> Solution:
    """`solver` is "pounce", or "ipopt" or the path of an Ipopt executable."""
    began = time.perf_counter()
    optimiser = _optimiser(solver)
    model = build(problem, start)
    objective = model.objective.expr
    if problem.unguided:
        # An interior point leaves what no reading sees in the middle of its bounds.
        recorded = problem.parameters.recorded.tolist()
        away = pyo.quicksum((model.theta[k] - value) ** 2 for k, value in enumerate(recorded))
        model.objective.set_value(objective + TIE_BREAK * away)
    options: dict[str, Any] = {"tol": 1e-7, "max_iter": 3000, "mu_strategy": "adaptive"}
    if time_limit_s is not None:
        options["max_cpu_time"] = time_limit_s
    logger = logging.getLogger("pyomo.core")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        outcome = optimiser.solve(model, options=options, load_solutions=False)
        if not pyo.check_optimal_termination(outcome):
            raise ConvergenceError(
                f"{solver} did not converge ({outcome.solver.termination_condition}). Use the "
                "native engine, or fewer steps (--steps)."
            )
        model.solutions.load_from(outcome)
    finally:
        logger.setLevel(level)

    def values(variable: Any, *shape: int) -> np.ndarray:
        array = np.zeros(shape)
        for index, entry in variable.items():
            array[index] = pyo.value(entry)
        return array

    powers = problem.powers
    theta = values(model.theta, len(problem.parameters))
    deviation = values(model.power, *powers.value.shape) * model.s_base_va - powers.value
    deviation += values(model.pseudo_deviation, *powers.value.shape) * powers.std
    return Solution(
        theta=theta,
        z_ohm=problem.parameters.impedance_ohm(theta),
        offsets=values(model.offset, len(problem.rows.offset_std)) * problem.rows.offset_std,
        source_pu=values(model.source, problem.steps, 3),
        deviation=deviation,
        s_va=as_va(powers.value + deviation),
        objective=pyo.value(objective),
        iterations=0,
        seconds=time.perf_counter() - began,
    )


def _check_size(problem: Problem) -> None:
    variables = problem.steps * 12 * len(problem.circuit.grid.segments)
    if variables > MOST_VARIABLES:
        raise InputError(
            f"The Pyomo model would have about {variables:,} variables, and the limit is "
            f"{MOST_VARIABLES:,}. Give --steps, or use the native engine."
        )


def _optimiser(solver: str) -> Any:
    if solver == "pounce":
        import pyomo_pounce  # noqa: F401 (registers the solver)

        return pyo.SolverFactory("pounce")
    executable = shutil.which(solver)
    if executable is None:
        raise InputError(
            f"The solver {solver!r} was not found. Give the path of an Ipopt executable, or "
            "leave --solver out to use the one that comes with this package."
        )
    return pyo.SolverFactory("ipopt", executable=executable)


def _pairs(mask: np.ndarray) -> list[tuple[int, ...]]:
    return [tuple(index) for index in np.argwhere(mask).tolist()]


def _linear(coefficients: Any, variable: Any) -> Any:
    """The sum of coefficient times variable(index), over the coefficients that are not zero."""
    row = sparse.coo_array(coefficients.reshape(1, -1))
    cells = zip(row.col.tolist(), row.data.tolist(), strict=True)
    return pyo.quicksum(value * variable(index) for index, value in cells if value)


def _sets(model: Model, problem: Problem) -> None:
    circuit = problem.circuit
    conductors, nodes = circuit.live
    model.steps = pyo.RangeSet(0, problem.steps - 1)
    model.nodes = pyo.Set(initialize=_pairs(nodes.reshape(-1, 3)), doc="bus, phase")
    model.conductors = pyo.Set(initialize=_pairs(conductors.reshape(-1, 3)), doc="segment, phase")
    model.users = pyo.Set(initialize=range(circuit.loads), doc="customer terminals")
    model.segment_lines = {
        k: [line.name for line in segment.lines] for k, segment in enumerate(circuit.grid.segments)
    }
    model.bus_keys = circuit.grid.buses


def _variable_impedance(model: Model, problem: Problem, start: Solution | None) -> None:
    parameters = problem.parameters
    theta = parameters.recorded if start is None else start.theta
    model.theta = pyo.Var(range(len(theta)), initialize=dict(enumerate(theta.tolist())))
    segments = problem.circuit.grid.segments
    entries = [(k, *pair) for k, s in enumerate(segments) for pair in product(s.phases, repeat=2)]

    def entry(part: Any) -> Any:
        def rule(_: Model, k: int, p: int, q: int) -> Any:
            free = part(parameters.basis_ohm[:, p, q]) * (parameters.segment == k)
            fixed = float(part(parameters.z_fixed_ohm[k, p, q]))
            return fixed + _linear(free, model.theta.__getitem__)

        return pyo.Expression(entries, rule=rule)

    model.r_ohm, model.x_ohm = entry(np.real), entry(np.imag)


def _variable_state(model: Model, problem: Problem, start: Solution | None) -> None:
    circuit, powers = problem.circuit, problem.powers
    z_ohm = problem.parameters.impedance_ohm(np.array([v.value for v in model.theta.values()]))
    source_pu = np.ones((problem.steps, 3)) if start is None else start.source_pu
    felt = powers.value + (0 if start is None else start.deviation * ~powers.pseudo)
    response = circuit.response(z_ohm)
    source_volt = source_pu * circuit.grid.supply.v_volt
    volts, drive = power_flow(response, as_va(felt), source_volt, 1e-9 * model.v_base_volt)

    def variable(values: np.ndarray, *index: Any, **more: Any) -> Any:
        return pyo.Var(model.steps, *index, initialize=lambda _, *at: float(values[at]), **more)

    nodes = (drive @ circuit.node_gain(z_ohm).T).reshape(problem.steps, -1, 3) / model.v_base_volt
    amps = (drive @ response.i_gain.T).reshape(problem.steps, -1, 3) / model.i_base_amp
    drawn = drive / model.i_base_amp
    model.u_re, model.u_im = (variable(v, model.nodes) for v in (nodes.real, nodes.imag))
    model.i_re, model.i_im = (variable(v, model.conductors) for v in (amps.real, amps.imag))
    model.user_re, model.user_im = (variable(v, model.users) for v in (drawn.real, drawn.imag))
    model.source = variable(source_pu, range(3))
    model.power = variable(felt / model.s_base_va, range(2 * circuit.loads))
    seen = np.unique(problem.rows.port).tolist()
    model.u_mag = variable(np.abs(volts) / model.v_base_volt, seen, bounds=(0.1, None))


def _constraint_structure(model: Model, problem: Problem) -> None:
    matrix, lower = problem.constraints.matrix, problem.constraints.lower
    model.structure = pyo.Constraint(
        range(len(lower)),
        rule=lambda _, k: _linear(matrix[[k]], model.theta.__getitem__) >= float(lower[k]),
    )


def _constraint_source(model: Model, problem: Problem) -> None:
    if problem.source.level_std is None:
        model.source.fix(1.0)


def _port_volts(model: Model, problem: Problem, t: int, port: int) -> tuple[Any, ...]:
    bus, vector = int(problem.circuit.port_bus[port]), problem.circuit.port_vector[port].tolist()
    return tuple(
        sum(sign * u[t, bus, p] for p, sign in enumerate(vector) if sign)
        for u in (model.u_re, model.u_im)
    )


def _constraint_kcl(model: Model, problem: Problem) -> None:
    circuit, grid = problem.circuit, problem.circuit.grid
    leaving, drawing = defaultdict(list), defaultdict(list)
    for k, p in model.conductors:
        leaving[grid.segments[k].from_bus, p].append((1, k))
        leaving[grid.segments[k].to_bus, p].append((-1, k))
    for user, p in _pairs(circuit.port_vector[: circuit.loads]):
        drawing[int(circuit.port_bus[user]), p].append((float(circuit.port_vector[user, p]), user))
    shunt_pu = (grid.shunt_siemens * model.v_base_volt / model.i_base_amp).tolist()

    def kcl(lines: Any, users: Any, turn: complex) -> Any:
        def rule(_: Model, t: int, bus: int, p: int) -> Any:
            total = sum(sign * lines[t, k, p] for sign, k in leaving[bus, p])
            total += sum(sign * users[t, user] for sign, user in drawing[bus, p])
            for q, y in enumerate(shunt_pu[bus][p]):
                if y and (bus, q) in model.nodes:
                    y *= turn
                    total += y.real * model.u_re[t, bus, q] - y.imag * model.u_im[t, bus, q]
            return total == 0

        return pyo.Constraint(model.steps, model.nodes, rule=rule)

    model.kcl_re = kcl(model.i_re, model.user_re, 1)
    model.kcl_im = kcl(model.i_im, model.user_im, -1j)


def _constraint_ohm(model: Model, problem: Problem) -> None:
    grid = problem.circuit.grid
    per_ohm = model.i_base_amp / model.v_base_volt
    source = grid.supply.v_volt / model.v_base_volt

    def ohm(u: Any, along: Any, across: Any, sign: int, source_part: list[float]) -> Any:
        def rule(_: Model, t: int, k: int, p: int) -> Any:
            segment = grid.segments[k]
            drop = sum(
                model.r_ohm[k, p, q] * along[t, k, q]
                + sign * model.x_ohm[k, p, q] * across[t, k, q]
                for q in segment.phases
            )
            sending = u[t, segment.from_bus, p] if k else source_part[p] * model.source[t, p]
            return sending == u[t, segment.to_bus, p] + per_ohm * drop

        return pyo.Constraint(model.steps, model.conductors, rule=rule)

    model.ohm_re = ohm(model.u_re, model.i_re, model.i_im, -1, source.real.tolist())
    model.ohm_im = ohm(model.u_im, model.i_im, model.i_re, 1, source.imag.tolist())


def _power(volts: tuple[Any, ...], i_re: Any, i_im: Any, reactive: int) -> Any:
    return volts[1] * i_re - volts[0] * i_im if reactive else volts[0] * i_re + volts[1] * i_im


def _measurement_maps(model: Model, problem: Problem) -> None:
    def magnitude(_: Model, t: int, port: int) -> Any:
        re, im = _port_volts(model, problem, t, port)
        return model.u_mag[t, port] ** 2 == re**2 + im**2

    def power(_: Model, t: int, column: int) -> Any:
        user, reactive = divmod(column, 2)
        amps = model.user_re[t, user], model.user_im[t, user]
        return model.power[t, column] == _power(
            _port_volts(model, problem, t, user), *amps, reactive
        )

    model.magnitude_map = pyo.Constraint(model.u_mag.index_set(), rule=magnitude)
    model.power_map = pyo.Constraint(model.power.index_set(), rule=power)


def _row(model: Model, problem: Problem, t: int, row: int) -> Any:
    """What the meter of a row should read, in its own unit."""
    rows, powers = problem.rows, problem.powers

    def flow(column: int) -> Any:
        k, reactive = divmod(column, 2)
        at = (t, *divmod(int(rows.flow_conductor[k]), 3))
        volts = _port_volts(model, problem, t, rows.flow_port[k])
        return model.s_base_va * _power(volts, model.i_re[at], model.i_im[at], reactive)

    if row < len(rows.port):
        reading = model.v_base_volt * model.u_mag[t, int(rows.port[row])]
    else:
        reading = _linear(rows.flow_mix[row - len(rows.port)], flow)
    if rows.offset_std[row]:
        reading += float(rows.offset_std[row]) * model.offset[row]
    if powers.pseudo[t].any():
        gain = powers.pseudo_gain[row] * powers.pseudo[t] * powers.std[t]
        reading += _linear(gain, lambda column: model.pseudo_deviation[t, column])
    return reading


def _residuals(model: Model, problem: Problem, start: Solution | None) -> Iterator[Any]:
    rows, powers = problem.rows, problem.powers
    model.offset = pyo.Var(problem.offset_rows.tolist(), initialize=0.0)
    model.pseudo_deviation = pyo.Var(_pairs(powers.pseudo), initialize=0.0)
    for at, deviation in model.pseudo_deviation.items():
        if at in model.power:
            model.power[at].fix(float(powers.value[at]) / model.s_base_va)
        if start is not None:
            deviation.value = float(start.deviation[at] / powers.std[at])
    if start is not None:
        for row, offset in model.offset.items():
            offset.value = float(start.offsets[row] / rows.offset_std[row])

    errors = [
        (_row(model, problem, t, row) - float(rows.value[t, row])) * float(rows.weight[t, row])
        for t, row in _pairs(rows.weight)
    ] + [
        (model.s_base_va * model.power[at] - float(powers.value[at])) / float(powers.std[at])
        for at in _pairs(~powers.pseudo[:, :-ANGLES])
    ]
    index = range(len(errors))
    if problem.loss != "wlav":
        # Huber's loss is the cheapest split of an error into a squared and an absolute part.
        limit = HUBER_STD if problem.loss == "huber" else np.inf
        inner = np.clip([pyo.value(error) for error in errors], -limit, limit).tolist()
        model.inner = pyo.Var(index, initialize=lambda _, k: inner[k])
        errors = [error - model.inner[k] for k, error in enumerate(errors)]
        yield from (entry**2 / 2 for entry in model.inner.values())
    if problem.loss == "wls":
        model.residual = pyo.Constraint(index, rule=lambda _, k: errors[k] == 0)
        return
    model.residual = _absolute(errors)
    yield (1 if problem.loss == "wlav" else HUBER_STD) * pyo.quicksum(model.residual.rho.values())


def _absolute(errors: list[Any]) -> Any:
    """The exact linear relaxation of absolute values: rho >= error and rho >= -error."""

    def rule(block: Any) -> None:
        index = range(len(errors))
        block.rho = pyo.Var(index, initialize=lambda _, k: abs(pyo.value(errors[k])))
        block.above = pyo.Constraint(index, rule=lambda _, k: block.rho[k] >= errors[k])
        block.below = pyo.Constraint(index, rule=lambda _, k: block.rho[k] >= -errors[k])

    return pyo.Block(rule=rule)


def _priors(model: Model, problem: Problem) -> Iterator[Any]:
    source, factor = problem.source, problem.prior_factor
    away = [model.theta[k] - value for k, value in enumerate(problem.parameters.recorded.tolist())]
    standard = [*model.offset.values(), *model.pseudo_deviation.values()]
    for term in problem.offset_gauge * problem.rows.offset_std:
        standard.append(_linear(term, model.offset.__getitem__))
    if problem.length_weight is not None:
        model.length_residual = _absolute(away)
        yield _linear(problem.length_weight, model.length_residual.rho.__getitem__)
    if factor is not None:
        dense = factor.toarray()
        first = dense.T @ np.linalg.solve(dense @ dense.T, [pyo.value(term) for term in away])
        model.cause = pyo.Var(range(len(first)), initialize=lambda _, k: float(first[k]))
        model.prior = pyo.Constraint(
            range(len(away)),
            rule=lambda _, k: away[k] == _linear(dense[k], model.cause.__getitem__),
        )
        standard += model.cause.values()
    if source.level_std is not None:
        standard += [(e - 1) / float(source.level_std[at]) for at, e in model.source.items()]
        root = np.linalg.cholesky(source.step_precision).T.tolist()
        for t in np.flatnonzero(source.linked).tolist():
            moves = [model.source[t, p] - model.source[t - 1, p] for p in range(3)]
            standard += [sum(c * move for c, move in zip(row, moves, strict=True)) for row in root]
    yield from (term**2 / 2 for term in standard)
