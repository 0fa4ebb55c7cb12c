"""What an area takes from the one above it."""

from __future__ import annotations

import numpy as np

from ..fitting.sampling import windows
from ..meters.bound.binding import Drawn
from ..network.areas import draw_key
from ..network.circuit import power_flow
from ..trust.outcome import Outcome
from ..trust.validation import state_fit


def drawn_by(outcome: Outcome) -> Drawn:
    """By step and phase, the power at each bus above, and its standard deviation."""
    study, circuit = outcome.study, outcome.study.layout.circuit
    supply, supplies = circuit.grid.supply, outcome.area.supplies
    response, count = circuit.response(outcome.z_ohm), len(study.power)
    source_volt, amps = np.tile(supply.v_volt, (count, 1)), np.zeros((count, 3), complex)
    for steps in windows(np.arange(count)):
        if outcome.solution is not None:
            source_volt[steps] *= state_fit(study, outcome.z_ohm, steps).source_pu
        s_va = study.power[steps].view(complex)
        drive = power_flow(response, s_va, source_volt[steps], 1e-9 * supply.nominal_volt)[1]
        amps[steps] = drive @ response.i_gain[:3].T
    own_va = (source_volt - amps @ (supply.z_ohm - supply.transformer_z_ohm).T) * amps.conj()
    on_phase = np.abs(circuit.port_vector[: circuit.loads])
    variance = np.abs(study.pseudo_std.view(complex)) ** 2 @ (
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
