"""Picks from a result the corrections, events, cables and meters that deserve attention."""

from __future__ import annotations

from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..tables.public import ResultTables
from .stakes import Stakes, peak_amp

SIGNIFICANT_STD = 2  # standard deviations: the 95% interval of a normal error
SHORTLIST_LENGTH = 10  # corrections; more numbers would crowd the map
MAX_FOR_A_CREW = 3  # located corrections; more would bury the other field checks
# Of a drawn main. It is well under 95%, as the bootstrap understates how often a branch is right.
FIRM_SUPPORT = 0.7
# A recorded type is ruled out at about the odds of a one-sided error of two standard deviations.
RULED_OUT_PROBABILITY = 0.02
# Every meter glitches now and then. Up to these shares of its readings, that is no cause to visit.
_MAX_GLITCH_SHARES = {"zero": 0.05, "spike": 0.05, "stuck": 0.02}


def segment_changes(result: ResultTables, part: str = "r") -> pd.DataFrame:
    """Return the table of line segments, with the correction to each one's R ("r") or X ("x").

    Added columns give the change in ohms, its 95% margin, whether it is `significant`, and
    `sure_volt`: the change's size less that margin, as a drop in the customers' voltage at peak
    current.
    """
    segments = result.segments
    before, after, std = (
        segments[f"{part}{name}_ohm"].astype(float) for name in ("_before", "", "_std")
    )
    change, margin = after - before, SIGNIFICANT_STD * std
    doubtful = result.areas.loc[result.areas["verdict"] == "doubtful", "area"]
    return segments.assign(
        change_ohm=change,
        margin_ohm=margin,
        # What the correction moves customers' voltage by at peak load, at its interval's near end.
        sure_volt=(change.abs() - margin)
        * peak_amp(segments)
        * Stakes(result).referral_factor(segments),
        change_share=change / before.where(before > 0),
        significant=(segments["status"] == "estimated") & (change.abs() > margin),
        # The length of the recorded cable that has the new resistance; older results lack it.
        length_equivalent_m=segments.get(
            "length_equivalent_m",
            segments["length_before_m"] * segments["r_ohm"] / segments["r_before_ohm"],
        ),
        length_m=segments.get("length_m", np.nan),
        doubtful=segments["area"].isin(doubtful),
    )


def significant_corrections(result: ResultTables, part: str = "r") -> pd.DataFrame:
    """Return the line segments whose R ("r") or X ("x") was corrected by more than its 95% margin.

    Those that move the voltage most come first. Added columns give the `rank`, a `label`, and
    whether the correction is `located`: separable from its neighbours' and in no area with a
    "doubtful" verdict, so that a crew can be sent there.
    """
    changes = segment_changes(result, part)
    found = changes[changes["significant"]].sort_values("sure_volt", ascending=False, kind="stable")
    return found.assign(
        rank=range(1, len(found) + 1),
        label=_run_labels(found["first_line"], found["last_line"]),
        located=(found["determined"] == "alone") & ~found["doubtful"],
    )


def shortlist(ranked: pd.DataFrame, count: int = SHORTLIST_LENGTH) -> pd.DataFrame:
    """Return the `count` highest-ranked impedance corrections, and the best `located` ones.

    A located correction is known to lie in one segment. The first three of these, or `count` if
    that is fewer, are kept whatever their rank.
    """
    for_a_crew = ranked["located"] & (ranked["located"].cumsum() <= min(count, MAX_FOR_A_CREW))
    return ranked[(ranked["rank"] <= count) | for_a_crew]


def meter_findings(result: ResultTables) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the table of suspect meters split in two: worth a visit, and passing glitches.

    Zeros, spikes and stuck values are glitches if they affect only a few percent of the readings.
    In both tables, the rows with most affected readings come first.
    """
    suspects = result.suspects.sort_values("readings", ascending=False, kind="stable")
    max_readings = (
        suspects["reason"].map(_MAX_GLITCH_SHARES).astype(float) * result.summary["steps"]
    )
    passing = suspects["readings"] <= max_readings
    return suspects[~passing], suspects[passing]


class Event(NamedTuple):
    """A finding with a letter on the map: a change in time, topology edit or unmetered demand."""

    kind: str  # joint, switching, switch, service, route or demand
    letter: str  # on the map; "" once the alphabet is used up
    row: Any


def urgent_changes(result: ResultTables) -> pd.DataFrame:
    """Return the table of sudden changes found in the network over time, the most urgent first.

    The order is failing neutrals, other failing cable joints, then switchings. Within each kind,
    the largest jump in resistance comes first.
    """
    changes = result.changes.sort_values("size_ohm", key=abs, ascending=False, kind="stable")
    urgency = (changes["conductor"] != "neutral").astype(int) + (changes["kind"] != "joint")
    return changes.iloc[np.argsort(urgency.to_numpy(), kind="stable")]


def events(result: ResultTables) -> list[Event]:
    """Return the findings that get a letter on the map, lettered A, B, ... in order of urgency.

    First come failing cable joints and switchings during the period, then corrections to the
    topology, then sites of unmetered demand. Those after the 26th get no letter.
    """
    edits = result.topology_changes.sort_values(["kind", "confidence"], ascending=False)
    demand = result.unmetered_demand.sort_values("swing_kw", ascending=False)
    rows = [*urgent_changes(result).itertuples(), *edits.itertuples(), *demand.itertuples()]
    return [
        Event(getattr(row, "kind", "demand"), ascii_uppercase[k : k + 1], row)
        for k, row in enumerate(rows)
    ]


def listed_in(names: pd.Series, listing: str) -> np.ndarray:
    """Return a mask of the `names` that occur in `listing`, a text of names joined by spaces.

    A name may hold spaces itself, and must match whole words.
    """
    listing = f" {listing} "
    return np.array([f" {name} " in listing for name in names], bool)


def wall_time(text: str) -> pd.Timestamp:
    """Return an ISO time as a timestamp on its local clock, with the time zone dropped."""
    return pd.Timestamp(text).tz_localize(None)


def cable_runs(result: ResultTables) -> pd.DataFrame:
    """Return a row for each group of lines in series that were identified as one cable type.

    `ruled_out` marks groups whose type in the input model has a probability of at most 2%, unless
    the readings do not determine them or their area's verdict is "doubtful". These come first:
    thinner before thicker, mains before services, and then by how far the resistance is off. The
    table is empty if no cable types were identified.
    """
    if "cable_type" not in result.lines:
        return pd.DataFrame(columns=["ruled_out", "thinner", "segment"])
    lines = result.lines[result.lines["cable_type"].fillna("") != ""]
    groups = lines.groupby(["segment", "cable_type", "cable_type_probability"], sort=False)
    sums = groups[["length_before_m", "cable_length_m", "r_before_ohm"]].sum()
    runs = groups.first().assign(last_line=groups["line"].last(), **sums).reset_index()
    doubtful = runs["area"].isin(result.areas.loc[result.areas["verdict"] == "doubtful", "area"])
    ruled_out = (runs["recorded_type_probability"] <= RULED_OUT_PROBABILITY) & ~doubtful
    ruled_out &= runs["determined"] != "no"  # evidence from neighbours alone is too weak
    return runs.assign(
        label=_run_labels(runs["line"], runs["last_line"]),
        kind=runs["segment"].map(result.segments.set_index("segment")["kind"]),
        ruled_out=ruled_out,
        thinner=ruled_out & (runs["resistance_ratio"] > 1),
        off=np.abs(np.log(runs["resistance_ratio"].astype(float))).round(1),
    ).sort_values(
        ["ruled_out", "thinner", "kind", "off", "cable_length_m"],
        ascending=[False, False, True, False, False],
    )


def _run_labels(firsts: pd.Series, lasts: pd.Series) -> list[str]:
    """Return a label "first to last" for each run of lines, or one name where both are the same."""
    ends = zip(firsts, lasts, strict=True)
    return [first if first == last else f"{first} to {last}" for first, last in ends]


def count_findings(result: ResultTables) -> dict[str, int | None]:
    """Return the number of findings of each kind, such as failing cable joints and switchings.

    A failing neutral counts as a failing joint too. `types_ruled_out` counts the segments whose
    recorded cable type the readings refute, and is None if no cable types were identified.
    """
    changes, edits, runs = result.changes, result.topology_changes, cable_runs(result)
    joints = changes[changes["kind"] == "joint"]
    ruled_out = runs.loc[runs["ruled_out"], "segment"].nunique() if len(runs) else None
    return {
        "neutral_faults": int((joints["conductor"] == "neutral").sum()),
        "joint_faults": len(joints),
        "switchings": len(changes) - len(joints),
        "services_moved": int((edits["kind"] == "service").sum()),
        "switches_changed": int((edits["kind"] == "switch").sum()),
        "unmetered_sites": result.unmetered_demand["bus"].nunique(),
        "types_ruled_out": ruled_out,
    }
