"""From simulated readings to named and written types."""

import pandas as pd
import pytest
from cable_cases import MAINS, TYPES, script
from click.testing import CliRunner
from feeders import opendss

import pp_impedance_est as pie
from pp_impedance_est.cli import main
from pp_impedance_est.fleet.fingerprint import fingerprint
from pp_impedance_est.fleet.manifest import read_manifest
from pp_impedance_est.fleet.settings import checked_settings


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("types")
    (folder / "true.dss").write_text(script(MAINS))
    (folder / "model.dss").write_text(script(["al240"] * 8))
    readings = pie.simulate(folder / "true.dss", 400, accuracy_class=0.1, load_scale=2)
    readings.to_csv(folder / "meters.csv", index=False)
    return folder


def estimate(folder, out, *flags):
    arguments = ["estimate", folder / "model.dss", folder / "meters.csv", "--out", out, *flags]
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_types_are_named_written_saved_and_applied(folder, tmp_path):
    done = estimate(
        folder, tmp_path, "--catalogue", "model", "--write-types", "--truth", folder / "true.dss"
    )
    assert "of thinner cable than recorded" in done.output, done.output
    lines = pd.read_csv(tmp_path / "lines.csv", index_col="line")
    for k, true in enumerate(MAINS):
        assert TYPES[lines.cable_type[f"main{k}a"]][0] == pytest.approx(TYPES[true][0], rel=0.1)
    result = pie.load_result(tmp_path)
    assert result.summary["truth"]["after"]["v_p99_volt"] < result.summary["model_error_volt"] < 0.3
    for engine in opendss(tmp_path / "corrected.dss"), result.apply(folder / "model.dss"):
        engine.Lines.Name("main7b")
        assert (engine.Lines.LineCode(), engine.Lines.NormAmps()) == ("al50", 140)
        assert engine.Lines.Length() == pytest.approx(lines.length_m["main7b"])
    assert lines.length_m["main7b"] == pytest.approx(30, rel=0.05)
    assert "Cable types" in (tmp_path / "report.html").read_text("utf-8")


def test_types_are_named_without_a_meter_at_the_busbar(folder):
    readings = pd.read_csv(folder / "meters.csv")
    readings = readings[readings.meter.str.startswith("house")]
    lines = pie.estimate(folder / "model.dss", readings, catalogue="model").lines.set_index("line")
    assert lines.recorded_type_probability["main6a"] < 0.05
    for k, true in enumerate(MAINS):
        assert TYPES[lines.cable_type[f"main{k}a"]][0] == pytest.approx(TYPES[true][0], rel=0.1)


def test_wrong_uses_end_before_the_estimation(folder, tmp_path):
    (tmp_path / "lines.csv").write_text("name,r_ohm_per_km,x_ohm_per_km\na,x,1\n")
    for out, flags, words in (
        (tmp_path, ["--write-types"], "needs a catalogue"),
        (tmp_path, ["--catalogue", tmp_path / "lines.csv"], "would be overwritten"),
        (tmp_path / "out", ["--catalogue", tmp_path / "lines.csv"], "row 2"),
    ):
        done = estimate(folder, out, *flags)
        assert (done.exit_code, words in done.output) == (1, True), done.output


def test_a_fleet_checks_the_catalogue_once_and_notices_a_change(folder, tmp_path):
    row = {"name": ["a"], "network": folder / "model.dss", "meters": folder / "meters.csv"}
    (feeder,), path, digests = read_manifest(pd.DataFrame(row)), tmp_path / "types.csv", set()
    for r_ohm in (0.2, 0.2, 0.3):
        path.write_text(f"name,r_ohm_per_km,x_ohm_per_km\na,{r_ohm},0.1\n")
        digests.add(fingerprint(feeder, checked_settings({"catalogue": path})))
    assert len(digests) == 2
    with pytest.raises(pie.InputError, match=r"absent\.csv"):
        checked_settings({"catalogue": tmp_path / "absent.csv"})
