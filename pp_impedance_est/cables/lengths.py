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
from .prior import USUAL_TRUST, USUAL_WORTH
from .types import R0, R1, resistance

LENGTH_STDS = (0.03, 0.06, 0.12, 0.2, 0.3)  # from a surveyed record to a poor one
# As a rule, the shared factor is within the temperature's effect and a share of the scatter.
TEMPERATURE_STD, SHARED_SCATTER = 0.04, 0.6
ODD_RECORDS, ODD_STD = 0.01, 0.25  # the others
MIXED_SEGMENTS, MIXED_STD = 0.1, 0.5  # those of several types, or with a blunder in the length
NEIGHBOUR_STD = 0.4  # how little is assumed of the other segments while one is measured
STEP, WIDEST = 0.025, 0.5  # of the grids, and of the shared factor, in natural logarithms
MOST_SEGMENTS = 120
WELL_MEASURED = 0.12  # half the step between two sizes of cable
# Neighbours share a joint's measurement and their type, so two segments count as about one.
INDEPENDENCE = 0.5
# Runs of mixed types look unlisted here, so this is more than the catalogue lacks.
UNLISTED_SHARE = 0.3


class Lengths(NamedTuple):
    factors: np.ndarray  # true length over recorded length, in rising order
    probabilities: np.ndarray  # of each factor
    std: float


def weigh_lengths(
    pieces: list[Piece], candidates: Candidates, likelihood: Likelihood, fitted_ohm: np.ndarray
) -> Lengths:
    """`fitted_ohm` holds the fit's sequence ohms, as [segment, 4]."""
    segment = np.array([piece.segment for piece in pieces])
    segments, first = np.unique(segment, return_index=True)
    read_ohm, std_ohm, single = _measured(likelihood, fitted_ohm, segments)
    best = np.argsort(std_ohm / (resistance(fitted_ohm[segments], 1) + 1e-12))[:MOST_SEGMENTS]
    km = np.bincount(segment, [piece.km for piece in pieces])[segments]
    read, std = ((own / km)[best, None] for own in (read_ohm, std_ohm))
    shown = [pieces[k] for k in first[best]]

    # Every type, listed or not, is a place on one grid of log resistance per recorded km.
    logs = np.log([resistance(candidates.values, phases) for phases in (3, 1)])
    grid = np.arange(logs.min() - WIDEST - STEP, logs.max() + WIDEST + 2 * STEP, STEP)
    shifts = np.arange(-round(WIDEST / STEP), round(WIDEST / STEP) + 1)
    places = np.rint((logs - grid[0]) / STEP).astype(int)[single[best].astype(int)]
    readings = _bell(read - np.exp(grid), np.hypot(std, STEP / 2 * np.exp(grid)))
    listed = candidates.listed
    weight = np.repeat(
        [(1 - UNLISTED_SHARE) / listed, UNLISTED_SHARE / len(grid)], [listed, len(grid)]
    )
    before = USUAL_WORTH * np.append((1 - USUAL_TRUST) * weight, USUAL_TRUST)

    log_posterior = np.zeros((len(LENGTH_STDS), len(shifts)))
    densities = np.array([readings @ _scatter(grid, own) for own in LENGTH_STDS]) + 1e-100
    # The marginal likelihood by predictive recursion (Martin and Tokdar, 2011): mains and services
    # each draw from an urn of types, to which every draw is added. The last is "as recorded".
    urns = np.tile(before, (2, *log_posterior.shape, 1))
    for k, (piece, recorded) in enumerate(
        zip(shown, candidates.recorded[first[best]], strict=True)
    ):
        own = np.c_[
            shifts[:, None] + places[k, :listed],
            np.tile(np.arange(len(grid)), (len(shifts), 1)),
            shifts + places[k, recorded],
        ]
        urn = urns[int(piece.is_service)]
        joint = urn * densities[:, k, own]
        log_posterior += np.log(joint.sum(axis=2))
        urn += joint / joint.sum(axis=2, keepdims=True)

    stds = np.array(LENGTH_STDS)
    usual_std = np.hypot(TEMPERATURE_STD, SHARED_SCATTER * stds)[:, None]
    prior = (1 - ODD_RECORDS) * _bell(STEP * shifts, usual_std)
    prior += ODD_RECORDS * _bell(STEP * shifts, ODD_STD)
    posterior = prior * np.exp(INDEPENDENCE * (log_posterior - log_posterior.max()))
    posterior /= posterior.sum()
    scatter = float(np.sqrt(posterior.sum(axis=1) @ stds**2))
    return Lengths(np.exp(STEP * shifts), posterior.sum(axis=0), scatter)


def _bell(value: np.ndarray, std: np.ndarray | float) -> np.ndarray:
    return np.exp(-np.minimum((value / std) ** 2, 400) / 2) / std


def _scatter(grid: np.ndarray, std: float) -> np.ndarray:
    """[place, place]: the density of a segment's log resistance about that of its type."""
    apart = grid[:, None] - grid
    return (1 - MIXED_SEGMENTS) * _bell(apart, std) + MIXED_SEGMENTS * _bell(apart, MIXED_STD)


def _measured(
    likelihood: Likelihood, fitted_ohm: np.ndarray, segments: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What the readings alone say of each segment's resistance: its value and its deviation.

    That is R1 where they give it well, since R0 may be rough. Elsewhere it is Rs, and marked so.
    """
    to_theta, centre = likelihood.to_theta, fitted_ohm.ravel()
    size_ohm = np.abs(fitted_ohm).reshape(-1, 2).mean(axis=1).repeat(2) + 1e-9
    loose = (NEIGHBOUR_STD * size_ohm) ** 2
    information = to_theta.T @ (to_theta.T @ likelihood.information).T
    covariance = np.linalg.inv(information + np.diag(1 / loose))
    step = -covariance @ (information @ centre + to_theta.T @ likelihood.slope)
    own = 4 * segments[:, None] + [R1, R0]
    single = covariance.diagonal()[own[:, 0]] > WELL_MEASURED**2 * centre[own[:, 0]] ** 2
    weights = np.where(single[:, None], [2 / 3, 1 / 3], [1, 0])
    variance = np.einsum("si,sij,sj->s", weights, covariance[own[..., None], own[:, None]], weights)
    # Nearly all of the segment's own prior is taken out again; the rest keeps it finite.
    alone = 1 / (1 / variance - 0.98 / (weights**2 * loose[own]).sum(axis=1))
    read_ohm = (weights * (centre[own] + (alone / variance)[:, None] * step[own])).sum(axis=1)
    return read_ohm, np.sqrt(alone), single
