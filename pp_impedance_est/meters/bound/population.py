"""What the metered customers say about one who has no meter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...network.tables import Customer, Network
from ..readings import Readings
from .matching import Matches

MOST_SAMPLED = 200  # customers, whose mean profile is then known to 7% of their scatter
MOST_CHANNELS = 3000  # that the median power factor is taken from
USUAL_TAN_PHI = 0.25


@dataclass(frozen=True, eq=False)
class Profile:
    """By step, the expected power and its standard deviation, per unit of a customer's size."""

    shape: np.ndarray
    std: np.ndarray
    size_per_rated: float
    usual_size_w: float

    def size_w(self, customer: Customer) -> float:
        return self.size_per_rated * abs(customer.rated_va.real) or self.usual_size_w


@dataclass(frozen=True, eq=False)
class Population:
    demand: Profile
    generation: Profile
    tan_phi: float | None  # of the loads that meter Q


def population_of(network: Network, readings: Readings, matches: Matches) -> Population:
    def metered(kind: str) -> list[tuple[Customer, np.ndarray]]:
        customers = [c for c in network.customers if c.kind == kind and c.key in matches]
        found = []
        for customer in customers[:: len(customers) // MOST_SAMPLED + 1]:
            labels = matches[customer.key]
            own = {k: c for k, c in labels.items() if np.isfinite(readings.p_w[:, c]).any()}
            p_w = readings.p_w[:, [own[""]] if "" in own else list(own.values())].sum(axis=1)
            if np.nan_to_num(p_w).any():
                limit_w = np.nanpercentile(np.abs(p_w[p_w != 0]), 99.5)  # spikes go later
                p_w = p_w.clip(-limit_w, limit_w)
                found.append((customer, p_w if kind == "load" else -np.abs(p_w)))
        return found

    loads = [
        k for c in network.customers if c.kind == "load" for k in matches.get(c.key, {}).values()
    ]
    loads = loads[:: len(loads) // MOST_CHANNELS + 1]
    sample = slice(None, None, len(readings.times) // 2000 + 1)
    p_w, q_var = readings.p_w[sample, loads], readings.q_var[sample, loads]
    both = (p_w > 0) & np.isfinite(q_var)
    return Population(
        _profile(metered("load"), readings.times, 0.6, 0.5),
        _profile(metered("generator"), readings.times, -0.25, 0.4),
        float(np.median(q_var[both] / p_w[both])) if both.any() else None,
    )


def _profile(
    metered: list[tuple[Customer, np.ndarray]], times: pd.DatetimeIndex, mean: float, std: float
) -> Profile:
    """`mean` and `std`, per unit of the rated power, stand in where nobody is metered."""
    if not metered:
        return Profile(np.full(len(times), mean), np.full(len(times), std), 1.0, 1000.0)
    p_w = np.array([p_w for _, p_w in metered]).T
    size_w = np.nanmean(np.abs(p_w), axis=0)
    rated_w = np.array([abs(customer.rated_va.real) for customer, _ in metered])
    per_rated = size_w[rated_w > 0].sum() / rated_w.sum() if rated_w.any() else 1.0
    own = p_w / size_w
    own = np.where(np.isnan(own), np.nanmean(own), own)
    shape = _common_part(own, times)
    variance = ((own - shape[:, None]) ** 2).mean(axis=1)
    variance = (_smoothed(variance, 5) + variance.mean()) / 2 + 0.2**2
    return Profile(shape, np.sqrt(variance), float(per_rated), float(np.median(size_w)))


def _smoothed(values: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(np.pad(values, width // 2, "edge"), np.ones(width) / width, "valid")


def _common_part(own: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    """The best linear guess of one more customer, learnt by leaving each out in turn.

    The plain mean would carry the metered customers' own swings over to the unmetered ones, and
    so make the lines that they share look too short.
    """
    level, count = own.mean(), own.shape[1]
    if count < 3:
        return level + (own.mean(axis=1) - level) / 2
    half_hour = np.asarray(times.hour * 2 + times.minute // 30)

    def features(values: np.ndarray) -> np.ndarray:
        daily = np.bincount(half_hour, values)[half_hour] / np.bincount(half_hour)[half_hour]
        return np.array([values, _smoothed(values, 9), _smoothed(daily, 3)]) - level

    everyone = features(own.mean(axis=1))
    normal, right = np.zeros((3, 3)), np.zeros(3)
    for values in own.T:
        others = (count * everyone - features(values)) / (count - 1)
        normal += others @ others.T
        right += others @ (values - level)
    return level + np.linalg.lstsq(normal, right, rcond=1e-3)[0] @ everyone
