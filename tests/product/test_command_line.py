import json
import subprocess
import sys
from dataclasses import replace
from unittest.mock import Mock

import pandas as pd
import pytest
from click.testing import CliRunner

import pp_impedance_est as pie
from pp_impedance_est.cli.commands import main


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), env={"PP_IMPEDANCE_EST_DEBUG": ""})


@pytest.fixture(scope="module")
def meters(case, tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "meters.csv"
    assert run("simulate", case.truth, "--steps", 200, "--out", path).exit_code == 0
    return path


def test_estimate_then_validate(case, meters, tmp_path):
    done = run("estimate", case.recorded, meters, "--out", tmp_path, "--truth", case.truth)
    assert done.output.startswith("IMPROVED")
    assert "path resistance error" in done.output
    assert (tmp_path / "report.html").is_file()
    for more in ([], ["--corrected", tmp_path]):
        done = run("validate", case.recorded, meters, *more)
        assert "IMPROVED" in done.output and "house11" in done.output


def test_options_reach_the_library(case, meters, tmp_path):
    table = (
        pd.read_csv(meters).rename(columns={"v_volt": "X7"}).replace({"meter": {"house0": "0017"}})
    )
    table.assign(p_kw=1000 * table.p_kw, q_kvar=1000 * table.q_kvar).to_csv(
        tmp_path / "m.csv", index=False
    )
    (tmp_path / "names.csv").write_text("0017,house0\n")
    (tmp_path / "s.json").write_text('[{"lines": ["service1"], "length_factor": [1.5, 1.6]}]')
    done = run(
        "estimate", case.recorded, tmp_path / "m.csv", "--out", tmp_path / "out", "--steps", 50,
        "--column", "X7=v_volt", "--names", tmp_path / "names.csv", "--power-unit", "w",
        "--fix", "service2", "--length-bounds", 0.2, 3, "--structure", tmp_path / "s.json",
        "--accuracy-class", 1, "--accuracy-class", "house5=2", "--keep-phases", "--loss", "wls",
    )  # fmt: skip
    assert done.exit_code == 0, done.output
    options = json.loads((tmp_path / "out/summary.json").read_text())["options"]
    assert options["accuracy_class"] == {"*": 1, "house5": 2}
    assert (options["steps"], options["loss"], options["identify_phases"]) == (50, "wls", False)
    lines = pd.read_csv(tmp_path / "out/lines.csv", index_col="line")
    assert lines.status["service2"] == "fixed"
    assert (lines.length_m / lines.length_before_m)["service1"] == pytest.approx(1.5, abs=1e-3)


def test_demo(tmp_path):
    done = run("demo", "--out", tmp_path, "--steps", 200)
    result = pie.load_result(tmp_path)
    assert "before" in done.output and result.verdict == "improved"
    assert (
        result.summary["truth"]["after"]["v_p99_volt"]
        < 0.2
        < 1
        < result.summary["truth"]["before"]["v_p99_volt"]
    )
    assert len(result.phase_changes) == 3


def test_american_demo(tmp_path):
    done = run("demo", "--american", "--out", tmp_path, "--steps", 480)
    result = pie.load_result(tmp_path)
    assert result.verdict == "improved" and "Transformers: 3 of 12 changed" in done.output
    truth = result.summary["truth"]
    assert truth["after"]["v_p99_volt"] < 0.3 < 5 < truth["before"]["v_p99_volt"]
    units = result.transformers.query("written").set_index("transformer")
    assert units.likeliest_size_kva["t4"] == 25
    assert (units.primary_phase["t5"], units.tap["t7"]) == ("b", -1)
    assert result.topology_changes[["customers", "after"]].values.tolist() == [["home9_1", "t9"]]
    assert result.buses["x"].notna().all() and "simulated" in result.summary["network"]
    inputs = {path.name for path in (tmp_path / "inputs").iterdir()}
    assert inputs >= {"network.dss", "truth.dss", "meters.csv"}


@pytest.mark.parametrize("flag", [("--seed", -1), ("--steps", 0)])
def test_a_refused_american_demo_writes_nothing(tmp_path, flag):
    done = run("demo", "--american", "--out", tmp_path / "out", *flag)
    assert done.exit_code == 1 and "a seed from 0" in done.output
    assert not (tmp_path / "out").exists()


def test_a_demo_refuses_a_negative_seed(tmp_path):
    done = run("demo", "--out", tmp_path / "out", "--seed", -1)
    assert done.exit_code == 1 and "a seed from 0" in done.output


def test_errors_are_messages(case, meters, tmp_path, monkeypatch):
    for arguments, message in (
        (["estimate", meters, case.recorded, "--out", tmp_path], "Give the model first"),
        (["estimate", case.recorded, meters, "--out", meters / "x"], "cannot be written"),
        (["estimate", case.recorded, meters, "--out", tmp_path, "--structure", meters], "JSON"),
        (["simulate", case.truth, "--out", meters], "exists already"),
    ):
        done = run(*arguments)
        assert (done.exit_code, message in done.output) == (1, True), done.output
    monkeypatch.setattr("pp_impedance_est.api.calls.read_survey", lambda *_: 1 / 0)
    done = run("validate", case.recorded, meters)
    assert (done.exit_code, "please report it" in done.output) == (1, True)


def test_help_imports_nothing_heavy():
    code = (
        "import sys, pp_impedance_est.cli; print({'numpy', 'pandas', 'pyomo'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_fail_on_doubtful_exits_with_3_after_writing(
    case, case_result, meters, tmp_path, monkeypatch
):
    for verdict, flags, code in (
        ("improved", ["--fail-on", "doubtful"], 0),
        ("doubtful", [], 0),
        ("doubtful", ["--fail-on", "doubtful"], 3),
    ):
        result = replace(case_result, summary=case_result.summary | {"verdict": verdict})
        table = pd.DataFrame(
            {"name": ["a"], "status": "done", "verdict": verdict, "reused": False, "reason": ""}
        )
        table = table.assign(neutral_faults=1, model_error_volt=0.1, correction_volt=3.0)
        for name in ("estimate", "validate"):
            monkeypatch.setattr(f"pp_impedance_est.api.calls.{name}", Mock(return_value=result))
        monkeypatch.setattr("pp_impedance_est.fleet.estimate_fleet", Mock(return_value=table))
        out = tmp_path / f"{verdict}{code}"
        assert run("estimate", case.recorded, meters, "--out", out, *flags).exit_code == code
        assert (out / "summary.json").is_file()
        assert run("validate", case.recorded, meters, *flags).exit_code == code
        done = run("fleet", "manifest.csv", "--out", out, *flags)
        assert done.exit_code == code
        assert "neutral is failing in a." in done.output and "within 0.10 V" in done.output
    assert run("validate", case.recorded, meters, "--fail-on", "never").exit_code == 2
