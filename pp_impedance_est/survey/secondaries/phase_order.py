"""Decides which group of homes is on which phase, where only the readings can tell."""

from __future__ import annotations

from itertools import permutations

import numpy as np

from ...errors import ConvergenceError
from ...fitting.fitted import Setup, first_fit
from ...fitting.residuals.comparison import log_likelihood
from ...fitting.routes.phases import single_phase_terminals
from ...fitting.steps import sample_steps
from ...network.areas import Area, apply_corrections
from ...network.tables import NEUTRAL, Corrections, leading_phase
from ..survey import Survey

# A week of quarter-hours; kept short, since up to six orders are each fitted.
TRIAL_STEPS = 700


def with_likeliest_phase_order(survey: Survey, area: Area) -> Area:
    """Return the area with its homes' guessed phases permuted, as whole groups, to fit best.

    It applies to three-phase areas with inferred lines. The phase sequence shows in the mutual
    drops, and the phases' names only at a busbar meter or at homes whose phase is given. Returns
    the same area object if no permutation has a higher likelihood.
    """
    choices = single_phase_terminals(area.supply)
    homes = [c for c in area.customers if c.listing and not c.phase_known]
    if len(choices) < 3 or not homes or not area.is_drawn:
        return area
    service_to = {line.to_bus: line for line in area.lines if line.drawn and len(line.phases) < 3}
    is_named = len(homes) < len(area.customers) or survey.screened_case(area, {}).has_head_meter
    candidates = [area]
    # Where nothing names a phase, only the two phase sequences differ.
    for order in list(permutations(choices))[1 : 6 if is_named else 2]:
        moved = {home: order[choices.index(home.terminals[0])] for home in homes}
        line_phases = {
            service_to[home.bus].key: leading_phase(set(terminal) - {NEUTRAL})
            for home, terminal in moved.items()
            if home.bus in service_to
        }
        edits = Corrections({}, {home.key: (to,) for home, to in moved.items()}, line_phases)
        candidates.append(apply_corrections(area, edits))
    return max(candidates, key=lambda candidate: _log_likelihood(survey, candidate))


def _log_likelihood(survey: Survey, area: Area) -> float:
    """Fit an area's line impedances to a sample of its readings, and return the log likelihood.

    It is minus infinity if the fit diverges.
    """
    case = survey.screened_case(area, {})
    steps = sample_steps(case, case.data.voltage_steps, TRIAL_STEPS)
    try:
        return log_likelihood(first_fit(case, steps, Setup("transposed")).fit)
    except ConvergenceError:
        return -np.inf
