"""Where CF's attributes put a NetCDF file's data: mappings, groups and units of time."""

import cftime
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.warp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import nsgp_jax as ns
from nsgp_jax.core import projection
from nsgp_jax.io import write
from nsgp_jax.io.grid_mappings import mapping_names

LIKE = ns.Data(ns.Sites(lonlat=[[14.0, 50.0], [16.0, 51.0], [15.0, 52.0]]), [1.0, 2.0, 3.0])
EAST = np.array([480e3, 510e3, 540e3])
NORTH = np.array([5600e3, 5650e3])
UTM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 15.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
}
HEIGHT = 35_785_831.0
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "longitude_of_projection_origin": 9.5,
    "sweep_angle_axis": "y",
}
GEOS = f"+proj=geos +h={HEIGHT} +lon_0=9.5 +datum=WGS84"
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": np.float32(40),
    "grid_north_pole_longitude": np.float32(-170),
}


@pytest.fixture(autouse=True)
def _inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gridded(x, y, units, mapping, attribute="crs"):
    axes = {"x": ("x", x, {"units": units}), "y": ("y", y, {"units": units})}
    values = np.arange(len(x) * len(y), dtype=float).reshape(len(y), len(x))
    field = (("y", "x"), values, {"grid_mapping": attribute})
    return xr.Dataset({"snow": field, "crs": ((), 0, mapping)}, axes)


def degrees(x, y, crs):
    mesh = np.reshape(np.meshgrid(x, y), (2, -1))
    return np.column_stack(pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*mesh))


def placed(dataset):
    dataset.to_netcdf("places.nc")
    return ns.read_sites("places.nc", like=LIKE).lonlat


@pytest.mark.parametrize("with_wkt", [False, True])
@pytest.mark.parametrize(
    ("units", "metres"),
    [
        *[("m", 1), ("km", 1000), ("kilometres", 1000), ("100 km", 1e5), ("", 1)],
        *[("ft", 0.3048), ("US_survey_foot", 1200 / 3937), ("0.3048 m", 0.3048)],
    ],
)
def test_the_false_origin_is_in_the_unit_of_the_axes(units, metres, with_wkt):
    mapping = UTM | {"false_easting": 500e3 / metres, "false_northing": 10e6 / metres}
    if with_wkt:
        mapping["crs_wkt"] = pyproj.CRS(32733).to_wkt()
    dataset = gridded(EAST / metres, (NORTH + 10e6) / metres, units, mapping)
    assert_allclose(placed(dataset), degrees(EAST, NORTH, 32633), atol=1e-8, rtol=0)


def test_plain_feet_beside_wkt_are_its_own_feet():
    x, y = [980_000.0, 990_000], [200_000.0]
    dataset = gridded(x, y, "ft", pyproj.CRS(2263).to_cf())
    assert_allclose(placed(dataset), degrees(x, y, 2263), atol=1e-8, rtol=0)


def test_a_cone_with_one_parallel_keeps_its_origin():
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 45.0}
    mapping |= {"longitude_of_central_meridian": 15.0, "latitude_of_projection_origin": 51.0}
    crs = "+proj=lcc +lat_1=45 +lat_2=45 +lat_0=51 +lon_0=15 +datum=WGS84"
    dataset = gridded([0.0, 20], [0.0, 30], "km", mapping)
    assert_allclose(placed(dataset), degrees([0, 20e3], [0, 30e3], crs), atol=1e-8)


def test_a_mapping_that_cannot_be_used_is_named():
    with pytest.raises(ns.InputError, match="in 'rad', which does not suit"):
        placed(gridded(EAST, NORTH, "rad", UTM))
    with pytest.raises(ns.InputError, match="lacks 'standard_parallel'"):
        placed(gridded(EAST, NORTH, "m", {"grid_mapping_name": "lambert_conformal_conic"}))
    with pytest.raises(ns.InputError, match=r"cannot use its grid mapping.*bonne"):
        placed(gridded(EAST, NORTH, "m", {"grid_mapping_name": "bonne"}))
    named = ns.read_sites("places.nc", like=LIKE, crs="EPSG:32633")
    assert_allclose(named.lonlat, degrees(EAST, NORTH, 32633), atol=1e-8)


@pytest.mark.parametrize(
    ("units", "radians"), [("rad", 1), ("microradian", 1e-6), ("m", 1 / HEIGHT)]
)
def test_a_satellites_angles_are_placed(units, radians):
    x, y = np.array([0.008, 0.011, 0.15]), np.array([0.125, 0.127])
    mapping = SATELLITE | {"false_easting": 0.002 / radians}
    dataset = gridded((x + 0.002) / radians, y / radians, units, mapping)
    on_earth = degrees(HEIGHT * x[:2], HEIGHT * y, GEOS)
    assert_allclose(placed(dataset), on_earth, atol=1e-8)
    data = ns.read_data("places.nc")
    assert_allclose(data.sites.lonlat, on_earth, atol=1e-8)
    assert data.values.tolist() == [[0, 1, 3, 4]]


@pytest.mark.parametrize(
    "attribute", ["crs: x y", "wgs: lat lon crs: x y", "crs:x y wgs : lat lon"]
)
def test_the_long_form_of_grid_mapping(attribute):
    dataset = gridded(EAST, NORTH, "m", UTM | {"false_easting": 500e3}, attribute)
    dataset["wgs"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
    assert mapping_names(attribute)["crs"] == ["x", "y"]
    assert_allclose(placed(dataset), degrees(EAST, NORTH, 32633), atol=1e-8)


def test_a_mapping_that_xarray_has_decoded():
    gridded(EAST, NORTH, "m", UTM | {"false_easting": 500e3}).to_netcdf("a.nc")
    snow = xr.load_dataset("a.nc", decode_coords="all")["snow"]
    assert_allclose(ns.read_sites(snow, like=LIKE).lonlat, degrees(EAST, NORTH, 32633), atol=1e-8)


@pytest.mark.parametrize("standard_names", [True, False])
def test_a_rotated_pole_is_turned_back(standard_names):
    rlon, rlat = np.array([0.0, 2.5, 4.5]), np.array([0.0, 11.5])
    dataset = gridded(rlon, rlat, "degrees", POLE).rename(x="rlon", y="rlat")
    if standard_names:
        dataset["rlon"].attrs["standard_name"] = "grid_longitude"
        dataset["rlat"].attrs["standard_name"] = "grid_latitude"
    # The grid's origin is at 10 E, 50 N: tilt the sphere by 50 degrees, then turn it by 10.
    lon, lat = np.radians(np.reshape(np.meshgrid(rlon, rlat), (2, -1)))
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    cos, sin = np.cos(np.radians(50)), np.sin(np.radians(50))
    turned = np.column_stack([np.arctan2(y, cos * x - sin * z), np.arcsin(sin * x + cos * z)])
    expected = np.degrees(turned) + np.array([10, 0])
    assert_allclose(placed(dataset), expected, atol=1e-8)
    assert_allclose(ns.read_data("places.nc").sites.lonlat, expected, atol=1e-8)
    with pytest.raises(ns.InputError, match="rotated pole"):
        ns.read_data("places.nc", lonlat_columns="rlon,rlat")
    assert ns.read_data("places.nc", coord_columns="rlon,rlat").coords[1].tolist() == [2.5, 0]


def test_rotated_axes_without_their_pole_are_not_called_longitudes(caplog):
    dataset = gridded([3.5, 4.5], [11.5, 12.5], "degrees", POLE).drop_vars("crs")
    dataset["x"].attrs["standard_name"] = "grid_longitude"
    dataset["y"].attrs["standard_name"] = "grid_latitude"
    assert ns.read_data(dataset).sites.crs is None
    assert "rotated pole" in caplog.text
    assert "--lonlat-columns" not in caplog.text


@pytest.mark.parametrize(
    "crs",
    [
        "+proj=utm +zone=33 +datum=WGS84 +units=km",
        "+proj=utm +zone=33 +datum=WGS84 +units=us-ft",
        f"{GEOS} +x_0=70000",
        GEOS,
    ],
)
def test_what_is_written_is_placed_by_its_parameters_alone(crs):
    grid = write.make_grid(ns.Data(ns.Sites(lonlat=LIKE.sites.lonlat, crs=crs), [1, 2, 3]), 3)
    write.write_predictions("map.nc", grid, None, {"mean": np.arange(9.0)})
    dataset = xr.load_dataset("map.nc").drop_vars(["lon", "lat"]).drop_encoding()
    assert (dataset["x"].units == "rad") == ("geos" in crs)
    if "km" in crs:
        assert dataset["crs"].false_easting == 500
    assert_allclose(placed(dataset), grid.sites.lonlat, atol=1e-7, rtol=0)
    del dataset["crs"].attrs["crs_wkt"]
    assert_allclose(placed(dataset), grid.sites.lonlat, atol=1e-7, rtol=0)
    with rasterio.open("NETCDF:map.nc:mean") as file:
        x, y = file.xy(2, 0)
        assert_allclose(degrees([x], [y], file.crs.to_wkt())[0], grid.sites.lonlat[0], atol=1e-6)


def test_axes_that_run_south_and_west_are_written_so():
    sites = ns.Sites(lonlat=LIKE.sites.lonlat, crs="EPSG:5513")
    grid = write.make_grid(ns.Data(sites, [1, 2, 3]), 3)
    write.write_predictions("map.nc", grid, None, {"mean": np.arange(9.0)})
    with rasterio.open("NETCDF:map.nc:mean") as file:
        x, y = file.xy(2, 0)
        lonlat = rasterio.warp.transform(file.crs, "EPSG:4326", [x], [y])
    assert_allclose(np.ravel(lonlat), grid.sites.lonlat[0], atol=1e-3)


def grouped(places_in, data_in, coordinates=None):
    """Write three stations' coordinates in one group, and two days of rain in each of others."""
    with netCDF4.Dataset("groups.nc", "w") as file:
        file.createDimension("station", 3)
        file.createDimension("time", 2)
        file.createVariable("time", "f8", "time")[:] = [0, 1]
        file["time"].units = "days since 2011-03-01"
        for name, column in zip(("lon", "lat"), LIKE.sites.lonlat.T, strict=True):
            file.createVariable(f"{places_in}/{name}", "f8", "station")[:] = column
        file.createDimension("channel", 4)
        file.createVariable("instrument/gain", "f8", "channel")[:] = 1
        for level, group in enumerate(data_in):
            rain = file.createVariable(f"{group}/rain", "i2", ("time", "station"))
            rain.setncatts({"scale_factor": 0.5, "units": "mm"})
            rain[:] = level + np.arange(6).reshape(2, 3)
            if coordinates:
                rain.coordinates = coordinates
    return "groups.nc"


@pytest.mark.parametrize(
    ("places_in", "data_in", "coordinates"),
    [
        ("", "obs", None),
        ("obs", "obs", "lon lat"),
        ("obs", "obs/daily", None),
        ("where", "obs", "/where/lon ../where/lat"),
        ("where", "obs", None),
        ("where", "", None),
    ],
)
def test_data_in_a_group(places_in, data_in, coordinates):
    path = grouped(places_in, [data_in], coordinates)
    with xr.open_datatree(path) as opened:
        tree = opened.load()
    for source in (path, tree):
        data = ns.read_data(source)
        assert_array_equal(data.values, np.arange(6).reshape(2, 3))
        assert_array_equal(data.sites.lonlat, LIKE.sites.lonlat)
        assert (data.name, data.units, str(data.times[1])[:10]) == ("rain", "mm", "2011-03-02")
        assert len(ns.read_sites(source)) == 3


def test_one_of_several_groups_is_chosen_by_its_path():
    path = grouped("", ["gauge", "radar"])
    for options in ({}, {"value_column": "rain"}):
        with pytest.raises(ns.InputError, match="--value-column one of: gauge/rain, radar/rain"):
            ns.read_data(path, **options)
    for choice in ("radar/rain", "/radar/rain"):
        data = ns.read_data(path, value_column=choice)
        assert (data.values[0, 0], data.name) == (1, "rain")


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard"])
@pytest.mark.parametrize(
    ("unit", "seconds"),
    [
        ("d", 86400),
        ("h", 3600),
        ("hrs", 3600),
        ("min", 60),
        ("s", 1),
        ("ms", 1e-3),
        ("weeks", 604800),
    ],
)
def test_short_units_of_time(unit, seconds, calendar):
    elapsed = 604800 * np.array([0, 1, 3])
    attrs = {"units": f"{unit} since 2004-02-20", "calendar": calendar}
    axes = {"time": ("time", np.round(elapsed / seconds), attrs), "x": [0.0, 1]}
    xr.Dataset({"value": (("time", "x"), np.ones((3, 2)))}, axes).to_netcdf("a.nc")
    dates = cftime.num2date(elapsed, "seconds since 2004-02-20", calendar)
    expected = np.array([date.isoformat() for date in dates], "datetime64[s]")
    assert_array_equal(ns.read_data("a.nc").times, expected)


@pytest.mark.parametrize(
    ("crs", "greenwich", "lonlat"),
    [
        ("EPSG:31251", "EPSG:31254", [[10.0, 47.1], [11.5, 47.5]]),  # Ferro
        ("EPSG:27572", "+proj=lcc +lat_1=46.8 +lat_0=46.8 +k_0=0.99987742", [[2, 44], [5, 49.5]]),
        ("EPSG:20790", "+proj=tmerc +lon_0=-8.131906", [[-9.0, 38.7], [-6.5, 41.5]]),  # Lisbon
        ("EPSG:2263", "EPSG:32118", [[-74.0, 40.6], [-72.0, 43.0]]),  # feet
        ("EPSG:3395", "EPSG:3395", [[180.0, 30.0], [-180.0, 20.0]]),  # the map's edge
        ("EPSG:3035", "EPSG:3035", [[-20.0, 64.0], [33.0, 35.0]]),
    ],
)
def test_distortion_under_any_meridian_and_unit(crs, greenwich, lonlat):
    lonlat = np.array(lonlat, dtype=float)
    inside = np.clip(lonlat[:, 0], -179, 179)
    factors = pyproj.Proj(greenwich).get_factors(inside, lonlat[:, 1])
    expected = np.abs(np.array([factors.tissot_semimajor, factors.tissot_semiminor]) - 1).max()
    assert projection.distortion(lonlat, crs) == pytest.approx(expected, abs=5e-5)
