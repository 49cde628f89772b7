"""Tables that invite a wrong reading: each gives the right numbers, a note or a refusal."""

import logging

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data, read_sites
from nsgp_jax.io.write import time_labels

RNG = np.random.default_rng(4)
EAST, NORTH = RNG.uniform([[3e5], [4e6]], [[3.1e5], [4.01e6]], (2, 20)).round()
VALUE = RNG.normal(30, 3, 20).round(2)
ROWS = np.arange(1, 21)
CLEAN = pd.DataFrame({"x": EAST, "y": NORTH, "value": VALUE})
COMPASS = {"easting": EAST, "northing": NORTH}


@pytest.fixture
def read(tmp_path, caplog):
    caplog.set_level(logging.WARNING, "nsgp_jax")

    def read_columns(columns, **options):
        pd.DataFrame(columns).to_csv(tmp_path / "obs.csv", index=False)
        return read_data(tmp_path / "obs.csv", **options)

    return read_columns


def with_value(number, rows=(5,), values=VALUE):
    return CLEAN.assign(value=np.where(np.isin(ROWS, rows), number, values))


def network(**times):
    """Two sites at each of the times, with the values 0, 1, 2, ..."""
    frame = pd.DataFrame(times).merge(pd.DataFrame({"site": ["a", "b"], "x": [0, 5]}), how="cross")
    return frame.assign(value=np.arange(len(frame)))


@pytest.mark.parametrize(
    "columns",
    [
        {"X": ROWS, **COMPASS, "value": VALUE},
        {"X": ROWS, **CLEAN},
        {"X": ROWS[::-1], **CLEAN},
        {"X": ROWS + ROWS // 3, **CLEAN},
        {"X": ROWS, "y": 2000 + ROWS % 3, "utm_x": EAST, "utm_y": NORTH, "value": VALUE},
        {"y": 2000 + ROWS % 3, **COMPASS, "value": VALUE},
        {"x": VALUE**2, **COMPASS, "value": VALUE},
        {"Obs": ROWS, **COMPASS, "zinc": VALUE},
        {**COMPASS, "observation": ROWS - 1, "response": VALUE},
        {**COMPASS, "obs": (ROWS - 1) % 5 + 1, "zinc": VALUE},
        {"FID": ROWS, "counter": ROWS, **COMPASS, "zinc": VALUE, "unit": "ppm"},
        {**COMPASS, "obs": VALUE, "model": VALUE + 1},
    ],
)
def test_the_right_columns_are_found(read, columns, caplog):
    data = read(columns)
    assert_array_equal(data.coords, np.column_stack([EAST, NORTH]))
    assert_array_equal(data.values, [VALUE])
    assert not caplog.text


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"easting": EAST, "y": 2000 + ROWS, "value": VALUE}, "no pair.*--coord-columns"),
        ({"X": ROWS, "e": EAST, "n": NORTH, "value": VALUE}, "numbers the rows.*--coord-columns"),
        ({"obs": ROWS, "x": EAST, "y": NORTH, "z": VALUE}, "--value-column"),
        ({"lat_deg": 45, "lat_min": ROWS, "lon_deg": 7, "value": VALUE}, "minutes"),
    ],
)
def test_doubtful_columns_are_refused(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(columns)


def test_a_coordinate_may_count_the_rows(read, caplog):
    assert_array_equal(read({"x": ROWS, "value": VALUE}).coords[:, 0], ROWS)
    assert_array_equal(read(CLEAN.assign(x=ROWS)).coords, np.column_stack([ROWS, NORTH]))
    assert not caplog.text


@pytest.mark.parametrize(
    "code",
    [-999.9999, -9999.999, 99.99, 9999.99, 99, -9, -9.99, -7777, 8888, -6666, 255, 32767, 65535],
)
def test_codes_are_named_with_the_flag_that_settles_them(read, code, caplog):
    with pytest.raises(InputError, match=f"row 6.*--missing={code}.*--not-missing={code}"):
        read(with_value(code))
    assert_array_equal(read(with_value(code), missing=[code]).values, [np.delete(VALUE, 4)])
    assert not caplog.text
    assert read(with_value(code), not_missing=[code]).values[0, 4] == code


def test_a_wild_value_that_recurs_is_a_code(read):
    with pytest.raises(InputError, match=r"row 3.*--missing=-1234"):
        read(with_value(-1234, rows=(2, 9, 11)))


@pytest.mark.parametrize("number", [99, 99.99, 255, 777, -1, -9])
def test_a_code_among_its_like_is_data(read, number, caplog):
    assert read(with_value(number, values=VALUE - 30 + number)).values[0, 4] == number
    assert not caplog.text


def test_a_negative_code_beside_zeros_gets_a_note(read, caplog):
    read(with_value(-1, values=np.maximum(VALUE - 29, 0)))
    assert "row 6" in caplog.text
    assert "--missing=-1" in caplog.text


def test_wild_numbers_are_read_with_a_note_of_their_row(read, caplog):
    assert read(with_value(3.1e6)).values[0, 4] == 3.1e6
    assert "3100000 (row 6) lies far" in caplog.text
    read(CLEAN.assign(slope=np.where(ROWS == 2, 4e4, VALUE)), covariates=["slope"])
    assert "column 'slope': the value 40000 (row 3)" in caplog.text
    read(CLEAN.assign(y=np.where(ROWS == 7, NORTH / 10, NORTH)))
    assert "row 8: the site lies far" in caplog.text


def test_degrees_headed_x_and_y_get_a_note(read, caplog):
    lon, lat = EAST / 1e4 - 140, NORTH / 1e4 - 340.5
    assert_array_equal(read(CLEAN.assign(x=lon, y=lat)).coords[:, 1], lat)
    assert "--lonlat-columns x,y" in caplog.text
    read(CLEAN.assign(x=lat, y=lon))
    assert "--lonlat-columns y,x" in caplog.text
    caplog.clear()
    read(CLEAN.assign(x=10 + ROWS / 120, y=50 + ROWS[::-1] / 120))
    assert "--lonlat-columns x,y" in caplog.text
    caplog.clear()
    read(CLEAN.assign(x=lon, y=lat), coord_columns="x,y")
    read({"x (km)": lon, "y (km)": lat, "value": VALUE})
    read(CLEAN.assign(x=10 + ROWS * 0.0137193, y=50 + ROWS * 0.0137193))
    for side in (1, 10, 50, 100):
        read(CLEAN.assign(x=side * (EAST / 1e4 - 30), y=side * (NORTH / 1e4 - 400)))
    assert not caplog.text
    read({"x (km)": EAST / 1000, "y (m)": NORTH, "value": VALUE})
    assert "different units" in caplog.text


MIXED = network(day=[1, 1, 2, 2], pollutant=["O3", "SO2"] * 2, units=["ppm", "ppb"] * 2)


@pytest.mark.parametrize("repeats", [None, "mean", "first"])
def test_quantities_are_never_merged(read, repeats):
    with pytest.raises(InputError, match=r"'pollutant'.*'units'.*--select pollutant=O3") as error:
        read(MIXED, repeats=repeats)
    assert "--repeats" not in str(error.value)


def test_rows_are_selected(read, caplog):
    for select in ({"pollutant": "SO2"}, "Pollutant=SO2", ["units=ppb", "day=1.0", "day=2"]):
        assert_array_equal(read(MIXED, select=select).values, [[2, 3], [6, 7]])
    assert not caplog.text
    assert read_sites(MIXED, select={"site": ["b"]}).names == ("b",)
    merged = read(MIXED, repeats="mean", ignore_column=["pollutant", "units"])
    assert_array_equal(merged.values, [[1, 2], [5, 6]])
    for select, message in (("units=K", "'ppm', 'ppb'"), ("gas=O3", "'gas'"), ("O3", "a column")):
        with pytest.raises(InputError, match=message):
            read(MIXED, select=select)


def test_any_column_that_tells_repeats_apart_is_named(read):
    frame = network(day=[1, 1, 2, 2], depth=[5, 50] * 2)
    with pytest.raises(InputError, match=r"'depth' has '5', '50'.*--select depth=5.*--repeats"):
        read(frame)
    wide = frame.pivot(index=["day", "depth"], columns="site", values="value").reset_index()
    data = read(wide, sites=frame[["site", "x"]][:2], select={"depth": 50})
    assert_array_equal(data.values, [[2, 3], [6, 7]])


def test_mixed_units_get_a_note_without_repeats(read, caplog):
    read(CLEAN.assign(unit=["µg/m³", "ug/m3", "", "UG/M3"] * 5))
    assert not caplog.text
    read(CLEAN.assign(unit=["mg/L", "ug/L"] * 10))
    assert "'unit' has 'mg/L', 'ug/L'" in caplog.text


DATES = ["2020-02-28", "2020-02-28", "2020-02-29"]
HOURLY = ["2020-02-28T08:00", "2020-02-28T20:00", "2020-02-29T08:00"]
YMD = {"year": 2020, "month": 2, "day": [28, 28, 29]}


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        ({"date": DATES, "hour": [8, 20, 8]}, {}, HOURLY),
        ({"date": DATES, "time": [8, 20, 8]}, {}, HOURLY),
        ({"date": DATES, "time": ["0800", "2000", "0800"]}, {}, HOURLY),
        ({"date": DATES, "Hr": ["8 AM", "8 PM", "8 AM"]}, {}, HOURLY),
        ({"Date Local": DATES, "Time Local": ["08:00", "20:00", "08:00"]}, {}, HOURLY),
        ({**YMD, "hour": [8, 20, 8]}, {}, HOURLY),
        ({**YMD, "time": ["8:00", "20:00", "8:00"]}, {}, HOURLY),
        ({"year": 2020, "doy": [59, 59, 60], "hour": [8, 20, 8]}, {}, HOURLY),
        ({"jour": DATES, "h": [8, 20, 8]}, {"time_column": "jour,h"}, HOURLY),
        (
            {"date": ["28/2/20", "28/2/20", "29/2/20"], "hour": [8, 20, 8]},
            {"date_format": "%d/%m/%y"},
            HOURLY,
        ),
        (
            {"date": DATES, "hour": [23, 24, 0], "minute": [30, 0, 15]},
            {},
            ["2020-02-28T23:30", "2020-02-29T00:00", "2020-02-29T00:15"],
        ),
        ({"year": 2020, "week": [9, 10, 11]}, {}, [f"2020 week {n}" for n in (9, 10, 11)]),
        ({"day": [1, 1, 2], "hour": [8, 20, 8]}, {}, ["1 hour 8", "1 hour 20", "2 hour 8"]),
    ],
)
def test_a_time_split_over_columns_is_joined(read, times, options, expected):
    frame = network(**times)
    data = read(frame, **options)
    assert time_labels(data.times) == expected
    assert_array_equal(data.values, [[0, 1], [2, 3], [4, 5]])
    assert time_labels(read(frame[-2:], like=data, **options).times) == expected[-1:]


def test_hours_in_wide_tables_daily_means_and_daily_samples(read):
    frame = network(date=DATES, hour=[8, 20, 8])
    wide = frame.pivot(index=["date", "hour"], columns="site", values="value").reset_index()
    assert time_labels(read(wide, sites=frame[["site", "x"]][:2]).times) == HOURLY
    assert_array_equal(read(frame, time_column="date", repeats="mean").values, [[1, 2], [4, 5]])
    assert time_labels(read(frame[2:].assign(hour=[9, 10, 11, 12])).times) == DATES[1:]
    with pytest.raises(InputError, match="row 3, column 'hour': 31 is out of range"):
        read(frame.assign(hour=[8, 31, 20, 20, 8, 8]))
