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

ASYMMETRY_STD = 0.15  # of what sequence values cannot hold, relative to the recorded impedance
JOINT_STD_M = 0.5  # where a joint lies, however good the lengths are


class Error(NamedTuple):
    """A relative error of some sequence values. Its size is learnt, within limits."""

    scales: tuple[int, int, int, int]  # R1, R0, X1, X0
    shared_by: str  # "segment", "type" or "all"
    usual: float
    least: float
    most: float = np.inf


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
    """A, b and N, on the thetas that types bear on. The others are integrated out."""

    information: np.ndarray
    slope: np.ndarray
    to_theta: sparse.csr_array
    length_m: np.ndarray  # by segment


def likelihood_of(grid: Grid, evidence: Evidence, segments: set[int]) -> Likelihood:
    """`segments` are those that have types."""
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
    own = information[np.ix_(kept, kept)] - across.T @ follows
    slope = score[kept] - follows.T @ score[~kept] - own @ theta[kept]
    length_m = np.array([sum(line.length_m for line in s.free_lines) for s in grid.segments])
    return Likelihood(own, slope, to_theta, np.where(length_m > 0, length_m, np.inf))


class Misfit:
    """The quadratic in y, for errors of the sizes `stds`.

    The errors are relative to `typical_ohm` and not to y, so that one matrix serves all types.
    That is right where it matters: a segment whose ohms are in doubt is too weakly measured for
    an error of its length to count.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        typical_ohm: np.ndarray,
        type_shares: np.ndarray,
        stds: dict[str, float],
    ) -> None:
        """`type_shares` [segment, type] says how much of each segment is thought to be of each."""
        self.stds = stds
        groups = {
            "segment": sparse.eye_array(len(typical_ohm), format="csr"),
            "type": sparse.csr_array(type_shares),
            "all": sparse.csr_array(np.ones((len(typical_ohm), 1))),
        }
        self._columns = {
            name: _columns(typical_ohm * error.scales, groups[error.shared_by])
            for name, error in ERRORS.items()
        }
        joint_ohm = typical_ohm * JOINT_STD_M / likelihood.length_m[:, None]
        joints = _columns(joint_ohm, groups["segment"])
        scaled = [stds[name] * columns for name, columns in self._columns.items()]
        to_theta, information = likelihood.to_theta, likelihood.information
        factor = to_theta @ sparse.hstack([*scaled, joints], format="csr")
        widened = (factor @ (factor.T @ information)).T + np.eye(len(information))
        solved = linalg.solve(widened, np.c_[information, likelihood.slope], check_finite=False)
        self.hessian = np.ascontiguousarray(to_theta.T @ (to_theta.T @ solved[:, :-1]).T)
        self.slope = to_theta.T @ solved[:, -1]

    def gradient(self, ohm: np.ndarray) -> np.ndarray:
        """[sample, segment, 4], like `ohm`."""
        return (ohm.reshape(len(ohm), -1) @ self.hessian + self.slope).reshape(ohm.shape)

    def errors(self, name: str, gradient: np.ndarray) -> np.ndarray:
        """[sample, segment or 1]: the error's most likely values, -std^2 F' gradient."""
        return -(self.stds[name] ** 2) * (gradient.reshape(len(gradient), -1) @ self._columns[name])

    def learnt_stds(self, gradient: np.ndarray) -> dict[str, float]:
        """MacKay's update, std^2 = sum(errors^2) / the number of them that the readings fix.

        The usual size counts as one more error.
        """
        stds = {}
        for name, columns in self._columns.items():
            squares = (self.errors(name, gradient) ** 2).sum(axis=1).mean()
            fixed = self.stds[name] ** 2 * columns.T.multiply(columns.T @ self.hessian).sum()
            error = ERRORS[name]
            std = np.sqrt((squares + error.usual**2) / (fixed + 1))
            stds[name] = float(np.clip(std, error.least, error.most))
        return stds


def _columns(ohm: np.ndarray, groups: sparse.csr_array) -> sparse.csr_array:
    """F: how y moves with the error of each group of segments."""
    rows = np.flatnonzero(ohm)
    spread = sparse.csr_array((ohm.flat[rows], (rows, rows // 4)), shape=(ohm.size, len(ohm)))
    return spread @ groups
