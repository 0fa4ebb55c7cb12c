import numpy as np
import pandas as pd
import pytest
from cable_cases import MAINS, TYPES, model_of, script
from feeders import feeder, pandapower_net

from pp_impedance_est import InputError
from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.cables.catalogue import read_catalogue

HEADER = "name,r_ohm_per_km,x_ohm_per_km,r0_ohm_per_km,x0_ohm_per_km\n"
SQUARE = """New WireData.core rac=0.32 runits=km gmrac=4.3 gmrunits=mm radius=5.5 radunits=mm
~ normamps=210
New LineGeometry.square nconds=4 nphases=3 reduce=no
~ cond=1 wire=core x=0 h=8 units=m
~ cond=2 wire=core x=0.02 h=8 units=m
~ cond=3 wire=core x=0.02 h=8.02 units=m
~ cond=4 wire=core x=0 h=8.02 units=m
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    text = "Set DefaultBaseFrequency=50\n" + script(MAINS)
    return model_of(text, tmp_path_factory.mktemp("model") / "model.dss")


@pytest.fixture
def read(model, tmp_path):
    def run(text, name="types.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return {cable.name: cable for cable in read_catalogue(tmp_path / name, model).types}

    return run


@pytest.mark.parametrize("rating", ["1,050", "1.050"])
def test_a_thousands_separator_is_not_taken_for_a_decimal_one(read, rating):
    with pytest.raises(InputError, match=r"row 2: rating_amp .* thousands separator"):
        read(f"name;r_ohm_per_km;x_ohm_per_km;rating_amp\nbusbar;0,02;0,08;{rating}\n")


def test_a_table_as_a_spreadsheet_saves_it(read):
    text = "Name;R_ohm_per_km;X_ohm_per_km;Note;rating_amp\n\nKabel ä 4x150;0,206;0,08;x;270\n"
    cable = read(text, encoding="cp1252")["Kabel ä 4x150"]
    assert (cable.z1_ohm_per_km, cable.z0_ohm_per_km, cable.rating_amp) == (
        0.206 + 0.08j,
        0.824 + 0.32j,
        270,
    )


def test_a_workbook(model, tmp_path):
    table = pd.DataFrame([("a", 0.2, 0.08, 0.7, 0.1)], columns=HEADER.strip().split(","))
    table.to_excel(tmp_path / "types.xlsx", index=False)
    assert read_catalogue(tmp_path / "types.xlsx", model).types[0].z0_ohm_per_km == 0.7 + 0.1j


def test_every_bad_row_is_named(read):
    rows = "a,0.2,0.08,1,0.3\nb,thin,0.08,1,0.3\n\nc,-1,0.08,,\n"
    rows += "a,1,1,1,1\n,1,1\nd,206,1\ne,0,2,0,1,0,3\n"
    with pytest.raises(InputError) as caught:
        read(HEADER + rows)
    words = [
        "3: r_ohm_per_km is 'thin'",
        "5: r_",
        "6: a is listed twice",
        "7: name",
        "8: r_",
        "9: has more",
    ]
    for fault, expected in zip(caught.value.faults, words, strict=True):
        assert f"types.csv, row {expected}" in fault


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "has no column name"),
        ("name,r\na,1\n", "row 1: has no column r_ohm_per_km"),
        (HEADER, "has no rows"),
        ("New LineCode.a r1=1 x1=1\n", "LineCode.a has no unit"),
        ("New LineCode.a units=km\n", "LineCode.a has no resistance"),
        ("New LineCode.a units=km\nNew LineGeometry.b wire=absent\n", "types.csv, line 2"),
        (SQUARE.replace("nconds=4", "nconds=5"), "square lacks the wire"),
        (SQUARE.replace("cond=4 wire=core", "cond=4"), "square lacks the wire"),
        (SQUARE.replace("x=0.02", "x=0.002"), "square has two conductors in the same place"),
        (SQUARE.replace(" x=0 h=8.02 units=m", ""), "square lacks the height"),
        (SQUARE.replace("h=8", "h=-1"), "square has a wire below"),
        ("New LineCode.a r1=0 x1=0 r0=0 x0=0 units=km", "LineCode.a has no resistance"),
        ("New WireData.a rac=1\n", "defines no LineCode"),
    ],
)
def test_bad_catalogues(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_a_missing_file(model, tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv"):
        read_catalogue(tmp_path / "absent.csv", model)


def test_a_geometry_follows_carsons_equations_phase_to_neutral(read):
    cable = read(SQUARE, "types.dss")["square"]
    # With the return in the neutral the earth drops out: X1 = omega mu0 / 2 pi ln(GMD / GMR).
    x1 = 0.06283 * np.log(0.02 * 2 ** (1 / 6) / 0.0043)
    assert cable.z1_ohm_per_km == pytest.approx(0.32 + 1j * x1, rel=0.02)
    assert cable.z0_ohm_per_km == pytest.approx(4 * (0.32 + 1j * x1), rel=0.02)
    assert (cable.rating_amp, cable.phases) == (210, 3)


def test_linecodes_of_any_unit_and_number_of_wires(read):
    types = read(
        """New LineCode.miles r1=1.609344 x1=0.1609344 units=mi
        New LineCode.pair nphases=2 units=km rmatrix=[1.2|0.05 1.2] xmatrix=[0.8|0.7 0.8]
        New LineCode.four nphases=4 units=km rmatrix=[.3|0 .3|0 0 .3|0 0 0 .6]
        ~ xmatrix=[.8|.7 .8|.7 .7 .8|.7 .7 .7 .8]""",
        "types.dss",
    )
    assert types["miles"].values == pytest.approx([1, 4, 0.1, 0.4], rel=1e-3)
    assert types["four"].values == pytest.approx([0.3, 2.1, 0.1, 0.4])
    assert (types["pair"].phases, types["pair"].z1_ohm_per_km) == (1, pytest.approx(2.3 + 0.2j))
    assert np.isnan(types["four"].rating_amp)


def test_the_models_own_types(model):
    catalogue = read_catalogue("model", model)
    for cable, (name, (r1, x1, r0, x0, amp)) in zip(catalogue.types, TYPES.items(), strict=True):
        assert (cable.name, cable.rating_amp) == (name, amp)
        assert cable.values == pytest.approx([r1, r0, x1, x0])
    assert catalogue.recorded["line.main7a"] == ("al50", 140, 1)


def test_standard_types_of_other_voltage_levels_are_left_out():
    catalogue = read_catalogue("model", load_model(pandapower_net(feeder(poles=1))))
    names = [cable.name for cable in catalogue.at(230).types]
    assert "NAYY 4x150 SE" in names and not any("20 kV" in name for name in names)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "title",
    ["Our cables\n", "New cables. Values at 20 °C, 50 Hz; aluminium\n\nname of the author:,Kim\n"],
)
def test_titles_above_the_header_are_passed_over(read, title, delimiter):
    table = f"{HEADER}a,0.2,0.08,0.7,0.1\n".replace(",", delimiter)
    assert read(title + table)["a"].z0_ohm_per_km == 0.7 + 0.1j
    with pytest.raises(InputError, match=f"row {title.count(chr(10)) + 1}: has no column x_ohm"):
        read(title + table.replace("x_ohm", "reactance"))


def test_a_workbook_may_have_a_cover_and_a_title(model, tmp_path):
    table = pd.DataFrame([("a", 0.2, 0.08, 0.7, 0.1)], columns=HEADER.strip().split(","))
    with pd.ExcelWriter(tmp_path / "types.xlsx") as book:
        for sheet in ("Cover", "Types"):
            pd.DataFrame(columns=["Our cables"]).to_excel(book, sheet_name=sheet, index=False)
        table.to_excel(book, sheet_name="Types", index=False, startrow=2, startcol=1)
    assert read_catalogue(tmp_path / "types.xlsx", model).types[0].z0_ohm_per_km == 0.7 + 0.1j
