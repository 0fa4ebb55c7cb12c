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
from .pieces import Piece, cut_into_pieces
from .prior import usual_prior
from .sampler import Chains
from .types import AsRecorded, CableType, Catalogue, resistance, sequence_ohm

# A named type is right if its resistance is within this share of the true one. That is under half
# the step between two sizes of cable.
RESISTANCE_TOLERANCE = 0.1
# The chains cover the shared length factor. The rounds learn the prior and serve as burn-in. The
# last sweeps give 384 samples, enough to state a probability to a few percent.
CHAINS, ROUNDS, SWEEPS_IN_A_ROUND, SWEEPS = 32, 5, 2, 12
# Odds of under ten to one do not rule a type out, so it is listed as alike to the named one.
MIN_RIVAL_ODDS = 0.1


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
    """The likeliest cable type of each line, and the scatter of the recorded lengths."""

    lines: dict[str, NamedCable]  # by key
    length_std: float  # how far the recorded lengths were found to be off, relative


def name_cables(grid: Grid, catalogue: Catalogue, evidence: Evidence) -> Naming:
    """Return each line's most likely cable type in the catalogue, with its probability.

    That is the chance that its resistance is within 10% of the true one. The types of all lines are
    sampled together, from a prior and the impedance fit's quadratic likelihood. Lines that are
    fixed, have no length or carry no current get no type. None does if the catalogue has no type
    for this voltage level, or no such line was fitted.
    """
    catalogue = catalogue.at(grid.supply.nominal_volt)
    pieces = cut_into_pieces(grid, catalogue)
    if not (
        catalogue.types and np.isin([p.segment for p in pieces], evidence.parameters.segment).any()
    ):
        return Naming({}, np.nan)
    candidates = candidates_for(pieces, catalogue)
    types, factors, length_std = _sample_types(grid, pieces, candidates, evidence)
    lines: dict[str, NamedCable] = {}
    for k, piece in enumerate(pieces):
        lines |= _name_piece(
            piece, catalogue, candidates, k, types[:, k], factors[:, piece.segment]
        )
    return Naming(lines, length_std)


def _sample_types(
    grid: Grid, pieces: list[Piece], candidates: Candidates, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray, float]:
    """Draw posterior samples of the cable type of each stretch of line, by Gibbs sampling.

    Early sweeps tune the prior and the error sizes. Return the types [sample, stretch], the factors
    on the input model's lengths [sample, segment], and the relative standard deviation of those
    lengths' errors.
    """
    likelihood = likelihood_of(grid, evidence, {piece.segment for piece in pieces})
    fitted_ohm = _fitted_ohm(grid, evidence)
    lengths = weigh_lengths(pieces, candidates, likelihood, fitted_ohm)
    quantiles = (np.arange(CHAINS) + 0.5) / CHAINS
    shared = lengths.factors[np.searchsorted(lengths.probabilities.cumsum(), quantiles)]
    first = _initial_types(pieces, candidates, fitted_ohm, shared)
    prior = usual_prior(pieces, candidates)
    chains = Chains(pieces, prior, first, shared, len(grid.segments))
    prior = prior.refitted(chains.types)
    typical_ohm = np.sqrt((chains.ohm() ** 2).mean(axis=0))
    stds = {name: error.usual_std for name, error in ERRORS.items()} | {"length": lengths.std}
    for _ in range(ROUNDS):
        misfit = Misfit(likelihood, typical_ohm, chains.type_shares(), stds)
        chains.set_target(prior, misfit)
        for _ in range(SWEEPS_IN_A_ROUND):
            chains.sweep()
        prior, stds = prior.refitted(chains.types), misfit.learnt_stds(chains.gradient)
        stds["length"] = max(stds["length"], lengths.std)
        typical_ohm = np.sqrt((chains.ohm() ** 2).mean(axis=0))
    types, factors = [], []
    for _ in range(SWEEPS):
        chains.sweep()
        errors = (misfit.errors(name, chains.gradient) for name in ("length", "all lengths"))
        types.append(chains.types.copy())
        # The floor keeps a length positive.
        factors.append(chains.factors * np.maximum(1 + sum(errors), 0.1))
    return np.concatenate(types), np.concatenate(factors), stds["length"]


def _fitted_ohm(grid: Grid, evidence: Evidence) -> np.ndarray:
    """Return [segment, 4]: the fitted R1, R0, X1 and X0 of each segment's adjustable lines."""
    matrices = evidence.parameters.impedance_ohm(evidence.theta)
    return np.array([
        CableType("", *sequence_ohm(z_ohm - segment.z_fixed_ohm, len(segment.phases))).values
        for z_ohm, segment in zip(matrices, grid.segments, strict=True)
    ])  # fmt: skip


def _initial_types(
    pieces: list[Piece], candidates: Candidates, fitted_ohm: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """Return [chain, piece]: each Gibbs chain's starting cable type for each stretch of line.

    It is the type with enough phases that is nearest to the fitted self resistance per km, once the
    input model's lengths are multiplied by that chain's factor in `shared`.
    """
    segment = np.array([piece.segment for piece in pieces])
    km = np.bincount(segment, [piece.km for piece in pieces])[segment]
    fitted = resistance(fitted_ohm, 1)[segment] / km / shared[:, None]
    off = np.abs(fitted[..., None] - resistance(candidates.values, 1))
    fits = candidates.phases >= np.array([piece.phases for piece in pieces])[:, None]
    return np.where(fits, off, np.inf).argmin(axis=2)


def _name_piece(
    piece: Piece,
    catalogue: Catalogue,
    candidates: Candidates,
    index: int,
    types: np.ndarray,
    factors: np.ndarray,
) -> dict[str, NamedCable]:
    """Return, by line key, the likeliest cable type and its alternatives for one stretch of cable.

    Each entry also has the estimated length, the input model's type, and the ratings of both types.
    `types` and `factors` are posterior samples of the stretch's type and length factor, and `index`
    is its number among all stretches. The result is empty if no catalogue type has enough phases.
    """
    listed = catalogue.types
    fits = candidates.phases[: len(listed)] >= piece.phases
    if not fits.any():
        return {}
    # Half a sample, spread evenly, keeps every probability off 0 and 1.
    probabilities = np.bincount(types, minlength=len(candidates)) + 0.5 / len(candidates)
    probabilities /= probabilities.sum()
    r_ohm = resistance(candidates.values, piece.phases)
    matches = np.abs(r_ohm[:, None] - r_ohm) <= RESISTANCE_TOLERANCE * r_ohm  # [named, true]

    def likeliest_type(allowed: np.ndarray, weights: np.ndarray) -> tuple[int, float]:
        """Return the `allowed` cable type likeliest to have the true resistance, and that chance.

        A resistance within 10% counts. `weights` are the types' probabilities; half of a type's
        weight is added to its score, so that near ties go to the type that is itself likelier.
        """
        sums = matches[: len(listed)] @ weights
        found = int(np.where(allowed, sums + 0.5 * weights[: len(listed)], -1).argmax())
        return found, float(sums[found])

    first, probability = likeliest_type(fits, probabilities)
    others = fits & ~matches[: len(listed), first]
    second, second_probability = likeliest_type(others, probabilities * ~matches[first])
    # A probability under 1% rests on too few samples to list a type.
    rivals = fits & (
        ~others | (probabilities[: len(listed)] >= max(MIN_RIVAL_ODDS * probabilities[first], 0.01))
    )
    as_named = matches[first, types]
    factor = factors[as_named].mean() if as_named.any() else factors.mean()
    recorded = candidates.recorded[index]
    like_recorded = listed[recorded] if recorded < len(listed) else None
    ratio = float(np.median(r_ohm[types]) / resistance(piece.recorded, piece.phases))
    named = {}
    for line in piece.lines:
        record = catalogue.recorded.get(line.key, AsRecorded())
        before_amp = record.rating_amp
        if np.isnan(before_amp) and like_recorded:
            before_amp = like_recorded.rating_amp
        named[line.key] = NamedCable(
            listed[first].name,
            probability,
            line.length_m * float(factor),
            listed[second].name if others.any() else "",
            second_probability if others.any() else np.nan,
            "; ".join(listed[k].name for k in np.flatnonzero(rivals) if k != first),
            record.type_name or (like_recorded.name if like_recorded else ""),
            float(matches[recorded] @ probabilities),
            ratio,
            before_amp * record.parallel,
            listed[first].rating_amp * record.parallel,
        )
    return named
