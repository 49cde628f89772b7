"""Longitudes and latitudes on the sphere, against the haversine formula."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from nsgp_jax.core.projection import longitude_span, project, unproject
from nsgp_jax.io.write import make_grid, write_predictions

HELD = {"sigma2": 2.0, "phi_z": 1 / 3000, "nugget": 0.1}
PLACES = np.array([[180.0, 10], [-180, 10], [30, 90], [-100, 90], [200, -40]])


def chords(a, b):
    (lon, lat), (lon2, lat2) = np.radians(a).T[..., None], np.radians(b).T
    across = np.cos(lat) * np.cos(lat2) * np.sin((lon - lon2) / 2) ** 2
    return 2 * 6371 * np.sqrt(np.sin((lat - lat2) / 2) ** 2 + across)


def globe(n=40):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    value = np.cos(np.radians(lat)) * np.sin(np.radians(lon)) + 0.1 * rng.normal(size=n)
    return pd.DataFrame({"lon": lon, "lat": lat, "value": value})


@pytest.fixture(scope="module")
def fit():
    return ns.fit(ns.gp(mean="zero", fixed=HELD), ns.read_data(globe()))


def test_distances_are_chords_and_degrees_come_back():
    lonlat = globe().to_numpy()[:, :2]
    coords = project(lonlat, "sphere")
    assert_allclose(cdist(coords, coords), chords(lonlat, lonlat), atol=1e-7)
    assert_allclose(unproject(coords, "sphere"), lonlat, atol=1e-9)


def test_every_way_to_write_a_place_gives_the_same_bits():
    one = [[-180, 12], [0, -5], [-170.3, 1], [17, 90], [-60, -90]]
    other = [[180, 12], [360, -5], [189.7, 1], [-133, 90], [200, -90]]
    assert project(one, "sphere").tobytes() == project(other, "sphere").tobytes()


def test_a_wide_region_gets_the_sphere_and_a_stray_site_is_suspected(caplog):
    assert ns.read_data(globe()).sites.crs == "sphere"
    assert "chords of the sphere" in caplog.text
    assert "wrong sign" not in caplog.text
    slip = pd.DataFrame({"lon": [-100, -101, 102, -99, -98], "lat": [10, 11, 12, 13, 9]})
    assert ns.Sites(slip).crs == "sphere"
    assert "longitude 102, latitude 12: look for a wrong sign" in caplog.text
    caplog.clear()
    assert ns.read_sites(slip.drop(2), crs="sphere").coords.shape == (4, 3)
    assert not caplog.text


def test_every_form_of_the_places_is_kriged_by_chords(fit, tmp_path):
    known, table = fit.data.sites.lonlat, pd.DataFrame(PLACES, columns=["lon", "lat"])
    among = 2 * np.exp(-chords(known, known) / 3000) + 0.1 * np.eye(len(known))
    expected = 2 * np.exp(-chords(PLACES, known) / 3000) @ np.linalg.solve(among, globe().value)
    ns.save(fit, tmp_path / "fit.nc")
    for at in (
        PLACES,
        table[["lat", "lon"]],
        project(PLACES, "sphere"),
        ns.Sites(table),
        ns.read_sites(table, like=fit.data),
    ):
        assert_allclose(ns.predict(ns.load(tmp_path / "fit.nc"), at).mean, expected, atol=1e-6)
    mesh = xr.Dataset(coords={"lat": [10.0], "lon": [180.0, -180.0]})
    mapped = ns.Sites(project(PLACES[:2], "EPSG:32660"), crs="EPSG:32660")
    for at in (mesh, mapped):
        assert_allclose(ns.predict(fit, at).mean, expected[:2], atol=1e-6)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ([[10.0, 20.0, 0.0]], "not on the sphere"),
        ([10.0, 20.0], "row of longitude and latitude"),
        ([[10.0, 120.0]], "out of range"),
        (pd.DataFrame({"x": [1.0], "y": [2.0]}), "needs lon, lat"),
        (ns.Sites(pd.DataFrame({"x": [1.0], "y": [2.0]})), "columns lon and lat"),
    ],
)
def test_places_that_are_not_on_the_globe_are_refused(fit, at, message):
    with pytest.raises(ns.InputError, match=message):
        ns.predict(fit, at)


def test_a_quadratic_mean_is_refused(fit):
    with pytest.raises(ns.InputError, match="collinear on the sphere"):
        ns.fit(ns.gp(mean="quadratic"), fit.data)


@pytest.mark.parametrize(
    ("lon", "span"),
    [
        ([-60, 10, 70], (-60, 70)),
        ([120, -170, -80], (120, 280)),
        ([120, 190, 280], (120, 280)),
        ([300, 10, 70], (-60, 70)),
        ([130, 170, -120, -50, 20], (130, 380)),
        ([-179, *range(-170, 180, 5)], (-179, 175)),
    ],
)
def test_the_span_of_longitude_is_the_shortest(lon, span):
    lonlat = np.column_stack([lon, np.zeros(len(lon))])
    assert longitude_span(np.vstack([lonlat, [90, 90]])) == span


def test_a_grid_crosses_the_date_line(tmp_path):
    table = pd.DataFrame({"lon": [120, -170, -80], "lat": [-50, 60, 0], "value": [1, 2, 3]})
    grid = make_grid(ns.read_data(table), 3)
    for name in ("grid.nc", "grid.csv"):
        write_predictions(tmp_path / name, grid, None, {"mean": grid.sites.coords[:, 1]})
    with xr.open_dataset(tmp_path / "grid.nc") as found:
        assert found["mean"].dims == ("lat", "lon")
        assert_array_equal(found.lon, [120, 200, 280])
        assert found.lon.units == "degrees_east"
        assert found.crs.grid_mapping_name == "latitude_longitude"
        y = 6371 * np.cos(np.radians(found.lat)) * np.sin(np.radians(found.lon))
        assert_allclose(found["mean"], y)
    rows = pd.read_csv(tmp_path / "grid.csv")
    assert_array_equal(rows.lon, [120, -160, -80] * 3)
    assert_allclose(rows["mean"], y.values.ravel())


def test_two_bare_columns_on_the_sphere_are_degrees():
    data = ns.Data([[0, 0], [90, 0], [0, 90]], [1, 2, 3], crs="sphere")
    np.testing.assert_allclose(data.coords, 6371 * np.eye(3), atol=1e-9)
    assert "3 sites on the sphere" in data.describe()
    with pytest.raises(ns.InputError, match="not on the sphere"):
        ns.Sites(np.eye(3), crs="sphere")
