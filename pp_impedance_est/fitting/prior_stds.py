"""Learns the prior's standard deviations, which say how the record tends to be wrong."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..engines.native.solver import Fit
from ..engines.qp import Quadratic, inverse, nearest_semidefinite
from ..network.grid import DENSE_ENTRIES
from ..problem.layout import Unknowns
from ..problem.unknowns.parameters import Parameters
from ..problem.unknowns.priors import Prior
from .residuals.habits import Habits

# The usual std counts as one observation: it holds where no line shows it, and soon gives way.
USUAL_STD_WEIGHT = 1.0
# Cable types differ tenfold in resistance, and lengths far less. Only the reactance tells the two
# apart, and without this limit it would be dragged along by resistances that it cannot check.
MAX_LENGTH_STD = 0.4
MAX_STD_RATIO = 10.0  # times the usual one; more is a fault of the readings, not of the record
# Each sweep inverts a matrix of all parameters, and a prior need only be about right.
MAX_SWEEPS = 6
# A change of a std by less than this logarithm, about a fifth, hardly moves a fit.
SETTLED_LOG_CHANGE = 0.2


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The readings' log likelihood as a quadratic in the impedance parameters.

    At theta = recorded + d, it is constant + gradient' d - d' information d / 2.
    """

    unknowns: Unknowns
    information: np.ndarray
    gradient: np.ndarray
    constant: float = 0.0

    @classmethod
    def of(
        cls, fit: Fit, unknowns: Unknowns, widening: float = 1.0, habits: Habits | None = None
    ) -> Likelihood:
        """Return the quadratic log likelihood of a fit's readings, without its prior.

        `widening` is the factor by which the fit's variances are too small. The nuisance parameters
        of `habits`, such as each home's power factor, are integrated out.
        """
        information, score = fit.information / widening, fit.score / widening
        if habits:
            coupling = habits.coupling / widening
            precision = habits.information / widening + np.eye(len(habits.gradient))
            taken = np.linalg.solve(precision, coupling.T).T
            # The Hessian is approximate, so what is left of it may come out negative.
            information = nearest_semidefinite(information - taken @ coupling.T)
            score = score + taken @ habits.gradient / widening
        correction = fit.theta - unknowns.parameters.recorded
        return cls(unknowns, information, information @ correction - score)

    def restricted(self, simpler: Unknowns) -> Likelihood:
        """Return this quadratic log likelihood in the impedance parameters of a simpler model.

        `simpler` must be a special case of the present unknowns, such as lengths are of matrices.
        """
        rich, simple = self.unknowns.parameters, simpler.parameters
        basis = _change_of_basis(rich, simple)
        # The simpler method may lack an asymmetry that the record has.
        offset = rich.nearest(simple.impedance_ohm(simple.recorded)) - rich.recorded
        at_offset = self.gradient - self.information @ offset
        constant = self.constant + float(offset @ (self.gradient + at_offset)) / 2
        return Likelihood(
            simpler, basis @ (basis @ self.information).T, basis @ at_offset, constant
        )

    def log_evidence(self, stds: Mapping[str, float]) -> float:
        """Return the log marginal likelihood under a Gaussian prior on the impedances.

        `stds` has the prior's standard deviations, by component name. The result is relative to
        keeping the input model's impedances, by Laplace's formula, which is exact for a quadratic.
        """
        prior = Prior.of(self.unknowns.components, stds)
        posterior = Quadratic(self.information + prior.precision)
        gain = self.gradient @ posterior.solve(self.gradient)
        return self.constant + float(gain + prior.log_determinant - posterior.log_determinant) / 2


def _change_of_basis(rich: Parameters, simple: Parameters) -> np.ndarray | sparse.csr_array:
    """Return the matrix that writes a simple method's impedance parameters in a richer method's.

    It is [simple parameter, rich parameter]: each simple basis matrix as a sum of the rich ones.
    """
    row, column = np.nonzero(rich.segment[:, None] == simple.segment)
    basis_ohm = rich.basis_ohm[row]
    overlap = (basis_ohm.conj() * simple.basis_ohm[column]).real.sum(axis=(1, 2))
    share = overlap / (np.abs(basis_ohm) ** 2).sum(axis=(1, 2))
    if len(simple) * len(rich) <= DENSE_ENTRIES:
        basis = np.zeros((len(simple), len(rich)))
        basis[column, row] = share
        return basis
    return sparse.csr_array((share, (column, row)), (len(simple), len(rich)))


def learn_prior_stds(
    likelihood: Likelihood,
    start: Mapping[str, float],
    max_length_std: float = MAX_LENGTH_STD,
) -> dict[str, float]:
    """Return the impedance prior's standard deviations that maximise the marginal likelihood.

    They are by component name. This is MacKay's (1992) fixed point from `start`, for at most
    `MAX_SWEEPS` rounds. Those of lengths are capped at `max_length_std`, and the others at ten
    times their default. A component with too few terms to learn from may only grow from its
    default. If a matrix is singular, the values so far are returned.
    """
    components = likelihood.unknowns.components
    stds, usual = components.stds(start), components.usual_std
    max_stds = np.where(
        ["length" in name for name in components.names], max_length_std, MAX_STD_RATIO * usual
    )
    information = likelihood.information.copy()
    # A small ridge keeps the directions that no reading sees invertible.
    information[np.diag_indices(len(information))] += 1e-3 + 1e-10 * information.diagonal()
    with suppress(np.linalg.LinAlgError):  # readings so precise that no prior matters
        covariance = inverse(information)
        unregularised = covariance @ likelihood.gradient
        for _ in range(MAX_SWEEPS):
            precision = inverse(covariance + components.covariance(stds))
            weighted, before = precision @ unregularised, stds
            squares, dof = (
                stds**4 * components.traces(np.outer(weighted, weighted)),
                stds**2 * components.traces(precision),
            )
            learnt = np.sqrt(
                (squares + USUAL_STD_WEIGHT * usual**2) / (dof.clip(0) + USUAL_STD_WEIGHT)
            )
            stds = learnt.clip(np.where(components.learnt, 0, usual), max_stds)
            if np.abs(np.log(stds / before)).max() < SETTLED_LOG_CHANGE:
                break
    return dict(zip(components.names, stds.tolist(), strict=True))
