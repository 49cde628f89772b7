"""CSV that a spreadsheet can open safely, grids, and NetCDF."""

import csv

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nsgp_jax.core.data import Data
from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data, read_sites
from nsgp_jax.io.write import check_prediction_path, make_grid, write_csv, write_predictions

TIMES = np.array(["1944-11", "1944-12"], dtype="datetime64[s]")
PACIFIC = {"site": ["=a", "007", "NA"], "lon": [178.1, 183.3, 181.0], "lat": [-17.0, -18.5, -15.2]}


@pytest.fixture
def data():
    return read_data(pd.DataFrame({**PACIFIC, "value": [1.0, 2.0, 3.0]}))


@given(st.lists(st.text("=+-@'\",;\t\n a1é", min_size=1).map(str.strip).filter(bool), min_size=1))
@example(["=1+1", "'=1+1", "-5", "a;=b", "'quoted'", 'a" ,b', "= 1"])
def test_text_is_never_a_formula_and_reads_back(tmp_path_factory, names):
    names = list(dict.fromkeys(names))
    path = tmp_path_factory.getbasetemp() / "names.csv"
    write_csv(pd.DataFrame({"site": names, "x": -1.5 - np.arange(len(names)), "=h": -1}), path)
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    assert rows[0] == ["site", "x", "'=h"]
    assert rows[1][1:] == ["-1.5", "-1"]
    assert not any(row[0].startswith(tuple("=+-@")) for row in rows)
    assert read_sites(path).names == tuple(names)


def test_numbers_among_text_are_untouched(tmp_path):
    frame = pd.DataFrame({"a": [-1, "-1", None], "b": pd.Categorical(["@x", "y", "y"])})
    write_csv(frame, tmp_path / "mixed.csv")
    assert (tmp_path / "mixed.csv").read_text() == "a,b\n-1,'@x\n'-1,y\n,y\n"
    assert frame["a"][1] == "-1"


def test_a_failed_write_keeps_the_earlier_file(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("earlier")
    with pytest.raises(UnicodeError):
        write_csv(pd.DataFrame({"site": ["\ud800"]}, dtype=object), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("name", ["out.csv", "out.NC"])
def test_predictions_at_sites_read_back(tmp_path, data, name):
    mean = np.arange(6).reshape(2, 3) / 7
    write_predictions(tmp_path / name, data.sites, TIMES, {"mean": mean, "sd": mean[0]}, {"a": 1})
    back = read_data(tmp_path / name, value_column="mean", covariates=["sd"])
    assert back.sites.names == data.sites.names
    assert back.sites.lonlat[:, 0].tolist() == PACIFIC["lon"]
    assert_array_equal(back.values, mean)
    assert_array_equal(back.times, TIMES)
    assert_array_equal(back.sites.covariates["sd"], mean[0])


def test_csv_columns(tmp_path, data):
    write_predictions(tmp_path / "p.csv", data.sites.select([1]), TIMES[:1], {"mean": [[-2.5]]}, {})
    expected = "site,lon,lat,time,mean\n007,183.3,-18.5,1944-11,-2.5\n"
    assert (tmp_path / "p.csv").read_text() == expected


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_grid_values_sit_at_their_coordinates(tmp_path, dimension):
    grid = make_grid(Data(np.array([[0, 10, 100], [3, 40, 400]])[:, :dimension], [1, 2]), 4)
    columns = {"mean": grid.sites.coords.sum(axis=1)}
    write_predictions(tmp_path / "g.nc", grid, None, columns, {"model": "gp", "seed": None})
    with xr.open_dataset(tmp_path / "g.nc") as dataset:
        assert dataset["mean"].dims == ("z", "y", "x")[-dimension:]
        assert dataset.x.values.tolist() == [0, 1, 2, 3]
        assert (dataset["mean"] == sum(dataset[axis] for axis in "xyz"[:dimension])).all()
        assert (dataset.Conventions, dataset.model) == ("CF-1.8", "gp")
        assert "seed" not in dataset.attrs


@pytest.mark.parametrize(
    ("crs", "mapping"),
    [
        (None, "azimuthal_equidistant"),
        ("EPSG:3460", "transverse_mercator"),
        ("EPSG:3031", "polar_stereographic"),
        ("EPSG:3832", "mercator"),
        ("+proj=utm +zone=60 +south +datum=WGS84 +units=us-ft", "transverse_mercator"),
        ("+proj=moll +lon_0=180", "latitude_longitude"),
        ("+proj=lcc +lat_1=-17 +lat_0=-17 +lon_0=180 +k_0=0.99", "latitude_longitude"),
    ],
)
def test_a_projected_grid_says_where_it_is(tmp_path, crs, mapping):
    grid = make_grid(read_data(pd.DataFrame({**PACIFIC, "value": 1.0}), crs=crs), 5)
    write_predictions(tmp_path / "g.nc", grid, TIMES, {"mean": grid.sites.lonlat[:, 0]}, {})
    with xr.open_dataset(tmp_path / "g.nc") as dataset:
        projection = pyproj.CRS.from_cf(dataset[dataset["mean"].grid_mapping].attrs)
        back = pyproj.Transformer.from_crs(projection, 4326, always_xy=True)
        lon, lat = back.transform(*np.meshgrid(dataset.x, dataset.y))
        assert (dataset.crs.attrs.get("crs_wkt") or dataset.crs.spatial_ref).startswith("PROJCS[")
        assert dataset.crs.grid_mapping_name == mapping
        assert_allclose(dataset.lon, lon % 360, atol=1e-4)
        assert_allclose(dataset.lat, lat, atol=1e-4)
        assert_array_equal(dataset["mean"][1], dataset.lon)


@pytest.mark.parametrize("times", [TIMES, TIMES + 90, [1990, 1991], [0.5, 2**40], ["t1", "t2"]])
@pytest.mark.parametrize("gridded", [False, True])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_netcdf_keeps_the_rules_of_cf(tmp_path, times, gridded, dimension):
    data = Data(np.array([[0, 10, 100], [3, 40, 400]])[:, :dimension], [1, 2], sites=["a", "b"])
    where = make_grid(data, 2) if gridded else data.sites
    order = np.arange(2 * (2**dimension if gridded else 2)).reshape(2, -1)
    write_predictions(tmp_path / "p.nc", where, times, {"order": order}, {"seed": 3})
    with xr.open_dataset(tmp_path / "p.nc", decode_cf=False) as stored:
        assert stored.seed.dtype == np.int32
        for name, variable in stored.variables.items():
            assert variable.dtype != np.int64
            assert variable.attrs["long_name"]
            if variable.dtype.kind in "OU":
                assert name not in stored.dims
            elif name != "order":
                assert variable.attrs["units"]
                assert "_FillValue" not in variable.attrs
        assert ("time" in stored.dims) == (" since " in stored.time.attrs.get("units", ""))
    back = read_data(tmp_path / "p.nc", value_column="order")
    assert_array_equal(back.times, times)
    assert_array_equal(back.values, order)
    assert_array_equal(back.coords, (where.sites if gridded else where).coords)
    assert gridded or back.sites.names == ("a", "b")


def test_refusals(tmp_path, data):
    with pytest.raises(InputError, match="grid points is past the limit"):
        make_grid(data, 10**6)
    with pytest.raises(InputError, match="2 or more"):
        make_grid(data, 1)
    with pytest.raises(InputError, match="same y"):
        make_grid(Data([[0, 1], [2, 1]], [1, 2]), 3)
    with pytest.raises(InputError, match=r"\.csv, \.nc, \.tif or \.gpkg"):
        check_prediction_path(tmp_path / "map.png")
    with pytest.raises(InputError, match="does not exist"):
        check_prediction_path(tmp_path / "absent" / "map.nc")
