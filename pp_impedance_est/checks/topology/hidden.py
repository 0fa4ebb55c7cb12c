"""Demand that is in neither the model nor the readings.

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
    ECHO,
    SLOW_BAND,
    SOMEWHAT_MORE,
    at_busbars,
    lingering_variance,
    unseen_variance,
)
from ...meters.bound.measurements import HIDDEN, Channel, Measurements
from ...meters.bound.population import USUAL_TAN_PHI
from ...network.circuit import Circuit, Port
from ...network.tables import NEUTRAL
from ...problem.case import Case
from ...problem.errors.causes import Kind
from ...problem.errors.covariance import ErrorModel
from ...problem.rows import row_gains
from ..hypothesis import CAUTION, CLEAR, Clues, Hypothesis, Proof

MOST_PLACES = 9
FEWEST_VOLTMETERS = 5  # three fix the source, and one more cannot tell demand from its own noise
STANDS_OUT = 4.0  # times the variance along its trace; any street has some smaller unseen current
# A wrong circuit leaves unseen current too, but one that the metered demand mostly explains.
MOST_EXPLAINED = 0.5


class _Trace(NamedTuple):
    """What the residuals show along each of some directions, were there no other unseen current."""

    direction: np.ndarray  # [row, place], whitened for a slow band and of unit length
    series: np.ndarray  # [coefficient, place]: the size of the cause
    variance: np.ndarray  # [band, place]: of that, less what noise gives
    ratio: np.ndarray  # [band, place]: the variance along it, over what is expected without it
    gain: np.ndarray  # by place: the log likelihood that a cause there would gain


def hidden_demand(clues: Clues) -> Iterator[Hypothesis]:
    fitted, data = clues.fitted, clues.case.data
    if data.is_hidden.sum() >= MOST_PLACES or len(data.voltmeters) < FEWEST_VOLTMETERS:
        return
    if not lingering_variance(fitted).any():
        return
    ports, gain = _places(fitted)
    errors = fitted.errors.levelled((Kind.UNSEEN_CURRENT,))
    found, noises = (
        _traced(clues.fit, errors, own) for own in (gain, np.eye(len(gain), len(data.voltmeters)))
    )
    slow_w2, fast_w2 = found.variance[[SLOW_BAND, errors.causes.first_band]]
    known_w2 = unseen_variance(fitted)[SLOW_BAND, data.is_hidden & ~at_busbars(data)]
    is_demand = slow_w2 > np.maximum(SOMEWHAT_MORE * fast_w2, ECHO * known_w2.max(initial=0))
    is_demand &= found.ratio[SLOW_BAND] > STANDS_OUT
    # One meter that drifts leaves much the same trace as demand beside it, and is its rival.
    lead = found.gain - noises.gain[np.abs(found.direction.T @ noises.direction).argmax(axis=1)]
    against = np.log(len(ports))  # even odds against all places, as models often lack a customer
    is_demand &= lead / CAUTION - against > CLEAR
    best = int(np.argmax(found.gain * is_demand))
    if is_demand[best] and _explained_share(fitted, found.series[:, best]) < MOST_EXPLAINED:
        edit = partial(_with_hidden_load, ports[best])
        yield Hypothesis("hidden demand", "", edit, lead[best], against, Proof.SCORE)


def _traced(fit: Fit, errors: ErrorModel, gain: np.ndarray) -> _Trace:
    scales, traces = fit.problem.scales, errors.whitening @ gain
    sharpness = (traces**2).sum(axis=1) + 1e-300
    whitened = scales.times(errors.whitening, fit.state.coefficients)
    series = scales.times((traces / sharpness[:, None]).transpose(0, 2, 1), whitened)
    ratio = (scales.band_sums(series**2) / scales.counts.clip(1)[:, None] * sharpness).clip(1)
    return _Trace(
        traces[SLOW_BAND] / np.sqrt(sharpness[SLOW_BAND]),
        series,
        (ratio - 1) / sharpness,
        ratio,
        scales.counts @ (ratio - 1 - np.log(ratio)) / 2,
    )


def _places(fitted: Fitted) -> tuple[list[Port], np.ndarray]:
    """Each customer's terminal and each phase of a joint, and [row, place]: what a watt does."""
    layout, data = fitted.case.layout, fitted.case.data
    grid = layout.grid
    joints = [
        (grid.buses[bus], (phase, NEUTRAL))
        for bus, segment in enumerate(grid.segments[: len(grid.buses)])
        if bus and len(segment.phases) == 3 and not segment.is_service
        for phase in range(3 * (not grid.supply.three_wire))
    ]
    taken = {load.port for load in data.loads if load.key.startswith(HIDDEN)}
    ports = [
        own for own in dict.fromkeys([*joints, *(c.port for c in data.loads)]) if own not in taken
    ]
    probed, rows = Circuit(grid, [*ports, *layout.circuit.ports], len(ports)), layout.rows
    rows = replace(rows, port=rows.port + len(ports), flow_port=rows.flow_port + len(ports))
    gain = row_gains(probed, fitted.fit.z_ohm, rows)[0]
    return ports, gain[:, ::2] + USUAL_TAN_PHI * gain[:, 1::2]


def _explained_share(fitted: Fitted, series: np.ndarray) -> float:
    """Of its variance, by the metered powers and beyond chance."""
    power = fitted.fit.problem.scales.matrix @ fitted.fit.s_va.real
    largest = np.argsort(-(power**2).sum(axis=0))[: len(power) // 3]
    sizes, _, rank, _ = np.linalg.lstsq(power[:, largest], series, rcond=1e-6)
    left = series - power[:, largest] @ sizes
    return float(1 - (left @ left) / (series @ series) / (1 - rank / len(series)))


def with_current_between_busbars(case: Case) -> Case:
    """Other feeders, and the grid above, drive a current from one supply to another."""
    for supply in case.data.area.supplies[1:] * case.data.area.solvable_supplies:
        for phase in supply.phases * (not supply.three_wire):
            case = _with_hidden_load((supply.bus, (phase, NEUTRAL)), case)
    return case


def _with_hidden_load(port: Port, case: Case) -> Case:
    def widened(data: Measurements) -> Measurements:
        load = Channel(f"{HIDDEN}{len(data.loads)}", "", "", port)
        return replace(data, loads=(*data.loads, load), power=np.pad(data.power, ((0, 0), (0, 2))))

    return replace(case.with_data(widened(case.data)), recorded=widened(case.recorded))
