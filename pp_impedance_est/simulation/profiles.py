"""Made-up demand and generation at five-minute steps."""

from __future__ import annotations

import numpy as np

from ..network.tables import Customer

STEPS_PER_DAY = 288  # Of five minutes each.
# The rating that stands for one home; a larger load is several, and varies less.
HOUSEHOLD_W = 2500.0
MIN_LOAD_W = 1000.0  # models often rate a house at one idle moment, or at nothing


def terminal_rating_w(customer: Customer) -> float:
    """Return the magnitude of a customer's rated active power, divided by its number of phases.

    A load's whole rating is first raised to at least 1 kW.
    """
    min_w = MIN_LOAD_W if customer.kind == "load" else 0.0
    return max(abs(customer.rated_va.real), min_w) / len(customer.terminals)


def rated_tan_phi(customer: Customer) -> float:
    """Return a customer's rated Q over P, limited to ±2, or 0 if it has no rated P."""
    rated_va = customer.rated_va
    return float(np.clip(rated_va.imag / rated_va.real, -2, 2)) if rated_va.real else 0.0


def _hours(steps: int) -> np.ndarray:
    """Return the hour of the day of each five-minute step, starting at midnight."""
    return np.arange(steps) % STEPS_PER_DAY * 24 / STEPS_PER_DAY


def ar1_series(shape: tuple[int, ...], correlation: float, rng: np.random.Generator) -> np.ndarray:
    """Return Gaussian AR(1) series of unit variance along axis 0, with this lag-one correlation."""
    values = rng.standard_normal(shape)
    for step in range(1, len(values)):
        values[step] = correlation * values[step - 1] + np.sqrt(1 - correlation**2) * values[step]
    return values


def demand(steps: int, rated_w: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return simulated demand [five-minute step, load] as a share of each load's rating.

    It is a base load, and appliances that switch on most in the morning and the evening. The mean
    is about 0.6. A large customer is many households, and varies less.
    """
    count = len(rated_w)
    hours = _hours(steps)[:, None] + rng.normal(0, 0.7, count)
    busy = np.full(hours.shape, 0.35) + sum(
        size * np.exp(-(((hours - peak) / width) ** 2) / 2)
        for peak, width, size in ((7.5, 1.0, 0.8), (12.5, 2.5, 0.5), (18.5, 2.0, 1.5))
    )
    # Three kinds of appliance: share of the rating, minutes that one runs, and how often it is on.
    appliances = np.zeros((steps, count))
    for size, minutes, share in ((1.0, 15, 0.2), (0.5, 60, 0.3), (2.0, 90, 0.1)):
        on, level = rng.random(count) < share / 2, size * rng.uniform(0.6, 1.4, count)
        for step in range(steps):
            chance = rng.random(count)
            on = np.where(on, chance > 5 / minutes, chance < share * busy[step] * 5 / minutes)
            appliances[step] += on * level
    household = 0.2 * busy * np.exp(0.3 * ar1_series((steps, count), 0.95, rng)) + appliances
    swing = np.maximum(rated_w / HOUSEHOLD_W, 1) ** -0.3
    # The mean of `busy` is about 0.85, so the smooth part averages 0.6 too.
    return swing * household + (1 - swing) * 0.6 * busy / 0.85


def sunshine(steps: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return simulated solar output [five-minute step, generator] as a share of the rating.

    It follows the sun from 6:00 to 19:00, under random clouds that are mostly shared.
    """
    clear = np.maximum(np.sin((_hours(steps) - 6) / 13 * np.pi), 0)[:, None]
    clouds = ar1_series((steps, 1), 0.97, rng) + 0.4 * ar1_series((steps, count), 0.8, rng)
    return 0.9 * clear / (1 + np.exp(-1 - clouds))


def battery_cycle(steps: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return simulated battery power [five-minute step, battery] as a fraction of the rating.

    It is a daily cosine plus correlated noise, within ±1. It tends to be positive, charging, from
    4:00 to 16:00, and negative otherwise.
    """
    daily = 0.4 * np.cos((_hours(steps) - 10) / 24 * 2 * np.pi)[:, None]
    return np.clip(daily + 0.3 * ar1_series((steps, count), 0.9, rng), -1, 1)


def powers_va(customers: list[Customer], steps: int, rng: np.random.Generator) -> np.ndarray:
    """Return simulated complex powers [five-minute step, terminal]; generation is negative.

    Loads follow random household demand, generators the sun, and batteries a daily cycle, each
    scaled to its rating. `customers` lists a customer once for each of its terminals.
    """
    kinds = np.array([customer.kind for customer in customers])
    rated_w = np.array([terminal_rating_w(customer) for customer in customers])
    p_w = rated_w * np.select(
        [kinds == "load", kinds == "generator"],
        [demand(steps, rated_w, rng), -sunshine(steps, len(kinds), rng)],
        battery_cycle(steps, len(kinds), rng),
    )
    tan_phi = np.array([rated_tan_phi(customer) for customer in customers])
    # A load's power factor varies, or the readings could not tell R from X.
    swing = 0.12 * ar1_series(p_w.shape, 0.97, rng) * (kinds == "load")
    return p_w * (1 + 1j * (tan_phi + swing))
