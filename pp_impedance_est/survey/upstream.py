"""What an area takes from the one above it."""

from __future__ import annotations

import numpy as np

from ..errors import ConvergenceError
from ..fitting.fitted import state_fit
from ..fitting.steps import windows
from ..meters.bound.binding import Drawn
from ..network.areas import draw_key
from ..network.circuit import power_flow
from ..trust.outcome import Outcome


def drawn_by(outcome: Outcome) -> Drawn:
    """By step and phase, the power at each bus above, and its standard deviation."""
    case, circuit = outcome.case, outcome.case.layout.circuit
    supply, supplies = circuit.grid.supply, outcome.area.supplies
    response, count = circuit.response(outcome.z_ohm), len(case.power)
    source_volt, amps = np.tile(supply.v_volt, (count, 1)), np.zeros((count, 3), complex)
    if outcome.solved and outcome.learnt:
        steps, source_pu = outcome.solved.steps, outcome.solved.solution.source_pu
        if len(source_pu) < len(case.data.seen_steps):
            steps, errors, z_ohm = (
                case.data.seen_steps,
                outcome.learnt.errors,
                outcome.delivery.z_ohm,
            )
            source_pu = np.vstack(
                [state_fit(case, errors, z_ohm, own).source_pu for own in windows(case, steps)]
            )
        source_volt[steps] *= source_pu
    for steps in windows(case, np.arange(count)):
        s_va = np.ascontiguousarray(case.filled_power[steps]).view(complex)
        try:
            drive = power_flow(response, s_va, source_volt[steps], 1e-7 * supply.nominal_volt)[1]
            by_segment = response.i_gain.reshape(-1, circuit.conductors, drive.shape[1])
            amps[steps] = drive @ by_segment[list(circuit.grid.supplies), :3].sum(axis=0).T
        except ConvergenceError:  # the area above still gets the sum of the powers
            share = np.abs(circuit.port_vector[: circuit.loads])
            by_phase_va = s_va @ (share / share.sum(axis=1, keepdims=True))
            amps[steps] = (by_phase_va / np.where(supply.v_volt == 0, 1, supply.v_volt)).conj()
    own_va = (source_volt - amps @ (supply.z_ohm - supply.transformer_z_ohm).T) * amps.conj()
    on_phase = np.abs(circuit.port_vector[: circuit.loads])
    variance = np.abs(np.ascontiguousarray(case.guess_std).view(complex)) ** 2 @ (
        on_phase / on_phase.sum(1)[:, None] ** 2
    )
    if len(supplies) > 1:  # how they share the demand is not known
        own_va = own_va / len(supplies)
        variance = variance + np.abs(own_va) ** 2
    return {
        draw_key(own, draw.bus): (
            draw.idle_va + own_va @ draw.share.T,
            np.sqrt(variance @ np.abs(draw.share.T) ** 2),
        )
        for own in supplies
        for draw in own.draws
    }
