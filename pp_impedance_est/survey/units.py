"""A factor on all lines that looks like a wrong unit, and lines that vanish."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..trust.doubts import Doubt
from ..trust.outcome import Outcome
from ..trust.spread import self_ohm

FEWEST_SEGMENTS = 6  # fewer may be alike by chance, so such areas are judged together
UNIT_MARGIN = 1.4  # records are often a quarter off as a whole
FAR_FROM_RECORD = 2.2
FIRM_STD = 0.3  # of a factor that is to tell a right unit from a wrong one
BEYOND_ANY_RECORD = 8.0
REAL_PATH_OHM = (0.001, 3.0)  # from a few metres of a thick cable to a kilometre of a thin one
_CHECK_UNITS = "the units of the powers and the lengths, and any multiplier."


def with_units_checked(outcomes: list[Outcome]) -> list[Outcome]:
    corrected = [own for own in outcomes if own.delivery.method and not own.area.is_drawn]
    small = [own for own in corrected if len(own.delivery.estimated) < FEWEST_SEGMENTS]
    judged: dict[Outcome, Outcome] = {}
    for group in filter(None, [small, *([own] for own in corrected if own not in small)]):
        factor = _common_factor(group)
        is_telling = sum(len(own.delivery.estimated) for own in group) >= FEWEST_SEGMENTS
        doubt = _doubt(factor, group[0].case.data.interval if is_telling else None)
        for own in group:
            judgement = own.judgement.doubted([doubt] if doubt else [])
            if not doubt and abs(np.log(factor)) > np.log(FAR_FROM_RECORD):
                warning = (
                    f"All lines come out about {factor:.2g} times as recorded. If the record "
                    f"cannot be that wrong, check {_CHECK_UNITS}"
                )
                judgement = replace(judgement, warnings=(*judgement.warnings, warning))
            judged[own] = replace(own, judgement=judgement)
    for drawn in (outcome for outcome in outcomes if outcome.area.is_drawn):
        judged[drawn] = replace(drawn, judgement=drawn.judgement.doubted(_drawn_doubts(drawn)))
    return [judged.get(own, own) for own in outcomes]


def _drawn_doubts(outcome: Outcome) -> list[Doubt]:
    """Return a doubt if drawn paths are like no real ones, as no record shows a wrong unit."""
    path_ohm = outcome.case.layout.circuit.path_impedance_ohm(outcome.z_ohm)[0].real.max()
    if REAL_PATH_OHM[0] < path_ohm < REAL_PATH_OHM[1]:
        return []
    what = f"the longest drawn path has {path_ohm:.2g} ohm, which no low-voltage network has"
    return [Doubt(what, "Check the unit of the powers, and any multiplier.")]


def _common_factor(outcomes: Sequence[Outcome]) -> float:
    """The factor on the recorded resistance that mains and services share; 1 if they part.

    Wrong cable types change the two differently. A wrong unit or multiplier changes both alike.
    """
    sums_ohm = np.zeros((2, 2))  # after and before, by service and main
    for outcome in outcomes:
        case, layout = outcome.case, outcome.case.layout
        meters = layout.grid.on_path[:, layout.circuit.port_bus[layout.rows.port]].sum(axis=1)
        meters = meters * np.isin(range(len(meters)), list(outcome.delivery.estimated))
        is_service = np.array([segment.is_service for segment in layout.grid.segments])
        r_ohm = [self_ohm(case, own).real for own in (outcome.delivery.z_ohm, layout.grid.z_ohm)]
        sums_ohm += meters * r_ohm @ np.c_[is_service, ~is_service]
    factors = [after / before for after, before in sums_ohm.T if before > 0]
    # A transformer that the readings confirm shows that the powers are right.
    units = [own.transformer for own in outcomes if own.transformer.factors_std[0] < FIRM_STD]
    factors += [np.median([unit.measured[0] for unit in units])] if factors and units else []
    return float(np.clip(1, min(factors, default=1), max(factors, default=1)))


def _doubt(factor: float, interval: pd.Timedelta | None) -> Doubt | None:
    found = f"all lines come out about {factor:.2g} times as recorded"
    if factor < 1 / BEYOND_ANY_RECORD:
        return Doubt(
            "the lines shrink toward their lower bound, as the voltages hardly follow the demand",
            "Check that the voltages are the customers' own, and the unit of the powers.",
        )
    if factor > BEYOND_ANY_RECORD:
        return Doubt(f"{found}, which no wrong record explains", f"Check {_CHECK_UNITS}")
    per_hour = pd.Timedelta(hours=1) / interval if interval else 1.0
    for unit, mistake in (
        (per_hour, "energy (kWh) labelled as power"),
        (1 / per_hour, "power labelled as energy (kWh)"),
    ):
        if per_hour > FAR_FROM_RECORD and 1 / UNIT_MARGIN < factor / unit < UNIT_MARGIN:
            remedy = "Check the unit of the readings, and say what they are with --column."
            return Doubt(f"{found}, which looks like {mistake}", remedy)
    return None
