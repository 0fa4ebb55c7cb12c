"""Whether the correction or the record is delivered, decided on held-out steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..fitting.fitted import Fitted
from ..fitting.spreads import Likelihood
from ..network.tables import LineChange
from .model_error import ErrorDraws
from .posterior import Posterior
from .validation import LEAST_GAIN, Validation, fit_as_recorded, held_out_fit, is_better, trial_of


@dataclass(frozen=True, eq=False)
class Delivery:
    z_ohm: np.ndarray  # without the joints of events
    method: str = ""  # "" where the impedances stay as recorded
    estimated: frozenset[int] = frozenset()
    determined: frozenset[int] = frozenset()  # segments that the readings say something about
    names: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # columns by line key
    typed: Mapping[str, LineChange] = field(default_factory=dict)  # lines given a catalogue's type


@dataclass(frozen=True, eq=False)
class Contest:
    """The correction against the recorded impedances, both on the mended network."""

    is_won: bool
    corrected: Validation
    kept: Validation  # were the recorded impedances delivered


def contest(
    best: Fitted, posterior: Posterior, draws: ErrorDraws, trained_ohm: np.ndarray, held: np.ndarray
) -> Contest:
    """The correction must do better on held-out steps, and be larger than its own error."""
    case, errors, recorded_ohm = best.case, best.errors, best.case.layout.grid.z_ohm
    old, new = (held_out_fit(case, errors, z_ohm, held) for z_ohm in (recorded_ohm, trained_ohm))
    before = fit_as_recorded(case, errors, held) if case.is_edited else old
    is_won = is_better(new, old)
    if not is_won and new and old and new.objective < old.objective + LEAST_GAIN:
        # On a small feeder a fifth of the steps says little, so the others are heard as well.
        likelihood = Likelihood.of(
            posterior.fit, best.setup.unknowns(case), posterior.widening.overall
        )
        is_won = (
            likelihood.log_evidence(best.setup.spreads) > 2 * LEAST_GAIN
            and new.objective < old.objective
        )
    before_trial = trial_of(before, held)
    return Contest(
        is_won and draws.is_clearly_off(recorded_ohm),
        Validation(before_trial, trial_of(new, held)),
        Validation(before_trial, trial_of(old, held) if case.is_edited else before_trial),
    )
