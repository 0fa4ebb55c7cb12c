"""How good the recorded lengths are: the factor that they share, and their scatter about it.

Lengths that are all a quarter short look much like cables that are all one size thinner. A sampler
cannot cross from the one explanation to the other, so they are weighed here on a grid, under a
simpler model: each segment has one type, and its resistance is measured independently of others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .candidates import Candidates
from .misfit import Likelihood
from .pieces import Piece
from .prior import PSEUDO_COUNT, USUAL_TRUST
from .types import R0, R1, resistance

LENGTH_STDS = (0.03, 0.06, 0.12, 0.2, 0.3)  # from a surveyed record to a poor one
# As a rule, the shared factor is within the effect of 10 K on a resistance and a share of the
# scatter: a record with precise lengths is seldom far off as a whole.
TEMPERATURE_STD, SHARED_SCATTER = 0.04, 0.6
# A rare record is far off as a whole all the same. This tail lets clear readings show that.
ODD_RECORD_SHARE, ODD_STD = 0.01, 0.25
# Some segments have several types or a blunder in the length. A wide tail keeps them from inflating
# the scatter of the rest.
MIXED_SEGMENT_SHARE, MIXED_STD = 0.1, 0.5
# The prior on the other segments while one is measured. It is as wide as a record's usual error, so
# that it assumes little.
NEIGHBOUR_STD = 0.4
# In natural logarithms: the grids' step, just under the smallest scatter, and the largest shared
# factor, twice ODD_STD.
LOG_STEP, MAX_LOG_FACTOR = 0.025, 0.5
# the best measured ones; more cost time and add little to two numbers
MAX_SEGMENTS = 120
# R1 tells types apart if its relative std is under half the step between two sizes of cable.
MAX_R1_STD = 0.12
# Neighbours share a joint's measurement and their type, so two segments count as about one.
INDEPENDENCE = 0.5
# Runs of mixed types look unlisted here, so this is more than the catalogue lacks.
UNLISTED_SHARE = 0.3


class Lengths(NamedTuple):
    """The posterior of the factor that all recorded lengths are off by, and their scatter."""

    factors: np.ndarray  # true length over recorded length, in rising order
    probabilities: np.ndarray  # of each factor
    std: float


def weigh_lengths(
    pieces: list[Piece], candidates: Candidates, likelihood: Likelihood, fitted_ohm: np.ndarray
) -> Lengths:
    """Return the posterior of a factor by which all line lengths of the input model are off.

    Also return the relative scatter of single lengths about it. Both are evaluated on a grid, by
    how well the measured resistances per km then match the candidate cable types. Only the 120 best
    measured segments count. `fitted_ohm` [segment, 4] holds the fit's R1, R0, X1 and X0.
    """
    segment = np.array([piece.segment for piece in pieces])
    segments, first = np.unique(segment, return_index=True)
    read_ohm, std_ohm, is_self = _measured_resistances(likelihood, fitted_ohm, segments)
    best = np.argsort(std_ohm / (resistance(fitted_ohm[segments], 1) + 1e-12))[:MAX_SEGMENTS]
    km = np.bincount(segment, [piece.km for piece in pieces])[segments]
    read, std = ((ohm / km)[best, None] for ohm in (read_ohm, std_ohm))
    first_pieces = [pieces[k] for k in first[best]]

    # Every type, listed or not, is a place on one grid of log resistance per recorded km.
    logs = np.log([resistance(candidates.values, phases) for phases in (3, 1)])
    grid = np.arange(
        logs.min() - MAX_LOG_FACTOR - LOG_STEP, logs.max() + MAX_LOG_FACTOR + 2 * LOG_STEP, LOG_STEP
    )
    shifts = np.arange(-round(MAX_LOG_FACTOR / LOG_STEP), round(MAX_LOG_FACTOR / LOG_STEP) + 1)
    places = np.rint((logs - grid[0]) / LOG_STEP).astype(int)[is_self[best].astype(int)]
    readings = _gaussian(read - np.exp(grid), np.hypot(std, LOG_STEP / 2 * np.exp(grid)))
    listed = candidates.listed
    weight = np.repeat(
        [(1 - UNLISTED_SHARE) / listed, UNLISTED_SHARE / len(grid)], [listed, len(grid)]
    )
    initial_urn = PSEUDO_COUNT * np.append((1 - USUAL_TRUST) * weight, USUAL_TRUST)

    log_posterior = np.zeros((len(LENGTH_STDS), len(shifts)))
    densities = (
        np.array([readings @ _scatter_density(grid, length_std) for length_std in LENGTH_STDS])
        + 1e-100
    )
    # The marginal likelihood by predictive recursion (Martin and Tokdar, 2011): mains and services
    # each draw from an urn of types, to which every draw is added. The last is "as recorded".
    urns = np.tile(initial_urn, (2, *log_posterior.shape, 1))
    for k, (piece, recorded) in enumerate(
        zip(first_pieces, candidates.recorded[first[best]], strict=True)
    ):
        type_places = np.c_[
            shifts[:, None] + places[k, :listed],
            np.tile(np.arange(len(grid)), (len(shifts), 1)),
            shifts + places[k, recorded],
        ]
        urn = urns[int(piece.is_service)]
        joint = urn * densities[:, k, type_places]
        log_posterior += np.log(joint.sum(axis=2))
        urn += joint / joint.sum(axis=2, keepdims=True)

    stds = np.array(LENGTH_STDS)
    usual_std = np.hypot(TEMPERATURE_STD, SHARED_SCATTER * stds)[:, None]
    prior = (1 - ODD_RECORD_SHARE) * _gaussian(LOG_STEP * shifts, usual_std)
    prior += ODD_RECORD_SHARE * _gaussian(LOG_STEP * shifts, ODD_STD)
    posterior = prior * np.exp(INDEPENDENCE * (log_posterior - log_posterior.max()))
    posterior /= posterior.sum()
    scatter = float(np.sqrt(posterior.sum(axis=1) @ stds**2))
    return Lengths(np.exp(LOG_STEP * shifts), posterior.sum(axis=0), scatter)


def _gaussian(value: np.ndarray, std: np.ndarray | float) -> np.ndarray:
    """Return the zero-mean Gaussian density at `value`, without its factor 1 / sqrt(2 pi).

    Beyond 20 standard deviations it stays constant, so that it never underflows to zero.
    """
    return np.exp(-np.minimum((value / std) ** 2, 400) / 2) / std


def _scatter_density(grid: np.ndarray, std: float) -> np.ndarray:
    """Return [grid, grid]: the density of a segment's log resistance given that of its cable type.

    The density mixes a Gaussian of `std`, for the length's error, with a wide one for outliers.
    """
    apart = grid[:, None] - grid
    return (1 - MIXED_SEGMENT_SHARE) * _gaussian(apart, std) + MIXED_SEGMENT_SHARE * _gaussian(
        apart, MIXED_STD
    )


def _measured_resistances(
    likelihood: Likelihood, fitted_ohm: np.ndarray, segments: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each segment's resistance as the readings alone give it, nearly free of its prior.

    Also return its standard deviation in ohms, and a flag. The flag is False where the value is the
    positive-sequence R1, which is used if known to 12%, since R0 may be rough. It is True where the
    value is the self resistance (2 R1 + R0) / 3.
    """
    to_theta, centre = likelihood.to_theta, fitted_ohm.ravel()
    size_ohm = np.abs(fitted_ohm).reshape(-1, 2).mean(axis=1).repeat(2) + 1e-9
    prior_variance = (NEIGHBOUR_STD * size_ohm) ** 2
    information = to_theta.T @ (to_theta.T @ likelihood.information).T
    covariance = np.linalg.inv(information + np.diag(1 / prior_variance))
    step = -covariance @ (information @ centre + to_theta.T @ likelihood.gradient_at_zero)
    entries = 4 * segments[:, None] + [R1, R0]
    is_self = covariance.diagonal()[entries[:, 0]] > MAX_R1_STD**2 * centre[entries[:, 0]] ** 2
    weights = np.where(is_self[:, None], [2 / 3, 1 / 3], [1, 0])
    variance = np.einsum(
        "si,sij,sj->s", weights, covariance[entries[..., None], entries[:, None]], weights
    )
    # Nearly all of this segment's prior is taken out again; the rest keeps it finite.
    variance_alone = 1 / (1 / variance - 0.98 / (weights**2 * prior_variance[entries]).sum(axis=1))
    read_ohm = (
        weights * (centre[entries] + (variance_alone / variance)[:, None] * step[entries])
    ).sum(axis=1)
    return read_ohm, np.sqrt(variance_alone), is_self
