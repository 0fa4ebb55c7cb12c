"""Find the reasons not to trust a fit, each with its remedy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..checks.other_feeder import ELSEWHERE, other_feeder_findings
from ..checks.screens.unmeasured import IMPORT_ONLY
from ..errors import list_names
from ..fitting.fitted import Fitted
from ..fitting.residuals.comparison import log_evidence
from ..fitting.residuals.misfit import Misfit, misfit_of
from ..meters.bound.columns import median, quantile
from ..problem.case import Case
from .delivery import Delivery
from .deviations import ImpedanceStd
from .model_error import ErrorDraws

# Of the drops. What is left by a circuit that is only slightly off stays below.
MAX_MISFIT_SHARE = 0.1
# A meter's gain and phase errors follow the demand too, but stay well within its class.
MIN_MISFIT_OVER_CLASS = 0.25
# Unseen demand adds some noise to the meters' class, but this much points to a fault.
MAX_NOISE_OVER_CLASS = 2.5
# Of a path's resistance. Its interval then tells one cable size from the next.
MAX_RELATIVE_STD = 0.05
# Odds of 20,000 to 1, since the evidence overstates a lead where errors are not independent.
LOG_EVIDENCE_TO_REFUTE = 10.0


class Doubt(NamedTuple):
    """A reason not to trust a result, and what the user can do about it."""

    what: str
    remedy: str

    def __str__(self) -> str:
        """Return the reason and the remedy as two sentences."""
        return f"{self.what[:1].upper()}{self.what[1:]}. {self.remedy}"


def doubts_about(
    best: Fitted, chosen: Fitted, delivery: Delivery, draws: ErrorDraws, impedance_std: ImpedanceStd
) -> list[Doubt]:
    """Return all reasons to distrust a result, each with its remedy for the user.

    They are a wrong topology, residuals that are too large, a method that fits badly, and meters
    that hide export. `best` is the best fit, and `chosen` the one that is to be delivered.
    """
    return [
        *doubts_about_circuit(best, misfit_of(best)),
        *_doubts_about_method(chosen, best, draws),
        *_doubts_about_export(best.case, delivery, impedance_std),
    ]


def doubts_about_circuit(fitted: Fitted, misfit: Misfit) -> Iterator[Doubt]:
    """Yield a warning if there are signs of a wrong topology, and one if residuals are too large.

    The signs are large residuals that follow the demand, a meter set aside as at another bus, or
    two set aside as on another feeder. Too large means over 2.5 times what the accuracy class
    allows, for 70% of the voltages. That is tested only where they are means over their interval.
    """
    case, data = fitted.case, fitted.case.data
    set_aside = other_feeder_findings(data)
    named = []
    if len(set_aside) > 1 or any(f.reason == ELSEWHERE for f in set_aside):
        named = [finding.meter for finding in set_aside]
    min_volt = MIN_MISFIT_OVER_CLASS * median(case.noise.volt)
    if misfit.largest > MAX_MISFIT_SHARE and misfit.largest * misfit.swing_volt > min_volt:
        worst = [k for k in np.argsort(-misfit.share) if misfit.share[k] > misfit.largest / 2]
        named += [data.voltmeters[row].meter or data.name_of(row) for row in worst]
    if named:
        remedy = (
            f"Check switches, phases and connections near {list_names(list(dict.fromkeys(named)))}."
        )
        yield Doubt("residuals point to wrong topology", remedy)
    read = np.isfinite(data.volts).any(axis=0)
    # A low quantile, so that most meters must be noisy and not just a few.
    level = quantile((fitted.noise_volt / case.noise.volt)[read], 0.3)
    if level > MAX_NOISE_OVER_CLASS and case.timing.sampling == "mean":
        what = f"residuals are {level:.1f} times what the meters' class allows"
        yield Doubt(what, "Check the topology, the clocks and --accuracy-class.")


def _doubts_about_method(chosen: Fitted, best: Fitted, draws: ErrorDraws) -> Iterator[Doubt]:
    """Yield a warning if the chosen estimation method fits far worse than the best one.

    Its impedances must also give voltages that differ from the best fit's by more than its error.
    """
    if (
        chosen.setup.method == best.setup.method
        or log_evidence(best.fit) - log_evidence(chosen.fit) < LOG_EVIDENCE_TO_REFUTE
    ):
        return
    if draws.is_clearly_off(chosen.fit.z_ohm):
        what = f"the readings refute method {chosen.setup.method}"
        yield Doubt(what, f"Use {best.setup.method}, which fits them better.")


def _doubts_about_export(
    case: Case, delivery: Delivery, impedance_std: ImpedanceStd
) -> Iterator[Doubt]:
    """Yield a warning if meters hide export and the corrected resistances are left too uncertain.

    That is a standard deviation above 5% for over a third of the paths from busbar to load. Steps
    with hidden export are found only by a pattern, so the result from the rest must be firm.
    """
    if delivery.method and any(finding.reason == IMPORT_ONLY for finding in case.data.findings):
        path_ohm = case.layout.circuit.path_impedance_ohm(delivery.z_ohm)[0].real
        # One noisy meter widens only its path, and its interval says so.
        if (impedance_std.path_ohm.real > MAX_RELATIVE_STD * path_ohm).mean() > 1 / 3:
            yield Doubt(
                "meters hide their homes' export, and the steps without it say too little",
                "Add the export registers, or give a longer period or one in winter.",
            )
