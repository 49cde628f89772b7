"""Tables and NetCDF files as other programs write them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import nsgp_jax as ns

DAYS = np.array(["2020-02-27", "2020-02-28"], "datetime64[s]")
SITES = "site,x\nelm,0\noak,4\n"


@pytest.fixture
def read(tmp_path):
    def read(content, sites=None, **options):
        path = tmp_path / "obs"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        else:
            content.to_netcdf(path, engine="netcdf4")
        if sites:
            options["sites"] = tmp_path / "sites"
            options["sites"].write_text(sites)
        return ns.read_data(path, **options)

    return read


@pytest.mark.parametrize("count", [5, 400])
@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Cores, second survey\n3\nX location\nY location\nLead ppm\n", "{1}|{2}|{3}"),
        ('"x"|"y"|"lead"\n', '"{0}"|{1}|{2}|{3}'),
        ("x|y|lead\n", "{0}|{1}|{2}|{3}"),
        ("", "{1}|{2}|{3}"),
        ("# gauges\nagency_cd|x|y|lead\n5s|9n|9n|12n\n", "GS|{1}|{2}|{3}"),
    ],
    ids=["geo-eas", "r", "r unquoted", "bare", "rdb"],
)
def test_other_programs_headers(read, head, row, separator, count):
    numbers = np.random.default_rng(0).uniform(size=(count, 3)).round(5)
    rows = (row.format(i, *cells) for i, cells in enumerate(numbers, 1))
    data = read((head + "\n".join(rows)).replace("|", separator))
    assert_array_equal(np.column_stack([data.coords, data.values[0]]), numbers)
    assert (data.name.lower(), data.units) == ("lead" * bool(head), "ppm" * ("ppm" in head))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,value\n1,2,5\n2,3,5\n3,1,5\n4,0,5\n", "header has 2 fields"),
        ("site x value\n1 7 2 0\n2 8 3 0\n3 9 1 0\n4 6 0 0\n", "header has 3 fields"),
        ("5 6 7 8\n6 7 8 9\n", "4 columns of numbers and no header"),
        ("a b\n1 7 2\n2 8 3\n3 9 1\n", "no column 'value'"),
        ("0,1,2\n5,6,7\n", "no column 'value'"),
        ("5 6 7\n6 7 oops\n", "row 2, column 'value'"),
        ("site,x,2020-02-27,2020-02-3l\na,0,1,2\n", "not a date"),
        ("lon,lat,value\n41 52 N,87 37 W,1\n", "row 2.*not a longitude"),
        ("lon,lat,value\n87 61 W,41 52 N,1\n", "under 60"),
        ("lon,lat,value\n-87 37 W,41 52 N,1\n", "direction twice"),
    ],
)
def test_doubtful_forms_are_refused(read, text, message):
    with pytest.raises(ns.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "sites"),
    [
        ("site,x,2020-02-27,2020-02-28\nelm,0,1,3\noak,4,2,\n", None),
        ("site,X2020.02.28,X2020.02.27\noak,NA,2\nelm,3,1\n", SITES),
        (",elm,,oak,\nDate,NO2,Flag,NO2,Flag\n2020-02-27,1,0,2,0\n2020-02-28,3,0,,9\n", SITES),
        (",elm,elm,oak,oak\nDate,QC,NO2,QC,NO2\n27/2/2020,V,1,V,2\n28/2/2020,V,3,N,\n", SITES),
    ],
)
def test_other_wide_tables(read, text, sites):
    data = read(text, sites)
    assert data.sites.names == ("elm", "oak")
    assert_array_equal(data.times, DAYS)
    assert_array_equal(data.values, [[1, 2], [3, np.nan]])


def test_two_quantities_under_each_site_need_a_choice(read):
    text = ",elm,,oak,\nDate,NO2,CO (ppm),NO2,CO (ppm)\n2020-02-27,1,5,2,6\n2020-02-28,3,7,4,8\n"
    with pytest.raises(ns.InputError, match=r"'NO2', 'CO.*--value-column"):
        read(text, SITES)
    data = read(text, SITES, value_column="CO")
    assert (data.values.tolist(), data.name, data.units) == ([[5, 6], [7, 8]], "CO", "ppm")


def test_a_column_for_each_month_of_a_year(read):
    data = read("site,year,Jan,Feb\nelm,1990,1,2\nelm,1991,3,4\n", SITES)
    assert data.values[:, 0].tolist() == [1, 2, 3, 4]
    assert data.times[2] == np.datetime64("1991-01-01")


@pytest.mark.parametrize(
    ("lon", "lat", "south"),
    [
        ("87°37.5'W", "41°52'30\"N", False),
        ("87 37 30 W", "41 52 30 S", True),
        ("-87:37:30", "N41°52\u203230\u2033", False),
        ("87d37m30sW", "41d52m30s", False),
        ("W 87.625", "41,875°s", True),
        ("87º 37' 30'' w", "-41 52,5", True),
    ],
)
def test_minutes_and_seconds(read, lon, lat, south):
    data = read(f"lon;lat;value\n{lon};{lat};1\n-87;-0°30';2\n")
    assert_allclose(data.sites.lonlat, [[-87.625, 41.875 * (1 - 2 * south)], [-87, -0.5]])


def stations(dims, values, time, **attrs):
    names = ("station", ["elm", "oak"], {"cf_role": "timeseries_id"})
    clock = (dims[0], time, {"units": "days since 2020-02-27"} | attrs)
    return xr.Dataset(
        {"rain": (dims, values), "x": ("station", [0, 4]), "id": names, "time": clock}
    )


def test_ragged_arrays(read):
    counts = ("station", [2, 1], {"sample_dimension": "obs"})
    index = ("obs", [0, 1, 0], {"instance_dimension": "station"})
    for dataset in (
        stations(["obs"], [1.0, 3, 2], [0, 1, 0]).assign(size=counts, area=("station", [7, 9])),
        stations(["obs"], [1.0, 2, 3], [0, 0, 1]).assign(which=index),
    ):
        data = read(dataset)
        assert data.sites.names == ("elm", "oak")
        assert_array_equal(data.times, DAYS)
        assert_array_equal(data.values, [[1, 2], [3, np.nan]])
    with pytest.raises(ns.InputError, match="does not fit its instance_dimension"):
        read(dataset.assign(which=("obs", [0, 2, 0], index[2])))


@pytest.mark.parametrize(
    ("units", "calendar", "time", "expected"),
    [
        ("days since 2020-02-28", "noleap", [0, 1], ["2020-02-28", "2020-03-01"]),
        ("days since 2020-01-16", "360_day", [0, 60], ["2020-01-16", "2020-03-16"]),
        ("days since 2020-02-30", "360_day", [0, 1], ["2020-02-30", "2020-03-01"]),
        ("months since 2019-12-31", "standard", [0, 2], ["2019-12-31", "2020-02-29"]),
        ("months since 1960-01", "360_day", [0.5, 13.5], ["1960-01-16", "1961-02-16"]),
        ("years since 2000-1-1", "standard", [0, 3], ["2000-01-01", "2003-01-01"]),
        (
            "hours since 1-1-1 00:00:0.0",
            "standard",
            [17067072, 17067096],
            ["1948-01-01", "1948-01-02"],
        ),
        ("days since 0001-01-01", "noleap", [0, 365], ["0001-01-01", "0002-01-01"]),
        ("days since 0000-01-01", "365_day", [0, 31], ["0000-01-01", "0000-02-01"]),
    ],
)
def test_calendars_and_epochs(read, units, calendar, time, expected):
    data = read(stations(["time", "station"], np.eye(2), time, units=units, calendar=calendar))
    assert [str(time).removesuffix("T00:00:00") for time in data.times] == expected
