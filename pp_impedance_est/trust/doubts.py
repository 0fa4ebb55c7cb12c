"""Reasons not to trust a fit, each with its remedy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..checks.screens.habits import IMPORT_ONLY
from ..checks.strangers import ELSEWHERE, strangers_in
from ..errors import some
from ..fitting.fitted import Fitted
from ..fitting.residuals.comparison import log_evidence
from ..fitting.residuals.misfit import Misfit, misfit_of
from ..problem.case import Case
from .delivery import Delivery
from .model_error import ErrorDraws
from .spread import Spread

WRONG_CIRCUIT = 0.1  # of the drops; what is left by a circuit that is only slightly off stays below
WITHIN_CLASS = 0.25
FAR_ABOVE_CLASS = 2.5
FIRM = 0.05  # relative deviation of a path; its interval then tells one cable size from the next
REFUTED = 10.0  # log evidence


class Doubt(NamedTuple):
    what: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.what[:1].upper()}{self.what[1:]}. {self.remedy}"


def doubts_about(
    best: Fitted, chosen: Fitted, delivery: Delivery, draws: ErrorDraws, spread: Spread
) -> list[Doubt]:
    return [
        *doubts_about_circuit(best, misfit_of(best)),
        *_doubts_about_method(chosen, best, draws),
        *_doubts_about_export(best.case, delivery, spread),
    ]


def doubts_about_circuit(fitted: Fitted, misfit: Misfit) -> Iterator[Doubt]:
    case, data = fitted.case, fitted.case.data
    strangers = strangers_in(data)
    named = []
    if len(strangers) > 1 or any(f.reason == ELSEWHERE for f in strangers):
        named = [finding.meter for finding in strangers]
    # A meter's own gain and phase errors follow the demand too, but stay well within its class.
    least_volt = WITHIN_CLASS * np.median(case.noise.volt)
    if misfit.largest > WRONG_CIRCUIT and misfit.largest * misfit.swing_volt > least_volt:
        worst = [k for k in np.argsort(-misfit.share) if misfit.share[k] > misfit.largest / 2]
        named += [data.voltmeters[row].meter or data.name_of(row) for row in worst]
    if named:
        remedy = f"Check switches, phases and connections near {some(list(dict.fromkeys(named)))}."
        yield Doubt("residuals point to wrong topology", remedy)
    read = np.isfinite(data.volts).any(axis=0)
    level = np.quantile((fitted.noise_volt / case.noise.volt)[read], 0.3)
    if level > FAR_ABOVE_CLASS and case.timing.sampling == "mean":
        what = f"residuals are {level:.1f} times what the meters' class allows"
        yield Doubt(what, "Check the topology, the clocks and --accuracy-class.")


def _doubts_about_method(chosen: Fitted, best: Fitted, draws: ErrorDraws) -> Iterator[Doubt]:
    if (
        chosen.setup.method == best.setup.method
        or log_evidence(best.fit) - log_evidence(chosen.fit) < REFUTED
    ):
        return
    if draws.is_clearly_off(chosen.fit.z_ohm):
        what = f"held-out readings refute method {chosen.setup.method}"
        yield Doubt(what, f"Use {best.setup.method}, which fits them better.")


def _doubts_about_export(case: Case, delivery: Delivery, spread: Spread) -> Iterator[Doubt]:
    """Steps with hidden export are found by a pattern, so what is left must stand firmly."""
    if delivery.method and any(finding.reason == IMPORT_ONLY for finding in case.data.findings):
        path_ohm = case.layout.circuit.path_impedance_ohm(delivery.z_ohm)[0].real
        # One noisy meter widens its own path, and its interval says so.
        if (spread.path_ohm.real > FIRM * path_ohm).mean() > 1 / 3:
            yield Doubt(
                "meters hide their homes' export, and the steps without it say too little",
                "Add the export registers, or give a longer period or one in winter.",
            )
