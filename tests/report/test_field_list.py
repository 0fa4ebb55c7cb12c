"""The list for the field: hazards first, then the volts at stake and how sure they are."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from feeders import node_volts, opendss
from report_cases import with_findings

import pp_impedance_est as pie
from pp_impedance_est.report import advice


def subjects(result):
    return [check.subject.split(" (")[0] for check in advice.field_checks(result)]


def with_corrections(result, **rows):
    """By line: the change and its standard deviation in milliohms, and the peak current."""
    segments = result.segments.set_index("first_line", drop=False).loc[list(rows)]
    change, std, amp = np.array(list(rows.values()), float).T
    segments = segments.assign(
        status="estimated", determined="alone", peak_amp=amp, r_std_ohm=std / 1000,
        r_ohm=segments.r_before_ohm + change / 1000,
    )  # fmt: skip
    nothing = {name: getattr(result, name)[:0] for name in ("phase_changes", "suspects")}
    return replace(result, segments=segments.reset_index(drop=True), **nothing)


def test_peak_currents_are_those_of_opendss(case):
    readings = case.readings[:2000]
    segments = pie.estimate(case.truth, readings).segments.set_index("first_line")
    engine, amps = opendss(case.truth), []
    engine("BatchEdit Load..* vminpu=0.5 vmaxpu=1.5")
    for _, rows in readings.dropna(subset="p_kw").groupby("time"):
        for row in rows.itertuples():
            engine(f"Edit Load.{row.meter} kw={row.p_kw} kvar={row.q_kvar}")
        node_volts(engine)
        amps.append([])
        for name in segments.index:
            engine.Lines.Name(name)
            amps[-1].append(max(engine.CktElement.CurrentsMagAng()[:6:2]))
    # The currents are taken at the voltage of no load, which is a few percent higher.
    assert list(segments.peak_amp) == pytest.approx(np.quantile(amps, 0.99, axis=0), rel=0.08)


def test_corrections_rank_by_their_sure_volts_and_not_by_their_ohms(street_result):
    rows = {"service0": (60, 28, 20), "service1": (30, 2, 20), "main0": (-12, 1, 100)}
    result = with_corrections(street_result, **rows)
    assert subjects(result) == ["main0", "service1", "service0"]
    assert [check.worth_volt for check in advice.field_checks(result)] == pytest.approx(
        [1, 0.52, 0.08]
    )
    released = replace(result, segments=result.segments.drop(columns="peak_amp"))
    assert subjects(released) == ["service1", "main0", "service0"]


def test_the_less_certain_of_two_like_findings_comes_later(street_result):
    edits = with_findings(street_result).topology_changes[:1]
    edits = pd.concat([edits.assign(element="a", confidence=0.5), edits.assign(element="b")])
    found = subjects(
        replace(with_corrections(street_result, main0=(0, 1, 50)), topology_changes=edits)
    )
    assert [subject.split()[1] for subject in found] == ["b", "a"]


def test_a_sure_correction_goes_before_findings_with_fewer_volts(street_result):
    result = with_corrections(with_findings(street_result), main0=(300, 5, 100))
    result = replace(result, changes=result.changes[:0])
    assert subjects(result)[0] == "main0" and len(subjects(result)) > 4


def test_hazards_go_before_any_volts(street_result):
    result = with_corrections(
        with_findings(street_result), service0=(9000, 5, 100), main2=(0, 1, 99)
    )
    assert subjects(result)[:3] == ["Failing neutral", "Failing joint on phase b", "service0"]
    overloaded = replace(result, lines=result.lines.assign(rating_amp=90.0))
    assert subjects(overloaded).index("service0") == 3
    assert any("above that rating" in check.text for check in advice.field_checks(overloaded)[1:3])
