"""Data sets whose folders hold the meter, the date or the register."""

import pandas as pd
import pytest
from meter_exports import by_meter, homes, read
from numpy.testing import assert_allclose

TRUE = homes().assign(time=lambda t: t.time + pd.Timedelta(hours=12))
TRUE["meter"] = TRUE.meter.map({"house0": "007", "house1": "a b/c", "house2": "c", "house3": "d"})
DATE = TRUE.time.dt
PERIODS = {"year": DATE.year, "month": DATE.month, "day": DATE.day}
CLOCK = {"time": DATE.strftime("%H:%M")}


@pytest.mark.parametrize(
    ("frame", "keys"),
    [
        (TRUE, ["meter"]),
        (TRUE.assign(date=DATE.date), ["date", "meter"]),
        (TRUE.assign(date=DATE.date, **CLOCK), ["date"]),
        (TRUE.assign(**PERIODS, feeder=20), ["feeder", *PERIODS]),
        (TRUE.assign(**PERIODS, **CLOCK), ["meter", *PERIODS]),
        (TRUE.assign(phase=None), ["phase", "meter"]),
        (TRUE.rename(columns={"meter": "klant"}), ["klant"]),
        (TRUE.melt(["time", "meter"]), ["variable", "meter"]),
    ],
)
def test_partitions_are_columns(tmp_path, frame, keys):
    frame.astype(dict.fromkeys(keys, "string")).to_parquet(tmp_path, partition_cols=keys)
    frame.drop(columns=keys)[:0].to_parquet(tmp_path / "part-9.parquet")
    got = read(tmp_path)
    assert got.meters == ("007", "a b/c", "c", "d") and list(got.times) == list(TRUE.time.unique())
    assert_allclose(got.p_w, 1000 * by_meter(TRUE))
    assert_allclose(got.v_volt, by_meter(TRUE, "v_volt"))
    assert not got.warnings + got.doubts


def test_plain_folder_names_the_meter_of_its_parts(tmp_path):
    (tmp_path / "d").mkdir()
    TRUE[TRUE.meter == "d"].drop(columns="meter").to_parquet(tmp_path / "d/part-0.snappy.parquet")
    assert read(tmp_path).meters == ("d",)
