"""Flags corrections that look like a wrong unit or multiplier in the input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..trust.deviations import self_ohm
from ..trust.doubts import Doubt
from ..trust.outcome import Outcome

MIN_SEGMENTS = 6  # fewer may be alike by chance, so such areas are judged together
UNIT_MARGIN = 1.4  # records are often a quarter off as a whole
# A wrong record can explain a factor of two, such as half-hourly kWh give. Beyond, the user is
# warned.
WARNING_FACTOR = 2.2
# A transformer's factor must be known this well to tell 1 from a wrong unit's factor of 2 or more.
MAX_TRANSFORMER_STD = 0.3
MAX_RECORD_FACTOR = 8.0  # no wrong cable type or length puts all lines this far off
REAL_PATH_OHM = (0.001, 3.0)  # from a few metres of a thick cable to a kilometre of a thin one
_CHECK_UNITS = "the units of the powers and the lengths, and any multiplier."


def with_units_checked(outcomes: list[Outcome]) -> list[Outcome]:
    """Return the outcomes, marked doubtful or warned of where impedances suggest a wrong unit.

    One sign is a factor common to an area's corrected lines, with small areas judged together: it
    is doubtful if extreme or like a mix-up of kW and kWh, and otherwise warned of if large. An
    impossible resistance of lines that were inferred from the readings is doubtful too.
    """
    corrected = [
        outcome for outcome in outcomes if outcome.delivery.method and not outcome.area.is_drawn
    ]
    small = [outcome for outcome in corrected if len(outcome.delivery.estimated) < MIN_SEGMENTS]
    judged: dict[Outcome, Outcome] = {}
    for group in filter(
        None, [small, *([outcome] for outcome in corrected if outcome not in small)]
    ):
        factor = _common_factor(group)
        is_telling = sum(len(outcome.delivery.estimated) for outcome in group) >= MIN_SEGMENTS
        doubt = _doubt_about_factor(factor, group[0].case.data.interval if is_telling else None)
        for outcome in group:
            judgement = outcome.judgement.with_doubts([doubt] if doubt else [])
            if not doubt and abs(np.log(factor)) > np.log(WARNING_FACTOR):
                warning = (
                    f"All lines come out about {factor:.2g} times as recorded. If the record "
                    f"cannot be that wrong, check {_CHECK_UNITS}"
                )
                judgement = replace(judgement, warnings=(*judgement.warnings, warning))
            judged[outcome] = replace(outcome, judgement=judgement)
    for drawn in (outcome for outcome in outcomes if outcome.area.is_drawn):
        judged[drawn] = replace(drawn, judgement=drawn.judgement.with_doubts(_drawn_doubts(drawn)))
    return [judged.get(outcome, outcome) for outcome in outcomes]


def _drawn_doubts(outcome: Outcome) -> list[Doubt]:
    """Return a reason to distrust an area's inferred lines if their resistance is unrealistic.

    The list is empty if the largest path resistance from the busbar lies within `REAL_PATH_OHM`.
    Such lines have no recorded values against which a wrong unit would show.
    """
    path_ohm = outcome.case.layout.circuit.path_impedance_ohm(outcome.z_ohm)[0].real.max()
    if REAL_PATH_OHM[0] < path_ohm < REAL_PATH_OHM[1]:
        return []
    what = f"the longest drawn path has {path_ohm:.2g} ohm, which no low-voltage network has"
    return [Doubt(what, "Check the unit of the powers, and any multiplier.")]


def _common_factor(outcomes: Sequence[Outcome]) -> float:
    """Return the ratio of corrected to recorded resistance that mains and services have in common.

    Of the mains' ratio, the services' and that of well-measured transformers, it is the one nearest
    to 1, or 1 if they lie on both sides of it. Wrong cable types change mains and services
    differently. A wrong unit or multiplier changes both alike.
    """
    sums_ohm = np.zeros((2, 2))  # after and before, by service and main
    for outcome in outcomes:
        case, layout = outcome.case, outcome.case.layout
        meters = layout.grid.on_path[:, layout.circuit.port_bus[layout.rows.port]].sum(axis=1)
        meters = meters * np.isin(range(len(meters)), list(outcome.delivery.estimated))
        is_service = np.array([segment.is_service for segment in layout.grid.segments])
        r_ohm = [
            self_ohm(case, z_ohm).real for z_ohm in (outcome.delivery.z_ohm, layout.grid.z_ohm)
        ]
        sums_ohm += meters * r_ohm @ np.c_[is_service, ~is_service]
    factors = [after / before for after, before in sums_ohm.T if before > 0]
    # A transformer that the readings confirm shows that the powers are right.
    transformers = [
        outcome.transformer
        for outcome in outcomes
        if outcome.transformer.factors_std[0] < MAX_TRANSFORMER_STD
    ]
    factors += (
        [np.median([transformer.measured[0] for transformer in transformers])]
        if factors and transformers
        else []
    )
    return float(np.clip(1, min(factors, default=1), max(factors, default=1)))


def _doubt_about_factor(factor: float, interval: pd.Timedelta | None) -> Doubt | None:
    """Return a reason to distrust the result if a factor on all resistances suggests faulty input.

    It does if it is extreme, or matches a mix-up of kW and kWh at the readings' `interval`; else
    the result is None. With `interval` None, that mix-up is not tested.
    """
    found = f"all lines come out about {factor:.2g} times as recorded"
    if factor < 1 / MAX_RECORD_FACTOR:
        return Doubt(
            "the lines shrink toward their lower bound, as the voltages hardly follow the demand",
            "Check that the voltages are the customers' own, and the unit of the powers.",
        )
    if factor > MAX_RECORD_FACTOR:
        return Doubt(f"{found}, which no wrong record explains", f"Check {_CHECK_UNITS}")
    per_hour = pd.Timedelta(hours=1) / interval if interval else 1.0
    for unit_factor, mistake in (
        (per_hour, "energy (kWh) labelled as power"),
        (1 / per_hour, "power labelled as energy (kWh)"),
    ):
        if per_hour > WARNING_FACTOR and 1 / UNIT_MARGIN < factor / unit_factor < UNIT_MARGIN:
            remedy = "Check the unit of the readings, and say what they are with --column."
            return Doubt(f"{found}, which looks like {mistake}", remedy)
    return None
