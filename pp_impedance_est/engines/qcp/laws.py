"""What both problems share: the impedances, the state, the circuit's laws and what meters read.

Variables are per unit of `model.v_base_volt`, `model.i_base_amp` and their product. Where the
neutral is earthed at several points, conductor 3 holds the neutral's voltage and the current
through the earth: see `network.neutrals`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from itertools import product

import numpy as np
import pyomo.environ as pyo

from ...network.circuit import Circuit, power_flow
from ...network.grid import Grid
from ...network.neutrals import OPEN_OHM, bordered
from ...problem.rows import Rows
from ...problem.unknowns.constraints import Constraints
from ...problem.unknowns.parameters import Parameters
from .algebra import Expression, Matrix, Model, indices, variable

EARTH = 3  # the fourth conductor


def set_base_values(model: Model, grid: Grid, s_va: np.ndarray) -> None:
    """Set the model's per-unit bases: the nominal voltage, and about one phase's mean demand."""
    model.v_base_volt = grid.supply.nominal_volt
    model.s_base_va = max(float(np.abs(s_va).sum(axis=1).mean()) / 3, 1.0)
    model.i_base_amp = model.s_base_va / model.v_base_volt


def add_sets(model: Model, circuit: Circuit, steps: int) -> None:
    """Add the index sets of time steps, nodes, conductors and loads to the Pyomo model.

    The names of each segment's lines and the buses' keys are attached too.
    """
    conductors, nodes = (live.reshape(-1, circuit.conductors) for live in circuit.live)
    model.steps = pyo.RangeSet(0, steps - 1)
    model.nodes = pyo.Set(initialize=indices(nodes), doc="bus, phase")
    model.conductors = pyo.Set(initialize=indices(conductors), doc="segment, phase")
    model.users = pyo.Set(initialize=range(circuit.loads), doc="customer terminals")
    model.segment_lines = {
        k: [line.name for line in segment.lines] for k, segment in enumerate(circuit.grid.segments)
    }
    model.bus_keys = circuit.grid.buses


def variable_impedance(model: Model, grid: Grid, parameters: Parameters, theta: np.ndarray) -> None:
    """Add the parameters theta as variables, and the segments' R and X in ohms as expressions.

    R + jX = Z_fixed + sum over k of theta_k B_k.
    """
    model.theta = variable(theta, range(len(theta)))
    fixed_ohm = grid.whole_ohm(parameters.z_fixed_ohm).copy()
    for k in _without_neutral(grid):
        fixed_ohm[k] = bordered(parameters.z_fixed_ohm[k], None)
    basis_ohm = grid.expanded(parameters.basis_ohm, parameters.segment)
    entries = [
        (k, p, q)
        for k in range(len(fixed_ohm))
        for p, q in product(_conductors_of(grid, k), repeat=2)
    ]

    def entry(part: Callable[[np.ndarray], np.ndarray]) -> pyo.Expression:
        """Return the Pyomo expressions of all segments' R or X, for `part` np.real or np.imag."""

        def rule(_: Model, k: int, p: int, q: int) -> Expression:
            """Return entry (p, q) of segment k's R or X matrix in ohms, affine in theta."""
            in_entry = np.flatnonzero((parameters.segment == k) & (part(basis_ohm[:, p, q]) != 0))
            free = (float(part(basis_ohm[n, p, q])) * model.theta[n] for n in in_entry.tolist())
            return float(part(fixed_ohm[k, p, q])) + pyo.quicksum(free)

        return pyo.Expression(entries, rule=rule)

    model.r_ohm, model.x_ohm = entry(np.real), entry(np.imag)


def variable_state(
    model: Model,
    circuit: Circuit,
    rows: Rows,
    z_ohm: np.ndarray,
    s_va: np.ndarray,
    source_pu: np.ndarray,
) -> None:
    """Add the variables of all voltages, currents, powers and source magnitudes, per unit.

    They start at the power flow of the given impedances, powers and source.
    """
    response, shape = circuit.response(z_ohm), (len(s_va), -1, circuit.conductors)
    source_volt = source_pu * circuit.grid.supply.v_volt
    volts, drive = power_flow(response, s_va, source_volt, 1e-9 * model.v_base_volt)
    u = (drive @ circuit.node_gain(z_ohm).T).reshape(shape) / model.v_base_volt
    i = (drive @ response.i_gain.T).reshape(shape) / model.i_base_amp

    def phasor(start: np.ndarray, index: pyo.Set) -> tuple[pyo.Var, pyo.Var]:
        """Return variables for the real and the imaginary part of a phasor, by step and `index`."""
        return variable(start.real, model.steps, index), variable(start.imag, model.steps, index)

    model.u_re, model.u_im = phasor(u, model.nodes)
    model.i_re, model.i_im = phasor(i, model.conductors)
    model.user_re, model.user_im = phasor(drive / model.i_base_amp, model.users)
    model.source = variable(source_pu, model.steps, range(3))
    power = np.ascontiguousarray(s_va).view(float) / model.s_base_va
    model.power = variable(power, model.steps, range(2 * circuit.loads), doc="P and Q in turn")
    magnitude, read = np.abs(volts) / model.v_base_volt, np.unique(rows.port).tolist()
    model.u_mag = variable(magnitude, model.steps, read, bounds=(0.1, None))


def constraint_structure(model: Model, constraints: Constraints) -> None:
    """Add the linear constraints C theta >= b on the impedance parameters to the Pyomo model.

    They are what physics requires, and the user's bounds and shapes for the impedance matrices.
    """
    matrix, lower = Matrix(constraints.matrix), constraints.lower.tolist()
    model.structure = pyo.Constraint(
        range(len(lower)),
        rule=lambda _, k: matrix.row_times(k, model.theta.__getitem__) >= lower[k],
    )


def constraint_kcl(model: Model, circuit: Circuit) -> None:
    """Add Kirchhoff's current law at each node and step: I_lines + I_customers + Y U = 0."""
    grid, leaving, drawing = circuit.grid, defaultdict(list), defaultdict(list)
    for k, p in model.conductors:
        leaving[grid.segments[k].from_bus, p].append((1, k))
        leaving[grid.segments[k].to_bus, p].append((-1, k))
    for user, p in indices(circuit.port_vector[: circuit.loads]):
        drawing[int(circuit.port_bus[user]), p].append((float(circuit.port_vector[user, p]), user))
    shunt_pu = (grid.shunt_siemens * model.v_base_volt / model.i_base_amp).tolist()

    def kcl(lines: pyo.Var, users: pyo.Var, turn: complex) -> pyo.Constraint:
        """Return the real (`turn` 1) or imaginary (`turn` -1j) part of Kirchhoff's current law.

        `lines` and `users` are that part of the currents in the lines and into the customers.
        """

        def rule(_: Model, t: int, bus: int, p: int) -> Expression:
            """Return the equation that the currents out of conductor p of `bus` sum to 0.

            It is for the real or the imaginary part, at step t.
            """
            total = sum(sign * lines[t, k, p] for sign, k in leaving[bus, p])
            total += sum(sign * users[t, user] for sign, user in drawing[bus, p])
            for q, y in enumerate(shunt_pu[bus][p]):
                if y and (bus, q) in model.nodes:
                    total += _real(turn * y, model.u_re[t, bus, q], model.u_im[t, bus, q])
            # At a solid earth this becomes U = I / Y, with no huge coefficient.
            return total / max(abs(shunt_pu[bus][p][p]), 1) == 0

        return pyo.Constraint(model.steps, model.nodes, rule=rule)

    model.kcl_re = kcl(model.i_re, model.user_re, 1)
    model.kcl_im = kcl(model.i_im, model.user_im, -1j)


def constraint_ohm(model: Model, grid: Grid) -> None:
    """Add Ohm's law for each conductor and step: U_from - U_to = (R + jX) I.

    For the supply's (transformer's) impedance, U_from is the source voltage.
    """
    per_ohm, without_neutral = model.i_base_amp / model.v_base_volt, _without_neutral(grid)
    # At a floating star point the law becomes I = U / Z, with no huge coefficient.
    size = np.abs(per_ohm * grid.whole_ohm(grid.z_ohm).diagonal(0, 1, 2)).clip(min=1).tolist()

    def ohm(u: pyo.Var, along: pyo.Var, across: pyo.Var, turn: complex) -> pyo.Constraint:
        """Return the constraints for the real (`turn` 1) or imaginary (-1j) part of Ohm's law.

        `u` and `along` are that part of the voltages and currents, and `across` is the currents'
        other part. There is one for each conductor and step.
        """
        sign = -1 if turn == 1 else 1

        def difference(t: int, k: int, p: int) -> Expression:
            """Return U_from - U_to on conductor p of segment k at step t, as an expression.

            It is the real or the imaginary part, per unit. A supply's U_from is its source voltage.
            """
            start, end = grid.segments[k].from_bus, grid.segments[k].to_bus
            if k in grid.supplies:
                return _behind_supply(model, grid, t, k, p, turn) - u[t, end, p]
            return (u[t, start, p] if (start, p) in model.nodes else 0) - u[t, end, p]

        def rule(_: Model, t: int, k: int, p: int) -> Expression:
            """Return the equation U_from - U_to = Z I for conductor p of segment k at step t.

            It is for the real or the imaginary part alone.
            """
            drop = per_ohm * sum(
                model.r_ohm[k, p, q] * along[t, k, q]
                + sign * model.x_ohm[k, p, q] * across[t, k, q]
                for q in _conductors_of(grid, k)
            )
            if k not in without_neutral:
                return (difference(t, k, p) - drop) / size[k][p] == 0
            # Taken against earth, the phases' laws are free of the open neutral's huge resistance.
            if p != EARTH:
                return difference(t, k, p) + difference(t, k, EARTH) == drop
            in_neutral = along[t, k, EARTH] - sum(along[t, k, q] for q in grid.segments[k].phases)
            return in_neutral == difference(t, k, EARTH) / (per_ohm * OPEN_OHM)

        return pyo.Constraint(model.steps, model.conductors, rule=rule)

    model.ohm_re = ohm(model.u_re, model.i_re, model.i_im, 1)
    model.ohm_im = ohm(model.u_im, model.i_im, model.i_re, -1j)


def constraint_magnitude_map(model: Model, circuit: Circuit) -> None:
    """Add the constraint |U|^2 = U_re^2 + U_im^2 for each voltmeter and step."""

    def rule(_: Model, t: int, port: int) -> Expression:
        """Return the equation |U|^2 = U_re^2 + U_im^2 for the voltage at `port` at step t."""
        re, im = _port_voltage(model, circuit, t, port)
        return model.u_mag[t, port] ** 2 == re**2 + im**2

    model.magnitude_map = pyo.Constraint(model.u_mag.index_set(), rule=rule)


def constraint_power_map(model: Model, circuit: Circuit) -> None:
    """Add the constraint P + jQ = U conj(I) for each customer's terminal and step."""

    def rule(_: Model, t: int, column: int) -> Expression:
        """Return the equation P + jQ = U conj(I) of one load at step t, for P or for Q.

        The load is `column // 2`; an even `column` is its P, and an odd one its Q.
        """
        user, reactive = divmod(column, 2)
        current = model.user_re[t, user], model.user_im[t, user]
        voltage = _port_voltage(model, circuit, t, user)
        return model.power[t, column] == _power(voltage, current, reactive)

    model.power_map = pyo.Constraint(model.power.index_set(), rule=rule)


def modelled_rows(model: Model, circuit: Circuit, rows: Rows) -> Callable[[int, int], Expression]:
    """Return a function (step, channel) that gives a meter's modelled value as a Pyomo expression.

    It is a voltage magnitude in volts, or a line's flow in watts or vars.
    """
    flow_mix = Matrix(rows.flow_mix)

    def flow(t: int, column: int) -> Expression:
        """Return the per-unit P (even `column`) or Q (odd) in a metered conductor at step t."""
        k, reactive = divmod(column, 2)
        at = (t, *divmod(int(rows.flow_conductor[k]), circuit.conductors))
        voltage = _port_voltage(model, circuit, t, rows.flow_port[k])
        return _power(voltage, (model.i_re[at], model.i_im[at]), reactive)

    def modelled(t: int, row: int) -> Expression:
        """Return, as an expression, what channel `row` should read at step t, in V, W or var."""
        if row < rows.voltages:
            return model.v_base_volt * model.u_mag[t, int(rows.port[row])]
        return model.s_base_va * flow_mix.row_times(row - rows.voltages, lambda k: flow(t, k))

    return modelled


def _conductors_of(grid: Grid, segment: int) -> tuple[int, ...]:
    """Return the indices of a segment's conductors: its phases, and the fourth if there is one."""
    return (*grid.segments[segment].phases, *range(EARTH, grid.conductors))


def _without_neutral(grid: Grid) -> set[int]:
    """Return the indices of the segments of a four-wire area that have no neutral conductor."""
    added_ohm = (grid.whole_ohm(grid.z_ohm)[:, 0, 0] - grid.z_ohm[:, 0, 0]).real
    return set(np.flatnonzero(added_ohm > OPEN_OHM / 2).tolist())


def _behind_supply(model: Model, grid: Grid, t: int, k: int, p: int, turn: complex) -> Expression:
    """Return Re(turn E) per unit, where E is the source voltage of supply k on phase p at step t.

    The drop that the other supplies' currents cause in their mutual impedance is taken off E, and E
    is 0 on the fourth conductor. `turn` is 1 for the real part and -1j for the imaginary part.
    """
    if p == EARTH:
        return 0
    supply = grid.supplies[k]
    total = float((turn * supply.v_volt[p]).real) / model.v_base_volt * model.source[t, p]
    for j, other in grid.supplies.items():
        for q in grid.segments[j].phases if j != k else ():
            z = complex(supply.mutual_ohm[other.bus][p, q]) * model.i_base_amp / model.v_base_volt
            total -= _real(turn * z, model.i_re[t, j, q], model.i_im[t, j, q])
    return total


def _real(constant: complex, re: Expression, im: Expression) -> Expression:
    """Return the real part of constant * (re + j im), as a Pyomo expression."""
    return constant.real * re - constant.imag * im


def _port_voltage(model: Model, circuit: Circuit, t: int, port: int) -> tuple[Expression, ...]:
    """Return the real and imaginary part of the per-unit voltage at a load or voltmeter at step t.

    `port` is the index of its pair of conductors at a bus. The parts are Pyomo expressions.
    """
    bus, vector = int(circuit.port_bus[port]), circuit.port_vector[port].tolist()
    return tuple(
        sum(sign * u[t, bus, p] for p, sign in enumerate(vector) if sign)
        for u in (model.u_re, model.u_im)
    )


def _power(u: tuple[Expression, ...], i: tuple[Expression, ...], reactive: int) -> Expression:
    """Return Q if `reactive`, or else P, of U conj(I); `u` and `i` are (real, imaginary) pairs."""
    return u[1] * i[0] - u[0] * i[1] if reactive else u[0] * i[0] + u[1] * i[1]
