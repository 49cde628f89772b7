"""Layouts, column roles, and sources other than text."""

import logging
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data, read_sites

SITES = "site,lon,lat,elevation\nNA,-91.4,39.9,10\n007,-88.2,40.1,20\nidle,,,\nC,-87.5,41.1,30\n"
LONG = (
    "site,time,value\nC,1987-06-14,5\n007,1987-06-03,2.5\nNA,1987-06-14,4\n"
    "NA,1987-06-03,1\nC,1987-06-03,3\n"
)
WIDE = "date,C,NA,007\n1987-06-14,5,4,\n1987-06-03,3,1,2.5\n1987-06-20,,,\n"
COVARIANCE = "site,C,NA,007\nNA,0.5,2,1\nC,4,0.5,0.2\n007,0.2,1,3\n"
VALUES = [[1, 2.5, 3], [4, np.nan, 5]]
TIMES = np.array(["1987-06-03", "1987-06-14"], dtype="datetime64[s]")


@pytest.fixture
def save(tmp_path):
    def write(text, name="obs.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def sites(save):
    return save(SITES, "sites.csv")


def check(data):
    assert data.sites.names == ("NA", "007", "C")
    assert_array_equal(data.values, VALUES)
    assert_array_equal(data.times, TIMES, strict=True)
    assert_array_equal(data.sites.lonlat, [[-91.4, 39.9], [-88.2, 40.1], [-87.5, 41.1]])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("text", [LONG, WIDE, WIDE.replace("date", ""), "Ozone\n\n" + WIDE])
def test_long_and_wide_follow_the_sites_file(save, sites, text, caplog):
    with caplog.at_level(logging.INFO, "nsgp_jax"):
        data = read_data(save(text), sites=sites, covariates=["elevation"])
    check(data)
    assert_array_equal(data.sites.covariates["elevation"], [10, 20, 30])
    assert "left out (1): idle" in caplog.text


def test_unnamed_sites_are_in_order_of_first_appearance(save):
    data = read_data(save("x,y,year,value\n5,5,2001,1\n0,1,2001,2\n0,1,2000,3\n"))
    assert_array_equal(data.coords, [[5, 5], [0, 1]])
    assert_array_equal(data.times, np.array([2000, 2001]), strict=True)
    assert_array_equal(data.values, [[np.nan, 3], [1, 2]])


def test_row_numbers_are_not_site_names(save):
    data = read_data(save("id,x,time,value\n1,0,1,5\n2,1,1,6\n3,0,2,7\n4,1,2,8\n"))
    assert_array_equal(data.values, [[5, 6], [7, 8]])


@pytest.mark.parametrize(
    "text",
    [
        "x,value\n1,5\n2,6\n2,7\n",
        "x,date,value,quality\n1,2000-01-01,5,0\n2,2000-01-02,6,1\n2,2000-01-03,7,0\n",
        "site,x,date,value\na,1,2000-01-01,5\nb,2,2000-01-01,6\nc,2,2000-01-03,7\n",
        "Easting (m),ozone,elevation\n1,5,0\n2,6,0\n2,7,0\n3,NA,0\n",
    ],
)
def test_single_realisation_has_a_site_a_row(save, text):
    data = read_data(save(text))
    assert data.times is None
    assert_array_equal(data.coords, [[1], [2], [2]])
    assert_array_equal(data.values, [[5, 6, 7]])


def test_named_columns(save):
    path = save("z,y,x,when,where\n1,2,3,7,a\n4,2,3,8,a\n")
    data = read_data(
        path, value_column="z", coord_columns="y,x", time_column="when", site_column="where"
    )
    assert data.sites.names == ("a",)
    assert_array_equal(data.coords, [[2, 3]])
    assert_array_equal(data.values, [[1], [4]])


def test_sites_are_matched_by_the_heading_that_both_tables_have(save):
    sites = save("station_id,station name,x\n1,Ash,0\n2,Elm,1\n", "sites.csv")
    data = read_data(save("Station Name,value\nElm,2\nAsh,1\n"), sites=sites)
    assert data.sites.names == ("Ash", "Elm")


def test_counts_are_not_taken_for_a_header_of_numbered_sites(save):
    sites = save("site,x\n1,0\n2,1\n3,2\n", "sites.csv")
    with pytest.raises(InputError, match="'estacion', 'dia', 'conteo'"):
        read_data(save("estacion,dia,conteo\n1,2,3\n2,2,7\n3,2,9\n"), sites=sites)


@pytest.mark.parametrize(("rule", "value"), [("mean", 2), ("first", 1), ("last", 3)])
def test_repeats(save, sites, rule, value):
    path = save(LONG + "NA,1987-06-03,3\n")
    with pytest.raises(InputError, match=r"row 7: site 'NA' at time 1987-06-03 is in row 5.*--rep"):
        read_data(path, sites=sites)
    assert read_data(path, sites=sites, repeats=rule).values[0, 0] == value


def test_repeats_can_be_kept_in_a_single_realisation(save):
    data = read_data(save("site,x,value\na,0,1\nb,1,2\na,0,3\n"), repeats="keep")
    assert data.sites.names == ("a", "a (2)", "b")
    assert_array_equal(data.values, [[1, 3, 2]])
    assert_array_equal(data.coords[:, 0], [0, 0, 1])


def test_covariance(save, sites):
    with pytest.raises(InputError, match=r"is a covariance matrix.*--sample-size"):
        read_data(save(COVARIANCE), sites=sites)
    data = read_data(save(COVARIANCE), sites=sites, sample_size=30)
    assert (data.sites.names, data.sample_size) == (("NA", "007", "C"), 30)
    assert_array_equal(data.covariance, [[2, 1, 0.5], [1, 3, 0.2], [0.5, 0.2, 4]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG.replace("007", "7"), {}, "row 3.*site '7' is not in .*which has '007'"),
        (WIDE.replace("007", "D"), {}, "column 4: site 'D' is not in .*--ignore-column"),
        (WIDE.replace("007", "C"), {}, "site C heads two columns"),
        (LONG + "idle,1987-06-03,1\n", {}, "sites.csv, row 4, column 'lon': the number is missing"),
        (LONG, {"covariates": "slope"}, "no column for the covariate 'slope'"),
        (LONG, {"value_column": "o3"}, "no column 'o3', which --value-column names"),
        (LONG, {"sample_size": 9}, "--sample-size is for a covariance matrix"),
        (LONG, {"repeats": "max"}, "unknown --repeats 'max'"),
        (COVARIANCE.replace(",1", ",9"), {"sample_size": 9}, "not positive semidefinite"),
        (COVARIANCE.replace(",1\n", ",\n"), {"sample_size": 9}, "row 2, column '007'.*whole"),
        (COVARIANCE.rsplit("007", 1)[0], {}, "--sample-size"),
        (COVARIANCE.rsplit("007", 1)[0], {"sample_size": 9}, "2 rows, 3 columns"),
    ],
)
def test_refusals_with_a_sites_file(save, sites, text, options, message):
    with pytest.raises(InputError, match=message):
        read_data(save(text), sites=sites, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG, "no coordinates.*--sites"),
        (WIDE, "--sites"),
        ("x,y,z\n1,2,3\n", "--value-column"),
        ("x,y,elevation\n1,2,3\n", "--value-column"),
        ("lon,value\n1,2\n", "no latitude"),
        ("y,value\n1,2\n", "no column 'x'"),
        ("x,value,Value\n1,2,3\n", "columns 2, 3 have the same heading"),
        ("x,value\n1,NA\n", "every value is missing"),
        ("site,x,value\na,1,2\na,1,3\n", "no column of times.*--time-column"),
        ("site,x,t,value\na,1,1,2\na,2,2,3\n", "row 3, column 'x': 2.0 differs from 1.0 in row 2"),
        ("site,x,t,value\na,1,1,2\n,1,2,3\n", "row 3, column 'site': the site has no name"),
    ],
)
def test_refusals(save, text, message):
    with pytest.raises(InputError, match=message):
        read_data(save(text))


def test_a_site_is_listed_once(save):
    with pytest.raises(InputError, match="row 6, column 'site': site 'C' is in row 5 too"):
        read_data(save(LONG), sites=save(SITES + "C,0,0,0\n", "sites.csv"))


def test_the_limit_is_checked_before_the_table_is_made():
    rows = np.arange(20_000)
    frame = pd.DataFrame({"x": rows // 2, "time": rows % 10_000, "value": 1.0})
    with pytest.raises(InputError, match="100,000,000 observations is past the limit"):
        read_data(frame)


def test_like_lends_its_projection_covariates_and_time_axis(save, sites):
    fitted = read_data(save(LONG), sites=sites, covariates=["elevation"])
    path = save("lon,lat,elevation,time,value\n-87.5,41.1,30,1987-06-03,1\n")
    data = read_data(path, like=fitted)
    assert_array_equal(data.times, TIMES[:1])
    for places in (data.sites, read_sites(path, like=fitted)):
        assert_array_equal(places.coords, fitted.coords[2:])
        assert places.covariates["elevation"].tolist() == [30]
    with pytest.raises(InputError, match="x,y, but the fit was made with lon,lat"):
        read_sites(save("x,y,elevation\n1,2,3\n"), like=fitted)
    with pytest.raises(InputError, match="look swapped"):
        read_sites(save("lon,lat,elevation\n40,-89,3\n"), like=fitted)


def test_read_sites(save):
    assert_array_equal(read_sites(save("x\n1.5\n1.5\n3\n")).coords[:, 0], [1.5, 1.5, 3])
    assert read_sites(save("site,x,time\nb,1,1\nb,1,2\na,2,1\n")).names == ("b", "a")
    with pytest.raises(InputError, match="row 3, column 'x': the number is missing"):
        read_sites(save("x,y\n1,2\n,3\n"))


def test_pandas(sites):
    wide = pd.DataFrame(VALUES, index=TIMES, columns=["NA", "007", "C"])
    long = wide.rename_axis(index="time", columns="site").stack().rename("value").to_frame()
    table = pd.read_csv(sites, dtype={"site": str}, keep_default_na=False, na_values=[""])
    for frame in (wide, wide.tz_localize("UTC"), long, long.reset_index().convert_dtypes()):
        check(read_data(frame, sites=table))
    check(read_data(wide, sites=table.set_index("site").rename_axis(None)))
    matrix = pd.DataFrame([[2, 1], [1, 3]], index=["NA", "C"], columns=["NA", "C"])
    assert_array_equal(read_data(matrix, sites=table, sample_size=5).covariance, matrix)


def test_xarray_and_netcdf(tmp_path, sites):
    array = xr.DataArray(
        VALUES, coords={"time": TIMES, "station": ["NA", "007", "C"]}, name="ozone"
    )
    check(read_data(array.T, sites=sites))
    array = array.assign_coords(
        e=("station", [-91.4, -88.2, -87.5], {"standard_name": "longitude"}),
        lat=("station", [39.9, 40.1, 41.1]),
    )
    array.to_netcdf(tmp_path / "obs.nc", engine="netcdf4")
    for source in (array, array.to_dataset(), tmp_path / "obs.nc"):
        check(read_data(source))
    (tmp_path / "cut.nc").write_bytes((tmp_path / "obs.nc").read_bytes()[:500])
    with pytest.raises(InputError, match="as NetCDF"):
        read_data(tmp_path / "cut.nc")


def test_gridded_xarray():
    array = xr.DataArray([[1, np.nan], [3, 4]], coords={"y": [0, 1], "x": [5, 6]})
    data = read_data(array)
    assert_array_equal(data.coords, [[5, 0], [5, 1], [6, 1]])
    assert_array_equal(data.values, [[1, 3, 4]])
    assert len(read_sites(xr.Dataset(coords=array.coords))) == 4


def test_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    ozone = [["Ozone"], [], ["Date", "NA", "007", "C"], [datetime(1987, 6, 3), 1, "2,5", 3]]
    stations = [["site", "lon", "lat"], ["NA", -91.4, 39.9], [7, -88.2, 40.1], ["C", -87.5, 41.1]]
    book = workbook(path, ozone=[*ozone, ["1987-06-14", 4, None, 5]], stations=stations)
    book["stations"]["A3"].number_format = "000"
    book.save(path)
    check(read_data(path, sites=path, sheet="ozone", sites_sheet="stations"))
    with pytest.raises(InputError, match=r"several sheets \(ozone, stations\).*--sheet"):
        read_data(path)


def test_a_formula_without_a_result_is_not_a_missing_value(tmp_path):
    workbook(tmp_path / "book.xlsx", data=[["x", "value"], [1, 2], [2, "=B2*2"]])
    with pytest.raises(InputError, match="row 3: a formula has no stored result"):
        read_data(tmp_path / "book.xlsx")


def test_unreadable_sources(tmp_path):
    for source, message in ((tmp_path / "no.csv", "No such"), (tmp_path, "cannot"), ([1], "list")):
        with pytest.raises(InputError, match=message):
            read_data(source)
