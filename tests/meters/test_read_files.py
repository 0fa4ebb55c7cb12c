"""File formats, folders, frames, encodings, number spellings and limits."""

import gzip
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from pp_impedance_est.errors import InputError
from pp_impedance_est.meters.format import MeterFormat
from pp_impedance_est.meters.reader import read_readings
from pp_impedance_est.meters.words import limits

QUANTITIES = ["p_kw", "q_kvar", "v_volt"]


def sample(seed=0, meters=("007", "Müller 2", "load3"), gaps=0.0):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-03-13 23:00", periods=8, freq="15min")
    index = pd.MultiIndex.from_product([times, meters], names=["time", "meter"])
    values = rng.uniform([-3, -1, 220], [9, 1, 250], (len(index), 3)).round(2)
    values[len(meters) :, :2][rng.random((len(index) - len(meters), 2)) < gaps] = np.nan
    return pd.DataFrame(values, index, QUANTITIES).reset_index()


def assert_holds(got, frame):
    assert sorted(got.meters) == sorted(set(frame.meter))
    for name, values in zip(QUANTITIES, (got.p_w / 1e3, got.q_var / 1e3, got.v_volt), strict=True):
        expected = frame.pivot(index="time", columns="meter", values=name)[list(got.meters)]
        assert list(got.times) == list(expected.index)
        assert_allclose(values, expected)


@pytest.fixture
def read(tmp_path):
    def read(content, encode="utf-8", **options):
        path = tmp_path / "meters.csv"
        path.write_bytes(content.encode(encode) if isinstance(content, str) else content)
        return read_readings(path, MeterFormat(**options))

    return read


def wide(frame):
    frame = frame.pivot(index="time", columns="meter")
    return frame.set_axis([f"{meter} {name}" for name, meter in frame], axis=1).reset_index()


def register_per_row(frame):
    return frame.melt(["time", "meter"], var_name="register")


@pytest.mark.parametrize("seed", range(60))
def test_round_trip(read, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    frame = sample(seed, gaps=0.1)
    laid_out = pick(pd.DataFrame.copy, wide, register_per_row)(frame)
    rows = pd.concat([laid_out, laid_out[: pick(0, 3)]]).sample(frac=1, random_state=seed)
    newline = pick("\n", "\r\n", "\r")
    text = rows[rng.permutation(rows.columns)].to_csv(
        index=False,
        sep=pick(",", ";", "\t", "|"),
        decimal=pick(".", ","),
        quoting=pick(0, 1),
        na_rep=pick("", "NaN", "n/a", "-"),
        lineterminator=newline,
        date_format=pick("%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p"),
    )
    title = pick("", "Load profiles\n\n", "Export;2024-03-15\nBy: grid, north\n")
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
    assert_holds(read(title.replace("\n", newline) + text, encoding), frame)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "csv.bz2", "csv.xz", "zip", "xlsx", "parquet"])
def test_formats(tmp_path, suffix):
    frame, path = sample(), tmp_path / f"meters.{suffix}"
    write = {"xlsx": frame.to_excel, "parquet": frame.to_parquet}.get(suffix, frame.to_csv)
    write(path, index=False)
    assert_holds(read_readings(str(path)), frame)


def test_content_decides_the_format(read):
    assert_holds(read(pa.compress(sample().to_csv().encode(), "zstd", asbytes=True)), sample())


@pytest.mark.parametrize(
    "shape",
    [
        lambda frame: frame,
        lambda frame: frame.set_index("time"),
        lambda frame: frame.set_index(["meter", "time"]),
        lambda frame: frame.pivot(index="time", columns="meter"),
        lambda frame: frame.pivot(index="time", columns="meter").swaplevel(axis=1),
        lambda frame: frame.astype(str),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"meter": "category", "time": "M8[s]"}),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.assign(phase=np.nan),
    ],
)
def test_dataframes_are_read_and_left_alone(shape):
    given = shape(sample())
    assert_holds(read_readings(given), sample())
    pd.testing.assert_frame_equal(given, shape(sample()))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_pivot_saved_by_pandas(tmp_path, suffix):
    pivot, path = sample().pivot(index="time", columns="meter"), tmp_path / f"meters.{suffix}"
    (pivot.to_csv if suffix == "csv" else pivot.to_excel)(path)
    assert_holds(read_readings(path), sample())


def test_folder_with_a_file_per_meter(tmp_path):
    for meter, rows in sample().groupby("meter"):
        rows.drop(columns="meter").to_csv(tmp_path / f"{meter}.csv", index=False)
    (tmp_path / "readme.txt").write_text("Exported on Friday.")
    (tmp_path / "~$lock.xlsx").write_bytes(b"\0")
    assert_holds(read_readings(tmp_path), sample())


@pytest.mark.parametrize("zipped", [False, True])
def test_folder_with_a_file_per_quantity(tmp_path, zipped):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        (tmp_path / "all").mkdir()
        for name in QUANTITIES:
            path = tmp_path / "all" / f"{name}.csv"
            sample().pivot(index="time", columns="meter", values=name).to_csv(path)
            archive.write(path, path.name)
    assert_holds(read_readings(tmp_path / ("all.zip" if zipped else "all")), sample())


def test_one_file_settles_the_dates_of_another(tmp_path):
    (tmp_path / "a.csv").write_text("time,meter,p_kw\n12/03/2024 23:45,m,1\n")
    (tmp_path / "b.csv").write_text("time,meter,p_kw\n13/03/2024 00:00,m,2\n")
    assert read_readings(tmp_path).times[0] == pd.Timestamp("2024-03-12 23:45")


def test_meter_named_above_the_header(read):
    assert read("Meter number:;00123\n\ntime;p_kw\n2024-03-14 12:00;1\n").meters == ("00123",)


def test_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Feeder 7"]}).to_excel(book, sheet_name="Info")
        for meter, rows in sample().groupby("meter"):
            rows.drop(columns="meter").to_excel(book, sheet_name=meter, index=False, startrow=2)
    assert_holds(read_readings(path), sample())
    assert read_readings(path, MeterFormat(sheet="load3")).meters == ("load3",)
    with pytest.raises(InputError, match="--sheet one of Info, 007"):
        read_readings(path, MeterFormat(sheet="other"))


def test_zeros_shown_by_a_number_format(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "meter", "p_kw"])
    book.active.append(["2024-03-14 12:00", 123, 1.5])
    book.active["B2"].number_format = "000000"
    book.save(tmp_path / "book.xlsx")
    assert read_readings(tmp_path / "book.xlsx").meters == ("000123",)


def test_pandapower_time_series():
    def data(columns):  # all that is used of a DFData, whose import takes seconds
        return SimpleNamespace(df=pd.DataFrame(columns))

    got = read_readings(
        {
            ("load", "p_mw"): data({3: [0.001, 0.002]}),
            ("load", "q_mvar"): data({3: [0.0005, 0.0]}),
            "sgen.p_mw": data({0: [0.004, 0.003]}),
            "asymmetric_load.p_b_mw": data({1: [0.001, 0.001]}),
            "res_bus.vm_pu": pd.DataFrame({5: [1.01, 0.99]}),
            "res_line.loading_percent": pd.DataFrame({0: [50.0, 60.0]}),
            "Parameters": pd.DataFrame({"time_step": [0, 1]}),
        }
    )
    assert got.meters == ("load.3", "sgen.0", "asymmetric_load.1", "bus.5")
    assert got.phases == ("", "", "b", "")
    assert_allclose(got.p_w[:, :3], [[1000, -4000, 1000], [2000, -3000, 1000]])
    assert_allclose(got.q_var[:, 0], [500, 0])
    assert_allclose(got.v_volt[:, 3], [1.01, 0.99])
    assert list(got.v_per_unit) == [False, False, False, True]
    with pytest.raises(InputError, match=r"load\.p_kw: is not a reading"):
        read_readings({"load.p_kw": data({3: [1.0]})})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,5E+3", 1500),
        ("−1,5", -1.5),
        ("(1.5)", -1.5),
        ("1.5-", -1.5),
    ],
)
def test_number_spellings(read, text, value):
    assert read(f"time;meter;P [W]\n2024-03-14 12:00;m;{text}\n").p_w[0, 0] == value


def test_decimal_or_thousands(read):
    text = "time;meter;P [W]\n2024-03-14 12:00;m;1.234\n2024-03-14 12:15;m;950\n"
    with pytest.raises(InputError, match=r"row 2.*'1\.234'.*--decimal"):
        read(text)
    assert read(text, decimal=",").p_w[0, 0] == 1234
    assert read(text, decimal=".").p_w[0, 0] == 1.234


def test_code_page_is_not_guessed_for_a_meter_name(read):
    text = "time,meter,p_kw\n2024-03-14 12:00,Счётчик один,1\n"
    with pytest.raises(InputError, match="--encoding"):
        read(text, "cp1251")
    assert read(text, "cp1251", encoding="cp1251").meters == ("Счётчик один",)


def test_blank_rows_repeated_headers_and_totals(read):
    header = "time,meter,p_kw\n"
    rows = f"2024-03-14 12:00,m,1\n\n,,\n{header}2024-03-14 12:15,m,2\nTotal,,3\nEnd of report\n"
    assert_allclose(read(f"sep=,\n{header}{rows}").p_w, [[1000], [2000]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,meter,p_kw\n", "no header with rows"),
        (bytes(range(256)) * 9, "no header with rows"),
        ("time,meter,p_kw\n2024-03-14 12:00,m,1,5\n", "row 2: more fields"),
        ("time,p_kw\n2024-03-14 12:00,1\n2024-03-14 12:00,2\n", "HEADER=meter"),
        (gzip.compress(b"time,meter,p_kw\n" * 99, mtime=0)[:-9], "damaged"),
        (b"PAR1 and no more", "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
    ids=range(8),
)
def test_unusable_files(read, content, message):
    with pytest.raises(InputError, match=rf"meters\.csv.*{message}"):
        read(content)


def test_unusable_sources(tmp_path):
    for source in (tmp_path / "absent.csv", tmp_path, "", None, {}, pd.DataFrame(), sample()[:0]):
        with pytest.raises(InputError):
            read_readings(source)


@pytest.mark.parametrize("seed", range(10))
def test_damaged_text_never_crashes(read, seed):
    rng = np.random.default_rng(seed)
    text = (wide, register_per_row, pd.DataFrame.copy)[seed % 3](sample()).to_csv(index=False)
    for _ in range(20):
        data = bytearray(text.encode())
        for at in rng.integers(len(data), size=3):
            data[at] = rng.choice(list(b'",;\n\r\0\xff-.:09e '))
        try:
            got = read(bytes(data))
        except InputError:
            continue
        assert got.times.is_monotonic_increasing and got.times.is_unique


@pytest.mark.parametrize(
    ("limit", "suffix"),
    [
        ("MAX_BYTES", "csv"),
        ("MAX_COLUMNS", "csv"),
        ("MAX_GRID_CELLS", "csv"),
        ("MAX_WORKBOOK_BYTES", "xlsx"),
        ("MAX_WORKBOOK_CELLS", "xlsx"),
        ("MAX_TABLE_CELLS", "parquet"),
    ],
)
def test_limits(tmp_path, monkeypatch, limit, suffix):
    path = tmp_path / f"meters.{suffix}"
    getattr(sample(), "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path, index=False)
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="the limit is 3"):
        read_readings(path)


def test_limit_counts_unpacked_bytes(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="bytes unpacked"):
        read(gzip.compress(b"0" * 100_000))


def test_an_empty_folder_is_named_once(tmp_path):
    with pytest.raises(InputError, match="holds no CSV") as raised:
        read_readings(tmp_path)
    assert "cannot be read" not in str(raised.value)
