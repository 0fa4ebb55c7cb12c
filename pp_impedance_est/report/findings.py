"""Picks from a result's tables the corrections and the meters that deserve attention."""

from __future__ import annotations

import pandas as pd

from ..tables.public import ResultTables

SIGNIFICANT_STD = 2
SHORTLIST, FOR_A_CREW = 10, 3
RULED_OUT = 0.01  # at most this probability is left to a recorded type that is ruled out
# Every meter glitches now and then. Up to these shares of its readings, that is no cause to visit.
_PASSING_SHARES = {"zero": 0.05, "spike": 0.05, "stuck": 0.02}


def segment_changes(result: ResultTables, part: str = "r") -> pd.DataFrame:
    """The segments, with the change in resistance ("r") or reactance ("x") and how sure it is."""
    segments = result.segments
    before, after, std = (
        segments[f"{part}{name}_ohm"].astype(float) for name in ("_before", "", "_std")
    )
    change, margin = after - before, SIGNIFICANT_STD * std
    doubtful = result.areas.loc[result.areas["verdict"] == "doubtful", "area"]
    return segments.assign(
        change_ohm=change,
        margin_ohm=margin,
        change_share=change / before.where(before > 0),
        significant=(segments["status"] == "estimated") & (change.abs() > margin),
        doubtful=segments["area"].isin(doubtful),
    )


def significant_corrections(result: ResultTables, part: str = "r") -> pd.DataFrame:
    """Largest in ohms first, numbered by `rank`. A crew can go by those that are `located`."""
    changes = segment_changes(result, part)
    found = changes[changes["significant"]].sort_values(
        "change_ohm", key=abs, ascending=False, kind="stable"
    )
    ends = zip(found["first_line"], found["last_line"], strict=True)
    return found.assign(
        rank=range(1, len(found) + 1),
        label=[first if first == last else f"{first} to {last}" for first, last in ends],
        located=(found["determined"] == "alone") & ~found["doubtful"],
    )


def shortlist(ranked: pd.DataFrame, count: int = SHORTLIST) -> pd.DataFrame:
    """The largest corrections, and the largest located ones even if they rank lower."""
    for_a_crew = ranked["located"] & (ranked["located"].cumsum() <= min(count, FOR_A_CREW))
    return ranked[(ranked["rank"] <= count) | for_a_crew]


def meter_findings(result: ResultTables) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The suspects worth a check, and the passing glitches; those with most readings first."""
    suspects = result.suspects.sort_values("readings", ascending=False, kind="stable")
    most = suspects["reason"].map(_PASSING_SHARES).astype(float) * result.summary["steps"]
    passing = suspects["readings"] <= most
    return suspects[~passing], suspects[passing]


def counts(result: ResultTables) -> dict[str, int | None]:
    """How many findings there are of each kind. A failing neutral is a failing joint too."""
    changes, edits, lines = result.changes, result.topology_changes, result.lines
    joints = changes[changes["kind"] == "joint"]
    ruled_out = None
    if "recorded_type_probability" in lines:
        ruled_out = lines.loc[lines["recorded_type_probability"] <= RULED_OUT, "segment"].nunique()
    return {
        "neutral_faults": int((joints["conductor"] == "neutral").sum()),
        "joint_faults": len(joints),
        "switchings": len(changes) - len(joints),
        "services_moved": int((edits["kind"] == "service").sum()),
        "switches_changed": int((edits["kind"] == "switch").sum()),
        "unmetered_sites": result.unmetered_demand["bus"].nunique(),
        "types_ruled_out": ruled_out,
    }
