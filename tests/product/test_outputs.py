"""A second run into a folder loses nothing that the user has done there."""

import warnings

import pytest
from click.testing import CliRunner

import pp_impedance_est as pie
from pp_impedance_est.cli import main
from pp_impedance_est.fleet.table import FleetTable
from pp_impedance_est.tables.outputs import DIGESTS, write_outputs

NOTE = b"! checked on site\n"


def edit(path):
    path.write_bytes(contents := path.read_bytes() + NOTE)
    return contents


def kept_in(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.kept*")}


def test_files_as_written_are_replaced_in_silence(tmp_path):
    with warnings.catch_warnings(action="error"):
        write_outputs(tmp_path, {"lines.csv": "one", "report.html": "one"})
        write_outputs(tmp_path, {"lines.csv": "two"})
        write_outputs(tmp_path, {"lines.csv": "three", "report.html": "three"})
    assert not kept_in(tmp_path) and (tmp_path / "report.html").read_text() == "three"


@pytest.mark.parametrize("digests", [None, "{", "[1]"])
def test_a_file_of_unknown_origin_is_kept(tmp_path, digests):
    (tmp_path / "lines.csv").write_text("mine")
    if digests:
        (tmp_path / DIGESTS).write_text(digests)
    with pytest.warns(UserWarning, match=r"kept as lines\.kept1\.csv"):
        write_outputs(tmp_path, {"lines.csv": "new"})
    assert kept_in(tmp_path) == {"lines.kept1.csv": b"mine"}


def test_every_edit_of_every_file_is_kept(case_result, tmp_path):
    case_result.save(tmp_path, report=False)
    written = {path: path.read_bytes() for path in tmp_path.iterdir() if path.name != DIGESTS}
    edited = {}
    for number in (1, 2):
        edited |= {f"{path.stem}.kept{number}{path.suffix}": edit(path) for path in written}
        with pytest.warns(UserWarning, match="may hold edits"):
            case_result.save(tmp_path, report=False)
    assert kept_in(tmp_path) == edited
    assert {path: path.read_bytes() for path in written} == written


def test_an_edit_outlasts_loading_and_saving(case_result, tmp_path):
    case_result.save(tmp_path, report=False)
    text = edit(tmp_path / "corrected.dss")
    pie.load_result(tmp_path).save(tmp_path, report=False)
    with pytest.warns(UserWarning, match="corrected.kept1.dss"):
        case_result.save(tmp_path, report=False)
    assert kept_in(tmp_path) == {"corrected.kept1.dss": text}


def test_the_command_says_where_an_edit_went(case, case_result, tmp_path):
    case_result.save(tmp_path, report=False)
    case.readings[:2000].to_csv(tmp_path / "m.csv", index=False)
    text = edit(tmp_path / "corrected.dss")
    arguments = ["estimate", case.recorded, tmp_path / "m.csv", "--out", tmp_path]
    done = CliRunner().invoke(main, list(map(str, arguments)), env={"PP_IMPEDANCE_EST_DEBUG": ""})
    assert done.exit_code == 0 and kept_in(tmp_path) == {"corrected.kept1.dss": text}
    (line,) = done.stderr.splitlines()
    assert line.startswith("Warning: ") and line.endswith("kept as corrected.kept1.dss.")


def test_an_edited_fleet_table_is_kept(tmp_path):
    FleetTable(tmp_path, ["elm"]).write()
    text = edit(tmp_path / "fleet.csv")
    with pytest.warns(UserWarning, match="fleet.kept1.csv"):
        FleetTable(tmp_path, ["elm"]).write()
    assert kept_in(tmp_path) == {"fleet.kept1.csv": text}
