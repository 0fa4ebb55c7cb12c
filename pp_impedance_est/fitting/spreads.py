"""Learns how the record tends to be wrong, from what the readings say about theta."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..engines.native.solver import Fit
from ..engines.qp import Quadratic, inverse
from ..problem.layout import Unknowns
from ..problem.parameters import Parameters
from ..problem.priors import Prior

PRIOR_COUNT = 1.0  # observations that a usual spread is worth
# Cable types differ tenfold in resistance, and lengths far less. Only the reactance tells the two
# apart, and without this limit it would be dragged along by resistances that it cannot check.
LARGEST_LENGTH_STD = 0.4
MOST_SPREAD = 10.0  # times the usual one; more is a fault of the readings, not of the record
MOST_SWEEPS = 6
SETTLED = 0.12  # change in the logarithm of any spread


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Minus the log likelihood of theta = recorded + d is d' information d / 2 - pull' d."""

    unknowns: Unknowns
    information: np.ndarray
    pull: np.ndarray

    @classmethod
    def of(cls, fit: Fit, unknowns: Unknowns, widening: float = 1.0) -> Likelihood:
        """`widening` is the factor by which the fit's variances are too small."""
        pull = fit.information @ (fit.theta - unknowns.parameters.recorded) - fit.score
        return cls(unknowns, fit.information / widening, pull / widening)

    def restricted(self, simpler: Unknowns) -> Likelihood:
        """To a method whose matrices are among this one's."""
        span = _span(self.unknowns.parameters, simpler.parameters)
        return Likelihood(simpler, span.T @ (span.T @ self.information).T, span.T @ self.pull)

    def log_evidence(self, stds: Mapping[str, float]) -> float:
        """Against the record as it is, by Laplace's formula, which is exact for a quadratic."""
        prior = Prior.of(self.unknowns.parameters, self.unknowns.components, stds)
        posterior = Quadratic(self.information + prior.precision)
        gain = self.pull @ posterior.solve(self.pull)
        return float(gain + prior.log_determinant - posterior.log_determinant) / 2


def _span(rich: Parameters, simple: Parameters) -> sparse.csr_array:
    """[rich, simple]: each of the simple basis matrices in terms of the rich ones."""
    row, column = sparse.coo_array(rich.by_segment.T @ simple.by_segment).coords
    basis_ohm = rich.basis_ohm[row]
    overlap = (basis_ohm.conj() * simple.basis_ohm[column]).real.sum(axis=(1, 2))
    share = overlap / (np.abs(basis_ohm) ** 2).sum(axis=(1, 2))
    return sparse.csr_array((share, (row, column)), (len(rich), len(simple)))


def learnt_spreads(
    likelihood: Likelihood,
    start: Mapping[str, float],
    largest_length_std: float = LARGEST_LENGTH_STD,
) -> dict[str, float]:
    """Maximises the evidence by MacKay's (1992) fixed point, the readings taken as a Gaussian."""
    parts = likelihood.unknowns.components
    stds = {part.name: start.get(part.name, part.usual_std) for part in parts}
    information = likelihood.information.copy()
    information[np.diag_indices(len(information))] += 1e-3 + 1e-10 * information.diagonal()
    shapes = [part.covariance for part in parts]
    try:
        spread = inverse(information)
        unregularised = spread @ likelihood.pull
        for _ in range(MOST_SWEEPS):
            total = spread.copy()
            for part, shape in zip(parts, shapes, strict=True):
                total[shape.row, shape.col] += stds[part.name] ** 2 * shape.data
            precision = inverse(total)
            force, before = precision @ unregularised, dict(stds)
            for part, shape in zip(parts, shapes, strict=True):
                variance = stds[part.name] ** 2
                found = variance**2 * (force[shape.row] * force[shape.col]) @ shape.data
                dof = variance * (precision[shape.row, shape.col] @ shape.data)
                learnt = np.sqrt((found + PRIOR_COUNT * part.usual_std**2) / (dof + PRIOR_COUNT))
                most = largest_length_std if "length" in part.name else MOST_SPREAD * part.usual_std
                least = 0 if part.learnt else part.usual_std
                stds[part.name] = float(np.clip(learnt, least, most))
            if max(abs(np.log(stds[name] / before[name])) for name in stds) < SETTLED:
                break
    except np.linalg.LinAlgError:  # readings so sharp that no prior matters
        pass
    return stds
