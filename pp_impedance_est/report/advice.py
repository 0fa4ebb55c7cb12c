"""Words a result as a decision and a list of things to check."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ..errors import some
from ..tables.public import ResultTables
from . import findings
from .text import number

_DECISIONS = {
    "improved": "Accept the corrected model",
    "unchanged": "Keep the recorded model",
    "doubtful": "Do not accept the corrections yet",
    "not estimated": "No conclusion: the impedances stay as recorded",
}


class Check(NamedTuple):
    subject: str
    text: str
    section: str  # the id of the report's section with the evidence


def decision(result: ResultTables) -> str:
    if result.verdict == "improved" and result.warnings:
        return f"{_DECISIONS['improved']}, but read the warnings"
    return _DECISIONS[result.verdict]


def ordered_warnings(result: ResultTables) -> list[str]:
    """Those of doubtful areas first, since a long list is folded."""
    areas = result.areas.loc[result.areas["verdict"] == "doubtful", "area"]
    urgent = tuple(f"Area {name}:" for name in areas)
    return sorted(result.warnings, key=lambda text: not text.startswith(urgent))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def checks(result: ResultTables) -> list[Check]:
    ranked = findings.significant_corrections(result)
    return [*_cable_checks(ranked), *_phase_checks(result), *_meter_checks(result)]


def _resistance(row: Any) -> str:
    after, margin, before = (
        number(1000 * ohm) for ohm in (row.r_ohm, row.margin_ohm, row.r_before_ohm)
    )
    return f"{after} ± {margin} mΩ, recorded as {before}"


def _cable_checks(ranked: pd.DataFrame) -> Iterator[Check]:
    for row in ranked[ranked["located"]].head(findings.FOR_A_CREW).itertuples():
        # A bad joint adds resistance; nothing but a wrong record takes it away.
        what = "length, cable type and joints" if row.change_ohm > 0 else "length and cable type"
        yield Check(
            f"{row.label} (no.\xa0{row.rank})",
            f"Resistance is {_resistance(row)}. "
            f"Check the {what} from bus {row.from_bus} to bus {row.to_bus}.",
            "corrections",
        )
    joint = ranked[~ranked["located"] & ~ranked["doubtful"]]
    for row in joint.head(1).itertuples():
        yield Check(
            f"{counted(len(joint), 'correction')} known only jointly",
            f"The largest is {row.label} (no.\xa0{row.rank}): {_resistance(row)}. The error "
            "may lie in a neighbouring segment, so check the records before sending a crew.",
            "corrections",
        )
    if doubtful := int(ranked["doubtful"].sum()):
        yield Check(
            f"{counted(doubtful, 'correction')} in doubt",
            "Settle the warnings and estimate again before sending a crew to a cable.",
            "corrections",
        )


def _phase_checks(result: ResultTables) -> Iterator[Check]:
    changes = result.phase_changes
    recorded = changes["phase_before"] != ""
    moved = changes[recorded & (changes["phase_before"] != changes["phase"])]
    if len(moved):
        names = [f"{c.customer} ({c.phase_before}\xa0→\xa0{c.phase})" for c in moved.itertuples()]
        subject = f"{counted(len(moved), 'customer')} on another phase than recorded"
        yield Check(subject, f"{some(names)}.", "phases")
    if unrecorded := int((~recorded).sum()):
        subject = f"{counted(unrecorded, 'customer')} with no recorded phase"
        yield Check(subject, "Add the phases that were found to the records.", "phases")


def _meter_checks(result: ResultTables) -> Iterator[Check]:
    suspects, _ = findings.meter_findings(result)
    if len(suspects):
        reasons = suspects.groupby("meter", sort=False)["reason"].unique().map(", ".join)
        names = [f"{meter} ({reason})" for meter, reason in reasons.items()]
        yield Check(counted(len(names), "suspect meter"), f"{some(names)}.", "meters")
