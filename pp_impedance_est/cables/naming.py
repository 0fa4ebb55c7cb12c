"""`name_cables`: each line's most likely type, and how likely that is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..network.reduction import Grid
from .candidates import Candidates, candidates_for
from .evidence import Evidence
from .lengths import weigh_lengths
from .misfit import ERRORS, Misfit, likelihood_of
from .pieces import Piece, cut
from .prior import usual_prior
from .sampler import Chains
from .types import AsRecorded, CableType, Catalogue, resistance, sequence_ohm

ALIKE = 0.1  # a named type is right if its resistance is within this share of the true one
CHAINS, ROUNDS, SWEEPS_IN_A_ROUND, SWEEPS = 32, 5, 2, 12
RIVAL_ODDS = 0.1  # the readings cannot tell a type from the named one if it has these odds


class NamedCable(NamedTuple):
    """The columns that a catalogue adds to the table of lines; docs/cables.md explains them."""

    cable_type: str
    cable_type_probability: float
    cable_length_m: float
    runner_up: str
    runner_up_probability: float
    alike_types: str
    recorded_type: str
    recorded_type_probability: float
    resistance_ratio: float
    rating_before_amp: float
    rating_amp: float


@dataclass(frozen=True, eq=False)
class Naming:
    lines: dict[str, NamedCable]  # by key
    length_std: float  # how far the recorded lengths were found to be off, relative


def name_cables(grid: Grid, catalogue: Catalogue, evidence: Evidence) -> Naming:
    """Samples the types of all lines together, from the fit's quadratic model and the prior.

    Lines that are fixed, have no length or carry no current get no name.
    """
    catalogue = catalogue.at(grid.supply.nominal_volt)
    pieces = cut(grid, catalogue)
    if not (
        catalogue.types and np.isin([p.segment for p in pieces], evidence.parameters.segment).any()
    ):
        return Naming({}, np.nan)
    candidates = candidates_for(pieces, catalogue)
    types, factors, length_std = _sampled(grid, pieces, candidates, evidence)
    lines: dict[str, NamedCable] = {}
    for k, piece in enumerate(pieces):
        lines |= _named(piece, catalogue, candidates, k, types[:, k], factors[:, piece.segment])
    return Naming(lines, length_std)


def _sampled(
    grid: Grid, pieces: list[Piece], candidates: Candidates, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray, float]:
    """Types [sample, piece], length factors [sample, segment] and the lengths' deviation."""
    likelihood = likelihood_of(grid, evidence, {piece.segment for piece in pieces})
    fitted_ohm = _fitted_ohm(grid, evidence)
    lengths = weigh_lengths(pieces, candidates, likelihood, fitted_ohm)
    quantiles = (np.arange(CHAINS) + 0.5) / CHAINS
    shared = lengths.factors[np.searchsorted(lengths.probabilities.cumsum(), quantiles)]
    first = _first_types(pieces, candidates, fitted_ohm, shared)
    prior = usual_prior(pieces, candidates)
    chains = Chains(pieces, prior, first, shared, len(grid.segments))
    prior = prior.learnt(chains.types)
    typical_ohm = np.sqrt((chains.ohm() ** 2).mean(axis=0))
    stds = {name: error.usual for name, error in ERRORS.items()} | {"length": lengths.std}
    for _ in range(ROUNDS):
        misfit = Misfit(likelihood, typical_ohm, chains.type_shares(), stds)
        chains.use(prior, misfit)
        for _ in range(SWEEPS_IN_A_ROUND):
            chains.sweep()
        prior, stds = prior.learnt(chains.types), misfit.learnt_stds(chains.gradient)
        stds["length"] = max(stds["length"], lengths.std)
        typical_ohm = np.sqrt((chains.ohm() ** 2).mean(axis=0))
    types, factors = [], []
    for _ in range(SWEEPS):
        chains.sweep()
        errors = (misfit.errors(name, chains.gradient) for name in ("length", "all lengths"))
        types.append(chains.types.copy())
        factors.append(chains.factors * np.maximum(1 + sum(errors), 0.1))
    return np.concatenate(types), np.concatenate(factors), stds["length"]


def _fitted_ohm(grid: Grid, evidence: Evidence) -> np.ndarray:
    """[segment, 4]: the sequence ohms of the lines that may be corrected."""
    matrices = evidence.parameters.impedance_ohm(evidence.theta)
    return np.array([
        CableType("", *sequence_ohm(z_ohm - segment.z_fixed_ohm, len(segment.phases))).values
        for z_ohm, segment in zip(matrices, grid.segments, strict=True)
    ])  # fmt: skip


def _first_types(
    pieces: list[Piece], candidates: Candidates, fitted_ohm: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """[chain, piece]: those nearest to the fitted resistance, at each chain's length factor."""
    segment = np.array([piece.segment for piece in pieces])
    km = np.bincount(segment, [piece.km for piece in pieces])[segment]
    fitted = resistance(fitted_ohm, 1)[segment] / km / shared[:, None]
    off = np.abs(fitted[..., None] - resistance(candidates.values, 1))
    fits = candidates.phases >= np.array([piece.phases for piece in pieces])[:, None]
    return np.where(fits, off, np.inf).argmin(axis=2)


def _named(
    piece: Piece,
    catalogue: Catalogue,
    candidates: Candidates,
    index: int,
    types: np.ndarray,
    factors: np.ndarray,
) -> dict[str, NamedCable]:
    listed = catalogue.types
    fits = candidates.phases[: len(listed)] >= piece.phases
    if not fits.any():
        return {}
    # Half a sample, spread evenly, keeps every probability off 0 and 1.
    chance = np.bincount(types, minlength=len(candidates)) + 0.5 / len(candidates)
    chance /= chance.sum()
    r_ohm = resistance(candidates.values, piece.phases)
    right = np.abs(r_ohm[:, None] - r_ohm) <= ALIKE * r_ohm  # [named, true]

    def best(allowed: np.ndarray, chances: np.ndarray) -> tuple[int, float]:
        """Of types that are about as often right, the one that is itself the likeliest."""
        sums = right[: len(listed)] @ chances
        found = int(np.where(allowed, sums + 0.5 * chances[: len(listed)], -1).argmax())
        return found, float(sums[found])

    first, probability = best(fits, chance)
    others = fits & ~right[: len(listed), first]
    second, second_probability = best(others, chance * ~right[first])
    rivals = fits & (~others | (chance[: len(listed)] >= max(RIVAL_ODDS * chance[first], 0.01)))
    as_named = right[first, types]
    factor = factors[as_named].mean() if as_named.any() else factors.mean()
    recorded = candidates.recorded[index]
    like_recorded = listed[recorded] if recorded < len(listed) else None
    ratio = float(np.median(r_ohm[types]) / resistance(piece.recorded, piece.phases))
    named = {}
    for line in piece.lines:
        own = catalogue.recorded.get(line.key, AsRecorded())
        before_amp = own.rating_amp
        if np.isnan(before_amp) and like_recorded:
            before_amp = like_recorded.rating_amp
        named[line.key] = NamedCable(
            listed[first].name,
            probability,
            line.length_m * float(factor),
            listed[second].name if others.any() else "",
            second_probability if others.any() else np.nan,
            "; ".join(listed[k].name for k in np.flatnonzero(rivals) if k != first),
            own.type_name or (like_recorded.name if like_recorded else ""),
            float(right[recorded] @ chance),
            ratio,
            before_amp * own.parallel,
            listed[first].rating_amp * own.parallel,
        )
    return named
