"""What is settled before any worker starts: the manifest, the options and the fingerprint."""

import os
import sys
from dataclasses import replace

import pandas as pd
import pytest

import pp_impedance_est as pie
from pp_impedance_est.fleet.fingerprint import fingerprint
from pp_impedance_est.fleet.manifest import Feeder, read_manifest
from pp_impedance_est.fleet.settings import checked_settings

PLAIN = "name,network,meters\nSüd,a.dss,m/a.csv\n007,b.dss,b.csv\n"


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("cp1252"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        ("sep=;\n" + PLAIN.replace(",", ";")).replace("\n", "\r\n").encode(),
        PLAIN.replace("/", "\\").encode(),
        '\n Meters , NAME,X,Network\n\nm/a.csv, Süd ,",", a.dss\n,,,\nb.csv,007,,b.dss,'.encode(),
    ],
)
def test_manifest_dialects(tmp_path, data):
    (tmp_path / "manifest.csv").write_bytes(data)
    assert read_manifest(tmp_path / "manifest.csv") == [
        Feeder("Süd", tmp_path / "a.dss", tmp_path / "m" / "a.csv"),
        Feeder("007", tmp_path / "b.dss", tmp_path / "b.csv"),
    ]


def test_manifest_as_a_frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(
        {"Name": [7, None], "network": [tmp_path / "a.dss", None], "meters": ["a.csv", pd.NA]}
    )
    expected = [Feeder("7", tmp_path / "a.dss", tmp_path / "a.csv")]
    assert read_manifest(frame) == read_manifest(frame.set_index("Name")) == expected
    with pytest.raises(pie.InputError, match="row 1: network is a dict"):
        read_manifest(frame.assign(network=[{}, None]))


def test_every_fault_of_a_manifest_comes_with_its_row(tmp_path):
    names = [
        "OK",
        "a/b",
        "a\\b",
        "..",
        ".x",
        "x.",
        "NUL",
        "com1.txt",
        "Fleet.csv",
        "c:",
        "",
        "y" * 201,
    ]
    rows = [f"{name},n,m" for name in ["ok", *names]] + ["short,n", "long,n,m,more"]
    (tmp_path / "manifest.csv").write_text("\n".join(["name,network,meters", *rows]))
    with pytest.raises(pie.InputError) as caught:
        pie.estimate_fleet(tmp_path / "manifest.csv", tmp_path / "out")
    assert len(caught.value.faults) == len(rows) - 1
    for number, fault in enumerate(caught.value.faults, 3):
        assert f"row {number}:" in fault
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is no manifest"),
        (bytes(range(256)), "is no manifest"),
        (b"name,network\na,b\n", "no columns 'meters'"),
        (b"name,network,meters,Name\n", "2 columns 'name'"),
        (b"name,network,meters\n\n", "lists no feeders"),
    ],
)
def test_unusable_manifests(tmp_path, data, message):
    (tmp_path / "manifest.csv").write_bytes(data)
    with pytest.raises(pie.InputError, match=message):
        read_manifest(tmp_path / "manifest.csv")


@pytest.fixture
def manifest(tmp_path):
    (tmp_path / "manifest.csv").write_text(PLAIN, encoding="utf-8")
    return tmp_path / "manifest.csv"


def test_arguments_are_checked_together_before_any_work(manifest, tmp_path):
    options = {
        "metod": 1,
        "truth": "x",
        "engine": "x",
        "meter_format": pie.MeterFormat(decimal="x"),
    }
    with pytest.raises(pie.InputError) as caught:
        pie.estimate_fleet(manifest, tmp_path / "out", workers=0, options=options)
    assert len(caught.value.faults) == 5
    assert not (tmp_path / "out").exists()
    with pytest.raises(pie.InputError, match="not both"):
        pie.estimate_fleet(manifest, tmp_path / "out", workers=1, scheduler="tcp://127.0.0.1:1")
    with pytest.raises(pie.InputError, match="neither an address"):
        pie.estimate_fleet(manifest, tmp_path / "out", scheduler=8786)


def test_without_dask(manifest, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pie.ImpedanceError, match=r"pip install .*\[fleet\]"):
        pie.estimate_fleet(manifest, tmp_path / "out", scheduler="tcp://127.0.0.1:1")


def test_results_keep_clear_of_the_users_files(manifest, tmp_path):
    for meters, out in (("out/a/m.csv", "out"), ("readings", "readings/out")):
        row = {"name": "a", "network": tmp_path / "a.dss", "meters": tmp_path / meters}
        with pytest.raises(pie.InputError, match="is an input"):
            pie.estimate_fleet(pd.DataFrame([row]), tmp_path / out)
    clashing = manifest.rename(tmp_path / "fleet.csv")
    with pytest.raises(pie.InputError, match="would be overwritten"):
        pie.estimate_fleet(clashing, tmp_path)
    assert clashing.read_text(encoding="utf-8") == PLAIN


def test_the_fingerprint_follows_every_input(tmp_path):
    files = {
        "master.dss": "New Circuit.c\nRedirect LINES.dss\n",
        "lines.dss": "New Loadshape.s mult=(file=shape.txt)\n",
        "shape.txt": "1\n",
        "meters/may/a.csv": "1\n",
        "names.csv": "1,a\n",
    }
    (tmp_path / "meters" / "may").mkdir(parents=True)
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    feeder = Feeder("a", tmp_path / "master.dss", tmp_path / "meters")
    options = {"meter_format": pie.MeterFormat(names=tmp_path / "names.csv")}
    settings = checked_settings(options)
    seen = [fingerprint(feeder, settings)]

    os.utime(tmp_path / "lines.dss", (0, 0))
    (tmp_path / "meters" / ".DS_Store").touch()
    assert fingerprint(feeder, checked_settings(options | {"method": "auto", "fix": []})) == seen[0]

    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
        seen.append(fingerprint(feeder, settings))
    (tmp_path / "meters/may/a.csv").rename(tmp_path / "meters/may/b.csv")
    seen.append(fingerprint(feeder, settings))
    seen.append(fingerprint(feeder, replace(settings, version="0")))
    for more in ({"method": "lle"}, {"structure": pie.Structure(rx_self=(1, 2))}):
        seen.append(fingerprint(feeder, checked_settings(options | more)))
    assert len(set(seen)) == len(seen)
