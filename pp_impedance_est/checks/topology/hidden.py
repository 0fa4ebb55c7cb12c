"""Demand that is in neither the model nor the readings.

Its place gets a load whose current is free at every step. Otherwise the demand is shared out among
the neighbours, one of whose services then seems to belong on its joint; and the part of it that
keeps the metered homes' hours passes for more resistance on its phase.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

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
from ...problem.rows import row_gains
from ..hypothesis import CAUTION, CLEAR, Clues, Hypothesis, Proof

MOST_PLACES = 9
FEWEST_VOLTMETERS = 5  # three fix the source, and one more cannot tell demand from its own noise
STANDS_OUT = 4.0  # times the variance along its trace; any street has some smaller unseen current
ODDS_OF_NONE = 1.0  # against all places together; models often lack a customer
# A wrong circuit leaves unseen current too, but one that the metered demand mostly explains.
MOST_EXPLAINED = 0.5


def hidden_demand(clues: Clues) -> Iterator[Hypothesis]:
    fitted, data = clues.fitted, clues.case.data
    if data.is_hidden.sum() >= MOST_PLACES or len(data.voltmeters) < FEWEST_VOLTMETERS:
        return
    if not lingering_variance(fitted).any():
        return
    ports, gain = _places(fitted)
    errors, scales = fitted.errors.levelled((Kind.UNSEEN_CURRENT,)), clues.fit.problem.scales
    count = clues.fit.problem.rows.voltages
    traces = errors.whitening @ np.hstack([gain, np.eye(len(gain), count)])
    sharpness = (traces**2).sum(axis=1) + 1e-300
    whitened = scales.times(errors.whitening, clues.fit.state.coefficients)
    watts = scales.times((traces / sharpness[:, None]).transpose(0, 2, 1), whitened)
    # By band and place: the variance along its trace, over what is expected without it.
    size = (scales.band_sums(watts**2) / scales.counts.clip(1)[:, None] * sharpness).clip(1)
    variance = (size - 1) / sharpness
    lingers = variance[SLOW_BAND] > SOMEWHAT_MORE * variance[max(errors.causes.first_band, 1) - 1]
    gains = scales.counts @ (size - 1 - np.log(size)) / 2
    # One meter that drifts leaves much the same trace as demand beside it, and is its rival.
    places, meters = np.split(traces[SLOW_BAND] / np.sqrt(sharpness[SLOW_BAND]), [len(ports)], 1)
    rivals = gains[len(ports) + np.abs(places.T @ meters).argmax(axis=1)]
    largest_w2 = unseen_variance(fitted)[SLOW_BAND, data.is_hidden & ~at_busbars(data)].max(
        initial=0
    )
    counts = lingers & (size[SLOW_BAND] > STANDS_OUT) & (variance[SLOW_BAND] > ECHO * largest_w2)
    leads = (gains[: len(ports)] - rivals) * counts[: len(ports)]
    against = np.log(ODDS_OF_NONE * len(ports))
    best = int(np.argmax(gains[: len(ports)] * (leads / CAUTION > against + CLEAR)))
    if leads[best] > 0 and _explained_share(fitted, watts[:, best]) < MOST_EXPLAINED:
        edit = partial(_with_hidden_load, ports[best])
        yield Hypothesis("hidden demand", "", edit, leads[best], against, Proof.SCORE)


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
