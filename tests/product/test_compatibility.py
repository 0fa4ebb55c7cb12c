"""Programs written against any release keep working, and what it saved keeps loading."""

import json
from pathlib import Path

import pandas as pd
import pytest
import surface
from feeders import line_ohm, node_volts, opendss
from matplotlib.figure import Figure

import pp_impedance_est as pie
from pp_impedance_est.fleet.table import FleetTable
from pp_impedance_est.trust.verdicts import Verdict

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
FORMAT_1 = Path(__file__).with_name("format1")
FORMAT_2 = Path(__file__).with_name("format2")


def test_names_and_arguments():
    calls = surface.calls()
    for name, parameters in RELEASED["calls"].items():
        positional = [parameter for parameter in parameters if not parameter.startswith("*")]
        assert calls[name][: len(positional)] == positional, name
        assert set(parameters) <= set(calls[name]), name
        assert all("=" in parameter for parameter in set(calls[name]) - set(parameters)), name
    assert issubclass(pie.InputError, ValueError) and issubclass(pie.ConvergenceError, RuntimeError)


def test_commands_and_flags():
    commands = surface.commands()
    for name, words in RELEASED["commands"].items():
        assert set(words.split()) <= set(commands[name].split()), name


def test_files_columns_and_keys(case_result, tmp_path):
    case_result.save(tmp_path)
    outputs = surface.outputs(case_result, tmp_path)
    for name, words in RELEASED["outputs"].items():
        assert set(words.split()) <= set(outputs[name].split()), name
        if name.endswith(".csv"):
            assert [
                column for column in outputs[name].split() if column in words.split()
            ] == words.split()


def test_verdicts():
    assert set(Verdict) == {"improved", "unchanged", "doubtful", "not estimated"}
    assert json.dumps(Verdict.NOT_ESTIMATED) == f'"{Verdict.NOT_ESTIMATED}"' == '"not estimated"'


def test_a_released_fleet_table_is_taken_over(tmp_path):
    (tmp_path / "fleet.csv").write_text(RELEASED["fleet"] + "\n")
    table = FleetTable(tmp_path, ["elm"])
    table["elm"] = {"status": "done", "rms_before_percent": 1.0}  # as its fleet.json has it
    with pytest.warns(UserWarning, match="fleet.kept1.csv"):  # that release kept no digests
        table.write()
    header, row = (tmp_path / "fleet.csv").read_text().splitlines()
    assert header.startswith(RELEASED["fleet_columns"]) and row.startswith("1,elm,done")


def test_format_1_applies():
    result = pie.load_result(FORMAT_1)
    engine = result.apply(FORMAT_1 / "model.dss")
    for row in result.lines.itertuples():
        assert line_ohm(engine, row.line)[0, 0] == pytest.approx(row.r_ohm + 1j * row.x_ohm)
    engine.Circuit.SetActiveElement("Load.house3")
    assert engine.CktElement.BusNames() == ["h3.1.0"]


def test_format_1_prints_plots_reports_and_saves_again(tmp_path):
    result = pie.load_result(FORMAT_1)
    assert str(result).startswith("IMPROVED") and "improved" in result._repr_html_()
    assert result.topology_changes.empty and result.changes.empty and result.unmetered_demand.empty
    for plot in (pie.plots.feeder_map, pie.plots.corrections, pie.plots.path_resistance):
        assert plot(result, Figure().add_subplot()).has_data()
    result.save(tmp_path)
    assert "house3" in (tmp_path / "report.html").read_text(encoding="utf-8")
    old, new = (json.loads((folder / "result.json").read_text()) for folder in (FORMAT_1, tmp_path))
    assert {key: new[key] for key in old} == old


def test_format_2_loads_whole_and_saves_again(tmp_path):
    stored, result = json.loads((FORMAT_2 / "result.json").read_text()), pie.load_result(FORMAT_2)
    assert stored["format_version"] == 2 and result.summary == stored["summary"]
    for name, columns in (stored["tables"] | stored["more_tables"]).items():
        assert list(getattr(result, name)) == list(columns), name
    assert "Switch tie is closed" in str(result) and result.lines.cable_type.notna().any()
    assert pie.plots.feeder_map(result, Figure().add_subplot()).has_data()
    result.save(tmp_path)
    assert "service7" in (tmp_path / "report.html").read_text(encoding="utf-8")
    again = json.loads((tmp_path / "result.json").read_text())
    again["more_tables"] = {name: again["more_tables"][name] for name in stored["more_tables"]}
    assert {key: again[key] for key in stored} == stored
    assert list(pd.read_csv(tmp_path / "topology_changes.csv").element) == ["service7", "tie"]


def test_format_2_applies_with_its_service_and_its_switch():
    result = pie.load_result(FORMAT_2)
    by_hand = opendss(FORMAT_2 / "model.dss")
    by_hand("Close Line.tie 1\nEdit Line.service7 bus1=m3")
    for row in result.lines.itertuples():
        by_hand(f"Edit Line.{row.line} length={row.length_m} units=m")
    applied = node_volts(result.apply(FORMAT_2 / "model.dss"))
    assert applied == pytest.approx(node_volts(by_hand), abs=1e-4)
    assert applied != pytest.approx(node_volts(opendss(FORMAT_2 / "model.dss")), abs=0.5)


def test_a_new_result_has_what_a_reader_of_format_1_needs(case_result, tmp_path):
    case_result.save(tmp_path, report=False)
    old, new = (json.loads((folder / "result.json").read_text()) for folder in (FORMAT_1, tmp_path))
    assert new["format_version"] == 1
    assert old.keys() <= new.keys() and old["tables"].keys() == new["tables"].keys()
    assert all(
        line.keys() >= {"recorded_ohm", "z_ohm", "length_factor"} for line in new["lines"].values()
    )
