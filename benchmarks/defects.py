"""Streets whose connections differ from their record, or change during the period.

Each builder takes a radial street and a random generator. Every street gets a ring with two link
boxes, so that there is always a switch to toggle wrongly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .streets import BUSBAR, MAINS, Cable, House, Street

MAIN_BOX, TIE_BOX = "main_box", "tie_box"
HIDDEN = "hidden"
Simulate = Callable[[Street], pd.DataFrame]


@dataclass(frozen=True)
class Defect:
    """The streets, and what a right report says of them."""

    recorded: Street  # with true lengths and types
    true: Street  # at the end of the period
    earlier: Street | None = None  # before a change
    changed_at: float = 0.0  # as a share of the period
    service: str = ""
    bus: str = ""  # where the service belongs, or the hidden load is
    switches: tuple[str, ...] = ()  # in the wrong state at the end
    joint_cable: str = ""
    conductor: str = ""  # of the joint or the hidden load

    def readings(self, simulate: Simulate) -> tuple[pd.DataFrame, pd.Timestamp | None]:
        """With the time of the change. `simulate` must use the same seed at each call."""
        readings = simulate(self.true)
        readings = readings[readings["meter"] != HIDDEN]
        if self.earlier is None:
            return readings, None
        times = readings["time"].unique()
        time, earlier = times[int(self.changed_at * len(times))], simulate(self.earlier)
        parts = earlier[earlier["time"] < time], readings[readings["time"] >= time]
        return pd.concat(parts, ignore_index=True), time


def sound(street: Street, rng: np.random.Generator) -> Defect:
    usual = _ring(street, rng)(TIE_BOX)
    return Defect(usual, usual)


def moved_service(street: Street, rng: np.random.Generator) -> Defect:
    """The record has one service on a joint about 60 to 150 m of cable from the true one."""
    usual = _ring(street, rng)(TIE_BOX)
    # Alone on a dead end, a service cannot be told from a longer one on the joint before.
    shared = {main.end for main in street.mains if street.houses_fed[main.name] > 1}
    service = _pick([cable for cable in street.services if cable.start in shared], rng)
    metres = rng.uniform(60, 150)
    wrong = min(
        (main.end for main in _three_phase_mains(street) if main.end != service.start),
        key=lambda joint: abs(street.metres_between(joint, service.start) - metres),
    )
    recorded = usual.with_cable(service.name, start=wrong)
    return Defect(recorded, usual, service=service.name, bus=service.start)


def wrong_open_point(street: Street, rng: np.random.Generator) -> Defect:
    opened = _ring(street, rng)
    return Defect(opened(TIE_BOX), opened(MAIN_BOX), switches=(MAIN_BOX, TIE_BOX))


def closed_ring(street: Street, rng: np.random.Generator) -> Defect:
    opened = _ring(street, rng)
    return Defect(opened(TIE_BOX), opened(None), switches=(TIE_BOX,))


def switching(street: Street, rng: np.random.Generator) -> Defect:
    """The open point moves during the period."""
    moved = wrong_open_point(street, rng)
    return replace(moved, earlier=moved.recorded, changed_at=rng.uniform(0.3, 0.7))


def failing_joint(street: Street, rng: np.random.Generator, ohm: float, neutral: bool) -> Defect:
    """A resistance appears at the start of a main, on the neutral or on a phase in use."""
    usual, main = _ring(street, rng)(TIE_BOX), _pick_main(street, rng)
    beyond = [house for house in street.houses if main in street.path(house.bus)]
    phase = _pick(beyond, rng).phases[0]
    # The neutral carries the sum of the phases' currents, so it adds to all nine entries.
    r_ohm = ohm * (np.ones((3, 3)) if neutral else np.diag(np.arange(1, 4) == phase))
    rows = " | ".join(" ".join(map(str, row)) for row in r_ohm + 1e-6 * np.eye(3))
    start = next(cable.start for cable in usual.cables if cable.name == main.name)
    failed = usual.with_cable(main.name, start="failed").with_commands(
        f"New Line.failed bus1={start} bus2=failed length=1 rmatrix=[{rows}]"
        " xmatrix=[1e-6 | 0 1e-6 | 0 0 1e-6] cmatrix=[0 | 0 0 | 0 0 0]"
    )
    conductor = "neutral" if neutral else "abc"[phase - 1]
    return Defect(
        usual, failed, usual, rng.uniform(0.3, 0.7), joint_cable=main.name, conductor=conductor
    )


def hidden_load(street: Street, rng: np.random.Generator, kw: float = 15.0) -> Defect:
    """A single-phase load like five houses, in neither record nor readings."""
    usual, bus, phase = _ring(street, rng)(TIE_BOX), _pick_main(street, rng).end, rng.integers(3)
    true = replace(usual, houses=(*usual.houses, House(HIDDEN, bus, (int(phase) + 1,), kw)))
    return Defect(usual, true, bus=bus, conductor="abc"[phase])


def _ring(street: Street, rng: np.random.Generator) -> Callable[[str | None], Street]:
    """The street with a box in a main and a tie from beyond it, as a function of the open box."""
    main = _pick_main(street, rng)
    joints = [BUSBAR, *(main.end for main in _three_phase_mains(street))]
    # The tie joins the far ends: beside the boxed main, it would pass for a wrong length.
    joints.sort(key=lambda joint: street.metres_between(joint, main.start))
    beyond = [joint for joint in joints if main in street.path(joint)]
    other = [joint for joint in joints if joint not in beyond]
    boxed = street.with_cable(main.name, start="box")
    boxed = replace(boxed, cables=(*boxed.cables, Cable("tie", beyond[-1], "tie", MAINS[4], 40.0)))
    boxed = boxed.with_commands(
        f"New Line.{MAIN_BOX} bus1={main.start} bus2=box switch=y",
        f"New Line.{TIE_BOX} bus1={other[-1]} bus2=tie switch=y",
    )
    return lambda box: boxed.with_commands(f"Open Line.{box} 1") if box else boxed


def _three_phase_mains(street: Street) -> list[Cable]:
    return [main for main in street.mains if len(main.phases) == 3]


def _pick_main(street: Street, rng: np.random.Generator) -> Cable:
    """One that feeds about a tenth to a half of the houses, and three if any does."""
    wanted = max(rng.uniform(0.1, 0.5) * len(street.houses), 3)
    return min(_three_phase_mains(street), key=lambda m: abs(street.houses_fed[m.name] - wanted))


def _pick(choices: list, rng: np.random.Generator):
    return choices[rng.integers(len(choices))]
