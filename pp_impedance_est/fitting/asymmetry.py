"""Whether the phases of the lines differ, asked of a fit that takes them to be alike."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..network.grid import Grid
from ..problem.unknowns.parameters import parametrise
from .fitted import Fitted
from .memory import remembered
from .residuals.regressors import regress
from .residuals.sandwich import widening_of
from .residuals.unmetered import hidden_effects, lingering_variance

# Relative to a line's reactance. Four cores on a square differ by about this much.
CORE_LAYOUT_STD = 0.3
MOST_OPENED_MAINS = 100  # beyond, only an asymmetry that the cables share is looked for


@dataclass(frozen=True, eq=False)
class Asymmetry:
    """One layout of the cores, shared by all cables: four patterns of X for the whole feeder."""

    log_odds: float  # that there is one
    changes_ohm: np.ndarray  # [change, segment, 3, 3]: what it is likely to be, and its deviations

    @property
    def expected_ohm(self) -> np.ndarray:
        """Changes whose squares add up to the expected error of leaving it out."""
        return np.sqrt(expit(self.log_odds)) * self.changes_ohm


def phases_may_differ(fitted: Fitted) -> bool:
    """Return whether a fit that takes the phases to be alike leaves room for unequal ones."""
    shared = shared_asymmetry(fitted)
    return shared is not None and (shared.log_odds > 0 or _phases_leave_a_trace(fitted))


def _three_phase_segments(fitted: Fitted) -> list[int]:
    """Return the fitted segments whose three phases are taken to be alike."""
    segments = fitted.case.layout.grid.segments
    if fitted.setup.method != "transposed" or fitted.case.data.is_balanced:
        return []
    estimated = np.unique(fitted.fit.problem.parameters.segment).tolist()
    return [k for k in estimated if len(segments[k].phases) == 3]


@remembered
def shared_asymmetry(fitted: Fitted) -> Asymmetry | None:
    if not (segments := _three_phase_segments(fitted)):
        return None
    fit, widening = fitted.fit, widening_of(fitted.fit)
    patterns_ohm = _core_layouts(fitted.case.layout.grid, segments)
    effects = list(fit.jacobian.rows_moved(patterns_ohm))
    found = regress(fit, effects + hidden_effects(fitted)).allowing_for(len(effects))
    log_odds, modes = found.modes(widening.overall)
    net_ohm = patterns_ohm - fit.problem.parameters.free_ohm(found.theta_shift.T)
    return Asymmetry(log_odds, np.tensordot(modes, net_ohm, 1))


def _core_layouts(grid: Grid, segments: list[int]) -> np.ndarray:
    """Return [pattern, segment, 3, 3]: the four ways for X to differ, on all these segments."""
    known, key = _known_layouts(grid), tuple(segments)
    if key not in known:
        whole = parametrise(grid, "untransposed", dict.fromkeys(segments, "do"))
        place = np.arange(len(whole)) % 12
        uneven = np.unique(place[np.isin(whole.kind, ("xd", "xo"))])
        known[key] = whole.free_ohm(CORE_LAYOUT_STD * (place == uneven[:, None]))
    return known[key]


@remembered
def _known_layouts(grid: Grid) -> dict[tuple[int, ...], np.ndarray]:
    return {}


def _phases_leave_a_trace(fitted: Fitted) -> bool:
    """Whether each phase's demand shows in the residuals, beyond Marchenko and Pastur's edge."""
    if len(_three_phase_segments(fitted)) > MOST_OPENED_MAINS or lingering_variance(fitted).any():
        return False
    fit, circuit = fitted.fit, fitted.case.layout.circuit
    by_phase = np.ascontiguousarray(fit.s_va @ np.abs(circuit.port_vector[: circuit.loads]))
    basis = np.linalg.qr(fit.problem.scales.matrix @ by_phase.view(float))[0]
    explained = basis.T @ fit.state.whitened.clip(-4, 4)
    return bool(np.linalg.norm(explained, 2) > np.sqrt(explained.shape).sum() + 2)
