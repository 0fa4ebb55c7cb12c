"""Layouts, headers, units and registers of meter exports."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pp_impedance_est.errors import InputError
from pp_impedance_est.meters.format import MeterFormat
from pp_impedance_est.meters.reader import read_readings

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    """Read a header and rows; each row gets the next quarter-hour unless it starts with '='."""

    def read(header, *rows, name="meters.csv", **options):
        lines, time = [f"time,{header}"], pd.Timestamp("2024-03-14 11:45")
        for row in rows:
            time += pd.Timedelta(minutes=0 if row.startswith("=") else 15)
            lines.append(f"{time},{row.removeprefix('=')}")
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read_readings(tmp_path / name, MeterFormat(**options))

    return read


def channels(readings):
    return list(zip(readings.meters, readings.phases, strict=True))


def test_plain_layout(read):
    got = read(
        "meter,phase,p_kw,q_kvar,v_volt",
        "load1,,1.5,0.25,230.1",
        "=Transformer.t1,b,-20,3,",
        "load1,,2,,229",
    )
    assert channels(got) == [("load1", ""), ("Transformer.t1", "b")]
    assert list(got.times) == list(pd.date_range("2024-03-14 12:00", periods=2, freq="15min"))
    assert_allclose(got.p_w, [[1500, -20_000], [2000, NAN]])
    assert_allclose(got.q_var, [[250, 3000], [NAN, NAN]])
    assert_allclose(got.v_volt, [[230.1, NAN], [229, NAN]])
    assert not got.v_per_unit.any()
    assert got.notes == ()


@pytest.mark.parametrize("labels", ["a b c", "A B C", "1 2 3", "L1 L2 L3", "R S T", "R Y B"])
def test_phase_labels(read, labels):
    a, b, c = labels.split()
    got = read("meter,phase,v_volt", f"m,{c},233", f"=m,{a},231", f"=m,{b},232")
    assert got.phases == ("a", "b", "c")
    assert_allclose(got.v_volt, [[231, 232, 233]])


@pytest.mark.parametrize(
    "headers",
    [
        "voltage_l1,voltage_l2,voltage_l3",
        "Voltage L1 (V),Voltage L2 (V),Voltage L3 (V)",
        "Phase A Voltage,Phase B Voltage,Phase C Voltage",
        "Va,Vb,Vc",
        "V_a,V_b,V_c",
        "Van,Vbn,Vcn",
        "U1,U2,U3",
        "UL1 [V],UL2 [V],UL3 [V]",
        "VoltageL1,VoltageL2,VoltageL3",
        "Spannung L1-N,Spannung L2-N,Spannung L3-N",
        "v_volt_1,v_volt_2,v_volt_3",
        "1-0:32.7.0,1-0:52.7.0,1-0:72.7.0",
        "1.0.32.7.0.255,1.0.52.7.0.255,1.0.72.7.0.255",
    ],
)
def test_wide_per_phase(read, headers):
    got = read(f"meter,{headers}", "m,231,232,233")
    assert channels(got) == [("m", "a"), ("m", "b"), ("m", "c")]
    assert_allclose(got.v_volt, [[231, 232, 233]])


@pytest.mark.parametrize(
    ("header", "field", "value"),
    [
        ("Active power [W]", "p_w", 2),
        ("ActivePower_kW", "p_w", 2000),
        ("P (MW)", "p_w", 2e6),
        ("P (mW)", "p_w", 2e-3),
        ("kW", "p_w", 2000),
        ("P/kW", "p_w", 2000),
        ("Wirkleistung in kW", "p_w", 2000),
        ("Puissance active (W)", "p_w", 2),
        ("Generation (kW)", "p_w", -2000),
        ("1-0:1.7.0 [kW]", "p_w", 2000),
        ("1-0:2.7.0*255 (kW)", "p_w", -2000),
        ("Reactive power [var]", "q_var", 2),
        ("Q (kVAr)", "q_var", 2000),
        ("kVAR", "q_var", 2000),
        ("kVAr", "q_var", 2000),
        ("Voltage (V)", "v_volt", 2),
        ("Avg. voltage [kV]", "v_volt", 2000),
        ("Voltage (mV)", "v_volt", 2e-3),
    ],
)
def test_headers_and_units(read, header, field, value):
    got = read(f"Meter ID,{header}", "m,2")
    assert channels(got) == [("m", "")]
    assert_allclose(getattr(got, field), [[value]])


@pytest.mark.parametrize("pattern", ["{}_{}", "{} {}", "{1} {0}"])
@pytest.mark.parametrize(
    "meters",
    [
        "load1,load2",
        "Load.x,Line.l1",
        "house 1,house 2,house 12",
        "00123,00124",
        "1,2,3,4,12,23,31",
        "L1,L2,L3,L4,L12",
        "T1,T2,T7",
    ],
)
def test_wide_per_meter(read, pattern, meters):
    names = meters.split(",")
    headers = [pattern.format(name, what) for name in names for what in ("p_kw", "v_volt")]
    got = read(",".join(headers), ",".join(f"{k},{230 + k}" for k in range(len(names))))
    assert channels(got) == [(name, "") for name in names]
    assert_allclose(got.p_w[0], 1000 * np.arange(len(names)))
    assert_allclose(got.v_volt[0], 230 + np.arange(len(names)))


@pytest.mark.parametrize("meters", ["load1,load2", "1,2,3", "007,008", "L1,L2,L3,L4", "P1,P2,P9"])
def test_file_named_after_its_quantity(read, meters):
    names = meters.split(",")
    got = read(meters, ",".join(str(k) for k in range(len(names))), name="p_kw.csv")
    assert channels(got) == [(name, "") for name in names]
    assert_allclose(got.p_w[0], 1000 * np.arange(len(names)))


def test_two_header_rows(tmp_path):
    path = tmp_path / "meters.csv"
    path.write_text(",m1,,m2,\ntime,P [kW],U [V],P [kW],U [V]\n2024-03-14 12:00,1,231,2,232\n")
    got = read_readings(path)
    assert got.meters == ("m1", "m2")
    assert_allclose([got.p_w[0], got.v_volt[0]], [[1000, 2000], [231, 232]])


def test_row_of_units(tmp_path):
    path = tmp_path / "meters.csv"
    path.write_text("time,meter,P,Q,U\n,,W,kvar,V\n2024-03-14 12:00,m,1,2,231\n")
    got = read_readings(path)
    assert_allclose([got.p_w, got.q_var, got.v_volt], [[[1]], [[2000]], [[231]]])


def test_register_per_row(read):
    got = read(
        "meter,obis,value,unit",
        "m,1-0:21.7.0,2,kW",
        "=m,1-0:22.7.0,500,W",
        "=m,1-0:23.7.0,0.3,kvar",
        "=m,1-0:32.7.0,231,V",
        "=m,1-0:14.7.0,50,Hz",
    )
    assert channels(got) == [("m", "a")]
    assert_allclose([got.p_w, got.q_var, got.v_volt], [[[1500]], [[300]], [[231]]])
    assert "14.7.0" in " ".join(got.warnings)


def test_one_register_in_two_units(read):
    got = read("meter,quantity,value,unit", "m1,Active power,2,kW", "=m2,Active power,500,W")
    assert_allclose(got.p_w, [[2000, 500]])


def test_units_in_cells(read):
    got = read("meter,power,voltage", "m,1.5 kW,230 V")
    assert_allclose([got.p_w, got.v_volt], [[[1500]], [[230]]])


def test_import_and_export(read):
    got = read("meter,Import kW,Export kW,Q+ [kvar],Q- [kvar]", "m,2,0,0,1", "m,0.5,3,0.2,0")
    assert_allclose(got.p_w[:, 0], [2000, -2500])
    assert_allclose(got.q_var[:, 0], [-1000, 200])


def test_energy_per_interval(read):
    got = read("meter,Import kWh,Export kWh", "m,0.5,0", "m,0.1,0.2", "m,0.25,0", "m,0.2,0")
    assert_allclose(got.p_w[:, 0], [2000, -400, 1000, 800])


def test_counter_without_a_hint_in_its_header(read):
    used_kwh = np.resize([0.5, 0.1, 0.25], 12)
    got = read("meter,Import kWh", *(f"m,{x:.2f}" for x in 1234 + np.cumsum(used_kwh)))
    assert_allclose(got.p_w[:, 0], 4000 * used_kwh[1:])
    assert got.times[0] == pd.Timestamp("2024-03-14 12:15")


@pytest.mark.parametrize(("stamp", "first"), [("start", "12:00"), ("end", "12:15")])
def test_counters_of_tariffs(read, stamp, first):
    rows = "m,100,50,7", "m,100.5,50,7", "m,100.5,50.25,7", "m,100.5,50.25,8"
    got = read("meter,1.8.1 [kWh],1.8.2 [kWh],2.8.0 [kWh]", *rows, stamp=stamp)
    assert_allclose(got.p_w[:, 0], [2000, 1000, -4000])
    assert got.times[0] == pd.Timestamp(f"2024-03-14 {first}")


@pytest.mark.parametrize(
    ("counts", "p_kw"),
    [
        ("99998.5 99999.5 0.5 1.5 2.5", [4, 4, 4, 4]),
        ("500 501 0 1 2", [4, NAN, 4, 4]),
        ("500 501 0 503 504", [4, NAN, NAN, 4]),
        ("500 501 - 503 504", [4, NAN, NAN, 4]),
    ],
    ids=["rollover", "reset", "dropout", "gap"],
)
def test_counter_faults_never_become_power(read, counts, p_kw):
    counts = counts.split()
    counts += [float(counts[-1]) + k for k in range(1, 9)]
    got = read("meter,1.8.0 [kWh],v_volt", *(f"m,{count},230" for count in counts))
    assert_allclose(got.p_w[1:, 0], 1000 * np.array(p_kw + [4] * 8))


def test_unclear_energy_names_the_option(read):
    rows = "m,1", "m,2", "m,4"
    with pytest.raises(InputError, match="--column 'Import kWh=import_kwh_counter'"):
        read("meter,Import kWh", *rows)
    for form, p_w in (("counter", [4000, 8000]), ("interval", [4000, 8000, 16_000])):
        got = read("meter,Import kWh", *rows, columns={"Import kWh": f"import_kwh_{form}"})
        assert_allclose(got.p_w[:, 0], p_w)


@pytest.mark.parametrize(
    ("headers", "cells", "p_w", "q_var"),
    [
        ("Current (A),Power factor", "10,0.8", 1600, 1200),
        ("current_a,cos phi", "10,0.8", 1600, 1200),
        ("Current (A),Power factor (%)", "10,80", 1600, 1200),
        ("Current (A),Phase angle (deg)", "10,-30", 1000 * 3**0.5, -1000),
        ("Current (A),angle_rad", f"10,{np.pi}", -2000, 0),
        ("Current (A),Current angle,Voltage angle", "10,-150,-120", 1000 * 3**0.5, 1000),
        ("p_kw,pf", "1.6,0.8", 1600, 1200),
        ("S [kVA],pf", "2,0.8", 1600, 1200),
    ],
)
def test_current_with_angle_or_power_factor(read, headers, cells, p_w, q_var):
    got = read(f"meter,v_volt,{headers}", f"m,200,{cells}")
    assert channels(got) == [("m", "")]
    assert_allclose([got.p_w[0, 0], got.q_var[0, 0]], [p_w, q_var], atol=1e-6)


def test_negative_power_factor_is_ambiguous(read):
    with pytest.raises(InputError, match="--column 'pf=pf_export'"):
        read("meter,v_volt,Current (A),pf", "m,200,10,-0.8")
    got = read("meter,v_volt,Current (A),pf", "m,200,10,-0.8", columns={"pf": "pf_leading"})
    assert_allclose([got.p_w[0, 0], got.q_var[0, 0]], [1600, -1200])


@pytest.mark.parametrize("headers", ["U12,U23,U31", "Vab,Vbc,Vca", "U L1-L2,U L2-L3,U L3-L1"])
def test_line_to_line_volts_with_a_total(read, headers):
    got = read(f"meter,Total power (kW),{headers}", "m,9,401,402,403")
    assert got.phases == ("", "ab", "bc", "ca")
    assert_allclose(got.p_w, [[9000, NAN, NAN, NAN]])
    assert_allclose(got.v_volt, [[NAN, 401, 402, 403]])


def test_total_beside_its_phases_counts_once(read):
    got = read("meter,p_total_kw,p_l1_kw,p_l2_kw,p_l3_kw", "m,6,1,2,3")
    assert got.phases == ("a", "b", "c")
    assert_allclose(got.p_w, [[1000, 2000, 3000]])


def test_per_unit_voltage(read):
    got = read("meter,voltage", "m1,1.02", "=m2,231")
    assert list(got.v_per_unit) == [True, False]
    assert read("meter,voltage", "m1,1.02", voltage_unit="kV").v_volt[0, 0] == 1020


def test_power_without_unit_names_the_option(read):
    with pytest.raises(InputError, match=r"meters\.csv, 'power'.*--power-unit"):
        read("meter,power", "m,2")
    assert read("meter,power", "m,2", power_unit="kW").p_w[0, 0] == 2000


def test_extremes_are_not_taken_for_means(read):
    got = read("meter,Min voltage (V),Voltage (V),Max voltage (V),Status", "m,220,230,240,ok")
    assert_allclose(got.v_volt, [[230]])


def test_column_mapping(read):
    with pytest.raises(InputError, match="--column"):
        read("Anlage,X7,X8", "m,2,230")
    got = read("Anlage,X7,X8", "m,2,230", columns={"anlage": "meter", "X7": "p_kw", "X8": "v_volt"})
    assert (got.meters, got.p_w[0, 0], got.v_volt[0, 0]) == (("m",), 2000, 230)
    with pytest.raises(InputError, match=r"'X9'.*no such header"):
        read("meter,p_kw", "m,2", columns={"X9": "v_volt"})


def test_long_meter_numbers_keep_every_digit(read):
    got = read("meter,p_kw", "000541448800000012345,1", '="=""007""",2')
    assert got.meters == ("000541448800000012345", "007")
    with pytest.raises(InputError, match="lost digits"):
        read("meter,p_kw", "5.41449E+17,1")


def test_spellings_of_one_meter_are_one_meter(read):
    got = read("meter,p_kw", "House 1,1", "HOUSE 1,2", "House\u00a01,3", " House 1 ,4")
    assert got.meters == ("House 1",)
    assert_allclose(got.p_w[:, 0], [1000, 2000, 3000, 4000])


@pytest.mark.parametrize("as_file", [False, True])
def test_meter_numbers_to_model_names(read, tmp_path, as_file):
    names = {"007": "load1", 8: "load2"}
    if as_file:
        names = tmp_path / "names.csv"
        names.write_text("meter;name\n007;load1\n8;load2\n")
    got = read("meter,p_kw", "007,1", "=008,2", "=load3,3", names=names)
    assert got.meters == ("load1", "load2", "load3")


def test_exchanged_meter_continues_under_one_name(read):
    got = read("meter,p_kw", "old,1", "new,2", names={"old": "load1", "new": "load1"})
    assert_allclose(got.p_w, [[1000], [2000]])


def test_all_faults_are_reported_at_once(read):
    with pytest.raises(InputError) as error:
        read("meter,phase,p_kw,v_volt", "m,a,1,230", "m,x,2,230", "m,a,some,230")
    assert len(error.value.faults) == 2
    assert "meters.csv, row 3, column 'phase'" in str(error.value)
    assert "meters.csv, row 4, column 'p_kw'" in str(error.value)


@pytest.mark.parametrize(
    "option", ["timezone", "decimal", "encoding", "power_unit", "voltage_unit", "stamp"]
)
def test_wrong_option_is_named(read, option):
    with pytest.raises(InputError, match="--" + option.replace("_", "-")):
        read("meter,p_kw", "m,1", **{option: "nonsense"})


@pytest.mark.parametrize(
    "headers",
    ["Import (kW),Export to grid (kW)", "Power in (kW),Power out (kW)", "A+ [kW],A- [kW]"],
)
def test_spellings_of_export(read, headers):
    assert_allclose(read(f"meter,{headers}", "m,1,3").p_w, [[-2000]])


def test_export_with_an_unknown_word_is_not_dropped(read):
    with pytest.raises(InputError, match="'Solar' is not understood"):
        read("meter,Import (kW),Solar export (kW)", "m,1,3")


def test_direction_column(read):
    got = read("meter,direction,p_kw", "m,Import,1", "=m,Export,3", "m,in,2", "=m,out,0")
    assert_allclose(got.p_w, [[-2000], [2000]])
    with pytest.raises(InputError, match=r"row 2.*not a direction"):
        read("meter,direction,p_kw", "m,north,1")


@pytest.mark.parametrize("quadrants", ["Q1 Q2 Q3 Q4", "QI QII QIII QIV"])
def test_reactive_quadrants_are_no_phases(read, quadrants):
    headers = ",".join(f"{name} (kvar)" for name in quadrants.split())
    got = read(f"meter,{headers}", "m,1,2,4,8")
    assert got.phases == ("",)
    assert_allclose(got.q_var, [[-9000]])


def test_lagging_and_leading(read):
    assert_allclose(read("meter,Q lag (kvar),Q lead (kvar)", "m,1,3").q_var, [[-2000]])


def test_unsigned_currents_do_not_replace_a_measured_export(read):
    header = "meter,p_kw,pf,U1,U2,U3,I1,I2,I3"
    got = read(header, "m,1.2,1,200,200,200,1,2,3")
    assert_allclose(got.p_w, [[200, 400, 600]])
    got = read(header, "m,-1.2,1,200,200,200,1,2,3")
    assert_allclose(got.p_w, [[-1200, NAN, NAN, NAN]])


def test_rows_of_the_neutral(read):
    assert read("meter,phase,v_volt", "m,L1,230", "=m,N,2").phases == ("a",)


def test_phases_glued_to_units_and_meters(read):
    assert read("meter,kW1,kW2,kW3,Vll", "m,1,2,3,400").phases == ("a", "b", "c", "ab")
    got = read("m1_L1,m1_L2,Line.L1", "231,232,233", name="voltage.csv")
    assert channels(got) == [("m1", "a"), ("m1", "b"), ("Line.L1", "")]


def test_period_in_a_file_name_is_no_part_of_the_meter(read):
    assert read("p_kw", "1", name="load7_2024-03.csv").meters == ("load7",)


@pytest.mark.parametrize(("unit", "watt"), [("mWh", 8e-3), ("Wh", 8), ("kWh", 8e3), ("MWh", 8e6)])
def test_milli_and_mega_differ_in_an_energy_too(read, unit, watt):
    got = read(f"meter,Import {unit}", "m,2", "m,1", "m,2", "m,0.5")
    assert got.p_w.max() == pytest.approx(watt)


@pytest.mark.parametrize(("unit", "watt"), [("mW", 0.5), ("kW", 5e5), ("MW", 5e8)])
def test_milli_and_mega_differ_in_a_cell_too(read, unit, watt):
    assert_allclose(read("meter,power", f"m,500 {unit}").p_w, [[watt]])


@pytest.mark.parametrize("form", ["", " counter"])
@pytest.mark.parametrize("holds_export", [False, True])
@pytest.mark.parametrize("start_kwh", [9000, 10_000, 30_000])
def test_counters_are_compared_by_their_increments(read, start_kwh, holds_export, form):
    net_kwh = np.random.default_rng(0).uniform(0.1, 0.3, 96) * np.tile(np.repeat([1, -2], 24), 2)
    counted = start_kwh + (abs(net_kwh) if holds_export else net_kwh.clip(0)).cumsum()
    exported = 9000 - net_kwh.clip(max=0).cumsum()
    rows = (f"m,{one},{other}" for one, other in zip(counted, exported, strict=True))
    got = read(f"meter,Energy kWh{form},Export kWh{form}", *rows)
    assert np.nanmean(got.p_w) == pytest.approx(4000 * net_kwh[1:].mean(), rel=1e-3)
