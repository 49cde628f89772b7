"""Times in several zones, and the USGS's files of several sites."""

import logging
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nsgp_jax.core.data import Data
from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data

GAUGES = pd.DataFrame({"site_no": ["0101", "0202"], "x": [0, 30], "y": [4, 9]})
UTC = np.array(["2027-11-07T05:30", "2027-11-07T06:30"], dtype="datetime64[s]")
OFFSETS = ["2027-11-07T01:30-04:00", "2027-11-07T01:30-05:00"]


def block(site, series, rows):
    headings = [f"{name}{suffix}" for name in series for suffix in ("", "_cd")]
    lines = [
        f"# Data provided for site {site}",
        "\t".join(["agency_cd", "site_no", "datetime", "tz_cd", *headings]),
        "\t".join(["5s", "15s", "20d", "6s", *["14n", "10s"] * len(series)]),
    ]
    for time, zone, *values in rows:
        lines.append("\t".join(["USGS", site, time, zone, *(f"{value}\tP" for value in values)]))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("asked", ["00060", "71_00060", "953_00060"])
@pytest.mark.parametrize("comments", [2, 450])
def test_each_site_has_its_own_header_and_zone(tmp_path, caplog, comments, asked):
    caplog.set_level(logging.INFO, "nsgp_jax")
    east = [("2027-11-07 01:30", "EDT", 11), ("2027-11-07 01:30", "EST", 12)]
    west = [("2027-11-07 00:30", "CDT", 2.5, 21), ("2027-11-07 01:30", "CDT", 2.6, 22)]
    (tmp_path / "flow.rdb").write_text(
        "#    USGS 0101 A CREEK AT THE MILL, XX\n" * comments
        + block("0101", ["71_00060"], east)
        + block("0303", [], [])
        + block("0202", ["952_00065", "953_00060"], west)
    )
    data = read_data(tmp_path / "flow.rdb", sites=GAUGES, value_column=asked)
    assert_array_equal(data.times, UTC)
    assert_array_equal(data.values, [[11, 21], [12, 22]])
    assert "'71_00060', '953_00060'" in caplog.text
    assert "'tz_cd'" in caplog.text


def test_a_second_header_may_come_late(tmp_path):
    times = pd.date_range("2027-01-01", periods=400, freq="h").strftime("%Y-%m-%d %H:%M")
    first = block("0101", ["1_00060", "2_00065"], [(time, "MST", 7, 1) for time in times])
    second = block("0202", ["3_00065", "4_00060"], [(time, "MST", 1, 8) for time in times])
    (tmp_path / "flow.rdb").write_text(first + second.partition("\n")[2])
    data = read_data(tmp_path / "flow.rdb", sites=GAUGES, value_column="00060")
    assert_array_equal(data.values, [[7, 8]] * 400)
    assert data.times[0] == np.datetime64("2027-01-01T07:00")


def at_both_gauges(**columns):
    rows = pd.DataFrame(columns).merge(GAUGES, how="cross")
    return rows.assign(value=np.arange(len(rows)) ** 2)


@pytest.mark.parametrize(
    "columns",
    [
        {"time": OFFSETS},
        {"time": [pd.Timestamp(text) for text in OFFSETS]},
        {"time": [datetime.fromisoformat(text) for text in OFFSETS]},
        {"time": OFFSETS, "timezone": "America/New_York"},
        {"time (UTC)": UTC, "timezone": "America/New_York"},
        {"time": "2027-11-07 01:30", "tz": ["EDT", "EST"]},
        {"time": "2027-11-07 01:30", "utc_offset": [-4, -5]},
        {"date": "2027-11-07", "time": ["11:00", "01:30"], "tz": ["+05:30", "UTC-5"]},
        {"time": ["2027-11-07 06:30", "2027-11-07 15:30"], "tz": ["Europe/Rome", "Asia/Tokyo"]},
    ],
)
def test_local_times_become_utc(columns):
    rows = at_both_gauges(**columns)
    assert_array_equal(read_data(rows).times, UTC)
    assert_array_equal(read_data(rows.iloc[[0, 3]]).sites.times, UTC)


def test_whole_days_have_no_zone():
    days = ["2027-11-06", "2027-11-07"]
    data = read_data(at_both_gauges(date=days, tz=["EDT", "EST"]))
    assert_array_equal(data.times, np.array(days, dtype="datetime64[s]"))


@pytest.mark.parametrize(
    ("zones", "cause"),
    [(["EDT", "Q"], "'Q' is not a known time zone"), ("America/New_York", "skip or repeat")],
)
def test_a_zone_that_settles_nothing_is_refused(zones, cause):
    rows = at_both_gauges(time=["2027-11-07 00:30", "2027-11-07 01:30"], tz=zones)
    with pytest.raises(InputError, match=cause):
        read_data(rows)
    assert read_data(rows, ignore_column="tz").times[0] == np.datetime64("2027-11-07T00:30")


@pytest.mark.parametrize("kind", [str, pd.Timestamp, datetime.fromisoformat])
def test_arrays_may_have_mixed_offsets_too(kind):
    times = [kind(text) for text in OFFSETS]
    assert_array_equal(Data([0, 1], np.eye(2), times=times).times, UTC)
    with pytest.raises(InputError, match="give all or none"):
        Data([0, 1], np.eye(2), times=[times[0], kind("2027-11-08T01:30")])
