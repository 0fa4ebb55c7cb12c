"""Measures how well each home's voltage follows its part's, to compare with other parts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...fitting.routes.shared import prewhiten
from ...meters.bound.columns import orthonormal_p_and_q, sum_over_steps, zero_filled
from ...network.tables import Terminal
from ...problem.case import Case
from ...trust.outcome import Outcome

MAX_STEPS = 1024  # the latest ones; ten days of quarter-hours tell transformers apart
PLAUSIBLE_PU = 0.3  # from the nominal voltage; a reading beyond is an outage or an error


@dataclass(frozen=True, eq=False)
class HomeVoltages:
    """A summary of one part's home voltages, used to find homes that belong to another part."""

    rows: list[int]  # one recorded voltage row of each metered customer
    residual_variance: np.ndarray  # by row, in V²: what the part's other meters leave of it
    mean_volt: dict[Terminal, np.ndarray]  # by step: the homes' mean, without their services' drops


def home_voltages(outcome: Outcome) -> HomeVoltages | None:
    """Summarise a subnetwork's home voltages, for the search for homes that belong to another one.

    The summary holds their detrended mean without the service drops, by terminal and step, and each
    home's residual variance against the other meters. Returns None if the subnetwork has no metered
    home or was not estimated.
    """
    data, rows = outcome.case.data, home_rows(outcome.case)
    if not rows or not outcome.learnt:
        return None
    series = home_series(outcome.case, rows)
    is_kept = np.isfinite(data.volts).any(axis=0)[rows]
    joint_volt = np.where(is_kept, series[0] + _service_drop_volt(outcome, rows), np.nan)
    terminals = [data.voltmeters[row].port[1] for row in rows]
    kinds = list(dict.fromkeys(terminals))
    kind = np.array([kinds.index(terminal) for terminal in terminals])
    member = (kind[:, None] == np.arange(len(kinds))).astype(np.float32)
    is_read, volts = np.isfinite(joint_volt).astype(np.float32), zero_filled(joint_volt)
    total_volt, counts = volts @ member, is_read @ member
    means = zip(kinds, _mean(total_volt, counts).T, is_kept @ member, strict=True)
    others_volt = _mean(total_volt @ member.T - volts, counts @ member.T - is_read)
    at_busbar = {
        row: channel.port[1]
        for row, channel in enumerate(data.voltmeters)
        if channel.port[0] == data.area.supply.bus and data.load_at_voltmeter(row) < 0
    }
    busbar_volt = prewhiten(data.volts[-MAX_STEPS:, list(at_busbar)]).astype(np.float32)
    left = residual_variance(series, np.hstack([others_volt, busbar_volt]))
    is_alike = [[one == other for other in at_busbar.values()] for one in terminals]
    to_busbar = np.where(is_alike, left[:, len(rows) :], np.inf).min(axis=1, initial=np.inf)
    return HomeVoltages(
        rows,
        np.minimum(left.diagonal(), to_busbar),
        {terminal: mean_volt.copy() for terminal, mean_volt, kept in means if kept},
    )


def home_rows(case: Case) -> list[int]:
    """Return one voltmeter index for each customer with voltage readings in the raw data.

    Of several phases that are read, it is the last.
    """
    data, is_read = case.recorded, np.isfinite(case.recorded.volts).any(axis=0)
    rows = {c.key: row for row, c in enumerate(data.voltmeters) if c.meter and is_read[row]}
    return [row for key, row in rows.items() if data.columns_of(key)]


def home_series(case: Case, rows: list[int]) -> np.ndarray:
    """Return the raw voltage, P and Q over the latest steps at the voltmeters with indices `rows`.

    The series are detrended (prewhitened), with axes [volts, watts or vars; step; meter], in
    single precision. Implausible voltages are NaN.
    """
    data = case.recorded
    volts, power = data.volts[-MAX_STEPS:, rows], data.power[-MAX_STEPS:]
    volts = np.where(np.abs(volts / data.nominal_volt[rows] - 1) < PLAUSIBLE_PU, volts, np.nan)
    loads = np.array([data.load_at_voltmeter(row) for row in rows])
    p_w, q_var = (zero_filled(power[:, 2 * loads + k]) for k in (0, 1))
    return np.array([prewhiten(table) for table in (volts, p_w, q_var)], np.float32)


def _service_drop_volt(outcome: Outcome, rows: list[int]) -> np.ndarray:
    """Return the detrended drop (R P + X Q) / U in each meter's service line, [step, meter].

    `rows` are the voltmeters' indices. Only the latest `MAX_STEPS` steps are used.
    """
    case, grid = outcome.case, outcome.case.layout.grid
    buses = [grid.bus_index[case.data.voltmeters[row].port[0]] for row in rows]
    shares = [grid.segments[bus].is_service / len(grid.segments[bus].phases) for bus in buses]
    z_ohm = outcome.delivery.z_ohm[buses].trace(axis1=1, axis2=2) * shares
    loads, power = (
        np.array([case.data.load_at_voltmeter(row) for row in rows]),
        case.power[-MAX_STEPS:],
    )
    drop_va_ohm = power[:, 2 * loads] * z_ohm.real + power[:, 2 * loads + 1] * z_ohm.imag
    return prewhiten(drop_va_ohm / case.data.nominal_volt[rows]).astype(np.float32)


def _mean(total: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return `total` / `counts`, with NaN where the count is 0."""
    return total / np.where(counts, counts, np.nan)


def residual_variance(series: np.ndarray, references: np.ndarray) -> np.ndarray:
    """Return the variance in V² of each meter's voltage minus each reference, [meter, reference].

    What the meter's P and Q explain is regressed out first. `series` is [volts, P or Q; step;
    meter], and `references` is [step, reference]. The variance is infinite where a reference covers
    no more than half of the meter's readings.
    """
    volts, p_w, q_var = series
    read, also_read = (np.isfinite(table).astype(np.float32) for table in (volts, references))
    volts, references = (
        zero_filled(table.astype(np.float32, copy=False)) for table in (volts, references)
    )
    is_whole = also_read.all()

    def summed(table: np.ndarray) -> np.ndarray:
        """Return the sums of [step, meter] over the steps at which each reference is read.

        The result broadcasts to [meter, reference].
        """
        return table.T @ (also_read[:, :1] if is_whole else also_read)

    squares = summed(volts**2) - 2 * (volts.T @ references)
    squares += (read[:, :1] if read.all() else read).T @ references**2
    for power in orthonormal_p_and_q(p_w * read, q_var * read):
        squares -= (
            summed(power * volts) - power.T.astype(np.float32, copy=False) @ references
        ) ** 2
    counts = summed(read)
    return np.where(counts > sum_over_steps(read)[:, None] / 2, squares.clip(1e-12), np.inf) / (
        counts + 1
    )
