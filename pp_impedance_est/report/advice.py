"""Turns a result into a recommendation and one ranked list of what to check in the field."""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from ..errors import list_names
from ..tables.public import ResultTables
from . import findings, transformers
from .stakes import Stakes
from .text import format_count, format_number

_DECISIONS = {
    "improved": "Accept the corrected model",
    "unchanged": "Keep the recorded model",
    "doubtful": "Do not accept the corrections yet",
    "not estimated": "No conclusion: the impedances stay as recorded",
}
_DANGER = "A danger to people: metalwork can become live, and voltages can destroy appliances."
# A correction that is known only jointly may as well be a neighbour's, so its volts count half.
_UNLOCATED_WEIGHT = 0.5


class Hazard(IntEnum):
    """The safety hazard of a finding. A higher one ranks first, whatever the volts at stake."""

    NONE = 0
    HEAT = 1  # a failing joint, or a cable that carries more than its rating
    SHOCK = 2  # a failing neutral


class Check(NamedTuple):
    """One entry in the ranked list of things to check in the field."""

    subject: str
    text: str
    section: str  # the id of the report's section with the evidence
    worth_volt: float = 0.0  # the volts at stake, times the certainty of the finding
    hazard: Hazard = Hazard.NONE

    @property
    def danger(self) -> bool:
        """Return whether the finding is a shock hazard to people, as a failing neutral is."""
        return self.hazard == Hazard.SHOCK


def decision(result: ResultTables) -> str:
    """Return the advice to the user for the run's verdict, such as "Keep the recorded model".

    If the verdict is "improved" and there are warnings, it adds that these should be read.
    """
    if result.verdict == "improved" and result.warnings:
        return f"{_DECISIONS['improved']}, but read the warnings"
    return _DECISIONS[result.verdict]


def ordered_warnings(result: ResultTables) -> list[str]:
    """Return the run's warnings, with those about an area whose verdict is "doubtful" first.

    Only texts that open with that one area's name count. The report folds a long list, so the
    urgent ones must be at its top.
    """
    areas = result.areas.loc[result.areas["verdict"] == "doubtful", "area"]
    urgent = tuple(f"Area {name}:" for name in areas)
    return sorted(result.warnings, key=lambda text: not text.startswith(urgent))


def field_checks(result: ResultTables) -> list[Check]:
    """Return the suspected faults and errors in the input model, for a crew to check in the field.

    They are ranked by safety hazard, and then by their effect on the customers' voltage. A
    resistance correction on the same lines as a failing cable joint is not listed as well.
    """
    events, stakes = findings.events(result), Stakes(result)
    ranked, lines = findings.significant_corrections(result), result.lines
    for joint in (event.row for event in events if event.kind == "joint"):  # not listed twice
        stretch = lines[findings.listed_in(lines["line"], joint.lines)]
        ranked = ranked[~ranked["segment"].isin(stretch["segment"].dropna())]
    found = [
        *(_event_check(event, result, stakes) for event in events),
        *_type_checks(findings.cable_runs(result), stakes),
        *_cable_checks(ranked),
        *_transformer_checks(result, stakes),
        *_phase_checks(result, stakes),
        *_meter_checks(result),
    ]
    return sorted(found, key=lambda check: (check.hazard, check.worth_volt), reverse=True)


def format_time(time: str) -> str:
    """Return an ISO time as "YYYY-MM-DD HH:MM" on its local clock, without the time zone."""
    return f"{findings.wall_time(time):%Y-%m-%d %H:%M}"


def _event_check(event: findings.Event, result: ResultTables, stakes: Stakes) -> Check:
    """Return the entry in the crew's checklist for one event, with its text and effect in volts.

    The event is a failing cable joint or neutral, a switching, a correction to the topology, or
    unmetered demand.
    """
    kind, letter, row = event
    mark = f" ({letter})" * bool(letter)
    if kind == "joint":
        stretch = result.lines[findings.listed_in(result.lines["line"], row.lines)]
        lines = stretch["line"].tolist() or [row.lines]
        min_change_ohm = abs(row.size_ohm) - findings.SIGNIFICANT_STD * row.std_ohm
        volt = min_change_ohm * max(
            stakes.current_amp(stretch) * stakes.referral_factor(stretch), default=0.0
        )
        size, margin = (
            format_number(1000 * ohm)
            for ohm in (row.size_ohm, findings.SIGNIFICANT_STD * row.std_ohm)
        )
        metres = f"{format_number(row.length_m)} m of " if pd.notna(row.length_m) else ""
        is_between = row.time == result.summary["period"][0]
        since = "between the previous period and" if is_between else "about"
        text = f"Its resistance changed by {size} ± {margin} mΩ {since} {format_time(row.time)}."
        text += f" Search {metres}{list_names(lines, 3)}."
        if row.conductor == "neutral":
            return Check(
                f"Failing neutral{mark}", f"{_DANGER} {text}", "changes", volt, Hazard.SHOCK
            )
        subject = f"Failing joint on phase {row.conductor}{mark}"
        return Check(subject, text, "changes", volt, Hazard.HEAT)
    if kind == "switching":
        text = f"{row.lines} changed state about {format_time(row.time)}. Check the switching log."
        return Check(f"Switching{mark}", text, "changes", stakes.deepest_drop_volt(row.area))
    if kind == "demand":
        near = f", near {row.customers}" * bool(row.customers)
        text = f"It swings by about {format_number(row.swing_kw)} kW on phase {row.phase}{near}."
        volt = stakes.demand_volt(row.bus, row.area, row.swing_kw)
        return Check(f"Unmetered demand at bus {row.bus}{mark}", text, "demand", volt)
    model_note = (
        "The corrected model has this."
        if row.written
        else "The corrected model does not have this."
    )
    if kind == "switch":
        text = f"It is recorded as {row.before}. {model_note}"
        volt = row.confidence * stakes.deepest_drop_volt(row.area)
        return Check(f"Switch {row.element} is {row.after}{mark}", text, "topology", volt)
    feeds = f" feeds {row.customers}, and" * bool(row.customers)
    others = f" These fit as well: {row.alternatives}." * bool(row.alternatives)
    text = f"It{feeds} is recorded at bus {row.before}.{others} {model_note}"
    volt = row.confidence * stakes.between_volt(row.before, row.after)
    what = "Service {} hangs on" if kind == "service" else "Main {} leaves from"
    return Check(f"{what.format(row.element)} bus {row.after}{mark}", text, "topology", volt)


def _type_checks(runs: pd.DataFrame, stakes: Stakes) -> Iterator[Check]:
    """Yield one checklist entry for cables found thinner than recorded, and one for thicker ones.

    Each counts such segments, if there are any, and names the worst: an overloaded cable first, or
    else the one whose resistance error moves the voltage most. `runs` is from
    `findings.cable_runs`.
    """
    if runs.empty:
        return
    amp = stakes.current_amp(runs)
    error_ohm = (
        runs["r_before_ohm"] * (runs["resistance_ratio"] - 1).abs() * stakes.referral_factor(runs)
    )
    is_named = runs["cable_type_probability"] >= 0.5  # as likely as all other types together
    runs = runs.assign(
        is_named=is_named,
        overloaded=is_named & runs["thinner"] & (amp > runs["rating_amp"].astype(float)),
        volt=(error_ohm * amp * (1 - runs["recorded_type_probability"])).astype(float).fillna(0.0),
    ).sort_values(["overloaded", "volt"], ascending=False, kind="stable")
    for which, word in (
        (runs["thinner"], "thinner"),
        (runs["ruled_out"] & ~runs["thinner"], "thicker"),
    ):
        for row in runs[which].head(1).itertuples():
            ratio = format_number(row.resistance_ratio)
            text = f"Above all {row.label}, with {ratio} times the recorded resistance per km"
            if row.is_named:
                text += f": probably {row.cable_type}"
                if pd.notna(row.rating_amp) and pd.notna(row.rating_before_amp):
                    text += f", rated {row.rating_amp:.0f} A and not {row.rating_before_amp:.0f} A"
            count = format_count(runs.loc[which, "segment"].nunique(), "segment")
            text += ". Its peak current is above that rating." if row.overloaded else "."
            hazard = Hazard.HEAT if row.overloaded else Hazard.NONE
            yield Check(f"{count} of {word} cable than recorded", text, "cables", row.volt, hazard)


def _resistance_text(row: Any) -> str:
    """Return a segment's resistance as text, such as "12.0 ± 1.50 mΩ, recorded as 8.00"."""
    after, margin, before = (
        format_number(1000 * ohm) for ohm in (row.r_ohm, row.margin_ohm, row.r_before_ohm)
    )
    return f"{after} ± {margin} mΩ, recorded as {before}"


def _cable_checks(ranked: pd.DataFrame) -> Iterator[Check]:
    """Yield the crew's checklist entries for significant resistance corrections, `ranked` by size.

    Of those that the readings locate in a single line segment, the first three get an entry each
    and the rest none. Those that may belong to a neighbouring segment share one entry. All in areas
    with a "doubtful" verdict go into one last entry instead.
    """
    for row in ranked[ranked["located"]].head(findings.MAX_FOR_A_CREW).itertuples():
        # A bad joint adds resistance; nothing but a wrong record takes it away.
        what = "length, cable type and joints" if row.change_ohm > 0 else "length and cable type"
        yield Check(
            f"{row.label} (no.\xa0{row.rank})",
            f"Resistance is {_resistance_text(row)}. "
            f"Check the {what} from bus {row.from_bus} to bus {row.to_bus}.",
            "corrections",
            row.sure_volt,
        )
    unlocated = ranked[~ranked["located"] & ~ranked["doubtful"]]
    for row in unlocated.head(1).itertuples():
        yield Check(
            f"{format_count(len(unlocated), 'correction')} known only jointly",
            f"Above all {row.label} (no.\xa0{row.rank}): {_resistance_text(row)}. The error "
            "may lie in a neighbouring segment, so check the records before sending a crew.",
            "corrections",
            _UNLOCATED_WEIGHT * row.sure_volt,
        )
    if doubtful := int(ranked["doubtful"].sum()):
        yield Check(
            f"{format_count(doubtful, 'correction')} in doubt",
            "Settle the warnings and estimate again before sending a crew to a cable.",
            "corrections",
        )


def _transformer_checks(result: ResultTables, stakes: Stakes) -> Iterator[Check]:
    """Yield a checklist entry for each kind of transformer error found: tap, impedance, phase.

    Each entry names up to three transformers, those whose errors move the customers' voltage most.
    """
    table = transformers.transformer_changes(result)
    impedance_volt = partial(stakes.impedance_volt, stds=findings.SIGNIFICANT_STD)
    for column, what, words, volt_of, task in (
        ("new_tap", "on another tap", transformers.describe_tap_change, stakes.tap_volt,
         "tap changer"),
        ("new_impedance", "of another size or impedance", transformers.describe_size_change,
         impedance_volt, "nameplate"),
        ("new_phase", "on another primary phase", transformers.describe_phase_change,
         stakes.primary_phase_volt, "connection to the primary"),
    ):  # fmt: skip
        if rows := sorted(table[table[column]].itertuples(), key=volt_of, reverse=True):
            names = list_names([f"{row.transformer} ({words(row)})" for row in rows], 3)
            text = f"{names}. Check {'each' if rows[1:] else 'its'} {task}."
            if unwritten := [row.transformer for row in rows if not row.written]:
                text += f" The corrected model does not have this for {list_names(unwritten, 3)}."
            subject = f"{format_count(len(rows), 'transformer')} {what} than recorded"
            yield Check(subject, text, "transformers", volt_of(rows[0]))


def _phase_checks(result: ResultTables, stakes: Stakes) -> Iterator[Check]:
    """Yield up to two entries for the crew's checklist, on the phases that customers are on.

    One names customers found on another phase than the input model has. The other counts those for
    whom it had no phase. Each is ranked by the largest voltage drop to one of its customers, times
    the confidence of that finding.
    """
    changes = result.phase_changes
    buses = dict(zip(result.customers["customer"], result.customers["bus"], strict=True))
    # The phases' voltages differ by about as much as they drop.
    drop_volt = [stakes.drop_volt(buses.get(name, "")) for name in changes["customer"]]
    changes = changes.assign(volt=changes["confidence"] * drop_volt)
    changes = changes.sort_values("volt", ascending=False, kind="stable")
    recorded = changes["phase_before"] != ""
    moved = changes[recorded & (changes["phase_before"] != changes["phase"])]
    if len(moved):
        names = [f"{c.customer} ({c.phase_before}\xa0→\xa0{c.phase})" for c in moved.itertuples()]
        subject = f"{format_count(len(moved), 'customer')} on another phase than recorded"
        yield Check(subject, f"{list_names(names)}.", "phases", moved["volt"].max())
    if unrecorded := int((~recorded).sum()):
        subject = f"{format_count(unrecorded, 'customer')} with no recorded phase"
        text = "Add the phases that were found to the records."
        yield Check(subject, text, "phases", changes["volt"][~recorded].max())


def _meter_checks(result: ResultTables) -> Iterator[Check]:
    """Yield one entry for the crew's checklist that names suspect meters and their faults.

    Passing glitches, such as a few spikes, do not count. Without other faults nothing is yielded.
    """
    suspects, _ = findings.meter_findings(result)
    if len(suspects):
        reasons = suspects.groupby("meter", sort=False)["reason"].unique().map(", ".join)
        names = [f"{meter} ({reason})" for meter, reason in reasons.items()]
        yield Check(format_count(len(names), "suspect meter"), f"{list_names(names)}.", "meters")
