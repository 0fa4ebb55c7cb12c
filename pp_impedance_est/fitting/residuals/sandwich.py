"""How much stretches of time disagree about theta, against what the error model expects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...engines.native.solver import Fit
from ...network.circuit import Circuit
from ..memory import remembered
from .comparison import span_of


@dataclass(frozen=True, eq=False)
class Widening:
    """Factors on variances, never below 1."""

    overall: float
    by_load: np.ndarray  # for each path's resistance


def paths_moved(
    circuit: Circuit, z_ohm: np.ndarray, changes_ohm: np.ndarray, segment: np.ndarray
) -> np.ndarray:
    """[change, load]: what each change of one segment's matrix adds to each path's impedance."""
    share = circuit.path_impedance_ohm(z_ohm)[1][segment]
    return (share * (circuit.expanded(changes_ohm, segment) @ share)).sum(axis=1)


@remembered
def widening_of(fit: Fit) -> Widening:
    """The sandwich estimate of Huber and White, by spans of time, over the model's own variance."""
    problem, parameters = fit.problem, fit.problem.parameters
    span = span_of(fit)
    spans = np.unique(span)
    if len(spans) < 4 or not len(parameters):
        return Widening(1.0, np.ones(problem.circuit.loads))
    paths = paths_moved(problem.circuit, fit.z_ohm, parameters.basis_ohm, parameters.segment)
    influence = fit.posterior.solve(paths.real)
    expected = (influence * (fit.information @ influence)).sum(axis=0)
    scores = fit.jacobian.gradients_by_group(fit.pull, [np.flatnonzero(span == k) for k in spans])
    found = len(spans) * (scores @ influence).var(axis=0, ddof=1)
    ratio = np.divide(found, expected, out=np.ones_like(found), where=expected > 0)
    overall = max(float(np.median(ratio)), 1.0)
    # A path's own ratio rests on few spans, so it is believed only half.
    return Widening(overall, np.maximum((ratio + overall) / 2, overall))
