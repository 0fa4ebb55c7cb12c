"""Tests each proposed edit between parts by trial fits, and accepts those that are proven.

Every such hypothesis says the same: these meters follow another boundary's voltage. Its gain is in
how well each meter of the parts concerned is predicted by all the others, which is comparable
between any two ways of dividing the meters into parts.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...checks.hypothesis import Hypothesis
from ...checks.judge import apply_accepted_edits, judge_gain
from ...errors import ConvergenceError, InputError
from ...fitting.fitted import Setup, first_fit
from ...fitting.residuals.comparison import SPANS, probability_of
from ...fitting.steps import sample_steps
from ...network.areas import Area
from ...recipes import TRIAL_CHECKS
from ..surveyed import Edit, EstimatedSurvey
from .proposal import Connections
from .strays import stray_services
from .ties import wrong_ties

MAX_REFUTED = 20  # in a row; the hypotheses after them are less likely still
# Hypotheses on one part that are tried at a time, the likeliest first, since each costs new fits.
MAX_RIVALS = 6
# Of a moved meter's prediction error to the median meter's. One that is worse may fit its new part
# better than its old, yet belongs to neither.
MAX_ERROR_RATIO = 2.0

MeterKey = tuple[str, str]  # the element, and the phase label


class _PredictionError(NamedTuple):
    """The error with which one meter's voltage is predicted from all other meters of its part."""

    cost: np.ndarray  # by span of time: the mean negative log likelihood of a Haar coefficient
    readings: int
    rms_volt: float


def correct_connections(estimates: EstimatedSurvey) -> tuple[list[Area], list[Edit]]:
    """Correct service lines and switch states between areas; return the new areas and the edits.

    An edit is accepted if trial fits prove it. A misplaced home spoils its neighbours' fit, so the
    best edit of an area is accepted before its other edits are tried again. The search stops once
    `MAX_REFUTED` rounds of trials in a row have proven nothing.
    """
    present, refuted, edits = Connections(tuple(estimates.survey.areas)), 0, []
    errors_of = cache(partial(_prediction_errors, estimates))
    rivals: dict[str, list[Hypothesis[Connections]]] = defaultdict(list)
    for hypothesis in sorted(
        [*wrong_ties(estimates), *stray_services(estimates)], key=lambda h: -h.log_odds
    ):
        if hypothesis.log_odds > 0:
            rivals[hypothesis.subject].append(hypothesis)
    for hypotheses in rivals.values():
        while refuted < MAX_REFUTED:
            trials = (_trial(present, one, errors_of) for one in hypotheses)
            proven = [trial for trial in islice(filter(None, trials), MAX_RIVALS) if trial[0] > 0]
            refuted = 0 if proven else refuted + 1
            if not proven:
                break
            log_odds, present, edit = max(proven, key=lambda trial: trial[0])
            certainty = replace(edit.certainty, confidence=probability_of(log_odds))
            edits.append(replace(edit, certainty=certainty))
    return list(present.areas), edits


def _trial(
    present: Connections,
    hypothesis: Hypothesis[Connections],
    errors_of: Callable[[Area], dict[MeterKey, _PredictionError]],
) -> tuple[float, Connections, Edit] | None:
    """Test a changed connection between subnetworks by how it changes voltage prediction errors.

    Returns its log odds (0 unless it is proven), the edited connections and the edit. Returns None
    if an earlier edit has made it impossible.
    """
    rival = hypothesis.edit(present)
    if rival is present or rival.edit is None:
        return None
    old, new = (
        {k: e for area in one.areas if area not in other.areas for k, e in errors_of(area).items()}
        for one, other in ((present, rival), (rival, present))
    )
    gains = _gains_by_span(old, new, rival.moved)
    log_odds, is_proven = judge_gain([hypothesis], gains.sum(), gains)
    return log_odds * is_proven, rival, rival.edit


def _gains_by_span(
    old: dict[MeterKey, _PredictionError],
    new: dict[MeterKey, _PredictionError],
    moved: Sequence[str],
) -> np.ndarray:
    """Return the gain in log likelihood from prediction errors `old` to `new`, per block of time.

    The period is cut into `SPANS` blocks, and the gains are summed over the meters. All are 0 if
    the two have different meters, or if a customer in `moved` is left with a much larger RMS error
    than the median meter.
    """
    if not old or old.keys() != new.keys():
        return np.zeros(SPANS)
    usual_volt = np.median([errors.rms_volt for errors in new.values()])
    if any(
        e.rms_volt > MAX_ERROR_RATIO * usual_volt for (key, _), e in new.items() if key in moved
    ):
        return np.zeros(SPANS)
    return np.sum([(old[k].cost - new[k].cost) * new[k].readings / SPANS for k in new], axis=0)


def _prediction_errors(estimates: EstimatedSurvey, area: Area) -> dict[MeterKey, _PredictionError]:
    """Fit an area, and return the error of predicting each meter's voltage from the other meters.

    The fit corrects wrong phases, voltage timing and service connections first. Each entry holds
    the negative log likelihood by block of time, the number of readings and the RMS error in volts.
    The result is keyed by element and phase label, and is empty if the area has too few readings or
    cannot be fitted.
    """
    survey = estimates.survey
    try:
        case = survey.prepared_case(area, *estimates.coupling.around(area))
        if not case.data.is_meter.any() or len(case.data.voltage_steps) < SPANS:
            return {}
        fitted = first_fit(case, sample_steps(case, case.data.voltage_steps), Setup("transposed"))
        fitted = apply_accepted_edits(
            fitted, [check for check in survey.recipe.checks if check in TRIAL_CHECKS]
        )
    except (InputError, ConvergenceError):
        return {}
    problem, data = fitted.fit.problem, fitted.case.data
    scales, precision = problem.scales, problem.errors.precision
    filters = precision / np.einsum("bmm->bm", precision).clip(1e-300)[:, :, None]
    squares = scales.times(filters, fitted.fit.state.coefficients) ** 2
    variance = (scales.band_sums(squares) / scales.counts.clip(1)[:, None] + 1e-12).repeat(
        scales.counts, axis=0
    )
    spans = np.eye(SPANS)[scales.step * SPANS // problem.steps]
    cost = (
        spans.T @ (np.log(variance) + squares / variance) / 2 / spans.sum(axis=0).clip(1)[:, None]
    )
    counts, rms_volt = (~problem.missing).sum(axis=0), np.sqrt(squares.mean(axis=0))
    return {
        (channel.key, channel.label): _PredictionError(cost[:, row], counts[row], rms_volt[row])
        for row, channel in enumerate(data.voltmeters)
        if channel.meter and counts[row]
    }
