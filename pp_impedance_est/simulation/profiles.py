"""Made-up demand and generation at five-minute steps."""

from __future__ import annotations

import numpy as np

from ..network.tables import Customer

STEPS_PER_DAY = 288
HOUSEHOLD_W = 2500.0
SMALLEST_LOAD_W = 1000.0  # models often rate a house at one idle moment, or at nothing


def terminal_rating_w(customer: Customer) -> float:
    least_w = SMALLEST_LOAD_W if customer.kind == "load" else 0.0
    return max(abs(customer.rated_va.real), least_w) / len(customer.terminals)


def rated_tan_phi(customer: Customer) -> float:
    rated_va = customer.rated_va
    return float(np.clip(rated_va.imag / rated_va.real, -2, 2)) if rated_va.real else 0.0


def _hours(steps: int) -> np.ndarray:
    return np.arange(steps) % STEPS_PER_DAY * 24 / STEPS_PER_DAY


def wander(shape: tuple[int, ...], memory: float, rng: np.random.Generator) -> np.ndarray:
    """An AR(1) series of unit variance in each column."""
    values = rng.standard_normal(shape)
    for step in range(1, len(values)):
        values[step] = memory * values[step - 1] + np.sqrt(1 - memory**2) * values[step]
    return values


def demand(steps: int, rated_w: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A base load, and appliances that switch on most in the morning and the evening.

    The mean is about 0.6 of the rating. A large customer is many households, and swings less.
    """
    count = len(rated_w)
    hours = _hours(steps)[:, None] + rng.normal(0, 0.7, count)
    busy = np.full(hours.shape, 0.35) + sum(
        size * np.exp(-(((hours - peak) / width) ** 2) / 2)
        for peak, width, size in ((7.5, 1.0, 0.8), (12.5, 2.5, 0.5), (18.5, 2.0, 1.5))
    )
    appliances = np.zeros((steps, count))
    for size, minutes, share in ((1.0, 15, 0.2), (0.5, 60, 0.3), (2.0, 90, 0.1)):
        on, level = rng.random(count) < share / 2, size * rng.uniform(0.6, 1.4, count)
        for step in range(steps):
            chance = rng.random(count)
            on = np.where(on, chance > 5 / minutes, chance < share * busy[step] * 5 / minutes)
            appliances[step] += on * level
    own = 0.2 * busy * np.exp(0.3 * wander((steps, count), 0.95, rng)) + appliances
    swing = np.maximum(rated_w / HOUSEHOLD_W, 1) ** -0.3
    return swing * own + (1 - swing) * 0.6 * busy / 0.85


def sunshine(steps: int, count: int, rng: np.random.Generator) -> np.ndarray:
    clear = np.maximum(np.sin((_hours(steps) - 6) / 13 * np.pi), 0)[:, None]
    clouds = wander((steps, 1), 0.97, rng) + 0.4 * wander((steps, count), 0.8, rng)
    return 0.9 * clear / (1 + np.exp(-1 - clouds))


def cycling(steps: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """A battery that charges by day and gives back in the evening."""
    daily = 0.4 * np.cos((_hours(steps) - 10) / 24 * 2 * np.pi)[:, None]
    return np.clip(daily + 0.3 * wander((steps, count), 0.9, rng), -1, 1)


def powers_va(customers: list[Customer], steps: int, rng: np.random.Generator) -> np.ndarray:
    """Complex powers [step, terminal], with a customer listed once for each of its terminals."""
    kinds = np.array([customer.kind for customer in customers])
    rated_w = np.array([terminal_rating_w(customer) for customer in customers])
    p_w = rated_w * np.select(
        [kinds == "load", kinds == "generator"],
        [demand(steps, rated_w, rng), -sunshine(steps, len(kinds), rng)],
        cycling(steps, len(kinds), rng),
    )
    tan_phi = np.array([rated_tan_phi(customer) for customer in customers])
    swing = 0.12 * wander(p_w.shape, 0.97, rng) * (kinds == "load")
    return p_w * (1 + 1j * (tan_phi + swing))
