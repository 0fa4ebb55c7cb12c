"""The table of transformers, with the standard size that each one's impedance is most like."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..network.tables import Network, Transformer
from ..trust.outcome import Outcome
from ..trust.transformer import TransformerFit
from .public import TRANSFORMERS_COLUMNS, empty_table
from .sections import by_area, level_error_volt

SINGLE_PHASE_KVA = (5, 10, 15, 25, 37.5, 50, 75, 100, 167, 250, 333, 500)  # IEEE C57.12.20
AMERICAN_KVA = (15, 30, 45, 75, 112.5, 150, 225, 300, 500, 750, 1000, 1500, 2000, 2500)  # C57.12.34
# EN 50588
EUROPEAN_KVA = (25, 50, 100, 160, 250, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000, 2500)
# Relative. Makers' percent impedances differ about this much at one size, so even an exact estimate
# matches a size no more closely.
MAKERS_STD = 0.15


def transformers_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a row for each transformer, with recorded and estimated impedance, tap and phase.

    Only transformers that feed one area at a fixed tap are listed.
    """
    rows, usual_percent = [], _usual_percent(list(network.transformers.values()))
    for sections in by_area(outcomes, listed_only=False):
        outcome = min(sections, key=lambda section: section.area.supply.section)
        supply, fit = outcome.area.supply, outcome.transformer
        for unit in network.transformers_of(supply):
            before = np.array([unit.r_percent, unit.x_percent])
            (r, x), (r_std, x_std) = before * fit.factors, before * fit.factors_std
            phases = supply.draws[0].phases
            rows.append((
                unit.name, outcome.area.name, before[0], r, r_std, before[1], x, x_std,
                *before * fit.measured,
                unit.tap_position, unit.tap_position + fit.tap_steps, fit.tap_std_steps,
                100 * unit.tap_step_pu, _phase_letters(phases),
                _phase_letters(fit.primary_phases or phases),
                unit.rating_va / 1000,
                _likeliest_kva(unit, fit, usual_percent, network.frequency_hz),
                level_error_volt(sections), fit.change is not None,
            ))  # fmt: skip
    return (
        pd.DataFrame(rows, columns=TRANSFORMERS_COLUMNS)
        if rows
        else empty_table(TRANSFORMERS_COLUMNS)
    )


def _phase_letters(phases: Sequence[int]) -> str:
    """Return phase indices as sorted letters, such as "ac" for (2, 0)."""
    return "".join("abc"[phase] for phase in sorted(phases))


def _usual_percent(units: list[Transformer]) -> dict[tuple[int, float], np.ndarray]:
    """Return the transformers' median [R, X] in percent, by (number of phases, size in kVA)."""
    by_size = defaultdict(list)
    for unit in units:
        by_size[unit.phases, unit.rating_va / 1000].append((unit.r_percent, unit.x_percent))
    return {size: np.median(rows, axis=0) for size, rows in by_size.items()}


def _likeliest_kva(
    unit: Transformer,
    fit: TransformerFit,
    usual_percent: dict[tuple[int, float], np.ndarray],
    frequency_hz: float,
) -> float:
    """Return the transformer size in kVA that best explains the estimated impedance in ohms.

    It is the recorded size if the impedance was not corrected. Otherwise the standard sizes and the
    model's sizes compete, each with the percent impedance of the model's transformers of that size,
    or else with the recorded one.
    """
    rated_kva, recorded = unit.rating_va / 1000, np.array([unit.r_percent, unit.x_percent])
    if fit.factors == (1, 1):
        return rated_kva
    series = AMERICAN_KVA if frequency_hz > 55 else EUROPEAN_KVA  # 60 Hz or 50 Hz
    sizes = {kva for phases, kva in usual_percent if phases == unit.phases}
    variance = (np.array(fit.factors_std) / fit.factors) ** 2 + MAKERS_STD**2

    def misfit(kva: float) -> float:
        """Return how badly a transformer of this size would explain the estimated R and X in ohms.

        It is a chi-square in logs, whose variance is the estimate's plus that among makers.
        """
        percent = usual_percent.get((unit.phases, kva), recorded)
        factors = (percent + 1e-9) / (recorded + 1e-9) * rated_kva / kva
        return float((np.log(factors / fit.factors) ** 2 / variance).sum())

    return min(sorted({*sizes, *(SINGLE_PHASE_KVA if unit.phases == 1 else series)}), key=misfit)
