"""What people do from a notebook or a script."""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from feeders import line_ohm, opendss

import pp_impedance_est as pie

BAR = "from pp_impedance_est.work.progress import *\nmake_progress_bar(1, True, 'reading').close()"


def test_the_result_for_a_live_instance_pickles(case, tmp_path):
    live = opendss(case.recorded)
    result = pie.estimate(live, case.readings[:2000])
    again = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(again.state().voltages_volt, result.state().voltages_volt)
    again.save(tmp_path, report=False)
    expected_ohm = line_ohm(result.apply(live), "main0a")
    assert line_ohm(opendss(tmp_path / "corrected.dss"), "main0a") == pytest.approx(expected_ohm)
    assert line_ohm(live, "main0a") != pytest.approx(expected_ohm)
    assert line_ohm(again.apply(live, inplace=True), "main0a") == pytest.approx(expected_ohm)


def test_progress_shows_in_a_notebook():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(BAR)])
    outputs = nbclient.NotebookClient(notebook).execute().cells[0].outputs
    assert "0/1 |" in "".join(output.text for output in outputs)


def test_progress_stays_out_of_a_log():
    assert (
        subprocess.run([sys.executable, "-c", BAR], capture_output=True, check=True).stderr == b""
    )


def program(path, script):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.mark.skipif(os.name == "nt", reason="The solver is a shell script.")
@pytest.mark.parametrize(
    "given", [Path("my solvers/ipopt"), "my solvers/ipopt", "~/my solvers/ipopt"]
)
def test_a_solver_is_given_by_its_path(case, tmp_path, monkeypatch, given):
    pounce = Path(sys.executable).with_name("pounce")  # it takes Ipopt's arguments
    program(tmp_path / "my solvers/ipopt", f'touch "{tmp_path}/ran"\nexec "{pounce}" "$@"')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    result = case.estimate(case.readings[:2000], engine="pyomo", solver=given, steps=12)
    result.save("out", report=False)
    assert (tmp_path / "ran").exists() and result.summary["converged"]
    assert json.loads(Path("out/summary.json").read_text())["options"]["solver"].endswith("ipopt")


@pytest.mark.skipif(os.name == "nt", reason="The solver is a shell script.")
def test_a_solver_that_is_missing_or_broken_is_named(case, tmp_path):
    with pytest.raises(pie.InputError, match="ipopt' was not found"):  # before anything is read
        pie.estimate("no.dss", "no.csv", engine="pyomo", solver=tmp_path / "ipopt")
    program(tmp_path / "ipopt", "exit 127")
    with pytest.raises(pie.InputError, match="ipopt' could not be run"):
        case.estimate(case.readings[:2000], engine="pyomo", solver=tmp_path / "ipopt", steps=12)
