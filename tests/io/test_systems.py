"""x and y with `crs` are read as the same points are when a GIS file declares their system."""

import logging

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose

from nsgp_jax.core.data import Data
from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data, read_sites

LONLAT = np.random.default_rng(5).uniform([-74.2, 40.6], [-73.6, 40.9], (12, 2))
VALUE = np.random.default_rng(6).normal(size=12)
UTM, FEET, MERCATOR, NAD27 = "EPSG:32618", "EPSG:2263", "EPSG:3857", "EPSG:4267"


def table_in(crs):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*LONLAT.T)
    return pd.DataFrame({"x": x, "y": y, "value": VALUE})


@pytest.mark.parametrize("crs", [UTM, FEET, MERCATOR, NAD27, 4326])
def test_a_table_is_read_as_its_geodataframe_is(tmp_path, caplog, crs):
    geopandas = pytest.importorskip("geopandas")
    rows = table_in(crs)
    rows.to_csv(tmp_path / "obs.csv", index=False)
    points = geopandas.points_from_xy(rows.x, rows.y)
    expected = read_data(geopandas.GeoDataFrame(rows[["value"]], geometry=points, crs=crs)).sites
    for source, options in (
        (tmp_path / "obs.csv", {}),
        (rows.rename(columns={"x": "E", "y": "N"}), {"coord_columns": "E,N"}),
        (geopandas.GeoDataFrame(rows[["value"]], geometry=points), {}),
    ):
        sites = read_data(source, crs=crs, **options).sites
        assert (sites.crs, sites.source_crs) == (expected.crs, expected.source_crs)
        assert_allclose(sites.coords, expected.coords)
        assert_allclose(sites.lonlat, LONLAT, atol=1e-6)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_sites_files_and_later_places_may_name_any_system():
    names = [f"s{i}" for i in range(12)]
    sites = table_in(UTM)[["x", "y"]].assign(site=names)
    data = read_data(pd.DataFrame({"site": names, "value": VALUE}), sites=sites, crs=UTM)
    assert_allclose(data.coords, sites[["x", "y"]] / 1000)
    assert_allclose(read_sites(table_in(FEET), like=data, crs=FEET).coords, data.coords)
    assert_allclose(
        read_sites(pd.DataFrame(LONLAT, columns=["lon", "lat"]), like=data).coords, data.coords
    )
    with pytest.raises(InputError, match="coordinate system of x,y with --crs"):
        read_sites(sites, like=data)


def test_a_fit_with_no_system_takes_the_numbers_as_they_are():
    data = read_data(table_in(UTM))
    assert_allclose(read_sites(table_in(UTM), like=data, crs=UTM).coords, data.coords)
    with pytest.raises(InputError, match="is in degrees"):
        read_sites(table_in(4326), like=data, crs=4326)


def test_a_stated_unit_is_honoured():
    rows = table_in(UTM)
    kilometres = pd.DataFrame({"x (km)": rows.x / 1000, "y (km)": rows.y / 1000})
    assert_allclose(read_sites(kilometres, crs=UTM).lonlat, LONLAT)


def test_numbers_that_do_not_suit_the_system_are_pointed_out(caplog):
    with pytest.raises(InputError, match="look like degrees"):
        read_data(table_in(4326), crs=UTM)
    with pytest.raises(InputError, match="lies outside"):
        read_data(table_in(UTM), crs=4326)
    read_data(table_in(UTM) / 1000, crs=UTM)
    assert "outside the area" in caplog.text


def test_a_system_has_two_coordinates(caplog):
    caplog.set_level(logging.INFO, "nsgp_jax")
    rows = table_in(UTM).assign(z=np.arange(12.0) ** 2)
    assert read_data(rows, crs=UTM).coords.shape == (12, 2)
    assert "--coord-columns x,y,z without --crs" in caplog.text
    with pytest.raises(InputError, match="two coordinates, not 3"):
        read_data(rows, crs=UTM, coord_columns="x,y,z")


@pytest.mark.parametrize("crs", [UTM, FEET, MERCATOR, "EPSG:4326"])
def test_arrays_may_name_their_system_too(crs):
    rows = table_in(crs)
    data = Data(rows[["x", "y"]].to_numpy(), VALUE, crs=crs)
    assert_allclose(data.coords, read_data(rows, crs=crs).coords)
    assert_allclose(data.sites.lonlat, LONLAT)


def test_a_fits_own_kilometres_stay_kilometres():
    kilometres = table_in(UTM)[["x", "y"]].to_numpy() / 1000
    assert_allclose(Data(kilometres, VALUE, crs=UTM).coords, kilometres)
