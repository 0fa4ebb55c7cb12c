"""Every number is used or named, and those that could change the powers are doubted."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from meter_exports import STEPS, by_meter, hints, homes, read, wide
from numpy.testing import assert_allclose

from pp_impedance_est.errors import InputError
from pp_impedance_est.meters.bound.matching import match_meters


def halves(frame, taken, given, counters=False):
    pair = {taken: frame.p_kw.clip(lower=0) / 4, given: (-frame.p_kw).clip(lower=0) / 4}
    if counters:
        pair = {name: 500 + kwh.groupby(frame.meter).cumsum() for name, kwh in pair.items()}
    return frame.drop(columns="p_kw").assign(**pair)


def per_meter(values):
    return list(values) * STEPS


def with_title(tmp_path, title, frame):
    (path := tmp_path / "meters.csv").write_text(f"{title}\n{frame.to_csv(index=False)}", "utf-8")
    return path


@pytest.mark.parametrize("given", ["Oddana kWh", "ZX7", "l'autre (kWh)", "Отдача", "15.8.0 [kWh]"])
@pytest.mark.parametrize("counters", [False, True])
@pytest.mark.parametrize("by_register", [False, True])
def test_other_half_of_a_pair_is_doubted_until_named(given, counters, by_register):
    true = homes(solar_kw=3, seed=len(given))
    frame = halves(true, "Import kWh", given, counters)
    frame = frame.melt(["time", "meter"], var_name="register") if by_register else frame
    got = read(frame)
    assert len(got.doubts) == 1 and not got.warnings
    as_export, ignored = hints(got.doubts[0])[:2]
    mended = read(frame, as_export)
    assert_allclose(mended.p_w[1:], 1000 * by_meter(true)[1:], atol=1e-3)
    assert not mended.doubts + mended.warnings
    assert not read(frame, ignored).doubts + read(frame, ignored).warnings


@pytest.mark.parametrize("blank", [np.nan, "-"])
def test_pair_with_blanks_for_zeros(blank):
    frame = halves(homes(solar_kw=3), "Import kWh", "ZX7")
    frame["ZX7"] = frame.ZX7.astype(object).where(frame.ZX7 > 0, blank)
    assert "'ZX7'" in read(frame).doubts[0]


def test_second_tariff():
    true = homes()
    day = true.time.dt.hour.between(7, 21)
    tariffs = {"Import kWh": true.p_kw * day / 4, "Dal kWh": true.p_kw * ~day / 4}
    frame = true.drop(columns="p_kw").assign(**tariffs)
    got = read(frame, *hints(read(frame).doubts[0])[2:])
    assert_allclose(got.p_w, 1000 * by_meter(true))


@pytest.mark.parametrize("words", [(1, -1), ("+", "-"), ("Import", "Export")])
def test_column_of_signs_under_an_unknown_header(words):
    true = homes(solar_kw=3)
    signs = np.where(true.p_kw >= 0, *words)
    frame = true.assign(p_kw=true.p_kw.abs(), kierunek=signs)
    assert_allclose(read(frame, hints(read(frame).doubts[0])[0]).p_w, 1000 * by_meter(true))
    assert not read(true.assign(kierunek=signs)).doubts


def test_export_alone_is_refused():
    true = homes(solar_kw=3)
    frame = halves(true, "Pobrana kWh", "Export kWh")
    with pytest.raises(InputError, match="Pobrana") as error:
        read(frame)
    assert_allclose(read(frame, hints(error.value)[0]).p_w, 1000 * by_meter(true))


def test_register_that_is_no_repeat_is_doubted(tmp_path):
    frame = halves(homes(solar_kw=3), "Import kWh", "Oddana kWh")
    for name in frame.columns[2:]:
        frame.pivot(index="time", columns="meter", values=name).to_csv(tmp_path / f"{name}.csv")
    assert "holds power that this lacks" in read(tmp_path).doubts[0]


def test_reactive_half_is_doubted():
    frame = homes()
    q_kvar = np.random.default_rng(1).normal(0, 0.2, len(frame))
    frame = frame.assign(**{"Q+ kvar": q_kvar.clip(0), "poj. kvar": (-q_kvar).clip(0)})
    got = read(frame, hints(read(frame).doubts[0])[0])
    assert_allclose(got.q_var.ravel(), 1000 * q_kvar)


def harmless_columns(frame, rng):
    return {
        "Temperatur": rng.normal(12, 4, len(frame)).round(1),
        "rain": rng.normal(0, 1, len(frame)).clip(0),
        "PSČ": 9000,
        "obwod": 12,
        "okres": 15,
        "fazy": per_meter([1, 3, 1, 1]),
        "dom": per_meter([1, 2, 10, 12]),
        "konto": per_meter([50123, 50124, 77010, 81000]),
        "Fuse (A)": per_meter([25, 40, 40, 63]),
        "szer": per_meter([50.1, 50.2, 50.3, 50.4]),
        "rok": 2024,
        "Date exported": 20240615,
        "Loss factor": 1.04,
        "awaria": (frame.p_kw == 0).astype(int),
        "koszt": frame.p_kw.clip(lower=0) * 0.07,
        "Moc umowna kW": per_meter([9, 12, 12, 20]),
        "Zużycie kWh": frame.p_kw / 4,
        "Stan kWh": 100 + (frame.p_kw / 4).groupby(frame.meter).cumsum(),
        "Max demand kW": frame.p_kw.abs() * rng.uniform(1, 3, len(frame)),
        "Frequency (Hz)": rng.normal(50, 0.02, len(frame)),
        "Current (A)": frame.p_kw.abs() / 0.235,
        "id": np.arange(len(frame)),
    }


@pytest.mark.parametrize("seed", range(4))
def test_harmless_numbers_get_a_warning_each(seed):
    true = homes(solar_kw=3 * (seed % 2), seed=seed)
    true.loc[::37, "p_kw"] = 0
    extras = harmless_columns(true, np.random.default_rng(seed))
    got = read(true.assign(**extras))
    assert got.doubts == ()
    assert sorted(hints(got.warnings[k])[0] for k in range(len(got.warnings))) == sorted(
        f"{name}=ignore" for name in extras
    )
    assert_allclose(got.p_w, 1000 * by_meter(true))
    assert read(true.assign(**extras), *(f"{name}=ignore" for name in extras)).warnings == ()


@pytest.mark.parametrize(
    ("header", "cells", "factors"),
    [
        ("CT Multiplier", [20] * 4, [20] * 4),
        ("Multiplier", [1, 40, None, 0.5], [1, 40, 1, 0.5]),
        ("CT ratio", ["100/5", "200:5 A", "1", "x60"], [20, 40, 1, 60]),
    ],
)
def test_multipliers_are_applied(header, cells, factors):
    true = homes()
    frame = true.assign(p_kw=true.p_kw / per_meter(factors), **{header: per_meter(cells)})
    got = read(frame)
    assert_allclose([got.p_w, got.v_volt], [1000 * by_meter(true), by_meter(true, "v_volt")])
    assert not got.doubts
    assert_allclose(read(frame, *hints(got.warnings[0])).p_w, 1000 * by_meter(frame))


def test_each_ratio_applies_to_its_own_quantities():
    row = {"time": "2024-06-14 12:00", "meter": "m", "v_volt": 100, "CT ratio": 20, "VT ratio": 2}
    for more in ({"p_kw": 0.1}, {"Current (A)": 1, "pf": 1}, {"p_kw": 0.1, "Multiplier": 40}):
        got = read(pd.DataFrame([row | more]))
        assert_allclose([got.p_w[0, 0], got.v_volt[0, 0]], [4000, 200])


@pytest.mark.parametrize(("volts", "factor"), [(230, 20), (230, 1), (2300, 0.1)])
def test_multiplier_of_each_register(volts, factor):
    rows = {"register": ["p_kw", "v_volt"], "value": [0.1, volts], "multiplier": [20, factor]}
    got = read(pd.DataFrame(rows).assign(time="2024-06-14 12:00", meter="m"))
    assert_allclose([got.p_w[0, 0], got.v_volt[0, 0]], [2000, 230])


@pytest.mark.parametrize(
    ("header", "cell"), [("Multiplier", "yes"), ("CT ratio", 0), ("scaler", 3)]
)
def test_unusable_multiplier(header, cell):
    with pytest.raises(InputError, match=f"{header}=ignore"):
        read(homes().assign(**{header: cell}))


@pytest.mark.parametrize("factors", [[20] * 4, [1, 1, 40, 1], [30, 70, 14, 20], [0.001] * 4])
@pytest.mark.parametrize("layout", [pd.DataFrame.copy, wide])
def test_multiplier_in_any_language_is_doubted_until_named(factors, layout):
    true = homes()
    frame = layout(true.assign(p_kw=true.p_kw / per_meter(factors), mnożna=per_meter(factors)))
    (doubt,) = read(frame).doubts
    assert_allclose(read(frame, hints(doubt)[0]).p_w, 1000 * by_meter(true))
    assert not read(frame, hints(doubt)[1]).doubts


@pytest.mark.parametrize(
    "title",
    [
        "Profil, CT multiplier: 20",
        "Mnożna,20",
        "倍率 = 20",
        "TI 100/5 A",
        "Ort,K\nNord,20",
        "kW x20",
    ],
)
def test_factor_in_a_title_is_doubted_until_named(tmp_path, title):
    true = homes()
    path = with_title(tmp_path, title, true.assign(p_kw=true.p_kw / 20))
    (doubt,) = read(path).doubts
    assert_allclose(read(path, hints(doubt)[0]).p_w, 1000 * by_meter(true))
    silenced = read(path, hints(doubt)[1])
    assert not silenced.doubts + silenced.warnings


def test_unit_with_a_factor_in_a_title(tmp_path):
    true = homes()
    path = with_title(tmp_path, "Wartości w 10 W", true.assign(p_kw=true.p_kw * 100))
    assert_allclose(read(path, hints(read(path).doubts[0])[0]).p_w, 1000 * by_meter(true))


def test_row_of_factors_above_a_wide_table(tmp_path):
    true = homes()
    frame = wide(true.assign(p_kw=true.p_kw / per_meter([1, 40, 1, 20])))
    path = with_title(tmp_path, "Mnożna,1,40,1,20", frame)
    assert_allclose(read(path, hints(read(path).doubts[0])[0]).p_w, 1000 * by_meter(true))


@pytest.mark.parametrize(
    "title",
    [
        "Exported 14.06.2024 10:20",
        "Feeder 12; 230 V; 15 min",
        "Obwód 40",
        "Mill Lane 12/5b, 9000 Gent",
        "Multiplier: 1",
        "Hartford CT 06103; Factory Road 12",
        "Period 10/1 - 10/5; cable 3 x 95; PV 10 kW",
        "Voltage (min. interval 15)",
        "Max voltage: 253 V",
    ],
)
def test_harmless_titles_get_a_warning(tmp_path, title):
    got = read(path := with_title(tmp_path, title, homes()))
    assert got.warnings and not got.doubts
    assert read(path, *(hints(warning)[0] for warning in got.warnings)).warnings == ()


def test_factor_in_a_footer(tmp_path):
    (tmp_path / "m.csv").write_text(homes().to_csv(index=False) + "CT ratio 20\n")
    assert "CT ratio 20" in read(tmp_path / "m.csv").doubts[0]


def test_other_sheets_are_named(tmp_path):
    meters = pd.DataFrame({"licznik": homes().meter[:4], "dom": [3, 5, 7, 9], "K": [1, 1, 40, 1]})
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        homes().to_excel(book, sheet_name="Dane")
        meters.to_excel(book, sheet_name="Liczniki", index=False)
        meters.to_excel(book, sheet_name="Old", index=False)
        book.sheets["Old"].sheet_state = "hidden"
    got = read(path)
    assert [hints(doubt) for doubt in got.doubts] == [["K=ignore"]]
    assert sorted(hints(got.warnings[k])[0] for k in (0, 1)) == ["Liczniki=ignore", "Old=ignore"]
    silenced = read(path, "Liczniki=ignore", "Old=ignore")
    assert not silenced.doubts + silenced.warnings


@pytest.mark.parametrize(
    "header",
    ["Max voltage", "Umin", "Tensión máxima (V)", "Höchstspannung [V]", "U maks. [V]", "32.6.0"],
)
def test_extreme_voltages_are_never_means(header):
    true = homes()
    frame = true.assign(**{header: true.v_volt + 3})
    for layout in (pd.DataFrame.copy, wide):
        got = read(layout(frame))
        assert_allclose(got.v_volt, by_meter(true, "v_volt"))
        assert "not means" in got.warnings[0]
        with pytest.raises(InputError, match="cannot stand in for means"):
            read(layout(frame.drop(columns="v_volt")))


@pytest.mark.parametrize("words", ["min avg max", "Minimum Střed Maximum", "Vmin Vavg Vmax"])
@pytest.mark.parametrize("header", ["statistika", "type"])
def test_column_of_statistics(words, header):
    true = homes()
    low, mean, high = (
        true.assign(v_volt=true.v_volt + shift, **{header: word})
        for shift, word in zip((-3, 0, 3), words.split(), strict=True)
    )
    assert_allclose(read(pd.concat([low, mean, high])).v_volt, by_meter(true, "v_volt"))
    with pytest.raises(InputError, match="cannot stand in for means"):
        read(high)


def test_extremes_named_by_a_file_or_title(tmp_path):
    true = homes()
    path = with_title(tmp_path, "Maximum voltage per interval", true)
    with pytest.raises(InputError, match="cannot stand in for means") as error:
        read(path)
    assert_allclose(read(path, *hints(error.value)).v_volt, by_meter(true, "v_volt"))
    with_title(tmp_path, "Customer: Max", true)
    high = true.assign(v_volt=true.v_volt + 3)
    high.drop(columns="p_kw").to_csv(tmp_path / "max.csv", index=False)
    high.pivot(index="time", columns="meter", values="v_volt").to_csv(tmp_path / "Spannung max.csv")
    got = read(tmp_path)
    assert_allclose(got.v_volt, by_meter(true, "v_volt"))
    assert len(got.warnings) == 2


def test_customer_called_max_is_no_statistic():
    got = read(homes().assign(owner=per_meter(["Max", "Ann", "Bo", "Max Planck"]), battery="low"))
    assert len(got.meters) == 4


def model(*names):
    return SimpleNamespace(customers=[], supplies=[], aliases={name: [name] for name in names})


def test_unknown_word_in_wide_headers_is_named_once():
    true = homes()
    frame = wide(true.rename(columns={"v_volt": "Napięcie sieci (V)"}))
    with pytest.raises(InputError, match="the word 'Napięcie sieci'") as error:
        match_meters(model(*true.meter), read(frame), skip_unknown=False)
    assert not any("house" in fault for fault in error.value.faults)
    assert_allclose(read(frame, hints(error.value)[0]).v_volt, by_meter(true, "v_volt"))


def test_export_in_wide_headers_is_not_skipped_as_a_meter():
    true = homes(solar_kw=3)
    frame = wide(halves(true, "Import kWh", "Oddana kWh"))
    with pytest.raises(InputError, match="the word 'Oddana'") as error:
        match_meters(model(*true.meter), read(frame), skip_unknown=True)
    assert "Oddana=export" in hints(error.value)
    assert_allclose(read(frame, "Oddana=export").p_w, 1000 * by_meter(true))


def test_word_that_is_part_of_a_meter_name():
    readings = read(wide(homes(count=2).replace("house1", "house0 roof")))
    assert len(match_meters(model("house0", "house0 roof"), readings, skip_unknown=False)[0]) == 2


@pytest.mark.parametrize("header", ["Puissance d'appel (kW)", 'P "$HOME" `x` a=b (kW)'])
def test_hint_survives_a_shell(header):
    frame = homes().rename(columns={"p_kw": header})
    with pytest.raises(InputError) as error:
        read(frame)
    assert_allclose(read(frame, hints(error.value)[0]).p_w, 1000 * by_meter(homes()))


def test_hint_keeps_meter_and_phase():
    frame = pd.DataFrame({"time": ["2024-06-14 12:00"], "m7 export L2": [2]})
    with pytest.raises(InputError) as error:
        read(frame)
    got = read(frame, hints(error.value)[0])
    assert (got.meters, got.phases, got.p_w[0, 0]) == (("m7",), ("b",), -2000)
