"""A change in the network during the period."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..network.tables import NEUTRAL, Line

CONDUCTORS = ("a", "b", "c", "neutral")


@dataclass(frozen=True, eq=False)
class Event:
    """A joint that gained or lost resistance, or a switching.

    Fits see the network without the joint's extra resistance, because `effect_volt` is taken out
    of the readings. The delivered model has it, if it is there at the end of the period.
    """

    kind: str  # "joint" or "switching"
    step: int  # the first one after the change; 0 for one since the previous period
    lines: tuple[Line, ...]  # the stretch that it must lie in, the likeliest line first
    conductor: int | None = None
    size_ohm: float = np.nan
    std_ohm: float = np.nan
    effect_volt: np.ndarray | float = 0.0  # [step, voltmeter]
    history: tuple[tuple[int, float, float], ...] = ()  # step, size and deviation in ohms

    @property
    def remaining_ohm(self) -> np.ndarray:
        """Return the 3x3 resistance that a failed cable joint adds to its line by the period's end.

        A switching or a repaired joint adds zeros.
        """
        if self.conductor is None or self.size_ohm <= 0:
            return np.zeros((3, 3))
        return self.size_ohm * joint_pattern(self.conductor, self.lines[0].phases)


def joint_pattern(conductor: int, phases: tuple[int, ...]) -> np.ndarray:
    """Return the 3x3 phase-to-neutral matrix of one ohm in series with one conductor.

    That is a diagonal entry for a phase, and every entry of the line's `phases` for the neutral.
    """
    carried = np.isin(range(3), phases if conductor == NEUTRAL else conductor) * 1.0
    return np.outer(carried, carried)
