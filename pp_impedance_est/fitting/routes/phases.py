"""Finds the phases of homes, as far as they must be known before a tree can be drawn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import permutations

import numpy as np

from ...meters.bound.columns import zero_filled
from ...network.tables import NEUTRAL, Supply, Terminal
from .shared import AT_ROOT, Street, WeightedStreet, prewhiten
from .trees import JOINT_COST, Tree, likeliest_tree

MIN_HOMES_TO_GROUP = 4  # homes; with fewer, three groups say nothing
# For a given phase. Records are mostly right, and the likelihood overstates its case, since several
# readings count as one.
LOG_ODDS_OF_RECORD = 10.0
LOG_ODDS_FOR_COUPLING = 4.6  # log odds of a hundred to one, since most streets do have three phases
LEAD_OF_ONE_PHASE = 0.01  # in prediction error; its extra branches alone bring up to half of that
# A moved home changes the means that the others are held against, and two may swap for ever.
MAX_ROUNDS = 3


def single_phase_terminals(supply: Supply) -> list[Terminal]:
    """Return the conductor pairs that a single-phase home can be connected to on this supply.

    They are phase to phase if the supply has three wires, and else phase to neutral.
    """
    if supply.three_wire:
        pairs = [(phase, (phase + 1) % 3) for phase in supply.phases]
        return [pair for pair in pairs if pair[1] in supply.phases]
    return [(phase, NEUTRAL) for phase in supply.phases]


def cluster_into_phases(volts: np.ndarray) -> tuple[np.ndarray, bool]:
    """Cluster voltage series, [step, meter], into three phases by how their changes correlate.

    Return each meter's group (0, 1 or 2), and whether the groups stand clearly apart. What all
    meters share is taken out first.
    """
    moves = zero_filled(np.diff(volts, axis=0))
    limit = 8 * np.abs(moves).mean()  # over six standard deviations: only spikes are clipped
    moves = moves.clip(-limit, limit)
    common = moves.mean(axis=1)
    moves -= np.outer(common, common @ moves / (common @ common + 1e-30))
    moves /= np.linalg.norm(moves, axis=0) + 1e-30
    # Three phases span a plane, in which they lie a third of a turn apart.
    points = np.linalg.eigh(moves.T @ moves)[1][:, -2:] @ [1, 1j]
    turned = (points**3 / (np.abs(points) + 1e-30)).sum()
    groups = np.round((3 * np.angle(points) - np.angle(turned)) / (2 * np.pi)).astype(int) % 3
    # The ratio is 1 for three sharp groups, and near 0 for points at any angle.
    return groups, bool(abs(turned) > 0.5 * (np.abs(points) ** 2).sum())


def likeliest_terminals(street: Street, is_given: Mapping[int, bool]) -> dict[int, Terminal]:
    """Return the likeliest phase connection of each single-phase home that has a voltage, by home.

    The keys of `is_given` are those homes. Its values say whether the present connection comes from
    the input model, which favours it, or is only a placeholder. The present connections, refined,
    compete with a clustering of the voltages. One that uses more phases wins if they are clearly
    coupled, or if it predicts about as well. A supply with under three phases changes nothing.
    """
    choices = single_phase_terminals(street.supply)
    row_of = {home: row for row, home in enumerate(street.row_home.tolist()) if home in is_given}
    present = {home: street.row_terminal[row] for home, row in row_of.items()}
    if len(choices) < 3 or not present:
        return present
    given = {home: terminal for home, terminal in present.items() if is_given[home]}

    def log_odds(terminals: dict[int, Terminal]) -> float:
        """Return the log likelihood of these phase connections, given the voltages.

        A bonus is added for each home that is on the phase that the input model gives it.
        """
        kept = sum(terminals[home] == terminal for home, terminal in given.items())
        return (
            WeightedStreet.of(street.with_terminals(terminals)).log_likelihood
            + LOG_ODDS_OF_RECORD * kept
        )

    def refine(terminals: dict[int, Terminal]) -> dict[int, Terminal]:
        """Move each home to the phase whose voltages match best, if that is likelier overall.

        Return the new phase connections by home, or else `terminals` unchanged.
        """
        other = _reassign_homes(street, terminals)
        return terminals if other == terminals else max(terminals, other, key=log_odds)

    first = refine(present) if given else present
    if len(row_of) < MIN_HOMES_TO_GROUP:
        return first
    groups = cluster_into_phases(street.volts[:, list(row_of.values())])[0]
    labelled = (
        dict(zip(row_of, (o[k] for k in groups), strict=True)) for o in permutations(choices)
    )
    best = refine(max(labelled, key=log_odds))
    if len(set(best.values())) <= len(set(first.values())):
        return max(first, best, key=log_odds)
    # Branches of one phase also move alike, and each would gain by a separate source. So phases
    # must show in the neutral that they share, or predict better with one source for all.
    apart, as_given = (
        WeightedStreet.with_likeliest_cable(street.with_terminals(t)) for t in (best, first)
    )
    if _are_coupled(apart):
        return best
    lead = 1 - _error_with_one_source(as_given) / _error_with_one_source(apart)
    return first if lead > (0 if given else LEAD_OF_ONE_PHASE) else best


def _are_coupled(weighted: WeightedStreet) -> bool:
    """Return whether the demand on one phase clearly moves the voltages along another.

    The best tree with mutual impedance must beat the best without by odds of a hundred to one.
    """
    free = weighted.with_free_source()
    uncoupled = replace(free, street=replace(free.street, mutual_share=0.0))
    tree, rival = (likeliest_tree(side.moments, 1) for side in (free, uncoupled))
    gain = tree.penalised_likelihood(JOINT_COST) - rival.penalised_likelihood(JOINT_COST)
    return gain / tree.overdispersion(free) > LOG_ODDS_FOR_COUPLING


def _error_with_one_source(weighted: WeightedStreet) -> float:
    """Return the homes' mean absolute voltage error under the likeliest tree, in volts.

    One source voltage, common to all phases, is fitted at each step.
    """
    street = weighted.street
    tree = Tree(likeliest_tree(weighted.with_free_source().moments, 1).behind, weighted.moments)
    residual = (street.drop_volt - street.modelled_volt(tree.shared_ohm))[:, street.row_home >= 0]
    counts = np.isfinite(residual).sum(axis=1, keepdims=True).clip(1)
    return float(np.nanmean(np.abs(residual - np.nansum(residual, axis=1, keepdims=True) / counts)))


def _reassign_homes(street: Street, terminals: dict[int, Terminal]) -> dict[int, Terminal]:
    """Move each home to the phase whose other meters' voltages are most like the home's.

    All homes move at once in each round. Return the phase connections by home, once none changes or
    after `MAX_ROUNDS`.
    """
    moves = np.nan_to_num(prewhiten(street.volts))
    power_moves = prewhiten(street.s_va.real) @ (
        street.load_home[:, None] == np.arange(street.homes)
    )
    terminals = dict(terminals)
    for _ in range(MAX_ROUNDS):
        rows = street.with_terminals(terminals)
        before = dict(terminals)
        for row in np.flatnonzero(street.row_home != AT_ROOT).tolist():
            if (home := int(street.row_home[row])) in terminals:
                terminals[home] = _best_matching_terminal(rows, moves, row, power_moves[:, home])
        if terminals == before:
            break
    return terminals


def _best_matching_terminal(
    street: Street, moves: np.ndarray, row: int, p_w: np.ndarray
) -> Terminal:
    """Return the phase connection whose other meters' mean voltage best matches voltmeter `row`.

    `moves` are the voltage changes, [step, voltmeter]. The home's changes of power, `p_w`, are
    regressed out of each difference. A voltmeter that is alone on its phase stays there.
    """
    left, choices = {}, single_phase_terminals(street.supply)
    for terminal, rows in zip(street.terminals, street.rows, strict=True):
        if terminal in choices and len(others := rows[rows != row]):
            apart = moves[:, row] - moves[:, others].mean(axis=1)
            squares = apart @ apart - (apart @ p_w) ** 2 / (p_w @ p_w + 1e-9)
            left[terminal] = squares / (1 + 1 / len(others))  # the mean of few is noisy itself
    present = street.row_terminal[row]
    return min(left, key=left.__getitem__) if present in left else present
