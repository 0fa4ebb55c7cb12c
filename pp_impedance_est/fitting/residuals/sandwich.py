"""Measures how much spans of time disagree about theta, beyond what the error model expects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...engines.native.solver import Fit
from ...meters.bound.columns import median
from ...network.circuit import Circuit
from ..memory import cached_per_object
from .comparison import span_of


@dataclass(frozen=True, eq=False)
class Widening:
    """The factors, never below 1, by which a fit's variances must be multiplied to be realistic."""

    overall: float
    by_load: np.ndarray  # for each path's resistance


def path_impedance_changes(
    circuit: Circuit, z_ohm: np.ndarray, changes_ohm: np.ndarray, segment: np.ndarray
) -> np.ndarray:
    """Return [change, load]: the ohms that each change adds to each load's impedance to the busbar.

    Change k adds the 3 x 3 matrix `changes_ohm[k]` to the segment `segment[k]`.
    """
    share = circuit.path_impedance_ohm(z_ohm)[1][segment]
    return (share * (circuit.expanded(changes_ohm, segment) @ share)).sum(axis=1)


@cached_per_object
def widening_of(fit: Fit) -> Widening:
    """Return the factors by which a fit understates the variances of the loads' path resistances.

    Each is the sandwich estimate of Huber and White, clustered by blocks of time, over the variance
    that the error model gives. `overall` is their median, but at least 1, and each load's factor is
    averaged with it and never below it. With fewer than four blocks, or no fitted impedance, all
    are 1.
    """
    problem, parameters = fit.problem, fit.problem.parameters
    span = span_of(fit)
    spans = np.unique(span)
    if len(spans) < 4 or not len(parameters):
        return Widening(1.0, np.ones(problem.circuit.loads))
    paths = path_impedance_changes(
        problem.circuit, fit.z_ohm, parameters.basis_ohm, parameters.segment
    )
    influence = fit.posterior.solve(paths.real)
    expected = (influence * (fit.information @ influence)).sum(axis=0)
    scores = fit.jacobian.gradients_by_group(
        fit.weighted_residual, [np.flatnonzero(span == k) for k in spans]
    )
    observed = len(spans) * (scores @ influence).var(axis=0, ddof=1)
    ratio = np.divide(observed, expected, out=np.ones_like(observed), where=expected > 0)
    overall = max(median(ratio), 1.0)
    # One path's ratio rests on few spans, so it is averaged with the overall one.
    return Widening(overall, np.maximum((ratio + overall) / 2, overall))
