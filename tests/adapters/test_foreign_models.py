"""Models of other tools are named, whether their content or only their suffix shows it."""

import zipfile

import pandapower as pp
import pytest
from feeders import feeder
from pandapower_nets import street

from pp_impedance_est import InputError
from pp_impedance_est.adapters.models import load_model

CIM = '<?xml version="1.0"?>\n<rdf:RDF xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#"/>'
FILES = [
    ("feeder_EQ.xml", CIM, "CIM .*from_cim"),
    ("feeder.dss", CIM, "CIM"),
    ("project.pfd", "\0\1\2", "PowerFactory"),
    ("export.txt", "* DGS export\n$$General;ID(a:40);Descr(a:40)\n1;Version;5.0", "PowerFactory"),
    ("case.txt", "0, 100.00, 33, 0, 1, 50.00 / PSS(R)E-33.5\n", "PSS/E"),
    ("case.raw", "0, 100.0\n", "PSS/E .*psse2mpc"),
    ("case9.txt", "function mpc = case9\nmpc.baseMVA = 100;", "MATPOWER .*from_mpc"),
    ("case9.py", 'def case9():\n    ppc["baseMVA"] = 100.0', "PYPOWER"),
    ("network.txt", "[GENERAL]\nCYME_VERSION=8.02\n[NODE]\nFORMAT_NODE=NodeID", "CYME"),
    ("grid.sin", "\0", "Sincal"),
    ("database.db", "SQLite format 3\0", "SQLite .*Sincal"),
    ("database", "\0\1\0\0Standard Jet DB\0", "Access"),
    ("feeder.txt", "module powerflow;\nobject node {\n name n1;\n}", "GridLAB-D"),
    ("grid.uct", "##C 2007.05.01\n", "UCTE"),
    ("input.json", '{"version": "1.0", "is_batch": false, "data": {}}', "power-grid-model"),
    ("cables.json", '{"type": "FeatureCollection", "features": []}', "GIS"),
    ("other.xml", "<grid/>", "XML"),
]


@pytest.mark.parametrize(("name", "text", "words"), FILES, ids=[row[0] for row in FILES])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_foreign_file_is_named(tmp_path, name, text, words, encoding):
    (tmp_path / name).write_text(text, encoding)
    with pytest.raises(InputError, match=f"{name}: is an? .*{words}"):
        load_model(tmp_path / name)


def test_cim_is_named_in_a_folder_and_in_an_archive(tmp_path):
    (tmp_path / "EQ.xml").write_text(CIM)
    with zipfile.ZipFile(tmp_path / "grid.zip", "w") as archive:
        archive.writestr("about.xml", "<notes/>")
        archive.writestr("EQ.xml", CIM)
    for path in tmp_path, tmp_path / "grid.zip":
        with pytest.raises(InputError, match="is a CIM"):
            load_model(path)
    feeder().write(tmp_path / "master.dss")
    with pytest.raises(InputError, match=r"is a folder .* master script"):
        load_model(tmp_path)


def test_a_converted_model_may_speak_of_its_origin(tmp_path):
    text = f"! From PSS/E\n/*\nmpc.bus = []\nobject node {{\n*/\n{feeder(poles=1).text}"
    (tmp_path / "converted.raw").write_text(text)
    assert len(load_model(tmp_path / "converted.raw").network.customers) == 3
    net = street()
    net.name, net["u_rated"] = "From PSS/E", 400
    pp.to_json(net, str(tmp_path / "net.json"))
    assert len(load_model(tmp_path / "net.json").network.customers) == 4
