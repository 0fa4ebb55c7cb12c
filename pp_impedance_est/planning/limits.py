"""The voltage limits at the customers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..fitting.routes.shared import MAX_LOW_VOLTAGE_VOLT
from ..meters.bound.measurements import port_nominal_volt
from ..network.areas import Area
from ..network.tables import NEUTRAL, Network, Terminal
from ..problem.options import PER_UNIT_BELOW

# The share of steps in which some customer may be outside the limits. With none allowed, one spike
# in the readings would set the headroom.
ALLOWED_SHARE = 0.01
EN_50160_PU, EN_50160_VOLT = (0.9, 1.1), 230.0  # as that standard gives them
ANSI_LOW_VOLTAGE_PU, ANSI_PRIMARY_PU = (0.95, 1.05), (0.975, 1.05)  # C84.1, range A
ANSI_VOLT = np.array([120, 208, 240, 277, 347, 480, 600])  # the standard nominal voltages
# Voltages within this share are of one level. It takes in 220 V and 240 V for 230 V, but not 277 V.
SAME_LEVEL_SHARE = 0.12
_TERMINAL_VOLT_RATIOS = (
    1,
    2,
    1 / 2,
    np.sqrt(3),
    1 / np.sqrt(3),
)  # legs, or phases, against neutral


class Limits(NamedTuple):
    """The lowest and the highest allowed voltage at a terminal, and where they come from."""

    low_volt: float
    high_volt: float
    source: str  # the standard, or "as given"


def limits_of(
    network: Network, area: Area, terminal: Terminal, given: tuple[float, float] | None
) -> Limits:
    """Return the lowest and highest allowed voltage across a pair of conductors in an area.

    The user's `given` limits always apply if in per unit. Those in volts apply if their middle is
    within 12% of the nominal voltage, as they are or scaled up or down by 2 or sqrt(3). Otherwise
    ANSI C84.1 applies to split-phase and 60 Hz networks, other than European 230/400 V ones, and EN
    50160 to the rest. The result is in volts, and names its origin.
    """
    supply = area.supply
    base_volt = port_nominal_volt(area, terminal)
    if phase_volt := network.bus_nominal_volt[supply.bus]:
        base_volt *= phase_volt / supply.nominal_volt
    if given and given[1] < PER_UNIT_BELOW:
        return Limits(given[0] * base_volt, given[1] * base_volt, "as given")
    for factor in _TERMINAL_VOLT_RATIOS if given else ():
        assert given is not None
        low_volt, high_volt = factor * given[0], factor * given[1]
        if abs(2 * base_volt / (low_volt + high_volt) - 1) < SAME_LEVEL_SHARE:
            return Limits(low_volt, high_volt, "as given")
    european_volt = EN_50160_VOLT * (1 if NEUTRAL in terminal or supply.three_wire else np.sqrt(3))
    is_european = abs(base_volt / european_volt - 1) < SAME_LEVEL_SHARE
    # OpenDSS is at 60 Hz unless told otherwise, so a four-wire 400 V network is European at any.
    is_american = network.frequency_hz == 60 and not (is_european and _is_four_wire(area))
    if is_american or supply.legs:
        if base_volt > MAX_LOW_VOLTAGE_VOLT:
            low_pu, high_pu = ANSI_PRIMARY_PU
            return Limits(low_pu * base_volt, high_pu * base_volt, "ANSI C84.1")
        nominal_volt = float(ANSI_VOLT[np.abs(ANSI_VOLT - base_volt).argmin()])
        # A 230 V base is nearest to ANSI's 240 V, but that is 4% above it.
        nominal_volt = (
            EN_50160_VOLT if is_european and nominal_volt > 1.03 * base_volt else nominal_volt
        )
        if nominal_volt != EN_50160_VOLT:
            low_pu, high_pu = ANSI_LOW_VOLTAGE_PU
            return Limits(low_pu * nominal_volt, high_pu * nominal_volt, "ANSI C84.1")
    nominal_volt = european_volt if is_european else base_volt
    return Limits(EN_50160_PU[0] * nominal_volt, EN_50160_PU[1] * nominal_volt, "EN 50160")


def _is_four_wire(area: Area) -> bool:
    """Return whether the area is supplied with three phases and a neutral."""
    return len(area.supply.phases) == 3 and not area.supply.three_wire


def check_limits(network: Network, areas: list[Area], given: tuple[float, float] | None) -> None:
    """Raise InputError if the `given` limits, in volts, suit no customer's nominal voltage."""
    terminals = (
        (area, terminal)
        for area in areas
        for customer in area.customers
        if customer.kind != "area"
        for terminal in customer.terminals
    )
    found = []
    for area, terminal in terminals if given else ():
        found.append(limits_of(network, area, terminal, given))
        if found[-1].source == "as given":
            return
    if given and found:
        low_volt, high_volt, source = min(found)
        raise InputError(
            f"The voltage limits {given[0]:g} and {given[1]:g} V suit no customer of the model. "
            f"Give volts at the customers, like {low_volt:.4g} and {high_volt:.4g} of {source}, or "
            "per unit."
        )
