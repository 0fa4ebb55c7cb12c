"""The voltage at each boundary that all meters imply but those below it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...fitting.fitted import Fitted, state_on
from ...fitting.steps import windows
from ...meters.bound.boundary import Boundaries, Boundary
from ...meters.bound.measurements import FEED, port_nominal_volt
from ...network.areas import Area
from ...problem.case import Case
from .common import against_each_other
from .readings import centred_pu, mean_volt, rows_of_parts, usable_columns
from .regression import regressed_on_drops
from .upward import mean_turn

# Other meters tell of a voltage only if they leave it less than this many times the usual noise.
MOST_DOUBT = 30.0


def implied_through_lines(fitted: Fitted, below: Boundaries) -> dict[str, Boundary]:
    """Return the boundaries of the parts below, each from a fit that leaves its own rows out.

    With the precision L of the residuals r, the rows B differ from what the others imply by
    inv(L_BB) (L r)_B, as in leave-one-out cross-validation.
    """
    case, errors, data = fitted.case, fitted.errors, fitted.case.data
    rows = {key: data.rows_of(key) for key in data.boundary_std_ohm}
    usual = np.median(fitted.noise_volt / data.nominal_volt) * data.nominal_volt
    filters = np.zeros_like(errors.precision[:, : len(data.voltmeters)])
    for key, own_rows in list(rows.items()):
        precision = errors.precision[:, own_rows]
        block = precision[:, :, own_rows]
        doubt_volt = MOST_DOUBT * max(usual[own_rows].max(), fitted.noise_volt[own_rows].max())
        if np.linalg.eigvalsh(block[-2]).min() < doubt_volt**-2:
            del rows[key]
        else:
            filters[:, own_rows] = np.linalg.pinv(block, hermitian=True) @ precision
    volts = np.full(data.volts.shape, np.nan)
    for steps in windows(case, data.seen_steps):
        fit = state_on(fitted, steps)
        scales, count = fit.problem.scales, len(data.voltmeters)
        surprise = scales.inverse @ scales.times(filters, fit.state.coefficients)
        volts[steps] = data.volts[steps] - (surprise + fitted.fit.offsets)[:, :count]
    area, found = data.area, {}
    for key, own_rows in rows.items():
        part = below[key]
        found[key] = _handed_down(part, usable_columns(area, part), volts[:, own_rows], case)
        found[key] = replace(found[key], turn=_turn(fitted, key, part))
    return found


def _turn(fitted: Fitted, key: str, part: Boundary) -> np.ndarray:
    """Return how all demand but a part's own turns the phases at its boundary."""
    data = fitted.case.data
    loads = np.array(data.columns_of(key)[::2]) // 2
    if len(loads) < 3 or part.terminals != part.followed:  # its transformer mixes the phases
        return np.ones(3, complex)
    volts, idle_volt = fitted.fit.state.volts[:, loads], data.area.supply.v_volt
    return mean_turn(volts, idle_volt, part.s_va[fitted.steps]) / part.turn


def implied_at_a_bus(case: Case, area: Area, below: Boundaries) -> dict[str, Boundary]:
    """Return the boundaries of the parts below a part without lines, from weighted means.

    `area` has them all as customers, and `case` holds the bus's other voltages.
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
    others_pu = against_each_other(centred_pu(volts), terminals, powers + [None] * len(further))[1]
    nominal_volt = np.array([port_nominal_volt(area, terminal) for terminal in terminals])
    others_volt = (1 + others_pu) * nominal_volt * np.median(mean_volt(volts) / nominal_volt)
    found, first = {}, 0
    for key, part in parts.items():
        columns = usable_columns(area, part)
        implied, first = others_volt[:, first : first + len(columns)], first + len(columns)
        if np.isfinite(implied).any():
            found[key] = _handed_down(part, columns, implied, case)
    return found


def _handed_down(part: Boundary, columns: list[int], volts: np.ndarray, case: Case) -> Boundary:
    """Return a boundary with the course of `volts`, at the level that its own meters give it."""
    taken = (
        slice(None) if len(columns) == len(part.terminals) else columns
    )  # a slice copies nothing
    own_volt, drop_volt = part.volts[:, taken], part.drop_volt[:, :, taken]
    volts = volts / part.ratio[columns]
    level_pu = mean_volt(own_volt) / mean_volt(np.where(np.isnan(own_volt), np.nan, volts))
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
        hidden_share=regressed_on_drops(volts - own_volt, drop_volt, case.data.ticks).hidden_share,
    )
