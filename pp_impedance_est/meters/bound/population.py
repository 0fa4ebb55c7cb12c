"""Learns from the metered customers what to expect of one who has no meter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...network.tables import Customer, Network
from ..readings import Readings
from .matching import Matches

MAX_SAMPLED_CUSTOMERS = 200  # the mean profile is then known to 7% of the customers' scatter
MAX_SAMPLED_CHANNELS = 1000  # ample for one median power factor, and it bounds the memory
USUAL_TAN_PHI = 0.25  # Q / P at a power factor of 0.97, typical of homes


@dataclass(frozen=True, eq=False)
class Profile:
    """A typical customer's power and its standard deviation by step, per unit of mean power."""

    shape: np.ndarray
    std: np.ndarray
    size_per_rated: float
    usual_size_w: float

    def size_w(self, customer: Customer) -> float:
        """Return the mean absolute power, in W, to expect of a customer that has no meter.

        It is its rated P times the metered customers' ratio of mean to rated power. Without a
        rating, it is the median of their mean powers.
        """
        return self.size_per_rated * abs(customer.rated_va.real) or self.usual_size_w


@dataclass(frozen=True, eq=False)
class Population:
    """The typical demand, generation and Q / P of a network's metered customers."""

    demand: Profile
    generation: Profile
    tan_phi: float | None  # of the loads that meter Q


def population_of(network: Network, readings: Readings, matches: Matches) -> Population:
    """Return the typical profiles of load and generation, and the median Q / P, from the meters."""

    def metered_powers(kind: str) -> list[tuple[Customer, np.ndarray]]:
        """Return (customer, active power by step in W) for a sample of metered customers of `kind`.

        Spikes are clipped, and a generator's power is made negative.
        """
        customers = [c for c in network.customers if c.kind == kind and c.key in matches]
        found = []
        for customer in customers[:: len(customers) // MAX_SAMPLED_CUSTOMERS + 1]:
            labels = matches[customer.key]
            with_power = {k: c for k, c in labels.items() if np.isfinite(readings.p_w[:, c]).any()}
            p_w = readings.p_w[
                :, [with_power[""]] if "" in with_power else list(with_power.values())
            ].sum(axis=1)
            if np.nan_to_num(p_w).any():
                limit_w = np.nanpercentile(
                    np.abs(p_w[p_w != 0]), 99.5
                )  # spikes are not yet screened
                p_w = p_w.clip(-limit_w, limit_w)
                found.append((customer, p_w if kind == "load" else -np.abs(p_w)))
        return found

    loads = [
        k for c in network.customers if c.kind == "load" for k in matches.get(c.key, {}).values()
    ]
    loads = loads[:: len(loads) // MAX_SAMPLED_CHANNELS + 1]
    sample = slice(None, None, len(readings.times) // 2000 + 1)
    p_w, q_var = readings.p_w[sample, loads], readings.q_var[sample, loads]
    both = (p_w > 0) & np.isfinite(q_var)
    # With nobody metered, the standard deviations are wide enough to span zero to the rating.
    return Population(
        _learn_profile(metered_powers("load"), readings.times, 0.6, 0.5),
        _learn_profile(metered_powers("generator"), readings.times, -0.25, 0.4),
        float(np.median(q_var[both] / p_w[both])) if both.any() else None,
    )


def _learn_profile(
    metered_powers: list[tuple[Customer, np.ndarray]],
    times: pd.DatetimeIndex,
    mean: float,
    std: float,
) -> Profile:
    """Return the typical power profile of these customers, with its standard deviation by step.

    They are given with their power by step in W, and the profile is per unit of a customer's mean
    absolute power. If there are none, the constants `mean` and `std`, per unit of rated power,
    stand in.
    """
    if not metered_powers:
        return Profile(np.full(len(times), mean), np.full(len(times), std), 1.0, 1000.0)
    p_w = np.array([p_w for _, p_w in metered_powers]).T
    size_w = np.nanmean(np.abs(p_w), axis=0)
    rated_w = np.array([abs(customer.rated_va.real) for customer, _ in metered_powers])
    per_rated = size_w[rated_w > 0].sum() / rated_w.sum() if rated_w.any() else 1.0
    power_pu = p_w / size_w
    power_pu = np.where(np.isnan(power_pu), np.nanmean(power_pu), power_pu)
    shape = _predict_common_profile(power_pu, times)
    variance = ((power_pu - shape[:, None]) ** 2).mean(axis=1)
    # Few customers give a noisy variance, so it is shrunk to its mean and given a floor.
    variance = (_moving_average(variance, 5) + variance.mean()) / 2 + 0.2**2
    return Profile(shape, np.sqrt(variance), float(per_rated), float(np.median(size_w)))


def _moving_average(values: np.ndarray, width: int) -> np.ndarray:
    """Return the centred moving average over `width` values, with the ends repeated as padding."""
    return np.convolve(np.pad(values, width // 2, "edge"), np.ones(width) / width, "valid")


def _predict_common_profile(power_pu: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    """Predict an unmetered customer's power by step from the metered `power_pu` [step, customer].

    The prediction is linear in their mean, its moving average and its daily pattern. The weights
    are fitted by least squares, leaving each customer out in turn. The plain mean would carry
    individual swings over to the unmetered customers, and so bias the shared lines' impedances low.
    With under three customers, the mean is shrunk halfway to its average over time.
    """
    level, count = power_pu.mean(), power_pu.shape[1]
    if count < 3:  # too few to learn weights from, so shrink halfway to the mean
        return level + (power_pu.mean(axis=1) - level) / 2
    half_hour = np.asarray(times.hour * 2 + times.minute // 30)

    def features(values: np.ndarray) -> np.ndarray:
        """Return three predictors [3, step], less the overall mean.

        They are the values, their moving average, and their smoothed mean by half hour of the day.
        """
        daily = np.bincount(half_hour, values)[half_hour] / np.bincount(half_hour)[half_hour]
        return np.array([values, _moving_average(values, 9), _moving_average(daily, 3)]) - level

    everyone = features(power_pu.mean(axis=1))
    normal, right = np.zeros((3, 3)), np.zeros(3)
    for values in power_pu.T:
        others = (count * everyone - features(values)) / (count - 1)
        normal += others @ others.T
        right += others @ (values - level)
    return level + np.linalg.lstsq(normal, right, rcond=1e-3)[0] @ everyone
