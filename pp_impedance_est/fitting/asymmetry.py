"""Tests a fit with transposed lines for signs that the phases' impedances differ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..network.grid import Grid
from ..problem.unknowns.parameters import parametrise
from .fitted import Fitted
from .memory import cached_per_object
from .residuals.comparison import probability_of
from .residuals.regressors import regress
from .residuals.sandwich import widening_of
from .residuals.unmetered import lingering_variance, unmetered_home_regressors

# Relative to a line's reactance. Four cores on a square differ by about this much.
CORE_LAYOUT_STD = 0.3
# Unequal phases cost each main 12 unknowns. With more mains than this that is too slow to try on a
# hint, so only an asymmetry that the cables share is looked for.
MAX_UNTRANSPOSED_MAINS = 100


@dataclass(frozen=True, eq=False)
class Asymmetry:
    """The evidence for one asymmetry of the reactances that all three-phase cables share.

    It stands for one layout of the cores, and is a mix of four patterns of X for the whole feeder.
    """

    log_odds: float  # that the cables have such an asymmetry
    changes_ohm: np.ndarray  # [change, segment, 3, 3]: the posterior mean, then its deviations

    @property
    def expected_ohm(self) -> np.ndarray:
        """Return the asymmetry's impedance changes, scaled by the root of its probability.

        They are [change, segment, 3, 3] in ohms, and their squares add up to the expected squared
        error of ignoring the asymmetry.
        """
        return np.sqrt(probability_of(self.log_odds)) * self.changes_ohm


def phases_may_differ(fitted: Fitted) -> bool:
    """Return whether a transposed fit's residuals hint that the phases' impedances differ.

    Either the odds favour an asymmetry that all cables share, or the residuals follow each phase's
    demand. It is False for other methods, for balanced readings, and without three-phase lines.
    """
    shared = shared_asymmetry(fitted)
    return shared is not None and (shared.log_odds > 0 or _residuals_follow_phase_demand(fitted))


def _three_phase_segments(fitted: Fitted) -> list[int]:
    """Return the indices of the three-phase segments that are fitted as transposed lines.

    The list is empty for any other method, and for balanced readings, which show no asymmetry.
    """
    segments = fitted.case.layout.grid.segments
    if fitted.setup.method != "transposed" or fitted.case.data.is_balanced:
        return []
    estimated = np.unique(fitted.fit.problem.parameters.segment).tolist()
    return [k for k in estimated if len(segments[k].phases) == 3]


@cached_per_object
def shared_asymmetry(fitted: Fitted) -> Asymmetry | None:
    """Return the log odds and the likely size of a reactance asymmetry that all cables share.

    This is a score test on the fit's residuals, which allows for unmetered homes. Return None if no
    three-phase segment is fitted as transposed.
    """
    if not (segments := _three_phase_segments(fitted)):
        return None
    fit, widening = fitted.fit, widening_of(fitted.fit)
    patterns_ohm = _core_layouts(fitted.case.layout.grid, segments)
    effects = list(fit.jacobian.reading_changes(patterns_ohm))
    regression = regress(fit, effects + unmetered_home_regressors(fitted)).allowing_for(
        len(effects)
    )
    log_odds, modes = regression.modes(widening.overall)
    net_ohm = patterns_ohm - fit.problem.parameters.free_ohm(regression.theta_shift.T)
    return Asymmetry(log_odds, np.tensordot(modes, net_ohm, 1))


def _core_layouts(grid: Grid, segments: list[int]) -> np.ndarray:
    """Return the four patterns in which the phases' self and mutual reactances can differ.

    They are [pattern, segment, 3, 3] in ohms, each at one prior standard deviation on all
    `segments`.
    """
    cache, key = _layout_cache(grid), tuple(segments)
    if key not in cache:
        untransposed = parametrise(grid, "untransposed", dict.fromkeys(segments, "do"))
        place = np.arange(len(untransposed)) % 12  # among its segment's 12 parameters
        uneven = np.unique(place[np.isin(untransposed.kind, ("xd", "xo"))])
        cache[key] = untransposed.free_ohm(CORE_LAYOUT_STD * (place == uneven[:, None]))
    return cache[key]


@cached_per_object
def _layout_cache(grid: Grid) -> dict[tuple[int, ...], np.ndarray]:
    """Return this grid's cache of reactance asymmetry patterns, keyed by the segments."""
    return {}


def _residuals_follow_phase_demand(fitted: Fitted) -> bool:
    """Return whether each phase's total P and Q explain more of the residuals than chance would.

    The largest singular value of the whitened residuals, projected on those powers, must pass
    Marchenko and Pastur's edge for pure noise. Return False untested with over
    `MAX_UNTRANSPOSED_MAINS` three-phase segments, or if some load has much slowly varying unmetered
    demand.
    """
    if (
        len(_three_phase_segments(fitted)) > MAX_UNTRANSPOSED_MAINS
        or lingering_variance(fitted).any()
    ):
        return False
    fit, circuit = fitted.fit, fitted.case.layout.circuit
    by_phase = np.ascontiguousarray(fit.s_va @ np.abs(circuit.port_vector[: circuit.loads]))
    basis = np.linalg.qr(fit.problem.scales.matrix @ by_phase.view(float))[0]
    explained = basis.T @ fit.state.whitened.clip(-4, 4)  # so that no spike passes for a pattern
    # Noise exceeds the edge, sqrt(rows) + sqrt(columns), by 2 only rarely.
    return bool(np.linalg.norm(explained, 2) > np.sqrt(explained.shape).sum() + 2)
