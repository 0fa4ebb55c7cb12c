"""How types follow one another along a feeder: a Markov chain on the tree of pieces.

    p(type | parent's type) = keep [type = parent's]
                              + (1 - keep) (trust [type = recorded] + (1 - trust) usual(type))

`keep`, `trust` and `usual` are learnt from the feeder itself, by expectation-maximisation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .candidates import Candidates
from .pieces import Link, Piece
from .types import R1

# Starting values. Cable is laid in long runs, so a type seldom changes along a run, often at a
# branch, and mostly where the record says so.
USUAL_KEEP = {
    Link.NONE: 0.0, Link.INSIDE: 0.9, Link.STRAIGHT: 0.85, Link.BRANCH: 0.5, Link.NEW_RECORD: 0.2
}  # fmt: skip
USUAL_TRUST = 0.25  # a low start, since recorded types are often defaults
# Each starting value weighs as much as this many pieces: enough to steady a small feeder, and
# little beside a large one.
PSEUDO_COUNT = 4.0
THICKER_ODDS = 0.3  # feeders taper: a change to a thicker cable is the rarer one


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior on cable types: each piece's type given that of its upstream piece.

    Pieces in the same situation share a table, whose last row is for having no parent.
    """

    candidates: Candidates
    situations: np.ndarray  # [situation, 4]: link, is a service, recorded candidate, phases
    situation: np.ndarray  # by piece
    parent: np.ndarray  # by piece
    keep: np.ndarray  # by link
    trust: np.ndarray  # for mains and for services
    usual: np.ndarray  # [mains or services, type]

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the three probabilities that sum to a cable type's prior, given the type upstream.

        The cable inherits the upstream type, has the input model's type, or gets a type by how
        common it is. Each term is [situation, upstream type, type], where a situation is a class of
        cables with the same prior.
        """
        link, service, recorded, phases = self.situations.T
        count, r_ohm = len(self.candidates), self.candidates.values[:, R1]
        fits = (self.candidates.phases >= phases[:, None])[:, None]
        # Within 10% of the parent's resistance, a type is of the same size.
        taper = np.where(r_ohm < 0.9 * np.append(r_ohm, 0)[:, None], THICKER_ODDS, 1)
        usual = self.usual[service, None] * taper * fits
        usual /= usual.sum(axis=2, keepdims=True)
        kept = self.keep[link, None, None] * np.eye(count + 1, count) * fits
        fresh = 1 - kept.sum(axis=2, keepdims=True)
        trust = self.trust[service, None, None]
        return kept, fresh * trust * np.eye(count)[recorded, None], fresh * (1 - trust) * usual

    @cached_property
    def log_transition(self) -> np.ndarray:
        """Return the log prior probability of a cable's type, given that of the cable upstream.

        It is [class of cables with the same prior, upstream type, type].
        """
        return _safe_log(sum(self._terms, np.zeros(1)))

    @cached_property
    def log_fresh(self) -> np.ndarray:
        """Return the log prior probability that a cable gets a type by a new draw, not inheritance.

        The draw may still equal the type upstream. The array is [situation, upstream type, type],
        where a situation is a class of cables with the same prior.
        """
        return _safe_log(self._terms[1] + self._terms[2])

    def refitted(self, types: np.ndarray) -> Prior:
        """Return the prior on cable types after one step of expectation-maximisation on samples.

        It re-estimates how often a cable keeps the type upstream, how often it has the input
        model's type, and how common each type is. `types` is [sample, piece of cable + 1]; the last
        column stands for no cable upstream.
        """
        piece_types = types[:, :-1]
        shares = np.array(
            [part[self.situation, types[:, self.parent], piece_types] for part in self._terms]
        )
        kept, trusted, other = shares / (shares.sum(axis=0) + 1e-300) / len(types)
        link, service = self.situations[self.situation, :2].T

        def shrunk_rate(
            hits: np.ndarray, tries: np.ndarray, group: np.ndarray, usual: list
        ) -> np.ndarray:
            """Return each group's rate of `hits` per `tries`, shrunk toward its `usual` rate."""
            hits, tries = (np.bincount(group, n.sum(axis=0), len(usual)) for n in (hits, tries))
            return (hits + PSEUDO_COUNT * np.array(usual)) / (tries + PSEUDO_COUNT)

        usual = PSEUDO_COUNT * np.tile(self.candidates.weight, (2, 1))
        np.add.at(usual, (service, piece_types), other)
        return replace(
            self,
            keep=shrunk_rate(kept, kept + trusted + other, link, list(USUAL_KEEP.values())),
            trust=shrunk_rate(trusted, trusted + other, service, [USUAL_TRUST] * 2),
            usual=usual,
        )


def usual_prior(pieces: list[Piece], candidates: Candidates) -> Prior:
    """Return the default prior on cable types: a Markov chain down the tree of cable stretches.

    Its probabilities are starting values, before any are fitted to this feeder.
    """
    rows = [
        (piece.link, piece.is_service, recorded, piece.phases)
        for piece, recorded in zip(pieces, candidates.recorded, strict=True)
    ]
    situations, situation = np.unique(np.array(rows, int), axis=0, return_inverse=True)
    return Prior(
        candidates,
        situations,
        situation.ravel(),
        np.array([piece.parent for piece in pieces]),
        np.array(list(USUAL_KEEP.values())),
        np.full(2, USUAL_TRUST),
        np.tile(candidates.weight, (2, 1)),
    )


def _safe_log(probability: np.ndarray) -> np.ndarray:
    """Return the logarithm of probabilities, with a floor that keeps it finite at zero."""
    return np.log(np.maximum(probability, 1e-300))
