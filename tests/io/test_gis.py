"""GIS files and GeoDataFrames, in and out, with their coordinate systems."""

import gzip
import json
import shutil
import subprocess
import sys
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import nsgp_jax as ns
from nsgp_jax.cli import main
from nsgp_jax.io import archives, grid, write
from nsgp_jax.io.gis import rasters
from nsgp_jax.prediction import pieces

from samples import stand_in

RNG = np.random.default_rng(0)
LONLAT = np.array([-74.0, 40.7]) + RNG.uniform(-0.1, 0.1, (12, 2))
POINTS = gpd.GeoDataFrame(
    {"lead (ppm)": RNG.normal(20, 2, 12)}, geometry=gpd.points_from_xy(*LONLAT.T), crs=4326
)
UTM = rasterio.Affine(2000, 0, 579_000, 0, -2000, 4_510_000)
HEIGHT = np.where(np.eye(4, 5), -9999, np.arange(20).reshape(4, 5))


@pytest.fixture(autouse=True)
def _inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pieces, "_PIECE_VALUES", 8)
    monkeypatch.setattr(grid, "_FILLED_AT_ONCE", 7)


def nsgp(line):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code


def fitted(data, *covariates):
    draws = {"sigma2": [4], "phi_z": [2], "nugget": [0.1], "beta": [[20] + [1] * len(covariates)]}
    fit = stand_in(ns.gp(mean=ns.Mean("constant", covariates=covariates)), data, draws)
    ns.save(fit, "fit.nc")
    return fit


def raster(path, bands, transform=UTM, crs=32618, **more):
    layout = {"height": 4, "width": 5, "count": len(bands), "dtype": "int16", "nodata": -9999}
    with rasterio.open(path, "w", transform=transform, crs=crs, **layout, **more) as file:
        file.write(np.array(list(bands.values())))
        file.descriptions = tuple(bands)


def centres(file):
    x, y = file.xy(*np.indices(file.shape).reshape(2, -1))
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(x, y), crs=file.crs)


@pytest.mark.parametrize("crs", [4326, 2263, 26718, 3857])
@pytest.mark.parametrize("kind", ["gpkg", "shp", "zip", "geojson", "parquet", "gz", "frame"])
def test_points_are_read_in_their_own_system(tmp_path, kind, crs):
    source = table = POINTS.to_crs(crs).assign(x=0.0, y=0.0)
    if kind == "parquet":
        table.to_parquet(source := "points")
    elif kind == "zip":
        table.to_file(tmp_path / "folder")
        source = shutil.make_archive("points", "zip", base_dir="folder")
    elif kind == "gz":
        table.to_file("a.gpkg")
        (source := tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.gpkg").read_bytes()))
    elif kind != "frame":
        table.to_file(source := f"points.{kind}")
    data = ns.read_data(source)
    assert_allclose(data.sites.lonlat, LONLAT, atol=1e-6, rtol=0)
    assert_allclose(data.values[0], POINTS["lead (ppm)"])
    assert (data.name, data.units) == ("lead", "ppm")
    metres = pyproj.Geod(ellps="WGS84").inv(*LONLAT[0], *LONLAT[1])[2]
    assert 1000 * np.linalg.norm(data.coords[0] - data.coords[1]) == pytest.approx(metres, 1e-3)
    assert (data.sites.crs == f"EPSG:{crs}") == (crs in (2263, 26718))


def test_layers_shapes_and_damage_are_named(tmp_path):
    POINTS.set_geometry(shapely.buffer(POINTS.geometry, 0.01)).to_file("a.gpkg", layer="plots")
    with pytest.raises(ns.InputError, match="row 1: the geometry is a Polygon"):
        ns.read_data("a.gpkg")
    POINTS.to_file("a.gpkg", layer="spring")
    assert len(ns.read_sites("a.gpkg")) == 12
    POINTS[:3].to_file("a.gpkg", layer="autumn")
    assert len(ns.read_sites("a.gpkg", layer="autumn")) == 3
    with pytest.raises(ns.InputError, match=r"spring.*--layer"):
        ns.read_sites("a.gpkg")
    raster("a.tif", {"": HEIGHT})
    POINTS.to_parquet("a.parquet")
    POINTS.to_file("a.geojson")
    for name in ("a.gpkg", "a.tif", "a.parquet", "a.geojson"):
        (tmp_path / "cut").write_bytes((tmp_path / name).read_bytes()[:300])
        with pytest.raises(ns.InputError, match=r"cannot read cut|JSON is broken"):
            ns.read_data("cut")


def test_plain_parquet_keeps_dates_and_names():
    table = pd.DataFrame({"site": ["007", "b"] * 2, "x": [0, 1] * 2, "value": [1.0, 2, 3, 4]})
    table.assign(date=pd.to_datetime(["2020-01-01"] * 2 + ["2020-01-02"] * 2)).to_parquet("a")
    data = ns.read_data("a")
    assert (data.sites.names, data.values.tolist()) == (("007", "b"), [[1, 2], [3, 4]])


def test_a_raster_is_observations_or_gives_covariates(monkeypatch):
    monkeypatch.setattr(rasters, "_TILE", 2)
    raster("dem.tif", {"height": HEIGHT})
    with rasterio.open("dem.tif", "r+") as file:
        file.scales, file.units, cells = [0.5], ["m"], centres(file)[HEIGHT.ravel() >= 0]
    data = ns.read_data("dem.tif")
    assert (data.name, data.units, data.sites.crs) == ("height", "m", "EPSG:32618")
    assert_array_equal(data.values[0], HEIGHT[HEIGHT >= 0] / 2)
    assert_allclose(1000 * data.coords, cells.get_coordinates())
    lonlat = cells.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1)
    pd.concat([lonlat] * 25).to_csv("a.csv", sep=";", decimal=",")
    sites = ns.read_sites("a.csv", covariates=["height"], covariate_raster="dem.tif")
    assert_array_equal(sites.covariates["height"], np.tile(data.values[0], 25))
    with pytest.raises(ns.InputError, match=r"column 'height \[dem.tif\]'.*missing"):
        ns.read_data(POINTS, covariates=["height"], covariate_raster="dem.tif")


def test_geodataframes_go_in_and_come_out():
    fit = fitted(ns.Data(POINTS.to_crs(2263), POINTS["lead (ppm)"]))
    places = POINTS[[True, False] * 6].to_crs(26718)
    table = ns.to_geopandas(ns.predict(fit, places))
    assert (table.crs, list(table.index), table.units[0]) == (
        places.crs,
        [0, 2, 4, 6, 8, 10],
        "ppm",
    )
    assert table.distance(places).max() < 0.01
    assert_allclose(table["mean"], ns.predict(fit, fit.data).mean[::2], atol=1e-4)
    with pytest.raises(ns.InputError, match="set_crs"):
        ns.predict(fit, places.set_crs(None, allow_override=True))


@pytest.mark.parametrize("crs", [None, "EPSG:2263", "sphere", "plane"])
def test_gdal_finds_each_value_where_it_was_predicted(crs, monkeypatch):
    monkeypatch.setattr(write, "_ROWS_AT_ONCE", 5)
    data = ns.read_data(POINTS, crs=None if crs == "plane" else crs)
    data = (
        ns.Data(data.coords, data.values[0], name="lead", units="ppm") if crs == "plane" else data
    )
    fit = fitted(data)
    for suffix in ("tif", "nc", "gpkg"):
        assert nsgp(f"predict fit.nc --grid 4 --out map.{suffix}") == 0
    for name in ("map.tif", "NETCDF:map.nc:mean"):
        with rasterio.open(name) as file:
            assert_allclose(file.read(1).ravel(), ns.predict(fit, centres(file)).mean, atol=1e-6)
            assert (file.units[0], file.transform.e < 0) == ("ppm", True)
    with rasterio.open("map.tif") as file:
        assert file.descriptions == ("mean", "sd", "sd_latent", "q025", "q975", "median", "far")
        assert file.tags()["quantity"] == "lead"
    points = pyogrio.read_dataframe("map.gpkg")
    assert (len(points), points.quantity[15]) == (16, "lead")
    assert_allclose(points["mean"], ns.predict(fit, points).mean, atol=1e-6)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [(32618, UTM), (4267, rasterio.Affine(0.2, 0, -74.1, 0, -0.03, 40.75))],
)
def test_predictions_lie_on_the_grid_of_a_raster(crs, transform):
    values = RNG.normal(20, 2, (2, 12))
    data = ns.Data(POINTS, values, times=[7, 8], covariates={"height": np.arange(12)})
    fit = fitted(data, "height")
    raster("at.tif", {"slope": -9999 * np.ones((4, 5)), "Height": HEIGHT}, transform, crs)
    with rasterio.open("at.tif") as file:
        places = centres(file).assign(height=HEIGHT.ravel())
    expected = np.where(HEIGHT.ravel() < 0, np.nan, ns.predict(fit, places).mean)
    for out, name in (("map.tif", "map.tif"), ("map.nc", "NETCDF:map.nc:mean")):
        assert nsgp(f"predict fit.nc --at at.tif --out {out}") == 0
        with rasterio.open(name) as file:
            assert file.crs.to_epsg() == crs
            assert file.transform.almost_equals(transform)
            assert_allclose(file.read([1, 2]).reshape(2, -1), expected, atol=1e-6)
    far = xr.load_dataset("map.nc")["far"].values
    assert_array_equal(far[3], [0, 0, 0, np.nan, 0] if crs == 32618 else [0, 1, 1, np.nan, 1])
    with rasterio.open("map.tif") as file:
        assert (file.descriptions[1], file.count) == ("mean 8", 13)
        assert_array_equal(file.read(13), far)
    assert nsgp("simulate fit.nc --at at.tif --draws 2 --out draws.tif") == 0
    with rasterio.open("draws.tif") as file:
        assert_array_equal(np.isnan(file.read(4)), HEIGHT < 0)


def test_a_fit_in_a_plane_takes_a_raster_as_it_is():
    plane = POINTS.to_crs(32618).get_coordinates()
    fitted(ns.Data(plane, POINTS["lead (ppm)"], covariates={"height": np.arange(12)}), "height")
    raster("dem.tif", {"": HEIGHT})
    assert nsgp("predict fit.nc --at dem.tif --out map.gpkg") == 0
    points = pyogrio.read_dataframe("map.gpkg")
    assert (points.crs, points.geometry[0]) == ("EPSG:32618", shapely.Point(582_000, 4_509_000))
    assert_allclose(points["mean"], 20 + HEIGHT[HEIGHT >= 0] - 5.5)


def test_the_grid_mapping_of_netcdf_places_is_honoured():
    cells = {"x": ("x", [580.0, 582], {"units": "km"}), "y": ("y", [4509.0], {"units": "km"})}
    height = (("y", "x"), [[1, 2]], {"grid_mapping": "crs"})
    dataset = xr.Dataset({"height": height, "crs": ((), 0, pyproj.CRS(32618).to_cf())}, cells)
    sites = ns.read_sites(dataset, like=ns.read_data(POINTS))
    assert_allclose(ns.project(sites.lonlat, "EPSG:32618"), [[580, 4509], [582, 4509]])


@pytest.mark.parametrize("places", ["--grid 5", "--at at.tif", "--at at.gpkg"])
def test_a_mask_leaves_out_what_is_outside(places, capsys):
    fitted(ns.read_data(POINTS))
    raster("at.tif", {"": HEIGHT})
    POINTS.to_file("at.gpkg")
    west = gpd.GeoSeries([shapely.box(-74.2, 40.5, -74.01, 40.9)], crs=4326)
    west.to_file("west.geojson")
    west.to_crs(2263).to_file("west.gpkg")
    assert nsgp(f"predict fit.nc {places} --out all.csv") == 0
    expected = pd.read_csv("all.csv").query("lon < -74.01").reset_index(drop=True)
    for mask in ("west.geojson", "west.gpkg"):
        assert nsgp(f"predict fit.nc {places} --mask {mask} --out part.csv") == 0
        pd.testing.assert_frame_equal(pd.read_csv("part.csv"), expected)
    assert nsgp(f"predict fit.nc {places} --mask west.gpkg --out part.nc") == 0
    mean = xr.load_dataset("part.nc")["mean"]
    assert_allclose(mean.values[mean.notnull()], expected["mean"])
    west.translate(9).to_file("east.gpkg")
    for flags, message in (
        ("--mask east.gpkg --out a.csv", "none of the places is inside"),
        ("--mask at.gpkg --out a.csv", "has no polygon"),
    ):
        assert nsgp(f"predict fit.nc {places} {flags}") == 2
        assert message in capsys.readouterr().err


def test_points_are_no_geotiff(capsys):
    fitted(ns.read_data(POINTS))
    POINTS.to_file("at.gpkg")
    assert nsgp("predict fit.nc --at at.gpkg --out map.tif") == 2
    assert "GeoTIFF holds a flat grid" in capsys.readouterr().err


def test_new_places_need_no_known_errors():
    data = ns.Data([0, 1, 3, 4], [1, 2, 4, 3], covariates={"se": [0.1, 0.2, 0.1, 0.3]})
    draws = {"sigma2": [1], "phi_z": [2], "nugget": [0.1], "beta": [[0]]}
    fit = stand_in(ns.gp(nugget=ns.Nugget("additive", errors="se")), data, draws)
    table = pd.DataFrame({"x": [2.0], "value": [1.0]})
    assert ns.read_sites(table, like=fit).covariates == {}
    assert ns.read_data(table, like=fit).values.tolist() == [[1]]
    assert ns.read_sites(table.assign(se=0.5), like=fit).covariates["se"].tolist() == [0.5]


def test_too_much_to_unpack_is_refused(monkeypatch):
    raster("a.tif", {"": HEIGHT}, compress="deflate")
    POINTS.to_parquet("a.parquet")
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.shp", bytes(200))
    monkeypatch.setattr(archives, "MOST_UNPACKED_BYTES", 150)
    for name in ("a.tif", "a.parquet", "a.zip"):
        with pytest.raises(ns.InputError, match="unpacks past the limit"):
            ns.read_data(name)


def test_a_missing_library_names_the_extra(monkeypatch):
    raster("a.tif", {"": HEIGHT})
    POINTS.to_file("a.gpkg")
    POINTS.to_parquet("a.parquet")
    for module in ("rasterio", "pyogrio", "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, module, None)
    for name in ("a.tif", "a.gpkg", "a.parquet"):
        with pytest.raises(ns.InputError, match=r"pip install 'nsgp-jax\[gis\]'"):
            ns.read_data(name)
    with pytest.raises(ns.InputError, match="needs rasterio"):
        write.check_prediction_path("map.tif")


def test_csv_and_geojson_import_no_gis_library(tmp_path):
    (tmp_path / "a.csv").write_text("lon,lat,value\n1,2,3\n")
    (tmp_path / "a.json").write_text(json.dumps({"type": "Point", "coordinates": [1, 2]}))
    program = "import sys, nsgp_jax as ns\nns.to_geopandas\n"
    program += "ns.read_sites('a.json', like=ns.read_data('a.csv'))\nprint(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"geopandas", "shapely", "rasterio", "pyogrio", "cftime"} & set(loaded)
