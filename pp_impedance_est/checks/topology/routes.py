"""Check for a main that leaves from another joint than the record says.

The residuals are put to the linear model of `fitting.routes`, in which a move takes no power flow.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...fitting.routes.shared import MAX_LOW_VOLTAGE_VOLT, SPANS, Moments, Street, WeightedStreet
from ...fitting.routes.trees import Tree, move_gains
from ...network.tables import Line
from ...problem.case import Case, Certainty, Suspicion
from ..hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION, Diagnostics, Hypothesis, Proof
from .connections import ALTERNATIVE_LOG_ODDS, Joint, joints_of, with_line_reconnected

# For each main, against all other joints together. Mains are recorded better than services.
ODDS_OF_RIGHT_ROUTE = 1000.0
MAX_MOVES = 8  # in one hypothesis; the judge's next round brings further ones
MAX_TRIED_MOVES = 8  # only the most promising, since each needs all resistances fitted again
MIN_MAINS = 2  # a single main has no other joint to leave from


@dataclass(frozen=True)
class _Move:
    """A move of the upstream end of a main from one bus to another."""

    line: Line
    old_bus: str
    new_bus: str
    certainty: Certainty = Certainty(1.0)  # noqa: RUF009

    def apply(self, case: Case) -> Case:
        """Return the case with the line's end moved from the old bus to the new one."""
        return with_line_reconnected(
            self.line.key, self.old_bus, self.new_bus, self.certainty, case
        )


@dataclass(frozen=True, eq=False)
class _Route:
    """A case's segments as the branches of a tree over `homes`, the buses that have a channel."""

    case: Case
    homes: list[str]
    moments: Moments | None = None

    @cached_property
    def behind(self) -> np.ndarray:
        """Return a matrix, [segment, home], that marks the segments on each home's supply path."""
        grid = self.case.layout.grid
        return grid.on_path[:, [grid.bus_index[bus] for bus in self.homes]]

    @cached_property
    def tree(self) -> Tree:
        """Return a linear voltage-drop model of this radial layout, with its resistances fitted."""
        assert self.moments is not None
        return Tree(self.behind, self.moments)

    @cached_property
    def joints(self) -> list[Joint]:
        """Return the buses to which a main could be moved: busbar and mains with all phases."""
        grid = self.case.layout.grid
        return joints_of(grid, set(grid.supply.phases))

    def promising_moves(self, min_gain: float) -> list[_Move]:
        """Return the best few reconnections of a main's upstream end to another bus, best first.

        They are ranked by their gain in log likelihood at fixed resistances, which must exceed
        `min_gain`.
        """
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
            divmod(k, gains.shape[1]) for k in np.argsort(-gains.ravel())[:MAX_TRIED_MOVES].tolist()
        )
        return [
            _Move(grid.segments[k].lines[0], grid.buses[grid.parent[k]], self.joints[joint].bus)
            for k, joint in ranked
            if gains[k, joint] > min_gain
        ]


def wrong_routes(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to reconnect main cables to other buses, where the voltages fit that layout better.

    The evidence is the path resistance that each pair of homes has in common. One proposal holds up
    to eight moves, added greedily while each has clear odds. Only radial low-voltage networks whose
    mains come from the input model are searched, and only if the residuals follow the demand.
    """
    grid = diagnostics.case.layout.grid
    mains = [segment for segment in grid.segments if segment.free_lines and not segment.is_service]
    is_searchable = (
        grid.radial and grid.supply.nominal_volt < MAX_LOW_VOLTAGE_VOLT and len(mains) >= MIN_MAINS
    )
    if (
        not is_searchable
        or len(diagnostics.fitted.steps) < 4 * SPANS
        or any(ln.drawn for s in mains for ln in s.lines)
    ):
        return
    if _residuals_ignore_demand(diagnostics):
        return
    route, weighted = _fitted_route(diagnostics)
    overdispersion = OVERDISPERSION * route.tree.overdispersion(weighted)
    against = float(np.log(ODDS_OF_RIGHT_ROUTE * len(route.joints)))
    moves, start = list[_Move](), route
    while len(moves) < MAX_MOVES and (found := _best_move(route, overdispersion, against)):
        moves.append(found[0])
        route = found[1]
    if moves:
        score = (
            (route.tree.log_likelihood - start.tree.log_likelihood)
            * OVERDISPERSION
            / overdispersion
        )
        claim = " ".join(f"{move.line.key} {move.new_bus}" for move in moves)
        likely = tuple(
            Suspicion(m.line.key, "route", m.old_bus, m.new_bus, m.certainty) for m in moves
        )
        edit = partial(_with_moves, moves)
        yield Hypothesis(
            "route", claim, edit, score, against * len(moves), Proof.PREDICTION, likely
        )


def _residuals_ignore_demand(diagnostics: Diagnostics) -> bool:
    """Return whether the customers' powers explain no more of the residuals than chance would.

    The limit of chance is the Marchenko-Pastur edge. The residuals are whitened with median
    variances, since the learnt ones may have taken a wrong topology for unmetered current.
    """
    problem = diagnostics.fit.problem
    whitened = problem.scales.times(
        problem.errors.with_median_variances().whitening, diagnostics.fit.state.coefficients
    )
    p_w = problem.power_coefficients[:, ::2].copy()
    sizes, directions = np.linalg.eigh(p_w.T @ p_w)
    is_seen = sizes > 1e-9 * sizes.max(initial=0)
    explained = (directions[:, is_seen] / np.sqrt(sizes[is_seen])).T @ (p_w.T @ whitened)
    return bool(explained.size and np.linalg.norm(explained, 2) < np.sqrt(explained.shape).sum())


def _fitted_route(diagnostics: Diagnostics) -> tuple[_Route, WeightedStreet]:
    """Return the present radial layout as a linear voltage-drop model, and the data to fit it to.

    The data are weighted voltage drops: the linear model's at the fitted resistances, plus the full
    fit's residuals. So only those residuals are left for another layout to explain.
    """
    case, fit, data = diagnostics.case, diagnostics.fit, diagnostics.case.data
    channels = (*data.loads, *data.voltmeters)
    homes = list(dict.fromkeys(channel.port[0] for channel in channels))
    index = {bus: k for k, bus in enumerate(homes)}
    home_of = {channel.key: index[channel.port[0]] for channel in channels}
    count, steps = len(data.voltmeters), diagnostics.fitted.steps
    residual = np.where(np.isnan(data.volts[steps]), np.nan, fit.state.residual[:, :count])
    street = Street.of(case, steps, home_of, residual)
    street = replace(street, supply=replace(street.supply, z_ohm=0 * street.supply.z_ohm))
    route = _Route(case, homes)
    r_ohm = fit.z_ohm.real.diagonal(axis1=1, axis2=2).max(axis=1)
    weighted = WeightedStreet.at(street, np.zeros((len(homes), len(homes)))).with_free_source()
    fitted_volt = street.modelled_volt(route.behind.T @ (r_ohm[:, None] * route.behind))
    weighted = replace(weighted, drop_volt=weighted.drop_volt + fitted_volt)
    return replace(route, moments=weighted.moments), weighted


def _best_move(route: _Route, overdispersion: float, against: float) -> tuple[_Move, _Route] | None:
    """Return the best reconnection of a main to another bus, and the network layout after it.

    Return None if its odds are under 100 to 1. Its gain in log likelihood is divided by
    `overdispersion`, and `against` is the prior log odds against any one move.
    """
    # Half the usual gain is enough to be tried, since refitting the resistances adds more.
    moves = route.promising_moves(overdispersion * LOG_ODDS_TO_ACCEPT / 2)
    routes = [replace(route, case=move.apply(route.case)) for move in moves]
    odds = np.array([other.tree.log_likelihood - route.tree.log_likelihood for other in routes])
    if not moves or (odds := odds / overdispersion - against).max() < LOG_ODDS_TO_ACCEPT:
        return None
    best = int(odds.argmax())
    others = tuple(
        move.new_bus
        for move, rival in zip(moves, odds, strict=True)
        if move.line is moves[best].line and odds[best] - ALTERNATIVE_LOG_ODDS < rival < odds[best]
    )
    certainty = Certainty(float(1 / (1 + np.exp(-odds[best]))), others)
    return replace(moves[best], certainty=certainty), routes[best]


def _with_moves(moves: list[_Move], case: Case) -> Case:
    """Return the case with each move's main cable reconnected to its new bus, in order."""
    for move in moves:
        case = move.apply(case)
    return case
