"""Finds the voltage at each boundary from all meters except those below it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...fitting.fitted import Fitted, state_on
from ...fitting.steps import windows
from ...meters.bound.boundary import Boundaries, Boundary
from ...meters.bound.measurements import FEED, port_nominal_volt
from ...network.areas import Area
from ...problem.case import Case
from .consensus import cross_check_voltages
from .readings import centred_pu, mean_volt, rows_of_parts, usable_columns
from .upward import mean_phase_shift

# Of an implied voltage's standard deviation to the usual noise. Beyond this, the other meters say
# next to nothing about that voltage.
MAX_STD_RATIO = 30.0


def implied_through_lines(fitted: Fitted, below: Boundaries) -> dict[str, Boundary]:
    """Predict each downstream subnetwork's supply voltage from all meters outside that subnetwork.

    `fitted` is the feeding network's fit, in which those voltages are measurements B. With the
    precision L of the residuals r, they differ from their leave-one-out prediction by inv(L_BB) (L
    r)_B. Returns the entries of `below` with the predicted voltages, omitting those about which the
    other meters say too little.
    """
    case, errors, data = fitted.case, fitted.errors, fitted.case.data
    rows = {key: data.rows_of(key) for key in data.boundary_std_ohm}
    usual = np.median(fitted.noise_volt / data.nominal_volt) * data.nominal_volt
    filters = np.zeros_like(errors.precision[:, : len(data.voltmeters)])
    for key, part_rows in list(rows.items()):
        precision = errors.precision[:, part_rows]
        block = precision[:, :, part_rows]
        max_std_volt = MAX_STD_RATIO * max(
            usual[part_rows].max(), fitted.noise_volt[part_rows].max()
        )
        if np.linalg.eigvalsh(block[-2]).min() < max_std_volt**-2:
            del rows[key]
        else:
            filters[:, part_rows] = np.linalg.pinv(block, hermitian=True) @ precision
    volts = np.full(data.volts.shape, np.nan)
    for steps in windows(case, data.voltage_steps):
        fit = state_on(fitted, steps)
        scales, count = fit.problem.scales, len(data.voltmeters)
        left_out_residual = scales.inverse @ scales.times(filters, fit.state.coefficients)
        volts[steps] = data.volts[steps] - (left_out_residual + fitted.fit.offsets)[:, :count]
    area, found = data.area, {}
    for key, part_rows in rows.items():
        part = below[key]
        found[key] = _with_voltage_from_above(part, usable_columns(area, part), volts[:, part_rows])
        found[key] = replace(found[key], turn=_phase_shift_by_others(fitted, key, part))
    return found


def _phase_shift_by_others(fitted: Fitted, key: str, part: Boundary) -> np.ndarray:
    """Return the mean angle shifts that other loads cause at the supply of subnetwork `key`.

    They are three unit phasors, one per phase. All are 1 if it is fed on fewer than three phases,
    or through a transformer that mixes them, as a delta-wye one does.
    """
    data = fitted.case.data
    loads = np.array(data.columns_of(key)[::2]) // 2
    if len(loads) < 3 or part.terminals != part.followed:  # its transformer mixes the phases
        return np.ones(3, complex)
    volts, idle_volt = fitted.fit.state.flow.phasors.volts[loads].T, data.area.supply.v_volt
    return mean_phase_shift(volts, idle_volt, part.s_va[fitted.steps]) / part.turn


def implied_at_a_bus(case: Case, area: Area, below: Boundaries) -> dict[str, Boundary]:
    """Predict the supply voltage of each subnetwork on a common bus from the other voltages there.

    `area` is that bus, with no lines and with the subnetworks as customers. A prediction is the
    weighted mean of the other subnetworks' estimates and of the bus's readings in `case`. Returns
    the entries of `below` with the predicted voltages, omitting those that have none.
    """
    parts = {c.key: below[c.key] for c in area.customers if c.key in below}
    parts = {key: part for key, part in parts.items() if usable_columns(area, part)}
    if not parts:
        return {}
    volts, terminals, powers = rows_of_parts(area, list(parts.values()))
    data = case.data
    further = [k for k, row in enumerate(data.voltmeters) if row.meter or row.key == FEED]
    volts = np.hstack([volts, data.volts[:, further]])
    terminals += [data.voltmeters[row].port[1] for row in further]
    others_pu = cross_check_voltages(centred_pu(volts), terminals, powers + [None] * len(further))[
        1
    ]
    nominal_volt = np.array([port_nominal_volt(area, terminal) for terminal in terminals])
    others_volt = (1 + others_pu) * nominal_volt * np.median(mean_volt(volts) / nominal_volt)
    found, first = {}, 0
    for key, part in parts.items():
        columns = usable_columns(area, part)
        implied, first = others_volt[:, first : first + len(columns)], first + len(columns)
        if np.isfinite(implied).any():
            found[key] = _with_voltage_from_above(part, columns, implied)
    return found


def _with_voltage_from_above(part: Boundary, columns: list[int], volts: np.ndarray) -> Boundary:
    """Return a subnetwork's interface data `part`, with `volts` as its supply voltages.

    `volts` is [step, terminal], estimated from upstream meters on the primary side, for the
    terminals at `columns`; the others are dropped. It is referred to the secondary side and scaled
    to the mean of the old voltages, so that only its course over time is new.
    """
    # A slice copies nothing.
    taken = slice(None) if len(columns) == len(part.terminals) else columns
    upward_volt, drop_volt = part.volts[:, taken], part.drop_volt[:, :, taken]
    volts = volts / part.ratio[columns]
    level_pu = mean_volt(upward_volt) / mean_volt(np.where(np.isnan(upward_volt), np.nan, volts))
    volts = volts * level_pu
    return replace(
        part,
        terminals=tuple(part.terminals[column] for column in columns),
        followed=tuple(part.followed[column] for column in columns),
        ratio=part.ratio[columns],
        volts=volts,
        level_pu=level_pu,
        turn=np.ones(3, complex),
        drop_volt=drop_volt,
        rest_volt=part.rest_volt[:, :, taken],
    )
