"""The map projection, against distances on the ellipsoid."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nsgp_jax.core.projection import project, unproject
from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_sites

GEOD = pyproj.Geod(ellps="WGS84")


def sites_at(lon, lat, **options):
    return read_sites(pd.DataFrame({"lon": lon, "lat": lat}), **options)


@given(st.floats(-180, 180) | st.just(180.0), st.floats(-90, 90), st.booleans())
def test_distances_are_true_anywhere_on_the_globe(lon, lat, to_360):
    rng = np.random.default_rng(0)
    lons, lats, _ = GEOD.fwd([lon] * 8, [lat] * 8, rng.uniform(0, 360, 8), rng.uniform(0, 4e5, 8))
    lons, lats = np.array(lons) % 360 if to_360 else np.array(lons), np.array(lats)
    sites = sites_at(lons, lats)
    metres = GEOD.inv(lons[:-1], lats[:-1], lons[1:], lats[1:])[2]
    assert_allclose(np.hypot(*np.diff(sites.coords, axis=0).T), metres / 1000, rtol=2e-3)
    assert_array_equal(sites_at(lons[::-1], lats[::-1]).coords, sites.coords[::-1])
    assert_allclose(project(unproject(sites.coords, sites.crs), sites.crs), sites.coords, atol=1e-5)


def test_a_named_projection_in_feet_gives_kilometres():
    sites = sites_at([-74.0, -73.9], [40.7, 40.8], crs="EPSG:2263")
    expected = GEOD.inv(-74.0, 40.7, -73.9, 40.8)[2] / 1000
    assert np.hypot(*np.diff(sites.coords, axis=0)[0]) == pytest.approx(expected, rel=1e-4)
    assert_allclose(unproject(sites.coords, "EPSG:2263"), sites.lonlat)


def test_a_continent_is_accepted_with_a_note(caplog):
    sites_at([-133, -53, -100], [55, 48, 23])
    assert "distorts distances by up to" in caplog.text


@pytest.mark.parametrize(
    ("lon", "lat", "options", "message"),
    [
        ([40, 41], [-89, -105], {}, "row 2.*swapped.*--lonlat-columns"),
        ([5e5, 6e5], [4e6, 4e6], {}, "row 1.*out of range.*--coord-columns"),
        ([0, 1], [0, 1], {"crs": "EPSG:4978"}, "neither a map projection"),
        ([0, 1], [0, 1], {"crs": "mercator?"}, "unknown projection"),
    ],
)
def test_refusals(lon, lat, options, message):
    with pytest.raises(InputError, match=message):
        sites_at(lon, lat, **options)


def test_degrees_west_are_not_read_as_east():
    with pytest.raises(InputError, match="make them negative"):
        read_sites(pd.DataFrame({"Longitude (°W)": [91.4], "Latitude (°N)": [39.9]}))
