"""Fills the powers that no meter gave with pseudo-measurements and their standard deviations."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...network.tables import Customer
from .measurements import Measurements
from .population import USUAL_TAN_PHI

# fewer cannot fit a customer's level and Q / P, so typical ones are used
MIN_READINGS = 8
TAN_PHI_STD = 0.25  # as large as the usual Q / P itself, since homes differ widely in it


def fill_powers(data: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """Return the powers with gaps filled by pseudo-measurements, and their standard deviations.

    Both are [step, 2 load], with P in W and Q in var alternating. A missing P is interpolated or
    follows the typical profile, and a missing Q is P times a ratio Q / P. The standard deviation is
    that of a guessed or inferred power alone, so 0 for one that was read directly.
    """
    gaps = np.flatnonzero(np.isnan(data.power).any(axis=0).reshape(-1, 2).any(axis=1))
    if not (
        len(gaps) or data.tan_phi_shift or data.filled_q or data.power_std_va or data.switched_var
    ):
        return data.power, _zeros(data.power.shape)
    value, std = data.power.copy() if len(gaps) else data.power, np.zeros(data.power.shape)
    customers = {customer.key: customer for customer in data.area.customers}
    for load in gaps.tolist():
        customer = customers[data.loads[load].key]
        p_w, q_var = value[:, 2 * load], value[:, 2 * load + 1]
        p_std, q_std = std[:, 2 * load], std[:, 2 * load + 1]
        no_p, no_q = np.isnan(p_w), np.isnan(q_var)
        if no_p.any():
            enough = (~no_p).sum() >= MIN_READINGS
            guess = (
                _interpolate_gaps(data, customer, p_w)
                if enough
                else _guess_unmetered(data, customer)
            )
            p_w[no_p], p_std[no_p] = guess[0][no_p], guess[1][no_p]
        both = ~no_p & ~no_q
        tan_phi, tan_std = _assumed_tan_phi(data, customer), TAN_PHI_STD
        if both.sum() >= MIN_READINGS and p_w[both].any():
            tan_phi = p_w[both] @ q_var[both] / (p_w[both] @ p_w[both])
            rest_var = q_var[both] - tan_phi * p_w[both]
            tan_std = float(np.linalg.norm(rest_var) / np.linalg.norm(p_w[both]))
        q_var[no_q] = tan_phi * p_w[no_q]
        rms_w = np.hypot(p_w, p_std)
        q_std[no_q] = np.hypot(tan_phi * p_std, tan_std * (rms_w + rms_w.mean()) / 2)[no_q]
    if data.tan_phi_shift:
        value = value.copy()
        value[:, 1::2] += data.tan_phi_shift * value[:, ::2] * data.guessed_q
    for load in data.filled_q:
        size_w = np.abs(value[:, 2 * load])
        std[:, 2 * load + 1] = TAN_PHI_STD * (size_w + size_w.mean()) / 2
    for load, power_std_va in data.power_std_va.items():
        columns = slice(2 * load, 2 * load + 2)
        std[:, columns] = np.hypot(
            std[:, columns], np.nan_to_num(np.c_[power_std_va.real, power_std_va.imag])
        )
    if data.switched_var:
        std[:, 1::2] = np.hypot(std[:, 1::2], data.switched_std_var)
    return value, std


@lru_cache(maxsize=4)
def _zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return read-only zeros, which all areas of one size share, in memory and on disk."""
    zeros = np.zeros(shape)
    zeros.flags.writeable = False
    return zeros


def _assumed_tan_phi(data: Measurements, customer: Customer) -> float:
    """Return the Q / P to assume for a customer whose Q is not read.

    The first that exists is taken: for a load the median of the metered loads, then the ratio of
    its rated powers, then `USUAL_TAN_PHI` for a load and 0 for any other.
    """
    if customer.kind == "load" and data.population.tan_phi is not None:
        return data.population.tan_phi
    if customer.rated_va.real:
        return customer.rated_va.imag / customer.rated_va.real
    return USUAL_TAN_PHI if customer.kind == "load" else 0.0


def _guess_unmetered(data: Measurements, customer: Customer) -> tuple[np.ndarray, np.ndarray]:
    """Return a guess of an unmetered customer's P per terminal, and its standard deviation.

    Both are by step, in W. Loads and generators follow the typical profile, and storage has a mean
    of zero. A generator or storage that a net meter already counts gives zeros.
    """
    steps, count = len(data.times), len(customer.terminals)
    if customer.kind != "load" and _behind_a_net_meter(data, customer):
        return np.zeros(steps), np.zeros(steps)
    if customer.kind == "storage":
        return np.zeros(steps), np.full(steps, abs(customer.rated_va) / count / 2)
    profile = data.population.generation if customer.kind == "generator" else data.population.demand
    size_w = profile.size_w(customer) / count
    return size_w * profile.shape, size_w * profile.std


def _behind_a_net_meter(data: Measurements, customer: Customer) -> bool:
    """Return whether a load's meter on the same bus already includes this generator or storage.

    It is taken to if its P is negative (export) in over 1% of the steps.
    """
    loads = {c.key for c in data.area.customers if c.bus == customer.bus and c.kind == "load"}
    p_w = data.power[:, [2 * k for k, load in enumerate(data.loads) if load.key in loads]]
    # More than 1% of the steps, so that a stray negative reading does not count.
    return bool(((p_w < 0).mean(axis=0) > 0.01).any())


def _interpolate_gaps(
    data: Measurements, customer: Customer, p_w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a guess of P for the gaps in a customer's `p_w`, and its standard deviation, by step.

    The guess is a regression on the typical profile, plus an AR(1) interpolation of the residuals
    at the two ends of each gap.
    """
    population = data.population
    shape = (population.generation if customer.kind == "generator" else population.demand).shape
    known, steps = np.isfinite(p_w), np.arange(len(p_w))
    design = np.c_[np.ones(len(p_w)), shape]
    usual_w = design @ np.linalg.lstsq(design[known], p_w[known], rcond=1e-6)[0]
    rest_w = np.nan_to_num(p_w - usual_w)
    variance = rest_w @ rest_w / known.sum() + 1e-9
    pairs = max((known[1:] & known[:-1]).sum(), 1)
    # Capped below 1, so that a guess keeps some variance and the weights stay finite.
    autocorrelation = np.clip(rest_w[1:] @ rest_w[:-1] / pairs / variance, 0, 0.95)
    before = np.maximum.accumulate(np.where(known, steps, 0))
    after = np.minimum.accumulate(np.where(known, steps, steps[-1])[::-1])[::-1]
    a, b = (
        known[at] * autocorrelation ** np.maximum(np.abs(steps - at), 1) for at in (before, after)
    )
    weight_a, weight_b = a * (1 - b * b) / (1 - (a * b) ** 2), b * (1 - a * a) / (1 - (a * b) ** 2)
    guess_w = usual_w + weight_a * rest_w[before] + weight_b * rest_w[after]
    return guess_w, np.sqrt(variance * (1 - weight_a * a - weight_b * b))
