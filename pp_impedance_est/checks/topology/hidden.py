"""Demand that nobody meters, on a joint where no customer of its phase could stand in for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...fitting.fitted import Fitted
from ...fitting.residuals.unmetered import SAME_STRETCH, unmetered_demand
from ...meters.bound.measurements import Channel, Measurements
from ...network.circuit import Circuit, Port
from ...network.tables import NEUTRAL
from ...problem.case import Case
from ...problem.errors.causes import Kind
from ...problem.rows import row_gains
from ..hypothesis import CAUTION, CLEAR, Clues, Hypothesis, Proof

UNSEEN = "unseen."  # begins the key of a load that draws nothing but unseen current
MOST_JOINTS = 4


def demand_at_joints(clues: Clues) -> Iterator[Hypothesis]:
    """Gives the error model a current at that joint. Without it, the demand is shared out among
    the neighbours, and the service of one of them seems to belong on the joint."""
    case, fitted = clues.case, clues.fitted
    added = sum(load.key.startswith(UNSEEN) for load in case.data.loads)
    # A wrong circuit leaves unseen current too, but one that follows the metered demand.
    if added >= MOST_JOINTS or not (demands := unmetered_demand(fitted)) or clues.misfit.largest:
        return
    grid = case.layout.grid
    joints = [
        (grid.buses[bus], (phase, NEUTRAL))
        for bus, segment in enumerate(grid.segments[: len(grid.buses)])
        if bus and len(segment.phases) == 3 and not segment.is_service
        for phase in range(3)
    ]
    if not joints or grid.supply.three_wire:
        return
    gains, traces = _gains(fitted, joints)
    at_loads, at_joints = np.split(gains, [len(case.data.loads)])
    for demand in demands:
        is_near = np.abs(traces[:, demand.loads[0]] @ traces[:, len(at_loads) :]) > SAME_STRETCH
        best = int((at_joints * is_near).argmax())
        lead = at_joints[best] * is_near[best] - at_loads[list(demand.loads)].max()
        if lead > CAUTION * CLEAR and all(load.port != joints[best] for load in case.data.loads):
            edit = partial(_with_unseen_load, joints[best])
            yield Hypothesis("unseen demand", "", edit, np.inf, 0, Proof.REFINEMENT)
            return


def _gains(fitted: Fitted, joints: list[Port]) -> tuple[np.ndarray, np.ndarray]:
    """For each load and then each joint: the log likelihood that a free current there would gain,
    were there no other, and [row, place], its trace in the whitened readings."""
    layout, fit = fitted.case.layout, fitted.fit
    errors, count = fitted.errors.levelled((Kind.UNSEEN_CURRENT,)), len(joints)
    probed = Circuit(layout.grid, [*joints, *layout.circuit.ports], count)
    rows = replace(
        layout.rows, port=layout.rows.port + count, flow_port=layout.rows.flow_port + count
    )
    at_loads = errors.causes.power_gain[:, ::2]
    gain = np.hstack([at_loads, row_gains(probed, fit.z_ohm, rows)[0][:, ::2]])
    traces = errors.whitening @ gain
    traces /= np.linalg.norm(traces, axis=1, keepdims=True) + 1e-300
    gains = np.zeros(gain.shape[1])
    for band, own in fit.problem.scales.bands():
        along = fit.state.coefficients[own] @ errors.whitening[band].T @ traces[band]
        variance = (along**2).mean(axis=0).clip(1)
        gains += len(along) / 2 * (variance - 1 - np.log(variance))
    return gains, traces[-2]


def _with_unseen_load(port: Port, case: Case) -> Case:
    def widened(data: Measurements) -> Measurements:
        load = Channel(f"{UNSEEN}{port[0]}.{port[1][0]}", "", "", port)
        power = np.pad(data.power, ((0, 0), (0, 2)))
        return replace(data, loads=(*data.loads, load), power=power)

    return replace(case.with_data(widened(case.data)), recorded=widened(case.recorded))
