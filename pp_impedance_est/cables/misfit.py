"""How badly the readings fit segments of given types, allowing for all that types leave open.

Let y hold each segment's sequence ohms, as its types and recorded length give them. The true theta
is N y plus Gaussian errors of covariance C: wrong lengths, temperature, rough zero-sequence values.
With the fit's minus log likelihood theta' A theta / 2 + b' theta, integrating the errors out leaves

    y' N' (I + A C)^-1 (A N y / 2 + b).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..network.reduction import Grid
from .evidence import Evidence
from .types import matrix_ohm

# The prior on asymmetry, which sequence values cannot hold, relative to the recorded impedance. It
# lies between what the fit's prior gives to the asymmetry of R and of X.
ASYMMETRY_STD = 0.15
# a joint's place is uncertain by this much, however good the lengths are
JOINT_STD_M = 0.5


class Error(NamedTuple):
    """A relative error of some sequence values, whose std is learnt within limits."""

    scales: tuple[int, int, int, int]  # R1, R0, X1, X0
    shared_by: str  # "segment", "type" or "all"
    usual_std: float
    min_std: float
    max_std: float = np.inf


# Each has a starting std and its limits. The lower limit keeps a few well-fitting segments from
# making the types too sure. Reactance and zero sequence are wide, since they depend on how a cable
# is laid and earthed.
ERRORS = {
    "length": Error((1, 1, 1, 1), "segment", 0.1, 0.03),
    # Beyond the factor that each chain is given; it includes a temperature some 5 K off.
    "all lengths": Error((1, 1, 1, 1), "all", 0.02, 0.02, 0.02),
    "type r": Error((1, 1, 0, 0), "type", 0.02, 0.02, 0.02),  # tolerances of the conductors
    "r0": Error((0, 1, 0, 0), "segment", 0.15, 0.03),
    "type r0": Error((0, 1, 0, 0), "type", 0.2, 0.05),
    "all r0": Error((0, 1, 0, 0), "all", 0.15, 0.05),
    "x": Error((0, 0, 1, 1), "segment", 0.15, 0.05),
    "all x": Error((0, 0, 1, 1), "all", 0.2, 0.15),
    "x0": Error((0, 0, 0, 1), "segment", 0.3, 0.1),
    "all x0": Error((0, 0, 0, 1), "all", 1.0, 0.3),  # catalogues differ fourfold
}


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The readings' negative log likelihood, theta' A theta / 2 + b' theta, with theta = N y.

    y holds the segments' sequence ohms. Parameters that cable types do not set are integrated out.
    """

    information: np.ndarray  # A
    gradient_at_zero: np.ndarray  # b
    to_theta: sparse.csr_array  # N
    length_m: np.ndarray  # by segment


def likelihood_of(grid: Grid, evidence: Evidence, segments: set[int]) -> Likelihood:
    """Return the fit's quadratic likelihood, reduced to the parameters that cable types determine.

    Those are the sequence impedances of `segments`. Asymmetries between the phases, and all other
    segments, are integrated out.
    """
    parameters, theta, information, score = evidence
    units = [(1, 0), (0, 1), (1j, 0), (0, 1j)]
    unit_ohm = np.array([[matrix_ohm(*z, s.phases) for s in grid.segments] for z in units])
    per_ohm = np.array([parameters.nearest(parameters.z_fixed_ohm + z) for z in unit_ohm]).T
    has_type = np.isin(parameters.segment, list(segments))
    size = np.abs(per_ohm).max(axis=1) * np.abs(parameters.basis_ohm).max(axis=(1, 2))
    kept = has_type & (size > 1e-6)
    rows = np.arange(kept.sum()).repeat(4)
    columns = (4 * parameters.segment[kept, None] + np.arange(4)).ravel()
    shape = (kept.sum(), 4 * len(grid.segments))
    to_theta = sparse.csr_array((per_ohm[kept].ravel(), (rows, columns)), shape=shape)

    # The others stay about where the fit has them: a Schur complement, with a prior on them.
    rest, across = information[np.ix_(~kept, ~kept)], information[np.ix_(~kept, kept)]
    rest = rest + np.diag(np.where(has_type[~kept], ASYMMETRY_STD**-2, 1.0))
    follows = np.linalg.solve(rest, across)
    reduced = information[np.ix_(kept, kept)] - across.T @ follows
    gradient_at_zero = score[kept] - follows.T @ score[~kept] - reduced @ theta[kept]
    length_m = np.array([sum(line.length_m for line in s.free_lines) for s in grid.segments])
    return Likelihood(reduced, gradient_at_zero, to_theta, np.where(length_m > 0, length_m, np.inf))


class Misfit:
    """The negative log likelihood of the segments' sequence ohms y, as a quadratic.

    Errors of length, temperature and catalogue values, of the sizes `stds`, are integrated out.
    They are relative to `typical_ohm` and not to y, so that one matrix serves all types. That is
    right where it matters: a segment whose ohms are in doubt is too weakly measured for an error of
    its length to count.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        typical_ohm: np.ndarray,
        type_shares: np.ndarray,
        stds: dict[str, float],
    ) -> None:
        """Build the Hessian and gradient of the sequence impedances' negative log likelihood.

        Gaussian errors of length and catalogue values are integrated out. Their sizes `stds` are
        relative to `typical_ohm` [segment, 4]. `type_shares` [segment, type] is each cable type's
        expected fraction of a segment's length.
        """
        self.stds = stds
        groups = {
            "segment": sparse.eye_array(len(typical_ohm), format="csr"),
            "type": sparse.csr_array(type_shares),
            "all": sparse.csr_array(np.ones((len(typical_ohm), 1))),
        }
        self._columns = {
            name: _error_effects(typical_ohm * error.scales, groups[error.shared_by])
            for name, error in ERRORS.items()
        }
        joint_ohm = typical_ohm * JOINT_STD_M / likelihood.length_m[:, None]
        joints = _error_effects(joint_ohm, groups["segment"])
        scaled = [stds[name] * columns for name, columns in self._columns.items()]
        to_theta, information = likelihood.to_theta, likelihood.information
        factor = to_theta @ sparse.hstack([*scaled, joints], format="csr")
        widened = (factor @ (factor.T @ information)).T + np.eye(len(information))
        solved = linalg.solve(
            widened, np.c_[information, likelihood.gradient_at_zero], check_finite=False
        )
        self.hessian = np.ascontiguousarray(to_theta.T @ (to_theta.T @ solved[:, :-1]).T)
        self.gradient_at_zero = to_theta.T @ solved[:, -1]

    def gradient(self, ohm: np.ndarray) -> np.ndarray:
        """Return the gradient of minus the log likelihood at the sequence impedances `ohm`.

        Both are [sample, segment, 4], for R1, R0, X1 and X0.
        """
        return (ohm.reshape(len(ohm), -1) @ self.hessian + self.gradient_at_zero).reshape(ohm.shape)

    def errors(self, name: str, gradient: np.ndarray) -> np.ndarray:
        """Return the posterior mean [sample, group] of a relative nuisance error, such as "length".

        A group is the segments that share one value of it. The values are -std^2 F' `gradient`,
        where F is the error's effect on the sequence impedances and `gradient` that of minus the
        log likelihood.
        """
        return -(self.stds[name] ** 2) * (gradient.reshape(len(gradient), -1) @ self._columns[name])

    def learnt_stds(self, gradient: np.ndarray) -> dict[str, float]:
        """Return, by name, new standard deviations of the errors in length and catalogue values.

        This is one step of MacKay's rule: std^2 = sum(errors^2) / the number of errors that the
        readings determine. The default size counts as one more error, and the result is clipped to
        its limits.
        """
        stds = {}
        for name, columns in self._columns.items():
            squares = (self.errors(name, gradient) ** 2).sum(axis=1).mean()
            determined = self.stds[name] ** 2 * columns.T.multiply(columns.T @ self.hessian).sum()
            error = ERRORS[name]
            std = np.sqrt((squares + error.usual_std**2) / (determined + 1))
            stds[name] = float(np.clip(std, error.min_std, error.max_std))
        return stds


def _error_effects(ohm: np.ndarray, groups: sparse.csr_array) -> sparse.csr_array:
    """Return the Jacobian [4 * segment, group] of the sequence impedances by relative errors.

    `ohm` [segment, 4] holds the R1, R0, X1 and X0 that an error scales, and `groups` [segment,
    group] how much of each group's error applies to each segment.
    """
    rows = np.flatnonzero(ohm)
    by_segment = sparse.csr_array((ohm.flat[rows], (rows, rows // 4)), shape=(ohm.size, len(ohm)))
    return by_segment @ groups
