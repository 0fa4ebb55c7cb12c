"""The powers and voltages that two parts of a circuit exchange where they meet."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...network.tables import Terminal


@dataclass(frozen=True, eq=False)
class Boundary:
    """The power and voltage at the bus, transformer or regulator between two parts of a circuit.

    Passed upward, `volts` is what the meters below imply. Passed downward, it is what all other
    meters imply. Either way it is on the lower side's scale, and behind the transformer's recorded
    impedance.
    """

    s_va: np.ndarray  # [step, phase above]: what the part below draws
    std_va: np.ndarray  # the standard deviation of that P, plus j times that of Q
    # By capacitor below whose states are unknown: its Q when on, by phase. `s_va` has half of it.
    switched_var: Mapping[str, np.ndarray] = field(default_factory=dict)
    terminals: tuple[Terminal, ...] = ()  # below, one for each voltage
    followed: tuple[Terminal, ...] = ()  # above: the terminal that each of those follows
    volts: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # [step, terminal]
    ratio: np.ndarray = field(default_factory=lambda: np.zeros(0))  # volts above per volt below
    # [R or X, step, terminal]: the drops in the transformer as recorded.
    drop_volt: np.ndarray = field(default_factory=lambda: np.zeros((2, 0, 0)))
    # The part of those that is not linear in the powers, and so stays if they are corrected.
    rest_volt: np.ndarray = field(default_factory=lambda: np.zeros((2, 0, 0)))
    # Seen from above: the standard deviation of the impedance from its meters to the boundary,
    # at the angle of that impedance.
    std_ohm: complex = 0j
    # Downward, by terminal: the mean voltage that the meters below imply over the others'.
    level_pu: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # By phase, of unit size. Upward: how the demand below turns the phases against each other,
    # at high load. Downward: how all other demand does.
    turn: np.ndarray = field(default_factory=lambda: np.ones(3, complex))


Boundaries = Mapping[str, Boundary]  # by the key of the customer that stands for the part below
