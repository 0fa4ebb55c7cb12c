"""Made-up demand by the minute, as the sum of a household's appliances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..network.tables import Customer
from . import profiles

MINUTES_PER_DAY = 1440
MAX_HOUSEHOLDS = 30  # the sum of more looks no different, and takes longer


class Appliance(NamedTuple):
    """A kind of household appliance: how common it is, when and how long it runs, and its power."""

    ownership: float  # the share of households that have one
    starts_per_day: float
    minutes: float
    p_w: float
    tan_phi: float  # negative is leading
    busy_hours: tuple[float, ...]  # when it starts most; empty for any time


# Made-up but plausible values, which give a household its short, high peaks.
APPLIANCES = {
    "fridge": Appliance(1.0, 30, 18, 100, 0.7, ()),
    "lights and screens": Appliance(1.0, 6, 110, 160, -0.3, (7, 19, 21)),
    "kettle": Appliance(0.9, 5, 3, 2200, 0.0, (7, 11, 16, 20)),
    "microwave": Appliance(0.8, 2, 4, 1200, 0.25, (7, 12.5, 18.5)),
    "hob and oven": Appliance(0.75, 7, 9, 2000, 0.0, (12.5, 18, 18.5)),
    "washing": Appliance(0.95, 2.5, 20, 1900, 0.1, (9, 14, 20)),
    "motor": Appliance(0.9, 2.5, 25, 600, 0.75, (10, 15, 19)),
    "shower": Appliance(0.3, 1.5, 7, 7000, 0.0, (7, 7.5, 21.5)),
    "water heater": Appliance(0.25, 2, 60, 2800, 0.0, (2, 8, 22)),
    "heat pump": Appliance(0.25, 14, 40, 1700, 0.35, (1, 6, 9, 14, 18, 21)),
    "vehicle": Appliance(0.2, 0.5, 170, 6000, -0.05, (1, 18, 22)),
}


def powers_va(customers: list[Customer], minutes: int, rng: np.random.Generator) -> np.ndarray:
    """Return simulated complex powers [minute, terminal] for loads, generators and batteries.

    Loads are sums of household appliances, and generators are solar and negative. `customers` lists
    a customer once for each of its terminals. Each load terminal has a separate random stream, so a
    load added last leaves the rest alone.
    """
    weather, *streams = rng.spawn(1 + len(customers))
    others = list(dict.fromkeys(c for c in customers if c.kind != "load"))
    steps = minutes // 5 + 2
    shapes = {
        "generator": -profiles.sunshine(steps, len(others), weather),
        "storage": profiles.battery_cycle(steps, len(others), weather),
    }
    s_va = np.empty((len(customers), minutes), np.complex64)
    for terminal_va, customer, stream in zip(s_va, customers, streams, strict=True):
        rated_w, tan_phi = profiles.terminal_rating_w(customer), profiles.rated_tan_phi(customer)
        if customer.kind == "load":
            terminal_va[:] = load_va(rated_w, tan_phi, minutes, stream)
        else:
            shape = shapes[customer.kind][:, others.index(customer)]
            terminal_va[:] = np.interp(np.arange(minutes) / 5, np.arange(steps), shape)
            terminal_va *= rated_w * (1 + 1j * tan_phi)
    return s_va.T


def load_va(rated_w: float, tan_phi: float, minutes: int, rng: np.random.Generator) -> np.ndarray:
    """Return one terminal's simulated complex demand [minute], as a sum of household appliances.

    It averages about a quarter of `rated_w`. A large load is several households scaled up, and
    tends to its rated power factor.
    """
    size = rated_w / profiles.HOUSEHOLD_W
    # Fewer households than the rating holds, so that a large load still varies.
    households = int(np.clip(round(size**0.6), 1, MAX_HOUSEHOLDS))
    days = minutes // MINUTES_PER_DAY + 2  # from the day before, for what runs past midnight
    steps_va = np.zeros(minutes + 1, complex)
    for _ in range(households):
        # Standby electronics lead, through their filter capacitors.
        steps_va[0] += rng.uniform(40, 160) - 1j * rng.uniform(-15, 85)
        late_hours = rng.normal(0, 0.8)
        for appliance in APPLIANCES.values():
            if rng.random() < appliance.ownership:
                on, off, s_va = _draw_runs(appliance, days, late_hours, rng)
                np.add.at(steps_va, on.clip(0, minutes), s_va)
                np.add.at(steps_va, off.clip(0, minutes), -s_va)
    s_va = steps_va[:-1].cumsum() * size / households
    return s_va.real + 1j * (s_va.imag / households + s_va.real * tan_phi * (1 - 1 / households))


def _draw_runs(
    appliance: Appliance, days: int, late_hours: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, complex]:
    """Return random minutes at which an appliance goes on, those at which it goes off, and its VA.

    `late_hours` shifts the household's busy hours. Runs never overlap, and start from the day
    before minute 0.
    """
    count = rng.poisson(appliance.starts_per_day * days * rng.uniform(0.6, 1.4))
    if appliance.busy_hours:
        hours = rng.choice(appliance.busy_hours, count) + rng.normal(late_hours, 1.2, count)
    else:
        hours = rng.uniform(0, 24, count)
    on = np.sort(rng.integers(-1, days - 1, count) * MINUTES_PER_DAY + (60 * hours).astype(int))
    off = on + np.ceil(appliance.minutes * rng.gamma(4, 1 / 4, count)).astype(int)
    off[:-1] = np.minimum(off[:-1], on[1:])
    return on, off, appliance.p_w * rng.uniform(0.75, 1.25) * (1 + 1j * appliance.tan_phi)
