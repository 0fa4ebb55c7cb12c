"""Recovers a regulator's unlogged ratio, which is always a whole number of tap steps.

The ratio of the voltages that the two sides imply is that of the regulator, plus an error that is
linear in the power through it. Under the right slope, the ratios lie on a lattice, which shows in
the coherence |mean of exp(2 pi j ratio / step)|. An interval in which the tap moves lies off it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...meters.bound.boundary import Boundary
from ...network.tables import NEUTRAL

STEP_PU = 0.00625  # IEEE C57.15: 32 steps within 10% either way
SLOPES = np.linspace(-1, 1, 201)  # impedance errors to try, within one standard deviation
# Time steps in the search; enough to show a lattice, and it bounds the memory.
MAX_STEPS = 1000
# Of the steps times the squared coherence. By chance each phase gives 1, and the best of all slopes
# about 10 more.
MIN_COHERENCE = 25.0
LATTICE_TOLERANCE = 0.3  # of a tap step; further off, the tap probably moved within the interval


def through_regulator(upward: Boundary, downward: Boundary) -> Boundary | None:
    """Infer a voltage regulator's tap at each time step, and return the voltage at its output.

    `upward` holds that voltage as estimated from downstream meters, and `downward` the input
    voltage from upstream meters. The result is `downward` times their ratio rounded to whole taps,
    and NaN where the ratio lies between two taps. Returns None if the ratios show no tap steps.
    """
    below_volt = upward.volts[:, [upward.terminals.index(t) for t in downward.terminals]]
    # Between equal voltage levels, the recorded ratio is the tap at which the model has settled.
    recorded_pu = np.where(abs(np.log(downward.ratio)) < 0.2, 1 / downward.ratio, 1)
    mean_turns = recorded_pu * downward.level_pu
    ratio = below_volt / downward.volts * mean_turns / STEP_PU
    phases = [[phase for phase in terminal if phase != NEUTRAL] for terminal in downward.followed]
    s_va = np.array([upward.s_va[:, on].mean(axis=1) for on in phases]).T
    # In steps, for an error of one standard deviation in the impedance. With R and X apart, a
    # capacitor's switching could pass for a step.
    drop = ((s_va - s_va.mean(axis=0)) * upward.std_ohm.conjugate()).real / STEP_PU
    drop /= np.nanmean(below_volt * downward.ratio, axis=0) ** 2
    sample = slice(None, None, len(ratio) // MAX_STEPS + 1)
    phasors = np.exp(2j * np.pi * (ratio[sample] - SLOPES[:, None, None] * drop[sample]))
    counts = np.isfinite(ratio[sample]).sum(axis=0).clip(1)
    coherence = (np.abs(np.nansum(phasors, axis=1)) ** 2 / counts).sum(axis=1)
    if coherence.max() < MIN_COHERENCE:
        return None
    left = ratio - SLOPES[coherence.argmax()] * drop
    lattice = np.angle(np.nansum(np.exp(2j * np.pi * left), axis=0)) / (2 * np.pi)
    positions = (left - lattice).round() + lattice
    positions[~(np.abs(left - positions) < LATTICE_TOLERANCE)] = np.nan
    return replace(downward, volts=downward.volts * positions * STEP_PU / mean_turns)
