"""Learns how the record tends to be wrong, from what the readings say about theta."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..engines.native.solver import Fit
from ..engines.qp import Quadratic, inverse
from ..network.grid import DENSE_ENTRIES
from ..problem.layout import Unknowns
from ..problem.unknowns.parameters import Parameters
from ..problem.unknowns.priors import Prior
from .residuals.habits import Habits

PRIOR_COUNT = 1.0  # observations that a usual spread is worth
# Cable types differ tenfold in resistance, and lengths far less. Only the reactance tells the two
# apart, and without this limit it would be dragged along by resistances that it cannot check.
LARGEST_LENGTH_STD = 0.4
MOST_SPREAD = 10.0  # times the usual one; more is a fault of the readings, not of the record
MOST_SWEEPS = 6
SETTLED = 0.2  # change in the logarithm of any spread


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log likelihood of theta = recorded + d is constant + pull' d - d' information d / 2."""

    unknowns: Unknowns
    information: np.ndarray
    pull: np.ndarray
    constant: float = 0.0

    @classmethod
    def of(
        cls, fit: Fit, unknowns: Unknowns, widening: float = 1.0, habits: Habits | None = None
    ) -> Likelihood:
        """Return a fit's likelihood, with the unknowns of `habits` integrated out.

        `widening` is the factor by which the fit's variances are too small.
        """
        information, score = fit.information / widening, fit.score / widening
        if habits:
            coupling = habits.coupling / widening
            precision = habits.information / widening + np.eye(len(habits.gradient))
            taken = np.linalg.solve(precision, coupling.T).T
            # The Hessian is only near, so what is left of it may come out negative.
            sizes, directions = np.linalg.eigh(information - taken @ coupling.T)
            information = directions * sizes.clip(0) @ directions.T
            score = score + taken @ habits.gradient / widening
        away = fit.theta - unknowns.parameters.recorded
        return cls(unknowns, information, information @ away - score)

    def restricted(self, simpler: Unknowns) -> Likelihood:
        """Return it for a method whose matrices are among this one's."""
        rich, simple = self.unknowns.parameters, simpler.parameters
        span = _span(rich, simple)
        # The simpler method may lack the record's own asymmetry.
        offset = rich.nearest(simple.impedance_ohm(simple.recorded)) - rich.recorded
        gradient = self.pull - self.information @ offset
        constant = self.constant + float(offset @ (self.pull + gradient)) / 2
        return Likelihood(simpler, span @ (span @ self.information).T, span @ gradient, constant)

    def log_evidence(self, stds: Mapping[str, float]) -> float:
        """Against the record as it is, by Laplace's formula, which is exact for a quadratic."""
        prior = Prior.of(self.unknowns.components, stds)
        posterior = Quadratic(self.information + prior.precision)
        gain = self.pull @ posterior.solve(self.pull)
        return self.constant + float(gain + prior.log_determinant - posterior.log_determinant) / 2


def _span(rich: Parameters, simple: Parameters) -> np.ndarray | sparse.csr_array:
    """[simple, rich]: each of the simple basis matrices in terms of the rich ones."""
    row, column = np.nonzero(rich.segment[:, None] == simple.segment)
    basis_ohm = rich.basis_ohm[row]
    overlap = (basis_ohm.conj() * simple.basis_ohm[column]).real.sum(axis=(1, 2))
    share = overlap / (np.abs(basis_ohm) ** 2).sum(axis=(1, 2))
    if len(simple) * len(rich) <= DENSE_ENTRIES:
        span = np.zeros((len(simple), len(rich)))
        span[column, row] = share
        return span
    return sparse.csr_array((share, (column, row)), (len(simple), len(rich)))


def learnt_spreads(
    likelihood: Likelihood,
    start: Mapping[str, float],
    largest_length_std: float = LARGEST_LENGTH_STD,
) -> dict[str, float]:
    """Maximises the evidence by MacKay's (1992) fixed point, the readings taken as a Gaussian."""
    parts = likelihood.unknowns.components
    stds, usual = parts.stds(start), parts.usual_std
    most = np.where(
        ["length" in name for name in parts.names], largest_length_std, MOST_SPREAD * usual
    )
    information = likelihood.information.copy()
    information[np.diag_indices(len(information))] += 1e-3 + 1e-10 * information.diagonal()
    with suppress(np.linalg.LinAlgError):  # readings so sharp that no prior matters
        spread = inverse(information)
        unregularised = spread @ likelihood.pull
        for _ in range(MOST_SWEEPS):
            precision = inverse(spread + parts.covariance(stds))
            force, before = precision @ unregularised, stds
            found, dof = (
                stds**4 * parts.traces(np.outer(force, force)),
                stds**2 * parts.traces(precision),
            )
            learnt = np.sqrt((found + PRIOR_COUNT * usual**2) / (dof.clip(0) + PRIOR_COUNT))
            stds = learnt.clip(np.where(parts.learnt, 0, usual), most)
            if np.abs(np.log(stds / before)).max() < SETTLED:
                break
    return dict(zip(parts.names, stds.tolist(), strict=True))
