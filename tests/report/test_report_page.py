import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from report_cases import (
    BAD_LINE,
    MOVED,
    NAME,
    REVERSED,
    Page,
    emptied,
    in_areas,
    with_findings,
    with_verdict,
    without_headline,
)

from pp_impedance_est.report import findings
from pp_impedance_est.report.page import report_html, summary_html
from pp_impedance_est.report.text import format_number


@pytest.fixture(scope="module")
def html(street_result):
    return report_html(street_result)


def test_the_verdict_comes_first_and_names_every_planted_fault(street_result, html):
    assert html.index("<section") == html.index('<section id="verdict"')
    text = Page(html).text("verdict")
    assert "Accept the corrected model" in text
    assert f"{BAD_LINE} (no. 1)" in text
    assert "joints from bus <u>pole0 to bus <u>pole1" in text
    assert f"{MOVED} (b → a)" in text
    assert f"{REVERSED} (reversed sign)" in text


def test_the_sections_hold_the_evidence(street_result, html):
    page = Page(html)
    bad = street_result.segments.set_index("first_line").loc[BAD_LINE]
    interval = f"{format_number(1000 * bad.r_ohm)} ± {format_number(2000 * bad.r_std_ohm)}"
    assert interval in page.text("corrections")
    assert all(name in page.text("customers") for name in street_result.customers["customer"])
    assert f"{REVERSED} reversed sign" in page.text("meters")
    assert f"{MOVED} b a" in page.text("phases")
    assert all(text in page.text("assumptions") for text in street_result.summary["assumptions"])
    assert len(page.images) == 6


def test_names_stay_text(street_result, html):
    for page in Page(html), Page(summary_html(street_result)):
        assert not {"script", "u"} & set(page.tags)
    assert f"net {NAME}" in Page(html).text()
    *_, corrections, paths, _ = Page(html).images
    assert f"1. {BAD_LINE}" in corrections
    assert REVERSED in paths


def test_control_codes_and_other_scripts_leave_the_images_whole(street_result, recwarn):
    customers = street_result.customers.replace({"customer": {"house0": "家\x01\nx"}})
    assert "家  x" in Page(report_html(replace(street_result, customers=customers))).images[-2]
    assert not recwarn


def test_the_headline_is_the_models_error_or_else_the_held_out_one(street_result):
    result = with_findings(street_result)
    for text in Page(summary_html(result)).text(), str(result):
        assert text.index("0.12 V") < text.index("4.6 V") < text.index("A busbar meter would")
    text = Page(summary_html(without_headline(street_result))).text()
    for fit in ("fit_before", "fit_after"):
        assert f"{format_number(street_result.summary[fit]['rms_volt'])} V" in text


def test_one_ranked_list_starts_with_a_failing_neutral(street_result):
    result = with_findings(street_result)
    page = Page(report_html(result))
    expected = [
        "Danger: a neutral is failing",
        "Failing neutral (A)",
        f"30.0 ± 4.00 mΩ about 2026-03-28 18:00. Search 160 m of main0, {BAD_LINE}",
        "Failing joint on phase b (B)",
        "suspect meter",
    ]
    text = page.text("verdict")
    places = [text.index(words) for words in expected]
    assert places == sorted(places)
    for words in (
        "2 segments of thinner cable than recorded . Above all main2, with 2.00 times",
        "rated 140 A and not 210 A",
        "1 segment of thicker",
        "Switching (C)",
        "Switch main2 is open (D)",
        "Service service2 hangs on bus <u>pole2 (E)",
        "These fit as well: <u>pole1. The corrected model does not",
        "Unmetered demand at bus h6 (F)",
    ):
        assert places[-2] < text.index(words) < places[-1]
    assert "(no.\xa01)" in str(street_result) and "(no.\xa01)" not in summary_html(result)
    assert "DANGER" in str(result).splitlines()[1] and "1. Failing neutral" in str(result)
    assert "Danger" not in Page(summary_html(street_result)).text()
    cables = page.text("cables")
    assert cables.index("main2") < cables.index("service1") < cables.index("main0")
    assert "1.25 ± 0.250" in page.text("customers")
    course, _, feeder_map = page.images[:3]
    assert "27 Mar" in course and set("ABCDEF") < set(feeder_map)
    assert not {"script", "u"} & set(page.tags)
    assert findings.count_findings(result) == {
        "neutral_faults": 1, "joint_faults": 2, "switchings": 1, "services_moved": 1,
        "switches_changed": 1, "unmetered_sites": 1, "types_ruled_out": 3,
    }  # fmt: skip


def test_a_doubtful_area_rules_out_no_type(street_result):
    text = Page(summary_html(with_verdict(with_findings(street_result), "doubtful"))).text()
    assert "thinner" not in text and "If the warnings prove harmless" in text


def test_a_correction_has_its_length(street_result):
    segments = street_result.segments.assign(length_m=np.nan, length_equivalent_m=123.0)
    for table, words in (segments, "40.0 as if 123"), (segments.assign(length_m=117.0), "40.0 117"):
        assert words in Page(report_html(replace(street_result, segments=table))).text(
            "corrections"
        )


def test_a_loaded_result_gives_the_same_page_without_matplotlib(street_result, tmp_path):
    result = with_findings(street_result)
    result.save(tmp_path, report=False)
    script = """import sys, pp_impedance_est as pie
pie.load_result(sys.argv[1]).save(sys.argv[1])
assert "matplotlib" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    same = (tmp_path / "report.html").read_text("utf-8") == report_html(result)
    assert same


@pytest.mark.parametrize(
    ("verdict", "decision"),
    [
        ("improved", "Accept the corrected model, but read the warnings"),
        ("unchanged", "Keep the recorded model"),
        ("doubtful", "Do not accept"),
        ("not estimated", "No conclusion"),
    ],
)
def test_each_verdict_has_its_decision(street_result, verdict, decision):
    text = Page(summary_html(with_verdict(street_result, verdict, warnings=["Mind <it>."]))).text()
    assert decision in text
    assert "Some reason." in text
    assert "Mind <it>." in text


def test_no_crew_is_sent_to_a_joint_or_doubtful_correction(street_result):
    joint = replace(street_result, segments=street_result.segments.assign(determined="jointly"))
    doubtful = with_verdict(street_result, "doubtful")
    for result, words in (joint, "known only jointly"), (doubtful, "in doubt"):
        text = Page(summary_html(result)).text()
        assert words in text
        assert "Check the length" not in text


def test_significant_means_beyond_two_standard_deviations(street_result):
    segments = street_result.segments[:4].assign(
        status="estimated",
        r_before_ohm=1.0,
        r_ohm=[1.19, 1.21, 0.7, 2.0],
        r_std_ohm=[0.1, 0.1, 0.1, np.nan],
        determined=["alone", "alone", "jointly", "alone"],
    )
    ranked = findings.significant_corrections(replace(street_result, segments=segments))
    assert ranked["r_ohm"].tolist() == [0.7, 1.21]
    assert findings.shortlist(ranked, 1)["rank"].tolist() == [1, 2]


def test_passing_glitches_are_no_cause_for_a_visit(street_result):
    rows = [("rare", "spike", 2), ("often", "spike", 90), ("late", "clock", 2)]
    suspects = pd.DataFrame(rows, columns=["meter", "reason", "readings"])
    text = Page(summary_html(replace(street_result, suspects=suspects))).text()
    assert "often (spike), late (clock)" in text
    assert "rare" not in text


def test_a_doubtful_area_casts_no_doubt_on_the_others(street_result):
    page = Page(report_html(in_areas(street_result, ["doubtful", *["improved"] * 13, "doubtful"])))
    assert "13 improved, 2 doubtful" in page.text("verdict")
    assert "Check the length" in page.text("verdict")
    assert page.text("verdict").index("Area $14$") < page.text("verdict").index("Area $1$")
    assert page.text("areas").index("$14$") < page.text("areas").index("$1$")
    assert f"$0$ {NAME} doubtful" in page.text("areas")
    assert sum("$" in text for text in page.images[0]) == 15


def test_empty_tables_and_missing_figures(street_result):
    page = Page(report_html(without_headline(emptied(street_result))))
    assert "there is no figure" in page.text("verdict")
    assert "stands out" not in page.text("verdict")


def test_a_record_whose_power_flow_collapses_has_no_figure_before(street_result):
    result = replace(
        with_verdict(
            street_result, "improved", fit_before=emptied(street_result).summary["fit_before"]
        ),
        voltages=street_result.voltages.assign(before_volt=np.nan),
        meters=street_result.meters.assign(rms_before_volt=np.nan),
    )
    html = report_html(without_headline(result))
    assert "Before - After" in Page(html).text("verdict")
    assert "nan" not in Page(html).text("fit").split()
