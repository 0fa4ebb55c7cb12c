"""Gibbs sampling of the pieces' types, in many chains side by side."""

from __future__ import annotations

from collections import defaultdict
from itertools import permutations

import numpy as np

from .misfit import Misfit
from .pieces import Piece
from .prior import Prior

# Even a good record has the odd length that is far out. That must not pass for another type, so a
# length may be off up to twofold, in steps of about one cable size.
LENGTH_FACTORS = 1.26 ** np.array([0, -3, -2, -1, 1, 2, 3])
BLUNDER_SHARE = 0.03  # rare, so that a wrong length does not explain every wrong type
# by length factor
_LOG_FACTOR_PRIOR = np.log([1 - BLUNDER_SHARE, *[BLUNDER_SHARE / 6] * 6])
# The costlier moves are made in a sweep for only this share of the segments, and of the mains'
# pieces.
SEGMENT_MOVES, CLUSTER_MOVES = 0.35, 0.3
MAX_COMMON_TYPES = 10  # only these may pair up in a segment, since pairs grow with the square


class Chains:
    """Parallel Gibbs chains, each with a cable type by piece and a length factor by segment."""

    def __init__(
        self,
        pieces: list[Piece],
        prior: Prior,
        types: np.ndarray,
        shared: np.ndarray,
        segments: int,
    ) -> None:
        """Start parallel Gibbs chains over the type of each stretch of cable, with a fixed seed.

        `types` [chain, piece] holds the starting types, `shared` each chain's factor on all line
        lengths, and `segments` the number of segments.
        """
        self._rng = np.random.default_rng(0)
        self._values, self._parent = prior.candidates.values, prior.parent
        self._km = np.array([piece.km for piece in pieces])
        self._segment = np.array([piece.segment for piece in pieces])
        self._mains = np.flatnonzero([not piece.is_service for piece in pieces])
        self._runs: dict[int, list[int]] = defaultdict(list)
        self._children: dict[int, list[int]] = defaultdict(list)
        for k, piece in enumerate(pieces):
            self._runs[piece.segment].append(k)
            self._children[piece.parent].append(k)
        # The last column is the type of no parent, which an index of -1 finds.
        self.types = np.c_[types, np.full(len(types), len(self._values))]
        self._shared = shared
        self.factors = shared[:, None] * np.ones(segments)

    def ohm(self) -> np.ndarray:
        """Return [chain, segment, 4]: R1, R0, X1 and X0 at each Markov chain's present state.

        The state is a cable type for each stretch of line, and a length factor for each segment.
        """
        ohm = np.zeros((*self.factors.shape, 4))
        piece_ohm = self._km[:, None] * self._values[self.types[:, :-1]]
        starts = [run[0] for run in self._runs.values()]
        ohm[:, list(self._runs)] = np.add.reduceat(piece_ohm, starts, axis=1)
        return ohm * self.factors[..., None]

    def type_shares(self) -> np.ndarray:
        """Return [segment, type]: each cable type's share of each segment's length.

        The shares are averaged over the Markov chains' present states.
        """
        km = np.zeros((self.factors.shape[1], len(self._values)))
        np.add.at(km, (self._segment, self.types[:, :-1]), self._km)
        return km / np.maximum(km.sum(axis=1, keepdims=True), 1e-300)

    def set_target(self, prior: Prior, misfit: Misfit) -> None:
        """Set the prior and the likelihood (`misfit`) from which the chains sample cable types.

        This also lists the options for resampling a whole segment, and recomputes the gradient of
        the negative log likelihood at each chain's state.
        """
        self._prior, self._hessian = prior, misfit.hessian
        self._down = prior.log_transition
        self._up = np.ascontiguousarray(prior.log_transition[:, :-1].transpose(0, 2, 1))
        # The options of a whole segment, as columns of first type, second type and length factor.
        count, common = len(self._values), np.argsort(-prior.usual[0])[:MAX_COMMON_TYPES]
        self._common = np.isin(np.arange(count), common)
        wholes = [(cable, cable, k) for cable in range(count) for k in range(len(LENGTH_FACTORS))]
        pairs = [(*pair, 0) for pair in permutations(common, 2)]
        self._wholes, self._splits = np.array(wholes).T, np.array(wholes + pairs).T
        self.gradient = misfit.gradient(self.ohm())
        self._flat_gradient = self.gradient.reshape(len(self.types), -1)

    def sweep(self) -> None:
        """Run one Gibbs sweep, which resamples the type of every stretch of cable in all chains.

        It also makes block moves, on a random share of the whole segments and of the clusters of
        adjacent stretches with one type.
        """
        for segment, run in self._runs.items():
            whole = self._rng.random() < SEGMENT_MOVES
            if whole:
                self._redraw_segment(segment, run)
            for piece in run if len(run) > 1 or not whole else ():
                self._redraw_piece(segment, piece)
        count = int(np.ceil(CLUSTER_MOVES * len(self._mains)))
        clusters = self._draw_clusters()
        for seed in self._rng.choice(self._mains, count, replace=False):
            self._redraw_cluster(clusters == clusters[:, seed, None])

    def _draw(self, log_weight: np.ndarray) -> np.ndarray:
        """Draw one option for each chain, in proportion to exp(`log_weight`) [chain, option]."""
        below = np.maximum(log_weight - log_weight.max(axis=1, keepdims=True), -50)
        sums = np.exp(below, dtype=np.float32).cumsum(axis=1)
        return (sums >= self._rng.uniform(1e-9, 1, (len(sums), 1)) * sums[:, -1:]).argmax(axis=1)

    def _log_prior_given_parent(self, piece: int) -> np.ndarray:
        """Return [chain, type]: the log prior of a cable's type, given the type upstream."""
        return self._down[self._prior.situation[piece], self.types[:, self._parent[piece]]]

    def _log_prior_of_children(self, piece: int) -> np.ndarray:
        """Return [chain, type]: the log prior of the cable types just downstream of this `piece`.

        For each type that this stretch of cable could have, it is summed over the stretches that
        follow it, at their present types.
        """
        log_prior = np.zeros((len(self.types), len(self._values)))
        for child in self._children[piece]:
            log_prior += self._up[self._prior.situation[child], self.types[:, child]]
        return log_prior

    def _redraw_piece(self, segment: int, piece: int) -> None:
        """Resample one cable stretch's type in each chain, given the rest; update the gradient."""
        rows, values = slice(4 * segment, 4 * segment + 4), self._values
        km, old = self._km[piece] * self.factors[:, segment, None], values[self.types[:, piece]]
        block = self._hessian[rows, rows]
        gradient = self.gradient[:, segment] - km * old @ block
        misfit = km * gradient @ values.T + km**2 / 2 * ((values @ block) * values).sum(axis=1)
        log_prior = self._log_prior_given_parent(piece) + self._log_prior_of_children(piece)
        self.types[:, piece] = new = self._draw(log_prior - misfit)
        self._flat_gradient += km * (values[new] - old) @ self._hessian[rows]

    def _redraw_segment(self, segment: int, run: list[int]) -> None:
        """Resample the cable types and the length factor of a whole segment at once, in each chain.

        `run` lists its stretches of cable. The options are one type with any length factor, or two
        common types that meet at a random cut. Chains that hold anything else there stay as they
        are, or the move would not be reversible.
        """
        rows, span = slice(4 * segment, 4 * segment + 4), slice(run[0], run[-1] + 1)
        types, km, values = self.types[:, span], self._km[span], self._values
        cut = int(self._rng.integers(1, len(run))) if len(run) > 1 else 1
        first, second, factor = self._splits if len(run) > 1 else self._wholes
        options = np.where(np.arange(len(run)) < cut, first[:, None], second[:, None])
        ohm = LENGTH_FACTORS[factor, None] * (km @ values[options])
        old, block = km @ values[types] * self.factors[:, segment, None], self._hessian[rows, rows]
        shared = self._shared[:, None]
        misfit = shared * (self.gradient[:, segment] - old @ block) @ ohm.T
        misfit += shared**2 / 2 * ((ohm @ block) * ohm).sum(axis=1)
        inside = self._down[self._prior.situation[run[1:]], options[:, :-1], options[:, 1:]]
        log_prior = (
            self._log_prior_given_parent(run[0])[:, first]
            + self._log_prior_of_children(run[-1])[:, second]
        )
        log_prior += _LOG_FACTOR_PRIOR[factor] + inside.sum(axis=1)
        drawn = self._draw(log_prior - misfit)

        changes = types[:, 1:] != types[:, :-1]
        split = self._common[types].all(axis=1) & (self.factors[:, segment] == self._shared)
        changes[split, cut - 1 : cut] = False
        free = ~changes.any(axis=1)
        types[free] = options[drawn[free]]
        self.factors[free, segment] = (self._shared * LENGTH_FACTORS[factor[drawn]])[free]
        self._flat_gradient += (free[:, None] * (shared * ohm[drawn] - old)) @ self._hessian[rows]

    def _draw_clusters(self) -> np.ndarray:
        """Sample clusters of adjacent cable stretches with one type (Swendsen and Wang, 1987).

        A stretch joins its upstream neighbour's cluster with the probability that it inherited its
        type. Returns [chain, piece]: the index of the most upstream stretch in each one's cluster.
        """
        prior, piece_types = self._prior, self.types[:, :-1]
        step = prior.situation, self.types[:, self._parent], piece_types
        fresh = self._rng.random(piece_types.shape) < np.exp(
            prior.log_fresh[step] - prior.log_transition[step]
        )
        first = np.where(fresh, np.arange(piece_types.shape[1]), self._parent)
        for _ in range(piece_types.shape[1].bit_length()):
            first = np.take_along_axis(first, first, axis=1)
        return first

    def _redraw_cluster(self, inside: np.ndarray) -> None:
        """Sample, in each chain, one new cable type for a whole cluster of adjacent stretches.

        `inside` [chain, piece] marks the cluster. Moves of single stretches would hardly ever
        change a whole run. The gradient is updated.
        """
        prior, values, chains = self._prior, self._values, np.arange(len(inside))
        top = inside.argmax(axis=1)
        log_prior = prior.log_fresh[prior.situation[top], self.types[chains, self._parent[top]]]
        chain, child = np.nonzero(~inside & inside[:, self._parent] & (self._parent >= 0))
        below = prior.log_fresh[prior.situation[child], :-1, self.types[chain, child]]
        log_prior += (chains[:, None] == chain) @ below
        phases = (inside * prior.situations[prior.situation, 3]).max(axis=1)
        log_prior[prior.candidates.phases < phases[:, None]] = -np.inf

        touched = np.flatnonzero(inside.any(axis=0))
        segments, starts = np.unique(self._segment[touched], return_index=True)
        km = np.add.reduceat(inside[:, touched] * self._km[touched], starts, axis=1)
        km *= self.factors[:, segments]
        rows = (4 * segments[:, None] + np.arange(4)).ravel()
        hessian = self._hessian[rows]
        block = (km @ hessian[:, rows].reshape(len(segments), -1)).reshape(len(km), 4, -1, 4)
        block = (km[:, None, None] @ block)[:, :, 0]
        old = values[self.types[chains, top]]
        gradient = (km[:, None] @ self.gradient[:, segments] - old[:, None] @ block)[:, 0]
        squares = (values[:, :, None] * values[:, None]).reshape(-1, 16)
        new = self._draw(log_prior - gradient @ values.T - block.reshape(-1, 16) @ squares.T / 2)
        np.copyto(self.types[:, :-1], new[:, None], where=inside)
        self._flat_gradient += (km[..., None] * (values[new] - old)[:, None]).reshape(
            len(km), -1
        ) @ hessian
