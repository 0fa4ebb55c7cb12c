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

USUAL_KEEP = {
    Link.NONE: 0.0, Link.INSIDE: 0.9, Link.STRAIGHT: 0.85, Link.BRANCH: 0.5, Link.NEW_RECORD: 0.2
}  # fmt: skip
USUAL_TRUST = 0.25
USUAL_WORTH = 4.0  # each usual value weighs as much as this many pieces of the feeder
THICKER_ODDS = 0.3  # feeders taper: a change to a thicker cable is the rarer one


@dataclass(frozen=True, eq=False)
class Prior:
    """Pieces with the same situation share a table, whose last row is for having no parent."""

    candidates: Candidates
    situations: np.ndarray  # [situation, 4]: link, is a service, recorded candidate, phases
    situation: np.ndarray  # by piece
    parent: np.ndarray  # by piece
    keep: np.ndarray  # by link
    trust: np.ndarray  # for mains and for services
    usual: np.ndarray  # [mains or services, type]

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The formula's three terms, each as [situation, parent's type, type]."""
        link, service, recorded, phases = self.situations.T
        count, r_ohm = len(self.candidates), self.candidates.values[:, R1]
        fits = (self.candidates.phases >= phases[:, None])[:, None]
        taper = np.where(r_ohm < 0.9 * np.append(r_ohm, 0)[:, None], THICKER_ODDS, 1)
        usual = self.usual[service, None] * taper * fits
        usual /= usual.sum(axis=2, keepdims=True)
        kept = self.keep[link, None, None] * np.eye(count + 1, count) * fits
        fresh = 1 - kept.sum(axis=2, keepdims=True)
        trust = self.trust[service, None, None]
        return kept, fresh * trust * np.eye(count)[recorded, None], fresh * (1 - trust) * usual

    @cached_property
    def log_step(self) -> np.ndarray:
        """[situation, parent's type, type]"""
        return _log(sum(self._parts, np.zeros(1)))

    @cached_property
    def log_fresh(self) -> np.ndarray:
        """The same for a type that is drawn afresh, though it may come out as the parent's."""
        return _log(self._parts[1] + self._parts[2])

    def learnt(self, types: np.ndarray) -> Prior:
        """From samples [sample, piece + 1], whose last column stands for no parent."""
        own = types[:, :-1]
        shares = np.array(
            [part[self.situation, types[:, self.parent], own] for part in self._parts]
        )
        kept, trusted, other = shares / (shares.sum(axis=0) + 1e-300) / len(types)
        link, service = self.situations[self.situation, :2].T

        def share(
            hits: np.ndarray, tries: np.ndarray, group: np.ndarray, usual: list
        ) -> np.ndarray:
            hits, tries = (np.bincount(group, n.sum(axis=0), len(usual)) for n in (hits, tries))
            return (hits + USUAL_WORTH * np.array(usual)) / (tries + USUAL_WORTH)

        usual = USUAL_WORTH * np.tile(self.candidates.weight, (2, 1))
        np.add.at(usual, (service, own), other)
        return replace(
            self,
            keep=share(kept, kept + trusted + other, link, list(USUAL_KEEP.values())),
            trust=share(trusted, trusted + other, service, [USUAL_TRUST] * 2),
            usual=usual,
        )


def usual_prior(pieces: list[Piece], candidates: Candidates) -> Prior:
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


def _log(probability: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probability, 1e-300))
