"""Stand-ins, with honest standard deviations, for the powers that no meter gave."""

from __future__ import annotations

import numpy as np

from ...network.tables import Customer
from .measurements import Measurements
from .population import USUAL_TAN_PHI

FEWEST_READINGS = 8  # to learn a customer's own habits from
TAN_PHI_STD = 0.25


def filled(data: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """The powers without gaps, and the standard deviation of each stand-in (0 for a reading)."""
    gaps = np.flatnonzero(np.isnan(data.power).any(axis=0).reshape(-1, 2).any(axis=1))
    value, std = data.power.copy() if len(gaps) else data.power, np.zeros(data.power.shape)
    customers = {customer.key: customer for customer in data.area.customers}
    for load in gaps.tolist():
        customer = customers[data.loads[load].key]
        p_w, q_var = value[:, 2 * load], value[:, 2 * load + 1]
        p_std, q_std = std[:, 2 * load], std[:, 2 * load + 1]
        no_p, no_q = np.isnan(p_w), np.isnan(q_var)
        if no_p.any():
            enough = (~no_p).sum() >= FEWEST_READINGS
            guess = _bridged(data, customer, p_w) if enough else _unmetered(data, customer)
            p_w[no_p], p_std[no_p] = guess[0][no_p], guess[1][no_p]
        both = ~no_p & ~no_q
        tan_phi, tan_std = _tan_phi(data, customer), TAN_PHI_STD
        if both.sum() >= FEWEST_READINGS and p_w[both].any():
            tan_phi = p_w[both] @ q_var[both] / (p_w[both] @ p_w[both])
            rest_var = q_var[both] - tan_phi * p_w[both]
            tan_std = float(np.linalg.norm(rest_var) / np.linalg.norm(p_w[both]))
        q_var[no_q] = tan_phi * p_w[no_q]
        spread_w = np.hypot(p_w, p_std)
        q_std[no_q] = np.hypot(tan_phi * p_std, tan_std * (spread_w + spread_w.mean()) / 2)[no_q]
    if data.tan_phi_shift:
        value = value.copy()
        value[:, 1::2] += data.tan_phi_shift * value[:, ::2] * data.guessed_q
    for load in data.filled_q:
        size_w = np.abs(value[:, 2 * load])
        std[:, 2 * load + 1] = TAN_PHI_STD * (size_w + size_w.mean()) / 2
    for load, doubt_va in data.doubt_va.items():
        own = slice(2 * load, 2 * load + 2)
        std[:, own] = np.hypot(std[:, own], np.nan_to_num(np.c_[doubt_va.real, doubt_va.imag]))
    if data.switched_var:
        std[:, 1::2] = np.hypot(std[:, 1::2], data.switched_std_var)
    return value, std


def _tan_phi(data: Measurements, customer: Customer) -> float:
    if customer.kind == "load" and data.population.tan_phi is not None:
        return data.population.tan_phi
    if customer.rated_va.real:
        return customer.rated_va.imag / customer.rated_va.real
    return USUAL_TAN_PHI if customer.kind == "load" else 0.0


def _unmetered(data: Measurements, customer: Customer) -> tuple[np.ndarray, np.ndarray]:
    steps, count = len(data.times), len(customer.terminals)
    if customer.kind != "load" and _behind_a_net_meter(data, customer):
        return np.zeros(steps), np.zeros(steps)
    if customer.kind == "storage":
        return np.zeros(steps), np.full(steps, abs(customer.rated_va) / count / 2)
    profile = data.population.generation if customer.kind == "generator" else data.population.demand
    size_w = profile.size_w(customer) / count
    return size_w * profile.shape, size_w * profile.std


def _behind_a_net_meter(data: Measurements, customer: Customer) -> bool:
    """A meter on the same bus that exports has counted this generator already."""
    loads = {c.key for c in data.area.customers if c.bus == customer.bus and c.kind == "load"}
    p_w = data.power[:, [2 * k for k, load in enumerate(data.loads) if load.key in loads]]
    return bool(((p_w < 0).mean(axis=0) > 0.01).any())


def _bridged(
    data: Measurements, customer: Customer, p_w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The customer's share of the common profile, plus an AR(1) bridge across each gap."""
    population = data.population
    shape = (population.generation if customer.kind == "generator" else population.demand).shape
    known, steps = np.isfinite(p_w), np.arange(len(p_w))
    design = np.c_[np.ones(len(p_w)), shape]
    usual_w = design @ np.linalg.lstsq(design[known], p_w[known], rcond=1e-6)[0]
    rest_w = np.nan_to_num(p_w - usual_w)
    variance = rest_w @ rest_w / known.sum() + 1e-9
    pairs = max((known[1:] & known[:-1]).sum(), 1)
    memory = np.clip(rest_w[1:] @ rest_w[:-1] / pairs / variance, 0, 0.95)
    before = np.maximum.accumulate(np.where(known, steps, 0))
    after = np.minimum.accumulate(np.where(known, steps, steps[-1])[::-1])[::-1]
    a, b = (known[at] * memory ** np.maximum(np.abs(steps - at), 1) for at in (before, after))
    weight_a, weight_b = a * (1 - b * b) / (1 - (a * b) ** 2), b * (1 - a * a) / (1 - (a * b) ** 2)
    guess_w = usual_w + weight_a * rest_w[before] + weight_b * rest_w[after]
    return guess_w, np.sqrt(variance * (1 - weight_a * a - weight_b * b))
