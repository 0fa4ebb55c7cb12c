"""Check for demand that is in neither the model nor the readings.

Its place gets a load whose current is free at every step. Otherwise the demand is shared out among
the neighbours, one of whose services then seems to belong on its joint; and the part of it that
keeps the metered homes' hours passes for more resistance on its phase.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...engines.native.solver import Fit
from ...fitting.fitted import Fitted
from ...fitting.residuals.unmetered import (
    CROSS_PHASE_VARIANCE_SHARE,
    EXCESS_VARIANCE_RATIO,
    SLOW_BAND,
    is_between_supplies,
    lingering_variance,
    unseen_variance,
)
from ...meters.bound.measurements import HIDDEN_PREFIX, Channel, Measurements
from ...meters.bound.population import USUAL_TAN_PHI
from ...network.circuit import Circuit, Port
from ...network.tables import NEUTRAL
from ...problem.case import Case
from ...problem.errors.causes import Kind
from ...problem.errors.covariance import ErrorModel
from ...problem.rows import row_gains
from ..hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION, Diagnostics, Hypothesis, Proof

# Three sites on three phases. Each free current takes information away from the impedances.
MAX_HIDDEN_LOADS = 9
# Three fix the source, and one more cannot tell demand from its noise.
MIN_VOLTMETERS = 5
# Over the variance that is expected without it; any street has some smaller unseen current.
MIN_VARIANCE_RATIO = 4.0
# A wrong circuit leaves unseen current too, but one that the metered demand mostly explains.
MAX_EXPLAINED_SHARE = 0.5


class _Projection(NamedTuple):
    """The residuals projected on the effect of each candidate cause, as if it were the only one."""

    direction: np.ndarray  # [row, place], whitened for a slow band and of unit length
    series: np.ndarray  # [coefficient, place]: the size of the cause
    variance: np.ndarray  # [band, place]: of that, less what noise gives
    ratio: np.ndarray  # [band, place]: the variance along it, over what is expected without it
    gain: np.ndarray  # by place: the log likelihood that a cause there would gain


def hidden_demand(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose one unmetered load, at the bus and phase where the residuals show it most clearly.

    Its current must vary slowly and widely, fit better than one drifting meter, and not be
    explained by the metered demand. Nothing is proposed with under five voltage channels, or once
    nine such loads have been added.
    """
    fitted, data = diagnostics.fitted, diagnostics.case.data
    if data.is_hidden.sum() >= MAX_HIDDEN_LOADS or len(data.voltmeters) < MIN_VOLTMETERS:
        return
    if not lingering_variance(fitted).any():
        return
    ports, gain = _candidate_ports(fitted)
    errors = fitted.errors.with_median_variances((Kind.UNSEEN_CURRENT,))
    demand, noises = (
        _project_residuals(diagnostics.fit, errors, directions)
        for directions in (gain, np.eye(len(gain), len(data.voltmeters)))
    )
    slow_w2, fast_w2 = demand.variance[[SLOW_BAND, errors.causes.first_band]]
    known_w2 = unseen_variance(fitted)[SLOW_BAND, data.is_hidden & ~is_between_supplies(data)]
    is_demand = slow_w2 > np.maximum(
        EXCESS_VARIANCE_RATIO * fast_w2, CROSS_PHASE_VARIANCE_SHARE * known_w2.max(initial=0)
    )
    is_demand &= demand.ratio[SLOW_BAND] > MIN_VARIANCE_RATIO
    # One meter that drifts leaves much the same residuals as demand beside it, so it is the rival.
    lead = demand.gain - noises.gain[np.abs(demand.direction.T @ noises.direction).argmax(axis=1)]
    against = np.log(len(ports))  # even odds against all places, as models often lack a customer
    is_demand &= lead / OVERDISPERSION - against > LOG_ODDS_TO_ACCEPT
    best = int(np.argmax(demand.gain * is_demand))
    if is_demand[best] and _explained_share(fitted, demand.series[:, best]) < MAX_EXPLAINED_SHARE:
        edit = partial(_with_hidden_load, ports[best])
        yield Hypothesis("hidden demand", "", edit, lead[best], against, Proof.SCORE)


def _project_residuals(fit: Fit, errors: ErrorModel, gain: np.ndarray) -> _Projection:
    """Regress the residuals on each column of `gain` alone, by generalised least squares.

    `gain` is [measured quantity, candidate]: how one unit of a disturbance, such as a watt of
    unmetered load, moves the readings. Return, for each candidate, its estimated size as Haar
    coefficients over time, its variance beyond the noise of `errors` at each time scale, and the
    log likelihood that it would gain.
    """
    scales, directions = fit.problem.scales, errors.whitening @ gain
    precision = (directions**2).sum(axis=1) + 1e-300
    whitened = scales.times(errors.whitening, fit.state.coefficients)
    series = scales.times((directions / precision[:, None]).transpose(0, 2, 1), whitened)
    ratio = (scales.band_sums(series**2) / scales.counts.clip(1)[:, None] * precision).clip(1)
    return _Projection(
        directions[SLOW_BAND] / np.sqrt(precision[SLOW_BAND]),
        series,
        (ratio - 1) / precision,
        ratio,
        scales.counts @ (ratio - 1 - np.log(ratio)) / 2,
    )


def _candidate_ports(fitted: Fitted) -> tuple[list[Port], np.ndarray]:
    """Return the (bus, terminal) pairs where an unmetered load could be, and their effects.

    They are each customer's terminal and each phase of a bus on three-phase mains, unless such a
    load was added there already. The effects on the readings are [measured quantity, pair], per
    watt at the usual power factor.
    """
    layout, data = fitted.case.layout, fitted.case.data
    grid = layout.grid
    joints = [
        (grid.buses[bus], (phase, NEUTRAL))
        for bus, segment in enumerate(grid.segments[: len(grid.buses)])
        if bus and len(segment.phases) == 3 and not segment.is_service
        for phase in range(3 * (not grid.supply.three_wire))
    ]
    taken = {load.port for load in data.loads if load.key.startswith(HIDDEN_PREFIX)}
    ports = [
        port
        for port in dict.fromkeys([*joints, *(c.port for c in data.loads)])
        if port not in taken
    ]
    probed, rows = Circuit(grid, [*ports, *layout.circuit.ports], len(ports)), layout.rows
    rows = replace(rows, port=rows.port + len(ports), flow_port=rows.flow_port + len(ports))
    gain = row_gains(probed, fitted.fit.z_ohm, rows)[0]
    return ports, gain[:, ::2] + USUAL_TAN_PHI * gain[:, 1::2]


def _explained_share(fitted: Fitted, series: np.ndarray) -> float:
    """Return the share of a series' variance that the metered P explains: the adjusted R^2.

    `series` holds Haar coefficients.
    """
    power = fitted.fit.problem.power_coefficients[:, ::2]
    # At most one regressor for three coefficients, so that chance explains little.
    largest = np.argsort(-(power**2).sum(axis=0))[: len(power) // 3]
    sizes, _, rank, _ = np.linalg.lstsq(power[:, largest], series, rcond=1e-6)
    left = series - power[:, largest] @ sizes
    return float(1 - (left @ left) / (series @ series) / (1 - rank / len(series)))


def with_current_between_busbars(case: Case) -> Case:
    """Return the case with an unknown load on each phase of every supply bus but the first.

    In a network that is fed at several buses, other feeders and the grid above drive an unknown
    current from one supply to another. These loads, free at every step, stand for it. None is added
    at a supply without a neutral, or if the supplies cannot be modelled as fed from one voltage.
    """
    for supply in case.data.area.supplies[1:] * case.data.area.solvable_supplies:
        for phase in supply.phases * (not supply.three_wire):
            case = _with_hidden_load((supply.bus, (phase, NEUTRAL)), case)
    return case


def _with_hidden_load(port: Port, case: Case) -> Case:
    """Return the case with an unmetered load added at `port`, a bus and terminal.

    Its current is a free unknown at every step.
    """

    def with_load_added(data: Measurements) -> Measurements:
        """Return the data with an unmetered load of zero power at the bus and terminal `port`."""
        load = Channel(f"{HIDDEN_PREFIX}{len(data.loads)}", "", "", port)
        return replace(data, loads=(*data.loads, load), power=np.pad(data.power, ((0, 0), (0, 2))))

    return replace(
        case.with_data(with_load_added(case.data)), recorded=with_load_added(case.recorded)
    )
