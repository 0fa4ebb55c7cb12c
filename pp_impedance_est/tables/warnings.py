"""The warnings of all areas: one for each cause, and a table that has them all."""

from __future__ import annotations

import re
from collections import defaultdict

import pandas as pd

from ..errors import list_names
from ..trust.outcome import Outcome
from ..trust.verdicts import Verdict
from .public import AREA_WARNINGS_COLUMNS
from .sections import by_area

_FIRST_CLAUSE = re.compile(r".*?(?=[.:] |\.?$)")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)*")


def _warning_rows(outcomes: list[Outcome]) -> list[tuple[str, str, str]]:
    """Return (cause, area, text) for each distinct warning, first those of "doubtful" subnetworks.

    The cause is a key to group by: the text's first clause with its numbers masked, or the reason
    for the verdict if the text is an error's message. If several subnetworks have lines, each one
    with adjustable lines that was not estimated also gets a row, whose text is "".
    """
    rows, with_lines = [], sum(bool(outcome.area.lines) for outcome in outcomes)
    for outcome in sorted(outcomes, key=lambda outcome: outcome.verdict != Verdict.DOUBTFUL):
        judgement, name = outcome.judgement, outcome.area.name
        is_skipped = judgement.verdict == Verdict.NOT_ESTIMATED
        for text in judgement.warnings:
            clause = _FIRST_CLAUSE.match(text)
            cause = _NUMBER.sub("N", clause[0] if clause else text)
            rows.append((judgement.reason if text in judgement.faults else cause, name, text))
        if is_skipped and with_lines > 1 and outcome.case.layout.adjustable:
            rows.append((f"stays as recorded: {judgement.reason}", _section_name(outcome), ""))
    return list(dict.fromkeys(rows))


def _section_name(outcome: Outcome) -> str:
    """Return a subnetwork's name for a message, which is that of its area.

    If it is only a section of that area, its first lines are added: "A (from line L1 on)".
    """
    area = outcome.area
    if not area.cut_from:
        return area.name
    first = [ln.name for ln in area.lines if area.supply.bus in (ln.from_bus, ln.to_bus)]
    return f"{area.name} (from line {list_names(first, 3)} on)"


def warnings_table(outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a table of all subnetworks' warnings: `cause` (its kind), area and full text.

    If several subnetworks have lines, each whose lines were not estimated gets a row that says why.
    """
    rows = [
        (cause, area, text or f"Area {area} {cause}.")
        for cause, area, text in _warning_rows(outcomes)
    ]
    return pd.DataFrame(rows, columns=AREA_WARNINGS_COLUMNS)


def grouped_warnings(outcomes: list[Outcome]) -> list[str]:
    """Return the subnetworks' warnings merged into one text for each kind of warning.

    Warnings are of a kind if their first clauses differ only in numbers. Each text gives the first
    in full, counts any that differ, and names the areas if the model has several.
    """
    by_cause: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for cause, area, text in _warning_rows(outcomes):
        by_cause[cause].append((area, text))
    several, warnings = len(by_area(outcomes)) > 1, []
    for cause, rows in by_cause.items():
        areas, texts = (list(dict.fromkeys(column)) for column in zip(*rows, strict=True))
        if not texts[0]:
            warnings.append(
                f"Area {list_names(areas)}: {cause}." if areas[1:] else f"Area {areas[0]} {cause}."
            )
        elif len(texts) == 1:
            warnings.append(f"Area {list_names(areas)}: " * several + texts[0])
        else:
            warnings.append(
                f"Area {areas[0]}: " * several + f"{texts[0]} The same cause shows {len(rows) - 1} "
                f"more time{'s' * (len(rows) > 2)}, in {list_names(areas[1:] or areas)}; "
                "area_warnings.csv has each."
            )
    return warnings
