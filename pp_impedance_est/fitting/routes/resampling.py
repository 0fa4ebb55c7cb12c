"""Measures how sure a drawn tree is, by a block bootstrap over spans of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .shared import SPANS, Street, WeightedStreet
from .trees import Tree, likeliest_tree

RESAMPLES = 20  # they give a share to within about 0.1
# Two branches are the same if this share of the homes behind either is behind both, so that one
# stray home does not cost a long main its support.
MIN_OVERLAP = 0.8
SAMPLE_STEPS = 200  # times all homes, these are enough for a 99th percentile


@dataclass(frozen=True, eq=False)
class Doubt:
    """The bootstrap uncertainty of a drawn tree: each branch's support, and the voltage error."""

    support: np.ndarray  # by branch: the share of the resampled trees that have it
    error_volt: float  # how far the other trees' voltages are from this one's


def bootstrap_tree(tree: Tree, weighted: WeightedStreet, overdispersion: float) -> Doubt:
    """Return the bootstrap's support for each branch of a tree, and the voltage error of other
    routes.

    The tree is drawn again from resampled spans of time. Each such tree is held against this one
    with its resistances fitted to the same resample, so that the error is that of the route alone.
    """
    rng, behind = np.random.default_rng(0), tree.behind * 1.0
    returns, errors_volt = np.zeros(len(behind)), []
    for counts in rng.multinomial(SPANS, np.full(SPANS, 1 / SPANS), RESAMPLES):
        other = likeliest_tree(weighted.resampled(counts), overdispersion)
        both = behind @ other.behind.T
        either = behind.sum(axis=1)[:, None] + other.behind.sum(axis=1) - both
        returns += (both >= MIN_OVERLAP * either).any(axis=1)
        apart_ohm = other.shared_ohm - Tree(tree.behind, other.moments).shared_ohm
        errors_volt.append(p99_drop_volt(weighted.street, apart_ohm))
    return Doubt(returns / RESAMPLES, float(np.sqrt(np.mean(np.square(errors_volt)))))


def p99_drop_volt(street: Street, shared_ohm: np.ndarray) -> float:
    """Return the 99th percentile, over homes and steps, of the absolute voltage drop, in volts.

    The drop is that of the street's demand in `shared_ohm`, the resistances that homes share,
    [home, home].
    """
    stride, drops_volt = len(street.s_va) // SAMPLE_STEPS + 1, []
    for terminal, volt_per_ohm in street.volt_per_ohm_by_terminal.items():
        homes = street.load_home[[other == terminal for other in street.load_terminal]]
        drops_volt.append((volt_per_ohm[::stride] @ shared_ohm[homes[homes >= 0]].T).ravel())
    return float(np.percentile(np.abs(np.concatenate(drops_volt)), 99))
