"""Transformers, warnings by cause and the level error, in the report and in the printed summary."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from report_cases import NAME, Page

from pp_impedance_est.report import advice
from pp_impedance_est.report.page import report_html, summary_html
from pp_impedance_est.tables import public


@pytest.fixture
def result(street_result):
    """Return the street with made-up transformers: one sound, and one with each fault."""
    sound = street_result.transformers.iloc[0].to_dict() | {"tap_step_percent": -2.5}
    changes = {
        "sound": {},
        f"tapped {NAME}": {"tap": 1.0, "written": True},
        "small": {"r_percent": 2.5, "r_std_percent": 0.1, "x_percent": 9.0, "x_std_percent": 0.5,
                  "likeliest_size_kva": 160.0, "written": True},
        "turned": {"primary_phase_before": "a", "primary_phase": "c", "written": False},
    }  # fmt: skip
    rows = [sound | change | {"transformer": name} for name, change in changes.items()]
    return replace(street_result, transformers=pd.DataFrame(rows))


def test_changed_transformers_come_first_and_the_rest_are_folded(result):
    page = Page(report_html(result))
    shown, folded = page.text("transformers").split("1 transformer left as recorded")
    assert "3 of 4 transformers" in shown and "sound" not in shown and "sound" in folded
    for words in (f"tapped {NAME}", "0 → +1 −2.5%", "2.50 ± 0.200", "400 → 160", "a → c no"):
        assert words in shown
    assert "script" not in page.tags


def test_each_kind_of_fault_is_ranked_by_its_volts(result):
    checks = advice.field_checks(result)
    tap, size, phase = (check for check in checks if check.section == "transformers")
    level_volt = result.voltages["measured_volt"].median()
    assert [check.worth_volt for check in checks] == sorted(c.worth_volt for c in checks)[::-1]
    assert tap.worth_volt == pytest.approx(0.025 * level_volt)
    assert "secondary 2.5% lower" in tap.text and "probably 160\xa0kVA" in size.text
    amp = result.segments.set_index("first_line")["peak_amp"]["main0"]
    assert size.worth_volt == pytest.approx(0.013 * level_volt**2 / (400e3 / 3) * amp)
    assert "does not have this for turned" in phase.text and "not have" not in tap.text


def test_the_printed_summary_counts_changed_transformers(result, street_result):
    assert (
        "Transformers: 3 of 4 changed (1 impedance, 1 tap, 1 primary phase); "
        "the corrected model lacks 1 of them."
    ) in " ".join(str(result).split())
    assert "Transformers: 0 of 1 changed." in str(street_result)
    older = replace(result, transformers=public.empty_table(public.TRANSFORMERS_COLUMNS))
    assert "Transformers" not in str(older) + report_html(older)


def test_warnings_are_grouped_by_cause_with_their_areas_in_a_table(result):
    rows = [("too little load", f"area{k}", f"Area area{k} has too little.") for k in range(30)]
    rows.append((NAME, NAME, NAME))
    table = pd.DataFrame(rows, columns=public.AREA_WARNINGS_COLUMNS)
    summary = result.summary | {"warnings": ["Some warning."]}
    html = report_html(replace(result, area_warnings=table, summary=summary))
    page = Page(html)
    assert page.text("warnings").count("Too little load") == 1 and 'href="#warnings"' in html
    assert "30 areas" in page.text("warnings") and "area29 has too" in page.text("warnings")
    assert page.text("warnings").count(NAME) == 3 and "script" not in page.tags


@pytest.mark.parametrize(
    ("level_volt", "shown", "printed"),
    [(-5.84, "−5.8 V", "5.8 V above"), (0.3, "+0.30 V", "0.30 V below"), (1e-7, "0 V", "0.01 V")],
)
def test_the_level_error_stands_beside_the_headline(result, level_volt, shown, printed):
    result = replace(result, summary=result.summary | {"level_error_volt": level_volt})
    assert f"Level error {shown} The mean of measured less" in Page(summary_html(result)).text()
    assert printed in str(result)


@pytest.mark.parametrize("level_volt", [None, np.nan])
def test_an_unknown_level_error_is_left_out(result, level_volt):
    result = replace(result, summary=result.summary | {"level_error_volt": level_volt})
    assert "Level error" not in summary_html(result) and "mean level" not in str(result)
