"""Date spellings, zones, clock changes, duplicates and mixed intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pp_impedance_est.errors import InputError
from pp_impedance_est.meters.format import MeterFormat
from pp_impedance_est.meters.reader import read_readings

BRUSSELS = "Europe/Brussels"


def table(times, p_kw=None, meter="m"):
    p_kw = np.arange(len(times), dtype=float) if p_kw is None else p_kw
    return pd.DataFrame({"time": times, "meter": meter, "p_kw": p_kw})


def read(*tables, **options):
    return read_readings(pd.concat(tables, ignore_index=True), MeterFormat(**options))


def every(minutes, periods, start="2024-03-14"):
    return pd.date_range(start, periods=periods, freq=f"{minutes}min")


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14T18:15:00",
        "2024-03-14 18:15:00.000",
        "2024/3/14 18:15",
        "14/03/2024 18:15",
        "14.03.24 18:15",
        "14-03-2024 18.15",
        "3/14/2024 6:15:00 PM",
        "14-Mar-2024 18:15",
        "14MAR2024:18:15:00",
        "14. März 2024 18:15",
        "Thu, March 14, 2024 6:15 pm",
        "Thu Mar 14 18:15:00 2024",
        "20240314T181500",
        "202403141815",
        "14.03.2024 18:15 - 14.03.2024 18:30",
        "45365.76042",
    ],
)
def test_date_spellings(text):
    assert list(read(table([text])).times) == [pd.Timestamp("2024-03-14 18:15")]


@pytest.mark.parametrize(
    "time",
    [
        "2024-03-14T18:15Z",
        "2024-03-14 19:15+01:00",
        "14/03/2024 19:15 CET",
        1710440100,
        1710440100e3,
    ],
)
def test_times_with_an_offset(time):
    assert list(read(table([time])).times) == [pd.Timestamp("2024-03-14 18:15Z")]


def test_date_and_clock_in_two_columns():
    frame = table(["23:45", "24:00"]).assign(date="14/03/2024")
    assert list(read(frame).times) == list(every(15, 2, "2024-03-14 23:45"))


def test_day_and_month():
    frame = table(["01/02/2024 00:00", "01/02/2024 00:15"])
    with pytest.raises(InputError, match=r"row 1.*01/02/2024.*--day-first or --month-first"):
        read(frame)
    assert read(frame, day_first=True).times[0] == pd.Timestamp("2024-02-01")
    assert read(frame, day_first=False).times[0] == pd.Timestamp("2024-01-02")
    assert read(table(["12/02/2024 23:45", "13/02/2024 00:00"])).times[0].month == 2


@pytest.mark.parametrize("text", ["soon", "2024-02-30 00:00", None])
def test_bad_time_names_its_row(text):
    with pytest.raises(InputError, match="row 2, column 'time'"):
        read(table(["2024-02-28 00:00", text]))


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("order", [1, -1])
def test_clock_changes_with_a_zone(day, order):
    times = pd.date_range(day, periods=24, freq="15min", tz=BRUSSELS)
    got = read(table(times.tz_localize(None))[::order], timezone=BRUSSELS)
    assert list(got.times) == list(times)
    assert_allclose(got.p_w[:, 0], 1000 * np.arange(24))


def test_repeated_hour_with_a_gap_in_one_pass():
    times = pd.date_range("2024-10-27", periods=24, freq="15min", tz=BRUSSELS)
    got = read(table(times.tz_localize(None)).drop(index=9), timezone=BRUSSELS)
    assert_allclose(got.p_w[:, 0], 1000 * times.get_indexer(got.times))


def test_offsets_that_change():
    times = pd.date_range("2024-10-27", periods=24, freq="15min", tz=BRUSSELS)
    assert list(read(table([time.isoformat() for time in times])).times) == list(times)


def test_repeated_hour_without_a_zone_is_left_out():
    times = pd.date_range("2024-10-27", periods=24, freq="15min", tz=BRUSSELS).tz_localize(None)
    got = read(table(times))
    assert_allclose(got.p_w[:, 0] / 1000, [*range(8), *range(16, 24)])
    assert "--timezone" in " ".join(got.notes)


def test_time_that_the_clock_skips():
    frame = table(every(15, 24, "2024-03-31"))
    with pytest.raises(InputError, match=r"does not exist.*--timezone"):
        read(frame, timezone=BRUSSELS)
    assert read(frame, timezone="+01:00").times[0] == pd.Timestamp("2024-03-30 23:00Z")


def test_local_times_beside_utc_need_a_zone():
    frames = table(["2024-03-14 13:00"]), table(["2024-03-14T12:00Z"], meter="n")
    with pytest.raises(InputError, match="--timezone"):
        read(*frames)
    assert read(*frames, timezone=BRUSSELS).p_w.shape == (1, 2)


def test_row_order_and_repeated_rows():
    frame = table(every(15, 20))
    got = read(frame.sample(frac=1, random_state=0), frame[:5])
    assert_allclose(got.p_w[:, 0], 1000 * np.arange(20))


def test_contradictions():
    frame = table(every(15, 200))
    got = read(frame, frame[:1].assign(p_kw=9))
    assert got.times[0] == frame.time[1]
    assert "row 1 and row 201" in " ".join(got.notes)
    with pytest.raises(InputError, match="different readings"):
        read(frame, frame.assign(p_kw=9))


def test_jitter_is_rounded():
    times = every(15, 20)
    late = times + pd.to_timedelta(np.random.default_rng(0).integers(-20, 20, 20), unit="s")
    got = read(table(times), table(late, meter="n"))
    assert list(got.times) == list(times)
    assert_allclose(got.p_w[:, 0], got.p_w[:, 1])


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_mixed_intervals_are_averaged(stamp):
    fine, coarse = every(5, 18), every(15, 6)
    if stamp == "end":
        fine, coarse = fine + fine.freq, coarse + coarse.freq
    got = read(table(fine), table(coarse, meter="n"))
    assert list(got.times) == list(coarse)
    assert_allclose(got.p_w[:, 0], 1000 * (3 * np.arange(6) + 1))


def test_mixed_intervals_that_hide_their_stamp():
    frames = table(every(5, 19)), table(every(15, 7), meter="n")
    with pytest.raises(InputError, match="--stamp"):
        read(*frames)
    assert read(*frames, stamp="start").p_w[0, 0] == pytest.approx(1000)
    assert read(*frames, stamp="end").p_w[1, 0] == pytest.approx(2000)


def test_one_slower_meter_of_a_few_is_kept():
    fast = [table(every(15, 16), meter=name) for name in "xyz"]
    got = read(*fast, table(every(30, 8)))
    assert got.p_w.shape == (8, 4)
    assert not np.isnan(got.p_w).any()


def test_daily_meter_does_not_coarsen_the_others():
    fast = [table(every(15, 480), meter=name) for name in "xyz"]
    got = read(*fast, table(every(1440, 5)))
    assert got.p_w.shape == (480, 3)
    assert "m (1440 min)" in " ".join(got.notes)


def test_energy_follows_the_interval_of_its_own_meter():
    frames = table(every(15, 16), 0.25), table(every(30, 8), 0.5, "n")
    assert_allclose(read(*frames, columns={"p_kw": "kwh_interval"}).p_w, np.full((8, 2), 1000))


def test_energy_across_a_change_of_interval():
    frames = table(every(30, 24), 0.5), table(every(15, 48, "2024-03-14 12:00"), 0.25)
    got = read(*frames, columns={"p_kw": "kwh_interval"}, stamp="start")
    assert_allclose(got.p_w, np.full((72, 1), 1000))


def test_numbered_steps_give_no_length_for_energy():
    assert_allclose(read(table(range(4))).p_w[:, 0], [0, 1000, 2000, 3000])
    with pytest.raises(InputError, match="numbered"):
        read(table(range(4)), columns={"p_kw": "kwh_interval"})


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("clock", ["at the start", "at the end"])
def test_interval_ends_through_clock_changes(day, minutes, clock):
    starts = pd.date_range(day, periods=24, freq=f"{minutes}min", tz=BRUSSELS)
    step = pd.Timedelta(minutes=minutes)
    ends = starts.tz_localize(None) + step
    if clock == "at the end":
        ends = (starts + step).tz_localize(None)
    got = read(table(ends).rename(columns={"time": "interval_end"}), timezone=BRUSSELS)
    assert list(got.times) == list(starts + step)
    assert_allclose(got.p_w[:, 0], 1000 * np.arange(24))
