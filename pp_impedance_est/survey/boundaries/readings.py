"""Adds the voltages at a part's boundaries to its case, as further voltmeters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...meters.bound.boundary import Boundaries, Boundary
from ...meters.bound.columns import mean_of_readings
from ...meters.bound.measurements import FEED, Channel, Measurements
from ...network.areas import Area
from ...network.tables import NEUTRAL, Customer, Terminal
from ...problem.case import Case
from ...problem.feed import Feed, linear_drop_volt
from .consensus import cross_check_voltages

LUMPED = "area.all"  # the key of all parts below a part that has no lines


def _with_voltmeters(case: Case, channels: list[Channel], volts: np.ndarray) -> Case:
    """Return the estimation problem with more voltage channels, in its cleaned and its raw data.

    `volts` holds their values as [step, channel].
    """
    data, recorded = (side.with_voltmeters(channels, volts) for side in (case.data, case.recorded))
    if case.recorded.volts is case.data.volts:  # one copy is enough
        recorded = replace(recorded, volts=data.volts)
    return replace(case.with_data(data), recorded=recorded)


def with_parts_below(case: Case, below: Boundaries) -> Case:
    """Return the estimation problem with virtual voltmeters where it feeds other subnetworks.

    They read the supply voltages in `below`, which are estimated from those subnetworks' meters. If
    the area has lines, their load-dependent errors are mostly removed.
    """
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
    return case.with_data(_without_boundary_errors(case, data) if area.lines else data)


def usable_columns(area: Area, boundary: Boundary) -> list[int]:
    """Return the indices of a subnetwork's supply voltages that the feeding `area` can model.

    That is all of them, except voltages to neutral where `area` has three wires.
    """
    followed = enumerate(boundary.followed)
    return [k for k, terminal in followed if not (area.supply.three_wire and NEUTRAL in terminal)]


def _without_boundary_errors(case: Case, data: Measurements) -> Measurements:
    """Return `data` with the load-dependent errors of its virtual voltmeters regressed out.

    Those voltmeters read voltages estimated from downstream subnetworks. Wrong impedances there add
    an error that is linear in their power, and would bias this fit. Most of it is removed.
    """
    drop_volt = case.power @ case.recorded_gain[: len(data.voltmeters)].T
    level_pu = centred_pu(data.volts - drop_volt)
    powers = {key: case.power[:, data.columns_of(key)] for key in data.boundary_std_ohm}
    terminals = [channel.port[1] for channel in data.voltmeters]
    row_powers = [powers.get(channel.key) for channel in data.voltmeters]
    adjusted_pu = cross_check_voltages(level_pu, terminals, row_powers)[0]
    return replace(data, volts=data.volts + (adjusted_pu - level_pu) * data.nominal_volt)


def mean_volt(volts: np.ndarray) -> np.ndarray:
    """Return each column's mean of voltages [step, column], ignoring NaN; 1 for an empty column."""
    return mean_of_readings(volts, 1.0)


def centred_pu(volts: np.ndarray) -> np.ndarray:
    """Return voltages [step, column] as relative deviations from each column's mean."""
    return volts / mean_volt(volts) - 1


def with_phase_shift(area: Area, above: Boundary | None) -> Area:
    """Return the area with its source phasors rotated by the angles that outside demand causes.

    The angles are in `above`. The area is unchanged if that is None, if it has fewer than three
    phases, or if its transformer mixes them, as a delta-wye one does.
    """
    if above is None or len(area.supply.phases) < 3 or above.terminals != above.followed:
        return area
    return replace(area, supplies=(replace(area.supply, v_volt=area.supply.v_volt * above.turn),))


def with_feed(case: Case, above: Boundary | None) -> Case:
    """Return the estimation problem with a virtual busbar voltmeter, derived from outside meters.

    It reads the supply voltage in `above` less the drop in the transformer's modelled impedance.
    `case` is unchanged if `above` is None, a real meter reads the busbar, or the source is fixed.
    """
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
    return replace(case, feed=Feed(drop_volt, above.rest_volt))


def merge_parts_below(area: Area, below: Boundaries) -> tuple[Area, Boundaries]:
    """Merge all subnetworks that an area without lines feeds into one load, to keep its fit small.

    Returns the area with that load, and a `below` whose only entry holds their summed power, and
    their mean supply voltage if the area is fed from another. Both are unchanged if the area has
    lines or feeds fewer than two subnetworks.
    """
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
    """Return `whole`, the merger of the subnetworks `parts`, with their mean supply voltage.

    The mean is by terminal and step. Each subnetwork's load-dependent error is removed first.
    """
    volts, terminals, powers = rows_of_parts(area, parts)
    adjusted_pu = cross_check_voltages(centred_pu(volts), terminals, powers)[0]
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
    """Stack the supply voltages of the subnetworks that an area feeds, referred to the area's side.

    Returns the volts as [step, series], the terminal of each series, and the P and Q of its
    subnetwork as [step, column], or None if that draws nothing.
    """
    rows = []
    for part in parts:
        power = np.ascontiguousarray(part.s_va[:, part.s_va.any(axis=0)]).view(float)
        rows += [
            (part.volts[:, k] * part.ratio[k], part.followed[k], power if power.size else None)
            for k in usable_columns(area, part)
        ]
    return np.array([row[0] for row in rows]).T, [row[1] for row in rows], [row[2] for row in rows]
