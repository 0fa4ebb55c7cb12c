"""Finds the tree whose branches best explain the resistances that homes share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .shared import LONG_PATH_OHM, Moments, WeightedStreet

JOINT_COST = 5.0  # the log likelihood that a joint must gain: it was picked from about a hundred
# A new joint is tried at about the thirds of a branch. The refit then finds its exact place.
SHARES_ALONG = (0.3, 0.65)
# Each sweep tries a move for every branch, so later ones find little; this bounds the time.
MAX_SWEEPS = 6
# Moves are tried in the order of their promise, so after so many failures in a row the rest are
# unlikely to pay.
MAX_FAILURES = 6


@dataclass(frozen=True, eq=False)
class Tree:
    """A radial network whose branches are each given by the homes behind them, and its fit."""

    behind: np.ndarray  # [branch, home]
    moments: Moments

    @cached_property
    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix and right-hand side of the branch resistances' normal equations.

        The matrix includes a weak prior toward zero.
        """
        behind, moments = self.behind * 1.0, self.moments
        weights, products = (behind @ m @ behind.T for m in (moments.weights, moments.products))
        information = (weights * products).sum(axis=0) + np.eye(len(behind)) / LONG_PATH_OHM**2
        return information, ((behind @ moments.cross) * behind).sum(axis=1)

    @cached_property
    def r_ohm(self) -> np.ndarray:
        """Return the least-squares resistance of each branch, in ohms; it may be negative."""
        return np.linalg.solve(*self._normal_equations)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Return the covariance of the fitted branch resistances, [branch, branch], in ohm^2."""
        return np.linalg.inv(self._normal_equations[0])

    @property
    def log_likelihood(self) -> float:
        """Return the log likelihood that this tree gains over a network with no resistance."""
        return float(self._normal_equations[1] @ self.r_ohm / 2)

    def penalised_likelihood(self, joint_cost: float) -> float:
        """Return the tree's log likelihood, less `joint_cost` for each of its inner branches.

        Those are the mains: branches that feed several homes, but not all.
        """
        return self.log_likelihood - joint_cost * int(self.is_main.sum())

    @cached_property
    def shared_ohm(self) -> np.ndarray:
        """Return [home, home]: the resistance of the path from the busbar that two homes share."""
        return self.behind.T @ (self.r_ohm[:, None] * self.behind)

    @cached_property
    def is_main(self) -> np.ndarray:
        """Return, by branch, whether it is a main: one that feeds several homes, but not all."""
        size = self.behind.sum(axis=1)
        return (size > 1) & (size < self.behind.shape[1])

    @cached_property
    def feeds(self) -> np.ndarray:
        """Return [branch, other]: whether the other branch is this one or downstream of it."""
        return 1.0 * ~self.behind @ self.behind.T == 0

    def overdispersion(self, weighted: WeightedStreet) -> float:
        """Return the factor, at least 1, by which correlated errors inflate the log likelihood.

        It is the variance between blocks of time of the log likelihood's gradient by a branch's
        resistance, over the variance expected. That is averaged over the branches that feed several
        homes but not all, or over all branches if there are no such.
        """
        behind = self.behind * 1.0
        gradients = [
            ((behind @ span.gradient(self.shared_ohm)) * behind).sum(axis=1)
            for span in weighted.by_span
        ]
        ratios = np.square(gradients).sum(axis=0) / self._normal_equations[0].diagonal()
        return max(1.0, float(ratios[self.is_main].mean() if self.is_main.any() else ratios.mean()))


def star(moments: Moments) -> Tree:
    """Return the star-shaped feeder: one common line, and from its end one line to each home.

    Its resistances are fitted to the normal equations `moments`. A single home gets just one line.
    """
    homes = len(moments.cross)
    return Tree(
        np.vstack([np.eye(homes, dtype=bool), np.ones((int(homes > 1), homes), bool)]), moments
    )


def first_tree(moments: Moments, joint_cost: float = JOINT_COST) -> Tree:
    """Return a first feeder topology, by average linkage on the path resistances that homes share.

    The two groups of homes with the largest mean shared resistance, less its standard deviation,
    are joined, again and again. Inner branches that gain less log likelihood than `joint_cost` are
    then dropped.
    """
    weight, behind = moments.pair_precision.copy(), star(moments).behind
    total, groups = weight * _centred_shared_ohm(moments), np.eye(len(weight), dtype=bool)
    is_closed, mains = groups.copy(), []
    for _ in range(len(weight) - 2):
        at_least_ohm = np.where(is_closed, -np.inf, total / weight - weight**-0.5)
        one, other = divmod(int(at_least_ohm.argmax()), len(weight))
        for table in (weight, total):
            table[one] += table[other]
            table[:, one] = table[one]
        is_closed[other] = is_closed[:, other] = True
        groups[one] |= groups[other]
        mains.append(groups[one].copy())
    return prune_mains(Tree(np.vstack([behind, *mains]), moments), joint_cost)


def _centred_shared_ohm(moments: Moments) -> np.ndarray:
    """Return the path resistances that homes share, less their mean for each pair of phases.

    The result is [home, home]. A source voltage that is free on each phase leaves those means open,
    and phases are distributed along a feeder about evenly.
    """
    shared_ohm, is_pair = moments.shared_ohm(), ~np.eye(len(moments.cross), dtype=bool)
    on_terminal = np.einsum("kii->ik", moments.weights) > 0
    kind = on_terminal @ 2 ** np.arange(on_terminal.shape[1])
    blocks = np.maximum.outer(kind, kind) * (kind.max() + 1) + np.minimum.outer(kind, kind)
    for block in np.unique(blocks[is_pair]):
        shared_ohm[blocks == block] -= shared_ohm[(blocks == block) & is_pair].mean()
    return shared_ohm


def prune_mains(tree: Tree, joint_cost: float) -> Tree:
    """Return the tree without the inner branches that gain less log likelihood than `joint_cost`.

    Inner branches (mains) feed several homes, but not all. The weakest is merged away first and the
    rest are refitted, again and again. A negative resistance counts as a loss.
    """
    r_ohm, covariance = tree.r_ohm.copy(), tree.covariance.copy()
    is_kept, is_open = np.ones(len(r_ohm), bool), tree.is_main.copy()
    while is_open.any():
        gain = np.where(is_open, r_ohm * np.abs(r_ohm) / covariance.diagonal().clip(1e-300), np.inf)
        if gain[weakest := int(gain.argmin())] / 2 > joint_cost:
            break
        lever = covariance[weakest] / covariance[weakest, weakest]
        r_ohm -= lever * r_ohm[weakest]
        covariance -= np.outer(lever, covariance[weakest])
        is_kept[weakest] = is_open[weakest] = False
    return tree if is_kept.all() else Tree(tree.behind[is_kept], tree.moments)


def move_gains(tree: Tree, place_ohm: np.ndarray, stem_ohm: np.ndarray) -> np.ndarray:
    """Return about the log likelihood gained by reconnecting each branch at each candidate point.

    The result is [branch, point]. `place_ohm`, [point, home], is the path resistance that each
    point of the tree shares with each home. `stem_ohm`, [branch, home], is the same for the far end
    of each branch, whose resistance to the busbar stays as it is.
    """
    behind, moments = tree.behind * 1.0, tree.moments
    gradient = 2 * behind @ moments.gradient(tree.shared_ohm) * (1 - behind)
    weights, products = (
        ((behind @ table) * behind).sum(axis=2) for table in (moments.weights, moments.products)
    )
    curvature = weights.T @ np.einsum("kjj->kj", moments.products)
    curvature += products.T @ np.einsum("kjj->kj", moments.weights)
    curvature *= 1 - behind
    slope = gradient + curvature * stem_ohm
    at_home = (slope * stem_ohm - curvature * stem_ohm**2 / 2).sum(axis=1)
    return slope @ place_ohm.T - curvature @ place_ohm.T**2 / 2 - at_home[:, None]


def improve_by_moves(tree: Tree, joint_cost: float) -> Tree:
    """Improve a feeder's topology by local search, reconnecting one branch at a time.

    After each move, weak inner branches are pruned. The move is kept if it raises the log
    likelihood less `joint_cost` for each inner branch. A sweep tries the most promising moves
    first, and ends after `MAX_FAILURES` in a row. Stop when one changes nothing, or after
    `MAX_SWEEPS`.
    """
    for _ in range(MAX_SWEEPS):
        before, failures = tree, 0
        for moved, target, is_new_joint in _likeliest_moves(before, joint_cost):
            behind = _regraft(tree.behind, moved, target, is_new_joint)
            if behind is not None:
                candidate = prune_mains(Tree(behind, tree.moments), joint_cost)
                # The margin keeps equally good trees from taking turns.
                is_better = (
                    candidate.penalised_likelihood(joint_cost)
                    > tree.penalised_likelihood(joint_cost) + 0.1
                )
                tree, failures = (candidate, 0) if is_better else (tree, failures + 1)
            if failures == MAX_FAILURES:
                break
        if tree is before:
            break
    return tree


def _likeliest_moves(tree: Tree, joint_cost: float) -> list[tuple[np.ndarray, np.ndarray, bool]]:
    """Return each branch's best reconnection if it promises a gain, the most promising first.

    A move is: the mask of the homes that move, the mask of the homes fed by the branch that they go
    to, and whether they join it at a new node along it and not at its end.
    """
    branch_ohm = tree.r_ohm[:, None] * tree.behind
    end_ohm, size = tree.feeds.T @ branch_ohm, tree.behind.sum(axis=1)
    shares = np.array([1, *SHARES_ALONG])
    place_ohm = np.vstack([end_ohm - (1 - share) * branch_ohm for share in shares])
    target, is_new = np.tile(range(len(size)), len(shares)), shares.repeat(len(size)) < 1
    gains = move_gains(tree, place_ohm, end_ohm) - joint_cost * is_new / 2
    is_trunk = size == tree.behind.shape[1]
    gains[:, np.where(is_new, is_trunk[target], size[target] == 1)] = -np.inf
    gains[tree.feeds[:, target]] = -np.inf
    best = gains.argmax(axis=1)
    gain = gains[np.arange(len(best)), best]
    return [
        (tree.behind[k], tree.behind[target[best[k]]], bool(is_new[best[k]]))
        for k in np.argsort(-gain)
        if gain[k] > 0.1
    ]


def _regraft(
    behind: np.ndarray, moved: np.ndarray, target: np.ndarray, is_new_joint: bool
) -> np.ndarray | None:
    """Return a tree's topology with the subtree of the homes `moved` hung on another branch.

    `behind`, [branch, home], and the result say which homes each branch feeds. The subtree joins
    the branch that feeds the homes `target`: at a new node along it if `is_new_joint`, or else at
    its end. Return None if earlier moves have taken either branch apart.
    """
    if not all((behind == homes).all(axis=1).any() for homes in (moved, target)):
        return None
    target = target & ~moved
    is_inside, rest = ~(behind & ~moved).any(axis=1), behind & ~moved
    is_above = ~(target & ~rest).any(axis=1)
    is_target = is_above & (rest.sum(axis=1) == target.sum())
    gains_them = is_above & ~(is_target & (is_new_joint or target.sum() == 1))
    rows = [
        *np.where((is_inside | gains_them)[:, None], behind | moved & gains_them[:, None], rest)
    ]
    rows.append(target | moved)
    return np.array(list({row.tobytes(): row for row in rows}.values()))


def likeliest_tree(moments: Moments, overdispersion: float) -> Tree:
    """Return the radial network that best explains the path resistances that homes share.

    It is found by clustering and then local search. Each branching point must gain `JOINT_COST`
    times `overdispersion` in log likelihood.
    """
    joint_cost = JOINT_COST * overdispersion
    return improve_by_moves(first_tree(moments, joint_cost), joint_cost)
