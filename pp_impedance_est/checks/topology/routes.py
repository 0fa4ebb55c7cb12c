"""A main that leaves from another joint than the record says.

The residuals are put to the linear model of `fitting.routes`, in which a move takes no power flow.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...fitting.routes.shared import HIGHEST_VOLT, SPANS, Moments, Street, Weighted
from ...fitting.routes.trees import Tree, move_gains
from ...network.tables import Line
from ...problem.case import Case, Certainty, Suspicion
from ..hypothesis import CAUTION, CLEAR, Clues, Hypothesis, Proof
from .connections import AS_GOOD, Joint, joints_of, reconnected

ODDS_OF_RIGHT_ROUTE = 1000.0  # for each main, against all other joints together
MOST_MOVES = 8  # in one hypothesis; the judge's next round brings further ones
MOST_TRIED = 8  # of the moves that promise most, each with all resistances fitted again
FEWEST_MAINS = 2


@dataclass(frozen=True)
class _Move:
    line: Line
    old_bus: str
    new_bus: str
    certainty: Certainty = Certainty(1.0)  # noqa: RUF009

    def made(self, case: Case) -> Case:
        return reconnected(self.line.key, self.old_bus, self.new_bus, self.certainty, case)


@dataclass(frozen=True, eq=False)
class _Route:
    """A case's segments as the branches of a tree over `homes`, the buses that have a channel."""

    case: Case
    homes: list[str]
    moments: Moments | None = None

    @cached_property
    def behind(self) -> np.ndarray:
        grid = self.case.layout.grid
        return grid.on_path[:, [grid.bus_index[bus] for bus in self.homes]]

    @cached_property
    def tree(self) -> Tree:
        assert self.moments is not None
        return Tree(self.behind, self.moments)

    @cached_property
    def joints(self) -> list[Joint]:
        grid = self.case.layout.grid
        return joints_of(grid, set(grid.supply.phases))

    def promising_moves(self, least_gain: float) -> list[_Move]:
        """Return the moves of mains that promise most, while all resistances stay as they are."""
        grid, tree = self.case.layout.grid, self.tree
        end_ohm = grid.on_path.T @ (tree.r_ohm[:, None] * tree.behind)
        above, below, share = (
            np.array([getattr(j, name) for j in self.joints])
            for name in ("above", "below", "share")
        )
        gains = move_gains(
            tree, end_ohm[above] + share[:, None] * (end_ohm[below] - end_ohm[above]), end_ohm
        )
        gains[grid.on_path[:, below]] = -np.inf
        gains[
            [s.is_service or not s.free_lines or s.lines[0].switch for s in grid.segments]
        ] = -np.inf
        ranked = (
            divmod(k, gains.shape[1]) for k in np.argsort(-gains.ravel())[:MOST_TRIED].tolist()
        )
        return [
            _Move(grid.segments[k].lines[0], grid.buses[grid.parent[k]], self.joints[joint].bus)
            for k, joint in ranked
            if gains[k, joint] > least_gain
        ]


def wrong_routes(clues: Clues) -> Iterator[Hypothesis]:
    """Propose the fewest moves of mains that give the resistances which the homes share."""
    grid = clues.case.layout.grid
    mains = [segment for segment in grid.segments if segment.free_lines and not segment.is_service]
    is_open = grid.radial and grid.supply.nominal_volt < HIGHEST_VOLT and len(mains) >= FEWEST_MAINS
    if (
        not is_open
        or len(clues.fitted.steps) < 4 * SPANS
        or any(ln.drawn for s in mains for ln in s.lines)
    ):
        return
    if _shows_no_demand(clues):
        return
    route, weighted = _fitted_route(clues)
    caution = CAUTION * route.tree.overdispersion(weighted)
    against = float(np.log(ODDS_OF_RIGHT_ROUTE * len(route.joints)))
    moves, start = list[_Move](), route
    while len(moves) < MOST_MOVES and (found := _best_move(route, caution, against)):
        moves.append(found[0])
        route = found[1]
    if moves:
        score = (route.tree.log_likelihood - start.tree.log_likelihood) * CAUTION / caution
        claim = " ".join(f"{move.line.key} {move.new_bus}" for move in moves)
        likely = tuple(
            Suspicion(m.line.key, "route", m.old_bus, m.new_bus, m.certainty) for m in moves
        )
        edit = partial(_with_moves, moves)
        yield Hypothesis(
            "route", claim, edit, score, against * len(moves), Proof.PREDICTION, likely
        )


def _shows_no_demand(clues: Clues) -> bool:
    """Return whether no customer's power shows in the residuals, beyond the edge of chance.

    That edge is Marchenko and Pastur's. The whitening is levelled, since the learnt
    one may have taken a wrong route for unseen current.
    """
    problem = clues.fit.problem
    whitened = problem.scales.times(
        problem.errors.levelled().whitening, clues.fit.state.coefficients
    )
    p_w = problem.scales.matrix @ problem.s_va.real
    sizes, directions = np.linalg.eigh(p_w.T @ p_w)
    is_seen = sizes > 1e-9 * sizes.max(initial=0)
    explained = (directions[:, is_seen] / np.sqrt(sizes[is_seen])).T @ (p_w.T @ whitened)
    return bool(explained.size and np.linalg.norm(explained, 2) < np.sqrt(explained.shape).sum())


def _fitted_route(clues: Clues) -> tuple[_Route, Weighted]:
    """Return the present route, with moments in which only the fit's residuals are unexplained."""
    case, fit, data = clues.case, clues.fit, clues.case.data
    channels = (*data.loads, *data.voltmeters)
    homes = list(dict.fromkeys(channel.port[0] for channel in channels))
    index = {bus: k for k, bus in enumerate(homes)}
    home_of = {channel.key: index[channel.port[0]] for channel in channels}
    count, steps = len(data.voltmeters), clues.fitted.steps
    residual = np.where(np.isnan(data.volts[steps]), np.nan, fit.state.residual[:, :count])
    street = Street.of(case, steps, home_of, residual)
    street = replace(street, supply=replace(street.supply, z_ohm=0 * street.supply.z_ohm))
    route = _Route(case, homes)
    r_ohm = fit.z_ohm.real.diagonal(axis1=1, axis2=2).max(axis=1)
    weighted = Weighted.at(street, np.zeros((len(homes), len(homes)))).with_free_source()
    fitted_volt = street.modelled_volt(route.behind.T @ (r_ohm[:, None] * route.behind))
    weighted = replace(weighted, drop_volt=weighted.drop_volt + fitted_volt)
    return replace(route, moments=weighted.moments), weighted


def _best_move(route: _Route, caution: float, against: float) -> tuple[_Move, _Route] | None:
    """Return the move with the best odds and the route after it, if those odds are clear."""
    moves = route.promising_moves(caution * CLEAR / 2)
    routes = [replace(route, case=move.made(route.case)) for move in moves]
    odds = np.array([other.tree.log_likelihood - route.tree.log_likelihood for other in routes])
    if not moves or (odds := odds / caution - against).max() < CLEAR:
        return None
    best = int(odds.argmax())
    others = tuple(
        move.new_bus
        for move, rival in zip(moves, odds, strict=True)
        if move.line is moves[best].line and odds[best] - AS_GOOD < rival < odds[best]
    )
    certainty = Certainty(float(1 / (1 + np.exp(-odds[best]))), others)
    return replace(moves[best], certainty=certainty), routes[best]


def _with_moves(moves: list[_Move], case: Case) -> Case:
    for move in moves:
        case = move.made(case)
    return case
