"""The voltages at a part's boundaries, as voltmeters of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...meters.bound.boundary import Boundaries, Boundary
from ...meters.bound.measurements import FEED, Channel, Measurements
from ...network.areas import Area
from ...network.tables import NEUTRAL, Customer, Terminal
from ...problem.case import Case
from ...problem.feed import Feed, linear_drop_volt
from .common import against_each_other

LUMPED = "area.all"  # the key of all parts below a part that has no lines


def _with_voltmeters(case: Case, channels: list[Channel], volts: np.ndarray) -> Case:
    data, recorded = (side.with_voltmeters(channels, volts) for side in (case.data, case.recorded))
    return replace(case.with_data(data), recorded=recorded)


def with_parts_below(case: Case, below: Boundaries) -> Case:
    """Return the case with a voltmeter for each voltage that a part below implies."""
    area, channels, series = case.data.area, [], []
    for customer in (c for c in area.customers if c.key in below):
        for column in usable_columns(area, boundary := below[customer.key]):
            channels.append(
                Channel(customer.key, "", "", (customer.bus, boundary.followed[column]))
            )
            series.append(boundary.volts[:, column] * boundary.ratio[column])
    if not channels:
        return case
    case = _with_voltmeters(case, channels, np.array(series).T)
    std_ohm = {channel.key: abs(below[channel.key].std_ohm) for channel in channels}
    data = replace(case.data, boundary_std_ohm=std_ohm)
    return case.with_data(_roughly_adjusted(case, data) if area.lines else data)


def usable_columns(area: Area, boundary: Boundary) -> list[int]:
    """Return the columns of a boundary's voltages that mean something in the part above."""
    followed = enumerate(boundary.followed)
    return [k for k, terminal in followed if not (area.supply.three_wire and NEUTRAL in terminal)]


def _roughly_adjusted(case: Case, data: Measurements) -> Measurements:
    """Return the data without most of the errors of the parts below, which would lead a fit."""
    drop_volt = case.power @ case.recorded_gain[: len(data.voltmeters)].T
    level_pu = centred_pu(data.volts - drop_volt)
    powers = {key: case.power[:, data.columns_of(key)] for key in data.boundary_std_ohm}
    terminals = [channel.port[1] for channel in data.voltmeters]
    own_powers = [powers.get(channel.key) for channel in data.voltmeters]
    adjusted_pu = against_each_other(level_pu, terminals, own_powers)[0]
    return replace(data, volts=data.volts + (adjusted_pu - level_pu) * data.nominal_volt)


def mean_volt(volts: np.ndarray) -> np.ndarray:
    """Return the mean of each column of [step, column] with gaps; 1 for an empty column."""
    counts = np.isfinite(volts).sum(axis=0)
    return np.where(counts, np.nansum(volts, axis=0) / counts.clip(1), 1.0)


def centred_pu(volts: np.ndarray) -> np.ndarray:
    """Return each column of [step, column] per unit of its mean, less 1."""
    return volts / mean_volt(volts) - 1


def with_turn(area: Area, above: Boundary | None) -> Area:
    """Return the area with its source's phases as far apart as other parts' demand puts them."""
    if above is None or len(area.supply.phases) < 3 or above.terminals != above.followed:
        return area
    return replace(area, supplies=(replace(area.supply, v_volt=area.supply.v_volt * above.turn),))


def with_feed(case: Case, above: Boundary | None) -> Case:
    """Return the case with the busbar's voltage that other parts imply, unless a meter reads it."""
    is_read = (case.head_rows & case.data.is_meter).any() and case.has_head_meter
    if above is None or is_read or case.fixed_source:
        return case
    supply, linear_volt = (
        case.data.area.supply,
        linear_drop_volt(case.data, case.power, above.terminals),
    )
    drop_volt = (above.rest_volt + linear_volt).sum(axis=0)
    channels = [Channel(FEED, "", "", (supply.bus, terminal)) for terminal in above.terminals]
    case = _with_voltmeters(case, channels, above.volts - drop_volt)
    if supply.section or supply.regulated:
        return case
    return replace(case, feed=Feed(drop_volt, above.rest_volt, above.hidden_share))


def lumped(area: Area, below: Boundaries) -> tuple[Area, Boundaries]:
    """Return a part without lines with all parts below as one, which keeps its case small."""
    parts = [below[customer.key] for customer in area.customers if customer.key in below]
    if area.lines or len(parts) < 2:
        return area, below
    terminals = tuple((phase, NEUTRAL) for phase in area.supply.phases)
    whole = Customer(LUMPED, "", "area", area.supply.bus, terminals, 0j, phase_fixed=True)
    customers = (*(c for c in area.customers if c.key not in below), whole)
    s_va = sum(part.s_va for part in parts)
    variance = sum(part.std_va.real**2 + 1j * part.std_va.imag**2 for part in parts)
    boundary = Boundary(
        np.asarray(s_va), np.sqrt(np.real(variance)) + 1j * np.sqrt(np.imag(variance))
    )
    switched_var = {key: var for part in parts for key, var in part.switched_var.items()}
    boundary = replace(boundary, switched_var=switched_var)
    if area.supply.draws and any(usable_columns(area, part) for part in parts):
        boundary = _with_mean_volts(area, boundary, parts)
    return replace(area, customers=customers), {LUMPED: boundary}


def _with_mean_volts(area: Area, whole: Boundary, parts: list[Boundary]) -> Boundary:
    volts, terminals, powers = rows_of_parts(area, parts)
    adjusted_pu = against_each_other(centred_pu(volts), terminals, powers)[0]
    kinds = tuple(dict.fromkeys(terminals))
    member = np.array([[terminal == kind for kind in kinds] for terminal in terminals], float)
    counts = np.isfinite(adjusted_pu) @ member
    mean_pu = np.nan_to_num(adjusted_pu) @ member / np.where(counts, counts, np.nan)
    level_volt = [np.median(mean_volt(volts)[rows > 0]) for rows in member.T]
    ratio = np.ones(len(kinds))
    return replace(
        whole, terminals=kinds, followed=kinds, volts=(1 + mean_pu) * level_volt, ratio=ratio
    )


def rows_of_parts(
    area: Area, parts: list[Boundary]
) -> tuple[np.ndarray, list[Terminal], list[np.ndarray | None]]:
    """Return the voltages of parts below as [step, row], with each row's terminal and powers."""
    rows = []
    for part in parts:
        power = np.ascontiguousarray(part.s_va[:, part.s_va.any(axis=0)]).view(float)
        rows += [
            (part.volts[:, k] * part.ratio[k], part.followed[k], power if power.size else None)
            for k in usable_columns(area, part)
        ]
    return np.array([row[0] for row in rows]).T, [row[1] for row in rows], [row[2] for row in rows]
