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
    """The bootstrap uncertainty of an inferred tree: branches' support, and the voltage error."""

    support: np.ndarray  # by branch: the share of the resampled trees that have it
    error_volt: float  # how far the other trees' voltages are from this one's


def bootstrap_tree(tree: Tree, weighted: WeightedStreet, overdispersion: float) -> Doubt:
    """Measure by a block bootstrap how sure a feeder topology inferred from the readings is.

    Return, for each branch of `tree`, the fraction of resampled trees with a branch that feeds
    nearly the same homes. Also return the root mean square of those trees' 99th-percentile voltage
    differences from `tree`, in volts. Its resistances are refitted to each resample, so that only
    the topology differs. `overdispersion` multiplies the penalty on each branching point.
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

    The drop is that of the homes' demand in `shared_ohm`, [home, home], the resistance of the path
    that each pair shares. A long period is thinned to about `SAMPLE_STEPS` steps.
    """
    stride, drops_volt = len(street.s_va) // SAMPLE_STEPS + 1, []
    for terminal, volt_per_ohm in street.volt_per_ohm_by_terminal.items():
        homes = street.load_home[[other == terminal for other in street.load_terminal]]
        drops_volt.append((volt_per_ohm[::stride] @ shared_ohm[homes[homes >= 0]].T).ravel())
    return float(np.percentile(np.abs(np.concatenate(drops_volt)), 99))
